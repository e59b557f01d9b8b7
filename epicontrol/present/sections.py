"""How the further tables of a result (`ResultData.tables`) are shown, as `present/analyses` declares it."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

import pandas as pd

from epicontrol.present.view import View
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """The part of a report that shows one table."""

    title: str
    sentence: str = ""
    draw: Callable[[ResultData], Figure | None] = lambda result: None
    show_table: bool = True
    leads: bool = False
    """Whether it is what the result is about, and so comes before the outcome."""
    wording: Callable[[ResultData, pd.DataFrame], pd.DataFrame] = lambda result, table: table
    """Turns the stored table into the one that people read."""
    advice: Callable[[View], list[str]] | None = None
    """Gives the sentences that open the report, in place of the usual advice."""
    origin: Callable[[View], str | None] = lambda view: None
    """Says where the policy came from, if it was neither solved for nor given."""


@cache
def gather_sections() -> dict[str, Section]:
    """Every analysis's sections, by table name."""
    package = import_module("epicontrol.present.analyses")
    names = [each.name for each in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")]
    modules = map(import_module, names)
    return {name: section for module in modules for name, section in module.SECTIONS.items()}


def find_section(name: str) -> Section:
    """A table's section. One that no analysis declares is shown as it is."""
    return gather_sections().get(name) or Section(name.replace("_", " ").capitalize())


def word_table(result: ResultData, name: str) -> pd.DataFrame:
    """One of the result's further tables, as people read it."""
    return find_section(name).wording(result, result.tables[name])
