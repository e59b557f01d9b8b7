"""Rules as vectors for an optimiser. They are rounded first, so what is tested is what is announced."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.simulation.alert import AlertRule

_GAPS = (0.03, 3.0)
"""The least and the greatest logarithm of the ratio of one threshold to the next."""
_REVIEWS_AHEAD = 5


@dataclass(frozen=True)
class Candidates:
    """A vector holds the logarithm of the top threshold, those of the gaps below it, the look-ahead and the
    first level. Unless the levels are `given`, their shares of the way from `mildest` to `strongest` follow.
    """

    template: AlertRule
    given: bool
    mildest: float
    strongest: float
    signal_range: tuple[float, float]

    @property
    def count(self) -> int:
        return len(self.template.values)

    @property
    def bounds(self) -> Array:
        count, rule = self.count, self.template
        timing = [(0, rule.delay + _REVIEWS_AHEAD * rule.every), (0, count - 1e-9)]
        shares = [] if self.given else [(0, 1)] * count
        return np.array([np.log(self.signal_range), *[np.log(_GAPS)] * (count - 2), *timing, *shares])

    @property
    def nudges(self) -> Array:
        """A small change in each entry."""
        shares = [] if self.given else [0.02] * self.count
        return np.array([0.08, *[0.2] * (self.count - 2), 0.2 * self.template.every, 0.5, *shares])

    def rules(self, vectors: Array) -> AlertRule:
        """From a column for each."""
        count, rule = self.count, self.template
        below = np.cumsum(np.exp(vectors[1 : count - 1]), axis=0)[::-1]
        thresholds = np.exp(np.vstack([vectors[0] - below, vectors[0]]))
        threshold_unit, time_unit = _last_digit(thresholds, 3), _last_digit(rule.every, 1)
        return replace(
            rule,
            values=self._values(vectors[count + 1 :]),
            thresholds=np.round(thresholds / threshold_unit) * threshold_unit,
            look_ahead=np.round(vectors[count - 1] / time_unit) * time_unit,
            first=vectors[count].astype(int),
        )

    def announced(self, vector: Array) -> AlertRule:
        """One rule, in numbers that print as they were rounded."""
        rules = self.rules(vector[:, None])
        values, thresholds, (ahead,) = (
            np.array([float(f"{number:.12g}") for number in each.ravel()])
            for each in (rules.values, rules.thresholds, rules.look_ahead)
        )
        return replace(
            rules, values=values, thresholds=thresholds, look_ahead=ahead, first=int(rules.first[0])
        )

    def lifting(self, vectors: Array) -> Array:
        """The same rules with the mildest value as their lowest level, unless the levels are given."""
        timing, shares = np.split(vectors, [self.count + 1])
        return np.vstack([timing, np.where(shares == shares.min(axis=0, initial=1), 0, shares)])

    def _values(self, shares: Array) -> Array:
        if self.given:
            return self.template.values[:, None].repeat(shares.shape[1], axis=1)
        span = self.strongest - self.mildest
        unit = _last_digit(0.999 * abs(span) / 2, 2)
        # Each level is at least one unit beyond the last, so that they differ when rounded.
        room = np.ceil(abs(span) / unit - 1e-9) - self.count + 1
        units = np.round(np.sort(shares, axis=0) * room) + np.arange(self.count)[:, None]
        return self.mildest + np.sign(span) * np.minimum(units * unit, abs(span))

    def spread(self, points: Array) -> Array:
        """Plain rules, with even steps, from a row of five numbers between 0 and 1 for each."""
        height, gap, ahead, low, high = points.T
        lowest, highest = np.maximum(low - 0.5, 0) * high, 1 - (1 - high) ** 2
        shares: Array = np.linspace(lowest, highest, 0 if self.given else self.count)
        first = np.where(high * 16 % 1 < 0.7, 0.999, high * 64 % 1)
        unit = np.array([height, *[gap] * (self.count - 2), ahead, first, *shares])
        return self.bounds[:, :1] + np.ptp(self.bounds, axis=1)[:, None] * unit


def _last_digit(values: Array | float, digits: int) -> Array:
    """The place of the last of so many significant digits."""
    return np.asarray(10.0 ** (np.floor(np.log10(values)) + 1 - digits))
