"""The `prices` command values one more unit of each limit, and `capacity` finds the least that will do."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epicontrol.cli.common import (
    OutOption,
    ScenarioArgument,
    SetOption,
    SolverOption,
    keeping_earlier,
    out_folder,
    overrides,
    print_frame,
    progress,
    say,
)

if TYPE_CHECKING:
    import pandas as pd

_PRICES = "table of prices", "prices.csv"
"""What messages call the output of `prices`, and the name of its file."""
_CAPACITY = "table of capacities", "capacity.csv"


def register(app: typer.Typer) -> None:
    app.command("prices")(prices)
    app.command("capacity")(capacity)


def prices(
    item: Annotated[str, typer.Argument(metavar="SCENARIO", help="A result folder, or a scenario to solve.")],
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
) -> None:
    """Say what one more bed, or day of lockdown budget, is worth."""
    import epicontrol as ec
    from epicontrol.result.folder import is_result_folder

    folder = _checked(out_folder(out, item, "-prices"), *_PRICES)
    with keeping_earlier(folder), progress(item) as report:
        source = ec.read(item) if is_result_folder(item) else item
        table = ec.prices(source, overrides(pairs, solver), progress=report)
    if table.empty:
        say("There are no prices: they need a cap or a budget, and a policy that was optimised.")
    else:
        print_frame(table.drop(columns="meaning"))
        say("\n" + "\n".join(table["meaning"]))
    _write(table, folder, *_PRICES)


def capacity(
    scenario: ScenarioArgument, pairs: SetOption = None, solver: SolverOption = None, out: OutOption = None
) -> None:
    """Find the smallest capacity that an allowed policy can meet."""
    import epicontrol as ec

    folder = _checked(out_folder(out, scenario, "-capacity"), *_CAPACITY)
    with keeping_earlier(folder), progress(scenario) as report:
        table = ec.smallest_capacity(scenario, overrides(pairs, solver), progress=report)
    print_frame(table)
    say()
    _write(table, folder, *_CAPACITY)


def _checked(folder: Path, kind: str, file_name: str) -> Path:
    """Return the folder, after checking that this command may write its table there."""
    from epicontrol.result.destination import check_writable

    check_writable(folder, kind, [file_name])
    return folder


def _write(table: "pd.DataFrame", folder: Path, kind: str, file_name: str) -> None:
    """Write the table as a CSV file in the output folder, whole or not at all, and print its path."""
    from epicontrol.result.destination import writing
    from epicontrol.tables.export import write_csv

    with writing(folder, kind) as staged:
        write_csv(table, staged / file_name)
    say(f"Written to {folder / file_name}.")
