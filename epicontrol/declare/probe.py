"""Call a model's rules at any time, with one set of entries standing for the variables at that time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.param import ScalarParam
from pyomo.core.expr.numeric_expr import enable_expression_optimizations

from epicontrol.declare.clock import SymbolicTime
from epicontrol.declare.indexing import TimedComponent, as_tuple
from epicontrol.declare.marks import Component
from epicontrol.declare.pyomo_internals import get_entries, redirect_lookups, restore_lookups
from epicontrol.declare.refusals import UnsupportedError, explain_delay

Rule = Callable[[Any], Any]
"""A function of time, which is a float or a `SymbolicTime`."""


class TimeProbe:
    """Calls a model's rules at any time, without adding entries for that time to the model.

    One extra time, the probe `point`, is added to the time set. While a rule is called for a time t, a
    look-up such as S[t] returns S[point], which serves as a placeholder for S at any time. The point is in
    the model only inside `with probe:`, which may be nested.
    """

    def __init__(self, time: Component, components: list[TimedComponent], varying: list[Any]) -> None:
        self._time, self._components, self._varying = time, components, varying
        self._declared = {each: each for each in time}
        # `_before` is an extra time just before the probe point, to expose rules that use `time.prev(t)`.
        # Without it, the previous time could be the first time, and S[prev(t)] would pass for the initial
        # value S[0] instead of being refused as a delay.
        self._before, self.point = (
            time.first() + share * (time.last() - time.first()) for share in (0.38196601, 0.38196602)
        )
        self._indices = [[each.make_index(key, self.point) for key in each.keys] for each in components]
        self._entries: list[dict[Any, Any]] = [{} for _ in components]
        self._depth = 0
        self.now: float | SymbolicTime | None = None
        """The time for which a rule is being called."""

    def __enter__(self) -> "TimeProbe":
        self._depth += 1
        if self._depth == 1:
            for parameter in self._varying:
                parameter.now = lambda: self.now
            self._time.add(self._before)
            self._time.add(self.point)
            for timed, entries in zip(self._components, self._entries, strict=True):
                get_entries(timed.component).update(entries)
                redirect_lookups(timed.component, partial(self._redirect_index, timed))
        return self

    def __exit__(self, *_: Any) -> None:
        self._depth -= 1
        if self._depth:
            return
        for place, (timed, indices) in enumerate(zip(self._components, self._indices, strict=True)):
            data = get_entries(timed.component)
            self._entries[place] = {index: data.pop(index) for index in indices if index in data}
            restore_lookups(timed.component)
        for parameter in self._varying:
            parameter.now = None
        self._time.remove(self._before)
        self._time.remove(self.point)

    def _redirect_index(self, timed: TimedComponent, usual: Callable[[Any], Any], index: Any) -> Any:
        """Resolve an index that a component lacks, so that S[t] in a rule called for t gives S[probe point].

        A declared time, as in S[0], is left to Pyomo's `usual` look-up. Any other time, as in S[t - 5], is a
        delay and raises `UnsupportedError`.
        """
        parts = as_tuple(index)
        if any(type(part) is tuple for part in parts):
            parts = tuple(each for part in parts for each in as_tuple(part))
        place = timed.position
        if any(part is Ellipsis for part in parts[: place + 1]):
            place += len(parts) - timed.component.dim()
        time = parts[place] if 0 <= place < len(parts) else None
        if self.now is None or not isinstance(time, int | float | SymbolicTime):
            return usual(index)
        if time is self.now or (
            (type(time) is SymbolicTime) == (type(self.now) is SymbolicTime) and time == self.now
        ):
            at_probe = (*parts[:place], self.point, *parts[place + 1 :]) if len(parts) > 1 else self.point
            return (
                at_probe
                if slice not in map(type, parts) and at_probe in get_entries(timed.component)
                else usual(at_probe)
            )
        if type(time) is not SymbolicTime and (time in self._declared or time == self.point):
            return usual(index)
        raise UnsupportedError(explain_delay(timed.component.name))

    def call_rule_at(self, rule: Rule, time: float | SymbolicTime) -> Any:
        """Call a rule for this time. Its result is in terms of the entries that stand for any time."""
        outer, self.now = self.now, time
        try:
            if isinstance(time, SymbolicTime):
                return rule(time)
            # Stop Pyomo from simplifying 1 * x to x. Otherwise a coefficient that happens to be 1 at this
            # time would make the expression's structure differ from that at other times.
            enable_expression_optimizations(one=False)
            if time not in self._declared:
                return rule(time)
            with self._replace_entries_at(time):
                return rule(self._declared[time])
        finally:
            enable_expression_optimizations(one=not isinstance(outer, float))
            self.now = outer

    @contextmanager
    def _replace_entries_at(self, time: float) -> Iterator[None]:
        """Inside the `with` block, make a look-up at this declared time, such as S[10], give S[probe point].

        The model already has entries for a declared time, so `_redirect_index` is not called for them.
        """
        hidden = []
        for timed, indices in zip(self._components, self._indices, strict=True):
            data = get_entries(timed.component)
            for key, index in zip(timed.keys, indices, strict=True):
                if index in data and (own := timed.make_index(key, time)) in data:
                    hidden.append((data, own, data[own]))
                    data[own] = data[index]
        try:
            yield
        finally:
            for data, own, entry in hidden:
                data[own] = entry


class TimedValue(ScalarParam):
    """The placeholder that a rule gets for `param[t]`, a time-indexed Param, while the model is being read.

    If the rule is called with a `SymbolicTime`, this stays in the expression as a symbol. If it is called
    with a float, Pyomo treats this as a constant, with the Param's value at that time.
    """

    def __init__(self, probe: TimeProbe, rule: Rule) -> None:
        super().__init__(initialize=0.0, mutable=True)
        self._probe, self._at = probe, rule
        self.construct()

    def is_constant(self) -> bool:
        return isinstance(self._probe.now, float)

    def __call__(self, exception: Any = True) -> float:
        now = self._probe.now
        return 0.0 if now is None else float(pyo.value(self._probe.call_rule_at(self._at, float(now))))
