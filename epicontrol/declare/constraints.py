"""Read a model's constraints as equations at every time, initial conditions and limits."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as nodes
from pyomo.dae import Integral

from epicontrol.declare.clock import TimeUsage
from epicontrol.declare.context import ReadingContext
from epicontrol.declare.explicit import Equation
from epicontrol.declare.indexing import Key, TimedComponent, is_added_by_discretising
from epicontrol.declare.pyomo_internals import has_rule
from epicontrol.declare.refusals import INSTANT_ADVICE, SUM_ADVICE, UnsupportedError, blame_component
from epicontrol.declare.shapes import Sides
from epicontrol.declare.system import SX, Limit, stack_column
from epicontrol.declare.variables import ModelVariables
from epicontrol.evaluate.scalars import apply_arithmetic, as_sx


@dataclass
class ModelConstraints:
    """A model's constraints as CasADi expressions, sorted into equations, initial conditions and limits."""

    equations: list[Equation] = field(default_factory=list)
    initial: list[Equation] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    initial_limits: list[Limit] = field(default_factory=list)
    lifted_at_start: list[Equation] = field(default_factory=list)
    """Those of `equations` that the model skips, or replaces, at the first time."""
    next_state: dict[int, SX] = field(default_factory=dict)
    """For equations written as (next - state) / step: `next`, by state."""


def read_constraints(context: ReadingContext, variables: ModelVariables) -> ModelConstraints:
    """Read every active constraint of the model, other than those that discretising added."""
    constraints = ModelConstraints()
    for constraint in context.model.component_objects(pyo.Constraint, active=True):
        timed = context.timed.get(id(constraint))
        if is_added_by_discretising(constraint, context.time):
            continue
        if timed is None:
            for entry in constraint.values():
                _read_point_constraint(
                    context, variables, constraints, entry, indexed_by_time=False, stands_alone=True
                )
            continue
        if not has_rule(constraint):
            with blame_component(constraint.name):
                raise UnsupportedError(f"it has no rule, so it holds at a few times only. {SUM_ADVICE}")
        for key in timed.keys:
            stored = timed.get_stored_entries(key, context.times)
            if not stored or any(entry.active for entry in stored.values()):
                _read_timed_constraint(context, variables, constraints, timed, key, stored)
    return constraints


def _read_timed_constraint(
    context: ReadingContext,
    variables: ModelVariables,
    constraints: ModelConstraints,
    timed: TimedComponent,
    key: Key,
    stored: dict[float, Any],
) -> None:
    """Add one time-indexed constraint, for the index `key`, to `constraints`.

    First comes the equation or inequality that holds over time. Then come the cases that its rule gives only
    at particular times, such as an initial condition under `if t == 0`.
    """
    with blame_component(timed.format_name(key)):
        usage, kinds = _read_path_constraint(context, variables, constraints, timed, key, stored)
        special = _find_special_times(context, usage, set(stored), always_skips=kinds == {""})
    first = stored.get(context.start)
    edited = {context.start} if id(first) in context.marks.edited else set()
    if "==" in kinds and (first is None or not first.active or context.start in usage.points | edited):
        constraints.lifted_at_start.append(constraints.equations[-1])
    # `compared` has the times that an inequality's rule compares t with, such as the 30 of `t <= 30`. The
    # inequality is also imposed at exactly those times, if they are declared. A model with fixed steps does
    # not need this, as its rule has already been read at each step.
    compared = set() if "==" in kinds or context.marks.step else usage.points | usage.thresholds
    for time in sorted(special | edited):
        stands_alone = kinds == {""} or time in edited | compared
        if stands_alone or time in usage.points or not _defines_algebraic_variable(variables, stored[time]):
            _read_point_constraint(
                context, variables, constraints, stored[time], indexed_by_time=True, stands_alone=stands_alone
            )


