"""How the further tables of a result (`Result.tables`) are presented. Others appear as plain tables."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epicontrol.result.result import Result


@dataclass(frozen=True)
class Section:
    """`figure` is "module:function", imported when needed. It takes the result and gives a Figure or None."""

    title: str
    sentence: str = ""
    figure: str | None = None
    show_table: bool = True

    def draw(self, result: "Result") -> "Figure | None":
        if self.figure is None:
            return None
        module, _, function = self.figure.partition(":")
        return getattr(import_module(module), function)(result)


SECTIONS: dict[str, Section] = {
    "fit": Section("Estimates", "What the data say about each number, with its 95% interval."),
    "fit_series": Section(
        "The fit against the data", figure="epicontrol.analysis.fit.figure:against_data", show_table=False
    ),
    "draws": Section(
        "Draws of the parameters",
        "Sets of values that fit the data, given the estimated interventions, for [uncertainty] to use.",
        show_table=False,
    ),
}
"""By table name."""


def section_for(name: str) -> Section:
    return SECTIONS.get(name) or Section(name.replace("_", " ").capitalize())
