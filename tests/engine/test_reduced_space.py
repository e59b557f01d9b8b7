"""The route with only the decisions as unknowns, against other methods and closed forms."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol import size
from epicontrol.solvers import routes

SLSQP = {"solver.name": "slsqp", "solver.starts": 1}
SHORT = {"horizon": 140, "aftermath": 28, "solver.starts": 1}


def test_sixteen_age_groups_reach_the_optimum_of_a_separate_script():
    groups = [*(f"{first}-{later - 1}" for first, later in pairwise(range(0, 80, 5))), "75+"]
    result = ec.solve("general/lockdown", {"parameters.age_groups": groups, "solver.starts": 1})
    assert result.run["solver"] == "slsqp"
    assert result.objective == pytest.approx(5_350_292, rel=1e-4)


@pytest.mark.parametrize(
    "changes", [{}, {"controls.work_restriction.budget": 80, "controls.social_distancing.max_change": 0.03}]
)
def test_the_optimum_and_its_prices_are_those_of_ipopt(changes):
    ours = ec.solve("general/lockdown", SHORT | changes)
    other = ec.solve("general/lockdown", SHORT | changes | {"solver.name": "ipopt"})
    assert (ours.run["solver"], other.run["solver"]) == ("slsqp", "ipopt")
    assert ours.objective == pytest.approx(other.objective, rel=2e-4)
    assert ours.prices["price"].abs().min() > 0
    assert ours.prices["price"].tolist() == pytest.approx(other.prices["price"].tolist(), rel=0.02)


def test_sensitivities_agree_with_differences_of_optima():
    keys = SLSQP | {"controls.transmission.interval": 4, "solver.step": 0.5}
    result = ec.solve("miclo2020/example", keys)
    derivatives = ec.sensitivities(result).set_index("parameter")["derivative"]
    for name in ("infected_cap", "recovery_rate"):
        value = result.scenario.parameters[name]
        low, high = (
            ec.solve("miclo2020/example", keys | {f"parameters.{name}": value * each}, start=result).objective
            for each in (0.995, 1.005)
        )
        assert derivatives[name] == pytest.approx((high - low) / (0.01 * value), rel=0.02)


def test_an_equality_and_a_chosen_initial_state_match_the_closed_form():
    # The cost x(0)^2 + the integral of u^2, with x(2) = 3, is least at x(0) = u = 1.
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.u, m.first = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 5)), pyo.Var(bounds=(0, 4), initialize=2)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.begin, m.end = pyo.Constraint(expr=m.x[0] == m.first), pyo.Constraint(expr=m.x[2] == 3)
    ec.control(m.u, interval=0.25)
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2)
    ec.cost(m, "stock", final=lambda m, t: m.first**2)
    result = ec.solve(m, SLSQP)
    assert result.objective == pytest.approx(3, rel=1e-5)
    assert result.controls["value"].to_numpy() == pytest.approx(np.ones(9), rel=5e-3)


def test_an_unknown_option_is_refused():
    with pytest.raises(ec.InputError, match=r"solver\.options\.maxiter is unknown to slsqp"):
        ec.solve("miclo2020/example", SLSQP | {"solver.options.maxiter": 5})


@pytest.mark.parametrize("solver", ["ipopt", "slsqp"])
def test_a_problem_too_large_for_memory_is_refused_by_its_key(solver, monkeypatch):
    monkeypatch.setattr(size, "_read_memory_limit", lambda: 1e6)
    groups = {"parameters.age_groups": ["0-9", "10-19", "20-39", "40-59", "60-69", "70+"]}
    with pytest.raises(ec.InputError, match=r"parameters\.age_groups makes the problem too large.*GB"):
        ec.solve("general/lockdown", groups | {"solver.name": solver})


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("Error in hessian: std::bad_alloc")])
def test_a_failed_allocation_names_the_key_too(error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(routes, "solve_with_slsqp", fail)
    with pytest.raises(ec.InputError, match="horizon makes the problem too large: the memory ran out"):
        ec.solve("general/lockdown", {"horizon": 1092})
