"""Regions from two files: their people by age, and where their residents spend their time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.ages.age_table import AGES, find_sex_column, find_year_column, select_year_columns
from epicontrol.tables.ages.labels import is_age_label, parse_age_band
from epicontrol.tables.ages.pyramid import AgePyramid, build_pyramid
from epicontrol.tables.cells.grid import CellGrid, FileRow, read_grid
from epicontrol.tables.cells.numbers import guess_numbers
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.cells.table import (
    DataTable,
    KeyColumn,
    make_column_finder,
    read_table,
    read_totals_option,
)
from epicontrol.tables.cells.text import is_missing, is_total_label, reduce_to_words, simplify_title
from epicontrol.tables.regions.coupling import (
    CouplingTable,
    RegionIndex,
    convert_to_time_shares,
    could_name_region,
)
from epicontrol.tables.regions.places import RegionOrTotal, find_total_places
from epicontrol.tables.source import Source, raise_mistakes

_PLACES = ("department", "departement", "dep", "district", "county", "province", "state", "area", "zone")
_NAMES = ("name", "nom", "label", "libelle", "region name")
_CODES = ("code", "region code", "region", *_PLACES, "id")
_NOTE = re.compile(r"note ?: *(.+)", re.IGNORECASE)
_BY_REGION = ("recent_cases", "past_cases")


@dataclass(frozen=True, eq=False)
class Regions:
    """A set of regions, with their people by age and the travel between them.

    `coupling[r, q]` is the share of their time that the residents of r spend in q.
    """

    codes: tuple[str, ...]
    labels: tuple[str, ...]
    """For results: each region's name, or else its code in a form that cannot be taken for an age."""
    coupling: Array = field(repr=False)
    recent_cases: Array | None = field(repr=False)
    past_cases: Array | None = field(repr=False)
    _pyramids: tuple[AgePyramid, ...] = field(repr=False)

    def counts(self, labels: Sequence[str]) -> Array:
        """The number of people of each region (rows) in each of these age bands (columns)."""
        return np.array([pyramid.counts(labels) for pyramid in self._pyramids])


def read_regions(people: Source, coupling: Source) -> Regions:
    """Read regions from a file of their people by age and a file of the travel between them.

    `people` has a row for each region with the ages across, or for each region and age. `coupling` has a row
    for each origin and destination, or is a square table with the origins down.
    """
    grid = read_grid(people)
    table = _find_people_table(grid)
    _note_comments(grid)
    links_grid = read_grid(coupling)
    links = CouplingTable(links_grid, _build_region_index(table))
    totals = _leave_out_totals(table, links)
    rows, index = _group_rows_by_region(table), _build_region_index(table)
    cases = [table.find_column([name]) for name in _BY_REGION]
    ages = _find_age_columns(table)
    pyramids = _read_wide_pyramids(table, rows, ages) if ages else _read_long_pyramids(table, rows, cases)
    sizes = np.array([pyramid.total for pyramid in pyramids])
    shares = convert_to_time_shares(links_grid, links.read_flows(index, totals), index, sizes)
    _note_comments(links_grid)
    recent, past = (
        None if column is None else _read_cases_by_region(table, rows, column) for column in cases
    )
    labels = _make_region_labels(table, list(rows), _list_region_names(table))
    return Regions(tuple(rows), labels, shares, recent, past, tuple(pyramids))


def _find_people_table(grid: CellGrid) -> DataTable:
    """Find the table of populations by region.

    The header is the first row with titles for both a region column and ages, if there is one. This stops a
    row of data that begins with ID (Idaho) from being taken for a header with the column "id".
    """

    def is_header(row: FileRow) -> bool:
        titles = [simplify_title(cell) for cell in row.cells]
        aged = any(map(is_age_label, row.cells)) or AGES.find(titles) is not None
        return aged and len(row.filled_cells) > 2 and _find_region_column(titles) is not None

    header = next(
        ([simplify_title(cell) for cell in row.cells] for row in grid.rows[:100] if is_header(row)), None
    )

    def find_region_in_header(titles: list[str]) -> int | None:
        return _find_region_column(titles) if header in (None, titles) else None

    table = read_table(grid, KeyColumn("a column named region", find_region_in_header, could_name_region))
    if not table.header[table.key] or _find_region_column(table.bare_header) is None:
        raise InputError(f"{grid.file.name}: needs a header, with a column named region.")
    raise_mistakes(
        [f"{table.locate_cell(row, table.key)}: is empty." for row in table.rows if not row.cells[table.key]]
    )
    return table


def _group_rows_by_region(table: DataTable) -> dict[str, list[FileRow]]:
    """The table's rows for each region's code, in the file's order."""
    rows: dict[str, list[FileRow]] = {}
    for row in table.rows:
        rows.setdefault(row.cells[table.key], []).append(row)
    return rows


