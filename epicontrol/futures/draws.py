"""Turn a scenario's [uncertainty] into futures, each of which gives every uncertain parameter a value.

The futures that a plan is optimised for are the ensemble's members. Those that it is tested on are samples.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from enum import IntEnum
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.system import Array
from epicontrol.scenario.parameters import parse_numeric_range
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.scenario.uncertainty_settings import Uncertainty, parse_distribution
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.series.timetable import TimeTable

Future = dict[str, Any]
"""One possible future: a value for each uncertain parameter, by name."""

_Quantiles = Callable[[float], Any]
_DEFAULT_MEMBERS = 5
_MOST_COMBINATIONS = 27
_MOST_SHOWN = 5
_LAST_VALUES = 5
_TAILS = (0.05, 0.95)
_TRANSMISSION = re.compile(r"(r_?0|beta|contact_rate|infection_rate)(_.*)?|.*transmission.*", re.IGNORECASE)
SPREAD = 0.1
"""The share by which a parameter is varied each way when the scenario gives no range for it."""


class RandomStream(IntEnum):
    """The purposes that each get an independent stream of random numbers from the scenario's one seed.

    Do not renumber them, as that would change seeded results.
    """

    MEMBERS = 0
    SAMPLES = 1
    COMPLIANCE = 2
    GUIDES = 3
    TESTS = 4
    ALERT_RULES = 100
    WHOLE_PEOPLE = 200


def choose_ensemble_members(uncertainty: Uncertainty) -> list[Future]:
    """Choose the sets of parameter values that one plan is optimised for.

    If the scenario gives only lists, and they have few combinations, every combination is used. Otherwise
    each parameter's distribution is cut into equally likely slices, and their middles are used.
    """
    lists = uncertainty.lists
    combinations = math.prod(map(len, lists.values()))
    if len(lists) == len(uncertainty.names) and combinations <= (uncertainty.members or _MOST_COMBINATIONS):
        return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    laws = {name: _make_choice_distribution(values) for name, values in lists.items()}
    points = _draw_quantiles(uncertainty, _count_ensemble_members(uncertainty), RandomStream.MEMBERS)
    return _convert_quantiles_to_futures(
        uncertainty, laws, _order_parameter_draws(uncertainty), points[np.argsort(points[:, 0])]
    )


def draw_samples(scenario: LoadedScenario, uncertainty: Uncertainty) -> list[Future]:
    """Draw stratified random sets of parameter values, on which to test a plan.

    A list of numbers in [uncertainty] stands for the whole range that it spans.
    """
    return _sample_at_quantiles(
        scenario, uncertainty, _draw_quantiles(uncertainty, uncertainty.samples, RandomStream.SAMPLES)
    )


def draw_search_samples(
    scenario: LoadedScenario, uncertainty: Uncertainty, count: int, attempt: int
) -> list[Future]:
    """Draw stratified sets of parameter values, in which to search for cases that break a plan's limits.

    They have their own random stream, so they are independent of the samples that later test the plan.
    """
    generator = np.random.default_rng([uncertainty.seed, RandomStream.GUIDES, attempt])
    return _sample_at_quantiles(
        scenario,
        uncertainty,
        _draw_latin_hypercube(_count_sampling_dimensions(uncertainty), generator, count),
    )


def draw_independent_samples(
    scenario: LoadedScenario, uncertainty: Uncertainty, count: int, attempt: int
) -> list[Future]:
    """Draw sets of parameter values without stratifying, so that a count of breaches in them is binomial."""
    generator = np.random.default_rng([uncertainty.seed, RandomStream.TESTS, attempt])
    return _sample_at_quantiles(
        scenario, uncertainty, generator.random((count, _count_sampling_dimensions(uncertainty)))
    )


def _sample_at_quantiles(
    scenario: LoadedScenario, uncertainty: Uncertainty, quantile_rows: Array
) -> list[Future]:
    """Turn each row of quantiles into a test sample, which is a value for every uncertain parameter.

    If a table of draws has many rows, those that the plan was optimised for are left out.
    """
    laws = {
        name: _make_range_distribution(values, scenario.describe_parameter(name))
        for name, values in uncertainty.lists.items()
    }
    rows, count = _order_parameter_draws(uncertainty), _count_ensemble_members(uncertainty)
    if len(rows) > 2 * count:
        rows = np.delete(rows, _find_slice_middles(count, len(rows)))
    return _convert_quantiles_to_futures(uncertainty, laws, rows, quantile_rows)


def draw_delay_and_noncompliance(uncertainty: Uncertainty) -> Array:
    """Draw two numbers from 0 to 1 for each sample of a stress test: for delay and for non-compliance.

    A 0 means that the policy starts on time, or is followed in full. A 1 means the longest delay, or the
    lowest compliance, that the test allows.
    """
    generator = np.random.default_rng([uncertainty.seed, RandomStream.COMPLIANCE])
    return _draw_latin_hypercube(2, generator, uncertainty.samples)


def list_extreme_values(uncertainty: Uncertainty) -> dict[str, list[Any]]:
    """List the values at which to try each parameter alone: those listed, or its 5% and 95% quantiles."""
    return {
        **uncertainty.lists,
        **{
            name: [each.find_quantile(tail) for tail in _TAILS]
            for name, each in uncertainty.distributions.items()
        },
        **{
            name: [sorted(column, key=_make_sort_key)[int(tail * len(column))] for tail in _TAILS]
            for name, column in uncertainty.draws.items()
        },
    }


def _make_sort_key(value: Any) -> float:
    """Reduce a parameter's value to one number: a time series' last value, or the sum of a list."""
    return float(value["value"][-1] if isinstance(value, Mapping) else np.sum(value))


def convert_to_numbers(value: Any) -> Array | None:
    """Convert a finite number, or a rectangular list of them, to an array. Anything else gives None."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "if" and np.isfinite(numbers).all() else None


