"""Make a `Plan` from a scenario's control settings: who shares a value, when it may change, and its limits.

`with_peak_as_cost` turns a plan into the problem of keeping one load as low as possible.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from functools import reduce
from typing import Any, Final

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.combine import strip_member_tag
from epicontrol.declare.system import Array, Limit, PricedLimit, Quantity, State, System, stack_column
from epicontrol.errors import InputError, UnknownControlError, suggest_word
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.problem.past import (
    find_committed_intervals,
    find_end_of_past,
    find_first_gap,
    find_last_change,
    find_past_values,
    integrate_past_use,
    read_past,
    with_limits_starting_at,
    with_unit_step_at,
)
from epicontrol.problem.plan import Lever, Plan
from epicontrol.scenario.settings import IDLE, ControlSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import (
    Policy,
    evaluate_control_bounds,
    find_group_channels,
    find_unavailable_controls,
    make_idle_policy,
    read_policy_file,
)
from epicontrol.tables.source import DataFile

_SCHEDULES: Final = ("fixed", "guess")
_PER_GROUP_KEYS = ("lower", "upper", "budget", "guess", "fixed")


def make_plan(system: System, controls: Mapping[str, ControlSettings], start_date: date | None) -> Plan:
    """Apply the scenario's settings for each control to a model, giving what the optimiser may choose."""
    names = list(dict.fromkeys(channel.name for channel in system.channels))
    if unknown := [name for name in controls if name not in names]:
        error = UnknownControlError(
            *(f"controls.{name} is unknown. {suggest_word(name, names)}" for name in unknown)
        )
        error.names = unknown
        raise error
    levers = [
        lever for name in names for lever in _make_levers(system, name, controls.get(name, ControlSettings()))
    ]
    grids = [_make_control_grid(system, lever.interval) for lever in levers]
    idle = make_idle_policy(system)
    intervals = {lever.name: lever.interval for lever in levers}
    schedules: dict[tuple[str, str], Policy] = {
        (name, key): read_policy_file(system, file, idle, start_date, key, name, intervals[name])
        for name, settings in controls.items()
        for key in _SCHEDULES
        if isinstance(file := getattr(settings, key), DataFile)
    }
    pasts = {
        name: read_past(system, name, each.past, start_date, intervals[name])
        for name, each in controls.items()
        if each.past
    }
    if system.step:
        edges = idle.edges
    else:
        starts = [channel.start for channel in system.channels if channel.start is not None]
        switches = [policy.jump_times for (_, key), policy in schedules.items() if key == "fixed"]
        switches += [past.edges for past in pasts.values()]
        edges = mesh.merge_times(system, *grids, system.breakpoints, starts, *switches)

    model_bounds = evaluate_control_bounds(system, edges)
    closed = _mark_forced_idle_intervals(system, edges)
    rows = [
        _make_bounds_idle_and_guess(system, lever, edges, model_bounds, closed, schedules) for lever in levers
    ]
    lower, upper, rest, guess = np.array(rows).reshape(len(levers), 4, len(edges) - 1).transpose(1, 0, 2)
    changes = np.array(
        [np.diff(mesh.find_intervals(grid, mesh.find_midpoints(edges)), prepend=-1) > 0 for grid in grids],
        dtype=bool,
    ).reshape(lower.shape)
    today = find_end_of_past(system, pasts.values())
    if today > system.start:
        # Round today to an edge of the time grid. In a discrete-time model the past may end part-way through
        # a step, which then counts as past if its midpoint is.
        today = float(edges[np.count_nonzero(mesh.find_midpoints(edges) < today)])
        for row, lever in enumerate(levers):
            unlisted = lower[row] if _is_control_fixed(system, lever) else rest[row]
            done = find_past_values(system, pasts.get(lever.name), list(lever.channels), edges, unlisted)
            lower[row], upper[row] = _apply_past_to_bounds(
                done, today, lever, edges, changes[row], lower[row], upper[row]
            )
    # Also allow a change at the start and end of any interval in which the bounds fix the value, so that the
    # fixed value is not forced on the neighbouring intervals.
    pinned = lower == upper
    changes = changes | pinned | np.roll(pinned, 1, axis=1)
    # A value that holds over several intervals must meet the tightest of their bounds.
    for row, opens in enumerate(changes):
        block, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
        lower[row] = np.maximum.reduceat(lower[row], first)[block]
        upper[row] = np.minimum.reduceat(upper[row], first)[block]
    guesses = [policy for (_, key), policy in schedules.items() if key == "guess"]
    statics = guesses[0].statics if guesses else idle.statics
    return Plan(
        _with_budgets(
            with_limits_starting_at(system, today),
            levers,
            [integrate_past_use(row, edges, today) for row in lower],
        ),
        tuple(levers),
        edges,
        lower,
        upper,
        np.clip(rest, lower, upper),
        changes,
        guess,
        statics,
        bool(guesses),
        tuple(dict.fromkeys(_note_controls_assumed_idle(system, levers, pasts, today))),
    )


