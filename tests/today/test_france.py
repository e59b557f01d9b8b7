"""France on 19 October 2020, as a ministry's analyst would have met it."""

from importlib.resources import files

import pandas as pd
import pytest

import epicontrol as ec

KEYS = {"country": "FRA", "parameters.icu_capacity": 5058, "fit.until": "2020-10-19"}
LEVERS = dict.fromkeys(["school_closure", "work_restriction", "social_distancing"], 1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return ec.fit("general/fit", KEYS).save(tmp_path_factory.mktemp("france"), "none")


@pytest.fixture(scope="module")
def plan(fitted):
    return ec.solve(fitted)


def test_the_report_tries_r0_and_shows_no_peak_from_the_spring(plan, tmp_path):
    page = (plan.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "what_if.csv")["parameter"][0] == "r0"
    assert "most sensitive to R0: were it 10% higher from today" in page
    assert "6,831" not in page and "just at the limit of 5,058" in page
    assert "deaths come to about 72,000" in page


def test_the_ranking_does_not_rewrite_the_spring(fitted, plan):
    tested = ec.stress(plan, {"uncertainty.draws": fitted, "uncertainty.samples": 2}, delay=0, compliance=1)
    ranking = tested.tables["stress_ranking"]
    assert ranking["factor"][0] == "r0" and "initial_infected" not in set(ranking["factor"])
    assert ranking["peak_use_of_icu_capacity"].min() > 0.4


def test_waiting_two_weeks_costs_lives_by_the_end_of_the_year():
    rows = pd.read_csv(files("epicontrol.data") / "spf_occupancy_france_2020.csv").query(
        "date <= '2020-10-19'"
    )
    options = {
        name: {"measures": [{"start": start, "end": end, **LEVERS}], "then": "lift"}
        for name, start, end in [("now", "2020-10-19", "2020-11-16"), ("later", "2020-11-02", "2020-11-30")]
    }
    brief = ec.brief(
        "general/fit", KEYS | {"fit.data": rows, "options": options, "brief.until": "2020-12-31"}
    )
    values = brief.options.pivot(index="option", columns="quantity", values="value")
    expected = {"unchanged": [150_902, 100_975], "now": [139_783, 8_957], "later": [127_559, 22_310]}
    for name, deaths in expected.items():
        assert list(values.loc[name, ["deaths", "deaths_until"]]) == pytest.approx(deaths, rel=0.01)
    assert values.loc["optimised"].filter(like="chance_over_").max() <= 0.1
    assert brief.situation.set_index("quantity")["value"]["Rt"] == pytest.approx(1.5, abs=0.05)


def test_weekly_admissions_get_a_brief_whose_path_goes_on_from_the_data(tmp_path):
    brief = ec.brief("general/admissions", out=tmp_path, figure_format="none")
    paths = pd.read_csv(brief.folder / "paths.csv").query("option == 'unchanged' and unit == 'per 100,000'")
    assert paths["value"].iloc[0] == pytest.approx(
        brief.fit.tables["fit_series"]["observed"].iloc[-1], rel=0.15
    )
    forecast = pd.read_csv(brief.folder / "forecast.csv").merge(paths, on="time")
    assert list(forecast["value"]) == pytest.approx(list(forecast["forecast"]), rel=0.1)
