"""Find quasi-likelihood estimates and their intervals, for any function that predicts some series.

The unknowns are a vector z, scaled so that a step of 1 is a large change.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import approx_fprime, least_squares, lsq_linear
from scipy.special import stdtrit

from epicontrol.analysis.fit import noise
from epicontrol.declare.system import Array
from epicontrol.errors import SolveError

_VAGUE = 10.0
"""The standard deviation of a weak prior about the first guess, for what the data leave open."""
_STEP = 1e-5
_SEARCH_RADIUS = 2.5
_MOST_STARTS = 5
_ENOUGH_ROUNDS, _MOST_ROUNDS = 2, 12
_SETTLED, _NEARLY_SETTLED = 0.1, 2.0
"""An estimate has settled once reweighting the data moves it less than these many standard errors.

The looser limit applies from `_ENOUGH_ROUNDS` on.
"""
_SMALLEST_ERROR = 1e-4
"""The least relative error of an observation, so that the fit does not follow the integrator's error."""
_POINTS_FOR_OWN_NOISE = 10
"""Series get separate noise models only if each has this many more values than there are unknowns."""
_WIDE = 0.5
"""A confidence interval with a larger half-width, on the search's scale, is found by profile likelihood."""
_MOST_PROBES = 5
_FAILED = 1e8
"""The residual that stands in for each observation where the model cannot be simulated."""
_CLOSE = 0.01
"""A cheap prediction may give the derivatives if it is within this share of the accurate one."""

Residuals = Callable[..., Array]
"""A function from the unknowns to residuals. An optional second argument replaces the accurate prediction."""
Predict = Callable[[Array], Array | None]
"""A function from the unknowns to all the predicted series end to end, or None if simulation fails."""


@dataclass(frozen=True)
class Estimate:
    """The fitted unknowns z on the search's scale, with their 95% intervals and covariance."""

    z: Array
    lower: Array
    upper: Array
    covariance: Array
    errors_alone: Array
    """The standard error that each unknown would have if all the others were known."""
    quantile: float
    """The half-width of a 95% interval in standard errors, from Student's t distribution."""
    autocorrelations: list[float]
    """For each observed series, the correlation of its residuals from one value to the next."""

    @property
    def standard_errors(self) -> Array:
        """The standard error of each unknown, on the search's scale."""
        return np.sqrt(np.diag(self.covariance))


@dataclass(frozen=True)
class _LeastSquaresRun:
    """Where one run of least squares ended."""

    z: Array
    residuals: Array
    cost: float
    converged: bool


