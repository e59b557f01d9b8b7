"""Columns of times: what their headers mean, and their numbers or dates on a model's clock."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from itertools import pairwise

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.numbers import read_numbers
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.cells.table import DataTable, make_column_finder
from epicontrol.tables.cells.text import is_missing, is_number, reduce_to_words, simplify_title
from epicontrol.tables.cells.time_units import (
    UNIT_WORDS,
    explain_unit_mismatch,
    find_unit_ratio,
    parse_time_unit,
)
from epicontrol.tables.series.dates import has_time_of_day, is_serial_date, looks_like_date, read_dates
from epicontrol.tables.source import add_message_once, raise_mistakes

START = ("start", "start day", "start time", "from", "begin", "debut", "jour de debut")
TIME = ("time", "day", "days", "t", "temps", "jour", "jours")
END = ("end", "end day", "end time", "to", "until", "stop", "fin", "jour de fin")
UNIT_COLUMN = ("time unit", "time units", "unit of time", "unite de temps")

_ROLES = {
    **dict.fromkeys(("start", "starting", "from", "begin", "beginning", "debut", "first"), "start"),
    **dict.fromkeys(("end", "ending", "finish", "to", "until", "till", "stop", "fin", "last"), "end"),
    **dict.fromkeys(("", "t"), "time"),
}
_NOUNS = ("time", "temps", "date", "datum", "fecha")
_LINKS = ("in", "en", "de", "of")
_INCLUDED = re.compile(r"(?<!not )(?<!non )\b(inclusive|included|incl|inclus|incluse|last)\b")
# A time column's title may have these remarks in brackets, as in end (included), without their being units.
_NO_UNIT = re.compile(r".*\b((in|ex)cl\w*|dates?|yyyy|aaaa|iso)\b.*|t?")
_YEARS_NEAR = 10


@dataclass(frozen=True)
class ModelTime:
    """The model's unit of time and the date of its time 0, for converting a file's times and dates.

    `unit` is None if a file is read without a model. A policy's times are then converted to days where that
    is exact, and otherwise stay in the file's unit.
    """

    unit: str | None = None
    start_date: date | None = None
    starts_at_first_date: bool = False
    """For looking at a file by itself, when there is no scenario to give a `start_date`."""


NO_MODEL = ModelTime()


@dataclass(frozen=True)
class RowPeriods:
    """The start and end time of each row of a table. An end is NaN where the file gives none."""

    starts: list[float]
    ends: list[float]
    unit: str
    """The unit of these times. It is empty if the file states none, so that they are in the model's."""
    ticks: tuple[float, ...]
    """The lengths of the gaps between rows that arise if each end names the last day, or week, included."""


def classify_time_title(title: str) -> str | None:
    """Whether a simplified column title means a `start`, an `end` or a `time`, or None if it means none.

    Examples of each are `start week`, `date de fin` and `weeks`.
    """
    parts = title.split()
    rest = [word for word in parts if word not in UNIT_WORDS and word not in (*_NOUNS, *_LINKS)]
    if set(parts) <= set(_LINKS) or title in ("first", "last"):
        return None
    return _ROLES.get(" ".join(rest))


def find_time_column(header: list[str], role: str) -> int | None:
    """The column whose title means this role (`start`, `end` or `time`), or None. Dates are preferred."""
    found = [column for column, title in enumerate(header) if classify_time_title(title) == role]
    return min(found, key=lambda column: "date" not in header[column], default=None)


def find_start_column(header: list[str]) -> int | None:
    """The column of the times at which rows begin, or None.

    A plain title such as `start` or `time` is preferred to one such as `start week`.
    """
    found = [
        make_column_finder(START + TIME)(header),
        find_time_column(header, "start"),
        find_time_column(header, "time"),
    ]
    return next((column for column in found if column is not None), None)


def find_end_column(table: DataTable) -> int | None:
    """The column of the times at which rows end, or None."""
    column = table.find_column(END)
    return find_time_column(table.bare_header, "end") if column is None else column


