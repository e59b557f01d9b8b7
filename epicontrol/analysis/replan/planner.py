"""The planner of a closed loop. It solves the rest of the problem whenever the state is not as foreseen."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.api.core import read_result_policy
from epicontrol.api.solve import solve_problem
from epicontrol.declare.combine import restart_system, with_priced_excess
from epicontrol.declare.system import SX, Array, System
from epicontrol.errors import SolveError
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import LIMIT_TOLERANCE, check_trajectory, simulate_and_check_policy
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.solvers.common import NotConvergedError, SolveRequest
from epicontrol.solvers.job import Job, make_start_from
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.solution import StartingPoint

KEPT, REPLANNED, LEAST_EXCESS, FAILED = "kept", "replanned", "least excess", "failed"

_EXCESS_WEIGHT = 300.0
"""The penalty for overload: twice the capacity throughout costs this many times the first plan's cost."""
_NEAR_SHARE = 0.04
_BLOCKS = 100
_LOOK_AHEAD_TOLERANCE = 0.01
_AS_FORESEEN = 1e-6
_ROOM = 5e-5
"""The share by which a spent budget is widened, as an interior-point solver needs room inside it."""


@dataclass(frozen=True)
class EpidemicSnapshot:
    """The epidemic at one time, true or estimated, with its costs so far and the policy in force."""

    time: float
    state: Array
    costs: Array
    policy: Policy

    def restart_system(self, system: System) -> System:
        """Return the model that starts from this time and state, with the costs so far carried over."""
        return restart_system(system, self.time, self.state, self.policy.statics, self.costs)


class PlanReview(NamedTuple):
    """What the planner did at one review, and the objective and overload that its new plan foresees."""

    time: float
    status: str
    foreseen_objective: float = np.nan
    foreseen_excess: float = np.nan
    """The largest relative excess over a hard cap that the plan accepts in the near future."""
    message: str = ""


