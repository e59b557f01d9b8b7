"""Rows that stand for a week or a month: ISO and MMWR weeks, and dates that begin or end a period."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import date, timedelta

from epicontrol.errors import InputError
from epicontrol.tables.cells.table import DataTable, KeyColumn
from epicontrol.tables.cells.text import is_number, without_accents
from epicontrol.tables.series.withheld import could_be_count
from epicontrol.tables.source import raise_mistakes, read_choice_option, spell_option

_WEEK_WORD, _MONTH_WORD = r"(week|wk|semaine|woche|kw|semana|settimana)", r"(month|mois|monat|mes)"
_YEAR_WORD = r"(year|yr|annee|jahr|ano|anno)"
_SYSTEM = r"(iso|mmwr|cdc|epi|epidemiological|epidemiologic|calendar|kalender|melde|report|reporting)"
_WEEK_TITLE = re.compile(
    rf"({_SYSTEM} ?)?({_YEAR_WORD} ?)?({_SYSTEM} ?)?{_WEEK_WORD}( ?(number|num|no|{_SYSTEM}))?"
)
_MONTH_TITLE = re.compile(rf"({_YEAR_WORD} ?)?{_MONTH_WORD}")
_YEAR_TITLE = re.compile(rf"({_SYSTEM} ?)?{_YEAR_WORD}( ?{_SYSTEM})?")
_YEAR = r"(?P<year>(19|20|21)\d\d)"
_LETTERED = (
    re.compile(rf"{_YEAR}[-_/ ]?(w|s|kw) ?(?P<number>\d\d?)"),
    re.compile(rf"(w|s|kw) ?(?P<number>\d\d?)[-_/ ]{_YEAR}"),
)
_PLAIN = re.compile(rf"{_YEAR}([-_/ ]|(?=\d\d))(?P<number>\d\d?)")
_ENDING = re.compile(rf"\b{_WEEK_WORD} ?(end|to\b)|\b(end|fin) (of |de )?{_WEEK_WORD}")
_BEGINNING = re.compile(rf"\b{_WEEK_WORD} ?(start|begin|commenc|of\b)|\b(start|debut) (of |de )?{_WEEK_WORD}")
_SYSTEMS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}


@dataclass(frozen=True)
class CalendarPeriod:
    """The days that one row stands for, both ends included."""

    first: date
    last: date


def is_week_label(cell: str) -> bool:
    """Whether a cell can only be a week of a year, as 2020-W43 is."""
    return len(cell) < 12 and any(pattern.fullmatch(cell.lower()) for pattern in _LETTERED)


def is_week_title(title: str) -> bool:
    """Whether a simplified title names a week, as `yearweek` and `mmwr week` do."""
    return bool(_WEEK_TITLE.fullmatch(title))


def mentions_week(title: str) -> bool:
    """Whether a simplified title, such as `collection week`, has the word week."""
    return bool(re.search(rf"{_WEEK_WORD}\b", title))


def is_calendar_title(title: str) -> bool:
    """Whether a simplified title names a week, a month or a year."""
    return any(pattern.fullmatch(title) for pattern in (_WEEK_TITLE, _MONTH_TITLE, _YEAR_TITLE))


def find_period_column(header: list[str]) -> int | None:
    """The column whose title names a week or else a month, or None."""
    for pattern in (_WEEK_TITLE, _MONTH_TITLE):
        for column, title in enumerate(header):
            if pattern.fullmatch(title):
                return column
    return None


def could_name_period(cell: str) -> bool:
    return is_number(cell) or is_week_label(cell) or bool(_PLAIN.fullmatch(cell))


PERIODS = KeyColumn(
    "a column date, or time in days", find_period_column, could_name_period, is_week_label, could_be_count
)


def find_end_of_week_named(title: str) -> str | None:
    """Which day of its week a column of dates holds, by its title: "first day", "last day" or None."""
    if _ENDING.search(title):
        return "last day"
    return "first day" if _BEGINNING.search(title) else None


def read_calendar_periods(table: DataTable) -> list[CalendarPeriod] | None:
    """Each row's week or month of the calendar, or None if the key column names neither.

    The year is in the same cell, as in 2020-W43 and 202043, or in a column of its own.
    """
    cells, title = table.list_cells(table.key), table.bare_header[table.key]
    lettered, in_months = is_week_label(cells[0]), bool(_MONTH_TITLE.fullmatch(title))
    if not lettered and not in_months and not is_week_title(title):
        return None
    years = [c for c, each in enumerate(table.bare_header) if _YEAR_TITLE.fullmatch(each)]
    if years and cells[0].isdecimal() and len(cells[0]) <= 2:
        cells = [f"{year}-{cell}" for year, cell in zip(table.list_cells(years[0]), cells, strict=True)]
    elif not lettered and not _PLAIN.fullmatch(cells[0]):
        return None
    numbers = {cell: _parse_year_and_number(cell) for cell in dict.fromkeys(cells)}
    if in_months and not lettered:
        kind, periods = "a month", {cell: _find_month(*pair) for cell, pair in numbers.items()}
    else:
        system = _choose_week_system(table, lettered, list(numbers.values()))
        table.file.add_note(f"the weeks were read as {_SYSTEMS[system]}, and dated by their last day.")
        kind = f"an {system.upper()} week"
        periods = {cell: _find_week(*pair, system) for cell, pair in numbers.items()}
    raise_mistakes(
        [
            f'{table.locate_cell(row, table.key)}: "{cell}" is not {kind}.'
            for row, cell in zip(table.rows, cells, strict=True)
            if periods[cell] is None
        ]
    )
    return [period for cell in cells if (period := periods[cell])]


def _parse_year_and_number(cell: str) -> tuple[int, int]:
    """The year and the number of the week or month in a cell. The number is 0 if it holds none."""
    for pattern in (*_LETTERED, _PLAIN):
        if match := pattern.fullmatch(cell.lower()):
            return int(match["year"]), int(match["number"])
    return 2000, 0


def _find_month(year: int, month: int) -> CalendarPeriod | None:
    if not 1 <= month <= 12:
        return None
    return CalendarPeriod(date(year, month, 1), date(year, month, monthrange(year, month)[1]))


def _find_week(year: int, week: int, system: str) -> CalendarPeriod | None:
    """The days of a year's week, or None if it has no such week. In both systems week 1 holds 4 January."""
    fourth = date(year, 1, 4)
    days_into_week = fourth.weekday() if system == "iso" else fourth.isoweekday() % 7
    first = fourth + timedelta(7 * (week - 1) - days_into_week)
    return CalendarPeriod(first, first + timedelta(6)) if (first + timedelta(3)).year == year else None


def _choose_week_system(table: DataTable, lettered: bool, weeks: list[tuple[int, int]]) -> str:
    """Decide between ISO and MMWR weeks, which end one day apart in most years and six in some."""
    if option := read_choice_option(table.file, "weeks", tuple(_SYSTEMS)):
        return str(option)
    title = without_accents(table.header[table.key])
    if re.search("mmwr|cdc", title):
        return "mmwr"
    if lettered or re.search("iso|kalender|melde|^kw$", title):
        return "iso"
    # As one word, this is the name that the CDC's Epidata service and R's lubridate give to an MMWR week.
    if title == "epiweek":
        return "mmwr"
    possible = [system for system in _SYSTEMS if all(_find_week(*week, system) for week in weeks)]
    if len(possible) > 1:
        raise InputError(
            f"{table.file.name}, column {table.name_column(table.key)}: could hold {_SYSTEMS['iso']}, or "
            f'{_SYSTEMS["mmwr"]}. Write {spell_option(table.file, "weeks", "iso")}, or weeks = "mmwr".'
        )
    return possible[0] if possible else "iso"
