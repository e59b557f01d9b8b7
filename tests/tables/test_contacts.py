from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.ages.contacts import read_contacts
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.source import DataFile

DATA = files("epicontrol.data")
FRANCE = read_pyramid(DATA / "insee_population_2020.csv")
TWENTY = [f"{age}-{age + 4}" for age in range(0, 95, 5)] + ["95+"]
BUNDLED = ["comesf_france_diary"] + [
    f"prem2017_france_{s}" for s in ("all", "home", "work", "school", "other")
]

THREE = ["0-4", "5-9", "10+"]
TOWN = read_pyramid(DataFile("town.csv", b"age,n\n0-4,100\n5-9,200\n10+,400"))
CLEAN = "age,0-4,5-9,10+\n0-4,4,2,8\n5-9,3,6,4\n10+,1,2,12\n"
BY_HAND = np.array([[0.04, 0.02, 0.015], [0.02, 0.03, 0.01], [0.015, 0.01, 0.03]])


def matrix(text, **options):
    return DataFile("m.csv", text.encode(), options)


def test_two_unequal_groups_by_hand():
    pyramid = read_pyramid(DataFile("p.csv", b"age,n\n0-59,3000\n60+,1000"))
    file = matrix(",0-59,60+\n0-59,9,1\n60+,6,2")
    rates = read_contacts(file, ["0-59", "60+"], pyramid)
    assert rates == pytest.approx(np.array([[0.003, 0.0015], [0.0015, 0.002]]))
    assert "aged 60+ with people aged 0-59 from 6 to 4.5" in file.notes[-1]


FORMS = {
    "clean": CLEAN,
    "closed last band": CLEAN.replace("10+", "10-14"),
    "no labels": "4,2,8\n3,6,4\n1,2,12",
    "title, no labels": "Contacts, all settings\n\n4,2,8\n3,6,4\n1,2,12\nSource: survey",
    "columns only": "0-4,5-9,10+\n4,2,8\n3,6,4\n1,2,12",
    "rows only": "0-4,4,2,8\n5-9,3,6,4\n10+,1,2,12",
    "numbered columns": "X1,X2,X3\n4,2,8\n3,6,4\n1,2,12",
    "pandas": ",0,1,2\n0,4,2,8\n1,3,6,4\n2,1,2,12",
    "R write.csv": '"","V1","V2","V3"\n"1",4,2,8\n"2",3,6,4\n"3",1,2,12',
    "R write.table": '"[0,5)" "[5,10)" "10+"\n"[0,5)" 4 2 8\n"[5,10)" 3 6 4\n"10+" 1 2 12',
    "lower edges": "age,0,5,10\n0,4,2,8\n5,3,6,4\n10,1,2,12",
    "shuffled": "age,10+,0-4,5-9\n5-9,4,3,6\n10+,12,1,2\n0-4,8,4,2",
    "totals": "age,0-4,5-9,10+,Total\n0-4,4,2,8,14\n5-9,3,6,4,13\n10+,1,2,12,15\nTotal,8,10,24,42",
    "decimal commas": "4,0;2,0;8,0\n3,0;6,0;4,0\n1,0;2,0;12,0",
    "pairs": "contact_age,participant_age,contacts\n"
    + "".join(
        f"{b},{a},{value}\n"
        for a, row in zip(THREE, [[4, 2, 8], [3, 6, 4], [1, 2, 12]], strict=True)
        for b, value in zip(THREE, row, strict=True)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert read_contacts(matrix(FORMS[form]), THREE, TOWN) == pytest.approx(BY_HAND)


def test_options():
    flipped = matrix("4,3,1\n2,6,2\n8,4,12", transpose=True)
    assert read_contacts(flipped, THREE, TOWN) == pytest.approx(BY_HAND)
    labels = ["0-9", "10+"]
    assert read_contacts(matrix("3,4\n3,8", bands=labels), labels, TOWN) == pytest.approx(
        np.array([[0.01, 0.01], [0.01, 0.02]])
    )


@pytest.mark.parametrize("labels", [TWENTY, ["0-17", "18-62", "63+"], ["0+"]])
@pytest.mark.parametrize("name", BUNDLED)
def test_rebinning_conserves_contacts(name, labels):
    table, people = pd.read_csv(DATA / f"{name}.csv", index_col=0), FRANCE.counts(labels)
    own = FRANCE.counts([*table.index[:-1], table.index[-1][:2] + "+"])
    rates = read_contacts(DATA / f"{name}.csv", labels, FRANCE)
    assert people @ rates @ people == pytest.approx(own @ table.sum(axis=1), rel=1e-12)
    assert (rates == rates.T).all()


def test_older_bands_repeat_the_last_rate():
    rates = read_contacts(DATA / "prem2017_france_all.csv", TWENTY, FRANCE)
    assert rates[15:, 15:] == pytest.approx(np.full((5, 5), 0.642918 / FRANCE.counts(["75+"])[0]))


@pytest.mark.parametrize("name", BUNDLED)
def test_only_the_transpose_is_warned_of(name):
    table = pd.read_csv(DATA / f"{name}.csv", index_col=0)
    right, wrong, mended = (
        matrix(table.to_csv()),
        matrix(table.T.to_csv()),
        matrix(table.T.to_csv(), transpose=True),
    )
    for file in (right, wrong, mended):
        read_contacts(file, TWENTY, FRANCE)
    assert right.warnings == mended.warnings == []
    assert "looks transposed" in wrong.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4,2,8\n3,6,4", "must be square.* 2 rows .* 3 columns"),
        ("1,2\n3,6\n4,5", "must be square"),
        ("age,0-4,5-9,10+\n0-4,4,2,8\n5-9,3,6,4", "must be square"),
        (CLEAN.replace("6,4", "-6,4"), "row 3, column 5-9: -6 is negative"),
        (CLEAN.replace("4,2,8", "4,,8"), "row 2, column 5-9: is empty"),
        ("NA,NA,8\n3,6,4\n1,2,12", "row 1, column 1"),
        (CLEAN.replace("5-9", "6-9"), "row 3, column 1: .*gap"),
        (CLEAN.replace("age,0-4,5-9", "age,0-2,3-9"), "rows have ages 0-4, 5-9 where the columns"),
        (FORMS["pairs"].replace("5-9,0-4,2\n", ""), "no row for 0-4, 5-9"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_contacts(matrix(text), THREE, TOWN)
