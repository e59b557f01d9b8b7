"""Turn a scenario's [uncertainty] into futures: the members to plan for, and fresh samples to test on."""

import math
from collections.abc import Callable, Collection, Mapping
from enum import IntEnum
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.system import Array
from epicontrol.scenario.parameters import numeric_range
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.scenario.uncertainty_settings import Uncertainty, distribution
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.series.timetable import TimeTable

Future = dict[str, Any]
"""A value for each uncertain parameter."""

_Quantiles = Callable[[float], Any]
_DEFAULT_MEMBERS = 5
_MOST_COMBINATIONS = 27
_MOST_SHOWN = 5
_TAILS = (0.05, 0.95)
SPREAD = 0.1
"""How far a parameter is varied when the scenario does not say."""


class Stream(IntEnum):
    """Independent streams of random numbers from one seed. To change a number would move seeded results."""

    MEMBERS = 0
    SAMPLES = 1
    COMPLIANCE = 2
    GUIDES = 3
    TESTS = 4
    ALERT_RULES = 100
    WHOLE_PEOPLE = 200


def choose_members(uncertainty: Uncertainty) -> list[Future]:
    """Every combination of plain lists if they are few; otherwise the middles of equally likely slices."""
    lists = uncertainty.lists
    combinations = math.prod(map(len, lists.values()))
    if len(lists) == len(uncertainty.names) and combinations <= (uncertainty.members or _MOST_COMBINATIONS):
        return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    laws = {name: _choose_among(values) for name, values in lists.items()}
    points = _draw_quantiles(uncertainty, _count_members(uncertainty), Stream.MEMBERS)
    return _read_quantiles(uncertainty, laws, _order_draws(uncertainty), points[np.argsort(points[:, 0])])


def draw_samples(scenario: LoadedScenario, uncertainty: Uncertainty) -> list[Future]:
    """Stratified random futures, other than the members. A list of numbers stands for the range it spans."""
    return _sample_at(
        scenario, uncertainty, _draw_quantiles(uncertainty, uncertainty.samples, Stream.SAMPLES)
    )


def draw_guides(scenario: LoadedScenario, uncertainty: Uncertainty, count: int, attempt: int) -> list[Future]:
    """Stratified futures from which further members are chosen. No other set of samples shares them."""
    generator = np.random.default_rng([uncertainty.seed, Stream.GUIDES, attempt])
    return _sample_at(
        scenario, uncertainty, _draw_latin_hypercube(_count_dimensions(uncertainty), generator, count)
    )


def draw_independent(
    scenario: LoadedScenario, uncertainty: Uncertainty, count: int, attempt: int
) -> list[Future]:
    """Futures that are not stratified, so that a count among them is binomial."""
    generator = np.random.default_rng([uncertainty.seed, Stream.TESTS, attempt])
    return _sample_at(scenario, uncertainty, generator.random((count, _count_dimensions(uncertainty))))


def _sample_at(scenario: LoadedScenario, uncertainty: Uncertainty, quantile_rows: Array) -> list[Future]:
    """The futures at these quantiles. Draws that are members are left out, if there are many."""
    laws = {
        name: _spread_across(values, scenario.describe_parameter(name))
        for name, values in uncertainty.lists.items()
    }
    rows, count = _order_draws(uncertainty), _count_members(uncertainty)
    if len(rows) > 2 * count:
        rows = np.delete(rows, ((np.arange(count) + 0.5) / count * len(rows)).astype(int))
    return _read_quantiles(uncertainty, laws, rows, quantile_rows)


def draw_lateness_and_laxity(uncertainty: Uncertainty) -> Array:
    """For each sample, how late and how lax it is, as shares of the worst."""
    generator = np.random.default_rng([uncertainty.seed, Stream.COMPLIANCE])
    return _draw_latin_hypercube(2, generator, uncertainty.samples)


def list_extremes(uncertainty: Uncertainty) -> dict[str, list[Any]]:
    """Each parameter's values for trying it alone: those listed, or the 5% and 95% points."""
    return {
        **uncertainty.lists,
        **{name: [each.at(tail) for tail in _TAILS] for name, each in uncertainty.distributions.items()},
        **{
            name: [sorted(column, key=_size_for_sorting)[int(tail * len(column))] for tail in _TAILS]
            for name, column in uncertainty.draws.items()
        },
    }


def _size_for_sorting(value: Any) -> float:
    """A path counts by its last value, which is the one that lasts."""
    return float(value["value"][-1] if isinstance(value, Mapping) else np.sum(value))