class Planner:
    """Holds the plan in force, and solves the rest of the problem again when the epidemic departs from it.

    A surprise can leave a hard cap out of reach, so later plans pay a very high price for any excess instead.
    """

    def __init__(self, problem: Problem, first_policy: Policy, review_times: Array) -> None:
        self._problem, system = problem, problem.plan.system
        self._plan = problem.plan.with_finer_mesh(mesh.merge_times(system, problem.plan.edges, review_times))
        self._span = system.horizon - system.start
        self.policy = first_policy.with_edges(self._plan.edges)
        self._foreseen = Simulator(system)(first_policy)
        self._weight = _EXCESS_WEIGHT * (np.abs(self._foreseen.weighted_costs).sum() or 1.0) / self._span
        self._margins: Mapping[str, float] = {}
        self._revised = False

    def adopt_model(self, plan: Plan, margins: Mapping[str, float]) -> None:
        """Plan with this model from now on, and stay below each cap in `margins` by that share of it."""
        self._plan, self._margins, self._revised = plan.with_finer_mesh(self._plan.edges), margins, True

    def find_near_future_end(self, time: float, until: float) -> float:
        """Find the time up to which a plan made at `time` needs a fine mesh and is checked against its caps.

        That is the next review, `until`, plus one more review interval or `_NEAR_SHARE` of the whole time
        span, whichever is longer.
        """
        return until + max(until - time, _NEAR_SHARE * self._span)

    def update_plan(self, now: EpidemicSnapshot, until: float) -> PlanReview:
        """Optimise the policy again from the state `now`, and return a record of the review.

        The current policy is kept if the model is unchanged and the state is as predicted, if no control may
        change before the next review at `until`, or if the solve fails.
        """
        rest = build_remaining_plan(self._plan, now)
        unsurprised = not self._revised and self._is_as_foreseen(now)
        if unsurprised or not rest.free[:, mesh.find_midpoints(rest.edges) < until].any():
            return PlanReview(now.time, KEPT)
        near = self.find_near_future_end(now.time, until)
        try:
            policy = self._find_best_policy(with_lowered_caps(rest, self._margins), near)
            run = simulate_and_check_policy(Simulator(rest.system), policy)[0]
        except SolveError as error:
            return PlanReview(now.time, FAILED, message=str(error))
        values = np.hstack([self.policy.values[:, : -policy.values.shape[1]], policy.values])
        self.policy, self._foreseen = replace(self.policy, values=values), run
        caps = {cap.key for cap in run.system.caps}
        excess = run.excess[[limit.name in caps for limit in run.system.limits]][:, run.times <= near]
        worst = float(excess.max(initial=0.0))
        return PlanReview(
            now.time, LEAST_EXCESS if worst > 2 * LIMIT_TOLERANCE else REPLANNED, run.objective, worst
        )

    def _is_as_foreseen(self, now: EpidemicSnapshot) -> bool:
        """Whether the epidemic's state is the one that the current plan predicted for this time."""
        run = self._foreseen
        column = run.find_columns(now.time)
        same_time = abs(run.times[column] - now.time) < 1e-9 * self._span
        return bool(same_time) and np.allclose(run.x[:, column], now.state, rtol=_AS_FORESEEN, atol=0)

    def _find_best_policy(self, plan: Plan, near_end: float) -> Policy:
        """Optimise the remaining policy, with a penalty in place of the hard caps if they cannot be met.

        Unless a control has discrete levels, a quick solve is tried first, with that penalty and with long
        time steps after `near_end`.
        """
        soft = replace(plan, system=with_priced_excess(plan.system, self._weight))
        if not any(lever.settings.levels for lever in plan.levers):
            with suppress(NotConvergedError):
                policy, excess = self._solve_with_coarse_future(soft, near_end)
                # A small excess over a cap may be only the coarse mesh's error, so try a full solve with hard
                # caps.
                if 2 * LIMIT_TOLERANCE < excess <= _LOOK_AHEAD_TOLERANCE:
                    with suppress(SolveError):
                        return self._solve_in_full(plan)
                return policy
        try:
            return self._solve_in_full(plan)
        except SolveError:
            if soft.system is plan.system:
                raise
        return self._solve_in_full(soft)

    def _make_warm_start(self, plan: Plan) -> StartingPoint:
        """Make the solver's starting point from the current policy and the trajectory predicted for it.

        Simulating that policy from the new state would be a worse start, as it may break the limits.
        """
        start = make_start_from(self._foreseen, near=True)
        x = np.pad(start.x, ((0, len(plan.system.states) - len(start.x)), (0, 0)))
        return replace(start, policy=plan.make_policy(plan.project_policy(self.policy)), x=x)

    def _solve_with_coarse_future(self, plan: Plan, near_end: float) -> tuple[Policy, float]:
        """Solve once, with long time steps after `near_end`, as later reviews will plan that part again.

        Returns the policy, and its largest relative excess over a hard cap up to `near_end`.
        """
        settings, start = self._problem.scenario.settings.solver, self._make_warm_start(plan)
        fine = settings.step or mesh.choose_default_interval(self._plan.system)
        job = Job(
            with_coarse_far_future(plan, near_end, fine, self._span / _BLOCKS), settings, lambda _: None
        )
        formulation = job.formulate(FormulationOptions(), job.route)
        request = SolveRequest(near=True, options=settings.options, progress=job.progress)
        meshed = job.choose_first_mesh(job.plan, formulation, job.route, start)
        solution = job.route.solve(formulation, meshed, request, start)
        policy = plan.make_policy(plan.project_policy(solution.policy))
        run = job.simulate(policy)
        if (
            run is None
            or solution.slack_gap > _LOOK_AHEAD_TOLERANCE
            or not _is_replay_sound(run, solution.objective)
        ):
            raise NotConvergedError("the plan does not hold up in simulation")
        hard = {cap.key for cap in self._plan.system.caps if cap.hard}
        caps = [cap for cap in plan.system.caps if cap.key in hard]
        excess = run.evaluate_expressions(
            [(cap.load - cap.bound) / cap.bound for cap in caps], run.times <= near_end
        )
        return policy, float(np.nan_to_num(excess).max(initial=0.0))

    def _solve_in_full(self, plan: Plan) -> Policy:
        """Optimise the remaining time with the ordinary verified solve, on the full mesh."""
        problem = replace(self._problem, system=plan.system, plan=plan)
        result = solve_problem(problem, self._make_warm_start(plan))
        return read_result_policy(problem, result).with_edges(plan.edges)


def _is_replay_sound(run: Trajectory, claimed_objective: float) -> bool:
    """Whether a simulation passes its checks and agrees with the objective that the solver claimed.

    The tolerance is widened by the penalty for exceeding caps, because that penalty's large weight magnifies
    any small numerical error.
    """
    parts = run.weighted_costs
    priced = sum(abs(part) for cost, part in zip(run.system.costs, parts, strict=True) if not cost.name)
    agrees = abs(run.objective - claimed_objective) <= _LOOK_AHEAD_TOLERANCE * np.abs(parts).sum() + priced
    return bool(agrees) and all(check.passed for check in check_trajectory(run))


