"""A place is a total only on good evidence. Totals also settle how numbers are written."""

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.errors import InputError
from epicontrol.scenario.catalogue import DATA
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.source import DataFile

AGES = ["0-19", "20-64", "65+"]
PEOPLE = np.array([[130_000, 290_000, 110_000], [220_000, 470_000, 140_000], [135_000, 318_000, 115_000]])
STAYS = np.array([[500_000, 20_000, 10_000], [0, 810_000, 20_000], [0, 18_000, 550_000]])
SHARES = STAYS / STAYS.sum(axis=1, keepdims=True)
NAMES = ["Aisne", "Oise", "Somme"]


def file(rows, name="f.csv", **options):
    text = rows if isinstance(rows, str) else "\n".join(",".join(map(str, row)) for row in rows)
    return DataFile(name, text.encode(), options)


def across(names, people, **options):
    rows = [[name, *counts] for name, counts in zip(names, people, strict=True)]
    return file([["department", *AGES], *rows], "people.csv", **options)


def down(names, people, **options):
    places = zip(names, people, strict=True)
    rows = [[name, age, n] for name, counts in places for age, n in zip(AGES, counts, strict=True)]
    return file([["department", "age", "population"], *rows], "people.csv", **options)


def square(names, stays, **options):
    rows = [[name, *row] for name, row in zip(names, stays, strict=True)]
    return file([["from", *names], *rows], "links.csv", **options)


def pairs(names, stays, **options):
    rows = [[names[a], names[b], stays[a][b]] for a, b in np.argwhere(stays)]
    return file([["from", "to", "people"], *rows], "links.csv", **options)


def with_total(rows):
    return np.vstack([rows, rows.sum(axis=0)])


MARGINS = with_total(with_total(STAYS).T).T


@pytest.mark.parametrize("people", [across, down])
@pytest.mark.parametrize("links", [square, pairs])
@pytest.mark.parametrize(
    "names",
    [NAMES, ["AL", "AT", "TO"], ["DE", "TO", "FROM"], ["ID", "State", "Work"], ["France", "Home", "Alle"]],
)
def test_a_region_is_no_total_or_header_for_its_name(people, links, names):
    files = people(names, PEOPLE), links(names, STAYS)
    regions = ec.read_regions(*files)
    assert regions.codes == tuple(names)
    assert regions.counts(AGES).tolist() == PEOPLE.tolist()
    np.testing.assert_allclose(regions.coupling, SHARES)
    assert files[0].warnings + files[1].warnings == []


@pytest.mark.parametrize("name", ["All", "Total", "Razem", "Ensemble"])
def test_a_region_that_is_called_a_total_is_kept_with_a_warning(name):
    names = ["Aisne", name, "Somme"]
    people = across(names, PEOPLE)
    assert ec.read_regions(people, pairs(names, STAYS)).counts(AGES).tolist() == PEOPLE.tolist()
    assert f'totals = ["{name}"]' in people.warnings[0]
    ec.read_regions(settled := across(names, PEOPLE, totals=[]), pairs(names, STAYS))
    assert settled.warnings == []


@pytest.mark.parametrize("people", [across, down])
@pytest.mark.parametrize("links", [square, pairs])
@pytest.mark.parametrize(
    ("total", "in_people", "in_links"),
    [("Total", 1, 0), ("Total", 0, 1), ("Total", 1, 1), ("France", 1, 0), ("France", 1, 1)],
)
def test_a_true_total_is_left_out_beside_somme(people, links, total, in_people, in_links):
    names = [*NAMES, total]
    files = (
        people(names, with_total(PEOPLE)) if in_people else people(NAMES, PEOPLE),
        links(names, MARGINS) if in_links else links(NAMES, STAYS),
    )
    regions = ec.read_regions(*files)
    assert regions.counts(AGES).tolist() == PEOPLE.tolist()
    np.testing.assert_allclose(regions.coupling, SHARES)
    assert files[0].warnings + files[1].warnings == []


