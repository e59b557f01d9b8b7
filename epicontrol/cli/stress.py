"""The `stress` command replays a policy with wrong assumptions, or with random infections."""

from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    choose_sibling_folder,
    note_old_files_on_failure,
    parse_overrides,
)
from epicontrol.cli.run import compute_and_save, print_tables


def register(app: typer.Typer) -> None:
    app.command("stress")(stress_test_policy)


def stress_test_policy(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="A result folder, or a scenario to solve.")],
    pairs: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Say what is uncertain, such as uncertainty.r0=[3.0,3.6] or uncertainty.samples=200. "
            "By default the scenario's [uncertainty], or else up to 10% in each parameter.",
        ),
    ] = None,
    delay: Annotated[
        float | None,
        typer.Option(metavar="TIME", help="How late the policy may start. By default, about a week."),
    ] = None,
    compliance: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="The least share of the policy that is carried out. By default, 0.8."
        ),
    ] = None,
    stochastic: Annotated[
        bool,
        typer.Option(
            "--stochastic",
            help="Simulate whole numbers of people, who pass between compartments at random, for the chances "
            "of extinction and of breaking each cap. There is then no late start or partial compliance. The "
            "model must use ec.flow.",
        ),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write. By default, RESULT-stress.")
    ] = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Replay a policy with wrong parameters, a late start and partial compliance, or with chance."""
    import epicontrol as ec
    from epicontrol.result.folder import check_destination

    folder = choose_sibling_folder(out, result, "-stress")
    check_destination(folder)
    with note_old_files_on_failure(folder):
        compute_and_save(
            lambda report: ec.stress(
                result,
                parse_overrides(pairs),
                delay=delay,
                compliance=compliance,
                stochastic=stochastic,
                progress=report,
            ),
            result,
            folder,
            figures,
            show=lambda tested: print_tables(
                tested, "stress", "stress_ranking", "stress_chances", "stress_outcomes"
            ),
        )
