"""Set the controls of many runs, step by step, by an alert rule that watches each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epicontrol.analysis.rule.alert import Rule
from epicontrol.analysis.rule.binding import ReviewTimes, Schedule
from epicontrol.declare.system import Array
from epicontrol.simulation import mesh
from epicontrol.simulation.stochastic import Steering


def places(edges: Array, times: Any) -> list[int]:
    """The number of each time among the edges."""
    return np.searchsorted(edges, np.asarray(times) - 1e-4 * np.diff(edges).min()).tolist()


def by_rule(
    edges: Array,
    rule: Rule,
    calendar: ReviewTimes,
    schedule: Schedule,
    errors: Array,
    channels: list[int] | slice = slice(None),
    reviewed: Callable[[Any], None] = lambda _: None,
) -> Steering:
    """For steps between `edges`, and a table of controls that holds these `channels`.

    The signal is the last row of what is watched, and `errors` multiply each run's observations of it. The
    runs may share one rule, or have one each. `reviewed` is given their levels after each review.
    """
    intervals = mesh.containing(schedule.edges, mesh.middles(edges)).tolist()
    known = np.flatnonzero(calendar.observed >= edges[0]).tolist()
    observations = dict(zip(places(edges, calendar.observed[known]), known, strict=True))
    reviews = {place: number for number, place in enumerate(places(edges, calendar.reviews))}
    lower, upper, runs = schedule.lower[channels], schedule.upper[channels], np.arange(errors.shape[1])
    values = np.broadcast_to(rule.values.reshape(len(rule.values), -1), (len(rule.values), len(runs)))
    observed, standing, value = np.full(errors.shape, np.nan), rule.begin(), values[0]

    def observe(place: int, watched: Callable[[], Array]) -> None:
        if (number := observations.get(place)) is not None:
            observed[number] = watched()[-1] * errors[number]

    def steer(place: int, watched: Callable[[], Array], controls: Array) -> None:
        nonlocal standing, value
        if not place:
            controls[...] = schedule.rest[channels, :1]
        # With no delay, the signal is seen before the level changes.
        if not rule.delay:
            observe(place, watched)
        if (number := reviews.get(place)) is not None:
            standing = rule.review(standing if number else rule.begin(observed[0]), observed[number + 1])
            value = values[standing.level, runs]
            reviewed(standing.level)
        if place < len(intervals) and (not place or intervals[place] != intervals[place - 1]):
            controls[...] = np.clip(value, lower[:, intervals[place], None], upper[:, intervals[place], None])
        if rule.delay:
            observe(place, watched)

    return steer
