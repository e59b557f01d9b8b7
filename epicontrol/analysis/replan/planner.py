"""The planner of a closed loop. It solves the rest of the problem whenever the state is not as foreseen."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol.analysis.replan.remaining import Moment, graded, remaining, tightened
from epicontrol.analysis.solve import solve_problem
from epicontrol.analysis.uncertainty import variants
from epicontrol.api import core
from epicontrol.declare.combine import with_priced_excess
from epicontrol.declare.system import Array
from epicontrol.errors import SolveError
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import LIMIT_TOLERANCE, check_trajectory
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.solvers.common import NotConvergedError, Progress, Request
from epicontrol.solvers.job import Job, start_from
from epicontrol.transcription.form import Form
from epicontrol.transcription.solution import Start

KEPT, REPLANNED, LEAST_EXCESS, FAILED = "kept", "replanned", "least excess", "failed"

_EXCESS_WEIGHT = 300.0
"""Twice the capacity throughout would cost this many times the first plan."""
_NEAR_SHARE = 0.04
_BLOCKS = 100
_LOOK_AHEAD_TOLERANCE = 0.01
_AS_FORESEEN = 1e-6


class Step(NamedTuple):
    time: float
    status: str
    foreseen_objective: float = np.nan
    foreseen_excess: float = np.nan
    """The largest relative excess over a hard cap that the plan accepts in the near future."""
    message: str = ""


class Planner:
    """Holds the plan in force, and the epidemic that it foresees.

    A surprise can leave a hard cap out of reach, so later plans pay a very high price for any excess instead.
    """

    def __init__(self, problem: Problem, first: Policy, times: Array) -> None:
        self._problem, system = problem, problem.plan.system
        self._plan = problem.plan.refined(mesh.merged(system, problem.plan.edges, times))
        self._span = system.horizon - system.start
        self.policy = first.on(self._plan.edges)
        self._foreseen = Simulator(system)(first)
        self._weight = _EXCESS_WEIGHT * (np.abs(self._foreseen.weighted_costs).sum() or 1.0) / self._span
        self._margins: Mapping[str, float] = {}
        self._revised = False

    def believe(self, plan: Plan, margins: Mapping[str, float]) -> None:
        """From now on, plan with this model, and stay below each named cap by its share of the capacity."""
        self._plan, self._margins, self._revised = plan.refined(self._plan.edges), margins, True

    def near(self, time: float, until: float) -> float:
        """The end of the near future, for a plan that is made at `time` and made again at `until`."""
        return until + max(until - time, _NEAR_SHARE * self._span)

    def step(self, now: Moment, until: float, progress: Progress) -> Step:
        """Bring `policy` up to date. After a failure the last good plan stays in force."""
        rest = remaining(self._plan, now)
        unsurprised = not self._revised and self._as_foreseen(now)
        if unsurprised or not rest.free[:, mesh.middles(rest.edges) < until].any():
            return Step(now.time, KEPT)
        near = self.near(now.time, until)
        try:
            policy = self._best(tightened(rest, self._margins), near, progress)
            run = core.replayed(Simulator(rest.system), policy)[0]
        except SolveError as error:
            return Step(now.time, FAILED, message=str(error))
        values = np.hstack([self.policy.values[:, : -policy.values.shape[1]], policy.values])
        self.policy, self._foreseen = replace(self.policy, values=values), run
        caps = {cap.key for cap in run.system.caps}
        excess = run.excess[[limit.name in caps for limit in run.system.limits]][:, run.times <= near]
        worst = float(excess.max(initial=0.0))
        return Step(
            now.time, LEAST_EXCESS if worst > 2 * LIMIT_TOLERANCE else REPLANNED, run.objective, worst
        )

    def _as_foreseen(self, now: Moment) -> bool:
        run = self._foreseen
        column = run.columns_at(now.time)
        same_time = abs(run.times[column] - now.time) < 1e-9 * self._span
        return bool(same_time) and np.allclose(run.x[:, column], now.state, rtol=_AS_FORESEEN, atol=0)

    def _best(self, hard: Plan, near: float, progress: Progress) -> Policy:
        soft = replace(hard, system=with_priced_excess(hard.system, self._weight))
        if not any(lever.settings.levels for lever in hard.levers):
            with suppress(NotConvergedError):
                policy, excess = self._looking_ahead(soft, near, progress)
                # So small an excess may be the coarse mesh's own error, and not a cap out of reach.
                if 2 * LIMIT_TOLERANCE < excess <= _LOOK_AHEAD_TOLERANCE:
                    with suppress(SolveError):
                        return self._in_full(hard, progress)
                return policy
        try:
            return self._in_full(hard, progress)
        except SolveError:
            if soft.system is hard.system:
                raise
        return self._in_full(soft, progress)

    def _start(self, plan: Plan) -> Start:
        """Start from the foreseen epidemic, as the old policy may break the limits from the new state."""
        start = start_from(self._foreseen, near=True)
        x = np.pad(start.x, ((0, len(plan.system.states) - len(start.x)), (0, 0)))
        return replace(start, policy=plan.policy(plan.values_of(self.policy)), x=x)

    def _looking_ahead(self, plan: Plan, near: float, progress: Progress) -> tuple[Policy, float]:
        """One solve that is coarse in the far future, which will be planned again before it comes.

        Gives its policy, and its largest relative excess over a hard cap in the near future.
        """
        settings, start = self._problem.scenario.settings.solver, self._start(plan)
        fine = settings.step or mesh.default_interval(self._plan.system)
        job = Job(graded(plan, near, fine, self._span / _BLOCKS), settings, progress)
        formulation = job.formulation(Form(), job.route)
        request = Request(near=True, options=settings.options, progress=job.progress)
        meshed = job.meshed(job.plan, formulation, job.route, start)
        solution = job.route.solve(formulation, meshed, request, start)
        policy = plan.policy(plan.values_of(solution.policy))
        run = job.simulate(policy)
        if run is None or solution.slack_gap > _LOOK_AHEAD_TOLERANCE or not _sound(run, solution.objective):
            raise NotConvergedError("the plan does not hold up in simulation")
        hard = {cap.key for cap in self._plan.system.caps if cap.hard}
        caps = [cap for cap in plan.system.caps if cap.key in hard]
        excess = run.values([(cap.load - cap.bound) / cap.bound for cap in caps], run.times <= near)
        return policy, float(np.nan_to_num(excess).max(initial=0.0))

    def _in_full(self, plan: Plan, progress: Progress) -> Policy:
        problem = replace(self._problem, system=plan.system, plan=plan)
        result = solve_problem(problem, self._start(plan), progress)
        return variants.policy_of(problem, result).on(plan.edges)


def _sound(run: Trajectory, claimed: float) -> bool:
    """Whether the replay bears out the solver. The priced excess is left out, as it magnifies any error."""
    parts = run.weighted_costs
    priced = sum(abs(part) for cost, part in zip(run.system.costs, parts, strict=True) if not cost.name)
    agrees = abs(run.objective - claimed) <= _LOOK_AHEAD_TOLERANCE * np.abs(parts).sum() + priced
    return bool(agrees) and all(check.passed for check in check_trajectory(run))
