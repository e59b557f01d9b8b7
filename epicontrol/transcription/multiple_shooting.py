"""Shooting with the state at each edge kept as an unknown, for Ipopt and Fatrop.

The unknowns are ordered by time, and one interval's derivatives are mapped over all of them, so that
building and evaluating the problem grow only in proportion to the horizon.
"""

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Mask, stack_column
from epicontrol.evaluate.numeric import BufferedFunction, RepeatedFunction
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.transcription.formulation import Formulation
from epicontrol.transcription.interface import SolverAnswer, Transcription
from epicontrol.transcription.program import ChainedProgram, ShootingBlocks
from epicontrol.transcription.solution import Solution, StartingPoint
from epicontrol.transcription.stages import ShootingInterval

_STATES_PER_JOINED_INTERVAL = 10
_MOST_JOINED = 4


class MultipleShooting(Transcription):
    """The problem as a chain of time steps, with the states between them kept as unknowns.

    A step's state holds the model's states, the time-independent unknowns, and the previous value of each
    control that is held or has a `max_change`. Its input holds the free controls and the slacks.
    """

    program: ChainedProgram

    def __init__(self, formulation: Formulation, plan: Plan, start: StartingPoint) -> None:
        super().__init__(formulation, plan, start)
        stages = self._stages = ShootingInterval(formulation, plan)
        self.count = stages.count
        levers = formulation.levers
        self._chosen = plan.free[levers] & plan.changes[levers]
        self._held = plan.free[levers] & ~plan.changes[levers]
        rates = [plan.levers[row].settings.max_change for row in levers]
        self._free = np.flatnonzero(self._chosen.any(axis=1))
        self._remembered = np.flatnonzero(
            self._held.any(axis=1) | np.array([rate is not None for rate in rates], dtype=bool)
        )

        y, u, slacks, s = stages.inputs
        previous, chosen = ca.SX.sym("previous", len(self._remembered)), ca.SX.sym("chosen", len(self._free))
        controls = self._express_controls(previous, chosen)
        origin = y
        if formulation.initial_is_free:
            first = stages.add_interval_data(np.arange(self.count)[None] == 0)
            origin = first * formulation.initial(s, stages.signals_at_start) + (1 - first) * y
        following, cost, rows = ca.substitute(stages.outputs, [y, u], [origin, controls])
        rows = stack_column([rows, *self._build_max_change_constraints(rates, controls, previous)])
        state, inputs = ca.vertcat(y, s, previous), ca.vertcat(chosen, slacks)
        following = ca.vertcat(
            following, s, stack_column([controls[place] for place in self._remembered.tolist()])
        )
        data, self._data = stages.stack_interval_data()
        self.nx, self.nv = state.numel(), inputs.numel()
        theta = formulation.system.theta
        self._interval = ca.Function(
            "interval",
            [state, inputs, data, theta],
            [ca.densify(each) for each in (following, cost, rows, controls)],
            {"cse": True},
        )
        # The solver's work grows with the cube of the number of states, so a large model keeps its states as
        # unknowns only every few intervals.
        self._joined = min(max(round(self.nx / _STATES_PER_JOINED_INTERVAL), 1), _MOST_JOINED, self.count)
        whole = self.count - self.count % self._joined
        spans = [(self._joined, self._data[:, :whole]), (self.count - whole, self._data[:, whole:])]
        end = ca.Function(
            "end", [state, ca.SX(0, 1), theta], formulation.end(y, s, stages.signals_at_end, theta)
        )
        kinds = [self._join_intervals(length, data) for length, data in spans if length]
        kinds.append(ShootingBlocks(end, np.zeros((0, 1))))
        self.program = ChainedProgram(kinds, self.nx, formulation.theta)
        self._firsts = np.append(np.arange(0, self.count, self._joined), self.count)
        per_interval = stages.equality + [False] * (rows.numel() - len(stages.equality))
        self.equality: list[bool] = []
        for length in np.diff(self._firsts):
            self.equality += [True] * self.nx + per_interval * length
        self.equality += [row.equality for row in formulation.end_rows]
        self.arguments = self._build_start_and_bounds(start)

    def _join_intervals(self, length: int, data: Array) -> ShootingBlocks:
        """Join `length` consecutive mesh intervals into one function, to be repeated along the horizon."""
        state, theta = ca.SX.sym("state", self.nx), self.formulation.system.theta
        inputs, block_data = ca.SX.sym("inputs", self.nv, length), ca.SX.sym("data", len(data), length)
        following, total = state, ca.SX(0)
        rows: list[SX] = []
        for place in range(length):
            following, cost, row, _ = self._interval(following, inputs[:, place], block_data[:, place], theta)
            total = total + cost
            rows.append(row)
        function = ca.Function(
            "block",
            [ca.veccat(state, inputs), ca.vec(block_data), theta],
            [total, ca.vertcat(-following, *rows)],
        )
        return ShootingBlocks(function, data.reshape(len(data) * length, -1, order="F"))

    def _express_controls(self, previous: SX, chosen: SX) -> SX:
        """Each control's value on an interval, in symbols: newly chosen, held from before, or fixed."""
        formulation, datum = self.formulation, self._stages.add_interval_data
        controls = ca.SX.zeros(formulation.nu)
        for place, row in enumerate(self._free.tolist()):
            controls[row] = chosen[place] * (1 if self._chosen[row].all() else datum(self._chosen[[row]]))
        for place, row in enumerate(self._remembered.tolist()):
            if self._held[row].any():
                controls[row] += previous[place] * datum(self._held[[row]])
        for row, fixed in enumerate(~self._chosen & ~self._held):
            if fixed.any():
                controls[row] += datum(np.where(fixed, self._lower_u[row], 0.0)[None])
        return controls

    def _build_max_change_constraints(
        self, max_changes: list[float | None], controls: SX, previous: SX
    ) -> list[SX]:
        """The constraints that keep each control's change from its previous value within its `max_change`."""
        rows = []
        for place, row in enumerate(self._remembered.tolist()):
            if (rate := max_changes[row]) is not None:
                lever = self.plan.levers[self.formulation.levers[row]]
                allowed = rate * lever.interval / self.formulation.control_scale[row, 0]
                applies = self.plan.find_limited_changes(self.formulation.levers[row])[None]
                change = controls[row] - previous[place]
                rows += [
                    self._stages.restrict_to_intervals(applies, sign * change / allowed - 1)
                    for sign in (1, -1)
                ]
        return rows

    def _build_start_and_bounds(self, start: StartingPoint) -> dict[str, Array]:
        """The first values, bounds and typical sizes of the unknowns and constraints, by CasADi's names."""
        formulation, edges, u = self.formulation, self.plan.edges, self._first_u
        ny, ns = formulation.ny, formulation.ns
        y = start.interpolate_scaled_states(formulation, edges)
        signals = formulation.system.evaluate_signals(edges, np.append(mesh.find_midpoints(edges), edges[-1]))
        padded = np.hstack([u, u[:, -1:]])
        k, s = formulation.initialise_slacks_and_statics(y, padded, signals, start.policy.statics)
        y[:, :1] = BufferedFunction(formulation.initial)(s, self._stages.signals_at_start)[0]
        slacks = k if formulation.system.step else np.vstack([k, np.roll(k, -1, axis=1)])
        statics = np.repeat(s[:, None], len(edges), axis=1)
        guess = np.vstack(
            [y, statics, np.roll(padded, 1, axis=1)[self._remembered], padded[self._free], slacks]
        )

        lower, upper = np.full(guess.shape, -np.inf), np.full(guess.shape, np.inf)
        lower[:ny] = formulation.states.lower[:, None]
        lower[: self.nx, 0] = upper[: self.nx, 0] = guess[: self.nx, 0]
        lower[ny : ny + ns, 0], upper[ny : ny + ns, 0] = formulation.static_lower, formulation.static_upper
        rows, active = slice(self.nx, self.nx + len(self._free)), self._chosen[self._free]
        for target, bound, unused in ((lower, self._lower_u, -1.0), (upper, self._upper_u, 1.0)):
            # Each interval has an unknown for every control, even where the control is fixed or keeps its
            # previous value. There the unknown is unused, and gets the arbitrary bounds -1 and 1.
            target[rows, :-1] = np.where(active, bound[self._free], unused)
        guess[rows, :-1] *= active
        lower[rows.stop :] = 0
        sizes = np.ones(guess.shape)
        sizes[:ny] = formulation.states.measure_typical_sizes(y)
        tables = {"x0": guess, "lbx": lower, "ubx": upper, "sizes": sizes}
        flat = {name: table.T[self._make_mask_of_unknowns().T] for name, table in tables.items()}
        flat["row_sizes"] = np.ones(len(self.equality))
        flat["row_sizes"][self.program.link_rows] = flat["sizes"][self.program.link_columns]
        return {**flat, "lbg": np.where(self.equality, 0.0, -np.inf), "ubg": np.zeros(len(self.equality))}

    def _make_mask_of_unknowns(self) -> Mask:
        """A mask of which states and inputs (rows) at which mesh points (columns) are the solver's unknowns.

        States are unknowns only at the ends of each block of joined intervals. Inputs are unknowns at every
        point but the last.
        """
        kept = np.zeros((self.nx + self.nv, self.count + 1), dtype=bool)
        kept[: self.nx, self._firsts] = kept[self.nx :, :-1] = True
        return kept

    def make_solution(self, answer: SolverAnswer) -> Solution:
        unknowns, multipliers, objective, run = answer
        formulation, chain, ny = self.formulation, self.program, self.formulation.ny
        table = np.zeros((self.nx + self.nv, self.count + 1))
        table.T[self._make_mask_of_unknowns().T] = unknowns
        interval, states = RepeatedFunction(self._interval, self.count), table[: self.nx]
        between = np.setdiff1d(np.arange(self.count), self._firsts)
        for _ in range(self._joined):
            following, _, rows, u = interval(
                states[:, :-1], table[self.nx :, :-1], self._data, formulation.theta
            )
            states[:, between] = following[:, between - 1]
        s, y = table[ny : ny + formulation.ns, 0], table[:ny]
        y[:, :1] = BufferedFunction(formulation.initial)(s, self._stages.signals_at_start)[0]
        links = multipliers[chain.link_rows].reshape(-1, self.nx).T
        slacks = table[self.nx + len(self._free) :, :-1][: formulation.nk]
        return Solution.from_scaled_values(
            formulation,
            self.plan,
            run,
            u=u,
            s=s,
            objective=objective,
            y=y,
            costates=(self.plan.edges[self._firsts[1:]], y[:, self._firsts[1:]], -links[:ny]),
            prices=chain.compute_shadow_prices(unknowns, multipliers),
            lagrangian=self._make_lagrangian(unknowns, multipliers),
            slack_gap=float(np.minimum(slacks, -rows[self._stages.slack_rows]).max(initial=0.0)),
        )
