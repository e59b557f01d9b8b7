"""Look for better calendars by moving their spells, the stretches in which a control keeps one value.

A solver sees only the slopes at one policy, so it cannot tell that a lockdown would do better a month later.
Here whole spells are moved, and each calendar is ranked by a rough simulation. The search always goes on from
the best calendar that it has not yet moved from, so it can pass through a worse one to reach a better.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise, product

import numpy as np

from epicontrol.declare.system import Array, Indices
from epicontrol.problem.plan import Plan
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.solvers.job import Job
from epicontrol.solvers.sketch import Sketch

_MOST_CALENDARS = 8000
_WORK = 1e9
"""The model's instructions that a search may take. With `_MOST_CALENDARS`, it sets how many are tried."""
_PATIENCE = 12
"""The search ends when the moves from this many calendars in a row have gained nothing."""
_MOST_PLACES = 60
"""A piece of a spell is tried in at most this many other places."""
_FEW_CHANGES = 12
_MOST_ENDS = 21
"""A new spell may begin or end at this many places."""


class SpellSearch:
    """Moves the spells of some of a plan's controls.

    `levels` has the row of each such control, and its levels. The first is the one that a spell leaves behind
    it, and a new spell may take any of the others. A calendar is charged `price_of_excess` times its cost for
    each unit of relative excess over a limit.
    """

    def __init__(
        self, job: Job, plan: Plan, levels: Mapping[int, Sequence[float]], price_of_excess: float
    ) -> None:
        self._job, self._plan, self._levels, self._price = job, plan, levels, price_of_excess
        self._sketch = Sketch(job, plan)

    def rank_calendars(
        self, start: Policy, effort: float = 1.0, is_allowed: Callable[[Policy], bool] = lambda _: True
    ) -> list[Policy]:
        """Search from this policy, and give the best other calendars that were met, the best first.

        `effort` is the share of a whole search's work that may be spent.
        """
        plan, statics = self._plan, start.statics
        most = effort * min(_WORK / self._sketch.work, _MOST_CALENDARS)
        waiting: list[tuple[float, int, Array]] = []
        seen: set[bytes] = set()

        def add_calendar(values: Array) -> None:
            if (key := values.tobytes()) not in seen:
                seen.add(key)
                cost, excess = self._sketch.estimate_cost_and_excess(plan.make_policy(values, statics))
                if np.isfinite(cost):
                    charge = self._price * max(excess - LIMIT_TOLERANCE / 2, 0)
                    heapq.heappush(waiting, (cost + charge * abs(cost), len(seen), values))

        add_calendar(plan.project_policy(start))
        found, best, failures = [], np.inf, 0
        while waiting and failures < _PATIENCE:
            score, number, values = heapq.heappop(waiting)
            if number > 1:
                if not is_allowed(policy := plan.make_policy(values, statics)):
                    continue
                found.append((score, policy))
            best, failures = (score, 0) if score < best else (best, failures + 1)
            self._job.progress(f"moving spells: {len(seen)} calendars tried")
            for moved in self._generate_moved_calendars(values):
                if len(seen) >= most:
                    break
                add_calendar(moved)
        return [policy for _, policy in sorted(found, key=lambda each: each[0])]

    def _generate_moved_calendars(self, values: Array) -> Iterator[Array]:
        """Yield the control values that are one move of one control away, the small moves first."""
        plan = self._plan
        moves = _shift_changes, _transplant_spells, _insert_spells
        for move, (row, levels) in product(moves, self._levels.items()):
            lever, free, opens = plan.levers[row], plan.free[row], plan.free[row] & plan.changes[row]
            block_of = np.cumsum(opens)[free] - 1
            shortest = max(math.ceil((lever.settings.min_duration or 0) / lever.interval - 1e-9), 1)
            for blocks in move(values[row, opens], levels, shortest):
                moved = values.copy()
                moved[row, free] = blocks[block_of]
                if ((plan.lower[row] <= moved[row]) & (moved[row] <= plan.upper[row])).all():
                    yield moved


def _shift_changes(blocks: Array, levels: Sequence[float], shortest: int) -> Iterator[Array]:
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
    if not directions:
        return
    for distance in (1, -1, 2, -2, 4, -4):
        lengths = np.diff(changes + distance * np.array(directions), prepend=0, append=len(blocks))
        is_short = ((lengths > 0) & (lengths < shortest))[:, 1:-1].any(axis=1)
        for each in lengths[(lengths >= 0).all(axis=1) & ~is_short]:
            yield stays.repeat(each)


def _transplant_spells(blocks: Array, levels: Sequence[float], shortest: int) -> Iterator[Array]:
    """Yield calendars in which a spell, or a piece from either end of it, is dropped, moved or copied."""
    lowest = levels[0]
    for begin, end in pairwise(_find_ends_of_stays(blocks).tolist()):
        if blocks[begin] == lowest:
            continue
        for length in sorted({end - begin, max((end - begin) // 2, shortest), shortest}):
            if length > end - begin:
                continue
            for taken in sorted({begin, end - length, len(blocks)}):
                rest = blocks.copy()
                rest[taken : taken + length] = lowest  # Beyond the end nothing is taken, which makes a copy.
                yield rest
                for place in range(0, len(blocks) - length + 1, math.ceil(len(blocks) / _MOST_PLACES)):
                    moved = rest.copy()
                    moved[place : place + length] = blocks[begin]
                    yield moved


def _insert_spells(blocks: Array, levels: Sequence[float], shortest: int) -> Iterator[Array]:
    """Yield calendars with a new spell at any level, and with what is on either side kept or dropped.

    The other moves never bring in a level, so they cannot trade a short, hard spell for a long, mild one.
    """
    ends = np.unique(np.linspace(0, len(blocks), _MOST_ENDS).round().astype(int))
    sides = blocks, np.full_like(blocks, levels[0])
    for before, after, level, (begin, end) in product(sides, sides, levels[1:], combinations(ends, 2)):
        moved = np.concatenate([before[:begin], np.full(end - begin, level), after[end:]])
        # The first stay may be short, as it can go on from the past.
        if np.diff(_find_ends_of_stays(moved))[1:].min(initial=shortest) >= shortest:
            yield moved


def _find_ends_of_stays(blocks: Array) -> Indices:
    """The places at which the level changes, with the calendar's own two ends."""
    return np.flatnonzero(np.diff(blocks, prepend=np.inf, append=np.inf))
