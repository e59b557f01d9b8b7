"""The rule itself: from past observations to a level. It knows no model and no simulator."""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from epicontrol.declare.system import Array, Indices


class Standing(NamedTuple):
    """All that a rule remembers from one review to the next."""

    level: Any
    """Counted from 0, and -1 before the first review."""
    wait: Any
    """The number of reviews that must still keep the level."""
    observed: Any


@dataclass(frozen=True, eq=False)
class AlertRule:
    """Level i sets the control to `values[i]`, and applies from `thresholds[i - 1]` of the adjusted signal.

    The numbers and the observations may have a last axis, to play many rules or futures at once.
    """

    control: str
    signal: str
    unit: str
    values: Array
    thresholds: Array
    first: Any
    """The level until the first observation arrives."""
    look_ahead: Any
    every: float
    delay: float = 0.0
    min_duration: float = 0.0

    def adjusted(self, latest: Any, earlier: Any) -> Array:
        """The latest observation, carried `look_ahead` further at its growth since the review before."""
        with np.errstate(all="ignore"):
            growth = np.where((latest > 0) & (earlier > 0), np.divide(latest, earlier), 1.0)
            return np.asarray(latest * growth ** (self.look_ahead / self.every))

    def called_for(self, adjusted_signal: Any) -> Any:
        return sum(adjusted_signal >= threshold for threshold in self.thresholds)

    def begin(self, earlier: Any = np.nan) -> Standing:
        """Before the first review. `earlier` is what a review before it would have seen."""
        return Standing(-1, 0, earlier)

    def review(self, standing: Standing, observed: Any) -> Standing:
        """`observed` is the signal as it was `delay` ago. If it is NaN, the level stays."""
        kept = np.where(standing.level < 0, self.first, standing.level)
        wanted = self.called_for(self.adjusted(observed, standing.observed))
        level = np.where(np.isnan(observed) | (standing.wait > 0), kept, wanted)
        held = ceil(self.min_duration / self.every - 1e-9)
        return Standing(level, np.where(level == standing.level, standing.wait, held) - 1, observed)

    def follow(self, observations: Array) -> Indices:
        """The level at each review. The first observation is from before them, and only gives a trend."""
        standing = self.begin(observations[0])
        levels = []
        for observed in observations[1:]:
            standing = self.review(standing, observed)
            levels.append(standing.level)
        return np.array(levels)
