"""Choose the order of a sweep's solves, and which neighbour's answer each starts from (a warm start).

The choice depends on the grid and the outcomes alone, so that a sweep is repeatable.

A warm start stays with one local optimum after another has become better. So some points along each line of
the grid, the anchors, are solved from scratch (cold), and wherever two optima show, each is carried to the
neighbouring points for as long as it improves them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from epicontrol.analysis.sweep.point import PointResult
from epicontrol.scenario.settings import is_number
from epicontrol.transcription.solution import StartingPoint

Task = tuple[int, ...]
"""One solve of a sweep, as a chain of point numbers that ends with the point to solve.

The first point was solved from scratch, and each later one starts from the answer at the one before.
"""
Line = list[tuple[int, bool]]
"""The numbers of neighbouring points, each with whether it is an anchor, to be solved from scratch."""
SolveTasks = Callable[[Iterable[Task]], Mapping[Task, PointResult]]

_MOST_BETWEEN_ANCHORS = 17
_WIDEST_RATIO = 2.5
"""The varied value should change by no more than this factor between two points solved from scratch."""
_SAME_COST = 1e-4
"""Two objectives that differ by less than this share count as equally good."""
_JUMP = 0.3
"""A policy has jumped to another optimum if it changes by more than this share of its size."""


def split_grid_along_longest_axis(axes: Mapping[str, Sequence[Any]], usable: Sequence[bool]) -> list[Line]:
    """Split a sweep's usable points into lines along the numeric key that has the most values.

    Points are numbered with the last key changing fastest. With no such key, each point is a line of its own.
    """
    numbers = np.arange(len(usable)).reshape([len(values) for values in axes.values()])
    smooth = [
        key
        for key, values in axes.items()
        if all(map(is_number, values)) and not key.startswith("solver.") and not key.endswith(".guess")
    ]
    if not smooth:
        return [[(point, True)] for point in range(len(usable)) if usable[point]]
    key = max(smooth, key=lambda key: len(axes[key]))
    values = axes[key]
    rows = np.moveaxis(numbers, list(axes).index(key), -1).reshape(-1, len(values)).tolist()
    ordered = (sorted(pair for pair in zip(values, row, strict=True) if usable[pair[1]]) for row in rows)
    return [_mark_cold_starts(pairs) for pairs in ordered if pairs]


def _mark_cold_starts(values_and_points: list[tuple[float, int]]) -> Line:
    """Pair each point with whether to solve it from scratch, and not from a neighbour's solution.

    The points come sorted by the varied value. Both ends are solved from scratch, and enough points between
    them that no chain of warm starts is very long or spans a large ratio of values.
    """
    anchors = [0]
    for place in range(1, len(values_and_points) - 1):
        last, following = values_and_points[anchors[-1]][0], values_and_points[place + 1][0]
        near = last * following > 0 and 1 / _WIDEST_RATIO <= following / last <= _WIDEST_RATIO
        if not near or place - anchors[-1] >= _MOST_BETWEEN_ANCHORS:
            anchors.append(place)
    return [
        (point, place in anchors or place == len(values_and_points) - 1)
        for place, (_, point) in enumerate(values_and_points)
    ]


def pick_best_solves(outcomes: Mapping[Task, PointResult]) -> dict[int, Task]:
    """Pick the best solve of each point. Of equally good ones, that with the fewest warm starts wins."""
    best: dict[int, Task] = {}
    for task in sorted(outcomes, key=lambda task: (len(task), task)):
        if task[-1] not in best or _has_clearly_lower_cost(outcomes[task], outcomes[best[task[-1]]]):
            best[task[-1]] = task
    return best


def solve_in_rounds(grid_lines: list[Line], solve: SolveTasks) -> None:
    """Solve every point of a sweep, by calling `solve` with one round of independent tasks after another."""
    _retry_neighbours_from_better_optima(grid_lines, solve, _solve_along_chains(grid_lines, solve))


def _solve_along_chains(grid_lines: list[Line], solve: SolveTasks) -> dict[Task, PointResult]:
    """Solve the marked points of each `Line` from scratch, and warm-start the others from a neighbour."""
    done = dict(solve((point,) for line in grid_lines for point, anchor in line if anchor))
    chains = [chain for line in grid_lines for chain in _list_warm_start_chains(line)]
    heads: list[Task] = [(chain[0],) for chain in chains]
    for step in range(1, max(map(len, chains), default=0)):
        tasks = {
            number: (*head, chain[step]) if done[head].start else (chain[step],)
            for number, (chain, head) in enumerate(zip(chains, heads, strict=True))
            if step < len(chain)
        }
        done |= solve(tasks.values())
        heads = [
            tasks[number] if number in tasks and done[tasks[number]].start else head
            for number, head in enumerate(heads)
        ]
    return done


def _retry_neighbours_from_better_optima(
    grid_lines: list[Line], solve: SolveTasks, done: dict[Task, PointResult]
) -> None:
    """Improve points that may be stuck at a poor local optimum, by warm starts from their neighbours.

    Where two solves of a point differ in cost, or its policy differs sharply from its warm start, its best
    solution is tried as a start for its neighbours. This repeats from each point that improves. `done` is
    updated in place.
    """
    neighbours: dict[int, list[int]] = {point: [] for line in grid_lines for point, _ in line}
    for line in grid_lines:
        for (left, _), (right, _) in pairwise(line):
            neighbours[left].append(right)
            neighbours[right].append(left)
    # Where a warm start led to a very different policy, that policy may be a worse local optimum, so the
    # point is also solved from scratch.
    jumps = {
        task[-1]
        for task in done
        if len(task) > 1 and _has_policy_jumped(done[task[:-1]].start, done[task].start)
    }
    done |= solve((point,) for point in sorted(jumps))
    best = pick_best_solves(done)
    sources = jumps | {task[-1] for task in done if _has_clearly_lower_cost(done[best[task[-1]]], done[task])}
    while sources:
        spread = [
            (*best[point], other)
            for point in sorted(sources)
            for other in neighbours[point]
            if done[best[point]].start and (other not in best[point] or point in jumps)
        ]
        done |= solve(spread)
        before, best, jumps = best, pick_best_solves(done), set()
        sources = {point for point in best if _has_clearly_lower_cost(done[best[point]], done[before[point]])}


def _list_warm_start_chains(line: Line) -> list[list[int]]:
    """List the chains of points in which each solve starts from the solution at the point before.

    Between two points that are solved from scratch, say 0 and 4, the chains are [0, 1, 2] and [4, 3, 2]. The
    middle point is solved twice, which reveals if the two ends lead to different local optima.
    """
    points, chains = [point for point, _ in line], []
    for left, right in pairwise(place for place, (_, anchor) in enumerate(line) if anchor):
        if (middle := (left + right) // 2) > left:
            chains += [points[left : middle + 1], points[middle : right + 1][::-1]]
    return chains


def _has_clearly_lower_cost(outcome: PointResult, other: PointResult) -> bool:
    """Whether `outcome` has a clearly lower cost than `other`. Any success is better than a failure."""
    return outcome.cost is not None and (
        other.cost is None or outcome.cost < other.cost - _SAME_COST * abs(other.cost)
    )


def _has_policy_jumped(before: StartingPoint | None, after: StartingPoint | None) -> bool:
    """Whether a policy changed so much from one point to the next that it may be a different local optimum.

    The test is whether the area between the two policies is a large share of the area under them.
    """
    if before is None or after is None or len(before.policy.values) != len(after.policy.values):
        return False
    shorter, longer = sorted((before.policy, after.policy), key=lambda policy: policy.edges[-1])
    both = np.array([shorter.values, longer.with_edges(shorter.edges).values])
    change = np.average(np.abs(both[0] - both[1]), axis=1, weights=np.diff(shorter.edges))
    effort = np.abs(both - both.min(axis=(0, 2))[:, None]).max(axis=0)
    size = np.average(effort, axis=1, weights=np.diff(shorter.edges))
    return bool(change.sum() > _JUMP * size.sum() + 1e-6 * np.abs(both).max(initial=0))
