"""Write tables as an Excel workbook, with real dates beside the model's times."""

import math
import os
import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import pandas as pd

from epicontrol.errors import InputError
from epicontrol.result.data import COLUMNS, ResultData
from epicontrol.result.destination import write_file_atomically
from epicontrol.tables.cells.time_units import count_days_if_day_or_week

_SIGNATURE = b"Written by epicontrol."
"""The comment of the workbook's zip file. A program that saves the workbook again leaves it out."""
_DATE_BESIDE = {"time": "date", "start": "start_date", "end": "end_date"}
_MOST_ROWS, _LONGEST_NAME, _WIDEST_COLUMN = 1_048_575, 31, 60


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx" and not path.is_dir()


def list_sheets(result: ResultData) -> dict[str, pd.DataFrame]:
    """A result's tables that have rows, and then its warnings and notes, by name."""
    tables = {name: getattr(result, name) for name in COLUMNS} | dict(result.tables)
    return tables | {"messages": tabulate_messages(result.warnings, result.run["notes"])}


def tabulate_messages(warnings: list[str], notes: list[str]) -> pd.DataFrame:
    rows = [*(("warning", each) for each in warnings), *(("note", each) for each in notes)]
    return pd.DataFrame(rows, columns=["kind", "text"])


def check_workbook_writable(path: Path) -> None:
    """Refuse to replace any file but a workbook that epicontrol wrote and nobody has saved since."""
    if not os.path.lexists(path):
        return
    try:
        with ZipFile(path) as archive:
            is_ours = archive.comment == _SIGNATURE and not path.is_symlink()
    except (OSError, BadZipFile):
        is_ours = False
    if not is_ours:
        raise InputError(
            f"{path}: was not written by epicontrol, or was changed since, and would be overwritten. "
            "Move it, or choose another name."
        )


def save_workbook(tables: Mapping[str, pd.DataFrame], clock: Mapping[str, Any], path: Path) -> Path:
    """Write the tables to a workbook, whole or not at all. `clock` has `start_date` and `time_unit`."""
    check_workbook_writable(path)
    write_file_atomically(path, render_workbook(tables, clock))
    return path


def render_workbook(tables: Mapping[str, pd.DataFrame], clock: Mapping[str, Any]) -> bytes:
    """Make a workbook with a sheet for each table that has rows. A very long table takes several."""
    from openpyxl import Workbook

    book, stream = Workbook(write_only=True), BytesIO()
    for name, table in tables.items():
        table = _with_dates(table, clock)
        for first in range(0, len(table), _MOST_ROWS):
            _fill_sheet(
                book.create_sheet(_name_sheet(name, book.sheetnames)), table[first : first + _MOST_ROWS]
            )
    book.save(stream)
    with ZipFile(stream, "a") as archive:
        archive.comment = _SIGNATURE
    return stream.getvalue()


def _name_sheet(name: str, taken: list[str]) -> str:
    """Shorten a table's name to what Excel allows, and number it if it is then taken."""
    endings = ("", *(f"_{number}" for number in range(2, len(taken) + 3)))
    names = (name[: _LONGEST_NAME - len(end)] + end for end in endings)
    return next(each for each in names if each.lower() not in map(str.lower, taken))


def _with_dates(table: pd.DataFrame, clock: Mapping[str, Any]) -> pd.DataFrame:
    """Turn dates that are text into real ones, and put a date beside each column of the model's times."""
    table, days = table.copy(), count_days_if_day_or_week(clock.get("time_unit", ""))
    for name, column in list(table.items()):
        if pd.api.types.is_string_dtype(column) and column.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
            table[name] = pd.to_datetime(column, errors="coerce").dt.date.fillna(column)
        beside = _DATE_BESIDE.get(str(name))
        if days and clock.get("start_date") and beside and beside not in table and column.dtype.kind in "if":
            start = date.fromisoformat(clock["start_date"])
            dates = {time: _add_days(start, time * days) for time in column.unique().tolist()}
            table.insert(list(table).index(name) + 1, beside, column.map(dates))
    return table


def _add_days(start: date, days: float) -> date | None:
    """The date on which a time falls, or None if there is no such date."""
    try:
        return start + timedelta(math.floor(days + 1e-6))
    except (OverflowError, ValueError):
        return None


def _fill_sheet(sheet: Any, table: pd.DataFrame) -> None:
    """Write a table's header and rows. Text stays text, even if it looks like a formula."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def make_cell(value: Any) -> Any:
        if isinstance(value, float) and math.isfinite(value):
            return value
        if pd.isna(value):
            return None
        if isinstance(value, int | date | datetime):
            return value
        cell = WriteOnlyCell(sheet, re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", str(value)))
        cell.data_type = "s"
        return cell

    for place, (name, column) in enumerate(table.items(), 1):
        longest = 12 if column.dtype.kind in "if" else column[:1000].map(str).str.len().max()
        width = min(max(len(str(name)), longest) + 2, _WIDEST_COLUMN)
        sheet.column_dimensions[get_column_letter(place)].width = width
    sheet.freeze_panes = "A2"
    header = [make_cell(str(name)) for name in table]
    for cell in header:
        cell.font = Font(bold=True)
    sheet.append(header)
    for row in table.astype(object).itertuples(index=False, name=None):
        sheet.append(list(map(make_cell, row)))
