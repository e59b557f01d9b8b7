"""Simulate the planner's model with fixed steps, fast enough for the many runs that estimates take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, System
from epicontrol.errors import SolveError
from epicontrol.evaluate.numeric import RepeatedFunction
from epicontrol.problem.family import ModelInstance
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.stepping import END, FixedStep

_TOLERANCE = 2e-4
"""The error allowed in a fixed-step run, as a share of each state's highest value.

It lies well below the least noise that the estimates assume.
"""
_MOST_STEPS = 50_000


class SteppedRun(NamedTuple):
    """The states and outputs of a fixed-step simulation, with a column for each time.

    The outputs at a time are taken under the controls that led up to it.
    """

    x: Array
    outputs: Array
    integrals: Array
    """The integral since the start of each output that was asked to be integrated."""


class FixedStepModel:
    """Simulates a model with fixed steps between the times `edges`.

    The steps are Runge-Kutta ones, or a discrete-time model's own. `outputs` gives the expressions to record,
    and `integrated` the rows of those whose integrals are wanted too. A call may add a growth rate to the
    infected states, which is how the estimator applies random shocks.
    """

    def __init__(self, edges: Array, outputs: Callable[[System], SX], integrated: list[int]) -> None:
        self.edges, self._outputs, self._integrated = edges, outputs, integrated
        self._compiled: tuple[Any, RepeatedFunction, Any, Array] | None = None

    def __call__(
        self, member: ModelInstance, controls: Array, statics: Array, growth: Array | float = 0.0
    ) -> SteppedRun:
        """Simulate the model from its start.

        `controls` and `growth`, which is an extra rate of growth of the infected, have a column for each
        step.
        """
        simulator = member.simulator
        # Models that differ only in parameter values share their dynamics, so compile again only if the
        # dynamics change.
        if self._compiled is None or self._compiled[0] is not simulator.dynamics:
            self._compiled = simulator.dynamics, *self._compile_step(simulator)
        _, steps, look, clock = self._compiled
        theta, first = simulator.system.theta_values, simulator.evaluate_initial_state(statics)
        x, outputs = steps(first, controls, statics, clock, theta, np.atleast_2d(growth))
        signals = clock[1 : 1 + simulator.system.w.numel(), 0]
        at_start = look(first, controls[:, 0], statics, signals, theta).full()
        outputs, gains = np.split(outputs, [len(at_start)])
        integrals = np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))
        return SteppedRun(np.column_stack([first, x]), np.hstack([at_start, outputs]), integrals)

    def _compile_step(self, simulator: Simulator) -> tuple[RepeatedFunction, Any, Array]:
        """Build the repeated time step, the function that reads the outputs, and each step's time inputs."""
        system, step, growth = simulator.system, FixedStep(simulator.system), ca.SX.sym("growth")
        x, u, s, _, theta = system.symbols
        look = system.make_exact_function(self._outputs(system))
        following, gains = step.express_step_with_integrals(
            x,
            lambda at, stage: simulator.dynamics(at, u, s, step.signals[stage], theta),
            lambda at, stage: look(at, u, s, step.signals[stage], theta)[self._integrated, 0],
        )
        rows = np.flatnonzero(_select_adjustable_states(simulator)).tolist()
        following[rows] = following[rows] * ca.exp(step.length * growth)
        results = [
            ca.densify(following),
            ca.vertcat(look(following, u, s, step.signals[END], theta), ca.densify(gains)),
        ]
        function = ca.Function("step", [x, u, s, step.clock, theta, growth], results)
        return (
            RepeatedFunction(function, len(self.edges) - 1, carry=True),
            look,
            step.tabulate_clocks(self.edges),
        )


def _select_adjustable_states(simulator: Simulator) -> Any:
    """Select the states that random shocks may scale: the infected, or else all but the running totals."""
    named = np.array([bool(state.name) for state in simulator.system.states])
    return named & simulator.infected if (named & simulator.infected).any() else named


def build_accurate_stepper(
    member: ModelInstance,
    times: Array,
    express_outputs: Callable[[System], SX],
    integrated: list[int],
    policies: list[Policy],
) -> FixedStepModel:
    """Build a fixed-step model, halving its steps until it matches the accurate simulator under `policies`.

    Its steps include each of `times`.
    """
    simulator, system = member.simulator, member.plan.system
    if system.step:
        return FixedStepModel(mesh.make_regular_grid(system, system.step), express_outputs, integrated)
    checked = simulator.report_times
    edges = mesh.merge_times(system, times, checked, simulator.landmarks, *(each.edges for each in policies))
    runs = [simulator(policy) for policy in policies]
    named = [bool(state.name) for state in system.states]

    def measure_error(stepper: FixedStepModel) -> float:
        gaps = []
        columns = np.searchsorted(stepper.edges, checked - 1e-9 * np.ptp(checked))
        for run in runs:
            quick = stepper(member, run.policy.with_edges(stepper.edges).values, run.policy.statics).x[named]
            exact = run.x[named][:, run.find_columns(checked)]
            sizes = np.abs(exact).max(axis=1, keepdims=True)
            gaps.append(np.abs(quick[:, columns] - exact) / np.maximum(sizes, 1e-9 * sizes.max() or 1.0))
        return float(np.max(gaps))

    while len(edges) <= _MOST_STEPS:
        stepper = FixedStepModel(edges, express_outputs, integrated)
        if measure_error(stepper) <= _TOLERANCE:
            return stepper
        edges = mesh.split_intervals(edges, 2)
    raise SolveError(
        f"the planner cannot estimate this model's state: {_MOST_STEPS:,} fixed steps do not follow it "
        "closely enough. Look for very fast rates, or switches that flicker."
    )
