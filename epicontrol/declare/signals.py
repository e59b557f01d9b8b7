"""Known functions of time inside a model, which the engine calls signals."""

import sys
import traceback
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.base.param import ScalarParam
from pyomo.dae import ContinuousSet

from epicontrol.declare.indexing import TimedComponent, find_time_set
from epicontrol.declare.pyomo_internals import (
    find_components_in_frames,
    find_objects_running_method,
    get_rule,
    is_constant_rule,
)
from epicontrol.declare.system import SX, Array, CalledSignal, Signal
from epicontrol.tables.series.timetable import TimeTable


class VaryingParam(ScalarParam):
    """A parameter that the scenario gives as a table over time. In an equation it has that time's value."""

    table: TimeTable
    now: Callable[[], Any] | None = None
    """Gives the time for which a rule is being called, in case that rule asks for the value as a number."""
    building = False
    """True during the build. The value is then that at time 0, which only a rule of time may take."""

    def __call__(self, exception: Any = True) -> float:
        if self.building:
            _guard_against_use_as_constant(self.name)
        time = self.now and self.now()
        return float(self.table(0.0 if time is None else float(time)))


def _guard_against_use_as_constant(name: str) -> None:
    """Keep a model from taking a time-varying parameter's first value and using it for all times.

    The call stack shows which component is asking for the value. The rule of a time-indexed component may do
    so, as it is called again for each time. If any other Param or Var asks, `TypeError` is raised. If code
    outside any component asks, a warning is issued.
    """
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe(2))]
    components = find_components_in_frames(frames)
    asking = [each for each in components if each is not None and not isinstance(each, VaryingParam)]
    fixed = find_objects_running_method(frames, "fix")
    if any(map(_is_evaluated_at_each_time, asking)) and all(map(_is_initial_entry, fixed)):
        return
    if any(isinstance(each, pyo.Param | pyo.Var) for each in asking):
        raise TypeError(f"{name} is made one number")
    if not asking:
        warnings.warn(
            f"parameters.{name} varies in time, but the model takes its value() outside any rule of time, "
            "which is the one at time 0.",
            stacklevel=1,
        )


def _is_evaluated_at_each_time(component: Any) -> bool:
    """Whether a component is indexed by time, and so reads a parameter again for each time."""
    sets = component.index_set().subsets() if component.is_indexed() else ()
    is_constant = isinstance(component, pyo.Param) and is_constant_rule(get_rule(component))
    return any(isinstance(each, ContinuousSet) for each in sets) and not is_constant


def _is_initial_entry(entry: Any) -> bool:
    """Whether this is a time-indexed variable's entry for the first time."""
    if not isinstance(entry, ComponentData) or not _is_evaluated_at_each_time(entry.parent_component()):
        return False
    time = find_time_set(entry.model())
    return TimedComponent(entry.parent_component(), time).split_index(entry.index())[1] == time.first()


def make_varying_parameter(name: str, table: TimeTable) -> Any:
    """Make the Pyomo Param that stands for a parameter given as a table over time."""
    parameter = VaryingParam(name=name, initialize=float(table(0.0)), mutable=True)
    parameter.construct()
    parameter.table, parameter.building = table, True
    return parameter


class SignalRegistry:
    """The known functions of time that a model has used so far, each with its CasADi symbol.

    One that is a multiple of another shares its symbol.
    """

    def __init__(self) -> None:
        self.all: list[tuple[SX, Signal]] = []
        self._known: dict[Hashable, tuple[SX, float]] = {}

    def add_table(self, table: TimeTable) -> SX:
        """The CasADi expression that stands for this table over time. The table is added if it is new."""
        return self._find_or_add_symbol(table, (table.times, table.steps), np.array(table.values))

    def add_steps(self, times: Any, values: Any) -> Any:
        """The symbol of a step function that holds each value until the next; a number if constant."""
        times, values = np.array(times, dtype=float), np.array(values, dtype=float)
        changes = np.append(True, values[1:] != values[:-1])
        if changes.sum() == 1:
            return float(values[0])
        return self.add_table(
            TimeTable(tuple(times[changes].tolist()), tuple(values[changes].tolist()), steps=True)
        )

    def add_called_signal(self, signal: CalledSignal) -> SX:
        """The CasADi expression that stands for a function of time which only a call of its rule can give."""
        return self._find_or_add_symbol(
            signal, (signal.times, signal.scanned.times), np.array(signal.scanned.values)
        )

    def _find_or_add_symbol(self, signal: Signal, kind: Hashable, values: Array) -> SX:
        """The CasADi expression for a function of time: a new symbol, or a multiple of an existing one.

        An existing symbol is reused if its function has the same `kind` (its times and type) and proportional
        `values`. So a table that is twice an earlier one, `w0`, becomes `2 * w0`.
        """
        size = float(values[np.abs(values).argmax()]) if np.isfinite(values).all() and values.any() else 1.0
        fractions, exponents = np.frexp(values / size * 0.7)
        key = kind, np.round(fractions, 11).tobytes(), exponents.tobytes()
        if key not in self._known:
            self.all.append((ca.SX.sym(f"w{len(self.all)}"), signal))
            self._known[key] = self.all[-1][0], size
        symbol, first_size = self._known[key]
        return symbol if size == first_size else size / first_size * symbol
