"""The past: what the controls have already done, and so can no longer be chosen.

The past ends "today", with the last row of any control's `past` file. Wherever no row gives a value before
then, the control was idle, or as the scenario fixes it.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from math import inf

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Limit, Mask, System
from epicontrol.errors import InputError, MessageKind, mark_message
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, evaluate_control_bounds, read_policy_file
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.tables.source import DataFile, add_message_once

_UNLISTED, _IDLE = np.nan, inf
"""Markers among a control's past values: the file has no row for that time, or its row has no value."""


def read_past(system: System, name: str, file: DataFile, start_date: date | None, interval: float) -> Policy:
    """Read the file of one control's past values as a policy, with NaN wherever the file has no row."""
    if system.free_horizon is not None:
        raise InputError(f"controls.{name}.past cannot be combined with a free final time.")
    blank = np.full((len(system.channels), 1), _UNLISTED)
    statics = np.array([static.guess for static in system.statics])
    base = Policy(mesh.merge_times(system), blank, statics)
    past = read_policy_file(system, file, base, start_date, "past", name, interval)
    if find_end_of_past(system, [past]) >= system.until:
        text = f"{file.name}: as a past, it reaches the horizon, so nothing is left to choose."
        add_message_once(file.warnings, mark_message(MessageKind.HORIZON, text))
    return past


def find_end_of_past(system: System, pasts: Iterable[Policy]) -> float:
    """The latest time that any control's past covers, or the model's start if there is none."""
    ends = [end for past in pasts for end in past.edges[1:][~np.isnan(past.values).all(axis=0)]]
    return float(max(ends, default=system.start))


def find_first_gap(past: Policy, today: float, channels: list[int]) -> tuple[float, float] | None:
    """The start and end of the first stretch before today that a control's past leaves out, if any."""
    unlisted = np.isnan(past.values[channels]).any(axis=0) & (past.edges[:-1] < today)
    if not unlisted.any():
        return None
    first = int(unlisted.argmax())
    return float(past.edges[first]), min(float(past.edges[first + 1]), today)


def find_past_values(
    system: System, past: Policy | None, channels: list[int], edges: Array, unlisted: Array
) -> Array:
    """The value that a control had in the past, on each interval between `edges`.

    `channels` are the control's rows for the groups that must share one value. `unlisted` gives the values
    wherever `past` has none. Raises `InputError` if a value is outside the model's bounds, or if these groups
    have different values.
    """
    if past is None:
        return unlisted
    key, inside = f"controls.{system.channels[channels[0]].name}.past", mesh.find_midpoints(edges)
    lower, upper, idle = (each[channels] for each in evaluate_control_bounds(system, edges))
    values = past.values[channels][:, mesh.find_intervals(past.edges, inside)]
    values = np.where(values == _IDLE, idle, values)
    outside = np.argwhere((values < lower - 1e-9) | (values > upper + 1e-9))
    if len(outside):
        row, column = outside[0]
        raise InputError(
            f"{key} is {values[row, column]:g} at time {edges[column]:g}, outside the model's range of "
            f"{lower[row, column]:g} to {upper[row, column]:g}."
        )
    values = np.where(np.isnan(values), unlisted, np.clip(values, lower, upper))
    if not np.allclose(values, values[0]):
        raise InputError(f'{key} differs between groups that share one value. Set groups = "each".')
    return values[0]


def find_last_change(values: Array, edges: Array, today: float) -> tuple[float, float]:
    """A control's last value before `today`, and the time at which it changed to that value."""
    done = values[mesh.find_midpoints(edges) < today]
    changes = np.flatnonzero(np.diff(done, prepend=np.nan) != 0)
    return float(done[-1]), float(edges[changes[-1]])


def find_committed_intervals(
    values: Array, edges: Array, may_change: Mask, today: float, min_duration: float
) -> Mask:
    """Mark the intervals after today in which a control must keep the level that it was given in the past.

    With a `min_duration` of 14, a level set 4 days ago is held for 10 more days, and then until the next
    interval at which the control `may_change`.
    """
    until = find_last_change(values, edges, today)[1] + min_duration * (1 - 1e-9)
    if until <= today:
        return np.zeros(len(may_change), dtype=bool)
    released = np.logical_or.accumulate(may_change & (edges[:-1] >= until))
    return (mesh.find_midpoints(edges) > today) & ~released


def with_unit_step_at(system: System, time: float) -> tuple[System, SX]:
    """Add to the system a known function of time that steps from 0 to 1 at `time`, and give its symbol."""
    switch, table = ca.SX.sym("switch"), TimeTable((system.start, time), (0.0, 1.0), steps=True)
    return replace(system, w=ca.vertcat(system.w, switch), signals=(*system.signals, table)), switch


def with_limits_starting_at(system: System, today: float) -> System:
    """Copy the system with its inequality limits applied only from `today`, as the past cannot be changed.

    Limits that apply at a single time are left as they are. Results still report a cap exceeded before today.
    """
    system, caps = replace(system, today=today), {cap.key for cap in system.caps}
    if not system.has_past_and_future or not any(
        each.at is None and not each.equality for each in system.limits
    ):
        return system
    system, binding = with_unit_step_at(system, today)

    def relax_limit_before_today(limit: Limit) -> Limit:
        if limit.at is not None or limit.equality:
            return limit
        # Before today, replace the load by a value well below its bound, so that the constraint is always
        # slack there.
        inside = 0 if limit.name in caps else limit.bound - ca.fabs(limit.bound)
        return replace(limit, load=binding * limit.load + (1 - binding) * inside)

    return replace(system, limits=tuple(map(relax_limit_before_today, system.limits)))


def with_past(plan: Plan, policy: Policy) -> Policy:
    """The policy with its values before today replaced by what was really done."""
    if not plan.has_past:
        return policy
    edges = mesh.merge_times(plan.system, plan.edges, policy.edges)
    done, planned = plan.make_policy(plan.lower).with_edges(edges), policy.with_edges(edges)
    return replace(
        planned, values=np.where(mesh.find_midpoints(edges) < plan.today, done.values, planned.values)
    )


def describe_past(plan: Plan) -> tuple[list[str], list[str]]:
    """Notes and warnings for the result: when the past ends, and how much of each budget it has used."""
    system = plan.system
    if not plan.has_past:
        return [], []
    notes = [f"The past ends on {system.time_unit} {plan.today:g}.", *plan.assumed_idle]
    warnings = []
    if system.limits:
        notes.append("Limits bind from the end of the past. An earlier excess is reported, not forbidden.")
    for lever, values in zip(plan.levers, plan.lower, strict=True):
        budget, used = lever.settings.budget, integrate_past_use(values, plan.edges, plan.today)
        if isinstance(budget, float) and np.isfinite(budget) and used:
            whose = "" if lever.group == "all" else f" for {lever.group}"
            said = f"The past has used {used:.4g} of controls.{lever.name}.budget{whose}, which is {budget:g}"
            if used < budget:
                notes.append(f"{said}.")
            else:
                warnings.append(f"{said}, so none is left. A budget counts from the start.")
    return notes, warnings


def integrate_past_use(values: Array, edges: Array, today: float) -> float:
    """The integral of a control's values up to today, which is how much of its budget the past has used."""
    done = mesh.find_midpoints(edges) < today
    return float(values[done] @ np.diff(edges)[done])
