"""The `fit` command estimates parameters from data, and `backtest` scores the forecasts of past fits."""

from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    out_folder,
    overrides,
    print_frame,
    say,
)
from epicontrol.cli.run import deliver, print_tables


def register(app: typer.Typer) -> None:
    app.command("fit")(fit)
    app.command("backtest")(backtest)


def fit(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Estimate parameters and past interventions from the data in [fit]."""
    import epicontrol as ec
    from epicontrol.present.sections import word_table

    folder = out_folder(out, scenario, "-fit")

    def print_estimates(result: ec.Result) -> None:
        say(f"{result.run['scenario']}: {result.run['description']}. Intervals are 95%.\n")
        print_frame(result.tables["fit"])
        say()
        if "fit_forecast" in result.tables:
            say("The weeks ahead, if nothing is changed. Intervals are 90%.\n")
            print_frame(word_table(result, "fit_forecast"))
            say()

    deliver(
        lambda loaded, report: ec.fit(loaded, progress=report),
        scenario,
        overrides(pairs),
        folder,
        figures,
        print_estimates,
    )
    say(f"To plan onward: epicontrol run {folder / 'scenario.toml'}")


def backtest(
    scenario: ScenarioArgument,
    every: Annotated[int, typer.Option(metavar="DAYS", help="The time between origins.")] = 14,
    first: Annotated[int, typer.Option(metavar="DAYS", help="From the first row to the first origin.")] = 28,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Fit at past dates with what was known then, and score the forecasts against simple baselines."""
    import epicontrol as ec

    def print_scores(result: ec.Result) -> None:
        say(f"{result.run['scenario']}: {result.run['description']}.\n")
        print_tables(result, "backtest_scores")

    deliver(
        lambda loaded, report: ec.backtest(loaded, every=every, first=first, progress=report),
        scenario,
        overrides(pairs),
        out_folder(out, scenario, "-backtest"),
        figures,
        print_scores,
    )
