"""The `replan` command plans again at set times, against an epidemic that differs from the one assumed."""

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
from epicontrol.cli.run import load_compute_and_save, print_tables


def register(app: typer.Typer) -> None:
    app.command("replan")(simulate_replanning)


def simulate_replanning(
    scenario: ScenarioArgument,
    truth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="How the real epidemic differs, such as r0=3.63. Repeatable. By default, the values "
            "in [uncertainty] that overload the caps most. Without that table, the worst 10% error in any "
            "one parameter.",
        ),
    ] = None,
    every: Annotated[
        float | None, typer.Option(metavar="TIME", help="The time between plans. By default, a week.")
    ] = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Plan again at set times, against an epidemic that differs from the planner's.

    With --set replan.signal=SERIES, the planner sees only that series, and learns from it.
    """
    import epicontrol as ec

    folder, differences = (
        choose_out_folder(out, scenario, "-replan"),
        parse_overrides(truth, usage="--truth r0=3.63"),
    )
    load_compute_and_save(
        lambda loaded, report: ec.replan(loaded, truth=differences, every=every, progress=report),
        scenario,
        parse_overrides(pairs, solver),
        folder,
        figures,
        show=lambda result: print_tables(result, "replan", "replan_estimates"),
    )
