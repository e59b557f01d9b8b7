"""What a search among local optima found, and when a runner-up is worth showing beside the best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epicontrol.problem.plan import Plan
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.job import Optimum

SAME_COST = 2e-4
"""Optima whose costs are this close, relatively, are counted as one."""
_NEARLY_AS_GOOD = 0.05
"""A quite different plan is shown if it costs at most this share more than the best."""
_DIFFERENT_EFFORT = 0.25
_DIFFERENT_DATE = 0.1
_SLIGHT_EFFORT = 0.02
"""Effort below this share of the most that is possible is too slight to tell two plans apart."""


@dataclass(frozen=True)
class Findings:
    """The best optimum of a solve, and what its search met on the way."""

    best: Optimum
    optima: Sequence[tuple[float, int, str]] = ()
    """Each distinct optimum's objective, the number of starts that led to it, and the first of them."""
    surveyed: int = 0
    """How many starts the default search tried, beside the usual one."""
    alternative: Trajectory | None = None
    """The checked simulation of a quite different optimum that is nearly as good."""


def is_close_runner_up(cost: float, best: float) -> bool:
    """Whether an optimum costs a little more than the best.

    One that costs the same is not counted, as it differs only in choices that have no effect.
    """
    return SAME_COST * abs(best) < cost - best <= _NEARLY_AS_GOOD * abs(best)


def are_quite_different(plan: Plan, one: Policy, other: Policy) -> bool:
    """Whether two policies differ in kind: in how much is done, by which control, or in which season.

    Their efforts are added up over time and then compared, so pulses that only trade places are alike.
    """
    ranges = np.array([each.upper - each.lower for each in plan.system.statics])
    if (np.abs(one.statics - other.statics) > _DIFFERENT_DATE * ranges).any():
        return True
    if not plan.free.any():
        return False
    values = np.array([plan.project_policy(each) for each in (one, other)])
    spans = np.where(np.isfinite(plan.upper - plan.lower), plan.upper - plan.lower, np.abs(values).max())
    weights = np.divide(np.diff(plan.edges), spans, out=np.zeros(spans.shape), where=spans > 0)
    efforts = (values - plan.idle) * weights
    gap = np.abs(np.cumsum(efforts[0] - efforts[1], axis=1)).max(axis=1, initial=0.0).sum()
    slight = _SLIGHT_EFFORT * (plan.system.until - plan.first_decision_time)
    return bool(gap > _DIFFERENT_EFFORT * max(np.abs(efforts).sum(axis=(1, 2)).max(), slight))
