"""Quasi-likelihood estimates and their covariance, for any function that predicts some series.

The variance of an observation with mean m is dispersion * (m + m² / k): over-dispersed Poisson when k is
large, a constant relative error when it is small, and negative binomial between.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.signal import lfilter
from scipy.stats import qmc
from scipy.stats import t as student

from epicontrol.declare.system import Array
from epicontrol.errors import SolveError

VAGUE = 10.0
"""The spread of a faint pull towards the first guess, which settles what the data leave open."""
_STEP = 1e-5
_SEARCH_RADIUS = 2.5
_MOST_STARTS = 5
_ENOUGH_ROUNDS, _MOST_ROUNDS = 2, 12
_SETTLED, _NEARLY_SETTLED = 0.1, 2.0
"""How far the last round of weighing may move the estimate, in standard errors."""
_SMALLEST_ERROR = 1e-4
"""Relative. Below it, the integrator's error would pass for information."""
_POINTS_FOR_OWN_NOISE = 10
_FAILED = 1e8

Predict = Callable[[Array], Array | None]
"""All the series end to end, or None where the model cannot be simulated."""


@dataclass(frozen=True)
class Estimate:
    z: Array
    covariance: Array
    alone: Array
    """Each standard error if all else were known."""
    quantile: float
    """The half-width of a 95% interval, in standard errors."""
    autocorrelations: list[float]

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


