import io
from importlib.resources import files

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.ages.by_age import read_by_age
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.source import DataFile

DATA = files("epicontrol.data")
TOWN = read_pyramid(DataFile("town.csv", b"age,n\n0-29,100\n30-59,300\n60-79,150\n80+,50"))


def read(text, labels=("0+",), kind="rate", transform=None, **options):
    file = DataFile("a.csv", text.encode() if isinstance(text, str) else text, options)
    return read_by_age(file, ["risk", "risque"], labels, TOWN, kind=kind, transform=transform)


def hazard(probability):
    return -np.log1p(-probability)


@pytest.mark.parametrize(
    "text",
    [
        "age,other,risk\n0-59,1,0.03\n60+,1,0.3",
        "age,other,risk_pct\n0-59,1,3\n60+,1,30",
        "Âge;autre;Risque (%)\n0-59;1;3,0\n60-69;1;30",
        "age,other,risk (%)\n0-59,1,3%\n60+,1,30 %",
        "age,other,risk\nyears,-,%\n0-59,1,3\n60+,1,30",
        "age,anything\n0-59,3%\n60+,30%",
    ],
)
def test_rates_are_means_over_people(text):
    assert read(text) == pytest.approx([(400 * 0.03 + 200 * 0.3) / 600])
    assert read(text, ["0-29", "30-79", "80+"]) == pytest.approx([0.03, 0.12, 0.3])


def test_per_cent_in_a_workbook_is_divided_once():
    book = openpyxl.Workbook()
    for row in (["age", "risk_pct"], ["0-59", 0.03], ["60+", 0.3]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "0.0%"
    book.save(stream := io.BytesIO())
    assert read(stream.getvalue()) == pytest.approx([0.12])


def test_counts_are_shared_by_population():
    assert read("age,cases\n0-59,8\n60+,20", ["0-29", "30-79", "80+"], "count") == pytest.approx([2, 21, 5])


def test_the_transform_comes_before_the_mean():
    q = pd.read_csv(DATA / "insee_life_table_2017_2019.csv").death_probability[90:95]
    people = pd.read_csv(DATA / "insee_population_2020.csv").population[90:95]
    pyramid = read_pyramid(DATA / "insee_population_2020.csv")
    rate = read_by_age(
        DATA / "insee_life_table_2017_2019.csv",
        "death_probability",
        ["90-94"],
        pyramid,
        kind="rate",
        transform=hazard,
    )
    assert rate == pytest.approx([np.average(hazard(q), weights=people)])


def test_a_life_table_may_close_with_certain_death():
    assert read("age,q\n0-79,0.5\n80+,1", transform=hazard) == pytest.approx([np.log(2)])
    with pytest.raises(InputError, match="row 2, column q: 395 is out of range"):
        read("age,q\n0-79,395\n80+,0.5", transform=hazard)


def test_choosing_a_column():
    text = "age,a,b\n0-59,1,2\n60+,1,2"
    with pytest.raises(InputError, match=r'no column risk.*column = "a"'):
        read(text)
    assert read(text, column="B") == pytest.approx([2])
    assert read(text, column={"risk": "a"}) == pytest.approx([1])


def test_an_unknown_kind_is_not_taken_for_a_count():
    with pytest.raises(InputError, match='kind is "rate" or "count"'):
        read("age,risk\n0-59,0.03\n60+,0.3", kind="rates")


def test_what_is_no_file_is_refused():
    with pytest.raises(InputError, match="a file is needed"):
        read_pyramid(None)
