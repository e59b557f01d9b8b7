"""Lay out forecasts as quantiles in the hubverse format, which public forecast hubs take."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.setup import WEEKS_AHEAD, FitSetup
from epicontrol.analysis.fit.tables import Forecast
from epicontrol.scenario import countries
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.surveillance.calendar import Calendar

QUANTILE_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
"""The quantiles that public epidemic forecast hubs ask for."""


def tabulate_quantiles(forecast: Forecast, now: float, day_length: float) -> pd.DataFrame:
    """Tabulate one series' forecast by the days `ahead` of `now`, with a column for each quantile."""
    columns = {"series": forecast.series.name, "ahead": np.round((forecast.times - now) / day_length, 6)}
    table = pd.DataFrame(columns | {level: forecast.compute_quantile(level) for level in QUANTILE_LEVELS})
    return table[(table["ahead"] > 0) & (table["ahead"] % 1 == 0)].astype({"ahead": int})


def tabulate_this_week(setup: FitSetup, forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """Lay out a fit's forecasts, for one to four weeks after its last observation."""
    table = pd.concat(
        [tabulate_quantiles(each, setup.today, setup.week / 7) for each in forecasts], ignore_index=True
    )
    table = table[table["ahead"].isin(7 * np.arange(1, WEEKS_AHEAD + 1))]
    return tabulate_for_hubs(table.assign(origin=setup.today), setup.scenario, setup.calendar)


def tabulate_for_hubs(forecasts: pd.DataFrame, scenario: LoadedScenario, calendar: Calendar) -> pd.DataFrame:
    """Lay out forecasts that have the columns `origin`, `series` and `ahead`, and one for each quantile.

    The horizon is in weeks. An origin is a date or a time of the model, which stays one if it has no date.
    """
    long = forecasts.melt(
        ["origin", "series", "ahead"], list(QUANTILE_LEVELS), "level", "value", ignore_index=False
    )
    long = long.sort_index(kind="stable").reset_index(drop=True)
    origins, ends = long["origin"], pd.Series("", long.index)
    if pd.api.types.is_numeric_dtype(origins) and calendar.to_date(0):
        origins = origins.map(lambda time: str(calendar.to_date(time)))
    if not pd.api.types.is_numeric_dtype(origins):
        ends = (pd.to_datetime(origins) + pd.to_timedelta(long["ahead"], "D")).dt.strftime("%Y-%m-%d")
    settings = scenario.settings
    country = countries.find_country(settings.country).code if settings.country else "all"
    return pd.DataFrame(
        {
            "reference_date": origins,
            "target": long["series"],
            "horizon": long["ahead"] // 7,
            "location": (settings.fit and settings.fit.location) or country,
            "target_end_date": ends,
            "output_type": "quantile",
            "output_type_id": long["level"].astype(float),
            "value": long["value"],
        }
    )
