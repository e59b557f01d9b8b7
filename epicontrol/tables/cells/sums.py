"""Find the rows of an array that add up other rows, from the numbers alone."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# Totals are among a table's largest rows, so the search for them goes from the largest row down, and ends
# after this many successive rows are not totals.
_PATIENCE = 40
# If more rows than this could be parts of a total, only runs of neighbouring rows are tried, to save time.
_MOST_PARTS = 400
# If at most this many rows could be parts of a total, every subset of them is tried. With more, the parts are
# picked by least squares, which needs more figures in each row.
_FEW_PARTS = 14


def measure_sum_error(total: Array, parts: Array) -> float:
    """How far the sum of the rows `parts` is from `total`, as a share of that total."""
    return float(np.abs(total - parts.sum(axis=0)).sum() / max(total.sum(), 1e-300))


def is_sum_of_parts(total: Array, parts: Array, choices: float = 1) -> bool:
    """Whether the rows `parts` add up to `total` too closely to be chance.

    `choices` is how many candidate sets of rows the parts were picked from. The more there were, the likelier
    a chance match is, so the more evidence is required.
    """
    error = measure_sum_error(total, parts)
    if error > 1e-3 or len(parts) < 2:
        return False
    # If the rows are all multiples of one curve, they match the total in every column as soon as they match
    # in one, which may be chance. So `spread` measures how much the parts differ in shape from the total, and
    # must be well above the error.
    shapes = parts[parts.any(axis=1)]
    shapes = shapes / shapes.sum(axis=1, keepdims=True)
    spread = np.abs(shapes - total / total.sum()).sum(axis=1) @ parts.sum(axis=1)[parts.any(axis=1)]
    # A count of n matches an unrelated sum by chance with a probability of roughly 1 / sqrt(n). `evidence` is
    # minus the logarithm of the probability that all the total's distinct counts do so.
    evidence = np.log1p(np.sqrt(np.unique(total))).sum()
    return bool(spread > (10 * error + 1e-9) * total.sum() and evidence > math.log(choices) + 7)


def is_proven_total(total: Array, parts: Array, choices: float = 1) -> bool:
    """Whether `total` is the sum of the rows `parts`, on stricter evidence than `is_sum_of_parts` needs.

    The total must also hold at least three different positive values: one or two could match by chance.
    """
    return has_three_distinct_values(total) and is_sum_of_parts(total, parts, choices)


def has_three_distinct_values(total: Array) -> bool:
    """Whether a row has three or more different positive figures, so that matching a sum is no accident."""
    return len(np.unique(total[total > 0])) > 2


def find_sum_rows(rows: Array) -> dict[int, Indices]:
    """Map each row that is a sum of other rows to the indices of those rows. No number may be negative."""
    sizes = rows.sum(axis=1)
    sums: dict[int, Indices] = {}
    misses = 0
    for row in np.argsort(-sizes, kind="stable").tolist():
        if misses == _PATIENCE or not sizes[row]:
            break
        misses += 1
        for parts, choices in _propose_rows_summing_to(rows, sizes, row):
            if is_sum_of_parts(rows[row], rows[parts], choices):
                sums[row], misses = parts, 0
                break
    return sums


def _propose_rows_summing_to(rows: Array, sizes: Array, row: int) -> Iterator[tuple[Indices, float]]:
    """Yield sets of rows that may add up to `row`, each with the number of sets that it was chosen from.

    The first two are the consecutive rows just below `row`, and those just above it, whose sum is nearest to
    its own. The last is the best-fitting subset of all the smaller rows.
    """
    for run in (np.arange(row + 1, len(rows)), np.arange(row)[::-1]):
        if len(run):
            yield run[: np.abs(np.cumsum(sizes[run]) - sizes[row]).argmin() + 1], 2 * len(rows)
    smaller = np.flatnonzero((sizes > 0) & (sizes < sizes[row]))
    if len(smaller) > 10 * _MOST_PARTS:
        return
    smaller = smaller[(rows[smaller] <= rows[row] * 1.01).all(axis=1)]
    if 2 <= len(smaller) <= _FEW_PARTS:
        # Row k of `members` is k in binary, used as a mask, so its rows are all the subsets of `smaller`.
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
