"""A rule as the table `rule.csv`, and back."""

from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.rule import binding
from epicontrol.analysis.rule.alert import Rule
from epicontrol.api.core import open_policy
from epicontrol.api.result import Result
from epicontrol.errors import InputError
from epicontrol.problem.plan import Plan
from epicontrol.simulation.series import find_series
from epicontrol.tables.cells import words
from epicontrol.tables.grid import read_grid
from epicontrol.tables.rule import COLUMNS, is_rule, read_rule
from epicontrol.tables.source import DataFile
from epicontrol.tables.times import ModelTime


def as_table(rule: Rule) -> pd.DataFrame:
    columns = {name: getattr(rule, name, None) for name in COLUMNS}
    levels = np.arange(len(rule.values))
    columns |= {"level": levels + 1, "value": rule.values, "enter_at": np.append(0.0, rule.thresholds)}
    return pd.DataFrame(columns | {"first": np.where(levels == rule.first, "yes", "")})


def rule_in(policy: Any, plan: Plan) -> Rule | None:
    """The rule that a file, a frame or a result holds, checked against the model; else None."""
    if isinstance(policy, Result):
        policy = policy.tables.get("rule")
        if policy is None or not len(policy.columns):
            return None
    if not isinstance(policy := open_policy(policy), DataFile) or not is_rule(grid := read_grid(policy)):
        return None
    table, name = read_rule(grid, ModelTime(plan.system.time_unit)), grid.file.name
    times = {"every": table.every, "delay": table.delay, "min_duration": table.min_duration}
    binding.refuse_misfit(plan, table.control, table.signal, times, lambda key: f"{name}: {key}")
    binding.refuse_outside(plan, table.control, table.values, f"{name}: value")
    unit = find_series(plan.system, table.signal).unit
    if table.unit and words(table.unit) != words(unit):
        raise InputError(
            f"{name}: its unit is {table.unit}, but this model gives {table.signal} "
            f"{f'in {unit}' if unit else 'with no unit'}. Convert enter_at, and change the unit."
        )
    arrays = {"values": np.array(table.values), "thresholds": np.array(table.thresholds), "unit": unit}
    given: dict[str, Any] = vars(table) | arrays
    return Rule(**given)
