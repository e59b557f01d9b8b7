"""The `rule` command designs or tests alert levels, and says which level applies today."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    SolverOption,
    out_folder,
    overrides,
    print_remarks,
    say,
)
from epicontrol.cli.run import deliver, print_tables

if TYPE_CHECKING:
    from epicontrol.api.result import Result


def register(app: typer.Typer) -> None:
    app.command("rule")(rule)


def rule(
    scenario: ScenarioArgument,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A rule.csv to take, instead of designing one."),
    ] = None,
    observations: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The signal by date. Says which level applies today; with --policy, does nothing else.",
        ),
    ] = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Design alert levels that follow an observed series, as the scenario's [rule] describes."""
    import epicontrol as ec
    from epicontrol.present.analyses.rule import announce_level

    changes = ({"rule.observations": observations} if observations else {}) | overrides(pairs, solver)
    if policy and observations and out is None:
        result = ec.rule(scenario, changes, policy=policy)
        say(announce_level(result))
        settings = result._loaded.settings.rule
        if settings and settings.observations:
            print_remarks(settings.observations.notes, settings.observations.warnings)
        return
    deliver(
        lambda loaded, report: ec.rule(loaded, policy=policy, progress=report),
        scenario,
        changes,
        out_folder(out, scenario, "-rule-tested" if policy else "-rule"),
        figures,
        show=_print_rule,
    )


def _print_rule(result: "Result") -> None:
    """Print an alert rule's levels, its comparison with plans, and the sentences that describe it."""
    from epicontrol.present.analyses.rule import announce_rule

    print_tables(result, "rule", "rule_comparison")
    say("\n".join(announce_rule(result)) + "\n")