class Estimator:
    """Finds the unknowns z, within `low` and `high`, whose prediction is closest to the observed `series`.

    Most predictions only serve for derivatives. The cheaper `predict_roughly` gives those wherever it matches
    `predict`.
    """

    def __init__(
        self,
        predict: Predict,
        series: Sequence[noise.FittedValues],
        first_guess: Array,
        low: Array,
        high: Array,
        predict_roughly: Predict | None = None,
    ) -> None:
        self.first, self.low, self.high, self._rough = first_guess, low, high, predict_roughly
        self.data = np.concatenate([each.values for each in series])
        lengths = [len(each.values) for each in series]
        self.series_rows = np.split(np.arange(len(self.data)), np.cumsum(lengths)[:-1])
        self.floor = np.repeat([each.resolution for each in series], lengths)
        self._is_exact = np.concatenate([each.is_exact for each in series])
        self._predict = lru_cache(maxsize=4 * len(first_guess) + 4)(lambda z: predict(np.array(z)))

    def predict(self, z: Array) -> Array | None:
        """Predict all the series accurately for the unknowns z, reusing recent answers."""
        return self._predict(tuple(z))

    def __call__(self, progress: Callable[[str], None], near: Array | None = None) -> Estimate:
        """Estimate the unknowns and their intervals. A point known to be `near` spares the wider search."""
        if self._rough is not None:
            with suppress(SolveError):
                z, errors, residuals = self._reweight_until_settled(progress, near)
                # The estimate is checked with accurate derivatives, as the rough prediction can have the
                # right values and wrong slopes: its fixed time grid misses a small move of a switching time.
                if self._measure_remaining_step(z, errors, residuals) < _SETTLED:
                    return self._with_confidence_intervals(z, errors, residuals)
            self._rough = None
        return self._with_confidence_intervals(*self._reweight_until_settled(progress, near))

    def _choose_cheapest_prediction(self, z: Array) -> Predict:
        """Choose the rough prediction if it is close to the accurate one at z, or else the accurate one."""
        if self._rough is None or (rough := self._rough(z)) is None or (mean := self.predict(z)) is None:
            return self.predict
        close = np.abs(rough - mean) <= _CLOSE * (np.abs(mean) + self.floor)
        return self._rough if close.all() else self.predict

    def _measure_remaining_step(self, z: Array, errors: Array, residuals: Residuals) -> float:
        """How far a Gauss-Newton step with accurate slopes would still move z, in standard errors."""
        slopes = np.vstack([self._compute_weighted_jacobian(z, errors), np.eye(len(z)) / _VAGUE])
        step = lsq_linear(slopes, -residuals(z), (self.low - z, self.high - z)).x
        return float(np.linalg.norm(slopes @ step))

    def _reweight_until_settled(
        self, progress: Callable[[str], None], near: Array | None
    ) -> tuple[Array, Array, Residuals]:
        """Alternate between estimating the noise and weighted least squares, until the estimate settles.

        Return the estimate, each observation's standard deviation, and the function that gives the residuals
        weighted by those.
        """
        z = self._search_from_many_starts(progress) if near is None else near
        progress("weighing the observations")
        for rounds in range(1, _MOST_ROUNDS + 1):
            errors = self._estimate_noise(z)
            residuals = self._make_residual_function(
                lambda mean, errors=errors: (mean - self.data) / errors, 1 / _VAGUE
            )
            before, descent = residuals(z), self._run_least_squares(residuals, z, 1e-5)
            z, move = descent.z, np.linalg.norm(descent.residuals - before)
            # After a few rounds, a looser test of convergence is used. Every round's estimate is valid, and
            # many rounds would put all the weight on the series that fits best.
            if descent.converged and (
                move < _SETTLED or (rounds >= _ENOUGH_ROUNDS and move < _NEARLY_SETTLED)
            ):
                return z, errors, residuals
        raise SolveError("the fit does not settle. Fit fewer parameters, or narrow them with fit.bounds.")

    def _make_residual_function(self, misfit: Callable[..., Array], prior_weight: float) -> Residuals:
        """Make the function for least squares: the `misfit`, then a weak pull towards the first guess."""

        def compute_residuals(z: Array, predict: Predict = self.predict) -> Array:
            mean = predict(z)
            misfits = np.full(len(self.data), _FAILED) if mean is None else misfit(mean)
            return np.concatenate([misfits, prior_weight * (z - self.first)])

        return compute_residuals

    def _run_least_squares(
        self, residuals: Residuals, start: Array, tolerance: float, free: NDArray[np.bool_] | None = None
    ) -> _LeastSquaresRun:
        """Run least squares from `start`, moving all the unknowns or only the `free` ones.

        The solver is given moves from `start`, so that its first trust radius is 1.
        """
        axes = np.eye(len(start))[slice(None) if free is None else free]
        least, most = axes @ (self.low - start), axes @ (self.high - start)

        def compute_residuals(move: Array, predict: Predict = self.predict) -> Array:
            return residuals(start + move @ axes, predict)

        def compute_slopes(move: Array) -> Array:
            nearby = partial(compute_residuals, predict=self._choose_cheapest_prediction(start + move @ axes))
            steps = np.where(move + _STEP > most, -_STEP, _STEP)
            slopes = approx_fprime(move, nearby, steps).reshape(-1, len(move))
            # A slope is set to zero where the finite-difference step could not be simulated.
            return np.where(np.abs(slopes) > _FAILED / _STEP / 2, 0.0, slopes)

        stopping = {"ftol": tolerance, "xtol": tolerance / 10, "gtol": None, "max_nfev": 40}
        found = least_squares(
            compute_residuals, np.zeros(len(axes)), compute_slopes, (least, most), **stopping
        )
        z = np.clip(start + found.x @ axes, self.low, self.high)
        return _LeastSquaresRun(z, found.fun, found.cost, found.status > 0)

    def _search_from_many_starts(self, progress: Callable[[str], None]) -> Array:
        """Find a first estimate, as the best fit to the logarithms of the data from several starts.

        On that scale, even a guess that is far out has a slope to follow.
        """
        offset = self.floor + np.concatenate(
            [[1e-4 * self.data[part].max()] * len(part) for part in self.series_rows]
        )

        def to_log_scale(values: Array) -> Array:
            return np.log(np.maximum(values, 0) + np.abs(offset))

        residuals = self._make_residual_function(
            lambda mean: to_log_scale(mean) - to_log_scale(self.data), 1e-3
        )
        descents: list[_LeastSquaresRun] = []
        for number, start in enumerate(islice(self._generate_starts(residuals), _MOST_STARTS), 1):
            progress(f"searching from start {number}")
            descents = sorted(
                [*descents, self._run_least_squares(residuals, start, 1e-3)], key=lambda each: each.cost
            )
            if all(noise.is_only_noise(descents[0].residuals[part]) for part in self.series_rows):
                break
            agree = len(descents) > 1 and descents[1].cost <= 1.02 * descents[0].cost + 1e-4
            # Two starts that agree end the search only if they fit well, since they may also agree on values
            # at which the model's epidemic never takes off.
            if agree and descents[0].cost < np.var(to_log_scale(self.data)) * len(self.data) / 8:
                break
        return descents[0].z

    def _generate_starts(self, residuals: Residuals) -> Iterator[Array]:
        """Yield starts for the search: the first guess, then points around it, the most promising first."""
        yield self.first
        count = 4 * len(self.first) + 4
        low = np.maximum(self.first - _SEARCH_RADIUS, self.low)
        high = np.minimum(self.first + _SEARCH_RADIUS, self.high)
        # The starts form a Latin hypercube, made here because importing SciPy's would take as long as the
        # whole search.
        slices = np.random.default_rng(0).permuted(np.indices((count, len(low)))[0], axis=0)
        spread = low + (high - low) * (slices + 0.5) / count
        cheapest = self._choose_cheapest_prediction(self.first)
        ranked = sorted(spread, key=lambda z: np.sum(residuals(z, cheapest) ** 2))
        yield from (z for z in ranked if self.predict(z) is not None)

    def _predict_or_raise(self, z: Array) -> Array:
        """Predict all the series for the unknowns z, or raise `SolveError` if simulation fails."""
        mean = self.predict(z)
        if mean is None:
            raise SolveError("the model cannot be simulated near the estimate. Narrow it with fit.bounds.")
        return mean

    def _estimate_noise(self, z: Array) -> Array:
        """Estimate each observation's standard deviation from the residuals at z.

        If any series is short, they all share one noise model. A withheld count says nothing of the noise,
        and is given that of the others, or that of a Poisson count if it is more.
        """
        mean = self._predict_or_raise(z)
        sizes, squares = np.abs(mean) + self.floor, (mean - self.data) ** 2
        squares *= len(mean) / (len(mean) - len(z))
        fewest = min(self._is_exact[part].sum() for part in self.series_rows)
        enough = fewest >= _POINTS_FOR_OWN_NOISE + len(z)
        variances = np.empty(len(mean))
        for part in self.series_rows if enough else [np.arange(len(mean))]:
            exact = part[self._is_exact[part]] if self._is_exact[part].any() else part
            variances[part] = noise.estimate_variances(sizes[exact], squares[exact], sizes[part])
        variances = np.where(self._is_exact, variances, np.maximum(variances, 2 * self.floor * sizes))
        return np.maximum(np.sqrt(variances), _SMALLEST_ERROR * sizes)

    def _compute_weighted_jacobian(self, z: Array, errors: Array) -> Array:
        """The derivative of each prediction in each unknown, in units of its standard deviation."""
        return np.column_stack(
            [self._differentiate_prediction(z, step) / errors for step in 100 * _STEP * np.eye(len(z))]
        )

    def _differentiate_prediction(self, z: Array, step: Array) -> Array:
        """Differentiate the prediction along `step`, centrally, or on one side if only that is allowed."""
        near = [np.minimum(z + step, self.high), np.maximum(z - step, self.low)]
        above, below = (z if self.predict(each) is None else each for each in near)
        return (self._predict_or_raise(above) - self._predict_or_raise(below)) / (
            (above - below).sum() or 1.0
        )

    def _with_confidence_intervals(self, z: Array, errors: Array, residuals: Residuals) -> Estimate:
        """Add a covariance and 95% intervals to the estimate z, allowing for errors that persist in time."""
        slopes = self._compute_weighted_jacobian(z, errors)
        pull = np.eye(len(z)) / _VAGUE**2
        information = slopes.T @ slopes + pull
        inverse = np.linalg.inv(information)
        # The covariance is widened for errors that persist from day to day, as those observations hold less
        # information than their number suggests.
        correlations = [
            noise.estimate_autocorrelation(residuals(z)[part[self._is_exact[part]]])
            for part in self.series_rows
        ]
        middle = pull + sum(
            map(noise.compute_score_variance, (slopes[part] for part in self.series_rows), correlations)
        )
        covariance = inverse @ middle @ inverse
        quantile = float(stdtrit(len(self.data) - len(z), 0.975))
        widths = quantile * np.sqrt(np.diag(covariance))
        ends = z + np.outer([-1, 1], widths)
        for index in np.flatnonzero((widths > _WIDE) & (widths < _VAGUE)):
            ridge = inverse[index] / inverse[index, index] * widths[index]
            rise = widths[index] ** 2 / inverse[index, index]
            ends[:, index] = [
                self._profile_interval_end(residuals, z, index, way, rise) for way in (-ridge, ridge)
            ]
        alone = np.sqrt(np.diag(middle)) / np.diag(information)
        return Estimate(z, ends[0], ends[1], (covariance + covariance.T) / 2, alone, quantile, correlations)

    def _profile_interval_end(
        self, residuals: Residuals, z: Array, index: np.intp, move: Array, rise: float
    ) -> float:
        """Find one end of a wide confidence interval for the unknown `index`, by profile likelihood.

        The end is where the sum of squared residuals has grown by `rise`, which is at `z + move` if the model
        is linear. The sum often grows more slowly, so the move is lengthened, with the other unknowns
        refitted, until three quarters of `rise` is reached. If it never is, the unknown's bound is returned.
        """
        others, least = np.arange(len(z)) != index, np.sum(residuals(z) ** 2)
        for _ in range(_MOST_PROBES):
            trial = np.clip(z + move, self.low, self.high)
            if others.any() and self.low[index] < trial[index] < self.high[index]:
                trial = self._run_least_squares(residuals, trial, 1e-3, others).z
            if np.sum(residuals(trial) ** 2) - least > 0.75 * rise:
                return float(trial[index])
            move = 1.6 * (trial - z)
        return float(self.low[index] if move[index] < 0 else self.high[index])
