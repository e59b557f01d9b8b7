"""Fixed steps of a model, for searches that need far more runs than the accurate simulator could give."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_array

from epicontrol.declare.system import SX, Array, System
from epicontrol.evaluate.numeric import over_columns
from epicontrol.simulation import mesh

START, MIDDLE, END = range(3)
"""The stages of a step."""
_MOST_STATES_FOR_EIGENVALUES = 60
_POWER_ITERATIONS = 40


def runge_kutta(x: Any, first_rates: Any, length: Any, rates: Callable[[Any, int], Any]) -> Any:
    """The state after a classical step, in symbols or numbers. `first_rates` are those at its start."""
    second = rates(x + length / 2 * first_rates, MIDDLE)
    third = rates(x + length / 2 * second, MIDDLE)
    return x + length / 6 * (first_rates + 2 * (second + third) + rates(x + length * third, END))


class FixedStep:
    """A Runge-Kutta step, or a stepped model's own, in symbols.

    `clock` holds the step's `length`, and then the `signals` at each stage.
    """

    def __init__(self, system: System) -> None:
        self._system, self.length = system, ca.SX.sym("h")
        self.signals = [ca.SX.sym("w", system.w.numel()) for _ in (START, MIDDLE, END)]
        self.clock = ca.vertcat(self.length, *self.signals)

    def clocks(self, edges: Array) -> Array:
        """The values of `clock`, with a column for each step between these edges."""
        system, lengths, middles = self._system, np.diff(edges), mesh.middles(edges)
        stages = [edges[:-1], middles, edges[1:]]
        inside = [each + 1e-6 * lengths if system.step else middles for each in stages]
        return np.vstack([lengths, *map(system.signal_values, stages, inside)])

    def following(self, x: SX, dynamics: Callable[[SX, int], SX]) -> SX:
        """The state after the step. `dynamics` takes a state and a stage."""
        first = dynamics(x, START)
        return first if self._system.step else runge_kutta(x, first, self.length, dynamics)


def fastest_rate(function: Any, arguments: list[Any]) -> float:
    """The largest eigenvalue, at any column, of the first output's Jacobian in the first input."""
    inputs = function.sx_in()
    jacobian = ca.jacobian(function.call(inputs)[0], inputs[0])
    if not jacobian.nnz():
        return 0.0
    nonzeros = ca.sparsity_cast(jacobian, ca.Sparsity.dense(jacobian.nnz()))
    (values,) = over_columns(ca.Function("jacobian", inputs, [nonzeros]), *arguments)
    places = jacobian.sparsity().get_triplet()
    matrices = [
        coo_array((each, places), jacobian.shape) for each in np.nan_to_num(values.T, posinf=0, neginf=0)
    ]
    if jacobian.size1() <= _MOST_STATES_FOR_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals([each.toarray() for each in matrices])).max())
    return max(_upper_bound(abs(each).tocsr()) for each in matrices)


def _upper_bound(magnitudes: Any) -> float:
    """The largest eigenvalue of the entries' magnitudes, which no eigenvalue of the matrix exceeds."""
    vector, growth = np.ones(magnitudes.shape[0]), []
    for _ in range(_POWER_ITERATIONS):
        vector = magnitudes @ vector
        growth.append(vector.max())
        vector = vector / (growth[-1] or 1.0)
    return float(np.prod(np.power(growth[-10:], 0.1)))
