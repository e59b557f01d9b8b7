"""The report sections of replanning: each plan's course, and the planner's estimates at each review."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.present.futures import label_panel, pick_series_to_draw, reword_headings
from epicontrol.present.sections import ReportSection
from epicontrol.present.style import COLOURS, finish_figure, format_time_axis, format_value_axis, make_panels
from epicontrol.present.view import ResultView, capitalise, format_number
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_ROWS = 8
_MOST_PARAMETERS = 4
_MOST_PANELS = 8
_PLAN_LOOKS = {"fixed plan": (1, "--"), "replanned": (0, "-"), "perfect foresight": (2, "-.")}
"""Each plan's line in a figure, as an index into `COLOURS` and a line style."""


def _rank_parameters_by_narrowing(estimates: pd.DataFrame) -> list[str]:
    """List the estimated parameters, starting with the one whose interval narrowed most over the reviews."""
    rows = estimates[estimates["kind"] == "parameter"]
    widths = (rows["upper"] - rows["lower"]).groupby(rows["name"], sort=False)
    return list((widths.last() / widths.first()).sort_values(kind="stable").index)


def _tabulate_estimates(result: ResultData, estimates: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each parameter's estimate at the first review and at the last, beside its true value."""
    by_name = estimates[estimates["kind"] == "parameter"].groupby("name")
    names = _rank_parameters_by_narrowing(estimates)[:_MOST_ROWS]
    first, last = by_name.first().loc[names], by_name.last().loc[names]

    def format_intervals(rows: pd.DataFrame) -> list[str]:
        numbers = rows[["estimate", "lower", "upper"]].map(format_number).to_numpy()
        return [f"{middle} ({lower} to {upper})" for middle, lower, upper in numbers]

    columns = {
        "At first": format_intervals(first),
        "At the last review": format_intervals(last),
        "Truth": list(last["truth"]),
    }
    return pd.DataFrame({"Parameter": names, **columns})


def _draw_estimates(result: ResultData) -> Figure:
    """Plot the planner's estimates at each review against the truth.

    The parameters whose intervals narrowed most come first, and then the estimated series.
    """
    view, table = ResultView(result), result.tables["replan_estimates"]
    observations = result.tables.get("replan_observations", pd.DataFrame(columns=["signal"]))
    shown = [("parameter", name) for name in _rank_parameters_by_narrowing(table)[:_MOST_PARAMETERS]]
    series = table[(table["kind"] == "series") & (table["upper"] != table["lower"])]
    shown = [*shown, *(("series", name) for name in series["name"].unique())][:_MOST_PANELS]
    figure, all_axes = make_panels(len(shown), 2, height=1.9)
    for axes, (kind, name) in zip(all_axes, shown, strict=True):
        rows = table[(table["kind"] == kind) & (table["name"] == name)].set_index("time")
        seen = observations[observations["signal"] == name]
        # Totals over a period, or rates, are not on the scale of the series that they observe.
        if (
            kind == "series"
            and len(seen)
            and seen["unit"].fillna("").iloc[0] == rows["unit"].fillna("").iloc[0]
        ):
            axes.plot(seen["time"], seen["value"], ".", color="#AAAAAA", markersize=2.5, label="Observed")
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0, "label": "90% interval"}
        axes.fill_between(rows.index, rows["lower"], rows["upper"], **band)
        axes.plot(rows["estimate"], color=COLOURS[0], linestyle="-", label="Estimate at each review")
        axes.plot(rows["truth"], color="black", linestyle="--", linewidth=1, label="Truth")
        axes.set_title(fill(name if kind == "parameter" else capitalise(view.get_label(name)), 44))
        format_value_axis(axes.yaxis, fill(capitalise(rows["unit"].fillna("").iloc[0] or "value"), 18))
        format_time_axis(axes, view, 4)
    return finish_figure(figure, all_axes, 2)


def _draw_plan_paths(result: ResultData) -> Figure:
    """Plot each series under the fixed plan, under replanning and under perfect foresight."""
    view, table = ResultView(result), result.tables["replan_paths"]
    names = pick_series_to_draw(view, table)
    figure, all_axes = make_panels(len(names), height=1.9)
    for axes, name in zip(all_axes, names, strict=True):
        style = "steps-post" if name in view.layout["controls"] else "default"
        for plan, rows in table[table["series"] == name].groupby("plan", sort=False):
            colour, dashes = _PLAN_LOOKS.get(plan, (3, ":"))
            look: dict[str, Any] = {"color": COLOURS[colour], "linestyle": dashes}
            axes.plot(rows["time"], rows["value"], drawstyle=style, label=capitalise(plan), **look)
        label_panel(axes, view, name, table)
    return finish_figure(figure, all_axes, 1)


SECTIONS = {
    "replan": ReportSection(
        "Replanning",
        "Ways to meet the true epidemic: keep the first plan, plan again at each review, or know the truth "
        "from the start.",
        leads=True,
        wording=reword_headings,
    ),
    "replan_paths": ReportSection("Each plan's course", draw=_draw_plan_paths, show_table=False, leads=True),
    "replan_estimates": ReportSection(
        "What the planner learnt",
        "Estimates from the observations alone, with 90% intervals. All are in replan_estimates.csv.",
        _draw_estimates,
        leads=True,
        wording=_tabulate_estimates,
    ),
    "replan_observations": ReportSection("What the planner observed", show_table=False),
    "replan_steps": ReportSection("Steps of replanning", show_table=False),
}