def test_a_region_that_adds_up_the_others_by_chance_is_kept_or_asked_about():
    counts, stays = with_total(PEOPLE[:2]), np.eye(3) * 0.7 + 0.1
    people = across(["A", "B", "C"], counts)
    assert ec.read_regions(people, square(["A", "B", "C"], stays)).codes == ("A", "B", "C")
    assert "C adds up the others" in people.warnings[0]
    with pytest.raises(InputError, match=r'Somme adds up.*totals = \["Somme"\].*totals = \[\]'):
        ec.read_regions(across(NAMES, counts), square(NAMES, stays))
    assert len(ec.read_regions(across(NAMES, counts, totals=[]), square(NAMES, stays)).codes) == 3
    assert len(ec.read_regions(across(NAMES, counts, totals=["Somme"]), square(NAMES, stays)).codes) == 2


def test_a_total_whose_margin_is_out_of_date_is_left_out_with_a_warning():
    names, stays = [*NAMES, "Total"], MARGINS.copy()
    stays[0, 0] -= 50_000
    people = across(names, with_total(PEOPLE))
    assert ec.read_regions(people, square(names, stays)).counts(AGES).tolist() == PEOPLE.tolist()
    assert "not their sum in the coupling" in people.warnings[0]


def test_a_place_that_one_file_lacks_is_not_dropped_in_silence():
    with pytest.raises(InputError, match="nothing for the residents of Somme"):
        ec.read_regions(across(NAMES, PEOPLE), pairs(NAMES[:2], STAYS[:2, :2]))
    with pytest.raises(InputError, match="region Somme is not in"):
        ec.read_regions(across(NAMES[:2], PEOPLE[:2]), pairs(NAMES, STAYS))
    people = across(["Aisne", "Oise", "All"], PEOPLE)
    assert len(ec.read_regions(people, pairs(NAMES[:2], STAYS[:2, :2])).codes) == 2
    assert "All does not add up" in people.warnings[0]


def test_the_french_departments_have_somme_and_no_warning():
    files = [DataFile.open(DATA / f"regions_france_departments{end}.csv") for end in ("", "_stays")]
    assert "Somme" in ec.read_regions(*files).labels
    assert files[0].warnings + files[1].warnings == []


def test_somme_and_too_many_travellers_reach_the_result():
    stays = STAYS + np.array([[0, 600_000, 0], [0, 0, 0], [0, 0, 0]])
    keys = {"data.regions": across(NAMES, PEOPLE), "data.coupling": pairs(NAMES, stays)}
    result = ec.simulate("general/french_regions", {**keys, "horizon": 14, "aftermath": 0})
    assert result["population"] == pytest.approx(1_928_000)
    (warning,) = [each for each in result.warnings if "links.csv" in each]
    assert "Aisne has 530,000, but 630,000 go elsewhere" in warning


def series(places, **options):
    rows = [[day, name, n] for name, counts in places.items() for day, n in enumerate(counts)]
    observed = file([["time", "region", "n"], *rows], **options)
    return read_observations(observed)["n"].tolist(), observed.warnings


@pytest.mark.parametrize("name", ["All", "Razem", "Ensemble"])
def test_a_small_place_that_is_called_a_total_is_added(name):
    places = {"A": [50, 61, 70], name: [7, 9, 8], "B": [30, 22, 41]}
    totals, warnings = series(places)
    assert totals == [87, 92, 119]
    assert name in warnings[0]
    assert series(places, totals=[]) == (totals, [])


@pytest.mark.parametrize(
    "places",
    [
        {"North": [7, 11], "East": [1, 3], "South": [5, 8], "West": [1, 0]},
        {"North": [70_000, 91_000], "East": [20_000, 71_000], "South": [50_000, 20_000]},
        {"North": [700, 1000, 1210], "East": [300, 310, 600], "South": [403, 695, 602]},
    ],
)
def test_sums_that_could_agree_by_chance_are_warned_of(places):
    (warning,) = series(places)[1]
    assert all(part in warning for part in ("North", "by chance", "totals = []", 'region = "North"'))
    everyone = np.sum(list(places.values()), axis=0)
    assert series(places, totals=[]) == (everyone.tolist(), [])
    assert series(places, totals=["North"]) == ((everyone - places["North"]).tolist(), [])
    assert series(places, where={"region": "North"}) == (places["North"], [])


def test_somme_near_the_sum_of_its_neighbours_is_added():
    assert series({"Aisne": [50, 61, 70], "Oise": [30, 22, 41], "Somme": [76, 88, 104]})[0] == [156, 171, 215]


