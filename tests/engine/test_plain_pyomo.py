"""One problem, written in the styles that users of pyomo.dae have.

The least ∫ x² + u² over [0, 1], with x' = u and x(0) = 1, is tanh(1).
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import epicontrol as ec

NAMED = {"controls.u": {}, "solver.method": "shooting"}
STYLES = []


def style(change):
    STYLES.append(change)
    return change


def regulator(points=()):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), initialize=points)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.obj = pyo.Objective(expr=m.total)
    return m


def rewrite(m, rule):
    m.ode.deactivate()
    m.rewritten = pyo.Constraint(m.t, rule=rule)


def cost_as_state(m):
    m.z = pyo.Var(m.t)
    m.dz = DerivativeVar(m.z)
    m.z[0].fix(0)
    m.z_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.obj.deactivate()
    m.mayer = pyo.Objective(rule=lambda m: m.z[m.t.last()])


STYLES += [lambda m: None, cost_as_state]


@style
def conditions_from_a_generator(m):
    def conditions(m):
        yield m.x[0] == 1
        yield m.u[0] == 0
        yield pyo.ConstraintList.End

    m.start.deactivate()
    m.conditions = pyo.ConstraintList(rule=conditions)


@style
def fixed_at_the_start(m):
    m.start.deactivate()
    m.x[m.t.first()].fix(1)
    m.u[0].fix(0)


@style
def stated_twice(m):
    m.x[0].fix(1)


@style
def skipping_the_first_time(m):
    rewrite(m, lambda m, t: pyo.Constraint.Skip if t == 0 else m.dx[t] == m.u[t])


@style
def only_after_the_first_time(m):
    rewrite(m, lambda m, t: m.dx[t] == m.u[t] if t > m.t.first() else pyo.Constraint.Skip)


@style
def start_inside_the_rule(m):
    m.start.deactivate()
    rewrite(m, lambda m, t: m.x[t] == 1 if t == m.t.first() else m.dx[t] == m.u[t])


@style
def first_equation_deactivated(m):
    m.ode[0].deactivate()


@style
def derivative_on_the_right(m):
    rewrite(m, lambda m, t: m.u[t] == m.dx[t])


@style
def derivative_multiplied(m):
    rewrite(m, lambda m, t: (2 + m.x[t] ** 2) * m.dx[t] - (2 + m.x[t] ** 2) * m.u[t] == 0)


@style
def equation_as_a_tuple(m):
    rewrite(m, lambda m, t: (0, m.dx[t] - m.u[t], 0))


@style
def algebraic_variables(m):
    m.half, m.flow = pyo.Var(m.t), pyo.Var(m.t)
    rewrite(m, lambda m, t: m.dx[t] == m.flow[t])
    m.doubling = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] - 2 * m.half[t] == 0)
    m.halving = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.half[t] == m.u[t])
    m.pinned = pyo.Constraint(expr=m.flow[0] == 0)


@style
def simultaneous_equations(m):
    m.y = pyo.Var(m.t)
    rewrite(m, lambda m, t: m.dx[t] + m.y[t] == m.u[t] + m.x[t])
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] - m.y[t] == m.u[t] - m.x[t])


@style
def start_of_an_algebraic_variable_repeated(m):
    m.y = pyo.Var(m.t)
    m.doubling = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t] + t)
    m.y_start = pyo.Constraint(expr=m.y[0] == 2)


@style
def start_given_through_an_algebraic_variable(m):
    start_of_an_algebraic_variable_repeated(m)
    m.start.deactivate()


@style
def start_fixed_through_an_algebraic_variable(m):
    start_given_through_an_algebraic_variable(m)
    m.y_start.deactivate()
    m.y[0].fix(2)


@style
def initial_value_in_an_equation(m):
    rewrite(m, lambda m, t: m.dx[t] == m.u[t] / m.x[0])


@style
def named_expressions(m):
    m.gain = pyo.Expression(expr=0.5)
    m.flow = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.u[t])
    rewrite(m, lambda m, t: m.dx[t] == 2 * m.flow[t])


@style
def mutable_parameter_changed_later(m):
    m.gain = pyo.Param(initialize=7, mutable=True)
    rewrite(m, lambda m, t: m.dx[t] == m.gain * m.u[t])
    m.gain = 1


@style
def timed_parameter_changed_later(m):
    m.gain = pyo.Param(m.t, initialize=lambda m, t: 7 + t, mutable=True)
    rewrite(m, lambda m, t: m.dx[t] == m.gain[t] * m.u[t])
    for t in m.t:
        m.gain[t] = 1


@style
def fixed_variables_as_parameters(m):
    m.gain, m.timed_gain = pyo.Var(), pyo.Var(m.t)
    m.gain.fix(4)
    m.timed_gain.fix(0.25)
    rewrite(m, lambda m, t: m.dx[t] == m.gain * m.timed_gain[t] * m.u[t])


@style
def numpy_numbers(m):
    gains = np.array([2.0, 0.5])
    rewrite(m, lambda m, t: m.dx[t] == gains[0] * m.u[t] * gains[1] * (gains[0] + gains[1] * t - t / 2 - 1))


@style
def equation_in_a_block(m):
    m.ode.deactivate()
    m.part = pyo.Block()
    m.part.flow = pyo.Var(m.t)
    m.part.link = pyo.Constraint(m.t, rule=lambda b, t: b.flow[t] == b.model().u[t])
    m.part.ode = pyo.Constraint(m.t, rule=lambda b, t: m.dx[t] == b.flow[t])


@style
def deactivated_block(m):
    m.part = pyo.Block()
    m.part.y = pyo.Var(m.t)
    m.part.wrong = pyo.Constraint(m.t, rule=lambda b, t: m.dx[t] == b.y[t])
    m.part.deactivate()


@style
def unused_variables(m):
    m.left_over, m.spare = pyo.Var(m.t, bounds=(1, 2)), pyo.Var(within=pyo.Binary)


@style
def slack_bounds_and_suffixes(m):
    m.limits = pyo.Constraint(m.t, rule=lambda m, t: pyo.inequality(-5, m.u[t], 5))
    m.x.setlb(0)
    m.x.setub(3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


@style
def two_integrals(m):
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.size = Integral(m.t, wrt=m.t, rule=lambda m, t: 2 * m.x[t] ** 2)
    m.obj.set_value(m.effort + m.size / 2)


@style
def objective_through_a_variable(m):
    m.value = pyo.Var()
    m.definition = pyo.Constraint(expr=m.value == m.total)
    m.obj.set_value(m.value)


@style
def already_collocated(m):
    scheme = pyo.TransformationFactory("dae.collocation")
    scheme.apply_to(m, nfe=5, ncp=3, scheme="LAGRANGE-LEGENDRE")
    scheme.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)


@style
def already_differenced(m):
    cost_as_state(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=7)


@pytest.mark.parametrize("change", STYLES, ids=lambda change: change.__name__)
def test_each_style_gives_the_known_optimum(change):
    m = regulator()
    change(m)
    assert ec.solve(m, NAMED).objective == pytest.approx(math.tanh(1), rel=2e-5)


def test_a_maximum_keeps_its_sign(method):
    m = regulator()
    m.obj.set_value(3 - m.total)
    m.obj.sense = pyo.maximize
    assert ec.solve(m, NAMED | method).objective == pytest.approx(3 - math.tanh(1), rel=1e-5)


def test_solving_leaves_the_model_fit_for_pyomo_and_for_a_second_solve():
    m = regulator()
    initial_value_in_an_equation(m)
    before = [each.name for each in m.component_data_objects()]
    first = ec.solve(m, NAMED).objective
    assert [each.name for each in m.component_data_objects()] == before
    assert list(m.t) == [0, 1]
    assert ec.solve(m.clone(), NAMED).objective == first
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=2)
    assert len(m.rewritten) == 5


@pytest.mark.parametrize("time_first", [True, False])
def test_time_may_be_any_index(time_first):
    def at(t, *group):
        return (t, *group) if time_first else (*group, t)

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[2, 2.4, 3])
    m.pairs = pyo.Set(initialize=[("a", 1), ("b", 2)])
    sets = at(m.t, m.pairs)
    m.x, m.u = pyo.Var(*sets), pyo.Var(*sets)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.start = pyo.Constraint(m.pairs, rule=lambda m, name, size: m.x[at(2, name, size)] == size)
    m.ode = pyo.Constraint(*sets, rule=lambda m, *index: m.dx[index] == m.u[index])
    m.square = pyo.Expression(*sets, rule=lambda m, *index: m.x[index] ** 2 + m.u[index] ** 2)
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: sum(m.square[at(t, *pair)] for pair in m.pairs))
    m.obj = pyo.Objective(expr=m.total)
    result = ec.solve(m, NAMED)
    assert result.objective == pytest.approx(5 * math.tanh(1), rel=2e-5)
    assert list(result.controls["group"].unique()) == ["a/1", "b/2"]


def test_a_block_for_each_region():
    def region(b, size):
        b.x, b.u = pyo.Var(m.t), pyo.Var(m.t)
        b.dx = DerivativeVar(b.x)
        b.x[0].fix(size)
        b.ode = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t])

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.region = pyo.Block([1, 2], rule=region)
    m.total = Integral(
        m.t, [1, 2], wrt=m.t, rule=lambda m, t, r: m.region[r].x[t] ** 2 + m.region[r].u[t] ** 2
    )
    m.obj = pyo.Objective(expr=m.total[1] + m.total[2])
    named = {'controls."region[1].u".fixed': 0, 'controls."region[2].u"': {}, "solver.method": "shooting"}
    assert ec.solve(m, named).objective == pytest.approx(1 + 4 * math.tanh(1), rel=2e-5)


def test_a_second_derivative():
    """Moving a unit mass one unit, from rest to rest, takes ∫ u² = 12."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.acceleration = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.speed = DerivativeVar(m.x, wrt=m.t)
    m.newton = pyo.Constraint(m.t, rule=lambda m, t: m.acceleration[t] == m.u[t])
    m.x[0].fix(0)
    m.x[1].fix(1)
    m.speed[0].fix(0)
    m.stop = pyo.Constraint(expr=m.speed[1] == 0)
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.obj = pyo.Objective(expr=m.total)
    assert ec.solve(m, NAMED).objective == pytest.approx(12, rel=2e-4)


