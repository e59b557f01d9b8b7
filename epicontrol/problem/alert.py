"""Apply an alert rule to one model: check that it fits, schedule its reviews, and simulate it."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicontrol.declare.system import Array, Indices
from epicontrol.errors import InputError, SolveError, suggest_word
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.problem.family import ModelInstance
from epicontrol.problem.past import find_committed_intervals
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem
from epicontrol.simulation import mesh
from epicontrol.simulation.alert import AlertRule
from epicontrol.simulation.checks import simulate_and_check_policy
from epicontrol.simulation.observation import Observation
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import EpidemicSeries, explain_unknown_series, find_series
from epicontrol.simulation.stochastic import Steering
from epicontrol.surveillance.describe import describe_signal


def find_levers(plan: Plan, control: str) -> list[int]:
    """The rows of the plan that belong to this control, one for each group that has its own value."""
    return [row for row, lever in enumerate(plan.levers) if lever.name == control]


def find_control_range(plan: Plan, control: str) -> tuple[float, float, float]:
    """A control's lowest, highest and idle (no intervention) value, over the times when it is not fixed."""
    rows = find_levers(plan, control)
    lower, upper, idle = (each[rows][plan.free[rows]] for each in (plan.lower, plan.upper, plan.idle))
    return float(lower.min()), float(upper.max()), float(np.median(idle))


def find_shortest_interval(plan: Plan, control: str) -> float:
    """The least time between changes of a control that the scenario or the model asks for, or else 0."""
    levers = (plan.levers[row] for row in find_levers(plan, control))
    intervals = (
        lever.settings.interval or plan.system.channels[lever.channels[0]].interval for lever in levers
    )
    return max(filter(None, intervals), default=0.0)


def refuse_levels_outside(plan: Plan, control: str, values: Sequence[float], place: str) -> None:
    """Raise `InputError` if any of an alert rule's values lies outside its control's range."""
    lower, upper, _ = find_control_range(plan, control)
    if outside := [f"{value:g}" for value in values if not lower - 1e-9 <= value <= upper + 1e-9]:
        raise InputError(
            f"{place} holds {', '.join(outside)}, outside the range of {control}, {lower:g} to {upper:g}."
        )


def check_rule_and_find_signal(
    problem: Problem, control: str, signal: str, times: dict[str, float], place: Callable[[str], str]
) -> Observation:
    """Return what an alert rule observes, or raise `InputError` if its control, signal or timing is unusable.

    `times` holds the rule's `every`, `delay` and `min_duration`. `place` gives the text that begins an error
    about one of the rule's keys.
    """
    plan, system, mistakes = problem.plan, problem.plan.system, []
    described = problem.scenario.settings.observations or {}
    rows = find_levers(plan, control)
    if not rows:
        mistakes.append(
            f"{place('control')} {control} is unknown. {suggest_word(control, system.control_labels)}"
        )
    elif not plan.free[rows].any():
        mistakes.append(f"{place('control')} {control} is fixed by the scenario, so a rule cannot set it.")
    elif plan.levers[rows[0]].settings.max_change:
        mistakes.append(
            f"{place('control')} {control} has a max_change, which a rule cannot keep: it may skip levels."
        )
    elif times["every"] < (interval := find_shortest_interval(plan, control)) * (1 - 1e-9):
        mistakes.append(f"{place('every')} is shorter than the interval of {control}, {interval:g}.")
    if signal not in described and not find_series(system, signal).rows:
        mistakes.append(f"{place('signal')} {signal} {explain_unknown_series(system, signal)}")
    if system.free_horizon is not None:
        mistakes.append(f"{place('every')} needs a calendar, but the model's final time is free.")
    for key, time in times.items():
        if key != "min_duration" and mesh.is_fractional_step_count(system, time):
            mistakes.append(f"{place(key)} must be a multiple of the model's time step, {system.step:g}.")
        elif time >= system.until - system.start:
            mistakes.append(f"{place(key)} is {time:g}, but must be shorter than the horizon.")
    if mistakes:
        raise InputError(*mistakes)
    return describe_signal(problem.scenario, signal, system)


