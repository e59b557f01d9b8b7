"""Estimate drifting parameters, constants and the sizes of their steps and errors, by Laplace's method.

A drifting parameter's path takes Student's t steps, and is drawn back to a level of its own. Given the sizes,
the estimate is the mode of the posterior. Given the estimate, the sizes maximise the marginal likelihood of
the linearised model.

z holds the unknowns on the search's scale, in the order that `DriftingPrediction` gives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cho_factor, cholesky, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import least_squares, minimize

from epicontrol.analysis.fit.drifting import PATH_LEVEL, USUAL_STEP, DriftingPrediction
from epicontrol.analysis.fit.reporting import ReportingErrors
from epicontrol.declare.system import Array
from epicontrol.errors import SolveError

_VAGUE, _BETWEEN_ENDS = 5.0, 1.7
"""Prior standard deviations on the search's scale: of a constant, and of one that is about uniform."""
_STEP_SPREAD, _ERROR_SPREAD = 0.4, 1.2
"""Prior standard deviations of the log sizes of a parameter's weekly steps, and of reporting errors.

The second is wider because reporting differs more from place to place.
"""
_DEGREES_OF_FREEDOM = 3.0
"""A drifting parameter takes heavy-tailed t steps: most weeks change little, and a lockdown changes much."""
_PERSISTENCE = 0.9
"""The share of a drifting parameter's distance from its long-run level that is left a week later."""
_LEAST_VARIANCE = 1e-3**2
"""The least variance of a figure's logarithm, so that the fit does not follow the integrator's error."""
_OUTLIER_DEVIATIONS = 4.0
"""A figure counts for less if it lies more standard deviations than this from what the others predict."""
_ROUNDS = 3
_WEEKS_ADDED, _WEEKS_REVISED = 3, 9
"""Each stage of the first fit adds this many weeks of data, and revises this many of the latest weeks."""
_AGREEMENT, _MOST_REBUILDS = 2e-3, 5
_FAILED = 1e4
"""The residual that stands in for each observation where the model cannot be simulated."""
_FUTURE_VARIANCE = 2.0
"""The variance of a drifting parameter's step that no data bear on, relative to that of a usual step."""


@dataclass(frozen=True)
class DriftPosterior:
    """The result of a fit with drift: a normal posterior of the unknowns, and its forecasts.

    The mean is `z`, and the covariance is `root` times its transpose.
    """

    z: Array
    root: Array
    steps: Array
    """The root mean square of each drifting parameter's weekly steps, on the search's scale."""
    curves: list[Array]
    """The fitted values of each series as it would be reported, from the accurate simulator."""
    forecast: Array
    spread: Array
    """The standard deviation of the logarithm of each figure yet to be reported. `forecast` is its mean."""
    outliers: Any
    """Whether each figure was taken for an outlier."""
    slopes: Array
    """The derivative of each observed figure's predicted logarithm in each unknown."""
    precision: Array
    """The inverse of the covariance of the observed figures' errors, on the log scale."""
    informed: Array
    """For each unknown, the share of its prior standard deviation that the data have removed."""


