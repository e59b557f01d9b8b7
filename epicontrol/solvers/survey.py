"""The search that every solve makes by default: a quick survey of other optima, on a coarse plan.

Mitigation, suppression and doing nothing are separate optima, and so are early and late waves. The survey
improves simple policies, and the first answer itself, with only a few dozen decisions. Those costs share one
coarseness, so they can be ranked. Only a policy that beats the first answer there, or is a close and quite
different runner-up, is solved in full. The survey's width follows from the problem's size and never from a
clock, so it is the same on every machine.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.problem.export import round_trip_policy
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.common import NotConvergedError, SolveRequest, prefix_progress_messages
from epicontrol.solvers.findings import SAME_COST, Findings, are_quite_different, is_close_runner_up
from epicontrol.solvers.job import Job, Optimum, make_start_from
from epicontrol.solvers.optimise import match_cheaper_policy
from epicontrol.solvers.routes import ReducedRoute
from epicontrol.solvers.slsqp import solve_with_slsqp
from epicontrol.solvers.spells import SpellSearch
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.reduced_space import ReducedSpace

_DECISIONS = 40
"""The coarse plan aims at this many decisions."""
_FEWEST_INTERVALS = 8
_MOST_DECISIONS = 100
_MOST_HALVINGS = 10
_FEWEST_STARTS = 3
_REARRANGED, _STARTS_FROM_EACH = 5, 3
"""So many of the best optima have their spells moved, and so many calendars from each are then improved."""
_PRICE_OF_EXCESS = 0.1
"""This is low, because the solver can mend a calendar that is a little over a limit."""
_MOST_STATES = 400
_MOST_STEPPED_STATES = 25
"""A model with fixed steps has no coarser mesh, so the survey is cheap only if it is small."""
_INTENSITIES = (0.0, 1.0, 0.5, 0.75, 0.25)
_WINDOWS = ((0.0, 0.5), (0.25, 0.75), (0.5, 1.0), (0.0, 0.25), (0.0, 0.75))
"""When a strong policy is in force, as shares of the time that is still open."""
_WORK = 3e7
"""The model's instructions, summed over the starts, for one derivative at each. It sets their number."""
_OPTIONS = {"tol": 5e-4, "max_iter": 60}


@dataclass(frozen=True)
class _CoarseOptimum:
    """Where a start led on the coarse plan."""

    label: str
    cost: float
    policy: Policy


class _FullOptimum(NamedTuple):
    """A verified optimum, and the coarse one that stands for it."""

    optimum: Optimum
    coarse: _CoarseOptimum


def can_survey(job: Job) -> bool:
    """Whether the problem suits the survey, and the user has not chosen where to start."""
    plan, system = job.plan, job.system
    has_guess = not np.isnan(plan.guess[plan.free]).all()
    if has_guess or len(system.states) > (_MOST_STEPPED_STATES if system.step else _MOST_STATES):
        return False
    return _coarsen(plan).decision_count <= _MOST_DECISIONS


def survey_optima(job: Job, first: Optimum, dated: list[Policy]) -> Findings:
    """Look for a better optimum than `first`, and for a quite different one that is nearly as good.

    `dated` are further policies to start from, with other dates.
    """
    solver = _CoarseSolver(job, first)
    found = _improve_simple_policies(job, solver, first, dated)
    own, ranked = found[0], sorted(found, key=lambda each: each.cost)
    optima = [_FullOptimum(first, own)]
    if not _are_same(ranked[0], own):
        optima = _add_full_optimum(job, optima, ranked[0])
    if _find_alternative(job, optima) is None:
        rivals = (each for each in ranked if is_close_runner_up(each.cost, ranked[0].cost))
        unlike = next(
            (each for each in rivals if are_quite_different(job.plan, each.policy, ranked[0].policy)), own
        )
        if not _are_same(unlike, own):
            optima = _add_full_optimum(job, optima, unlike)
    listed = []
    for optimum, coarse in optima:
        labels = [each.label for each in found if _are_same(each, coarse)]
        listed.append((optimum.run.objective, len(labels), labels[0]))
    return Findings(optima[0].optimum, listed, solver.tried - 1, _find_alternative(job, optima))


