"""Check a scenario's parameters against the model's parameter table."""

import math
import re
from collections.abc import Iterator, Mapping
from datetime import date
from itertools import pairwise
from typing import Any

from epicontrol.errors import InputError, suggest_word
from epicontrol.scenario.settings import is_number
from epicontrol.tables.cells.time_units import parse_time_unit
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.series.policy import read_time_table
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.tables.source import DataFile

FROM_DATA = "data"
"""The value of a parameter that the model computes from a data table."""

_MOST_ENTRIES = 1_000_000
_RANGE = re.compile(r"(whole)?\s*(?:([\[(])\s*([^,]+),\s*([^\])]+)([\])]))?")


class _ParameterError(Exception):
    """A mistake in one parameter's value.

    The message leaves out the parameter's name, which is put in front of it when it is reported.
    """

    pass


def resolve_parameters(
    table: Mapping[str, Parameter] | None, chosen: Mapping[str, Any], start_date: date | None = None
) -> tuple[dict[str, Any], dict[str, str]]:
    """Check the chosen values against the model's parameter table, and fill in the defaults.

    Gives the values and the mistakes, both by parameter. If the model has no table, any name is accepted.
    """
    if table is None:
        table = {name: Parameter(name, None) for name in chosen}
    mistakes = {name: f"is unknown. {suggest_word(name, table)}" for name in chosen if name not in table}
    values = {}
    for name, row in table.items():
        try:
            values[name] = _check_parameter(row, chosen.get(name, row.value), start_date)
        except _ParameterError as error:
            mistakes[name] = f"{error}."
        except InputError as error:
            mistakes[name] = f"cannot be read: {error}"
    for name, row in table.items():
        if row.per and values.get(name) not in (None, FROM_DATA):
            try:
                values[name] = _expand_per_group(
                    values[name], [part.strip() for part in row.per.split(",")], values
                )
            except _ParameterError as error:
                mistakes[name] = f"{error}."
    return values, mistakes


def _check_parameter(row: Parameter, value: Any, start_date: date | None) -> Any:
    """Check a single value, a list or a table over time against its row of the parameter table."""
    if value is None or (row.from_data and value == FROM_DATA):
        return value
    if isinstance(value, DataFile | Mapping | TimeTable):
        table = _parse_time_table(value, start_date)
        if row.per or isinstance(row.value, tuple | str | bool) or row.allowed.startswith("whole"):
            raise _ParameterError("cannot vary in time")
        for number in table.values:
            _check_single_value(row, number)
        return table
    if isinstance(value, list | tuple):
        if not (row.per or row.value is None or isinstance(row.value, tuple)):
            raise _ParameterError(f"must be one value, not the list {list(value)}")
        items = tuple(_check_parameter(row, item, start_date) for item in value)
        if not items:
            raise _ParameterError("is an empty list")
        if all(isinstance(item, str) for item in items) and len(set(items)) < len(items):
            raise _ParameterError("repeats a label")
        return items
    return _check_single_value(row, value)


def _check_single_value(row: Parameter, value: Any) -> Any:
    """Check that one value has the type of the parameter's default, and is among those allowed."""
    example = row.value
    while isinstance(example, tuple) and example:
        example = example[0]
    choices = [choice.strip() for choice in row.allowed.split("|") if choice.strip()]
    ranges = [match for choice in choices if (match := _RANGE.fullmatch(choice))]
    words = [choice for choice in choices if not _RANGE.fullmatch(choice)]
    if isinstance(value, str) and value in words:
        return value
    if words and not ranges:
        raise _ParameterError(
            f"is {value!r}, which is not allowed. {suggest_word(str(value), words).rstrip('.')}"
        )
    if isinstance(example, bool) or (isinstance(example, str) and not ranges):
        if not isinstance(value, type(example)):
            kind = "true or false" if isinstance(example, bool) else "text in quotes"
            raise _ParameterError(f"must be {kind}, not {value!r}")
        return value
    if example is None and not ranges and isinstance(value, str | bool):
        return value
    if not is_number(value) or (math.isinf(value) and "inf]" not in row.allowed):
        raise _ParameterError(f"must be {' or '.join(['a finite number', *map(repr, words)])}, not {value!r}")
    return _check_in_range(ranges[0], value) if ranges else value * 1.0


