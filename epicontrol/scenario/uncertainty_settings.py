"""The [uncertainty] table of a scenario: lists of values, distributions, and a fit's joint draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from epicontrol.errors import InputError, suggest_word
from epicontrol.scenario import parameters
from epicontrol.scenario.settings import is_number
from epicontrol.tables.draws import read_draws
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.source import DataFile

_COUNTS = {"members": (1, 100), "samples": (0, 100_000), "seed": (0, 2**32 - 1)}
_RESERVED = (*_COUNTS, "draws", "risk", "information")
_LEAST_RISK = 1e-4
_EXPECTED_OVER = 10
"""By default, there are so many samples that this many would be over the cap at the allowed risk."""
_FAMILIES = {
    "normal": "[mean, standard deviation above 0]",
    "lognormal": "[median above 0, standard deviation of the logarithm above 0]",
    "uniform": "[lowest, highest]",
    "triangular": "[lowest, likeliest, highest]",
}
_LEAST_SHARE_IN_RANGE = 0.1


@dataclass(frozen=True)
class Distribution:
    """An uncertain parameter's SciPy distribution, cut to the range that the parameter allows.

    The part that is kept lies between the quantiles `first` and `last`.
    """

    law: Any
    first: float = 0.0
    last: float = 1.0
    whole: bool = False

    def find_quantile(self, quantile: float) -> float:
        """The parameter's value at this quantile of the cut distribution, rounded if it must be whole."""
        value = float(self.law.ppf(self.first + quantile * (self.last - self.first)))
        return round(value) if self.whole else value


@dataclass(frozen=True)
class Uncertainty:
    """The validated `[uncertainty]` table: which parameters vary and how, and how many futures to draw."""

    lists: dict[str, list[Any]] = field(default_factory=dict)
    distributions: dict[str, Distribution] = field(default_factory=dict)
    draws: dict[str, list[Any]] = field(default_factory=dict)
    """Joint draws, such as a fit's, by parameter. The entries at one position belong to one draw."""
    members: int | None = None
    samples: int = 50
    seed: int = 0
    risk: float | None = None
    """The allowed chance of breaking a hard limit."""
    information: bool = False
    """Whether to solve each member alone too, for the value of information."""

    @property
    def names(self) -> list[str]:
        return [*self.lists, *self.distributions, *self.draws]


def _has_uncertain_parameter(section: Mapping[str, Any]) -> bool:
    """Whether the `[uncertainty]` table names anything to vary, beyond settings such as `samples`."""
    return any(key not in _COUNTS and not _is_setting(key, value) for key, value in section.items())


def _is_setting(key: str, value: Any) -> bool:
    """Whether this key is `risk` or `information`, and does not vary a model's parameter of that name."""
    return key in ("risk", "information") and not isinstance(value, list | tuple | Mapping)


def resolve_uncertainty(
    table: Mapping[str, Parameter] | None,
    scenario_parameters: Mapping[str, Any],
    section: Mapping[str, Any],
    start_date: date | None,
) -> tuple[Uncertainty, dict[str, str]]:
    """Validate `section`, the scenario's `[uncertainty]` table.

    Return the `Uncertainty`, and a dict with an error message for each invalid key. `table` is the model's
    parameter table, if it has one.
    """
    if not section:
        return Uncertainty(), {}
    rows = {name: Parameter(name, None) for name in scenario_parameters} if table is None else table
    usual_values, usual_mistakes = parameters.resolve_parameters(rows, scenario_parameters, start_date)
    fields: dict[str, Any] = {"lists": {}, "distributions": {}}
    mistakes = {}

    def refuse_invalid_parameter_values(name: str, values: list[Any]) -> None:
        """Raise `InputError` if any of these values causes a mistake that the scenario did not have."""
        for value in values:
            _, problems = parameters.resolve_parameters(
                rows, {**scenario_parameters, name: value}, start_date
            )
            for culprit, problem in problems.items():
                if usual_mistakes.get(culprit) != problem:
                    raise InputError(f"has a bad value: {culprit} {problem}")

    for key, value in section.items():
        try:
            if key in _COUNTS:
                fields[key] = _parse_whole_number(value, *_COUNTS[key])
            elif key == "information" and (_is_setting(key, value) or key not in rows):
                fields[key] = _parse_information(value, section)
            elif _is_setting(key, value) or (key == "risk" and key not in rows):
                fields[key] = _parse_risk(value, section)
                fields.setdefault("samples", max(Uncertainty.samples, math.ceil(_EXPECTED_OVER / value)))
            elif key == "draws":
                fields[key] = _read_joint_draws(value, rows, section)
                for name, column in fields[key].items():
                    refuse_invalid_parameter_values(name, _find_extreme_draws(column))
            elif key not in rows:
                raise InputError(
                    f"is unknown. {suggest_word('draws' if key == 'fit' else key, [*rows, *_RESERVED])}"
                )
            elif isinstance(value, list | tuple) and value:
                refuse_invalid_parameter_values(key, list(value))
                fields["lists"][key] = list(value)
            elif isinstance(value, Mapping):
                if usual_values.get(key) is not None and not is_number(usual_values[key]):
                    raise InputError(
                        "takes no distribution, as the parameter is not one number. List values."
                    )
                fields["distributions"][key] = parsed = parse_distribution(value, rows[key])
                refuse_invalid_parameter_values(key, [parsed.find_quantile(0.5)])
            else:
                raise InputError(
                    "must be a list of values, or a distribution such as { normal = [3.3, 0.2] }. "
                    "A fit's result goes in uncertainty.draws."
                )
        except InputError as error:
            mistakes[key] = str(error)
    return Uncertainty(**fields), mistakes


