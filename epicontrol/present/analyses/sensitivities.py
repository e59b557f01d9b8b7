"""The report section that shows which parameters the optimal objective is most sensitive to."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epicontrol.present.sections import ReportSection
from epicontrol.present.style import COLOURS, make_panels
from epicontrol.present.view import capitalise, format_name
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_BARS = 15


def _draw_elasticities(result: ResultData) -> Figure | None:
    """Draw a bar chart of the percentage change in the optimal objective for a 1% rise in each parameter."""
    table = result.tables["sensitivities"]
    rows = table[table["elasticity"].abs() > 1e-6].head(_MOST_BARS)
    if rows.empty:
        return None
    figure, (axes,) = make_panels(1, height=0.7 + 0.26 * len(rows))
    colours = [COLOURS[1] if each > 0 else COLOURS[0] for each in rows["elasticity"]]
    bars = axes.barh(range(len(rows)), rows["elasticity"], color=colours)
    axes.bar_label(bars, [f"{each:+.2g}" for each in rows["elasticity"]], padding=3, fontsize=7.5)
    labels = [
        capitalise(format_name(name)) + ("" if group == "all" else f", {group}")
        for name, group in zip(rows["parameter"], rows["group"], strict=True)
    ]
    axes.set_yticks(range(len(rows)), labels)
    axes.invert_yaxis()
    axes.axvline(0, color="#777777", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.12, y=0.02)
    axes.set_xlabel("Change in the optimal objective (%) for a rise of 1% in the parameter")
    return figure


SECTIONS = {
    "sensitivities": ReportSection(
        "Which assumptions matter",
        "The derivative of the optimal objective in each parameter, with the policy adapting to it. The "
        "elasticity is the change in per cent for a rise of 1%.",
        _draw_elasticities,
        leads=True,
    ),
}
