"""The values of timed Params and fixed Vars at times that the model did not declare."""

from bisect import bisect_right
from typing import Any

import pyomo.core as pyo

from epicontrol.declare.indexing import Key, TimedComponent, as_tuple
from epicontrol.declare.pyomo_internals import get_rule, is_function_rule


class KnownTimeFunction:
    """Gives the value of a time-indexed Param or fixed Var at any time.

    It follows the Param's rule if there is one, and else holds the value of the declared time before.
    """

    def __init__(self, timed: TimedComponent, key: Key, times: list[float]) -> None:
        self._timed, self._key, component = timed, key, timed.component
        stored = {
            time: pyo.value(each, exception=False)
            for time, each in timed.get_stored_entries(key, times).items()
        }
        self._values = {time: value for time, value in stored.items() if value is not None}
        self._rule: Any = None
        if timed.kind is pyo.Param:
            rule, default = get_rule(component), component.default()
            if is_function_rule(rule):
                self._rule = lambda index: rule(component.parent_block(), index)
            elif callable(default) and default is not pyo.Param.NoValue and not self._values:
                self._rule = lambda index: default(component.parent_block(), *as_tuple(index))
            if self._rule and any(self._evaluate_rule(time) != value for time, value in self._values.items()):
                self._rule = None
            if default is not pyo.Param.NoValue:
                self._values = {time: pyo.value(component[timed.make_index(key, time)]) for time in times}
        self._times = sorted(self._values)

    def _evaluate_rule(self, time: float) -> float:
        return pyo.value(self._rule(self._timed.make_index(self._key, time)))

    def __call__(self, time: float) -> float:
        try:
            if self._rule is not None:
                return self._evaluate_rule(time)
        except (LookupError, TypeError, ValueError):
            # The Param's rule may work only at the declared times, as `data[t]` does. Fall back on the value
            # at the latest declared time that is not after this one.
            pass
        return self._values[self._times[max(bisect_right(self._times, time) - 1, 0)]]


def is_fixed_throughout(timed: TimedComponent, key: Key, times: list[float]) -> bool:
    """Whether a Var is fixed at every declared time."""
    stored = timed.get_stored_entries(key, times)
    return len(stored) == len(times) and all(each.fixed for each in stored.values())


def is_constraint_deactivated_at(stored: dict[float, Any], time: float) -> bool:
    """Whether a constraint counts as deactivated at `time`, given its `stored` entries by declared time.

    It does if the entries just before and just after `time` are both deactivated.
    """
    times = list(stored)
    after = min(max(bisect_right(times, time), 1), len(times) - 1)
    return bool(stored) and not stored[times[after]].active and not stored[times[after - 1]].active
