"""What is known about one model while it is being read: the CasADi symbol of each of its parts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import Integral

from epicontrol.declare.clock import TimeUsage
from epicontrol.declare.indexing import Key, TimedComponent, as_tuple, make_integrand
from epicontrol.declare.marks import Component, evaluate_term, get_marks
from epicontrol.declare.probe import TimedValue, TimeProbe
from epicontrol.declare.pyomo_internals import call_rule, get_entries, get_rule, has_rule, is_function_rule
from epicontrol.declare.refusals import (
    INSTANT_ADVICE,
    SUM_ADVICE,
    UnsupportedError,
    blame_component,
    explain_delay,
    explain_foreign_component,
)
from epicontrol.declare.system import SX, CalledSignal, StaticDecision
from epicontrol.declare.walker import ExpressionTranslator
from epicontrol.errors import InputError
from epicontrol.size import MAX_INTERVALS
from epicontrol.tables.cells.time_units import estimate_days_in

_FEWEST_SCANNED = 1000


def _choose_scan_resolution(span: float, unit: str) -> float:
    """The gap between the times at which a rule is scanned for jumps.

    It is six hours, or less in a short horizon. In a very long one it is what the size limit allows.
    """
    six_hours = 0.25 / estimate_days_in(unit)
    return max(min(span / _FEWEST_SCANNED, six_hours), span / MAX_INTERVALS)


class ReadingContext:
    """Maps a model's variables, parameters and named expressions to CasADi symbols as it is read."""

    def __init__(
        self,
        model: Component,
        time: Component,
        timed: dict[int, TimedComponent],
        times: list[float],
        probe: TimeProbe,
        further: float = 0.0,
    ) -> None:
        """`further` is how far past the time set's end the rules are read."""
        self.model, self.time, self.timed, self.times, self.probe = model, time, timed, times, probe.point
        self.marks = get_marks(model)
        self.start, self.horizon = float(time.first()), float(time.last()) + further
        self.time_unit = self.marks.units.get(time.name, "day")
        resolution = _choose_scan_resolution(self.horizon - self.start, self.time_unit)
        read = [*times, self.horizon] if further else times
        self.walker = ExpressionTranslator(probe, read, self.marks.step, resolution, self._translate_leaf)
        self.has_values_by_time = False
        self.statics: list[tuple[SX, StaticDecision]] = []
        self.static_entries: list[Component] = []
        self.integrals: list[tuple[SX, SX]] = []
        """Each time integral's symbol and integrand."""
        self.at_start: dict[int, SX] = {}
        """For each state, by the id of its probe entry, the symbol of its initial value."""
        self.others_at_start: dict[int, tuple[SX, SX]] = {}
        """For each other variable used at the first time: the symbols of its value then, and at any time."""
        self.control_ids: set[int] = set()
        self.integral_entries: dict[int, tuple[Any, int]] = {}
        """Each entry of an `Integral` that is used, by id, with its place in `integrals`."""
        self.snapshots: dict[tuple[int, float], tuple[SX, SX, float]] = {}
        """For a variable at a time that is not its expression's last: its symbol, general symbol and time."""
        self._seen: set[float] | None = None
        self._last = self.horizon
        self._controls_allowed = False
        self._walked: dict[int, Any] = {}

    def list_components(self, *ctypes: Any) -> list[TimedComponent]:
        """The model's time-indexed components of these Pyomo types."""
        return [each for each in self.timed.values() if each.kind in ctypes]

    def get_entry_for_any_time(self, timed: TimedComponent, key: Key) -> Any:
        """Get or make the placeholder entry that represents `component[t, key]` for an arbitrary time t.

        It is the component's entry at the probe point (see `TimeProbe`).
        """
        index = timed.make_index(key, self.probe)
        made = get_entries(timed.component).get(index)
        return timed.component[index] if made is None else made

    def translate_entry(self, timed: TimedComponent, key: Key) -> Any:
        """The CasADi expression for `component[t, key]`, valid at every time t."""
        return self.walker.translate(self.get_entry_for_any_time(timed, key))

    def translate_rule(self, component_name: str, rule: Callable[[Any], Any]) -> Any:
        """Translate a rule of time that gives one expression into a CasADi expression for every time."""
        outer = self._seen, self.walker.varying
        self._seen, self.walker.varying = None, self.walker.signals.add_table
        try:
            sides, usage = self.walker.translate_over_time(component_name, lambda time: [rule(time)])
        finally:
            self._seen, self.walker.varying = outer
        if self.find_interior_tested_times(usage):
            raise UnsupportedError(INSTANT_ADVICE)
        assert sides is not None
        return sides[0]

    def evaluate_signals_at(self, time: float) -> list[float]:
        """The value at this time of each known function of time that has been met so far."""
        times = np.array([time], dtype=float)
        signals = (signal for _, signal in self.walker.signals.all)
        return [
            float((each.value(times, times) if isinstance(each, CalledSignal) else each(times))[0])
            for each in signals
        ]

    def find_interior_tested_times(self, usage: TimeUsage) -> set[float]:
        """The times that a rule tested for, as in `t == 30`, strictly inside the time set's range."""
        return {time for time in usage.points if self.start < time < self.times[-1]}

    def add_note(self, text: str) -> None:
        """Add a note for the user to the model's notes, unless it is already there."""
        if text not in self.marks.notes:
            self.marks.notes.append(text)

    def add_warning(self, text: str) -> None:
        """Add a warning for the user to the model's warnings, unless it is already there."""
        if text not in self.marks.warnings:
            self.marks.warnings.append(text)

    def report_ignored_instant(self, name: str) -> None:
        """Tell the user that a condition on a control at a single instant, such as u[0] == 0, is ignored.

        This is a warning if the model calls `control()`. Otherwise it is only a note, because models written
        for plain pyomo.dae often add such a condition, as collocation leaves u[0] undetermined.
        """
        tell = self.add_warning if self.marks.controls else self.add_note
        tell(
            f"{name} sets a control at a single instant, which has no effect. To set it for a while, give "
            "the control bounds that follow the time, a `start`, or the scenario key `past`."
        )

    def get_initial_symbol(self, timed: TimedComponent, key: Key) -> SX:
        """The symbol of a variable's value at the first time."""
        entry = self.get_entry_for_any_time(timed, key)
        if id(entry) in self.at_start:
            return self.at_start[id(entry)]
        pair = ca.SX.sym(f"{timed.format_name(key)} at the start"), ca.SX(self.walker.translate(entry))
        return self.others_at_start.setdefault(id(entry), pair)[0]

    def translate_term(self, component_name: str, term: Any) -> SX:
        """Translate a term of a cost, a measure or a cap into a CasADi expression for every time.

        The term is a rule `(model, t)`, or a time-indexed component that is summed over its other indices.
        """
        if id(term) in self.timed:
            timed = self.timed[id(term)]
            return ca.SX(sum(self.translate_entry(timed, key) for key in timed.keys))
        return ca.SX(self.translate_rule(component_name, lambda time: evaluate_term(self.model, term, time)))

    def translate_final_term(self, component_name: str, term: Any) -> SX:
        """Translate a final cost's or measure's term into a CasADi expression for its value at the horizon.

        A parameter that is a table over time takes its value at exactly the horizon, so a jump there counts.
        With a free final time, the term is translated for every time instead.
        """
        if self.marks.horizon is not None:
            return self.translate_term(component_name, term)
        last = self.times[-1]
        if timed := self.timed.get(id(term)):
            expression = sum(timed.component[timed.make_index(key, last)] for key in timed.keys)
        else:
            expression = evaluate_term(self.model, term, last)
        self._controls_allowed = True
        try:
            return self.translate_at_times([expression], self.horizon)[0][0]
        finally:
            self._controls_allowed = False

    def translate_at_times(self, expressions: list[Any], last: float) -> tuple[list[SX], set[float]]:
        """Translate Pyomo expressions with entries for particular times, such as S[0] - S[T], into CasADi.

        The results are to be evaluated at the time `last`. Also returns the set of times that the entries are
        for.
        """
        seen: set[float] = set()
        usual, self._seen, self._last = self.walker.varying, seen, last
        self.walker.varying = lambda table: float(table(last))
        self._walked = {}
        try:
            return [ca.SX(self.walker.translate(expression)) for expression in expressions], seen
        finally:
            self._seen, self.walker.varying = None, usual

    def add_integral(self, integrand: SX) -> SX:
        """Add a state that accumulates this integrand over time, and return its symbol."""
        self.integrals.append((ca.SX.sym(f"q{len(self.integrals)}"), ca.SX(integrand)))
        return self.integrals[-1][0]

    def add_static_decision(self, variable: Component) -> SX:
        """Make a Var that has no time index a decision of the optimiser, and return its symbol."""
        require_continuous(variable)
        lower, upper = variable.bounds
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        # The default guess is 1, because at 0 a variable that scales time or a rate would switch the model
        # off.
        guess = np.clip(1.0 if variable.value is None else variable.value, lower, upper)
        symbol = self.walker.known[id(variable)] = ca.SX.sym(variable.name)
        self.static_entries.append(variable)
        self.statics.append((symbol, StaticDecision(variable.name, float(lower), float(upper), float(guess))))
        return symbol

    def prepare_expressions(self) -> None:
        """Put a `_PendingExpression` in each time-indexed Expression's entry at the probe point.

        Other rules that use the Expression then all get this one entry, so its own rule is translated only
        once.
        """
        for timed in self.list_components(pyo.Expression):
            for key in timed.keys:
                if timed.get_stored_entries(key, self.times):
                    timed.component[timed.make_index(key, self.probe)] = _PendingExpression(
                        self.walker.probe, timed, key
                    )

    def prepare_parameters(self) -> None:
        """Translate each time-indexed Param into CasADi, and store a `TimedValue` at its probe point.

        A rule that reads `param[t]` then gets that placeholder, whatever time it is called for.
        """
        for timed in self.list_components(pyo.Param):
            for key in timed.keys:
                with blame_component(timed.format_name(key)):
                    value, value_at = self._read_parameter(timed, key)
                stand_in = TimedValue(self.walker.probe, value_at)
                self.walker.known[id(stand_in)] = value
                get_entries(timed.component)[timed.make_index(key, self.probe)] = stand_in

    def _read_parameter(self, timed: TimedComponent, key: Key) -> tuple[Any, Callable[[Any], Any]]:
        """Read a time-indexed Param, as a CasADi expression and as a Python function of time.

        It follows its rule if it has one. If it is given as values, it holds each until the next.
        """
        parameter = timed.component
        stored, default = timed.get_stored_entries(key, self.times), parameter.default()
        if parameter.mutable:
            # Merely referring to a mutable Param at some time makes Pyomo store an entry with no value. Drop
            # those entries.
            stored = {time: each for time, each in stored.items() if each(exception=False) is not None}
        block, has_default = parameter.parent_block(), default is not pyo.Param.NoValue

        def compute_value(time: Any) -> Any:
            index = timed.make_index(key, time)
            return call_rule(parameter, index) if has_function else default(block, *as_tuple(index))

        has_function = is_function_rule(get_rule(parameter))
        if has_function or (has_default and callable(default) and not stored):
            changed = parameter.mutable and any(
                pyo.value(entry) != pyo.value(compute_value(time)) for time, entry in stored.items()
            )
            try:
                if not changed:
                    return self.translate_rule(timed.format_name(key), compute_value), compute_value
            except (UnsupportedError, LookupError, TypeError, ValueError):
                # The Param's rule may work only at the declared times, as `data[t]` does. Fall back on its
                # stored values, each held until the next. If only the start and the end are declared, that
                # would make the Param constant, so the error is raised instead.
                if len(self.times) == 2:
                    raise
        if self.start not in stored and not has_default:
            raise UnsupportedError("it has no value at the first time")
        times = self.times if has_default else sorted(stored)
        values = {time: pyo.value(parameter[timed.make_index(key, time)]) for time in times}
        if len(set(values.values())) > 1:
            self.add_note(
                f"{parameter.name} is given at some times only, and holds each value until the next."
            )
        return self.make_step_signal(values), lambda time: values[
            max(each for each in values if each <= time)
        ]

    def make_step_signal(self, values_by_time: dict[float, float]) -> Any:
        """A step function of time that holds each value until the next; a number if all are the same."""
        if len(set(values_by_time.values())) > 1:
            self.has_values_by_time = True
            if self.horizon > self.times[-1]:
                raise UnsupportedError("its values end at the horizon")
        return self.walker.signals.add_steps(list(values_by_time), list(values_by_time.values()))

    def _translate_leaf(self, node: Any) -> Any:
        """Translate a variable, a named expression or an integral that has no CasADi symbol yet."""
        component = node.parent_component()
        timed = self.timed.get(id(component))
        if isinstance(component, Integral):
            return self._translate_integral(node)
        if timed is None:
            if node.model() is not self.model and (node.model() is not None or node.is_variable_type()):
                raise UnsupportedError(explain_foreign_component(component.name))
            if not node.is_variable_type():
                return self.walker.translate(node.expr)
            return self.walker.translate(node.value) if node.fixed else self.add_static_decision(node)
        key, time = timed.split_index(node.index())
        if time == self.probe:
            return self._translate_named_expression(node, timed, key)
        return self._translate_entry_at_time(node, timed, key, time)

    def _translate_named_expression(self, node: Any, timed: TimedComponent, key: Key) -> Any:
        """Translate a time-indexed Expression's rule into one CasADi expression that is valid at every time.

        The result is cached under the id of `node`.
        """
        rule, block = get_rule(timed.component), timed.component.parent_block()
        with blame_component(timed.format_name(key)):
            if not has_rule(timed.component):
                raise UnsupportedError(f"it has no rule, so it exists at a few times only. {SUM_ADVICE}")
            value = self.translate_rule(
                timed.format_name(key), lambda time: rule(block, timed.make_index(key, time))
            )
        self.walker.known[id(node)] = value
        return value

    def _translate_entry_at_time(self, node: Any, timed: TimedComponent, key: Key, time: float) -> Any:
        """Translate a component's entry for one particular time, such as S[0] or I[30]."""
        generic = self.get_entry_for_any_time(timed, key)
        if self._seen is None and time != self.start:
            raise UnsupportedError(explain_delay(timed.component.name))
        if id(generic) in self.control_ids and not (self._controls_allowed and time == self.times[-1]):
            raise UnsupportedError(f"it uses the control {node.name} at a single time. {SUM_ADVICE}")
        if self._seen is not None:
            self._seen.add(time)
        if not node.is_variable_type():
            return self._translate_expression_at_time(node, time)
        if time == self.start:
            return self.get_initial_symbol(timed, key)
        if node.fixed and id(generic) not in self.at_start and id(generic) not in self.control_ids:
            return float(node.value)
        general = self.walker.translate(generic)
        if time == self._last:
            return general
        return self.snapshots.setdefault((id(generic), time), (ca.SX.sym(node.name), ca.SX(general), time))[0]

    def _translate_expression_at_time(self, node: Any, time: float) -> Any:
        """Translate a named Expression's stored entry for this time, with tables at their values then."""
        if self._seen is not None and id(node) in self._walked:
            return self._walked[id(node)]
        usual, self.walker.varying = self.walker.varying, lambda table: float(table(time))
        try:
            value = self.walker.translate(node.expr)
        finally:
            self.walker.varying = usual
        if self._seen is not None:
            self._walked[id(node)] = value
        return value

    def _translate_integral(self, node: Any) -> SX:
        """The symbol of a Pyomo `Integral`, which becomes an extra state when it is first met."""
        if self._seen is None:
            raise UnsupportedError(f"it uses the integral {node.name} at every time; declare a state instead")
        self._seen.add(self.horizon)
        if id(node) not in self.integral_entries:
            with blame_component(node.name):
                self.add_integral(self.translate_rule(node.name, lambda time: make_integrand(node, time)))
            self.integral_entries[id(node)] = node, len(self.integrals) - 1
        return self.integrals[self.integral_entries[id(node)][1]][0]


class _PendingExpression(NumericValue):
    """A placeholder for a time-indexed Expression's entry, used while other rules are being read.

    If one of those rules takes its `value()`, the Expression's own rule is evaluated at the time for which
    that rule is being called.
    """

    __slots__ = ("_key", "_probe", "_timed")

    def __init__(self, probe: TimeProbe, timed: TimedComponent, key: Key) -> None:
        self._probe, self._timed, self._key = probe, timed, key

    def __call__(self, exception: Any = True) -> float:
        component, now = self._timed.component, self._probe.now
        assert now is not None
        index = partial(self._timed.make_index, self._key)
        return pyo.value(self._probe.call_rule_at(lambda time: call_rule(component, index(time)), float(now)))


def require_continuous(variable: Component) -> None:
    """Raise `InputError` for an integer or binary variable that is not fixed."""
    if not variable.is_continuous() and not variable.fixed:
        raise InputError(
            f"{variable.parent_component().name}: variables must be continuous. "
            "For tiers, use a control's `levels`."
        )
