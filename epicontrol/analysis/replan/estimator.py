"""The most probable parameters and state, given the prior, the figures so far and the policy applied.

Each estimate runs the model from its start, so the state is the one that the estimated parameters lead to.
Where no parameters explain the figures, the infected may also grow faster or slower than the model says, by
a random shock at the start and in each period. The shocks are as small as the figures allow.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri, ndtri

from epicontrol.analysis.replan.planner import Situation
from epicontrol.analysis.replan.prior import Prior
from epicontrol.analysis.replan.stepper import SteppedRun, accurate_model
from epicontrol.analysis.replan.world import Surveillance
from epicontrol.declare.combine import mismatch
from epicontrol.declare.system import SX, Array, System, column
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.family import Family, Member
from epicontrol.problem.problem import Problem
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import express_series

COVERAGE = 0.9
_REACH = float(ndtri((1 + COVERAGE) / 2))
_LEAST_NOISE = 2e-3
"""Even exact figures are matched no closer than the model is integrated."""
_DETECTION_LIMIT = 1e-6
"""Below this share of a signal's usual peak, errors count as absolute, so that a zero can be fitted."""
_SHOCKS = (0.0, 0.02, 0.05, 0.15, 0.4)
"""Standard deviations of the logarithm of the infected in one period, which are tried in turn."""
_FIRST_SHOCK = 5.0
"""How many times larger the shock at the start is, as an epidemic's first size is seldom well known."""
_MOST_PERIODS = 50
_FALSE_ALARM = 1e-4
"""The chance at one review that figures which do come from the model are taken not to."""
_MOST_EVALUATIONS = 200


