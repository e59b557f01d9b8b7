"""Read an alert rule: a row for each level, as `epicontrol rule` writes it or a person edits it."""

import math
from dataclasses import dataclass
from itertools import pairwise

from epicontrol.errors import InputError, suggest_word
from epicontrol.tables.cells.grid import CellGrid
from epicontrol.tables.cells.table import DataTable, KeyColumn, make_column_finder, read_table
from epicontrol.tables.cells.text import is_missing, is_number, reduce_to_words, simplify_title
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.series.times import (
    NO_MODEL,
    START,
    TIME,
    ModelTime,
    convert_times,
    find_stated_time_unit,
)
from epicontrol.tables.source import raise_mistakes

COLUMNS = (
    *("level", "control", "value", "enter_at", "signal", "unit"),
    *("look_ahead", "every", "delay", "min_duration", "first"),
)
_REQUIRED = (*COLUMNS[:5], "every")
_YES, _NO = ("yes", "true", "x", "1", "oui", "vrai"), ("", "no", "false", "0", "non", "faux")
_LEVELS = KeyColumn("a column level, which numbers the rows from 1", make_column_finder(["level"]), is_number)


@dataclass(frozen=True)
class RuleTable:
    """An alert rule as read from its file: a control's value at each level, and the signal that sets it."""

    control: str
    signal: str
    unit: str
    values: list[float]
    thresholds: list[float]
    """The signal at which each level but the first is entered."""
    first: int
    look_ahead: float
    every: float
    delay: float
    min_duration: float


def is_alert_rule(grid: CellGrid) -> bool:
    """Whether a policy file holds an alert rule (levels and thresholds) rather than values by time."""
    headers = [set(map(simplify_title, row.cells)) for row in grid.rows[:10]]
    return any({"enter at", "signal"} & header and not {*START, *TIME} & header for header in headers)


def read_rule(grid: CellGrid, model: ModelTime = NO_MODEL) -> RuleTable:
    """Read and check an alert rule's table, converting its lengths of time to the model's unit."""
    table, name = read_table(grid, _LEVELS), grid.file.name
    known = [reduce_to_words(key) for key in COLUMNS]
    # An unknown column of numbers may be a misspelt setting, so it is refused. Unknown columns of text, such
    # as a level's name, are for people to read.
    unknown = [
        table.name_column(c)
        for c in table.find_numeric_columns()
        if simplify_title(table.header[c]) not in known
    ]
    raise_mistakes(
        [f"{name}: column {title} is unknown. {suggest_word(title, COLUMNS)}" for title in unknown]
    )
    raise_mistakes([f"{name}: has no column {key}." for key in _REQUIRED if table.find_column([key]) is None])
    if len(table.rows) < 2:
        raise InputError(f"{name}: a rule needs two levels or more.")
    for level, (row, number) in enumerate(zip(table.rows, table.read_numbers(table.key), strict=True), 1):
        if number != level:
            place = table.locate_cell(row, table.key)
            raise InputError(f"{place}: is {number:g}, but must be {level}: levels count from 1.")
    times = {
        key: _read_duration(table, key, model) for key in ("look_ahead", "every", "delay", "min_duration")
    }
    if not times["every"]:
        raise InputError(f"{name}: every, the time between reviews, must be above 0.")
    texts = {key: _read_rule_text_setting(table, key) for key in ("control", "signal", "unit")}
    raise_mistakes([f"{name}: column {key} is empty." for key in ("control", "signal") if not texts[key]])
    return RuleTable(
        control=texts["control"],
        signal=texts["signal"],
        unit=texts["unit"],
        values=table.read_numbers(table.require_column("value")).tolist(),
        thresholds=_read_thresholds(table),
        first=_read_initial_alert_level(table),
        **times,
    )


def _read_thresholds(table: DataTable) -> list[float]:
    """The signal at which each alert level above the first is entered. The values must increase."""
    column = table.require_column("enter_at")
    lowest, *others = table.read_numbers(column, gaps=True, negative=False).tolist()
    places = [table.locate_cell(row, column) for row in table.rows]
    if lowest > 0:
        raise InputError(f"{places[0]}: must be 0 or empty, as level 1 applies whenever no other does.")
    raise_mistakes(
        [f"{places[index]}: is empty." for index, value in enumerate(others, 1) if math.isnan(value)]
    )
    raise_mistakes(
        [
            f"{places[index]}: {higher:g} must be above the {lower:g} of the level before."
            for index, (lower, higher) in enumerate(pairwise([0.0, *others]), 1)
            if higher <= lower
        ]
    )
    return others


def _read_initial_alert_level(table: DataTable) -> int:
    """The position, from 0, of the alert level that the column `first` marks as the start, or else 0."""
    if (column := table.find_column(["first"])) is None:
        return 0
    marks = list(map(reduce_to_words, table.list_cells(column)))
    raise_mistakes(
        [
            f'{table.locate_cell(row, column)}: "{row.cells[column]}" must be yes, or empty.'
            for row, mark in zip(table.rows, marks, strict=True)
            if mark not in _YES + _NO
        ]
    )
    chosen = [index for index, mark in enumerate(marks) if mark in _YES]
    if len(chosen) > 1:
        raise InputError(
            f"{table.locate_cell(table.rows[chosen[1]], column)}: only one level can be the first."
        )
    return chosen[0] if chosen else 0


def _read_duration(table: DataTable, name: str, model: ModelTime) -> float:
    """Read a duration of the whole alert rule, such as its delay, from the column `name`.

    It is converted to the model's unit of time, and is 0 if absent. Rows that disagree are refused.
    """
    if (column := table.find_column([name])) is None:
        return 0.0
    written = table.read_numbers(column, gaps=True, negative=False)
    numbers = convert_times(
        table, column, written, find_stated_time_unit(table, column, model), model.unit
    ).tolist()
    by_row = {index: time for index, time in enumerate(numbers) if not math.isnan(time)}
    _refuse_conflicting_rule_setting(table, column, by_row)
    return next(iter(by_row.values()), 0.0)


def _read_rule_text_setting(table: DataTable, name: str) -> str:
    """Read a text setting of the whole alert rule from the column `name`, or "" if it is absent or empty.

    It may be written on one row or repeated on several. Rows that disagree are refused.
    """
    if (column := table.find_column([name])) is None:
        return ""
    by_row = {
        index: unescape_formula(cell)
        for index, cell in enumerate(table.list_cells(column))
        if not is_missing(cell)
    }
    _refuse_conflicting_rule_setting(table, column, by_row)
    return next(iter(by_row.values()), "")


def _refuse_conflicting_rule_setting(
    table: DataTable, column: int, values_by_row: dict[int, float] | dict[int, str]
) -> None:
    """Refuse a setting of the whole alert rule, such as its delay, that differs between rows."""
    for one, other in pairwise(values_by_row):
        if values_by_row[one] != values_by_row[other]:
            raise InputError(
                f"{table.locate_cell(table.rows[other], column)}: differs from row {table.rows[one].line}. "
                "A rule has one value for all its levels: write it once, or the same in each row."
            )
