"""A rule's control, signal and reviews, found in one model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epicontrol.analysis.rule.alert import Rule
from epicontrol.declare.system import Array, Indices
from epicontrol.errors import InputError, suggestion
from epicontrol.problem.family import Member
from epicontrol.problem.past import still_to_last
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import explain_unknown_series, find_series


def levers_of(plan: Plan, control: str) -> list[int]:
    return [row for row, lever in enumerate(plan.levers) if lever.name == control]


def control_range(plan: Plan, control: str) -> tuple[float, float, float]:
    """The lowest, the highest and the idle value of a control, where it is free."""
    rows = levers_of(plan, control)
    lower, upper, idle = (each[rows][plan.free[rows]] for each in (plan.lower, plan.upper, plan.idle))
    return float(lower.min()), float(upper.max()), float(np.median(idle))


def shortest_interval(plan: Plan, control: str) -> float:
    """The time between changes that the scenario or the model asks for, or 0."""
    levers = (plan.levers[row] for row in levers_of(plan, control))
    given = (each.settings.interval or plan.system.channels[each.channels[0]].interval for each in levers)
    return max(filter(None, given), default=0.0)


def refuse_outside(plan: Plan, control: str, values: Sequence[float], place: str) -> None:
    lower, upper, _ = control_range(plan, control)
    for value in (each for each in values if not lower - 1e-9 <= each <= upper + 1e-9):
        raise InputError(f"{place} holds {value:g}, outside the range of {control}, {lower:g} to {upper:g}.")


def refuse_misfit(
    plan: Plan, control: str, signal: str, times: dict[str, float], place: Callable[[str], str]
) -> None:
    """`times` are the rule's, by key. `place` names a key with its file."""
    system, mistakes = plan.system, []
    rows = levers_of(plan, control)
    if not rows:
        mistakes.append(
            f"{place('control')} {control} is unknown. {suggestion(control, system.control_labels)}"
        )
    elif not plan.free[rows].any():
        mistakes.append(f"{place('control')} {control} is fixed by the scenario, so a rule cannot set it.")
    elif plan.levers[rows[0]].settings.max_change:
        mistakes.append(
            f"{place('control')} {control} has a max_change, which a rule cannot keep: it may skip levels."
        )
    elif times["every"] < (interval := shortest_interval(plan, control)) * (1 - 1e-9):
        mistakes.append(f"{place('every')} is shorter than the interval of {control}, {interval:g}.")
    if not find_series(system, signal).rows:
        mistakes.append(f"{place('signal')} {signal} {explain_unknown_series(system, signal)}")
    if system.free_horizon is not None:
        mistakes.append(f"{place('every')} needs a calendar, but the model's final time is free.")
    for key, time in times.items():
        if (
            system.step
            and key != "min_duration"
            and abs(time / system.step - round(time / system.step)) > 1e-6
        ):
            mistakes.append(f"{place(key)} must be a multiple of the model's time step, {system.step:g}.")
        elif time >= system.until - system.start:
            mistakes.append(f"{place(key)} is {time:g}, but must be shorter than the horizon.")
    if mistakes:
        raise InputError(*mistakes)


@dataclass(frozen=True)
class ReviewTimes:
    reviews: Array
    observed: Array
    """The time that each review's observation describes, after that of a review before the first."""

    @classmethod
    def of(cls, plan: Plan, rule: Rule) -> "ReviewTimes":
        """Reviews begin when the control is free, and end when a new level could not last long enough.

        What the past has entered must first have lasted long enough too.
        """
        system, rows = plan.system, levers_of(plan, rule.control)
        free = plan.free[rows].any(axis=0)
        for row in rows if plan.has_past else ():
            free &= ~still_to_last(
                plan.lower[row], plan.edges, plan.changes[row], plan.today, rule.min_duration
            )
        if not free.any():
            raise InputError(
                f"the rule's min_duration keeps {rule.control} at its past level until the horizon."
            )
        first = plan.edges[free.argmax()]
        times = mesh.merged(system, first + mesh.regular(system, rule.every) - system.start)
        last = system.until - rule.min_duration + (1e-9 if rule.min_duration else -1e-9) * rule.every
        later = times[(times > first + rule.every / 2) & (times <= last)]
        reviews = np.append(first, later)
        observed = np.append(first - rule.every, reviews) - rule.delay
        return cls(reviews, np.where(np.isclose(observed, system.start), system.start, observed))


class Schedule:
    """What the controls may be on each interval. Those that the rule does not set are at rest."""

    def __init__(self, member: Member, control: str, reviews: Array) -> None:
        plan, resting = member.plan, member.resting
        rest = resting.on(plan.edges).values
        ruled = np.array([[channel.name == control] for channel in plan.system.channels])
        lower, upper = (np.where(ruled, each[plan.owners], rest) for each in (plan.lower, plan.upper))
        if plan.has_past:
            # Until the first review, the control stays as the past left it.
            over, waiting = (mesh.middles(plan.edges) < time for time in (plan.today, reviews[0]))
            left = np.clip(lower[:, over][:, -1:], lower, upper)
            lower, upper = np.where(waiting, left, lower), np.where(waiting, left, upper)
        jumps = plan.edges[1:-1][np.diff(np.vstack([lower, upper])).any(axis=0)]
        self.edges = mesh.merged(plan.system, jumps, reviews)
        inside = mesh.middles(self.edges)
        columns = mesh.containing(plan.edges, inside)
        self.lower, self.upper, self.rest = lower[:, columns], upper[:, columns], rest[:, columns]
        self.review: Indices = np.maximum(np.searchsorted(reviews, inside) - 1, 0)
        self.statics = resting.statics

    def policy(self, values: Array) -> Policy:
        """From a value for each review. Every group takes it, as far as its own bounds allow."""
        return Policy(self.edges, np.clip(values[self.review], self.lower, self.upper), self.statics)
