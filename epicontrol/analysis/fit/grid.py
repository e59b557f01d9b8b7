"""Predict the observed series and their derivatives quickly, in fixed time steps.

This is many times faster than the accurate simulator, and only guides a fit's search. `_GridStepper`
integrates the model, and `GridPrediction` converts a fit's trial values to its inputs and its outputs to the
data's times and units.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from epicontrol.analysis.fit.setup import FitSetup
from epicontrol.declare.system import SX, Array, System, stack_column
from epicontrol.evaluate.instructions import find_needed_states
from epicontrol.evaluate.numeric import RepeatedFunction, evaluate_columns
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.stepping import START, FixedStep
from epicontrol.surveillance.observed import ObservedSeries

_MOST_DENSE = 60
"""With more states, one step's Jacobian costs more than carrying each direction through the step."""
_STEPS_AT_ONCE, _USUAL_CALLS = 32, 200


class _GridStepper:
    """Integrates a model in fixed steps between the times `edges`, and differentiates the given `series`.

    The inputs are the controls, the fitted parameters, and the time-varying signals in the rows `path_rows`.
    They come as an array by input and step, with a last axis for the step's start and end. A series whose
    index is in `integrated` is given as its integral since the start.
    """

    def __init__(
        self,
        system: System,
        path_rows: Sequence[int],
        series: Sequence[SX],
        integrated: list[int],
        edges: Array,
    ) -> None:
        self.edges, self._step_count = edges, len(edges) - 1
        system = system.approximation
        step = FixedStep(system)
        self._clock = step.tabulate_clocks(edges)
        inside = edges[-2:-1] + (1e-6 if system.step else 0.5) * (edges[-1] - edges[-2])
        self._last_clock = np.append(0.0, np.tile(system.evaluate_signals(edges[-1:], inside)[:, 0], 3))

        parameter_rows = system.parameter_rows
        self.width = len(system.channels) + len(parameter_rows) + len(path_rows)
        parts = system.with_exact_kinks([system.initial, system.dynamics, stack_column(series)])
        self.state_rows = kept = find_needed_states(system.x, parts[1], parts[2]) or [0]
        x, first, last = system.x[kept], ca.SX.sym("first", self.width), ca.SX.sym("last", self.width)
        model = ca.Function("model", [x, *system.symbols[1:]], [parts[0][kept], parts[1][kept], parts[2]])

        def evaluate_model(state: SX, stage: int) -> Any:
            inputs, channels = (first, (first + last) / 2, last)[stage], len(system.channels)
            w, theta = ca.SX(step.signals[stage]), ca.SX(system.theta_values)
            for place, row in enumerate(parameter_rows, channels):
                theta[row] = inputs[place]
            for place, row in enumerate(path_rows, channels + len(parameter_rows)):
                w[row] = inputs[place]
            statics = [each.guess for each in system.statics]
            return model(state, inputs[:channels, 0], ca.DM(statics), w, theta)

        initial, _, seen = evaluate_model(x, START)
        following, gains = step.express_step_with_integrals(
            x,
            lambda state, stage: evaluate_model(state, stage)[1],
            lambda state, stage: stack_column([evaluate_model(state, stage)[2][row] for row in integrated]),
        )
        if integrated:
            totals = ca.SX.sym("total", len(integrated))
            x, initial = ca.vertcat(x, totals), ca.vertcat(initial, ca.SX.zeros(len(integrated)))
            following, seen[integrated] = ca.vertcat(following, totals + gains), totals
        self._x, self._input_symbols, self._time = x, ca.vertcat(first, last), step.clock
        self._results = [ca.densify(each) for each in ca.cse([following, seen])]
        arguments = [x, self._input_symbols, step.clock]
        self._function = ca.Function("step", arguments, self._results)
        self._initial = ca.Function(
            "initial",
            arguments[1:],
            [ca.densify(initial), ca.densify(ca.jacobian(initial, self._input_symbols))],
        )
        self._runs: dict[int, RepeatedFunction] = {}
        self._slopes: dict[int, RepeatedFunction] = {}

    def _arrange_inputs_by_step(self, inputs: Array) -> tuple[Array, Array]:
        """Make the two matrices that the compiled step takes: the inputs, and the data that depend on time.

        Each has a column per step, and an extra column that serves to evaluate the series at the final time.
        """
        count = inputs.shape[1]
        table = np.vstack([inputs[..., 0], inputs[..., 1]])
        after = self._last_clock if count == self._step_count else self._clock[:, count]
        last = np.tile(inputs[:, -1, 1], 2)
        return np.column_stack([table, last]), np.column_stack([self._clock[:, :count], after])

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """Integrate as many steps as `inputs` has, and return the states and series at each grid time."""
        table, clock = self._arrange_inputs_by_step(inputs)
        first = evaluate_columns(self._initial, table[:, 0], clock[:, 0])[0]
        count = table.shape[1]
        if count not in self._runs:
            self._runs[count] = RepeatedFunction(self._function, count, carry=True)
        later, series = self._runs[count](first, table, clock)
        return np.hstack([first, later[:, :-1]]), series.copy()

    def differentiate_series(self, inputs: Array, states: Array, moves: Array) -> Array:
        """Differentiate the series along several directions, giving an array by time, series and direction.

        `moves` are the inputs' derivatives, by time, input (at the step's start, then its end) and direction.
        """
        table, clock = self._arrange_inputs_by_step(inputs)
        size, count, directions = len(states), table.shape[1], moves.shape[2]
        state_slopes = evaluate_columns(self._initial, table[:, 0], clock[:, 0])[1] @ moves[0]
        slopes = np.empty((count, self._results[1].numel(), directions))
        dense = size <= _MOST_DENSE
        columns = _STEPS_AT_ONCE if dense else directions
        if columns not in self._slopes:
            self._slopes[columns] = RepeatedFunction(self._step_derivative, columns)
            self._slopes[columns].expect_calls(_USUAL_CALLS)
        evaluate = self._slopes[columns]
        if dense:
            batches = np.minimum(np.arange(ceil(count / columns) * columns), count - 1).reshape(-1, columns)
            tables = [
                evaluate(states[:, batch], table[:, batch], clock[:, batch])[0].T.copy() for batch in batches
            ]
            matrices = np.vstack(tables)[:count].reshape(count, -1, size + slopes.shape[1])
            of_states = np.ascontiguousarray(matrices[:, :size].transpose(0, 2, 1))
            pushes = matrices[:, size:].transpose(0, 2, 1) @ moves
        for step in range(count):
            if dense:
                both = of_states[step] @ state_slopes + pushes[step]
            else:
                point = states[:, step], table[:, step], clock[:, step]
                both = evaluate(*point, state_slopes, moves[step])[0].copy()
            state_slopes, slopes[step] = both[:size], both[size:]
        return slopes

    @cached_property
    def _step_derivative(self) -> Any:
        """The CasADi function for one step's Jacobian or, in a large model, its directional derivative."""
        arguments, results = [self._x, self._input_symbols, self._time], ca.vertcat(*self._results)
        varying = ca.vertcat(self._x, self._input_symbols)
        if self._x.numel() <= _MOST_DENSE:
            return ca.Function("slopes", arguments, [ca.vec(ca.densify(ca.jacobian(results, varying)))])
        seeds = [ca.SX.sym("seed", each.numel()) for each in arguments[:2]]
        moved = ca.jtimes(results, varying, ca.vertcat(*seeds))
        return ca.Function("slopes", [*arguments, *seeds], [ca.densify(moved)])


