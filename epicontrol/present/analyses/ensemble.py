"""The report sections of an ensemble, in which one plan serves many sets of parameters (its members)."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.present.futures import label_panel, pick_series_to_draw, reword_headings
from epicontrol.present.sections import ReportSection
from epicontrol.present.style import COLOURS, finish_figure, make_panels
from epicontrol.present.view import ResultView, capitalise, format_number
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_NAMED = 6


def _draw_member_paths(result: ResultData) -> Figure:
    """Plot an ensemble: a row of panels per series, a column per plan, and a line per set of parameters."""
    view, table = ResultView(result), result.tables["member_paths"]
    names, plans = pick_series_to_draw(view, table), list(table["plan"].unique())
    labels = _label_members(result.tables["members"])
    figure, all_axes = make_panels(len(names) * len(plans), len(plans), height=1.9)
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
        axes.set_title(fill(f"{capitalise(plans[column])}: {view.get_label(name)}", 44))
    return finish_figure(figure, all_axes, len(plans))


def _label_members(members: pd.DataFrame) -> dict[int, str]:
    """Label each ensemble member by its parameter values, or by its number if those are too long.

    Return no labels if there are too many members to tell apart.
    """
    rows = members.drop_duplicates("member").set_index("member").filter(like="parameters.")
    labels = {}
    for member, row in rows.iterrows():
        settings = []
        for name, value in row.items():
            text = value if isinstance(value, str) else format_number(value)
            settings.append(f"{name.removeprefix('parameters.')} = {text}")
        labels[member] = ", ".join(settings)
    if max(map(len, labels.values())) > 36:
        labels = {member: f"Member {member}" for member in labels}
    return labels if len(labels) <= _MOST_NAMED else {}


SECTIONS = {
    "members": ReportSection(
        "One plan for many futures",
        "The outcome in each member of [uncertainty]. A nominal plan is the best for the scenario's own "
        "parameters alone.",
        wording=reword_headings,
    ),
    "member_paths": ReportSection("Each member's course", draw=_draw_member_paths, show_table=False),
    "information": ReportSection(
        "What it is worth to know",
        "The objective of the one plan in each member, beside that of the best plan for that member alone. "
        "The value of information is the mean gain.",
        wording=reword_headings,
    ),
    "risk": ReportSection(
        "Risk on fresh samples",
        "Futures drawn from [uncertainty] that the plan was not made for.",
        wording=reword_headings,
    ),
}
