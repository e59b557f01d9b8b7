"""One value per age, such as a risk or a number of cases, on a model's age bands."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.ages.age_table import read_age_table, read_row_bands, select_year_columns
from epicontrol.tables.ages.labels import AgeBand, parse_age_bands, with_open_last_band
from epicontrol.tables.ages.pyramid import AgePyramid
from epicontrol.tables.ages.totals import drop_total_rows, relabel_open_ended_age_row, resolve_repeated_ages
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import reduce_to_words
from epicontrol.tables.source import Source, add_message_once, raise_mistakes, spell_option


def read_by_age(
    file: Source,
    column: str | Sequence[str] | None,
    labels: Sequence[str],
    pyramid: AgePyramid,
    *,
    kind: Literal["rate", "count"],
    transform: Callable[[Array], Any] | None = None,
    optional: bool = False,
) -> Any:
    """Read a column by age onto these age bands: a rate is averaged over people, and a count shared out.

    `column` lists the accepted names, best first. `transform` is applied before rebinning. A table's only
    column is taken whatever its name, unless the column is `optional`: then a missing name gives None.
    """
    if kind not in ("rate", "count"):
        raise InputError(f'read_by_age(): kind is "rate" or "count", not {kind!r}.')
    table = read_age_table(file)
    name = table.file.name
    chosen = _find_column(table, [column] if isinstance(column, str) else list(column or ()), optional)
    if chosen is None:
        return None
    relabel_open_ended_age_row(table, chosen)
    if kind == "count":
        resolve_repeated_ages(table, [])
        drop_total_rows(table, chosen)
    file_bands = read_row_bands(table)
    values = table.read_numbers(chosen, counts=kind == "count", negative=False)
    if transform:
        values = _transform_column(table, chosen, file_bands, values, transform)
    bands, oldest = parse_age_bands(labels, "age bands"), max(file_bands)
    if max(bands).upper > oldest.upper:
        messages = table.file.notes if oldest.lower >= 60 else table.file.warnings
        add_message_once(messages, f"{name}: its last age, {oldest}, was read as {oldest.lower:g}+.")
    file_bands = with_open_last_band(file_bands)
    if kind == "rate":
        return pyramid.find_band_shares(bands, file_bands) @ values
    counts = values @ pyramid.find_band_shares(file_bands, bands)
    if not np.isclose(counts.sum(), values.sum()):
        lost = values.sum() - counts.sum()
        table.file.add_warning(f"{lost:g} of {values.sum():g} are outside the model's age bands.")
    return counts


def _find_column(table: DataTable, names: list[str], optional: bool) -> int | None:
    """Choose the column of values to read from a table by age, and return its index.

    The file's option `column` comes first, then a title among `names`. Failing those, return None if
    `optional`, and otherwise the table's only column of numbers.
    """
    file, columns = table.file, select_year_columns(table)
    chosen = file.options.get("column")
    if isinstance(chosen, Mapping):
        chosen = next((chosen[name] for name in names if name in chosen), None)
    if chosen is not None:
        return table.require_column(str(chosen))
    if (named := table.find_column(names)) is not None:
        return named
    for name in names:
        # Let "ifr" match "ifr pct", and the reverse. This is safe because the title in the file, and not the
        # name asked for, decides whether the values are divided by 100.
        alike = [
            c
            for c, title in enumerate(table.header)
            if _without_percent_suffix(title) == _without_percent_suffix(name)
        ]
        if len(alike) == 1:
            return alike[0]
    if optional:
        return None
    if len(columns) == 1:
        if names:
            file.add_note(f"its only column, {table.name_column(columns[0])}, gave {names[0]}.")
        return columns[0]
    if not columns:
        raise InputError(f"{file.name}: has no column of numbers beside its ages.")
    titles = [table.name_column(column) for column in columns]
    raise InputError(
        f"{file.name}: has {f'no column {names[0]}' if names else 'several columns'}. Choose among "
        f"{', '.join(titles)}, as in {spell_option(file, 'column', titles[0])}."
    )


def _without_percent_suffix(title: str) -> str:
    """A column's title as lower-case words, without a final "pct" or "per cent"."""
    return re.sub(r" (pct|percent|per cent)$", "", reduce_to_words(title))


def _transform_column(
    table: DataTable, column: int, bands: list[AgeBand], values: Array, transform: Callable[[Array], Any]
) -> Array:
    """Apply a model's `transform` to a column by age, and refuse the values that it makes infinite or NaN."""
    with np.errstate(all="ignore"):
        result = np.array(transform(values), dtype=float)
    order = sorted(range(len(bands)), key=bands.__getitem__)
    # A life table closes with a probability of death of 1, which is a convention and not an infinite hazard.
    if len(order) > 1 and values[order[-1]] == 1 and np.isinf(result[order[-1]]):
        result[order[-1]] = result[order[-2]]
        table.file.add_note("the closing value of 1 was replaced by the one before.")
    raise_mistakes(
        [
            f"{table.locate_cell(row, column)}: {row.cells[column]} is out of range. If the column is not a "
            "fraction, convert it; for per cent, add % to its header."
            for row, value in zip(table.rows, result, strict=True)
            if not np.isfinite(value)
        ]
    )
    if reduce_to_words(table.header[column]) in ("qx", "nqx", "q x") and any(
        b.upper - b.lower == 5 for b in bands
    ):
        table.file.add_warning(
            f"{table.name_column(column)} was used as it is, but in a table with five-year "
            "bands it is usually the probability over five years, not one."
        )
    return result
