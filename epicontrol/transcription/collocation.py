"""Collocation, or forward differences: `pyomo.dae`'s equations, with the model's rates for derivatives.

Putting the rates in place of the derivative variables halves the problem.
"""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Indices, Mask, stack_column
from epicontrol.evaluate.numeric import BufferedFunction, evaluate_columns
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.transcription.builder import NlpBuilder, Unknowns
from epicontrol.transcription.dae import DifferenceMatrices, DiscretisationScheme
from epicontrol.transcription.formulation import ConstraintRow, Formulation
from epicontrol.transcription.interface import SolverAnswer, Transcription
from epicontrol.transcription.solution import Solution, StartingPoint


class Collocation(Transcription):
    """The problem discretised by `pyomo.dae`'s scheme, with every state at every time point as an unknown.

    `states` holds the indices of those unknowns. `differences` holds the indices of the constraints for the
    dynamics, and `joints` those that keep the states continuous between intervals.
    """

    def __init__(
        self, formulation: Formulation, plan: Plan, start: StartingPoint, scheme: DiscretisationScheme
    ) -> None:
        super().__init__(formulation, plan, start)
        self.scheme, self._like = scheme, partial(Collocation, start=start, scheme=scheme)
        self._stepped = bool(formulation.system.step)
        self._grid = grid = DifferenceMatrices(scheme)
        edges, count = plan.edges, scheme.intervals
        self._edge_points = np.arange(count + 1) * ((grid.count - 1) // count)
        self._intervals = np.repeat(np.arange(count), len(grid.nodes))
        lengths = np.diff(edges)[self._intervals]
        self._times = np.empty(grid.count)
        self._times[grid.points] = edges[self._intervals] + np.tile(grid.nodes, count) * lengths
        self._times[self._edge_points] = edges
        self._weights = np.tile(grid.weights, count)
        self._w = self._evaluate_time_signals(grid.points, self._intervals)

        self._sizes_along = partial(formulation.states.measure_typical_sizes, optimal=start.near)
        self._builder = builder = NlpBuilder(formulation.system.theta, formulation.theta, self._sizes_along)
        self._declare_unknowns(start)
        sizes = builder.arguments["sizes"][self.states]
        self.differences = self._add_dae_equations(grid.derivative, sizes[:, grid.points + self._stepped])
        self.joints = self._add_dae_equations(
            grid.continuity, np.ones((formulation.ny, grid.continuity.shape[0]))
        )
        self._add_dynamics_and_running_cost(np.ones(len(lengths)) if self._stepped else lengths)
        self._add_limits_at_interval_ends()
        self._add_boundary_conditions()
        self._impose_max_change()
        self.program, self.arguments = builder.build_program(), builder.arguments

    def _evaluate_time_signals(self, points: Indices, intervals: Indices) -> Array:
        """The values of the model's time-dependent inputs at these time points.

        If an input jumps at a point, it takes its value from inside that point's entry of `intervals`.
        """
        system, times = self.formulation.system, self._times[points]
        inside = (
            times + 1e-6 * system.step if system.step else mesh.find_midpoints(self.plan.edges)[intervals]
        )
        return system.evaluate_signals(times, inside)

    def _declare_unknowns(self, start: StartingPoint) -> None:
        """Add the states, controls, slacks and time-independent unknowns, with bounds and first values."""
        formulation, plan, builder = self.formulation, self.plan, self._builder
        y = start.interpolate_scaled_states(formulation, self._times)
        u, lower, upper = self._first_u, self._lower_u, self._upper_u
        at_points = (y[:, self._grid.points], u[:, self._intervals], self._w)
        k, s = formulation.initialise_slacks_and_statics(*at_points, start.policy.statics)
        lowest = np.repeat(formulation.states.lower[:, None], y.shape[1], 1)
        highest = np.full(y.shape, np.inf)
        self._w_start = self._evaluate_time_signals(self._edge_points[:1], self._intervals[:1])
        y[:, :1] = BufferedFunction(formulation.initial)(s, self._w_start)[0]
        if not formulation.initial_is_free:
            lowest[:, 0] = highest[:, 0] = y[:, 0]
        self.states = builder.add_unknowns(y, lowest, highest, self._sizes_along(y))
        opens = plan.changes[formulation.levers] | ~plan.free[formulation.levers]
        chosen = builder.add_unknowns(u[opens], lower[opens], upper[opens])
        self._u = chosen[np.cumsum(opens) - 1].reshape(opens.shape)
        self._k = builder.add_unknowns(k, 0.0)
        self._s = builder.add_unknowns(s, formulation.static_lower, formulation.static_upper)

    def _add_dae_equations(self, matrix: Any, sizes: Array) -> Indices:
        """Add one set of `pyomo.dae`'s linear equations for every state, and return their indices."""
        rows = self._builder.add_equations(sizes)
        self._builder.add_linear_terms(rows[:, matrix.row], self.states[:, matrix.col], matrix.data)
        return rows

    def _repeat_static_indices(self, copies: int) -> Indices:
        """The indices of the time-independent unknowns, repeated in `copies` columns."""
        return np.repeat(self._s[:, None], copies, axis=1)

    def _add_constraints_on_free_unknowns(
        self, rows: SX, kinds: list[ConstraintRow], wanted: Mask, unknowns: Unknowns
    ) -> Indices:
        """Add constraints where they are `wanted` and a free unknown affects them, and return their indices.

        The check by simulation covers those that no decision can move.
        """
        lower = np.array([0.0 if kind.equality else -np.inf for kind in kinds])[:, None]
        return self._builder.add_constraints(
            wanted & self._builder.depends_on_free_unknowns(rows, unknowns), lower
        )

    def _add_dynamics_and_running_cost(self, spans: Array) -> None:
        """Add the dynamics, the running cost and the path constraints at each collocation point."""
        formulation, count = self.formulation, len(self._intervals)
        y, u, k, s, w, _ = formulation.point.sx_in()
        rates, cost, rows = formulation.point(y, u, k, s, w, formulation.system.theta)
        unknowns = [(y, self.states[:, self._grid.points]), (u, self._u[:, self._intervals])]
        unknowns += [(k, self._k), (s, self._repeat_static_indices(count))]
        wanted = np.zeros((len(formulation.rows), count), dtype=bool)
        for at_points, row in zip(wanted, formulation.rows, strict=True):
            if row.at is None and (row.jumps or not self._stepped):
                at_points[:: len(self._grid.nodes) if row.equality else 1] = True
        span, weight = ca.SX.sym("span"), ca.SX.sym("weight")
        self._builder.add_repeated_terms(
            unknowns,
            (ca.vertcat(w, span, weight), np.vstack([self._w, spans, self._weights * spans])),
            weight * cost,
            ca.vertcat(y - rates if self._stepped else -span * rates, rows),
            np.vstack(
                [
                    self.differences,
                    self._add_constraints_on_free_unknowns(rows, formulation.rows, wanted, unknowns),
                ]
            ),
        )

    def _add_limits_at_interval_ends(self) -> None:
        """Impose the limits that must be evaluated at the start or end of a mesh interval.

        These are limits that apply at a single time, and inequalities that apply at all times, since the
        collocation points need not include an interval's ends.
        """
        formulation, count = self.formulation, self.scheme.intervals
        wanted = np.zeros((len(formulation.rows), 2 * count), dtype=bool)
        for first, last, row in zip(wanted[:, :count], wanted[:, count:], formulation.rows, strict=True):
            if row.at is not None:
                last[:] = np.isclose(self.plan.edges[1:], row.at)
            elif self._stepped:
                last[:] = not row.jumps
            elif not row.equality and not row.on_slacks:
                first[:], last[:] = row.jumps, self._grid.nodes[-1] != 1
        used, needed = np.flatnonzero(wanted.any(axis=1)).tolist(), wanted.any(axis=0)
        if not used:
            return
        points = np.concatenate([self._edge_points[:-1], self._edge_points[1:]])[needed]
        intervals = np.tile(np.arange(count), 2)[needed]
        y, u, _, s, w, _ = formulation.point.sx_in()
        rows = formulation.point(y, u, 0, s, w, formulation.system.theta)[2][used]
        unknowns = [
            (y, self.states[:, points]),
            (u, self._u[:, intervals]),
            (s, self._repeat_static_indices(len(points))),
        ]
        row_numbers = self._add_constraints_on_free_unknowns(
            rows, [formulation.rows[each] for each in used], wanted[used][:, needed], unknowns
        )
        self._builder.add_repeated_terms(
            unknowns, (w, self._evaluate_time_signals(points, intervals)), 0, rows, row_numbers
        )

    def _add_boundary_conditions(self) -> None:
        """Add the cost and constraints at the horizon.

        If the initial state depends on a decision, also add the equations that define it.
        """
        formulation, builder, horizon = self.formulation, self._builder, self.plan.edges[-1:]
        y, s, w, _ = formulation.end.sx_in()
        if formulation.initial_is_free:
            unknowns, gaps = (
                [(y, self.states[:, :1]), (s, self._repeat_static_indices(1))],
                y - formulation.initial(s, w),
            )
            builder.add_repeated_terms(
                unknowns, (w, self._w_start), 0, gaps, builder.add_equations(np.ones((formulation.ny, 1)))
            )
        cost, rows = formulation.end(y, s, w, formulation.system.theta)
        unknowns, rows = (
            [(y, self.states[:, -1:]), (s, self._repeat_static_indices(1))],
            stack_column([ca.vec(rows)]),
        )
        row_numbers = self._add_constraints_on_free_unknowns(
            rows, formulation.end_rows, np.ones((rows.numel(), 1), dtype=bool), unknowns
        )
        builder.add_repeated_terms(
            unknowns, (w, formulation.system.evaluate_signals(horizon, horizon)), cost, rows, row_numbers
        )

    def _impose_max_change(self) -> None:
        """Add the constraints that keep each control's changes within its `max_change`."""
        formulation = self.formulation
        for values, row, scale in zip(self._u, formulation.levers, formulation.control_scale, strict=True):
            lever = self.plan.levers[row]
            if lever.settings.max_change is not None:
                allowed = lever.settings.max_change * lever.interval / scale
                later = np.flatnonzero(self.plan.find_limited_changes(row))
                rows = self._builder.add_constraints(np.ones(len(later), dtype=bool), -allowed, allowed)
                self._builder.add_linear_terms(rows, values[later], 1.0)
                self._builder.add_linear_terms(rows, values[later - 1], -1.0)

    def make_solution(self, answer: SolverAnswer) -> Solution:
        unknowns, multipliers, objective, run = answer
        formulation, points = self.formulation, self._grid.points
        y, u, k, s = (unknowns[numbers] for numbers in (self.states, self._u, self._k, self._s))
        arguments = [y[:, points], u[:, self._intervals], k, s, self._w, formulation.theta]
        rows = evaluate_columns(formulation.point, *arguments)[2][len(formulation.rows) - formulation.nk :]
        later = points + self._stepped
        return Solution.from_scaled_values(
            formulation,
            self.plan,
            run,
            u=u,
            s=s,
            objective=objective,
            y=y[:, self._edge_points],
            costates=(self._times[later], y[:, later], -multipliers[self.differences] / self._weights),
            prices=self.program.compute_shadow_prices(unknowns, multipliers),
            lagrangian=self._make_lagrangian(unknowns, multipliers),
            slack_gap=float(np.minimum(k, -rows).max(initial=0.0)),
        )
