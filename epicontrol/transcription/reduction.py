"""Make a problem smaller and smoother for the optimiser, while keeping its answer.

States that stay at zero are found, and those that only add up a cost become running costs. A concave cost
gets its chord, infected states are switched off until the first case, and kinks are smoothed or become slack
variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Limit, Mask, NonSmoothKind, Quantity, System, stack_column
from epicontrol.evaluate.instructions import find_needed_states
from epicontrol.simulation.replay import Trajectory
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.transcription.form import FormulationOptions

_ABSENT = 1e-12
"""A state is absent while it stays below this share of its peak."""
_SHORTEST = 0.02
"""An absence for less than this share of the horizon does no harm."""
_RELATIVE_WIDTH = 1e-3
_SWITCH_WIDTH = 3e-2
_FAR = 1000


@dataclass(frozen=True)
class _SplitObjective:
    """The objective split into `final`, at the horizon, and the integral (or sum over steps) of `running`."""

    final: SX
    running: SX
    slopes: Array
    """The constant weight of each state whose increments went into `running`."""


def list_peak_costs(system: System) -> list[Quantity]:
    """The terms of the objective that charge for a maximum over time."""
    return [cost for cost in system.costs if cost.peak and cost.weight]


def find_always_zero_states(system: System, dynamics: SX, seen_zero: Mask) -> Mask:
    """A mask of the states that no policy can move from zero, among those that were zero in simulations."""
    zero = seen_zero & [value.is_zero() for value in ca.vertsplit(system.initial)]
    while zero.any():
        rows = np.flatnonzero(zero).tolist()
        rates = ca.substitute(dynamics[rows], system.x[rows], ca.SX.zeros(len(rows)))
        moved = [row for row, rate in zip(rows, ca.vertsplit(rates), strict=True) if not rate.is_zero()]
        if not moved:
            break
        zero[moved] = False
    return zero


def split_off_running_cost(system: System, dynamics: SX, final_cost: SX) -> _SplitObjective:
    """Split the objective into a final cost and a running cost.

    A state that only accumulates, and enters the objective linearly, becomes a running cost, so the solver
    need not keep it.
    """
    slopes, gradient = np.zeros(system.x.numel()), ca.densify(ca.gradient(final_cost, system.x))
    running, constant = ca.SX(0), ca.SX(0)
    for row in np.flatnonzero(ca.which_depends(final_cost, system.x, 1, False)).tolist():
        state, feedback = system.x[row], ca.jacobian(dynamics[row], system.x[row])
        if gradient[row].is_constant() and (feedback.is_one() if system.step else feedback.is_zero()):
            slopes[row] = float(gradient[row])
            running += slopes[row] * (
                ca.substitute(dynamics[row], state, ca.SX(0)) if system.step else dynamics[row]
            )
            constant += slopes[row] * system.initial[row]
    rows = np.flatnonzero(slopes).tolist()
    if rows:
        final_cost = ca.substitute(final_cost, system.x[rows], ca.SX.zeros(len(rows))) + constant
    return _SplitObjective(final_cost, running, slopes)


def _agree_at_random_points(first: SX, second: SX, symbols: list[SX]) -> bool:
    """Whether two expressions agree at random points."""
    function = ca.Function("difference", symbols, [first, second], {"allow_free": True})
    if function.has_free():
        return False
    generator = np.random.default_rng(0)
    trials: list[Any] = [function(*(generator.random(each.numel()) for each in symbols)) for _ in range(3)]
    return all(abs(float(one - other)) <= 1e-12 * abs(float(one)) for one, other in trials)


def build_chord_correction(cost: SX, dynamics: SX, control: SX, lower: float, upper: float) -> SX:
    """What to add to a cost that is concave in a control to make it the chord between the bounds, or zero.

    If the dynamics are affine in that control, switching fast between the bounds attains the chord, so the
    two problems have the same infimum; and the chord has none of the concave cost's local minima.
    """
    curvature = ca.hessian(cost, control)[0]
    concave = curvature.is_constant() and float(curvature) < 0
    if not (concave and np.isfinite(upper - lower) and ca.is_linear(dynamics, control)):
        return ca.SX(0)
    return -float(curvature) / 2 * (control - lower) * (control - upper)


def with_infection_off_until_onset(system: System, references: Sequence[Trajectory]) -> System:
    """A copy of the system in which each infected state counts as zero in the dynamics until its first case.

    That time is the earliest at which any of the `references` simulations shows one. Otherwise an epidemic
    that is seeded late could grow from the solver's rounding errors before then.
    """
    if system.step:
        return system
    onsets = np.full(len(system.states), np.inf)
    for run in references:
        present = np.abs(run.x) > _ABSENT * np.abs(run.x).max(axis=1, keepdims=True)
        onsets = np.minimum(onsets, run.times[np.maximum(present.argmax(axis=1) - 1, 0)])
    late = references[0].simulator.infected & (
        onsets > system.start + _SHORTEST * (system.horizon - system.start)
    )
    if not late.any():
        return system
    times, rows = np.unique(onsets[late]), np.flatnonzero(late).tolist()
    awake = ca.SX.sym("awake", len(times))
    gated = system.x[rows, 0] * awake[np.searchsorted(times, onsets[late]).tolist(), 0]
    return replace(
        system,
        w=ca.vertcat(system.w, awake),
        signals=(
            *system.signals,
            *(TimeTable((system.start, each), (0.0, 1.0), steps=True) for each in times),
        ),
        dynamics=ca.substitute(system.dynamics, system.x[rows], gated),
    )


class KinkTreatment:
    """Decides how each kink, max(x, 0), and each on-off switch in a model is put to a smooth solver.

    Each is smoothed, or becomes a slack variable held above its argument, or is taken to be zero. `k` holds
    the slacks, `limits` their constraints, and `sizes` the scales of those.
    """

    def __init__(self, system: System, references: Sequence[Trajectory], form: FormulationOptions) -> None:
        self._system, self._sharpness = system, form.sharpness
        count = len(system.corner_kinds)
        sizes = (
            [np.abs(run.evaluate_expressions([system.corners])).max(axis=1) for run in references]
            if count
            else [[]]
        )
        self._sizes = [size or 1.0 for size in np.min(sizes, axis=0)]
        # An on-off switch is smoothed by a tanh, whose error is proportional to its width squared. Dividing
        # the width by the square root of `sharpness` therefore divides the error by `sharpness`.
        self.switch_widths = {
            index: _SWITCH_WIDTH * self._sizes[index] / form.sharpness**0.5
            for index, kind in enumerate(system.corner_kinds)
            if kind.switch
        }
        # `_zero` lists the kinks that are replaced by zero. A kink max(load - capacity, 0) is one if that
        # capacity is a hard limit, since no feasible policy makes it positive.
        self._zero = {
            index
            for index in range(count)
            for cap in system.caps
            if cap.hard
            and not system.corner_kinds[index].switch
            and _agree_at_random_points(system.corners[index], cap.load - cap.bound, system.symbols)
        }
        wanted = [
            i for i in range(count) if system.corner_kinds[i] == NonSmoothKind() and i not in self._zero
        ]
        slacks = self._select_kinks_in_use(wanted) if wanted and form.slacks and not form.relax else []
        self.smoothed = len(slacks) + len(self._zero) < count
        if count and form == FormulationOptions():
            # With the default options, a smoothed kink max(x, 0) is also replaced by zero if x stays far
            # below zero in every reference simulation. If that was wrong, the answer fails the check by
            # simulation, and the retry, whose options differ, includes the kink.
            tops = np.max(
                [run.evaluate_expressions([system.corners]).max(axis=1) for run in references], axis=0
            )
            self._zero |= {
                i for i, kind in enumerate(system.corner_kinds) if kind.width and tops[i] < -_FAR * kind.width
            }
        self.k = ca.SX.sym("slack", len(slacks))
        self._slack = {index: self.k[place] * self._sizes[index] for place, index in enumerate(slacks)}
        self.limits = [Limit("kink", system.corners[index], slack) for index, slack in self._slack.items()]
        self.sizes = [self._sizes[index] for index in slacks]

    def _select_kinks_in_use(self, indices: list[int]) -> list[int]:
        """Of the kinks at `indices`, return those that affect the cost or a limit before the horizon.

        A kink may do so through the dynamics, or by appearing in a limit or a peak cost. Only these may
        become slack variables, since a slack that nothing depends on would drift without bound.
        """
        system = self._system
        limits = [limit.load - limit.bound for limit in system.limits]
        costs = [cost.value for cost in system.costs if cost.weight]
        dynamics, targets = system.with_exact_kinks([system.dynamics, stack_column(limits + costs)])
        kept = find_needed_states(system.x, dynamics, targets)
        along_the_way = [limit.load - limit.bound for limit in system.limits if limit.at != system.horizon]
        peaks = [cost.value for cost in list_peak_costs(system)]
        users = stack_column([*(system.dynamics[row] for row in kept), *along_the_way, *peaks])
        return [index for index in indices if ca.depends_on(users, system.k[index])]

    def replace_kinks_over_time(self, expressions: Sequence[SX]) -> list[SX]:
        """Replace each kink in expressions that hold over time by its slack variable or its smoothed form."""
        return self._system.with_kinks(
            expressions, lambda i, x: self._slack[i] if i in self._slack else self._smooth_kink(i, x)
        )

    def replace_kinks_at_horizon(self, expressions: Sequence[SX]) -> list[SX]:
        """Replace each kink in expressions at the horizon by its smoothed form, as no slack exists there."""
        return self._system.with_kinks(expressions, self._smooth_kink)

    def _smooth_kink(self, index: int, corner: SX) -> SX:
        """The smooth stand-in for the kink or switch at `index`, as a function of its argument `corner`."""
        if index in self._zero:
            return ca.SX(0)
        kind = self._system.corner_kinds[index]
        if kind.switch:
            return (1 + ca.tanh(corner / self.switch_widths[index])) / 2
        width = (kind.width or _RELATIVE_WIDTH * self._sizes[index]) / self._sharpness
        return (corner + ca.sqrt(corner**2 + width**2)) / 2
