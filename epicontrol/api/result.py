"""The result that users hold, and how its folder is written with its figures and report."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.present.images import list_image_formats, write_images
from epicontrol.present.painting import render_result_figures
from epicontrol.present.report import preload_report_template, render_notebook_summary, render_report
from epicontrol.present.sections import find_section
from epicontrol.problem.problem import Problem
from epicontrol.result import what_if
from epicontrol.result.data import ResultData
from epicontrol.result.destination import RECORD
from epicontrol.result.folder import REPORT, read_result_folder, write_result_folder
from epicontrol.result.workbook import is_workbook, list_sheets, save_workbook
from epicontrol.turns import with_package_lock
from epicontrol.workers import ForkedChild


class Result(ResultData):
    __doc__ = ResultData.__doc__

    @with_package_lock
    def plot(self) -> dict[str, Any]:
        """The result's matplotlib figures, by name."""
        from epicontrol.present.figures import draw_figures  # Matplotlib is slow to import.

        return draw_figures(self)

    @with_package_lock
    def save(self, folder: str | PathLike[str], figure_format: str = "png") -> Path:
        """Write the result folder, whole or not at all.

        "svg" or "pdf" adds figures in that format, and "none" leaves out the figures and the report. A
        name that ends in .xlsx gets a workbook of the tables in place of a folder.
        """
        return ResultWriter(figure_format).write(self, Path(folder))

    @with_package_lock
    def _repr_html_(self) -> str:
        return render_notebook_summary(self)


def read(folder: str | PathLike[str]) -> Result:
    """Read a result from its folder. No model code is run."""
    return Result(**vars(read_result_folder(Path(folder))))


class ResultWriter:
    """Writes a result's folder, with its figures and report.

    `painter` is an optional child process that draws the figures. If it is given, `prepare_for_problem`
    starts a second child that builds the models for the report's what-if table, on a core that the solve
    leaves free.
    """

    def __init__(self, figure_format: str, painter: ForkedChild | None = None) -> None:
        self._formats, self._painter, self._children = list_image_formats(figure_format), painter, ExitStack()
        self._prepared: tuple[what_if.WhatIfTrials, ForkedChild] | None = None

    def __enter__(self) -> "ResultWriter":
        return self

    def __exit__(self, *_: Any) -> None:
        self._children.close()

    def prepare_for_problem(self, problem: Problem) -> None:
        """Start a child process that builds the report's what-if models while the problem is solved."""
        if self._painter and (trials := what_if.WhatIfTrials.of_problem(problem)).values:
            self._prepared = (
                trials,
                self._children.enter_context(
                    ForkedChild(trials.tabulate_worse_cases, trials.build_models_ahead)
                ),
            )

    def name_home_of_notes(self, folder: Path) -> Path:
        """The file in which a reader finds all the notes of a result that is written here."""
        return folder if is_workbook(folder) else folder / (REPORT if self._formats else RECORD)

    def write(self, result: ResultData, folder: Path) -> Path:
        """Write the result's folder, whole or not at all, with figures and a report unless they are off."""
        if is_workbook(folder):
            return save_workbook(list_sheets(result), result.run, folder)
        if not self._formats:
            with write_result_folder(result, folder):
                return folder
        # The process that draws gets plain data, so that it need not import the solvers.
        shown = {each.name: getattr(result, each.name) for each in fields(result) if each.name != "_start"}
        paint = _start_task(
            self._painter, partial(render_result_figures, formats=self._formats), ResultData(**shown)
        )
        get_tables = self._start_what_if_table(result)
        # Prepare the report's template now, while the child processes are busy.
        preload_report_template()
        with write_result_folder(result, folder, get_tables) as (staged, whole):
            images, raised = paint()
            for message in raised:
                warnings.warn(message, stacklevel=4)
            write_images(images, staged)
            pictures = {name: files["png"] for name, files in images.items()}
            (staged / REPORT).write_text(render_report(whole, pictures), encoding="utf-8")
        return folder

    def _start_what_if_table(self, result: ResultData) -> Callable[[], dict[str, pd.DataFrame]]:
        """Start computing the report's what-if table, and return a function that waits for it.

        The table shows the policy's outcomes if each parameter in turn is a little off. The function returns
        tables by name, or an empty dict if the table has no rows, the result already has one, the report is
        mainly about another analysis (such as a fit), or the model cannot be built again.
        """
        if what_if.TABLE in result.tables or any(find_section(name).leads for name in result.tables):
            return dict
        trials = what_if.WhatIfTrials.of_result(result)
        if trials is None:
            return dict
        child = self._prepared[1] if self._prepared and self._prepared[0].has_same_trials(trials) else None
        return _start_task(child, trials.tabulate_worse_cases, *what_if.read_policy_and_outcomes(result))


def _start_task(child: ForkedChild | None, task: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Start a task in a child process, if there is one, and return a function that waits for its value.

    With no child, or if the child fails, that function does the task here, where any error is seen.
    """
    if child is None:
        return partial(task, *arguments)
    child.start_task(*arguments)
    return lambda: task(*arguments) if (found := child.wait_for_answer()) is None else found