def _split_relation(expression: Any) -> tuple[str, Sides]:
    """Split a constraint's expression into its kind and its sides.

    Gives ("==", [left, right]), or ("<=", [lesser, greater, ...]) in pairs, or ("", None) if it is skipped.
    """
    if expression is pyo.Constraint.Skip or expression is pyo.Constraint.Feasible:
        return "", None
    if isinstance(expression, nodes.EqualityExpression):
        return "==", list(expression.args)
    parts = list(expression if isinstance(expression, tuple) else expression.args)
    if isinstance(expression, tuple) and len(parts) == 2:
        return "==", parts
    if len(parts) == 3 and parts[0] is parts[2]:
        return "==", parts[1:]
    pairs = [(left, right) for left, right in pairwise(parts) if left is not None and right is not None]
    return "<=", [side for pair in pairs for side in pair]


def _read_path_constraint(
    context: ReadingContext,
    variables: ModelVariables,
    constraints: ModelConstraints,
    timed: TimedComponent,
    key: Key,
    stored: dict[float, Any],
) -> tuple[TimeUsage, set[str]]:
    """Add the equation or inequality that a constraint's rule gives over time to `constraints`.

    Cases for single times, such as `if t == 0`, are left to the caller. Returns how the rule used time, and
    the set of relations that it gave: "==", "<=", or "" where it skips.
    """
    rule, block, name = timed.component.rule, timed.component.parent_block(), timed.format_name(key)
    kinds, advanced = set(), set()

    inactive_spans = [
        (one, other) for one, other in pairwise(stored) if not (stored[one].active or stored[other].active)
    ]

    def read_sides_at(time: Any) -> Sides:
        switched_off = any(one <= time < other for one, other in inactive_spans)
        kind, sides = _split_relation(
            pyo.Constraint.Skip if switched_off else rule(block, timed.make_index(key, time))
        )
        if isinstance(time, int | float) and time in (context.start, context.times[-1], context.horizon):
            on_rate = any(
                id(each) in variables.state_of_rate for side in sides or () for each in _list_variables(side)
            )
            if kind != "<=" and not on_rate:
                # At the first or last time, the rule may skip, or return a condition such as S[0] == 1 in
                # place of its usual equation. To get the usual one, call it just inside the horizon.
                nudge = 1e-9 * (context.horizon - context.start) * (1 if time == context.start else -1)
                return context.walker.probe.call_rule_at(read_sides_at, time + nudge)
        kinds.add(kind)
        if kind == "==" and sides is not None and context.marks.step:
            position, state = variables.state_of_rate.get(id(sides[0]), (None, None))
            following = _extract_next_state(sides[1], state, context.marks.step)
            advanced.add(None if following is None else position)
            if following is not None:
                return [sides[0], sides[1] if None in advanced else following]
        return sides

    sides, usage = context.walker.translate_over_time(name, read_sides_at, skipped=[0.0, 1.0])
    if len(advanced) > 1:
        advanced.add(None)
        sides, usage = context.walker.translate_over_time(name, read_sides_at, skipped=[0.0, 1.0])
    if "==" in kinds and len(kinds) > 1:
        raise UnsupportedError("it is an equation for only part of the horizon")
    sides = [as_sx(side) for side in sides or []]
    if advanced and None not in advanced:
        (position,) = advanced
        assert position is not None
        constraints.next_state[position] = sides[1]
        sides[1] = apply_arithmetic(
            ca.OP_DIV, apply_arithmetic(ca.OP_SUB, sides[1], variables.x[position]), context.marks.step
        )
    if "==" in kinds:
        constraints.equations.append(Equation(name, *sides))
    else:
        constraints.limits += _make_limits(name, sides, None)
    if "==" in kinds and context.find_interior_tested_times(usage):
        raise UnsupportedError(INSTANT_ADVICE)
    return usage, kinds


def _defines_algebraic_variable(variables: ModelVariables, entry: Any) -> bool:
    """Whether a constraint is an equality that contains an algebraic variable.

    Such a constraint is taken to define that variable, and not to be an initial or final condition.
    """
    algebraic = {id(component) for component, _ in variables.entries["algebraic"]}
    return entry.equality and any(
        id(each.parent_component()) in algebraic for each in _list_variables(entry.expr)
    )


