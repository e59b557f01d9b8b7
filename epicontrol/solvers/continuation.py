"""Meet a cap on the states by tightening it from almost no penalty, in short runs of L-BFGS-B.

An epidemic that presses on a stiff penalty moves in time very slowly, while under a soft one it finds its
timing at once. The multipliers stay at zero until then, since they would tie it to particular days.
"""

import time

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.solvers.common import Request
from epicontrol.solvers.lbfgsb import Objective, minimised, scipy_run
from epicontrol.transcription.interface import Answer
from epicontrol.transcription.single_shooting import MARGIN, SingleShooting

_ROUND = {"maxiter": 30, "maxcor": 15, "ftol": 2e-6}
_STIFFER = 10
_SETTLED = 1e-3
"""A round that gains less than this share of the objective is followed by an update of the penalty."""
_MOST_ROUNDS = 40


def by_continuation(
    problem: SingleShooting, first: Array, lower: Array, upper: Array, request: Request
) -> Answer | None:
    """None, with the problem as it was, if no wave presses on a cap or the caps are not met."""
    began, usual, zeros = time.perf_counter(), problem.stiffness, problem.multipliers
    history: list[float] = []

    def improved(point: Array, rescale: bool = True) -> tuple[Array, float, bool]:
        """The point after one round, the relative gain, and whether the round ended early."""
        before, gradient = problem(point)
        units = _curvature_units(problem, point, gradient, lower, upper) if rescale else 1.0
        found = minimised(problem, point, lower, upper, _ROUND, history, request, units)
        return found.x, (before - problem(found.x)[0]) / (abs(before) or 1.0), found.status != 1

    # A soft penalty leads to an early wave, so a start that heads for none, or for one at the horizon,
    # is left to go there.
    improved(first, rescale=False)
    if problem.update_multipliers() > 0 and not problem.multipliers[0][:, -1].any():
        problem.multipliers, point = zeros, first
        for power in (3, 2, 1):
            problem.stiffness = usual / _STIFFER**power
            point, _, _ = improved(point)
        problem.stiffness, point = usual, _shaken(problem, point, lower, upper)
        for _ in range(_MOST_ROUNDS):
            point, gain, ended = improved(point)
            if gain > _SETTLED:
                continue
            multipliers, gap = problem.multipliers, problem.update_multipliers()
            if gap <= MARGIN and ended:
                problem.multipliers = multipliers
                return Answer(point, np.zeros(0), np.nan, scipy_run(history, time.perf_counter() - began))
            problem.stiffness *= _STIFFER if gap > MARGIN else 1
    problem.stiffness, problem.multipliers = usual, zeros
    return None


def _curvature_units(
    objective: Objective, point: Array, gradient: Array, lower: Array, upper: Array
) -> Array:
    """Units that shorten the steps of the unknowns on which the gradient depends most steeply.

    Moving all the free unknowns together gives the row sums of the Hessian, from one more gradient.
    """
    nudge, free = 1e-5, (lower < point) & (point < upper)
    change = objective(np.minimum(point + nudge * free, upper))[1] - gradient
    return np.maximum(np.nan_to_num(np.abs(change) / nudge, posinf=1.0), 1) ** -0.5


def _shaken(problem: SingleShooting, point: Array, lower: Array, upper: Array) -> Array:
    """The policy with a random change on each interval, the same every time.

    Where pulses cost less than a steady lockdown, the steady one is a saddle that descent is slow to leave.
    """
    room = np.nan_to_num(np.minimum(point - lower, upper - point), posinf=0.0)
    return point + room * np.random.default_rng(0).uniform(-1, 1, len(problem.plan.edges))[problem.openings]
