"""Problems with answers in closed form, by both methods."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import epicontrol as ec


def curve(frame, name):
    rows = frame.query("state == @name")
    return rows["time"].to_numpy(), rows["value"].to_numpy()


def mass(speed=lambda m: 1, **bounds):
    """x'' = u on [0, 1], with time running at this speed."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.v, m.u = (pyo.Var(m.t, bounds=bounds.get(name)) for name in "xvu")
    m.tf = pyo.Var(bounds=bounds.get("tf"))
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == speed(m) * m.v[t])
    m.force = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == speed(m) * m.u[t])
    ec.control(m.u)
    return m


def ends(m, x, v):
    m.ends = pyo.ConstraintList()
    for t in (0, 1):
        m.ends.add(m.x[t] == x[t])
        m.ends.add(m.v[t] == v[t])


@pytest.mark.parametrize(
    "settings",
    [
        {"solver.scheme": "radau"},
        {"solver.scheme": "legendre"},
        {"solver.scheme": "legendre", "solver.points": 1},
        {"solver.method": "shooting"},
        {"solver.name": "ipopt", "solver.method": "shooting"},
        {"solver.name": "fatrop"},
        {"solver.name": "lbfgsb"},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_the_regulator_with_its_control_and_costate(tank, settings):
    m = tank()
    ec.cost(m, "all", running=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    result = ec.solve(m, settings)
    assert result.objective == pytest.approx(math.tanh(1), rel=2e-5)
    middles = (result.controls["start"] + result.controls["end"]) / 2
    np.testing.assert_allclose(result.controls["value"], -np.sinh(1 - middles) / np.cosh(1), atol=2e-3)
    times, costate = curve(result.costates, "x")
    assert len(times) >= 100
    np.testing.assert_allclose(costate, 2 * np.sinh(1 - times) / np.cosh(1), atol=1e-3)


def test_bryson_and_denhams_path_constraint(method):
    """With x <= l, the least ∫ u² / 2 is 4 / (9 l), whose slope in l is the cap's price."""
    m = mass()
    ends(m, x=(0, 0), v=(1, -1))
    ec.cap(m.x, 1 / 9)
    ec.cost(m, "energy", running=lambda m, t: m.u[t] ** 2 / 2)
    result = ec.solve(m, method)
    assert result.objective == pytest.approx(4, rel=5e-4)
    assert result.prices["price"].item() == pytest.approx(-36, rel=5e-3)


def test_the_fastest_trip_with_a_free_horizon(method):
    """Accelerating at 1 and braking at 3, a distance of 6 takes 3 + 1."""
    m = mass(u=(-3, 1))
    ends(m, x=(0, 6), v=(0, 0))
    ec.cost(m, "time", final=ec.free_horizon(m.t, 0.1, 50))
    result = ec.solve(m, method)
    assert result.objective == pytest.approx(4, rel=1e-5)
    assert result.states["time"].max() == pytest.approx(4, rel=1e-5)
    assert result.controls.query("control == 'u' and value < 0")["start"].min() == pytest.approx(3, rel=1e-4)
    assert ec.simulate(m, policy=result).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("tf", [None, (1, 100)])
def test_the_fastest_trip_with_time_scaled_by_a_variable(method, tf):
    m = mass(lambda m: m.tf, u=(-3, 1), v=(0, None), x=(0, 200), tf=tf)
    ends(m, x=(0, 150), v=(0, 0))
    m.obj = pyo.Objective(expr=m.tf)
    result = ec.solve(m, method)
    assert result.objective == result["tf"] == pytest.approx(20, rel=1e-5)


@pytest.mark.parametrize("plain", [False, True])
def test_a_free_horizon_stretches_running_costs(tank, method, plain):
    """Emptying the tank at a cost of ∫ 4 + u² takes 1/2, at u = -2."""
    m = tank()
    m.x[1].fix(0)
    if plain:
        m.tf = pyo.Var(within=pyo.NonNegativeReals)
        ec.amend(m.ode, lambda old, m, t: m.tf * old)
        m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.tf * (4 + m.u[t] ** 2))
        m.obj = pyo.Objective(expr=m.total)
    else:
        ec.free_horizon(m.t, 0.01, 10)
        ec.cost(m, "all", running=lambda m, t: 4 + m.u[t] ** 2)
    result = ec.solve(m, method)
    assert result.objective == pytest.approx(4, rel=1e-6)
    assert result["tf" if plain else "horizon"] == pytest.approx(0.5, rel=1e-4)


def test_discounting(tank, method):
    """The least ∫ exp(-r t) u² that empties the tank is r / (exp(r) - 1)."""
    m = tank()
    m.empty = pyo.Constraint(expr=m.x[1] <= 0)
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2, discount=0.7)
    assert ec.solve(m, method).objective == pytest.approx(0.7 / math.expm1(0.7), rel=2e-5)


def test_eating_a_cake_with_logarithmic_utility(tank, method):
    """The idle control makes this objective infinite."""
    m = tank(horizon=2, bounds=(None, 0))
    m.x.setlb(0)
    m.utility = Integral(m.t, wrt=m.t, rule=lambda m, t: pyo.log(-m.u[t]))
    m.obj = pyo.Objective(expr=m.utility, sense=pyo.maximize)
    with pytest.raises(ec.SolveError, match="guess"):
        ec.solve(m, method)
    assert ec.solve(m, method | {"controls.u.guess": -0.1}).objective == pytest.approx(
        2 * math.log(0.5), rel=1e-5
    )


@pytest.mark.parametrize("width", [None, 1e-4])
def test_a_kink_in_the_cost(tank, method, width):
    """At the least ∫ u² + 8 max(x, 0), x falls as (1 - √2 t)² and then stays at zero."""
    m = tank()
    ec.cost(m, "all", running=lambda m, t: m.u[t] ** 2 + 8 * ec.positive_part(m.x[t], width=width))
    assert ec.solve(m, method).objective == pytest.approx(8 * math.sqrt(2) / 3, rel=2e-4)


def test_a_kink_that_a_slack_would_abuse(tank, method):
    """A slack above max(x - 2, 0) would drain the tank for nothing."""
    m = tank(bounds=(-1, 1))
    ec.amend(m.ode, lambda old, m, t: old - ec.positive_part(m.x[t] - 2))
    ec.cost(m, "all", running=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    assert ec.solve(m, method).objective == pytest.approx(math.tanh(1), rel=2e-5)


@pytest.mark.parametrize("plain", [False, True])
def test_the_lowest_peak(tank, method, plain):
    """Against an inflow of 2, a constant u gives a peak of 3 + u, so the best is u = -1/2."""
    m = tank()
    ec.amend(m.ode, lambda old, m, t: old + 2)
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2)
    if plain:
        m.peak = pyo.Var()
        m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.peak)
        m.obj = pyo.Objective(expr=m.peak)
    else:
        ec.cost(m, "peak", peak=m.x)
    assert ec.solve(m, method).objective == pytest.approx(2.75, rel=1e-6)


