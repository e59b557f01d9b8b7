"""What goes wrong when pyomo.dae discretises a model directly, and must not here."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import epicontrol as ec


def following(m, target):
    """The best control is then the target's mean on each interval."""
    ec.cost(m, "gap", running=lambda m, t: (m.u[t] - target(m, t)) ** 2)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_an_integral_is_exact_where_pyomo_uses_trapezoids(tank, scheme):
    m = tank()
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: t**4 + m.u[t] ** 2)
    m.obj = pyo.Objective(expr=m.total)
    result = ec.solve(m, {"solver.scheme": scheme, "controls.u.interval": 0.5})
    assert result.objective == pytest.approx(0.2, rel=1e-7)
    # The solver's own quadrature agrees too.
    assert result.run["checks"][0]["value"] < 1e-7


def test_a_value_holds_from_its_start_and_the_first_is_not_free(tank, method):
    m = tank()
    following(m, lambda m, t: t)
    controls = ec.solve(m, method | {"controls.u.interval": 0.25}).controls
    assert controls["start"].tolist() == [0, 0.25, 0.5, 0.75]
    np.testing.assert_allclose(controls["value"], [0.125, 0.375, 0.625, 0.875], atol=1e-6)


def test_under_forward_differences_a_value_acts_on_the_step_that_it_starts(tank, method):
    m = tank(horizon=4)
    ec.stepped(m.t, 1)
    following(m, lambda m, t: t)
    result = ec.solve(m, method)
    np.testing.assert_allclose(result.controls["value"], [0, 1, 2, 3], atol=1e-5)
    np.testing.assert_allclose(result.states["value"], [1, 1, 2, 4, 7], atol=1e-5)


@pytest.mark.parametrize("term", [lambda m, t: m.x[t] ** 2, lambda m, t: m.u[t] ** 2, lambda m, t: m.y[t]])
def test_a_sum_over_time_is_refused(tank, term):
    m = tank()
    m.y = pyo.Var(m.t)
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] ** 2)
    m.summed = pyo.Objective(expr=sum(term(m, t) for t in m.t))
    with pytest.raises(ec.InputError, match=r"summed: .*Use Integral"):
        ec.solve(m)


def test_constraints_added_in_a_loop_over_time_are_refused(tank):
    m = tank()
    m.looped = pyo.ConstraintList()
    for t in m.t:
        m.looped.add(m.x[t] <= 2)
    with pytest.raises(ec.InputError, match=r"looped.*index a constraint by time"):
        ec.simulate(m)


def test_fixing_or_bounding_every_declared_time_holds_between_them(tank, method):
    m = tank()
    m.inflow = pyo.Var(m.t)
    ec.amend(m.ode, lambda old, m, t: old + m.inflow[t])
    for t in m.t:
        m.inflow[t].fix(8)
        m.x[t].setub(1)
    following(m, lambda m, t: -16 * t)
    result = ec.solve(m, method)
    assert result.states.query("state == 'x'")["value"].max() <= 1 + 1e-6
    assert result.controls["value"][0] == pytest.approx(-8, rel=1e-4)


@pytest.mark.parametrize("name", ["x", "u"])
def test_a_rule_that_uses_the_previous_time_is_refused(tank, name):
    m = tank()
    v = m.component(name)
    m.gentle = pyo.Constraint(m.t, rule=lambda m, t: v[t] - v[m.t.prev(t)] <= 1 if t else pyo.Constraint.Skip)
    with pytest.raises(ec.InputError, match=r"gentle: .*another time.*max_change"):
        ec.simulate(m)


@pytest.mark.parametrize(
    ("given", "total"),
    [
        ({"initialize": {0: 1, 3: 5, 10: 9}}, 3 + 35),
        ({"initialize": {0: 1, 3: 5, 10: 5}, "default": 0}, 3 + 35),
        ({"initialize": {0: 1, 3: 5}, "mutable": True}, 3 + 35),
        ({"initialize": lambda m, t: {0: 1, 3: 5, 10: 0}[t]}, 3 + 35),
        ({"initialize": lambda m, t: 1 if t < 3 else 5}, 3 + 35),
        ({"default": lambda m, t: 2 * t}, 100),
        ({"default": 2}, 20),
        ({"initialize": lambda m, t: math.exp(-t)}, -math.expm1(-10)),
        ({"initialize": lambda m, t: np.exp(-t)}, -math.expm1(-10)),
        ({"initialize": lambda m, t: pyo.cos(t)}, math.sin(10)),
        ({"initialize": lambda m, t: list(range(11))[int(t)]}, 45),
        ({"initialize": lambda m, t: np.interp(t, [0, 4, 10], [0, 2, 2])}, 16),
        ({"initialize": lambda m, t: max(0, min(t - 1, 2))}, 16),
        ({"initialize": lambda m, t: 1 if t % 7 >= 5 else 0}, 2),
    ],
)
def test_a_parameter_in_time_is_known_between_the_declared_points(tank, given, total):
    m = tank(horizon=10, points=[3])
    m.inflow = pyo.Param(m.t, **given)
    ec.amend(m.ode, lambda old, m, t: old + m.inflow[t])
    ec.cost(m, "level", final=m.x)
    assert ec.simulate(m).objective == pytest.approx(1 + total, rel=1e-7)


def test_times_are_not_rounded_and_a_breakpoint_leaves_the_intervals_even(method):
    span, switch = 1e-5, 1e-5 / 3
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, span), initialize=[switch])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    following(m, lambda m, t: 3 if t < switch else 0)
    controls = ec.solve(m, method | {"controls.u.interval": span / 4}).controls
    np.testing.assert_allclose(controls["end"] - controls["start"], span / 4)
    np.testing.assert_allclose(controls["value"], [3, 1, 0, 0], atol=1e-5)
