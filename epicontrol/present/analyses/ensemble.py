"""One plan for many futures: the outcome and the course in each member, and the risk."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.present.futures import label_panel, pick_series, word_headings
from epicontrol.present.sections import Section
from epicontrol.present.style import COLOURS, panels, with_legend
from epicontrol.present.view import View, number, sentence
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_NAMED = 6


def draw_members(result: ResultData) -> Figure:
    """A column for each plan, and a line for each member."""
    view, table = View(result), result.tables["member_paths"]
    names, plans = pick_series(view, table), list(table["plan"].unique())
    labels = _member_labels(result.tables["members"])
    figure, all_axes = panels(len(names) * len(plans), len(plans), height=1.9)
    for place, axes in enumerate(all_axes):
        row, column = divmod(place, len(plans))
        name, plan_rows = names[row], table[table["plan"] == plans[column]]
        for member, rows in plan_rows[plan_rows["series"] == name].groupby("member"):
            look: dict[str, Any] = {"color": COLOURS[0], "linestyle": "-", "linewidth": 0.7}
            if name in view.layout["controls"]:
                look = {"color": "black", "linestyle": "-", "drawstyle": "steps-post"}
            elif labels:
                look = {"color": COLOURS[member - 1], "linestyle": "-", "label": labels[member]}
            axes.plot(rows["time"], rows["value"], **look)
        if column:
            axes.sharey(all_axes[place - 1])
            axes.autoscale(axis="y")
        label_panel(axes, view, name, plan_rows, ticks=4)
        axes.set_title(fill(f"{sentence(plans[column])}: {view.label(name)}", 44))
    return with_legend(figure, all_axes, len(plans))


def _member_labels(members: pd.DataFrame) -> dict[int, str]:
    """None if there are too many to tell apart."""
    rows = members.drop_duplicates("member").set_index("member").filter(like="parameters.")
    labels = {
        member: ", ".join(
            f"{name.removeprefix('parameters.')} = {value if isinstance(value, str) else number(value)}"
            for name, value in row.items()
        )
        for member, row in rows.iterrows()
    }
    if max(map(len, labels.values())) > 36:
        labels = {member: f"Member {member}" for member in labels}
    return labels if len(labels) <= _MOST_NAMED else {}


SECTIONS = {
    "members": Section(
        "One plan for many futures",
        "The outcome in each member of [uncertainty]. A nominal plan is the best for the scenario's own "
        "parameters alone.",
        wording=word_headings,
    ),
    "member_paths": Section("Each member's course", draw=draw_members, show_table=False),
    "risk": Section(
        "Risk on fresh samples",
        "Futures drawn from [uncertainty] that the plan was not made for.",
        wording=word_headings,
    ),
}
