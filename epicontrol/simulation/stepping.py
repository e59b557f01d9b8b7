"""Fixed steps of a model, for searches that need many quick runs, and the rate that limits their length."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_array

from epicontrol.declare.system import SX, Array, System
from epicontrol.evaluate.numeric import RepeatedFunction, evaluate_columns
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator, Trajectory

START, MIDDLE, END = range(3)
"""The times within a step at which the Runge-Kutta method evaluates the rates."""
_MOST_STATES_FOR_EIGENVALUES = 60
_POWER_ITERATIONS = 40


def take_runge_kutta_step(x: Any, first_rates: Any, length: Any, rates: Callable[[Any, int], Any]) -> Any:
    """The state after one classical Runge-Kutta step, in symbols or numbers.

    `first_rates` are the rates at the step's start, and `rates` gives them for a state and a stage.
    """
    second = rates(x + length / 2 * first_rates, MIDDLE)
    third = rates(x + length / 2 * second, MIDDLE)
    return x + length / 6 * (first_rates + 2 * (second + third) + rates(x + length * third, END))


class FixedStep:
    """Builds the symbolic expression for one time step: of Runge-Kutta, or of a discrete-time model.

    `clock` is the vector of the step's inputs that depend on time. It holds the step's `length`, and then the
    `signals` (known functions of time) at its start, middle and end.
    """

    def __init__(self, system: System) -> None:
        self._system, self.length = system, ca.SX.sym("h")
        self.signals = [ca.SX.sym("w", system.w.numel()) for _ in (START, MIDDLE, END)]
        self.clock = ca.vertcat(self.length, *self.signals)

    def tabulate_clocks(self, edges: Array) -> Array:
        """Each step's length and known functions of time, as a column for each step between these edges."""
        system, lengths, middles = self._system, np.diff(edges), mesh.find_midpoints(edges)
        stages = [edges[:-1], middles, edges[1:]]
        inside = [each + 1e-6 * lengths if system.step else middles for each in stages]
        return np.vstack([lengths, *map(system.evaluate_signals, stages, inside)])

    def express_next_state(self, x: SX, dynamics: Callable[[SX, int], SX]) -> SX:
        """The state after the step. `dynamics` takes a state and a stage: `START`, `MIDDLE` or `END`."""
        first = dynamics(x, START)
        return first if self._system.step else take_runge_kutta_step(x, first, self.length, dynamics)

    def express_step_with_integrals(
        self, x: SX, dynamics: Callable[[SX, int], SX], integrands: Callable[[SX, int], SX]
    ) -> tuple[SX, SX]:
        """The state after the step, and the integrals over it of `integrands`, called as `dynamics` is."""
        size, first = x.numel(), integrands(x, START)
        if self._system.step or not first.numel():
            return self.express_next_state(x, dynamics), self.length * first
        both = self.express_next_state(
            ca.vertcat(x, ca.SX.zeros(first.numel())),
            lambda at, stage: ca.vertcat(dynamics(at[:size], stage), integrands(at[:size], stage)),
        )
        return both[:size], both[size:]


class QuickReplayer:
    """Simulates one compiled model by Runge-Kutta steps of at most `step`, for any parameter values."""

    def __init__(self, simulator: Simulator, step: float) -> None:
        system, self._step = simulator.system, step
        self.dynamics, self._fixed = simulator.dynamics, FixedStep(system)
        self._stops = mesh.merge_times(system, simulator.report_times, simulator.landmarks)
        following = self._fixed.express_next_state(
            system.x,
            lambda x, stage: self.dynamics(x, system.u, system.s, self._fixed.signals[stage], system.theta),
        )
        inputs = [system.x, system.u, system.s, self._fixed.clock, system.theta]
        self._function = ca.Function("step", inputs, [ca.densify(ca.cse(following))])
        self._prepared: dict[bytes, tuple[Array, Array, RepeatedFunction]] = {}

    def __call__(
        self, simulator: Simulator, policy: Policy, first: Array, start: float, end: float
    ) -> Trajectory:
        """As `simulator.simulate_between`, for a simulator that shares this compiled model."""
        system, stops = simulator.system, np.append([start, end], policy.jump_times)
        if (key := stops.tobytes()) not in self._prepared:
            edges = mesh.keep_between(system, mesh.merge_times(system, self._stops, stops), start, end)
            times = mesh.split_intervals(edges, np.diff(edges) / self._step)
            steps = RepeatedFunction(self._function, len(times) - 1, carry=True)
            self._prepared[key] = times, self._fixed.tabulate_clocks(times), steps
        times, clocks, steps = self._prepared[key]
        u = policy.values[:, mesh.find_intervals(policy.edges, mesh.find_midpoints(times))]
        (later,), count = steps(first, u, policy.statics, clocks, system.theta_values), system.w.numel()
        w = np.hstack([clocks[1 : 1 + count], clocks[1 + 2 * count :, -1:]])
        return Trajectory(
            simulator, policy, times, np.column_stack([first, later]), np.hstack([u, u[:, -1:]]), w
        )


def find_fastest_rate(function: Any, arguments: list[Any]) -> float:
    """How fast a system can change: the largest magnitude of an eigenvalue of its Jacobian at these points.

    The Jacobian is that of the function's first output in its first input. For a large system the answer is
    an estimated upper bound.
    """
    inputs = function.sx_in()
    jacobian = ca.jacobian(function.call(inputs)[0], inputs[0])
    if not jacobian.nnz():
        return 0.0
    nonzeros = ca.sparsity_cast(jacobian, ca.Sparsity.dense(jacobian.nnz()))
    (values,) = evaluate_columns(ca.Function("jacobian", inputs, [nonzeros]), *arguments)
    places = jacobian.sparsity().get_triplet()
    matrices = [
        coo_array((each, places), jacobian.shape) for each in np.nan_to_num(values.T, posinf=0, neginf=0)
    ]
    if jacobian.size1() <= _MOST_STATES_FOR_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals([each.toarray() for each in matrices])).max())
    return max(_bound_eigenvalues(abs(each).tocsr()) for each in matrices)


def _bound_eigenvalues(magnitudes: Any) -> float:
    """Estimate an upper bound on a matrix's eigenvalues, by power iteration on its entries' magnitudes."""
    vector, growth = np.ones(magnitudes.shape[0]), []
    for _ in range(_POWER_ITERATIONS):
        vector = magnitudes @ vector
        growth.append(vector.max())
        vector = vector / (growth[-1] or 1.0)
    return float(np.prod(np.power(growth[-10:], 0.1)))
