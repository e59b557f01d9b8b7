"""The table inside a grid: its header and data, without titles, units, totals and footnotes."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.errors import InputError, suggestion
from epicontrol.tables.cells import bare, is_missing, is_number, is_total, is_year, to_number, words
from epicontrol.tables.grid import Grid, Row, read_grid
from epicontrol.tables.numbers import read_numbers
from epicontrol.tables.source import DataFile, Source, refuse, spell_option, tell

VALUE = ("value", "valeur", "level", "niveau")

_UNIT = re.compile(
    r"[(\[].*[)\]]|%|-|(en |in )?(%|days?|jours?|years?|ans|années|persons?|personnes|people|count|number"
    r"|nombre|units?|percent|per cent|thousands|milliers|fraction|share|yyyy-mm-dd)",
    re.IGNORECASE,
)
_SCALE = re.compile("%|per ?cent|thousands|milliers|millions", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[*#†]|\(\w\)|(notes?|sources?|references?|champ|lecture)\b", re.IGNORECASE)
_PERCENT = re.compile(r"%|(\b|_)(pct|percent|percentage|per cent|pourcent|pourcentage)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Key:
    """The column that makes a row data (an age, a time, a name): how to find it, and what it holds."""

    expected: str
    find: Callable[[list[str]], int | None]
    holds: Callable[[str], bool]


@dataclass
class Table:
    grid: Grid
    header: list[str]
    rows: list[Row]
    key: int
    totals: list[Row] = field(default_factory=list)

    @property
    def file(self) -> DataFile:
        return self.grid.file

    def title(self, column: int) -> str:
        return " ".join(self.header[column].split()) or str(column + 1)

    def place(self, row: Row, column: int) -> str:
        return f"{self.file.name}, row {row.line}, column {self.title(column)}"

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def find(self, names: Collection[str]) -> int | None:
        """The column with the first of these names that the header has."""
        for spelling in (words, bare):
            header = [spelling(title).replace(" ", "") for title in self.header]
            for name in names:
                found = [i for i, title in enumerate(header) if title == words(name).replace(" ", "") != ""]
                if len(found) > 1:
                    raise InputError(f"{self.file.name}: has {len(found)} columns named {name}.")
                if found:
                    return found[0]
        return None

    def require(self, name: str) -> int:
        column = self.find([name])
        if column is None:
            titles = filter(None, self.header)
            raise InputError(f"{self.file.name}: has no column {name}. {suggestion(name, titles)}")
        return column

    def numeric_columns(self, *, besides: Collection[int | None] = ()) -> list[int]:
        """Columns, other than the key, that hold mostly numbers."""
        columns = []
        for column, title in enumerate(self.header):
            cells = [cell for cell in self.cells(column) if not is_missing(cell)]
            row_numbers = column < self.key and words(title) in ("", "index", "unnamed 0")
            if column != self.key and column not in besides and not row_numbers:
                columns += [column] if cells and 2 * sum(map(is_number, cells)) >= len(cells) else []
        return columns

    def numbers(self, column: int, **rules: bool) -> NDArray[np.float64]:
        """A column's numbers, as fractions if its header or its cells say per cent."""
        cells = self.cells(column)
        values = read_numbers(self.grid, cells, lambda i: self.place(self.rows[i], column), **rules)
        if _PERCENT.search(self.header[column]):
            values /= [1 if cell.endswith(("%", "％")) else 100 for cell in cells]
        return values

    def keep(self, column: int, wanted: Any) -> None:
        """Keep the rows that have this value, or one of these values, in a column."""
        values = [str(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])]
        present = dict.fromkeys(self.cells(column))
        for value in values or [""]:
            if _level(value) not in map(_level, present):
                raise InputError(
                    f"{self.file.name}: no row has {self.title(column)} = {value}. "
                    f"It has {', '.join(list(present)[:40])}{', ...' if len(present) > 40 else '.'}"
                )
        levels = set(map(_level, values))
        kept = {cell for cell in present if _level(cell) in levels}
        self.rows = [row for row in self.rows if row.cells[column] in kept]
        self.totals = [row for row in self.totals if row.cells[column] in kept]
        tell(
            self.file.notes,
            f"{self.file.name}: kept the rows with {self.title(column)} = {', '.join(values)}.",
        )


def _level(cell: str) -> float | str:
    """Spreadsheets drop the zero from a code such as 01."""
    number = to_number(cell)
    return words(cell) if number is None else number


def read_table(source: Source | Grid, key: Key) -> Table:
    grid = source if isinstance(source, Grid) else read_grid(source)
    start, header, column = _find_header(grid, key)
    table = Table(grid, header, [], column)
    body = grid.rows[start:]
    last = max((i for i, row in enumerate(body) if key.holds(row.cells[column])), default=-1)
    in_footnotes = False
    for index, row in enumerate(body):
        label = row.cells[column]
        if row.cells == header:
            grid.skip(row, "repeated header")
        elif key.holds(label) or _is_unsplit(row, key):
            table.rows.append(row)
        elif is_total(label) or (not label and any(map(is_total, row.filled))):
            grid.skip(row, "total")
            table.totals.append(row)
        elif is_remark(row, below=index > last):
            grid.skip(row, "footnote" if index > last else "heading")
            in_footnotes = index > last
        elif in_footnotes and not any(map(is_number, row.filled)):
            grid.skip(row, "footnote")
        else:
            table.rows.append(row)
    if not table.rows:
        raise InputError(f"{grid.file.name}: has a header but no rows of data.")
    _refuse_overflow(table)
    grid.note_skipped()
    where = grid.file.options.get("where", {})
    if not isinstance(where, Mapping):
        raise InputError(f'{grid.file.name}: option where must be a table, as in where = {{ dep = "75" }}.')
    for name, wanted in where.items():
        table.keep(table.require(name), wanted)
    return table


