"""Turn a scenario's [uncertainty] into futures: the members to plan for, and fresh samples to test on."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.system import Array
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.scenario.uncertainty_settings import Uncertainty, distribution
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.timetable import TimeTable

Future = dict[str, Any]
"""A value for each uncertain parameter."""

_Quantiles = Callable[[float], Any]
_DEFAULT_MEMBERS = 5
_MOST_COMBINATIONS = 27
_MOST_SHOWN = 5
_TAILS = (0.05, 0.95)
# Separate streams of one seed, so that the samples are independent of the members.
_MEMBERS, _SAMPLES, _COMPLIANCE, _GUIDES, _TESTS = range(5)


def members(uncertainty: Uncertainty) -> list[Future]:
    """Every combination of plain lists if they are few; otherwise the middles of equally likely slices."""
    lists = uncertainty.lists
    combinations = math.prod(map(len, lists.values()))
    if len(lists) == len(uncertainty.names) and combinations <= (uncertainty.members or _MOST_COMBINATIONS):
        return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    laws = {name: _one_of(values) for name, values in lists.items()}
    points = _hypercube(uncertainty, _member_count(uncertainty), _MEMBERS)
    return _futures(uncertainty, laws, _ordered_rows(uncertainty), points[np.argsort(points[:, 0])])


def samples(scenario: LoadedScenario, uncertainty: Uncertainty) -> list[Future]:
    """Stratified random futures, other than the members. A list of numbers stands for the range it spans."""
    return _sampled(scenario, uncertainty, _hypercube(uncertainty, uncertainty.samples, _SAMPLES))


def guides(scenario: LoadedScenario, uncertainty: Uncertainty, count: int, attempt: int) -> list[Future]:
    """Stratified futures from which further members are chosen. No other set of samples shares them."""
    generator = np.random.default_rng([uncertainty.seed, _GUIDES, attempt])
    return _sampled(scenario, uncertainty, _latin(_dimensions(uncertainty), generator, count))


def independent(scenario: LoadedScenario, uncertainty: Uncertainty, count: int, attempt: int) -> list[Future]:
    """Futures that are not stratified, so that a count among them is binomial."""
    generator = np.random.default_rng([uncertainty.seed, _TESTS, attempt])
    return _sampled(scenario, uncertainty, generator.random((count, _dimensions(uncertainty))))


def _sampled(scenario: LoadedScenario, uncertainty: Uncertainty, points: Array) -> list[Future]:
    laws = {
        name: _across(values, scenario.describe_parameter(name)) for name, values in uncertainty.lists.items()
    }
    rows, count = _ordered_rows(uncertainty), _member_count(uncertainty)
    if len(rows) > 2 * count:
        rows = np.delete(rows, ((np.arange(count) + 0.5) / count * len(rows)).astype(int))
    return _futures(uncertainty, laws, rows, points)


def lateness_and_laxity(uncertainty: Uncertainty) -> Array:
    """For each sample, how late and how lax it is, as shares of the worst."""
    generator = np.random.default_rng([uncertainty.seed, _COMPLIANCE])
    return _latin(2, generator, uncertainty.samples)


def extremes(uncertainty: Uncertainty) -> dict[str, list[Any]]:
    """Each parameter's values for trying it alone: those listed, or the 5% and 95% points."""
    return {
        **uncertainty.lists,
        **{name: [each.at(tail) for tail in _TAILS] for name, each in uncertainty.distributions.items()},
        **{
            name: [sorted(column, key=_size)[int(tail * len(column))] for tail in _TAILS]
            for name, column in uncertainty.draws.items()
        },
    }


def _size(value: Any) -> float:
    """A path counts by its last value, which is the one that lasts."""
    return float(value["value"][-1] if isinstance(value, Mapping) else np.sum(value))


def as_numbers(value: Any) -> Array | None:
    """A finite number, or a regular list of them; None for anything else."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "if" and np.isfinite(numbers).all() else None


def shown(value: Any) -> str:
    if isinstance(value, TimeTable | Mapping):
        values = value.values if isinstance(value, TimeTable) else value.get("value", ())
        if len(values) > _MOST_SHOWN:
            return f"a path to {values[-1]:.6g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(getattr(value, "name", value))


def described(future: Future) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in future.items())


def _one_of(values: list[Any]) -> _Quantiles:
    return lambda quantile: values[int(quantile * len(values))]


def _across(values: list[Any], row: Parameter) -> _Quantiles:
    """Uniform from the lowest number to the highest. Values by group are blended with their neighbours."""
    numbers = as_numbers(values)
    if numbers is None or not np.ptp(numbers, axis=0).any():
        return _one_of(values)
    whole = row.allowed.startswith("whole")
    if numbers.ndim == 1:
        reach = 0.499 * whole
        return distribution({"uniform": [numbers.min() - reach, numbers.max() + reach]}, row).at

    def blended(quantile: float) -> Any:
        place, share = divmod(quantile * (len(numbers) - 1), 1)
        return ((1 - share) * numbers[int(place)] + share * numbers[int(place) + 1]).tolist()

    return _one_of(values) if whole else blended


def _member_count(uncertainty: Uncertainty) -> int:
    count = uncertainty.members or max([_DEFAULT_MEMBERS, *map(len, uncertainty.lists.values())])
    only_draws = len(uncertainty.draws) == len(uncertainty.names)
    return min([count, *map(len, uncertainty.draws.values())]) if only_draws else count


def _dimensions(uncertainty: Uncertainty) -> int:
    """A column of quantiles for each list and distribution, and a last one for the draws."""
    return len(uncertainty.lists) + len(uncertainty.distributions) + 1


def _hypercube(uncertainty: Uncertainty, count: int, stream: int) -> Array:
    dimensions = _dimensions(uncertainty)
    if not count:
        return np.zeros((0, dimensions))
    generator = np.random.default_rng([uncertainty.seed, stream])
    return _latin(dimensions, generator, count, scramble=stream != _MEMBERS)


def _latin(dimensions: int, generator: np.random.Generator, count: int, scramble: bool = True) -> Array:
    from scipy.stats import qmc  # It is slow to import, and most solves have no use for it.

    return np.asarray(qmc.LatinHypercube(dimensions, scramble=scramble, rng=generator).random(count))


def _ordered_rows(uncertainty: Uncertainty) -> NDArray[np.intp]:
    """The draws in order along their main direction of spread, so that slices of them differ."""
    if not uncertainty.draws:
        return np.zeros(0, dtype=np.intp)
    for column in uncertainty.draws.values():
        if isinstance(column[0], Mapping):
            # Paths cannot be ranked by their values. The fit has already written the mildest first.
            return np.arange(len(column))
    values = np.column_stack(list(uncertainty.draws.values()))
    spread = values.std(axis=0)
    scores = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    direction = np.linalg.svd(scores, full_matrices=False)[2][0]
    return np.argsort(scores @ direction * (-1 if direction[0] < 0 else 1), kind="stable")


def _futures(
    uncertainty: Uncertainty, of_lists: dict[str, _Quantiles], rows: NDArray[np.intp], points: Array
) -> list[Future]:
    laws = {**of_lists, **{name: each.at for name, each in uncertainty.distributions.items()}}
    return [
        {name: law(quantile) for (name, law), quantile in zip(laws.items(), quantiles, strict=True)}
        | {name: column[rows[int(last * len(rows))]] for name, column in uncertainty.draws.items()}
        for *quantiles, last in points.tolist()
    ]
