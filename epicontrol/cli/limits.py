"""The `prices` command values one more unit of each limit, and `capacity` finds the least that will do."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epicontrol.cli.common import (
    OutOption,
    ScenarioArgument,
    SetOption,
    SolverOption,
    choose_out_folder,
    note_old_files_on_failure,
    parse_overrides,
    print_frame,
    print_line,
    show_progress,
)

if TYPE_CHECKING:
    import pandas as pd

_PRICES = "table of prices", "prices.csv"
"""What messages call the output of `prices`, and the name of its file."""
_CAPACITY = "table of capacities", "capacity.csv"


def register(app: typer.Typer) -> None:
    app.command("prices")(show_shadow_prices)
    app.command("capacity")(find_smallest_capacity)


def show_shadow_prices(
    item: Annotated[str, typer.Argument(metavar="SCENARIO", help="A result folder, or a scenario to solve.")],
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
) -> None:
    """Say what one more bed, or day of lockdown budget, is worth."""
    import epicontrol as ec
    from epicontrol.result.folder import is_result_folder

    folder = _require_writable(choose_out_folder(out, item, "-prices"), *_PRICES)
    with note_old_files_on_failure(folder), show_progress(item) as report:
        source = ec.read(item) if is_result_folder(item) else item
        table = ec.prices(source, parse_overrides(pairs, solver), progress=report)
    if table.empty:
        print_line("There are no prices: they need a cap or a budget, and a policy that was optimised.")
    else:
        print_frame(table.drop(columns="meaning"))
        print_line("\n" + "\n".join(table["meaning"]))
    _write_table(table, folder, *_PRICES)


def find_smallest_capacity(
    scenario: ScenarioArgument, pairs: SetOption = None, solver: SolverOption = None, out: OutOption = None
) -> None:
    """Find the smallest capacity that an allowed policy can meet."""
    import epicontrol as ec

    folder = _require_writable(choose_out_folder(out, scenario, "-capacity"), *_CAPACITY)
    with note_old_files_on_failure(folder), show_progress(scenario) as report:
        table = ec.smallest_capacity(scenario, parse_overrides(pairs, solver), progress=report)
    print_frame(table)
    print_line()
    _write_table(table, folder, *_CAPACITY)


def _require_writable(folder: Path, kind: str, file_name: str) -> Path:
    """Return the folder, after checking that this command may write its table there."""
    from epicontrol.result.destination import check_writable

    check_writable(folder, kind, [file_name])
    return folder


def _write_table(table: "pd.DataFrame", folder: Path, kind: str, file_name: str) -> None:
    """Write the table as a CSV file in the output folder, whole or not at all, and print its path."""
    from epicontrol.result.destination import write_folder_atomically
    from epicontrol.tables.export import write_csv

    with write_folder_atomically(folder, kind) as staged:
        write_csv(table, staged / file_name)
    print_line(f"Written to {folder / file_name}.")
