"""What each kind of fit gives to a result and to a backtest, and the tables that show it."""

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
from epicontrol.analysis.fit.observed import Observed
from epicontrol.analysis.fit.prediction import Prediction
from epicontrol.analysis.fit.setup import Setup
from epicontrol.declare.system import Array

DRAWS = 200
BAND = {"forecast": 0.5, "lower": 0.05, "upper": 0.95}


@dataclass(frozen=True)
class Forecast:
    """Of one series as it will be reported. It is normal on the scale that `unscaled` undoes."""

    series: Observed
    times: Array
    centre: Array
    spread: Array
    offset: float

    def quantile(self, level: float) -> Array:
        values = from_log_scale(self.centre + ndtri(level) * self.spread, self.offset)
        # A total is high when its increments are high together, which they nearly always are.
        return self.series.values[-1] + np.cumsum(values) if self.series.cumulative else values


class Fitted(Protocol):
    setup: Setup
    curves: list[Array]
    """What the accurate simulator gives for each observed series."""

    def for_simulator(self) -> tuple[Prediction, list[float], dict[str, Any]]:
        """An accurate prediction, the estimates to call it with, and those that its scenario holds."""

    def intervals(self) -> pd.DataFrame: ...

    def tables(self, warnings: list[str]) -> dict[str, pd.DataFrame]:
        """The draws, and any further tables. It may add to `warnings`."""

    def remarks(self) -> tuple[list[str], list[str]]:
        """Notes and warnings."""

    def forecasts(self) -> list[Forecast]:
        """For the weeks ahead, with the levels in force today."""


def intervals(setup: Setup, estimate: Estimate) -> pd.DataFrame:
    silent = identifiability.uninformed(estimate)
    lower = np.where(silent, [each.lowest for each in setup.unknowns], setup.values(estimate.lower))
    upper = np.where(silent, [each.highest for each in setup.unknowns], setup.values(estimate.upper))
    names = [each.name for each in setup.unknowns]
    return pd.DataFrame(
        {"parameter": names, "estimate": setup.values(estimate.z), "lower": lower, "upper": upper}
    )


def against_data(setup: Setup, curves: Sequence[Array]) -> pd.DataFrame:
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


def timed(setup: Setup, times: Array, table: pd.DataFrame) -> pd.DataFrame:
    """The table after a column of times, and one of dates where there are any."""
    dates = {"date": [str(setup.calendar.dated(time)) for time in times]} if setup.calendar.dated(0) else {}
    return pd.concat([pd.DataFrame({"time": times, **dates}), table], axis=1)


def ahead(setup: Setup, forecasts: Sequence[Forecast]) -> pd.DataFrame:
    frames = [
        pd.DataFrame(
            {"series": each.series.name} | {name: each.quantile(level) for name, level in BAND.items()}
        )
        for each in forecasts
    ]
    return timed(
        setup, np.concatenate([each.times for each in forecasts]), pd.concat(frames, ignore_index=True)
    )


def draws(setup: Setup, estimate: Estimate) -> pd.DataFrame:
    """Draws of the parameters, conditional on the estimated levels, which the onward scenario fixes."""
    count, covariance = len(setup.prediction.parameters), estimate.covariance
    cross = covariance[:count, count:]
    conditional = covariance[:count, :count] - cross @ np.linalg.solve(covariance[count:, count:], cross.T)
    generator = np.random.default_rng(setup.scenario.settings.solver.seed)
    z = generator.multivariate_normal(estimate.z[:count], conditional, 50 * DRAWS, "ignore", method="eigh")
    z = np.where(identifiability.uninformed(estimate)[:count], estimate.z[:count], z)
    low, high = (ends[:count] for ends in setup.box)
    inside_first = np.argsort(((z < low) | (z > high)).any(axis=1), kind="stable")
    chosen = np.clip(z[inside_first[:DRAWS]], low, high)
    return pd.DataFrame([format_draw(setup.prediction.overrides(setup.values(each))) for each in chosen])


def format_draw(overrides: Mapping[str, Any]) -> dict[str, Any]:
    def format_cell(value: Any) -> Any:
        if isinstance(value, dict):
            return json.dumps(value | {"value": [float(f"{each:.8g}") for each in value["value"]]})
        return str(value) if isinstance(value, list) else value

    return {key.removeprefix("parameters."): format_cell(value) for key, value in overrides.items()}
