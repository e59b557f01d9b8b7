from importlib.resources import files

import pytest

from epicontrol.errors import InputError
from epicontrol.tables.describe import describe_file
from epicontrol.tables.source import DataFile


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("insee_population_2020", ["a population by age", "67,063,703", "32,397,179", "100+"]),
        ("prem2017_france_all", ["a contact matrix", "190.59", "75+"]),
        ("ferguson2020_table1", ["a table by age", "from 0.001 to 0.273"]),
        ("spf_hospital_national_2020", ["series over time", "2020-03-18 to 2020-06-30", "32,131"]),
    ],
)
def test_bundled_files(name, facts):
    text = describe_file(files("epicontrol.data") / f"{name}.csv")
    assert [fact for fact in facts if fact not in text] == []


@pytest.mark.parametrize(
    ("content", "facts"),
    [
        (
            "Titre\nÂge;Effectif\n0-59;300,5\n60+;69,5\nTotal;370".encode("cp1252"),
            ["cp1252", "semicolon", "Decimal mark: comma", "row 1: title", "row 5: total", "370"],
        ),
        (
            b"age,2019,2020\n0-59,100,300\n60+,50,70",
            ["Year 2019:    150", "Year 2020:    370", "year = 2020"],
        ),
        (b"age,men,women\n0-59,100,300\n60+,50,70", ["a population by age", "520"]),
        (b"name,value,unit\nr0,1/4,days", ["a parameter table", "r0 = 0.25 days"]),
        (b"start,end,group,value\n0,7,0-4,0.5", ["a policy", "from 0 to 7", "0-4"]),
        (b"day,beds\n0,5\n1,6", ["series over time", "beds: from 5 to 6"]),
        (b"4,2\n3,6", ["a contact matrix", "Warning:      has no age labels"]),
    ],
)
def test_small_files(content, facts):
    text = describe_file(DataFile("f.csv", content))
    assert [fact for fact in facts if fact not in text] == []


def test_a_mistake_comes_with_what_was_understood():
    with pytest.raises(InputError, match=r"(?s)row 3, column n: -1 is negative.*Separator: +comma"):
        describe_file(DataFile("f.csv", b"age,n\n0-59,300\n60+,-1"))
