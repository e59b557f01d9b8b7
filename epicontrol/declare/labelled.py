"""Match pandas series and frames to a model's groups by their labels, since pandas sorts them its own way."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError


def convert_pandas_to_dict(table: Any, place: str, sets: Sequence[Any] = ()) -> Any:
    """Turn a pandas series into a dict by label, and a frame into one by row and column.

    Anything else is unchanged. Axes that are named after the `sets` are put in their order, as two sets may
    have the same members.
    """
    if isinstance(table, pd.DataFrame):
        axes = [*table.index.names, *table.columns.names]
        cells = [
            ((*_split_label(row), *_split_label(column)), value)
            for column in table
            for row, value in table[column].items()
        ]
    elif isinstance(table, pd.Series):
        axes, cells = table.index.names, list(table.items())
    else:
        return table
    if len(dict(cells)) < len(cells):
        raise InputError(f"{place}: a label stands more than once.")
    if len(axes) != len(sets) or len(axes) < 2:
        return dict(cells)
    order = _order_axes(
        [str(axis).casefold() for axis in axes], [each.local_name.casefold() for each in sets]
    )
    return {tuple(label[axis] for axis in order): value for label, value in cells}


def _order_axes(axes: list[str], names: list[str]) -> list[int]:
    """Choose a pandas axis for each set: the one with the set's name, or else the next unmatched one."""
    named = {name: axes.index(name) for name in names if axes.count(name) == names.count(name) == 1}
    others = (axis for axis in range(len(axes)) if axis not in named.values())
    return [named[name] if name in named else next(others) for name in names]


def _split_label(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def order_by_members(table: Any, members: list[Any], place: str, warnings: list[str]) -> Any:
    """Return the values of a mapping, a Series or a square DataFrame in the order of `members`.

    A frame has both its rows and its columns reordered. A list or an array is returned unchanged.
    """
    if isinstance(table, Mapping) or hasattr(table, "extract_values"):
        if missing := [each for each in members if each not in table]:
            raise InputError(f"{place} has no value for {missing[0]}.")
        return [table[each] for each in members]
    if isinstance(table, pd.Series):
        places = _find_label_positions(table.index, members, place, warnings)
        return table.to_numpy() if places is None else table.to_numpy()[places]
    if not isinstance(table, pd.DataFrame):
        return table
    rows, columns = (
        _find_label_positions(labels, members, place, warnings) for labels in (table.index, table.columns)
    )
    # A square table that is labelled on one side alone has the same order on the other.
    rows, columns = rows or columns, columns or rows
    if rows is None or table.shape != (len(members),) * 2:
        return table.to_numpy()
    return table.to_numpy()[np.ix_(rows, columns or rows)]


def _find_label_positions(
    labels: pd.Index, members: list[Any], place: str, warnings: list[str]
) -> list[int] | None:
    """Where each member stands among a pandas table's labels; None to read the table in its own order."""
    given, wanted = [str(each) for each in labels], [str(each) for each in members]
    if sorted(given) == sorted(wanted):
        return [given.index(each) for each in wanted]
    if list(labels) == list(range(len(labels))):
        # Labels 0, 1, 2, ... are what pandas gives a table that has none, so they say nothing of the order.
        return None
    mismatch = f"{place} has the labels {', '.join(given)}, but the groups are {', '.join(wanted)}."
    if len(given) != len(wanted) or any(
        label in wanted and label != member for label, member in zip(given, wanted, strict=True)
    ):
        raise InputError(f"{mismatch} Give it the groups' labels.")
    warning = (
        f"{mismatch} It was read in the order given. Give it the groups' labels, or pass its .to_numpy()."
    )
    if warning not in warnings:
        warnings.append(warning)
    return None