def find_stated_time_unit(table: DataTable, column: int, model: ModelTime) -> str | None:
    """The unit of time that a file states for a column, or None.

    It may be in the column's title, in the row of units under the header, or in a column `time_unit`.
    """
    title = table.header[column]
    bracket = reduce_to_words(title).removeprefix(simplify_title(title)).strip()
    remarks = [bracket, reduce_to_words(table.units[column]) if table.units else ""]
    # Look for the unit in the title's brackets first, then in the row of units, then in the rest of the
    # title. Ignore what follows a word such as "since": the unit of "days since week 10" is days.
    for text in (*remarks, simplify_title(title)):
        parts = re.split(r"\b(?:since|after|from|depuis|apres)\b(?=.* \S)", text)[0].split() or text.split()
        units = {UNIT_WORDS[word] for word in parts if word in UNIT_WORDS}
        multiple = re.search(rf"\b(?![01]\b)\d+ ?({'|'.join(UNIT_WORDS)})\b", " ".join(parts))
        if len(units) > 1 or multiple:
            raise InputError(
                f"{table.file.name}, column {table.name_column(column)}: does not name one unit of time. "
                "Give the times in one, as in time (days)."
            )
        if unit := next(iter(units), None) or parse_time_unit(text):
            return unit
    if not _NO_UNIT.fullmatch(bracket) and not (model.unit and find_unit_ratio(bracket, model.unit)):
        add_message_once(
            table.file.warnings,
            f'{table.file.name}, column {table.name_column(column)}: "{bracket}" is no unit of time that '
            "is known, so the times were taken to be in the model's own unit.",
        )
    if (unit_column := table.find_column(UNIT_COLUMN)) is not None:
        named = {parse_time_unit(cell) for cell in table.list_cells(unit_column)}
        if len(named) > 1 or None in named:
            raise InputError(
                f"{table.file.name}, column {table.name_column(unit_column)}: "
                "must name one unit of time in every row."
            )
        return named.pop()
    _warn_of_other_units(table, model)
    return None


def _warn_of_other_units(table: DataTable, model: ModelTime) -> None:
    """Warn if a title, a footnote or a column called unit names a unit of time other than the model's.

    The times are not converted, because text such as "in weeks" could describe the values instead.
    """
    columns = [
        column
        for column, title in enumerate(table.header)
        if simplify_title(title) in ("unit", "units", "unite")
    ]
    said = [cell for column in columns for cell in table.list_cells(column)]
    said += re.findall(
        r"\b(?:in|en|units?) (\w+)", reduce_to_words(" ".join(map(str, table.grid.skipped.values())))
    )
    units = {UNIT_WORDS[reduce_to_words(text)] for text in said if reduce_to_words(text) in UNIT_WORDS}
    if model.unit and (others := sorted(unit for unit in units if find_unit_ratio(unit, model.unit) != 1)):
        table.file.add_warning(
            f"speaks of {others[0]}s, but its times were taken to be in the model's unit. "
            f"Say which they are in the header, as in {table.name_column(table.key)} ({others[0]}s)."
        )


def convert_times(table: DataTable, column: int, times: Array, unit: str | None, wanted: str | None) -> Array:
    """Convert a column's times from `unit` to the `wanted` unit, unless either is not known."""
    if unit is None or wanted is None:
        return times
    place, ratio = f"{table.file.name}, column {table.name_column(column)}", find_unit_ratio(unit, wanted)
    if ratio is None:
        raise InputError(f"{place}: {explain_unit_mismatch(unit, wanted)}")
    if ratio != 1:
        add_message_once(table.file.notes, f"{place}: {unit}s were converted to {wanted.removesuffix('s')}s.")
    with np.errstate(over="ignore"):
        converted = times * ratio.numerator / ratio.denominator
    too_large = np.flatnonzero(np.isinf(converted) & np.isfinite(times))
    raise_mistakes(
        [f"{table.locate_cell(table.rows[index], column)}: is too large a time." for index in too_large]
    )
    return converted


def refuse_week_or_month_of_year(table: DataTable, times: Array, unit: str | None) -> None:
    """Refuse weeks or months that seem to be numbered within each year, rather than counted from time 0."""
    if unit not in ("week", "month") or simplify_title(table.header[table.key]) in START + TIME:
        return
    last = 52 if unit == "week" else 12
    has_years = any(UNIT_WORDS.get(simplify_title(title)) == "year" for title in table.header)
    starts_again = any(
        before in (last, last + 1) and after == 1 and times[0] > 1
        for before, after in pairwise(times.tolist())
    )
    if has_years or starts_again or times.min() > 190_000:
        raise InputError(
            f"{table.file.name}, column {table.name_column(table.key)}: seems to hold the {unit}s of the "
            f"calendar, but {unit}s are counted from time 0. Give a column date instead."
        )


