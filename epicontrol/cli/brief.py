"""The `brief` command goes from the latest data to a page of options and advice."""

from typing import TYPE_CHECKING

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    choose_out_folder,
    parse_overrides,
    print_line,
    print_remarks,
    show_progress,
)
from epicontrol.cli.compare import print_options

if TYPE_CHECKING:
    from epicontrol.analysis.brief.run import Brief


def register(app: typer.Typer) -> None:
    app.command("brief")(write_brief)


def write_brief(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Fit the latest data, compare the options with the best plan, and write DIR/DATE."""
    import epicontrol as ec

    changes, folder = parse_overrides(pairs), choose_out_folder(out, scenario, "-brief")
    with show_progress(scenario) as report:
        brief = ec.brief(scenario, changes, out=folder, figure_format=figures.value, progress=report)
    print_brief(brief)


def print_brief(brief: "Brief") -> None:
    """Print what a brief's first page says, its warnings, and where it was written."""
    from epicontrol.present.brief import describe_actions, describe_situation

    view = brief._view
    print_line("\n".join([view.title, "", *describe_situation(view), ""]))
    print_options(view.options)
    print_line("\n".join(["The optimised plan:", *describe_actions(view), ""]))
    print_remarks([], brief.warnings)
    if brief.folder:
        print_line(f"Written to {brief.folder}. Open {brief.folder / 'report.html'} to see it.")