def test_a_derivative_may_be_the_control():
    m = regulator()
    m.ode.deactivate()
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.dx[t] ** 2)
    m.obj.set_value(m.effort)
    result = ec.solve(m, {"controls.dx": {}, "solver.method": "shooting"})
    assert result.objective == pytest.approx(math.tanh(1), rel=2e-5)


@pytest.mark.parametrize("times", [[0.5], {0.5}, {0.5: "noon"}], ids=lambda times: type(times).__name__)
def test_a_constraint_at_chosen_times_is_kept(times):
    m = regulator([0.5])
    m.low = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.2 if t in times else pyo.Constraint.Skip)
    assert ec.solve(m, NAMED).states.query("time == 0.5")["value"].item() == pytest.approx(0.2, rel=1e-4)


def test_a_constraint_on_a_subset_of_times_is_kept():
    m = regulator([0.5])
    m.noon = pyo.Set(initialize=[0.5])
    m.low = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.2 if t in m.noon else pyo.Constraint.Skip)
    assert ec.solve(m, NAMED).states.query("time == 0.5")["value"].item() == pytest.approx(0.2, rel=1e-4)


REFUSED = {
    "implicit": lambda m: rewrite(m, lambda m, t: m.dx[t] ** 3 + m.dx[t] == m.u[t]),
    "delay": lambda m: rewrite(m, lambda m, t: m.dx[t] == m.u[t] + (m.x[t - 0.5] if t >= 0.5 else 0)),
    "final value": lambda m: rewrite(m, lambda m, t: m.dx[t] == m.u[t] * m.x[1]),
    "memory": lambda m: rewrite(m, lambda m, t: m.dx[t] == m.u[t] + sum(m.x[s] for s in m.t if s <= t)),
    "pulse": lambda m: rewrite(m, lambda m, t: m.dx[t] == m.u[t] + (1 if t == 0.5 else 0)),
    "lookup": lambda m: rewrite(m, lambda m, t: m.dx[t] == m.u[t] + {0.5: 1}.get(t, 0)),
    "part of the time": lambda m: rewrite(m, lambda m, t: m.dx[t] == 1 if t < 0.7 else pyo.Constraint.Skip),
    "undeclared time": lambda m: m.add_component(
        "rewritten", pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0 if t == 0.7 else pyo.Constraint.Skip)
    ),
    "control at one time": lambda m: m.add_component("rewritten", pyo.Constraint(expr=m.u[0.5] <= -1)),
    "control at one time, by rule": lambda m: m.add_component(
        "rewritten", pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 0 if t == 0.5 else pyo.Constraint.Skip)
    ),
    "second start": lambda m: m.add_component("rewritten", pyo.Constraint(expr=m.x[0] == 2)),
    "second objective": lambda m: m.add_component("rewritten", pyo.Objective(expr=m.x[1])),
    "space": lambda m: m.add_component("rewritten", ContinuousSet(bounds=(0, 1))),
    "block in time": lambda m: m.add_component("rewritten", pyo.Block(m.t)),
    "logic": lambda m: m.add_component(
        "rewritten", pyo.LogicalConstraint(expr=pyo.BooleanVar().implies(True))
    ),
    "integer": lambda m: (
        m.add_component("rewritten", pyo.Var(within=pyo.Binary)),
        m.obj.set_value(m.total + m.rewritten),
    ),
    "unnamed control": lambda m: (
        m.add_component("rewritten", pyo.Var(m.t)),
        m.add_component("floor", pyo.Constraint(m.t, rule=lambda m, t: m.rewritten[t] >= m.x[t])),
    ),
}


