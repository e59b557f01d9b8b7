"""Estimate the most probable parameters and state from the prior, the data so far and the policy applied.

Each estimate runs the model from its start, so the state is the one that the estimated parameters lead to.
Where no parameters explain the data, the infected may also grow faster or slower than the model says, by a
random shock at the start and in each period. The shocks are as small as the data allow.

The unknowns are scores: the parameters and the shocks, each in units of its prior spread.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri, ndtri

from epicontrol.analysis.replan.planner import EpidemicSnapshot
from epicontrol.analysis.replan.prior import Prior
from epicontrol.analysis.replan.stepper import SteppedRun, build_accurate_stepper
from epicontrol.analysis.replan.world import Surveillance
from epicontrol.declare.combine import find_system_mismatch
from epicontrol.declare.system import SX, Array, System, stack_column
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.family import ModelFamily, ModelInstance
from epicontrol.problem.problem import Problem
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import express_series

COVERAGE = 0.9
_REACH = float(ndtri((1 + COVERAGE) / 2))
_LEAST_NOISE = 2e-3
"""The least relative noise assumed in observations, as the model is not integrated exactly."""
_DETECTION_LIMIT = 1e-6
"""Below this share of an observed series' usual peak, errors count as absolute, so that zeros can be fitted.
"""
_SHOCKS = (0.0, 0.02, 0.05, 0.15, 0.4)
"""The sizes of random shock to try in turn: standard deviations of the log of the infected in one period."""
_FIRST_SHOCK = 5.0
"""How many times larger the random shock is at the start, as an epidemic's first size is seldom well known.
"""
_MOST_PERIODS = 50
_FALSE_ALARM = 1e-4
"""The chance, at one review, of wrongly deciding that the model does not fit the observations."""
_MOST_EVALUATIONS = 200


class EstimateInterval(NamedTuple):
    """Estimates of several quantities, with the ends of their 90% intervals."""

    estimate: Array
    lower: Array
    upper: Array


class _OutputBlocks(NamedTuple):
    """The estimator's model outputs, split by kind. Each has a row per quantity and a column per time."""

    signals: Array
    series: Array
    loads: Array
    excesses: Array
    costs: Array


@dataclass(frozen=True)
class StateEstimate:
    """What the planner infers from the data at one review: the model, its state, and their uncertainty."""

    member: ModelInstance
    moment: EpidemicSnapshot
    parameters: EstimateInterval
    """The estimate and interval of each number in the uncertain parameters."""
    series: EstimateInterval
    """The estimate and interval of each reported series, at the time of the review."""
    load_errors: Array
    """For each cap, the standard error of its load in the near future, as a share of the load's peak."""
    shock: float
    fits: bool
    """Whether the observations lie as near to the estimate as their noise explains."""


