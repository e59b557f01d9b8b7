"""Read a population that has its ages across the header into a table with a row per age."""

import math
import re

from epicontrol.errors import InputError
from epicontrol.tables.ages.age_table import is_unknown_age, tidy_ages
from epicontrol.tables.ages.labels import is_age_label, parse_band
from epicontrol.tables.ages.sexes import SEX, sex_in
from epicontrol.tables.cells.across import keep_wanted_across, label_columns, note_ignored, table_across
from epicontrol.tables.cells.grid import Grid, Row
from epicontrol.tables.cells.table import Table, wanted_rows
from epicontrol.tables.cells.text import is_total, words, year_within
from epicontrol.tables.limits import check_size


def ages_across(grid: Grid) -> int | None:
    """The index of a header row with ages across it, or None if there is none."""
    for index, row in enumerate(grid.rows[:30]):
        ages = [band.lower for band in map(parse_band, row.cells) if band]
        if sum(map(is_age_label, row.cells)) > 2 or _by_sex(row.cells) or ages[:21] == list(range(21)):
            return index
    return None


def turn_ages(grid: Grid, header_index: int) -> Table:
    """Turn a population with ages across its header into a table with a row per age, repeating its labels."""
    file, header = grid.file, grid.rows[header_index].cells
    sexes = _by_sex(header)
    for column, (_, age) in sexes.items():
        header[column] = age
    ages = [column for column, cell in enumerate(header) if parse_band(cell)]
    wide = table_across(grid, header_index, ages, "ages")
    if words(str(file.options.get("column", "population"))) != "population":
        raise InputError(
            f"{file.name}: its ages run across the header, so the column {file.options['column']} cannot be "
            "the population by age. Leave out the option column, and choose rows with where."
        )
    if sexes:
        groups = [sexes[c][0] if c in sexes else "total" for c in range(len(header))]
    else:
        groups = _groups(grid, header_index, ages)
    # A heading with a number just after the last age may be an age that we cannot parse, so its column is
    # kept, to be refused rather than silently lost.
    last_band = parse_band(header[ages[-1]])
    closed = last_band and math.isfinite(last_band.upper)
    counted = [
        column
        for column, cell in enumerate(header)
        if column in ages
        or (is_total(cell) and not groups)
        or is_unknown_age(cell)
        or words(cell) == "y open"
        or (column == ages[-1] + 1 and closed and re.search(r"(?<!\d)\d{2,3}(?!\d)", cell))
    ]
    labels = [c for c in label_columns(wide, ages) if c not in counted and not is_total(header[c])]
    note_ignored(wide, [c for c in range(len(header)) if c not in labels and c not in ages], "an age")
    titles = [_title(wide.header[column], wide.list_cells(column)) for column in labels]
    if groups:
        titles.append(_title("group", [groups[column] for column in ages]))
    keep_wanted_across(wide, exists_later=lambda name: words(name) in ("age", *map(words, titles)))
    later = {name: wanted for name, wanted in wanted_rows(file).items() if wide.find_column([name]) is None}
    check_size(file.name, len(wide.rows) * len(counted), "rows")
    table = Table(grid, ["age", "population", *titles], [], 0)
    for row in wide.rows:
        described = [row.cells[column] for column in labels]
        for column in counted:
            cells = [header[column], row.cells[column], *described]
            if groups:
                cells.append(groups[column])
            (table.totals if is_total(header[column]) else table.rows).append(Row(row.line, cells))
    for name, wanted in later.items():
        table.keep_rows(table.require_column(name), wanted)
    return tidy_ages(table)


def _by_sex(header: list[str]) -> dict[int, tuple[str, str]]:
    """The sex and age label of each column with a heading such as `Male 0-4` or `f_90`.

    The result is empty unless there are more than five such columns, with both sexes among them.
    """
    columns = {}
    for column, cell in enumerate(header):
        match = re.fullmatch(r"([^\W\d_]{1,12})[\W_]{0,3}([^\W_].{0,30})", cell)
        if match and parse_band(match[2]) and (sex := sex_in(match[1])):
            columns[column] = sex, match[2]
    return columns if len(columns) > 5 and {"men", "women"} <= {sex for sex, _ in columns.values()} else {}


def _groups(grid: Grid, header_index: int, age_columns: list[int]) -> list[str]:
    """Each column's heading in the row above the ages, if ages repeat under headings such as Men."""
    header = grid.rows[header_index].cells
    if not header_index or len({header[column] for column in age_columns}) == len(age_columns):
        return []
    groups = [""]
    for cell in grid.rows[header_index - 1].cells:
        groups.append(cell or groups[-1])
    return groups[1:]


def _title(title: str, cells: list[str]) -> str:
    """A title for a column of labels: `sex` or `year` if its cells show that it is one, or else its own."""
    distinct = set(cells)
    if (
        all(map(sex_in, distinct))
        and {"men", "women"} & set(map(sex_in, distinct))
        and words(title) not in SEX
    ):
        return "sex" if len(distinct) > 1 or len(cells[0]) > 1 else title
    return "year" if title.startswith(("column ", "group")) and all(map(year_within, distinct)) else title
