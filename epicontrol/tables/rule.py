"""Read an alert rule: a row for each level, as `epicontrol rule` writes it or a person edits it."""

import math
from dataclasses import dataclass
from itertools import pairwise

from epicontrol.errors import InputError, suggestion
from epicontrol.tables.cells.grid import Grid
from epicontrol.tables.cells.table import Key, Table, first_of, read_table
from epicontrol.tables.cells.text import bare, is_missing, is_number, words
from epicontrol.tables.export import unprotect
from epicontrol.tables.series.times import NO_MODEL, START, TIME, ModelTime, convert_times, stated_unit
from epicontrol.tables.source import refuse

COLUMNS = (
    *("level", "control", "value", "enter_at", "signal", "unit"),
    *("look_ahead", "every", "delay", "min_duration", "first"),
)
_REQUIRED = (*COLUMNS[:5], "every")
_YES, _NO = ("yes", "true", "x", "1", "oui", "vrai"), ("", "no", "false", "0", "non", "faux")
_LEVELS = Key("a column level, which numbers the rows from 1", first_of(["level"]), is_number)


@dataclass(frozen=True)
class RuleTable:
    control: str
    signal: str
    unit: str
    values: list[float]
    thresholds: list[float]
    """For each level but the first."""
    first: int
    look_ahead: float
    every: float
    delay: float
    min_duration: float


def is_rule(grid: Grid) -> bool:
    """Whether a policy file holds a rule, and not a calendar."""
    headers = [set(map(bare, row.cells)) for row in grid.rows[:10]]
    return any({"enter at", "signal"} & each and not {*START, *TIME} & each for each in headers)


def read_rule(grid: Grid, model: ModelTime = NO_MODEL) -> RuleTable:
    """The rule, with its lengths of time in the model's unit."""
    table, name = read_table(grid, _LEVELS), grid.file.name
    known = [words(each) for each in COLUMNS]
    # Columns of text, such as a level's name or its measures, are for people. Numbers may be a misspelt key.
    refuse(
        [
            f"{name}: column {table.title(at)} is unknown. {suggestion(table.title(at), COLUMNS)}"
            for at in table.numeric_columns()
            if bare(table.header[at]) not in known
        ]
    )
    refuse([f"{name}: has no column {each}." for each in _REQUIRED if table.find([each]) is None])
    if len(table.rows) < 2:
        raise InputError(f"{name}: a rule needs two levels or more.")
    numbers = table.numbers(table.key)
    refuse(
        [
            f"{table.place(row, table.key)}: is {numbers[at]:g}, but must be {at + 1}: levels count from 1."
            for at, row in enumerate(table.rows)
            if numbers[at] != at + 1
        ][:1]
    )
    times = {key: _time(table, key, model) for key in ("look_ahead", "every", "delay", "min_duration")}
    if not times["every"]:
        raise InputError(f"{name}: every, the time between reviews, must be above 0.")
    texts = {key: _text(table, key) for key in ("control", "signal", "unit")}
    refuse([f"{name}: column {key} is empty." for key in ("control", "signal") if not texts[key]])
    return RuleTable(
        control=texts["control"],
        signal=texts["signal"],
        unit=texts["unit"],
        values=table.numbers(table.require("value")).tolist(),
        thresholds=_thresholds(table),
        first=_first(table),
        **times,
    )


def _thresholds(table: Table) -> list[float]:
    column = table.require("enter_at")
    lowest, *others = table.numbers(column, gaps=True, negative=False).tolist()
    places = [table.place(row, column) for row in table.rows]
    if lowest > 0:
        raise InputError(f"{places[0]}: must be 0 or empty, as level 1 applies whenever no other does.")
    refuse([f"{places[at]}: is empty." for at, each in enumerate(others, 1) if math.isnan(each)])
    refuse(
        [
            f"{places[at]}: {higher:g} must be above the {lower:g} of the level before."
            for at, (lower, higher) in enumerate(pairwise([0.0, *others]), 1)
            if higher <= lower
        ]
    )
    return others


def _first(table: Table) -> int:
    if (column := table.find(["first"])) is None:
        return 0
    marks = list(map(words, table.cells(column)))
    refuse(
        [
            f'{table.place(row, column)}: "{row.cells[column]}" must be yes, or empty.'
            for row, mark in zip(table.rows, marks, strict=True)
            if mark not in _YES + _NO
        ]
    )
    chosen = [at for at, mark in enumerate(marks) if mark in _YES]
    if len(chosen) > 1:
        raise InputError(f"{table.place(table.rows[chosen[1]], column)}: only one level can be the first.")
    return chosen[0] if chosen else 0


def _time(table: Table, key: str, model: ModelTime) -> float:
    if (column := table.find([key])) is None:
        return 0.0
    written = table.numbers(column, gaps=True, negative=False)
    numbers = convert_times(table, column, written, stated_unit(table, column, model), model.unit).tolist()
    given = {at: each for at, each in enumerate(numbers) if not math.isnan(each)}
    _refuse_differences(table, column, given)
    return next(iter(given.values()), 0.0)


def _text(table: Table, key: str) -> str:
    if (column := table.find([key])) is None:
        return ""
    given = {at: unprotect(cell) for at, cell in enumerate(table.cells(column)) if not is_missing(cell)}
    _refuse_differences(table, column, given)
    return next(iter(given.values()), "")


def _refuse_differences(table: Table, column: int, given: dict[int, float] | dict[int, str]) -> None:
    for one, other in pairwise(given):
        if given[one] != given[other]:
            raise InputError(
                f"{table.place(table.rows[other], column)}: differs from row {table.rows[one].line}. "
                "A rule has one value for all its levels: write it once, or the same in each row."
            )
