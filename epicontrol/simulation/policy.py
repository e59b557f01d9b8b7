"""A policy: every control's value on every interval, and how one is read from a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from math import inf, isnan
from typing import Literal

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array, Mask, System
from epicontrol.errors import InputError, suggest_word
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.simulation import mesh
from epicontrol.simulation.labels import find_groups_within
from epicontrol.tables.series.policy import (
    PolicyRow,
    read_schedule,
    split_series,
    warn_of_rows_outside_horizon,
)
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.source import DataFile


@dataclass(frozen=True)
class Policy:
    """The value of every control, for every group, on each interval of time.

    `values[channel, i]` holds on [edges[i], edges[i + 1]), in the model's declared time, before a free
    horizon stretches it. `statics` are the decisions that hold for all time.
    """

    edges: Array
    values: Array
    statics: Array

    @property
    def jump_times(self) -> Array:
        """The edges at which any control changes its value."""
        return self.edges[1:-1][np.any(np.diff(self.values, axis=1) != 0, axis=0)]

    def with_edges(self, edges: Array) -> "Policy":
        """The policy on another time grid, with each control averaged over each new interval."""
        return Policy(edges, mesh.average_onto_grid(self.edges, self.values, edges), self.statics)


def evaluate_control_bounds(system: System, edges: Array) -> tuple[Array, Array, Array]:
    """The model's own lower bound, upper bound and idle value of each control and group, on each interval."""
    fine, both = edges, ca.vertcat(system.lower, system.upper)
    if len(edges) > 2 and not ca.depends_on(both, system.w):
        lower, upper, idle = (
            each.repeat(len(edges) - 1, axis=1) for each in evaluate_control_bounds(system, edges[[0, -1]])
        )
        return lower, upper, idle
    if not system.step and ca.depends_on(both, system.non_step_signals):
        # A bound that varies in time may be tightest inside an interval, so sample it on a fine grid. That
        # grid does not depend on the edges, so that every mesh sees the same bounds.
        usual = mesh.merge_times(
            system, mesh.make_regular_grid(system, mesh.choose_default_interval(system)), system.breakpoints
        )
        times = mesh.split_intervals(usual, np.diff(usual) / system.resolution)
        fine = np.union1d(edges, times[(times > edges[0]) & (times < edges[-1])])
    inside, firsts = mesh.find_midpoints(fine), np.searchsorted(fine, edges[:-1])
    function = system.make_exact_function(system.lower, system.upper)
    ends = [fine[:-1]] if system.step else [fine[:-1], fine[1:]]
    at_ends = [
        evaluate_columns(function, 0, 0, 0, system.evaluate_signals(times, inside), system.theta_values)
        for times in ends
    ]
    lower, upper = (
        np.max([each[0] for each in at_ends], axis=0),
        np.min([each[1] for each in at_ends], axis=0),
    )
    lower, upper = np.maximum.reduceat(lower, firsts, axis=1), np.minimum.reduceat(upper, firsts, axis=1)
    idle = np.array([channel.idle or 0.0 for channel in system.channels]).reshape(-1, 1)
    return lower, upper, np.clip(idle, lower, upper)


def clip_to_bounds(system: System, policy: Policy) -> Policy:
    """The policy cut to this model's bounds, and idle before each control becomes available."""
    starts = [] if system.step else [each.start for each in system.channels if each.start is not None]
    policy = policy.with_edges(mesh.merge_times(system, policy.edges, system.breakpoints, starts))
    lower, upper, idle = evaluate_control_bounds(system, policy.edges)
    too_early = find_unavailable_controls(system, policy.edges) & (
        mesh.find_midpoints(policy.edges) > system.limits_start_time
    )
    return replace(policy, values=np.where(too_early, idle, np.clip(policy.values, lower, upper)))


def find_unavailable_controls(system: System, edges: Array) -> Mask:
    """For each control and group, mark the intervals before the time at which it becomes available."""
    starts = np.array([-np.inf if channel.start is None else channel.start for channel in system.channels])
    return mesh.find_midpoints(edges) < starts.reshape(-1, 1)


def make_idle_policy(system: System) -> Policy:
    """The policy of no intervention: every control at its idle value throughout."""
    steps = mesh.make_regular_grid(system, system.step or mesh.choose_default_interval(system))
    edges = mesh.merge_times(system, steps, [] if system.step else system.breakpoints)
    return Policy(
        edges,
        evaluate_control_bounds(system, edges)[2],
        np.array([static.guess for static in system.statics]),
    )


def convert_to_real_time(system: System, statics: Array, times: Array) -> Array:
    """Convert the model's declared times to real ones. They differ only if a free horizon stretches time."""
    if system.free_horizon is None:
        return times
    return system.start + (times - system.start) * find_time_stretch(system, statics)


def find_time_stretch(system: System, statics: Array) -> float:
    """The real time that passes per unit of the model's declared time: 1, unless the horizon is free."""
    if system.free_horizon is None:
        return 1.0
    return float((statics[system.free_horizon] - system.start) / (system.horizon - system.start))


