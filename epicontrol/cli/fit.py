"""`fit`."""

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
    progress,
    say,
)
from epicontrol.cli.run import loaded_for


def register(app: typer.Typer) -> None:
    app.command()(fit)


def fit(
    scenario: ScenarioArgument,
    pairs: SetOption = None,
    out: OutOption = None,
    figures: FiguresOption = FigureFormat.png,
) -> None:
    """Estimate parameters and past interventions from the data in [fit]."""
    import epicontrol as ec

    folder = out_folder(out, scenario, "-fit")
    with progress(scenario) as report, loaded_for(folder, scenario, overrides(pairs)) as loaded:
        result = ec.fit(loaded, progress=report)
        report("writing the result")
        result.save(folder, figures.value)
    say(f"{result.run['scenario']}: {result.run['description']}. Intervals are 95%.\n")
    print_frame(result.tables["fit"])
    say()
    for note in result.run["notes"]:
        say(f"Note: {note}")
    for warning in result.warnings:
        say(f"Warning: {warning}")
    say(f"Written to {folder}. Open {folder / 'report.html'} to see it.")
    say(f"To plan onward: epicontrol run {folder / 'scenario.toml'}")
