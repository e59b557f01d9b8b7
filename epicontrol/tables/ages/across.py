"""Read a population that has its ages across the header into a table with a row per age."""

import math
import re

from epicontrol.errors import InputError
from epicontrol.tables.ages.age_table import drop_rows_without_age, is_unknown_age
from epicontrol.tables.ages.labels import is_age_label, parse_age_band
from epicontrol.tables.ages.sexes import SEX, parse_sex
from epicontrol.tables.cells.across import (
    filter_wide_rows,
    find_label_columns,
    note_ignored_columns,
    read_wide_table,
)
from epicontrol.tables.cells.grid import CellGrid, FileRow
from epicontrol.tables.cells.table import DataTable, read_where_option
from epicontrol.tables.cells.text import find_year_in_cell, is_total_label, reduce_to_words
from epicontrol.tables.limits import check_size


def find_age_header(grid: CellGrid) -> int | None:
    """The index of a header row with ages across it, or None if there is none."""
    for index, row in enumerate(grid.rows[:30]):
        ages = [band.lower for band in map(parse_age_band, row.cells) if band]
        if (
            sum(map(is_age_label, row.cells)) > 2
            or _parse_sex_age_headings(row.cells)
            or ages[:21] == list(range(21))
        ):
            return index
    return None


def unpivot_age_columns(grid: CellGrid, header_index: int) -> DataTable:
    """Turn a population with ages across its header into a table with a row per age, repeating its labels."""
    file, header = grid.file, grid.rows[header_index].cells
    sexes = _parse_sex_age_headings(header)
    for column, (_, age) in sexes.items():
        header[column] = age
    ages = [column for column, cell in enumerate(header) if parse_age_band(cell)]
    wide = read_wide_table(grid, header_index, ages, "ages")
    if reduce_to_words(str(file.options.get("column", "population"))) != "population":
        raise InputError(
            f"{file.name}: its ages run across the header, so the column {file.options['column']} cannot be "
            "the population by age. Leave out the option column, and choose rows with where."
        )
    if sexes:
        groups = [sexes[c][0] if c in sexes else "total" for c in range(len(header))]
    else:
        groups = _read_headings_above(grid, header_index, ages)
    # If the last age band is closed and the next heading has a number in it, that may be an open band in
    # wording that we cannot parse. Keep its column, so that it raises an error and its people are not lost.
    last_band = parse_age_band(header[ages[-1]])
    closed = last_band and math.isfinite(last_band.upper)
    counted = [
        column
        for column, cell in enumerate(header)
        if column in ages
        or (is_total_label(cell) and not groups)
        or is_unknown_age(cell)
        or reduce_to_words(cell) == "y open"
        or (column == ages[-1] + 1 and closed and re.search(r"(?<!\d)\d{2,3}(?!\d)", cell))
    ]
    labels = [c for c in find_label_columns(wide, ages) if c not in counted and not is_total_label(header[c])]
    note_ignored_columns(wide, [c for c in range(len(header)) if c not in labels and c not in ages], "an age")
    titles = [_name_label_column(wide.header[column], wide.list_cells(column)) for column in labels]
    if groups:
        titles.append(_name_label_column("group", [groups[column] for column in ages]))
    filter_wide_rows(
        wide, exists_later=lambda name: reduce_to_words(name) in ("age", *map(reduce_to_words, titles))
    )
    later = {
        name: wanted for name, wanted in read_where_option(file).items() if wide.find_column([name]) is None
    }
    check_size(file.name, len(wide.rows) * len(counted), "rows")
    table = DataTable(grid, ["age", "population", *titles], [], 0)
    for row in wide.rows:
        described = [row.cells[column] for column in labels]
        for column in counted:
            cells = [header[column], row.cells[column], *described]
            if groups:
                cells.append(groups[column])
            (table.totals if is_total_label(header[column]) else table.rows).append(FileRow(row.line, cells))
    for name, wanted in later.items():
        table.keep_rows(table.require_column(name), wanted)
    return drop_rows_without_age(table)


def _parse_sex_age_headings(header: list[str]) -> dict[int, tuple[str, str]]:
    """The sex and age label of each column with a heading such as `Male 0-4` or `f_90`.

    The result is empty unless there are more than five such columns, with both sexes among them.
    """
    columns = {}
    for column, cell in enumerate(header):
        match = re.fullmatch(r"([^\W\d_]{1,12})[\W_]{0,3}([^\W_].{0,30})", cell)
        if match and parse_age_band(match[2]) and (sex := parse_sex(match[1])):
            columns[column] = sex, match[2]
    return columns if len(columns) > 5 and {"men", "women"} <= {sex for sex, _ in columns.values()} else {}


def _read_headings_above(grid: CellGrid, header_index: int, age_columns: list[int]) -> list[str]:
    """Each column's heading in the row above the ages, if ages repeat under headings such as Men."""
    header = grid.rows[header_index].cells
    if not header_index or len({header[column] for column in age_columns}) == len(age_columns):
        return []
    groups = [""]
    for cell in grid.rows[header_index - 1].cells:
        groups.append(cell or groups[-1])
    return groups[1:]


def _name_label_column(title: str, cells: list[str]) -> str:
    """Choose a label column's title: `sex` or `year` if its cells hold those, and otherwise `title`."""
    distinct = set(cells)
    if (
        all(map(parse_sex, distinct))
        and {"men", "women"} & set(map(parse_sex, distinct))
        and reduce_to_words(title) not in SEX
    ):
        return "sex" if len(distinct) > 1 or len(cells[0]) > 1 else title
    return (
        "year" if title.startswith(("column ", "group")) and all(map(find_year_in_cell, distinct)) else title
    )
