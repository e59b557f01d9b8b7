"""The search that every solve makes by default: a quick survey of other optima, on a coarse plan.

Mitigation, suppression and doing nothing are separate optima, and so are early and late waves. The survey
improves simple policies, and the first answer itself, with only a few dozen decisions. Those costs share one
coarseness, so they can be ranked. Only a policy that beats the first answer there is solved in full. The
survey's width follows from the problem's size and never from a clock, so it is the same on every machine.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.errors import SolveError
from epicontrol.problem.plan import Plan
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.common import NotConvergedError, SolveRequest, prefix_progress_messages
from epicontrol.solvers.job import Job, Optimum, make_start_from
from epicontrol.solvers.routes import ReducedRoute
from epicontrol.solvers.slsqp import solve_with_slsqp
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.reduced_space import ReducedSpace

_DECISIONS = 40
"""The coarse plan aims at this many decisions."""
_FEWEST_INTERVALS = 8
_MOST_DECISIONS = 100
_MOST_HALVINGS = 10
_MOST_STATES = 400
_INTENSITIES = (0.0, 1.0, 0.5, 0.75, 0.25)
_WINDOWS = ((0.0, 0.5), (0.25, 0.75), (0.5, 1.0), (0.0, 0.25), (0.0, 0.75))
"""When a strong policy is in force, as shares of the time that is still open."""
_WORK = 3e7
"""The model's instructions, summed over the starts, for one derivative at each. It sets their number."""
_OPTIONS = {"tol": 2e-3, "max_iter": 60}
_SAME = 5e-4
"""Coarse optima whose costs are this close, relatively, are counted as one."""


@dataclass(frozen=True)
class _CoarseOptimum:
    """Where a start led on the coarse plan."""

    label: str
    cost: float
    policy: Policy


def can_survey(job: Job) -> bool:
    """Whether the problem suits the survey, and the user has not chosen where to start."""
    plan, system = job.plan, job.system
    has_guess = not np.isnan(plan.guess[plan.free]).all()
    if has_guess or system.step or look_up_solver(job.settings.name).teaches or not plan.free.any():
        return False
    return len(system.states) <= _MOST_STATES and _coarsen(plan).decision_count <= _MOST_DECISIONS


def survey_optima(job: Job, first: Optimum) -> tuple[Optimum, list[tuple[float, int, str]], int]:
    """Look for a better optimum than `first`.

    Returns the best, the optima that were solved in full, and how many other starts were tried. An optimum
    is listed by its objective, the number of starts that led to it, and the first of them.
    """
    own, *others = _solve_coarsely(job, first)
    found = [each for each in others if each is not None]
    optima = [(first, 1 + sum(own is not None and _are_same(each, own) for each in found), "default")]
    if own is None:
        # With no coarse cost to compare, the first answer's own is a stricter test.
        own = _CoarseOptimum("default", first.cost, first.run.policy)
    best = min(found, key=lambda each: each.cost, default=own)
    if (
        best.cost < own.cost
        and not _are_same(best, own)
        and (run := _simulate_in_full(job, best)) is not None
    ):
        with suppress(SolveError):
            rival = job.solve_and_verify(make_start_from(run, near=True), FormulationOptions())
            if abs(rival.cost - first.cost) > OBJECTIVE_TOLERANCE * abs(first.cost):
                alike = [each for each in found if _are_same(each, best)]
                optima.append((rival, len(alike), alike[0].label))
    optima.sort(key=lambda each: each[0].cost)
    return optima[0][0], [(each.run.objective, count, label) for each, count, label in optima], len(others)


def _simulate_in_full(job: Job, optimum: _CoarseOptimum) -> Trajectory | None:
    """Simulate a coarse optimum's policy within the full plan's bounds, which also restores any past."""
    return job.simulate(job.plan.make_policy(job.plan.project_policy(optimum.policy), optimum.policy.statics))


def _are_same(one: _CoarseOptimum, other: _CoarseOptimum) -> bool:
    return abs(one.cost - other.cost) <= _SAME * abs(other.cost)


def _coarsen(plan: Plan) -> Plan:
    """The plan with neighbouring intervals joined, until it has a few dozen decisions."""
    open_intervals = int(plan.free.any(axis=0).sum())
    per_interval = int(plan.free.any(axis=1).sum())
    if plan.decision_count <= _DECISIONS:
        return plan
    return plan.with_coarser_mesh(
        math.ceil(open_intervals / max(_DECISIONS / per_interval, _FEWEST_INTERVALS))
    )


def _list_intensities(plan: Plan) -> dict[str, Array]:
    """Simple policies by name, the most useful first. Each is a share of full strength on every interval."""
    times = mesh.find_midpoints(plan.edges)
    shares = (times - plan.first_decision_time) / (plan.system.until - plan.first_decision_time)
    policies = {f"{each:.0%} throughout": np.full(len(times), each) for each in _INTENSITIES}
    if (plan.free & (plan.lower < plan.idle) & (plan.idle < plan.upper)).any():
        # A control that can move either way, such as a rate of change, may have to start the other way.
        opposite = {
            "the opposite way at first": -1.0 * (shares < 0.03),
            "the opposite way": -np.ones(len(times)),
        }
        policies = opposite | policies
    for begin, end in _WINDOWS:
        label = f"90% over {begin:.0%} to {end:.0%} of the horizon"
        policies[label] = 0.9 * ((begin <= shares) & (shares < end))
    return policies


def _solve_coarsely(job: Job, first: Optimum) -> list[_CoarseOptimum | None]:
    """Improve the first answer, and then each simple policy, on the coarse plan. A failure gives None."""
    route, start = ReducedRoute(), make_start_from(first.run)
    formulation = job.formulate(FormulationOptions(), route)
    plan = job.choose_first_mesh(_coarsen(job.plan), formulation, route, start, rough=True)
    problem = ReducedSpace(formulation, plan, start)
    policies = {"default": first.run.policy}
    for label, intensity in list(_list_intensities(job.plan).items())[: max(2, int(_WORK / problem.work))]:
        # A model may have no value under an extreme policy, which is then weakened until it has.
        for weakening in range(_MOST_HALVINGS):
            policies[label] = job.make_policy_at_intensity(intensity / 2**weakening)
            if problem.is_defined_under(policies[label]):
                break
    found: list[_CoarseOptimum | None] = []
    for number, (label, policy) in enumerate(policies.items(), 1):
        progress = prefix_progress_messages(job.progress, f"searching, start {number} of {len(policies)}")
        problem.restart_from(policy)
        try:
            answer = solve_with_slsqp(problem, SolveRequest(False, options=_OPTIONS, progress=progress))
        except NotConvergedError:
            found.append(None)
        else:
            cost = answer.objective / abs(formulation.cost_scale)
            found.append(_CoarseOptimum(label, cost, problem.read_policy(answer.unknowns)))
    return found