def _is_unsplit(row: Row, key: Key) -> bool:
    """Whether a lone cell is data typed with another separator, which must not pass for a remark."""
    parts = re.split(r"\s*[;,=\t ]\s*", row.filled[0]) if len(row.filled) == 1 else []
    return len(parts) > 1 and key.holds(parts[0]) and is_number(parts[1])


def is_remark(row: Row, *, below: bool) -> bool:
    """Whether a row is prose. Below the table, its commas may have cut it into cells."""
    first = row.filled[0]
    if len(row.filled) == 1:
        return not is_number(first)
    sentence = len(" ".join(row.filled).split()) > 3 and not any(map(is_number, row.filled))
    return first.startswith("#") or (below and (sentence or bool(_FOOTNOTE.match(first))))


def _find_header(grid: Grid, key: Key) -> tuple[int, list[str], int]:
    """Where the data start, the header, and the key's column."""
    rows = grid.rows
    top = column = None
    for index, row in enumerate(rows[:100]):
        found = key.find([bare(cell) for cell in row.cells]) if len(row.filled) > 1 else None
        if column is not None and found is None and len(row.filled) > 1 and key.holds(row.cells[column]):
            break
        if found is not None and not (top == index - 1 and _is_units(row)):
            top, column = index, found
    if top is None or column is None:
        start, column = _first_data(grid, key)
        titled = start > 0 and any(rows[start - 1].cells[column + 1 :])
        top = start - 1 if titled else None
    else:
        start = top + 1
    header = [""] * len(rows[0].cells) if top is None else list(rows[top].cells)
    if top and len(set(rows[top].filled)) < len(rows[top].filled) and not rows[top - 1].cells[column]:
        top -= 1  # Repeated names are told apart by the row above them, such as the year.
        header = _join_headers(rows[top].cells, header)
    for row in rows[: start if top is None else top]:
        grid.skip(row, "title")
    while start < len(rows) and not key.holds(rows[start].cells[column]):
        row = rows[start]
        if _is_units(row):
            scales = [_SCALE.search(unit) for unit in row.cells]
            header = [f"{a} ({b[0]})" if a and b else a for a, b in zip(header, scales, strict=True)]
            grid.skip(row, "units")
        elif not row.cells[column] and all(is_year(cell) or not is_number(cell) for cell in row.filled):
            header = _join_headers(header, row.cells)
        else:
            break
        start += 1
    return start, header, column


def _first_data(grid: Grid, key: Key) -> tuple[int, int]:
    """The first row of data and the key's column, when the header has no name that we know."""
    for index, row in enumerate(grid.rows):
        if len(row.filled) > 1 and key.holds(row.filled[0]):
            # A label such as 0-4 is a surer key than the row number that may stand before it.
            labels = [cell for cell in row.filled[:2] if key.holds(cell) and not is_number(cell)]
            return index, row.cells.index((labels or row.filled)[0])
    first = max(grid.rows[:5], key=lambda row: len(row.filled))
    raise InputError(
        f"{grid.file.name}: needs {key.expected}; row {first.line} has {', '.join(first.filled)}."
    )


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row.filled)


def _join_headers(upper: list[str], lower: list[str]) -> list[str]:
    """A merged cell names only the first of the columns under it."""
    joined, group = [], ""
    for above, below in zip(upper, lower, strict=True):
        group = above or (group if below else "")
        joined.append(f"{group} {below}".strip())
    return joined


def _refuse_overflow(table: Table) -> None:
    """A cell beyond the header usually means a comma in a number, which shifts the rest of its row."""
    width = max((i + 1 for i, title in enumerate(table.header) if title), default=len(table.header))
    if table.grid.separator:
        refuse(
            [
                f"{table.file.name}, row {row.line}: has more cells than the header's {width}. "
                "Put quotes around a cell that contains the separator, such as a number with a comma."
                for row in table.rows
                if any(row.cells[width:])
            ]
        )


def first_of(names: Collection[str]) -> Callable[[list[str]], int | None]:
    """A `Key.find` that takes the first of these names that the header has."""
    return lambda header: next((header.index(name) for name in names if name in header), None)


def value_column(table: Table, *, besides: Collection[int | None]) -> int:
    """The column that the option names, or the one called value, or the only one there is."""
    if "column" in table.file.options:
        return table.require(str(table.file.options["column"]))
    if (column := table.find(VALUE)) is not None:
        return column
    named = [c for c, title in enumerate(table.header) if title and c != table.key and c not in besides]
    columns = table.numeric_columns(besides=besides) or named
    if not columns:
        raise InputError(f"{table.file.name}: needs a column value.")
    if len(columns) > 1:
        raise InputError(
            f"{table.file.name}: has several columns of values ({', '.join(map(table.title, columns))}). "
            f"Choose one, as in {spell_option(table.file, 'column', table.title(columns[0]))}."
        )
    return columns[0]
