"""Files of the kinds that agencies publish, drawn with Poisson noise from a known epidemic."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

CASES = Path(__file__).with_name("cases")


@pytest.fixture
def fit_case(tmp_path):
    def run(name, **keys):
        path = tmp_path / "scenario.toml"
        path.write_text(f"model = '{CASES / 'model.py'}'\nhorizon = 250\nstart_date = 2020-10-04\n")
        return ec.fit(path, {"fit": {"data": CASES / f"{name}.csv", "parameters": ["r0", "seed"], **keys}})

    return run


def fit_ireland(name, keys=None):
    return ec.fit("general/fit", {"country": "IRL", "fit.data": CASES / f"{name}.csv", **(keys or {})})


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("weekly_totals", {"columns": {"weekly_admissions": "admissions"}}),
        ("weekly_totals", {}),
        ("data_vintages", {}),
        ("epi_weeks", {}),
        ("long_by_target", {}),
        ("sentinel_for_small_counts", {}),
        ("suppressed_counts", {}),
    ],
)
def test_the_true_values_are_found(fit_case, name, keys):
    found = fit_case(name, **keys).scenario.parameters
    assert found["r0"] == pytest.approx(1.5, rel=0.03)
    assert found["seed"] == pytest.approx(400, rel=0.3)


def test_each_series_of_a_long_table_is_used_as_it_stands(fit_case):
    newest = fit_case("long_by_target").tables["fit_series"].groupby("series")["observed"].last()
    assert newest.to_dict() == {"in_hospital": 1482, "in_icu": 100}


def test_a_column_that_is_mostly_withheld_is_still_used(fit_case):
    result = fit_case("suppressed_counts")
    assert set(result.tables["fit_series"]["series"]) == {"in_hospital", "in_icu"}
    assert not result.warnings


def test_three_reports_a_week_give_the_number_infected(fit_case):
    result = fit_case("three_reports_a_week", weekday=True)
    susceptible = result.tables["fit_state"].set_index("state").loc["S", "estimate"]
    assert 4e6 - susceptible == pytest.approx(219_213, rel=0.15)
    assert any("batches" in each for each in result.warnings)


def test_a_rate_gives_the_number_of_patients():
    state = fit_ireland("rate_per_100k").tables["fit_state"].set_index("state")["estimate"]
    assert state[["in_ward", "in_icu", "convalescing"]].sum() == pytest.approx(1632, rel=0.05)


def test_a_sudden_fall_is_warned_of_and_the_key_mends_the_forecast():
    assert any("incomplete" in each for each in fit_ireland("right_truncation").warnings)
    result = fit_ireland("right_truncation", {"observations.in_hospital.incomplete": [0] * 6})
    row = result.tables["fit_forecast"].set_index("date").loc["2020-12-27"]
    assert row["lower"] < 996.5 < row["upper"]
    assert not any("incomplete" in each for each in result.warnings)


def test_rows_by_time_give_dated_quantiles_if_the_start_is_dated(tmp_path):
    load = [5, 10, 15, 31, 43, 80, 128, 239, 362]
    rows = pd.DataFrame({"time": [3, 7, 10, 14, 17, 21, 24, 28, 31], "hospital_load": load})
    keys = {"start_date": date(2026, 1, 5), "horizon": 140, "fit.data": rows, "fit.location": "06"}
    scenario = ec.load(ec.new(tmp_path / "city"), keys | {"fit.parameters": ["r0", "initial_infected"]})
    past, now = (
        ec.backtest(scenario, first=21).tables["backtest_quantiles"],
        ec.fit(scenario).tables["fit_quantiles"],
    )
    assert list(now) == list(past)
    assert (set(past["reference_date"]), set(now["reference_date"])) == ({"2026-01-29"}, {"2026-02-05"})
    assert set(now["horizon"]) == {1, 2, 3, 4} and set(now["location"]) == {"06"}
    for table in (past, now):
        days = pd.to_datetime(table["target_end_date"]) - pd.to_datetime(table["reference_date"])
        assert (days.dt.days == 7 * table["horizon"]).all()
        assert (np.diff(table["value"].to_numpy().reshape(-1, 23)) > 0).all()
