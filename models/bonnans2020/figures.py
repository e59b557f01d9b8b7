"""The paper's four panels, as in its figures 1 to 9, and two more for each further lever."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

import epicontrol as ec

_LIMIT: dict[str, Any] = {"color": "#D55E00", "linestyle": ":"}
_MOST_IN_LEGEND = 16


def figures(result: ec.Result) -> dict[str, Figure]:
    return {"overview": overview(result)}


def overview(result: ec.Result) -> Figure:
    """Drawn from the result's frames alone, so that it also works on a folder that was read back."""
    people = _in_people(result)
    lines = [
        ("Lockdown (level)", _policy(result, "lockdown")),
        ("Deaths so far (people)", people["dead"]),
        ("In hospital (people)", people["hospital_load"]),
        ("Susceptible (people)", people["susceptible"] + people.get("unprotected", 0)),
    ]
    if "doses" in people:
        doses = people["doses"]
        given = (doses.index[1] * doses).cumsum().shift(fill_value=0)
        lines += [("Doses a day", doses), ("Vaccinated so far (people)", given)]
    if "confirmed" in people:
        lines += [
            ("Detection (per day)", _policy(result, "detection")),
            ("Confirmed and isolated (people)", people["confirmed"]),
        ]
    rows = len(lines) // 2
    figure = Figure(figsize=(7.5, 0.6 + 2 * rows), layout="constrained")
    grid = figure.subplots(rows, 2, sharex=True)
    groups = list(people["susceptible"].columns)
    entries = {"Capacity": grid[1, 0].plot(people["hospital_capacity"].sum(axis=1), **_LIMIT)[0]}
    for axes, (title, table) in zip(grid.flat, lines, strict=True):
        style = "default" if title.endswith("(people)") else "steps-post"
        for group in table:
            look: dict[str, Any] = {"color": "black", "linestyle": "-"}
            if group in groups:
                place = groups.index(group)
                look = {"color": f"C{place}", "linestyle": ("-", "--", "-.", ":")[place % 4]}
            (line,) = axes.plot(table[group], drawstyle=style, **look)
            entries[group if group in groups else "All ages"] = line
        top = 1.05 * axes.dataLim.ymax if axes.dataLim.ymax > 1e-3 else 1
        axes.set(title=title, xlim=(0, table.index[-1]), ylim=(-0.02 * top, top))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    for axes in grid[-1]:
        axes.set_xlabel("Time (days)")
    labels = [*(groups if len(groups) <= _MOST_IN_LEGEND else ()), "All ages", "Capacity"]
    figure.legend([entries[label] for label in labels], labels, loc="outside upper center", ncols=6)
    return figure


def _wide(rows: pd.DataFrame, time: str) -> pd.DataFrame:
    return rows.pivot(index=time, columns="group", values="value")[list(rows["group"].unique())]


def _in_people(result: ec.Result) -> dict[str, pd.DataFrame]:
    population = result.run["people_per_unit"]
    return {str(name): population * _wide(rows, "time") for name, rows in result.states.groupby("state")}


def _policy(result: ec.Result, control: str) -> pd.DataFrame:
    rows = result.controls[result.controls["control"] == control]
    table = _wide(rows, "start")
    return table.reindex([*table.index, rows["end"].max()]).ffill()