def _list_region_names(table: DataTable) -> list[str]:
    """Each region's name, or "" for each if the table has no column of names."""
    column = table.find_column(_NAMES)
    return ["" if column is None else rows[0].cells[column] for rows in _group_rows_by_region(table).values()]


def _build_region_index(table: DataTable) -> RegionIndex:
    return RegionIndex(list(_group_rows_by_region(table)), _list_region_names(table), table.file.name)


def _find_age_columns(table: DataTable) -> list[int]:
    """The columns whose titles are ages or age bands."""
    return [column for column, title in enumerate(table.header) if parse_age_band(title)]


def _leave_out_totals(table: DataTable, links: CouplingTable) -> set[str]:
    """Move rows of totals, such as a whole country's, from `table.rows` to `table.totals`.

    Return the labels that stand for totals in the travel file `links`, so that they can be left out too.
    """
    index, names, labels = _build_region_index(table), _list_region_names(table), links.labels
    declared = read_totals_option(table.file, [*index.codes, *filter(None, names)])
    margins = read_totals_option(links.table.file, labels)
    strangers = [label for label in labels if index.find_region(label) is None and is_total_label(label)]
    everywhere = RegionIndex([*index.codes, *strangers], [*names, *[""] * len(strangers)], index.source)
    known = list(zip(index.codes, names, _count_people_roughly(table), strict=True))
    places = [RegionOrTotal(code, name, people) for code, name, people in known]
    places += [RegionOrTotal(label, "", None) for label in strangers]
    settled: dict[int | None, bool] = {}
    if declared is not None:
        settled = {position: bool({code, name} & declared) for position, (code, name, _) in enumerate(known)}
    if margins is not None:
        settled = {everywhere.find_region(label): label in margins for label in labels} | settled
    totals = find_total_places(
        places, links.read_flows_leniently(everywhere), settled, table.file, links.table.file
    )
    dropped = {places[position].label for position in totals}
    table.totals += [row for row in table.rows if row.cells[table.key] in dropped]
    table.rows = [row for row in table.rows if row.cells[table.key] not in dropped]
    if not table.rows:
        raise InputError(f"{table.file.name}: has no regions, only totals.")
    return {label for label in labels if everywhere.find_region(label) in totals} | (margins or set())


def _count_people_roughly(table: DataTable) -> Array:
    """Count each place's people by age without refusing anything, as evidence of which places are totals."""
    columns, ages = _find_age_columns(table), [""] * len(table.rows)
    if not columns and (age := AGES.find(table.bare_header)) is not None:
        labels = [c for c, title in enumerate(table.header) if simplify_title(title) in _CODES]
        cases = [table.find_column([name]) for name in _BY_REGION]
        columns = table.find_numeric_columns(
            besides=[age, find_year_column(table), find_sex_column(table), *labels, *cases]
        )
        ages = table.list_cells(age)
    places = {code: position for position, code in enumerate(_group_rows_by_region(table))}
    bands, band = np.unique(ages, return_inverse=True)
    cells = np.array([places[code] for code in table.list_cells(table.key)]) * len(bands) + band
    counts = np.zeros((len(places) * len(bands), len(columns)))
    for position, column in enumerate(columns):
        counts[:, position] = np.bincount(
            cells, guess_numbers(table.grid, table.list_cells(column)), len(counts)
        )
    # Drop the "all ages" rows before places are compared. If the regions have such a row and their country
    # does not, the country would not match the sum of its regions.
    kept = [not is_total_label(label) for label in bands.tolist()]
    by_age = counts.reshape(len(places), len(bands), len(columns))[:, kept]
    return by_age.reshape(len(places), by_age[0].size)


def _find_region_column(header: list[str]) -> int | None:
    """The column of regions' codes, or else of their names, or None."""
    return make_column_finder((*_CODES, *_NAMES))(header)


def _read_wide_pyramids(
    table: DataTable, rows: dict[str, list[FileRow]], age_columns: list[int]
) -> list[AgePyramid]:
    """Read each region's population from a table with one row per region and a column per age band."""
    raise_mistakes(
        [
            f"{table.locate_cell(region_rows[1], table.key)}: {code} is already on row "
            f"{region_rows[0].line}. Give each region one row, under a column named code."
            for code, region_rows in rows.items()
            if len(region_rows) > 1
        ]
    )
    cases = [table.find_column([name]) for name in _BY_REGION]
    if unused := table.find_numeric_columns(besides=[*age_columns, *cases]):
        unused = [
            c
            for c in unused
            if not is_total_label(table.header[c]) and simplify_title(table.header[c]) not in _CODES
        ]
        _warn_of_unused_columns(table, unused)
    counts = np.array([table.read_numbers(column, counts=True, negative=False) for column in age_columns]).T
    pyramids = []
    for row, people in zip(table.rows, counts, strict=True):
        if not people.any():
            raise InputError(f"{table.locate_cell(row, table.key)}: {row.cells[table.key]} has nobody.")
        line = table.rows[0].line - 1
        turned = [
            FileRow(line, [table.header[c], f"{count:.10e}"])
            for c, count in zip(age_columns, people, strict=True)
        ]
        pyramids.append(build_pyramid(DataTable(table.grid, ["age", "population"], turned, 0)))
    return pyramids


