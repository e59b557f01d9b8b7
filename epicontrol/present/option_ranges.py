"""Draw each option's course through the near term, with its range, after the data."""

import math
from textwrap import fill, shorten
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epicontrol.present.rendering import use_figure_style
from epicontrol.present.style import COLOURS, LIMIT, TODAY, WIDTH, format_value_axis
from epicontrol.present.view import capitalise, format_name

if TYPE_CHECKING:
    from epicontrol.present.options import OptionsView

_MOST_COLUMNS = 7
_HEADROOM = 2.5
"""The axis ends at this multiple of a limit, so that a wild range does not flatten the rest."""


def choose_series(options: "OptionsView") -> list[str]:
    """Rank the series to draw: the load nearest its cap, then those with data, and then other loads."""
    loads, seen = [cap["load"] for cap in options.caps], list(options.observed["series"].unique())
    drawn = set(options.tables["paths"]["series"])
    ranked = [name for name in dict.fromkeys([*loads[:1], *seen, *loads, "infected"]) if name in drawn]
    return ranked or list(options.tables["paths"]["series"].unique())


def draw_option_ranges(options: "OptionsView") -> Figure:
    """Draw a column of panels for each option, and a row for each of up to two series."""
    names, paths = options.names, options.tables["paths"]
    columns = math.ceil(len(names) / math.ceil(len(names) / _MOST_COLUMNS))
    blocks = math.ceil(len(names) / columns)
    series = choose_series(options)[: 2 if blocks == 1 else 1]
    with use_figure_style():
        rows = blocks * len(series)
        figure = Figure(figsize=(WIDTH, 0.55 + (0.97 if rows > 1 else 1.5) * rows))
        grid = figure.subplots(rows, columns, sharex=True, sharey="row", squeeze=False)
        for place, name in enumerate(names):
            block, column = divmod(place, columns)
            for row, each in enumerate(series):
                axes = grid[block + row, column]
                _draw_panel(axes, options, each, paths[paths["option"] == name])
                if not row:
                    title = shorten(capitalise(format_name(name)), 2 * 110 // columns - 4, placeholder="…")
                    axes.set_title(fill(title, 110 // columns - 2), fontsize=8)
                if not column:
                    label = capitalise(options.label_series(each))
                    format_value_axis(axes.yaxis, fill(label + _describe_unit(paths, each), 17))
                    axes.yaxis.label.set_fontsize(7.5)
        for axes in grid.ravel()[len(names) * len(series) :]:
            axes.set_visible(False)
        entries: dict[str, Any] = {}
        for axes in grid[:, 0]:
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        figure.legend(
            entries.values(), entries.keys(), loc="outside upper center", ncols=len(entries), fontsize=8
        )
    return figure


def _describe_unit(paths: pd.DataFrame, series: str) -> str:
    unit = paths.loc[paths["series"] == series, "unit"].iloc[0]
    return "" if unit in ("", "people") else f" ({unit})"


def _draw_panel(axes: Any, options: "OptionsView", series: str, own: pd.DataFrame) -> None:
    """Draw one option's path of one series, with the data, the limit and today."""
    today, end, paths = options.record["today"], options.record["near_end"], options.tables["paths"]
    rows, every = own[own["series"] == series], paths[paths["series"] == series]
    start = today - 0.6 * (end - today) * bool(len(options.observed))
    data = options.observed[(options.observed["series"] == series) & (options.observed["time"] >= start)]
    if len(data):
        axes.plot(data["time"], data["value"], "o", markersize=1.6, color="#333333", label="Reported")
    axes.plot(rows["time"], rows["value"], "-", color=COLOURS[0], linewidth=1.3, label="Central estimate")
    if options.record["futures"]:
        band = {"color": COLOURS[0], "alpha": 0.22, "linewidth": 0, "label": "90% range"}
        axes.fill_between(rows["time"], rows["lower"], rows["upper"], **band)
    highest, seen = every["upper"].max(), data["value"].max() if len(data) else 0.0
    top = min(highest, _HEADROOM * every["value"].max())
    for cap in options.caps:
        if cap["load"] == series:
            limit = own[own["series"] == cap["limit"]]
            if limit["value"].min() < _HEADROOM * max(highest, seen):
                axes.plot(
                    [start, *limit["time"]],
                    [limit["value"].iloc[0], *limit["value"]],
                    **LIMIT | {"linewidth": 1.2},
                    label="Limit",
                )
                lowest = every.groupby("option")["value"].max().min()
                top = max(min(highest, _HEADROOM * limit["value"].max()), limit["value"].max(), 1.2 * lowest)
    axes.axvline(today, **TODAY, label="Today")
    axes.set(xlim=(start, end), ylim=(min(0.0, every["lower"].min()), 1.08 * max(top, seen) or 1.0))
    ticks = np.array([today, end])
    axes.set_xticks(ticks, [options.format_day(each) for each in ticks])
    for label in axes.get_xticklabels()[-1:]:
        label.set_horizontalalignment("right")
    axes.tick_params(labelsize=7)
    axes.locator_params("y", nbins=4)
