"""Tables that repeat their ages in blocks, and say only at the top of each whom it counts."""

from itertools import pairwise

from epicontrol.errors import InputError
from epicontrol.tables.ages.labels import parse_age_band
from epicontrol.tables.ages.sexes import parse_sex
from epicontrol.tables.cells.grid import FileRow
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import find_year_in_cell, is_number, is_total_label


def label_rows_by_block(table: DataTable) -> None:
    """Where ages repeat in blocks under headings such as Men and Women, give each row its block's labels."""
    first = next((row.cells[table.key] for row in table.rows if parse_age_band(row.cells[table.key])), None)
    starts = [row.line for row in table.rows if row.cells[table.key] == first]
    if len(starts) > 1:
        _fill_labels_down(table)
        _add_heading_columns(table, set(starts))


def _fill_labels_down(table: DataTable) -> None:
    """Copy a label that stands only on the first row of each block of ages to the block's other rows."""
    rows = sorted(table.rows + table.totals, key=lambda row: row.line) if table.totals else table.rows
    opening = rows[0].cells[table.key]
    for column in range(table.key):
        if rows[0].cells[column] and all(r.cells[table.key] == opening for r in rows if r.cells[column]):
            for above, row in pairwise(rows):
                row.cells[column] = row.cells[column] or above.cells[column]


def _add_heading_columns(table: DataTable, start_lines: set[int]) -> None:
    """Turn the headings above blocks of ages, such as Men and Women, into new columns of the table.

    `start_lines` are the lines of each block's first age. Nothing changes unless headings tell all the blocks
    apart.
    """
    key, grid = table.key, table.grid
    totals = {row.line for row in table.totals if any(map(is_number, row.cells[key + 1 :]))}
    headings: list[list[FileRow]] = []
    members: list[list[FileRow]] = []
    pending: list[FileRow] = []
    early: list[FileRow] = []
    for row in grid.rows:
        label = row.cells[key]
        if row.line in start_lines:
            if not pending and members:
                return
            headings.append(pending)
            members.append([*early, row])
            pending, early = [], []
        elif label and label == table.header[key]:
            if members and row.cells != next(r.cells for r in grid.rows if r.cells[key] == label):
                raise InputError(
                    f"{table.file.name}, row {row.line}: starts a table with other columns. "
                    "Save each table in a file of its own."
                )
        elif parse_age_band(label) or row.line in totals or _has_counts(row, key):
            (early if pending or not members else members[-1]).append(row)
        elif members or len(row.filled_cells) <= 2:
            pending.append(row)
    members[-1] += early
    columns = _make_heading_columns(headings)
    if not columns:
        return
    data = {row.line for row in table.rows}
    for row in (row for block in headings for row in block if row.line in data):
        grid.skip_row(row, "heading")
    labelled = [
        FileRow(row.line, [*row.cells, *(values[block] for values in columns.values())])
        for block, rows in enumerate(members)
        for row in rows
    ]
    for row in pending:
        if row.line in data:
            grid.skip_row(row, "footnote")
    table.header = [*table.header, *columns]
    table.rows = [row for row in labelled if row.line in data]
    table.totals = [row for row in labelled if row.line in totals]


def _has_counts(row: FileRow, age_column: int) -> bool:
    """Whether a row has counts after its age column, and is not a heading such as `Date:, 2020`."""
    named = len(row.filled_cells) == 2 and (
        row.filled_cells[0].endswith(":") or find_year_in_cell(row.filled_cells[1])
    )
    return any(map(is_number, row.cells[age_column + 1 :])) and not named


def _make_heading_columns(headings: list[list[FileRow]]) -> dict[str, list[str]]:
    """Turn the headings above blocks of ages into label columns, as {title: [one value per block]}.

    `headings` has the heading rows above each block. They are used from the nearest upwards (Men or Women,
    then a year above that, say) until each block has its own combination. If that never happens, return {}.
    """
    columns: dict[str, list[str]] = {}
    for depth in range(1, min(len(headings[0]), 12) + 1):
        values: list[str] = []
        for block in headings:
            # A block with no heading at this depth takes the previous block's. For example, a year is written
            # once, above Men, and also applies to the block Women that follows.
            values.append(block[-depth].filled_cells[-1] if len(block) >= depth else values[-1])
        if len(set(values)) > 1:
            *name, _ = headings[0][-depth].filled_cells
            title = " ".join(name).strip(" :") or "block"
            if all(parse_sex(value) or is_total_label(value) for value in values):
                title = title if name else "sex"
            elif all(map(find_year_in_cell, values)) and not name:
                title = "year"
            columns[title if title not in columns else f"{title} {depth}"] = values
            if len(set(zip(*columns.values(), strict=True))) == len(headings):
                return columns
    return {}
