"""Paths, errors of reporting and draws, against the starter's equations integrated apart from the product."""

import json

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.problem.family import ModelFamily
from epicontrol.problem.problem import prepare_problem
from epicontrol.simulation.replay import Simulator

DAYS = 84


def true_r0(time):
    return np.interp(time, [0, 25, 40, 60, 84], [2.6, 2.4, 0.8, 0.9, 1.4])


@pytest.fixture(scope="module")
def truth(epidemic):
    return 1e6 * epidemic(DAYS + 28, r0=1, initial_infected=1e-3, lockdown=lambda time: 1 - true_r0(time))


@pytest.fixture(scope="module")
def counts(truth):
    means = truth.loc[5:DAYS, ["hospital_load"]]
    return (means * np.random.default_rng(0).lognormal(0, 0.02, means.shape)).round()


@pytest.fixture(scope="module")
def fitted(fit_city, counts, tmp_path_factory):
    result = fit_city(counts, {"horizon": 168}, drift=["r0"])
    return result, result.save(tmp_path_factory.mktemp("drift") / "fit", "none")


def test_the_path_and_the_hidden_state_are_recovered(fitted, truth):
    tables = fitted[0].tables
    path = tables["fit_paths"].query("7 <= time <= @DAYS")
    assert pd.Series(true_r0(path["time"]), path.index).between(path["lower"], path["upper"]).mean() >= 0.8
    assert np.abs(path["estimate"] / true_r0(path["time"]) - 1).mean() < 0.08
    state = tables["fit_state"].set_index("state").loc["infectious"]
    assert state["lower"] < truth.loc[DAYS, "infectious"] / 1e6 < state["upper"] < 1.15 * state["lower"]


def test_the_stored_plan_starts_from_the_present_state(fitted, truth, series):
    plan = ec.solve(fitted[1] / "scenario.toml", {"solver.method": "shooting"})
    assert series(plan, "hospital_load")[DAYS] * 1e6 == pytest.approx(truth.loc[DAYS, "hospital_load"], 0.03)
    assert not plan.controls.query("end <= @DAYS")["value"].any()
    assert not any("horizon" in warning for warning in fitted[0].warnings)


def test_each_draw_fits_the_past_and_they_part_as_the_forecast_does(fitted, truth):
    result, draws = fitted[0], fitted[0].tables["draws"]
    family, loads = ModelFamily(result.scenario, ["r0", "initial_infected"]), []
    for row in draws.iloc[2::5].itertuples():
        member = family({"r0": json.loads(row.r0), "initial_infected": row.initial_infected})
        run = member.simulator(member.resting)
        loads.append(4e4 * run.x[2, run.find_columns([40, DAYS, DAYS + 28])])
    loads, ahead = np.array(loads), result.tables["fit_forecast"].iloc[-1]
    assert np.abs(loads[:, :2] / truth.loc[[40, DAYS], "hospital_load"].to_numpy() - 1).max() < 0.1
    width = np.log(np.divide(*np.quantile(loads[:, 2], [0.95, 0.05])))
    assert width == pytest.approx(np.log(ahead["upper"] / ahead["lower"]), rel=0.3)
    assert loads[0, 2] < ahead["lower"] * 1.2 and loads[-1, 2] > ahead["upper"] / 1.2


def test_one_compiled_model_serves_for_every_path(fitted):
    scenario, rows = fitted[0].scenario, fitted[0].tables["draws"]["r0"]
    family = ModelFamily(scenario, ["r0"])
    one, other = (family({"r0": json.loads(rows[at])}) for at in (0, 199))
    assert one.simulator.dynamics is other.simulator.dynamics
    plain = prepare_problem(scenario, {"parameters.r0": json.loads(rows[199])}).plan
    expected = Simulator(plain.system)(plain.make_resting_policy()).x[:, -1]
    assert other.simulator(other.resting).x[:, -1] == pytest.approx(expected, rel=1e-5)


def test_a_plan_is_made_for_the_draws(fitted):
    changes = {"uncertainty": {"draws": str(fitted[1]), "members": 3, "samples": 4}}
    plan = ec.solve(fitted[1] / "scenario.toml", changes | {"solver.method": "shooting"})
    members = plan.tables["members"]
    assert members["parameters.r0"].nunique() == 3
    own = members[members["plan"] == members["plan"].iloc[0]]
    assert own["peak_use_of_hospital_capacity"].max() < 1.01


def test_last_weeks_paths_lead_to_the_same_answer(fitted, fit_city, counts):
    again = fit_city(counts, {"horizon": 168}, drift=["r0"], start=str(fitted[1]))
    paths = (each.tables["fit_paths"]["estimate"].to_numpy() for each in (again, fitted[0]))
    assert next(paths) == pytest.approx(next(paths), rel=0.02)


def test_late_partial_reports_with_weekdays_and_slips_give_the_truth(fit_city, epidemic, estimates):
    true = 1e6 * epidemic(70, r0=2.2, initial_infected=1e-3)
    reported = true.assign(hospital_load=0.6 * true["hospital_load"], infectious=true["infectious"].shift(4))
    reported.loc[reported.index % 7 == 6, "hospital_load"] *= 0.9
    reported = reported.iloc[5:].drop(columns="recovered").round()
    reported.loc[30, "hospital_load"], reported.loc[40, "infectious"] = 0, -12
    keys = {"delay": {"infectious": 4}, "reported": {"hospital_load": [0.2, 1]}, "weekday": True}
    result = fit_city(reported.drop(range(45, 55)), **keys)
    wanted = {"r0": 2.2, "initial_infected": 1e-3, "share of hospital_load reported": 0.6}
    assert estimates(result) == pytest.approx(wanted, rel=0.03)
    assert any("infectious is negative" in warning for warning in result.warnings)
    assert any("far from its neighbours on day 30" in note for note in result.run["notes"])
    ahead = result.tables["fit_forecast"].query("series == 'hospital_load'").set_index("time")["forecast"]
    assert ahead[76] / np.sqrt(ahead[75] * ahead[77]) == pytest.approx(0.9, abs=0.02)


def test_a_parameter_that_no_symbol_can_follow_is_still_fitted(city, counts, fitted, tmp_path):
    for file in city.parent.iterdir():
        if file.is_file():
            text = file.read_text().replace("p.initial_infected", "float(p.initial_infected)")
            (tmp_path / file.name).write_text(text)
    table = {"data": counts.reset_index(), "parameters": ["initial_infected"], "drift": ["r0"]}
    found = ec.fit(tmp_path / "scenario.toml", {"fit": table}).tables["fit"]["estimate"].to_numpy()
    assert found == pytest.approx(fitted[0].tables["fit"]["estimate"].to_numpy(), rel=0.01)


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (slice(3), {}, "too few rows: 3"),
        (slice(10), {}, "over 14 days or more"),
        (slice(None), {"drift": ["r00"]}, "fit.drift: r00 is unknown"),
        (slice(None), {"drift": ["initial_infected"]}, "fit.drift: .*initial_infected"),
        (slice(None), {"delay": {"beds": 2}}, "fit.delay: .* has no series beds"),
        (slice(None), {"reported": {"hospital_load": 2}}, "must be a share"),
        (slice(None), {"run_in": 14}, "needs a column date"),
    ],
)
def test_mistakes_are_named(fit_city, counts, rows, keys, message):
    with pytest.raises(ec.InputError, match=message):
        fit_city(counts.iloc[rows], **{"drift": ["r0"], **keys})
