"""Sort a model's time-indexed variables into states, controls and the rest, and read their bounds."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from epicontrol.declare.context import ReadingContext, require_continuous
from epicontrol.declare.explicit import Equation
from epicontrol.declare.indexing import Key, TimedComponent
from epicontrol.declare.marks import ControlMark
from epicontrol.declare.pyomo_internals import get_bounds_rule, is_function_rule
from epicontrol.declare.refusals import UnsupportedError, blame_component
from epicontrol.declare.system import SX, ControlChannel, Limit, State
from epicontrol.errors import InputError, suggest_word


@dataclass
class ModelVariables:
    """A model's time-indexed variables as CasADi symbols, sorted into states, controls and the rest."""

    states: list[State] = field(default_factory=list)
    x: list[SX] = field(default_factory=list)
    x0: list[SX] = field(default_factory=list)
    fixed_start: list[Equation] = field(default_factory=list)
    """The values that `fix()` gave at the first time."""
    initial_limits: list[Limit] = field(default_factory=list)
    """The bounds that were set at the first time alone."""
    rates: list[SX] = field(default_factory=list)
    """The symbol of each state's derivative, which may itself be a state or a control."""
    state_of_rate: dict[int, Any] = field(default_factory=dict)
    """For each derivative's probe entry, by id: its state's position and probe entry."""
    unknown_rates: list[SX] = field(default_factory=list)
    algebraic: list[SX] = field(default_factory=list)
    channels: list[ControlChannel] = field(default_factory=list)
    u: list[SX] = field(default_factory=list)
    bounded: list[tuple[TimedComponent, Key, SX, int | None]] = field(default_factory=list)
    """Every variable but the controls, with its position among the states."""
    controls: list[tuple[TimedComponent, Key]] = field(default_factory=list)
    entries: dict[str, list[tuple[Any, Key]]] = field(default_factory=lambda: defaultdict(list))
    """The component and key of each of the "states", their "rates", and the "algebraic" variables."""


def read_variables(context: ReadingContext, named_controls: Iterable[str]) -> ModelVariables:
    """Give every time-indexed variable a CasADi symbol, and sort them into states, controls and the rest."""
    derivatives = _find_derivatives(context)
    marks = _collect_controls(context, named_controls, derivatives)
    variables, everything = ModelVariables(), context.list_components(pyo.Var, DerivativeVar)
    for timed in everything:
        for key in timed.keys:
            entry = context.get_entry_for_any_time(timed, key)
            require_continuous(entry)
            # Clear the placeholder entry's initial guess. A rule that takes value(m.S[t]) then fails, instead
            # of silently using the guess as a constant.
            entry.set_value(None)
            context.walker.known[id(entry)] = ca.SX.sym(timed.format_name(key))
    for timed in everything:
        identity = id(timed.component)
        for key, group in zip(timed.keys, timed.label_groups(context.marks.cohorts), strict=True):
            stored = timed.get_stored_entries(key, context.times)
            fixed = {time: _read_fixed_value(each) for time, each in stored.items() if each.fixed}
            if identity in marks:
                _add_control(context, variables, timed, key, marks[identity], fixed)
                continue
            if identity in derivatives:
                _add_state(context, variables, timed, key, group, derivatives[identity])
            elif len(fixed) == len(context.times) and timed.kind is pyo.Var:
                context.walker.known[id(context.get_entry_for_any_time(timed, key))] = (
                    context.make_step_signal(fixed)
                )
                if len(set(fixed.values())) == 1:
                    context.get_entry_for_any_time(timed, key).fix(fixed[context.start])
                continue
            else:
                _add_unknown(context, variables, timed, key, stored.values())
            if context.start in fixed:
                name, value = timed.format_name(key), ca.SX(context.walker.translate(fixed[context.start]))
                variables.fixed_start.append(Equation(name, context.get_initial_symbol(timed, key), value))
    return variables


def _read_fixed_value(entry: Any) -> float:
    if entry.value is None:
        raise InputError(f"{entry.name}: it is fixed, but has no value.")
    return entry.value if isinstance(entry.value, float) else float(entry.value)


def _find_derivatives(context: ReadingContext) -> dict[int, TimedComponent]:
    """The derivative of each variable that has one, by the variable's id."""
    orders = {
        (id(timed.component.get_state_var()), len(timed.component.get_continuousset_list())): timed
        for timed in context.list_components(DerivativeVar)
    }
    if not orders:
        raise InputError("the model has no DerivativeVar, so nothing in it changes with time.")
    found = {}
    for (state, order), timed in orders.items():
        if order > 1 and (state, order - 1) not in orders:
            raise InputError(
                f"{timed.component.name}: declare the lower derivative too, and give its initial value."
            )
        found[state if order == 1 else id(orders[state, order - 1].component)] = timed
    return found


