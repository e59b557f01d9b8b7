"""Read `fit.data`, and make the observed series that a fit compares with the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import System
from epicontrol.errors import InputError, suggest_word
from epicontrol.scenario.analysis_settings import FitSettings
from epicontrol.scenario.catalogue import find_scenario_paths
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.shares import PEOPLE_ROLES, counts_people
from epicontrol.surveillance import infer, read
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn, is_series_name, match_columns, restrict_to_ages
from epicontrol.surveillance.describe import find_rows, spell_key, with_unit, without_unit
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.cells.table import says_per_cent
from epicontrol.tables.cells.text import reduce_to_words
from epicontrol.tables.series.figures import Figures, PublishedFigures
from epicontrol.tables.series.observations import read_published_figures
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.series.titles import parse_column_title
from epicontrol.tables.source import raise_mistakes

_FEWEST_VALUES, _FEWEST_DAYS = 4, 14
_STALE_DAYS = 14
"""The user is warned of a series that ends more than this many days before the latest one."""


@dataclass(frozen=True)
class FitData:
    """Every release in `fit.data`, and the columns of it that observe the model."""

    published: PublishedFigures
    columns: list[MatchedColumn]


def require_fit_settings(scenario: LoadedScenario) -> FitSettings:
    """The scenario's `[fit]` table. Raise `InputError` if it has none."""
    if scenario.settings.fit is None:
        raise InputError('fit is missing. Add a [fit] table with data = "a CSV file" and parameters = [...].')
    return scenario.settings.fit


def read_fit_data(scenario: LoadedScenario, system: System) -> FitData:
    """Read the observations in `fit.data`, with their times in the model's unit, and match its columns."""
    settings, described = require_fit_settings(scenario), scenario.settings.observations or {}
    published = read_published_figures(
        settings.data.without_messages(),
        ModelTime(system.time_unit),
        lambda text: is_series_name(text, system, described, list(settings.columns)),
    )
    titles = [each.title for each in published.series]
    columns = [
        restrict_to_ages(each, published, system)
        for each in match_columns(titles, settings, described, system)
    ]
    _refuse_unused_descriptions(scenario, titles, columns)
    if any(infer.covers_period(each, system) for each in columns):
        published = published.with_last_days()
    return FitData(published, columns)


def _refuse_unused_descriptions(
    scenario: LoadedScenario, titles: list[str], columns: list[MatchedColumn]
) -> None:
    """Refuse an entry of the user's `[observations]` that neither the file nor another analysis names."""
    settings, bundled = scenario.settings, find_scenario_paths()
    used = {each.key for each in columns} | set((settings.replan and settings.replan.signal) or ())
    used |= {settings.rule.signal or ""} if settings.rule else set()
    named = {reduce_to_words(text) for title in titles for text in (title, parse_column_title(title).name)}
    raise_mistakes(
        [
            f"{scenario.locate_key(f'observations.{name}')} is no column of fit.data. "
            f"{suggest_word(name, titles)}"
            for name in settings.observations or ()
            if name not in used
            and reduce_to_words(name) not in named
            and scenario.origins.get(f"observations.{name}") not in bundled
        ]
    )


def read_fitted_series(
    figures: Figures, columns: list[MatchedColumn], settings: FitSettings, system: System, calendar: Calendar
) -> list[ObservedSeries]:
    """Make the matched columns' series, without gaps or rows outside the fitted period."""
    table, warnings = figures.table, figures.file.warnings
    moments = table["date"].dt.date if table.columns[0] == "date" else table["time"]
    times = np.array([calendar.to_model_time(moment, "fit.data") for moment in moments], dtype=float)
    last = np.inf if settings.until is None else calendar.to_model_time(settings.until, "fit.until")
    if early := int((times < system.start).sum()):
        warnings.append(f"{early} of the dates or times come before the model starts, and were left out.")
    observed = []
    for column in columns:
        series = read.read_observed_series(figures, column, system, calendar, times)
        begins = series.undelayed_times - series.lengths
        if cut := int(
            ((begins < system.start - 1e-9) & (series.times >= system.start) & (series.lengths > 0)).sum()
        ):
            warnings.append(
                f"{cut} of the periods of {series.name} begin before the model, and were left out."
            )
        series = series.keep_only(
            (begins >= system.start - 1e-9)
            & (series.undelayed_times >= system.start)
            & (series.times <= last + 1e-9)
        )
        if len(series.times):
            observed.append(series)
        else:
            warnings.append(f"{series.name} has no value in the fitted period, and was left out.")
    if not observed or max(each.times[-1] for each in observed) <= system.start:
        raise InputError(
            f"fit.data has no observation in the fitted period: it runs from time {times[0]:g} to "
            f"{times[-1]:g}, and the model starts at {system.start:g}. Look at start_date and fit.until."
        )
    if not any(each.values.any() for each in observed):
        raise InputError("fit.data is zero throughout the fitted period, so there is nothing to fit.")
    by_title = {each.title: each for each in columns}
    is_stated = [
        bool(by_title[each.name].settings.unit or parse_column_title(each.name).unit) for each in observed
    ]
    return _with_units(observed, is_stated, settings, system, warnings)


