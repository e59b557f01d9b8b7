"""What a limit is worth, and how low a capacity can go."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import pandas as pd

from epicontrol.analysis.solve import solve
from epicontrol.api.result import Result
from epicontrol.declare.build import explaining
from epicontrol.declare.system import Cap, Quantity, System
from epicontrol.errors import InputError
from epicontrol.present import words
from epicontrol.present.view import View
from epicontrol.problem.problem import prepare
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.solvers.feasibility import OUT_OF_REACH
from epicontrol.solvers.job import Job
from epicontrol.solvers.optimise import optimise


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

    Controls keep their bounds, intervals and budgets, and the other hard caps hold. Levels are ignored.
    """
    problem, rows = prepare(scenario, overrides), []
    system, report = problem.plan.system, progress or (lambda _: None)
    priced, people = {price.key: price for price in system.prices}, {"people": 1.0, "share": system.persons}
    for cap in system.caps:
        price = priced[cap.key]
        # A supply, such as doses a day, is met by using none of it.
        if price.value <= 0 or ca.depends_on(cap.load, system.u):
            continue
        plan = replace(problem.plan, system=_lowest_peak(system, cap))
        with explaining(problem.scenario):
            job = Job(plan, problem.scenario._settings.solver, report)
            run = optimise(job).run if plan.has_choices else job.simulator(plan.policy(plan.lower))
        # The check's tolerance is added, so that a solve with the reported value is feasible.
        smallest = price.value * run.objective * (1 + LIMIT_TOLERANCE)
        rows.append(
            (cap.key, price.value, smallest, price.unit, smallest * (people.get(price.unit) or math.nan))
        )
    if not rows:
        raise InputError(f"{problem.scenario.name}: has no positive cap on its states. See epicontrol.cap().")
    return pd.DataFrame(rows, columns=["limit", "value", "smallest", "unit", "smallest_in_people"])


def _lowest_peak(system: System, cap: Cap) -> System:
    """The cost is the peak of load over capacity. The cap is lifted, or deaths from overload would cut it."""
    at = [price.key for price in system.prices].index(cap.key)
    lifted = system.substituted([system.theta[at]], [OUT_OF_REACH * system.theta[at]])
    return replace(
        lifted,
        sign=1.0,
        costs=(Quantity("peak", cap.load / cap.bound, peak=True),),
        limits=tuple(limit for limit in lifted.limits if limit.name != cap.key),
        caps=tuple(each for each in lifted.caps if each.key != cap.key),
    )
