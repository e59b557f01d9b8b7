"""The observed series on a fixed grid, many times sooner than by simulation. It only guides a search."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from epicontrol.analysis.fit.observed import Observed
from epicontrol.analysis.fit.setup import Setup
from epicontrol.analysis.fit.stepper import Stepper
from epicontrol.declare.system import Array
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh


class GridPrediction:
    """Trial values are those of the setup's unknowns, then each path's value at each of the `knots`.

    `plan` has the parameters in its theta, and `paths` are rows of its signals. The grid ends at the last
    knot. Each series comes in the unit of its data, and a running total as increments.
    """

    def __init__(
        self,
        setup: Setup,
        plan: Plan,
        series: Sequence[Observed],
        step: float,
        knots: Array,
        paths: Sequence[int] = (),
    ) -> None:
        system, resting, prediction = plan.system, plan.resting(), setup.prediction
        if system.step:
            count = ceil((knots[-1] - system.start) / system.step - 1e-9)
            edges = system.start + system.step * np.arange(count + 1)
        else:
            span = replace(system, horizon=float(knots[-1]), aftermath=0.0)
            switches = resting.edges[1:-1][np.diff(resting.values).any(axis=0)]
            times: Any = [system.breakpoints, knots, switches, [(s.start, s.end) for s in prediction.spells]]
            edges = mesh.merged(span, *times, mesh.regular(span, step), *(each.moments for each in series))
        sums = [sum(system.series[row].value for row in each.rows) for each in series]
        self._stepper = Stepper(system, paths, sums, edges)
        self.kept = self._stepper.kept
        """The rows of the states that the series depend on."""
        self._lay_inputs(setup, resting.on(edges).values, knots, len(paths))
        self._factors = prediction.unit_factors(prediction.course(setup.values(setup.first)))
        self._readers = [
            np.diff(weights, axis=0, prepend=0.0) if each.cumulative else weights
            for each in series
            for weights in [_interpolation(edges, each.moments)]
        ]

    def _lay_inputs(self, setup: Setup, resting: Array, knots: Array, paths: int) -> None:
        """The stepper's inputs are `_given` plus `_layout` times the values."""
        edges, channels, constants = self._stepper.edges, len(resting), len(setup.unknowns)
        inside, count = mesh.middles(edges), len(setup.prediction.parameters)
        given = np.zeros((self._stepper.width, len(inside), 2))
        layout = np.zeros((*given.shape, constants + paths * len(knots)))
        given[:channels] = resting[..., None]
        levels = iter(range(count, constants))
        for spell in setup.prediction.spells:
            during = (inside > spell.start) & ((inside < spell.end) | spell.ongoing)
            cells = np.ix_(np.array(spell.channels), np.flatnonzero(during))
            given[cells] = spell.value or 0.0
            if spell.value is None:
                layout[..., next(levels)][cells] = 1
        layout[channels + np.arange(count), :, :, np.arange(count)] = 1
        weights = _interpolation(knots, edges)
        for at, own in enumerate(np.arange(constants, layout.shape[-1]).reshape(paths, len(knots))):
            layout[channels + count + at][..., own] = np.stack([weights[:-1], weights[1:]], axis=1)
        self._given, self._layout = given, csr_array(layout.reshape(-1, layout.shape[-1]))

    def _inputs(self, values: Array, until: float) -> Array:
        steps = max(int(np.searchsorted(self._stepper.edges, until - 1e-9)), 1)
        return np.asarray(self._given + (self._layout @ values).reshape(self._given.shape))[:, :steps]

    def _read(self, series: Array) -> list[Array]:
        """From an array by edge and series."""
        parts = enumerate(zip(self._readers, self._factors, strict=True))
        return [factor * (reader[:, : len(series)] @ series[:, at]) for at, (reader, factor) in parts]

    def __call__(self, values: Array, until: float = np.inf) -> list[Array]:
        """What comes after `until` is not simulated, and means nothing."""
        return self._read(self._stepper(self._inputs(values, until))[1].T)

    def with_slopes(self, values: Array, changes: Array, until: float) -> tuple[list[Array], list[Array]]:
        """The series, and their derivatives as the values move along each column of `changes`."""
        inputs = self._inputs(values, until)
        states, series = self._stepper(inputs)
        moves = (self._layout @ changes).reshape(*self._given.shape, -1)[:, : inputs.shape[1]]
        moves = np.concatenate([moves, moves[:, -1:, [1, 1]]], axis=1).transpose(1, 2, 0, 3)
        slopes = self._stepper.slopes(inputs, states, moves.reshape(len(moves), -1, moves.shape[3]))
        return self._read(series.T), self._read(slopes)

    def state(self, values: Array, time: float) -> Array:
        """The `kept` states at that time."""
        return self._stepper(self._inputs(values, time))[0][:, -1]


def _interpolation(known: Array, wanted: Array) -> Array:
    """The weights of straight lines between values at the `known` times, with a row for each one wanted."""
    place = np.interp(wanted, known, np.arange(len(known)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(known))), 0)