def _improve_simple_policies(
    job: Job, solver: "_CoarseSolver", first: Optimum, dated: list[Policy]
) -> list[_CoarseOptimum]:
    """The coarse optima that the survey's starts lead to, beginning with that of the first answer."""
    found = solver.improve("default", first.run.policy)
    # If the first answer cannot be improved coarsely, its own cost stands in, which is a stricter test. So it
    # does if the coarse solve has left it for a better optimum, which must then be solved in full.
    run = _simulate_in_full(job, found[0]) if found and found[0].cost < first.cost else None
    if not found or (run and job.is_cheaper_and_allowed(run, first.cost - SAME_COST * abs(first.cost))):
        found.insert(0, _CoarseOptimum("default", first.cost, first.run.policy))
    for policy in dated[: solver.budget - 1]:
        found += solver.improve("other dates", policy)
    if job.plan.free.any():
        for label, intensity in list(_list_intensities(job.plan).items())[: solver.budget - 1]:
            found += solver.improve(label, solver.make_defined_policy(intensity))
        found += _rearrange_pulses(job, solver, found)
    return found


def _add_full_optimum(job: Job, optima: list[_FullOptimum], coarse: _CoarseOptimum) -> list[_FullOptimum]:
    """Solve in full from a coarse optimum, and give the optima with the new one, if it is new. Best first."""
    if (run := _simulate_in_full(job, coarse)) is None:
        return optima
    rival = optima[0].optimum
    with suppress(NotConvergedError):
        rival = job.solve_and_verify(make_start_from(run, near=True), FormulationOptions())
    least = min(rival.cost, optima[0].optimum.cost)
    if job.is_cheaper_and_allowed(run, least - OBJECTIVE_TOLERANCE * abs(least)):
        rival = match_cheaper_policy(job, rival, run)
    costs = [each.optimum.cost for each in optima]
    if any(abs(rival.cost - cost) <= OBJECTIVE_TOLERANCE * abs(cost) for cost in costs):
        return optima
    return sorted([*optima, _FullOptimum(rival, coarse)], key=lambda each: each.optimum.cost)


def _find_alternative(job: Job, optima: list[_FullOptimum]) -> Trajectory | None:
    """The simulation of the cheapest optimum that is quite different from the best and nearly as good."""
    best, *others = (each.optimum for each in optima)
    for other in others:
        is_close = is_close_runner_up(other.cost, best.cost)
        if is_close and are_quite_different(job.plan, other.run.policy, best.run.policy):
            return other.run
    return None


def _simulate_in_full(job: Job, optimum: _CoarseOptimum) -> Trajectory | None:
    """Simulate a coarse optimum's policy within the full plan's bounds, which also restores any past."""
    policy = job.plan.make_policy(job.plan.project_policy(optimum.policy), optimum.policy.statics)
    return job.simulate(round_trip_policy(job.plan, policy))


def _are_same(one: _CoarseOptimum, other: _CoarseOptimum) -> bool:
    return abs(one.cost - other.cost) <= SAME_COST * abs(other.cost)


def _coarsen(plan: Plan) -> Plan:
    """The plan with neighbouring intervals joined, until it has a few dozen decisions."""
    open_intervals = int(plan.free.any(axis=0).sum())
    per_interval = int(plan.free.any(axis=1).sum())
    if plan.decision_count <= _DECISIONS or not open_intervals:
        return plan
    return plan.with_coarser_mesh(
        math.ceil(open_intervals / max(_DECISIONS / per_interval, _FEWEST_INTERVALS))
    )