def as_numbers(value: Any) -> Array | None:
    """A finite number, or a regular list of them; None for anything else."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "if" and np.isfinite(numbers).all() else None


def format_value(value: Any) -> str:
    """A parameter's value for a message or a table, with a long path cut short."""
    if isinstance(value, TimeTable | Mapping):
        values = value.values if isinstance(value, TimeTable) else value.get("value", ())
        if len(values) > _MOST_SHOWN:
            return f"a path to {values[-1]:.6g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_value, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(getattr(value, "name", value))


def describe_future(future: Future) -> str:
    return ", ".join(f"{name} = {format_value(value)}" for name, value in future.items())


def _choose_among(values: list[Any]) -> _Quantiles:
    """The quantile function of equally likely values."""
    return lambda quantile: values[int(quantile * len(values))]


def _spread_across(values: list[Any], parameter: Parameter) -> _Quantiles:
    """Uniform from the lowest number to the highest. Values by group are blended with their neighbours."""
    numbers = as_numbers(values)
    if numbers is None or not np.ptp(numbers, axis=0).any():
        return _choose_among(values)
    is_whole = parameter.allowed.startswith("whole")
    if numbers.ndim == 1:
        reach = 0.499 if is_whole else 0.0
        return distribution({"uniform": [numbers.min() - reach, numbers.max() + reach]}, parameter).at

    def blend_neighbours(quantile: float) -> Any:
        place, share = divmod(quantile * (len(numbers) - 1), 1)
        return ((1 - share) * numbers[int(place)] + share * numbers[int(place) + 1]).tolist()

    return _choose_among(values) if is_whole else blend_neighbours


def _count_members(uncertainty: Uncertainty) -> int:
    count = uncertainty.members or max([_DEFAULT_MEMBERS, *map(len, uncertainty.lists.values())])
    only_draws = len(uncertainty.draws) == len(uncertainty.names)
    return min([count, *map(len, uncertainty.draws.values())]) if only_draws else count


def _count_dimensions(uncertainty: Uncertainty) -> int:
    """A column of quantiles for each list and distribution, and a last one for the draws."""
    return len(uncertainty.lists) + len(uncertainty.distributions) + 1


def _draw_quantiles(uncertainty: Uncertainty, count: int, stream: Stream) -> Array:
    """A row of stratified quantiles for each future. Members lie in the middles of their slices."""
    dimensions = _count_dimensions(uncertainty)
    if not count:
        return np.zeros((0, dimensions))
    generator = np.random.default_rng([uncertainty.seed, stream])
    return _draw_latin_hypercube(dimensions, generator, count, scramble=stream != Stream.MEMBERS)


def _draw_latin_hypercube(
    dimensions: int, generator: np.random.Generator, count: int, scramble: bool = True
) -> Array:
    from scipy.stats import qmc  # It is slow to import, and most solves have no use for it.

    return np.asarray(qmc.LatinHypercube(dimensions, scramble=scramble, rng=generator).random(count))


def _order_draws(uncertainty: Uncertainty) -> NDArray[np.intp]:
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


def _read_quantiles(
    uncertainty: Uncertainty,
    list_laws: dict[str, _Quantiles],
    draw_rows: NDArray[np.intp],
    quantile_rows: Array,
) -> list[Future]:
    """A future for each row of quantiles. The last quantile picks among these `rows` of the draws."""
    laws = {**list_laws, **{name: each.at for name, each in uncertainty.distributions.items()}}
    return [
        {name: law(quantile) for (name, law), quantile in zip(laws.items(), quantiles, strict=True)}
        | {name: column[draw_rows[int(last * len(draw_rows))]] for name, column in uncertainty.draws.items()}
        for *quantiles, last in quantile_rows.tolist()
    ]


def list_nearby_values(scenario: LoadedScenario, limits: Collection[str]) -> dict[str, list[Any]]:
    """A low and a high value of each parameter. The population, `limits` and the model's size are known."""
    nearby, round_off = {}, np.vectorize(lambda number: float(f"{number:.12g}"))
    for name, value in scenario.settings.parameters.items():
        allowed, numbers = scenario.describe_parameter(name).allowed, as_numbers(value)
        is_known = name in (*scenario.study.size_keys, *limits) or name.startswith("population")
        if is_known or numbers is None or allowed.startswith("whole"):
            continue
        # A share of 0.95 is as well known as its complement of 0.05, and neither may leave its range.
        lowest, highest = numeric_range(allowed) or (-np.inf, np.inf)
        reach = SPREAD * np.min([np.abs(numbers), numbers - lowest, highest - numbers], axis=0)
        if reach.any():
            nearby[name] = [round_off(numbers - reach).tolist(), round_off(numbers + reach).tolist()]
    return nearby