def _collect_controls(
    context: ReadingContext, control_names: Iterable[str], derivatives: dict[int, TimedComponent]
) -> dict[int, ControlMark]:
    """Check and collect the controls that the model marks or the scenario names, by their variable's id."""
    marks = {id(mark.variable): mark for mark in context.marks.controls}
    for identity, mark in marks.items():
        if identity not in context.timed or identity in derivatives:
            raise InputError(
                f"{mark.variable.name}: a control is a Var indexed by time, with no DerivativeVar."
            )
    variables = {
        each.component.name: each.component for each in context.list_components(pyo.Var, DerivativeVar)
    }
    likely = [mark.variable.name for mark in marks.values()] or [
        each.component.name
        for each in context.list_components(pyo.Var)
        if id(each.component) not in derivatives
    ]
    mistakes = []
    for name in control_names:
        if name not in variables:
            mistakes.append(f"controls.{name} is unknown. {suggest_word(name, likely)}")
        elif rate := derivatives.get(id(variables[name])):
            mistakes.append(
                f"controls.{name} is a state, with the derivative {rate.component.name}. "
                "A control has no DerivativeVar, though it may be one."
            )
        else:
            marks.setdefault(id(variables[name]), ControlMark(variables[name]))
    if mistakes:
        raise InputError(*mistakes)
    return marks


def _add_state(
    context: ReadingContext,
    variables: ModelVariables,
    timed: TimedComponent,
    key: Key,
    group: str,
    rate: TimedComponent,
) -> None:
    """Record one group of a variable that has a derivative as a state."""
    entry, position = context.get_entry_for_any_time(timed, key), len(variables.x)
    variables.states.append(State(timed.component.name, group))
    variables.x.append(context.translate_entry(timed, key))
    variables.x0.append(ca.SX.sym(timed.format_name(key)))
    variables.rates.append(context.translate_entry(rate, key))
    variables.bounded.append((timed, key, variables.x[-1], position))
    variables.entries["states"].append((timed.component, key))
    variables.entries["rates"].append((rate.component, key))
    context.at_start[id(entry)] = variables.x0[-1]
    variables.state_of_rate[id(context.get_entry_for_any_time(rate, key))] = (position, entry)


def _add_unknown(
    context: ReadingContext, variables: ModelVariables, timed: TimedComponent, key: Key, stored: Iterable[Any]
) -> None:
    """Record an algebraic variable or a derivative, whose value the model's equations must give."""
    symbol = context.translate_entry(timed, key)
    if timed.kind is pyo.Var:
        variables.algebraic.append(symbol)
        variables.entries["algebraic"].append((timed.component, key))
    else:
        variables.unknown_rates.append(symbol)
    if timed.kind is pyo.Var or any(each.fixed or each.bounds != (None, None) for each in stored):
        variables.bounded.append((timed, key, symbol, None))


def _add_control(
    context: ReadingContext,
    variables: ModelVariables,
    timed: TimedComponent,
    key: Key,
    mark: ControlMark,
    fixed: dict[float, float],
) -> None:
    """Record one group of a control, with its idle value and any value that it is fixed to."""
    group = "/".join(map(str, key)) or "all"
    if context.marks.step is None and len(fixed) < len(context.times) and context.start in fixed:
        del fixed[context.start]
        context.report_ignored_instant(f"Fixing {timed.component.name} at the first time")
    if fixed and (len(fixed) < len(context.times) or len(set(fixed.values())) > 1):
        raise InputError(
            f"{timed.format_name(key)}: a control is fixed to one value at all times or not at all. "
            "For a fixed schedule, give the scenario key `fixed` a CSV."
        )
    idle = mark.idle.get(key[0] if len(key) == 1 else key) if isinstance(mark.idle, Mapping) else mark.idle
    with blame_component(timed.format_name(key)):
        idle = None if idle is None else float(idle)
    entry = context.get_entry_for_any_time(timed, key)
    context.control_ids.add(id(entry))
    variables.u.append(context.walker.known[id(entry)])
    variables.controls.append((timed, key))
    variables.channels.append(
        ControlChannel(
            timed.component.name, group, idle, mark.interval, mark.start, next(iter(fixed.values()), None)
        )
    )


def read_bounds(
    context: ReadingContext, variables: ModelVariables
) -> tuple[list[Any], list[Any], list[Limit]]:
    """Read the controls' bounds, and the limits that bounds and `fix()` put on other variables."""
    lower, upper = [], []
    limits: list[Limit] = []
    for timed, key in variables.controls:
        with blame_component(timed.format_name(key)):
            low, high, tighter = _read_variable_bounds(context, timed, key)
            if tighter.pop(context.start, None):
                if context.marks.step:
                    raise UnsupportedError("its bounds differ at the first time; give them as a rule of time")
                context.report_ignored_instant(f"The bound of {timed.component.name} at the first time")
            if tighter:
                raise UnsupportedError("its bounds differ between time points; give them as a rule of time")
        lower.append(low)
        upper.append(high)
    for timed, key, symbol, position in variables.bounded:
        name = timed.format_name(key)
        with blame_component(name):
            low, high, tighter = _read_variable_bounds(context, timed, key)
        if position is not None and isinstance(low, float) and low == 0:
            state = variables.states[position]
            variables.states[position], low = State(state.name, state.group, nonnegative=True), -np.inf
        for time, (least, most) in {None: (low, high), **tighter}.items():
            at_start = time == context.start
            destination = variables.initial_limits if at_start else limits
            value = context.get_initial_symbol(timed, key) if at_start else symbol
            if not (isinstance(least, float) and least == -np.inf):
                destination.append(Limit(f"lower bound of {name}", -value, ca.SX(-least), time))
            if not (isinstance(most, float) and most == np.inf):
                destination.append(Limit(f"upper bound of {name}", value, ca.SX(most), time))
        for time, entry in timed.get_stored_entries(key, context.times[1:]).items():
            if entry.fixed:
                limits.append(Limit(f"{name} at {time:g}", symbol, ca.SX(entry.value), time, equality=True))
    return lower, upper, limits