def parse_distribution(setting: Mapping[str, Any], row: Parameter) -> Distribution:
    """Make a parameter's distribution from a setting such as { normal = [3.3, 0.2] }."""
    from scipy import stats

    if len(setting) != 1:
        raise InputError(f"must name one distribution, among {', '.join(_FAMILIES)}.")
    ((family, terms),) = setting.items()
    if family not in _FAMILIES:
        raise InputError(f"has the unknown distribution {family}. {suggest_word(family, _FAMILIES)}")
    finite = isinstance(terms, list | tuple) and all(is_number(x) and math.isfinite(x) for x in terms)
    match family, terms if finite else None:
        case "normal", [mean, spread] if spread > 0:
            law = stats.norm(mean, spread)
        case "lognormal", [median, spread] if median > 0 and spread > 0:
            law = stats.lognorm(spread, scale=median)
        case "uniform", [low, high] if low < high:
            law = stats.uniform(low, high - low)
        case "triangular", [low, mode, high] if low <= mode <= high and low < high:
            law = stats.triang((mode - low) / (high - low), low, high - low)
        case _:
            raise InputError(f"needs {family} = {_FAMILIES[family]}, not {terms!r}.")
    low, high, whole = _find_sampling_range(row)
    first, last = float(law.cdf(low)), float(law.cdf(high))
    if last - first < _LEAST_SHARE_IN_RANGE:
        raise InputError(f"lies mostly outside the parameter's range, {row.allowed}.")
    return Distribution(law, first, last, whole)


def _find_extreme_draws(column: list[Any]) -> list[Any]:
    """The lowest and the highest of a parameter's draws, which are the likeliest to leave its range."""
    if isinstance(column[0], Mapping):
        return [end(column, key=lambda path: end(path["value"])) for end in (min, max)]
    return [min(column), max(column)]


def _find_sampling_range(row: Parameter) -> tuple[float, float, bool]:
    """The lowest and highest value that a draw of this parameter may have, and whether it must be whole."""
    low, high = parameters.parse_numeric_range(row.allowed) or (-math.inf, math.inf)
    whole = row.allowed.startswith("whole")
    if whole:
        # Draws are rounded to whole numbers later, so widen the range by almost 0.5 at each end. The lowest
        # and highest allowed values then get a full rounding interval, like the others.
        low, high = low + ("(" in row.allowed) - 0.499, high - (")" in row.allowed) + 0.499
    return low, high, whole


def _parse_whole_number(value: Any, lowest: int, highest: int) -> int:
    if not is_number(value) or not lowest <= value <= highest or value != int(value):
        raise InputError(f"must be a whole number from {lowest} to {highest:,}, not {value!r}.")
    return int(value)


def _parse_information(value: Any, section: Mapping[str, Any]) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {value!r}.")
    if value and not _has_uncertain_parameter(section):
        raise InputError("needs an uncertain parameter in [uncertainty], or there is nothing to learn.")
    return value


def _parse_risk(value: Any, section: Mapping[str, Any]) -> float:
    """Check `uncertainty.risk`, the allowed chance of breaking a hard cap."""
    if not is_number(value) or not _LEAST_RISK <= value < 1:
        raise InputError(
            f"must be the allowed chance of breaking a hard cap, from {_LEAST_RISK:g} to below 1, such as "
            f"0.05, not {value!r}."
        )
    if not _has_uncertain_parameter(section):
        raise InputError("needs a parameter that is uncertain, such as uncertainty.r0 = [3.0, 3.6].")
    return float(value)


def _read_joint_draws(
    file: Any, rows: Mapping[str, Parameter], section: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """Read the file that `uncertainty.draws` names, as a list of values for each parameter."""
    if not isinstance(file, DataFile):
        raise InputError("must name a fit's folder, or a CSV file with a column for each parameter.")
    try:
        columns = read_draws(file, rows)
    except InputError as error:
        raise InputError(f"cannot be read: {error}") from None
    if repeated := [name for name in columns if name in section and not _is_setting(name, section[name])]:
        raise InputError(f"holds {repeated[0]}, which is already uncertain.")
    return columns
