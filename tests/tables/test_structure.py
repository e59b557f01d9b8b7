"""Totals, blocks, units and foreign labels, recognised by a table's structure."""

import numpy as np
import pytest

import epicontrol as ec
from epicontrol.errors import InputError
from epicontrol.tables.ages.labels import parse_age_band
from epicontrol.tables.ages.matrix import read_contact_matrix
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.parameters import read_parameters
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.policy import read_policy
from epicontrol.tables.source import DataFile

RANDOM = np.random.default_rng(1)
MEN, WOMEN = RANDOM.integers(20_000, 60_000, (2, 91))
BOTH = MEN + WOMEN
AGES = [*map(str, range(90)), "90+"]
DAYS = [f"2020-03-{day}" for day in range(13, 21)]
COUNTS = RANDOM.integers(50, 900, (12, len(DAYS)))


def file(rows, **options):
    text = rows if isinstance(rows, str) else "\n".join(";".join(map(str, row)) for row in rows)
    return DataFile("f.csv", text.encode(), options)


def down(*columns):
    return [
        list(row)
        for row in zip(
            *([each] * 91 if isinstance(each, str | int) else each for each in columns), strict=True
        )
    ]


def labelled(first, usual, last):
    return [first, *(usual.format(age) for age in range(1, 90)), last]


FIVES = [[f"{a}-{a + 4}", BOTH[a : a + 5].sum()] for a in range(0, 90, 5)]
PYRAMIDS = {
    "subtotals": [["age", "n"], *FIVES, *down(AGES, BOTH), ["65+", BOTH[65:].sum()], ["0+", BOTH.sum()]],
    "subtotals across": [["", *AGES, *(f[0] for f in FIVES)], ["X", *BOTH, *(f[1] for f in FIVES)]],
    "coded total": [["age", "n"], [-1, BOTH.sum()], *down(AGES, BOTH), ["Median age", 41]],
    "unknown names": [["Kor", "Férfi", "Nő", "Összesen"], *down(AGES, MEN, WOMEN, BOTH)],
    "total first, unknown names": [["Kor", "Fő"], ["Összesen", BOTH.sum()], *down(AGES, BOTH)],
    "unknown words": [["Kor", "Fő"], *down(labelled("0 éves", "{} éves", "90 éves és idősebb"), BOTH)],
    "unknown ends": [["Ikä", "n"], *down(labelled("alle 1", "{}", "90 tai yli"), BOTH)],
    "unknown words across": [["", *labelled("0 éves", "{} éves", "90 és több")], ["X", *BOTH]],
    "age in the third column": [
        ["Kód", "Név", "Kor", "Fő"],
        *down(1, "Pest", labelled("0 y", "{} y", "90+"), BOTH),
    ],
    "sexes in rows": [
        ["Sexo", "Edad", "Total"],
        *down("Ambos sexos", AGES, BOTH),
        *down("Hombres", AGES, MEN),
        *down("Mujeres", AGES, WOMEN),
    ],
    "a third sex code": [
        ["sex", "age", "n"],
        *down(9, AGES, BOTH),
        *down(1, AGES, MEN),
        *down(2, AGES, WOMEN),
    ],
    "a total by status": [
        ["status", "age", "n"],
        *down("single", AGES, MEN),
        *down("Total", AGES, BOTH),
        *down("married", AGES, WOMEN),
    ],
    "sexes under headings": [["age", "n"], ["Männer"], *down(AGES, MEN), ["Frauen"], *down(AGES, WOMEN)],
    "labels written once": [
        ["kön", "ålder", "2020"],
        *down(["män", *[""] * 90], AGES, MEN),
        *down(["kvinnor", *[""] * 90], AGES, WOMEN),
    ],
    "sexes over ages": [["", "Males", *[""] * 90, "Females"], ["Area", *AGES, *AGES], ["X", *MEN, *WOMEN]],
    "sexes before ages": [["area", *(f"{sex}_{age}" for sex in "mf" for age in AGES)], ["X", *MEN, *WOMEN]],
    "ages indented with dots": [["age", "n"], *down([f".{age}" for age in AGES], BOTH)],
    "numbered footnotes": [
        ["age", "n"],
        *down(AGES, BOTH),
        ["Footnotes:"],
        [1, "These numbers are made up."],
        [2, "So are all the others."],
    ],
    "open class": [["age", "n"], *down([*AGES[:-1], "Y_OPEN"], BOTH), ["Y90", ":"], ["Y91", ":"]],
    "a rate in the title": [["People, and deaths per thousand"], ["age", "n"], *down(AGES, BOTH)],
    "a unit column": [["unit", "age", "value"], *down("THS", AGES, [f"{n / 1000:.4f}" for n in BOTH])],
    **{
        title: [[title], ["age", "n"], *down(AGES, [f"{n / 1000:.4f}" for n in BOTH])]
        for title in (
            "Bevölkerung in 1000",
            "Bevolking (x 1 000)",
            "Unidades: Miles de personas",
            "People ('000)",
        )
    },
}


