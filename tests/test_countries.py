"""The key `country`."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app
from epicontrol.scenario import countries
from epicontrol.scenario.catalogue import DATA

BY_AGE, SHORT = "charpentier2020/by_age_lockdown", {"horizon": 30}


@pytest.mark.parametrize(
    ("name", "code"),
    [
        *((name, "KEN") for name in ("KEN", "ke", " kenya ", "Republic of Kenya")),
        ("Sao Tome and Principe", "STP"),
        ("Saint Lucia", "LCA"),
        ("the Netherlands", "NLD"),
        ("NA", "NAM"),
        ("Niger", "NER"),
    ],
)
def test_a_country_is_found_by_code_or_name(name, code):
    assert countries.find_country(name).code == code


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Kenia", r"nearest name is Kenya \(KEN\)"),
        ("Korea", "South Korea"),
        ("Norway", "not among"),
        (5, "a code"),
    ],
)
def test_any_other_is_refused(name, words):
    with pytest.raises(ec.InputError, match=f"country .*{words}"):
        ec.load(BY_AGE, {"country": name})


def test_every_country_reads_without_a_warning_and_the_totals_are_those_published():
    people, contacts, bands = 0.0, 0.0, ["0-19", "20-64", "65+"]
    for country in countries.read_countries().values():
        files = {
            key: countries.make_country_table(country, key)
            for key in ("population", "contacts", "life_table")
        }
        pyramid = ec.read_pyramid(files["population"])
        assert (ec.read_contacts(files["contacts"], bands, pyramid) > 0).all()
        years = ec.read_by_age(files["life_table"], "life_expectancy", bands, pyramid, kind="rate")
        assert (np.diff(years) < 0).all()
        assert [warning for file in files.values() for warning in file.warnings] == []
        people += pyramid.total
        contacts += np.loadtxt(
            files["contacts"].content.decode().splitlines()[1:], delimiter=",", usecols=range(1, 17)
        ).sum()
    assert people == 7_274_339_658
    assert contacts == pytest.approx(31_958.66, abs=0.01)


def test_a_country_and_its_numbers_as_files_give_one_result(tmp_path):
    pyramid = pd.read_csv(DATA / "world_population_2020.csv").query("iso3 == 'FRA'").iloc[:, 2:]
    pyramid.T.set_axis(["population"], axis=1).rename_axis("age").to_csv(tmp_path / "people.csv")
    matrices = pd.read_csv(DATA / "world_contacts_prem2017.csv").query("iso3 == 'FRA'")
    matrices.iloc[:, 2:].groupby("age_group", sort=False).sum().to_csv(tmp_path / "mixing.csv")
    files = {"data.population": tmp_path / "people.csv", "data.contacts": tmp_path / "mixing.csv"}
    named, given = (ec.simulate(BY_AGE, SHORT | each) for each in ({"country": "FRA"}, files))
    # The matrices are summed in another order, so the integrator may take other steps, each good to 1e-9.
    pd.testing.assert_frame_equal(named.summary, given.summary, rtol=1e-7)
    assert named.run["people_per_unit"] == 65_273_512
    # A file wins, whichever layer names the country.
    mixed = ec.simulate(ec.load(BY_AGE, SHORT | files), {"country": "KEN"})
    pd.testing.assert_frame_equal(mixed.summary, given.summary)


def test_a_result_says_what_is_still_french_and_runs_again_for_another_country(tmp_path):
    result = ec.simulate("richard2020/cost_medium", {"horizon": 10, "country": "Kenya"})
    assert result["population"] == pytest.approx(53_771_300, rel=1e-6)
    warnings = " ".join(result.warnings)
    assert "still French, not those of Kenya: data.initial_ages" in warnings
    assert "hospital_capacity, control_cost, initial_severe" in warnings
    stored = ec.read(result.save(tmp_path, "none")).scenario
    assert ec.simulate(stored)["deaths"] == result["deaths"]
    assert ec.simulate(tmp_path, {"country": "JPN"})["population"] == pytest.approx(126_476_458, rel=1e-6)
    assert ec.simulate(result.scenario, {"country": None})["population"] == 67_063_703


def test_a_model_without_tables_gets_the_population_and_the_beds(tmp_path):
    scenario = ec.new(tmp_path / "own")
    with (scenario.parent / "parameters.csv").open("a") as table:
        table.write('beds_per_1000,3,,"(0, inf)",Beds,illustrative\n')
    kenya = ec.simulate(scenario, {"country": "KEN"})
    assert kenya.run["people_per_unit"] == 53_771_300
    assert kenya.scenario.parameters.beds_per_1000 == countries.find_country("KEN").beds_per_1000 != 3
    assert any("of all kinds" in each for each in kenya.run["notes"])
    assert any("illustrative: r0" in each for each in kenya.run["notes"])
    assert ec.load(scenario, {"country": "KEN", "parameters.beds_per_1000": 9}).parameters.beds_per_1000 == 9
    assert any(
        "no figure for the beds" in each for each in ec.simulate(kenya.scenario, {"country": "TWN"}).warnings
    )


def test_a_country_that_would_change_nothing_is_refused(tmp_path):
    (tmp_path / "model.py").write_text("PARAMETERS = {'r0': 2}")
    (tmp_path / "scenario.toml").write_text('model = "model.py"\ncountry = "KEN"')
    with pytest.raises(ec.InputError, match="country changes nothing"):
        ec.load(tmp_path)


def test_the_command_lists_them():
    lines = CliRunner().invoke(make_app(), ["countries"]).output.splitlines()
    assert sum(line[:3] in countries.read_countries() for line in lines) == 150
