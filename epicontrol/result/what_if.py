"""Replay a policy with one parameter wrong at a time, to tell the report what its advice rests on."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import list_nearby_parameter_values
from epicontrol.futures.members import simulate_within_bounds
from epicontrol.problem.family import ModelFamily, ModelInstance
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.result.data import ResultData
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.policy import apply_policy_rows
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.workers import count_cores, map_in_workers

TABLE = "what_if"
_LOW, _HIGH = 0, 1
_NOTICEABLE = 1e-5
_MOST_GROUPS = 100
"""A model with more groups gets no what-if table, as trying every parameter would outlast the solve."""


class WhatIfTrials:
    """Tries a policy with each parameter a little higher or lower, to find the errors that do most harm.

    The varied models can be built before the policy is known.
    """

    def __init__(self, scenario: LoadedScenario, limits: list[str], groups: int) -> None:
        self._scenario = scenario
        self.values = list_nearby_parameter_values(scenario, limits) if groups <= _MOST_GROUPS else {}
        self._read_ahead: dict[tuple[str, int], ModelInstance] = {}

    @classmethod
    def of_problem(cls, problem: Problem) -> "WhatIfTrials":
        """Choose the low and high parameter values to try, from a problem that is not yet solved."""
        system = problem.system
        limits = [cap.name for cap in system.caps]
        return cls(problem.scenario, limits, len({each.group for each in system.series}))

    @classmethod
    def of_result(cls, result: ResultData) -> "WhatIfTrials | None":
        """Set up the trials of each parameter for a result.

        Returns None if its scenario is not in memory, or its model was changed in Python.
        """
        if result._scenario is None or result.run["modified_in_python"]:
            return None
        limits = [cap["limit"] for cap in result.run["layout"]["caps"]]
        return cls(result._scenario, limits, result.states["group"].nunique())

    def has_same_trials(self, other: "WhatIfTrials") -> bool:
        """Whether both try the same parameter values in the same scenario."""
        return self._scenario is other._scenario and self.values == other.values

    def build_models_ahead(self, is_table_wanted: Callable[[], bool]) -> None:
        """Build and keep the model for each parameter's high value, before the policy is known.

        Stops early once `is_table_wanted()` is true, that is, when the caller is waiting for the what-if
        table.
        """
        for name in takewhile(lambda _: not is_table_wanted(), self.values):
            with suppress(InputError, SolveError):
                self._read_ahead[name, _HIGH] = self._get_varied_model(name, _HIGH)

    def tabulate_worse_cases(self, policy: list[PolicyRow], planned: dict[str, float]) -> pd.DataFrame:
        """Tabulate the policy's outcomes with each parameter moved in its harmful direction, worst first.

        Harm is a rise in the first outcome in `planned`. A parameter that does no harm gets no row.
        """
        if not self.values or not planned:
            return pd.DataFrame()
        # Compile the model before the workers start, so that they all inherit it.
        _ = self._model_family
        # If every model was built in advance, only quick simulations remain, and they run while two cores are
        # busy drawing the figures. Worker processes then help only if there are more than two cores.
        parallel = count_cores() > 2 or len(self._read_ahead) < len(self.values)
        found = map_in_workers(partial(self._find_worse_case, policy, planned), list(self.values), parallel)
        rows = pd.DataFrame(filter(None, found))
        chief = next(iter(planned))
        return rows if rows.empty else rows.sort_values(chief, ascending=False, ignore_index=True)

    def _find_worse_case(
        self, policy: list[PolicyRow], planned: dict[str, float], name: str
    ) -> dict[str, Any] | None:
        """Make the table row for whichever value of a parameter, high or low, makes the outcome worse.

        Worse means a rise in the first outcome in `planned`, such as deaths. Returns None if neither value
        does.
        """
        chief = next(iter(planned))
        for end in (_HIGH, _LOW):
            # Skip a value that the model refuses or cannot simulate, as it says nothing about the policy.
            with suppress(InputError, SolveError):
                outcomes = _simulate_outcomes(self._get_varied_model(name, end), policy)
                change = outcomes[chief] / planned[chief] - 1
                if change > _NOTICEABLE:
                    labels = {
                        "parameter": name,
                        "value": frames.format_parameter_value(self.values[name][end]),
                    }
                    return labels | {each: outcomes.get(each, np.nan) for each in planned}
                if change > -_NOTICEABLE:
                    break
        return None

    @cached_property
    def _model_family(self) -> ModelFamily:
        return ModelFamily(self._scenario, self.values)

    def _get_varied_model(self, name: str, end: int) -> ModelInstance:
        """Get the model with one parameter at its low or high value, building it if need be."""
        return self._read_ahead.get((name, end)) or self._model_family({name: self.values[name][end]})


def read_policy_and_outcomes(result: ResultData) -> tuple[list[PolicyRow], dict[str, float]]:
    """Read a result's policy, and the outcomes to compare when parameters vary, the chief one first."""
    summary = dict(zip(result.summary["quantity"], result.summary["value"], strict=True))
    loads = (cap["load"] for cap in result.run["layout"]["caps"] if not cap.get("on_controls"))
    wanted = ["deaths", *(f"peak_{load}" for load in loads), "infections", "peak_infected"]
    return frames.convert_controls_to_rows(result.controls), {
        name: summary[name] for name in wanted if summary.get(name)
    }


def _simulate_outcomes(member: ModelInstance, rows: list[PolicyRow]) -> dict[str, float]:
    """Simulate a policy in this model, and return its deaths, peaks and measures by name."""
    policy = apply_policy_rows(member.simulator.system, rows, "the policy", member.resting)
    return {
        name: value
        for name, value, _ in frames.summarise_outcomes(simulate_within_bounds(member.simulator, policy))
    }
