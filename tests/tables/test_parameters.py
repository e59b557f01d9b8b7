import pytest

from epicontrol.errors import InputError
from epicontrol.tables.parameters import Parameter, read_parameters
from epicontrol.tables.source import DataFile


def read(text):
    return read_parameters(DataFile("p.csv", text.encode()))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("3", 3.0),
        ("1.125", 1.125),
        ("1/500", 0.002),
        ("5%", 0.05),
        ("", None),
        ("TRUE", True),
        ("faux", False),
        ("hard", "hard"),
        ('"[0.734, 0.266]"', (0.734, 0.266)),
        ("[0.734, 0.266]", (0.734, 0.266)),
        ('"[""0-59"", ""60+""]"', ("0-59", "60+")),
        ('"[[1, 2], [3, 4]]"', ((1.0, 2.0), (3.0, 4.0))),
    ],
)
def test_values(cell, value):
    (parameter,) = read(f"name,value\nx,{cell}")
    assert parameter == Parameter("x", value)
    assert type(parameter.value) is type(value)


def test_a_french_spreadsheet():
    text = "Mes paramètres;;\nParamètre;VALEUR;Unité\nr0;3,3;\n;;\nlits;12 000;personnes\nSource : moi;;"
    assert read(text) == [Parameter("r0", 3.3), Parameter("lits", 12000, "personnes")]


def test_every_column():
    text = "symbol,name,value,unit,meaning,source,allowed,per,from_data\nβ,rate,2,1/day,m,s,>= 0,group,f"
    assert read(text) == [Parameter("rate", 2, "1/day", "m", "s", "β", ">= 0", "group", "f")]


def test_mistakes_are_reported_together():
    with pytest.raises(InputError) as error:
        read("name,value,unit\na,1,\na,2,\nb,1/0,\nc,[1 2],\nd,3,3\ne,#REF!,")
    causes = ["already on row 2", "divides by zero", "not a list", "cut in two", "spreadsheet error"]
    for line, (mistake, cause) in enumerate(zip(error.value.args, causes, strict=True), 3):
        assert f"p.csv, row {line}," in mistake
        assert cause in mistake


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\na,1\nr0 = 3", "row 3, column name: .* two cells"),
        ("a,b\nr0,3", "columns name and value"),
        ('name,value\nbeds,"12,000"', "ambiguous"),
        ("name;value\na;0.5\nb;0,5\nc;1.250", "ambiguous"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
