"""The same small pyramid, saved in the ways that people save files."""

import io

import openpyxl
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.cells.text import parse_number
from epicontrol.tables.source import DataFile

BANDS, PEOPLE = ["0-19", "20-64", "65+"], [1200300, 45600, 789]
CLEAN = "age,population\n0-19,1200300\n20-64,45600\n65+,789\n"
FRENCH = "Âge;Effectif\n0 à 19 ans;1\xa0200\xa0300\n20 à 64 ans;45\xa0600\n65 ou plus;789\n"
ROWS = [["age", "population"], *zip(BANDS, PEOPLE, strict=True)]


def read(content, **options):
    file = DataFile("p.csv", content.encode() if isinstance(content, str) else content, options)
    return read_pyramid(file).counts(BANDS).tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman", "cp850"]
)
def test_encodings(encoding):
    assert read(FRENCH.encode(encoding)) == PEOPLE


FORMS = {
    "stray byte": FRENCH.encode() + b"Source : d\xe9mo\n",
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows and columns": ",,\n" + "".join(f",{line},\n,,\n" for line in CLEAN.split()),
    "titles": "Population by age, France, 2020\nExported,2021-01-05\nRows,3\n\n" + CLEAN,
    "total and footnotes": CLEAN + "Total,1246689\nNote: on 1 January, 2020\n* provisional\nINSEE, Paris\n",
    "total first": CLEAN.replace("\n", "\nAll ages,1246689\n", 1),
    "unlabelled total": CLEAN + ",1246689",
    "edges in columns": "age_to,age_from,habitantes\n19,0,1200300\n64,20,45600\n,65,789",
    "units": CLEAN.replace("\n", "\nyears,persons\n", 1),
    "two header rows": "age,sex,\n,men,women\n0-19,1200000,300\n20-64,45000,600\n65+,700,89",
    "no header": CLEAN.split("\n", 1)[1],
    "title, no header": "My town\n" + CLEAN.split("\n", 1)[1],
    "unknown header, row numbers": ",Klasse,Zahl\n0,0-19,1200300\n1,20-64,45600\n2,65+,789",
    "any order": "POPULATION,AGE GROUP\n789,65+\n45600,20–64\n1200300,0—19",
    "thousands commas": 'age,n\n0-19,"1,200,300"\n20-64,"45,600"\n65+,789',
    "thousands points": "age;n\n0-19;1.200.300\n20-64;45.600\n65+;789",
    "in thousands": "age;Population (en milliers)\n0-19;1200,3\n20-64;45,6\n65+;0,789",
    "unquoted intervals": "age,n\n[0,20),1200300\n[20,65),45600\n65+,789",
    "ages across": "country,0-19,20-64,65+\nFrance,1200300,45600,789",
    "with shares": "age,count,%\n0-19,1200300,96.3\n20-64,45600,3.6\n65+,789,0.1",
    "markdown": "| age | n |\n|---|---|\n| 0-19 | 1200300 |\n| 20-64 | 45600 |\n| 65+ | 789 |",
    "workbook": workbook(Notes=[["Read me"]], Data=[["Title"], [], *ROWS, ["Source: census"]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert read(FORMS[form]) == pytest.approx(PEOPLE, rel=1e-15)


def test_a_doubtful_mark_needs_the_option():
    text = "Version;1.5\nage;n\n0-19;200.300\n20-64;45.600\n65+;789"
    with pytest.raises(InputError, match=r'row 3, column n: .*\{ file = "p.csv", decimal = "," \}'):
        read(text)
    assert read(text, decimal=",") == [200300, 45600, 789]
    assert read(text, decimal=".") == pytest.approx([200.3, 45.6, 789])


def test_several_sheets_need_the_option():
    content = workbook(North=[ROWS[0], *[[band, 1] for band in BANDS]], South=ROWS)
    with pytest.raises(InputError, match=r"several sheets.*North, South"):
        read(content)
    assert read(content, sheet="south") == PEOPLE


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("age,population\n", {}, "no rows of data"),
        (b"PK\x03\x04broken", {}, "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0" + bytes(range(1, 99)), {}, "not a CSV file"),
        (CLEAN.replace("45600", "45,600"), {}, "row 3: has more cells"),
        (CLEAN.replace("45600", '"45600'), {}, "row 3: a quotation mark"),
        (CLEAN + "Oldest: 100,4", {}, "row 5, column age"),
        (CLEAN, {"yeer": 2020}, "Did you mean year"),
        (CLEAN, {"encoding": "nonsense"}, "cannot be read as nonsense"),
        (CLEAN, {"decimal": ";"}, "option decimal"),
        (CLEAN, {"where": "Paris"}, "option where"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(InputError, match=f"p.csv.*{message}"):
        read(content, **options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[(c, 1234.5) for c in ("1,234.5", "1.234,5", "1 234,5", "1'234.5", "1,2345E+03", "１２３４.５")],
        ("−0,125", -0.125),
        ("7,1 %", 0.071),
        *[(c, None) for c in ("1,2,3", "12 34", "1.2.3", "inf", "nan", "1e999", "1_000", "10²", "3 days")],
    ],
)
def test_numbers(cell, value):
    assert parse_number(cell) == value