class Interval(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array


class _OutputBlocks(NamedTuple):
    signals: Array
    series: Array
    loads: Array
    excesses: Array
    costs: Array


@dataclass(frozen=True)
class StateEstimate:
    member: Member
    moment: Situation
    parameters: Interval
    """Of each of the prior's numbers."""
    series: Interval
    """Of each series that is reported, now."""
    load_errors: Array
    """For each cap, the standard error of its load in the near future, as a share of the load's peak."""
    shock: float
    fits: bool
    """Whether the figures lie as near to the estimate as their noise explains."""


class StateEstimator:
    """It is built from the planner's own problem, and is given nothing else but figures."""

    def __init__(
        self,
        belief: Problem,
        prior: Prior,
        signals: Surveillance,
        reviews: Array,
        first_policy: Policy,
        reported_series: list[str],
    ) -> None:
        self._system = system = belief.plan.system
        self._prior, self._signals, self._reported = prior, signals, reported_series
        self._family = Family(belief.scenario, list(prior.shapes))
        self._get_member: Callable[[tuple[float, ...]], Member] = lru_cache(prior.size + 2)(self._built)
        own = Member(belief.plan, self._family({}).simulator, belief.plan.resting())
        times = np.concatenate([belief.plan.edges, reviews, signals.times])
        self._stepper = accurate_model(own, times, self._outputs, [first_policy, own.resting])
        edges = self._stepper.edges
        self._observed = self._columns(signals.times)
        runs = (
            self._stepper(own, each.on(edges).values, each.statics) for each in (first_policy, own.resting)
        )
        planned, idle = (np.abs(self._parts(run.outputs).signals).max(axis=1) for run in runs)
        silent = np.array(signals.names)[(planned == 0) & (idle == 0)]
        if len(silent):
            raise InputError(
                f"{belief.scenario.place('replan.signal')} {silent[0]} is always zero, with the first plan "
                "and with none, so nothing can be learnt from it."
            )
        self._floors = _DETECTION_LIMIT * np.where(planned > 0, planned, idle)[:, None]
        length = max(float(np.median(np.diff(reviews))), (system.until - system.start) / _MOST_PERIODS)
        # The first step is a period of its own.
        self._periods = np.append(0, 1 + (mesh.middles(edges)[1:] - system.start) // length).astype(int)
        self._growth = np.where(self._periods, 1 / length, _FIRST_SHOCK / (edges[1] - edges[0]))
        # Each estimate starts from the last: the prior's scores, and then those of the shocks.
        self._scores, self._level = np.zeros(prior.size + self._periods[-1] + 1), 0

    def __call__(self, time: float, figures: Array, policy: Policy, near_end: float) -> StateEstimate:
        """`policy` is what was applied until `time`, and what is planned from then to `near` and beyond."""
        controls, known = policy.on(self._stepper.edges).values, ~np.isnan(figures)
        now, ahead = self._columns(np.array([time, near_end]))

        def run_model(scores: Array, shock: float) -> SteppedRun:
            shocks = np.pad(scores, (0, len(self._scores) - len(scores)))[self._prior.size :]
            growth = shock * shocks[self._periods] * self._growth
            member = self._get_member(tuple(scores[: self._prior.size]))
            return self._stepper(member, controls, policy.statics, growth)

        def count_unknowns(last_column: int, shock: float) -> int:
            return int(self._prior.size + (self._periods[max(last_column - 1, 0)] + 1 if shock else 0))

        # Begin one size below the last, as smaller shocks may suffice once there are more figures.
        for level in range(max(self._level - 1, 0), len(_SHOCKS)):
            shock = _SHOCKS[level]
            count = count_unknowns(now, shock)
            start = self._scores[:count] * self._rescaling(count, level)
            scores, precision, misfit = self._fitted(partial(run_model, shock=shock), start, figures)
            fits = not known.any() or misfit <= chdtri(known.sum(), _FALSE_ALARM)
            if fits:
                break
        self._scores[: len(scores)], self._level = scores, level

        # Shocks that are still to come are known by their prior alone.
        count = count_unknowns(ahead, shock)
        covariance = np.eye(count)
        covariance[: len(scores), : len(scores)] = np.linalg.inv(precision)
        scores = np.pad(scores, (0, count - len(scores)))
        central = run_model(scores, shock)
        below, above = self._deviations(partial(run_model, shock=shock), scores, covariance, central)
        _, series, loads, _, costs = self._parts(central.outputs)
        errors = np.maximum(below.excesses, above.excesses)[:, now : ahead + 1].max(axis=1)
        peaks = np.abs(loads[:, now : ahead + 1]).max(axis=1)
        lower = series[:, now] - below.series[:, now]
        return StateEstimate(
            self._get_member(tuple(scores[: self._prior.size])),
            Situation(time, central.x[:, now], costs[:, : now + 1].max(axis=1), policy),
            self._parameters(scores, covariance),
            Interval(
                series[:, now],
                np.where(series.min(axis=1) >= 0, np.maximum(lower, 0), lower),
                series[:, now] + above.series[:, now],
            ),
            errors / _REACH / np.where(peaks > 0, peaks, np.inf),
            shock,
            bool(fits),
        )

    def _built(self, scores: tuple[float, ...]) -> Member:
        try:
            member = self._family(self._prior.parameters(np.array(scores)))
        except InputError as error:
            raise SolveError(f"the model refuses the estimated parameters: {error}") from None
        if difference := mismatch(self._system, member.plan.system, states=True):
            raise SolveError(f"the estimated parameters change the model's {difference}.")
        return member

    def _outputs(self, system: System) -> SX:
        return column(
            [
                self._signals.expressions(system),
                *(express_series(system, name) for name in self._reported),
                *(cap.load for cap in system.caps),
                *(cap.load - cap.bound for cap in system.caps),
                *(cost.value for cost in system.costs),
            ]
        )

    def _parts(self, outputs: Array) -> _OutputBlocks:
        """The signals, the reported series, each cap's load and its excess, and the parts of the cost."""
        counts = [len(self._signals.names), len(self._reported), *[len(self._system.caps)] * 2]
        return _OutputBlocks(*np.split(outputs, np.cumsum(counts)))

    def _columns(self, times: Array) -> list[int]:
        edges = self._stepper.edges
        return list(np.searchsorted(edges, times - 1e-9 * np.ptp(edges)).clip(max=len(edges) - 1))

    def _rescaling(self, count: int, shock_level: int) -> Array:
        """Factors for the last estimate's scores that keep its shocks the same at another shock size."""
        ratio = _SHOCKS[self._level] / _SHOCKS[shock_level] if shock_level else 1.0
        return np.where(np.arange(count) < self._prior.size, 1.0, ratio)

    def _fitted(
        self, run_model: Callable[[Array], SteppedRun], start: Array, figures: Array
    ) -> tuple[Array, Array, float]:
        """The scores, the inverse of their covariance, and the figures' sum of squared standard errors."""
        known, size = ~np.isnan(figures), self._prior.size
        noises = np.maximum(self._signals.noises, _LEAST_NOISE)[:, None]
        seen = np.arcsinh(figures / self._floors)

        def compute_residuals(move: Array) -> Array:
            scores = start + move
            try:
                expected = self._parts(run_model(scores).outputs).signals[:, self._observed]
            except SolveError:
                if not move.any():
                    raise
                expected = np.full(figures.shape, np.nan)  # SciPy then tries a shorter step.
            gaps = (np.arcsinh(expected / self._floors) - seen) / noises
            return np.concatenate([self._prior.residuals(scores[:size]), scores[size:], gaps[known]])

        try:
            with np.errstate(all="ignore"):
                found = least_squares(
                    compute_residuals, np.zeros(len(start)), ftol=1e-5, xtol=1e-5, max_nfev=_MOST_EVALUATIONS
                )
        except (ValueError, np.linalg.LinAlgError):
            raise SolveError("the planner's model diverges near its last estimate.") from None
        if not found.success:
            raise SolveError(f"the search for the parameters did not converge in {_MOST_EVALUATIONS} trials.")
        return start + found.x, found.jac.T @ found.jac, float(np.sum(found.fun[len(start) :] ** 2))

    def _deviations(
        self, run_model: Callable[[Array], SteppedRun], scores: Array, covariance: Array, central: SteppedRun
    ) -> tuple[_OutputBlocks, _OutputBlocks]:
        """How far the outputs' intervals reach below and above the central run.

        They come from runs at both ends of each axis of the covariance, not from slopes, as a load may stop
        rising at its cap.
        """
        variances, axes = np.linalg.eigh(covariance)
        squares = np.zeros((2, *central.outputs.shape))
        for axis in (_REACH * axes * np.sqrt(variances.clip(0))).T:
            changes = []
            for end in (scores - axis, scores + axis):
                with suppress(SolveError):
                    changes.append(run_model(end).outputs - central.outputs)
            if not changes:
                raise SolveError("the model refuses the parameters on both sides of the estimate.")
            # Where one end has no run, the other stands for both.
            ends = np.array([changes[0], changes[1] if len(changes) > 1 else -changes[0]])
            squares += np.array([np.fmin.reduce(ends).clip(max=0), np.fmax.reduce(ends).clip(min=0)]) ** 2
        return self._parts(np.sqrt(squares[0])), self._parts(np.sqrt(squares[1]))

    def _parameters(self, scores: Array, covariance: Array) -> Interval:
        prior, size = self._prior, self._prior.size
        middle = prior.centre + prior.loadings @ scores[:size]
        reach = _REACH * np.sqrt(np.diag(prior.loadings @ covariance[:size, :size] @ prior.loadings.T))
        return Interval(*map(prior.bounded, (middle, middle - reach, middle + reach)))
