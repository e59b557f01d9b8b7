"""Regions from a file of people and a file of coupling."""

import numpy as np
import pytest

from epicontrol.errors import InputError
from epicontrol.scenario.catalogue import DATA
from epicontrol.tables.regions.regions import read_regions
from epicontrol.tables.source import DataFile

PEOPLE = "code,name,0-19,20-64,65+,recent_cases\n01,Ain,10,20,10,4\n2A,Corse-du-Sud,30,40,30,1\n"
PAIRS = "from,to,people\n01,01,36\n01,2A,4\n2A,01,25\n2A,2A,75\n"
LONG = "region,age,population,recent_cases\n01,0-19,10,4\n01,20+,30,\n2A,0-19,30,1\n2A,20+,70,0\n"
SHARES = [[0.9, 0.1], [0.25, 0.75]]


def read(people=PEOPLE, coupling=PAIRS, encoding="utf-8", **options):
    files = (
        DataFile("people.csv", people.encode(encoding)),
        DataFile("links.csv", coupling.encode(encoding), options),
    )
    return read_regions(*files), files


@pytest.mark.parametrize("people", [PEOPLE, LONG, PEOPLE + "Total,,40,60,40,5\n"])
@pytest.mark.parametrize(
    "coupling",
    [
        PAIRS,
        PAIRS.replace("01", "1"),
        "destination,origin,share\n01,01,90%\n2A,01,10%\n01,2A,25%\n2A,2A,75%\n",
        ",2A,01\n01,0.1,0.9\n2A,0.75,0.25\n",
        "Stays in 2020\nregion,01,2A,Total\n2A,25,75,100\n01,36,4,40\n",
    ],
)
@pytest.mark.parametrize(("separator", "encoding"), [(",", "utf-8"), (";", "cp1252"), ("\t", "utf-16")])
def test_every_layout_gives_the_same_regions(people, coupling, separator, encoding):
    regions, _ = read(people.replace(",", separator), coupling.replace(",", separator), encoding)
    assert regions.codes == ("01", "2A")
    assert regions.counts(["0-19", "20+"]).tolist() == [[10, 30], [30, 70]]
    np.testing.assert_allclose(regions.coupling, SHARES)
    assert regions.recent_cases.tolist() == [4, 1]
    assert regions.past_cases is None


def test_labels_are_names_or_else_codes_that_cannot_pass_for_ages():
    assert read()[0].labels == ("Ain", "Corse-du-Sud")
    assert read(LONG)[0].labels == ("region 01", "region 2A")
    assert read(PEOPLE.replace("Ain", "Ain/Bugey"))[0].labels[0] == "Ain-Bugey"


def test_the_coupling_may_use_names_and_its_note_is_kept():
    regions, (_, links) = read(coupling="Note: Nights, in 2020.\n" + PAIRS.replace("01", "AIN"))
    np.testing.assert_allclose(regions.coupling, SHARES)
    assert "links.csv: Nights, in 2020." in links.notes


def test_a_swapped_table_is_refused_until_the_user_says_which_way_it_runs():
    swapped = ",01,2A\n01,0.9,0.25\n2A,0.1,0.75\n"
    with pytest.raises(InputError, match="look swapped"):
        read(coupling=swapped)
    np.testing.assert_allclose(read(coupling=swapped, transpose=True)[0].coupling, SHARES)


def test_a_misspelt_column_of_cases_is_warned_of():
    regions, (people, _) = read(PEOPLE.replace("recent_cases", "cases"))
    assert regions.recent_cases is None
    assert "the column cases was not used" in people.warnings[0]


@pytest.mark.parametrize(
    ("people", "coupling", "message"),
    [
        (PEOPLE, PAIRS + "2B,01,3\n", "links.csv, row 6, column from: region 2B is not in people.csv"),
        (PEOPLE + "03,Allier,1,1,1,0\n", PAIRS, "links.csv: has nothing for the residents of 03"),
        (PEOPLE, ",01\n01,1\n2A,1\n", "has no column for 2A"),
        (PEOPLE, "from,to,people\n01,2A,4\n2A,01,25\n", "nobody stays in 01, 2A"),
        (PEOPLE, PAIRS + "01,2A,5\n", "row 6: repeats the pair of row 3"),
        (PEOPLE, PAIRS.replace("25", "-25"), "row 4, column people: -25 is negative"),
        (PEOPLE, PAIRS.replace("2A,01", "2A,"), "row 4, column to: is empty"),
        (PEOPLE, "a,b\nx,1\n", "needs the columns from, to and people"),
        (PEOPLE + "01,Aisne,1,1,1,0\n", PAIRS, "row 4, column code: 01 is already on row 2"),
        (PEOPLE.replace("40", "many"), PAIRS, 'row 3, column 20-64: "many" is not a number'),
        (PEOPLE.replace("20-64", "25-64"), PAIRS, "age 20-24 is missing"),
        (PEOPLE.replace("10,20,10", "0,0,0"), PAIRS, "01 has nobody"),
        (LONG.replace("2A,20+,70,0\n", ""), PAIRS, "region 2A ends at age 0-19"),
        (LONG.replace("30,\n", "30,4\n").replace("70,0", "70,1"), PAIRS, "repeats one figure"),
        ("region,population\n01,40\n2A,100\n", PAIRS, "needs a column for each age band"),
    ],
)
def test_mistakes_are_named(people, coupling, message):
    with pytest.raises(InputError, match=message):
        read(people, coupling)


def test_the_french_departments_add_up_to_the_regions():
    regions, departments = (
        read_regions(DATA / f"{name}.csv", DATA / f"{name}_stays.csv")
        for name in ("regions_france", "regions_france_departments")
    )
    assert (len(regions.codes), len(departments.codes), departments.codes[0]) == (12, 94, "01")
    ages = ["0-19", "20-64", "65+"]
    assert regions.counts(ages).sum(axis=0).tolist() == departments.counts(ages).sum(axis=0).tolist()
    assert regions.counts(ages).sum() == 64_553_275
    assert regions.recent_cases.sum() == departments.recent_cases.sum()
