"""Miclo's example in Gekko: the cheapest cut in transmission that keeps the infected under a cap."""

import numpy as np

from peers.gekko_local import local_model, optimise, simulate_sir
from peers.policy import Policy

FREE_TRANSMISSION, RECOVERY = 1.0, 0.3
FIRST_INFECTED, INFECTED_CAP = 0.01, 0.2
HORIZON, INTERVALS = 30, 600
GUESS = 0.6  # a constant transmission that respects the cap


def solve() -> Policy:
    with local_model(np.linspace(0, HORIZON, INTERVALS + 1)) as m:
        b = m.MV(value=GUESS, lb=0, ub=FREE_TRANSMISSION)
        susceptible, infected = simulate_sir(GUESS, RECOVERY, FIRST_INFECTED, m.time)
        x, y = m.Var(value=susceptible, lb=0), m.Var(value=infected, lb=0, ub=INFECTED_CAP)
        cost = m.Var(value=0)
        m.Equation(x.dt() == -b * x * y)
        m.Equation(y.dt() == b * x * y - RECOVERY * y)
        m.Equation(cost.dt() == FREE_TRANSMISSION - b)
        return optimise(m, b, cost)
