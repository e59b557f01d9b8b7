"""`run` and `simulate`."""

from collections.abc import Iterator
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
    keeping_earlier,
    out_folder,
    overrides,
    print_table,
    progress,
    say,
)

if TYPE_CHECKING:
    from epicontrol.result.result import Result
    from epicontrol.scenario.scenario import Scenario


def register(app: typer.Typer) -> None:
    app.command()(run)
    app.command()(simulate)


def run(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Find the best policy, check it, and write the result folder."""
    import epicontrol as ec

    folder = out_folder(out, scenario)
    with progress(scenario) as report, loaded_for(folder, scenario, overrides(pairs, solver)) as loaded:
        result = ec.solve(loaded, progress=report)
        report("writing the result")
        result.save(folder, figures.value)
    print_result(result, folder)


def simulate(
    scenario: ScenarioArgument,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A policy such as controls.csv. By default, no intervention."),
    ] = None,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Show the outcome of a given policy. A broken cap is reported, and is no failure."""
    import epicontrol as ec

    folder = out_folder(out, scenario, "-simulated")
    with progress(scenario) as report, loaded_for(folder, scenario, overrides(pairs)) as loaded:
        result = ec.simulate(loaded, policy=policy)
        report("writing the result")
        result.save(folder, figures.value)
    print_result(result, folder)


@contextmanager
def loaded_for(folder: Path, scenario: str, changes: dict[str, Any]) -> Iterator["Scenario"]:
    """The scenario, once it is known that its result can be written to the folder."""
    from epicontrol.result.folder import check_destination
    from epicontrol.scenario.bundle import to_files
    from epicontrol.scenario.scenario import load

    with keeping_earlier(folder):
        loaded = load(scenario, changes)
        check_destination(folder, to_files(loaded))
        yield loaded


def print_result(result: "Result", folder: Path | None = None) -> None:
    """A short summary in people and days, beside no intervention."""
    from epicontrol.present import words
    from epicontrol.present.view import View

    view = View(result)
    say(": ".join(filter(None, [result.run["scenario"], result.run.get("description")])) + "\n")
    rows, _ = words.outcome(view)
    sides = [view.policy_name, *["No intervention"] * view.intervenes]
    print_table(
        ["", *sides, "Unit"],
        (["  " * row.detail + row.label, *[row.value, row.baseline][: len(sides)], row.unit] for row in rows),
        right=range(1, 1 + len(sides)),
    )
    say()
    print_tables(result, "members", "risk")
    say(words.provenance(view))
    print_remarks(result, folder)


def print_tables(result: "Result", *names: str) -> None:
    """Further tables of a result, as its report words them."""
    from epicontrol.present.sections import section_for
    from epicontrol.present.view import number

    for name in (name for name in names if name in result.tables):
        table = section_for(name).table(result, name)
        say(f"{section_for(name).title}\n")
        cells = [[number(cell) if isinstance(cell, float) else cell for cell in row] for row in table.values]
        print_table(list(table), cells, [at for at, kind in enumerate(table.dtypes) if kind.kind == "f"])
        say()


def print_remarks(result: "Result", folder: Path | None) -> None:
    for note in result.run["notes"]:
        say(f"Note: {note}")
    for warning in result.warnings:
        say(f"Warning: {warning}")
    if folder is not None:
        say(f"Written to {folder}. Open {folder / 'report.html'} to see it.")
