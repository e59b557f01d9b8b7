"""Keep one row for each age: no totals, subtotals or second places."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.ages.labels import AgeBand, find_finest_bands, parse_age_band, parse_age_bands
from epicontrol.tables.cells.grid import FileRow, SkipReason
from epicontrol.tables.cells.numbers import guess_numbers
from epicontrol.tables.cells.sums import Array, measure_sum_error
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import (
    is_missing,
    is_number,
    is_total_label,
    is_total_word_also_a_place,
    reduce_to_words,
)
from epicontrol.tables.source import join_first_few, spell_where_option

_OPEN = ("y open", "open ended age class")


def resolve_repeated_ages(table: DataTable, besides: list[int | None]) -> None:
    """Where each age has several rows, as by region, keep those of the total or ask which rows are meant.

    `besides` lists columns, such as sex, that may keep several rows per age: one for men and one for women.
    """
    while _has_repeated_ages(table, besides):
        levels = {
            c: list(dict.fromkeys(table.list_cells(c))) for c in range(len(table.header)) if c != table.key
        }
        ages = table.list_cells(table.key)
        varying = [
            column
            for column, values in levels.items()
            if column not in besides and 1 < len(values) <= len(ages) / 2
            if len(set(zip(ages, table.list_cells(column), strict=True))) > len(set(ages))
        ]
        named = {c: [name for name in levels[c] if is_total_label(name) or name == "T"] for c in varying}
        column = next(
            (
                c
                for c in varying
                if len(named[c]) == 1 and _find_total_label(table, c, varying) == named[c][0]
            ),
            None,
        )
        if column is None:
            if varying:
                _refuse_repeated_ages(table, varying, levels)
            return
        if is_total_word_also_a_place(total := named[column][0]):
            title = table.name_column(column)
            table.file.add_warning(
                f"{title} = {total} adds up the other rows, so only its rows were used, "
                f"but it may be a place. Choose, as in {spell_where_option(table.file, title, total)}."
            )
        table.keep_rows(column, named[column])


def _has_repeated_ages(table: DataTable, besides: list[int | None]) -> bool:
    """Whether ages have two or more rows each on average, even within each value of the columns `besides`."""
    keys = set(zip(*(table.list_cells(c) for c in (table.key, *besides) if c is not None), strict=True))
    return len(table.rows) > 3 and len(keys) <= len(table.rows) / 2


def _refuse_repeated_ages(table: DataTable, varying: list[int], levels: dict[int, list[str]]) -> None:
    """Raise an `InputError` that says by which column the ages repeat, and asks the user to choose rows."""

    def rank_column_by_clarity(column: int) -> tuple[bool, int, int]:
        """A sort key for choosing the column to quote in the error. Columns of names rank above codes."""
        names = levels[column]
        if is_number(names[0]):
            return False, -len(names), 0
        return True, len(names), -sum(letter.isdigit() for letter in names[0])

    column = max(varying, key=rank_column_by_clarity)
    table.refuse_errors(column)
    whole = _find_total_label(table, column, varying)
    where = spell_where_option(table.file, table.name_column(column), whole or levels[column][0])
    hint = f"{whole} is the sum of the others. " if whole else ""
    raise InputError(
        f"{table.file.name}: each age has several rows, by {table.name_column(column)} "
        f"({join_first_few(levels[column])}). {hint}Choose, as in {where}."
    )


def _find_total_label(table: DataTable, column: int, label_columns: list[int]) -> str | None:
    """The label in a column whose rows add up all the other labels' rows at every age, or None."""
    names, level = np.unique(table.list_cells(column), return_inverse=True)
    ages, age = np.unique(table.list_cells(table.key), return_inverse=True)
    if len(names) < 3:
        return None
    for count in table.find_numeric_columns(besides=label_columns)[-3:]:
        values = guess_numbers(table.grid, table.list_cells(count))
        sizes = np.bincount(level, values)
        top = level == sizes.argmax()
        largest, others = (
            np.bincount(age[rows], values[rows], len(ages)).astype(float) for rows in (top, ~top)
        )
        if (
            math.isclose(2 * sizes.max(), sizes.sum() or 1, rel_tol=1e-3)
            and measure_sum_error(largest, others[None]) < 0.01
        ):
            return str(names[sizes.argmax()])
    return None


