"""Run a fit, and put its result together."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from epicontrol.analysis.fit import hubverse, identifiability, tables
from epicontrol.analysis.fit.constant import ConstantFit
from epicontrol.analysis.fit.onward import (
    hold_strongest_measures,
    make_history_overrides,
    make_scenario_from_today,
)
from epicontrol.analysis.fit.running_totals import fit_with_running_totals
from epicontrol.analysis.fit.setup import FitSetup, set_up_fit
from epicontrol.analysis.fit.tables import FinishedFit
from epicontrol.api import assemble
from epicontrol.api.result import Result
from epicontrol.declare.system import Array, System
from epicontrol.errors import EpicontrolError, InputError, MessageKind, mark_message
from epicontrol.problem.problem import UNCALIBRATED_DEATHS, prepare_problem
from epicontrol.result.data import without_messages
from epicontrol.scenario.bundle import pack_scenario
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.simulation.checks import simulate_and_check_policy
from epicontrol.simulation.replay import Simulator
from epicontrol.surveillance.columns import MatchedColumn
from epicontrol.surveillance.describe import put_in_words
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.series.figures import Figures


def fit(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Estimate what the scenario's `[fit]` table asks for, and simulate the fitted period.

    The result's `tables` are "fit" (estimates with 95% intervals), "fit_series" (the fit against the
    data), "fit_quantiles" (a forecast in the hubverse layout) and "draws" (samples of the parameters). With
    `fit.drift` there are "fit_paths", "fit_state" and "fit_forecast" too. Its `scenario` plans onward from
    the last observation.
    """
    return assemble_fit(run_fit(load_scenario(scenario, overrides), progress or (lambda _: None)))[0]


def assemble_fit(finished: FinishedFit) -> tuple[Result, LoadedScenario]:
    """Make a fit's result. Also returns its scenario with a past that ends at the last observation.

    The result's own scenario may hold the strongest measures for a while after that.
    """
    result, past = simulate_fitted_period(finished)
    setup = finished.setup
    notes, warnings = finished.list_notes_and_warnings()
    all_tables = {**result.tables, "fit_series": tables.tabulate_fit_against_data(setup, finished.curves)}
    all_tables |= finished.make_further_tables(warnings)
    all_tables |= _make_quantile_table(finished, notes)
    file, today = Path(setup.settings.data.name).name, setup.calendar.format_time(setup.today)
    changes = {
        "description": f"A plan from {today}, after a fit to {file}",
        "fit.start": None,
        "fit.done": True,
        "fit.deaths_fitted": identifiability.are_deaths_observed(setup.prediction.observed, setup.system),
    }
    from_today = make_scenario_from_today(setup.scenario, past | changes, setup.today)
    onward, too_late = hold_strongest_measures(from_today)
    record = {
        **result.run,
        "description": f"Fitted to {file}, until {today}",
        "notes": [
            *(
                _describe_series_fit(each, curve, setup.system)
                for each, curve in zip(setup.prediction.observed, finished.curves, strict=True)
            ),
            *notes,
            *result.run["notes"],
        ],
        "warnings": [
            *warnings,
            *result.warnings,
            *(mark_message(MessageKind.UNAVOIDABLE_EXCESS, each) for each in too_late),
        ],
    }
    result = replace(result, run=record, tables=all_tables, _inputs=pack_scenario(onward), _scenario=onward)
    return result, from_today


def _make_quantile_table(finished: FinishedFit, notes: list[str]) -> dict[str, Any]:
    """Make the table "fit_quantiles", by its name, if the model counts weeks and can be run four more."""
    if not finished.setup.calendar.day_length:
        return {}
    try:
        return {"fit_quantiles": hubverse.tabulate_this_week(finished.setup, finished.forecast_series())}
    except EpicontrolError as error:
        notes.append(f"There is no forecast in fit_quantiles.csv, as {error}")
        return {}


