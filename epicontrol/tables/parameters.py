"""Parameter tables: one row per parameter, with its value, unit, meaning and source."""

import re
import tomllib
from dataclasses import dataclass
from typing import Any

from epicontrol.errors import InputError
from epicontrol.tables.cells.grid import Grid, Row
from epicontrol.tables.cells.numbers import decimal_mark
from epicontrol.tables.cells.table import Key, Table, first_of, read_table
from epicontrol.tables.cells.text import explain_error, is_error, is_number, plain, to_number, words
from epicontrol.tables.export import unprotect
from epicontrol.tables.source import Source, refuse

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

NAMES = Key(
    "a header with the columns name and value",
    lambda header: None if first_of(_VALUE)(header) is None else first_of(_NAME)(header),
    lambda cell: bool(re.fullmatch(r"[^\W\d][\w.-]*", cell)) and words(cell) != "total",
)


def read_parameters(file: Source | Grid) -> list[Parameter]:
    """Read a table with a row for each parameter. The mistakes in its rows are raised together."""
    table = read_table(file, NAMES)
    column = table.find_column(_VALUE)
    if column is None or table.find_column(_NAME) is None:
        raise InputError(f"{table.file.name}: needs {NAMES.expected}.")
    details = {
        field: index for field, names in _DETAILS.items() if (index := table.find_column(names)) is not None
    }
    decimal = decimal_mark(
        table.grid, table.list_cells(column), lambda i: table.locate_cell(table.rows[i], column)
    )
    parameters, mistakes = [], []
    lines: dict[str, int] = {}
    for row in table.rows:
        name = row.cells[table.key]
        if not name:
            mistakes.append(f"{table.locate_cell(row, table.key)}: is empty.")
        elif len(row.filled) == 1 and not NAMES.holds(name):
            mistakes.append(
                f'{table.locate_cell(row, table.key)}: "{name}" must be two cells, a name and a value.'
            )
        elif lines.setdefault(name, row.line) != row.line:
            mistakes.append(f"{table.locate_cell(row, table.key)}: {name} is already on row {lines[name]}.")
        try:
            _check_not_split(table, row, column)
            value = _value(row.cells[column], decimal)
        except ValueError as error:
            mistakes.append(f"{table.locate_cell(row, column)}: {error}")
        else:
            texts = {field: unprotect(row.cells[index]) for field, index in details.items()}
            parameters.append(Parameter(name, value, **texts))
    refuse(mistakes)
    return parameters


def _check_not_split(table: Table, row: Row, column: int) -> None:
    """Raise `ValueError` if an unquoted decimal comma has cut a value in two.

    In a CSV file, `3,3` leaves 3 as the value and 3 as the unit. A unit of 1 is a real one, though.
    """
    value, after = [*row.cells, ""][column : column + 2]
    split = table.grid.separator == "," and value.lstrip("-").isdigit() and after.isdigit() and after != "1"
    if split and table.find_column(_DETAILS["unit"]) == column + 1:
        raise ValueError(f"{value},{after} is cut in two by its comma. Write it without one.")


def _value(cell: str, decimal: str | None) -> Value:
    """A parameter's cell as a number, truth value, tuple or text, or None if empty. 1/4 is read as 0.25."""
    text = plain(cell)
    if not text:
        return None
    if (number := to_number(cell, decimal)) is not None:
        return number
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.startswith("["):
        return _array(text)
    top, _, bottom = (part.strip() for part in text.partition("/"))
    if is_number(top) and is_number(bottom):
        numerator, denominator = to_number(top, decimal), to_number(bottom, decimal)
        if numerator is None or not denominator:
            raise ValueError(f"{cell} divides by zero.")
        return numerator / denominator
    if is_error(cell) or re.fullmatch(r"#[A-Z/0]+[!?]?", text):
        raise ValueError(explain_error(cell))
    return float(text) if text.lower() in ("inf", "+inf", "-inf") else unprotect(cell)


def _array(text: str) -> Value:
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