@dataclass(frozen=True)
class ReviewTimes:
    """When an alert rule is reviewed, and the earlier time that each review's observation comes from."""

    reviews: Array
    observed: Array
    """The time of each observation. An extra one, a review before the first, only gives a trend."""
    opened: Array
    """When the period began that each observation covers. For a level, that is its own time."""

    @classmethod
    def from_plan(cls, plan: Plan, rule: AlertRule) -> "ReviewTimes":
        """Schedule an alert rule's reviews, from when its control is first free to change.

        A level that was entered in the past must first last the rule's `min_duration`. Reviews end when a new
        level could no longer last that long before the horizon.
        """
        system, rows = plan.system, find_levers(plan, rule.control)
        free = plan.free[rows].any(axis=0)
        if plan.has_past:
            for row in rows:
                free &= ~find_committed_intervals(
                    plan.lower[row], plan.edges, plan.changes[row], plan.today, rule.min_duration
                )
        if not free.any():
            raise InputError(
                f"the rule's min_duration keeps {rule.control} at its past level until the horizon."
            )
        first = plan.edges[free.argmax()]
        times = mesh.merge_times(system, first + mesh.make_regular_grid(system, rule.every) - system.start)
        last = system.until - rule.min_duration + (1e-9 if rule.min_duration else -1e-9) * rule.every
        later = times[(times > first + rule.every / 2) & (times <= last)]
        reviews = np.append(first, later)
        observed = np.append(first - rule.every, reviews) - rule.lag
        ends = np.array([observed, observed - rule.observation.period])
        return cls(reviews, *np.where(np.isclose(ends, system.start), system.start, ends))


class RuleSchedule:
    """Turns the values that an alert rule chooses at its reviews into a policy for all the controls.

    It holds a lower and an upper bound for each control and group on each interval. The rule's own control
    keeps the plan's bounds. For any other, both bounds are its idle value, or its fixed or past value.
    """

    def __init__(self, member: ModelInstance, control: str, reviews: Array) -> None:
        plan, resting = member.plan, member.resting
        rest = resting.with_edges(plan.edges).values
        ruled = np.array([[channel.name == control] for channel in plan.system.channels])
        lower, upper = (np.where(ruled, each[plan.row_by_channel], rest) for each in (plan.lower, plan.upper))
        if plan.has_past:
            # Until the first review, the rule's control keeps the last value that it had in the past.
            over, waiting = (mesh.find_midpoints(plan.edges) < time for time in (plan.today, reviews[0]))
            left = np.clip(lower[:, over][:, -1:], lower, upper)
            lower, upper = np.where(waiting, left, lower), np.where(waiting, left, upper)
        jumps = plan.edges[1:-1][np.diff(np.vstack([lower, upper])).any(axis=0)]
        self.edges = mesh.merge_times(plan.system, jumps, reviews)
        inside = mesh.find_midpoints(self.edges)
        columns = mesh.find_intervals(plan.edges, inside)
        self.lower, self.upper, self.rest = lower[:, columns], upper[:, columns], rest[:, columns]
        self.review: Indices = np.maximum(np.searchsorted(reviews, inside) - 1, 0)
        self.statics = resting.statics

    def make_policy(self, values: Array) -> Policy:
        """Make the policy in which the rule's control takes `values[i]` from review i until the next review.

        Each value is clipped to the bounds of each group.
        """
        return Policy(self.edges, np.clip(values[self.review], self.lower, self.upper), self.statics)


def find_edge_indices(edges: Array, times: Any) -> list[int]:
    """The index of each time among the edges of a time grid, allowing for rounding."""
    return np.searchsorted(edges, np.asarray(times) - 1e-4 * np.diff(edges).min()).tolist()


