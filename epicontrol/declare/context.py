"""The symbols of one model while it is being read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import Integral

from epicontrol.declare.clock import Clock, Usage
from epicontrol.declare.indexing import Key, Timed
from epicontrol.declare.marks import Component, marks_of
from epicontrol.declare.signals import steps_table
from epicontrol.declare.system import SX, Static
from epicontrol.declare.walker import UnsupportedError, Walker
from epicontrol.errors import InputError

SUM_ADVICE = (
    "A sum or loop over the time set covers only the points that exist before discretisation. "
    "Use Integral or cost(running=...) for a total, and index a constraint by time for it to hold throughout"
)
INSTANT_ADVICE = (
    "it singles out instants, by == or by looking time up, and an instant has no effect on a rate. "
    "Compare with a span, as in 30 <= t < 31, or put the values in a Param indexed by time"
)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn any failure to follow a user's rule into an error that names the component."""
    try:
        yield
    except InputError:
        raise
    except UnsupportedError as error:
        raise InputError(f"{name}: {error}.") from None
    except Exception as error:
        raise InputError(
            f"{name}: its rule fails between the declared time points ({type(error).__name__}: {error}). "
            "A rule may use variables at its own time only."
        ) from error


class Context:
    """Maps the model's variables, parameters and named expressions to CasADi symbols."""

    def __init__(
        self, model: Component, time: Component, timed: dict[int, Timed], times: list[float], probe: float
    ) -> None:
        self.model, self.time, self.timed, self.times, self.probe = model, time, timed, times, probe
        self.marks = marks_of(model)
        self.start, self.horizon = float(time.first()), float(time.last())
        self.walker = Walker(self.start, self.horizon, probe, self._leaf)
        self.statics: list[tuple[SX, Static]] = []
        self.integrals: list[tuple[SX, SX]] = []
        """Each time integral's symbol and integrand."""
        self.at_start: dict[int, SX] = {}
        """For each state, by the id of its probe entry, the symbol of its initial value."""
        self.others_at_start: dict[int, tuple[SX, SX]] = {}
        """Likewise for the other variables that are used at the first time, with their general symbol."""
        self.control_ids: set[int] = set()
        self._integral_symbols: dict[int, SX] = {}
        self._seen: set[float] | None = None

    def of_type(self, *ctypes: Any) -> list[Timed]:
        return [each for each in self.timed.values() if each.kind in ctypes]

    def entry(self, timed: Timed, key: Key) -> Any:
        index = timed.index(key, self.probe)
        made = timed.component._data.get(index)
        return timed.component[index] if made is None else made

    def value(self, timed: Timed, key: Key) -> Any:
        return self.walker.walk(self.entry(timed, key))

    def follow(self, rule: Callable[[Clock], Any]) -> Any:
        """One expression at every time."""
        seen, self._seen = self._seen, None
        try:
            sides, usage = self.walker.follow(lambda clock: [rule(clock)])
        finally:
            self._seen = seen
        if usage.as_key or self.instants(usage):
            raise UnsupportedError(INSTANT_ADVICE)
        assert sides is not None
        return sides[0]

    def instants(self, usage: Usage) -> set[float]:
        """The times that a rule singled out, other than the two ends."""
        return {time for time in usage.points if self.start < time < self.horizon}

    def note(self, text: str) -> None:
        if text not in self.marks.notes:
            self.marks.notes.append(text)

    def start_symbol(self, timed: Timed, key: Key) -> SX:
        """The symbol of a variable's value at the first time."""
        entry = self.entry(timed, key)
        if id(entry) in self.at_start:
            return self.at_start[id(entry)]
        pair = ca.SX.sym(f"{timed.name(key)} at the start"), ca.SX(self.walker.walk(entry))
        return self.others_at_start.setdefault(id(entry), pair)[0]

    def term(self, term: Any) -> SX:
        """A rule `(model, t)`, or a time-indexed component summed over its other indices."""
        if id(term) in self.timed:
            timed = self.timed[id(term)]
            return ca.SX(sum(self.value(timed, key) for key in timed.keys))
        if hasattr(term, "is_expression_type") or hasattr(term, "ctype") or not callable(term):
            return ca.SX(self.follow(lambda _: term))
        return ca.SX(self.follow(lambda clock: term(self.model, clock)))

    def at_points(self, expressions: list[Any]) -> tuple[list[SX], set[float]]:
        """Expressions that name particular times, and those times."""
        seen: set[float] = set()
        self._seen = seen
        try:
            return [ca.SX(self.walker.walk(expression)) for expression in expressions], seen
        finally:
            self._seen = None

    def integral(self, integrand: SX) -> SX:
        self.integrals.append((ca.SX.sym(f"q{len(self.integrals)}"), ca.SX(integrand)))
        return self.integrals[-1][0]

    def static(self, variable: Component) -> SX:
        require_continuous(variable)
        lower, upper = variable.bounds
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        # Not 0: a variable that scales time or a rate would then switch the model off.
        guess = np.clip(1.0 if variable.value is None else variable.value, lower, upper)
        symbol = self.walker.known[id(variable)] = ca.SX.sym(variable.name)
        self.statics.append((symbol, Static(variable.name, float(lower), float(upper), float(guess))))
        return symbol

    def prepare_expressions(self) -> None:
        """Put blanks at the probe point, so that each named expression is followed once, when first used."""
        for timed in self.of_type(pyo.Expression):
            for key in timed.keys:
                if timed.stored(key, self.times):
                    timed.component[timed.index(key, self.probe)] = 0.0

    def prepare_parameters(self) -> None:
        for timed in self.of_type(pyo.Param):
            for key in timed.keys:
                with blaming(timed.name(key)):
                    value = self._parameter(timed, key)
                stand_in = pyo.Param(initialize=0.0, mutable=True)
                stand_in.construct()
                self.walker.known[id(stand_in)] = value
                timed.component._data[timed.index(key, self.probe)] = stand_in

    def _parameter(self, timed: Timed, key: Key) -> Any:
        """A Param follows its rule if it has one; given as values, it holds each until the next."""
        parameter = timed.component
        stored, default = timed.stored(key, self.times), parameter.default()
        if parameter.mutable:
            # Using an entry makes it, even with no value.
            stored = {time: each for time, each in stored.items() if each(exception=False) is not None}
        block, has_default = parameter.parent_block(), default is not pyo.Param.NoValue

        def rule(time: Any) -> Any:
            index = timed.index(key, time)
            return parameter._rule(block, index) if has_rule else default(block, *_as_tuple(index))

        given = parameter._rule
        has_rule = given is not None and not given.constant() and not given.contains_indices()
        if has_rule or (has_default and callable(default) and not stored):
            changed = parameter.mutable and any(
                pyo.value(entry) != pyo.value(rule(time)) for time, entry in stored.items()
            )
            try:
                if not changed:
                    return self.follow(rule)
            except (UnsupportedError, LookupError, TypeError):
                # The rule reads a table, which the time set's own points may cover.
                if len(self.times) == 2:
                    raise
        if self.start not in stored and not has_default:
            raise UnsupportedError("it has no value at the first time")
        times = self.times if has_default else sorted(stored)
        values = {time: pyo.value(parameter[timed.index(key, time)]) for time in times}
        if len(set(values.values())) > 1:
            self.note(f"{parameter.name} is given at some times only, and holds each value until the next.")
        return self.held(values)

    def held(self, values: dict[float, float]) -> Any:
        table = steps_table(np.array(list(values), dtype=float), np.array(list(values.values()), dtype=float))
        return float(table.values[0]) if len(table.values) == 1 else self.walker.signal(table)

    def _leaf(self, node: Any) -> Any:
        component = node.parent_component()
        timed = self.timed.get(id(component))
        if isinstance(component, Integral):
            return self._integral(node)
        if timed is None:
            if not node.is_variable_type():
                return self.walker.walk(node.expr)
            if node.model() is not self.model:
                raise UnsupportedError(f"it uses {node.name}, which belongs to another model")
            return float(node.value) if node.fixed else self.static(node)
        key, time = timed.split(node.index())
        if time == self.probe:
            return self._named_expression(node, timed, key)
        return self._at_time(node, timed, key, time)

    def _named_expression(self, node: Any, timed: Timed, key: Key) -> Any:
        rule, block = timed.component._rule, timed.component.parent_block()
        with blaming(timed.name(key)):
            if rule is None or rule.contains_indices():
                raise UnsupportedError(f"it has no rule, so it exists at a few times only. {SUM_ADVICE}")
            value = self.follow(lambda clock: rule(block, timed.index(key, clock)))
        self.walker.known[id(node)] = value
        return value

    def _at_time(self, node: Any, timed: Timed, key: Key, time: float) -> Any:
        generic = self.entry(timed, key)
        if self._seen is None and time != self.start:
            raise UnsupportedError(
                f"it uses {node.name}, at another time than its own. "
                "Write a change with a DerivativeVar, a delay as a set of cohorts, "
                "and a limit on a control's change as the scenario key max_change"
            )
        if id(generic) in self.control_ids:
            raise UnsupportedError(f"it uses the control {node.name} at a single time. {SUM_ADVICE}")
        if time == self.start and not node.is_variable_type():
            return self.walker.walk(node.expr)
        if self._seen is not None:
            self._seen.add(time)
        return self.start_symbol(timed, key) if time == self.start else self.walker.walk(generic)

    def _integral(self, node: Any) -> SX:
        if self._seen is None:
            raise UnsupportedError(f"it uses the integral {node.name} at every time; declare a state instead")
        self._seen.add(self.horizon)
        if id(node) not in self._integral_symbols:
            integral = node.parent_component()
            # Pyomo keeps the integrand only inside the trapezoid rule that it wraps around it.
            integrand = integral._rule._fcn.__globals__["rule"]
            key = () if node.index() is None else _as_tuple(node.index())
            before, after = key[: integral.loc], key[integral.loc :]
            with blaming(node.name):
                value = self.follow(lambda clock: integrand(integral.parent_block(), *before, clock, *after))
            self._integral_symbols[id(node)] = self.integral(value)
        return self._integral_symbols[id(node)]


def require_continuous(variable: Component) -> None:
    if not variable.is_continuous() and not variable.fixed:
        raise InputError(
            f"{variable.parent_component().name}: variables must be continuous. "
            "For tiers, use a control's `levels`."
        )


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
