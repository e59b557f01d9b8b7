"""The problem that optimisers see: reduced, scaled to order one, and smooth.

Both methods start from it, so what makes a solve converge is decided once, here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Limit, stack_column
from epicontrol.errors import InputError
from epicontrol.evaluate.instructions import find_needed_states
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.problem.plan import Plan
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.transcription import reduction
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.reduction import KinkTreatment, with_infection_off_until_onset
from epicontrol.transcription.scaling import (
    StateScaling,
    choose_control_scales,
    find_states_needing_zero_bound,
)

SCALED_OBJECTIVE = 200.0
"""The size of a typical objective as the solver sees it, set against its barrier terms."""
_ROOM_TO_SPARE = 0.01
"""A search for a feasible policy stops once it is this far inside the limits."""


@dataclass(frozen=True)
class ConstraintRow:
    """Describes one constraint, `<= 0` or `== 0`, that holds at every time or only at the time `at`."""

    equality: bool
    on_slacks: bool
    """Whether it depends on the slack variables that stand for kinks."""
    jumps: bool
    """It can jump between intervals, so it must also hold at their starts."""
    at: float | None


class Formulation:
    """The model as optimisers see it, before time is discretised: reduced, scaled and smoothed.

    Its CasADi function `point(y, u, k, s, w, theta)` gives the dynamics, the running cost and the constraints
    at one time, and `end(y, s, w, theta)` gives the final cost and constraints.

    y holds the scaled states, u the scaled controls, and k the slack variables that stand for kinks. s holds
    the time-independent decisions, followed by the heights of peaks or the amount by which limits are
    relaxed. w holds the known functions of time, and theta the parameters that are kept as symbols.
    """

    def __init__(
        self, plan: Plan, references: Sequence[Trajectory], typical_cost: float, form: FormulationOptions
    ) -> None:
        system = self.system = (
            with_infection_off_until_onset(plan.system, references) if form.dormancy else plan.system
        )
        self.form, self.theta = form, system.theta_values
        self._references, self._typical_cost = references, typical_cost
        self.cost_scale = SCALED_OBJECTIVE * (1.0 if form.relax else system.sign / typical_cost)
        u, channels = self._declare_controls(plan)
        s, statics = self._declare_static_unknowns(references)
        kinks = KinkTreatment(system, references, form)
        self.smoothed, self.switch_widths = kinks.smoothed, kinks.switch_widths
        cost, limits, sizes = self._build_cost_and_limits(plan, references, statics)
        limits, sizes = limits + kinks.limits, sizes + kinks.sizes
        path_limits, end_limits, path_excess, end_excess = [], [], [], []
        for limit, size in zip(limits, sizes, strict=True):
            excess = (limit.load - limit.bound) / size
            if limit.at == system.horizon:
                end_limits.append(limit)
                end_excess.append(excess)
            else:
                path_limits.append(limit)
                path_excess.append(excess)
        pieces = kinks.replace_kinks_over_time([system.dynamics, stack_column(path_excess)])
        pieces += kinks.replace_kinks_at_horizon([cost, stack_column(end_excess)])
        dynamics, path, cost, terminal = ca.substitute(pieces, [system.u], [channels])

        seen_zero = np.all([~run.x.any(axis=1) for run in references], axis=0)
        self.zero = np.flatnonzero(reduction.find_always_zero_states(system, dynamics, seen_zero)).tolist()
        if self.zero:
            dynamics, path, cost, terminal = ca.substitute(
                [dynamics, path, cost, terminal], [system.x[self.zero]], [ca.SX.zeros(len(self.zero))]
            )
        totals = reduction.split_off_running_cost(system, dynamics, cost)
        self.total_slopes = totals.slopes
        kept = find_needed_states(
            system.x, dynamics, stack_column([totals.final, totals.running, path, terminal])
        )
        # The solvers need at least one state, so the first is kept even if no cost or limit depends on any.
        kept = kept or list(range(system.x.numel()))[:1]
        running = self._replace_concave_costs(plan, u, totals.running, dynamics[kept, 0])
        self.states = StateScaling(system, kept, dynamics, references, form)
        scaled = self.states.rewrite_in_scaled_states(dynamics, running, path, totals.final, terminal)
        dynamics, running, path, cost, terminal, initial = ca.substitute(
            [*scaled, self.states.scale_symbolic_states(system.initial)],
            [system.s],
            [statics[: len(system.statics), 0]],
        )
        if ca.depends_on(ca.vertcat(cost, terminal), u):
            raise InputError("a final cost or condition uses a control, which has no value at the horizon.")

        y, k, w, theta = self.states.y, kinks.k, system.w, system.theta
        path, self.rows = self._select_constraints(path_limits, path, u, k, s)
        terminal, self.end_rows = self._select_constraints(end_limits, terminal, u, k, s)
        outputs = [dynamics, self.cost_scale * running, path]
        self.point = ca.Function("point", [y, u, k, s, w, theta], [ca.densify(each) for each in outputs])
        self.end = ca.Function("end", [y, s, w, theta], [ca.densify(self.cost_scale * cost), terminal])
        self.initial = ca.Function("initial", [s, w], [ca.densify(initial)])
        self.initial_is_free = ca.depends_on(initial, s)
        self.ny, self.nu, self.nk, self.ns = (each.numel() for each in (y, u, k, s))

    def rebuild_for(self, plan: Plan) -> "Formulation | None":
        """Build this formulation again, with the same scaling, for a plan with other parameter values.

        Returns None if the new one has different unknowns or constraints.
        """
        system, own = plan.system, self.system
        if (system.states, system.u.shape, system.s.shape) != (own.states, own.u.shape, own.s.shape):
            return None
        simulator = Simulator(system).rough
        references = [
            replace(run, simulator=simulator, w=simulator.system.evaluate_signals(run.times, run.times))
            for run in self._references
        ]
        other = Formulation(plan, references, self._typical_cost, self.form)
        return other if self._make_structure_signature() == other._make_structure_signature() else None

    def _make_structure_signature(self) -> tuple[Any, ...]:
        """What two formulations must share if the unknowns and multipliers of one are to fit the other."""
        states, times = self.states, [row.at for row in self.rows + self.end_rows]
        return states.kept, states.logarithmic.tolist(), self.levers.tolist(), self.nk, self.ns, times

    @property
    def has_only_bounds(self) -> bool:
        """Whether the model has no constraints other than bounds on its decisions."""
        return not self.rows and not self.end_rows

    def _declare_controls(self, plan: Plan) -> tuple[SX, SX]:
        """Return new symbols `u` for the scaled controls, and the model's controls in terms of `u`.

        A control that is fixed at one value throughout gets no symbol and is replaced by that number. States
        that then stay at zero or affect nothing, as with vaccination switched off, can be dropped later.
        """
        sizes = choose_control_scales(plan)
        self.levers = np.flatnonzero(((plan.lower != plan.upper[:, :1]) | plan.free).any(axis=1))
        self.control_scale = sizes[self.levers, None]
        u = ca.SX.sym("u", len(self.levers))
        values = [ca.SX(value) for value in plan.lower[:, 0]]
        for place, row in enumerate(self.levers):
            values[row] = u[place] * sizes[row]
        return u, stack_column([values[owner] for owner in plan.row_by_channel])

    def _declare_static_unknowns(self, references: Sequence[Trajectory]) -> tuple[SX, SX]:
        """Make the time-independent unknowns and their bounds. Returns them scaled, and in the model's units.

        They are the model's own, then the height of each peak in the cost, or the amount by which limits are
        relaxed.
        """
        system, first = self.system, references[0]
        self._peaks = [] if self.form.relax else reduction.list_peak_costs(system)
        rows = [(abs(static.guess) or 1.0, static.lower, static.upper) for static in system.statics]
        for peak in self._peaks:
            size = min(np.abs(run.evaluate_expressions([peak.value])).max() for run in references) or 1.0
            is_known_at_start = not ca.depends_on(peak.value, ca.vertcat(system.u, system.s, system.k))
            lowest = first.evaluate_expressions([peak.value], [0])[0, 0] if is_known_at_start else -np.inf
            rows.append((max(size, peak.floor), max(lowest, peak.floor), np.inf))
        if self.form.relax:
            states_only = [not ca.depends_on(each.load - each.bound, system.u) for each in system.limits]
            rows.append((1.0, first.excess[states_only, 0].max(initial=-_ROOM_TO_SPARE), np.inf))
        self.static_scale, lower, upper = np.array(rows, dtype=float).reshape(-1, 3).T
        self.static_lower, self.static_upper = lower / self.static_scale, upper / self.static_scale
        s = ca.SX.sym("s", len(rows))
        return s, stack_column([s[place] * size for place, size in enumerate(self.static_scale)])

    def _build_cost_and_limits(
        self, plan: Plan, references: Sequence[Trajectory], statics: SX
    ) -> tuple[SX, list[Limit], list[float]]:
        """The cost to optimise, the limits to impose, and a typical size for each limit.

        Limits are added to hold each peak's unknown above its curve, and to keep states from going negative.
        """
        system = self.system
        limits = list(system.limits)
        sizes = np.max([run.limit_sizes for run in references], axis=0).tolist()
        if self.form.relax:
            cost = statics[-1]
            limits, sizes = self._relax_limits(limits, sizes, cost)
        else:
            cost = ca.SX(sum(each.weight * each.value for each in system.costs if not each.peak))
        for place, peak in enumerate(self._peaks, len(system.statics)):
            cost += peak.weight * statics[place]
            for value in _list_max_arguments(peak.value):
                limits.append(Limit(peak.name, value, statics[place]))
                sizes.append(self.static_scale[place])
        for row, size in find_states_needing_zero_bound(plan, references):
            limits.append(Limit("positive", -system.x[row], ca.SX(0)))
            sizes.append(size)
        return cost, limits, sizes

    def _relax_limits(
        self, limits: list[Limit], sizes: list[float], amount: SX
    ) -> tuple[list[Limit], list[float]]:
        """Loosen the capacities, or all limits, by the relative `amount`. Returns the limits and sizes."""
        caps = {cap.key for cap in self.system.caps}
        pairs = []
        for limit, size in zip(limits, sizes, strict=True):
            if self.form.relax == "all":
                for sign in (1, -1) if limit.equality else (1,):
                    loosened = Limit(
                        limit.name, sign * limit.load, sign * limit.bound + size * amount, limit.at
                    )
                    pairs.append((loosened, size))
            elif limit.name in caps:
                pairs.append((Limit(limit.name, limit.load, limit.bound * (1 + amount)), size))
            else:
                pairs.append((limit, size))
        return [limit for limit, _ in pairs], [size for _, size in pairs]

    def _replace_concave_costs(self, plan: Plan, u: SX, running: SX, dynamics: SX) -> SX:
        """Return the running cost, made linear in each control in which it is concave if `form.chord` is set.

        The concave term is replaced by the straight line between its values at the control's bounds. Whether
        or not `form.chord` is set, those controls are recorded in `self.concave`.
        """
        sign = self.system.sign
        lower, upper = (bound[self.levers] / self.control_scale for bound in (plan.lower, plan.upper))
        chords = [
            reduction.build_chord_correction(
                sign * running, dynamics, u[place], lower[place].min(), upper[place].max()
            )
            for place in range(0 if self.system.step else u.numel())
        ]
        self.concave = [row for row, chord in zip(self.levers, chords, strict=False) if not chord.is_zero()]
        """The plan's rows in which the cost is concave."""
        return running + sign * sum(chords) if self.form.chord else running

    def _select_constraints(
        self, limits: list[Limit], excess: SX, u: SX, slacks: SX, statics: SX
    ) -> tuple[SX, list[ConstraintRow]]:
        """Select the constraints that a decision can affect, and return their expressions and descriptions.

        The check by simulation still covers the others.
        """
        system = self.system
        steps = [
            signal.steps if isinstance(signal, TimeTable) else len(signal.times) > 1
            for signal in system.signals
        ]
        step_signals = stack_column([system.w[row] for row in np.flatnonzero(steps).tolist()])
        kept, rows = [], []
        for limit, row in zip(limits, ca.vertsplit(excess), strict=False):
            on_controls, on_states = (
                ca.depends_on(row, ca.vertcat(u, slacks)),
                ca.depends_on(row, self.states.y),
            )
            invariant = limit.equality and limit.at is None and not on_controls
            if (on_controls or on_states or ca.depends_on(row, statics)) and not invariant:
                jumps = on_controls or (not system.step and ca.depends_on(row, step_signals))
                kept.append(row)
                rows.append(ConstraintRow(limit.equality, ca.depends_on(row, slacks), jumps, limit.at))
        return ca.densify(stack_column(kept)), rows

    def initialise_slacks_and_statics(
        self, y: Array, u: Array, w: Array, statics: Array
    ) -> tuple[Array, Array]:
        """First values for the slack variables at each time, and for the time-independent unknowns.

        Slacks and peak heights are set just high enough to meet their constraints along the states `y` and
        controls `u`.
        """
        s = np.zeros(self.ns)
        s[: len(statics)] = statics / self.static_scale[: len(statics)]

        def evaluate_constraints(k: Array, s: Array) -> Array:
            return evaluate_columns(self.point, y, u, k, s, w, self.theta)[2]

        k = np.zeros((self.nk, y.shape[1]))
        if self.nk:
            k = np.maximum(evaluate_constraints(k, s)[-self.nk :], 0)
        for place in range(len(statics), self.ns):
            at_zero = evaluate_constraints(k, s)
            slope = at_zero - evaluate_constraints(k, s + (np.arange(self.ns) == place))
            s[place] = (at_zero[slope > 0] / slope[slope > 0]).max(initial=0.0)
        return k, np.clip(s, self.static_lower, self.static_upper)


def _list_max_arguments(value: SX) -> list[SX]:
    """The arguments of a nested `max`, or the value alone if it is not one.

    Holding a peak above each argument separately avoids the kink of the `max`.
    """
    return (
        [*_list_max_arguments(value.dep(0)), *_list_max_arguments(value.dep(1))]
        if value.is_op(ca.OP_FMAX)
        else [value]
    )
