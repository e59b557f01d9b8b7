"""A quick, rough simulation, for ranking many policies before any is solved or checked."""

import casadi as ca
import numpy as np

from epicontrol.evaluate.numeric import RepeatedFunction
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.stepping import FixedStep, find_fastest_rate
from epicontrol.solvers.job import Job
from epicontrol.transcription.solution import StartingPoint

_PRICE_OF_EXCESS = 2.0


class Sketch:
    """Simulates policies by fixed Runge-Kutta steps, or by the model's own.

    That is about a hundred times quicker than the accurate simulator. The policies are on the job's plan, or
    on `calendar` if that is given. The sketch can then tell neighbouring calendars apart: it takes shorter
    steps, and stops wherever a control may change.
    """

    def __init__(self, job: Job, calendar: Plan | None = None) -> None:
        self._job = job
        system, plan = job.system, calendar or job.plan
        self._edges = job.plan.edges
        if not system.step:
            stops, count = job.simulator.landmarks, self._count_integration_steps()
            if calendar:
                stops, count = (
                    mesh.merge_times(system, stops, plan.edges),
                    max(3 * count // 2, job.steps_for_dates),
                )
            self._edges = mesh.split_intervals(
                stops, np.diff(stops) / (system.horizon - system.start) * count
            )
        middles = mesh.find_midpoints(self._edges)
        self._column = mesh.find_intervals(plan.edges, middles)
        self._limit_columns = [
            slice(None) if limit.at is None else mesh.find_intervals(self._edges, [limit.at - 1e-9])
            for limit in system.limits
        ]

        fixed = FixedStep(system)
        following = fixed.express_next_state(
            system.x, lambda x, _: job.simulator.dynamics(x, *system.symbols[1:])
        )
        costs, loads, bounds = job.simulator.checked(following, *system.symbols[1:])
        step = ca.Function("sketch", [*system.symbols, fixed.length], [following, costs, loads - bounds])
        self.work = step.n_instructions() * len(middles)
        """How many of the model's instructions one simulation takes."""
        self._run = RepeatedFunction(step, len(middles), carry=True)
        self._origin = job.simulator.evaluate_initial_state(plan.statics)
        self._is_origin_chosen = ca.depends_on(system.initial, system.s)
        signals = system.approximation.evaluate_signals(self._edges[:-1] if system.step else middles, middles)
        self._constants = signals, system.theta_values, np.diff(self._edges)[None]

    def _count_integration_steps(self) -> int:
        """The number of Runge-Kutta steps, from 200 to 5,000, that the model's fastest rate calls for."""
        system, fastest = self._job.system, 0.0
        for run in self._job.reference_runs:
            columns = np.unique(np.linspace(0, len(run.times) - 1, 40).astype(int))
            fastest = max(fastest, find_fastest_rate(run.simulator.dynamics, run.list_arguments(columns)))
        return int(np.clip((system.horizon - system.start) * fastest / 2, 200, 5000))

    def estimate_cost_and_excess(self, policy: Policy) -> tuple[float, float]:
        """The cost to minimise and the largest relative excess over a limit. Both are inf on a breakdown."""
        job, system = self._job, self._job.system
        if self._is_origin_chosen:
            self._origin = job.simulator.evaluate_initial_state(policy.statics)
        x, costs, excess = self._run(
            self._origin, policy.values[:, self._column], policy.statics, *self._constants
        )
        total = sum(
            cost.weight * (row.max() if cost.peak else row[-1])
            for cost, row in zip(system.costs, costs, strict=True)
        )
        worst, sizes = 0.0, job.reference_runs[0].limit_sizes
        for limit, row, columns, size in zip(system.limits, excess, self._limit_columns, sizes, strict=True):
            worst = max(worst, (np.abs(row[columns]) if limit.equality else row[columns]).max() / size)
        if not np.isfinite(total + worst + x[:, -1].sum()):
            return np.inf, np.inf
        return float(system.sign * total), float(worst)

    def estimate_penalised_cost(self, policy: Policy) -> float:
        """A policy's rough cost plus a charge for exceeding limits; infinite on a breakdown."""
        cost, excess = self.estimate_cost_and_excess(policy)
        return cost + _PRICE_OF_EXCESS * self._job.typical_cost * excess

    def make_start(self, policy: Policy) -> StartingPoint | None:
        """A starting point from the rough simulation of a policy, or None if that breaks down."""
        if np.isinf(self.estimate_penalised_cost(policy)):
            return None
        return StartingPoint(policy, self._edges, np.column_stack([self._origin, self._run.outputs[0]]))