class DriftEstimator:
    """Estimates drifting parameters and constants from the data, with their posterior and forecasts.

    The search moves a vector e that is standard normal a priori. The unknowns z are the first guess plus
    `_factor_prior()` times e.
    """

    def __init__(self, model: DriftingPrediction) -> None:
        self.model, setup = model, model.setup
        weekday = bool(setup.settings.weekday and setup.calendar.day_length)
        self.reporting = [ReportingErrors(each, setup.week, weekday) for each in model.series]
        self.data = np.concatenate([each.data for each in self.reporting])
        self.known = np.concatenate([each.known for each in self.reporting])
        lengths = [len(each.data) for each in self.reporting]
        self.offset = np.repeat([each.offset for each in self.reporting], lengths)
        self.series_rows = np.split(np.arange(len(self.data)), np.cumsum(lengths)[:-1])
        self._times = np.concatenate([each.times for each in model.series])
        self._outlier_variances = np.concatenate([each.guess_outlier_variances() for each in self.reporting])
        self._least_variances = _LEAST_VARIANCE + np.concatenate(
            [each.known_variances for each in self.reporting]
        )
        self._weeks = np.diff(model.knots) / setup.week
        self._priors = [setup.settings.get_prior(each.key) for each in model.paths]
        self._usual_steps = np.array([each.step or USUAL_STEP for each in self._priors])
        self._step_sizes = 2 * self._usual_steps
        self._step_weights = np.ones((len(model.paths), len(self._weeks)))
        """The variance of each step of a drifting parameter, relative to that parameter's usual step."""
        self._log_sizes: Array | None = None
        # The prior is made from independent normal terms: one for each constant and, for each drifting
        # parameter, one for its long-run level, one for its first value and one for each random step.
        # `_onsets` holds the time at which each step starts to affect the model, and -inf for other terms.
        of_a_path = np.append([-np.inf, -np.inf], model.knots[:-1])
        self._onsets = np.append(np.full(len(model.constants), -np.inf), np.tile(of_a_path, len(model.paths)))
        self._is_step = np.isfinite(self._onsets)

    def __call__(self, progress: Callable[[str], None], start: Array | None = None) -> DriftPosterior:
        """Run the fit from `start` or the first guess, refining it until the accurate simulator agrees."""
        model, today = self.model, self.model.setup.today
        z = self._fit_in_stages(model.first if start is None else start, progress)
        for done in range(_ROUNDS):
            progress(f"choosing the smoothness, round {done + 1}")
            noise = self._fit_variances(z)
            z = self._find_posterior_mode(z, noise, self._onsets < today, today, 1e-4, 25)
        for _ in range(_MOST_REBUILDS):
            curves = model.simulate_series(z, model.setup.prediction.observed)
            accurate = [
                reporting.to_log_scale(series.allow_for_withheld(series.difference_if_cumulative(curve)))
                for reporting, series, curve in zip(self.reporting, model.series, curves, strict=True)
            ]
            if np.abs(np.concatenate(accurate) - self.predict(z)[self.known]).max() < _AGREEMENT:
                return self._approximate_posterior(z, noise, curves)
            progress("refining the model")
            model.rebuild_with_finer_step(z)
            z = self._find_posterior_mode(z, noise, self._onsets < today, today, 1e-4, 25)
        raise SolveError("the fit does not agree with an accurate simulation. Narrow it with fit.bounds.")

    def predict(self, z: Array, until: float = np.inf) -> Array:
        """Predict the logarithm of every figure, observed or still to come, for the unknowns z."""
        with np.errstate(all="ignore"):
            return np.log(np.maximum(self.model(z, until), -self.offset / 2) + self.offset)

    def _differentiate_prediction(self, z: Array, directions: Array, until: float = np.inf) -> Array:
        """Differentiate the logarithms of the predicted figures along each column of `directions`."""
        with np.errstate(all="ignore"):
            slopes = (
                self.model.differentiate_series(z, directions, until)
                / np.exp(self.predict(z, until))[:, None]
            )
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def _factor_prior(self, weights: Array | None = None) -> Array:
        """Make a matrix L such that L Lᵀ is the prior covariance of the unknowns.

        `weights`, if given, are used in place of `_step_weights`, the relative variance of each random step
        that a drifting parameter takes.
        """
        setup = self.model.setup
        blocks: list[Any] = []
        for place, unknown in enumerate(self.model.constants):
            has_telling_range = (
                place >= len(setup.prediction.parameters) or unknown.key in setup.settings.bounds
            )
            usual = _BETWEEN_ENDS if has_telling_range and np.isfinite(unknown.ends).all() else _VAGUE
            is_parameter = place < len(setup.prediction.parameters)
            blocks.append((setup.settings.get_prior(unknown.key).spread if is_parameter else None) or usual)
        weeks = np.append(0, np.cumsum(self._weeks))
        weights = self._step_weights if weights is None else weights
        for prior, step, variances in zip(self._priors, self._step_sizes, weights, strict=True):
            persistence = 0.5 ** (setup.week / prior.half_life) if prior.half_life else _PERSISTENCE
            left, level = np.tril(persistence ** np.abs(weeks[:, None] - weeks)), prior.spread or PATH_LEVEL
            spreads = np.append(level, step * np.sqrt(variances * self._weeks))
            blocks.append(np.column_stack([level * (1 - left[:, 0]), left * spreads]))
        return np.asarray(block_diag(*blocks))

    def _standardise_unknowns(self, z: Array, prior: Array) -> Array:
        """Find the shortest vector e for which `model.first + prior @ e` equals the unknowns z up to today.

        The drifting parameters' values after today are not matched, so their later random steps are zero.
        """
        model = self.model
        past_knots = np.tile(model.knots <= model.setup.today, len(model.paths))
        past = np.append(np.ones(len(model.constants), bool), past_knots)
        rows = prior[past]
        return np.asarray(rows.T @ np.linalg.solve(rows @ rows.T, (z - model.first)[past]))

    def _fit_in_stages(self, z: Array, progress: Callable[[str], None]) -> Array:
        """Fit a few more weeks at a time, since an early error would compound over the whole series."""
        setup, earliest = self.model.setup, self._times.min()
        counting = [each.compute_poisson_spread(np.nan_to_num(each.data)) for each in self.reporting]
        noise = np.diag(0.03**2 + np.concatenate(counting) ** 2 + self._outlier_variances)
        if not np.isfinite(self.predict(z, earliest)[self._times == earliest]).all():
            raise SolveError("the model cannot be simulated with the scenario's own values, its first guess.")
        until, is_first = earliest + 2 * setup.week, True
        while is_first or until < setup.today + _WEEKS_ADDED * setup.week:
            now = min(until, setup.today)
            progress(f"following the data to {setup.calendar.format_time(now)}")
            recent = (self._onsets >= now - _WEEKS_REVISED * setup.week) | is_first
            # The constants are refitted at every stage, as a control's level or a share reported may affect
            # only later data.
            free = (self._onsets < now) & (recent | (np.arange(len(recent)) < len(self.model.constants)))
            z = self._find_posterior_mode(z, noise, free, now, 1e-2, 40 if is_first else 12)
            until, is_first = until + _WEEKS_ADDED * setup.week, False
        return self._find_posterior_mode(z, noise, self._onsets < setup.today, setup.today, 1e-2, 15)

    def _find_posterior_mode(
        self, z: Array, noise: Array, free: Any, until: float, tolerance: float, most_evaluations: int
    ) -> Array:
        """Find the posterior mode from the data up to `until`, given the covariance `noise` of their errors.

        The unknowns are written as `model.first + _factor_prior() @ e`, and the search changes only the
        entries of e where the mask `free` is true.
        """
        used, prior = self.known & (self._times <= until + 1e-9), self._factor_prior()
        factor = cholesky(noise[np.ix_(used, used)], lower=True)
        e = self._standardise_unknowns(z, prior)
        z, start, directions = self.model.first + prior @ e, e[free], prior[:, free]

        def whiten_errors(values: Array) -> Array:
            return np.asarray(solve_triangular(factor, values[used], lower=True, check_finite=False))

        def compute_residuals(move: Array) -> Array:
            misfit = whiten_errors(self.predict(z + directions @ move, until) - self.data)
            return np.append(
                misfit if np.isfinite(misfit).all() else np.full(len(misfit), _FAILED), start + move
            )

        def compute_slopes(move: Array) -> Array:
            slopes = whiten_errors(self._differentiate_prediction(z + directions @ move, directions, until))
            return np.vstack([slopes, np.eye(len(move))])

        stopping = {"ftol": tolerance, "xtol": 1e-8, "gtol": None, "max_nfev": most_evaluations}
        found = least_squares(
            compute_residuals, np.zeros(len(start)), compute_slopes, x_scale=3.0, **stopping
        )
        return np.asarray(z + directions @ found.x)

    def _fit_variances(self, z: Array) -> Array:
        """Estimate how fast the parameters drift and how large the reporting errors are, linearising at z.

        The drift's step sizes and the outliers' extra variances are stored on this object. The covariance
        matrix of the reporting errors is returned.
        """
        known, mean, path_count = self.known, self.predict(z), len(self.model.paths)
        if not np.isfinite(mean).all():
            raise SolveError("the model cannot be simulated near the estimate. Narrow it with fit.bounds.")
        slopes = self._differentiate_prediction(z, np.eye(len(z)))[known]
        target = (self.data - mean)[known] + slopes @ (z - self.model.first)
        sources = [
            (rows, source)
            for rows, reporting in zip(self.series_rows, self.reporting, strict=True)
            for source in reporting.list_error_sources(mean[rows])
        ]
        usual = np.log([*self._usual_steps, *(source.usual_size for _, source in sources)])
        spreads = np.repeat([_STEP_SPREAD, _ERROR_SPREAD], [path_count, len(sources)])
        steps = np.flatnonzero(self._is_step).reshape(path_count, len(self._weeks))
        places, blocks = np.cumsum(known) - 1, []
        for rows, source in sources:
            indices = places[rows[known[rows]]]
            count = len(indices)
            blocks.append((slice(indices[0], indices[-1] + 1), source.covariance[:count, :count]))

        def list_covariances() -> tuple[Array, list[tuple[slice, Array]]]:
            """Split the figures' covariance into a fixed part, and parts whose sizes are to be fitted."""
            effects = slopes @ self._factor_prior()
            moved = [
                effects[:, indices] / step for indices, step in zip(steps, self._step_sizes, strict=True)
            ]
            fixed = effects[:, ~self._is_step] @ effects[:, ~self._is_step].T
            fixed += np.diag((self._least_variances + self._outlier_variances)[known])
            return fixed, [*((slice(None), each @ each.T) for each in moved), *blocks]

        self._log_sizes = _fit_covariance_scales(
            *list_covariances(), target, usual, spreads, usual if self._log_sizes is None else self._log_sizes
        )
        for _ in range(3):
            self._step_sizes = np.exp(self._log_sizes[:path_count])
            inverse = _invert_covariance(_sum_covariances(*list_covariances(), self._log_sizes))[0]
            pulls, effects = inverse @ target, slopes @ self._factor_prior()
            squares = (effects.T @ pulls) ** 2 + 1 - np.sum(effects * (inverse @ effects), axis=0)
            self._step_weights = (_DEGREES_OF_FREEDOM + self._step_weights * squares[steps]) / (
                _DEGREES_OF_FREEDOM + 1
            )
            # Leave-one-out residuals show the outliers, whose variances are then raised.
            misses, variances = (
                pulls / inverse.diagonal(),
                1 / inverse.diagonal() - self._outlier_variances[known],
            )
            self._outlier_variances[known] = np.maximum(misses**2 - _OUTLIER_DEVIATIONS**2 * variances, 0)
        noise = np.diag(self._least_variances + self._outlier_variances)
        for (rows, source), size in zip(sources, self._log_sizes[path_count:], strict=True):
            noise[np.ix_(rows, rows)] += np.exp(2 * size) * source.covariance
        return noise

    def _approximate_posterior(self, z: Array, noise: Array, curves: list[Array]) -> DriftPosterior:
        """Approximate the posterior as a normal about its mode z, and forecast the figures still to come."""
        known, mean = self.known, self.predict(z)
        slopes = self._differentiate_prediction(z, np.eye(len(z)))
        precision = _invert_covariance(noise[np.ix_(known, known)])[0]
        information = slopes[known].T @ precision @ slopes[known]

        def factor_posterior(prior: Array) -> Array:
            """A square root of the posterior covariance of the standard normal numbers behind `prior`."""
            factor = cholesky(prior.T @ information @ prior + np.eye(prior.shape[1]), lower=True)
            return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True).T)

        # The data cannot rule out a rare large change in a drifting parameter at times that they say little
        # about, such as the future. So the prior variance of each random step is raised in proportion to the
        # share of it that the data leave unexplained.
        remaining = (factor_posterior(self._factor_prior()) ** 2).sum(axis=1)
        unseen = remaining[self._is_step].reshape(self._step_weights.shape)
        prior = self._factor_prior(self._step_weights + (_FUTURE_VARIANCE - 1) * unseen)
        root = prior @ factor_posterior(prior)
        carried = noise[np.ix_(~known, known)] @ precision
        variances = (((slopes[~known] - carried @ slopes[known]) @ root) ** 2).sum(axis=1)
        variances += noise.diagonal()[~known] - np.sum(carried * noise[np.ix_(~known, known)], axis=1)
        forecast, spread = np.full((2, len(mean)), np.nan)
        forecast[~known] = mean[~known] + carried @ (self.data - mean)[known]
        spread[~known] = np.sqrt(variances)
        if not np.isfinite([forecast[~known], spread[~known]]).all():
            raise SolveError("the model cannot be simulated in the weeks ahead. Narrow it with fit.bounds.")
        return DriftPosterior(
            z,
            root,
            self._step_sizes * np.sqrt(self._step_weights.mean(axis=1)),
            curves,
            forecast,
            spread,
            self._outlier_variances > noise.diagonal() / 2,
            slopes[known],
            precision,
            1 - np.linalg.norm(root, axis=1) / np.linalg.norm(prior, axis=1),
        )


