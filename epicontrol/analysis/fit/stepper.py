"""A model on a fixed grid, with the derivatives of its series. It only guides a search."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, System, column
from epicontrol.evaluate.dependence import needed_states
from epicontrol.evaluate.numeric import Repeated, over_columns
from epicontrol.simulation.stepping import START, FixedStep

_MOST_DENSE = 60
"""With more states, one step's Jacobian costs more than carrying each direction through the step."""
_STEPS_AT_ONCE, _USUAL_CALLS = 32, 200


class Stepper:
    """The inputs are the controls, the parameters in theta, and the signals in the rows `paths`.

    They come as an array by input and step, with a last axis for the step's start and end.
    """

    def __init__(self, system: System, paths: Sequence[int], series: Sequence[SX], edges: Array) -> None:
        self.edges, self._count = edges, len(edges) - 1
        system = system.roughly
        step = FixedStep(system)
        self._clock = step.clocks(edges)
        inside = edges[-2:-1] + (1e-6 if system.step else 0.5) * (edges[-1] - edges[-2])
        self._last = np.append(0.0, np.tile(system.signal_values(edges[-1:], inside)[:, 0], 3))

        own = system.parameter_rows
        self.width = len(system.channels) + len(own) + len(paths)
        parts = system.unsmoothed([system.initial, system.dynamics, column(series)])
        self.kept = kept = needed_states(system.x, parts[1], parts[2]) or [0]
        x, first, last = system.x[kept], ca.SX.sym("first", self.width), ca.SX.sym("last", self.width)
        model = ca.Function("model", [x, *system.symbols[1:]], [parts[0][kept], parts[1][kept], parts[2]])

        def at(state: SX, stage: int) -> Any:
            inputs = (first, (first + last) / 2, last)[stage]
            w, theta = ca.SX(step.signals[stage]), ca.SX(system.theta_values)
            for place, (vector, row) in enumerate([*((theta, r) for r in own), *((w, r) for r in paths)]):
                vector[row] = inputs[len(system.channels) + place]
            statics = [each.guess for each in system.statics]
            return model(state, inputs[: len(system.channels), 0], ca.DM(statics), w, theta)

        initial, _, seen = at(x, START)
        following = step.following(x, lambda state, stage: at(state, stage)[1])
        self._x, self._inputs, self._time = x, ca.vertcat(first, last), step.clock
        self._results = [ca.densify(each) for each in ca.cse([following, seen])]
        arguments = [x, self._inputs, step.clock]
        self._function = ca.Function("step", arguments, self._results)
        self._initial = ca.Function(
            "initial", arguments[1:], [ca.densify(initial), ca.densify(ca.jacobian(initial, self._inputs))]
        )
        self._runs: dict[int, Repeated] = {}
        self._slopes: dict[int, Repeated] = {}

    def _columns(self, inputs: Array) -> tuple[Array, Array]:
        """One more column, a step of no length, gives the series at the last edge."""
        count = inputs.shape[1]
        table = np.vstack([inputs[..., 0], inputs[..., 1]])
        after = self._last if count == self._count else self._clock[:, count]
        last = np.tile(inputs[:, -1, 1], 2)
        return np.column_stack([table, last]), np.column_stack([self._clock[:, :count], after])

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The states and the series at each edge, for as many steps as there are inputs."""
        table, clock = self._columns(inputs)
        first = over_columns(self._initial, table[:, 0], clock[:, 0])[0]
        if (count := table.shape[1]) not in self._runs:
            self._runs[count] = Repeated(self._function, count, carry=True)
        later, series = self._runs[count](first, table, clock)
        return np.hstack([first, later[:, :-1]]), series.copy()

    def slopes(self, inputs: Array, states: Array, moves: Array) -> Array:
        """The series' derivatives, by edge, series and direction.

        `moves` are those of the inputs, by edge, input (at the step's start, then its end) and direction.
        """
        table, clock = self._columns(inputs)
        size, count, directions = len(states), table.shape[1], moves.shape[2]
        now = over_columns(self._initial, table[:, 0], clock[:, 0])[1] @ moves[0]
        found = np.empty((count, self._results[1].numel(), directions))
        dense = size <= _MOST_DENSE
        if (columns := _STEPS_AT_ONCE if dense else directions) not in self._slopes:
            self._slopes[columns] = Repeated(self._derivative, columns)
            self._slopes[columns].expect(_USUAL_CALLS)
        evaluate = self._slopes[columns]
        if dense:
            parts = np.minimum(np.arange(-(-count // columns) * columns), count - 1).reshape(-1, columns)
            tables = [evaluate(states[:, at], table[:, at], clock[:, at])[0].T.copy() for at in parts]
            matrices = np.vstack(tables)[:count].reshape(count, -1, size + found.shape[1])
            of_states = np.ascontiguousarray(matrices[:, :size].transpose(0, 2, 1))
            pushes = matrices[:, size:].transpose(0, 2, 1) @ moves
        for step in range(count):
            if dense:
                both = of_states[step] @ now + pushes[step]
            else:
                both = evaluate(states[:, step], table[:, step], clock[:, step], now, moves[step])[0].copy()
            now, found[step] = both[:size], both[size:]
        return found

    @cached_property
    def _derivative(self) -> Any:
        arguments, results = [self._x, self._inputs, self._time], ca.vertcat(*self._results)
        varying = ca.vertcat(self._x, self._inputs)
        if self._x.numel() <= _MOST_DENSE:
            return ca.Function("slopes", arguments, [ca.vec(ca.densify(ca.jacobian(results, varying)))])
        seeds = [ca.SX.sym("seed", each.numel()) for each in arguments[:2]]
        moved = ca.jtimes(results, varying, ca.vertcat(*seeds))
        return ca.Function("slopes", [*arguments, *seeds], [ca.densify(moved)])
