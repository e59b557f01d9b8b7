"""The colours, panels, axes and legends that all figures share.

Matplotlib is slow to import, so it loads only when something is drawn.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epicontrol.present.view import ResultView, pluralise_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The colours follow Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#8C7B00")
BASELINE: dict[str, Any] = {"color": "#777777", "linestyle": "--", "zorder": 1.9}
TODAY: dict[str, Any] = {"color": "#222222", "linestyle": "-", "linewidth": 0.8, "zorder": 1.8}
LIMIT: dict[str, Any] = {"color": "#D55E00", "linestyle": ":", "linewidth": 1.8}
_AFTERMATH: dict[str, Any] = {"color": "#ECECEC", "linewidth": 0, "zorder": 0, "label": "After the horizon"}
WIDTH = 7.5


def make_panels(count: int, columns: int = 1, height: float = 3.0) -> tuple[Figure, list[Any]]:
    """Make a figure with `count` panels, each `height` inches high. Call this inside `use_figure_style`."""
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * height + 0.3))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def format_tick(value: float, largest: float) -> str:
    """Write an axis tick's number, in millions or billions if the axis's `largest` value calls for it."""
    for size, suffix in ((1e9, " bn"), (1e6, " M")):
        if value and size <= abs(largest) < 1e4 * size:
            return f"{value / size:,.8g}{suffix}"
    return f"{round(value, 14) if abs(value) > 1e-9 else value + 0.0:,.8g}"


def format_value_axis(axis: Any, label: str) -> None:
    """Label an axis, and write its ticks as readable numbers such as 12,000 or 1.5 M."""
    axis.set_label_text(label)
    axis.set_major_formatter(lambda value, _: format_tick(value, max(map(abs, axis.get_view_interval()))))


def format_time_axis(
    axes: Any, view: ResultView, ticks: int = 7, dated: bool = True, shaded: bool = False
) -> None:
    """Label the x axis as time, with dates under the ticks if the scenario has a start date.

    Time past the horizon is shaded if the scenario counts its costs, or if `shaded` is true. With a past,
    a line marks today.
    """
    axes.set_xlabel(f"Time ({pluralise_unit(view.time_unit)})" if view.time_unit else "Time")
    axes.margins(x=0)
    horizon = view.layout.get("horizon", 0.0)
    if (shaded or view.has_aftermath) and axes.dataLim.x1 > horizon + 1e-9 * abs(horizon):
        axes.axvspan(horizon, axes.dataLim.x1, **_AFTERMATH)
    if view.today is not None and axes.dataLim.x0 < view.today < axes.dataLim.x1:
        mark_today(axes, view.today)
    axes.locator_params("x", nbins=ticks, steps=[1, 2, 5, 10])
    if dated and view.dated:
        axes.tick_params(axis="x", labelsize=7.5)
        axes.xaxis.set_major_formatter(lambda time, _: f"{time:g}\n{view.format_date(time)}")


def mark_today(axes: Any, today: Any) -> None:
    """Draw a labelled line at the end of the past."""
    axes.axvline(today, **TODAY)
    place = {"xycoords": ("data", "axes fraction"), "xytext": (-2, -1), "textcoords": "offset points"}
    axes.annotate("Today", (today, 1), **place, ha="right", va="top", fontsize=7, annotation_clip=True)


def add_legend(figure: Figure, all_axes: Sequence[Any]) -> None:
    """Gather the labelled curves of all panels into one legend above them, where it hides no curve."""
    entries: dict[str, Any] = {}
    for axes in all_axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    place_legend(figure, entries)


def finish_figure(figure: Figure, all_axes: list[Any], columns: int) -> Figure:
    """Add the figure's legend, keep the x label only on the bottom row of panels, and return the figure."""
    for axes in all_axes[:-columns]:
        axes.set_xlabel("")
    add_legend(figure, all_axes)
    return figure


def place_legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Put a legend of these labels and handles above the figure, in as many columns as fit."""
    if entries:
        columns = max(1, min(len(entries), 100 // (max(map(len, entries)) + 9)))
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)
