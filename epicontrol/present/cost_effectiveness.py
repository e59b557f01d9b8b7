"""Show a cost-effectiveness table: in words, as a plane with its frontier, and as acceptability curves."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.present.style import COLOURS, add_legend, format_value_axis, make_panels
from epicontrol.present.view import (
    ResultView,
    capitalise,
    format_name,
    format_number,
    join_with_and,
)
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EFFICIENT = "efficient"
_MARKERS: dict[str, dict[str, Any]] = {
    _EFFICIENT: {"marker": "o", "color": COLOURS[0], "linestyle": "-"},
    "extendedly dominated": {"marker": "s", "color": COLOURS[1], "linestyle": ""},
    "dominated": {"marker": "X", "color": "#777777", "linestyle": ""},
}
_LETTER, _LINE = 0.0088, 0.045
"""The room that a label's letter and line take, as shares of the plane's width and height."""


@dataclass(frozen=True, eq=False)
class CostEffectivenessView:
    """The tables of a cost-effectiveness analysis, and what a reader must know of them."""

    tables: Mapping[str, pd.DataFrame]
    within_limits: pd.DataFrame
    """The options that keep the scenario's hard limits, ranked among themselves, by name."""
    rows: tuple[tuple[str, ...], tuple[str, ...]]
    """The rows of the summary that make up the cost, and the effect."""
    units: tuple[str, str]
    baseline: str
    twins: Mapping[str, str]
    futures: tuple[int, int]
    """How many members the table is a mean over, and how many samples the chances rest on."""
    results: Mapping[str, ResultData]
    from_today: bool
    warnings: list[str]

    @property
    def table(self) -> pd.DataFrame:
        return self.tables["cost_effectiveness"]

    def _find_unit(self, side: int) -> str:
        """The unit of the cost (0) or the effect (1)."""
        costs = next(iter(self.results.values())).run["layout"]["costs"]
        parts = [
            costs.get(row[len("cost_") :]) if row.startswith("cost_") else None for row in self.rows[side]
        ]
        # A weighted part has no unit in the summary, but a weight of 1 leaves it its own.
        units = {part["unit"] for part in parts if part and part["weight"] == 1}
        return units.pop() if all(parts) and len(units) == 1 else self.units[side]

    def _name_side(self, side: int) -> str:
        """Name the cost (0) or the effect (1), with its unit."""
        rows, unit, name = self.rows[side], self._find_unit(side), ("cost", "harm")[side]
        if side and len(rows) == 1:
            name = format_name(re.sub("^-", "loss of ", rows[0].replace("unweighted_", "")))
        return f"{name} ({unit})" if unit and unit != "people" else name

    def _label_option(self, name: str) -> str:
        return name if name in self.within_limits.index else f"{name} *"

    def tabulate(self) -> pd.DataFrame:
        """The table with headings in words, and a star on each option that breaks a limit."""
        cost, effect = (capitalise(self._name_side(side)) for side in (0, 1))
        headings = ["Option", "Objective", cost, effect, "Averted", "Status", "Cost per further unit averted"]
        return self.table.assign(option=self.table["option"].map(self._label_option)).set_axis(
            headings, axis=1
        )

    def describe_choice(self) -> list[str]:
        """Say which option is the best at each value of a unit of effect, of those that keep the limits."""
        if self.within_limits.empty:
            return ["Every option breaks the scenario's hard limits, as the stars show, so none is advised."]
        efficient = self.within_limits[self.within_limits["status"] == _EFFICIENT]
        names, sentences = list(efficient.index), []
        ratios = [format_number(float(f"{each:.3g}"), 3) for each in efficient["icer"][1:]]
        if len(self.within_limits) < len(self.table):
            sentences.append(
                "Options with a star break the scenario's hard limits. The table and the figures rank them "
                "with the others, but the next sentence leaves them out."
            )
        if not ratios:
            sentences.append(f"At any value of health, the best of these plans is {names[0]}.")
            if len(self.within_limits) == len(self.table):
                sentences.append("If the effect is a gain and not a harm, put a minus sign before its name.")
            return sentences
        # An option on the line between two others is the best at no range of values.
        spans = zip(names[1:], ratios, [*ratios[1:], None], strict=True)
        steps = [f'"{name}" above {ratio}' for name, ratio, following in spans if ratio != following]
        unit = f", in {self._find_unit(0)}," if self._find_unit(0) else ""
        cheapest = f'"{names[0]}" up to {ratios[0]}'
        return [
            *sentences,
            f"The choice rests on what it is worth{unit} to avert one unit of {self._name_side(1)}. Of these "
            f"plans, the best is {join_with_and([cheapest, *steps])}.",
        ]

    def explain(self) -> list[str]:
        """Say what the table's figures are."""
        cost, effect = (" + ".join(rows).replace("+ -", "- ") for rows in self.rows)
        view, (members, samples) = ResultView(next(iter(self.results.values()))), self.futures
        since = f", from {view.format_day(view.today)}" if self.from_today and view.today is not None else ""
        sentences = [
            f"The cost is {cost}, and the effect {effect}{since}. Harm is averted from that of "
            f"{self.baseline}, and each ratio is over the next cheaper efficient option.",
            "An option is dominated if another costs no more and leaves no more harm. It is extendedly "
            "dominated if a dearer one averts further harm at a lower ratio.",
        ]
        if any(each.run.get("solver") for each in self.results.values()):
            sentences.append(
                "Each plan was optimised by its scenario's own weights, and not for other values."
            )
        if members:
            sentences.append(f"The figures are means over the {members} members of [uncertainty].")
        if samples:
            sentences.append(f"The chances are counts in {samples} possible epidemics, with each plan kept.")
        if self.twins:
            pairs = "; ".join(f"{name} as {first}" for name, first in self.twins.items())
            sentences.append(f"Some come to the same as an earlier option, and count as dominated: {pairs}.")
        return sentences

    def draw(self) -> dict[str, Figure]:
        """Draw the plane and any acceptability curves, by name."""
        from epicontrol.present.rendering import set_plain_log_ticks, use_figure_style

        with use_figure_style():
            figures = {"cost_effectiveness": self._draw_plane()}
            if "acceptability" in self.tables:
                figures["acceptability"] = self._draw_acceptability()
                set_plain_log_ticks(figures["acceptability"])
        return figures

    def _draw_plane(self) -> Figure:
        figure, (axes,) = make_panels(1, height=4.4)
        table = self.table[~self.table["option"].isin(list(self.twins))]
        for status, look in _MARKERS.items():
            if len(rows := table[table["status"] == status]):
                axes.plot(rows["averted"], rows["cost"], **look, label=capitalise(status))
        axes.margins(x=0.08, y=0.14)
        (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
        taken: list[tuple[float, float, float]] = []
        for row in table.itertuples():
            text = self._label_option(row.option) + (
                f" ({format_number(row.icer, 3)})" if pd.notna(row.icer) else ""
            )
            x, y = (row.averted - left) / (right - left), (row.cost - bottom) / (top - bottom) + _LINE / 2
            width = _LETTER * len(text)
            x = min(max(x - width / 2, 0.01), 1 - width)
            while any(x < end and start < x + width and abs(y - at) < _LINE for start, end, at in taken):
                y += _LINE / 3
            taken.append((x, x + width, y))
            axes.annotate(
                text,
                (row.averted, row.cost),
                (x, y),
                textcoords="axes fraction",
                va="bottom",
                fontsize=7.5,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
                arrowprops={"arrowstyle": "-", "color": "#BBBBBB", "linewidth": 0.6, "shrinkA": 0},
            )
        axes.set_title("In brackets, the cost of each further unit averted")
        format_value_axis(axes.xaxis, f"{capitalise(self._name_side(1))} averted, against {self.baseline}")
        format_value_axis(axes.yaxis, capitalise(self._name_side(0)))
        add_legend(figure, [axes])
        return figure

    def _draw_acceptability(self) -> Figure:
        figure, (axes,) = make_panels(1, height=3.4)
        table = self.tables["acceptability"].query("value_of_effect > 0")
        for name, rows in table.groupby("option", sort=False):
            if rows["chance"].any():
                # Matplotlib leaves a label that starts with an underscore out of the legend.
                axes.plot(
                    rows["value_of_effect"], 100 * rows["chance"], label=f"\u200b{self._label_option(name)}"
                )
        axes.set(xscale="log", ylim=(-2, 102), ylabel="Chance of being the best (%)")
        axes.set_xlabel(f"Value of averting one unit of {self._name_side(1)}")
        axes.margins(x=0)
        add_legend(figure, [axes])
        return figure
