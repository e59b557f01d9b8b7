"""Turn a scenario's `[fit]` table into a checked estimation problem."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from math import ceil

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.prediction import SimulatedPrediction, with_end_time
from epicontrol.analysis.fit.rows import (
    keep_usable_values,
    read_fit_data,
    read_fitted_series,
    require_fit_settings,
)
from epicontrol.analysis.fit.running_totals import without_figures_at_start
from epicontrol.analysis.fit.unknowns import (
    FitUnknown,
    list_parameter_unknowns,
    make_control_level_unknown,
    read_control_periods,
)
from epicontrol.declare.system import Array, System
from epicontrol.errors import EpicontrolError, InputError, suggest_word
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.analysis_settings import FitSettings
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.scenario.settings import is_number
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import evaluate_control_bounds
from epicontrol.surveillance import infer, read
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.series.figures import Figures
from epicontrol.tables.source import raise_mistakes

WEEKS_AHEAD = 4
"""How many weeks past the last observation a fit forecasts."""


@dataclass(frozen=True)
class FitSetup:
    """All that a fit needs before its search: the model, the observed series and the numbers to estimate.

    `today` is the time of the last observation. The horizon of `scenario` is later than that, while
    `prediction` may stop simulating at `today`.
    """

    scenario: LoadedScenario
    settings: FitSettings
    prediction: SimulatedPrediction
    unknowns: list[FitUnknown]
    """The constants to estimate: the parameters, and then the past levels of controls."""
    drifting: list[FitUnknown]
    """The parameters that may change from week to week."""
    system: System
    calendar: Calendar
    today: float
    notes: list[str]
    warnings: list[str]

    @property
    def first_guess(self) -> Array:
        """The first guess of each of `unknowns`, in the optimiser's coordinates z (see `FitUnknown`)."""
        return np.array([unknown.first_guess for unknown in self.unknowns])

    @property
    def search_bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of `unknowns`, in the optimiser's coordinates z (see `FitUnknown`)."""
        low, high = np.array(
            [
                (each.to_search_scale(each.lowest), each.to_search_scale(each.highest))
                for each in self.unknowns
            ]
        ).T
        return low, high

    @property
    def week(self) -> float:
        """A week in the model's time, or a twentieth of the fitted period if the unit of time is unknown."""
        return (
            7 * self.calendar.day_length
            if self.calendar.day_length
            else (self.today - self.system.start) / 20
        )

    def list_forecast_times(self, observed: ObservedSeries) -> Array:
        """List the times at which to forecast a series: weekly if it is reported no oftener, else daily."""
        weekly = len(observed.times) > 1 and np.median(np.diff(observed.times)) > 0.9 * self.week
        return self.today + self.week / 7 * np.arange(0, 7 * WEEKS_AHEAD + 1, 7 if weekly else 1)[1:]

    def to_model_units(self, z: Array) -> list[float]:
        """Convert the values of `unknowns` from the optimiser's coordinates z to the model's own units."""
        return [float(unknown.to_model_units(each)) for unknown, each in zip(self.unknowns, z, strict=False)]


