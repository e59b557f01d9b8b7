"""Show a cost-effectiveness table: in words, as a plane with its frontier, and as acceptability curves."""

from __future__ import annotations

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

    def _name_side(self, side: int) -> str:
        """Name the cost (0) or the effect (1), with its unit."""
        costs = next(iter(self.results.values())).run["layout"]["costs"]
        rows, unit = self.rows[side], self.units[side]
        parts = [costs.get(row.removeprefix("cost_")) if row.startswith("cost_") else None for row in rows]
        if all(part and part["weight"] == 1 for part in parts):
            # A weighted part has no unit in the summary, but a weight of 1 leaves it its own.
            units = {part["unit"] for part in parts if part}
            unit = units.pop() if len(units) == 1 else ""
        name = ("cost", "harm")[side]
        if side and len(rows) == 1:
            name = format_name(rows[0].replace("unweighted_", "loss of "))
        return f"{name} ({unit})" if unit and unit != "people" else name

    def tabulate(self) -> pd.DataFrame:
        """The table with headings in words."""
        cost, effect = (capitalise(self._name_side(side)) for side in (0, 1))
        headings = ["Option", "Objective", cost, effect, "Averted", "Status", "Cost per further unit averted"]
        return self.table.set_axis(headings, axis=1)

    def describe_choice(self) -> list[str]:
        """Say which option is the best at each value of a unit of effect."""
        efficient = self.table[self.table["status"] == _EFFICIENT]
        names, ratios = (
            list(efficient["option"]),
            [format_number(float(f"{each:.3g}"), 3) for each in efficient["icer"][1:]],
        )
        if not ratios:
            sentences = [f"{names[0]} costs least and leaves the least harm, so it is best at any value."]
        else:
            steps = [f"{name} above {ratio}" for name, ratio in zip(names[1:], ratios, strict=True)]
            sentences = [
                f"The choice rests on what it is worth to avert one unit of {self._name_side(1)}. The best "
                f"is {join_with_and([f'{names[0]} up to {ratios[0]}', *steps])}."
            ]
        for name in self.table["option"]:
            run = self.results[name].run
            if name in names and not all(check["passed"] for check in run["checks"]):
                sentences.append(f"{name} is efficient only because it breaks the scenario's limits.")
        return sentences

    def explain(self) -> list[str]:
        """Say what the table's figures are."""
        cost, effect = (" + ".join(rows) for rows in self.rows)
        view, (members, samples) = ResultView(next(iter(self.results.values()))), self.futures
        since = f", from {view.format_day(view.today)}" if self.from_today and view.today is not None else ""
        sentences = [
            f"The cost is {cost}, and the effect {effect}{since}. Harm is averted from that of "
            f"{self.baseline}, and each ratio is over the next cheaper efficient option.",
            "An option is dominated if another costs no more and leaves no more harm. It is extendedly "
            "dominated if a dearer one averts further harm at a lower ratio.",
        ]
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
            text = row.option + (f" ({format_number(row.icer, 3)})" if pd.notna(row.icer) else "")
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
                axes.plot(rows["value_of_effect"], 100 * rows["chance"], label=f"\u200b{name}")
        axes.set(xscale="log", ylim=(-2, 102), ylabel="Chance of being the best (%)")
        axes.set_xlabel(f"Value of averting one unit of {self._name_side(1)}")
        axes.margins(x=0)
        add_legend(figure, [axes])
        return figure
