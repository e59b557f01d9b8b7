"""Choose the controls' levels within a window of time, by a mixed-integer linear program for HiGHS.

A block is a stretch of time over which one control keeps one value. The program picks a level for each block,
and judges the picks by the linear response of the cost and the limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.declare.system import Array, Indices
from epicontrol.problem.plan import Plan
from epicontrol.simulation.policy import Policy, convert_to_real_time
from epicontrol.solvers.common import defer_interrupt
from epicontrol.solvers.tiers.response import ControlWithLevels, LinearisedProblem, PenalisedCurve

_COST_SCALE = 100.0
_HIGHS = {
    "output_flag": False,
    "threads": 1,
    # HiGHS is limited by nodes rather than time, so that the answer does not depend on the machine.
    "mip_max_nodes": 5000,
    "mip_rel_gap": 2e-4,
    # HiGHS's restarts, strong branching and heuristics are off: with so few integer variables, plain
    # branching is quicker.
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_effort": 0.0,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")},
}
_PRICE_OF_EXCESS = 20.0
_DAMPING = 0.02
"""The charge, as a share of the cost, for straying from the policy about which the response holds."""
_BENDS = np.array([0.7, 2.5, 9])
"""Where the piecewise-linear stand-in for a square changes its slope."""
_THINNING = 3
"""Well after the window, only one in this many of a curve's constraints is kept."""


