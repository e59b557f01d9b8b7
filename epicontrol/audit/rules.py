"""Call the user's rules at real times, and leave the model as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.param import ScalarParam
from pyomo.dae import DerivativeVar

from epicontrol.audit.pyomo_internals import (
    add_time_unchecked,
    get_entries,
    get_rule,
    has_rule,
    is_called_by_pyomo_lookup,
    set_entries,
)
from epicontrol.declare.indexing import Key, TimedComponent, find_time_set, find_timed_components
from epicontrol.declare.known import KnownTimeFunction
from epicontrol.declare.marks import get_marks


class _TimeIsUsedError(Exception):
    """Raised inside a user's rule to show that the rule depends on time."""

    pass


def _raise_time_is_used(*_: Any) -> Any:
    raise _TimeIsUsedError


class _IndexOnlyTime:
    """A time that Pyomo can use as an index, and that raises an error if a rule uses it in any other way."""

    def __init__(self, time: float) -> None:
        self._time = time

    def __hash__(self) -> int:
        return hash(self._time) if is_called_by_pyomo_lookup() else _raise_time_is_used()

    def __eq__(self, other: object) -> bool:
        return other == self._time if is_called_by_pyomo_lookup() else _raise_time_is_used()

    __bool__ = __str__ = __repr__ = _raise_time_is_used


class _UnreadableParam(ScalarParam):
    """A stand-in for an expression that depends on time. It raises an error if a rule takes its value."""

    __call__ = _raise_time_is_used


class _UnreadableEntries(dict[Any, Any]):
    """A stand-in for a time-indexed Param's entries. It raises an error if a rule looks one up."""

    __getitem__ = __contains__ = _raise_time_is_used


@dataclass
class AuditedRule:
    """One of the user's rules, with the Pyomo expressions that it returned when the audit called it.

    If the rule uses time only as an index, `fixed` is its one expression for all times. Otherwise `by_sample`
    has an expression for each sample time.
    """

    call: Callable[[Any], Any]
    entry: Any = None
    """The entry that stands for a named expression."""
    fixed: Any = None
    by_sample: list[Any] = field(default_factory=list)
    uses_time: bool = False


