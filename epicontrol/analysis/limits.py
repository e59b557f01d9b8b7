"""What a limit is worth, and how low a capacity can go."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import pandas as pd

from epicontrol.api.joint import Ensemble
from epicontrol.api.levels import lowest_peak
from epicontrol.api.result import Result
from epicontrol.api.solve import solve
from epicontrol.declare.build import explaining
from epicontrol.errors import InputError
from epicontrol.present import words
from epicontrol.present.view import View
from epicontrol.problem.problem import Problem, prepare
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.shares import count_per_unit
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.solvers.job import Job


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
    system, uncertainty = problem.plan.system, problem.scenario.uncertainty
    _refuse_uncertain_answer(problem, uncertainty)
    settings, report = problem.scenario.settings.solver, progress or (lambda _: None)
    joint = Ensemble(problem).joint if uncertainty.names else problem
    priced = {price.key: price for price in system.prices}
    for cap in system.caps:
        price = priced[cap.key]
        # A supply, such as doses a day, is met by using none of it.
        if price.value <= 0 or ca.depends_on(cap.load, system.u):
            continue
        with explaining(problem.scenario):
            use = lowest_peak(Job(joint.plan, settings, report), cap.key).objective
        # The check's tolerance is added, so that a solve with the reported value is feasible.
        smallest = price.value * use * (1 + LIMIT_TOLERANCE)
        people = smallest * (count_per_unit(price.unit, system.persons) or math.nan)
        rows.append((cap.key, price.value, smallest, price.unit, people))
    if not rows:
        raise InputError(f"{problem.scenario.name}: has no positive cap on its states. See epicontrol.cap().")
    return pd.DataFrame(rows, columns=["limit", "value", "smallest", "unit", "smallest_in_people"])


def _refuse_uncertain_answer(problem: Problem, uncertainty: Uncertainty) -> None:
    place = problem.scenario.place
    if uncertainty.risk:
        raise InputError(
            f"{place('uncertainty.risk')}: the smallest capacity is that for the members, and cannot allow "
            "for a risk. Take it out, or sweep the capacity."
        )
    if caps := [name for name in uncertainty.names if any(cap.name == name for cap in problem.system.caps)]:
        raise InputError(f"{place(f'uncertainty.{caps[0]}')}: a capacity that is sought cannot be uncertain.")