def _find_special_times(
    context: ReadingContext, usage: TimeUsage, stored: set[float], always_skips: bool
) -> set[float]:
    """The declared times at which a constraint's entry must be read separately, as it may be a special case.

    These are the times that its rule tests with ==, and the first and last times if the rule may treat them
    differently. If the rule skips at all other times (`always_skips`), they are all the `stored` times.
    """
    if context.find_interior_tested_times(usage) - set(context.times) or (usage.as_key and not stored):
        raise UnsupportedError(
            f"it singles out a time that is not in {context.time.name}. "
            "List that time in the ContinuousSet's `initialize`"
        )
    ends = {context.start, context.horizon}
    ends = ends if usage.as_number else ends & usage.thresholds
    return stored if always_skips else stored & (usage.points | ends)


def _extract_next_state(rate: Any, state: Any, step: float) -> Any:
    """The next state of a stepped model, if its rate is written as (next - state) / step; else None.

    This is state + step * rate with the state cancelled. Stepping to it directly is exact, and sparser.
    """
    if step == 1 and isinstance(rate, nodes.MonomialTermExpression) and rate.args[1] is state:
        return 0.0 if isinstance(rate.args[0], int | float) and rate.args[0] == -1 else None
    if isinstance(rate, nodes.DivisionExpression) and isinstance(rate.args[1], int | float):
        return _extract_next_state(rate.args[0], state, 1) if rate.args[1] == step else None
    if isinstance(rate, nodes.SumExpression):
        terms = list(rate.args)
        for place in reversed(range(len(terms))):
            if (rest := _extract_next_state(terms[place], state, step)) is not None:
                return nodes.SumExpression(
                    [rest, *(step * term for term in terms[:place] + terms[place + 1 :])]
                )
    return None


def _read_point_constraint(
    context: ReadingContext,
    variables: ModelVariables,
    constraints: ModelConstraints,
    entry: Any,
    indexed_by_time: bool,
    stands_alone: bool,
) -> None:
    """Add a constraint on particular times, such as I[30] <= 0.1, to the initial conditions or the limits.

    `stands_alone` is False if the entry may be just the value at one time of a constraint that holds over
    time, and that has already been read. It is True if the entry is a condition in its own right.
    """
    if not entry.active:
        return
    with blame_component(entry.name):
        kind, sides = _split_relation(entry.expr)
        if sides is None or _is_ignorable_end_condition(
            context, variables, entry, sides, indexed_by_time, stands_alone
        ):
            return
        walked, time = translate_point_expressions(context, variables, entry.name, sides)
        if time != context.start:
            if kind == "==":
                constraints.limits.append(Limit(entry.name, walked[0], walked[1], time, equality=True))
            else:
                constraints.limits += _make_limits(entry.name, walked, time)
        elif kind == "==":
            constraints.initial.append(Equation(entry.name, *walked))
        elif not indexed_by_time:
            raise UnsupportedError(f"it limits the initial state, which is given. {SUM_ADVICE}")
        elif stands_alone:
            constraints.initial_limits += _make_limits(entry.name, walked, time)


def _is_ignorable_end_condition(
    context: ReadingContext,
    variables: ModelVariables,
    entry: Any,
    sides: list[Any],
    indexed_by_time: bool,
    stands_alone: bool,
) -> bool:
    """Whether a constraint can be ignored, as it sets a control or a derivative at the first or last instant.

    An example is u[0] == 0: a value at one instant does not change the trajectory. If the constraint is a
    condition in its own right (`stands_alone`), it is ignored only if it is on a control, and the user is
    told.
    """
    times, on_control, on_rate = set(), False, False
    for variable in (each for side in sides for each in _list_variables(side)):
        if (timed := context.timed.get(id(variable.parent_component()))) is not None:
            key, time = timed.split_index(variable.index())
            times.add(time)
            on_control |= id(context.get_entry_for_any_time(timed, key)) in context.control_ids
            on_rate |= id(context.get_entry_for_any_time(timed, key)) in variables.state_of_rate
    at_an_end = times == {context.start} or (indexed_by_time and times == {context.times[-1]})
    if not at_an_end or not (on_control or (on_rate and not stands_alone)):
        return False
    if stands_alone and context.marks.step and times == {context.start}:
        # With fixed steps, u[0] acts for the whole first step, so ignoring a constraint on it would change
        # the result. The constraint is refused instead.
        raise UnsupportedError(INSTANT_ADVICE)
    if stands_alone:
        context.report_ignored_instant(entry.name)
    return True


