"""Shrink a problem without changing it: drop what is always zero or has no effect, and sum totals."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.system import SX, Array, System


@dataclass(frozen=True)
class Totals:
    """The objective as `final` at the horizon plus the time integral (or sum over steps) of `running`."""

    final: SX
    running: SX
    slopes: Array
    """The constant weight of each state whose increments went into `running`."""


def always_zero(system: System, dynamics: SX, seen_zero: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Of the states that were zero in simulations, those that no policy can move."""
    zero = seen_zero & [value.is_zero() for value in ca.vertsplit(system.initial)]
    while zero.any():
        rows = np.flatnonzero(zero).tolist()
        rates = ca.substitute(dynamics[rows], system.x[rows], ca.SX.zeros(len(rows)))
        moved = [row for row, rate in zip(rows, ca.vertsplit(rates), strict=True) if not rate.is_zero()]
        if not moved:
            break
        zero[moved] = False
    return zero


def as_totals(system: System, dynamics: SX, final: SX) -> Totals:
    """A state that only accumulates, and enters the objective linearly, is a running cost."""
    slopes, gradient = np.zeros(system.x.numel()), ca.densify(ca.gradient(final, system.x))
    running, constant = ca.SX(0), ca.SX(0)
    for row in np.flatnonzero(ca.which_depends(final, system.x, 1, False)).tolist():
        state, own = system.x[row], ca.jacobian(dynamics[row], system.x[row])
        if gradient[row].is_constant() and (own.is_one() if system.step else own.is_zero()):
            slopes[row] = float(gradient[row])
            running += slopes[row] * (
                ca.substitute(dynamics[row], state, ca.SX(0)) if system.step else dynamics[row]
            )
            constant += slopes[row] * system.initial[row]
    rows = np.flatnonzero(slopes).tolist()
    if rows:
        final = ca.substitute(final, system.x[rows], ca.SX.zeros(len(rows))) + constant
    return Totals(final, running, slopes)


def same_function(first: SX, second: SX, symbols: list[SX]) -> bool:
    """Whether two expressions agree at random points."""
    function = ca.Function("difference", symbols, [first, second], {"allow_free": True})
    if function.has_free():
        return False
    generator = np.random.default_rng(0)
    trials: list[Any] = [function(*(generator.random(each.numel()) for each in symbols)) for _ in range(3)]
    return all(abs(float(one - other)) <= 1e-12 * abs(float(one)) for one, other in trials)


def chord(cost: SX, dynamics: SX, control: SX, lower: float, upper: float) -> SX:
    """What to add to a cost that is concave in a control to make it the chord between the bounds, or zero.

    If the dynamics are affine in that control, switching fast between the bounds attains the chord, so the
    two problems have the same infimum; and the chord has none of the concave cost's local minima.
    """
    curvature = ca.hessian(cost, control)[0]
    concave = curvature.is_constant() and float(curvature) < 0
    if not (concave and np.isfinite(upper - lower) and ca.is_linear(dynamics, control)):
        return ca.SX(0)
    return -float(curvature) / 2 * (control - lower) * (control - upper)
