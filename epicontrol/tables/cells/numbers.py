"""A run of cells as numbers, with one decision on the decimal mark."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from epicontrol.errors import InputError
from epicontrol.tables.cells.grid import CellGrid
from epicontrol.tables.cells.text import (
    explain_cell_error,
    find_ambiguous_mark,
    find_decimal_marks,
    is_missing,
    is_spreadsheet_error,
    parse_number,
)
from epicontrol.tables.source import raise_mistakes, read_choice_option, spell_option

CellLocator = Callable[[int], str]
"""Gives the file, row and column of the cell with this index, for a message."""

_THREE_DECIMALS = re.compile(r"\.\d{3}$", re.MULTILINE)


def choose_decimal_mark(
    grid: CellGrid,
    cells: Sequence[str],
    locate_cell: CellLocator,
    *,
    counts: bool = False,
    totals: Sequence[str] = (),
) -> str | None:
    """Decide whether a point or a comma is the decimal mark, where a cell such as 1.234 leaves doubt.

    The evidence is, in order: the option `decimal`, these cells, their `totals`, the whole file, and its
    separator. The separator is weak evidence, so it may not turn `counts` of people into fractions. Return
    None if there is no option and no doubt, and raise `InputError` if nothing settles the doubt.
    """
    if option := read_choice_option(grid.file, "decimal", (".", ",")):
        return option
    text = "\n".join(cells)
    if _has_only_plain_numbers(text) and not _THREE_DECIMALS.search(text):
        return None
    index = next((i for i, cell in enumerate(cells) if find_ambiguous_mark(cell)), None)
    if index is None:
        return None
    mark = find_ambiguous_mark(cells[index])
    proven = find_decimal_marks(cells) or find_decimal_marks(totals) or grid.decimal_marks
    usual = _guess_mark_from_separator(grid)
    trusts_separator = (mark == "," and usual == ".") if counts else mark == usual
    if not proven and trusts_separator:
        proven = {usual}
    if len(proven) == 1:
        if mark not in proven:
            grid.file.add_note(f'"{mark}" in a number was read as separating thousands.')
        return next(iter(proven))
    other = "," if mark == "." else "."
    raise InputError(
        f'{locate_cell(index)}: "{cells[index]}" is ambiguous. If "{mark}" separates thousands, write '
        f'{spell_option(grid.file, "decimal", other)}; if it is the decimal mark, decimal = "{mark}".'
    )


def read_numbers(
    grid: CellGrid,
    cells: Sequence[str],
    locate_cell: CellLocator,
    *,
    counts: bool = False,
    gaps: bool = False,
    negative: bool = True,
    totals: Sequence[str] = (),
) -> NDArray[np.float64]:
    """Read cells as finite numbers, and refuse any that is not one.

    With `gaps`, a missing value becomes NaN. Negative numbers are refused if `negative` is false. `counts`
    says that the cells count people, and `totals` gives the cells of any rows of totals: both help to tell
    whether 1.234 has a decimal point. `locate_cell(i)` gives cell i's position, for messages.
    """
    # Repeated cells are parsed once, for speed. A workbook's are not, because the same text may be a stored
    # number in one cell and typed text in another.
    distinct = cells if grid.sheet or len(set(cells[:10_000])) > 9000 else list(dict.fromkeys(cells))
    decimal = choose_decimal_mark(
        grid, distinct, lambda i: locate_cell(cells.index(distinct[i])), counts=counts, totals=totals
    )
    values = _parse_numbers(distinct, decimal)
    if len(distinct) < len(cells):
        numbers = dict(zip(distinct, values.tolist(), strict=True))
        values = np.fromiter(map(numbers.__getitem__, cells), float, len(cells))
    unread = np.flatnonzero(np.isnan(values)).tolist()
    allowed = {cell for cell in {cells[index] for index in unread} if gaps and is_missing(cell)}
    wrong = [index for index in unread if cells[index] not in allowed]
    if not negative:
        wrong = sorted(wrong + np.flatnonzero(values < 0).tolist())
    mistakes = [f"{locate_cell(index)}: {_explain_bad_number(cells[index])}" for index in wrong[:10]]
    # `raise_mistakes` shows ten messages and only counts the rest, so empty strings stand in for those.
    raise_mistakes(mistakes + [""] * (len(wrong) - len(mistakes)))
    return values


def guess_numbers(grid: CellGrid, cells: Sequence[str]) -> NDArray[np.float64]:
    """Read cells roughly as counts, to look for totals: nothing is refused, and an unreadable cell is 0.

    The values are only evidence, and never go into a result.
    """
    mark = read_choice_option(grid.file, "decimal", (".", ","))
    if mark is None:
        marks = find_decimal_marks(cells) or grid.decimal_marks
        mark = next(iter(marks)) if len(marks) == 1 else _guess_mark_from_separator(grid)
    return np.nan_to_num(_parse_numbers(cells, mark)).clip(0, 1e15)


def _guess_mark_from_separator(grid: CellGrid) -> str:
    """The decimal mark that usually goes with a file's separator: a comma with semicolons, else a point."""
    return "," if grid.separator == ";" else "."


def _has_only_plain_numbers(text: str) -> bool:
    """Whether a whole column's text has only the characters of numbers as Python writes them."""
    return text.isascii() and not text.encode().translate(None, b"0123456789.eE+-\n")


def _parse_numbers(cells: Sequence[str], decimal: str | None) -> NDArray[np.float64]:
    """Each cell's number, or NaN where a cell holds none."""
    if decimal != "," and _has_only_plain_numbers("".join(cells)):
        with suppress(ValueError):
            values = np.fromiter(map(float, [cell or "nan" for cell in cells]), float, len(cells))
            return np.where(np.isinf(values), np.nan, values)
    return np.array([parse_number(cell, decimal) for cell in cells], dtype=float)


def _explain_bad_number(cell: str) -> str:
    """Say why a cell was refused as a number: it is a spreadsheet error, negative, not a number or empty."""
    if is_spreadsheet_error(cell):
        return explain_cell_error(cell)
    if parse_number(cell) is not None:
        return f"{cell} is negative."
    return f'"{cell}" is not a number.' if cell else "is empty."
