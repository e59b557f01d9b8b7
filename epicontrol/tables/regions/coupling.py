"""Where the residents of each region spend their time, from a list of pairs or a square table."""

from collections.abc import Collection, Sequence

import numpy as np

from epicontrol.errors import InputError, suggest_word
from epicontrol.tables.cells.grid import CellGrid, FileRow
from epicontrol.tables.cells.numbers import guess_numbers
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.cells.table import (
    DataTable,
    KeyColumn,
    choose_value_column,
    make_column_finder,
    read_table,
)
from epicontrol.tables.cells.text import is_total_label, reduce_to_words, simplify_title
from epicontrol.tables.source import raise_mistakes, read_choice_option, spell_option

_ORIGINS = ("from", "origin", "origine", "residence", "home", "source", "de")
_DESTINATIONS = ("to", "destination", "presence", "target", "work", "workplace", "vers")
_ROUNDING = 0.02
"""Shares and counts that are published rounded add up to within this."""
_MOST_RESIDENTS = 1.2
"""Counts from another year or source may exceed a region's people by up to this factor."""


def could_name_region(cell: str) -> bool:
    """Whether a cell could be a region's code or name, or a total's, rather than a remark."""
    remark = cell.startswith(("#", "*", "(")) or ": " in cell or len(cell.split()) > 6
    return bool(cell) and not remark


class RegionIndex:
    """Finds a region's position by its code, or else by its name or a code without leading zeros."""

    def __init__(self, codes: Sequence[str], names: Sequence[str], source: str) -> None:
        self.codes, self.source = codes, source
        self._exact = {code: place for place, code in enumerate(codes)}
        self._loose: dict[str, set[int]] = {}
        for place, spellings in enumerate(zip(codes, names, strict=True)):
            for spelling in filter(None, spellings):
                self._loose.setdefault(_normalise_region(spelling), set()).add(place)

    def find_region(self, cell: str) -> int | None:
        """The position of the region that a cell names, or None if it names none or several."""
        matches = (
            {self._exact[cell]} if cell in self._exact else self._loose.get(_normalise_region(cell), set())
        )
        return min(matches) if len(matches) == 1 else None

    def require_regions(self, cells: Sequence[tuple[str, str]]) -> list[int]:
        """The position of the region that each cell names. Each unknown region is refused once.

        Each cell comes with its location in the file, for the message.
        """
        positions = {cell: self.find_region(cell) for cell in {cell for cell, _ in cells}}
        unknown: dict[str, str] = {}
        for cell, place in cells:
            if positions[cell] is None and cell not in unknown:
                problem = f"region {cell} is not in {self.source}. {suggest_word(cell, self.codes)}"
                unknown[cell] = f"{place}: {problem if cell else 'is empty.'}"
        raise_mistakes(list(unknown.values()), limit=5)
        return [positions[cell] or 0 for cell, _ in cells]


def _normalise_region(cell: str) -> str:
    """A region's code or name as lower-case words, without leading zeros or a final .0: 01 matches 1."""
    return reduce_to_words(cell.removesuffix(".0")).lstrip("0")


class CouplingTable:
    """The table in a file of travel between regions: a list of pairs or a square, with any totals."""

    def __init__(self, grid: CellGrid, index: RegionIndex) -> None:
        top = next((row for row in grid.rows[:100] if _is_pair_list_header(row, index)), None)
        self._square = top is None
        self.table = _find_square_table(grid, index) if top is None else _find_pair_table(grid, top, index)
        table = self.table
        if self._square:
            self._columns = [c for c, title in enumerate(table.header) if c > table.key and title]
        else:
            self._target = table.find_column(_DESTINATIONS) or 0
            self._columns = [choose_value_column(table, besides=[self._target])]

    def _read_origin_and_destination(self, row: FileRow, column: int) -> tuple[str, str]:
        """The labels of the origin and the destination of the figure in this row and column."""
        destination = self.table.header[column] if self._square else row.cells[self._target]
        return row.cells[self.table.key], destination

    @property
    def labels(self) -> list[str]:
        """The distinct labels of every origin and destination in the table."""
        ends = (
            self._read_origin_and_destination(row, column)
            for row in self.table.rows
            for column in self._columns
        )
        return list(dict.fromkeys(label for pair in ends for label in pair))

    def read_flows_leniently(self, index: RegionIndex) -> Array:
        """The matrix of travel between the places of `index`, read leniently, for finding which are totals.

        Unknown places are ignored, and an unreadable number counts as 0.
        """
        positions = {label: index.find_region(label) for label in self.labels}
        values = np.zeros((len(index.codes),) * 2)
        for column in self._columns:
            amounts = guess_numbers(self.table.grid, self.table.list_cells(column))
            for row, amount in zip(self.table.rows, amounts.tolist(), strict=True):
                origin, target = (
                    positions[label] for label in self._read_origin_and_destination(row, column)
                )
                if origin is not None and target is not None:
                    values[origin, target] = amount
        return self._apply_transpose_option(values)

    def read_flows(self, index: RegionIndex, totals: Collection[str]) -> Array:
        """The matrix of travel between the regions of `index`, without the rows and columns of `totals`."""
        table = self.table
        keys = [table.key] if self._square else [table.key, self._target]
        table.totals += [row for row in table.rows if any(row.cells[c] in totals for c in keys)]
        table.rows = [row for row in table.rows if not any(row.cells[c] in totals for c in keys)]
        if self._square:
            return self._apply_transpose_option(
                _read_square_flows(table, [c for c in self._columns if table.header[c] not in totals], index)
            )
        return self._apply_transpose_option(_read_pair_flows(table, self._target, self._columns[0], index))

    def _apply_transpose_option(self, values: Array) -> Array:
        return values.T if read_choice_option(self.table.file, "transpose", (True, False)) else values