def test_a_named_total_needs_the_numbers_to_agree():
    parts = {"A": [50, 61, 70], "B": [30, 22, 41]}
    assert series(parts | {"Total": [80, 84, 111]}) == ([80, 84, 111], [])
    totals, (warning,) = series(parts | {"All": [200, 230, 260]})
    assert totals == [200, 230, 260]
    assert "region = All" in warning


def test_the_option_totals_leaves_sexes_alone_and_refuses_a_stranger():
    rows = "time,dep,sexe,n\n0,A,0,3\n0,A,1,1\n0,A,2,2\n0,B,0,7\n0,B,1,3\n0,B,2,4"
    assert read_observations(file(rows, totals=[]))["n"].tolist() == [10]
    with pytest.raises(InputError, match="option totals names C, which no row has"):
        read_observations(file(rows, totals=["C"]))


def test_a_rule_is_warned_of_a_sum_by_chance_and_can_add_every_region(tmp_path):
    beds = pd.DataFrame(
        {
            "date": ["2026-03-02"] * 4 + ["2026-03-09"] * 4,
            "region": ["North", "East", "South", "West"] * 2,
            "hospital_load": [7, 1, 5, 1, 11, 3, 8, 0],
        }
    )
    rule = pd.DataFrame({"level": [1, 2], "value": [0, 0.5], "enter_at": [0, 20]})
    rule = rule.assign(control="lockdown", signal="hospital_load", every=7)
    town = ec.load(ec.new(tmp_path / "town"), {"horizon": 70})
    assert any("North" in each for each in ec.rule(town, policy=rule, observations=beds).warnings)
    result = ec.rule(town, {"rule.observations": {"file": beds, "totals": []}}, policy=rule)
    assert result.tables["rule_today"].iloc[0][["observed", "level"]].tolist() == [22, 2]


def by_column(names, people):
    return file([["age", *names], *([age, *counts] for age, counts in zip(AGES, people.T, strict=True))])


def test_a_pyramids_column_is_no_total_for_its_name():
    with pytest.raises(InputError, match="which of Aisne, Oise, Somme"):
        read_pyramid(by_column(NAMES, PEOPLE))
    assert "column All" in read_pyramid(by_column(["Aisne", "Oise", "All"], PEOPLE)).file.warnings[0]
    for total in ("Total", "France"):
        pyramid = read_pyramid(by_column(["Aisne", "Oise", "Nord", total], with_total(PEOPLE)))
        assert (pyramid.total, pyramid.file.warnings) == (PEOPLE.sum(), [])


def test_rows_by_age_are_a_total_only_if_they_add_up_at_every_age():
    counts = np.vstack([PEOPLE[:2], PEOPLE[:2].sum(axis=0)[::-1]])
    pyramid = read_pyramid(down(["Aisne", "Oise", "All"], with_total(PEOPLE[:2])))
    assert pyramid.total == PEOPLE[:2].sum()
    with pytest.raises(InputError, match="by department"):
        read_pyramid(down(["Aisne", "Oise", "All"], counts))
    with pytest.raises(InputError, match="by department"):
        ec.read_by_age(down(NAMES, counts), None, AGES, pyramid, kind="count")


@pytest.mark.parametrize("total", ["Total", "Norway", "0+"])
@pytest.mark.parametrize(("mark", "separator"), [(".", ","), (".", ";"), (".", "\t"), (",", ";")])
def test_a_total_settles_the_thousands_in_its_column(total, mark, separator):
    rows = ["age|people", "0-19|962_535", "20-64|810_535", "65+|62_000", f"{total}|1_835_070"]
    pyramid = read_pyramid(file("\n".join(rows).replace("|", separator).replace("_", mark)))
    assert pyramid.counts(AGES).tolist() == [962_535, 810_535, 62_000]
    assert pyramid.file.warnings == []


