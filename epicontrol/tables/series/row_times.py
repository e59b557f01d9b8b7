"""When each row of observations falls: its date or time, the days that it stands for, and its release."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.sums import Indices
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import is_number, simplify_title
from epicontrol.tables.series import weeks
from epicontrol.tables.series.dates import is_serial_date, looks_like_date, read_dates
from epicontrol.tables.series.times import (
    ModelTime,
    classify_time_title,
    convert_times,
    find_stated_time_unit,
    refuse_week_or_month_of_year,
)
from epicontrol.tables.source import read_choice_option

if TYPE_CHECKING:
    import pandas as pd

_DAYS = re.compile(r"(\d{1,7}(\.\d+)?(\n|$))+")


def is_date(cell: str) -> bool:
    """Whether a cell can only be a date, unlike 20200318, which is also a number."""
    return looks_like_date(cell) and not is_number(cell)


def number_distinct_cells(cells: Sequence[str]) -> tuple[Indices, list[str]]:
    """Number the distinct cells from 0. Return each cell's number, and the distinct cells in that order."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(positions.__getitem__, cells), np.intp, len(cells)), list(positions)


def _read_times(table: DataTable, column: int, model: ModelTime) -> "pd.Series":
    """Each row's date or, if the column holds numbers, its time in the model's unit."""
    import pandas as pd

    cells, title = table.list_cells(column), simplify_title(table.header[column])
    # Testing every cell for a date is slow, so skip it if a sample of the column holds only plain numbers.
    days = _DAYS.fullmatch("\n".join(cells[:: len(cells) // 1000 + 1])) and not is_serial_date(cells[0])
    codes, texts = number_distinct_cells([] if days else cells)
    if texts and (any(map(looks_like_date, texts)) or all(map(is_serial_date, texts))):
        first = np.unique(codes, return_index=True)[1]
        dates = read_dates(table.file, texts, lambda i: table.locate_cell(table.rows[first[i]], column))
        return pd.Series(dates, dtype="datetime64[ns]").iloc[codes]
    if title != "as of" and (classify_time_title(title) != "time" or title in ("date", "datum", "fecha")):
        place = table.locate_cell(table.rows[0], column)
        raise InputError(f'{place}: "{cells[0]}" is not a date. Days go in a column time.')
    times, unit = table.read_numbers(column), find_stated_time_unit(table, table.key, model)
    if column == table.key:
        refuse_week_or_month_of_year(table, times, unit)
    return pd.Series(convert_times(table, column, times, unit, model.unit))


def read_row_periods(table: DataTable, model: ModelTime) -> tuple["pd.Series", "pd.Series | None", bool]:
    """Read each row's date or time, and the number of days that it stands for if the file says.

    The last answer is whether the dates are the first of those days.
    """
    import pandas as pd

    if periods := weeks.read_calendar_periods(table):
        lengths = [(each.last - each.first).days + 1 for each in periods]
        return pd.Series([each.last for each in periods], dtype="datetime64[ns]"), pd.Series(lengths), False
    moments = _read_times(table, table.key, model).reset_index(drop=True)
    if moments.dtype.kind != "M":
        return moments, None, False
    if columns := list_day_columns(table):
        first, last = (_read_times(table, c, model).reset_index(drop=True) for c in columns)
        days = (last - first).dt.days
        # Where periods touch, each one's end is the next one's start, and is not among its days.
        if last.isin(first[first != last]).any():
            return first, days, True
        if (days < 0).any():
            place = table.locate_cell(table.rows[int((days < 0).argmax())], columns[1])
            raise InputError(f"{place}: is before the start of its period.")
        return moments, days + 1, table.key == columns[0]
    named = weeks.find_end_of_week_named(table.bare_header[table.key])
    dated = read_choice_option(table.file, "dated", ("first day", "last day")) or named
    if dated is None:
        return moments, None, False
    spacing = moments.drop_duplicates().sort_values().diff().dt.days.median()
    if not named and 28 <= spacing <= 31:
        return moments, moments.dt.days_in_month, dated == "first day"
    return (
        moments,
        pd.Series(7 if named or np.isnan(spacing) else int(spacing), moments.index),
        dated == "first day",
    )


def list_day_columns(table: DataTable) -> list[int]:
    """The columns with the first and the last day of each row's period, if the key is one of such a pair."""
    header, cells = table.bare_header, table.rows[0].cells
    dated = [column for column, cell in enumerate(cells) if is_date(cell)]
    firsts = [c for c in dated if re.search(r"\b(start|begin\w*|from|first|debut)\b", header[c])]
    lasts = [c for c in dated if re.search(r"\b(end(ing)?|to|until|last|fin)\b", header[c])]
    pair = [*firsts[:1], *lasts[:1]]
    return pair if len(set(pair)) == 2 and table.key in pair else []


def read_releases(
    table: DataTable, column: int | None, model: ModelTime
) -> tuple[Indices, "pd.Index | None"]:
    """Number each row's release, from the oldest, and list the releases' dates if there are several."""
    import pandas as pd

    if column is None:
        return np.zeros(len(table.rows), np.intp), None
    if weeks.is_week_label(table.rows[0].cells[column]):
        periods = weeks.read_calendar_periods(replace(table, key=column)) or []
        moments = pd.Series([each.last for each in periods], dtype="datetime64[ns]")
    else:
        moments = _read_times(table, column, model)
    release, dates = pd.factorize(moments, sort=True)
    return release, dates if len(dates) > 1 else None