@pytest.mark.parametrize("layout", PYRAMIDS)
def test_pyramids(layout):
    pyramid = read_pyramid(file(PYRAMIDS[layout]))
    assert list(map(str, pyramid.bands)) == AGES
    assert pyramid.people["total"] == pytest.approx(BOTH, rel=1e-12)
    assert pyramid.file.warnings == []


def test_blocks_by_date_are_chosen_by_year():
    rows = [["", "n", "m"], ["31.12.2019"], *down(AGES, MEN, 0), ["31.12.2020"], *down(AGES, BOTH, 0)]
    rows = [["Alter", "Anzahl"], *(row[:2] for row in rows[1:])]
    with pytest.raises(InputError, match="year = 2020"):
        read_pyramid(file(rows))
    assert read_pyramid(file(rows, year=2019)).total == MEN.sum()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["age", "n"], *down(AGES, BOTH), ["0-4", 7]], "overlaps"),
        ([["dep", "age", "n"], *down("Ain", AGES, MEN), *down("Somme", AGES, WOMEN)], "by dep"),
        ([["age", "n"], *down([*AGES[:-1], "**#REF!**"], BOTH)], "row 92.*#REF!"),
        ([["age", "n"], *down(AGES, BOTH), [999, 7]], "999"),
        ([["age", "n"], *down([f"{n} months" for n in range(91)], BOTH)], "months"),
        ([["age", "Males", "Nők"], *down(AGES, MEN, WOMEN)], "which of"),
        ([["", *AGES[:-1], "#REF!"], ["X", *BOTH]], "row 1, column 92: #REF!"),
        ([["Kor", "Fő"], ["#BEZUG!", 5], *down(AGES, BOTH)], "row 2.*#BEZUG!"),
        (
            [["area", "age", "n"], *down("N", AGES, MEN), *down("S", AGES, WOMEN), *down("Land", AGES, BOTH)],
            r'area \(N, S, Land\). Land is the sum.*where = \{ area = "Land" \}',
        ),
    ],
)
def test_pyramid_refusals(rows, message):
    with pytest.raises(InputError, match=message):
        read_pyramid(file(rows))


