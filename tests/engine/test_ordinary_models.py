"""Things that models outside the studies do."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.futures import outcomes
from epicontrol.problem.problem import prepare_problem
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.common import NotConvergedError

SHOOTING = {"solver.method": "shooting"}


@pytest.mark.parametrize("intended", [False, True])
def test_a_total_that_changes_is_warned_of_unless_it_is_intended(sir, intended):
    m = sir()
    ec.amend(m.S_balance, lambda old, m, t: old + 1e-3)
    ec.people(m.S, conserved=not intended)
    warnings = [each for each in ec.simulate(m).warnings if "conserve" in each]
    assert ["+10%" in each for each in warnings] == [True] * (not intended)


def regions(population):
    m = pyo.ConcreteModel()
    m.t, m.r = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=["north", "south"])
    m.I, m.D = pyo.Var(m.r, m.t), pyo.Var(m.r, m.t)
    m.dI, m.dD = DerivativeVar(m.I), DerivativeVar(m.D)
    m.I[:, 0].fix(1)
    m.D[:, 0].fix(0)
    rate = {"north": 0.1, "south": 0.3}
    m.leaving = pyo.Constraint(m.r, m.t, rule=lambda m, r, t: m.dI[r, t] == -rate[r])
    m.dying = pyo.Constraint(m.r, m.t, rule=lambda m, r, t: m.dD[r, t] == rate[r])
    ec.people(infected=m.I, dead=m.D, population=population)
    ec.measure(m, "left", final=m.I, unit="people")
    return m


def test_each_region_may_have_its_own_population():
    result = ec.simulate(regions({"north": 1000, "south": 100}))
    found = [result[name] for name in ("deaths", "deaths[south]", "peak_infected", "left")]
    assert found == pytest.approx([130, 30, 1100, 970])


def test_the_futures_of_such_a_model_count_its_deaths_in_people_too():
    problem = prepare_problem(regions({"north": 1000, "south": 100}))
    course = EpidemicSeries(Simulator(problem.system)(problem.plan.make_resting_policy()))
    assert outcomes.measure_outcome(course).figures["deaths"] == pytest.approx(130)
    assert outcomes.read_curves(course)["dead", "people"][-1] == pytest.approx(130)


def test_regions_of_shares_are_never_taken_for_persons():
    assert ec.simulate(regions(None)).summary.set_index("quantity")["unit"]["deaths"] == "share"
    with pytest.raises(ec.InputError, match=r"population=\{'north'"):
        ec.simulate(regions(1000))
    with pytest.raises(ec.InputError, match="south"):
        ec.simulate(regions({"north": 1000}))


def test_states_that_are_neither_shares_nor_persons_are_refused(sir):
    with pytest.raises(ec.InputError, match="sum to 100, which is neither"):
        ec.simulate(sir(size=100, population=5e6))


@pytest.mark.parametrize("stepped", [False, True])
def test_a_cost_and_a_limit_may_use_several_times(tank, method, stepped):
    """x goes from 1 to a at time 1 and to 2a at time 2, at the cost (a - 1)² + a² + (a - 3)²."""
    m = tank(horizon=3, points=[1, 2])
    if stepped:
        ec.stepped(m.t, 1)
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2)
    m.miss = pyo.Objective(expr=(m.x[1] - 3) ** 2)
    m.doubling = pyo.Constraint(expr=m.x[2] == 2 * m.x[1])
    assert ec.solve(m, method).objective == pytest.approx(14 / 3, rel=1e-5)


@pytest.mark.parametrize(
    "larger",
    [
        lambda a, b: MaxExpression((a, b)),
        lambda a, b: pyo.Expr_if(a >= b, a, b),
        lambda a, b: (a + b + abs(a - b)) / 2,
    ],
)
def test_a_maximum_may_be_written_in_any_way(tank, method, larger):
    """The least of max(u, 1 - 2u) is at the corner, 1/3."""
    m = tank()
    ec.cost(m, "worst", running=lambda m, t: larger(m.u[t], 1 - 2 * m.u[t]))
    assert ec.solve(m, method).objective == pytest.approx(1 / 3, rel=1e-4)


def test_a_switch_on_a_state_is_replayed_exactly(tank):
    m = tank(horizon=3)
    ec.amend(m.ode, lambda old, m, t: old + pyo.Expr_if(m.x[t] < 2, 1, 4))
    ec.cost(m, "level", final=m.x)
    assert ec.simulate(m).objective == pytest.approx(10, rel=1e-7)


def test_a_state_that_a_switch_pushes_back_from_both_sides_stays_on_it(tank):
    """It rises at 1 below the level 2 and falls at 3 above it, so it is below 3/4 of the time."""
    m = tank(horizon=5)
    ec.amend(m.ode, lambda old, m, t: old + pyo.Expr_if(m.x[t] < 2, 1, -3))
    ec.cost(m, "below", running=lambda m, t: pyo.Expr_if(m.x[t] < 2, 1, 0))
    assert ec.simulate(m).objective == pytest.approx(1 + 4 * 0.75, rel=2e-5)


def test_a_rule_for_a_cap_names_its_model_where_there_are_several(sir):
    one, other = sir(), sir()
    with pytest.raises(ec.InputError, match="model=m"):
        ec.cap(lambda m, t: m.I[t], 0.1)
    ec.cap(lambda m, t: 2 * m.I[t], 0.1, model=other, name="beds")
    peak = 1 - (1 + math.log(3 * 0.999)) / 3
    assert ec.simulate(other)["peak_load"] == pytest.approx(2 * peak, rel=1e-3)
    assert "peak_load" not in set(ec.simulate(one).summary["quantity"])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda m, t: m.R[t] / m.R[t] ** 2, "is 0/0"),
        (lambda m, t: m.S[t] / m.R[t], "divides by zero"),
        (lambda m, t: pyo.log(m.R[t]), "takes a logarithm"),
    ],
)
def test_a_term_with_no_first_value_is_named(sir, term, message):
    m = sir()
    m.odd = pyo.Expression(m.t, rule=term)
    ec.amend(m.R_balance, lambda old, m, t: old + m.odd[t])
    with pytest.raises(ec.InputError, match=f"^odd: at time 0 it {message}"):
        ec.simulate(m)


@pytest.fixture
def stalled_collocation(sir, monkeypatch):
    def stall(*_):
        raise NotConvergedError("it stalls")

    monkeypatch.setattr("epicontrol.solvers.pyomo_route.PyomoSolver.__call__", stall)
    m = sir()
    ec.cost(m, "all", running=lambda m, t: m.u[t] ** 2 + m.I[t])
    return m


def test_a_route_that_stalls_gives_way_to_another(stalled_collocation):
    result = ec.solve(stalled_collocation)
    assert result.run["method"] == "shooting"
    assert result.objective == pytest.approx(ec.solve(stalled_collocation, SHOOTING).objective, rel=1e-4)


@pytest.mark.parametrize("named", [{"solver.method": "collocation"}, {"solver.name": "ipopt"}], ids=list)
def test_a_route_that_is_named_is_kept(stalled_collocation, named):
    with pytest.raises(ec.SolveError, match="it stalls"):
        ec.solve(stalled_collocation, named)


@pytest.mark.parametrize("step", ["Ipopt, iteration 1", "Fatrop", "L-BFGS-B, iteration 1"])
def test_the_time_limit_ends_a_solve_in_any_solver(monkeypatch, step):
    """The clock jumps when the solver first reports."""
    now, steps = [0.0], []
    monkeypatch.setattr("epicontrol.solvers.common.monotonic", lambda: now[0])

    def report(words):
        steps.append(words)
        now[0] += 100 * (words == step)

    name = {"I": "ipopt", "F": "fatrop", "L": "lbfgsb"}[step[0]]
    with pytest.raises(ec.SolveError, match=r"solver\.time_limit, 60 s"):
        ec.solve(
            "bonnans2020/test3",
            {"solver.name": name, "solver.time_limit": 60, "horizon": 60},
            progress=report,
        )
    assert steps[-1] == step