def read_policy_file(
    system: System,
    file: DataFile,
    base: Policy,
    start_date: date | None,
    use: Literal["policy", "fixed", "guess", "past"],
    only: str | None = None,
    interval: float | None = None,
) -> Policy:
    """Read a policy file, using the policy `base` wherever the file has no row.

    `only` restricts the reading to one control. If the file's points are to be interpolated, they become a
    step function with a step every `interval`, and the first and last values extend to all earlier and later
    times. With `use="past"` they do not extend, and an empty cell is allowed: it is returned as infinity,
    which stands for the idle value. Any warnings are added to `file`.
    """
    model = ModelTime(system.time_unit, start_date)
    rows, joined = read_schedule(file, model, joins_points=use in ("fixed", "guess"), gaps=use == "past")
    steps = [replace(row, value=inf) if isnan(row.value) else row for row in rows]
    if joined:
        edges = mesh.make_regular_grid(
            system, interval or system.step or mesh.choose_default_interval(system)
        )
        edges = convert_to_real_time(system, base.statics, edges)
        steps = [
            step
            for each in split_series(rows)
            for step in _convert_lines_to_steps(each, edges, use != "past")
        ]
    policy = apply_policy_rows(system, steps, file.name, base, only)
    others = {channel.name for channel in system.channels} - {only} if only else set()
    warn_of_unused_rows(system, policy, file, [row for row in rows if row.control not in others])
    return policy


def _convert_lines_to_steps(points: Sequence[PolicyRow], edges: Array, extends: bool) -> list[PolicyRow]:
    """Turn straight lines between points into a row for each interval, with the value at its middle.

    With `extends`, the first and last values also hold before and after the points.
    """
    times, values = [row.start for row in points], [row.value for row in points]
    if not extends:
        edges = np.unique(np.clip([*edges, times[0], times[-1]], times[0], times[-1]))
    levels = np.interp(mesh.find_midpoints(edges), times, values)
    spans = zip(edges[:-1].tolist(), edges[1:].tolist(), levels.tolist(), strict=True)
    return [replace(points[0], start=start, end=end, value=value) for start, end, value in spans]


def warn_of_unused_rows(system: System, policy: Policy, file: DataFile, rows: Sequence[PolicyRow]) -> None:
    """Add a warning to `file` if any control's rows reach before the start or beyond the horizon."""
    statics = {static.name for static in system.statics}
    last = float(convert_to_real_time(system, policy.statics, np.array(system.until)))
    warn_of_rows_outside_horizon(
        file, [row for row in rows if row.control not in statics], system.start, last
    )


def apply_policy_rows(
    system: System, rows: Sequence[PolicyRow], where: str, base: Policy, only: str | None = None
) -> Policy:
    """The policy `base`, overwritten by the rows of a policy table.

    `only` keeps one control's rows, and `where` begins any error.
    """
    names = list(dict.fromkeys(channel.name for channel in system.channels))
    static_names = [static.name for static in system.statics]
    statics = base.statics.copy()
    by_target: dict[tuple[str, str], list[PolicyRow]] = {}
    single_column = only is not None and len({row.control for row in rows} - set(names)) == 1
    for row in rows:
        name = row.control if row.control in (*names, *static_names) or not single_column else None
        name = name or only or (names[0] if len(names) == 1 else None)
        if name is None:
            raise InputError(f"{where}: needs a column `control`, as the model has {', '.join(names)}.")
        if name in static_names:
            statics[static_names.index(name)] = row.value
        elif name not in names:
            raise InputError(
                f"{where}, line {row.line}: control {name} is unknown. {suggest_word(name, names)}"
            )
        elif only in (None, name):
            by_target.setdefault((name, row.group or "all"), []).append(row)
    if only and not by_target:
        raise InputError(f"{where}: has no row for the control {only}.")

    speed = find_time_stretch(system, statics)
    tables = {
        target: np.array(sorted((row.start, row.end, row.value) for row in target_rows)).T
        for target, target_rows in by_target.items()
    }
    for table in tables.values():
        table[:2] = np.minimum(system.start + (table[:2] - system.start) / speed, system.until)
    edges = mesh.merge_times(system, base.edges, *(table[:2] for table in tables.values()))
    inside = mesh.find_midpoints(edges)
    values = base.values[:, mesh.find_intervals(base.edges, inside)]
    written = np.zeros(values.shape, dtype=bool)
    for (name, label), (starts, ends, levels) in tables.items():
        place = f"{where}, line {by_target[name, label][0].line}"
        channels = find_group_channels(system, name, label, place)
        latest_row = np.maximum(np.searchsorted(starts, inside, side="right") - 1, 0)
        covered = (starts[latest_row] <= inside) & (inside < ends[latest_row])
        cells = np.ix_(channels, covered)
        if written[cells].any():
            raise InputError(f"{place}: group {label} overlaps another group of {name} at the same time.")
        written[cells], values[cells] = True, levels[latest_row[covered]]
    return replace(base, edges=edges, values=values, statics=statics)


def find_group_channels(system: System, control: str, label: str, where: str) -> list[int]:
    """The rows of the control vector that belong to one control and to the groups that a label includes."""
    channels = system.find_channels(control)
    groups = [system.channels[index].group for index in channels]
    if not (places := find_groups_within(label, groups, where)):
        advice = suggest_word(label, dict.fromkeys([*groups, "all"]))
        raise InputError(f"{where}: {control} has no group within {label}. {advice}")
    return [channels[place] for place in places]