def _list_intensities(plan: Plan) -> dict[str, Array]:
    """Simple policies by name, the most useful first. Each is a share of full strength on every interval."""
    times = mesh.find_midpoints(plan.edges)
    shares = (times - plan.first_decision_time) / (plan.system.until - plan.first_decision_time)
    policies = {f"{each:.0%} throughout": np.full(len(times), each) for each in _INTENSITIES}
    if plan.has_two_way_control:
        opposite = {
            "the opposite way at first": -1.0 * (shares < 0.03),
            "the opposite way": -np.ones(len(times)),
        }
        policies = opposite | policies
    for begin, end in _WINDOWS:
        label = f"90% over {begin:.0%} to {end:.0%} of the horizon"
        policies[label] = 0.9 * ((begin <= shares) & (shares < end))
    return policies


class _CoarseSolver:
    """Improves policies on the coarse plan. `budget` is how many starts the problem's size allows."""

    def __init__(self, job: Job, first: Optimum) -> None:
        route, start = ReducedRoute(), make_start_from(first.run)
        self._job, self._formulation = job, job.formulate(FormulationOptions(), route)
        self.plan = _coarsen(job.plan)
        stepped = self.plan.with_finer_mesh(job.plan.edges) if job.system.step else self.plan
        fine = job.choose_first_mesh(stepped, self._formulation, route, start, rough=True)
        self._problem = ReducedSpace(self._formulation, fine, start)
        self.budget, self.tried = max(_FEWEST_STARTS, int(_WORK / self._problem.work)), 0
        self._least = math.inf

    def make_defined_policy(self, intensity: Array) -> Policy:
        """The policy at this intensity or, if the model has no value under that, a weaker one."""
        for halvings in range(_MOST_HALVINGS):
            policy = self._job.make_policy_at_intensity(intensity / 2**halvings)
            if self._problem.is_defined_under(policy):
                break
        return policy

    def improve(self, label: str, policy: Policy) -> list[_CoarseOptimum]:
        """The optimum that this policy leads to, in a list that is empty if the solver fails."""
        self.tried += 1
        progress = prefix_progress_messages(self._job.progress, f"searching, start {self.tried}")
        self._problem.restart_from(policy)
        try:
            answer = solve_with_slsqp(
                self._problem, SolveRequest(False, options=_OPTIONS, progress=progress), is_trial=True
            )
        except NotConvergedError:
            return []
        cost = answer.objective / abs(self._formulation.cost_scale)
        if answer.run.loose and cost >= self._least:
            # It is no optimum, and would be mistaken for a runner-up.
            return []
        self._least = min(self._least, cost)
        return [_CoarseOptimum(label, cost, self._problem.read_policy(answer.unknowns))]


def _rearrange_pulses(job: Job, solver: _CoarseSolver, found: list[_CoarseOptimum]) -> list[_CoarseOptimum]:
    """Start again from the best policies with their spells moved, if several optima cost nearly the same.

    Such near ties are the mark of a policy in pulses, whose many arrangements are each a local optimum.
    """
    plan, ranked = solver.plan, sorted(found, key=lambda each: each.cost)
    distinct = [later for earlier, later in pairwise(ranked) if not _are_same(later, earlier)]
    close = [ranked[0], *(each for each in distinct if is_close_runner_up(each.cost, ranked[0].cost))]
    count = min(len(close), _REARRANGED, (solver.budget - solver.tried) // _STARTS_FROM_EACH)
    if len(close) < 2 or count < 1:
        return []
    rows = np.flatnonzero(plan.free.any(axis=1)).tolist()
    idle = {row: [plan.idle[row, plan.free[row]][0]] for row in rows}
    search, more = SpellSearch(job, plan, idle, _PRICE_OF_EXCESS), []
    for each in close[:count]:
        calendars = search.rank_calendars(_snap_to_bounds(plan, each.policy), effort=0.4)
        for policy in calendars[:_STARTS_FROM_EACH]:
            more += solver.improve("spells moved", policy)
    return more


def _snap_to_bounds(plan: Plan, policy: Policy) -> Policy:
    """The policy with the values that are nearly at a bound put exactly there, so that they form spells."""
    values, near = plan.project_policy(policy), 0.02 * np.abs(policy.values).max()
    for bound in (plan.lower, plan.upper):
        values = np.where(np.abs(values - bound) < near, bound, values)
    return plan.make_policy(values, policy.statics)