def _list_variables(expression: Any, seen: set[int] | None = None) -> list[Any]:
    """List the variables and integrals in a Pyomo expression. Each named expression is searched only once."""
    seen = set() if seen is None else seen
    if not hasattr(expression, "is_expression_type"):
        return []
    if expression.is_variable_type():
        return [expression]
    if expression.is_named_expression_type():
        if isinstance(expression.parent_component(), Integral):
            return [expression]
        if id(expression) in seen:
            return []
        seen.add(id(expression))
    return [each for part in getattr(expression, "args", ()) for each in _list_variables(part, seen)]


def translate_point_expressions(
    context: ReadingContext,
    variables: ModelVariables,
    name: str,
    expressions: list[Any],
    last: float | None = None,
) -> tuple[list[SX], float]:
    """Translate Pyomo expressions that use the states at particular times, such as S[0] - S[T], into CasADi.

    Also returns the time at which to evaluate the results. This is `last` if it is given, or else the latest
    time that they refer to. It is the horizon if they contain an integral or refer to no time.
    """
    if last is None:
        used = [each for expression in expressions for each in _list_variables(expression)]
        times = [
            timed.split_index(each.index())[1]
            for each in used
            if (timed := context.timed.get(id(each.parent_component())))
        ]
        has_integral = any(not each.is_variable_type() for each in used)
        last = context.horizon if has_integral else max(times, default=context.horizon)
    walked, seen = context.translate_at_times(expressions, last)
    if seen == set(context.times) and len(seen) > 2:
        context.add_warning(f"{name} uses the states at each declared time, and at no other. {SUM_ADVICE}.")
    elif seen == set(context.times) and _is_sum_over_time(context, variables, walked):
        raise UnsupportedError(f"it adds up the states at the first and the last time. {SUM_ADVICE}")
    return walked, float(last)


def _is_sum_over_time(context: ReadingContext, variables: ModelVariables, expressions: list[SX]) -> bool:
    """Whether the expressions add up a state's first and last values, as sum(I[t] for t in time) does.

    A difference, such as S[0] - S[T], does not count.
    """
    pairs = [*zip(variables.x0, variables.x, strict=True), *context.others_at_start.values()]
    pairs = [(first, general) for first, general in pairs if general.is_symbolic()]
    x0, x = map(stack_column, zip(*pairs, strict=True))
    total = expressions[0] - expressions[1] if len(expressions) > 1 else expressions[0]
    slopes = ca.substitute(ca.horzcat(ca.gradient(total, x), ca.gradient(total, x0)), x0, x)
    symbols = ca.symvar(slopes)
    values = np.random.default_rng(0).uniform(0.2, 0.8, len(symbols))
    late, early = np.array(ca.Function("slopes", [stack_column(symbols)], [slopes])(values)).T
    return bool(np.any(late * early > 0))


def _make_limits(name: str, sides: list[SX], time: float | None) -> list[Limit]:
    """Make a `Limit` of each pair (lesser, greater) in `sides`, at `time` or, if that is None, throughout."""
    limits = []
    for lesser, greater in zip(sides[::2], sides[1::2], strict=True):
        # The constant side of an inequality becomes the bound, because tolerances are relative to the bound.
        load, bound = (-greater, -lesser) if lesser.is_constant() else (lesser, greater)
        limits.append(Limit(name, load, bound, time))
    return limits
