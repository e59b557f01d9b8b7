"""Parameter tables: one row per parameter, with its value, unit, meaning and source."""

import re
import tomllib
from dataclasses import dataclass
from typing import Any

from epicontrol.errors import InputError
from epicontrol.tables.cells.grid import CellGrid, FileRow
from epicontrol.tables.cells.numbers import choose_decimal_mark
from epicontrol.tables.cells.table import DataTable, KeyColumn, make_column_finder, read_table
from epicontrol.tables.cells.text import (
    explain_cell_error,
    is_number,
    is_spreadsheet_error,
    normalise_text,
    parse_number,
    reduce_to_words,
)
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.source import Source, raise_mistakes

Value = float | bool | str | tuple[Any, ...] | None


@dataclass(frozen=True)
class Parameter:
    """One row of a parameter table: a model parameter's name and value, and what describes it."""

    name: str
    value: Value
    unit: str = ""
    meaning: str = ""
    source: str = ""
    symbol: str = ""
    allowed: str = ""
    per: str = ""
    from_data: str = ""


_NAME = ("name", "parameter", "parameter name", "parameters", "key", "nom", "parametre", "parametres")
_VALUE = ("value", "values", "default", "estimate", "valeur", "valeurs")
_DETAILS = {
    "unit": ("unit", "units", "unite", "unites"),
    "meaning": ("meaning", "description", "definition", "signification", "sens"),
    "source": ("source", "sources", "reference"),
    "symbol": ("symbol", "symbole"),
    "allowed": ("allowed", "autorise", "valeurs permises"),
    "per": ("per", "par"),
    "from_data": ("from_data",),
}
_TRUTH = {"true": True, "vrai": True, "false": False, "faux": False}

NAMES = KeyColumn(
    "a header with the columns name and value",
    lambda header: None if make_column_finder(_VALUE)(header) is None else make_column_finder(_NAME)(header),
    lambda cell: bool(re.fullmatch(r"[^\W\d][\w.-]*", cell)) and reduce_to_words(cell) != "total",
)


def read_parameters(file: Source | CellGrid) -> list[Parameter]:
    """Read a table with a row for each parameter. The mistakes in its rows are raised together."""
    table = read_table(file, NAMES)
    column = table.find_column(_VALUE)
    if column is None or table.find_column(_NAME) is None:
        raise InputError(f"{table.file.name}: needs {NAMES.expected}.")
    details = {
        field: index for field, names in _DETAILS.items() if (index := table.find_column(names)) is not None
    }
    decimal = choose_decimal_mark(
        table.grid, table.list_cells(column), lambda i: table.locate_cell(table.rows[i], column)
    )
    parameters, mistakes = [], []
    lines: dict[str, int] = {}
    for row in table.rows:
        name = row.cells[table.key]
        if not name:
            mistakes.append(f"{table.locate_cell(row, table.key)}: is empty.")
        elif len(row.filled_cells) == 1 and not NAMES.holds(name):
            mistakes.append(
                f'{table.locate_cell(row, table.key)}: "{name}" must be two cells, a name and a value.'
            )
        elif lines.setdefault(name, row.line) != row.line:
            mistakes.append(f"{table.locate_cell(row, table.key)}: {name} is already on row {lines[name]}.")
        try:
            _refuse_unquoted_decimal_comma(table, row, column)
            value = _parse_value(row.cells[column], decimal)
        except ValueError as error:
            mistakes.append(f"{table.locate_cell(row, column)}: {error}")
        else:
            texts = {field: unescape_formula(row.cells[index]) for field, index in details.items()}
            parameters.append(Parameter(name, value, **texts))
    raise_mistakes(mistakes)
    return parameters


def _refuse_unquoted_decimal_comma(table: DataTable, row: FileRow, column: int) -> None:
    """Raise `ValueError` if an unquoted decimal comma has cut a value in two.

    In a CSV file, `3,3` leaves 3 as the value and 3 as the unit. A unit of 1 is a real one, though.
    """
    value, after = [*row.cells, ""][column : column + 2]
    split = table.grid.separator == "," and value.lstrip("-").isdigit() and after.isdigit() and after != "1"
    if split and table.find_column(_DETAILS["unit"]) == column + 1:
        raise ValueError(f"{value},{after} is cut in two by its comma. Write it without one.")


def _parse_value(cell: str, decimal: str | None) -> Value:
    """A parameter's cell as a number, truth value, tuple or text, or None if empty. 1/4 is read as 0.25."""
    text = normalise_text(cell)
    if not text:
        return None
    if (number := parse_number(cell, decimal)) is not None:
        return number
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.startswith("["):
        return _parse_list(text)
    top, _, bottom = (part.strip() for part in text.partition("/"))
    if is_number(top) and is_number(bottom):
        numerator, denominator = parse_number(top, decimal), parse_number(bottom, decimal)
        if numerator is None or not denominator:
            raise ValueError(f"{cell} divides by zero.")
        return numerator / denominator
    if is_spreadsheet_error(cell) or re.fullmatch(r"#[A-Z/0]+[!?]?", text):
        raise ValueError(explain_cell_error(cell))
    return float(text) if text.lower() in ("inf", "+inf", "-inf") else unescape_formula(cell)


def _parse_list(text: str) -> Value:
    """Parse a list such as [0.7, 0.3] or ["0-59", "60+"] into a tuple, which may be nested."""

    def convert_to_value(item: Any) -> Value:
        """A parsed TOML item as a parameter's value: lists become tuples, and integers floats."""
        if isinstance(item, list):
            return tuple(map(convert_to_value, item))
        if not isinstance(item, str | int | float):
            raise ValueError
        return item if isinstance(item, str | bool) else float(item)

    try:
        return convert_to_value(tomllib.loads("value = " + re.sub("[“”]", '"', text))["value"])
    except (ValueError, OverflowError, RecursionError):
        raise ValueError(f'{text} is not a list such as [0.7, 0.3] or ["0-59", "60+"].') from None
