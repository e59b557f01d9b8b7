"""One interval of the problem as one function, which shooting maps over time."""

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Mask, stack_column
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.stepping import MIDDLE, find_fastest_rate, take_runge_kutta_step
from epicontrol.transcription.formulation import Formulation


class ShootingInterval:
    """One mesh interval in symbols, which shooting repeats over time: a Runge-Kutta step or the model's own.

    `inputs` are the states, controls, slacks and time-independent unknowns. `outputs` are the next states,
    the interval's cost and its constraints. A slack has a value at each end of a Runge-Kutta step, and varies
    linearly between them.
    """

    def __init__(self, formulation: Formulation, plan: Plan) -> None:
        system, edges = formulation.system, plan.edges
        middles = mesh.find_midpoints(edges)
        self.count = len(middles)
        self.signals_at_end = system.evaluate_signals(edges[-1:], edges[-1:])[:, 0]
        self.signals_at_start = system.evaluate_signals(edges[:1], middles[:1])[:, 0]
        after = np.append(middles[1:], edges[-1]) if system.step else middles
        self._data: list[tuple[SX, Array]] = []
        early, middle, late = (
            self.add_interval_data(system.evaluate_signals(times, within))
            for times, within in ((edges[:-1], middles), (middles, middles), (edges[1:], after))
        )
        length = self.add_interval_data(np.diff(edges)[None])
        y, u, s = (
            ca.SX.sym("y", formulation.ny),
            ca.SX.sym("u", formulation.nu),
            ca.SX.sym("s", formulation.ns),
        )
        slacks = ca.SX.sym("k", formulation.nk * (1 if system.step else 2))
        first, last = slacks[: formulation.nk, 0], slacks[slacks.numel() - formulation.nk :, 0]

        def evaluate_model(state: SX, slack: SX, signals: SX) -> list[SX]:
            return list(formulation.point(state, u, slack, s, signals, system.theta))

        def evaluate_rates(state_and_cost: SX, stage: int) -> SX:
            """The rates of change of the states and of the accumulated cost, at one Runge-Kutta stage."""
            slack, signals = ((first + last) / 2, middle) if stage == MIDDLE else (last, late)
            return ca.vertcat(*evaluate_model(state_and_cost[:-1, 0], slack, signals)[:2])

        following, cost, rows_before = evaluate_model(y, first, early)
        if not system.step:
            state_and_cost = take_runge_kutta_step(
                ca.vertcat(y, 0), ca.vertcat(following, cost), length, evaluate_rates
            )
            following, cost = state_and_cost[:-1, 0], state_and_cost[-1]
        rows_after = evaluate_model(following, last, late)[2]

        rows: list[SX] = []
        self.equality: list[bool] = []
        self.slack_rows: list[int] = []
        """For each slack, its row at the start of the interval."""
        for place, row in enumerate(formulation.rows):
            if place >= len(formulation.rows) - formulation.nk:
                self.slack_rows.append(len(rows))
            if row.at is not None:
                applies = np.isclose(edges[1:], row.at)[None]
                signs = (1, -1) if row.equality else (1,)
                chosen = [self.restrict_to_intervals(applies, sign * rows_after[place]) for sign in signs]
            elif not row.jumps:
                chosen = [rows_after[place]]
            elif system.step or row.equality:
                chosen = [rows_before[place]]
            else:
                chosen = [rows_before[place], rows_after[place]]
            rows += chosen
            self.equality += [row.equality and row.at is None] * len(chosen)
        self.inputs, self.outputs = [y, u, slacks, s], [following, cost, stack_column(rows)]

    def add_interval_data(self, values: Array | Mask) -> SX:
        """Register numbers that differ by interval, one column for each, and return the symbol for them."""
        self._data.append((ca.SX.sym("data", len(values)), np.asarray(values, dtype=float)))
        return self._data[-1][0]

    def restrict_to_intervals(self, applies: Mask, row: SX) -> SX:
        """A constraint that equals `row` on the intervals where it `applies`, and is always met elsewhere."""
        switch = self.add_interval_data(applies)
        return switch * row - (1 - switch)

    def stack_interval_data(self) -> tuple[SX, Array]:
        """The symbols of all the numbers that differ by interval, and their values on each interval."""
        return stack_column([symbol for symbol, _ in self._data]), np.vstack(
            [values for _, values in self._data]
        )


def refine_mesh_for_stability(
    formulation: Formulation, plan: Plan, y: Array, u: Array, statics: Array, reach: float
) -> Array:
    """Cut the plan's mesh so that Runge-Kutta is stable: a step times the fastest rate is at most `reach`.

    No interval is cut into more than 64 steps.
    """
    if not formulation.ny:
        return plan.edges
    middles = mesh.find_midpoints(plan.edges)
    w = formulation.system.evaluate_signals(middles, middles)
    k, s = formulation.initialise_slacks_and_statics(y, u, w, statics)
    columns = np.unique(np.linspace(0, len(middles) - 1, 30).astype(int))
    fastest = find_fastest_rate(
        formulation.point, [y[:, columns], u[:, columns], k[:, columns], s, w[:, columns], formulation.theta]
    )
    return mesh.split_intervals(plan.edges, np.minimum(np.diff(plan.edges) * fastest / reach, 64))