def set_up_fit(
    scenario: LoadedScenario, known: tuple[Figures, list[MatchedColumn]] | None = None
) -> FitSetup:
    """Check the `[fit]` table, match the data with the model, and list what to estimate.

    `known`, if given, has the figures to fit and their matched columns, in place of the file's newest.
    """
    settings = require_fit_settings(scenario)
    parameters = list_parameter_unknowns(scenario, settings)
    drifting = list_parameter_unknowns(scenario, settings, "drift")
    if settings.start and not settings.drift:
        raise InputError("fit.start needs fit.drift, as it holds the paths of an earlier fit.")
    # The fit ignores [uncertainty], as the data come from one epidemic however many a plan must cover.
    no_uncertainty = {"uncertainty": None, "fit.deaths_fitted": None}
    problem = prepare_problem(scenario, no_uncertainty)
    system = problem.system
    if known is None:
        data = read_fit_data(scenario, system)
        known = data.published.select_release(), data.columns
    figures, columns = known[0].with_own_messages(), known[1]
    notes, warnings = figures.file.notes, figures.file.warnings
    if system.free_horizon is not None:
        raise InputError("fit needs a fixed horizon, as a free final time would stretch the past.")
    scenario, table = _infer_start_date(scenario, system, figures.table, notes, warnings)
    figures = replace(figures, table=table)
    calendar = Calendar(scenario.start_date, system.time_unit)
    observed = read_fitted_series(figures, columns, settings, system, calendar)
    if unused := [name for name in table.columns[1:] if name not in {each.name for each in observed}]:
        notes.append(f"The fit does not use {', '.join(unused)}.")
    if settings.needs_drifting_fit:
        observed = keep_usable_values(observed, calendar, warnings)
    by_title = {each.title: each for each in columns}
    observed = [_allow_for_reporting(each, figures, by_title[each.name], system) for each in observed]
    if not (observed := [each for each in observed if len(each.times)]):
        raise InputError("fit.data has too few reports: the first of a series in batches cannot be used.")
    today = round_up_to_step(system, max(each.times[-1] for each in observed))
    if settings.from_today:
        scenario = _with_times_shifted_by_elapsed(scenario, settings.from_today, today - system.start)
        problem = prepare_problem(scenario, no_uncertainty)
        system = problem.system
    if today >= system.until:
        scenario = _with_horizon_extended(scenario, system, today, notes)
        problem = prepare_problem(scenario, no_uncertainty)
        system = problem.system
    warnings += problem.warnings
    spells = read_control_periods(settings, system, calendar, today, warnings)

    prediction = SimulatedPrediction(load_scenario(scenario, no_uncertainty), parameters, spells, observed)
    unknowns = [*parameters, *_list_control_level_unknowns(prediction, settings)]
    _refuse_settings_of_unfitted(settings)
    if not unknowns and not drifting:
        raise InputError("fit has nothing to estimate. Give fit.parameters, or fit.periods without a value.")
    guesses = [float(each.to_model_units(each.first_guess)) for each in unknowns]
    if not settings.needs_drifting_fit:
        prediction = prediction.with_simulation_ending_today(today, guesses)
    prediction = without_figures_at_start(prediction, guesses, system, warnings)
    for each in prediction.observed:
        read.warn_of_sudden_fall(each, figures, by_title[each.name], system)
    if (count := sum(len(each.times) for each in prediction.observed)) <= len(unknowns):
        raise InputError(f"fit.data has {count} usable values, too few to estimate {len(unknowns)} numbers.")
    return FitSetup(
        scenario, settings, prediction, unknowns, drifting, system, calendar, today, notes, warnings
    )


def _allow_for_reporting(
    series: ObservedSeries, figures: Figures, column: MatchedColumn, system: System
) -> ObservedSeries:
    """Allow for reports in batches, and ask what a flow's figures are if their spacing leaves it open."""
    if question := infer.explain_open_period(series, figures, column, system):
        # Counts so far apart are nearly always totals. Fractions may well be samples of the flow itself.
        if series.unit not in ("", "people", "share") or not (series.least % 1).any():
            raise InputError(question)
        figures.file.warnings.append(f"{question} It was taken for the number at its date.")
    return read.allow_for_batches(series, figures, column, system)


def _refuse_settings_of_unfitted(settings: FitSettings) -> None:
    """Refuse bounds or a prior for what is not fitted, and a prior's steps for what does not drift."""
    names = [*settings.parameters, *(settings.drift or ())]
    levels = [each.control for each in settings.periods if each.value is None]
    mistakes = [
        f"fit.{key}.{name} is not being fitted. {suggest_word(name, fitted)}"
        for key, fitted in (("bounds", [*names, *levels]), ("priors", names))
        for name in getattr(settings, key) or ()
        if name not in fitted
    ]
    mistakes += [
        f"fit.priors.{name} has a step or a half_life, so {name} must be in fit.drift."
        for name, prior in (settings.priors or {}).items()
        if (prior.step or prior.half_life) and name in names and name not in (settings.drift or ())
    ]
    raise_mistakes(mistakes)


