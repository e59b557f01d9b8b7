"""The `reproduce` command compares a bundled study's published values with those that we compute."""

import math
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epicontrol.cli.common import print_line, print_table, show_progress
from epicontrol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def register(app: typer.Typer) -> None:
    app.command("reproduce")(reproduce_studies)


def reproduce_studies(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="Such as bonnans2020. By default, all.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the table here too.")] = None,
) -> None:
    """Show a study's published values beside ours."""
    from epicontrol.analysis import reproduce as analysis

    header = ",".join(analysis.COLUMNS)
    if out is not None:
        _check_csv_destination(out, header)
    with show_progress("Reproducing") as report:
        table = analysis.reproduce(study, progress=report)
    for name, rows in table.groupby("study", sort=False):
        _print_study(name, rows)
    failed = int((~table["passed"]).sum())
    print_line(f"{failed} of {len(table)} rows fail." if failed else f"None of the {len(table)} rows fails.")
    if out is not None:
        _check_csv_destination(out, header)
        _write_csv_atomically(table, out)
        print_line(f"Written to {out}.")
    raise typer.Exit(1 if failed else 0)


def _print_study(study: str, table: "pd.DataFrame") -> None:
    """Print one study's published values beside ours, with the notes as numbered footnotes."""
    notes = {note: mark for mark, note in enumerate(dict.fromkeys(filter(None, table["note"])), 1)}
    lines = []
    for row in table.itertuples():
        absolute = row.rule == "within" or not row.reference
        difference = f"{row.difference:+.3g}" if absolute else f"{100 * row.relative_difference:+.3g}%"
        difference = "" if math.isnan(row.difference) else difference
        verdict = row.verdict + (f" [{notes[row.note]}]" if row.note else "")
        lines.append([row.case, row.quantity, row.source, row.reference, row.ours, difference, verdict])
    print_line(f"{study}\n")
    print_table(
        ["Case", "Quantity", "Source", "Reference", "Ours", "Difference", "Verdict"], lines, right=[5]
    )
    print_line()
    for note, mark in notes.items():
        print_line(f"[{mark}] {note}")
    if notes:
        print_line()


def _check_csv_destination(path: Path, header: str) -> None:
    """Refuse an output path that cannot be written, or that holds anything but this command's earlier table.

    An earlier table is recognised by its header line.
    """
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: {path.parent} is not a folder that can be written to.")
    readable = path.is_file() and os.access(path, os.R_OK)
    if os.path.lexists(path) and not (readable and path.read_bytes().startswith(f"{header}\n".encode())):
        raise InputError(f"{path}: exists, and is not an earlier table of this command. Choose another name.")


def _write_csv_atomically(table: "pd.DataFrame", path: Path) -> None:
    """Write the table to a temporary CSV file and move it into place, so that none is left half-written."""
    from epicontrol.tables.export import write_csv

    try:
        with tempfile.TemporaryDirectory(prefix=".epicontrol-", dir=path.parent) as scratch:
            write_csv(table, Path(scratch, path.name))
            Path(scratch, path.name).replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
