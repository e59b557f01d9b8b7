"""The `tiers` command finds a policy in which a control takes only a few given levels."""

from functools import partial
from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    SolverOption,
    choose_out_folder,
    parse_overrides,
)
from epicontrol.cli.run import load_compute_and_save
from epicontrol.errors import InputError


def register(app: typer.Typer) -> None:
    app.command("tiers")(find_tiered_policy)


def find_tiered_policy(
    scenario: ScenarioArgument,
    levels: Annotated[str, typer.Option(metavar="L1,L2,...", help="The values that the control may take.")],
    control: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="By default, lockdown or the only control that is not fixed."),
    ] = None,
    interval: Annotated[float | None, typer.Option(metavar="TIME", help="The time between changes.")] = None,
    min_duration: Annotated[
        float | None, typer.Option(metavar="TIME", help="The least time at a level.")
    ] = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Find a policy with a few levels, and how much more it costs than one with no levels."""
    import epicontrol as ec

    try:
        values = [float(each) for each in levels.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"--levels {levels}: write numbers, such as --levels 0,0.3,0.6.") from None
    folder = choose_out_folder(out, scenario, "-tiers")
    rounded = partial(ec.tiers, levels=values, control=control, interval=interval, min_duration=min_duration)
    load_compute_and_save(
        lambda loaded, report: rounded(loaded, progress=report),
        scenario,
        parse_overrides(pairs, solver),
        folder,
        figures,
    )
