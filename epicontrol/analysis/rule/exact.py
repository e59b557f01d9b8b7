"""Play a rule with the accurate simulator, from which every reported figure comes."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from epicontrol.analysis.rule.alert import Rule
from epicontrol.analysis.rule.binding import ReviewTimes, Schedule
from epicontrol.api.core import replayed
from epicontrol.declare.system import Array, Indices
from epicontrol.errors import SolveError
from epicontrol.evaluate.numeric import over_columns
from epicontrol.problem.family import Member
from epicontrol.simulation import mesh
from epicontrol.simulation.series import EpidemicSeries, find_series


@dataclass(frozen=True)
class PlayedRule:
    series: EpidemicSeries
    levels: Indices
    observed: Array


def play(
    rule: Rule, calendar: ReviewTimes, member: Member, errors: Array, guess: Indices | None = None
) -> PlayedRule:
    """Simulate guessed levels, apply the rule to what is observed, and repeat until the levels stay.

    A level depends on the past alone, so each round settles at least one more. A good guess needs one round.
    """
    schedule, simulator = Schedule(member, rule.control, calendar.reviews), copy(member.simulator)
    simulator.landmarks = mesh.merged(simulator.system, simulator.landmarks, calendar.observed)
    levels = np.full(len(calendar.reviews), rule.first) if guess is None else guess
    for _ in range(len(levels) + 1):
        series = EpidemicSeries(replayed(simulator, schedule.policy(rule.values[levels]))[0])
        observed = _signal(series, rule, calendar, schedule.rest[:, 0]) * errors
        if np.array_equal(called_for := rule.follow(observed), levels):
            return PlayedRule(series, levels, observed)
        levels = called_for
    raise SolveError(
        "the rule's levels do not settle when they are replayed: the signal lies on a threshold."
    )


def _signal(series: EpidemicSeries, rule: Rule, calendar: ReviewTimes, resting: Array) -> Array:
    """At the observed times; NaN before the start. With no delay, it is seen before the level changes."""
    run, system = series.run, series.system
    columns = run.columns_at(calendar.observed)
    x, u, *others = run.arguments(columns)
    if not rule.delay:
        before = run.columns_at(calendar.observed - 1e-6 * rule.every)
        u = np.where(calendar.observed > system.start, run.u[:, before], resting[:, None])
    values = over_columns(run.simulator.reported, x, u, *others)[0]
    total = find_series(system, rule.signal).sum_values(values)
    return np.where(calendar.observed >= system.start, total, np.nan)
