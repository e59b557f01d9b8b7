"""Match the columns of observed data with the series of a model, and put them on its clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epicontrol.declare.system import Array, System
from epicontrol.errors import InputError, suggest_word
from epicontrol.scenario.analysis_settings import FitSettings
from epicontrol.shares import PEOPLE_ROLES, counts_people
from epicontrol.simulation.labels import split_label
from epicontrol.simulation.series import find_series, list_series
from epicontrol.tables.cells.text import reduce_to_words, simplify_title
from epicontrol.tables.cells.time_units import count_days_if_day_or_week
from epicontrol.tables.source import raise_mistakes

_MOST_FALLS = 0.1
"""A series that falls on more than this share of its rows is not taken for a running total."""


@dataclass(frozen=True)
class Calendar:
    """Converts between dates and the model's times."""

    start_date: date | None
    time_unit: str

    @property
    def _days_per_unit(self) -> int | None:
        """The days in one unit of the model's time, or None if that unit is neither days nor weeks."""
        return count_days_if_day_or_week(self.time_unit)

    def to_model_time(self, moment: date | float, key: str) -> float:
        """Convert a date to the model's time, leaving a number as it is. Errors name the scenario's `key`."""
        if not isinstance(moment, date):
            return moment
        if self._days_per_unit is None:
            raise InputError(
                f"{key} holds a date, but the model's time unit is {self.time_unit}. Give times."
            )
        if self.start_date is None:
            raise InputError(f"{key} is a date, so the scenario needs a start_date.")
        return (moment - self.start_date).days / self._days_per_unit

    @property
    def day_length(self) -> float | None:
        """The length of a day in the model's time, or None if its unit is neither days nor weeks."""
        return 1 / self._days_per_unit if self._days_per_unit else None

    def to_date(self, time: float) -> date | None:
        """The date at one of the model's times, or None if its times have no dates."""
        if self.start_date is None or self._days_per_unit is None:
            return None
        return self.start_date + timedelta(round(time * self._days_per_unit, 6))

    def format_time(self, time: float) -> str:
        """Write a time for a message, with any date: "day 30 (2020-03-31)"."""
        return f"{self.time_unit} {time:g}" + (f" ({self.to_date(time)})" if self.to_date(time) else "")


@dataclass(frozen=True)
class ObservedSeries:
    """One column of the data. It stands for the sum of `rows` of the model's series, counted in `unit`."""

    name: str
    states: tuple[str, ...]
    rows: tuple[int, ...]
    times: Array
    values: Array
    unit: str = ""
    cumulative: bool = False
    delay: float = 0.0
    """The reporting delay: each figure describes the epidemic this long before its own time."""

    def difference_if_cumulative(self, values: Array) -> Array:
        """Take the differences of `values` if this series is a running total, or else return them as is.

        A fit uses the differences because each error in a running total carries over to all later values.
        """
        return np.diff(values, prepend=0.0) if self.cumulative else values

    @property
    def undelayed_times(self) -> Array:
        """The model's times that the figures describe: their own times, less the reporting delay."""
        return self.times - self.delay

    def with_forecast_times(self, times: Array) -> "ObservedSeries":
        """Return the series with further times added, whose values are NaN, to be forecast."""
        return replace(
            self, times=np.append(self.times, times), values=np.append(self.values, times * np.nan)
        )

    def keep_only(self, kept: NDArray[np.bool_]) -> "ObservedSeries":
        """Return the series with only the observations where `kept` is true."""
        return replace(self, times=self.times[kept], values=self.values[kept])


def match_columns_to_model(
    table: pd.DataFrame, settings: FitSettings, system: System, calendar: Calendar, warnings: list[str]
) -> list[ObservedSeries]:
    """Match the data's columns with the model's series, without gaps or rows outside the fitted period."""
    moments = table["date"].dt.date if table.columns[0] == "date" else table["time"]
    times = np.array([calendar.to_model_time(moment, "fit.data") for moment in moments], dtype=float)
    last = np.inf if settings.until is None else calendar.to_model_time(settings.until, "fit.until")
    if early := int((times < system.start).sum()):
        warnings.append(f"{early} of the dates or times come before the model starts, and were left out.")
    observed = []
    for name, states in _map_columns_to_states(list(table.columns[1:]), settings, system).items():
        rows = [row for state in states for row in _find_series_rows(system, state)]
        if len(set(rows)) < len(rows):
            raise InputError(f"fit.columns.{name} counts a state twice.")
        values = table[name].to_numpy(float)
        delay = look_up_column(settings.delay, name, 0.0)
        kept = ~np.isnan(values) & (times - delay >= system.start) & (times <= last + 1e-9)
        if kept.any():
            observed.append(ObservedSeries(name, states, tuple(rows), times[kept], values[kept], delay=delay))
        else:
            warnings.append(f"{name} has no value in the fitted period, and was left out.")
    if not observed or max(each.times[-1] for each in observed) <= system.start:
        raise InputError(
            f"fit.data has no observation in the fitted period: it runs from time {times[0]:g} to "
            f"{times[-1]:g}, and the model starts at {system.start:g}. Look at start_date and fit.until."
        )
    if not any(each.values.any() for each in observed):
        raise InputError("fit.data is zero throughout the fitted period, so there is nothing to fit.")
    return _with_units(observed, settings, system)


def look_up_column(setting: Mapping[str, Any] | None, column: str, default: Any) -> Any:
    """Look up a data column in a setting such as `fit.delay`, whatever the case and spacing of its name."""
    return (setting or {}).get(_match_name_loosely(column, list(setting or ())) or column, default)


