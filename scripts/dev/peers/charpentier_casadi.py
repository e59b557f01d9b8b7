"""The Charpentier lockdown in CasADi: one day of Radau collocation, mapped over the horizon."""

import casadi as ca
import numpy as np

from peers import charpentier_case as case
from peers.ipopt import minimise
from peers.policy import Policy


def one_day(points: list[float]) -> ca.Function:
    """From the state at dawn and the day's unknowns to its residuals, its ICU excess and its cost."""
    slopes, _, weights = ca.collocation_coeff(points)
    dawn, lockdown = ca.SX.sym("dawn", len(case.STATES)), ca.SX.sym("lockdown")
    overflow, states = ca.SX.sym("overflow", len(points)), ca.SX.sym("states", len(case.STATES), len(points))
    derivatives = ca.horzcat(dawn, states) @ slopes
    residuals, cost = [], 0
    for p in range(len(points)):
        changes, running_cost = case.rates(ca.vertsplit(states[:, p]), lockdown, overflow[p])
        residuals.append(derivatives[:, p] - ca.vertcat(*changes))
        cost += weights[p] * running_cost
    constraints = ca.vertcat(*residuals, states[-1, :].T - 1 - overflow)
    return ca.Function("day", [dawn, ca.veccat(lockdown, overflow, states)], [constraints, cost])


def solve() -> Policy:
    days, size, count = case.DAYS, len(case.STATES), case.RADAU_POINTS
    points = ca.collocation_points(count, "radau")
    day = one_day(points)
    unknowns = ca.SX.sym("unknowns", day.size1_in(1), days)
    # The last Radau point is the end of the day, so the days need no constraint to join them.
    constraints, costs = day.map(days)(ca.horzcat(case.INITIAL, unknowns[-size:, :-1]), unknowns)

    times = np.r_[0, np.add.outer(np.arange(days), points).ravel()]
    start = case.simulate(case.GUESS, times)[1:].reshape(days, count, size)
    values, objective, iterations = minimise(
        {"x": ca.vec(unknowns), "f": ca.sum2(costs), "g": ca.vec(constraints)},
        case.IPOPT_OPTIONS,
        x0=np.c_[case.GUESS, np.maximum(start[:, :, -1] - 1, 0), start.reshape(days, -1)].ravel(),
        lbx=np.tile(np.r_[np.zeros(1 + count), case.LOWER * count], days),
        ubx=np.tile(np.r_[1, np.full(count + count * size, np.inf)], days),
        lbg=np.tile(np.r_[np.zeros(count * size), np.full(count, -np.inf)], days),
        ubg=0,
    )
    daily = values.reshape(days, -1)[:, 0].clip(0, 1)
    return Policy("lockdown", np.arange(days + 1.0), daily[None], ["all"], objective, iterations)