def _infer_start_date(
    scenario: LoadedScenario, system: System, table: pd.DataFrame, notes: list[str], warnings: list[str]
) -> tuple[LoadedScenario, pd.DataFrame]:
    """Give a scenario with no start_date one from its dated data, and return it with the rows to use.

    Rows outside `fit.window` are dropped, and the model starts `fit.run_in` before the first that is left.
    """
    settings = require_fit_settings(scenario)
    if table.columns[0] != "date" or scenario.start_date is not None:
        if settings.run_in and table.columns[0] != "date":
            raise InputError("fit.run_in counts back from the first date, so fit.data needs a column date.")
        return scenario, table
    day = Calendar(None, system.time_unit).day_length or 1.0
    if settings.window or settings.run_in:
        until = settings.until if isinstance(settings.until, date) else date.max
        known = table[(table["date"].dt.date <= until) & table.iloc[:, 1:].notna().any(axis=1)]["date"]
        if len(known):
            days = min((settings.window or np.inf) / day, (known.iloc[-1] - known.iloc[0]).days)
            table = table[table["date"] >= known.iloc[-1] - timedelta(days)]
            if early := (known < table["date"].iloc[0]).sum():
                notes.append(
                    f"The {early} rows before {table['date'].iloc[0].date()} lie outside fit.window, so the "
                    "fit knows nothing of the immunity gained by then."
                )
    start = table["date"].iloc[0].date() - timedelta(round((settings.run_in or 0) / day))
    if settings.run_in is None:
        warnings.append(f"The scenario has no start_date, so it starts on the first date, {start}.")
    return load_scenario(scenario, {"start_date": start}), table


def _with_times_shifted_by_elapsed(
    scenario: LoadedScenario, names: Sequence[str], elapsed: float
) -> LoadedScenario:
    """Convert times that the user counted from the last observation into times from the model's start.

    `names`, from `fit.from_today`, are parameters or "horizon". Each is increased by `elapsed`, the length of
    the fitted period: after 60 days of data, a horizon of 100 becomes 160.
    """
    values = {**scenario.settings.parameters, "horizon": scenario.horizon}
    raise_mistakes(
        [
            f"fit.from_today: {name} is neither the horizon nor a parameter with one number."
            for name in names
            if not is_number(values.get(name))
        ]
    )
    later = {name if name == "horizon" else f"parameters.{name}": values[name] + elapsed for name in names}
    return load_scenario(scenario, {**later, "fit.from_today": None})


def round_up_to_step(system: System, time: float) -> float:
    """Round a time up to the next step of a discrete-time model. In continuous time it stays as it is."""
    if not system.step:
        return float(time)
    return system.start + system.step * ceil((time - system.start) / system.step - 1e-9)


def _with_horizon_extended(
    scenario: LoadedScenario, system: System, today: float, notes: list[str]
) -> LoadedScenario:
    """Move the horizon later when the data reach it, so that its original span lies ahead of today."""
    if scenario.horizon is None:
        raise InputError(
            f"fit.data reaches the model's last time, {system.horizon:g}, which leaves nothing to plan. "
            "Set fit.until, or use p.horizon in the model's build()."
        )
    end = today + system.horizon - system.start
    notes.append(f"The data reach the horizon, so the onward scenario ends at {system.time_unit} {end:g}.")
    return with_end_time(scenario, system, end)


def _list_control_level_unknowns(prediction: SimulatedPrediction, settings: FitSettings) -> list[FitUnknown]:
    """Make an unknown for each past level of a control to estimate, and check the levels that are given.

    A level must lie within its control's bounds. A bound that depends on a fitted parameter is ignored here,
    as its value is not yet known.
    """
    if not prediction.spells:
        return []

    def build_system(shift: float) -> System:
        values = [each.to_model_units(each.first_guess + shift) for each in prediction.parameters]
        return prediction.get_model(values).simulator.system

    systems = [build_system(0.0)]
    with suppress(EpicontrolError):
        systems.append(build_system(0.1))
    unknowns = []
    for spell in prediction.spells:
        edges = mesh.split_intervals(np.array([spell.start, spell.end]), 20)
        ranges = np.array([evaluate_control_bounds(system, edges)[:2] for system in systems])[
            :, :, list(spell.channels)
        ]
        lows, highs = ranges[:, 0].min(axis=(1, 2)), ranges[:, 1].max(axis=(1, 2))
        lowest = float(lows[0]) if lows[0] == lows[-1] else -np.inf
        highest = float(highs[0]) if highs[0] == highs[-1] else np.inf
        if spell.value is None:
            unknowns.append(make_control_level_unknown(spell, lowest, highest, float(highs[0]), settings))
        elif not lowest <= spell.value <= highest:
            raise InputError(
                f"fit.periods: {spell.name} is {spell.value:g}, outside the model's range of "
                f"{lows[0]:g} to {highs[0]:g}."
            )
    return unknowns