def convert_to_time_shares(grid: CellGrid, values: Array, index: RegionIndex, people: Array) -> Array:
    """Convert a travel matrix to shares of time: entry [r, q] is the share that r's residents spend in q.

    Each row is divided by its sum. The matrix is refused if a row or a diagonal entry is 0, or if it looks
    transposed.
    """
    name, codes, source = grid.file.name, index.codes, index.source
    totals = values.sum(axis=1)
    if missing := [code for code, total in zip(codes, totals, strict=True) if not total]:
        raise InputError(
            f"{name}: has nothing for the residents of {_join_codes(missing)}, which {source} has."
        )
    if absent := [code for code, home in zip(codes, values.diagonal(), strict=True) if not home]:
        raise InputError(
            f"{name}: nobody stays in {_join_codes(absent)}. Give each region's own residents too, as from "
            f"{absent[0]} to {absent[0]}, since each origin's figures are divided by their sum."
        )
    _check_travel_orientation_and_sums(grid, values, people, codes)
    _warn_if_travel_exceeds_population(grid, values, people, index)
    shares = values / totals[:, None]
    away = 1 - people @ shares.diagonal() / people.sum()
    grid.file.add_note(f"people spend {away:.1%} of their time outside their own region.")
    return shares


def _join_codes(codes: Sequence[str]) -> str:
    """Join up to ten regions' codes for a message, and say how many more there are."""
    more = f" and {len(codes) - 10} more" if len(codes) > 10 else ""
    return ", ".join(codes[:10]) + more


def _is_square_header(row: FileRow, index: RegionIndex) -> bool:
    """Whether a row is the header of a square travel table: most of its cells after the first are regions."""
    cells = [
        cell
        for cell in row.cells[1:]
        if cell and (index.find_region(cell) is not None or not is_total_label(cell))
    ]
    return 2 * sum(index.find_region(cell) is not None for cell in cells) > len(cells)


def _is_pair_list_header(row: FileRow, index: RegionIndex) -> bool:
    """Whether a row is the header of a list of origins and destinations, such as `from,to,people`.

    `from,AL,AT,TO` is not, as there TO is the region of Torino.
    """
    header = [simplify_title(cell) for cell in row.cells]
    named = None not in (make_column_finder(_ORIGINS)(header), make_column_finder(_DESTINATIONS)(header))
    return named and len(row.filled_cells) > 2 and not _is_square_header(row, index)


def _find_pair_table(grid: CellGrid, header_row: FileRow, index: RegionIndex) -> DataTable:
    """Read a travel table in list form: one row per pair of origin and destination, below `header_row`."""
    header = [simplify_title(cell) for cell in header_row.cells]

    def find_origin_column(titles: list[str]) -> int | None:
        """The index of the column of origins if this row is a header, or else None.

        A row that names a region is data, even if the name (DE, Home) is also a title for that column.
        """
        is_data = titles != header and any(index.find_region(title) is not None for title in titles if title)
        return None if is_data else make_column_finder(_ORIGINS)(titles)

    table = read_table(grid, KeyColumn("a column from", find_origin_column, could_name_region))
    if table.find_column(_DESTINATIONS) is None:
        raise InputError(
            f"{table.file.name}: needs one header, with the columns from and to, above its rows."
        )
    return table


def _find_square_table(grid: CellGrid, index: RegionIndex) -> DataTable:
    """Find the square table of travel that has regions across the top and down the side."""
    top = next((row for row in grid.rows[:100] if _is_square_header(row, index)), None)
    if top is None or top is grid.rows[-1]:
        raise InputError(
            f"{grid.file.name}: needs the columns from, to and people, or a square table with the regions "
            f"of {index.source} across the top and down the side."
        )
    first = next(column for column in range(len(top.cells)) if any(row.cells[column] for row in grid.rows))
    header = [simplify_title(cell) for cell in top.cells]
    return read_table(
        grid, KeyColumn("regions", lambda row: first if row == header else None, could_name_region)
    )


