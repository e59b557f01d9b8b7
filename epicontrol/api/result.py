"""The result that users hold: its tables, with the means to draw and save them."""

from os import PathLike
from pathlib import Path
from typing import Any

from epicontrol.api.writer import Writer
from epicontrol.present.report import notebook
from epicontrol.result.data import ResultData
from epicontrol.result.folder import read_folder
from epicontrol.scenario.scenario import Scenario
from epicontrol.turns import in_turn


class Result(ResultData):
    __doc__ = ResultData.__doc__

    @property
    @in_turn
    def scenario(self) -> Scenario:
        """The scenario. For a result read from a folder, asking for it runs the user's model file."""
        return self._loaded.public

    @in_turn
    def plot(self) -> dict[str, Any]:
        """The result's matplotlib figures, by name."""
        from epicontrol.present.figures import draw  # Matplotlib is slow to import.

        return draw(self)

    @in_turn
    def save(self, folder: str | PathLike[str], figure_format: str = "png") -> Path:
        """Write the result folder, whole or not at all.

        "svg" or "pdf" adds figures in that format, and "none" leaves out the figures and the report.
        """
        return Writer(figure_format).write(self, Path(folder))

    @in_turn
    def _repr_html_(self) -> str:
        return notebook(self)


def read(folder: str | PathLike[str]) -> Result:
    """A result from its folder. No model code is run."""
    return Result(**vars(read_folder(Path(folder))))