def _guess_unit(series: ObservedSeries) -> str | None:
    """Guess from its values whether a column counts "people" or a "share", or return None if unclear.

    Fractions up to 100 could be people, percentages or rates; noughts and ones could be anything.
    """
    whole, largest = not (series.least % 1).any(), series.values.max()
    if largest > 100 or (whole and largest > 1):
        return "people"
    return "share" if not whole and largest <= 1 else None


def _with_units(
    observed: list[ObservedSeries],
    is_stated: list[bool],
    settings: FitSettings,
    system: System,
    warnings: list[str],
) -> list[ObservedSeries]:
    """Give a unit to each series of people whose unit is not stated: `fit.unit`, or else by its values."""
    model_unit = next((each.unit for each in system.series if each.role in PEOPLE_ROLES), "")

    def is_count_of_people(column: ObservedSeries) -> bool:
        series = [system.series[row] for row in find_rows(system, column.observation.series)]
        if all(counts_people(one.unit) for one in series):
            return True
        # A flow often has no declared unit, so it is taken to count people if the data are large or whole
        # numbers, which those of a ratio such as Rt are not.
        undeclared = all(counts_people(one.unit) or not one.unit for one in series)
        return undeclared and _guess_unit(column) == "people" and settings.unit != "share"

    unstated = [each for each, stated in zip(observed, is_stated, strict=True) if not stated]
    of_people = [each for each in unstated if model_unit and is_count_of_people(each)]
    apparent = {_guess_unit(each) for each in of_people} - {None}
    unit = settings.unit or (apparent.pop() if len(apparent) == 1 else None)
    if of_people and unit is None:
        ranges = ", ".join(f"{each.name} reaches {each.values.max():g}" for each in of_people)
        raise InputError(
            f'fit.unit is needed, "people" or "share" (of the population, from 0 to 1): {ranges}. For a '
            f'rate, write {spell_key(of_people[0].name, "unit")} = "per 100,000" or the like.'
        )
    if (
        of_people
        and unit == "people"
        and model_unit == "share"
        and not (system.persons or system.group_sizes)
    ):
        raise InputError("fit.data counts people, but the model is in shares and has no population.")
    for each in of_people:
        _check_unit(each, unit, warnings)
    changed = {each.name: without_unit(each.observation, system) for each in unstated}
    changed |= {each.name: with_unit(each.observation, unit or "", system) for each in of_people}
    return [replace(each, observation=changed.get(each.name, each.observation)) for each in observed]


def _check_unit(series: ObservedSeries, unit: str | None, warnings: list[str]) -> None:
    """Refuse figures that cannot be in the unit given to them, and warn of those that look unlike it."""
    largest, key = series.values.max(), spell_key(series.name, "unit")
    if unit == "share" and largest > 2:
        raise InputError(
            f'fit.unit is "share", but {series.name} reaches {largest:g}. Shares go from 0 to 1.'
        )
    title = parse_column_title(series.name)
    if unit != "people" or not (series.least % 1).any() or title.is_average:
        return
    advice = f'Write {key} = "per 100,000" or the like for a rate, or else {key} = "people".'
    if title.is_rate or says_per_cent(series.name):
        raise InputError(
            f"fit.data: {series.name} is a rate or a percentage, but does not say of whom. {advice}"
        )
    if largest <= 100:
        warnings.append(f"{series.name} holds small fractions, and was taken to count people. {advice}")


def keep_usable_values(
    observed: Sequence[ObservedSeries], calendar: Calendar, warnings: list[str]
) -> list[ObservedSeries]:
    """Drop negative values and series that are never above zero. Refuse data too short to show a trend."""
    kept, day = [], calendar.day_length or 0.0
    for each in observed:
        if negative := int((each.values < 0).sum()):
            warnings.append(f"{each.name} is negative on {negative} of its rows, which were taken as gaps.")
        if (each.values > 0).any():
            kept.append(each.keep_only(each.values >= 0))
        else:
            warnings.append(f"{each.name} is never above zero, so it was taken as not reported.")
    if not kept:
        raise InputError("fit.data is never above zero in the fitted period, so there is nothing to fit.")
    times = np.unique(np.concatenate([each.times for each in kept]))
    if len(times) < _FEWEST_VALUES or np.ptp(times) < _FEWEST_DAYS * day - 1e-9:
        span = f", over {_FEWEST_DAYS} days or more" if day else ""
        raise InputError(
            f"fit.data has too few rows: {len(times)}, from {calendar.format_time(times[0])} to "
            f"{calendar.format_time(times[-1])}. This fit needs at least {_FEWEST_VALUES}{span}."
        )
    for each in kept:
        if day and times[-1] - each.times[-1] > _STALE_DAYS * day:
            last = calendar.format_time(each.times[-1])
            warnings.append(f"{each.name} has no value after {last}, so its present level is a guess.")
    return kept
