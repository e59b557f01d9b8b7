"""The simulation's values at given times, which the audit compares with the user's own expressions."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.audit.values import Sample
from epicontrol.declare.system import Array, stack_column
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import convert_to_real_time, find_time_stretch
from epicontrol.simulation.replay import Trajectory

_SPREAD = 24
_FEWEST_IN_TIME = 200
_OFF_GRID = 0.41421356
"""Samples lie this far into a stretch of time, away from the jumps at its ends."""


def choose_sample_times(run: Trajectory, uses_time: bool) -> Array:
    """Choose the times at which the audit compares a trajectory with the model.

    If the model uses time, there is about one in each unit of time, and one between any two jumps. Otherwise
    a few are spread evenly, and the times of the peaks are added.
    """
    system, span = run.system, run.system.horizon - run.system.start
    if system.step:
        edges = run.times
    elif uses_time:
        # Take about one sample per unit of time, and more in a short horizon. The gap is at least four times
        # that at which the rules were scanned for jumps (`resolution`), which avoids needlessly many samples
        # if the unit is short, such as an hour.
        units = mesh.make_regular_grid(system, max(min(1.0, span / _FEWEST_IN_TIME), 4 * system.resolution))
        edges = mesh.merge_times(system, units, run.simulator.landmarks)
    else:
        edges = mesh.merge_times(system, run.times)
    times = np.round(edges[:-1], 9) if system.step else edges[:-1] + _OFF_GRID * np.diff(edges)
    if not uses_time:
        peaks = [
            each.argmax(axis=1)[:_SPREAD]
            for each in (run.excess, run.u, run.evaluate_expressions([system.corners]))
        ]
        chosen = mesh.find_intervals(edges, run.times[np.concatenate(peaks)])
        times = times[np.unique([*np.linspace(0, len(times) - 1, _SPREAD).astype(int), *chosen])]
    # If the optimiser chose the final time, the run may end after the model's time set does. Samples at or
    # after the end of the time set are dropped.
    return times[convert_to_real_time(system, run.policy.statics, times) < system.horizon]


class TrajectorySamples:
    """A simulated trajectory's states, rates, costs and loads at given times.

    The states are interpolated, and all else is what the system's equations give for them.
    """

    def __init__(self, run: Trajectory, times: Array) -> None:
        self._run, self.times = run, times
        system = self._system = run.system
        self.real_times = convert_to_real_time(system, run.policy.statics, times)
        self.speed = find_time_stretch(system, run.policy.statics)
        before = run.find_columns(times)
        after = np.minimum(before + 1, len(run.times) - 1)
        lengths = run.times[after] - run.times[before]
        shares = np.clip((times - run.times[before]) / np.where(lengths > 0, lengths, np.inf), 0, 1)
        self.x = run.x[:, before] + np.round(shares, 8) * (run.x[:, after] - run.x[:, before])
        self._u = run.u[:, before]
        signals = system.evaluate_signals(times, times + 1e-6 * (system.step or 0.0))
        self._point = self.x, self._u, run.policy.statics, signals, system.theta_values
        (change,) = evaluate_columns(run.simulator.dynamics, *self._point)
        self.rates = (change - self.x) / system.step if system.step else change / self.speed
        self.costs, loads, bounds = evaluate_columns(run.simulator.checked, *self._point)
        self._gaps = loads - bounds
        self._limits: dict[str, list[int]] = {}
        for row, limit in enumerate(system.limits):
            self._limits.setdefault(limit.name, []).append(row)

    def _evaluate_expressions(self, expressions: list[Any]) -> Array:
        return evaluate_columns(self._system.make_exact_function(stack_column(expressions)), *self._point)[0]

    @cached_property
    def cap_loads(self) -> Array:
        return self._evaluate_expressions([cap.load for cap in self._system.caps])

    @cached_property
    def cap_limits(self) -> Array:
        return self._evaluate_expressions([cap.bound for cap in self._system.caps])

    @cached_property
    def cost_rates(self) -> Array:
        """How quickly each running cost grows."""
        rows = [ca.which_depends(cost.value, self._system.x, 1, False) for cost in self._system.costs]
        return np.array([self.rates[np.array(each, dtype=bool)].sum(axis=0) for each in rows])

    def iterate_variables(self) -> Iterator[tuple[Any, Array]]:
        """Yield each variable's component and index without time, with its values at the sample times."""
        declaration = self._system.declaration
        assert declaration is not None
        algebraic = (
            self._evaluate_expressions([self._system.algebraic]) if declaration.algebraic else np.zeros(0)
        )
        yield from zip(declaration.rates, self.rates, strict=False)
        yield from zip(declaration.states, self.x, strict=False)
        yield from zip(declaration.controls, self._u, strict=True)
        yield from zip(declaration.algebraic, algebraic, strict=True)

    def get_limit_gaps(self, limit_name: str, sample: Sample) -> Array:
        """The load less the bound at these samples, with a row for each limit of this name."""
        return self._gaps[self._limits.get(limit_name, [])][:, sample]

    def find_sample_of_limit(self, name: str) -> int | None:
        """The sample nearest to the one time at which the named limit applies; None if there is none."""
        times = [self._system.limits[row].at for row in self._limits.get(name, [])]
        return int(np.abs(self.times - times[0]).argmin()) if times and times[0] is not None else None