def _read_pair_flows(
    table: DataTable, destination_column: int, amount_column: int, index: RegionIndex
) -> Array:
    """Read a list of origins and destinations into a matrix of travel. A pair that is not listed is 0."""
    cells = [
        (row.cells[c], table.locate_cell(row, c))
        for row in table.rows
        for c in (table.key, destination_column)
    ]
    ends = np.array(index.require_regions(cells), dtype=int).reshape(-1, 2)
    _refuse_repeated_regions(
        [tuple(pair) for pair in ends], [f"row {row.line}" for row in table.rows], table, "pair"
    )
    values = np.zeros((len(index.codes),) * 2)
    values[ends[:, 0], ends[:, 1]] = _read_travel_column(table, amount_column)
    return values


def _read_square_flows(table: DataTable, columns: list[int], index: RegionIndex) -> Array:
    """Read a square table of travel into a matrix, with its regions in the order of `index`."""
    name = table.file.name
    across = index.require_regions([(table.header[c], f"{name}, column {c + 1}") for c in columns])
    down = index.require_regions([(row.cells[table.key], f"{name}, row {row.line}") for row in table.rows])
    _refuse_repeated_regions(
        across, [f"column {table.name_column(column)}" for column in columns], table, "region"
    )
    _refuse_repeated_regions(down, [f"row {row.line}" for row in table.rows], table, "region")
    if missing := [code for place, code in enumerate(index.codes) if place not in across]:
        raise InputError(f"{name}: has no column for {_join_codes(missing)}, which {index.source} has.")
    values = np.zeros((len(index.codes),) * 2)
    values[np.ix_(down, across)] = np.array([_read_travel_column(table, column) for column in columns]).T
    return values


def _read_travel_column(table: DataTable, column: int) -> Array:
    """Read a column of travel figures, which may not be negative."""
    return table.read_numbers(column, counts=True, negative=False)


def _refuse_repeated_regions(
    keys: Sequence[object], places: Sequence[str], table: DataTable, noun: str
) -> None:
    """Refuse each region, or pair of regions, that a table gives twice. `places` locates the `keys`."""
    first: dict[object, int] = {}
    raise_mistakes(
        [
            f"{table.file.name}, {places[position]}: repeats the {noun} of {places[first[key]]}."
            for position, key in enumerate(keys)
            if first.setdefault(key, position) != position
        ]
    )


def _warn_if_travel_exceeds_population(
    grid: CellGrid, values: Array, people: Array, index: RegionIndex
) -> None:
    """Warn if the travel file counts more residents of a region than it has people, as after a mix-up."""
    totals = values.sum(axis=1)
    if any(totals.max() < whole * (1 + _ROUNDING) and totals.min() > whole / 2 for whole in (1, 100)):
        return
    away = totals - values.diagonal()
    over = np.flatnonzero((away > people) | (totals > _MOST_RESIDENTS * people)).tolist()
    if over:
        worst = max(over, key=lambda region: totals[region] / people[region])
        grid.file.add_warning(
            f"counts more residents of {_join_codes([index.codes[region] for region in over])} than "
            f"{index.source} has people. {index.codes[worst]} has {people[worst]:,.0f}, but "
            f"{away[worst]:,.0f} go elsewhere and {values[worst, worst]:,.0f} stay. Only the proportions "
            "were used. Check the order of the regions and the units; give trips or hours as shares."
        )


def _check_travel_orientation_and_sums(
    grid: CellGrid, values: Array, people: Array, codes: Sequence[str]
) -> None:
    """Refuse a travel matrix that looks transposed, and warn of an origin whose shares sum to less than 1.

    Each row (origin) normally adds up to 1, to 100 or to the region's population. The matrix looks transposed
    if its columns do so, and clearly better than its rows.
    """

    def measure_normalisation_error(sums: Array) -> float:
        """How far these sums are from all being 1, all being 100, or being the regions' populations.

        Each of the three is scored by its largest relative error, and the lowest score is returned.
        """
        return min(float(np.abs(sums / whole - 1).max()) for whole in (1, 100, people))

    totals = values.sum(axis=1)
    rows, columns = measure_normalisation_error(totals), measure_normalisation_error(values.sum(axis=0))
    if columns < _ROUNDING and rows > 2 * columns + 1e-3 and "transpose" not in grid.file.options:
        raise InputError(
            f"{grid.file.name}: its destinations add up as origins should, so the two look swapped. To swap "
            f"them, write {spell_option(grid.file, 'transpose', True)}; to keep them, transpose = false."
        )
    if totals.max() < 1 + _ROUNDING and totals.min() < 1 - _ROUNDING:
        grid.file.add_warning(
            f"the shares of {codes[totals.argmin()]} add up to {totals.min():.3g}, and were scaled up to 1."
        )
