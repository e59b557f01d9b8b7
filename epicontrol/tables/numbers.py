"""A run of cells as numbers, with one decision on the decimal mark."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from epicontrol.errors import InputError
from epicontrol.tables.cells import decimal_marks, doubtful_mark, is_missing, to_number
from epicontrol.tables.grid import Grid
from epicontrol.tables.source import choice, refuse, spell_option, tell

Place = Callable[[int], str]


def decimal_mark(grid: Grid, cells: Sequence[str], place: Place, *, counts: bool = False) -> str | None:
    """The mark that settles 1,234 and 1.234: from the option, these cells, the file or its separator.

    The separator is weak evidence, so it may not turn `counts` of people into fractions.
    """
    if given := choice(grid.file, "decimal", (".", ",")):
        return given
    index = next((i for i, cell in enumerate(cells) if doubtful_mark(cell)), None)
    if index is None:
        return None
    mark = doubtful_mark(cells[index])
    proven = decimal_marks(cells) or grid.decimal_marks
    usual = "," if grid.separator == ";" else "."
    if not proven and (mark != usual == "." if counts else mark == usual):
        proven = {usual}
    if len(proven) == 1:
        if mark not in proven:
            tell(grid.file.notes, f'{grid.file.name}: "{mark}" in a number was read as separating thousands.')
        return next(iter(proven))
    other = "," if mark == "." else "."
    raise InputError(
        f'{place(index)}: "{cells[index]}" is ambiguous. If "{mark}" separates thousands, write '
        f'{spell_option(grid.file, "decimal", other)}; if it is the decimal mark, decimal = "{mark}".'
    )


def read_numbers(
    grid: Grid,
    cells: Sequence[str],
    place: Place,
    *,
    counts: bool = False,
    gaps: bool = False,
    negative: bool = True,
) -> NDArray[np.float64]:
    """Finite numbers, with NaN for missing ones if `gaps` are allowed. `place(i)` locates cell i."""
    decimal = decimal_mark(grid, cells, place, counts=counts)
    values, mistakes = [], []
    for index, cell in enumerate(cells):
        value = to_number(cell, decimal)
        if value is None and not (gaps and is_missing(cell)):
            mistakes.append(f"{place(index)}: " + (f'"{cell}" is not a number.' if cell else "is empty."))
        elif value is not None and value < 0 and not negative:
            mistakes.append(f"{place(index)}: {cell} is negative.")
        values.append(math.nan if value is None else value)
    refuse(mistakes)
    return np.array(values, dtype=float)
