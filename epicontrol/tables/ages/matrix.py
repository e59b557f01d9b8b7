"""A square table of ages by ages: with labels on both sides, on one or on none, or a row per pair."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.ages.age_table import read_age_table
from epicontrol.tables.ages.labels import (
    OLDEST,
    AgeBand,
    is_age_label,
    parse_age_band,
    parse_age_bands,
    with_open_last_band,
)
from epicontrol.tables.cells.grid import CellGrid, FileRow
from epicontrol.tables.cells.numbers import read_numbers
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.cells.table import choose_value_column, is_remark
from epicontrol.tables.cells.text import is_missing, is_number, is_total_label, parse_number, reduce_to_words
from epicontrol.tables.source import add_message_once, raise_mistakes, read_choice_option, spell_option

# 21 five-year bands (0-4 to 100+) cover every age, so a contact matrix with more rows must have finer bands.
_MOST_FIVE_YEAR_BANDS = 21
# A contact matrix with no labels and at least this many rows is taken to have one row per year of age,
# because that many two-year bands would go beyond the age `OLDEST`.
_FEWEST_SINGLE_YEARS = OLDEST // 2 + 1


@dataclass(frozen=True, eq=False)
class ContactMatrix:
    """The daily contacts of one person in each row's age band with people in each column's. Ages increase."""

    bands: list[AgeBand]
    values: Array


def read_contact_matrix(grid: CellGrid) -> ContactMatrix:
    """Read a contact matrix on the file's own age bands, from a square table or a row per pair of ages."""
    file = grid.file
    values, row_bands, column_bands = (
        _read_age_pairs(grid) if is_age_pair_list(grid) else _read_square_matrix(grid)
    )
    if row_bands and column_bands and sorted(row_bands) != sorted(column_bands):
        down = ", ".join(map(str, sorted(set(row_bands) - set(column_bands))))
        across = ", ".join(map(str, sorted(set(column_bands) - set(row_bands))))
        raise InputError(f"{file.name}: the rows have ages {down} where the columns have {across}.")
    labelled = row_bands or column_bands
    bands = labelled or _assume_age_bands(grid, len(values))
    if (
        labelled
        and "bands" in file.options
        and sorted(_read_bands_option(grid, len(values))) != sorted(bands)
    ):
        raise InputError(f"{file.name}: its own age labels differ from the option bands. Leave one out.")
    if min(bands).lower > 0:
        raise InputError(f"{file.name}: there is a gap: age {AgeBand(0, min(bands).lower)} is missing.")
    if not values.any():
        raise InputError(f"{file.name}: has no contacts at all.")
    rows, columns = (np.argsort([band.lower for band in side or bands]) for side in (row_bands, column_bands))
    values = values[np.ix_(rows, columns)]
    return ContactMatrix(
        sorted(bands), values.T if read_choice_option(file, "transpose", (True, False)) else values
    )


def _read_bands_option(grid: CellGrid, size: int) -> list[AgeBand]:
    """The age bands that the file's option `bands` lists, one for each of the matrix's `size` rows."""
    labels = grid.file.options["bands"]
    if not isinstance(labels, list | tuple) or len(labels) != size:
        raise InputError(f"{grid.file.name}: option bands must list {size} age bands, one for each row.")
    return with_open_last_band(parse_age_bands(labels, f"{grid.file.name}, option bands"))


