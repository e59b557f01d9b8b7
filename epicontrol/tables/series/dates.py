"""Dates in the usual spellings of western Europe."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from epicontrol.errors import InputError
from epicontrol.tables.cells.numbers import CellLocator
from epicontrol.tables.cells.text import without_accents
from epicontrol.tables.limits import LONGEST_VALUE
from epicontrol.tables.source import DataFile, raise_mistakes, read_choice_option, spell_option

_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|^(lun|mar|mercre|jeu|vendre|same)di\b|^dimanche\b"
_CLOCK = r"[t ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?(am|pm|z|utc|[+-]\d\d:?\d\d)?$"
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)|((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)")
_SERIAL = re.compile(r"([2-7]\d{4})([.,]0+)?")


def _trim_to_date(cell: str) -> str:
    """A date cell in lower case, without its accents, weekday and time of day."""
    # The R language puts an X before a heading that starts with a digit, as in X2020.03.18, so it is dropped.
    return re.sub(rf"{_WEEKDAY}|{_CLOCK}|^x(?=\d)", "", without_accents(cell[:LONGEST_VALUE])).strip(" ,.")


def _parse_date_parts(text: str, day_first: bool) -> tuple[int, int, int] | None:
    """The year, month and day in a text such as 2020-03-18, 18/03/20 or 18 mars 2020, or None."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = map(int, match.groups() if day_first else match.group(2, 1, 3))
    else:
        tokens = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b", "", text))
        numbers = [int(token) for token in tokens if token.isdigit()]
        name = next((token for token in tokens if token.isalpha()), "")
        months = [i for i, names in enumerate(_MONTHS, 1) if re.search(rf"\b{name}", names)]
        if len(tokens) != 3 or len(numbers) != 2 or len(name) < 3 or len(months) != 1:
            return None
        day, year = numbers if numbers[0] < 1000 else numbers[::-1]
        month = months[0]
    if year < 100:
        year += 2000 if year < 69 else 1900
    return year, month, day


def looks_like_date(cell: str) -> bool:
    """Whether a cell has the form of a date. The day and the month are not checked against the calendar."""
    return len(cell) > 5 and _parse_date_parts(_trim_to_date(cell), True) is not None


def has_time_of_day(cell: str) -> bool:
    """Whether a date is followed by a time other than midnight."""
    clock = re.search(_CLOCK, without_accents(cell[:LONGEST_VALUE]))
    return clock is not None and not re.match(r".(0?0:00(?![:.0]*[1-9])|12:00(:00)? ?am)", clock[0])


def is_serial_date(cell: str) -> bool:
    """Whether a number could be a date as spreadsheets store it: a count of days, for 1954 to 2119."""
    return bool(_SERIAL.fullmatch(cell))


def read_dates(file: DataFile, cells: Sequence[str], locate_cell: CellLocator) -> list[date]:
    """Read cells as dates, all with the same order of day and month, and refuse any that is no date."""
    texts = {cell: _trim_to_date(cell) for cell in dict.fromkeys(cells)}
    day_first = _is_day_first(file, texts, cells, locate_cell)
    dates = {cell: _parse_date(text, day_first) for cell, text in texts.items()}
    if not all(dates.values()):
        wrong = [index for index, cell in enumerate(cells) if dates[cell] is None]
        raise_mistakes(
            [f'{locate_cell(index)}: "{cells[index]}" is not a date such as 2020-03-18.' for index in wrong]
        )
    if any(map(is_serial_date, texts.values())):
        file.add_note("numbers were read as spreadsheet dates, in days since 1899-12-30.")
    return [day for cell in cells if (day := dates[cell])]


def _parse_date(text: str, day_first: bool) -> date | None:
    """The date in a trimmed cell, which may be a spreadsheet's count of days, or None if there is none."""
    if match := _SERIAL.fullmatch(text):
        return date(1899, 12, 30) + timedelta(int(match[1]))
    parts = _parse_date_parts(text, day_first)
    try:
        return date(*parts) if parts and 1700 < parts[0] < 2200 else None
    except (ValueError, OverflowError):
        return None


def _is_day_first(
    file: DataFile, texts: dict[str, str], cells: Sequence[str], locate_cell: CellLocator
) -> bool:
    """Whether dates such as 03/04/2020 have the day first, by the option `dates` or a date like 18/03/2020.

    Dates that contradict one another, or that leave the order in doubt, are refused.
    """
    if order := read_choice_option(file, "dates", ("day-first", "month-first")):
        return order == "day-first"
    matches = {cell: _YEAR_LAST.fullmatch(text) for cell, text in texts.items()}
    pairs = {cell: (int(match[1]), int(match[2])) for cell, match in matches.items() if match}
    day_first = [cell for cell, (a, b) in pairs.items() if a > 12 >= b]
    month_first = [cell for cell, (a, b) in pairs.items() if b > 12 >= a]
    if day_first and month_first:
        raise InputError(
            f'{locate_cell(cells.index(month_first[0]))}: "{month_first[0]}" has its month first, but '
            f'"{day_first[0]}" has its day first. Write all the dates like 2020-03-18.'
        )
    doubtful = [cell for cell, (a, b) in pairs.items() if a != b and max(a, b) <= 12]
    if doubtful and not day_first and not month_first:
        raise InputError(
            f'{locate_cell(cells.index(doubtful[0]))}: "{doubtful[0]}" could have its day or its month '
            f'first. Write {spell_option(file, "dates", "day-first")}, or dates = "month-first"; or '
            "write the dates like 2020-03-18."
        )
    return not month_first
