"""The interface that both kinds of fit offer, their forecasts, and the tables of a fit's result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtri

from epicontrol.analysis.fit import identifiability
from epicontrol.analysis.fit.estimator import Estimate
from epicontrol.analysis.fit.noise import from_log_scale
from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.analysis.fit.setup import FitSetup
from epicontrol.declare.system import Array
from epicontrol.surveillance.observed import ObservedSeries

DRAWS = 200
"""How many sets of parameter values a fit draws from its uncertainty."""
BAND = {"forecast": 0.5, "lower": 0.05, "upper": 0.95}
"""The quantile in each column of a forecast's table: the median and a 90% interval."""


@dataclass(frozen=True)
class Forecast:
    """The forecast of one series as it will be reported, with a running total as increments.

    At each time, log(value + `offset`) is normal, with the mean `centre` and standard deviation `spread`.
    """

    series: ObservedSeries
    times: Array
    centre: Array
    spread: Array
    offset: float

    def compute_quantile(self, level: float) -> Array:
        """The forecast's quantile at each time, in the data's unit. A running total is summed again."""
        values = from_log_scale(self.centre + ndtri(level) * self.spread, self.offset)
        # A running total's quantile is taken as the sum of its increments' quantiles, because the increments
        # are nearly always high or low together.
        return (
            self.series.estimate_final_values()[-1] + np.cumsum(values) if self.series.cumulative else values
        )


class FinishedFit(Protocol):
    """What a fit of either kind, constant or drifting, offers once its search has ended."""

    setup: FitSetup
    curves: list[Array]
    """The fitted values of each observed series, from the accurate simulator."""

    def prepare_simulation(self) -> tuple[SimulatedPrediction, list[float], dict[str, Any]]:
        """Return `(prediction, values, overrides)`, with which to simulate the fitted model accurately.

        `prediction(values)` gives the fitted series. Estimates that are not among `values` are already set in
        `prediction.scenario`, and `overrides` has the scenario keys that set them.
        """

    def predict_series(self, observed: Sequence[ObservedSeries]) -> list[Array]:
        """Predict these figures with the fitted model. They are those of the fitted series, at any times."""

    def tabulate_estimates(self) -> pd.DataFrame:
        """Tabulate each estimate with its 95% interval."""

    def make_further_tables(self, warnings: list[str]) -> dict[str, pd.DataFrame]:
        """Make the table of parameter draws and any further tables, by name. This may add to `warnings`."""

    def list_notes_and_warnings(self) -> tuple[list[str], list[str]]:
        """List the notes and the warnings for the user about how far the fit can be trusted."""

    def forecast_series(self) -> list[Forecast]:
        """Forecast each series for the weeks ahead, with the controls at today's levels."""


def tabulate_intervals(setup: FitSetup, estimate: Estimate) -> pd.DataFrame:
    """Tabulate each estimate with its 95% interval, or its whole range if the data say nothing of it."""
    silent = identifiability.mark_unknowns_without_information(estimate)
    lower = np.where(silent, [each.lowest for each in setup.unknowns], setup.to_model_units(estimate.lower))
    upper = np.where(silent, [each.highest for each in setup.unknowns], setup.to_model_units(estimate.upper))
    names = [each.name for each in setup.unknowns]
    return pd.DataFrame(
        {"parameter": names, "estimate": setup.to_model_units(estimate.z), "lower": lower, "upper": upper}
    )


def tabulate_fit_against_data(setup: FitSetup, curves: Sequence[Array]) -> pd.DataFrame:
    """Tabulate each observed value beside its fitted one."""
    frames = [
        pd.DataFrame(
            {
                "time": each.times,
                "series": each.name,
                "observed": each.values,
                "fitted": curve,
                "unit": each.unit,
            }
        )
        for each, curve in zip(setup.prediction.observed, curves, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)


def with_time_columns(setup: FitSetup, times: Array, table: pd.DataFrame) -> pd.DataFrame:
    """Put a column of times in front of a table, and a column of dates if the model's times have dates."""
    dates = (
        {"date": [str(setup.calendar.to_date(time)) for time in times]} if setup.calendar.to_date(0) else {}
    )
    return pd.concat([pd.DataFrame({"time": times, **dates}), table], axis=1)


def tabulate_forecasts(setup: FitSetup, forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """Tabulate the median and 90% interval of each series' forecast, by time."""
    frames = [
        pd.DataFrame(
            {"series": each.series.name}
            | {name: each.compute_quantile(level) for name, level in BAND.items()}
        )
        for each in forecasts
    ]
    return with_time_columns(
        setup, np.concatenate([each.times for each in forecasts]), pd.concat(frames, ignore_index=True)
    )


def draw_parameters(setup: FitSetup, estimate: Estimate) -> pd.DataFrame:
    """Draw sets of parameter values from a constant fit's uncertainty, with a row for each.

    They are conditional on the controls' estimated past levels, which the scenario for planning holds fixed.
    """
    count, covariance = len(setup.prediction.parameters), estimate.covariance
    cross = covariance[:count, count:]
    conditional = covariance[:count, :count] - cross @ np.linalg.solve(covariance[count:, count:], cross.T)
    generator = np.random.default_rng(setup.scenario.settings.solver.seed)
    z = generator.multivariate_normal(estimate.z[:count], conditional, 50 * DRAWS, "ignore", method="eigh")
    z = np.where(identifiability.mark_unknowns_without_information(estimate)[:count], estimate.z[:count], z)
    low, high = (ends[:count] for ends in setup.search_bounds)
    inside_first = np.argsort(((z < low) | (z > high)).any(axis=1), kind="stable")
    chosen = np.clip(z[inside_first[:DRAWS]], low, high)
    return pd.DataFrame(
        [format_draw(setup.prediction.make_overrides(setup.to_model_units(each))) for each in chosen]
    )


def format_draw(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the overrides that set one draw of the parameters into a row of draws.csv."""

    def format_cell(value: Any) -> Any:
        if isinstance(value, dict):
            return json.dumps(value | {"value": [float(f"{each:.8g}") for each in value["value"]]})
        return str(value) if isinstance(value, list) else value

    return {key.removeprefix("parameters."): format_cell(value) for key, value in overrides.items()}
