"""The `sweep` command solves a scenario over a grid of values, and `pareto` traces a trade-off of costs."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    SolverOption,
    choose_out_folder,
    parse_overrides,
    print_frame,
    print_line,
    show_progress,
)
from epicontrol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_VaryOption = Annotated[
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="KEY=VALUES",
        help="A list V1,V2,... or a range FIRST:LAST:COUNT or FIRST:LAST:COUNT:log. Repeatable.",
    ),
]
_WorkersOption = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Processes to use. By default, one a core.")
]
_SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]


def register(app: typer.Typer) -> None:
    app.command("sweep")(run_sweep)
    app.command("pareto")(trace_pareto_front)


def run_sweep(
    scenario: ScenarioArgument,
    vary: _VaryOption = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    workers: _WorkersOption = None,
    scheduler: _SchedulerOption = None,
) -> None:
    """Solve a scenario for every combination of values. The same command resumes."""
    if not vary:
        raise InputError("sweep needs --vary KEY=V1,V2,..., such as --vary horizon=100,200.")
    from epicontrol.analysis import sweep as analysis

    axes, folder = parse_vary_options(vary), choose_out_folder(out, scenario, "-sweep")
    with _explain_resuming_if_interrupted(), show_progress("Sweeping") as report:
        table = analysis.sweep(
            scenario,
            axes,
            parse_overrides(pairs, solver),
            out=folder,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    _print_sweep_outcome(table, [*axes, "status", "objective"], folder / analysis.TABLE)


def trace_pareto_front(
    scenario: ScenarioArgument,
    parts: Annotated[
        str | None,
        typer.Option(
            "--parts", metavar="A,B", help="The two aims, such as deaths,lockdown or peak_icu,economy."
        ),
    ] = None,
    points: Annotated[
        int | None, typer.Option("--points", metavar="N", help="Points to solve. By default, 13.")
    ] = None,
    vary: _VaryOption = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
    workers: _WorkersOption = None,
    scheduler: _SchedulerOption = None,
) -> None:
    """Trace the trade-off between two parts of the cost."""
    from epicontrol.analysis.sweep import pareto as analysis

    folder = choose_out_folder(out, scenario, "-pareto")
    with _explain_resuming_if_interrupted(), show_progress("Tracing the front") as report:
        front = analysis.pareto(
            scenario,
            parse_overrides(pairs, solver),
            parts=None if parts is None else [part.strip() for part in parts.split(",")],
            vary=parse_vary_options(vary) if vary else None,
            points=points,
            out=folder,
            figure_format=figures.value,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    _print_sweep_outcome(front.table, list(front._select_main_columns()), folder / analysis.TABLE)


@contextmanager
def _explain_resuming_if_interrupted() -> Iterator[None]:
    """If the user interrupts the block, add a note that the same command resumes the sweep."""
    try:
        yield
    except KeyboardInterrupt as error:
        error.add_note("The finished points are kept. Give the same command to resume.")
        raise


def _print_sweep_outcome(table: "pd.DataFrame", columns: list[str], path: Path) -> None:
    """Print these columns of a sweep's table and any failures. Exit with 1 if a point is not verified."""
    brief = table[columns].astype(object)
    print_frame(brief.where(brief.notna(), None))
    print_line()
    failed = table[table["status"] != "verified"]
    for reason in failed["reason"].unique():
        print_line(f"Not solved: {reason}", err=True)
    if warned := int((table["warnings"] != "").sum()):
        print_line(f"Warning: see the warnings column for {warned} of the points.")
    print_line(f"{len(table) - len(failed)} of {len(table)} points verified. Written to {path}.")
    report = path.with_name("report.html")
    if report.exists():
        print_line(f"Open {report} to move through the points and their policies.")
    if len(failed):
        raise typer.Exit(1)


def parse_vary_options(pairs: Iterable[str]) -> dict[str, list[Any]]:
    """Parse the `--vary KEY=VALUES` options into a list of values by key. Report all mistakes together."""
    axes, mistakes = {}, []
    for pair in pairs:
        key, _, text = (part.strip() for part in pair.partition("="))
        try:
            if not text or not all(key.split(".")):
                raise InputError("write KEY=V1,V2,..., such as --vary horizon=100,200.")
            if key in axes:
                raise InputError("this key is varied twice.")
            axes[key] = _parse_value_list(text)
        except InputError as error:
            mistakes.append(f"--vary {pair}: {error}")
    if mistakes:
        raise InputError(*mistakes)
    return axes


def _parse_value_list(text: str) -> list[Any]:
    """Parse comma-separated TOML values, and expand each FIRST:LAST:COUNT range among them."""
    from epicontrol.scenario.layers import parse_value

    values: list[Any] = []
    begin = depth = 0
    # Quotes and brackets are tracked, because a comma inside them does not separate two values.
    for mark in re.finditer(r""""(?:\\.|[^"\\])*"|'[^']*'|[][{},]""", text + ","):
        if mark[0] in ("[", "{"):
            depth += 1
        elif mark[0] in ("]", "}"):
            depth -= 1
        elif mark[0] == "," and depth == 0:
            item, begin = text[begin : mark.start()].strip(), mark.end()
            if not item:
                raise InputError("a value is missing beside a comma.")
            values += _parse_range(item) if re.match(r"[-+.\d][-+.\deE_ ]*:", item) else [parse_value(item)]
    if depth:
        raise InputError("its brackets do not match.")
    return values


def _parse_range(text: str) -> list[float]:
    """Expand FIRST:LAST:COUNT into evenly spaced numbers, on a logarithmic scale if it ends in ":log"."""
    import numpy as np

    from epicontrol.analysis.sweep.grid import MOST_POINTS

    parts = text.removesuffix(":log").split(":")
    try:
        first, last, count = map(float, parts)
    except ValueError:
        raise InputError("write a range as FIRST:LAST:COUNT or FIRST:LAST:COUNT:log.") from None
    if not (count.is_integer() and 2 <= count <= MOST_POINTS and math.isfinite(last - first)):
        raise InputError(
            f"a range is FIRST:LAST:COUNT, with finite ends and a whole COUNT from 2 to {MOST_POINTS:,}."
        )
    if text.endswith(":log") and first * last <= 0:
        raise InputError("a logarithmic range cannot reach or cross 0.")
    spaced = np.geomspace if text.endswith(":log") else np.linspace
    return [float(f"{value:.12g}") for value in spaced(first, last, int(count))]
