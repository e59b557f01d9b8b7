"""What the commands share: arguments, the output folder, progress and printing."""

import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epicontrol.errors import EpicontrolError, InputError

if TYPE_CHECKING:
    import pandas as pd

_SECONDS_BETWEEN_LINES = 4
_MOST_NOTES = 3


class FigureFormat(StrEnum):
    """The values that `--figures` accepts."""

    png = "png"
    svg = "svg"
    pdf = "pdf"
    none = "none"


ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A bundled name (see `epicontrol list`) or a TOML file.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a scenario key, such as horizon=200. Repeatable."
    ),
]
SolverOption = Annotated[
    str | None, typer.Option("--solver", metavar="NAME", help="See `epicontrol solvers`.")
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder to write. By default, one under results/."),
]
FiguresOption = Annotated[
    FigureFormat,
    typer.Option("--figures", help="png, or svg or pdf as well as PNG. none: no figures and no report."),
]


def parse_overrides(
    pairs: Iterable[str] | None, solver: str | None = None, usage: str = "--set horizon=200"
) -> dict[str, Any]:
    """Parse KEY=VALUE options into changes to a scenario, by dotted key, and add any `--solver`.

    Values are read as TOML. `usage` is the example that the message for a mistake shows.
    """
    from epicontrol.scenario.layers import parse_value

    changes, mistakes = {}, []
    for pair in pairs or ():
        key, _, text = pair.partition("=")
        if text.strip() and all(key.strip().split(".")):
            changes[key.strip()] = parse_value(text)
        else:
            mistakes.append(f"{usage.split()[0]} {pair}: write KEY=VALUE, such as {usage}.")
    if mistakes:
        raise InputError(*mistakes)
    return changes if solver is None else {**changes, "solver.name": solver}


def choose_out_folder(out: Path | None, scenario: str, suffix: str = "") -> Path:
    """Return the folder to write: `--out` if it is given, or else results/<scenario name><suffix>."""
    from epicontrol.scenario.catalogue import find_scenario_paths

    if out is not None:
        return out.expanduser()
    if scenario in find_scenario_paths():
        return Path("results", scenario + suffix)
    path = Path(scenario).resolve()
    # Many scenario files are called scenario.toml, so such a file is named after its folder instead.
    name = path.parent.name if path.stem == "scenario" else path.stem
    if path.is_dir():
        name = path.name
    return Path("results", (name or "scenario") + suffix)


def choose_sibling_folder(out: Path | None, result_or_scenario: str, suffix: str) -> Path:
    """Return the folder for an analysis of a result: `--out`, or the result folder's path plus the suffix.

    If a scenario is named instead of a result folder, the default is under results/.
    """
    from epicontrol.result.destination import RECORD

    source = Path(result_or_scenario)
    if out is not None or not (source / RECORD).is_file():
        return choose_out_folder(out, result_or_scenario, suffix)
    source = source.resolve() if source.name in ("", "..") else source
    return source.with_name(source.name + suffix)


@contextmanager
def note_old_files_on_failure(folder: Path) -> Iterator[None]:
    """If the block fails, add a note to its error that the folder's files are from an earlier run."""
    from epicontrol.result.destination import read_earlier_record

    earlier = read_earlier_record(folder)
    try:
        yield
    except (EpicontrolError, KeyboardInterrupt, MemoryError) as error:
        if earlier is not None and earlier == read_earlier_record(folder):
            error.add_note(f"The files in {folder} are from an earlier run, and were left as they were.")
        raise


@contextmanager
def show_progress(title: str) -> Iterator[Callable[[str], None]]:
    """Show progress while the block runs, and yield a function that sets the current step's text.

    A terminal gets a spinner. Any other stream gets a line every four seconds.
    """
    began, finished, step = time.monotonic(), threading.Event(), ""

    def report_step(description: str) -> None:
        nonlocal step
        step = description

    def format_progress_line() -> str:
        text = f"{title}: {step}" if step else title
        return _blank_control_characters(f"{text} ({time.monotonic() - began:.0f} s)")

    if sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("dots")

        def update_spinner() -> Spinner:
            spinner.update(text=Text(format_progress_line()))
            return spinner

        # Solvers capture the standard streams themselves, so Rich must leave them alone.
        streams: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
        with Live(get_renderable=update_spinner, console=Console(file=sys.stderr), transient=True, **streams):
            yield report_step
        return

    def print_progress_lines(stream: Any) -> None:
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            print(format_progress_line(), file=stream, flush=True)

    threading.Thread(target=print_progress_lines, args=[sys.stderr], daemon=True).start()
    try:
        yield report_step
    finally:
        finished.set()


def _blank_control_characters(text: str) -> str:
    """Turn control characters, other than newlines, into spaces, so that text cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def print_line(text: str = "", *, err: bool = False) -> None:
    """Print text safely, whatever characters it has, and even if the output pipe has been closed."""
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(
            _blank_control_characters(text).encode(encoding, "replace").decode(encoding),
            file=stream,
            flush=True,
        )
    except BrokenPipeError:
        # The pipe's reader, such as `head`, has quit. Output is discarded so that the result is still saved.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def print_error(heading: str, error: BaseException, message: str = "") -> None:
    """Print a heading, the error or `message` in its place, and the error's notes to standard error."""
    print_line("\n".join([f"{heading}: {message or error}", *getattr(error, "__notes__", ())]), err=True)


def print_remarks(notes: Sequence[str], warnings: Iterable[str], home: Path | None = None) -> None:
    """Print every warning, and the notes: only the first few if the file `home` has them all."""
    shown = notes[:_MOST_NOTES] if home else notes
    for note in shown:
        print_line(f"Note: {note}")
    if left := len(notes) - len(shown):
        print_line(f"({left} more in {home}.)")
    for warning in warnings:
        print_line(f"Warning: {warning}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], right: Iterable[int] = ()) -> None:
    """Print rows in aligned columns, with nothing cut short.

    Columns that hold numbers, and those whose indices are in `right`, are aligned to the right.
    """
    from rich.cells import cell_len

    body = [list(row) for row in rows]
    to_right = {*right} | {
        place for row in body for place, cell in enumerate(row) if isinstance(cell, int | float)
    }
    lines = [[_format_cell(cell) for cell in row] for row in (header, *body)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = (
            gaps[place] + cell if place in to_right else cell + gaps[place] for place, cell in enumerate(line)
        )
        print_line("  ".join(cells).rstrip())


def print_frame(frame: "pd.DataFrame") -> None:
    print_table(list(frame.columns), frame.itertuples(index=False, name=None))


def _format_cell(value: Any) -> str:
    """Write a value as one line of text for a printed table. A missing value becomes ""."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e6 <= abs(value) < 1e13 else f"{value:,.7g}"
    return _blank_control_characters(str(value)).replace("\n", " ")
