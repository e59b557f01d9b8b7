"""The command, its folder, and the plan that follows a fit."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app

FIT = """
[fit]
data = "hospital.csv"
parameters = ["r0", "initial_infected"]
periods = [{ control = "lockdown", start = 20 }]
"""
QUICK = {"horizon": 140, "solver.method": "shooting"}


def epicontrol(*arguments):
    return CliRunner().invoke(make_app(), list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(city, epidemic, tmp_path_factory):
    """A fit's folder, whose model and data have since been deleted."""
    project = shutil.copytree(city.parent, tmp_path_factory.mktemp("onward") / "city")
    counts = epidemic(40, lockdown=lambda day: 0.5 * (day >= 20))[["hospital_load"]] * 1e6
    counts.round().to_csv(project / "hospital.csv")
    (project / "scenario.toml").write_text(city.read_text() + FIT)
    done = epicontrol("fit", project / "scenario.toml", "--out", project.parent / "fit")
    assert done.exit_code == 0, done.output
    assert "lockdown from 20" in done.output
    shutil.rmtree(project)
    return project.parent / "fit"


def test_the_folder_holds_the_estimates_the_figure_and_the_report(folder):
    table = pd.read_csv(folder / "fit.csv")
    assert list(table.columns) == ["parameter", "estimate", "lower", "upper"]
    assert list(table["estimate"]) == pytest.approx([3.1, 2e-4, 0.5], rel=0.03)
    assert (folder / "fit_series.png").read_bytes().startswith(b"\x89PNG")
    page = (folder / "report.html").read_text()
    assert page.index("Estimates") < page.index("The fit against the data") < page.index("<h2>Outcome")
    pd.testing.assert_frame_equal(ec.read(folder).tables["fit"], table)


def test_the_plan_keeps_the_past_and_then_holds_the_cap(folder, series):
    plan = ec.solve(folder / "scenario.toml", QUICK)
    level = pd.read_csv(folder / "fit.csv")["estimate"].iloc[-1]
    assert set(plan.controls.query("end <= 20")["value"]) == {0}
    assert plan.controls.query("start >= 20 and end <= 40")["value"].to_numpy() == pytest.approx(level)
    assert plan.controls.query("start >= 40")["value"].nunique() > 3
    load, fitted = series(plan, "hospital_load"), pd.read_csv(folder / "fit_series.csv")["fitted"]
    assert load[40] * 1e6 == pytest.approx(fitted.iloc[-1], rel=1e-5)
    assert load.max() == pytest.approx(0.002, rel=1e-3)


def test_the_draws_give_a_more_careful_plan(folder, series):
    nominal = ec.solve(folder, QUICK)
    careful = ec.solve(folder, QUICK | {"uncertainty": {"draws": folder, "members": 3, "samples": 0}})
    assert careful["lockdown_time"] > nominal["lockdown_time"]
    replayed = ec.simulate(folder, QUICK, policy=careful)
    assert series(replayed, "hospital_load").max() < 0.002


