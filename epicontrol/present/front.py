"""The figure of a Pareto front."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epicontrol.present import style
from epicontrol.present.rendering import use_figure_style


@dataclass(frozen=True)
class FrontAxis:
    """One axis of a Pareto plot: the table column to draw, its label, and a factor to multiply it by."""

    column: str
    label: str
    scale: float = 1.0


def draw_pareto_front(solved: pd.DataFrame, y: FrontAxis, x: FrontAxis, keys: Sequence[str]) -> Figure:
    """Plot the solved points of a Pareto front, marking those that another point beats on both axes.

    Where there is room, a point is labelled with its values in the columns `keys`.
    """
    solved = solved.sort_values(["dominated", x.column])
    places = solved[[x.column, y.column]].to_numpy(dtype=float) * (x.scale, y.scale)
    dominated = solved["dominated"].to_numpy(dtype=bool)
    with use_figure_style():
        figure, (axes,) = style.make_panels(1, height=4.2)
        # No line joins the points of the front, because nothing is known of the policies between them.
        axes.plot(*places[~dominated].T, "o", label="On the front")
        if dominated.any():
            axes.plot(*places[dominated].T, "x", color=style.BASELINE["color"], label="Dominated")
        style.format_value_axis(axes.xaxis, x.label)
        style.format_value_axis(axes.yaxis, y.label)
        axes.margins(0.08)
        spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
        taken: list[Any] = []
        for place, values in zip(places, solved[list(keys)].itertuples(index=False), strict=True):
            text = ", ".join(f"{each:,.8g}" if isinstance(each, float) else str(each) for each in values)
            room = (0.012 * len(text) + 0.02, 0.04)
            if all((np.abs(place - other) / spans > room).any() for other in taken):
                axes.annotate(text, place, xytext=(4, 4), textcoords="offset points", fontsize=7.5)
                taken.append(place)
        axes.set_title(f"Labels: {', '.join(keys)}")
        style.add_legend(figure, [axes])
    return figure
