"""The problem that optimisers see: reduced, scaled to order one, and smooth.

Both methods start from it, so what makes a solve converge is decided once, here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from epicontrol.declare.numeric import over_columns
from epicontrol.declare.system import SX, Array, Limit, System, column
from epicontrol.discretise import reduction
from epicontrol.discretise.plan import Plan
from epicontrol.discretise.scaling import StateScaling, control_sizes, must_stay_positive
from epicontrol.tables.timetable import TimeTable
from epicontrol.verify.replay import Trajectory

SCALED_OBJECTIVE = 200.0
"""The size of a typical objective as the solver sees it, set against its barrier terms."""


@dataclass(frozen=True)
class Form:
    """The choices that a retry may change."""

    slacks: bool = True
    """Whether kinks without a width are slack variables, rather than smoothed."""
    sharpness: float = 1.0
    """Smoothing widths are divided by this."""
    chord: bool = False
    logarithms: bool = True
    bound_states: bool = False
    relax: Literal["caps", "all"] | None = None
    """Ignore the cost, and minimise the relative amount by which these limits are exceeded."""


@dataclass(frozen=True)
class Row:
    """One constraint, `<= 0` or `== 0`."""

    equality: bool
    on_controls: bool
    """It can jump between intervals, so it is imposed at their starts."""
    on_states: bool
    at: float | None = None


class Formulation:
    """`point(y, u, k, s, w, theta)` gives (dynamics, running cost, rows); `end` gives (cost, rows).

    y is the scaled state, u the scaled levers, k the slacks, and s the statics, peaks and relaxation.
    """

    def __init__(self, plan: Plan, references: Sequence[Trajectory], typical_cost: float, form: Form) -> None:
        system = self.system = plan.system
        self.form, self.theta = form, system.theta_values
        self.cost_scale = SCALED_OBJECTIVE * (1.0 if form.relax else system.sign / typical_cost)
        self.control_scale = control_sizes(plan)
        constant = (plan.lower == plan.upper[:, :1]).all(axis=1) & ~plan.free.any(axis=1)
        self.levers = np.flatnonzero(~constant)
        """The plan's rows that are inputs here. The others never change, and are written in."""
        u = ca.SX.sym("u", len(self.levers))
        lever_values = ca.SX(plan.lower[:, 0])
        for place, row in enumerate(self.levers.tolist()):
            lever_values[row] = u[place] * self.control_scale[row]
        owners = plan.policy(np.arange(len(plan.levers))[:, None]).values[:, 0].astype(int).tolist()
        channels = column([lever_values[owner] for owner in owners])

        self._static_count = len(system.statics)
        self._peaks = [cost for cost in system.costs if cost.peak and cost.weight and not form.relax]
        s = ca.SX.sym("s", self._static_count + len(self._peaks) + bool(form.relax))
        peak_sizes = [max(np.abs(run.values([peak.value])).max() for run in references) for peak in self._peaks]
        self.static_scale = np.array(
            [abs(static.guess) or 1.0 for static in system.statics] + [size or 1.0 for size in peak_sizes] + [1.0] * bool(form.relax)
        )
        statics = s * self.static_scale if s.numel() else s
        cost, limits, sizes = self._cost_and_limits(plan, references, statics)
        k, slack_limits, slack_sizes, kink_values = self._kinks(references)
        limits, sizes = limits + slack_limits, np.array(sizes + slack_sizes)
        excess = column([(limit.load - limit.bound) / size for limit, size in zip(limits, sizes, strict=True)])

        pieces = system.with_kinks([system.dynamics, excess], lambda index, corner: kink_values[index](corner))
        (cost,) = system.with_kinks([cost], lambda index, corner: self._smooth(index, references)(corner))
        dynamics, excess, cost, initial = ca.substitute(
            [*pieces, cost, system.initial], [system.u, system.s], [channels, statics[: self._static_count, 0]]
        )
        seen_zero = np.all([~run.x.any(axis=1) for run in references], axis=0)
        zero = np.flatnonzero(reduction.always_zero(system, dynamics, seen_zero)).tolist()
        if zero:
            dynamics, excess, cost = ca.substitute([dynamics, excess, cost], [system.x[zero]], [ca.SX.zeros(len(zero))])
        totals = reduction.as_totals(system, dynamics, cost)
        final, running = ca.substitute([totals.final, totals.running], [system.s], [statics[: self._static_count, 0]])
        self.total_slopes, self.known_costates = totals.slopes, ~np.isin(np.arange(system.x.numel()), zero)
        chords = [
            reduction.chord(system.sign * running, dynamics, u[place], *self._range(plan, row))
            for place, row in enumerate(self.levers.tolist())
            if not system.step
        ]
        self.concave = not all(chord.is_zero() for chord in chords)
        if form.chord:
            running += system.sign * sum(chords)

        kept = reduction.influential(system.x, dynamics, [final, running, excess])
        self.states = StateScaling(system, kept, dynamics, references, form.logarithms, form.bound_states)
        dynamics, running, excess, final = self.states.scaled(dynamics, running, excess, final)
        y = self.states.y
        self._finish(limits, [y, u, k, s, system.w, system.theta], dynamics, running, excess, final)
        self.initial = ca.Function("initial", [s, system.w], [ca.densify(self.states.symbolic(initial))])
        self._static_bounds(references[0], limits, sizes)

    def _range(self, plan: Plan, row: int) -> tuple[float, float]:
        return plan.lower[row].min() / self.control_scale[row], plan.upper[row].max() / self.control_scale[row]

    def _cost_and_limits(
        self, plan: Plan, references: Sequence[Trajectory], statics: SX
    ) -> tuple[SX, list[Limit], list[float]]:
        system, relax = self.system, self.form.relax
        limits = list(system.limits)
        sizes = np.max([run.limit_sizes for run in references], axis=0).tolist()
        for row, size in must_stay_positive(plan, references):
            limits.append(Limit("positive", -system.x[row], ca.SX(0)))
            sizes.append(size)
        if relax:
            return statics[-1], *self._relaxed(limits, sizes, statics[-1])
        cost = ca.SX(sum(each.weight * each.value for each in system.costs if not each.peak))
        for place, peak in enumerate(self._peaks, self._static_count):
            cost += peak.weight * statics[place]
            limits.append(Limit(peak.name, peak.value, statics[place]))
            sizes.append(self.static_scale[place])
        return cost, limits, sizes

    def _relaxed(self, limits: list[Limit], sizes: list[float], amount: SX) -> tuple[list[Limit], list[float]]:
        caps = {cap.key for cap in self.system.caps}
        relaxed, relaxed_sizes = [], []
        for limit, size in zip(limits, sizes, strict=True):
            if limit.name in caps:
                sides = [Limit(limit.name, limit.load, limit.bound * (1 + amount))]
            elif self.form.relax == "all" and limit.name != "positive":
                signs = (1, -1) if limit.equality else (1,)
                sides = [Limit(limit.name, sign * limit.load, sign * limit.bound + size * amount, limit.at) for sign in signs]
            else:
                sides = [limit]
            relaxed += sides
            relaxed_sizes += [size] * len(sides)
        return relaxed, relaxed_sizes

    def _corner_size(self, index: int, references: Sequence[Trajectory]) -> float:
        return min(np.abs(run.values([self.system.corners[index]])).max() for run in references) or 1.0

    def _smooth(self, index: int, references: Sequence[Trajectory]):  # type: ignore[no-untyped-def]
        width = (self.system.widths[index] or 1e-3 * self._corner_size(index, references)) / self.form.sharpness
        return lambda corner: (corner + ca.sqrt(corner**2 + width**2)) / 2

    def _kinks(self, references: Sequence[Trajectory]):  # type: ignore[no-untyped-def]
        raise NotImplementedError
