"""Find the rows of an array that add up other rows, from the numbers alone."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# Totals are among the largest rows, so the search ends after this many in a row are not totals.
_PATIENCE = 40
# Beyond this many possible parts, only runs of neighbouring rows are tried.
_MOST_PARTS = 400
# Up to this many, every subset is tried. Least squares, which tries more, needs more dates.
_FEW_PARTS = 14


def misfit(total: Array, parts: Array) -> float:
    """How far the sum of the parts is from the total, as a share of the total."""
    return float(np.abs(total - parts.sum(axis=0)).sum() / max(total.sum(), 1e-300))


def is_sum(total: Array, parts: Array, choices: float = 1) -> bool:
    """Whether the parts add up to the total, and too well for chance among so many `choices` of parts."""
    error = misfit(total, parts)
    if error > 1e-3 or len(parts) < 2:
        return False
    # Places with the same curve add up to one another by their sizes alone, which proves nothing.
    shapes = parts[parts.any(axis=1)]
    shapes = shapes / shapes.sum(axis=1, keepdims=True)
    spread = np.abs(shapes - total / total.sum()).sum(axis=1) @ parts.sum(axis=1)[parts.any(axis=1)]
    # A count n matches by chance about once in sqrt(n) times.
    evidence = np.log1p(np.sqrt(np.unique(total))).sum()
    return bool(spread > (10 * error + 1e-9) * total.sum() and evidence > math.log(choices) + 7)


def is_proven(total: Array, parts: Array, choices: float = 1) -> bool:
    """Whether the numbers alone settle that this is a total. One or two sums never do, however large."""
    return has_variety(total) and is_sum(total, parts, choices)


def has_variety(total: Array) -> bool:
    """Whether there are enough different figures for their agreement with others to be no accident."""
    return len(np.unique(total[total > 0])) > 2


def find_sums(rows: Array) -> dict[int, Indices]:
    """The parts of each row that is a sum of others. The rows hold no negative numbers."""
    sizes = rows.sum(axis=1)
    sums: dict[int, Indices] = {}
    misses = 0
    for row in np.argsort(-sizes, kind="stable").tolist():
        if misses == _PATIENCE or not sizes[row]:
            break
        misses += 1
        for parts, choices in _candidates(rows, sizes, row):
            if is_sum(rows[row], rows[parts], choices):
                sums[row], misses = parts, 0
                break
    return sums


def _candidates(rows: Array, sizes: Array, row: int) -> Iterator[tuple[Indices, float]]:
    """Sets of rows that may add up to this one, each with the number of sets that it was chosen from."""
    for run in (np.arange(row + 1, len(rows)), np.arange(row)[::-1]):
        if len(run):
            yield run[: np.abs(np.cumsum(sizes[run]) - sizes[row]).argmin() + 1], 2 * len(rows)
    smaller = np.flatnonzero((sizes > 0) & (sizes < sizes[row]))
    if len(smaller) > 10 * _MOST_PARTS:
        return
    smaller = smaller[(rows[smaller] <= rows[row] * 1.01).all(axis=1)]
    if 2 <= len(smaller) <= _FEW_PARTS:
        members = (np.arange(2 ** len(smaller))[:, None] >> np.arange(len(smaller)) & 1).astype(bool)
        gaps = np.abs(members @ sizes[smaller] - sizes[row])
        near = members[np.argsort(gaps)[:200]]
        yield (
            smaller[near[np.abs(near @ rows[smaller] - rows[row]).sum(axis=1).argmin()]],
            len(members) * len(rows),
        )
    elif 2 <= len(smaller) <= _MOST_PARTS and sizes[smaller].sum() >= 0.999 * sizes[row]:
        from scipy.optimize import nnls

        try:
            weights = nnls(rows[smaller].T / sizes[row], rows[row] / sizes[row])[0]
        except (RuntimeError, np.linalg.LinAlgError):
            return
        parts = smaller[weights > 0.5]
        yield parts, float(math.comb(len(smaller), len(parts))) * len(rows)