def build_remaining_plan(plan: Plan, now: EpidemicSnapshot) -> Plan:
    """Build the optimisation problem for the time from `now.time` on, starting from the state `now`.

    Each control's `min_duration` and `max_change` take account of the values already applied. `now.time` must
    be one of `plan.edges`.
    """
    first = int(np.abs(plan.edges - now.time).argmin())
    lower, upper, changes = plan.lower.copy(), plan.upper.copy(), plan.changes.copy()
    applied, inside = plan.project_policy(now.policy), mesh.find_midpoints(plan.edges)
    for row, lever in enumerate(plan.levers if first else ()):
        last, settings = applied[row, first - 1], lever.settings
        opens = np.flatnonzero(plan.changes[row])
        if settings.min_duration:
            switches = np.flatnonzero(np.diff(applied[row, :first], prepend=np.nan) != 0)
            waiting = inside[opens] < plan.edges[switches[-1]] + settings.min_duration
            too_late = plan.edges[opens] + settings.min_duration * (1 - 1e-9) > plan.system.until
            opens = opens[~((waiting | too_late) & plan.free[row, opens])]
        # A control keeps its last value until it may next change, and its next value must lie within
        # max_change of that one.
        following, after = np.append(opens[opens >= first], [len(inside)] * 2)[:2]
        lower[row, first:following] = upper[row, first:following] = last
        changes[row, first:following] = True
        if settings.max_change and following == first and plan.find_limited_changes(row)[first]:
            reach, block = settings.max_change * lever.interval, (row, slice(first, after))
            lower[block], upper[block] = np.clip(
                [[last - reach], [last + reach]], plan.lower[block], plan.upper[block]
            )
    return replace(
        plan,
        system=_with_slightly_raised_budgets(now.restart_system(plan.system), first / len(inside)),
        edges=plan.edges[first:],
        statics=np.zeros(0),
        scheduled_guess=False,
        lower=lower[:, first:],
        upper=upper[:, first:],
        idle=np.clip(plan.idle, lower, upper)[:, first:],
        changes=changes[:, first:],
        guess=np.full(lower[:, first:].shape, np.nan),
    )


def with_lowered_caps(plan: Plan, margins: Mapping[str, float]) -> Plan:
    """Return the plan with each hard cap in `margins` lowered by that share of itself."""
    if not any(margins.values()):
        return plan
    system = plan.system

    def subtract_margin(bound: SX, key: str) -> SX:
        return bound - margins[key] * ca.fabs(bound) if key in margins else bound

    caps = tuple(
        replace(cap, bound=subtract_margin(cap.bound, cap.key)) if cap.hard else cap for cap in system.caps
    )
    limits = tuple(replace(limit, bound=subtract_margin(limit.bound, limit.name)) for limit in system.limits)
    return replace(plan, system=replace(system, caps=caps, limits=limits))


def with_coarse_far_future(plan: Plan, near_end: float, fine_step: float, coarse_step: float) -> Plan:
    """Return the plan with fine time steps until `near_end`, and with long control intervals after that."""
    system, edges = plan.system, plan.edges
    if system.step:
        return plan
    if not any(lever.settings.max_change for lever in plan.levers):
        # Count the long intervals back from the horizon, so that successive plans share the same ones.
        block = np.ceil((system.horizon - edges[:-1]) / coarse_step - 1e-9)
        table = np.vstack([block, plan.lower, plan.upper])
        needed = (edges[:-1] <= near_end) | np.isin(edges[:-1], system.breakpoints)
        kept = np.flatnonzero(needed | (np.diff(table, prepend=np.nan) != 0).any(axis=0))
        arrays = {name: getattr(plan, name)[:, kept] for name in ("lower", "upper", "idle", "guess")}
        changes = np.logical_or.reduceat(plan.changes, kept, axis=1)
        plan = replace(plan, edges=np.append(edges[kept], edges[-1]), changes=changes, **arrays)
    pieces = np.where(plan.edges[:-1] < near_end, np.diff(plan.edges) / fine_step, 1)
    return plan.with_finer_mesh(mesh.split_intervals(plan.edges, pieces))


def _with_slightly_raised_budgets(system: System, elapsed_share: float) -> System:
    """Raise each control's budget by a tiny share, in proportion to the share of the plan that has passed.

    Otherwise a budget that is fully spent would leave an interior-point solver no feasible interior.
    """
    prices = []
    for price in system.prices:
        room = _ROOM * elapsed_share if price.key.startswith("controls.") else 0.0
        prices.append(replace(price, value=price.value * (1 + room)))
    return replace(system, prices=tuple(prices))
