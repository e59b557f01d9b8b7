"""Read a scenario's `[options]` as policies, and refuse those that cannot be carried out."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from epicontrol.errors import InputError, suggest_word
from epicontrol.problem.problem import Problem
from epicontrol.scenario.analysis_settings import BriefSettings, MeasureSettings, OptionSettings
from epicontrol.scenario.settings import is_number
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import (
    Policy,
    clip_to_bounds,
    evaluate_control_bounds,
    find_group_channels,
    find_unavailable_controls,
)
from epicontrol.surveillance.calendar import Calendar
from epicontrol.tables.cells.time_units import estimate_days_in

_NEAR_TERM_DAYS = 56
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Measure:
    """One control's value for some groups, on [start, end). `number` is its place in the option's list."""

    number: int
    control: str
    group: str
    channels: tuple[int, ...]
    start: float
    end: float
    value: float


@dataclass(frozen=True)
class Option:
    """Some dated measures, and whether the controls are `then` to "optimise", to "lift" or to "keep"."""

    name: str
    measures: tuple[Measure, ...]
    then: str
    end: float
    """When the last measure ends, or today if there is none."""


def find_near_term_end(problem: Problem, today: float) -> float:
    """The end of the near term: `brief.until`, or eight weeks from today or, if sooner, the horizon."""
    system, scenario = problem.system, problem.scenario
    until = (scenario.settings.brief or BriefSettings()).until
    calendar, place = Calendar(scenario.start_date, system.time_unit), scenario.locate_key("brief.until")
    if until is None:
        end = min(today + _NEAR_TERM_DAYS / estimate_days_in(system.time_unit, 1.0), system.until)
    else:
        end = calendar.to_model_time(until, place)
    if not today < end <= system.until:
        raise InputError(
            f"{place} is {calendar.format_time(end)}, but must be after today, "
            f"{calendar.format_time(today)}, and no later than the horizon, "
            f"{calendar.format_time(system.until)}."
        )
    return (
        float(today + system.step * np.ceil((end - today) / system.step - _ROUNDING)) if system.step else end
    )


def read_options(problem: Problem, today: float, reserved: tuple[str, ...] = ()) -> list[Option]:
    """Read the scenario's options. All their mistakes are raised together, each with its option's name."""
    if problem.system.free_horizon is not None:
        raise InputError(
            f"{problem.scenario.locate_key('options')} cannot be combined with a free final time."
        )
    options, mistakes = [], []
    for name, settings in (problem.scenario.settings.options or {}).items():
        place = problem.scenario.locate_key(f"options.{name}")
        try:
            if name in reserved or not name.strip():
                raise InputError(f"this name is {'taken' if name.strip() else 'empty'}. Choose another.")
            options.append(_read_option(problem, today, name, settings))
        except InputError as error:
            mistakes += [f"{place}: {each}" for each in error.args]
    if mistakes:
        raise InputError(*mistakes)
    return options


def _read_option(problem: Problem, today: float, name: str, settings: OptionSettings) -> Option:
    calendar = Calendar(problem.scenario.start_date, problem.system.time_unit)
    measures, mistakes = [], []
    for number, each in enumerate(settings.measures, 1):
        try:
            measures += _read_measure(problem, calendar, today, number, each)
        except InputError as error:
            mistakes.append(f"measure {number}: {error}")
    mistakes += [
        f"measures {one.number} and {other.number} overlap: both set {one.control} on "
        f"{calendar.format_time(max(one.start, other.start))}. A measure is over on the day that it ends."
        for one, other in combinations(measures, 2)
        if set(one.channels) & set(other.channels) and max(one.start, other.start) < min(one.end, other.end)
    ]
    if mistakes:
        raise InputError(*mistakes)
    return Option(name, tuple(measures), settings.then, max((each.end for each in measures), default=today))


def _read_measure(
    problem: Problem, calendar: Calendar, today: float, number: int, settings: MeasureSettings
) -> list[Measure]:
    """Read one entry of an option's `measures`, which gives a `Measure` for each control that it sets."""
    system, levels, when = problem.system, settings.model_extra or {}, calendar.format_time
    if unknown := [name for name in levels if name not in system.control_labels]:
        valid = [*system.control_labels, *MeasureSettings.model_fields]
        raise InputError(" ".join(f"{name} is no control. {suggest_word(name, valid)}" for name in unknown))
    if not levels:
        raise InputError(f"it sets no control. The model has {', '.join(system.control_labels) or 'none'}.")
    start = today if settings.start is None else calendar.to_model_time(settings.start, "start")
    end = system.until if settings.end is None else calendar.to_model_time(settings.end, "end")
    for key, time in (("starts", start), ("ends", end)):
        if time < today - _ROUNDING:
            raise InputError(
                f"it {key} on {_format_any_time(calendar, time)}, in the past. Today is {when(today)}."
            )
        if time > system.until + _ROUNDING:
            raise InputError(
                f"it {key} on {_format_any_time(calendar, time)}, after the horizon, {when(system.until)}."
            )
        if mesh.is_fractional_step_count(system, time - system.start):
            raise InputError(f"it {key} on {when(time)}, within one of the model's steps of {system.step:g}.")
    if end <= start:
        raise InputError(f"it ends on {when(end)}, which is not after its start, {when(start)}.")
    edges = np.array([start, end])
    lower, upper, idle = evaluate_control_bounds(system, edges)
    is_early = find_unavailable_controls(system, np.array([start, start + _ROUNDING]))
    measures = []
    for name, value in levels.items():
        channels = find_group_channels(system, name, settings.group, "group")
        low, high = lower[channels].max(), upper[channels].min()
        if not is_number(value) or not np.isfinite(value) or not low - _ROUNDING <= value <= high + _ROUNDING:
            raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
        if is_early[channels].any() and (idle[channels] != value).any():
            raise InputError(f"{name} cannot be used as early as {when(start)}.")
        measures.append(Measure(number, name, settings.group, tuple(channels), start, end, float(value)))
    return measures