def run_fit(
    scenario: LoadedScenario,
    progress: Callable[[str], None],
    known: tuple[Figures, list[MatchedColumn]] | None = None,
) -> FinishedFit:
    """Set up and run the kind of fit that the scenario asks for. `known` replaces the data in its file."""
    with add_file_name_to_fit_errors(scenario):
        setup = set_up_fit(scenario, known)
        # A scenario is built from the first guesses now, so that any mistake in the controls' past is
        # reported before the slow search.
        past = make_history_overrides(setup.prediction, setup.to_model_units(setup.first_guess), setup.today)
        prepare_problem(setup.scenario, past | {"uncertainty": None})
        return fit_with_running_totals(setup, partial(_run_search, progress=progress))


def _run_search(setup: FitSetup, progress: Callable[[str], None]) -> FinishedFit:
    if not setup.settings.needs_drifting_fit:
        return ConstantFit(setup, progress)
    # `DriftingFit` is imported late because it needs parts of SciPy that are slow to load.
    from epicontrol.analysis.fit.tracked import DriftingFit

    return DriftingFit(setup, progress)


@contextmanager
def add_file_name_to_fit_errors(scenario: LoadedScenario) -> Iterator[None]:
    """Put the scenario file's name before each mistake in the `[fit]` table that is raised in this block."""
    try:
        yield
    except InputError as error:
        scenario.add_file_names(error, ("fit", "fit.", "observations."))
        raise


def simulate_fitted_period(finished_fit: FinishedFit) -> tuple[Result, dict[str, Any]]:
    """Simulate the period of the data with the fitted values, and check the simulation.

    Return that result, and the scenario overrides that set the estimates and the controls' past levels.
    """
    setup = finished_fit.setup
    prediction, values, keys = finished_fit.prepare_simulation()
    past = keys | make_history_overrides(prediction, values, setup.today)
    problem = prepare_problem(prediction.scenario, past)
    run, checks = simulate_and_check_policy(
        Simulator(problem.plan.system), problem.plan.make_resting_policy()
    )
    # This result describes the past and proposes no policy, so the checks of limits are left out below.
    # `declaration` is removed so that the result says nothing of the epidemic after its last day.
    problem = replace(problem, system=replace(problem.system, declaration=None))
    result = assemble.assemble_simulated_result(
        problem, problem.plan, run, [each for each in checks if each.kind == "model"]
    )
    warnings = [*setup.warnings, *without_messages(result, MessageKind.HORIZON).warnings]
    notes = [*setup.notes, *problem.notes]
    if identifiability.are_deaths_observed(setup.prediction.observed, setup.system) is False:
        notes.append(UNCALIBRATED_DEATHS)
    record = {
        **result.run,
        "notes": notes,
        "warnings": list(dict.fromkeys(warnings)),
    }
    assumptions, settings = result.assumptions.copy(), setup.settings
    estimated = assumptions["name"].isin([*settings.parameters, *(settings.drift or ())])
    assumptions.loc[estimated, "source"] = f"fitted to {Path(settings.data.name).name}"
    return replace(
        result, run=record, assumptions=assumptions, tables={"fit": finished_fit.tabulate_estimates()}
    ), past


def _describe_series_fit(observed: ObservedSeries, curve: Array, system: System) -> str:
    """Write the note that says what an observed series was compared with, and how closely it was fitted."""
    observation = observed.observation
    how = [f"{'' if observed.unit.startswith('per') else 'as '}{observed.unit}"] if observed.unit else []
    if observed.cumulative:
        how.append("by its increments")
    elif observation.kind != "level":
        how.append(
            "summed since the report before" if observed.is_in_batches else put_in_words(observation, system)
        )
    if observation.delay:
        how.append(f"with a delay of {observation.delay:g}")
    error = identifiability.measure_relative_error(observed, curve)
    return (
        f"{observed.name} was compared with {', '.join([' + '.join(observation.series), *how])}: "
        f"{len(curve)} values, with a mean error of {error:.1%}."
    )
