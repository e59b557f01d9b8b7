"""The `compare` command puts scenarios or result folders side by side."""

from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    SetOption,
    keeping_earlier,
    overrides,
    print_frame,
    progress,
    say,
)


def register(app: typer.Typer) -> None:
    app.command("compare")(compare)


def compare(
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
    with keeping_earlier(folder), progress("Comparing") as report:
        comparison = analysis.compare(*items, overrides=overrides(pairs), progress=report)
        report("writing the comparison")
        comparison.save(folder, figures.value)
    print_frame(comparison.table)
    say()
    for warning in comparison.warnings:
        say(f"Warning: {warning}")
    say(f"Written to {folder}.")
