"""Quasi-likelihood estimates and their intervals, for any function that predicts some series."""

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
"""How far the last round of weighing may move the estimate, in standard errors."""
_SMALLEST_ERROR = 1e-4
"""The least relative error of an observation, so that the fit does not follow the integrator's error."""
_POINTS_FOR_OWN_NOISE = 10
_WIDE = 0.5
"""The half-width in z beyond which an interval is checked against the misfit itself."""
_MOST_PROBES = 5
_FAILED = 1e8
_CLOSE = 0.01
"""The relative difference within which a rough prediction may give the slopes."""

Residuals = Callable[..., Array]
"""Of z, and of a prediction to use in place of the accurate one."""
Predict = Callable[[Array], Array | None]
"""All the series end to end, or None where the model cannot be simulated."""


@dataclass(frozen=True)
class Estimate:
    z: Array
    lower: Array
    upper: Array
    covariance: Array
    errors_alone: Array
    """Each standard error if all else were known."""
    quantile: float
    """The half-width of a narrow 95% interval, in standard errors."""
    autocorrelations: list[float]

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


@dataclass(frozen=True)
class _Descent:
    z: Array
    residuals: Array
    cost: float
    converged: bool


class Estimator:
    """Call it for the estimate of z, within `low` and `high`, whose prediction is closest to `series`.

    Most predictions only serve for slopes. A cheaper, `rough` one gives those wherever it matches `predict`.
    """

    def __init__(
        self,
        predict: Predict,
        series: Sequence[Array],
        first_guess: Array,
        low: Array,
        high: Array,
        predict_roughly: Predict | None = None,
    ) -> None:
        self.first, self.low, self.high, self._rough = first_guess, low, high, predict_roughly
        self.data = np.concatenate(series)
        self.series_rows = np.split(np.arange(len(self.data)), np.cumsum([len(each) for each in series])[:-1])
        self.floor = np.concatenate([np.full(len(each), noise.resolution(each)) for each in series])
        self._predict = lru_cache(maxsize=4 * len(first_guess) + 4)(lambda z: predict(np.array(z)))

    def predict(self, z: Array) -> Array | None:
        return self._predict(tuple(z))

    def __call__(self, progress: Callable[[str], None], near: Array | None = None) -> Estimate:
        """A point that is known to be `near` the estimate spares the search."""
        if self._rough is not None:
            with suppress(SolveError):
                z, errors, residuals = self._settled(progress, near)
                # Equal values do not imply equal slopes: a fixed grid misses a small move of a switch.
                if self._next_move(z, errors, residuals) < _SETTLED:
                    return self._with_intervals(z, errors, residuals)
            self._rough = None
        return self._with_intervals(*self._settled(progress, near))

    def _cheapest(self, z: Array) -> Predict:
        """The rough prediction if it is close to the accurate one at z, or else the accurate one."""
        if self._rough is None or (rough := self._rough(z)) is None or (mean := self.predict(z)) is None:
            return self.predict
        close = np.abs(rough - mean) <= _CLOSE * (np.abs(mean) + self.floor)
        return self._rough if close.all() else self.predict

    def _next_move(self, z: Array, errors: Array, residuals: Residuals) -> float:
        """How far a Gauss-Newton step with accurate slopes would still move z, in standard errors."""
        slopes = np.vstack([self._slopes(z, errors), np.eye(len(z)) / _VAGUE])
        step = lsq_linear(slopes, -residuals(z), (self.low - z, self.high - z)).x
        return float(np.linalg.norm(slopes @ step))

    def _settled(self, progress: Callable[[str], None], near: Array | None) -> tuple[Array, Array, Residuals]:
        """The estimate, each observation's standard deviation, and the residuals weighed by those."""
        z = self._search(progress) if near is None else near
        progress("weighing the observations")
        for rounds in range(1, _MOST_ROUNDS + 1):
            errors = self._errors(z)
            residuals = self._residuals(lambda mean, errors=errors: (mean - self.data) / errors, 1 / _VAGUE)
            before, descent = residuals(z), self._descend(residuals, z, 1e-5)
            z, move = descent.z, np.linalg.norm(descent.residuals - before)
            # Each round's estimate is valid, and many rounds would put all weight on the best-fitting series.
            if descent.converged and (
                move < _SETTLED or (rounds >= _ENOUGH_ROUNDS and move < _NEARLY_SETTLED)
            ):
                return z, errors, residuals
        raise SolveError("the fit does not settle. Fit fewer parameters, or narrow them with fit.bounds.")

    def _residuals(self, misfit: Callable[..., Array], prior_weight: float) -> Residuals:
        def compute_residuals(z: Array, predict: Predict = self.predict) -> Array:
            mean = predict(z)
            misfits = np.full(len(self.data), _FAILED) if mean is None else misfit(mean)
            return np.concatenate([misfits, prior_weight * (z - self.first)])

        return compute_residuals

    def _descend(
        self, residuals: Residuals, start: Array, tolerance: float, free: NDArray[np.bool_] | None = None
    ) -> _Descent:
        """Least squares in the `free` unknowns, counted from `start` so that the first trust radius is 1."""
        axes = np.eye(len(start))[slice(None) if free is None else free]
        least, most = axes @ (self.low - start), axes @ (self.high - start)

        def compute_residuals(move: Array, predict: Predict = self.predict) -> Array:
            return residuals(start + move @ axes, predict)

        def compute_slopes(move: Array) -> Array:
            nearby = partial(compute_residuals, predict=self._cheapest(start + move @ axes))
            steps = np.where(move + _STEP > most, -_STEP, _STEP)
            slopes = approx_fprime(move, nearby, steps).reshape(-1, len(move))
            # A neighbour that cannot be simulated says nothing of the slope.
            return np.where(np.abs(slopes) > _FAILED / _STEP / 2, 0.0, slopes)

        stopping = {"ftol": tolerance, "xtol": tolerance / 10, "gtol": None, "max_nfev": 40}
        found = least_squares(
            compute_residuals, np.zeros(len(axes)), compute_slopes, (least, most), **stopping
        )
        z = np.clip(start + found.x @ axes, self.low, self.high)
        return _Descent(z, found.fun, found.cost, found.status > 0)

    def _search(self, progress: Callable[[str], None]) -> Array:
        """The best of several starts on a log scale, where even a guess that is far out has a slope."""
        offset = self.floor + np.concatenate(
            [[1e-4 * self.data[part].max()] * len(part) for part in self.series_rows]
        )

        def to_log_scale(values: Array) -> Array:
            return np.log(np.maximum(values, 0) + np.abs(offset))

        residuals = self._residuals(lambda mean: to_log_scale(mean) - to_log_scale(self.data), 1e-3)
        descents: list[_Descent] = []
        for number, start in enumerate(islice(self._starts(residuals), _MOST_STARTS), 1):
            progress(f"searching from start {number}")
            descents = sorted([*descents, self._descend(residuals, start, 1e-3)], key=lambda each: each.cost)
            if all(noise.is_only_noise(descents[0].residuals[part]) for part in self.series_rows):
                break
            agree = len(descents) > 1 and descents[1].cost <= 1.02 * descents[0].cost + 1e-4
            # Two starts may also agree on a plateau, where the model's epidemic never takes off.
            if agree and descents[0].cost < np.var(to_log_scale(self.data)) * len(self.data) / 8:
                break
        return descents[0].z

    def _starts(self, residuals: Residuals) -> Iterator[Array]:
        """The first guess, then points around it, the most promising first."""
        yield self.first
        count = 4 * len(self.first) + 4
        low = np.maximum(self.first - _SEARCH_RADIUS, self.low)
        high = np.minimum(self.first + _SEARCH_RADIUS, self.high)
        # This is a Latin hypercube. Importing SciPy's would take as long as the whole search.
        slices = np.random.default_rng(0).permuted(np.indices((count, len(low)))[0], axis=0)
        spread = low + (high - low) * (slices + 0.5) / count
        cheapest = self._cheapest(self.first)
        ranked = sorted(spread, key=lambda z: np.sum(residuals(z, cheapest) ** 2))
        yield from (z for z in ranked if self.predict(z) is not None)

    def _mean(self, z: Array) -> Array:
        mean = self.predict(z)
        if mean is None:
            raise SolveError("the model cannot be simulated near the estimate. Narrow it with fit.bounds.")
        return mean

    def _errors(self, z: Array) -> Array:
        """Each observation's standard deviation. Short series share one noise model."""
        mean = self._mean(z)
        sizes, squares = np.abs(mean) + self.floor, (mean - self.data) ** 2
        squares *= len(mean) / (len(mean) - len(z))
        enough = min(part.size for part in self.series_rows) >= _POINTS_FOR_OWN_NOISE + len(z)
        variances = np.empty(len(mean))
        for part in self.series_rows if enough else [np.arange(len(mean))]:
            variances[part] = noise.variances(sizes[part], squares[part])
        return np.maximum(np.sqrt(variances), _SMALLEST_ERROR * sizes)

    def _slopes(self, z: Array, errors: Array) -> Array:
        return np.column_stack([self._slope(z, step) / errors for step in 100 * _STEP * np.eye(len(z))])

    def _slope(self, z: Array, step: Array) -> Array:
        """A central difference, or one-sided where the range or the model allows only that."""
        near = [np.minimum(z + step, self.high), np.maximum(z - step, self.low)]
        above, below = (z if self.predict(each) is None else each for each in near)
        return (self._mean(above) - self._mean(below)) / ((above - below).sum() or 1.0)

    def _with_intervals(self, z: Array, errors: Array, residuals: Residuals) -> Estimate:
        slopes = self._slopes(z, errors)
        pull = np.eye(len(z)) / _VAGUE**2
        information = slopes.T @ slopes + pull
        inverse = np.linalg.inv(information)
        # Errors that persist from day to day hold less information than their number suggests.
        correlations = [noise.autocorrelation(residuals(z)[part]) for part in self.series_rows]
        middle = pull + sum(
            map(noise.score_variance, (slopes[part] for part in self.series_rows), correlations)
        )
        covariance = inverse @ middle @ inverse
        quantile = float(stdtrit(len(self.data) - len(z), 0.975))
        widths = quantile * np.sqrt(np.diag(covariance))
        ends = z + np.outer([-1, 1], widths)
        for index in np.flatnonzero((widths > _WIDE) & (widths < _VAGUE)):
            ridge = inverse[index] / inverse[index, index] * widths[index]
            rise = widths[index] ** 2 / inverse[index, index]
            ends[:, index] = [self._profiled(residuals, z, index, way, rise) for way in (-ridge, ridge)]
        alone = np.sqrt(np.diag(middle)) / np.diag(information)
        return Estimate(z, ends[0], ends[1], (covariance + covariance.T) / 2, alone, quantile, correlations)

    def _profiled(self, residuals: Residuals, z: Array, index: np.intp, move: Array, rise: float) -> float:
        """An end of a wide interval, by profile likelihood.

        A quadratic misfit would `rise` so much after `move`. The real one often flattens, so the probe goes
        further, with the other unknowns refitted, until it has nearly risen that much.
        """
        others, least = np.arange(len(z)) != index, np.sum(residuals(z) ** 2)
        for _ in range(_MOST_PROBES):
            trial = np.clip(z + move, self.low, self.high)
            if others.any() and self.low[index] < trial[index] < self.high[index]:
                trial = self._descend(residuals, trial, 1e-3, others).z
            if np.sum(residuals(trial) ** 2) - least > 0.75 * rise:
                return float(trial[index])
            move = 1.6 * (trial - z)
        return float(self.low[index] if move[index] < 0 else self.high[index])