@pytest.mark.parametrize("change", REFUSED.values(), ids=REFUSED)
def test_what_is_not_understood_is_refused_by_name(change):
    m = regulator([0.5])
    change(m)
    with pytest.raises(ec.InputError, match=r"^rewritten"):
        ec.solve(m, NAMED)


@pytest.mark.parametrize(
    ("change", "overrides", "message"),
    [
        (lambda m: m.start.deactivate(), NAMED, "x: no initial value"),
        (lambda m: m.ode.deactivate(), NAMED, "dx: no equation"),
        (lambda m: m.obj.deactivate(), NAMED, "nothing to minimise"),
        (lambda m: None, {}, r"^u: .*controls\.u"),
        (algebraic_variables, {}, r"^u\b.*controls\.u"),
        (lambda m: None, {"controls.uu": {}}, r"controls\.uu is unknown. Did you mean u\?"),
        (lambda m: None, {"controls.x": {}}, r"controls\.x is a state"),
    ],
)
def test_what_is_missing_is_named(change, overrides, message):
    m = regulator()
    change(m)
    with pytest.raises(ec.InputError, match=message):
        ec.solve(m, overrides)


@pytest.mark.parametrize(
    "given", [pyo.AbstractModel(), 3, None, regulator], ids=str.split("abstract 3 None def")
)
def test_only_a_scenario_or_a_concrete_model_is_taken(given):
    with pytest.raises(ec.InputError, match="ConcreteModel"):
        ec.solve(given)