def test_a_constraint_on_an_integral(tank, method):
    m = tank()
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.budget = pyo.Constraint(expr=m.effort <= 9)
    m.obj = pyo.Objective(expr=m.x[1])
    assert ec.solve(m, method).objective == pytest.approx(-2, rel=1e-5)


def test_an_initial_value_to_choose(tank, method):
    m = tank()
    m.x[0].unfix()
    m.level = pyo.Var(bounds=(0, 5))
    m.start = pyo.Constraint(expr=m.x[0] == m.level)
    ec.cost(m, "all", running=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.obj = pyo.Objective(expr=-2 * m.level)
    assert ec.solve(m, method)["level"] == pytest.approx(1 / math.tanh(1), rel=1e-4)


@pytest.mark.parametrize(
    "scheme", [{}, {"solver.scheme": "legendre"}, {"solver.method": "shooting"}], ids=str
)
def test_the_mesh_is_refined_until_the_check_passes(tank, scheme):
    """x relaxes in a fraction of one first interval; the control keeps its single value."""
    m = tank(bounds=(0, 1))
    ec.amend(m.ode, lambda old, m, t: 200 * (old - m.x[t]))
    ec.cost(m, "all", running=lambda m, t: m.x[t] ** 2)
    result = ec.solve(m, {"controls.u.interval": 1} | scheme)
    # With x = u + (1 - u) exp(-200 t), the cost rises with u.
    assert result.objective == pytest.approx(1 / 400, rel=1e-5)
    assert len(result.controls) == 1
    assert all(check["passed"] for check in result.run["checks"])
