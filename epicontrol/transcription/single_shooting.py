"""Shooting with only the controls as unknowns: one simulation forwards, and its adjoint backwards.

This is the form for models too large to keep their states as unknowns. Limits enter the cost as shifted
quadratic penalties, whose shifts are the limits' multipliers.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array, Indices
from epicontrol.evaluate.numeric import BufferedFunction, RepeatedFunction, evaluate_columns
from epicontrol.problem.plan import Plan
from epicontrol.transcription.formulation import SCALED_OBJECTIVE, Formulation
from epicontrol.transcription.interface import SolverAnswer, Transcription
from epicontrol.transcription.solution import Solution, StartingPoint
from epicontrol.transcription.stages import ShootingInterval

MARGIN = 1e-4
"""Penalised inequalities are tightened by this, so that a penalty that has nearly converged meets them."""
MOST_STATES_AS_UNKNOWNS = 200
"""Beyond this, the linear algebra of keeping states as unknowns costs more than it saves."""


class SingleShooting(Transcription):
    """The problem with only the decisions as unknowns. Call it to get the penalised objective and gradient.

    The unknowns are the controls' free values and then the time-independent ones, each divided by its entry
    of `scale`. `multipliers` has one array each for the path constraints, the final ones and `max_change`,
    and `stiffness` weighs their penalty.
    """

    _is_adjoint_repeated = True
    """Whether the adjoint is run often enough to repay simplifying it."""

    def __init__(self, formulation: Formulation, plan: Plan, start: StartingPoint) -> None:
        super().__init__(formulation, plan, start)
        stages = self._stages = ShootingInterval(formulation, plan)
        self._blocks = plan.number_decisions(formulation.levers)
        self._is_free = self._blocks >= 0
        self._opens = self._is_free & plan.changes[formulation.levers]
        self.openings = np.nonzero(self._opens)[1]
        """The first interval of each of the levers' unknowns."""
        self._size = len(self.openings)
        self._pairs, self._allowed = self._list_max_change_limits()

        y, u, _, s = stages.inputs
        following, cost, rows = stages.outputs
        data, self._step_data = stages.stack_interval_data()
        theta, count = formulation.system.theta, stages.count
        final_cost, final_rows = formulation.end(y, s, stages.signals_at_end, theta)
        equality = [
            stages.equality,
            [row.equality for row in formulation.end_rows],
            [False] * 2 * len(self._allowed),
        ]
        self._equality = [np.array(flags, dtype=bool)[:, None] for flags in equality]
        self.multipliers = [
            np.zeros((len(flags), count if place == 0 else 1)) for place, flags in enumerate(equality)
        ]
        self.stiffness = 5 * SCALED_OBJECTIVE / len(plan.edges)

        inputs = [y, u, s, data, theta]
        self._step = ca.Function(
            "step", inputs, [ca.densify(each) for each in (following, cost, rows)], {"cse": True}
        )
        self._end = ca.Function("end", [y, s, theta], [final_cost, final_rows])
        self._finish = BufferedFunction(self._end)
        weights, costate = ca.SX.sym("weights", final_rows.numel()), ca.SX.sym("costate", y.numel())
        slopes = [ca.densify(ca.gradient(final_cost + ca.dot(weights, final_rows), each)) for each in (y, s)]
        self._final_slopes = BufferedFunction(ca.Function("final_slopes", [y, s, theta, weights], slopes))
        origin = formulation.initial(s, stages.signals_at_start)
        self._origin = BufferedFunction(
            ca.Function("origin", [s, costate], [origin, ca.densify(ca.gradient(ca.dot(costate, origin), s))])
        )
        self._forward = RepeatedFunction(self._step, count, carry=True)
        self._inputs = inputs
        self._cost_slope = ca.Function("cost_slope", inputs, [ca.densify(ca.gradient(cost, u))])
        self.arguments = self._build_start_and_bounds(start)
        self.scale = self.arguments["sizes"]

    @cached_property
    def _backward(self) -> RepeatedFunction:
        """The adjoint of each step. It takes the costate, the step's inputs and its constraints' weights."""
        (y, u, s, *_), (following, cost, rows) = self._inputs, self._stages.outputs
        costate, weights = ca.SX.sym("costate", y.numel()), ca.SX.sym("weights", rows.numel())
        total = cost + ca.dot(costate, following) + ca.dot(weights, rows)
        gradient = ca.densify(ca.gradient(total, ca.vertcat(y, u, s)))
        slopes = ca.vertsplit(gradient, [0, y.numel(), gradient.numel()])
        back = ca.Function(
            "back", [costate, *self._inputs, weights], slopes, {"cse": self._is_adjoint_repeated}
        )
        return RepeatedFunction(back, self._stages.count, carry=True)

    def expect_evaluations(self, count: int) -> None:
        """Announce this many calls, so that the functions are compiled at once if that would save time."""
        for sweep in (self._forward, self._backward):
            sweep.expect_calls(count)

    def _list_max_change_limits(self) -> tuple[Indices, Array]:
        """The control values that `max_change` limits, as flat indices, and the change allowed to each."""
        places, allowed = [], []
        for place, row in enumerate(self.formulation.levers):
            lever = self.plan.levers[row]
            if lever.settings.max_change is not None:
                later = np.flatnonzero(self.plan.find_limited_changes(row))
                places += (place * self._stages.count + later).tolist()
                scale = self.formulation.control_scale[place, 0]
                allowed += [lever.settings.max_change * lever.interval / scale] * len(later)
        return np.array(places, dtype=int), np.array(allowed)

    def _build_start_and_bounds(self, start: StartingPoint) -> dict[str, Array]:
        """The first values, bounds and typical sizes of the unknowns, under CasADi's names."""
        formulation, times, u = self.formulation, self.plan.edges[:-1], self._first_u
        y = start.interpolate_scaled_states(formulation, times)
        signals = formulation.system.evaluate_signals(times, times)
        _, s = formulation.initialise_slacks_and_statics(y, u, signals, start.policy.statics)
        return {
            "x0": np.append(u[self._opens], s),
            "lbx": np.append(self._lower_u[self._opens], formulation.static_lower),
            "ubx": np.append(self._upper_u[self._opens], formulation.static_upper),
            "sizes": np.append(self._choose_control_scales(y, u, s), np.ones(len(s))),
        }

    def _choose_control_scales(self, y: Array, u: Array, s: Array) -> Array:
        """A scale for each control unknown, chosen so that the cost's second derivative in it is about one.

        L-BFGS-B's first steps assume that curvature.
        """
        slope, nudge = RepeatedFunction(self._cost_slope, self._stages.count), 1e-3
        before = slope(y, u, s, self._step_data, self.formulation.theta)[0].copy()
        curvature = self._sum_for_each_unknown(
            (slope(y, u + nudge, s, self._step_data, self.formulation.theta)[0] - before) / nudge
        )
        convex = curvature > 1e-9
        usual = np.full(len(convex), np.median(curvature[convex]) if convex.any() else 1.0)
        use = self._measure_direct_effect_on_limits(y, u, s) if self.has_limits else np.zeros(len(convex))
        if (sharing := ~convex & (use > 0)).any():
            # These controls have no convex cost to take a curvature from, but appear in a limit, such as a
            # shared supply of doses. So the curvature of that limit's penalty is estimated instead, in
            # proportion to how much of the supply each uses: vaccinating a larger group uses more.
            mean, steps = use[sharing].mean(), self._sum_for_each_unknown(np.ones(u.shape))[sharing].mean()
            usual[sharing] = self.stiffness * mean / steps * np.maximum(use[sharing], 0.01 * mean)
        return np.where(convex, curvature, usual) ** -0.5

    def _measure_direct_effect_on_limits(self, y: Array, u: Array, s: Array) -> Array:
        """The absolute derivative of the limits' sum in each control unknown, with the states held fixed.

        For a limit on daily doses, it measures how many doses a unit of that control uses.
        """
        formulation, times = self.formulation, self.plan.edges[:-1]
        inputs = formulation.point.sx_in()
        slope = ca.gradient(ca.sum1(formulation.point.call(inputs)[2]), inputs[1])
        function = ca.Function("use", inputs, [ca.densify(slope)])
        signals = formulation.system.evaluate_signals(times, times)
        return self._sum_for_each_unknown(
            np.abs(evaluate_columns(function, y, u, 0, s, signals, formulation.theta)[0])
        )

    def compute_gradient_rescaling(self) -> Array:
        """A factor for each unknown that turns our gradient into the textbook steepest-descent direction.

        That direction is the gradient in the model's own units, divided by the length of time for which each
        control value holds. The factors also convert it back to scaled unknowns.
        """
        formulation, shape = self.formulation, self._blocks.shape
        lengths = self._sum_for_each_unknown(np.broadcast_to(np.diff(self.plan.edges), shape))
        sizes = np.append(
            np.broadcast_to(formulation.control_scale, shape)[self._opens], formulation.static_scale
        )
        return 1 / (
            np.append(lengths, np.ones(formulation.ns))
            * (sizes * self.scale) ** 2
            * abs(formulation.cost_scale)
        )

    def _sum_for_each_unknown(self, values: Array) -> Array:
        """Sum a table by control and interval into a total for each unknown, over the intervals it covers."""
        return np.bincount(self._blocks[self._is_free], values[self._is_free], self._size).astype(float)

    def _unpack_unknowns(self, unknowns: Array) -> tuple[Array, Array]:
        """Split the unknowns into a table of controls by interval, and the time-independent values."""
        values = unknowns * self.scale
        return np.where(self._is_free, values[self._blocks], self._lower_u), values[self._size :]

    def __call__(self, unknowns: Array) -> tuple[float, Array]:
        """The penalised objective and its gradient, from a simulation forwards and its adjoint backwards."""
        self._simulate(unknowns)
        pressure = self._estimate_multipliers()
        value = self.objective + sum((each**2).sum() for each in pressure) / (2 * self.stiffness)
        return value, self._run_adjoint(unknowns, pressure)

    def _simulate(self, unknowns: Array) -> None:
        """Simulate these unknowns, and keep the `objective` and the values of the constraints."""
        u, s = self._unpack_unknowns(unknowns)
        theta = self.formulation.theta
        later, costs, rows = self._forward(self._origin(s, 0)[0], u, s, self._step_data, theta)
        final_cost, final_rows = self._finish(later[:, -1], s, theta)
        change = (u.ravel()[self._pairs] - u.ravel()[self._pairs - 1]) / self._allowed
        self._rows = [rows, final_rows, np.concatenate([change - 1, -change - 1])[:, None]]
        self.objective = float(costs.sum() + final_cost[0, 0])

    def _run_adjoint(self, unknowns: Array, weights: list[Array]) -> Array:
        """The gradient of the objective plus the weighted constraints, at the unknowns last simulated."""
        u, s = self._unpack_unknowns(unknowns)
        theta, later = self.formulation.theta, self._forward.outputs[0]
        costate, by_statics = self._final_slopes(later[:, -1], s, theta, weights[1])
        earlier = self._backward.inputs[1]
        earlier[:, :-1], earlier[:, -1:] = later[:, -2::-1], self._forward.inputs[0]
        costates, slopes = self._backward(
            costate, earlier, u[:, ::-1], s, self._step_data[:, ::-1], theta, weights[0][:, ::-1]
        )
        by_lever = np.ascontiguousarray(slopes[: len(u), ::-1])
        push = np.subtract(*np.split(weights[2][:, 0], 2)) / self._allowed
        by_lever.ravel()[self._pairs] += push
        by_lever.ravel()[self._pairs - 1] -= push
        by_statics = (
            by_statics[:, 0] + slopes[len(u) :].sum(axis=1) + self._origin(s, costates[:, -1])[1][:, 0]
        )
        return np.append(self._sum_for_each_unknown(by_lever), by_statics) * self.scale

    def _estimate_multipliers(self) -> list[Array]:
        """The penalty's slope in each constraint at the last evaluation, which estimates its multiplier."""
        return [
            np.where(
                equal, old + self.stiffness * rows, np.maximum(old + self.stiffness * (rows + MARGIN), 0)
            )
            for rows, old, equal in zip(self._rows, self.multipliers, self._equality, strict=True)
        ]

    @property
    def has_limits(self) -> bool:
        return any(each.size for each in self.multipliers)

    @property
    def has_only_state_caps(self) -> bool:
        """Whether there are limits, and each is an inequality on the states alone that holds at all times."""
        formulation = self.formulation
        plain = all(row.at is None and not (row.jumps or row.equality) for row in formulation.rows)
        others = formulation.end_rows or formulation.ns or len(self._allowed)
        return self.has_limits and plain and not others

    def update_multipliers(self) -> float:
        """Update the limits' multipliers from the last evaluation, and return the gap to convergence.

        That gap is the largest change in a multiplier over the stiffness. It is zero when every constraint is
        met, and those with room to spare have no multiplier.
        """
        old, self.multipliers = self.multipliers, self._estimate_multipliers()
        changes = (np.abs(new - was).max(initial=0.0) for new, was in zip(self.multipliers, old, strict=True))
        return max(changes) / self.stiffness

    def _evaluate_lagrangian(self, unknowns: Array, multipliers: Any) -> float:
        """The augmented Lagrangian at these unknowns, or NaN if the multipliers have the wrong shapes.

        Here `multipliers` is a pair: the multipliers and the penalty's weight. Both replace this object's
        own.
        """
        shifts, self.stiffness = multipliers
        if [each.shape for each in shifts] != [each.shape for each in self.multipliers]:
            return np.nan
        self.multipliers = shifts
        return self(unknowns / self.scale)[0]

    def make_solution(self, answer: SolverAnswer) -> Solution:
        """Turn a solver's answer into a solution in the model's units.

        The multipliers and the objective come from this object, since the solver saw only the penalised sum.
        """
        formulation, theta, unknowns = self.formulation, self.formulation.theta, answer.unknowns
        self(unknowns)
        u, s = self._unpack_unknowns(unknowns)
        y = np.hstack([self._origin(s, 0)[0], self._forward.outputs[0]])
        costates = np.hstack([self._backward.outputs[0][:, ::-1], self._final_slopes.outputs[0]])
        along, at_end, _ = self._estimate_multipliers()
        prices = _compute_shadow_prices(
            self._step, [y[:, :-1], u, s, self._step_data, theta], [costates[:, 1:], 1.0, along]
        )
        prices += _compute_shadow_prices(self._end, [y[:, -1], s, theta], [1.0, at_end])
        return Solution.from_scaled_values(
            formulation,
            self.plan,
            answer.run,
            u=u,
            s=s,
            objective=self.objective,
            y=y,
            costates=(self.plan.edges, y, costates),
            prices=prices,
            lagrangian=self._make_lagrangian(unknowns * self.scale, (self.multipliers, self.stiffness)),
        )


def _compute_shadow_prices(function: Any, arguments: list[Any], weights: list[Any]) -> Array:
    """Differentiate the weighted outputs of `function` in its last input, and sum over the time steps.

    With multipliers as weights this is the Lagrangian's derivative, and so that of the optimal objective
    (envelope theorem), which gives the prices of capacities and budgets.
    """
    inputs = function.sx_in()
    if not inputs[-1].numel():
        return np.zeros(0)
    outputs = function.call(inputs)
    seeds = [ca.SX.sym("seed", each.numel()) for each in outputs]
    total = sum(ca.dot(seed, output) for seed, output in zip(seeds, outputs, strict=True))
    gradient = ca.Function("prices", inputs + seeds, [ca.densify(ca.gradient(total, inputs[-1]))])
    return evaluate_columns(gradient, *arguments, *weights)[0].sum(axis=1)
