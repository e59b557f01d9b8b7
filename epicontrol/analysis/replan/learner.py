"""A planner who sees only published figures, and plans from the state and parameters that they suggest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from epicontrol.analysis.replan.estimator import StateEstimate, StateEstimator
from epicontrol.analysis.replan.planner import FAILED, Planner, PlanReview
from epicontrol.analysis.replan.prior import Prior
from epicontrol.analysis.replan.world import Surveillance
from epicontrol.declare.system import Array, System
from epicontrol.errors import SolveError
from epicontrol.problem.problem import Problem
from epicontrol.shares import PEOPLE_ROLES
from epicontrol.simulation.labels import split_label
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import find_series

PARAMETER, SERIES = "parameter", "series"
MARGIN = "margin_under_"


class LearningPlanner:
    """A planner that estimates the epidemic from published figures at each review, and then plans again.

    Nothing else of the true epidemic reaches it.
    """

    def __init__(
        self,
        belief: Problem,
        first_policy: Policy,
        reviews: Array,
        signals: Surveillance,
        prior: Prior,
        risk: float,
    ) -> None:
        self.planner = Planner(belief, first_policy, reviews)
        self._belief, self._prior, self._safety_factor = belief, prior, float(-ndtri(risk))
        self._reported = _list_reported_series(belief.plan.system, signals)
        self._estimator = StateEstimator(belief, prior, signals, reviews, first_policy, self._reported)
        self._history: list[tuple[StateEstimate, int, dict[str, float]]] = []
        self._signals, self._figures = signals, np.full((len(signals.names), len(signals.times)), np.nan)

    def review_plan(self, time: float, figures: Array, until: float) -> PlanReview:
        """Estimate the epidemic from the figures, and update the plan until the next review, at `until`."""
        self._figures = figures
        system, near = self._belief.plan.system, self.planner.find_near_future_end(time, until)
        # Safety margins under the caps allow for forecast errors up to the time `near`. Once that reaches the
        # end of the controls, extend it over the aftermath, where no new plan can correct an error.
        if near >= system.until:
            near = system.horizon
        try:
            estimate = self._estimator(time, figures, self.planner.policy, near)
        except SolveError as error:
            return PlanReview(time, FAILED, message=f"no estimate: {error}")
        margins: dict[str, float] = {}
        for cap, spread in zip(system.caps, estimate.load_errors, strict=True):
            if cap.hard:
                margin = 1 - 1 / (1 + self._safety_factor * spread)
                margins[cap.key] = max(margin, margins.get(cap.key, 0.0))
        self._history.append((estimate, int(np.isfinite(figures).sum()), margins))
        self.planner.adopt_model(estimate.member.plan, margins)
        return self.planner.update_plan(estimate.moment, until)

    def tabulate_estimates(self) -> pd.DataFrame:
        """Tabulate the estimate and interval of each uncertain parameter and each series, at each review."""
        scenario, system = self._belief.scenario, self._belief.plan.system
        labels = [
            *((PARAMETER, each) for each in self._prior.labels),
            *((SERIES, each) for each in self._reported),
        ]
        units = [scenario.describe_parameter(split_label(each)[0]).unit for each in self._prior.labels]
        units += [find_series(system, name).unit for name in self._reported]
        shown = [*self._prior.varies, *[True] * len(self._reported)]
        rows = [
            (estimate.moment.time, *label, *numbers, unit)
            for estimate, _, _ in self._history
            for label, numbers, unit, kept in zip(
                labels, np.hstack([estimate.parameters, estimate.series]).T, units, shown, strict=True
            )
            if kept
        ]
        return pd.DataFrame(rows, columns=["time", "kind", "name", "estimate", "lower", "upper", "unit"])

    def tabulate_observations(self) -> pd.DataFrame:
        """Tabulate every observation that had been published by the last review."""
        signals = self._signals
        frames = (
            pd.DataFrame({"time": signals.times, "signal": each.name, "value": values}).assign(
                known_at=signals.times + delay, unit=each.unit
            )
            for each, delay, values in zip(signals.observations, signals.delays, self._figures, strict=True)
        )
        return pd.concat(frames).dropna(subset="value", ignore_index=True)

    def tabulate_reviews(self) -> pd.DataFrame:
        """Tabulate each review's number of observations, quality of fit, and margins under the caps."""
        caps = {cap.key: MARGIN + cap.name for cap in self._belief.plan.system.caps}
        rows: list[dict[str, Any]] = [
            {"time": estimate.moment.time, "figures": count, "shock": estimate.shock, "fits": estimate.fits}
            | {caps[key]: margin for key, margin in margins.items()}
            for estimate, count, margins in self._history
        ]
        return pd.DataFrame(rows)


def _list_reported_series(system: System, signals: Surveillance) -> list[str]:
    """List the names of the series to estimate: the observed ones, the capped loads and the states."""
    states = [each.name for each in system.series if each.role in (*PEOPLE_ROLES, "state")]
    observed = [label for each in signals.observations for label in each.series]
    return list(dict.fromkeys([*observed, *(cap.series for cap in system.caps), *states]))
