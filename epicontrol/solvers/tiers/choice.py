"""Choose the levels within a window of time by a mixed-integer linear program, solved by HiGHS."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from epicontrol.declare.system import Array
from epicontrol.discretise.plan import Plan
from epicontrol.discretise.policy import Policy, real_time
from epicontrol.solvers.tiers.response import Response, Tiered

_COST_SCALE = 100.0
_PRICE_OF_EXCESS = 30.0
_DAMPING = 0.02
"""The charge, as a share of the cost, for straying from the policy about which the response holds."""
# No time limit, so that the answer does not depend on the machine.
_OPTIONS = {"node_limit": 200, "mip_rel_gap": 2e-3}
_TANGENTS = np.array([0.5, 1.5, 4, 12])

Columns = NDArray[np.intp]


class _Program:
    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._entries: list[Array] = []
        self._ranges: list[Array] = []
        self._width = self._height = 0

    def variables(self, cost: Any, lower: Any = 0.0, upper: Any = np.inf, whole: Any = False) -> Columns:
        """One for each entry of `cost`."""
        self._columns.append(np.array(np.broadcast_arrays(cost, lower, upper, whole)).reshape(4, -1))
        first, self._width = self._width, self._width + np.size(cost)
        return np.arange(first, self._width).reshape(np.shape(cost))

    def rows(self, *terms: tuple[Any, Columns], lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """A term is coefficients and variables. The first axis is the row, and a second is summed over."""
        for coefficients, variables in terms:
            factors, columns = np.broadcast_arrays(coefficients, variables)
            rows = np.indices(columns.shape)[0] + self._height
            self._entries.append(np.array([factors, rows, columns])[:, np.abs(factors) > 1e-7])
        self._ranges.append(np.array([np.broadcast_to(each, len(columns)) for each in (lower, upper)]))
        self._height += len(columns)

    def solve(self) -> Array | None:
        cost, lower, upper, whole = np.hstack(self._columns)
        factors, rows, columns = np.hstack(self._entries)
        matrix = sparse.csc_array(
            (factors, (rows.astype(np.int32), columns.astype(np.int32))), (self._height, self._width)
        )
        rules = LinearConstraint(matrix, *np.hstack(self._ranges))
        return milp(
            _COST_SCALE * cost,
            integrality=whole,
            bounds=Bounds(lower, upper),
            constraints=rules,
            options=dict(_OPTIONS),
        ).x


@dataclass(frozen=True)
class Window:
    """Blocks that begin within it get a level. Earlier ones stay; later ones stay, or may mix levels."""

    start: float
    end: float
    mixed_after: bool


def choose(
    plan: Plan, levers: Sequence[Tiered], policy: Policy, response: Response, window: Window, margin: float
) -> Array | None:
    """The policy's values with the window's levels chosen, or None if HiGHS found no choice.

    Limits that hold at every time are kept `margin` inside their bounds, if they can be.
    """
    values, times = plan.values_of(policy), real_time(plan.system, policy.statics, plan.edges)
    program, picks, changes, units = _Program(), [], [], []
    # A constant, so that the solver's gap is a share of the whole cost.
    program.variables(1.0, 1.0, 1.0)
    for lever, costs in zip(levers, response.level_costs, strict=True):
        now, begins = values[lever.row, lever.firsts], plan.edges[lever.firsts]
        unit = np.ptp(lever.levels) / max(len(lever.levels) - 1, 1) or 1.0
        steps, whole = (lever.levels - now[:, None]) / unit, begins < window.end
        kept = (begins < window.start) | (~whole & (not window.mixed_after))
        nearest = np.eye(len(lever.levels))[np.abs(steps).argmin(axis=1)]
        pick = program.variables(costs, nearest * kept[:, None], 1, whole[:, None])
        change = program.variables(np.zeros(len(now)), lower=-np.inf)
        program.rows((1, pick), lower=1, upper=1)
        program.rows((steps, pick), (-1, change), lower=0, upper=0)
        _keep_close(program, plan, lever, change)
        _limit_changes(program, plan, lever, pick)
        _hold_levels(program, plan, lever, pick, times)
        picks.append((pick, whole | kept))
        changes.append(change)
        units.append(np.full(len(now), unit))
    change, scale = np.concatenate(changes)[None], np.concatenate(units)
    for curve in response.curves:
        if count := len(curve.values):
            prices = np.full(count, _PRICE_OF_EXCESS / count**0.5) if curve.price is None else curve.price
            excess = np.broadcast_to(program.variables(prices), count)
            room = -curve.values - margin * (curve.price is None and count > 1)
            program.rows((curve.slopes * scale, change), (-1, excess), upper=room)
    if (found := program.solve()) is None:
        return None
    for lever, (pick, whole) in zip(levers, picks, strict=True):
        blocks = np.where(whole, lever.levels[found[pick].argmax(axis=1)], found[pick] @ lever.levels)
        free = lever.block_of >= 0
        values[lever.row, free] = blocks[lever.block_of[free]]
    return np.clip(values, plan.lower, plan.upper)


def _keep_close(program: _Program, plan: Plan, lever: Tiered, change: Columns) -> None:
    """Charge the square of the running total of the change, as that is what moves an epidemic."""
    settings, free = plan.levers[lever.row], lever.block_of >= 0
    stay = max(settings.interval, settings.settings.min_duration or 0)
    lengths = np.bincount(lever.block_of[free], np.diff(plan.edges)[free]) / stay
    unbounded = np.append(0, np.full(len(change), np.inf))
    total = program.variables(np.zeros(len(unbounded)), -unbounded, unbounded)
    program.rows((1, total[1:]), (-1, total[:-1]), (-lengths, change), lower=0, upper=0)
    square = program.variables(np.full(len(change), _DAMPING / len(change)))
    for point in (*_TANGENTS, *-_TANGENTS):
        program.rows((2 * point, total[1:]), (-1, square), upper=point**2)


def _limit_changes(program: _Program, plan: Plan, lever: Tiered, pick: Columns) -> None:
    own = plan.levers[lever.row]
    if own.settings.max_change is None:
        return
    allowed = own.settings.max_change * own.interval * (1 + 1e-9)
    for interval in np.flatnonzero(plan.limited_changes(lever.row)):
        block, earlier = lever.block_of[interval], lever.block_of[interval - 1]
        if earlier < 0:
            too_far = np.abs(lever.levels - plan.lower[lever.row, interval - 1]) > allowed
            program.rows((too_far, pick[block][None]), upper=0)
        else:
            within = np.abs(lever.levels - lever.levels[:, None]) <= allowed
            program.rows((1, pick[block]), (-1.0 * within, pick[earlier][None]), upper=0)


def _hold_levels(program: _Program, plan: Plan, lever: Tiered, pick: Columns, times: Array) -> None:
    """A level that is entered is kept for `min_duration`, so none is entered too close to the end."""
    least = plan.levers[lever.row].settings.min_duration
    if least is None:
        return
    least, firsts = least * (1 - 1e-9), lever.firsts
    closes = np.append(np.flatnonzero(lever.block_of < 0), len(lever.block_of))
    begins, ends = times[firsts], times[closes[np.searchsorted(closes, firsts)]]
    follows = (firsts > 0) & (lever.block_of[firsts - 1] >= 0)
    enters = program.variables(
        np.zeros(pick.shape), upper=1.0 * (~follows | (ends - begins >= least))[:, None]
    )
    for block, first in enumerate(firsts):
        if follows[block]:
            program.rows((1, pick[block]), (-1, pick[block - 1]), (-1, enters[block]), upper=0)
        else:
            # Staying at the value at which the lever was fixed is no change.
            held = (first > 0) & (lever.levels == plan.lower[lever.row, first - 1])
            program.rows((1, pick[block]), (-1, enters[block]), upper=1.0 * held)
        recent = (begins <= begins[block]) & (begins[block] - begins < least) & (ends == ends[block])
        program.rows((1, enters[recent].T), (-1, pick[block]), upper=0)
