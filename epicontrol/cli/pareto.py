"""`pareto`."""

from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    SolverOption,
    out_folder,
    overrides,
    progress,
)
from epicontrol.cli.sweep import SchedulerOption, VaryOption, WorkersOption, conclude, resumable, varied


def register(app: typer.Typer) -> None:
    app.command()(pareto)


def pareto(
    scenario: ScenarioArgument,
    parts: Annotated[
        str | None,
        typer.Option("--parts", metavar="A,B", help="Two cost parts, or a capped peak and a part."),
    ] = None,
    points: Annotated[
        int | None, typer.Option("--points", metavar="N", help="Points to solve. By default, 13.")
    ] = None,
    vary: VaryOption = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Trace the trade-off between two parts of the cost."""
    from epicontrol.analysis.sweep import pareto as analysis

    folder = out_folder(out, scenario, "-pareto")
    with resumable(), progress("Tracing the front") as report:
        front = analysis.pareto(
            scenario,
            overrides(pairs, solver),
            parts=None if parts is None else [part.strip() for part in parts.split(",")],
            vary=varied(vary) if vary else None,
            points=points,
            out=folder,
            figure_format=figures.value,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    conclude(front.table, list(front._brief()), folder / analysis.TABLE)
