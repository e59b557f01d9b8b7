"""The `run` command finds the best policy, and `simulate` shows the outcome of a given one.

Other commands use the helpers here to compute a result, print it and write its folder.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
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
    print_remarks,
    print_table,
    progress,
    say,
)

if TYPE_CHECKING:
    from epicontrol.api.result import Result, Writer
    from epicontrol.scenario.scenario import LoadedScenario


def register(app: typer.Typer) -> None:
    app.command("run")(run)
    app.command("simulate")(simulate)


def run(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Find the best policy, check it, and write the result folder."""
    folder = out_folder(out, scenario)
    with _loaded(scenario, overrides(pairs, solver), folder) as loaded, _writer(scenario, figures) as writer:
        from epicontrol.api.solve import solve_problem
        from epicontrol.problem.problem import prepare

        with progress(scenario) as report:
            problem = prepare(loaded, solving=True)
            writer.expect_result_of(problem)
            result = solve_problem(problem, progress=report)
        _show_and_write(result, scenario, folder, writer, print_result)


def simulate(
    scenario: ScenarioArgument,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A controls.csv or a rule.csv. By default, no intervention."),
    ] = None,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Show the outcome of a given policy. A broken cap is reported, and is no failure."""
    import epicontrol as ec

    folder = out_folder(out, scenario, "-simulated")
    deliver(lambda loaded, _: ec.simulate(loaded, policy=policy), scenario, overrides(pairs), folder, figures)


def deliver(
    work: Callable[["LoadedScenario", Callable[[str], None]], "Result"],
    scenario: str,
    changes: dict[str, Any],
    folder: Path,
    figures: FigureFormat,
    show: Callable[["Result"], None] | None = None,
) -> None:
    """Load a scenario, call `work` on it to get a result, print that result and write its folder.

    The folder is checked first, so that no work is wasted on a result that cannot be written.
    """
    with _loaded(scenario, changes, folder) as loaded:
        shown_and_saved(partial(work, loaded), scenario, folder, figures, show or print_result)


def shown_and_saved(
    work: Callable[[Callable[[str], None]], "Result"],
    title: str,
    folder: Path,
    figures: FigureFormat,
    show: Callable[["Result"], None],
) -> None:
    """Call `work` to get a result while showing its progress, then print the result and write its folder."""
    with _writer(title, figures) as writer:
        with progress(title) as report:
            result = work(report)
        _show_and_write(result, title, folder, writer, show)


@contextmanager
def _loaded(scenario: str, changes: dict[str, Any], folder: Path) -> Iterator["LoadedScenario"]:
    """Load a scenario with its changes, and check that the result folder can be written.

    If the block fails, its error says whether the folder still holds an earlier run's files.
    """
    from epicontrol.result.folder import check_destination
    from epicontrol.scenario.bundle import to_files
    from epicontrol.scenario.scenario import load_scenario

    with keeping_earlier(folder):
        loaded = load_scenario(scenario, changes)
        check_destination(folder, to_files(loaded))
        yield loaded


@contextmanager
def _writer(title: str, figures: FigureFormat) -> Iterator["Writer"]:
    """Yield a writer of result folders, with a process that gets ready to draw the figures meanwhile."""
    from epicontrol.present.painting import waiting_painter

    with waiting_painter(figures.value, title.partition("/")[0]) as painter:
        # The engine is imported only now, so that it loads while the child process loads Matplotlib.
        from epicontrol.api.result import Writer

        with Writer(figures.value, painter) as writer:
            yield writer


def _show_and_write(
    result: "Result", title: str, folder: Path, writer: "Writer", show: Callable[["Result"], None]
) -> None:
    """Print a result with its notes and warnings, write its folder, and say where that is."""
    show(result)
    print_remarks(result.run["notes"], result.warnings)
    with progress(title) as report:
        report("writing the result")
        writer.write(result, folder)
    page = folder / "report.html"
    say(f"Written to {folder}." + (f" Open {page} to see it." if page.is_file() else ""))


def print_result(result: "Result") -> None:
    """Print a result's summary beside no intervention, any ensemble tables, and how the policy was found."""
    from epicontrol.present import words
    from epicontrol.present.view import View

    view = View(result)
    say(": ".join(filter(None, [result.run["scenario"], result.run.get("description")])) + "\n")
    rows, _ = words.outcome(view)
    sides, lines = view.outcome_headings, []
    for row in rows:
        values = [row.value, row.baseline] if view.intervenes else [row.value]
        lines.append([f"  {row.label}" if row.detail else row.label, *values, row.unit])
    print_table(["", *sides, "Unit"], lines, right=range(1, 1 + len(sides)))
    say()
    print_tables(result, "members", "risk")
    say(words.provenance(view))


def print_tables(result: "Result", *names: str) -> None:
    """Print those of the named analysis tables that the result has, worded as in its report."""
    from epicontrol.present.sections import find_section, word_table
    from epicontrol.present.view import number

    for name in names:
        if name not in result.tables:
            continue
        table = word_table(result, name)
        say(f"{find_section(name).title}\n")
        cells = [[number(cell) if isinstance(cell, float) else cell for cell in row] for row in table.values]
        print_table(
            list(table), cells, [place for place, kind in enumerate(table.dtypes) if kind.kind == "f"]
        )
        say()
