"""Read the rows of `fit.data`, and pick the values that a fit with drift or reporting errors can use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.observed import Calendar, ObservedSeries
from epicontrol.errors import InputError
from epicontrol.scenario.analysis_settings import FitSettings
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.times import ModelTime

_FEWEST_VALUES, _FEWEST_DAYS = 4, 14
_STALE_DAYS = 14
"""The user is warned of a series that ends more than this many days before the latest one."""


@dataclass(frozen=True)
class ObservationTable:
    """The table of observations in `fit.data`, with the notes and warnings from reading it."""

    table: pd.DataFrame
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def require_fit_settings(scenario: LoadedScenario) -> FitSettings:
    """The scenario's `[fit]` table. Raise `InputError` if it has none."""
    if scenario.settings.fit is None:
        raise InputError('fit is missing. Add a [fit] table with data = "a CSV file" and parameters = [...].')
    return scenario.settings.fit


def read_fit_data(scenario: LoadedScenario, time_unit: str) -> ObservationTable:
    """Read the observations in `fit.data`, with their times in the model's unit."""
    file = require_fit_settings(scenario).data.without_messages()
    return ObservationTable(read_observations(file, ModelTime(time_unit)), file.notes, file.warnings)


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
