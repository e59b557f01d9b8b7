"""Control settings, on a model whose best control is the allowed one nearest to a target."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

AGES = {"0-19": 1, "20-59": 2, "60+": 6}


def model(target=lambda t, age: AGES[age], **marks):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.age = pyo.Set(initialize=list(AGES))
    m.x, m.u = pyo.Var(m.t, m.age), pyo.Var(m.t, m.age, bounds=(0, 10))
    m.dx = DerivativeVar(m.x)
    m.x[0, :].fix(0)
    m.ode = pyo.Constraint(m.t, m.age, rule=lambda m, t, a: m.dx[t, a] == m.u[t, a])
    ec.control(m.u, **{"interval": 1} | marks)
    ec.cost(m, "gap", running=lambda m, t: sum((m.u[t, a] - target(t, a)) ** 2 for a in m.age))
    return m


def assert_policy(result, expected):
    found = result.controls.groupby("group", sort=False)["value"].agg(list).to_dict()
    assert list(found) == list(expected)
    for group, values in expected.items():
        np.testing.assert_allclose(found[group], values, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, AGES),
        ({"groups": "all"}, {"all": 3}),
        ({"groups": ["60+", "0-59"], "upper": [5, 9]}, {"0-59": 1.5, "60+": 5}),
        ({"lower": 1.5, "upper": 4}, {"0-19": 1.5, "20-59": 2, "60+": 4}),
        ({"budget": [2, 100, 12]}, {"0-19": 0.5, "20-59": 2, "60+": 3}),
        ({"budget": 0, "groups": "all"}, {"all": 0}),
        ({"fixed": [3, 4, 5]}, {"0-19": 3, "20-59": 4, "60+": 5}),
    ],
    ids=str,
)
def test_groups_bounds_and_budgets(method, settings, expected):
    assert_policy(ec.solve(model(), method | {"controls.u": settings}), expected)


def test_the_price_of_a_budget(method):
    """The cost is 4 × 3 (3 - budget / 4)² and a constant."""
    result = ec.solve(model(), method | {"controls.u": {"groups": "all", "budget": 8}})
    assert result.prices["price"].item() == pytest.approx(-6, rel=1e-4)


def test_a_held_value_is_the_mean_of_its_target_and_the_last_interval_may_be_short(method):
    result = ec.solve(model(lambda t, _: t), method | {"controls.u": {"groups": "all", "interval": 3}})
    assert_policy(result, {"all": [1.5, 3.5]})
    assert result.controls["end"].tolist() == [3, 4]


@pytest.mark.parametrize(("interval", "expected"), [(1, [1.5, 2.5, 3.5, 4.5]), (2, [2, 4])])
def test_max_change_is_per_unit_of_time(method, interval, expected):
    settings = {"groups": "all", "max_change": 1, "interval": interval}
    result = ec.solve(model(lambda t, _: 0 if t < 2 else 6), method | {"controls.u": settings})
    assert_policy(result, {"all": expected})


def test_a_control_is_idle_until_its_start(method):
    result = ec.solve(model(idle=1, start=2), method | {"controls.u.groups": "all"})
    assert_policy(result, {"all": [1, 1, 3, 3]})


def test_bounds_may_follow_time(tank, method):
    m = tank(horizon=4, bounds=lambda m, t: (0, 1 if t < 2 else 3))
    ec.cost(m, "level", final=m.x, weight=-1)
    assert ec.solve(m, method).objective == pytest.approx(-9, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "total"),
    [
        ("start,end,value\n0,1.5,2\n1.5,4,1\n", 5.5),
        ("start,end,value\n1,2,3\n", 3),
        ("time,value\n0,0\n4,8\n", 16),
    ],
)
def test_a_control_fixed_to_a_table(tmp_path, table, total):
    (tmp_path / "fixed.csv").write_text(table)
    result = ec.solve(model(), {"controls.u.fixed": tmp_path / "fixed.csv"})
    np.testing.assert_allclose(result.states.query("time == 4")["value"], total, rtol=1e-7)


def test_one_control_fixed_to_a_table_leaves_the_other_to_make_up_for_it(tank, tmp_path, method):
    (tmp_path / "fixed.csv").write_text("start,end,value\n0,0.3,2\n")
    m = tank()
    m.v = pyo.Var(m.t)
    ec.amend(m.ode, lambda old, m, t: old + m.v[t])
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2)
    m.x[1].fix(0)
    result = ec.solve(m, method | {"controls.v.fixed": tmp_path / "fixed.csv"})
    assert result.objective == pytest.approx(1.6**2, rel=1e-6)


def test_a_budget_that_the_lower_bound_exceeds_is_infeasible(method):
    with pytest.raises(ec.InfeasibleError, match=r"controls\.u\.budget"):
        ec.solve(model(), method | {"controls.u": {"groups": "all", "lower": 1, "budget": 3}})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": [1, 2]}, "budget has 2 values but the control has 3"),
        ({"upper": 11}, "upper is 11, outside the model's range"),
        ({"lower": 3, "upper": 2}, "lower is above"),
        ({"groups": ["0-19", "60+"]}, "leaves out the model's group 20-59"),
        ({"groups": ["0-59", "20+"]}, "counts twice"),
        ({"groups": ["0-39", "40+"]}, "cuts through"),
        ({"interval": 0}, "interval must be greater than 0"),
        ({"interval": 1e-9}, "interval makes the problem too large"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(model(), {"controls.u": settings})