class GridPrediction:
    """Predicts the observed series quickly, by integrating in fixed time steps up to the last of `knots`.

    It is called with the values of `setup.unknowns`, followed by each drifting parameter's values at the
    times `knots`. Each series comes in its data's unit, with running totals turned into increments.

    In the model `plan`, the constant parameters to fit must be symbols, and the drifting ones must be
    time-varying inputs. `path_rows` are their indices among those inputs.
    """

    def __init__(
        self,
        setup: FitSetup,
        plan: Plan,
        series: Sequence[ObservedSeries],
        step: float,
        knots: Array,
        path_rows: Sequence[int] = (),
    ) -> None:
        system, resting, prediction = plan.system, plan.make_resting_policy(), setup.prediction
        if system.step:
            count = ceil((knots[-1] - system.start) / system.step - 1e-9)
            edges = system.start + system.step * np.arange(count + 1)
        else:
            span = replace(system, horizon=float(knots[-1]), aftermath=0.0)
            switches = resting.edges[1:-1][np.diff(resting.values).any(axis=0)]
            times: Any = [system.breakpoints, knots, switches, [(s.start, s.end) for s in prediction.spells]]
            edges = mesh.merge_times(
                span, *times, mesh.make_regular_grid(span, step), *(each.period_ends for each in series)
            )
        sums = [each.observation.express(system) for each in series]
        integrated = [row for row, each in enumerate(series) if each.observation.is_integral]
        self._stepper = _GridStepper(system, path_rows, sums, integrated, edges)
        self.state_rows = self._stepper.state_rows
        """The indices of the states that the observed series depend on. No others are integrated."""
        self._map_values_to_inputs(setup, resting.with_edges(edges).values, knots, len(path_rows))
        self._series_weights = []
        for each in series:
            at_end, at_start = np.split(_make_interpolation_matrix(edges, each.period_ends), 2)
            weights = each.observation.combine_ends(at_start, at_end, each.lengths[:, None])
            weights = np.diff(weights, axis=0, prepend=0.0) if each.cumulative else weights
            self._series_weights.append(each.complete[:, None] * weights)

    def _map_values_to_inputs(self, setup: FitSetup, resting: Array, knots: Array, path_count: int) -> None:
        """Set up the linear map from a fit's trial values to the model's inputs at each step.

        The inputs are `_fixed_inputs` plus `_layout` times the values.
        """
        edges, channels, constants = self._stepper.edges, len(resting), len(setup.unknowns)
        inside, count = mesh.find_midpoints(edges), len(setup.prediction.parameters)
        fixed = np.zeros((self._stepper.width, len(inside), 2))
        layout = np.zeros((*fixed.shape, constants + path_count * len(knots)))
        fixed[:channels] = resting[..., None]
        levels = iter(range(count, constants))
        for spell in setup.prediction.spells:
            during = (inside > spell.start) & ((inside < spell.end) | spell.ongoing)
            cells = np.ix_(np.array(spell.channels), np.flatnonzero(during))
            fixed[cells] = spell.value or 0.0
            if spell.value is None:
                layout[..., next(levels)][cells] = 1
        layout[channels + np.arange(count), :, :, np.arange(count)] = 1
        weights = _make_interpolation_matrix(knots, edges)
        knot_columns = np.arange(constants, layout.shape[-1]).reshape(path_count, len(knots))
        for path, columns in enumerate(knot_columns):
            layout[channels + count + path][..., columns] = np.stack([weights[:-1], weights[1:]], axis=1)
        self._fixed_inputs, self._layout = fixed, csr_array(layout.reshape(-1, layout.shape[-1]))

    def _compute_inputs(self, values: Array, until: float) -> Array:
        """Compute the model's inputs for these trial values, at each step up to `until`."""
        steps = max(int(np.searchsorted(self._stepper.edges, until - 1e-9)), 1)
        varied = (self._layout @ values).reshape(self._fixed_inputs.shape)
        return np.asarray(self._fixed_inputs + varied)[:, :steps]

    def _sample_at_data_times(self, series: Array) -> list[Array]:
        """Convert an array by grid time and series to each observed series' own times."""
        return [
            weights[:, : len(series)] @ series[:, row] for row, weights in enumerate(self._series_weights)
        ]

    def __call__(self, values: Array, until: float = np.inf) -> list[Array]:
        """Predict each series. Times after `until` are not simulated, and their values mean nothing."""
        return self._sample_at_data_times(self._stepper(self._compute_inputs(values, until))[1].T)

    def predict_with_slopes(
        self, values: Array, changes: Array, until: float
    ) -> tuple[list[Array], list[Array]]:
        """Predict the series, and their derivatives as the values move along each column of `changes`."""
        inputs = self._compute_inputs(values, until)
        states, series = self._stepper(inputs)
        moves = (self._layout @ changes).reshape(*self._fixed_inputs.shape, -1)[:, : inputs.shape[1]]
        moves = np.concatenate([moves, moves[:, -1:, [1, 1]]], axis=1).transpose(1, 2, 0, 3)
        slopes = self._stepper.differentiate_series(
            inputs, states, moves.reshape(len(moves), -1, moves.shape[3])
        )
        return self._sample_at_data_times(series.T), self._sample_at_data_times(slopes)

    def compute_state(self, values: Array, time: float) -> Array:
        """Integrate up to `time`, and return the states that the observed series depend on."""
        return self._stepper(self._compute_inputs(values, time))[0][: len(self.state_rows), -1]


def _make_interpolation_matrix(known_times: Array, wanted_times: Array) -> Array:
    """Make the matrix that interpolates linearly from values at `known_times` to `wanted_times`."""
    place = np.interp(wanted_times, known_times, np.arange(len(known_times)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(known_times))), 0)
