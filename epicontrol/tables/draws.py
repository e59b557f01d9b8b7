"""Read joint draws of parameters: a column for each parameter, and a row for each draw."""

import json
from collections.abc import Collection
from typing import Any

from epicontrol.errors import InputError, suggest_word
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.cells.table import DataTable, is_remark
from epicontrol.tables.cells.text import is_missing, reduce_to_words
from epicontrol.tables.source import DataFile

_ROW_NUMBERS = ("", "index", "draw", "sample")


def read_draws(file: DataFile, parameters: Collection[str]) -> dict[str, list[Any]]:
    """Each parameter's sampled values, from a table with a column per parameter and a row per draw.

    A cell holds a number or, for a parameter by group, a list such as [0.1, 0.2]. For a parameter that varies
    in time, it holds {"time": [0, 7], "value": [0.1, 0.2]}.
    """
    grid = read_grid(file)
    spelt = {reduce_to_words(name): name for name in parameters}
    top = next(
        (
            index
            for index, row in enumerate(grid.rows)
            if spelt.keys() & map(reduce_to_words, row.filled_cells)
        ),
        0,
    )
    header = [
        cell if cell in parameters else spelt.get(reduce_to_words(cell), cell)
        for cell in grid.rows[top].cells
    ]
    body = grid.rows[top + 1 :]
    while body and "[" not in "".join(body[-1].cells) and is_remark(body[-1], below=True):
        grid.skip_row(body.pop(), "footnote")
    table, columns = DataTable(grid, header, body, 0), {}
    if not body:
        raise InputError(f"{file.name}: needs a header of parameters, and a row for each draw.")
    for column, name in enumerate(header):
        if name not in parameters:
            if (column == 0 and name.lower() in _ROW_NUMBERS) or not any(table.list_cells(column)):
                continue
            advice = suggest_word(name, parameters)
            raise InputError(f"{file.name}: column {table.name_column(column)} is no parameter. {advice}")
        if name in columns:
            raise InputError(f"{file.name}: has two columns named {name}.")
        columns[name] = _read_draw_column(table, column)
    if not columns:
        raise InputError(f"{file.name}: has no column named after a parameter.")
    return columns


def _parse_time_path(cell: str, place: str) -> dict[str, list[float]]:
    """Parse one draw of a parameter that varies in time, such as {"time": [0, 7], "value": [0.1, 0.2]}."""
    try:
        path = {key: [float(number) for number in numbers] for key, numbers in json.loads(cell).items()}
        if path.keys() == {"time", "value"} and 0 < len(path["time"]) == len(path["value"]):
            return path
    except (AttributeError, OverflowError, RecursionError, TypeError, ValueError):
        pass
    raise InputError(f'{place}: must be a path such as {{"time": [0, 7], "value": [0.1, 0.2]}}.')


def _read_draw_column(table: DataTable, column: int) -> list[Any]:
    """One parameter's draws: all numbers, all lists by group or all paths in time, like the first cell."""
    for row in table.rows:
        if is_missing(row.cells[column]):
            raise InputError(f"{table.locate_cell(row, column)}: has no value.")
    if table.list_cells(column)[0].startswith("{"):
        return [_parse_time_path(row.cells[column], table.locate_cell(row, column)) for row in table.rows]
    if not table.list_cells(column)[0].startswith("["):
        return table.read_numbers(column).tolist()
    lists: list[Any] = []
    for row in table.rows:
        try:
            lists.append([float(number) for number in json.loads(row.cells[column])])
        except (OverflowError, RecursionError, TypeError, ValueError):
            raise InputError(
                f"{table.locate_cell(row, column)}: must be a list such as [0.1, 0.2]."
            ) from None
        if len(lists[-1]) != len(lists[0]):
            raise InputError(f"{table.locate_cell(row, column)}: is not as long as the first list.")
    return lists
