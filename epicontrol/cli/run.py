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
    choose_out_folder,
    note_old_files_on_failure,
    parse_overrides,
    print_line,
    print_remarks,
    print_table,
    show_progress,
)
from epicontrol.errors import MessageKind

if TYPE_CHECKING:
    from epicontrol.api.result import Result, ResultWriter
    from epicontrol.scenario.scenario import LoadedScenario


def register(app: typer.Typer) -> None:
    app.command("run")(solve_scenario)
    app.command("simulate")(simulate_policy)


def solve_scenario(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Find the best policy, check it, and write the result folder."""
    folder = choose_out_folder(out, scenario)
    with (
        _load_and_check_destination(scenario, parse_overrides(pairs, solver), folder) as loaded,
        _open_result_writer(scenario, figures) as writer,
    ):
        from epicontrol.api.solve import solve_problem
        from epicontrol.problem.problem import prepare_problem

        with show_progress(scenario) as report:
            problem = prepare_problem(loaded, solving=True)
            writer.prepare_for_problem(problem)
            result = solve_problem(problem, progress=report)
        _show_and_write(result, scenario, folder, writer, _print_result)


def simulate_policy(
    scenario: ScenarioArgument,
    policy: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A controls.csv or a rule.csv. By default, only past and fixed measures."
        ),
    ] = None,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Show the outcome of a given policy. A broken cap is reported, and is no failure."""
    import epicontrol as ec

    folder = choose_out_folder(out, scenario, "-simulated")
    load_compute_and_save(
        lambda loaded, _: ec.simulate(loaded, policy=policy),
        scenario,
        parse_overrides(pairs),
        folder,
        figures,
    )


def load_compute_and_save(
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
    with _load_and_check_destination(scenario, changes, folder) as loaded:
        compute_and_save(partial(work, loaded), scenario, folder, figures, show or _print_result)


def compute_and_save(
    work: Callable[[Callable[[str], None]], "Result"],
    title: str,
    folder: Path,
    figures: FigureFormat,
    show: Callable[["Result"], None],
) -> None:
    """Call `work` to get a result while showing its progress, then print the result and write its folder."""
    with _open_result_writer(title, figures) as writer:
        with show_progress(title) as report:
            result = work(report)
        _show_and_write(result, title, folder, writer, show)


@contextmanager
def _load_and_check_destination(
    scenario: str, changes: dict[str, Any], folder: Path
) -> Iterator["LoadedScenario"]:
    """Load a scenario with its changes, and check that the result folder can be written.

    If the block fails, its error says whether the folder still holds an earlier run's files.
    """
    from epicontrol.result.folder import check_destination
    from epicontrol.scenario.bundle import pack_scenario
    from epicontrol.scenario.scenario import load_scenario

    with note_old_files_on_failure(folder):
        loaded = load_scenario(scenario, changes)
        check_destination(folder, pack_scenario(loaded))
        yield loaded


@contextmanager
def _open_result_writer(title: str, figures: FigureFormat) -> Iterator["ResultWriter"]:
    """Yield a writer of result folders, with a process that gets ready to draw the figures meanwhile."""
    from epicontrol.present.painting import start_figure_process

    with start_figure_process(figures.value, title.partition("/")[0]) as painter:
        # The engine is imported only now, so that it loads while the child process loads Matplotlib.
        from epicontrol.api.result import ResultWriter

        with ResultWriter(figures.value, painter) as writer:
            yield writer


def _show_and_write(
    result: "Result", title: str, folder: Path, writer: "ResultWriter", show: Callable[["Result"], None]
) -> None:
    """Print a result with its notes and warnings, write its folder, and say where that is."""
    from epicontrol.result.data import list_messages

    show(result)
    # Notes on where the inputs come from are the same at every run, so the terminal shows others first.
    background = list_messages(result, MessageKind.BACKGROUND)
    notes = sorted(result.run["notes"], key=background.__contains__)
    print_remarks(notes, result.warnings, writer.name_home_of_notes(folder))
    with show_progress(title) as report:
        report("writing the result")
        writer.write(result, folder)
    page = folder / "report.html"
    print_line(f"Written to {folder}." + (f" Open {page} to see it." if page.is_file() else ""))


def _print_result(result: "Result") -> None:
    """Print a result's summary beside no intervention, any ensemble tables, and how the policy was found."""
    from epicontrol.present import words
    from epicontrol.present.view import ResultView

    view = ResultView(result)
    print_line(": ".join(filter(None, [result.run["scenario"], result.run.get("description")])) + "\n")
    if since := words.describe_counting(view):
        print_line(since + "\n")
    rows, _ = words.tabulate_outcome(view)
    sides, lines = view.outcome_headings, []
    for row in rows:
        values = [row.value, row.baseline] if view.has_intervention else [row.value]
        lines.append([f"  {row.label}" if row.detail else row.label, *values, row.unit])
    print_table(["", *sides, "Unit"], lines, right=range(1, 1 + len(sides)))
    print_line()
    print_tables(result, "members", "risk")
    print_line(words.describe_provenance(view))


def print_tables(result: "Result", *names: str) -> None:
    """Print those of the named analysis tables that the result has, worded as in its report."""
    from epicontrol.present.sections import find_section, make_readable_table
    from epicontrol.present.view import format_number

    for name in names:
        if name not in result.tables:
            continue
        table = make_readable_table(result, name)
        print_line(f"{find_section(name).title}\n")
        cells = [
            [format_number(cell) if isinstance(cell, float) else cell for cell in row] for row in table.values
        ]
        print_table(
            list(table), cells, [place for place, kind in enumerate(table.dtypes) if kind.kind == "f"]
        )
        print_line()
