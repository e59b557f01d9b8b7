"""Scan the decisions that are one number for all time, such as the date of a campaign, before solving.

A date has an optimum in every wave or season, and none at all where the epidemic is quiet, so a solver finds
only the nearest. There are few such decisions, so their whole range can be tried by rough simulations.
"""

from dataclasses import replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.simulation.policy import Policy
from epicontrol.solvers.job import Job
from epicontrol.solvers.sketch import Sketch

_POINTS_ON_A_LINE = 120
_MOST_POINTS = 1000
_WORK = 3e8
"""The model's instructions that the first, scattered, simulations may take. It sets their number."""
_KEPT = 5
_APART = 0.03
"""Points are distinct if they differ by this share of some decision's range."""


def scan_dates(job: Job) -> list[Policy]:
    """A few constant policies with distinct, promising dates, the best first. Empty if no date is free.

    Every time-independent decision with two bounds counts as a date, except a free horizon.
    """
    system = job.system
    rows = [
        row
        for row, each in enumerate(system.statics)
        if 0 < each.upper - each.lower < np.inf and row != system.free_horizon
    ]
    if not rows:
        return []
    job.progress("scanning the dates")
    sketch = Sketch(job, job.plan)
    lower, upper = np.array([(system.statics[row].lower, system.statics[row].upper) for row in rows]).T
    constants = [
        job.make_policy_at_intensity(each) for each in ((1.0, 0.5) if job.plan.free.any() else (0.0,))
    ]

    def rate_point(point: Array) -> tuple[float, Policy]:
        """The cost and the best constant policy at these shares of the decisions' ranges."""
        job.progress.check()
        statics = job.plan.statics.copy()
        statics[rows] = lower + point * (upper - lower)
        policies = [replace(each, statics=statics) for each in constants]
        costs = [sketch.estimate_penalised_cost(each) for each in policies]
        return min(costs), policies[int(np.argmin(costs))]

    def sort_points(points: list[Array]) -> list[Array]:
        return sorted(points, key=lambda point: rate_point(point)[0])

    affordable = max(int(_WORK / sketch.work / len(constants)), 4 * _KEPT)
    count = min(_POINTS_ON_A_LINE ** len(rows), _MOST_POINTS, affordable)
    # The model's own guess comes first, so that it stands if the dates make no difference.
    guess = np.clip((job.plan.statics[rows] - lower) / (upper - lower), 0, 1)
    best = _keep_distinct_points(sort_points([guess, *_scatter_points(count, len(rows))]))
    if len(rows) > 1:
        # Scattered points are sparse in several dimensions, so each date is then tried along its whole range.
        line = np.linspace(0, 1, min(_POINTS_ON_A_LINE, max(affordable // (_KEPT * len(rows)), 2)))
        for axis in np.eye(len(rows), dtype=bool):
            best = [
                sort_points([point, *(np.where(axis, each, point) for each in line)])[0] for point in best
            ]
        best = _keep_distinct_points(sort_points(best))
    return [rate_point(point)[1] for point in best]


def _scatter_points(count: int, dimensions: int) -> Array:
    """A seeded Latin hypercube: points in the unit cube that are evenly spaced along each axis."""
    generator = np.random.default_rng(0)
    return np.column_stack([generator.permutation(np.linspace(0, 1, count)) for _ in range(dimensions)])


def _keep_distinct_points(points: list[Array]) -> list[Array]:
    """The first few of these points that are not close to an earlier one that was kept."""
    kept: list[Array] = []
    for point in points:
        if len(kept) < _KEPT and all(np.abs(point - other).max() > _APART for other in kept):
            kept.append(point)
    return kept
