"""The `compare` command puts scenarios or result folders side by side."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
    print_table,
    show_progress,
)

if TYPE_CHECKING:
    from epicontrol.present.options import OptionsView


def register(app: typer.Typer) -> None:
    app.command("compare")(compare_results)


def compare_results(
    items: Annotated[
        list[str],
        typer.Argument(
            metavar="A B ...", help="Result folders or scenarios, or one scenario with [options]."
        ),
    ],
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
    combinations: Annotated[
        bool, typer.Option("--combinations", help="Optimise each set of the controls, with the others idle.")
    ] = False,
    cost: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUANTITY", help="The summary's row that is the cost. Repeat it to add rows up."
        ),
    ] = None,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUANTITY",
            help="The row that is the harm to avert, or -ROW for a gain. Repeat it to add up.",
        ),
    ] = None,
) -> None:
    """Put scenarios, results or a scenario's options side by side, with their cost-effectiveness."""
    from epicontrol.analysis import compare as analysis
    from epicontrol.result.destination import check_writable
    from epicontrol.result.workbook import check_workbook_writable, is_workbook

    folder = out.expanduser() if out else Path("results", "compare")
    if is_workbook(folder):
        check_workbook_writable(folder)
    else:
        check_writable(folder, analysis.KIND, analysis.FILES)
    with note_old_files_on_failure(folder), show_progress("Comparing") as report:
        comparison = analysis.compare(
            *items,
            overrides=parse_overrides(pairs),
            progress=report,
            combinations=combinations,
            cost=cost,
            effect=effect,
        )
        report("writing the comparison")
        comparison.save(folder, figures.value)
    if comparison._options:
        print_options(comparison._options)
    elif not combinations:
        print_frame(comparison.table)
        print_line()
    elif not comparison._worth:
        # There are too many combinations for a column each.
        costs = comparison.table.set_index("quantity").drop(columns="unit")
        print_frame(costs.filter(regex="^(objective$|cost_|deaths$)", axis=0).T.reset_index(names="option"))
        print_line()
    if worth := comparison._worth:
        print_frame(worth.tabulate())
        print_line("\n".join(["", *worth.describe_choice(), worth.explain()[0], *worth.explain()[2:], ""]))
    for warning in comparison.warnings:
        print_line(f"Warning: {warning}")
    page = folder / "report.html"
    print_line(f"Written to {folder}." + (f" Open {page} to see it." if page.is_file() else ""))


def print_options(options: "OptionsView") -> None:
    """Print the table of options, with a column for each, and then what each does."""
    headings, rows = options.tabulate()
    lines = []
    for place, heading in enumerate(headings):
        cells = [cells[place] for _, _, cells in rows]
        lines.append([heading, *(cell.text for cell in cells)])
        if any(cell.below for cell in cells):
            lines.append(["  90% range", *(cell.below for cell in cells)])
    print_table(["", *(name.text for name, _, _ in rows)], lines, right=range(1, len(rows) + 1))
    print_line()
    for name, breaches, _ in rows:
        print_line(f"{name.text}: {name.below} {breaches}".strip())
    print_line(f"{options.explain_table()}\n")
