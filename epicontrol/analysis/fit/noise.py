"""Estimate the noise in observed series from a fit's own residuals.

The variance of an observation with mean m is dispersion * (m + m² / k): over-dispersed Poisson when k is
large, a constant relative error when it is small, and negative binomial between.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from epicontrol.declare.system import Array
from epicontrol.surveillance.observed import ObservedSeries


class FittedValues(NamedTuple):
    """The values of one series that a fit must match, with a running total as its increments."""

    values: Array
    resolution: float
    """The least amount that the series can show."""
    is_exact: Any
    """Whether each value was published, unlike the middle of a withheld count's range."""

    @classmethod
    def from_series(cls, series: ObservedSeries) -> "FittedValues":
        return cls(
            series.difference_if_cumulative(series.values), find_resolution(series), ~series.is_withheld
        )


def find_resolution(series: ObservedSeries) -> float:
    """The least amount that a series can show: half a person in counts, or else half its smallest value.

    Adding it to a mean keeps the variance of a zero mean above zero.
    """
    values = series.difference_if_cumulative(series.least)
    if not (values % 1).any():
        return 0.5 if series.unit in ("", "people", "share") else 0.5 * (series.observation.one_person or 1.0)
    sizes = np.abs(values[values != 0])
    return max(float(sizes.min()) / 2, 1e-9 * float(sizes.max()))


def from_log_scale(scaled: Array, offset: float) -> Array:
    """Undo log(value + offset), with no overflow and no negative values."""
    return np.maximum(np.exp(np.minimum(scaled, 200)) - offset, 0)


def estimate_variances(means: Array, squared_residuals: Array, other_means: Array | None = None) -> Array:
    """Estimate each observation's variance, as dispersion * (mean + mean² / k), from the residuals.

    k and the dispersion are fitted by pseudo-likelihood. The variances are those at `other_means`, if given.
    """
    k_values = np.geomspace(means.min() / 100, means.max() * 100, 60)[:, None]
    shapes = means + means**2 / k_values
    dispersions = np.maximum((squared_residuals / shapes).mean(axis=1, keepdims=True), 1e-200)
    best = np.log(shapes * dispersions).sum(axis=1).argmin()
    wanted = means if other_means is None else other_means
    return np.asarray((wanted + wanted**2 / k_values[best]) * dispersions[best])


def estimate_autocorrelation(residuals: Array) -> float:
    """Estimate the correlation of standardised residuals from one observation to the next, from 0 to 0.98.

    Tiny residuals count as uncorrelated.
    """
    squares = max(float(residuals @ residuals), 0.01 * max(len(residuals), 1))
    return float(np.clip(residuals[1:] @ residuals[:-1] / squares, 0, 0.98))


def compute_score_variance(slopes: Array, correlation: float) -> Array:
    """Compute slopesᵀ C slopes, where C holds the correlations of first-order autoregressive errors.

    This is the middle factor of the sandwich estimate of a covariance.
    """
    earlier = slopes.T @ solve_banded((1, 0), np.outer([1, -correlation], np.ones(len(slopes))), slopes)
    return earlier + earlier.T - slopes.T @ slopes


def is_only_noise(residuals: Array) -> bool:
    """Whether relative errors are tiny or, by the Durbin-Watson ratio, hold no trend that is left to fit."""
    squares = residuals @ residuals
    rough = len(residuals) >= 20 and np.sum(np.diff(residuals) ** 2) > 1.5 * squares
    return bool(rough or squares < 1e-6 * len(residuals))
