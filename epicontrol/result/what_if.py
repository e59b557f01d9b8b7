"""Replay a policy with one parameter wrong at a time, to tell the report what its advice rests on."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import is_transmission, list_nearby_parameter_values
from epicontrol.futures.members import simulate_after_past, simulate_within_bounds
from epicontrol.problem.family import ModelFamily, ModelInstance
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.result.data import ResultData
from epicontrol.result.today import count_from_today, name_from_today
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.policy import Policy, apply_policy_rows
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.workers import count_cores, map_in_workers

TABLE = "what_if"
_LOW, _HIGH = 0, 1
_NOTICEABLE = 1e-5
_MOST_GROUPS = 100
"""A model with more groups tries only transmission, after a past, as all would outlast the solve."""


class WhatIfTrials:
    """Tries a policy with each parameter a little higher or lower, to find the errors that do most harm.

    With a past, a parameter changes only from today. The varied models can be built before the policy is
    known.
    """

    def __init__(self, scenario: LoadedScenario, limits: list[str], groups: int) -> None:
        self._scenario = scenario
        self._has_past = any(each.past for each in scenario.settings.controls.values())
        self.values = {
            name: ends
            for name, ends in list_nearby_parameter_values(scenario, limits, with_paths=True).items()
            if groups <= _MOST_GROUPS or (self._has_past and is_transmission(name))
        }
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

    def tabulate_worse_cases(
        self, policy: list[PolicyRow], planned: dict[str, float]
    ) -> dict[str, pd.DataFrame]:
        """Tabulate the policy's outcomes with each parameter moved in its harmful direction, worst first.

        Harm is a rise in the first outcome in `planned`, from today. A parameter that does no harm gets no
        row. Returns the table and any twin from today, by name, or nothing if there are no rows.
        """
        if not self.values or not planned:
            return {}
        # Compile the model before the workers start, so that they all inherit it.
        family = self._model_family
        own = family({}) if self._has_past else None
        past = simulate_within_bounds(own.simulator, _read_policy(own, policy)) if own else None
        # If every model was built in advance, only quick simulations remain, and they run while two cores are
        # busy drawing the figures. Worker processes then help only if there are more than two cores.
        parallel = count_cores() > 2 or len(self._read_ahead) < len(self.values)
        task = partial(self._find_worse_case, policy, planned, past)
        if not (found := list(filter(None, map_in_workers(task, list(self.values), parallel)))):
            return {}
        found.sort(key=lambda rows: -rows[-1][next(iter(planned))])
        whole, *ahead = map(pd.DataFrame, zip(*found, strict=True))
        return {TABLE: whole} | name_from_today(dict(zip([TABLE], ahead, strict=False)))

    def _find_worse_case(
        self, policy: list[PolicyRow], planned: dict[str, float], past: EpidemicSeries | None, name: str
    ) -> list[dict[str, Any]] | None:
        """Make the table row for whichever value of a parameter, high or low, makes the outcome worse.

        Worse means a rise in the first outcome in `planned`, such as deaths. Returns None if neither value
        does. With a past, a second row counts from today.
        """
        chief = next(iter(planned))
        for end in (_HIGH, _LOW):
            # Skip a value that the model refuses or cannot simulate, as it says nothing about the policy.
            with suppress(InputError, SolveError):
                outcomes = _simulate_outcomes(self._get_varied_model(name, end), policy, past)
                change = outcomes[-1][chief] / planned[chief] - 1
                if change > _NOTICEABLE:
                    labels = {"parameter": name, "value": self._describe_value(name, end)}
                    return [labels | {each: row.get(each, np.nan) for each in planned} for row in outcomes]
                if change > -_NOTICEABLE:
                    break
        return None

    def _describe_value(self, name: str, end: int) -> str:
        """Write a parameter's varied value or, if it varies in time, by how much it was moved."""
        value, usual = self.values[name][end], self._scenario.settings.parameters[name]
        if not isinstance(value, TimeTable):
            return frames.format_parameter_value(value)
        share = np.abs(np.subtract(value.values, usual.values)).sum() / np.abs(usual.values).sum()
        return f"{100 * share:.2g}% {'higher' if end == _HIGH else 'lower'}"

    @cached_property
    def _model_family(self) -> ModelFamily:
        return ModelFamily(self._scenario, self.values)

    def _get_varied_model(self, name: str, end: int) -> ModelInstance:
        """Get the model with one parameter at its low or high value, building it if need be."""
        return self._read_ahead.get((name, end)) or self._model_family({name: self.values[name][end]})


def read_policy_and_outcomes(result: ResultData) -> tuple[list[PolicyRow], dict[str, float]]:
    """Read a result's policy, and the outcomes to compare when parameters vary, the chief one first."""
    summary = dict(count_from_today(result).summary[["quantity", "value"]].values)
    loads = (cap["load"] for cap in result.run["layout"]["caps"] if not cap.get("on_controls"))
    wanted = ["deaths", *(f"peak_{load}" for load in loads), "infections", "peak_infected"]
    return frames.convert_controls_to_rows(result.controls), {
        name: summary[name] for name in wanted if summary.get(name)
    }


def _read_policy(member: ModelInstance, rows: list[PolicyRow]) -> Policy:
    return apply_policy_rows(member.simulator.system, rows, "the policy", member.resting)


def _simulate_outcomes(
    member: ModelInstance, rows: list[PolicyRow], past: EpidemicSeries | None
) -> list[dict[str, float]]:
    """Simulate a policy in this model, and give its deaths, peaks and measures by name.

    They count from the start and then, if the model takes over from a `past`, from today.
    """
    simulator, policy = member.simulator, _read_policy(member, rows)
    course = (
        simulate_after_past(past, simulator, policy) if past else simulate_within_bounds(simulator, policy)
    )
    return [
        {name: value for name, value, _ in frames.summarise_outcomes(course, from_today)}
        for from_today in ((False, True) if course.system.plans_from_today else (False,))
    ]