def format_value(value: Any) -> str:
    """Format a parameter's value for a message or a table. A long time series shows only its last value."""
    if isinstance(value, TimeTable | Mapping):
        values = value.values if isinstance(value, TimeTable) else value.get("value", ())
        if len(values) > _MOST_SHOWN or isinstance(value, TimeTable):
            return f"a path to {values[-1]:.6g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_value, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(getattr(value, "name", value))


def describe_future(future: Future) -> str:
    return ", ".join(f"{name} = {format_value(value)}" for name, value in future.items())


def _make_choice_distribution(values: list[Any]) -> _Quantiles:
    """Make the quantile function of a choice among equally likely values."""
    return lambda quantile: values[int(quantile * len(values))]


def _make_range_distribution(values: list[Any], parameter: Parameter) -> _Quantiles:
    """Make a quantile function that covers the whole range of the listed values.

    Numbers are uniform from the lowest to the highest. Vectors, such as values by age group or over time,
    are interpolated between neighbours in the list. Other values are chosen with equal chances.
    """
    if all(isinstance(each, TimeTable) and each.times == values[0].times for each in values):
        law = _make_range_distribution([list(each.values) for each in values], parameter)
        return lambda quantile: replace(values[0], values=tuple(law(quantile)))
    numbers = convert_to_numbers(values)
    if numbers is None or not np.ptp(numbers, axis=0).any():
        return _make_choice_distribution(values)
    is_whole = parameter.allowed.startswith("whole")
    if numbers.ndim == 1:
        reach = 0.499 if is_whole else 0.0
        return parse_distribution(
            {"uniform": [numbers.min() - reach, numbers.max() + reach]}, parameter
        ).find_quantile

    def interpolate_listed_values(quantile: float) -> Any:
        place, share = divmod(quantile * (len(numbers) - 1), 1)
        return ((1 - share) * numbers[int(place)] + share * numbers[int(place) + 1]).tolist()

    return _make_choice_distribution(values) if is_whole else interpolate_listed_values


def _count_ensemble_members(uncertainty: Uncertainty) -> int:
    count = uncertainty.members or max([_DEFAULT_MEMBERS, *map(len, uncertainty.lists.values())])
    only_draws = len(uncertainty.draws) == len(uncertainty.names)
    return min([count, *map(len, uncertainty.draws.values())]) if only_draws else count


def _count_sampling_dimensions(uncertainty: Uncertainty) -> int:
    """Count the quantiles in one sample: one for each list and distribution, and one to pick a draw."""
    return len(uncertainty.lists) + len(uncertainty.distributions) + 1


def _draw_quantiles(uncertainty: Uncertainty, count: int, stream: RandomStream) -> Array:
    """Draw a Latin hypercube of quantiles, with a row for each of `count` sets of parameter values.

    Each column has one value in each of `count` equal slices of 0 to 1. For the stream `MEMBERS` it is the
    middle of the slice, and for other streams a random point in it.
    """
    dimensions = _count_sampling_dimensions(uncertainty)
    if not count:
        return np.zeros((0, dimensions))
    generator = np.random.default_rng([uncertainty.seed, stream])
    return _draw_latin_hypercube(dimensions, generator, count, scramble=stream != RandomStream.MEMBERS)


def _draw_latin_hypercube(
    dimensions: int, generator: np.random.Generator, count: int, scramble: bool = True
) -> Array:
    # scipy.stats is slow to import, and most solves have no use for it.
    from scipy.stats import qmc

    return np.asarray(qmc.LatinHypercube(dimensions, scramble=scramble, rng=generator).random(count))


def _find_slice_middles(count: int, total: int) -> NDArray[np.intp]:
    """The middle place of each of `count` equal slices of `total` places."""
    return ((np.arange(count) + 0.5) / count * total).astype(np.intp)


