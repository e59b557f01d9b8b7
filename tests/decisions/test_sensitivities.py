"""Derivatives of the optimum, against differences of optima that are solved again."""

import pickle

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app

SHOOTING = {"solver.method": "shooting"}
QUICK = "miclo2020/example", {"controls.transmission.interval": 1}


@pytest.mark.parametrize(
    ("name", "overrides", "parameters"),
    [
        ("miclo2020/example", {}, ["infected_cap", "free_transmission", "initial_infected"]),
        ("sir_practical/linear", SHOOTING, ["control_weight", "recovery_rate"]),
        ("charpentier2020/lockdown", SHOOTING, ["r0", "icu_capacity"]),
        ("bonnans2020/test7", SHOOTING, ["growth_rate", "lockdown_cost"]),
        ("richard2020/reduced", {"parameters.infection_age_step": 3}, ["r0", "control_cost"]),
        (QUICK[0], QUICK[1] | {"uncertainty.recovery_rate": [0.28, 0.32]}, ["infected_cap"]),
    ],
    ids=lambda given: str(given)[:24],
)
def test_they_agree_with_differences_of_optima(name, overrides, parameters):
    result = ec.solve(name, overrides)
    table = ec.sensitivities(result)
    assert list(table) == ["parameter", "group", "value", "derivative", "elasticity"]
    assert table["elasticity"].abs().dropna().is_monotonic_decreasing
    for parameter in parameters:
        rows, value = table[table["parameter"] == parameter], np.array(result.scenario.parameters[parameter])
        below, above = (
            ec.solve(
                name, overrides | {f"parameters.{parameter}": (value * each).tolist()}, start=result
            ).objective
            for each in (0.998, 1.002)
        )
        assert rows["elasticity"].sum() == pytest.approx((above - below) / 0.004 / result.objective, rel=1e-2)


def test_a_date_on_which_the_controls_may_change_has_its_true_derivative():
    """The vaccine comes on day 364, and the levers change every 14 days."""
    result = ec.solve("general/lockdown")
    found = ec.sensitivities(result).set_index("parameter").loc["vaccine_day", "derivative"]
    early, late = (
        ec.solve("general/lockdown", {"parameters.vaccine_day": day}, start=result).objective
        for day in (363, 365)
    )
    assert found == pytest.approx((late - early) / 2, rel=0.02) == pytest.approx(589, rel=0.02)


def test_a_result_in_hand_is_not_solved_again(monkeypatch):
    result = ec.solve(*QUICK)
    monkeypatch.setattr(
        "epicontrol.solvers.job.Job.solve_and_verify", lambda *_: pytest.fail("it solved again")
    )
    cap = ec.sensitivities(result).set_index("parameter")["derivative"]["infected_cap"]
    assert cap == pytest.approx(result.prices["price"].item(), rel=1e-4)
    assert pickle.loads(pickle.dumps(result)).objective == result.objective


def test_the_command_takes_a_stored_result(tmp_path):
    result = ec.solve(*QUICK)
    result.save(tmp_path / "plan", "none")
    done = CliRunner().invoke(make_app(), ["sensitivities", str(tmp_path / "plan")])
    assert done.exit_code == 0, done.output
    written = pd.read_csv(tmp_path / "plan-sensitivities" / "sensitivities.csv")
    assert written["derivative"].tolist() == pytest.approx(
        ec.sensitivities(result)["derivative"].tolist(), rel=1e-3
    )
    assert (tmp_path / "plan-sensitivities" / "sensitivities.png").exists()


def test_what_is_no_optimum_is_refused():
    with pytest.raises(ec.InputError, match="only simulated"):
        ec.sensitivities(ec.simulate(*QUICK))
