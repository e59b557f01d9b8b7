"""Encode alert rules as vectors for an optimiser. Decoding rounds them, so what is tested is announced."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.simulation.alert import AlertRule

_GAPS = (0.03, 3.0)
"""The least and the greatest logarithm of the ratio between neighbouring thresholds."""
_REVIEWS_AHEAD = 5


@dataclass(frozen=True)
class RuleSearchSpace:
    """The alert rules that the search may choose from, each encoded as a vector of numbers.

    A vector holds, in order: the logarithm of the top threshold; the logarithm of each gap between successive
    log thresholds, going down; the look-ahead time; and the index of the alert level to start in. Unless the
    levels' control values are `given`, one number for each level follows, from 0 for the value `mildest` to 1
    for `strongest`.
    """

    template: AlertRule
    given: bool
    mildest: float
    strongest: float
    signal_range: tuple[float, float]

    @property
    def count(self) -> int:
        """The number of alert levels in each rule."""
        return len(self.template.values)

    @property
    def bounds(self) -> Array:
        """The lowest and the highest value of each entry of a rule's vector, with a row for each entry."""
        count, rule = self.count, self.template
        timing = [(0, rule.delay + _REVIEWS_AHEAD * rule.every), (0, count - 1e-9)]
        shares = [] if self.given else [(0, 1)] * count
        return np.array([np.log(self.signal_range), *[np.log(_GAPS)] * (count - 2), *timing, *shares])

    @property
    def perturbation_sizes(self) -> Array:
        """The size of a small random change to each entry of a rule's vector."""
        shares = [] if self.given else [0.02] * self.count
        return np.array([0.08, *[0.2] * (self.count - 2), 0.2 * self.template.every, 0.5, *shares])

    def decode_rules(self, vectors: Array) -> AlertRule:
        """Decode each column of `vectors` into an alert rule with rounded numbers, as one batch of rules."""
        count, rule = self.count, self.template
        below = np.cumsum(np.exp(vectors[1 : count - 1]), axis=0)[::-1]
        thresholds = np.exp(np.vstack([vectors[0] - below, vectors[0]]))
        threshold_unit, time_unit = _find_rounding_unit(thresholds, 3), _find_rounding_unit(rule.every, 1)
        return replace(
            rule,
            values=self._decode_level_values(vectors[count + 1 :]),
            thresholds=np.round(thresholds / threshold_unit) * threshold_unit,
            look_ahead=np.round(vectors[count - 1] / time_unit) * time_unit,
            first=vectors[count].astype(int),
        )

    def decode_final_rule(self, vector: Array) -> AlertRule:
        """Decode one vector into the alert rule to publish, free of floating-point noise."""
        rules = self.decode_rules(vector[:, None])
        values, thresholds, (ahead,) = (
            np.array([float(f"{number:.12g}") for number in each.ravel()])
            for each in (rules.values, rules.thresholds, rules.look_ahead)
        )
        return replace(
            rules, values=values, thresholds=thresholds, look_ahead=ahead, first=int(rules.first[0])
        )

    def with_mildest_lowest_level(self, vectors: Array) -> Array:
        """Return the encoded rules with the control value of each one's lowest alert level set to `mildest`.

        If the user gave the levels' values, the rules are unchanged.
        """
        timing, shares = np.split(vectors, [self.count + 1])
        return np.vstack([timing, np.where(shares == shares.min(axis=0, initial=1), 0, shares)])

    def _decode_level_values(self, shares: Array) -> Array:
        """Convert shares of the way from mildest to strongest into each level's rounded control value."""
        if self.given:
            return self.template.values[:, None].repeat(shares.shape[1], axis=1)
        span = self.strongest - self.mildest
        unit = _find_rounding_unit(0.999 * abs(span) / 2, 2)
        # Keep each alert level at least one rounding unit beyond the last, so that no two are equal.
        room = np.ceil(abs(span) / unit - 1e-9) - self.count + 1
        units = np.round(np.sort(shares, axis=0) * room) + np.arange(self.count)[:, None]
        return self.mildest + np.sign(span) * np.minimum(units * unit, abs(span))

    def encode_simple_rules(self, points: Array) -> Array:
        """Turn each row of `points` into an encoded rule whose levels and log thresholds are evenly spaced.

        A row has five numbers from 0 to 1. They set the top threshold, the gap between thresholds, the
        look-ahead, and the control values of the lowest and the highest level.
        """
        height, gap, ahead, low, high = points.T
        lowest, highest = np.maximum(low - 0.5, 0) * high, 1 - (1 - high) ** 2
        shares: Array = np.linspace(lowest, highest, 0 if self.given else self.count)
        first = np.where(high * 16 % 1 < 0.7, 0.999, high * 64 % 1)
        unit = np.array([height, *[gap] * (self.count - 2), ahead, first, *shares])
        return self.bounds[:, :1] + np.ptp(self.bounds, axis=1)[:, None] * unit


def _find_rounding_unit(values: Array | float, digits: int) -> Array:
    """Find the place value of the last significant digit: 10 for 1234 with three digits."""
    return np.asarray(10.0 ** (np.floor(np.log10(values)) + 1 - digits))