class StateEstimator:
    """Estimates an epidemic's parameters and current state from late and noisy observations.

    It knows only the planner's own problem and the observations, and nothing else of the true epidemic.
    """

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
        self._family = ModelFamily(belief.scenario, list(prior.shapes))
        self._get_member: Callable[[tuple[float, ...]], ModelInstance] = lru_cache(prior.size + 2)(
            self._build_model
        )
        own = ModelInstance(belief.plan, self._family({}).simulator, belief.plan.make_resting_policy())
        times = np.concatenate([belief.plan.edges, reviews, signals.times, *signals.openings])
        self._integrated = [row for row, each in enumerate(signals.observations) if each.is_integral]
        self._stepper = build_accurate_stepper(
            own, times, self._express_outputs, self._integrated, [first_policy, own.resting]
        )
        edges = self._stepper.edges
        self._observed = self._find_time_columns(signals.times)
        self._opened = [self._find_time_columns(each) for each in signals.openings]
        runs = (
            self._stepper(own, each.with_edges(edges).values, each.statics)
            for each in (first_policy, own.resting)
        )
        planned, idle = (np.abs(self._split_outputs(run.outputs).signals).max(axis=1) for run in runs)
        silent = np.array(signals.names)[(planned == 0) & (idle == 0)]
        if len(silent):
            raise InputError(
                f"{belief.scenario.locate_key('replan.signal')} {silent[0]} is always zero, with "
                "the first plan "
                "and with none, so nothing can be learnt from it."
            )
        self._floors = _DETECTION_LIMIT * np.where(planned > 0, planned, idle)[:, None]
        length = max(float(np.median(np.diff(reviews))), (system.until - system.start) / _MOST_PERIODS)
        # The first time step gets a random shock of its own, which stands for an error in the epidemic's
        # initial size.
        self._periods = np.append(0, 1 + (mesh.find_midpoints(edges)[1:] - system.start) // length).astype(
            int
        )
        self._growth = np.where(self._periods, 1 / length, _FIRST_SHOCK / (edges[1] - edges[0]))
        # Keep the last fit's unknowns (the parameters, then the random shocks) as the next fit's start.
        self._scores, self._level = np.zeros(prior.size + self._periods[-1] + 1), 0

    def __call__(self, time: float, figures: Array, policy: Policy, near_end: float) -> StateEstimate:
        """Estimate the parameters and the state at `time` from the observed `figures`.

        `policy` is what was applied until `time`, and what is planned after it. The errors of the loads are
        forecast until `near_end`.
        """
        controls, known = policy.with_edges(self._stepper.edges).values, ~np.isnan(figures)
        now, ahead = self._find_time_columns(np.array([time, near_end]))

        def run_model(scores: Array, shock: float) -> SteppedRun:
            shocks = np.pad(scores, (0, len(self._scores) - len(scores)))[self._prior.size :]
            growth = shock * shocks[self._periods] * self._growth
            member = self._get_member(tuple(scores[: self._prior.size]))
            return self._stepper(member, controls, policy.statics, growth)

        def count_unknowns(last_column: int, shock: float) -> int:
            return int(self._prior.size + (self._periods[max(last_column - 1, 0)] + 1 if shock else 0))

        # If no parameter values explain the data, the fit may also scale the number infected by a random
        # factor (a shock) in each period. Try ever larger shock sizes until the model fits. Begin one size
        # below the last review's, as smaller shocks may suffice once there are more data.
        for level in range(max(self._level - 1, 0), len(_SHOCKS)):
            shock = _SHOCKS[level]
            count = count_unknowns(now, shock)
            start = self._scores[:count] * self._compute_shock_rescaling(count, level)
            scores, precision, misfit = self._fit_parameters_and_shocks(
                partial(run_model, shock=shock), start, figures
            )
            fits = not known.any() or misfit <= chdtri(known.sum(), _FALSE_ALARM)
            if fits:
                break
        self._scores[: len(scores)], self._level = scores, level

        # No data bear on future random shocks yet, so they keep their prior mean of 0 and variance of 1.
        count = count_unknowns(ahead, shock)
        covariance = np.eye(count)
        covariance[: len(scores), : len(scores)] = np.linalg.inv(precision)
        scores = np.pad(scores, (0, count - len(scores)))
        central = run_model(scores, shock)
        below, above = self._measure_output_spread(
            partial(run_model, shock=shock), scores, covariance, central
        )
        _, series, loads, _, costs = self._split_outputs(central.outputs)
        errors = np.maximum(below.excesses, above.excesses)[:, now : ahead + 1].max(axis=1)
        peaks = np.abs(loads[:, now : ahead + 1]).max(axis=1)
        lower = series[:, now] - below.series[:, now]
        return StateEstimate(
            self._get_member(tuple(scores[: self._prior.size])),
            EpidemicSnapshot(time, central.x[:, now], costs[:, : now + 1].max(axis=1), policy),
            self._compute_parameter_intervals(scores, covariance),
            EstimateInterval(
                series[:, now],
                np.where(series.min(axis=1) >= 0, np.maximum(lower, 0), lower),
                series[:, now] + above.series[:, now],
            ),
            errors / _REACH / np.where(peaks > 0, peaks, np.inf),
            shock,
            bool(fits),
        )

    def _build_model(self, scores: tuple[float, ...]) -> ModelInstance:
        """Build the model with the parameters that these standardised scores stand for."""
        try:
            member = self._family(self._prior.convert_scores_to_parameters(np.array(scores)))
        except InputError as error:
            raise SolveError(f"the model refuses the estimated parameters: {error}") from None
        if difference := find_system_mismatch(self._system, member.plan.system, states=True):
            raise SolveError(f"the estimated parameters change the model's {difference}.")
        return member

    def _express_outputs(self, system: System) -> SX:
        """Stack the expressions to record: observed and reported series, loads, their excesses, and costs."""
        return stack_column(
            [
                self._signals.express_signals(system),
                *(express_series(system, name) for name in self._reported),
                *(cap.load for cap in system.caps),
                *(cap.load - cap.bound for cap in system.caps),
                *(cost.value for cost in system.costs),
            ]
        )

    def _split_outputs(self, outputs: Array) -> _OutputBlocks:
        """Split the recorded rows into observed series, reported series, loads, excesses and costs."""
        counts = [len(self._signals.names), len(self._reported), *[len(self._system.caps)] * 2]
        return _OutputBlocks(*np.split(outputs, np.cumsum(counts)))

    def _predict_figures(self, run: SteppedRun) -> Array:
        """The figures that a run would give, with a row for each observation and a column for each time."""
        curves = self._split_outputs(run.outputs).signals.copy()
        curves[self._integrated] = run.integrals
        rows = zip(self._signals.observations, curves, self._opened, strict=True)
        return np.array(
            [
                each.combine_ends(curve[opened], curve[self._observed], each.period)
                for each, curve, opened in rows
            ]
        )

    def _find_time_columns(self, times: Array) -> list[int]:
        """Find the column of each time in a run of the fixed-step model."""
        edges = self._stepper.edges
        return list(np.searchsorted(edges, times - 1e-9 * np.ptp(edges)).clip(max=len(edges) - 1))

    def _compute_shock_rescaling(self, count: int, shock_level: int) -> Array:
        """Compute the factors that turn the last fit's unknowns into a start for a fit at `shock_level`.

        Shocks are stored in units of their standard deviation, so if that doubles, their factor is 1/2. The
        parameters' factor is 1.
        """
        ratio = _SHOCKS[self._level] / _SHOCKS[shock_level] if shock_level else 1.0
        return np.where(np.arange(count) < self._prior.size, 1.0, ratio)

    def _fit_parameters_and_shocks(
        self, run_model: Callable[[Array], SteppedRun], start: Array, figures: Array
    ) -> tuple[Array, Array, float]:
        """Fit the standardised parameters and shocks (the scores) to the observations, by least squares.

        Returns the scores, the inverse of their covariance, and the observations' sum of squared standardised
        errors.
        """
        known, size = ~np.isnan(figures), self._prior.size
        noises = np.maximum(self._signals.noises, _LEAST_NOISE)[:, None]
        seen = np.arcsinh(figures / self._floors)

        def compute_residuals(move: Array) -> Array:
            scores = start + move
            try:
                expected = self._predict_figures(run_model(scores))
            except SolveError:
                if not move.any():
                    raise
                # Residuals of NaN make SciPy try a shorter step.
                expected = np.full(figures.shape, np.nan)
            gaps = (np.arcsinh(expected / self._floors) - seen) / noises
            return np.concatenate(
                [self._prior.compute_prior_residuals(scores[:size]), scores[size:], gaps[known]]
            )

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

    def _measure_output_spread(
        self, run_model: Callable[[Array], SteppedRun], scores: Array, covariance: Array, central: SteppedRun
    ) -> tuple[_OutputBlocks, _OutputBlocks]:
        """Measure how far each output's 90% interval reaches below and above the best-fitting run.

        The distances come from runs at both ends of each axis of the covariance, not from slopes, as a load
        may stop rising at its cap.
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
            # If the model runs on only one side of the estimate, mirror that change for the other side.
            ends = np.array([changes[0], changes[1] if len(changes) > 1 else -changes[0]])
            squares += np.array([np.fmin.reduce(ends).clip(max=0), np.fmax.reduce(ends).clip(min=0)]) ** 2
        return self._split_outputs(np.sqrt(squares[0])), self._split_outputs(np.sqrt(squares[1]))

    def _compute_parameter_intervals(self, scores: Array, covariance: Array) -> EstimateInterval:
        """Convert the fitted scores and their covariance to each parameter's estimate and interval."""
        prior, size = self._prior, self._prior.size
        middle = prior.centre + prior.loadings @ scores[:size]
        reach = _REACH * np.sqrt(np.diag(prior.loadings @ covariance[:size, :size] @ prior.loadings.T))
        return EstimateInterval(*map(prior.map_to_parameter_ranges, (middle, middle - reach, middle + reach)))