def test_a_cap_that_it_is_too_late_to_keep_binds_once_the_strongest_measures_have_mended_it(
    fit_city, epidemic, series
):
    result = fit_city(epidemic(50)[["infectious"]], QUICK)
    # The strongest lockdown from day 50, until the first weekly change at which the load is within the cap.
    strongest = epidemic(140, lockdown=lambda day: 0.8 * (day >= 50))["hospital_load"]
    relief = 7 * (strongest[strongest > 0.002].index[-1] // 7 + 1)
    assert any(f"holds them until day {relief}," in warning for warning in result.warnings)
    load = series(ec.solve(result.scenario), "hospital_load")
    assert load.max() == pytest.approx(strongest.max(), rel=1e-3)
    assert load.loc[relief:].max() <= 0.002 * 1.001


@pytest.mark.parametrize(
    ("limit", "held"), [({"max_change": 0.05}, [0.35, 0.7, 0.8]), ({"levels": [0, 0.3, 0.7]}, [0.7] * 3)]
)
def test_the_strongest_measures_keep_to_the_controls_pace_and_levels(fit_city, epidemic, limit, held):
    keys = {f"controls.lockdown.{key}": value for key, value in limit.items()}
    result = fit_city(epidemic(49)[["infectious"]], QUICK | keys)
    rows = ec.simulate(result.scenario).controls
    assert [rows.query(f"start <= {day} < end")["value"].item() for day in (50, 57, 64)] == pytest.approx(
        held
    )


def test_a_cap_that_nothing_mends_is_announced(fit_city, epidemic):
    result = fit_city(epidemic(50)[["infectious"]], {"horizon": 56})
    assert any("may be infeasible" in warning for warning in result.warnings)


def test_data_that_reach_the_horizon_move_it(fit_city, epidemic):
    assert fit_city(epidemic(30)[["infectious"]], {"horizon": 28}).scenario.horizon == 58


def test_a_second_fit_keeps_the_history_that_it_does_not_estimate(folder, epidemic, estimates):
    shares = epidemic(60, lockdown=lambda day: 0.2 if day >= 40 else 0.5 * (day >= 20))
    table = {
        "data": shares[["hospital_load"]].reset_index(),
        "parameters": [],
        "periods": [{"control": "lockdown", "start": 40}],
    }
    result = ec.fit(folder, {"fit": table})
    assert estimates(result) == pytest.approx({"lockdown from 40": 0.2}, abs=0.01)
    assert ec.simulate(result.scenario)["lockdown_time"] == pytest.approx(20 * 0.5 + 20 * 0.2, rel=0.02)


def test_a_scenario_without_a_fit_table_writes_nothing(city, tmp_path):
    done = epicontrol("fit", city, "--out", tmp_path / "out")
    assert done.exit_code == 2
    assert "fit is missing" in done.output
    assert not (tmp_path / "out").exists()


def test_changing_a_fixed_control_afterwards_leaves_its_past_alone(fit_city, epidemic):
    frame = epidemic(30, lockdown=lambda _: 0.2)[["infectious"]]
    result = fit_city(frame, {"horizon": 40, "controls.lockdown.fixed": 0.2})
    later = ec.simulate(result.scenario, {"controls.lockdown.fixed": 0.7})
    assert later["lockdown_time"] == pytest.approx(30 * 0.2 + 10 * 0.7)


def test_the_weekly_script_keeps_its_rows_and_says_what_changed(tmp_path):
    root = Path(__file__).parents[2]
    run_week = runpy.run_path(str(root / "scripts" / "weekly.py"))["main"]
    shutil.copy(root / "tests" / "analyses" / "model.py", tmp_path)
    (scenario := tmp_path / "ours.toml").write_text(
        'model = "model.py"\nhorizon = 70\nstart_date = 2026-01-05\nparameters.beds = 0.3\n'
        'fit = { data = "first.csv", drift = ["r0"] }\n'
    )
    days = pd.date_range("2026-01-06", periods=28)
    rows = pd.DataFrame({"date": days, "ill": np.round(100 * np.exp(0.15 * np.arange(1, 29)))})
    rows[:21].to_csv(tmp_path / "first.csv", index=False)
    rows[21:].to_csv(tmp_path / "second.csv", index=False)
    run_week(str(scenario), tmp_path / "weeks", None)
    run_week(str(scenario), tmp_path / "weeks", tmp_path / "second.csv")
    assert pd.read_csv(tmp_path / "weeks" / "rows.csv")["ill"].tolist() == rows["ill"].tolist()
    changes = pd.read_csv(tmp_path / "weeks" / "2026-02-02" / "changes.csv", index_col=0)
    # Growth of 0.15 a day, with an illness of four days, means that R0 times the susceptible share is 1.6.
    susceptible = 0.999 - (rows["ill"].iloc[[20, 27]].to_numpy() - 100) * (0.4 / 0.15) / 100_000
    assert changes.loc["r0"].tolist() == pytest.approx(1.6 / susceptible, rel=0.03)