def _assume_age_bands(grid: CellGrid, size: int) -> list[AgeBand]:
    """The age bands of a contact matrix with no labels: the option `bands`, or else a guess from its size.

    A small matrix is taken to have five-year bands, and a large one single years.
    """
    file = grid.file
    if "bands" in file.options:
        return _read_bands_option(grid, size)
    example = spell_option(file, "bands", ["0-17", "18-64", "65+"])
    if _FEWEST_SINGLE_YEARS <= size <= OLDEST:
        file.add_note(f"has no age labels, so it was read as single years, 0 to {size - 1}+.")
        return with_open_last_band([AgeBand(age, age + 1) for age in range(size)])
    if size > _MOST_FIVE_YEAR_BANDS:
        raise InputError(f"{file.name}: has {size} rows and no age labels. List them, as in {example}.")
    bands = with_open_last_band([AgeBand(5 * index, 5 * index + 5) for index in range(size)])
    add_message_once(
        file.notes if bands[-1].lower >= 60 else file.warnings,
        f"{file.name}: has no age labels, so it was read as five-year bands, {bands[0]} to {bands[-1]}. "
        f"Other bands can be listed, as in {example}.",
    )
    return bands


def _is_counting_up(cells: list[str]) -> bool:
    """Whether cells run like 0, 5, 10 or 1, 2, 3 or V1, V2, V3, as labels do and contact rates do not."""
    bands = [parse_age_band(cell.removeprefix("V")) for cell in cells]
    ages = [band.lower for band in bands if band]
    return len(ages) == len(cells) > 1 and ages[0] <= 1 and all(a < b for a, b in pairwise(ages))


def _parse_side_labels(grid: CellGrid, labels: list[str], places: list[str]) -> list[AgeBand] | None:
    """The age bands along one side of a matrix, or None if its labels only number the rows or columns."""
    numbered = [re.fullmatch(r"(?:[^\W\d]+[ _.]?|\[,?)?(\d+)(?:\.0|,?\])?", label) for label in labels]
    positions = [int(match[1]) for match in numbered if match]
    size = len(labels)
    single_years = size > _MOST_FIVE_YEAR_BANDS and positions == list(range(size))
    if not any(labels) or (positions in (list(range(size)), list(range(1, size + 1))) and not single_years):
        return None
    if not any(map(parse_age_band, labels)):
        if "bands" in grid.file.options:
            return None
        example = spell_option(grid.file, "bands", ["0-17", "18-64", "65+"])
        raise InputError(f'{places[0]}: "{labels[0]}" is not an age band. List the bands, as in {example}.')
    return with_open_last_band(parse_age_bands(labels, places[0], places=places))


