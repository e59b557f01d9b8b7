import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.replan import run

UNCAPPED = {"parameters.weight": 1.0, "parameters.beds": 99.0}


def efforts(result):
    controls = result.controls.query("control == 'effort'")
    return controls["value"].to_numpy()[np.searchsorted(controls["start"], np.arange(10) + 0.5) - 1]


@pytest.mark.parametrize("how", [{}, {"parameters.stepped": True}, {"solver.method": "collocation"}])
def test_the_closed_loop_follows_the_feedback_law(ward, how):
    result = ec.replan(ward, {**UNCAPPED, **how}, truth={"parameters.inflow": 3.0}, every=2)
    patients, expected = 0.0, []
    for left in (10, 8, 6, 4, 2):
        effort = (patients + 2 * left) / (1 + left)
        patients, expected = patients + 2 * (3 - effort), [*expected, effort, effort]
    assert efforts(result) == pytest.approx(expected, rel=1e-4)
    assert result.tables["replan"].set_index("plan")["objective"].to_dict() == pytest.approx(
        {
            "fixed plan": 10 * (20 / 11) ** 2 + (30 - 200 / 11) ** 2,
            "replanned": np.square(expected).sum() + patients**2,
            "perfect foresight": 30**2 / 11,
        },
        rel=1e-4,
    )


def test_a_planner_who_is_right_keeps_the_plan(ward):
    result = ec.replan(ward, truth={"inflow": 2.0}, every=2)
    assert set(result.tables["replan_steps"]["status"]) == {"kept"}
    assert result.tables["replan"]["objective"].tolist() == pytest.approx([22.5] * 3, rel=1e-5)


def test_a_cap_is_missed_only_by_the_last_surprise(ward):
    result = ec.replan(ward, truth={"inflow": 2.2}, every=2)
    use = result.tables["replan"].set_index("plan")["peak_use_of_beds"]
    assert use.tolist() == pytest.approx([(5 + 10 * 0.2) / 5, (5 + 2 * 0.2) / 5, 1], rel=1e-3)


def test_a_cap_out_of_reach_gets_the_strongest_policy(ward):
    result = ec.replan(ward, {"controls.effort.upper": 1.6}, truth={"inflow": 3.0}, every=5)
    assert efforts(result) == pytest.approx([1.5] * 5 + [1.6] * 5, rel=1e-4)
    assert result.tables["replan_steps"]["status"].tolist() == ["kept", "least excess"]
    assert any("no plan with perfect foresight" in warning for warning in result.warnings)


def test_foresight_is_no_worse_than_replanning_even_if_its_own_solve_is_poor(ward, monkeypatch):
    real = run.solve_problem

    def solve_poorly(problem, start, progress):
        is_truth = problem.scenario.settings.parameters["inflow"] == 3
        return ec.simulate(problem.scenario) if is_truth else real(problem, start, progress)

    monkeypatch.setattr(run, "solve_problem", solve_poorly)
    table = ec.replan(ward, UNCAPPED, truth={"inflow": 3.0}, every=2).tables["replan"].set_index("plan")
    assert table["objective"]["perfect foresight"] == table["objective"]["replanned"] < 30**2


@pytest.mark.parametrize(
    ("limit", "holds"),
    [
        ({"budget": 20}, lambda u: u.sum() == pytest.approx(20, rel=1e-3)),
        ({"max_change": 0.1}, lambda u: np.abs(np.diff(u)).max() == pytest.approx(0.1, rel=1e-3)),
        ({"interval": 5}, lambda u: np.flatnonzero(np.diff(u)).tolist() == [4]),
        ({"levels": [0, 2, 4]}, lambda u: set(u) <= {0, 2, 4} and u.max() == 4),
        ({"past": pd.DataFrame({"start": [0], "end": [4], "value": [0.5]})}, lambda u: set(u[:4]) == {0.5}),
    ],
)
def test_limits_on_the_controls_hold_across_plans(ward, limit, holds):
    result = ec.replan(ward, {**UNCAPPED, "controls.effort": limit}, truth={"inflow": 3.0}, every=3)
    assert holds(efforts(result))
    assert "failed" not in set(result.tables["replan_steps"]["status"])


def test_a_decision_made_once_stays(ward):
    result = ec.replan(ward, {"parameters.decides": "prevention"}, truth={"inflow": 2.2}, every=5)
    assert result["prevention"] == pytest.approx(0.75, rel=1e-4)
    assert efforts(result) == pytest.approx([0.75] * 5 + [0.95] * 5, rel=1e-3)


def test_the_default_truth_is_the_most_harmful(ward):
    assert ec.replan(ward, every=5).run["replan"]["truth"] == {"inflow": "2.2"}
    listed = ec.replan(ward, {"uncertainty.inflow": [1.0, 2.5, 2.0]}, every=5)
    assert listed.scenario.parameters.inflow == 2.5


def test_replanning_the_charpentier_lockdown_beats_the_fixed_plan():
    result = ec.replan("charpentier2020/lockdown", {"horizon": 112}, truth={"r0": 3.63}, every=14)
    fixed, replanned, foresight = result.tables["replan"].to_dict("records")
    assert foresight["objective"] < replanned["objective"] < fixed["objective"]
    assert replanned["deaths"] < fixed["deaths"]
    assert ec.simulate(result.scenario, policy=result).objective == pytest.approx(replanned["objective"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"every": 0}, "every must be a time above 0"),
        ({"every": 1e-4}, "more than 5,000 plans"),
        ({"every": 1.5, "overrides": {"parameters.stepped": True}}, "multiple of the model's time step"),
        ({"truth": {"inflw": 3}}, "Did you mean inflow"),
        ({"truth": {"controls.effort.upper": 3}}, "neither a parameter nor a data table"),
        ({"truth": {"stepped": True}}, "could not read its state"),
        ({"overrides": {"parameters.decides": "horizon"}}, "needs a fixed horizon"),
        ({"overrides": {"controls.effort.fixed": 2}}, "nothing to plan"),
    ],
)
def test_mistakes_are_named(ward, arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.replan(ward, **arguments)
