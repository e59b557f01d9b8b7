"""`ec.discretise` gives the user's own model, which POUNCE solves here as any Pyomo solver would."""

import math
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import epicontrol as ec

pytest.importorskip("pyomo_pounce", reason="needs POUNCE")
CASES = Path(__file__).parents[1] / "outside" / "cases"


def solved(m):
    assert pyo.check_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_plain_model_keeps_its_components_and_gets_exact_integrals(tank, scheme):
    m = tank()
    m.first = pyo.Constraint(expr=m.u[0] == 0)
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2 + t**4)
    m.obj = pyo.Objective(expr=2 * m.total)
    m.obj.set_value(m.total)
    assert ec.discretise(m, {"solver.scheme": scheme}) is m
    assert len(m.ode) == len(m.t) > 300
    assert solved(m) == pytest.approx(math.tanh(1) + 0.2, rel=2e-5)


@pytest.mark.parametrize(("scheme", "points"), [("radau", 1), ("radau", 3), ("legendre", 1), ("legendre", 4)])
def test_the_collocation_equations_are_exact_for_a_polynomial_of_their_degree(tank, scheme, points):
    m = tank(horizon=2, points=[0.33])
    ec.control(m.u, interval=1)
    ec.discretise(m, {"solver.scheme": scheme, "solver.points": points})
    for t in m.t:
        m.x[t], m.dx[t] = (1 + t) ** points, points * (1 + t) ** (points - 1)
    equations = [*m.dx_disc_eq.values(), *(m.component("x_t_cont_eq") or {}).values()]
    assert len(equations) == len(m.t) - 1
    # Pyomo rounds the times to six decimals.
    assert max(abs(pyo.value(each.body)) for each in equations) < 1e-4


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_second_derivative_keeps_the_first_continuous(scheme):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1))
    m.speed, m.push = DerivativeVar(m.x, wrt=m.t), DerivativeVar(m.x, wrt=(m.t, m.t))
    m.x[0].fix(1)
    m.speed[0].fix(0)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.push[t] == m.u[t])
    ec.control(m.u, interval=0.5)
    ec.cost(m, "distance", running=m.x)
    # The best is u = −1 throughout, so x = 1 − t²/2.
    assert solved(ec.discretise(m, {"solver.scheme": scheme})) == pytest.approx(5 / 6, rel=1e-5)


def test_it_starts_from_a_simulation():
    m = ec.discretise(CASES / "sum_over_slice")
    assert max(abs(pyo.value(each.body)) for each in m.eq_I.values()) < 1e-9
    assert pyo.value(m.objective) == pytest.approx(
        ec.simulate(CASES / "sum_over_slice", policy=m).objective, rel=1e-3
    )


@pytest.mark.parametrize(
    ("scenario", "overrides"),
    [
        (CASES / "daily_table_with_zero", {"horizon": 56}),
        (CASES / "abs_cost", {"horizon": 70}),
        (CASES / "no_control_scalar_only", {}),
        (CASES / "cap_as_rule", {"horizon": 70, "controls.u.max_change": 0.01}),
        (CASES / "sum_over_slice", {"controls.u.budget": 3}),
        ("bonnans2020/test4", {"horizon": 20}),
        (
            "miclo2020/example",
            {
                "controls.transmission.interval": 1,
                "parameters.infected_cap": {"start": [0, 9], "value": [0.1, 0.2]},
            },
        ),
    ],
    ids=lambda given: Path(str(given)).name[:30],
)
def test_the_solved_model_agrees_with_solve_and_with_its_replay(scenario, overrides):
    m, expected = ec.discretise(scenario, overrides), ec.solve(scenario, overrides)
    found = solved(m)
    replay = ec.simulate(scenario, overrides, policy=m)
    assert found == pytest.approx(expected.objective, rel=2e-3)
    assert replay.objective == pytest.approx(found, rel=1e-3)
    assert replay.controls[["start", "end", "group"]].equals(expected.controls[["start", "end", "group"]])


def test_what_was_set_at_the_declared_times_holds_at_the_new_ones(tank):
    m = tank(horizon=2, points=[1], bounds=(0, 9))
    m.inflow, m.price = pyo.Var(m.t), pyo.Param(m.t, initialize={0: 1, 1: 3, 2: 3})
    m.inflow.fix(1)
    m.x.setub(5)
    m.never = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0)
    for entry in m.never.values():
        entry.deactivate()
    ec.amend(m.ode, lambda old, m, t: old + m.inflow[t])
    ec.cost(m, "sales", running=lambda m, t: -m.price[t] * m.u[t])
    assert solved(ec.discretise(m)) == pytest.approx(-6, rel=1e-5)


def test_a_constraint_that_the_engine_refuses_can_be_added_afterwards():
    m = ec.discretise(CASES / "sum_over_slice")
    m.u[21].fix(0.5)
    solved(m)
    controls = ec.simulate(CASES / "sum_over_slice", policy=m.clone()).controls
    assert controls.query("start == 21")["value"].item() == pytest.approx(0.5)


def test_what_it_cannot_take_is_refused(tank):
    scenario = CASES / "daily_table_with_zero"
    with pytest.raises(ec.InputError, match=r"solver\.scheme must be"):
        ec.discretise(scenario, {"solver.scheme": "radau"})
    with pytest.raises(ec.InputError, match="levels"):
        ec.discretise(scenario, {"controls.v.levels": [0, 0.01]})
    with pytest.raises(ec.InputError, match="did not make"):
        ec.simulate(scenario, policy=ec.build(scenario))
    with pytest.raises(ec.InputError, match="SolverFactory"):
        ec.solve(ec.discretise(scenario, {"horizon": 14}))
