"""Report what relaxing each limit is worth, and find how low each capacity can go."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import pandas as pd

from epicontrol.api.joint import Ensemble
from epicontrol.api.levels import minimise_peak_use
from epicontrol.api.result import Result
from epicontrol.api.solve import solve
from epicontrol.declare.build import explain_scenario_errors
from epicontrol.errors import InputError
from epicontrol.present import words
from epicontrol.present.view import ResultView
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.shares import count_people_per_unit
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.solvers.job import Job


def prices(
    scenario: Any,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """Tabulate what relaxing each limit is worth: `Result.prices`, with each row's `meaning` in words.

    It takes a result, or a scenario to solve.
    """
    if isinstance(scenario, Result) and overrides:
        raise InputError(f"{', '.join(overrides)}: cannot be changed in a result that is already solved.")
    result = scenario if isinstance(scenario, Result) else solve(scenario, overrides, progress=progress)
    return result.prices.assign(meaning=words.describe_prices(ResultView(result)))


def smallest_capacity(
    scenario: Any,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """For each cap, hard or not, find the smallest value that a policy can meet, whatever its cost.

    The value is the smallest that the search found. Controls keep their bounds, intervals, levels and
    budgets, and the other hard caps hold. The cap counts from the end of any past, through any aftermath, and
    in every future that [uncertainty] has the plan cover.
    """
    problem, rows = prepare_problem(scenario, overrides), []
    system, uncertainty = problem.plan.system, problem.scenario.uncertainty
    _refuse_risk_or_uncertain_cap(problem, uncertainty)
    settings, report = problem.scenario.settings.solver, progress or (lambda _: None)
    joint = Ensemble(problem).joint if uncertainty.names else problem
    priced = {price.key: price for price in system.prices}
    for cap in system.caps:
        price = priced[cap.key]
        # A cap on a control's supply, such as doses a day, is skipped, as using none always meets it.
        if price.value <= 0 or ca.depends_on(cap.load, system.u):
            continue
        with explain_scenario_errors(problem.scenario):
            use = minimise_peak_use(Job(joint.plan, settings, report), cap.key).objective
        # Raise the value by the tolerance with which limits are checked, so that the scenario is feasible if
        # the user sets the cap to it.
        smallest = price.value * use * (1 + LIMIT_TOLERANCE)
        people = smallest * (count_people_per_unit(price.unit, system.persons) or math.nan)
        rows.append((cap.key, price.value, smallest, price.unit, people))
    if not rows:
        raise InputError(f"{problem.scenario.name}: has no positive cap on its states. See epicontrol.cap().")
    return pd.DataFrame(rows, columns=["limit", "value", "smallest", "unit", "smallest_in_people"])


def _refuse_risk_or_uncertain_cap(problem: Problem, uncertainty: Uncertainty) -> None:
    """Raise `InputError` if [uncertainty] sets `risk`, or makes the value of a cap uncertain.

    `smallest_capacity` supports neither.
    """
    place = problem.scenario.locate_key
    if uncertainty.risk:
        raise InputError(
            f"{place('uncertainty.risk')}: the smallest capacity is that for the members, and cannot allow "
            "for a risk. Take it out, or sweep the capacity."
        )
    if caps := [name for name in uncertainty.names if any(cap.name == name for cap in problem.system.caps)]:
        raise InputError(f"{place(f'uncertainty.{caps[0]}')}: a capacity that is sought cannot be uncertain.")
