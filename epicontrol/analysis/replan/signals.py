"""What a planner is told about the epidemic: which series, at what times, how late and how noisy."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, System, column
from epicontrol.errors import InputError
from epicontrol.problem.problem import Problem
from epicontrol.scenario.replan_settings import ReplanSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.series import explain_unknown_series, express_series, find_series, list_series
from epicontrol.tables.time_units import days_in

_MOST_TIMES = 10_000


@dataclass(frozen=True)
class Signals:
    """`delays` and `noises` have an entry for each name. Each series has a figure at each of `times`."""

    names: tuple[str, ...]
    delays: Array
    noises: Array
    interval: float
    times: Array

    def expressions(self, system: System) -> SX:
        return column([express_series(system, name) for name in self.names])


def signals_of(problem: Problem, settings: ReplanSettings, reviews: Array, every: float) -> Signals | None:
    """None if the scenario names no signal, and the planner sees the true state."""
    system = problem.system

    def place(key: str) -> str:
        return problem.scenario.place(f"replan.{key}")

    if settings.signal is None:
        if given := sorted(settings.model_fields_set - {"every"}):
            choices = list_series(system)
            raise InputError(
                f"{place(given[0])} needs replan.signal, the series that the planner observes. "
                f"Choose from: {', '.join(choices)}."
            )
        return None
    names = settings.signal
    mistakes = [f"{place('signal')} {name} {fault}" for name in names if (fault := _fault(system, name))]
    for key, value in (("delay", settings.delay), ("noise", settings.noise)):
        if isinstance(value, tuple) and len(value) != len(names):
            mistakes.append(f"{place(key)} lists {len(value)}, but replan.signal lists {len(names)}.")
    interval = settings.interval or _usual_interval(system, every)
    for key, lengths in (("delay", np.ravel(settings.delay or 0.0)), ("interval", np.array([interval]))):
        if system.step and np.abs(lengths - system.step * np.round(lengths / system.step)).max() > 1e-6:
            mistakes.append(f"{place(key)} must be a multiple of the model's time step, {system.step:g}.")
    if (system.until - system.start) / interval > _MOST_TIMES:
        mistakes.append(f"{place('interval')} is {interval:g}, which makes over {_MOST_TIMES:,} figures.")
    if mistakes:
        raise InputError(*mistakes)
    delays, noises = (np.broadcast_to(each or 0.0, len(names)) for each in (settings.delay, settings.noise))
    last = reviews[-2] + 1e-9 * (system.horizon - system.start)
    if (first := system.start + interval + delays.max()) > last:
        raise InputError(
            f"{place('delay' if delays.max() >= interval else 'interval')} is too long: the first figure of "
            f"{names[delays.argmax()]} would come at time {first:g}, and the last review is at "
            f"{reviews[-2]:g}."
        )
    times = mesh.regular(system, interval)[1:]
    return Signals(names, delays, noises, interval, times[times <= last])


def _fault(system: System, name: str) -> str | None:
    if not find_series(system, name).rows:
        return explain_unknown_series(system, name)
    if not ca.depends_on(system.unsmoothed([express_series(system, name)])[0], system.x):
        return "does not depend on the epidemic, so nothing can be learnt from it."
    return None


def _usual_interval(system: System, every: float) -> float:
    """A day, or one unit of time where that is longer or unknown. Every review has a new figure."""
    length = min(max(1 / days_in(system.time_unit), 1.0), every)
    return system.step * max(round(length / system.step), 1) if system.step else length