def parse_numeric_range(allowed: str) -> tuple[float, float] | None:
    """The ends of the range in the `allowed` column of a parameter table, or None if there is no range."""
    matches = (_RANGE.fullmatch(choice.strip()) for choice in allowed.split("|"))
    return next(((float(match[3]), float(match[4])) for match in matches if match and match[2]), None)


def _check_in_range(allowed: re.Match[str], value: float) -> float:
    """Check a number against a range such as "whole [1, 10)". One that must be whole becomes an int."""
    whole, opening, low, high, closing = allowed.groups()
    if whole and value != int(value):
        raise _ParameterError(f"must be a whole number, not {value!r}")
    if opening:
        if value < float(low) or (opening == "(" and value == float(low)):
            raise _ParameterError(f"must be {'above' if opening == '(' else 'at least'} {low}, not {value:g}")
        if value > float(high) or (closing == ")" and value == float(high)):
            raise _ParameterError(f"must be {'below' if closing == ')' else 'at most'} {high}, not {value:g}")
    return int(value) if whole else value * 1.0


def _expand_per_group(value: Any, per: list[str], parameters: Mapping[str, Any]) -> Any:
    """Give a parameter one entry for each group, repeating a single number if need be.

    `per` names the parameters that list or count the groups, one for each level of nesting.
    """
    if not per:
        if isinstance(value, tuple):
            raise _ParameterError("has a list where a number belongs")
        return value
    labels = parameters.get(per[0])
    if not isinstance(labels, tuple | int):
        return value
    count = len(labels) if isinstance(labels, tuple) else labels
    if count > _MOST_ENTRIES:
        raise _ParameterError(f"cannot have {count:,} values, one for each of parameters.{per[0]}")
    items = value if isinstance(value, tuple) else (value,) * count
    if len(items) != count:
        raise _ParameterError(
            f"has {len(items)} values but parameters.{per[0]} has {count}; the lists must be of equal length"
        )
    return tuple(_expand_per_group(item, per[1:], parameters) for item in items)


def _parse_time_table(value: Any, start_date: date | None) -> TimeTable:
    """Read a parameter that varies in time, from a file or from lists of times and values."""
    if isinstance(value, TimeTable):
        return value
    if isinstance(value, DataFile):
        return read_time_table(value, ModelTime(start_date=start_date))
    if set(value) - {"time_unit"} not in ({"time", "value"}, {"start", "value"}):
        raise _ParameterError(
            "must be { time = [...], value = [...] } for lines, or `start` in place of `time` for steps"
        )
    times, values = value.get("time", value.get("start")), value["value"]
    if not all(
        isinstance(each, list | tuple) and each and all(map(is_number, each)) for each in (times, values)
    ):
        raise _ParameterError("needs lists of numbers for its times and values")
    if not all(map(math.isfinite, (*times, *values))):
        raise _ParameterError("needs finite times and values")
    if len(times) != len(values) or any(later <= earlier for earlier, later in pairwise(times)):
        raise _ParameterError("needs increasing times, and one value for each")
    unit = parse_time_unit(str(value["time_unit"])) if "time_unit" in value else ""
    if unit is None:
        raise _ParameterError(f'needs a time_unit such as "day" or "week", not {value["time_unit"]!r}')
    return TimeTable(tuple(map(float, times)), tuple(map(float, values)), "start" in value, unit)


class Parameters(Mapping[str, Any]):
    """What `build` receives: the parameters as attributes, with `horizon`, `start_date` and `data`."""

    def __init__(
        self, values: Mapping[str, Any], what: str = "parameter", start_date: date | None = None
    ) -> None:
        self._values, self._what, self._start_date = dict(values), what, start_date
        self._unread = set(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "horizon" and name not in self._values:
            raise InputError("horizon is missing. Give it in the scenario, above the first [table].")
        if name == "start_date" and name not in self._values:
            return self._start_date
        if name not in self._values:
            raise AttributeError(f"there is no {self._what} {name}. {suggest_word(name, self._values)}")
        return self[name]

    def __getitem__(self, name: str) -> Any:
        self._unread.discard(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Parameters({self._values})"
