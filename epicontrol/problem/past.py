"""What a control has already done, and so can no longer be chosen."""

from dataclasses import replace
from datetime import date
from math import inf

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array, System
from epicontrol.errors import InputError
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, bounds, from_file
from epicontrol.tables.source import DataFile
from epicontrol.tables.timetable import TimeTable

OPEN, IDLE = np.nan, inf
"""Marks among a past's values: the table has no row there, or its row has no value."""


def read_past(system: System, name: str, file: DataFile, start_date: date | None, interval: float) -> Policy:
    if system.free_horizon is not None:
        raise InputError(f"controls.{name}.past cannot be combined with a free final time.")
    blank = np.full((len(system.channels), 1), OPEN)
    statics = np.array([static.guess for static in system.statics])
    base = Policy(mesh.merged(system), blank, statics)
    return from_file(system, file, base, start_date, "past", name, interval)


def past_values(system: System, past: Policy, channels: list[int], edges: Array) -> Array:
    """The value that these channels shared on each interval; NaN where it is still to be chosen."""
    key, inside = f"controls.{system.channels[channels[0]].name}.past", mesh.middles(edges)
    lower, upper, idle = (each[channels] for each in bounds(system, edges))
    values = past.values[channels][:, mesh.containing(past.edges, inside)]
    values = np.where(values == IDLE, idle, values)
    for row, column in np.argwhere((values < lower - 1e-9) | (values > upper + 1e-9))[:1]:
        raise InputError(
            f"{key} is {values[row, column]:g} at time {edges[column]:g}, outside the model's range of "
            f"{lower[row, column]:g} to {upper[row, column]:g}."
        )
    if not np.allclose(values, values[0], equal_nan=True):
        raise InputError(f'{key} differs between groups that share one value. Set groups = "each".')
    return np.clip(values, lower, upper)[0]


def with_caps_from(system: System, today: float) -> System:
    """Hard caps bind only from `today`, as nothing can mend an earlier excess. Results still report it."""
    hard = {cap.key for cap in system.caps if cap.hard}
    if not hard or not system.start < today < system.horizon:
        return system
    binding = ca.SX.sym("binding")
    return replace(
        system,
        w=ca.vertcat(system.w, binding),
        signals=(*system.signals, TimeTable((system.start, today), (0.0, 1.0), steps=True)),
        limits=tuple(
            replace(limit, load=binding * limit.load) if limit.name in hard else limit
            for limit in system.limits
        ),
    )