def _read_square_matrix(grid: CellGrid) -> tuple[Array, list[AgeBand] | None, list[AgeBand] | None]:
    """Read a square table of contacts. Return its values, and the age bands of its rows and of its columns.

    A side with no age labels gives None. Rows and columns of totals are left out.
    """
    name = grid.file.name
    header, body = _split_header_from_body(grid)
    used = [c for c in range(len(body[0].cells)) if any(row.cells[c] for row in body)]
    titles = header.cells if header else [""] * len(body[0].cells)
    side = _find_label_column(body, used, titles)
    columns = [c for c in used if c != side]
    if (
        side == 0
        and titles[0]
        and not titles[columns[-1]]
        and len(list(filter(None, titles))) == len(columns)
    ):
        # R's write.table leaves out a matrix's corner cell, which shifts the header one column to the left.
        titles = ["", *titles]
    extra = [c for c in columns if titles[c] and not parse_age_band(titles[c])]
    if len(columns) - len(extra) != len(body) or not any(map(parse_age_band, titles)):
        extra = [
            c for c in columns if is_total_label(titles[c]) or not any(is_number(r.cells[c]) for r in body)
        ]
    if extra:
        ignored = ", ".join(titles[c] or str(c + 1) for c in extra)
        grid.file.add_note(f"ignored column {ignored}, which is not an age band.")
        columns = [c for c in columns if c not in extra]
    if len(columns) != len(body):
        short = [row for row in body if not all(row.cells[c] for c in columns)]
        odd = short if 2 * len(short) <= len(body) else [row for row in body if row not in short]
        raise InputError(
            f"{name}: a contact matrix must be square, but this has {len(body)} rows "
            f"(rows {body[0].line} to {body[-1].line}) and {len(columns)} columns of numbers."
            + (f" Row {odd[0].line} differs in length from the others." if odd else "")
        )

    def locate_value(index: int) -> str:
        row, column = body[index // len(columns)], columns[index % len(columns)]
        return f"{name}, row {row.line}, column {titles[column] or column + 1}"

    values = read_numbers(grid, [row.cells[c] for row in body for c in columns], locate_value, negative=False)
    values = values.reshape(len(body), -1)
    if _has_total_margins(values) and not (side is not None and is_age_label(body[-1].cells[side])):
        grid.skip_row(body.pop(), "total")
        grid.note_skipped_rows()
        grid.file.add_note(f"ignored column {columns.pop() + 1}, which is the total of the others.")
        values = values[:-1, :-1]
    row_bands = column_bands = None
    if side is not None:
        places = [f"{name}, row {row.line}, column {side + 1}" for row in body]
        row_bands = _parse_side_labels(grid, [row.cells[side] for row in body], places)
    if header and (row_bands is None or any(parse_age_band(titles[c]) for c in columns)):
        places = [f"{name}, row {header.line}, column {c + 1}" for c in columns]
        column_bands = _parse_side_labels(grid, [titles[c] for c in columns], places)
    return values, row_bands, column_bands


def _has_total_margins(values: Array) -> bool:
    """Whether a matrix's last row and last column are the totals of the others."""
    inner = values[:-1, :-1]
    margins = np.concatenate([values[-1, :-1], values[:-1, -1]])
    sums = np.concatenate([inner.sum(axis=0), inner.sum(axis=1)])
    return len(inner) > 1 and bool(inner.any()) and np.allclose(margins, sums, rtol=0.01)


def _split_header_from_body(grid: CellGrid) -> tuple[FileRow | None, list[FileRow]]:
    """Find a matrix's row of column labels, if any, and its rows of numbers, skipping titles and notes."""

    def is_row_of_numbers(row: FileRow) -> bool:
        values = sum(is_number(cell) or is_missing(cell) for cell in row.filled_cells)
        return any(map(is_number, row.filled_cells)) and values >= max(2, len(row.filled_cells) / 2)

    rows = grid.rows
    start = next((i for i, row in enumerate(rows) if is_row_of_numbers(row)), None)
    if start is None:
        raise InputError(f"{grid.file.name}: has no rows of numbers, so it is not a contact matrix.")
    first = rows[start].filled_cells
    last = max(i for i, row in enumerate(rows) if is_row_of_numbers(row))
    width = sum(map(is_number, rows[last].cells))
    above = [row for row in rows[:start] if len(row.filled_cells) >= width - 1 and len(row.filled_cells) > 1]
    labelled = [row for row in above if sum(map(is_age_label, row.cells)) > 1]
    header = (labelled or above)[-1] if above else None
    ages = first if parse_age_band(first[0]) else first[1:]
    # A first row of up to three numbers that count up, such as 1, 2, could be contact rates rather than
    # column labels. Take it for labels only if its first cell is not a number (an empty corner, say), or if
    # it starts at 0 and the rows below it already make a square.
    sure = (
        len(ages) > 3
        or not is_number(rows[start].cells[0])
        or (first[0] == "0" and last - start == len(ages))
    )
    fewest_rows = len(ages) if len(ages) < 4 else len(ages) - 1
    if not labelled and _is_counting_up(ages) and sure and last - start >= fewest_rows:
        header, start = rows[start], start + 1
    elif header and not labelled and len(header.filled_cells) < min(width, last - start + 1):
        header = None
    body = []
    for index, row in enumerate(rows):
        if row is header:
            continue
        if index < start and not (header and row.line > header.line and is_age_label(row.filled_cells[0])):
            grid.skip_row(row, "title")
        elif any(map(is_total_label, row.filled_cells[:1] + row.filled_cells[-1:])):
            grid.skip_row(row, "total")
        elif not is_age_label(row.filled_cells[0]) and is_remark(row, below=index > last):
            grid.skip_row(row, "footnote")
        else:
            body.append(row)
    if not body:
        raise InputError(f"{grid.file.name}: has a header but no rows of data.")
    if header:
        grid.refuse_errors(header)
    for row in body:
        grid.refuse_errors(row)
    grid.note_skipped_rows()
    return header, body


def _find_label_column(body: list[FileRow], used_columns: list[int], titles: list[str]) -> int | None:
    """The column that labels a matrix's rows with ages, names or row numbers, or None if there is none."""
    for column in used_columns:
        if 2 * sum(is_age_label(row.cells[column]) for row in body) >= len(body):
            return column
    first = [row.cells[used_columns[0]] for row in body]
    if all(parse_number(cell) is None for cell in first):
        return used_columns[0]
    spare = len(used_columns) > len(body) or (
        any(titles) and not parse_age_band(titles[used_columns[0]].removeprefix("V"))
    )
    return used_columns[0] if spare and _is_counting_up(first) else None


def _find_age_pair_columns(rows: list[FileRow]) -> list[int]:
    """Find the two age columns (participant and contact) of a contact matrix with a row per pair of ages.

    A column qualifies if it repeats a few age labels many times, and exactly one other has the same labels.
    """
    candidates = []
    for column in range(len(rows[0].cells)):
        if not any(parse_age_band(row.cells[column]) for row in rows[len(rows) // 3 :: len(rows) // 50 + 1]):
            continue
        cells = [row.cells[column] for row in rows]
        if len(distinct := set(cells)) > OLDEST + 1000:
            continue
        labels = set(filter(parse_age_band, distinct))
        ages = [cell for cell in cells if cell in labels]
        if len(ages) >= max(4, 0.6 * len(rows)) and 1 < len(set(ages)) < len(ages) ** 0.5 + 0.5:
            candidates.append((column, set(ages)))
    return [column for column, ages in candidates if sum(ages == other for _, other in candidates) == 2]


def is_age_pair_list(grid: CellGrid) -> bool:
    """Whether a file holds a contact matrix as a list, with a row for each pair of ages."""
    return len(grid.rows) > len(grid.rows[0].cells) + 1 and len(_find_age_pair_columns(grid.rows)) == 2


def _read_age_pairs(grid: CellGrid) -> tuple[Array, list[AgeBand], list[AgeBand]]:
    """Read a contact matrix with a row per pair of ages. Return its values and the bands of both sides."""
    table, name = read_age_table(grid), grid.file.name
    person, contact = _find_age_pair_columns(grid.rows)
    if re.search(r"\b(contacts?|contactee|cnt|to)\b", reduce_to_words(table.header[person])) or re.search(
        r"\b(participants?|part|contactor|respondent|from)\b", reduce_to_words(table.header[contact])
    ):
        person, contact = contact, person
    grid.file.add_note(f"column {table.name_column(person)} was read as the participant's age.")
    numbers = table.read_numbers(choose_value_column(table, besides=(person, contact)), negative=False)
    labels = list(dict.fromkeys(table.list_cells(person) + table.list_cells(contact)))
    bands = with_open_last_band(parse_age_bands(labels, name))
    values = np.full((len(labels), len(labels)), np.nan)
    for row, number in zip(table.rows, numbers, strict=True):
        pair = labels.index(row.cells[person]), labels.index(row.cells[contact])
        if not np.isnan(values[pair]):
            raise InputError(
                f"{name}, row {row.line}: repeats the pair {labels[pair[0]]}, {labels[pair[1]]}. Keep one "
                f"matrix, as in {spell_option(grid.file, 'where', {'setting': 'all'})}."
            )
        values[pair] = number
    raise_mistakes(
        [f"{name}: has no row for {labels[a]}, {labels[b]}." for a, b in np.argwhere(np.isnan(values))]
    )
    return values, bands, bands
