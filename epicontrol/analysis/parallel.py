"""One function for many items, in workers that inherit it, since a compiled model cannot be pickled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from epicontrol.workers import Pool, cores

Item = TypeVar("Item")
Value = TypeVar("Value")


def mapped(
    function: Callable[[Item], Value], items: Sequence[Item], parallel: bool, report: Callable[[int], None]
) -> list[Value]:
    """The values in the order of `items`. `report` is given the number that are done."""
    found, tasks = {}, {at: partial(_applied, at=at) for at in range(len(items))}
    with Pool(min(cores(), len(items)) if parallel else 1, fork=True, shared=(function, items)) as pool:
        for at, value in pool.run(tasks):
            found[at] = value
            report(len(found))
    return [found[at] for at in tasks]


def _applied(function: Callable[[Item], Value], items: Sequence[Item], at: int) -> Value:
    return function(items[at])
