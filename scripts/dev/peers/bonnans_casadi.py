"""Bonnans test 4 in CasADi, with susceptibles, new infections and hospital load as the only states.

A cohort only shifts and shrinks, so each one is an expression of the last two weeks' unknowns.
"""

import casadi as ca
import numpy as np

from peers import bonnans_case as case
from peers.ipopt import minimise
from peers.policy import Policy


def solve() -> Policy:
    days, (groups, ages) = case.DAYS, case.INFECTED.shape
    lockdown, peak = ca.SX.sym("lockdown", 1, days), ca.SX.sym("peak")
    # Column k of each state is its value on day k + 1.
    susceptible = ca.SX.sym("susceptible", groups, days)
    new = ca.SX.sym("new", groups, days)
    load = ca.SX.sym("load", 1, days)

    # Each cell of infection age is the previous cell one day earlier: all days are built at once.
    overload = ca.repmat(case.saturation(ca.horzcat(0, load)), groups, 1)
    infected, hospital = ca.horzcat(case.INFECTED[:, 0], new), ca.SX(groups, days + 1)
    infectious, patients, deaths = 0, 0, 0
    for j in range(ages):
        infectious += case.INFECTIOUS[j] * ca.sum1(infected)
        patients += ca.sum1(hospital)
        if j + 1 < ages:
            admitted = case.ADMISSION[j] * infected
            dying = ca.diag(case.DEATH[:, j]) @ ((1 + overload) * hospital)
            deaths += ca.sum2(ca.sum1(dying[:, :-1]))
            infected = ca.horzcat(case.INFECTED[:, j + 1], ((1 - case.ADMISSION[j]) * infected)[:, :-1])
            hospital = ca.horzcat(ca.SX(groups, 1), (hospital + admitted - dying)[:, :-1])

    before = ca.horzcat(case.SUSCEPTIBLE, susceptible[:, :-1])
    force = ca.DM(case.TRANSMISSION) @ ((1 - lockdown) * ca.SX(infectious)[:, :-1])
    dynamics = ca.veccat(new - force * before, susceptible - before + new, load - ca.SX(patients)[:, 1:])
    cost = (case.PEAK_WEIGHT * peak + case.DEATH_WEIGHT * deaths) / case.PEOPLE
    cost += case.LOCKDOWN_WEIGHT * ca.sum2(lockdown)
    unknowns = ca.veccat(lockdown, peak, susceptible, new, load)

    start = case.simulate(case.GUESS)
    start_load = start.hospital[1:].sum(axis=(1, 2))
    states = unknowns.numel() - days
    values, objective, iterations = minimise(
        {"x": unknowns, "f": cost, "g": ca.veccat(dynamics, load - peak)},
        case.IPOPT_OPTIONS,
        x0=np.r_[
            case.GUESS,
            start_load.max(),
            start.susceptible[1:].ravel(),
            start.infected[1:, :, 0].ravel(),
            start_load,
        ],
        lbx=np.r_[np.zeros(days), np.full(states, -np.inf)],
        ubx=np.r_[np.full(days, case.MAX_LOCKDOWN), np.full(states, np.inf)],
        lbg=np.r_[np.zeros(dynamics.numel()), np.full(days, -np.inf)],
        ubg=0,
    )
    daily = values[:days].clip(0, case.MAX_LOCKDOWN)
    return Policy("lockdown", np.arange(days + 1.0), daily[None], ["all"], objective, iterations)
