"""Look up how the report shows each table that an analysis adds to a result (`ResultData.tables`).

The modules of `present/analyses` declare the sections.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

import pandas as pd

from epicontrol.present.view import ResultView
from epicontrol.result.data import ResultData
from epicontrol.result.today import count_from_today

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ReportSection:
    """The part of a report that shows one analysis table: its title, opening sentence, figure and wording."""

    title: str
    sentence: str = ""
    draw: Callable[[ResultData], Figure | None] = lambda result: None
    show_table: bool = True
    leads: bool = False
    """Whether the section is the result's main subject, and so comes before the outcome table."""
    wording: Callable[[ResultData, pd.DataFrame], pd.DataFrame] = lambda result, table: table
    """Turns the stored table into the one that people read."""
    advice: Callable[[ResultView], list[str]] | None = None
    """Gives the sentences that open the report, in place of the usual advice."""
    origin: Callable[[ResultView], str | None] = lambda view: None
    """Says where the policy came from, if it was neither solved for nor given."""


@cache
def gather_sections() -> dict[str, ReportSection]:
    """Collect the report sections that the modules of `present/analyses` declare, by table name."""
    package = import_module("epicontrol.present.analyses")
    names = [each.name for each in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")]
    modules = map(import_module, names)
    return {name: section for module in modules for name, section in module.SECTIONS.items()}


def find_section(name: str) -> ReportSection:
    """Return the report section for a table, or a plain default if no analysis declares one."""
    return gather_sections().get(name) or ReportSection(name.replace("_", " ").capitalize())


def make_readable_table(result: ResultData, name: str) -> pd.DataFrame:
    """Return one of a result's analysis tables as the report and the terminal show it."""
    result = count_from_today(result)
    return find_section(name).wording(result, result.tables[name])
