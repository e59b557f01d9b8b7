"""Make the points of a sweep: a scenario for each combination of the varied values."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epicontrol.analysis.sweep.point import SweepPoint
from epicontrol.errors import InputError, UnknownControlError
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, is_scenario, load_scenario
from epicontrol.solvers.routes import choose_routes

MOST_POINTS = 10_000


@dataclass(frozen=True)
class SweepGrid:
    """The scenarios that a sweep solves, made by varying the keys `axes` of the scenario `base`.

    `points` has every combination of the values of `axes`, with the last key changing fastest.
    """

    base: LoadedScenario
    axes: Mapping[str, Sequence[Any]]
    points: Sequence[SweepPoint]


def load_base_scenario(scenario: ScenarioLike, overrides: Mapping[str, Any] | None) -> LoadedScenario:
    """Load the scenario that a sweep varies. A model that is already built is refused."""
    if not is_scenario(scenario):
        raise InputError(
            f"this needs a scenario, its name or its path, not a {type(scenario).__name__}: "
            "the model is built afresh for each point."
        )
    return load_scenario(scenario, overrides)


def make_sweep_grid(base: LoadedScenario, vary: Mapping[str, Iterable[Any]]) -> SweepGrid:
    """Make a point for each combination of the values in `vary`. An invalid point holds its error."""
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(key, str) for key in vary):
        raise InputError('vary must give each key its values, such as {"horizon": [100, 200]}.')
    axes = {key: _list_varied_values(values) for key, values in vary.items()}
    if mistakes := [f"{key}: give a list of values to vary it over." for key in axes if not axes[key]]:
        raise InputError(*mistakes)
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"these values make {count:,} points, and a sweep takes at most {MOST_POINTS:,}.")
    points = []
    for places in itertools.product(*(range(len(values)) for values in axes.values())):
        chosen = dict(zip(axes, places, strict=True))
        labels = {key: _label_varied_value(axes[key][place], place) for key, place in chosen.items()}
        try:
            points.append(
                SweepPoint(
                    labels, load_scenario(base, {key: axes[key][place] for key, place in chosen.items()})
                )
            )
        except InputError as error:
            points.append(SweepPoint(labels, error))
    return SweepGrid(base, axes, points)


def prepare_first_valid_point(grid: SweepGrid) -> Problem:
    """Build the problem of the first valid point of a sweep, or raise the first error if none is valid.

    A mistake that spoils every point, such as a misspelt key, is thus reported before anything is solved.
    """
    errors: list[InputError] = []
    for point in grid.points:
        try:
            if isinstance(point.scenario, InputError):
                raise point.scenario
            problem = prepare_problem(point.scenario)
            choose_routes(point.scenario.settings.solver, problem.plan)
            return problem
        except UnknownControlError as error:
            errors.append(error)
            if any(key.startswith(f"controls.{name}.") for key in grid.axes for name in error.names):
                # The sweep's own keys name this unknown control, so every other point would fail too.
                break
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _list_varied_values(values: Any) -> list[Any]:
    """List the values given for one varied key, as plain Python, or nothing if they are no sequence."""
    if isinstance(values, str | bytes | Mapping | pd.DataFrame) or not isinstance(values, Iterable):
        return []
    first_values = itertools.islice(values, MOST_POINTS + 1)
    return [value.tolist() if hasattr(value, "tolist") else value for value in first_values]


def _label_varied_value(value: Any, place: int) -> Any:
    """Write one varied value as a cell of the sweep's table. A data frame is named by its `place`."""
    if isinstance(value, pd.DataFrame):
        return f"table {place + 1}"
    if isinstance(value, list | tuple | Mapping):
        return json.dumps(value, default=str, ensure_ascii=False)
    if value is None:
        return "default"
    return value if isinstance(value, int | float) else str(value)
