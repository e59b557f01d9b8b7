"""One step of replanning: the plan that is left at a time, and its best policy from the true state."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.declare.combine import restarted, with_allowances, with_priced_excess
from epicontrol.declare.system import Array, System, column
from epicontrol.discretise import mesh
from epicontrol.discretise.form import Form
from epicontrol.discretise.plan import Plan
from epicontrol.discretise.policy import Policy
from epicontrol.scenario.settings import SolverSettings
from epicontrol.solvers.common import NotConvergedError, Progress
from epicontrol.solvers.feasibility import cap_excess
from epicontrol.solvers.job import Job, Optimum, start_from
from epicontrol.solvers.optimise import optimise
from epicontrol.tables.timetable import TimeTable
from epicontrol.verify.checks import LIMIT_TOLERANCE
from epicontrol.verify.replay import Trajectory

_EXCESS_WEIGHT = 1e3
"""Twice the capacity throughout would cost this many typical objectives."""
_ROOM = 5e-5
"""Relative. An interior-point solver needs some room inside a limit that can only just be met."""


@dataclass(frozen=True)
class Moment:
    """The true epidemic at one time, with each part of its cost so far and the policy that led there."""

    time: float
    state: Array
    costs: Array
    past: Policy


def remaining(plan: Plan, now: Moment) -> Plan:
    """The choices still open. `now.time` must be one of the plan's edges."""
    first = int(np.abs(plan.edges - now.time).argmin())
    lower, upper, changes = plan.lower.copy(), plan.upper.copy(), plan.changes.copy()
    applied, inside = plan.values_of(now.past), mesh.middles(plan.edges)
    for row, lever in enumerate(plan.levers if first else ()):
        last, settings = applied[row, first - 1], lever.settings
        opens = np.flatnonzero(plan.changes[row])
        if settings.min_duration:
            switches = np.flatnonzero(np.diff(applied[row, :first], prepend=np.nan) != 0)
            waiting = inside[opens] < plan.edges[switches[-1]] + settings.min_duration
            opens = opens[~(waiting & plan.free[row, opens])]
        # A value holds to the end of its interval; the next one is within max_change of it.
        following, after = np.append(opens[opens >= first], [len(inside)] * 2)[:2]
        lower[row, first:following] = upper[row, first:following] = last
        changes[row, first:following] = True
        if settings.max_change and following == first and plan.limited_changes(row)[first]:
            reach, block = settings.max_change * lever.interval, (row, slice(first, after))
            lower[block], upper[block] = np.clip(
                [[last - reach], [last + reach]], plan.lower[block], plan.upper[block]
            )
    arrays = {"lower": lower, "upper": upper, "changes": changes, "guess": np.full(lower.shape, np.nan)}
    arrays["idle"] = np.clip(plan.idle, lower, upper)
    system = restarted(plan.system, float(plan.edges[first]), now.state, now.past.statics, now.costs)
    return replace(
        plan,
        system=_with_room_in_budgets(system, first / len(inside)),
        edges=plan.edges[first:],
        statics=np.zeros(0),
        scheduled_guess=False,
        **{name: values[:, first:] for name, values in arrays.items()},
    )


def _with_room_in_budgets(system: System, elapsed: float) -> System:
    prices = [
        replace(price, value=price.value * (1 + _ROOM * elapsed))
        if price.key.startswith("controls.")
        else price
        for price in system.prices
    ]
    return replace(system, prices=tuple(prices))


def best_from(
    plan: Plan, earlier: Policy, until: float, settings: SolverSettings, progress: Progress
) -> tuple[Optimum, float]:
    """The verified optimum, and the largest relative excess over a hard cap that could not be avoided.

    When the earlier policy breaks a cap, a first solve puts a very high price on the excess. What excess
    remains is allowed, at those times only, in the solve that counts.
    """
    job = Job(plan, settings, progress)
    policy = plan.policy(plan.values_of(earlier))
    run = job.simulate(policy)
    if run is None:
        return optimise(job), 0.0
    if cap_excess(run) > LIMIT_TOLERANCE:
        run, until = _least_excess(job, run), plan.system.horizon
    if allowances := _allowances(plan, run, until):
        job = Job(replace(plan, system=with_allowances(plan.system, allowances)), settings, progress)
    excess = cap_excess(run)
    return optimise(job, start_from(run, near=True)), excess if excess > LIMIT_TOLERANCE else 0.0


def _least_excess(job: Job, run: Trajectory) -> Trajectory:
    system = job.system
    typical = float(np.abs(run.weighted_costs).sum()) or job.typical_cost
    soft = with_priced_excess(system, _EXCESS_WEIGHT * typical / (system.horizon - system.start))
    search = Job(replace(job.plan, system=soft), job.settings, job.progress)
    failure = NotConvergedError("the search for the least excess diverged")
    for policy in (job.blend(0.9), run.policy, job.blend(0.5)):
        if (first := search.simulate(policy)) is None:
            continue
        try:
            found = search.rough_solver(search.plan, Form(), start_from(first))(start_from(first))
        except NotConvergedError as error:
            failure = error
            continue
        if (least := job.simulate(found.policy)) is not None:
            return least
    raise failure


def _allowances(plan: Plan, run: Trajectory, until: float) -> dict[str, TimeTable]:
    """For each hard cap on the states, how far the run is over it on each interval that starts before `until`."""
    system, found = plan.system, {}
    for cap in system.caps:
        if not cap.hard or ca.depends_on(cap.load, system.u):
            continue
        load, bound = run.values([column([cap.load, cap.bound])])
        gap, amounts = load - bound + _ROOM * np.abs(bound), np.zeros(len(plan.edges))
        # A sample on an edge belongs to the intervals on both sides.
        margin = 1e-9 * np.ptp(plan.edges)
        for side in (-margin, margin):
            np.maximum.at(amounts, np.maximum(np.searchsorted(plan.edges, run.times + side) - 1, 0), gap)
        amounts[plan.edges > until] = 0
        if amounts.any():
            found[cap.key] = TimeTable(tuple(plan.edges.tolist()), tuple(amounts.tolist()), steps=True)
    return found