def _read_variable_bounds(
    context: ReadingContext, timed: TimedComponent, key: Key
) -> tuple[Any, Any, dict[float | None, tuple[float, float]]]:
    """A variable's lower and upper bound at every time, and by time any tighter ones set at single times."""

    def fill_missing_bounds(low: Any, high: Any) -> list[Any]:
        return [-np.inf if low is None else low, np.inf if high is None else high]

    variable, entry = timed.component, context.get_entry_for_any_time(timed, key)
    rule = get_bounds_rule(variable)
    if is_function_rule(rule):
        block = variable.parent_block()
        sides, usage = context.walker.translate_over_time(
            timed.format_name(key),
            lambda time: fill_missing_bounds(*rule(block, timed.make_index(key, time))),
        )
        assert sides is not None
        if not all(isinstance(side, float) for side in sides):
            low, high = _read_edited_bounds(context, timed, key, fill_missing_bounds(*entry.domain.bounds()))
            return _tighten_by_domain(ca.fmax, sides[0], low), _tighten_by_domain(ca.fmin, sides[1], high), {}
        if usage.points or usage.thresholds:
            return _with_tighter_point_bounds(
                context, timed, key, *map(float, fill_missing_bounds(*entry.bounds))
            )
    stored = list(timed.get_stored_entries(key, context.times).values()) or [entry]
    if len({each.bounds for each in stored}) == 1:
        low, high = (
            context.walker.translate(side) for side in fill_missing_bounds(stored[0].lower, stored[0].upper)
        )
        return low, high, {}
    lows, highs = zip(*(fill_missing_bounds(*each.bounds) for each in stored), strict=True)
    return _with_tighter_point_bounds(context, timed, key, float(min(lows)), float(max(highs)))


def _read_edited_bounds(
    context: ReadingContext, timed: TimedComponent, key: Key, domain: list[float]
) -> list[float]:
    """The [lower, upper] bounds of a Var's `domain`, tightened by any that the user set after declaring it.

    An example is `setub` on a Var that has a bounds rule. Such a bound must be the same at every declared
    time, and at least as tight as the rule's. Otherwise `UnsupportedError` is raised.
    """
    variable, stored = timed.component, timed.get_stored_entries(key, context.times)
    ruled = [
        get_bounds_rule(variable)(variable.parent_block(), timed.make_index(key, time)) for time in stored
    ]
    bounds = list(domain)
    for side, tighter in enumerate((max, min)):
        declared = [each.bounds[side] for each in stored.values()]
        rule = [
            bounds[side] if each[side] is None else tighter(pyo.value(each[side]), bounds[side])
            for each in ruled
        ]
        if [bounds[side] if each is None else each for each in declared] != rule:
            if (
                len(set(declared)) > 1
                or declared[0] is None
                or any(tighter(declared[0], each) != declared[0] for each in rule)
            ):
                raise UnsupportedError(
                    "its bounds were changed from those of their rule; change the rule instead"
                )
            bounds[side] = declared[0]
    return bounds


def _with_tighter_point_bounds(
    context: ReadingContext, timed: TimedComponent, key: Key, low: float, high: float
) -> tuple[float, float, dict[float | None, tuple[float, float]]]:
    """Return `low`, `high` and a dict `{time: (lower, upper)}` of the entries that have tighter bounds.

    An example is `I[30].setub(0.1)`. A side that is no tighter than `low` or `high` is given as infinite.
    """
    tighter: dict[float | None, tuple[float, float]] = {}
    for time, entry in timed.get_stored_entries(key, context.times).items():
        least = float(entry.lb) if entry.lb is not None and entry.lb > low else -np.inf
        most = float(entry.ub) if entry.ub is not None and entry.ub < high else np.inf
        if (least, most) != (-np.inf, np.inf):
            tighter[time] = (least, most)
    return low, high, tighter


def _tighten_by_domain(choose: Any, bound: Any, domain_bound: float) -> Any:
    """The tighter of a bound and the domain's bound, as `choose` picks it, unless the domain has none."""
    return bound if np.isinf(domain_bound) else choose(bound, domain_bound)
