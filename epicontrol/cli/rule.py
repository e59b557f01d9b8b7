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
    choose_out_folder,
    parse_overrides,
    print_line,
    print_remarks,
)
from epicontrol.cli.run import load_compute_and_save, print_tables

if TYPE_CHECKING:
    from epicontrol.api.result import Result


def register(app: typer.Typer) -> None:
    app.command("rule")(design_alert_rule)


def design_alert_rule(
    scenario: ScenarioArgument,
    policy: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A rule.csv to take, instead of designing one."),
    ] = None,
    observations: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The signal by date, to say which level applies today. "
            "With --policy too, it says only that.",
        ),
    ] = None,
    pairs: SetOption = None,
    solver: SolverOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Design alert levels that follow an observed series, as the scenario's [rule] describes."""
    import epicontrol as ec
    from epicontrol.present.analyses.rule import describe_todays_level

    changes = ({"rule.observations": observations} if observations else {}) | parse_overrides(pairs, solver)
    if policy and observations and out is None:
        result = ec.rule(scenario, changes, policy=policy)
        print_line(describe_todays_level(result))
        settings = result._loaded_scenario.settings.rule
        if settings and settings.observations:
            print_remarks(settings.observations.notes, settings.observations.warnings)
        return
    load_compute_and_save(
        lambda loaded, report: ec.rule(loaded, policy=policy, progress=report),
        scenario,
        changes,
        choose_out_folder(out, scenario, "-rule-tested" if policy else "-rule"),
        figures,
        show=_print_rule,
    )


def _print_rule(result: "Result") -> None:
    """Print an alert rule's levels, its comparison with plans, and the sentences that describe it."""
    from epicontrol.present.analyses.rule import describe_alert_rule

    print_tables(result, "rule", "rule_comparison")
    print_line("\n".join(describe_alert_rule(result)) + "\n")
