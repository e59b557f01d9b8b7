"""What a limit is worth, and how low a capacity can go."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import casadi as ca
import pandas as pd

from epicontrol.analysis.solve import solve
from epicontrol.analysis.uncertainty import futures, outcomes
from epicontrol.analysis.uncertainty.members import Members
from epicontrol.api.levels import rounded_to_levels
from epicontrol.api.result import Result
from epicontrol.declare.build import explaining
from epicontrol.declare.combine import member_key
from epicontrol.declare.system import Quantity, System
from epicontrol.errors import InputError
from epicontrol.present import words
from epicontrol.present.view import View
from epicontrol.problem.past import with_switch_at
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem, prepare
from epicontrol.scenario.settings import SolverSettings
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.solvers.common import Progress
from epicontrol.solvers.feasibility import OUT_OF_REACH
from epicontrol.solvers.job import Job
from epicontrol.solvers.optimise import optimise
from epicontrol.solvers.tiers.response import tiered_levers


def prices(
    scenario: Any,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """`Result.prices` with each row's `meaning` in words, for a result, or a scenario to solve."""
    if isinstance(scenario, Result) and overrides:
        raise InputError(f"{', '.join(overrides)}: cannot be changed in a result that is already solved.")
    result = scenario if isinstance(scenario, Result) else solve(scenario, overrides, progress=progress)
    return result.prices.assign(meaning=words.prices(View(result)))


def smallest_capacity(
    scenario: Any,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """For each cap, hard or not, the smallest value that we found a policy to meet, whatever its cost.

    Controls keep their bounds, intervals, levels and budgets, and the other hard caps hold. The cap counts
    from the end of any past, through any aftermath, and in every member of [uncertainty].
    """
    problem, rows = prepare(scenario, overrides), []
    system, uncertainty = problem.plan.system, futures.uncertainty_of(problem.scenario)
    _refuse_uncertain_answer(problem, uncertainty)
    joint = Members(problem).joint if uncertainty.names else problem
    priced, people = {price.key: price for price in system.prices}, {"people": 1.0, "share": system.persons}
    for cap in system.caps:
        price = priced[cap.key]
        # A supply, such as doses a day, is met by using none of it.
        if price.value <= 0 or ca.depends_on(cap.load, system.u):
            continue
        with explaining(problem.scenario):
            use = _lowest_use(
                joint.plan, cap.key, problem.scenario._settings.solver, progress or (lambda _: None)
            )
        # The check's tolerance is added, so that a solve with the reported value is feasible.
        smallest = price.value * use * (1 + LIMIT_TOLERANCE)
        rows.append(
            (cap.key, price.value, smallest, price.unit, smallest * (people.get(price.unit) or math.nan))
        )
    if not rows:
        raise InputError(f"{problem.scenario.name}: has no positive cap on its states. See epicontrol.cap().")
    return pd.DataFrame(rows, columns=["limit", "value", "smallest", "unit", "smallest_in_people"])


def _refuse_uncertain_answer(problem: Problem, uncertainty: Uncertainty) -> None:
    place = problem.scenario._place
    if uncertainty.risk:
        raise InputError(
            f"{place('uncertainty.risk')}: the smallest capacity is that for the members, and cannot allow "
            "for a risk. Take it out, or sweep the capacity."
        )
    if caps := [
        name
        for name in uncertainty.names
        if any(outcomes.cap_name(cap) == name for cap in problem.system.caps)
    ]:
        raise InputError(f"{place(f'uncertainty.{caps[0]}')}: a capacity that is sought cannot be uncertain.")


def _lowest_use(plan: Plan, key: str, settings: SolverSettings, progress: Progress) -> float:
    """The least peak of load over capacity that we find for this cap, in the worst member."""
    plan = replace(plan, system=_with_peak_as_cost(plan.system, key, plan.today))
    job = Job(plan, settings, progress)
    if not plan.has_choices:
        return job.simulator(plan.policy(plan.lower)).objective
    optimum, levers = optimise(job), tiered_levers(plan)
    return (rounded_to_levels(job, levers, optimum) if levers else optimum.run).objective


def _with_peak_as_cost(system: System, key: str, today: float) -> System:
    """The cost is the peak of load over capacity. The cap is lifted, or deaths from overload would cut it."""
    caps = [cap for cap in system.caps if member_key(cap.key) == key]
    keys = {cap.key for cap in caps}
    factors = [OUT_OF_REACH if price.key in keys else 1.0 for price in system.prices]
    lifted, counts = system.substituted([system.theta], [system.theta * ca.DM(factors)]), 1
    if today > system.start:
        lifted, counts = with_switch_at(lifted, today)
    uses = [counts * cap.load / cap.bound for cap in caps]
    return replace(
        lifted,
        sign=1.0,
        costs=(Quantity("peak", reduce(ca.fmax, uses), peak=True),),
        limits=tuple(limit for limit in lifted.limits if limit.name not in keys),
        caps=tuple(each for each in lifted.caps if each.key not in keys),
    )