def _format_any_time(calendar: Calendar, time: float) -> str:
    """Write a time for a message, even if it lies beyond the calendar."""
    try:
        return calendar.format_time(time)
    except OverflowError:
        return f"{calendar.time_unit} {time:g}"


def make_option_policy(problem: Problem, option: Option) -> Policy:
    """The option's measures as a policy, with the controls lifted after them unless it is to "keep" them.

    Until then, a control that no measure sets stays at today's level. One that the scenario fixes keeps to
    its schedule throughout.
    """
    plan, system = problem.plan, problem.plan.system
    times = [time for each in option.measures for time in (each.start, each.end)]
    edges = mesh.merge_times(system, plan.edges, times)
    inside, resting = mesh.find_midpoints(edges), plan.make_resting_policy()
    values = resting.with_edges(edges).values
    if plan.has_past:
        held = (inside > plan.today) & (inside < (system.until if option.then == "keep" else option.end))
        idle, last = evaluate_control_bounds(system, edges)[2], np.flatnonzero(inside < plan.today)[-1]
        for lever in plan.levers:
            rows = list(lever.channels)
            is_fixed = lever.settings.fixed is not None or system.channels[rows[0]].fixed is not None
            if not is_fixed and (values[rows, last] != idle[rows, last]).any():
                values[rows] = np.where(held, values[rows, last][:, None], values[rows])
    for each in option.measures:
        rows, during = list(each.channels), (inside > each.start) & (inside < each.end)
        values[rows] = np.where(during, each.value, values[rows])
    return clip_to_bounds(system, replace(resting, edges=edges, values=values))


def keeps_other_measures(problem: Problem, option: Option) -> bool:
    """Whether any of today's measures stays in force before, between or beside the option's own."""
    policy = make_option_policy(problem, option)
    inside, idle = mesh.find_midpoints(policy.edges), evaluate_control_bounds(problem.system, policy.edges)[2]
    kept = ~np.isclose(policy.values, idle) & (inside > problem.plan.today) & (inside < option.end)
    for each in option.measures:
        kept[list(each.channels)] &= (inside < each.start) | (inside > each.end)
    return problem.plan.has_past and bool(kept.any())