def steer_by_rule(
    edges: Array,
    stepped: bool,
    rule: AlertRule,
    calendar: ReviewTimes,
    schedule: RuleSchedule,
    errors: Array,
    channels: list[int] | slice = slice(None),
    reviewed: Callable[[Any], None] = lambda _: None,
) -> Steering:
    """Make the callback that applies an alert rule at each step of a batch of fixed-step simulations.

    `edges` are the times of the steps, which are a discrete-time model's own if `stepped`.
    `channels` selects the model's controls that the callback fills
    in. The simulator must give the rule's signal as the last of its watched expressions. `errors` are factors
    of observation noise, with a row for each observation and a column for each simulation. The simulations
    may share one rule, or have one each. `reviewed` is called with their alert levels after each review.
    """
    intervals = mesh.find_intervals(schedule.edges, mesh.find_midpoints(edges)).tolist()
    known = np.flatnonzero(calendar.opened >= edges[0]).tolist()
    observations = dict(zip(find_edge_indices(edges, calendar.observed[known]), known, strict=True))
    openings = dict(zip(find_edge_indices(edges, calendar.opened[known]), known, strict=True))
    reviews = {place: number for number, place in enumerate(find_edge_indices(edges, calendar.reviews))}
    lower, upper, runs = schedule.lower[channels], schedule.upper[channels], np.arange(errors.shape[1])
    values = np.broadcast_to(rule.values.reshape(len(rule.values), -1), (len(rule.values), len(runs)))
    observed, standing, value = np.full(errors.shape, np.nan), rule.make_initial_state(), values[0]
    observation, at_opening = rule.observation, np.zeros(errors.shape)
    integral, height = np.zeros((2, len(runs)))

    def record_signal(place: int, watched: Callable[[], Array]) -> None:
        if observation.period and (number := openings.get(place)) is not None:
            at_opening[number] = integral if observation.is_integral else watched()[-1]
        if (number := observations.get(place)) is not None:
            now = integral if observation.is_integral else watched()[-1]
            observed[number] = errors[number] * observation.combine_ends(
                at_opening[number], now, observation.period
            )

    def set_controls(place: int, watched: Callable[[], Array], controls: Array) -> None:
        nonlocal standing, value
        if not place:
            controls[...] = schedule.rest[channels, :1]
        if observation.is_integral and place:
            integral[:] += (edges[place] - edges[place - 1]) * (
                height if stepped else (height + watched()[-1]) / 2
            )
        # A rule with no delay observes its signal before this step's review changes the level.
        if not rule.lag:
            record_signal(place, watched)
        if (number := reviews.get(place)) is not None:
            standing = rule.review(
                standing if number else rule.make_initial_state(observed[0]), observed[number + 1]
            )
            value = values[standing.level, runs]
            reviewed(standing.level)
        if place < len(intervals) and (not place or intervals[place] != intervals[place - 1]):
            controls[...] = np.clip(value, lower[:, intervals[place], None], upper[:, intervals[place], None])
        if rule.lag:
            record_signal(place, watched)
        if observation.is_integral:
            height[:] = watched()[-1]

    return set_controls


@dataclass(frozen=True)
class AlertRuleSimulation:
    """One simulation under an alert rule: the epidemic, the level at each review, and the observations."""

    series: EpidemicSeries
    levels: Indices
    observed: Array


def simulate_under_alert_rule(
    rule: AlertRule, calendar: ReviewTimes, member: ModelInstance, errors: Array, guess: Indices | None = None
) -> AlertRuleSimulation:
    """Simulate the epidemic under an alert rule, with the adaptive-step simulator.

    That simulator needs the whole policy in advance, so this iterates. It simulates a guess of the level at
    each review, applies the rule to the resulting observations, and repeats with those levels until they stop
    changing. A level depends only on earlier times, so each round gets at least one more right, and a correct
    `guess` needs one round. `errors` are factors of noise that multiply the observations.
    """
    schedule, simulator = RuleSchedule(member, rule.control, calendar.reviews), copy(member.simulator)
    simulator.landmarks = mesh.merge_times(
        simulator.system, simulator.landmarks, calendar.observed, calendar.opened
    )
    levels = np.full(len(calendar.reviews), rule.first) if guess is None else guess
    for _ in range(len(levels) + 1):
        series = EpidemicSeries(
            simulate_and_check_policy(simulator, schedule.make_policy(rule.values[levels]))[0]
        )
        observed = _observe_signal(series, rule, calendar, schedule.rest[:, 0]) * errors
        if np.array_equal(called_for := rule.choose_levels(observed), levels):
            return AlertRuleSimulation(series, levels, observed)
        levels = called_for
    raise SolveError(
        "the rule's levels do not settle when they are replayed: the signal lies on a threshold."
    )


def _observe_signal(series: EpidemicSeries, rule: AlertRule, calendar: ReviewTimes, resting: Array) -> Array:
    """The true value of the alert rule's signal at each time of observation, or NaN before the start.

    With no delay, the signal is read just before the review changes the level.
    """
    run, system = series.run, series.system
    observation = rule.observation
    signal = observation.find_series(system)
    if observation.period:
        curve, stepped = signal.sum_values(series.series), bool(system.step)
        figures = observation.read_figures(run.times, curve, calendar.observed, observation.period, stepped)
        return np.where(calendar.opened >= system.start, figures, np.nan)
    x, u, *others = run.list_arguments(run.find_columns(calendar.observed))
    if not rule.lag:
        before = run.find_columns(calendar.observed - 1e-6 * rule.every)
        u = np.where(calendar.observed > system.start, run.u[:, before], resting[:, None])
    values = evaluate_columns(run.simulator.reported, x, u, *others)[0]
    return np.where(calendar.observed >= system.start, signal.sum_values(values), np.nan)
