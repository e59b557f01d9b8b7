"""Turn a scenario's [uncertainty] into futures: the members to plan for, and fresh samples to test on."""

import math
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from epicontrol.declare.system import Array
from epicontrol.scenario.scenario import Scenario
from epicontrol.scenario.settings import is_number
from epicontrol.scenario.uncertainty_settings import Distribution, Uncertainty, distribution, resolve
from epicontrol.tables.parameters import Parameter

Future = dict[str, Any]
"""A value for each uncertain parameter."""

_DEFAULT_MEMBERS = 5
_MOST_COMBINATIONS = 27
_TAILS = (0.05, 0.95)


def uncertainty_of(scenario: Scenario) -> Uncertainty:
    given = scenario._document.get("parameters", {})
    return resolve(scenario._study.parameters, given, scenario._settings.uncertainty)[0]


def uniform(scenario: Scenario, name: str, low: float, high: float) -> Distribution:
    row = (scenario._study.parameters or {}).get(name, Parameter(name, None))
    return distribution({"uniform": [low, high]}, row)


def members(uncertainty: Uncertainty) -> list[Future]:
    """Every combination of plain lists if they are few; otherwise the middles of equally likely slices."""
    lists, rows = uncertainty.lists, _ordered_rows(uncertainty)
    combinations = math.prod(map(len, lists.values()))
    if len(lists) == len(uncertainty.names) and combinations <= (uncertainty.members or _MOST_COMBINATIONS):
        return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    count = _member_count(uncertainty)
    points = _hypercube(uncertainty, count, np.random.default_rng([uncertainty.seed, 0]), scramble=False)
    return [_future(uncertainty, {}, rows, point) for point in points[np.argsort(points[:, 0])]]


def samples(scenario: Scenario, uncertainty: Uncertainty) -> list[Future]:
    """Stratified random futures, apart from the members. A list of numbers stands for the range that it spans."""
    spans = {
        name: uniform(scenario, name, min(values), max(values))
        for name, values in uncertainty.lists.items()
        if all(is_number(value) and math.isfinite(value) for value in values) and min(values) < max(values)
    }
    rows, count = _ordered_rows(uncertainty), _member_count(uncertainty)
    if len(rows) > 2 * count:
        rows = np.delete(rows, ((np.arange(count) + 0.5) / count * len(rows)).astype(int))
    generator = np.random.default_rng([uncertainty.seed, 1])
    points = _hypercube(uncertainty, uncertainty.samples, generator, scramble=True)
    return [_future(uncertainty, spans, rows, point) for point in points]


def extremes(uncertainty: Uncertainty) -> dict[str, list[Any]]:
    """Each parameter's values for trying it alone: those listed, or the 5% and 95% points."""
    return {
        **uncertainty.lists,
        **{name: [each.at(tail) for tail in _TAILS] for name, each in uncertainty.distributions.items()},
        **{
            name: np.quantile(column, _TAILS, method="nearest").tolist()
            for name, column in uncertainty.draws.items()
        },
    }


def _member_count(uncertainty: Uncertainty) -> int:
    count = uncertainty.members or max([_DEFAULT_MEMBERS, *map(len, uncertainty.lists.values())])
    only_draws = len(uncertainty.draws) == len(uncertainty.names)
    return min([count, *map(len, uncertainty.draws.values())]) if only_draws else count


def _hypercube(uncertainty: Uncertainty, count: int, generator: Any, scramble: bool) -> Array:
    dimensions = len(uncertainty.lists) + len(uncertainty.distributions) + 1
    if not count:
        return np.zeros((0, dimensions))
    return np.asarray(qmc.LatinHypercube(dimensions, scramble=scramble, seed=generator).random(count))


def _ordered_rows(uncertainty: Uncertainty) -> NDArray[np.intp]:
    """The draws in order along their main direction of spread, so that slices of them differ."""
    if not uncertainty.draws:
        return np.zeros(0, dtype=np.intp)
    values = np.array(list(uncertainty.draws.values())).T
    spread = values.std(axis=0)
    scores = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    direction = np.linalg.svd(scores, full_matrices=False)[2][0]
    return np.argsort(scores @ direction * (-1 if direction[0] < 0 else 1), kind="stable")


def _future(
    uncertainty: Uncertainty, spans: dict[str, Distribution], rows: NDArray[np.intp], point: Array
) -> Future:
    quantiles, future = iter(point.tolist()), {}
    for (name, values), quantile in zip(uncertainty.lists.items(), quantiles, strict=False):
        future[name] = spans[name].at(quantile) if name in spans else values[int(quantile * len(values))]
    for (name, each), quantile in zip(uncertainty.distributions.items(), quantiles, strict=False):
        future[name] = each.at(quantile)
    for name, column in uncertainty.draws.items():
        future[name] = column[rows[int(point[-1] * len(rows))]]
    return future
