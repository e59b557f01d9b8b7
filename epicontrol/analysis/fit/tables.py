"""The tables that a fit adds to its result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epicontrol.analysis.fit import identifiability
from epicontrol.analysis.fit.estimator import Estimate
from epicontrol.analysis.fit.fitted import Forecast
from epicontrol.analysis.fit.setup import Setup
from epicontrol.declare.system import Array

DRAWS = 200
BAND = {"forecast": 0.5, "lower": 0.05, "upper": 0.95}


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
        pd.DataFrame({"series": each.series.name} | {name: each.quantile(at) for name, at in BAND.items()})
        for each in forecasts
    ]
    return timed(
        setup, np.concatenate([each.times for each in forecasts]), pd.concat(frames, ignore_index=True)
    )


def draws(setup: Setup, estimate: Estimate) -> pd.DataFrame:
    """Draws of the parameters, conditional on the estimated levels, which the onward scenario fixes."""
    count, covariance = len(setup.prediction.parameters), estimate.covariance
    cross = covariance[:count, count:]
    given = covariance[:count, :count] - cross @ np.linalg.solve(covariance[count:, count:], cross.T)
    generator = np.random.default_rng(setup.scenario.settings.solver.seed)
    z = generator.multivariate_normal(estimate.z[:count], given, 50 * DRAWS, "ignore", method="eigh")
    z = np.where(identifiability.uninformed(estimate)[:count], estimate.z[:count], z)
    low, high = (ends[:count] for ends in setup.box)
    inside_first = np.argsort(((z < low) | (z > high)).any(axis=1), kind="stable")
    rows = [
        setup.prediction.overrides(setup.values(each)) for each in np.clip(z[inside_first[:DRAWS]], low, high)
    ]
    return pd.DataFrame(
        [
            {key.removeprefix("parameters."): str(v) if isinstance(v, list) else v for key, v in row.items()}
            for row in rows
        ]
    )
