"""With default settings, problems that have several optima get the best of them."""

import math
import runpy
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.solvers import common, optimise

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE.parents[1] / "scripts" / "dev" / "several_optima.py"))
BEST = pd.read_csv(SCRIPT["STORED"]).set_index("number")["best"]
REFERENCES = {
    "limited_isolation": (741.6615, 1e-4),
    "employment_as_state": (284.3576, 1e-4),
    "employment_asymmetric_cost": (277.7083, 1e-4),
    "worse_than_nothing": (9.999997, 1e-4),
    "four_weeks_of_lockdown": (0.03798286, 1e-3),
    "campaign_dates": (0.914903, 1e-3),
    "one_intervention": (0.138306, 2e-3),
    "cholera": (33275.83, 1e-4),
    "tuberculosis": (28390.80, 1e-4),
}


@pytest.mark.parametrize("case", REFERENCES)
def test_a_case_reaches_its_reference(case):
    assert ec.solve(HERE / "cases" / case).objective == pytest.approx(*REFERENCES[case])


@pytest.mark.parametrize("number", [5, 7, 106, 226])
def test_the_default_search_finds_what_one_start_misses(number):
    epidemic, gap = SCRIPT["draw_epidemic"](number), SCRIPT["measure_gap"]
    assert gap(epidemic, BEST[number]) < 1e-3 < gap(epidemic, BEST[number], {"solver.starts": 1})


def build_two_wells(tilt, step=None):
    """The cost has a well at a total effort of 1 and one at 8, where it is higher by the share `tilt`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    ec.control(m.u, interval=step or 1)
    if step:
        ec.stepped(m.t, step)
    ec.cost(m, "wells", final=lambda m, t: 1 + ((m.x[t] - 1) * (m.x[t] - 8)) ** 2 / 50 + tilt * rise(m.x[t]))
    return m


def rise(x):
    """A smooth step from 0 at x = 1 to 1 at x = 8, which is flat at both."""
    share = (x - 1) / 7
    return share**2 * (3 - 2 * share)


@pytest.mark.parametrize("starts", [{}, {"solver.starts": 6}])
def test_a_different_plan_that_is_nearly_as_good_is_shown_and_can_be_replayed(starts, tmp_path):
    result = ec.solve(build_two_wells(0.02), starts)
    assert result.optima["objective"].tolist() == pytest.approx([1, 1.02], rel=1e-5)
    assert result.controls["value"].sum() == pytest.approx(1, rel=1e-2)
    assert result.tables["alternative"]["value"].sum() == pytest.approx(8, rel=1e-2)
    assert any("within 2.0%" in note for note in result.run["notes"])
    folder = result.save(tmp_path / "plan")
    replayed = ec.simulate(build_two_wells(0.02), policy=folder / "alternative.csv")
    pd.testing.assert_frame_equal(replayed.summary, result.tables["alternative_summary"])
    assert "A different plan that is nearly as good" in (folder / "report.html").read_text()


@pytest.mark.parametrize("step", [None, 0.1])
@pytest.mark.parametrize("tilt", [0.2, -0.2])
def test_the_deeper_well_is_found_and_a_much_dearer_plan_is_no_alternative(tilt, step):
    result = ec.solve(build_two_wells(tilt, step))
    assert result.objective == pytest.approx(min(1, 1 + tilt), rel=1e-5)
    assert "alternative" not in result.tables


def test_one_start_means_one_start():
    result = ec.solve(build_two_wells(0.02), {"solver.starts": 1})
    assert result.optima["starts"].tolist() == [1]
    assert "alternative" not in result.tables


def test_the_result_says_what_was_tried_and_its_folder_repeats_the_search(tmp_path):
    result = ec.solve(HERE / "cases" / "cholera")
    assert any("simple policies" in note for note in result.run["notes"])
    assert "starts" not in (result.save(tmp_path / "plan", "none") / "scenario.toml").read_text()


def test_one_start_is_never_worse_than_doing_nothing():
    case = HERE / "cases" / "worse_than_nothing"
    assert ec.solve(case, {"solver.starts": 1}).objective <= ec.simulate(case).objective * (1 + 1e-9)


def test_an_answer_that_stays_worse_than_doing_nothing_is_no_result(monkeypatch):
    real, first = optimise._solve_from_best_starts, []

    def solve_once(job, warm_start):
        first.append(real(job, warm_start))
        monkeypatch.setattr(job, "solve_and_verify", lambda *_: first[0])
        return first[0]

    monkeypatch.setattr(optimise, "_solve_from_best_starts", solve_once)
    with pytest.raises(ec.SolveError, match="a simple policy gives"):
        ec.solve(HERE / "cases" / "worse_than_nothing")


def test_a_time_limit_that_passes_during_the_survey_leaves_the_first_answer(monkeypatch):
    def pass_the_limit(message):
        if "searching" in message:
            monkeypatch.setattr(common, "monotonic", lambda: math.inf)

    result = ec.solve(build_two_wells(0.02), {"solver.time_limit": 1000}, progress=pass_the_limit)
    assert result.run["status"] == "verified"
    assert any("This is a local optimum" in note for note in result.run["notes"])
