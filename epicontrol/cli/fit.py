"""The `fit` command estimates parameters from data, and `backtest` scores the forecasts of past fits."""

from typing import Annotated

import typer

from epicontrol.cli.common import (
    FigureFormat,
    FiguresOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    choose_out_folder,
    parse_overrides,
    print_frame,
    print_line,
)
from epicontrol.cli.run import load_compute_and_save, print_tables


def register(app: typer.Typer) -> None:
    app.command("fit")(fit_parameters)
    app.command("backtest")(backtest_forecasts)


def fit_parameters(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Estimate parameters and past interventions from the data in [fit]."""
    import epicontrol as ec
    from epicontrol.present.sections import make_readable_table

    folder = choose_out_folder(out, scenario, "-fit")

    def print_estimates(result: ec.Result) -> None:
        print_line(f"{result.run['scenario']}: {result.run['description']}. Intervals are 95%.\n")
        print_frame(result.tables["fit"])
        print_line()
        if "fit_forecast" in result.tables:
            print_line("The weeks ahead, if nothing is changed. Intervals are 90%.\n")
            print_frame(make_readable_table(result, "fit_forecast"))
            print_line()

    load_compute_and_save(
        lambda loaded, report: ec.fit(loaded, progress=report),
        scenario,
        parse_overrides(pairs),
        folder,
        figures,
        print_estimates,
    )
    print_line(f"To plan onward: epicontrol run {folder / 'scenario.toml'}")


def backtest_forecasts(
    scenario: ScenarioArgument,
    every: Annotated[int, typer.Option(metavar="DAYS", help="The time between the past forecasts.")] = 14,
    first: Annotated[
        int, typer.Option(metavar="DAYS", help="From the first row to the first forecast.")
    ] = 28,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Fit at past dates with what was known then, and score the forecasts against simple baselines."""
    import epicontrol as ec

    def print_scores(result: ec.Result) -> None:
        print_line(f"{result.run['scenario']}: {result.run['description']}.\n")
        print_tables(result, "backtest_scores")

    load_compute_and_save(
        lambda loaded, report: ec.backtest(loaded, every=every, first=first, progress=report),
        scenario,
        parse_overrides(pairs),
        choose_out_folder(out, scenario, "-backtest"),
        figures,
        print_scores,
    )
