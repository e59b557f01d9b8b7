"""Tables written so that a spreadsheet runs nothing in them, and read back unchanged."""

import csv
import re
from collections.abc import Collection
from functools import cache
from os import PathLike
from typing import TYPE_CHECKING

from epicontrol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Text such as '=1, which already starts with an apostrophe, is escaped too, so that it reads back unchanged.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escape_formula(text: str) -> str:
    """Put an apostrophe before text such as `=1+1`, which a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """Take off the apostrophe that `escape_formula` puts before text such as `=1+1`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(frame: "pd.DataFrame", path: str | PathLike[str]) -> None:
    """Write a frame's columns, without its index, as UTF-8 CSV with every digit of each number."""
    import numpy as np
    import pandas as pd

    def spell_cell(value: object) -> str:
        if isinstance(value, str):
            text = escape_formula(value)
        elif pd.isna(value):
            text = ""
        else:
            text = str(value)
        # Cells with semicolons or tabs are quoted too, because some spreadsheets split on those characters.
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text

    def spell_column(column: "pd.Series") -> list[str]:
        """A column's cells as CSV text. Times and labels repeat, so each distinct one is spelt once."""
        if column.dtype == float:
            # Floats are compared by their bits, so that 0.0 and -0.0 keep their own spellings.
            bits, places = np.unique(column.to_numpy().view(np.int64), return_inverse=True)
            # NaN, the only float that differs from itself, is written as an empty cell.
            spelt = ["" if number != number else repr(number) for number in bits.view(float).tolist()]
            return np.array(spelt, dtype=object)[places].tolist()
        cells = np.asarray(column).tolist() if column.dtype == "str" else column.tolist()
        return list(map(cache(spell_cell) if set(map(type, cells)) == {str} else spell_cell, cells))

    columns = [spell_column(column) for _, column in frame.items()]
    rows = [map(spell_cell, frame.columns), *zip(*columns, strict=True)]
    text = "\n".join([row or '""' for row in map(",".join, rows)]) + "\n"
    with open(path, "w", encoding="utf-8", newline="") as stream:
        stream.write(text)


def read_csv(path: str | PathLike[str], text_columns: Collection[str] = ()) -> "pd.DataFrame":
    """Read back a frame that `write_csv` wrote. `text_columns` stay text even if they look like numbers."""
    import pandas as pd

    try:
        with open(path, encoding="utf-8-sig", newline="") as stream:
            rows = [row for row in csv.reader(stream) if row]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{path}: is not a UTF-8 CSV file.") from None
    if not rows:
        raise InputError(f"{path}: is empty.")
    for line, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"{path}, row {line}: has {len(row)} cells, but the header has {len(rows[0])}.")
    columns = {}
    for title, *cells in zip(*rows, strict=True):
        name = unescape_formula(title)
        values = None if name in text_columns else _parse_column(cells)
        columns[name] = pd.Series(list(map(unescape_formula, cells)), dtype=str) if values is None else values
    return pd.DataFrame(columns)


_WRITTEN_FLOAT = re.compile(r"(-?(inf|(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?))?")


def _parse_column(cells: list[str]) -> list[bool] | list[int] | list[float] | None:
    """A column's cells as truth values, integers or floats, or None if the column is text."""
    if cells and set(cells) <= {"True", "False"}:
        return [cell == "True" for cell in cells]
    if not all(map(_WRITTEN_FLOAT.fullmatch, cells)):
        return None
    if all(cell.lstrip("-").isdigit() for cell in cells):
        return list(map(int, cells))
    return [float(cell or "nan") for cell in cells]