def read_periods(table: DataTable, model: ModelTime) -> RowPeriods:
    """Read each row's start and end, as numbers or as dates, into times in the model's unit."""
    end = find_end_column(table)
    cells = [""] * len(table.rows) if end is None else table.list_cells(end)
    endless = [cell.lower() in ("inf", "infinity", "∞") for cell in cells]
    cells = ["" if skip or is_missing(cell) else cell for skip, cell in zip(endless, cells, strict=True)]
    end_column = table.key if end is None else end
    if _holds_dates(table, [*table.list_cells(table.key), *filter(None, cells)], model):
        starts, ends = _convert_dates_to_days(table, end_column, cells, model)
        start_unit: str | None = "day"
        end_unit = start_unit
    else:
        starts = table.read_numbers(table.key)
        ends = read_numbers(
            table.grid, cells, lambda i: table.locate_cell(table.rows[i], end_column), gaps=True
        )
        start_unit, end_unit = (
            find_stated_time_unit(table, column, model) for column in (table.key, end_column)
        )
        start_unit, end_unit = start_unit or end_unit, end_unit or start_unit
        refuse_week_or_month_of_year(table, starts, start_unit)
    ends[endless] = math.inf
    if end is not None and _INCLUDED.search(reduce_to_words(table.header[end])):
        ends += 1
        period = end_unit or "unit of time"
        table.file.add_note(
            f"each row lasts to the close of the {period} in column {table.name_column(end)}."
        )
    wanted = model.unit
    if wanted is None and start_unit:
        wanted = "day" if find_unit_ratio(start_unit, "day") else start_unit
    starts = convert_times(table, table.key, starts, start_unit, wanted)
    ends = convert_times(table, end_column, ends, end_unit, wanted)
    ticks = [find_unit_ratio(unit, wanted) for unit in (end_unit or wanted, "day") if unit and wanted]
    return RowPeriods(
        starts.tolist(),
        ends.tolist(),
        (wanted or "") if start_unit else "",
        tuple(float(tick) for tick in ticks or [Fraction(1)] if tick),
    )


def _holds_dates(table: DataTable, cells: Collection[str], model: ModelTime) -> bool:
    """Whether a table's columns of starts and ends hold calendar dates rather than elapsed times.

    A number can be a date too: 46054 (a spreadsheet's count of days) or 20260201. It is read as one if the
    start column's title has the word "date", or if it falls within ten years of the scenario's `start_date`.
    """
    if any(looks_like_date(cell) and not is_number(cell) for cell in cells):
        return True
    if not all(is_serial_date(cell) or looks_like_date(cell) for cell in cells):
        return False
    if "date" in reduce_to_words(table.header[table.key]).split():
        return True
    if model.start_date is None:
        return False
    first = min(cells)
    if not first[:5].isdecimal():
        return False
    year = 1900 + int(first[:5]) / 365.25 if is_serial_date(first) else int(first[:4])
    return abs(year - model.start_date.year) < _YEARS_NEAR


def _convert_dates_to_days(
    table: DataTable, end_column: int, end_cells: Sequence[str], model: ModelTime
) -> tuple[Array, Array]:
    """Convert each row's start and end date to days since time 0. A missing end is NaN.

    The two columns are read together, so that both help to settle whether the day or the month comes first.
    """
    name = table.file.name
    if model.unit is not None and not find_unit_ratio("day", model.unit):
        raise InputError(f"{name}: holds dates, but the model's time unit is {model.unit}. Give times.")
    ended = [index for index, cell in enumerate(end_cells) if cell]
    entries = [(row, table.key) for row in table.rows] + [(table.rows[index], end_column) for index in ended]
    cells = [row.cells[column] for row, column in entries]
    dates = read_dates(table.file, cells, lambda index: table.locate_cell(*entries[index]))
    advice = "Give a date alone, or times as numbers."
    raise_mistakes(
        [
            f'{table.locate_cell(*entry)}: "{cell}" has a time of day. {advice}'
            for entry, cell in zip(entries, cells, strict=True)
            if has_time_of_day(cell)
        ]
    )
    origin = min(dates) if model.starts_at_first_date else model.start_date
    if origin is None:
        raise InputError(
            f"{name}: holds dates, so the scenario needs the date of time 0, as in start_date = {min(dates)}."
        )
    note = f"{name}: dates were counted from {origin}, which is time 0."
    if ended and not _INCLUDED.search(reduce_to_words(table.header[end_column])):
        note += " A row stops as its end date begins."
    add_message_once(table.file.notes, note)
    days = np.array([(day - origin).days for day in dates], dtype=float)
    last = np.full(len(table.rows), np.nan)
    last[ended] = days[len(table.rows) :]
    return days[: len(table.rows)], last
