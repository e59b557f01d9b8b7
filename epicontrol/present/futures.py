"""Shared helpers for the tables and figures of stress tests, ensembles and replanning."""

from textwrap import fill
from typing import Any

import pandas as pd

from epicontrol.present.style import LIMIT, format_time_axis, format_value_axis
from epicontrol.present.view import ResultView, capitalise, format_name
from epicontrol.result.data import ResultData

_SHARES = ("chance_over_", "peak_use_of_", "worst_use_of_", "change_in_")
_MOST_PANELS = 6


def reword_headings(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Copy a table with its column names put into words, and its shares turned into percentages."""
    view, columns = ResultView(result), {}
    for name, values in table.items():
        prefix = next((each for each in _SHARES if name.startswith(each)), None)
        if name.startswith("parameters."):
            columns[name.removeprefix("parameters.")] = values
        elif prefix:
            heading = capitalise(f"{format_name(prefix)}{view.get_label(name.removeprefix(prefix))} (%)")
            columns[heading] = (100 * values).round(1)
        else:
            since = " from today" if view.today is not None and name.endswith(("deaths", "objective")) else ""
            columns[capitalise(format_name(name)) + since] = values
    return pd.DataFrame(columns)


def pick_series_to_draw(view: ResultView, table: pd.DataFrame) -> list[str]:
    """Choose which of a table's series get a panel in a figure.

    Limits are left out, as they are drawn over their loads, and so are controls that the scenario fixes.
    """
    hidden = {cap["limit"] for cap in view.layout["caps"]}
    hidden |= {name for name, control in view.layout["controls"].items() if not control["free"]}
    names = list(table["series"].unique())
    return ([name for name in names if name not in hidden] or names)[:_MOST_PANELS]


def label_panel(axes: Any, view: ResultView, series: str, table: pd.DataFrame, ticks: int = 7) -> None:
    """Give one series' panel its title and axis labels, and draw the series' limit if it has one."""
    for cap in view.layout["caps"]:
        if cap["load"] == series:
            limit = table[table["series"] == cap["limit"]].groupby("time")["value"].median()
            axes.plot(limit, **LIMIT, label=capitalise(view.get_label(cap["limit"])))
    axes.set_title(capitalise(view.get_label(series)))
    unit = table.loc[table["series"] == series, "unit"].fillna("").iloc[0]
    format_value_axis(axes.yaxis, fill(capitalise(unit or "level"), 18))
    format_time_axis(axes, view, ticks)
