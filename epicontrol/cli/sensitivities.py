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
    choose_sibling_folder,
    note_old_files_on_failure,
    parse_overrides,
    print_frame,
    print_line,
)
from epicontrol.cli.run import compute_and_save
from epicontrol.errors import InputError


def register(app: typer.Typer) -> None:
    app.command("sensitivities")(show_sensitivities)


def show_sensitivities(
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

    folder, changes = choose_sibling_folder(out, result, "-sensitivities"), parse_overrides(pairs, solver)
    check_destination(folder)
    if changes and is_result_folder(result):
        raise InputError(f"{', '.join(changes)}: cannot be changed in a result that is already solved.")

    def print_sensitivities(analysed: ec.Result) -> None:
        print_line(f"{analysed.run['scenario']}: the optimal objective is {analysed.objective:.7g}.\n")
        print_frame(analysed.tables[TABLE])
        print_line()

    with note_old_files_on_failure(folder):
        source = Path(result) if is_result_folder(result) else ec.load(result, changes)
        compute_and_save(
            lambda report: with_sensitivities(source, report), result, folder, figures, print_sensitivities
        )
