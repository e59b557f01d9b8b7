from importlib.resources import files

import pandas as pd
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.source import DataFile

FRANCE = files("epicontrol.data") / "insee_population_2020.csv"
TWENTY = [f"{age}-{age + 4}" for age in range(0, 95, 5)] + ["95+"]
LONG = "ANNEE;SEXE;AGE;POP\n" + "".join(
    f"{year};{sex};{age};{(year - 2000) * people}\n"
    for year in (2019, 2020)
    for sex, people in (("M", 1), ("F", 2))
    for age in range(100)
)


def read(text, **options):
    return read_pyramid(DataFile("p.csv", text.encode(), options))


def test_france_equals_sums_of_single_years():
    pyramid, table = read_pyramid(FRANCE), pd.read_csv(FRANCE)
    expected = table.groupby((table.age // 5).clip(upper=19)).sum()
    assert pyramid.total == 67_063_703
    assert pyramid.counts(TWENTY).tolist() == expected.population.tolist()
    assert pyramid.counts(TWENTY, sex="women").tolist() == expected.women.tolist()
    assert pyramid.counts(["0-24"]).tolist() == [table.population[:25].sum()]


def test_a_long_pyramid_asks_which_year():
    with pytest.raises(InputError, match=r'2019, 2020.*\{ file = "p.csv", year = 2020 \}'):
        read(LONG)
    with pytest.raises(InputError, match="has no year 2030"):
        read(LONG, year=2030)
    assert read(LONG, year=2019).counts(["0-9", "10+"], sex="men").tolist() == [190, 1710]
    assert read(LONG, year=2020).total == 6000


@pytest.mark.parametrize(
    "text",
    [
        "age,2019,2020\n0-59,1,300\n60+,1,70",
        "age,2019,,2020,\n,men,women,men,women\n0-59,1,1,100,200\n60+,1,1,30,40",
        ",2019,,2020,\nage,men,women,men,women\n0-59,1,1,100,200\n60+,1,1,30,40",
        "year,0-29,30-59,60+\n2019,1,1,1\n2020,100,200,70",
        "year,sex,age,n\n2020,1,0-59,100\n2020,2,0-59,200\n2020,0,0-59,300\n"
        "2020,1,60+,30\n2020,2,60+,40\n2020,0,60+,70",
        "Pyramide en 2020\nAnnée de naissance;Âge révolu;Nombre de femmes;Nombre d'hommes;Ensemble\n"
        "1960 à 2019;0 à 59;200;100;300\n1959 ou avant;60 ou plus;40;30;70\nChamp : France.",
    ],
)
def test_layouts(text):
    assert read(text, year=2020).counts(["0-59", "60+"]).tolist() == [300, 70]


def test_places_are_chosen_not_added():
    text = "country,age,n\nA,0-59,1\nA,60+,2\nB,0-59,300\nB,60+,70"
    with pytest.raises(InputError, match=r'where = \{ country = "A" \}'):
        read(text)
    assert read(text, where={"country": "B"}).total == 370


def test_splitting_bands_conserves_people():
    pyramid = read("age,n\n0-9,1000\n10-84,7500\n85+,600")
    counts = pyramid.counts(TWENTY)
    assert counts[:17] == pytest.approx([500] * 17)
    assert counts[17:].sum() == pytest.approx(600)
    assert any("open band 85+ was split" in note for note in pyramid.file.notes)


def test_the_split_of_an_open_band_is_near_the_real_one():
    real = read_pyramid(FRANCE).counts(TWENTY)
    split = read(f"age,n\n0-84,{real[:17].sum()}\n85+,{real[17:].sum()}").counts(TWENTY)
    assert split[17:] == pytest.approx(real[17:], rel=0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,n\n0-39,500\n40+,500", r"40\+, is too wide to split"),
        ("age,n\n0-39,500\n40-79,500", "ends at 40-79"),
        ("age,n\n0-59,5\n60+,-1", "row 3, column n: -1 is negative"),
        ("age,n\n0-59,5\n60+,", "row 3, column n: is empty"),
        ("age,n\n0-49,5\n60+,1", "row 3, column age: .*50-59 is missing"),
        ("age,n\n0-64,5\n60+,1", "row 3, column age: .*overlaps"),
        ("age,n\n5-59,5\n60+,1", "row 2, column age: .*0-4 is missing"),
        ("age,n\n0-59,5\nelderly,1", 'row 3, column age: "elderly"'),
        ("age,men\n0-59,5\n60+,1", "only one sex"),
        ("age,a,b\n0-59,5,5\n60+,1,1", "which of a, b"),
        ("age,sex,n\n0-59,M,5\n60+,M,1\n0-59,F,5", "not given for every sex"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text).counts(TWENTY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,n\n0-59,500\n60+,100\nTotal,700", "add up to 600"),
        ("age,men,women,total\n0-59,500,500,1000\n60+,100,100,250", "men and women add up to 200"),
        ("age,n\n0-59,0.75\n60+,0.25", "shares"),
        ("age,n\n0,500\n1,500", "read as 1+"),
    ],
)
def test_warnings(text, message):
    (warning,) = read(text).file.warnings
    assert message in warning
