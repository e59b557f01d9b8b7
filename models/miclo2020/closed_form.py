"""The slides' exact results for the infinite horizon. Each function takes a scenario's `parameters`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import lambertw

import epicontrol as ec

Array = NDArray[np.float64]

_KEYS = ("recovery_rate", "free_transmission", "infected_cap", "initial_infected")


class Flattening(NamedTuple):
    """One constant `transmission`, kept `until` lifting it cannot break the cap. That may be never: `inf`."""

    transmission: float
    until: float
    cost: float


def _symbols(p: ec.Parameters) -> tuple[float, float, float, float]:
    """α, β, γ and ε."""
    if mistakes := [
        f"parameters.{key} must be one constant number for the closed form."
        for key in _KEYS
        if not isinstance(p[key], int | float)
    ]:
        raise ec.InputError(*mistakes)
    alpha, beta, cap, first = (float(p[key]) for key in _KEYS)
    if first > cap:
        raise ec.InfeasibleError(
            f"no policy meets parameters.infected_cap of {cap:g}, since {first:g} are infected at the start.",
            {"parameters.infected_cap": first},
        )
    return alpha, beta, cap, first


def _peak(x: float, y: float, threshold: float) -> float:
    """The largest y to come under a constant transmission, of which `threshold` is α/b. From (6)."""
    return y if x <= threshold else y + x - threshold + threshold * math.log(threshold / x)


def _orbit(first: float, threshold: float, depletion: float) -> tuple[float, float]:
    """(6) from the start, by the `depletion` ln(x(0)/x), which keeps its precision when ε is tiny."""
    fallen = -(1 - first) * math.expm1(-depletion)
    return 1 - first - fallen, first + fallen - threshold * depletion


def _time_to(depletion: float, alpha: float, rate: float, first: float) -> float:
    """The depletion grows at the rate b y. Its logarithm removes the spike of 1/y at the start."""

    def slowness(logarithm: float) -> float:
        so_far = first * math.expm1(logarithm)
        return (first + so_far) / (rate * _orbit(first, alpha / rate, so_far)[1])

    return float(quad(slowness, 0, math.log1p(depletion / first), limit=200)[0])


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """An end that rounding has put on the wrong side of zero is the root."""
    if function(low) * function(high) >= 0:
        return min(low, high, key=lambda end: abs(function(end)))
    return float(brentq(function, low, high, xtol=1e-15))


def free_peak(p: ec.Parameters) -> float:
    """The largest share infected with no intervention."""
    alpha, beta, _, first = _symbols(p)
    return _peak(1 - first, first, alpha / beta)


def switching_times(p: ec.Parameters) -> tuple[float, float]:
    """τ₁ and τ₂, when suppression starts and ends. Both are `inf` if the cap is never exceeded."""
    alpha, beta, cap, first = _symbols(p)
    if free_peak(p) <= cap:
        return math.inf, math.inf
    threshold = alpha / beta
    at_peak = math.log((1 - first) / threshold)
    depletion = _root(lambda each: _orbit(first, threshold, each)[1] - cap, 0, at_peak)  # (7)
    start = _time_to(depletion, alpha, beta, first)
    return start, start + (_orbit(first, threshold, depletion)[0] - threshold) / (alpha * cap)


def policy(p: ec.Parameters, times: ArrayLike) -> Array:
    """The optimal transmission b* at these times. (8)"""
    _, beta, cap, _ = _symbols(p)
    (start, end), at = switching_times(p), np.asarray(times, dtype=float)
    return beta / (1 + beta * cap * np.where((start <= at) & (at < end), end - at, 0.0))


def cost(p: ec.Parameters) -> float:
    """The least cost c*(γ)."""
    alpha, beta, cap, _ = _symbols(p)
    return beta / alpha * max(free_peak(p) / cap - 1, 0.0)


def cap_price(p: ec.Parameters) -> float:
    """The derivative of c* with respect to γ."""
    alpha, beta, cap, _ = _symbols(p)
    return -beta / alpha * free_peak(p) / cap**2 if free_peak(p) > cap else 0.0


def flatten_the_curve(p: ec.Parameters) -> Flattening:
    """The constant transmission whose peak is the cap, lifted at the first safe date."""
    alpha, beta, cap, first = _symbols(p)
    if free_peak(p) <= cap:
        return Flattening(beta, 0.0, 0.0)
    threshold = _root(lambda each: _peak(1 - first, first, each) - cap, alpha / beta, 1 - first)
    rate, last = alpha / threshold, float(never_infected(1 - first, first, threshold))
    if _peak(last, 0.0, alpha / beta) >= cap:
        return Flattening(rate, math.inf, math.inf)
    depletion = _root(
        lambda each: _peak(*_orbit(first, threshold, each), alpha / beta) - cap,
        math.log((1 - first) / threshold),
        math.log((1 - first) / max(last, alpha / beta)),
    )
    until = _time_to(depletion, alpha, rate, first)
    return Flattening(rate, until, (beta - rate) * until)


def never_infected(x: ArrayLike, y: ArrayLike, threshold: float) -> Array:
    """x(∞) from the state (x, y) under a constant transmission, of which `threshold` is α/b."""
    argument = -np.divide(x, threshold) * np.exp(-np.add(x, y) / threshold)
    # Rounding can push the argument past the branch point.
    return -threshold * lambertw(np.maximum(argument, np.nextafter(-1 / math.e, 0))).real


def cost_with_deaths(p: ec.Parameters) -> float:
    """The least C(b) + δ (1 − x(∞)) when a total lockdown may follow b*, for the linear cost."""
    beta, weight = _symbols(p)[1], p.death_weight

    def total(length: Array) -> Array:
        return beta * length + weight * (1 - _spared(p, length))

    return cost(p) + min(float(total(np.zeros(()))), _least(p, total))


def death_weight_threshold(p: ec.Parameters) -> float:
    """The largest δ at which no such lockdown pays."""
    beta, without = _symbols(p)[1], _spared(p, np.zeros(()))
    return _least(p, lambda length: beta * length / (_spared(p, length) - without))


def _spared(p: ec.Parameters, length: Array) -> Array:
    """x(∞) when b* is followed by a total lockdown of this length, from the moment that y starts to fall."""
    alpha, beta, cap, first = _symbols(p)
    infected = min(cap, free_peak(p)) * np.exp(-alpha * length)
    return never_infected(min(1 - first, alpha / beta), infected, alpha / beta)


def _least(p: ec.Parameters, function: Callable[[Array], Array]) -> float:
    """The minimum over the lockdown's length. A grid comes first, as there can be two local minima."""
    lengths = np.geomspace(1e-5, 30, 400) / p.recovery_rate
    best = int(function(lengths).argmin())
    around = lengths[max(best - 1, 0)], lengths[min(best + 1, len(lengths) - 1)]
    return float(minimize_scalar(function, bounds=around, method="bounded", options={"xatol": 1e-9}).fun)
