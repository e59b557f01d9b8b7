"""Tables whose ages or dates run across the header."""

from collections.abc import Callable

from epicontrol.errors import InputError
from epicontrol.tables.cells.grid import CellGrid
from epicontrol.tables.cells.table import DataTable, read_where_option
from epicontrol.tables.cells.text import is_missing, is_number, is_spreadsheet_error, is_total_label, is_year
from epicontrol.tables.source import join_first_few, raise_mistakes


def read_wide_table(grid: CellGrid, header_index: int, columns: list[int], headings: str) -> DataTable:
    """Read a wide table, whose header has ages or dates across it, skipping titles and headings.

    The rows kept are those under the header with values in `columns`. `headings` is "ages" or "dates", for
    messages.
    """
    header, name = grid.rows[header_index], grid.file.name
    grid.refuse_errors(header)
    for row in grid.rows[:header_index]:
        grid.skip_row(row, "title")
    titles = [title or f"column {column + 1}" for column, title in enumerate(header.cells)]
    table = DataTable(grid, titles, [], columns[0])
    for row in grid.rows[header_index + 1 :]:
        last = row.cells[columns[-1]]
        if row.cells == header.cells:
            grid.skip_row(row, "repeated header")
        elif any(
            is_number(row.cells[column]) or is_spreadsheet_error(row.cells[column]) for column in columns
        ) or (columns[0] > 0 and last and is_missing(last)):
            table.rows.append(row)
        else:
            grid.skip_row(row, "heading")
    if not table.rows:
        raise InputError(
            f"{name}: has {headings} across row {header.line}, but no rows of numbers under them."
        )
    width = max(column for column, title in enumerate(header.cells) if title) + 1
    if grid.separator and not all(any(row.cells[width:]) for row in table.rows):
        longer = [row for row in table.rows if any(map(is_number, row.cells[width:]))]
        raise_mistakes(
            [f"{name}, row {row.line}: has more cells than the header's {width}." for row in longer]
        )
    grid.note_skipped_rows()
    grid.file.add_note(f"{headings} run across row {header.line}.")
    return table


def filter_wide_rows(table: DataTable, exists_later: Callable[[str], bool] = lambda name: False) -> None:
    """Keep the rows of a wide table that the file's option `where` selects.

    A condition on a column that the table lacks is skipped if `exists_later(name)` is true. That is for
    columns such as age, which appear only once the caller has reshaped the table to one row per age.
    """
    for name, wanted in read_where_option(table.file).items():
        if table.find_column([name]) is not None or not exists_later(name):
            table.keep_rows(table.require_column(name), wanted)


def find_label_columns(table: DataTable, value_columns: list[int]) -> list[int]:
    """The columns of a wide table that say whom a row counts, such as a region or a sex.

    They are any before the values, and later ones that hold words or years.
    """
    labels = []
    for column in sorted(set(range(len(table.header))) - set(value_columns)):
        cells = {cell for cell in set(table.list_cells(column)) if not is_missing(cell)}
        if cells and (
            column < value_columns[0] or not any(map(is_number, cells)) or all(map(is_year, cells))
        ):
            labels.append(column)
    return labels


def note_ignored_columns(table: DataTable, columns: list[int], expected: str) -> None:
    """Add a note that names the ignored `columns` that hold numbers, and says why they were ignored.

    The reason is "a total" if all are titled so, and otherwise "not" and `expected`, as in "not an age".
    """
    ignored = [
        table.name_column(c) for c in columns if any(is_number(row.cells[c]) for row in table.rows[:100])
    ]
    if ignored:
        kind = "a total" if all(map(is_total_label, ignored)) else f"not {expected}"
        table.file.add_note(f"ignored column {join_first_few(ignored)}: {kind}.")
