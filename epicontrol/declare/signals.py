"""Known functions of time inside a declaration."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.base.param import ScalarParam

from epicontrol.declare.system import Array, Signal
from epicontrol.tables.timetable import TimeTable

_CHEBYSHEV_DEGREE = 200
_MAX_SAMPLES = 5_000


class VaryingParam(ScalarParam):
    """A parameter given as a table. In an equation it is the value at that equation's time."""

    table: TimeTable


def varying(name: str, table: TimeTable) -> Any:
    parameter = VaryingParam(name=name, initialize=float(table(0.0)), mutable=True)
    parameter.construct()
    parameter.table = table
    return parameter


def recognise(sample: Callable[[float], Array], start: float, end: float) -> list[Signal | float] | None:
    """Each entry of `sample(t)` as a constant, a smooth function or a table on whole times; else None.

    A candidate is accepted only if it reproduces the function at times that it was not made from.
    """
    trial_times = start + (end - start) * np.random.default_rng(0).random(40)
    trial = np.array([sample(time) for time in trial_times])
    found: list[Signal | float | None] = [None] * trial.shape[1]
    for candidates in (_smooth, _steps, _lines):
        if all(each is not None for each in found):
            break
        for index, candidate in enumerate(candidates(sample, start, end)):
            size = np.abs(trial[:, index]).max()
            fits = np.allclose(
                candidate if isinstance(candidate, float) else candidate(trial_times),
                trial[:, index],
                rtol=0,
                atol=1e-9 * size,
            )
            if found[index] is None and fits:
                found[index] = candidate
    return None if any(each is None for each in found) else [each for each in found if each is not None]


def _smooth(sample: Callable[[float], Array], start: float, end: float) -> list[Signal | float]:
    times = start + (end - start) * (np.polynomial.chebyshev.chebpts1(_CHEBYSHEV_DEGREE + 1) + 1) / 2

    def polynomial(values: Array) -> Signal | float:
        if np.ptp(values) == 0:
            return float(values[0])
        fit = np.polynomial.Chebyshev.fit(times, values, _CHEBYSHEV_DEGREE, domain=[start, end])
        fit = fit.trim(1e-13 * np.abs(values).max())
        return lambda at: np.asarray(fit(np.clip(at, start, end)))

    return [polynomial(values) for values in np.array([sample(time) for time in times]).T]


def _whole_times(start: float, end: float) -> Array:
    if end - start > _MAX_SAMPLES:
        return np.array([start, end])
    return np.unique([start, *np.arange(np.ceil(start), end), end])


def _steps(sample: Callable[[float], Array], start: float, end: float) -> list[Signal | float]:
    times = _whole_times(start, end)
    columns = np.array([sample(time) for time in (times[1:] + times[:-1]) / 2]).T
    return [steps_table(times[:-1], values) for values in columns]


def _lines(sample: Callable[[float], Array], start: float, end: float) -> list[Signal | float]:
    times = _whole_times(start, end)
    columns = np.array([sample(time) for time in times]).T
    return [TimeTable(tuple(times), tuple(values), steps=False) for values in columns]


def steps_table(times: Array, values: Array) -> TimeTable:
    changes = np.append(True, np.diff(values) != 0)
    return TimeTable(tuple(times[changes]), tuple(values[changes]), steps=True)
