"""The `sensitivities` command shows how the optimal objective changes with each parameter."""

from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    SetOption,
    SolverOption,
    beside_or_under_results,
    keeping_earlier,
    overrides,
    print_frame,
    say,
)
from epicontrol.cli.run import shown_and_saved
from epicontrol.errors import InputError


def register(app: typer.Typer) -> None:
    app.command("sensitivities")(sensitivities)


def sensitivities(
    result: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="A scenario to solve, or a result folder.")
    ],
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Show how the optimal objective changes with each parameter."""
    import epicontrol as ec
    from epicontrol.analysis.sensitivities import TABLE, with_sensitivities
    from epicontrol.result.folder import check_destination, is_result_folder

    folder, changes = beside_or_under_results(out, result, "-sensitivities"), overrides(pairs, solver)
    check_destination(folder)
    if changes and is_result_folder(result):
        raise InputError(f"{', '.join(changes)}: cannot be changed in a result that is already solved.")

    def print_sensitivities(analysed: ec.Result) -> None:
        say(f"{analysed.run['scenario']}: the optimal objective is {analysed.objective:.7g}.\n")
        print_frame(analysed.tables[TABLE])
        say()

    with keeping_earlier(folder):
        source = Path(result) if is_result_folder(result) else ec.load(result, changes)
        shown_and_saved(
            lambda report: with_sensitivities(source, report), result, folder, figures, print_sensitivities
        )
