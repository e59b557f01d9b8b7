"""The points of a sweep."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epicontrol.analysis.sweep.point import Point
from epicontrol.errors import InputError, UnknownControlError
from epicontrol.problem.problem import Problem, prepare
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, is_scenario, load_scenario
from epicontrol.solvers.routes import routes_for

MOST_POINTS = 10_000


@dataclass(frozen=True)
class SweepGrid:
    """`points` has every combination of the values of `axes`, with the last key changing fastest."""

    base: LoadedScenario
    axes: Mapping[str, Sequence[Any]]
    points: Sequence[Point]


def loaded(scenario: ScenarioLike, overrides: Mapping[str, Any] | None) -> LoadedScenario:
    if not is_scenario(scenario):
        raise InputError(
            f"this needs a scenario, its name or its path, not a {type(scenario).__name__}: "
            "the model is built afresh for each point."
        )
    return load_scenario(scenario, overrides)


def grid_over(base: LoadedScenario, vary: Mapping[str, Iterable[Any]]) -> SweepGrid:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(key, str) for key in vary):
        raise InputError('vary must give each key its values, such as {"horizon": [100, 200]}.')
    axes = {key: _listed(values) for key, values in vary.items()}
    if mistakes := [f"{key}: give a list of values to vary it over." for key in axes if not axes[key]]:
        raise InputError(*mistakes)
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"these values make {count:,} points, and a sweep takes at most {MOST_POINTS:,}.")
    points = []
    for places in itertools.product(*(range(len(values)) for values in axes.values())):
        chosen = dict(zip(axes, places, strict=True))
        labels = {key: _label(axes[key][place], place) for key, place in chosen.items()}
        try:
            points.append(
                Point(labels, load_scenario(base, {key: axes[key][place] for key, place in chosen.items()}))
            )
        except InputError as error:
            points.append(Point(labels, error))
    return SweepGrid(base, axes, points)


def first_problem(grid: SweepGrid) -> Problem:
    """The first valid point. A mistake that spoils them all, such as a misspelt key, is bad input."""
    errors: list[InputError] = []
    for point in grid.points:
        try:
            if isinstance(point.scenario, InputError):
                raise point.scenario
            problem = prepare(point.scenario)
            routes_for(point.scenario.settings.solver, problem.system)
            return problem
        except UnknownControlError as error:
            errors.append(error)
            if any(key.startswith(f"controls.{name}.") for key in grid.axes for name in error.names):
                break  # Building the model for every other point would only find the same.
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _listed(values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping | pd.DataFrame) or not isinstance(values, Iterable):
        return []
    first_values = itertools.islice(values, MOST_POINTS + 1)
    return [value.tolist() if hasattr(value, "tolist") else value for value in first_values]


def _label(value: Any, place: int) -> Any:
    if isinstance(value, pd.DataFrame):
        return f"table {place + 1}"
    if isinstance(value, list | tuple | Mapping):
        return json.dumps(value, default=str, ensure_ascii=False)
    if value is None:
        return "default"
    return value if isinstance(value, int | float) else str(value)