def _note_controls_assumed_idle(
    system: System, levers: list[Lever], pasts: Mapping[str, Policy], today: float
) -> Iterator[str]:
    """Yield a note for each control that is assumed to have been idle, as its past is missing or has gaps."""
    if today <= system.start:
        return
    for lever in levers:
        if _is_control_fixed(system, lever):
            continue
        if lever.settings.past is None:
            yield f"{lever.name} has no past, so it was idle until {system.time_unit} {today:g}."
        elif gap := find_first_gap(pasts[lever.name], today, list(lever.channels)):
            yield (
                f"{lever.settings.past.name} leaves out part of the past of {lever.name}, first from "
                f"{system.time_unit} {gap[0]:g} to {gap[1]:g}. It was idle wherever there is no row."
            )


def _is_control_fixed(system: System, lever: Lever) -> bool:
    """Whether the scenario or the model fixes this control's value."""
    return lever.settings.fixed is not None or system.channels[lever.channels[0]].fixed is not None


def _apply_past_to_bounds(
    done: Array,
    today: float,
    lever: Lever,
    edges: Array,
    may_change: NDArray[np.bool_],
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """A control's lower and upper bounds on each interval, given its past values, `done`.

    Before today, both bounds are the past value. After today, the control is held at zero (where its lower
    bound allows) if the past used up its budget, and at its last level until that has lasted `min_duration`.
    """
    settings, over = lever.settings, mesh.find_midpoints(edges) < today
    lower, upper = np.where(over, done, lower), np.where(over, done, upper)
    if isinstance(settings.budget, float) and integrate_past_use(done, edges, today) >= settings.budget:
        upper = np.where(lower == 0, lower, upper)
    level = find_last_change(done, edges, today)[0]
    if settings.min_duration and level in (settings.levels or ()):
        held = find_committed_intervals(done, edges, may_change, today, settings.min_duration) & (
            lower < upper
        )
        lower, upper = np.where(held, level, lower), np.where(held, level, upper)
    return lower, upper


def _make_control_grid(system: System, interval: float) -> Array:
    """The times at which a control may change: every `interval` up to the scenario's horizon.

    The grid goes on through any aftermath, the later time in which costs still count but controls are idle.
    Nothing is optimised there, so its spacing is the default one if that is longer than `interval`.
    """
    until_horizon = mesh.make_regular_grid(replace(system, horizon=system.until, aftermath=0.0), interval)
    later = mesh.make_regular_grid(
        system, max(interval, mesh.choose_default_interval(replace(system, aftermath=0.0)))
    )
    return mesh.merge_times(system, until_horizon, later[later > system.until])


def _make_levers(system: System, control: str, settings: ControlSettings) -> list[Lever]:
    """Divide a control into one lever for each set of groups that share a value, checking its settings."""
    key = f"controls.{control}"
    channels = {index: channel for index, channel in enumerate(system.channels) if channel.name == control}
    interval = (
        settings.interval or next(iter(channels.values())).interval or mesh.choose_default_interval(system)
    )
    if system.step and (mesh.is_fractional_step_count(system, interval) or interval < system.step):
        raise InputError(f"{key}.interval must be a multiple of the model's time step, {system.step:g}.")
    if settings.groups == "each" or isinstance(settings.fixed, DataFile | str):
        groups = {channel.group: [index] for index, channel in channels.items()}
    else:
        labels = ("all",) if settings.groups == "all" else settings.groups
        groups = {label: find_group_channels(system, control, label, f"{key}.groups") for label in labels}
    counts = np.bincount(
        [index for group in groups.values() for index in group], minlength=len(system.channels)
    )
    for index, channel in channels.items():
        if counts[index] != 1:
            problem = "leaves out" if counts[index] == 0 else "counts twice"
            raise InputError(f"{key}.groups {problem} the model's group {channel.group}.")
    for field in _PER_GROUP_KEYS:
        setting = getattr(settings, field)
        if isinstance(setting, tuple) and len(setting) != len(groups):
            raise InputError(
                f"{key}.{field} has {len(setting)} values but the control has {len(groups)} "
                f"({', '.join(groups)}); the lists must be of equal length."
            )
    levers = [
        Lever(
            control,
            label,
            tuple(group),
            interval,
            settings.model_copy(update=_pick_group_settings(settings, place)),
        )
        for place, (label, group) in enumerate(groups.items())
    ]
    return sorted(levers, key=lambda lever: lever.channels)


def _pick_group_settings(settings: ControlSettings, group_index: int) -> dict[str, Any]:
    """One group's entry from each of a control's settings that is a list with an entry for each group."""
    lists = {field: getattr(settings, field) for field in _PER_GROUP_KEYS}
    return {field: setting[group_index] for field, setting in lists.items() if isinstance(setting, tuple)}


def _mark_forced_idle_intervals(system: System, edges: Array) -> NDArray[np.bool_]:
    """Mark, for each control and group, the intervals in which it must stay idle.

    They lie before its start, in the aftermath, or where a hard cap on it is zero.
    """
    inside = mesh.find_midpoints(edges)
    closed = find_unavailable_controls(system, edges) | (inside > system.until)
    for cap in system.caps:
        if cap.hard and ca.depends_on(cap.load, system.u):
            signals = system.evaluate_signals(edges[:-1], inside)
            (limit,) = evaluate_columns(
                system.make_exact_function(cap.bound), 0, 0, 0, signals, system.theta_values
            )
            if not ca.depends_on(cap.bound, ca.vertcat(system.x, system.u, system.s)):
                closed |= np.outer(ca.which_depends(cap.load, system.u, 1, False), limit[0] == 0)
    return closed


def _make_bounds_idle_and_guess(
    system: System,
    lever: Lever,
    edges: Array,
    model_bounds: tuple[Array, Array, Array],
    closed: NDArray[np.bool_],
    schedules: dict[tuple[str, str], Policy],
) -> list[Array]:
    """One control's lower bound, upper bound, idle value and guess on each interval, from its settings."""
    channels, settings, key = list(lever.channels), lever.settings, f"controls.{lever.name}"
    lowest, highest, idle = (
        model_bounds[0][channels].max(axis=0),
        model_bounds[1][channels].min(axis=0),
        model_bounds[2][channels].mean(axis=0),
    )

    def read_setting_by_interval(field: str, default: Any) -> Array:
        """A control's setting, such as "lower", as a value for each interval, or `default` if not set.

        A value outside the model's range for the control is refused, unless it is a guess read from a file.
        """
        value = getattr(settings, field)
        if value is None:
            return np.broadcast_to(np.nan if default is None else default, idle.shape).astype(float)
        if isinstance(value, DataFile):
            row = schedules[lever.name, field].with_edges(edges).values[channels].mean(axis=0)
        else:
            row = np.full(idle.shape, value)
        outside = (row < lowest.min() - 1e-9) | (row > highest.max() + 1e-9)
        if outside.any() and not (field == "guess" and isinstance(value, DataFile)):
            raise InputError(
                f"{key}.{field} is {row[outside][0]:g}, outside the model's range for {lever.name}, "
                f"{lowest.min():g} to {highest.max():g}."
            )
        return np.clip(row, lowest, highest)

    lower, upper = read_setting_by_interval("lower", lowest), read_setting_by_interval("upper", highest)
    if settings.levels:
        if min(settings.levels) < lower.max() or max(settings.levels) > upper.min():
            raise InputError(
                f"{key}.levels must lie between its bounds, {lower.max():g} and {upper.min():g}."
            )
    elif settings.min_duration:
        raise InputError(f"{key}.min_duration needs `levels`.")
    if settings.budget == 0 and not lower.any():
        upper = lower
    usual = system.channels[channels[0]].fixed
    fixed = idle if settings.fixed == IDLE else read_setting_by_interval("fixed", usual)
    if not np.isnan(fixed).any():
        lower = upper = fixed
    elif np.any(lower > upper):
        raise InputError(f"{key}.lower is above its upper bound, {upper.min():g}.")
    shut = closed[channels].any(axis=0)
    return [
        np.where(shut, idle, lower),
        np.where(shut, idle, upper),
        idle,
        read_setting_by_interval("guess", None),
    ]


def _with_budgets(system: System, levers: list[Lever], spent: list[float]) -> System:
    """Add each control's budget to the system: a state for its integral over time, with a limit at the end.

    The integral includes the past, whose use is `spent` for each lever. If that already exceeds the budget,
    the limit is raised to it, so that the problem stays feasible but no more can be spent.
    """
    for lever, past in zip(levers, spent, strict=True):
        budget = lever.settings.budget
        if not isinstance(budget, float) or np.isinf(budget):
            continue
        key, used, allowed = f"controls.{lever.name}.budget", ca.SX.sym("used"), ca.SX.sym("budget")
        # If the past overspent, the bound is the amount spent, and not the budget's symbol. The budget's
        # shadow price is then zero, which is right, as a little more budget would allow no more spending.
        bound = ca.SX(past) if past and past > budget else allowed
        rate = system.u[lever.channels[0]]
        if system.free_horizon is not None:
            rate *= (system.s[system.free_horizon] - system.start) / (system.horizon - system.start)
        theta = ca.vertsplit(system.theta)
        name = key if lever.group == "all" else f"{key} ({lever.group})"
        system = replace(
            system,
            x=ca.vertcat(system.x, used),
            theta=stack_column([*theta[: len(system.prices)], allowed, *theta[len(system.prices) :]]),
            states=(*system.states, State("")),
            prices=(
                *system.prices,
                PricedLimit(key, lever.group, budget, f"{lever.name} {system.time_unit}"),
            ),
            initial=ca.vertcat(system.initial, 0),
            dynamics=ca.vertcat(system.dynamics, used + system.step * rate if system.step else rate),
            limits=(*system.limits, Limit(name, used, bound, system.until)),
        )
    return system


def with_peak_as_cost(plan: Plan, key: str) -> Plan:
    """Copy the plan with one cost in place of the others: the peak ratio of load to capacity for cap `key`.

    The peak is taken from today, and in the worst member of an ensemble. The capacity is made unlimited in
    the model's equations too. Otherwise the extra deaths from overload would lower the load, and so the peak.
    """
    system = plan.system
    caps = [cap for cap in system.caps if strip_member_tag(cap.key) == key]
    keys = {cap.key for cap in caps}
    lifted, is_counted = system.lift_caps(keys), 1
    if system.has_past_and_future:
        lifted, is_counted = with_unit_step_at(lifted, plan.today)
    lifted = replace(
        lifted,
        sign=1.0,
        costs=(
            Quantity("peak", reduce(ca.fmax, [is_counted * cap.load / cap.bound for cap in caps]), peak=True),
        ),
        limits=tuple(limit for limit in lifted.limits if limit.name not in keys),
        caps=tuple(each for each in lifted.caps if each.key not in keys),
    )
    return replace(plan, system=lifted)
