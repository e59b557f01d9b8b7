"""The figures of one observation, on a model's clock."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from epicontrol.declare.system import Array
from epicontrol.simulation.observation import Observation

_BY_ROW = ("times", "values", "lengths", "least", "most", "complete", "doubt")
_WIDEST_RANGE = 2000


@dataclass(frozen=True)
class ObservedSeries:
    """One column of the data, with an entry in each array for every figure."""

    observation: Observation
    times: Array
    values: Array
    lengths: Array
    """The length of each figure's period. Reports that come in batches, and months, differ in it."""
    least: Array
    most: Array
    """The range of a figure that is partly withheld. For any other, both ends are its value."""
    complete: Array
    """The share of each figure, or of a running total's increment, that has been reported so far."""
    doubt: Array
    """The standard error of the logarithm of that share."""
    cumulative: bool = False
    """Whether the figures are a running total."""
    baseline: float = 0.0
    """What a running total already held when the figures' periods began."""

    @property
    def name(self) -> str:
        return self.observation.name

    @property
    def unit(self) -> str:
        return self.observation.unit

    @property
    def is_withheld(self) -> Any:
        return self.most > self.least

    @property
    def is_in_batches(self) -> bool:
        """Whether the figures are totals since the report before, whose periods are not the usual one."""
        is_total = self.observation.kind == "total" and not self.cumulative
        return is_total and not np.allclose(self.lengths, self.observation.period, 0.2)

    @property
    def undelayed_times(self) -> Array:
        """The model's times that the figures describe: their own times, less the reporting delay."""
        return self.times - self.observation.delay

    @property
    def period_ends(self) -> Array:
        """The model's times at which the figures' periods begin or close."""
        return np.append(self.undelayed_times, self.undelayed_times - self.lengths)

    def difference_if_cumulative(self, values: Array) -> Array:
        """Take the differences of `values` if this series is a running total, or else return them as is.

        A fit uses the differences because each error in a running total carries over to all later values.
        """
        return np.diff(values, prepend=self.baseline) if self.cumulative else values

    def scale_increments(self, values: Array, factors: Array) -> Array:
        """Multiply figures of this series by `factors`, or their increments if it is a running total."""
        if (factors == 1).all():
            return values
        scaled = factors * self.difference_if_cumulative(values)
        return self.baseline + np.cumsum(scaled) if self.cumulative else scaled

    def estimate_final_values(self) -> Array:
        """What the figures are expected to be once all their reports are in."""
        return self.scale_increments(self.values, 1 / self.complete)

    def keep_only(self, kept: Any) -> "ObservedSeries":
        """Return the series with only the figures that `kept` selects."""
        return replace(self, **{name: getattr(self, name)[kept] for name in _BY_ROW})

    def with_forecast_times(self, times: Array) -> "ObservedSeries":
        """Return the series with further times added, whose values are NaN, to be forecast."""
        counts_on = self.cumulative and self.observation.kind != "level"
        lengths = self.lengths[-1] + times - self.times[-1] if counts_on else self.observation.period
        added = {"times": times, "lengths": lengths, "complete": 1.0, "doubt": 0.0}
        longer: dict[str, Any] = {
            name: np.append(getattr(self, name), np.broadcast_to(added.get(name, np.nan), times.shape))
            for name in _BY_ROW
        }
        return replace(self, **longer)

    def count_from_first_figure(self) -> "ObservedSeries":
        """Return a running total that is compared with the model only in its rise since the first row."""
        observation = self.observation
        if observation.kind == "level":
            observation = replace(observation, kind="rise")
        later = replace(self, observation=observation, lengths=self.times - self.times[0])
        return replace(later.keep_only(slice(1, None)), baseline=float(self.values[0]))

    def allow_for_withheld(self, means: Array) -> Array:
        """Change the model's figures so that their distance from `values` is right for withheld ones too.

        The value of such a figure is only the middle of its range. A mean that explains the range well is
        moved onto it, and any other to as many standard deviations away as its likelihood says.
        """
        if not len(rows := np.flatnonzero(self.is_withheld)):
            return means
        means, least, most = means.copy(), self.least[rows], self.most[rows]
        if (
            self.observation.one_person == 1
            and not (least % 1).any()
            and (most - least).max() <= _WIDEST_RANGE
        ):
            roots = np.sqrt(self.values[rows]) + _measure_surprise(means[rows], least, most) / 2
            means[rows] = roots.clip(0) ** 2
        else:
            means[rows] += self.values[rows] - means[rows].clip(least, most)
        return means


def _measure_surprise(means: Array, least: Array, most: Array) -> Array:
    """The deviance residuals of Poisson counts known only to lie in ranges. They rise with the means."""
    counts = least[:, None] + np.arange((most - least).max() + 1)
    log_factorials = np.where(counts <= most[:, None], gammaln(counts + 1), np.inf)

    def find_log_chances(means: Array) -> Array:
        return np.asarray(logsumexp(xlogy(counts, means[:, None]) - log_factorials, axis=1) - means)

    # A range is likeliest at the geometric mean of its counts, which is zero if it includes zero.
    best = np.exp((gammaln(most + 1) - gammaln(least)) / (most - least + 1))
    means = means.clip(1e-12)
    return np.asarray(
        np.sign(means - best) * np.sqrt(2 * (find_log_chances(best) - find_log_chances(means)).clip(0))
    )
