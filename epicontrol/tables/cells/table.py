"""The table inside a grid: its header and data, without titles, units, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.errors import InputError, suggest_word
from epicontrol.tables.cells.grid import CellGrid, FileRow, pause_garbage_collection, read_grid
from epicontrol.tables.cells.numbers import read_numbers
from epicontrol.tables.cells.text import (
    explain_cell_error,
    is_missing,
    is_number,
    is_spreadsheet_error,
    is_total_label,
    is_year,
    parse_number,
    reduce_to_words,
    simplify_title,
)
from epicontrol.tables.cells.time_units import UNIT_WORDS
from epicontrol.tables.source import DataFile, Source, join_first_few, raise_mistakes, spell_option

VALUE = ("value", "valeur", "level", "niveau")

_RATE = r"per (10+([,. ]000)* ?k?|million)"
_UNIT = re.compile(
    r"[(\[].*[)\]]|%|-|(en |in )?(%|années|persons?|personnes|people|count|number|nombre|units?|percent"
    rf"|per cent|thousands|milliers|fraction|share|yyyy-mm-dd|{_RATE}|{'|'.join(UNIT_WORDS)})",
    re.IGNORECASE,
)
_SCALE = re.compile(rf"%|per ?cent|{_RATE}|thousands|milliers|millions", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[*#†]|\(\w\)|(notes?|sources?|references?|champ|lecture)\b", re.IGNORECASE)
_PERCENT = re.compile(r"%|(\b|_)(pct|percent|percentage|per cent|pourcent|pourcentage)\b", re.IGNORECASE)


@dataclass(frozen=True)
class KeyColumn:
    """How to recognise a table's key column: the ages, times or names that mark a row as data.

    `expected` describes the column in messages, `find` locates it in a header of simplified titles, and
    `holds` says whether a cell could belong to it.
    """

    expected: str
    find: Callable[[list[str]], int | None]
    holds: Callable[[str], bool]
    proves: Callable[[str], bool] | None = None
    """Whether a cell can belong to no other column. Such cells reveal the column if its title is unknown."""
    is_value: Callable[[str], bool] = is_number
    """Whether a cell beside the key shows that its row is data, and not a header."""


@dataclass
class DataTable:
    """The header and the rows of data found in a file, with its rows of totals kept apart.

    `key` is the index of the column of ages, times or names that marks a row as data.
    """

    grid: CellGrid
    header: list[str]
    rows: list[FileRow]
    key: int
    totals: list[FileRow] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    """The row of units under the header, if there is one."""

    @property
    def file(self) -> DataFile:
        return self.grid.file

    @property
    def bare_header(self) -> list[str]:
        """The column titles as lower-case words, without units in brackets."""
        return [simplify_title(title) for title in self.header]

    def name_column(self, column: int) -> str:
        """A column's title for messages, or its number from 1 if it has no title."""
        return " ".join(self.header[column].split()) or str(column + 1)

    def locate_cell(self, row: FileRow, column: int) -> str:
        """A cell's file, row and column, as a message gives them."""
        return f"{self.file.name}, row {row.line}, column {self.name_column(column)}"

    def list_cells(self, column: int) -> list[str]:
        """One column's cells, for the rows of data."""
        return [row.cells[column] for row in self.rows]

    def find_column(self, names: Collection[str]) -> int | None:
        """The index of the column with the first of these names that the header has, or None.

        Case, accents and spaces are ignored, and so is a unit in brackets if nothing matches otherwise.
        """
        for spelling in (reduce_to_words, simplify_title):
            header = [spelling(title).replace(" ", "") for title in self.header]
            for name in names:
                wanted = reduce_to_words(name).replace(" ", "")
                found = [i for i, title in enumerate(header) if title and title == wanted]
                if len(found) > 1:
                    raise InputError(f"{self.file.name}: has {len(found)} columns named {name}.")
                if found:
                    return found[0]
        return None

    def require_column(self, name: str) -> int:
        """The index of the column with this name. If there is none, the error suggests the nearest title."""
        column = self.find_column([name])
        if column is None:
            titles = filter(None, self.header)
            raise InputError(f"{self.file.name}: has no column {name}. {suggest_word(name, titles)}")
        return column

    def find_numeric_columns(self, *, besides: Collection[int | None] = ()) -> list[int]:
        """The columns that hold mostly numbers, other than the key column, row numbers and `besides`."""
        columns = []
        for column, title in enumerate(self.header):
            row_numbers = column < self.key and reduce_to_words(title) in ("", "index", "unnamed 0")
            if column != self.key and column not in besides and not row_numbers:
                # A sample of rows is enough to tell whether a long column is numeric, unless it has only
                # gaps.
                sample = [row.cells[column] for row in self.rows[:: len(self.rows) // 2000 + 1]]
                cells = Counter(self.list_cells(column) if all(map(is_missing, set(sample))) else sample)
                votes = [
                    count if is_number(cell) or is_spreadsheet_error(cell) else -count
                    for cell, count in cells.items()
                    if not is_missing(cell)
                ]
                if votes and sum(votes) >= 0:
                    columns.append(column)
        return columns

    def refuse_errors(self, column: int) -> None:
        """Refuse a column of labels that holds an error such as #REF!, as the lost label could be any."""
        cells = self.list_cells(column)
        text = "".join(cells)
        if ("#" in text or "Err:" in text) and (errors := set(filter(is_spreadsheet_error, set(cells)))):
            raise_mistakes(
                [
                    f"{self.locate_cell(row, column)}: {explain_cell_error(row.cells[column])}"
                    for row in self.rows
                    if row.cells[column] in errors
                ]
            )

    def is_in_per_cent(self, column: int) -> bool:
        return says_per_cent(self.header[column])

    def read_numbers(self, column: int, **rules: bool) -> NDArray[np.float64]:
        """Read a column as numbers, divided by 100 where its header or a cell says per cent."""
        cells = self.list_cells(column)
        totals = [row.cells[column] for row in self.totals]
        values = read_numbers(
            self.grid, cells, lambda i: self.locate_cell(self.rows[i], column), totals=totals, **rules
        )
        if self.is_in_per_cent(column):
            values /= [1 if cell.endswith(("%", "％")) else 100 for cell in cells]
        return values

    def keep_rows(self, column: int, wanted: Any) -> None:
        """Keep only the rows that have the wanted value, or one of a list of values, in a column."""
        values = [str(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])]
        present = dict.fromkeys(self.list_cells(column))
        if any(map(is_spreadsheet_error, present)):
            self.refuse_errors(column)
        for value in values or [""]:
            if _normalise_label(value) not in map(_normalise_label, present):
                raise InputError(
                    f"{self.file.name}: no row has {self.name_column(column)} = {value}. "
                    f"It has {', '.join(list(present)[:40])}{', ...' if len(present) > 40 else '.'}"
                )
        levels = set(map(_normalise_label, values))
        kept = {cell for cell in present if _normalise_label(cell) in levels}
        self.rows = [row for row in self.rows if row.cells[column] in kept]
        self.totals = [row for row in self.totals if row.cells[column] in kept]
        self.file.add_note(f"kept the rows with {self.name_column(column)} = {', '.join(values)}.")


def says_per_cent(title: str) -> bool:
    return bool(_PERCENT.search(title))


def _normalise_label(cell: str) -> float | str:
    """A label in a form for comparing: its number, so that 01 matches 1, or else its lower-case words."""
    number = parse_number(cell)
    return reduce_to_words(cell) if number is None else number


def read_table(source: Source | CellGrid, key: KeyColumn) -> DataTable:
    """Find the table in a file by its key column, and keep the rows that the option `where` selects."""
    table = find_table(source, key)
    apply_where_option(table)
    return table


@pause_garbage_collection()
def find_table(source: Source | CellGrid, key: KeyColumn) -> DataTable:
    """Find a file's header and rows of data, setting aside titles, units, totals and footnotes.

    The option `where` is not applied.
    """
    grid = source if isinstance(source, CellGrid) else read_grid(source)
    start, header, column = _find_header(grid, key)
    unit_lines = {line for line, skipped in grid.skipped.items() if skipped.reason == "units"}
    units = [row for row in grid.rows[:start] if row.line in unit_lines]
    table = DataTable(grid, header, [], column, units=units[-1].cells if units else [])
    body = grid.rows[start:]
    holds = lru_cache(10_000)(key.holds)
    end = _find_end_of_data(body)
    last = next((i for i in reversed(range(end)) if holds(body[i].cells[column])), -1)
    in_footnotes = False
    for index, row in enumerate(body):
        label = row.cells[column]
        if row.cells == header:
            grid.skip_row(row, "repeated header")
        elif index >= end:
            grid.skip_row(row, "footnote")
        elif holds(label) or _is_unsplit_data(row, key):
            table.rows.append(row)
        elif is_total_label(label) or (not label and any(map(is_total_label, row.filled_cells))):
            grid.skip_row(row, "total")
            table.totals.append(row)
        elif is_remark(row, below=index > last):
            grid.skip_row(row, "footnote" if index > last else "heading")
            in_footnotes = index > last
        elif in_footnotes and not any(map(is_number, row.filled_cells)):
            grid.skip_row(row, "footnote")
        else:
            table.rows.append(row)
    if not table.rows:
        totals = ", only totals" if table.totals else ""
        raise InputError(f"{grid.file.name}: has a header but no rows of data{totals}.")
    table.refuse_errors(column)
    _refuse_extra_cells(table)
    grid.note_skipped_rows()
    return table


def read_where_option(file: DataFile) -> Mapping[str, Any]:
    """The file's option `where`, which maps a column's name to the values of the rows to keep."""
    where = file.options.get("where", {})
    if not isinstance(where, Mapping):
        raise InputError(f'{file.name}: option where must be a table, as in where = {{ dep = "75" }}.')
    return {str(name): wanted for name, wanted in where.items()}


def read_totals_option(file: DataFile, labels: Collection[str]) -> set[str] | None:
    """Those of a file's row labels that its option `totals` lists, or None if it has no such option."""
    if (option := file.options.get("totals")) is None:
        return None
    listed = option if isinstance(option, list | tuple) else [option]
    if not all(isinstance(total, str | int) and not isinstance(total, bool) for total in listed):
        raise InputError(f'{file.name}: option totals must list labels, as in totals = ["France"].')
    levels, known = {_normalise_label(str(total)) for total in listed}, set(map(_normalise_label, labels))
    raise_mistakes(
        [
            f"{file.name}: option totals names {total}, which no row has. {suggest_word(str(total), labels)}"
            for total in listed
            if _normalise_label(str(total)) not in known
        ]
    )
    return {label for label in labels if _normalise_label(label) in levels}


def apply_where_option(table: DataTable) -> None:
    """Keep only the table's rows that the file's option `where` selects."""
    for name, wanted in read_where_option(table.file).items():
        table.keep_rows(table.require_column(name), wanted)


def _find_end_of_data(rows: list[FileRow]) -> int:
    """The index at which numbered footnotes start under a line such as `Notes:`, or else the row count.

    The footnotes' numbers would otherwise pass for ages or days.
    """
    end = len(rows)
    for index in reversed(range(1, len(rows))):
        first, *text = rows[index].filled_cells
        if any(map(is_number, text)) or (is_number(first) and len(" ".join(text).split()) < 4):
            break
        if (
            not text
            and first.endswith(":")
            and any(row.filled_cells[0] == "1" for row in rows[index + 1 : index + 2])
        ):
            end = index
    return end


def _is_unsplit_data(row: FileRow, key: KeyColumn) -> bool:
    """Whether a row's only cell is data typed with another separator, as in `0-4;120`, and no remark."""
    parts = re.split(r"\s*[;,=\t ]\s*", row.filled_cells[0][:100]) if len(row.filled_cells) == 1 else []
    return len(parts) > 1 and key.holds(parts[0]) and is_number(parts[1])


def is_remark(row: FileRow, *, below: bool) -> bool:
    """Whether a row is prose, such as a heading or a footnote, rather than data.

    `below` says that it lies under the table, where a sentence's commas may have cut it into cells.
    """
    first = row.filled_cells[0]
    if is_spreadsheet_error(first) and (len(row.filled_cells) > 1 or first.strip("#")):
        return False
    # A row of numbers whose label resembles #REF! is damaged data, and must not be skipped as a comment.
    if re.match(r"\W*#\W*[A-Z].{0,15}[!?]", first, re.DOTALL) and any(map(is_number, row.filled_cells)):
        return False
    if len(row.filled_cells) == 1:
        return not is_number(first)
    sentence = len(" ".join(row.filled_cells).split()) > 3 and not any(map(is_number, row.filled_cells))
    return first.startswith("#") or (below and (sentence or bool(_FOOTNOTE.match(first))))


def _find_header(grid: CellGrid, key: KeyColumn) -> tuple[int, list[str], int]:
    """Find a table's header, and return the index of the row after it, its titles and the key column's index.

    Rows above the header are recorded as skipped. A header on two rows is merged into one title per column.
    If a row of units under it gives a scale such as "thousands", that is appended to the column's title.
    """
    rows = grid.rows
    top = column = None
    for index, row in enumerate(rows[:100]):
        found = key.find([simplify_title(cell) for cell in row.cells]) if len(row.filled_cells) > 1 else None
        # Stop looking for the header at the first row of data. Otherwise a later row could be mistaken for
        # it: a group named T looks like the title of a time column, and a place named TO like "to".
        is_data = column is not None and len(row.filled_cells) > 1 and key.holds(row.cells[column])
        if is_data and (found is None or row.cells[column or 0][:1].isdigit()):
            break
        if found is None or (top == index - 1 and _is_row_of_units(row)):
            continue
        # A row such as "Median age, 41" contains the title that is sought, but its numbers show it is no
        # header.
        if not (key.proves and _has_values_after_key(row, found) and sum(map(key.proves, row.cells)) < 2):
            top, column = index, found
    if top is None or column is None:
        start, column = _find_first_data_row(grid, key)
        if key.proves:
            top = _find_header_above(rows, start, column)
        elif start > 0 and any(rows[start - 1].cells[column + 1 :]):
            top = start - 1
        if top is None and key.proves:
            # The table has no header, so move its start up over any earlier rows of numbers whose label was
            # not recognised, such as a total or a mistyped age. They would otherwise be skipped as titles.
            while start and rows[start - 1].cells[column] and _has_values_after_key(rows[start - 1], column):
                start -= 1
    if top is not None:
        start = top + 1
        grid.refuse_errors(rows[top])
    header = [""] * len(rows[0].cells) if top is None else list(rows[top].cells)
    if (
        top
        and len(set(rows[top].filled_cells)) < len(rows[top].filled_cells)
        and not rows[top - 1].cells[column]
    ):
        # Repeated column titles, as in men, women, men, women, are told apart by the row above, such as
        # years.
        top -= 1
        header = _join_headers(rows[top].cells, header)
    for row in rows[: start if top is None else top]:
        grid.skip_row(row, "title")
    while start < len(rows) and not key.holds(rows[start].cells[column]):
        row = rows[start]
        if _is_row_of_units(row):
            scales = [_SCALE.search(unit) for unit in row.cells]
            header = [
                f"{title} ({scale[0]})" if title and scale else title
                for title, scale in zip(header, scales, strict=True)
            ]
            grid.skip_row(row, "units")
        elif not any(row.cells[column:]):
            # A row with text only to the left of the key column is a subheading among the data, such as
            # "Men", so the header has ended.
            break
        elif not row.cells[column] and all(is_year(cell) or not is_number(cell) for cell in row.filled_cells):
            grid.refuse_errors(row)
            header = _join_headers(header, row.cells)
        else:
            break
        start += 1
    return start, header, column


def _has_values_after_key(row: FileRow, key_column: int) -> bool:
    """Whether the cells after a row's key column are all numbers, and not just the years of a header."""
    cells = list(filter(None, row.cells[key_column + 1 :]))
    return bool(cells) and all(map(is_number, cells)) and not all(map(is_year, cells))


def _find_header_above(rows: list[FileRow], data_start: int, key_column: int) -> int | None:
    """The index of the header above the first row of data, looking past totals and headings, or None."""
    for index in reversed(range(max(data_start - 6, 0), data_start)):
        row = rows[index]
        if any(row.cells[key_column + 1 :]) and not _has_values_after_key(row, key_column):
            figures = sum(map(is_number, rows[data_start].cells[key_column + 1 :]))
            if index < data_start - 1 and len(row.filled_cells) < figures:
                return None
            if (
                index > 0
                and _is_row_of_units(row)
                and len(rows[index - 1].filled_cells) >= max(2, len(row.filled_cells))
            ):
                return index - 1
            return index
        if (
            key_column
            and len(row.filled_cells) > 1
            and row.cells[key_column]
            and not any(map(is_number, row.cells))
        ):
            return index
    return None


def _find_first_data_row(grid: CellGrid, key: KeyColumn) -> tuple[int, int]:
    """Find the first row of data and the key column from the cells, when no column title is recognised."""
    if key.proves:
        rows = grid.rows[:200]
        counts = [
            sum(map(key.proves, {row.cells[c] for row in rows})) for c in range(len(rows[0].cells))[:50]
        ]
        if max(counts) > 1:
            column = counts.index(max(counts))
            for index, row in enumerate(rows):
                others = row.cells[:column] + row.cells[column + 1 :]
                if key.holds(row.cells[column]) and any(map(key.is_value, others)):
                    return index, column
    for index, row in enumerate(grid.rows):
        if len(row.filled_cells) > 1 and key.holds(row.filled_cells[0]):
            # In a row such as "1, 0-4, 120", the 1 is a row number, so prefer the label 0-4 as the key.
            labels = [cell for cell in row.filled_cells[:2] if key.holds(cell) and not is_number(cell)]
            return index, row.cells.index((labels or row.filled_cells)[0])
    first = max(grid.rows[:5], key=lambda row: len(row.filled_cells))
    titles = join_first_few(first.filled_cells, 20)
    raise InputError(f"{grid.file.name}: needs {key.expected}; row {first.line} has {titles}.")


def _is_row_of_units(row: FileRow) -> bool:
    """Whether every filled cell of a row is a unit, such as `%`, `persons` or `(days)`."""
    return all(_UNIT.fullmatch(cell) for cell in row.filled_cells)


def _join_headers(upper: list[str], lower: list[str]) -> list[str]:
    """Join two rows of headings into one title per column, such as `2020 men`.

    A merged cell fills only the first column under it, so an upper heading carries on to the right.
    """
    joined, group = [], ""
    for above, below in zip(upper, lower, strict=True):
        group = above or (group if below else "")
        joined.append(f"{group} {below}".strip())
    return joined


def _refuse_extra_cells(table: DataTable) -> None:
    """Refuse CSV rows with more cells than the header, as an unquoted comma in a number shifts the rest."""
    width = max((i + 1 for i, title in enumerate(table.header) if title), default=len(table.header))
    if table.grid.separator and width < len(table.header):
        raise_mistakes(
            [
                f"{table.file.name}, row {row.line}: has more cells than the header's {width}. "
                "Put quotes around a cell that contains the separator, such as a number with a comma."
                for row in table.rows
                if any(row.cells[width:])
            ]
        )


def make_column_finder(names: Collection[str]) -> Callable[[list[str]], int | None]:
    """Make a function that finds, in a header, the column with the first of these names, or None."""
    return lambda header: next((header.index(name) for name in names if name in header), None)


def choose_value_column(table: DataTable, *, besides: Collection[int | None]) -> int:
    """The column of values: the one that the option `column` names, one titled value, or the only one."""
    if "column" in table.file.options:
        return table.require_column(str(table.file.options["column"]))
    if (column := table.find_column(VALUE)) is not None:
        return column
    named = [c for c, title in enumerate(table.header) if title and c != table.key and c not in besides]
    columns = table.find_numeric_columns(besides=besides) or named
    if not columns:
        raise InputError(f"{table.file.name}: needs a column value.")
    if len(columns) > 1:
        titles = [table.name_column(column) for column in columns]
        raise InputError(
            f"{table.file.name}: has several columns of values ({', '.join(titles)}). "
            f"Choose one, as in {spell_option(table.file, 'column', titles[0])}."
        )
    return columns[0]