def relabel_open_ended_age_row(table: DataTable, column: int) -> None:
    """Give Eurostat's row Y_OPEN a band such as 100+, which starts after the last age that has a value.

    The empty rows of older ages are dropped.
    """
    opened = [row for row in table.rows if reduce_to_words(row.cells[table.key]) in _OPEN]
    with_values = [
        parse_age_band(row.cells[table.key]) for row in table.rows if not is_missing(row.cells[column])
    ]
    if len(opened) != 1 or not any(with_values):
        return
    end = max(band.upper for band in with_values if band)
    kept = []
    for row in table.rows:
        band = parse_age_band(row.cells[table.key])
        if row is opened[0] and math.isfinite(end):
            cells = [*row.cells[: table.key], f"{end:g}+", *row.cells[table.key + 1 :]]
            kept.append(FileRow(row.line, cells))
        elif (band and band.lower >= end) or (row is opened[0] and is_missing(row.cells[column])):
            continue
        else:
            kept.append(row)
    table.rows = kept


def drop_total_rows(table: DataTable, column: int) -> None:
    """Drop the rows of a table by age that are totals or subtotals of other rows.

    A row that stays in doubt is kept, so that the check of the age bands refuses it later.
    """
    labels = table.list_cells(table.key)
    with suppress(InputError):
        parse_age_bands(labels, "")
        return
    parsed = [parse_age_band(label) for label in labels]
    bands = [band for band in parsed if band]
    if not bands or len(set(bands)) < len(bands):
        return
    try:
        parse_age_bands([label for label in labels if parse_age_band(label)], "")
        cover = bands
    except InputError:
        cover = find_finest_bands(bands) or []
    if len(cover) < 2:
        return
    values = table.read_numbers(column, counts=True, gaps=True)
    counts = {band: value for band, value in zip(parsed, values, strict=True) if band and band in cover}
    everyone = sum(counts.values())
    slack = _find_rounding_unit(values) * (len(cover) + 1) / 2

    def agrees_with_total(value: float, total: float) -> bool:
        """Whether a value equals a total, allowing for the rounding of the counts that were added up."""
        return abs(value - total) <= min(slack, 0.01 * total) + 1e-9 * total

    totals = replace(table, rows=[row for row in table.totals if is_number(row.cells[column])])
    stated = [
        *totals.read_numbers(column, counts=True),
        *(v for b, v in zip(parsed, values, strict=True) if not b),
    ]
    # If the age bands already add up to a total that the file states, nobody is missing. A row whose label is
    # not an age, such as "Median age", is then not a count of people and can be dropped.
    complete = math.isinf(max(cover).upper) and any(agrees_with_total(value, everyone) for value in stated)
    kept = []
    for row, band, value in zip(table.rows, parsed, values, strict=True):
        if band is None and agrees_with_total(value, everyone):
            reason: SkipReason = "total"
        elif band is None and complete:
            reason = "not an age"
        elif band and band not in counts and _is_subtotal(band, value, counts, slack):
            reason = "total"
        else:
            kept.append(row)
            continue
        table.grid.skip_row(row, reason)
        if agrees_with_total(value, everyone):
            table.totals = [*table.totals, row]
        if any(other.line == row.line and other is not row for other in table.rows):
            # In a file with ages across the header, several table rows come from one line of the file. Only
            # one cell of that line was dropped, so report an ignored column instead of a skipped line.
            del table.grid.skipped[row.line]
            table.file.add_note(f"ignored column {row.cells[table.key]}: {reason}.")
    table.rows = kept
    table.grid.note_skipped_rows()


def _find_rounding_unit(values: Array) -> float:
    """The unit, such as 1000 or 0.1, to which all the values seem to be rounded, or 0 if there is none."""
    known = values[np.isfinite(values) & (np.abs(values) < 1e15)]
    units = (1000, 100, 10, 5, 1, 0.1, 0.01, 0.001)
    return next((u for u in units if np.allclose(known / u, np.round(known / u), rtol=0, atol=1e-6)), 0.0)


def _is_subtotal(band: AgeBand, value: float, counts: dict[AgeBand, float], slack: float) -> bool:
    """Whether `value`, the count for the wide age band `band`, could be a subtotal of the finer `counts`.

    It must be at least the sum of the bands wholly within it, and at most the sum of all that it overlaps,
    give or take `slack` for rounding.
    """
    oldest = max(counts)
    upper = math.inf if band.upper >= oldest.upper else band.upper
    within = [n for other, n in counts.items() if band.lower <= other.lower and other.upper <= upper]
    touched = [n for other, n in counts.items() if band.lower < other.upper and other.lower < upper]
    slack = min(slack, 0.01 * value + 1) + 1e-9 * value
    return bool(within) and sum(within) - slack <= value <= sum(touched) + slack
