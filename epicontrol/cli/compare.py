"""The `compare` command puts scenarios or result folders side by side."""

from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    SetOption,
    note_old_files_on_failure,
    parse_overrides,
    print_frame,
    print_line,
    show_progress,
)


def register(app: typer.Typer) -> None:
    app.command("compare")(compare_results)


def compare_results(
    items: Annotated[
        list[str], typer.Argument(metavar="A B ...", help="Result folders, or scenarios to solve.")
    ],
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Put scenarios or result folders side by side."""
    from epicontrol.analysis import compare as analysis
    from epicontrol.result.destination import check_writable

    folder = out.expanduser() if out else Path("results", "compare")
    check_writable(folder, analysis.KIND, analysis.FILES)
    with note_old_files_on_failure(folder), show_progress("Comparing") as report:
        comparison = analysis.compare(*items, overrides=parse_overrides(pairs), progress=report)
        report("writing the comparison")
        comparison.save(folder, figures.value)
    print_frame(comparison.table)
    print_line()
    for warning in comparison.warnings:
        print_line(f"Warning: {warning}")
    print_line(f"Written to {folder}.")
