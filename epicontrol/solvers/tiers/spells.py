"""Look for better calendars of levels by moving their spells, the stretches at one level.

Rounding sees only the slopes at one policy, so it cannot tell that a lockdown would do better a month later.
Here whole spells are moved, and each calendar is ranked by a rough simulation. The search always goes on from
the best calendar that it has not yet moved from, so it can pass through a worse one to reach a better.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import combinations, count, pairwise

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.solvers.job import Job
from epicontrol.solvers.sketch import Sketch
from epicontrol.solvers.tiers.response import ControlWithLevels
from epicontrol.solvers.tiers.rules import check_level_rules

_MOST_CALENDARS = 10_000
_WORK = 2e9
"""The model's instructions that the search may take. With `_MOST_CALENDARS`, it sets how many are tried."""
_PATIENCE = 12
"""The search ends when the moves from this many calendars in a row have gained nothing."""
_KEPT = 6
_MOST_PLACES = 60
"""A piece of a spell is tried in at most this many other places."""
_FEW_CHANGES = 12
_PRICE_OF_EXCESS = 10.0


def move_spells(job: Job, levers: list[ControlWithLevels], policy: Policy) -> list[Policy]:
    """The best few calendars found from this one, the best first. They are only roughly simulated."""
    plan, sketch, order = job.plan, Sketch(job, fine=True), count()
    first = plan.project_policy(policy)
    cost, excess = sketch.estimate_cost_and_excess(plan.make_policy(first, policy.statics))
    size = abs(cost) or job.typical_cost

    def rate_calendar(values: Array) -> float:
        cost, excess = sketch.estimate_cost_and_excess(plan.make_policy(values, policy.statics))
        return cost / size + _PRICE_OF_EXCESS * max(excess - LIMIT_TOLERANCE / 2, 0)

    if np.isinf(excess):
        return []
    waiting, seen, most = [(rate_calendar(first), next(order), first)], {first.tobytes()}, _WORK / sketch.work
    visited: list[tuple[float, Policy]] = []
    failures = 0
    while waiting and failures < _PATIENCE:
        score, _, values = heapq.heappop(waiting)
        candidate = plan.make_policy(values, policy.statics)
        if visited and not all(check.passed for check in check_level_rules(plan, levers, candidate)):
            continue
        failures = 0 if all(score < other for other, _ in visited) else failures + 1
        visited.append((score, candidate))
        job.progress(f"moving spells: {len(seen)} calendars tried")
        for moved in _generate_moved_calendars(job, levers, values):
            if len(seen) >= min(most, _MOST_CALENDARS):
                break
            if (key := moved.tobytes()) not in seen:
                seen.add(key)
                heapq.heappush(waiting, (rate_calendar(moved), next(order), moved))
    better = sorted((each for each in visited if each[0] < visited[0][0]), key=lambda each: each[0])
    return [candidate for _, candidate in better[:_KEPT]]


def _generate_moved_calendars(job: Job, levers: list[ControlWithLevels], values: Array) -> Iterator[Array]:
    """Yield the control values that are one move of one control away, the small moves first."""
    for move in (_shift_changes, _transplant_spells):
        for lever in levers:
            planned, free = job.plan.levers[lever.row], lever.block_of >= 0
            shortest = max(math.ceil((planned.settings.min_duration or 0) / planned.interval - 1e-9), 1)
            for blocks in move(values[lever.row, lever.block_starts], lever.levels, shortest):
                moved = values.copy()
                moved[lever.row, free] = blocks[lever.block_of[free]]
                if (job.plan.lower <= moved).all() and (moved <= job.plan.upper).all():
                    yield moved


def _shift_changes(blocks: Array, levels: Array, shortest: int) -> Iterator[Array]:
    """Yield calendars in which some changes of level come earlier or later.

    `blocks` has the level in each block of time. The changes that move are one, two neighbours, or all before
    or after some point. If there are few, any run of them moves too, and any two move in either direction.
    """
    # A spell at either end can move inwards too, leaving the lowest level behind it.
    padded = np.concatenate([levels[:1], blocks, levels[:1]])
    changes = np.flatnonzero(np.diff(padded))
    stays, unit, total = padded[[0, *(changes + 1)]], np.eye(len(changes), dtype=int), len(changes)
    is_few = total <= _FEW_CHANGES
    directions = [
        unit[first:last].sum(axis=0)
        for first, last in combinations(range(total + 1), 2)
        if is_few or last - first <= 2 or first == 0 or last == total
    ]
    if is_few:
        directions += [one + sign * other for one, other in combinations(unit, 2) for sign in (1, -1)]
    for distance in (1, -1, 2, -2, 4, -4):
        for direction in directions:
            lengths = np.diff(changes + distance * direction, prepend=0, append=len(blocks))
            if (lengths >= 0).all() and not ((lengths > 0) & (lengths < shortest))[1:-1].any():
                yield np.repeat(stays, lengths)


def _transplant_spells(blocks: Array, levels: Array, shortest: int) -> Iterator[Array]:
    """Yield calendars in which a spell, or a piece from either end of it, is dropped or put elsewhere."""
    edges = np.flatnonzero(np.diff(blocks, prepend=np.inf, append=np.inf))
    for begin, end in pairwise(edges):
        if blocks[begin] == levels[0]:
            continue
        for length in sorted({end - begin, max((end - begin) // 2, shortest), shortest}):
            if length > end - begin:
                continue
            for taken in sorted({begin, end - length}):
                rest = blocks.copy()
                rest[taken : taken + length] = levels[0]
                yield rest
                for place in range(0, len(blocks) - length + 1, math.ceil(len(blocks) / _MOST_PLACES)):
                    moved = rest.copy()
                    moved[place : place + length] = blocks[begin]
                    yield moved