def test_a_total_settles_the_thousands_of_regions_and_of_observations():
    people = file("code,0-19,20+\nA,962.535,900.000\nB,62.535,800.000\nTotal,1.025.070,1.700.000")
    links = file("from,to,people\nA,A,900.000\nA,B,100\nB,B,800.000\nTotal,Total,1.700.100")
    regions = ec.read_regions(people, links)
    assert regions.counts(["0-19"]).ravel().tolist() == [962_535, 62_535]
    assert regions.coupling[0, 1] == pytest.approx(100 / 900_100)
    observed = file("time,n\n0,962.535\n1,62.535\nTotal,1.025.070")
    assert read_observations(observed)["n"].tolist() == [962_535, 62_535]


def test_an_option_says_that_a_population_is_in_thousands():
    text = "country_code,name,age,2015,2020\n9,X,0-19,1,1500.25\n9,X,20-64,2,2900.5\n9,X,65+,3,600"
    assert 'population_unit = "thousands"' in read_pyramid(file(text, year=2020)).file.warnings[0]
    pyramid = read_pyramid(file(text, year=2020, population_unit="thousands"))
    assert (pyramid.counts(AGES).tolist(), pyramid.file.warnings) == ([1_500_250, 2_900_500, 600_000], [])
    regions = ec.read_regions(across(NAMES, PEOPLE // 1000, population_unit="thousands"), pairs(NAMES, STAYS))
    assert regions.counts(AGES).tolist() == PEOPLE.tolist()
    with pytest.raises(InputError, match='must be "persons" or "thousands" or "millions"'):
        read_pyramid(file(text, year=2020, population_unit=1000))


def pyramid_headed(unit):
    return ec.read_pyramid(DataFile("people.csv", f"age,population {unit}\n0-59,4\n60+,1".encode()))


@pytest.mark.parametrize(("unit", "total"), [("(k)", 5e3), ("(mn)", 5e6), ("(x 1 000)", 5e3), ("(2010)", 5)])
def test_a_multiple_in_the_header_is_read(unit, total):
    assert pyramid_headed(unit).total == total


@pytest.mark.parametrize(
    "unit", ["(ten thousands)", "(hundreds of thousands)", "(10 000 persons)", "in lakhs"]
)
def test_an_unusual_multiple_is_refused(unit):
    with pytest.raises(ec.InputError, match="persons, thousands or millions"):
        pyramid_headed(unit)


def pyramid_titled(title, **options):
    return read_pyramid(file(f"{title}\n\nage,population\n0-59,4000\n60+,1000", **options))


@pytest.mark.parametrize(
    "title",
    ["Population in hundreds", "Population (in lakhs)", "Residents (10 000 persons)", "Unit: ten thousands"],
)
def test_an_unusual_multiple_in_a_title_is_refused_too(title):
    with pytest.raises(ec.InputError, match="persons, thousands or millions"):
        pyramid_titled(title)
    assert pyramid_titled(title, population_unit="persons").total == 5000


@pytest.mark.parametrize("title", ["Counted in hundreds of towns", "Population in ten districts"])
def test_the_same_words_may_be_no_multiple(title):
    assert pyramid_titled(title).total == 5000


def test_a_place_that_is_nearly_as_large_as_all_the_others_is_warned_of():
    places = {"A": 300, "B": 410, "C": 290, "Country": 950}
    rows = [[f"2021-01-0{day}", name, n + day] for day in range(1, 6) for name, n in places.items()]
    source = file([["date", "place", "cases"], *rows])
    read_observations(source)
    assert any("Country is nearly as large" in each for each in source.warnings)


def test_a_total_is_found_though_one_of_its_parts_has_a_gap():
    rows = ["time,region,ill"]
    for day in range(12):
        ill = 100.123 * 1.4**day
        rows += [f"{day},Kenya,{ill}", f"{day},a,{0.35 * ill}", f"{day},b,{'' if day == 10 else 0.65 * ill}"]
    found = read_observations(DataFile("ill.csv", "\n".join(rows).encode()))
    assert list(found["ill"]) == pytest.approx([100.123 * 1.4**day for day in range(12)])


def test_ages_that_overlap_are_not_added_up_behind_many_gaps():
    ages = [f"{start}-{start + 2}" for start in range(0, 60, 5)] + ["60-79", "70-89"]
    rows = [[f"2020-03-0{day}", age, day + place] for day in (1, 2, 3) for place, age in enumerate(ages)]
    with pytest.raises(InputError, match="These ages overlap"):
        read_observations(file([["date", "age", "cases"], *rows]))
