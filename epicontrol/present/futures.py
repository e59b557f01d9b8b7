"""What the tables and figures of stress tests, ensembles and replanning have in common."""

from textwrap import fill
from typing import Any

import pandas as pd

from epicontrol.present.style import LIMIT, amounts, time_axis
from epicontrol.present.view import View, in_words, sentence
from epicontrol.result.data import ResultData

_SHARES = ("chance_over_", "peak_use_of_", "worst_use_of_", "change_in_")
_MOST_PANELS = 6


def word_headings(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Headings in words, and shares as percentages."""
    view, columns = View(result), {}
    for name, values in table.items():
        prefix = next((each for each in _SHARES if name.startswith(each)), None)
        if name.startswith("parameters."):
            columns[name.removeprefix("parameters.")] = values
        elif prefix:
            heading = sentence(f"{in_words(prefix)}{view.label(name.removeprefix(prefix))} (%)")
            columns[heading] = (100 * values).round(1)
        else:
            columns[sentence(in_words(name))] = values
    return pd.DataFrame(columns)


def pick_series(view: View, table: pd.DataFrame) -> list[str]:
    """The series that get a panel: not the limits, which lie over their loads, nor fixed controls."""
    hidden = {cap["limit"] for cap in view.layout["caps"]}
    hidden |= {name for name, control in view.layout["controls"].items() if not control["free"]}
    names = list(table["series"].unique())
    return ([name for name in names if name not in hidden] or names)[:_MOST_PANELS]


def label_panel(axes: Any, view: View, series: str, table: pd.DataFrame, ticks: int = 7) -> None:
    """The series' limit, if it has one, and its labels."""
    for cap in view.layout["caps"]:
        if cap["load"] == series:
            limit = table[table["series"] == cap["limit"]].groupby("time")["value"].median()
            axes.plot(limit, **LIMIT, label=sentence(view.label(cap["limit"])))
    axes.set_title(sentence(view.label(series)))
    unit = table.loc[table["series"] == series, "unit"].fillna("").iloc[0]
    amounts(axes.yaxis, fill(sentence(unit or "level"), 18))
    time_axis(axes, view, ticks)
