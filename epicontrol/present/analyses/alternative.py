"""The report sections of a plan that is quite different from the best, and nearly as good."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from epicontrol.present import words
from epicontrol.present.sections import ReportSection
from epicontrol.present.view import ResultView
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THIS, _OTHER = "This plan", "The alternative"


def _draw_both_plans(result: ResultData) -> Figure | None:
    from epicontrol.present.overlay import draw_overlaid_policies

    return draw_overlaid_policies(
        {_THIS: result, _OTHER: replace(result, controls=result.tables["alternative"])}
    )


def _set_outcomes_side_by_side(result: ResultData, summary: pd.DataFrame) -> pd.DataFrame:
    """Tabulate both plans' outcomes, after any decisions that they make once, such as dates."""
    view = ResultView(replace(result, baseline_summary=summary))
    ours, theirs = map(view.select_decisions_made_once, (result.controls, result.tables["alternative"]))
    rows = [
        (words.label_quantity(view, name), f"{one:.4g}", f"{other:.4g}", "")
        for name, one, other in zip(ours["control"], ours["value"], theirs["value"], strict=True)
    ]
    rows += [(row.label, row.value, row.baseline, row.unit) for row in words.tabulate_outcome(view)[0]]
    return pd.DataFrame(rows, columns=["Quantity", _THIS, _OTHER, "Unit"])


SECTIONS = {
    "alternative": ReportSection(
        "A different plan that is nearly as good",
        "The objective hardly separates these two plans, so the choice may rest on what it leaves out.",
        draw=_draw_both_plans,
        show_table=False,
    ),
    "alternative_summary": ReportSection("The two plans' outcomes", wording=_set_outcomes_side_by_side),
}
