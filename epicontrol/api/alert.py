"""An alert rule as a policy: read from a file or a result, simulated, and written as a table."""

from typing import Any

import numpy as np
import pandas as pd

from epicontrol.api import assemble, core
from epicontrol.api.core import open_policy_as_data_file
from epicontrol.api.result import Result
from epicontrol.declare.system import Indices
from epicontrol.errors import InputError
from epicontrol.problem.alert import (
    ReviewTimes,
    check_rule_and_find_signal,
    refuse_levels_outside,
    simulate_under_alert_rule,
)
from epicontrol.problem.family import ModelInstance
from epicontrol.problem.problem import Problem
from epicontrol.result.data import extend_result
from epicontrol.simulation.alert import AlertRule
from epicontrol.simulation.checks import simulate_and_check_policy
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.cells.text import reduce_to_words
from epicontrol.tables.rule import COLUMNS, is_alert_rule, read_rule
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.source import DataFile

_ONE_FUTURE = (
    "The outcome, controls.csv and states.csv show the rule with the scenario's own parameters, and with "
    "observations that have no error."
)


def simulate_rule(problem: Problem, rule: AlertRule, guess: Indices | None = None) -> Result:
    """Simulate an alert rule with the scenario's own parameters and exact observations.

    A `guess` of the level at each review saves time.
    """
    plan, settings = problem.plan, problem.scenario.settings
    calendar, member = ReviewTimes.from_plan(plan, rule), ModelInstance.from_plan(plan)
    course = simulate_under_alert_rule(rule, calendar, member, np.ones(len(calendar.observed)), guess)
    # Replay the rule's decisions as an ordinary policy, so that controls.csv alone gives the same result.
    run, checks = simulate_and_check_policy(member.simulator, course.series.run.policy)
    result = assemble.assemble_simulated_result(
        problem, core.adapt_plan_to_policy(problem, run.policy), run, checks
    )
    reviews = {
        "time": calendar.reviews,
        "observed": course.observed[1:],
        "adjusted": rule.extrapolate_signal(course.observed[1:], course.observed[:-1]),
        "level": course.levels + 1,
        "value": rule.values[course.levels],
    }
    notes = []
    if problem.scenario.uncertainty.names or (settings.rule and settings.rule.noise):
        notes.append(_ONE_FUTURE)
    free = plan.free_controls + [each.name for each in plan.system.statics if each.lower < each.upper]
    if unused := [name for name in dict.fromkeys(free) if name != rule.control]:
        notes.append(f"The rule sets only {rule.control}. It leaves {', '.join(unused)} at rest.")
    return extend_result(
        result, tables={"rule": tabulate_rule(rule), "rule_reviews": pd.DataFrame(reviews)}, notes=notes
    )


def tabulate_rule(rule: AlertRule) -> pd.DataFrame:
    """Tabulate an alert rule as in `rule.csv`, with a row for each level."""
    columns = {name: getattr(rule, name, None) for name in COLUMNS}
    levels = np.arange(len(rule.values))
    columns |= {"level": levels + 1, "value": rule.values, "enter_at": np.append(0.0, rule.thresholds)}
    return pd.DataFrame(columns | {"first": np.where(levels == rule.first, "yes", "")})


def read_rule_from_policy(policy: Any, problem: Problem) -> AlertRule | None:
    """Read the alert rule in a file, frame or result, and check it against the model.

    Returns None if the policy is not an alert rule.
    """
    if isinstance(policy, Result):
        policy = policy.tables.get("rule")
        if policy is None or not len(policy.columns):
            return None
    file = open_policy_as_data_file(policy)
    if not isinstance(file, DataFile):
        return None
    grid = read_grid(file)
    if not is_alert_rule(grid):
        return None
    plan = problem.plan
    table, name = read_rule(grid, ModelTime(plan.system.time_unit)), grid.file.name
    times = {"every": table.every, "delay": table.delay, "min_duration": table.min_duration}
    observation = check_rule_and_find_signal(
        problem, table.control, table.signal, times, lambda key: f"{name}: {key}"
    )
    refuse_levels_outside(plan, table.control, table.values, f"{name}: value")
    unit = observation.unit
    if table.unit and reduce_to_words(table.unit) != reduce_to_words(unit):
        raise InputError(
            f"{name}: its unit is {table.unit}, but this model gives {table.signal} "
            f"{f'in {unit}' if unit else 'with no unit'}. Convert enter_at, and change the unit."
        )
    values, thresholds = np.array(table.values), np.array(table.thresholds)
    return AlertRule(table.control, observation, values, thresholds, table.first, table.look_ahead, **times)