def _warn_of_unused_columns(table: DataTable, columns: list[int]) -> None:
    if columns:
        table.file.add_warning(
            f"the column {', '.join(map(table.name_column, columns))} was not used. Besides "
            f"ages, it can have {' and '.join(_BY_REGION)}."
        )


def _read_long_pyramids(
    table: DataTable, rows: dict[str, list[FileRow]], case_columns: list[int | None]
) -> list[AgePyramid]:
    """Read each region's population from a table with a row for each region and age."""
    age = AGES.find(table.bare_header)
    if age is None:
        raise InputError(
            f"{table.file.name}: needs a column for each age band, such as 0-19 and 65+, or a column age."
        )
    hidden = {table.key, *case_columns} | {
        c for c, title in enumerate(table.header) if simplify_title(title) in _CODES
    }
    kept = [column for column in range(len(table.header)) if column not in hidden]
    header, pyramids = [table.header[column] for column in kept], []
    for code, region_rows in rows.items():
        region_rows[:] = [row for row in region_rows if not is_total_label(row.cells[age])]
        cut = [FileRow(row.line, [row.cells[column] for column in kept]) for row in region_rows]
        part = replace(table, header=header, rows=cut, key=kept.index(age), totals=[])
        try:
            if not cut or not select_year_columns(part):
                raise InputError(f"{table.file.name}: has no count of people by age.")
            pyramids.append(build_pyramid(part))
        except InputError as error:
            raise InputError(*(f"{mistake} (Region {code}.)" for mistake in error.args)) from None
    oldest = max(pyramid.bands[-1].upper for pyramid in pyramids)
    raise_mistakes(
        [
            f"{table.file.name}: region {code} ends at age {pyramid.bands[-1]}, and the others go on."
            for code, pyramid in zip(rows, pyramids, strict=True)
            if pyramid.bands[-1].upper < oldest
        ]
    )
    return pyramids


def _read_cases_by_region(table: DataTable, rows: dict[str, list[FileRow]], column: int) -> Array:
    """Each region's number of cases: the sum of this column over the region's rows.

    If every region repeats one number on all its rows, the file is refused, because that number could be
    either the region's total or its count in each age band.
    """
    totals = []
    for code, region_rows in rows.items():
        filled = [row for row in region_rows if not is_missing(row.cells[column])] or region_rows[:1]
        values = replace(table, rows=filled).read_numbers(column, counts=True, negative=False)
        totals.append((code, values))
    if all(len(values) > 1 and not np.ptp(values) for _, values in totals):
        raise InputError(
            f"{table.file.name}, column {table.name_column(column)}: repeats one figure on each region's "
            "rows, which would be added up. Give a region's total on one row, and leave its others empty."
        )
    cases = np.array([values.sum() for _, values in totals])
    if not cases.any():
        raise InputError(f"{table.file.name}, column {table.name_column(column)}: is 0 in every region.")
    return cases


def _make_region_labels(table: DataTable, codes: list[str], names: list[str]) -> tuple[str, ...]:
    """The regions' labels for results: their names, or their codes if the names are missing or not distinct.

    Groups are written "65+/Ain", and "all" stands for every group. So a slash becomes a dash, and "region"
    goes before the labels if one could be taken for an age or for "all".
    """
    for candidates in (names, codes):
        labels = [label.replace("/", "-") for label in candidates]
        if all(labels) and len({label.casefold() for label in labels}) == len(labels):
            like_ages = any(parse_age_band(label) or reduce_to_words(label) == "all" for label in labels)
            return tuple(f"region {label}" if like_ages else label for label in labels)
    raise InputError(f"{table.file.name}: two regions differ only in their capitals. Give each its own code.")


def _note_comments(grid: CellGrid) -> None:
    """Copy each skipped line that begins with "Note:" into the file's notes, so that the result shows it."""
    for row in grid.rows:
        if row.line in grid.skipped and (note := _NOTE.fullmatch(", ".join(row.filled_cells))):
            grid.file.add_note(note[1])