def _order_parameter_draws(uncertainty: Uncertainty) -> NDArray[np.intp]:
    """Order the rows of the parameter draws, so that evenly spaced picks cover their spread.

    Constants are ordered along their first principal component. Draws with paths keep their order, as a fit
    has sorted them by their forecasts.
    """
    if not uncertainty.draws:
        return np.zeros(0, dtype=np.intp)
    columns = list(uncertainty.draws.values())
    order = np.arange(len(columns[0]))
    if not any(isinstance(column[0], Mapping) for column in columns):
        values = np.column_stack(columns)
        spread = values.std(axis=0)
        scores = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        direction = np.linalg.svd(scores, full_matrices=False)[2][0]
        order = np.argsort(scores @ direction * (-1 if direction[0] < 0 else 1), kind="stable")
    return _spread_members_over_transmission(uncertainty, order)


def _spread_members_over_transmission(uncertainty: Uncertainty, order: NDArray[np.intp]) -> NDArray[np.intp]:
    """Swap rows so that the members also lie one in each slice of transmission, if they do not yet.

    A plan turns on the transmission that lasts, which an order by forecasts or components follows loosely.
    """
    paths = [name for name, column in uncertainty.draws.items() if isinstance(column[0], Mapping)]
    names = [*filter(is_transmission, paths), *paths, *filter(is_transmission, uncertainty.draws)]
    count, total = _count_ensemble_members(uncertainty), len(order)
    if not names or total <= 2 * count:
        return order
    column, middles = [uncertainty.draws[names[0]][row] for row in order], _find_slice_middles(count, total)
    # A fit's path has its value today, and then one for each week ahead.
    ends = [each["value"][-_LAST_VALUES:] if isinstance(each, Mapping) else [np.sum(each)] for each in column]
    last, earlier = (np.argsort([each[at] for each in ends], kind="stable").argsort() for at in (-1, 0))
    if len(set(last[middles] * count // total)) == count:
        return order
    ranks = np.column_stack([last, earlier, np.arange(total)])
    if np.cov(last, ranks[:, 2])[0, 1] < 0:
        ranks[:, :2] = total - 1 - ranks[:, :2]
    order = order.copy()
    for middle in middles:
        best = ((ranks - middle) ** 2 @ [4, 2, 1]).argmin()
        for each in (order, ranks):
            each[[middle, best]] = each[[best, middle]]
        # A draw that has been chosen is put out of reach.
        ranks[middle] = -total
    return order


def _convert_quantiles_to_futures(
    uncertainty: Uncertainty,
    list_laws: dict[str, _Quantiles],
    draw_rows: NDArray[np.intp],
    quantile_rows: Array,
) -> list[Future]:
    """Turn each row of quantiles into a value for every uncertain parameter.

    The last quantile of a row picks one of `draw_rows` from the table of draws.
    """
    laws = {**list_laws, **{name: each.find_quantile for name, each in uncertainty.distributions.items()}}
    return [
        {name: law(quantile) for (name, law), quantile in zip(laws.items(), quantiles, strict=True)}
        | {name: column[draw_rows[int(last * len(draw_rows))]] for name, column in uncertainty.draws.items()}
        for *quantiles, last in quantile_rows.tolist()
    ]


def is_transmission(name: str) -> bool:
    """Whether a parameter's name says that it sets transmission, as r0 and beta do."""
    return bool(_TRANSMISSION.fullmatch(name))


def list_nearby_parameter_values(
    scenario: LoadedScenario, limits: Collection[str], with_paths: bool = False
) -> dict[str, list[Any]]:
    """List a low and a high value of each numeric parameter, up to 10% either side of its own.

    The population, the `limits`, whole numbers and the model's size are taken as known, and left out. So
    is a parameter that varies in time, unless `with_paths` is true.
    """
    nearby, round_off = {}, np.vectorize(lambda number: float(f"{number:.12g}"))
    for name, value in scenario.settings.parameters.items():
        allowed, is_path = scenario.describe_parameter(name).allowed, isinstance(value, TimeTable)
        numbers = convert_to_numbers(value.values if is_path and with_paths else value)
        is_known = name in (*scenario.study.size_keys, *limits) or name.startswith("population")
        if is_known or numbers is None or allowed.startswith("whole"):
            continue
        # Vary the value by `SPREAD` times its distance to zero or to its nearest bound, whichever is less. It
        # then stays in range, and a share of 0.95 moves by 0.005, just as a share of 0.05 does.
        lowest, highest = parse_numeric_range(allowed) or (-np.inf, np.inf)
        reach = SPREAD * np.min([np.abs(numbers), numbers - lowest, highest - numbers], axis=0)
        if reach.any():
            ends = [round_off(numbers - reach).tolist(), round_off(numbers + reach).tolist()]
            nearby[name] = [replace(value, values=tuple(end)) for end in ends] if is_path else ends
    return nearby