class _MixedIntegerProgram:
    """A mixed-integer linear program that is built up from arrays and solved by HiGHS."""

    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._entries: list[Array] = []
        self._ranges: list[Array] = []
        self._width = self._height = 0

    def add_variables(self, cost: Any, lower: Any = 0.0, upper: Any = np.inf, whole: Any = False) -> Indices:
        """Add a variable for each entry of `cost`, integer where `whole`, and return their indices."""
        self._columns.append(np.array(np.broadcast_arrays(cost, lower, upper, whole)).reshape(4, -1))
        first, self._width = self._width, self._width + np.size(cost)
        return np.arange(first, self._width).reshape(np.shape(cost))

    def add_constraints(self, *terms: tuple[Any, Indices], lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Add the constraints `lower <= sum of terms <= upper`.

        Each term is a pair of coefficients and variable indices. Its first axis runs over the constraints,
        and a second axis is summed over.
        """
        for coefficients, variables in terms:
            factors, columns = np.broadcast_arrays(coefficients, variables)
            rows = np.indices(columns.shape)[0] + self._height
            self._entries.append(np.array([factors, rows, columns])[:, np.abs(factors) > 1e-6])
        self._ranges.append(np.array([np.broadcast_to(each, len(columns)) for each in (lower, upper)]))
        self._height += len(columns)

    def solve(self) -> Array | None:
        """The best values that HiGHS found, or None if it found none."""
        cost, lower, upper, whole = np.hstack(self._columns)
        factors, rows, columns = np.hstack(self._entries)
        if not (np.isfinite(cost).all() and np.isfinite(factors).all()):
            return None
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = ca.DM(sparse.csc_matrix((factors, places), (self._height, self._width)))
        least, most = np.hstack(self._ranges)
        options = {"discrete": whole.astype(bool).tolist(), "error_on_fail": False, "highs": _HIGHS}
        with defer_interrupt():
            highs = ca.conic("levels", "highs", {"a": matrix.sparsity()}, options)
            found = highs(g=_COST_SCALE * cost, a=matrix, lba=least, uba=most, lbx=lower, ubx=upper)
        return found["x"].full().ravel() if highs.stats()["primal_solution_status"] == "Feasible" else None


@dataclass(frozen=True)
class RoundingWindow:
    """The period from `start` to `end` in which one step of the rounding picks an allowed level for controls.

    Control values before it stay as they are. Those after it stay too, unless `mixed_after` is true: then
    they are optimised as continuous values, to be rounded in a later step.
    """

    start: float
    end: float
    mixed_after: bool

    @property
    def lookahead_end(self) -> float:
        """The window's end plus a third of its length: how far ahead the limits are enforced in full.

        It is later than the end because a load, such as hospital beds, responds to a control with a delay.
        """
        return self.end + (self.end - self.start) / 3


def choose_levels(
    plan: Plan,
    levers: Sequence[ControlWithLevels],
    policy: Policy,
    response: LinearisedProblem,
    window: RoundingWindow,
    margin: float,
    caution: float = 1.0,
) -> Array | None:
    """Pick an allowed level for each control value in the window, by a mixed-integer linear program.

    `response` is the problem linearised about `policy`. Limits that apply at all times are tightened by
    `margin`, and exceeding one is penalised. A larger `caution` penalises changes from `policy` more. Returns
    the control values for the whole horizon, or None if HiGHS finds no solution.
    """
    values, times = plan.project_policy(policy), convert_to_real_time(plan.system, policy.statics, plan.edges)
    program, picks, changes, units = _MixedIntegerProgram(), [], [], []
    # A variable fixed at 1 adds the present cost to the objective, so that HiGHS's relative gap is a share of
    # the whole cost.
    program.add_variables(1.0, 1.0, 1.0)
    for lever, costs in zip(levers, response.level_costs, strict=True):
        now, begins = values[lever.row, lever.block_starts], plan.edges[lever.block_starts]
        unit = np.ptp(lever.levels) / max(len(lever.levels) - 1, 1) or 1.0
        steps, whole = (lever.levels - now[:, None]) / unit, begins < window.end
        kept = (begins < window.start) | (~whole & (not window.mixed_after))
        nearest = np.eye(len(lever.levels))[np.abs(steps).argmin(axis=1)]
        pick = program.add_variables(costs, nearest * kept[:, None], 1, whole[:, None])
        change = program.add_variables(np.zeros(len(now)), lower=-np.inf)
        program.add_constraints((1, pick), lower=1, upper=1)
        program.add_constraints((steps, pick), (-1, change), lower=0, upper=0)
        _penalise_departure_from_policy(program, plan, lever, change, _DAMPING * caution / len(levers))
        _impose_max_change(program, plan, lever, pick)
        _impose_min_duration(program, plan, lever, pick, times)
        picks.append((pick, whole | kept))
        changes.append(change)
        units.append(np.full(len(now), unit))
    for curve in response.curves:
        _add_excess_penalty(program, curve, np.concatenate(changes), np.concatenate(units), window, margin)
    if (found := program.solve()) is None:
        return None
    for lever, (pick, whole) in zip(levers, picks, strict=True):
        blocks = np.where(whole, lever.levels[found[pick].argmax(axis=1)], found[pick] @ lever.levels)
        free = lever.block_of >= 0
        values[lever.row, free] = blocks[lever.block_of[free]]
    return np.clip(values, plan.lower, plan.upper)


def _add_excess_penalty(
    program: _MixedIntegerProgram,
    curve: PenalisedCurve,
    change: Indices,
    units: Array,
    window: RoundingWindow,
    margin: float,
) -> None:
    """Add to the program's objective a penalty on the amount by which a linearised curve exceeds zero.

    If the levels after the window are only provisional, the curve is checked at only every third time beyond
    `window.lookahead_end`, to keep the program small.
    """
    far = (curve.times > window.lookahead_end) & window.mixed_after
    skipped = far & (np.arange(len(far))[::-1] % _THINNING > 0)
    if curve.price is None:
        prices = _PRICE_OF_EXCESS * np.where(far, 0.1, 1)
        skipped |= curve.times < window.start
    elif isinstance(curve.price, np.ndarray):
        prices = curve.price * np.where(far, _THINNING, 1)
    else:
        prices = np.asarray(curve.price)
    if skipped.all():
        return
    excess = program.add_variables(prices[~skipped] if prices.ndim else prices)
    room = -curve.values[~skipped] - margin * curve.convex
    program.add_constraints(
        (curve.slopes[~skipped] * units, change[None]), (-1, np.broadcast_to(excess, len(room))), upper=room
    )


def _penalise_departure_from_policy(
    program: _MixedIntegerProgram, plan: Plan, lever: ControlWithLevels, change: Indices, charge: float
) -> None:
    """Penalise changes to one control from the policy about which the problem was linearised.

    The penalty approximates the square of the change integrated up to each time, because an epidemic responds
    to that integral: a stricter week followed by a laxer one costs little.
    """
    planned, free = plan.levers[lever.row], lever.block_of >= 0
    stay = max(planned.interval, planned.settings.min_duration or 0)
    lengths = np.bincount(lever.block_of[free], np.diff(plan.edges)[free]) / stay
    unbounded = np.append(0, np.full(len(change), np.inf))
    total = program.add_variables(np.zeros(len(unbounded)), -unbounded, unbounded)
    program.add_constraints((1, total[1:]), (-1, total[:-1]), (-lengths, change), lower=0, upper=0)
    # A linear program cannot hold a square, so straight pieces stand for it. Each piece is dearer than the
    # one before, and the last has no end.
    widths = np.diff(_BENDS, prepend=0, append=np.inf)
    slopes = np.append(0, _BENDS) + np.append(_BENDS, 2 * _BENDS[-1])
    costs = np.tile(slopes * charge / len(change), (len(change), 1))
    above, below = (program.add_variables(costs, upper=widths) for _ in range(2))
    program.add_constraints((1, total[1:]), (-1, above), (1, below), lower=0, upper=0)


def _impose_max_change(
    program: _MixedIntegerProgram, plan: Plan, lever: ControlWithLevels, pick: Indices
) -> None:
    """Add constraints that forbid a jump between levels larger than the control's `max_change` allows."""
    planned = plan.levers[lever.row]
    if planned.settings.max_change is None:
        return
    allowed = planned.settings.max_change * planned.interval * (1 + 1e-9)
    for interval in np.flatnonzero(plan.find_limited_changes(lever.row)):
        block, earlier = lever.block_of[interval], lever.block_of[interval - 1]
        if earlier < 0:
            too_far = np.abs(lever.levels - plan.lower[lever.row, interval - 1]) > allowed
            program.add_constraints((too_far, pick[block][None]), upper=0)
        else:
            within = np.abs(lever.levels - lever.levels[:, None]) <= allowed
            program.add_constraints((1, pick[block]), (-1.0 * within, pick[earlier][None]), upper=0)


def _impose_min_duration(
    program: _MixedIntegerProgram, plan: Plan, lever: ControlWithLevels, pick: Indices, times: Array
) -> None:
    """Add constraints that make a control stay at each new level for at least `min_duration`.

    They also forbid a change of level when less than `min_duration` is left before the control is next fixed,
    or the horizon ends.
    """
    least = plan.levers[lever.row].settings.min_duration
    if least is None:
        return
    least, firsts = least * (1 - 1e-9), lever.block_starts
    closes = np.append(np.flatnonzero(lever.block_of < 0), len(lever.block_of))
    begins, ends = times[firsts], times[closes[np.searchsorted(closes, firsts)]]
    follows = (firsts > 0) & (lever.block_of[firsts - 1] >= 0)
    enters = program.add_variables(
        np.zeros(pick.shape), upper=1.0 * (~follows | (ends - begins >= least))[:, None]
    )
    for block, first in enumerate(firsts):
        if follows[block]:
            program.add_constraints((1, pick[block]), (-1, pick[block - 1]), (-1, enters[block]), upper=0)
        else:
            # This block has no free block just before it, so its level counts as newly entered and must last
            # `min_duration`, unless the control was fixed at that same level just before.
            held = (first > 0) & (lever.levels == plan.lower[lever.row, first - 1])
            program.add_constraints((1, pick[block]), (-1, enters[block]), upper=1.0 * held)
        recent = (begins <= begins[block]) & (begins[block] - begins < least) & (ends == ends[block])
        program.add_constraints((1, enters[recent].T), (-1, pick[block]), upper=0)
