"""The same policy with one assumption wrong at a time, which tells the report what the advice rests on."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import list_nearby_values
from epicontrol.futures.members import simulate_clipped
from epicontrol.problem.family import Family, Member
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.result.data import ResultData
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.policy import from_rows
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.workers import cores, mapped

TABLE = "what_if"
_LOW, _HIGH = 0, 1
_NOTICEABLE = 1e-5
_MOST_GROUPS = 100
"""With more, trying every parameter would take longer than the solve."""


class WhatIf:
    """One scenario's models with each parameter varied. They can be read before the policy is known."""

    def __init__(self, scenario: LoadedScenario, limits: list[str], groups: int) -> None:
        self._scenario = scenario
        self.values = list_nearby_values(scenario, limits) if groups <= _MOST_GROUPS else {}
        self._read_ahead: dict[tuple[str, int], Member] = {}

    @classmethod
    def of_problem(cls, problem: Problem) -> "WhatIf":
        system = problem.system
        limits = [cap.name for cap in system.caps]
        return cls(problem.scenario, limits, len({each.group for each in system.series}))

    @classmethod
    def of_result(cls, result: ResultData) -> "WhatIf | None":
        """None unless the scenario is at hand and repeats the result."""
        if result._scenario is None or result.run["modified_in_python"]:
            return None
        limits = [cap["limit"] for cap in result.run["layout"]["caps"]]
        return cls(result._scenario, limits, result.states["group"].nunique())

    def is_like(self, other: "WhatIf") -> bool:
        return self._scenario is other._scenario and self.values == other.values

    def prepare(self, is_table_wanted: Callable[[], bool]) -> None:
        """Read the models that are sure to be tried, until the table is `wanted`."""
        for name in takewhile(lambda _: not is_table_wanted(), self.values):
            with suppress(InputError, SolveError):
                self._read_ahead[name, _HIGH] = self._member(name, _HIGH)

    def table(self, policy: list[PolicyRow], planned: dict[str, float]) -> pd.DataFrame:
        """For each parameter that moves the first outcome, the end that makes it worse, the worst first."""
        if not self.values or not planned:
            return pd.DataFrame()
        _ = self._family  # It is read here, so that the workers share it.
        # Models that were read ahead are replayed beside the figures, which already keep two cores busy.
        parallel = cores() > 2 or len(self._read_ahead) < len(self.values)
        found = mapped(partial(self._worse, policy, planned), list(self.values), parallel)
        rows = pd.DataFrame(filter(None, found))
        chief = next(iter(planned))
        return rows if rows.empty else rows.sort_values(chief, ascending=False, ignore_index=True)

    def _worse(self, policy: list[PolicyRow], planned: dict[str, float], name: str) -> dict[str, Any] | None:
        chief = next(iter(planned))
        for end in (_HIGH, _LOW):
            # A value that the model refuses, or cannot simulate, says nothing about the policy.
            with suppress(InputError, SolveError):
                outcomes = _summary(self._member(name, end), policy)
                change = outcomes[chief] / planned[chief] - 1
                if change > _NOTICEABLE:
                    labels = {"parameter": name, "value": frames.shown(self.values[name][end])}
                    return labels | {each: outcomes.get(each, np.nan) for each in planned}
                if change > -_NOTICEABLE:
                    break
        return None

    @cached_property
    def _family(self) -> Family:
        return Family(self._scenario, self.values)

    def _member(self, name: str, end: int) -> Member:
        return self._read_ahead.get((name, end)) or self._family({name: self.values[name][end]})


def question(result: ResultData) -> tuple[list[PolicyRow], dict[str, float]]:
    """The result's policy, and its outcomes that are worth comparing, the chief one first."""
    summary = dict(zip(result.summary["quantity"], result.summary["value"], strict=True))
    loads = (cap["load"] for cap in result.run["layout"]["caps"] if not cap.get("on_controls"))
    wanted = ["deaths", *(f"peak_{load}" for load in loads), "infections", "peak_infected"]
    return frames.rows_of(result.controls), {name: summary[name] for name in wanted if summary.get(name)}


def _summary(member: Member, rows: list[PolicyRow]) -> dict[str, float]:
    policy = from_rows(member.simulator.system, rows, "the policy", member.resting)
    return {name: value for name, value, _ in frames.outcomes(simulate_clipped(member.simulator, policy))}