class AuditedRules:
    """Calls the user's rules with numeric times to get Pyomo expressions that the audit can evaluate.

    To avoid adding entries to the model for every sample time, one temporary time, the `anchor`, is added.
    Its entries, such as S[anchor], are placeholders for S[t] at any sample time. The model is restored
    afterwards.
    """

    def __init__(self, model: Any) -> None:
        self.time = find_time_set(model)
        self.declared = list(self.time)
        self.timed = find_timed_components(model, self.time)
        self.anchor = self.declared[0] + 0.5772156649 * (self.declared[-1] - self.declared[0])
        self._varying = get_marks(model).varying
        self._entries: dict[int, dict[Key, Any]] = {id(each.component): {} for each in self.timed.values()}
        self._parameters = [
            (timed, key, KnownTimeFunction(timed, key, self.declared))
            for timed in self.list_components(pyo.Param)
            for key in timed.keys
        ]
        self.all: list[AuditedRule] = []

    def list_components(self, *kinds: Any) -> list[TimedComponent]:
        """The model's time-indexed components of these Pyomo types."""
        return [each for each in self.timed.values() if each.kind in kinds]

    def get_placeholder_entry(self, component: Any, key: Key) -> Any:
        """The component's placeholder entry, such as I[anchor, "old"], for `key`, an index without time."""
        return self._entries[id(component)][key]

    @contextmanager
    def add_placeholder_entries(self) -> Iterator[None]:
        """Inside the `with` block, add the time `anchor` to the model, with placeholder entries at that time.

        Each time-indexed Var and Expression gets them. They are removed on leaving.
        """
        self.time.add(self.anchor)
        try:
            for timed in self.list_components(pyo.Var, DerivativeVar, pyo.Expression):
                for key in timed.keys:
                    index = timed.make_index(key, self.anchor)
                    if timed.kind is not pyo.Expression:
                        self._entries[id(timed.component)][key] = timed.component[index]
                    elif timed.get_stored_entries(key, self.declared):
                        self._entries[id(timed.component)][key] = timed.component.add(index, 0.0)
            yield
        finally:
            for timed in self.timed.values():
                for key in timed.keys:
                    get_entries(timed.component).pop(timed.make_index(key, self.anchor), None)
            self.time.remove(self.anchor)

    def add_rule(self, call: Callable[[Any], Any], entry: Any = None) -> AuditedRule:
        """Register `call`, a function of time that returns a Pyomo expression, as a rule to audit.

        If it is a named Expression's rule, `entry` is that Expression's placeholder entry. It is set to the
        result of each call, so that other rules which use the Expression see that result.
        """
        self.all.append(AuditedRule(call, entry))
        return self.all[-1]

    def add_component_rule(self, timed: TimedComponent, key: Key, entry: Any = None) -> AuditedRule:
        """Register a time-indexed component's own rule, for one key, to be called at the sample times."""
        rule, block = get_rule(timed.component), timed.component.parent_block()
        return self.add_rule(lambda time: rule(block, timed.make_index(key, time)), entry)

    def add_expression_rules(self) -> None:
        """Register the rule of every time-indexed Expression that has one."""
        for timed in self.list_components(pyo.Expression):
            for key, entry in self._entries[id(timed.component)].items():
                if has_rule(timed.component):
                    self.add_component_rule(timed, key, entry)

    def detect_time_use(self) -> bool:
        """Set each rule's `uses_time`: whether it uses time other than to index variables, as in S[t].

        A rule that does not has the same expression at all times, which is stored in its `fixed`. Returns
        whether any rule uses time, or any parameter is a table over time.
        """
        unreadable, parameters = (
            _UnreadableParam(initialize=0.0, mutable=True),
            self.list_components(pyo.Param),
        )
        unreadable.construct()
        kept = [get_entries(each.component) for each in parameters]
        try:
            for timed in parameters:
                set_entries(timed.component, _UnreadableEntries())
            for parameter in self._varying:
                parameter.now = _raise_time_is_used
            for rule in self.all:
                try:
                    rule.call(_IndexOnlyTime(self.anchor))
                    rule.fixed = rule.call(self.anchor)
                except Exception:
                    rule.uses_time = True
                if rule.entry is not None:
                    rule.entry.set_value(unreadable if rule.uses_time else rule.fixed)
        finally:
            for timed, data in zip(parameters, kept, strict=True):
                set_entries(timed.component, data)
            for parameter in self._varying:
                parameter.now = None
        return bool(self._varying) or any(rule.uses_time for rule in self.all)

    def call_rules_at_times(self, times: list[float]) -> None:
        """Call each rule that uses time at each of these times, and keep the expressions that it gives."""
        timed_rules = [rule for rule in self.all if rule.uses_time]
        if not timed_rules:
            return
        declared = {each: each for each in self.declared}
        for time in (declared.get(each, each) for each in times):
            with self._use_placeholders_at_time(time):
                for rule in timed_rules:
                    rule.by_sample.append(rule.call(time))
                    if rule.entry is not None:
                        rule.entry.set_value(rule.by_sample[-1])

    @contextmanager
    def _use_placeholders_at_time(self, time: float) -> Iterator[None]:
        """Inside the `with` block, make a look-up such as S[time] return the placeholder entry S[anchor].

        Each time-indexed Param gives its value at `time`.
        """
        entries = {
            id(timed.component): dict(self._entries[id(timed.component)]) for timed in self.timed.values()
        }
        is_new = time not in self.time
        kept = [(each, get_entries(each.component)) for each in self.timed.values()]
        try:
            for parameter in self._varying:
                parameter.now = lambda: time
            for timed, key, known in self._parameters:
                entries[id(timed.component)][key] = known(time)
            if is_new:
                # The simulation may run on past the end of the model's time set, and Pyomo's usual `add`
                # would refuse such a time.
                add_time_unchecked(self.time, time)
            for timed, data in kept:
                if own := entries[id(timed.component)]:
                    set_entries(timed.component, data | timed.index_at_time(own, time))
            yield
        finally:
            for timed, data in kept:
                set_entries(timed.component, data)
            for parameter in self._varying:
                parameter.now = None
            if is_new:
                with suppress(KeyError):
                    self.time.remove(time)
