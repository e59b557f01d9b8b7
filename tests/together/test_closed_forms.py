"""Features together on a ward with closed forms: patients' = 2 - effort - help, from 0, for ten days.

The cost is the integral of effort² + help², so what must be done is shared evenly over controls and days.
"""

import pandas as pd
import pytest

import epicontrol as ec

WARD = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = {"limit": "cap", "most": 5.0, "idle": 0.0, "opens": 0.0, "time_unit": "day", "prevents": False}


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    ec.unit(p.time_unit, m.t)
    m.patients = pyo.Var(m.t)
    m.effort, m.help = pyo.Var(m.t, bounds=(0, p.most)), pyo.Var(m.t, bounds=(0, 5))
    m.change = DerivativeVar(m.patients)
    m.patients[0].fix(0)
    inflow = 2
    if p.prevents:
        m.prevention = pyo.Var(bounds=(0, 2), initialize=0)
        ec.cost(m, "prevention", final=m.prevention**2)
        inflow -= m.prevention
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.change[t] == inflow - m.effort[t] - m.help[t])
    ec.control(m.effort, interval=1, idle=p.idle)
    ec.control(m.help, interval=1, start=p.opens)
    if p.limit == "cap":
        ec.cap(m.patients, 5, name="beds")
    else:
        m.beds = pyo.Constraint(m.t, rule=lambda m, t: m.patients[t] <= 5)
    ec.cost(m, "work", running=lambda m, t: m.effort[t] ** 2 + m.help[t] ** 2)
    return m
"""


@pytest.fixture
def ward(tmp_path):
    (tmp_path / "ward.py").write_text(WARD)
    (tmp_path / "ward.toml").write_text('model = "ward.py"\nhorizon = 10\nsolver.method = "shooting"')
    return tmp_path / "ward.toml"


def past(*rows):
    return {"controls.effort.past": pd.DataFrame(rows, columns=["start", "end", "value"])}


def values(result, control):
    return list(result.controls.query("control == @control")["value"])


def test_a_control_with_no_past_was_idle_until_today(ward):
    result = ec.solve(ward, past((0, 4, 1)))
    assert values(result, "help") == pytest.approx([0] * 4 + [11 / 12] * 6, abs=1e-5)
    assert "help has no past, so it was idle until day 4." in result.run["notes"]


def test_a_budget_counts_what_the_past_spent(ward):
    result = ec.solve(ward, past((0, 4, 1)) | {"controls.effort.budget": 7})
    assert values(result, "effort") == pytest.approx([1] * 4 + [3 / 6] * 6, abs=1e-4)


def test_a_budget_that_the_past_overspent_leaves_nothing(ward):
    result = ec.solve(ward, past((0, 4, 1)) | {"controls.effort.budget": 3})
    assert result.objective == pytest.approx(4 + 11**2 / 6, rel=1e-5)
    assert any("none is left" in warning for warning in result.warnings)
    assert result.prices.set_index("limit").loc["controls.effort.budget", "price"] == 0


def test_a_late_start_does_not_bring_back_a_measure_that_was_lifted(ward):
    result = ec.solve(ward, past((0, 3, 2), (3, 4, 0)))
    ranked = (
        ec.stress(result, {"uncertainty.samples": 1}, delay=2).tables["stress_ranking"].set_index("factor")
    )
    assert ranked.loc["late start", "objective"] == pytest.approx(3 * 2**2 + 2 * 4 * 0.75**2, rel=1e-4)
    assert ranked.loc["late start", "peak_use_of_beds"] == pytest.approx((2 + 2 * 2 + 4 * 0.5) / 5, rel=1e-4)


def test_a_discretised_model_with_an_aftermath_replays_with_no_warning(ward):
    scenario = ec.load(ward, {"aftermath": 1})
    assert not ec.simulate(scenario, policy=ec.discretise(scenario)).warnings


@pytest.mark.parametrize("limit", ["cap", "constraint"])
def test_a_limit_broken_in_the_past_binds_from_today(ward, limit, ipopt):
    """There were 8 patients on day 4, and there are 4 today."""
    scenario = ec.load(ward, past((4, 6, 4)) | {"parameters.limit": limit})
    expected = 2 * 4**2 + 7**2 / 8
    assert ec.solve(scenario).objective == pytest.approx(expected, rel=1e-5)
    model = ec.discretise(scenario)
    assert ipopt.solve(model).solver.termination_condition == "optimal"
    assert model.objective() == pytest.approx(expected, rel=1e-4)


def test_a_choice_without_a_time_that_rewrites_the_past_is_warned_of(ward):
    for keys, is_said in (past((0, 4, 1)), True), ({}, False):
        warnings = ec.solve(ward, keys | {"parameters.prevents": True}).warnings
        assert any("prevention changes the epidemic before" in each for each in warnings) == is_said


def test_one_plan_lies_within_the_bounds_of_every_member(ward):
    result = ec.solve(ward, {"uncertainty.most": [0.5, 3, 5], "uncertainty.samples": 0})
    assert values(result, "effort") + values(result, "help") == pytest.approx([0.5] * 10 + [1] * 10, abs=1e-4)
    assert any("Varying most moves the bounds" in warning for warning in result.warnings)


def test_one_plan_waits_for_the_latest_start_of_any_member(ward):
    result = ec.solve(ward, {"uncertainty.opens": [0, 2, 5], "uncertainty.samples": 0})
    assert values(result, "help") == pytest.approx([0] * 5 + [1] * 5, abs=1e-3)


def test_an_uncertain_idle_value_is_refused_where_the_plan_must_be_idle(ward):
    with pytest.raises(ec.InputError, match="varying idle moves the idle value of effort"):
        ec.solve(ward, {"uncertainty.idle": [0, 0.1], "aftermath": 1})


def test_an_uncertain_bound_in_a_study_is_kept_in_every_member():
    keys = {"uncertainty.free_transmission": [0.9, 1.0, 1.1], "uncertainty.samples": 0}
    result = ec.solve("miclo2020/example", keys)
    assert result.controls["value"].max() == pytest.approx(0.9)
    assert any("free_transmission" in warning for warning in result.warnings)


def test_a_result_in_another_unit_of_time_is_no_policy(ward):
    with pytest.raises(ec.InputError, match='unit of time "day", not "week"'):
        ec.simulate(ward, {"parameters.time_unit": "week"}, policy=ec.solve(ward))
