"""Model how reported figures stray from the model's, on a scale that is logarithmic except near zero.

The error of a series is a sum of Gaussian sources, whose sizes the fit chooses. One pair is new each day and
one lasts, as patients do; of each pair, one is a constant share and one is the chance variation of a count.
The last source is a weekday pattern that changes slowly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from epicontrol.analysis.fit.noise import from_log_scale
from epicontrol.declare.system import Array
from epicontrol.surveillance.observed import ObservedSeries

_OFFSET = 3.0
"""This many people are added before taking logarithms, so that small counts are not judged by ratios."""
_LASTING_WEEKS, _PATTERN_WEEKS = 4.0, 12.0
"""The weeks over which a lasting error, and a weekday pattern, fade by a factor of e."""
_USUAL_SIZES, _USUAL_SIZES_OF_TOTALS = (0.01, 0.3, 0.01, 0.7), (0.05, 1.0, 0.02, 0.4)
"""The prior sizes of the new errors, as a share and by chance, and then of the lasting ones.

Most of today's patients were there yesterday, while each period's total counts other people.
"""
_GROSS = 0.5
"""A figure is a suspected outlier if its logarithm is further than this from its neighbours' median."""


@dataclass(frozen=True)
class ErrorSource:
    """One source of reporting error. The fit multiplies its `covariance` by the square of a fitted size.

    `usual_size` is the prior median of that size.
    """

    covariance: Array
    usual_size: float


class ReportingErrors:
    """The model of one series' reporting errors, at its observed times and those to be forecast.

    `data` holds its figures on the log scale, and `known` marks those that were observed.
    """

    def __init__(self, series: ObservedSeries, week: float, weekday: bool) -> None:
        self.known = ~np.isnan(series.values)
        values = series.difference_if_cumulative(series.values)
        whole = not (series.values[self.known] % 1).any() and np.nanmax(series.values) > 1
        self._one_person = series.observation.one_person or (
            1.0 if whole else 1e-4 * float(np.nanmax(np.abs(values)))
        )
        self.offset = _OFFSET * self._one_person
        self.data, self._series = self.to_log_scale(values), series
        withheld = np.where(series.is_withheld, self.compute_poisson_spread(self.data), 0.0)
        self.known_variances = withheld**2 + series.doubt**2
        """What withheld counts, and the allowance for incomplete figures, add to each figure's variance."""
        self._weeks_apart = np.abs(series.times[:, None] - series.times) / week
        days = np.round(7 * series.times / week) % 7
        varied = weekday and len(set(days[self.known])) > 2
        self._same_day = (days[:, None] == days) - 1 / 7 if varied else None

    def to_log_scale(self, values: Array) -> Array:
        """Take the logarithm of values, after adding a few people so that zero counts stay finite."""
        return np.log(np.maximum(values, 0) + self.offset)

    def compute_poisson_spread(self, scaled: Array) -> Array:
        """The standard deviation of a Poisson count whose mean is `scaled`. Both are on the log scale."""
        values = from_log_scale(scaled, self.offset)
        return np.sqrt(self._one_person * (values + 0.1 * self._one_person)) / np.exp(scaled)

    def list_error_sources(self, scaled: Array) -> list[ErrorSource]:
        """List the sources of reporting error for a series whose mean, on the log scale, is `scaled`."""
        fresh, lasting = np.eye(len(scaled)), np.exp(-self._weeks_apart / _LASTING_WEEKS)
        deviations = self.compute_poisson_spread(scaled)
        counts = np.outer(deviations, deviations)
        sizes = _USUAL_SIZES_OF_TOTALS if self._series.observation.kind == "total" else _USUAL_SIZES
        sources = list(map(ErrorSource, [fresh, fresh * counts, lasting, lasting * counts], sizes))
        if self._same_day is not None:
            sources.append(ErrorSource(self._same_day * np.exp(-self._weeks_apart / _PATTERN_WEEKS), 0.01))
        return sources

    def guess_outlier_variances(self) -> Array:
        """Guess the outliers before any fit: give extra variance to figures far from their neighbours."""
        data, variances = self.data[self.known], np.zeros(len(self.data))
        series = self._series.keep_only(self.known)
        if series.observation.kind == "total" and not series.cumulative:
            data = data - np.log(series.lengths * series.complete)
        gaps = data - median_filter(data, 7, mode="mirror" if self._same_day is not None else "nearest")
        variances[self.known] = np.where(np.abs(gaps) > _GROSS, gaps**2, 0)
        return variances