class Estimator:
    def __init__(
        self, predict: Predict, series: Sequence[Array], first: Array, low: Array, high: Array
    ) -> None:
        self.first, self.low, self.high = first, low, high
        self.data = np.concatenate(series)
        self.parts = np.split(np.arange(len(self.data)), np.cumsum([len(each) for each in series])[:-1])
        self.floor = np.concatenate([np.full(len(each), _resolution(each)) for each in series])
        self._predict = lru_cache(maxsize=4 * len(first) + 4)(lambda z: predict(np.array(z)))

    def predict(self, z: Array) -> Array | None:
        return self._predict(tuple(z))

    def __call__(self, progress: Callable[[str], None]) -> Estimate:
        z = self._search(progress)
        progress("weighing the observations")
        for done in range(1, _MOST_ROUNDS + 1):
            errors = self._errors(z)
            residuals = self._residuals(lambda mean, errors=errors: (mean - self.data) / errors, 1 / VAGUE)
            earlier, (z, _, converged) = z, self._descend(residuals, z, 1e-5)
            move = np.linalg.norm(residuals(z) - residuals(earlier))
            # Each round gives a valid estimate. Many would end by trusting whichever series fits best.
            if converged and (move < _SETTLED or (done >= _ENOUGH_ROUNDS and move < _NEARLY_SETTLED)):
                return self._described(z, errors)
        raise SolveError("the fit does not settle. Fit fewer parameters, or narrow them with fit.bounds.")

    def _residuals(self, misfit: Callable[..., Array], pull: float) -> Callable[[Array], Array]:
        def residuals(z: Array) -> Array:
            mean = self.predict(z)
            found = np.full(len(self.data), _FAILED) if mean is None else misfit(mean)
            return np.concatenate([found, pull * (z - self.first)])

        return residuals

    def _descend(
        self, residuals: Callable[[Array], Array], start: Array, tolerance: float
    ) -> tuple[Array, float, bool]:
        def slopes(move: Array) -> Array:
            z = start + move
            found = approx_fprime(z, residuals, np.where(z + _STEP > self.high, -_STEP, _STEP))
            found = found.reshape(-1, len(z))
            # A neighbour that cannot be simulated says nothing of the slope.
            return np.where(np.abs(found) > _FAILED / _STEP / 2, 0.0, found)

        # In moves from the start, so that the first trust region has radius 1.
        found = least_squares(
            lambda move: residuals(start + move),
            np.zeros(len(start)),
            slopes,
            bounds=(self.low - start, self.high - start),
            ftol=tolerance,
            xtol=tolerance / 10,
            gtol=None,
            max_nfev=40,
        )
        return np.clip(start + found.x, self.low, self.high), found.cost, found.status > 0

    def _search(self, progress: Callable[[str], None]) -> Array:
        """The best of several starts on a log scale, where even a guess that is far out has a slope."""
        offset = self.floor + np.concatenate(
            [[1e-4 * self.data[part].max()] * len(part) for part in self.parts]
        )

        def logarithm(values: Array) -> Array:
            return np.log(np.maximum(values, 0) + np.abs(offset))

        residuals = self._residuals(lambda mean: logarithm(mean) - logarithm(self.data), 1e-3)
        count = len(self.first)
        low = np.maximum(self.first - _SEARCH_RADIUS, self.low)
        high = np.minimum(self.first + _SEARCH_RADIUS, self.high)
        spread = low + (high - low) * qmc.Halton(count, seed=0).random(4 * count + 4)
        starts = [self.first, *sorted(spread, key=lambda z: np.sum(residuals(z) ** 2))]
        found: list[tuple[Array, float, bool]] = []
        for number, start in enumerate(starts[:_MOST_STARTS], 1):
            progress(f"searching from start {number}")
            found = sorted([*found, self._descend(residuals, start, 1e-3)], key=lambda each: each[1])
            agree = len(found) > 1 and found[1][1] <= 1.02 * found[0][1] + 1e-4
            # Two starts may also agree on a plateau, where the model's epidemic never takes off.
            if agree and found[0][1] < np.var(logarithm(self.data)) * len(self.data) / 8:
                break
        return found[0][0]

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
        enough = min(part.size for part in self.parts) >= _POINTS_FOR_OWN_NOISE + len(z)
        variances = np.empty(len(mean))
        for part in self.parts if enough else [np.arange(len(mean))]:
            variances[part] = _variances(sizes[part], squares[part])
        return np.maximum(np.sqrt(variances), _SMALLEST_ERROR * sizes)

    def _described(self, z: Array, errors: Array) -> Estimate:
        columns = []
        for step in 100 * _STEP * np.eye(len(z)):
            above, below = np.minimum(z + step, self.high), np.maximum(z - step, self.low)
            columns.append((self._mean(above) - self._mean(below)) / (above - below).sum() / errors)
        slopes, residuals = np.column_stack(columns), (self._mean(z) - self.data) / errors
        pull = np.eye(len(z)) / VAGUE**2
        inverse = np.linalg.inv(slopes.T @ slopes + pull)
        # Errors that persist from day to day hold less information: a sandwich, with AR(1) in the middle.
        middle, autocorrelations = pull.copy(), []
        for part in self.parts:
            own, rows = residuals[part], slopes[part]
            rho = float(np.clip(own[1:] @ own[:-1] / max(own @ own, 0.01 * len(own)), 0, 0.98))
            earlier = rows.T @ lfilter([1], [1, -rho], rows, axis=0)
            middle += earlier + earlier.T - rows.T @ rows
            autocorrelations.append(rho)
        covariance = inverse @ middle @ inverse
        alone = np.sqrt(np.diag(middle)) / np.diag(slopes.T @ slopes + pull)
        quantile = float(student.ppf(0.975, len(self.data) - len(z)))
        return Estimate(z, (covariance + covariance.T) / 2, alone, quantile, autocorrelations)


def _resolution(values: Array) -> float:
    """Half a person, or half the smallest value seen: a mean of zero must not claim to be exact."""
    sizes = np.abs(values[values != 0])
    return 0.5 if not (values % 1).any() else max(sizes.min() / 2, 1e-9 * sizes.max())


def _variances(means: Array, squares: Array) -> Array:
    """By Gaussian pseudo-likelihood: the dispersion has a closed form for each k of a grid."""
    shapes = means + means**2 / np.geomspace(means.min() / 100, means.max() * 100, 60)[:, None]
    variances = shapes * np.maximum((squares / shapes).mean(axis=1, keepdims=True), 1e-200)
    return np.asarray(variances[np.log(variances).sum(axis=1).argmin()])