def test_a_small_population_is_questioned():
    (warning,) = read_pyramid(file([["age", "n"], *down(AGES, BOTH // 1000)])).file.warnings
    assert "(thousands)" in warning
    assert read_pyramid(file([["age", "n (persons)"], *down(AGES, BOTH // 1000)])).file.warnings == []


@pytest.mark.parametrize(
    ("band", "labels"),
    {
        "0": ["unter 1 Jahr", "Y_LT1", "Menos de 1 año", "0 jaar", "0 år"],
        "5-9": [
            *("5 bis unter 10 Jahre", "5 - 9 Jahre", "De 5 a 9 años", "5-9 anni", "5 tot 9 jaar", "Y5-9"),
            *("5 t/m 9", "5- bis 9-Jährige", "5 to under 10", "da 5 a 9 anni"),
        ],
        "85+": [
            *("85 Jahre und älter", "85 y más años", "85 anni e più", "85 jaar of ouder", "85 e mais anos"),
            *("85 år eller eldre", "85 lat i więcej", "ab 85", "85 e oltre"),
        ],
    }.items(),
)
def test_european_labels(band, labels):
    assert {label: str(parse_age_band(label)) for label in labels} == dict.fromkeys(labels, band)


def long(titles, places):
    rows = [
        [day, *(name if isinstance(name, tuple) else [name]), counts[at]]
        for at, day in enumerate(DAYS)
        for name, counts in places.items()
    ]
    return [["date", *titles, "n"], *rows]


PLACES = {f"p{index}": counts for index, counts in enumerate(COUNTS)}
REGIONS = {"odd": COUNTS[1::2].sum(axis=0), "even": COUNTS[::2].sum(axis=0)}
ALL = COUNTS.sum(axis=0)
SERIES = {
    "no total": long(["place"], PLACES),
    "a place called Somme": long(
        ["place"], {k.replace("p1", "Somme", k == "p1"): v for k, v in PLACES.items()}
    ),
    "regions": long(["place"], REGIONS | PLACES),
    "three levels": long(["place"], PLACES | {"Land": ALL} | REGIONS),
    "some subtotals": long(["place"], PLACES | {"Land": ALL, "odd": REGIONS["odd"]}),
    "tiers": long(
        ["tier", "place"],
        {("large", k): v for k, v in REGIONS.items()} | {("small", k): v for k, v in PLACES.items()},
    ),
    "a total within one place": long(
        ["country", "part"],
        {
            ("A", "Total"): ALL - COUNTS[0],
            ("A", "x"): COUNTS[1],
            ("A", "y"): COUNTS[2:].sum(axis=0),
            ("B", "z"): COUNTS[0],
        },
    ),
    "two margins": long(
        ["place", "sex"],
        {("all", "m"): REGIONS["odd"], ("all", "f"): REGIONS["even"]}
        | {(name, "all"): counts for name, counts in PLACES.items()},
    ),
    "ages that overlap": long(["age"], {"0-17": COUNTS[0], "18+": ALL - COUNTS[0], "60+": COUNTS[1]}),
    "serial numbers across": [["name", *range(43903, 43911)], ["Land", *ALL]],
    "across": [["name", *DAYS, "Total"], *([k, *v, v.sum()] for k, v in (PLACES | {"Land": ALL}).items())],
}


@pytest.mark.parametrize("layout", SERIES)
def test_everyone_is_counted_once(layout):
    assert read_observations(file(SERIES[layout])).iloc[:, 1].tolist() == ALL.tolist()


@pytest.mark.parametrize("sizes", [(1, 2, 3, 4), (1, 1, 1, 1), (1, 1, 2, 2, 3)])
def test_places_with_one_curve_are_not_totals(sizes):
    rows = long(["place"], {f"p{index}": size * COUNTS[0] for index, size in enumerate(sizes)})
    assert read_observations(file(rows)).n.tolist() == (sum(sizes) * COUNTS[0]).tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (long(["place"], PLACES | {"odd": REGIONS["odd"]}), "column place has p0, p1.*odd is the sum.*where"),
        (long(["place"], PLACES | {"Land": ALL * 105 // 100}), 'where = { place = "Land" }'),
        (long(["age"], {"0-17": ALL, "15-64": ALL, "65+": ALL}), "overlap"),
        (long(["place"], PLACES | {"#REF!": ALL}), "row 14, column place: #REF!"),
        ([["what", *DAYS], ["beds", *COUNTS[0]], ["deaths", *COUNTS[1]]], 'across.*what = "beds"'),
        ([["date", "a", "b"], [DAYS[0], 1, "#DIV/0!"], [DAYS[1], 1, "#DIV/0!"]], "row 2, column b: #DIV/0!"),
    ],
)
def test_series_refusals(rows, message):
    with pytest.raises(InputError, match=message):
        read_observations(file(rows))


def test_series_in_rows_under_dates():
    frame = read_observations(file([["date", *DAYS], ["beds", *COUNTS[0]], ["deaths", *COUNTS[1]]]))
    assert [frame.beds.tolist(), frame.deaths.tolist()] == COUNTS[:2].tolist()


def test_a_matrix_loses_its_margins():
    matrix = read_contact_matrix(read_grid(file("1.5,2,3.5\n4,8,12\n5.5,10,15.5")))
    assert matrix.values.tolist() == [[1.5, 2], [4, 8]]


def test_a_skipped_row_with_numbers_is_quoted():
    policy = file("start,value\n0,0\n#20,0.7\n30,0.1")
    read_policy(policy)
    assert "row 3, heading (#20 0.7)" in policy.notes[0]


def test_a_lost_name_is_refused():
    with pytest.raises(InputError, match="row 3, column name: #NAME"):
        read_parameters(file("name,value\nr0,3\n#NAME?,2"))


def test_a_skipped_row_of_a_policy_or_a_schedule_reaches_the_result(tmp_path):
    (path := tmp_path / "policy.csv").write_text("start,value\n0,0.9\n#20,0.7\n25,0.5")
    given = ec.simulate("miclo2020/example", policy=path)
    fixed = ec.simulate("miclo2020/example", {"controls.transmission.fixed": path})
    assert all(any("#20 0.7" in note for note in each.run["notes"]) for each in (given, fixed))