def _sum_covariances(fixed: Array, covariances: list[tuple[slice, Array]], log_sizes: Array) -> Array:
    """Return `fixed` plus each covariance block times exp(2 * its entry in `log_sizes`).

    Each of `covariances` is a pair: the slice of rows and columns to add to, and the block.
    """
    total = fixed.copy()
    for (rows, covariance), size in zip(covariances, log_sizes, strict=True):
        total[rows, rows] += np.exp(2 * size) * covariance
    return total


def _invert_covariance(covariance: Array) -> tuple[Array, float]:
    """Return the inverse of a covariance matrix, and half the logarithm of its determinant."""
    try:
        factor = cho_factor(covariance, lower=True, check_finite=False)[0]
    except np.linalg.LinAlgError:
        raise SolveError("the fit is too sensitive to its unknowns. Narrow them with fit.bounds.") from None
    lower = np.tril(dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T, float(np.log(factor.diagonal()).sum())


def _fit_covariance_scales(
    fixed: Array,
    covariances: list[tuple[slice, Array]],
    target: Array,
    usual: Array,
    spreads: Array,
    start: Array,
) -> Array:
    """Find the log sizes of the `covariances` under which the residuals `target` are likeliest.

    The prior of the log sizes is normal, with the means `usual` and standard deviations `spreads`.
    """

    def compute_cost(sizes: Array) -> tuple[Any, Array]:
        inverse, half_determinant = _invert_covariance(_sum_covariances(fixed, covariances, sizes))
        pulls, away = inverse @ target, (sizes - usual) / spreads
        inverse -= np.outer(pulls, pulls)
        traces = np.array(
            [np.einsum("ij,ij", inverse[rows, rows], covariance) for rows, covariance in covariances]
        )
        gradient = np.exp(2 * sizes) * traces + away / spreads
        return half_determinant + (pulls @ target + away @ away) / 2, gradient

    bounds = np.column_stack([usual - 5, usual + 4.5])
    options = {"maxfun": 30, "gtol": 0.3, "ftol": 1e-6}
    return np.asarray(
        minimize(compute_cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )
