"""An alert rule, which turns observations into a level of restriction. It knows no model or simulator."""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from epicontrol.declare.system import Array, Indices
from epicontrol.simulation.observation import Observation


class AlertState(NamedTuple):
    """All that an alert rule remembers from one review to the next."""

    level: Any
    """The alert level in force, counted from 0, or -1 before the first review."""
    wait: Any
    """The number of reviews that must still keep the level."""
    observed: Any


@dataclass(frozen=True, eq=False)
class AlertRule:
    """A rule that reviews an `observation`, its signal, at regular times, and sets one control from it.

    Alert level i sets the control to `values[i]`. It applies once the extrapolated signal reaches
    `thresholds[i - 1]`. The rule's numbers and the observations may have an extra last axis, so that many
    rules or many simulations are evaluated at once.
    """

    control: str
    observation: Observation
    values: Array
    thresholds: Array
    first: Any
    """The level until the first observation arrives."""
    look_ahead: Any
    every: float
    delay: float = 0.0
    min_duration: float = 0.0

    @property
    def signal(self) -> str:
        return self.observation.name

    @property
    def unit(self) -> str:
        return self.observation.unit

    @property
    def lag(self) -> float:
        """How old the epidemic is that a review sees: a figure's own delay, and then the wait for it."""
        return self.observation.delay + self.delay

    def extrapolate_signal(self, latest: Any, earlier: Any) -> Array:
        """Project the latest observation forward by `look_ahead`, at its growth since the review before."""
        with np.errstate(all="ignore"):
            growth = np.where((latest > 0) & (earlier > 0), np.divide(latest, earlier), 1.0)
            return np.asarray(latest * growth ** (self.look_ahead / self.every))

    def choose_level(self, adjusted_signal: Any) -> Any:
        """The level that the extrapolated signal calls for: the number of thresholds that it reaches."""
        return sum(adjusted_signal >= threshold for threshold in self.thresholds)

    def make_initial_state(self, earlier: Any = np.nan) -> AlertState:
        """The rule's state before its first review.

        `earlier` is the observation from one period before that review, from which the signal's growth is
        found.
        """
        return AlertState(-1, 0, earlier)

    def review(self, standing: AlertState, observed: Any) -> AlertState:
        """Hold one review: choose the level from a new observation, and give the rule's new state.

        `observed` is the signal as it was `lag` ago. The level stays if that is NaN, or if it has not yet
        lasted `min_duration`.
        """
        kept = np.where(standing.level < 0, self.first, standing.level)
        wanted = self.choose_level(self.extrapolate_signal(observed, standing.observed))
        level = np.where(np.isnan(observed) | (standing.wait > 0), kept, wanted)
        held = ceil(self.min_duration / self.every - 1e-9)
        return AlertState(level, np.where(level == standing.level, standing.wait, held) - 1, observed)

    def choose_levels(self, observations: Array) -> Indices:
        """Apply the rule to a series of observations, and return the alert level at each review.

        `observations[0]` comes before the first review, and is used only to find the signal's growth.
        """
        standing = self.make_initial_state(observations[0])
        levels = []
        for observed in observations[1:]:
            standing = self.review(standing, observed)
            levels.append(standing.level)
        return np.array(levels)