def _list_series_names(system: System) -> list[str]:
    """List the names of the model's series that data can be matched with, such as "dead" and "dead[60+]"."""
    grouped = [label for label in list_series(system, by_group=True) if split_label(label)[1] != "all"]
    return [*list_series(system), *grouped]


def _find_series_rows(system: System, state: str) -> list[int]:
    """Find the indices in `system.series` that a name such as "dead" or "dead[60+]" stands for, if any."""
    name, group = split_label(state)
    spelled = _match_name_loosely(name, list_series(system))
    return find_series(system, f"{spelled}[{group}]", "fit.columns,").rows if spelled else []


def _match_name_loosely(name: str, names: Sequence[str]) -> str | None:
    """Find `name` among `names`, whatever its case and spacing, or return None.

    The exact spelling comes first, as S and s may be different states.
    """
    return (
        name
        if name in names
        else next((each for each in names if reduce_to_words(each) == reduce_to_words(name)), None)
    )


def _map_columns_to_states(
    columns: list[str], settings: FitSettings, system: System
) -> dict[str, tuple[str, ...]]:
    """Map each usable data column to the model's series that it adds up, by its name or `fit.columns`."""
    names = _list_series_names(system)
    named = {
        column: _match_name_loosely(column, names) or _match_name_loosely(simplify_title(column), names)
        for column in columns
    }
    wanted = names if settings.series is None else settings.series
    matched: dict[str, tuple[str, ...]] = {
        column: (name,) for column, name in named.items() if name and name in wanted
    }
    mistakes = [
        f"fit.series: the model has no {name}. {suggest_word(name, names)}"
        for name in wanted
        if name not in names
    ]
    for key in ("columns", "cumulative", "delay", "reported"):
        listed = getattr(settings, key) or ()
        mistakes += [
            f"fit.{key}: {settings.data.name} has no series {column}. {suggest_word(column, columns)}"
            for column in listed
            if not _match_name_loosely(column, columns)
        ]
    for column, states in settings.columns.items():
        mistakes += [
            f"fit.columns.{column}: the model has no {state}. {suggest_word(state, names)}"
            for state in states
            if not _find_series_rows(system, state)
        ]
        matched[_match_name_loosely(column, columns) or column] = states
    raise_mistakes(mistakes)
    if not any(matched.values()):
        raise InputError(
            f"fit.data has no column named after a state. It has {', '.join(columns)}; the model has "
            f"{', '.join(name for name in wanted if '[' not in name)}. Map them, as in "
            f'fit.columns = {{ "{columns[0]}" = "{(wanted or names)[0]}" }}.'
        )
    return {column: matched[column] for column in columns if matched.get(column)}


def find_people_unit(system: System) -> str:
    """The unit in which the model counts people: "share", "people", or "" if it declares no people."""
    return next((each.unit for each in system.series if each.role in PEOPLE_ROLES), "")


def _guess_unit(values: Array) -> str | None:
    """Guess from its values whether a column counts "people" or a "share", or return None if unclear.

    Fractions up to 100 could be people, percentages or rates; noughts and ones could be anything.
    """
    whole, largest = not (values % 1).any(), values.max()
    if largest > 100 or (whole and largest > 1):
        return "people"
    return "share" if not whole and largest <= 1 else None


def _with_units(
    observed: list[ObservedSeries], settings: FitSettings, system: System
) -> list[ObservedSeries]:
    """Give each observed series that counts people its unit, from `fit.unit` or else from its values."""
    model_unit = find_people_unit(system)
    if not model_unit:
        return observed

    def is_count_of_people(column: ObservedSeries) -> bool:
        series = [system.series[row] for row in column.rows]
        if all(counts_people(one.unit) for one in series):
            return True
        # A flow often has no declared unit, so it is taken to count people if the data are large or whole
        # numbers, which those of a ratio such as Rt are not.
        undeclared = all(counts_people(one.unit) or not one.unit for one in series)
        return undeclared and _guess_unit(column.values) == "people" and settings.unit != "share"

    of_people = [each for each in observed if is_count_of_people(each)]
    apparent = {_guess_unit(each.values) for each in of_people} - {None}
    unit = settings.unit or (apparent.pop() if len(apparent) == 1 else None)
    if of_people and unit is None:
        ranges = ", ".join(f"{each.name} reaches {each.values.max():g}" for each in of_people)
        raise InputError(
            f'fit.unit is needed, "people" or "share" (of the population, from 0 to 1): {ranges}.'
        )
    if unit == "people" and model_unit == "share" and not system.persons:
        raise InputError("fit.data counts people, but the model is in shares and has no population.")
    if unit == "share":
        raise_mistakes(
            [
                f'fit.unit is "share", but {each.name} reaches {each.values.max():g}. Shares go from 0 to 1.'
                for each in of_people
                if each.values.max() > 2
            ]
        )
    names = {each.name for each in of_people}
    return [replace(each, unit=unit or "") if each.name in names else each for each in observed]


def is_cumulative(observed: ObservedSeries, modelled: Array, system: System, settings: FitSettings) -> bool:
    """Whether a column is a running total: the model's curve never falls, and the data's hardly ever."""
    if settings.cumulative is not None:
        return _match_name_loosely(observed.name, settings.cumulative) is not None
    # Infected compartments are left out here, because the number infected may rise throughout the data
    # without being a running total.
    ends_there = all(system.series[row].role in ("dead", "compartment") for row in observed.rows)
    called_so = "cumul" in reduce_to_words(" ".join([observed.name, *observed.states]))
    rises = (np.diff(modelled) >= -1e-9 * np.abs(modelled).max()).all()
    falls = (np.diff(observed.values) < 0).sum()
    return bool((ends_there or called_so) and rises and falls <= _MOST_FALLS * len(modelled))
