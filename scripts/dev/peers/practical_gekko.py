"""The SIR practical in Gekko: linear cost, tau = 0.5, the infected counted in shares."""

import numpy as np

from peers.gekko_local import local_model, optimise, simulate_sir
from peers.policy import Policy

FREE_TRANSMISSION, RECOVERY = 0.32, 0.1
FIRST_INFECTED = 2e4 / 6.7e7
CONTROL_WEIGHT = 0.5
DAYS, INTERVALS = 90, 900
GUESS = FREE_TRANSMISSION / 2


def solve() -> Policy:
    with local_model(np.linspace(0, DAYS, INTERVALS + 1)) as m:
        u = m.MV(value=GUESS, lb=0, ub=FREE_TRANSMISSION)
        susceptible, infected = simulate_sir(GUESS, RECOVERY, FIRST_INFECTED, m.time)
        s, i = m.Var(value=susceptible, lb=0), m.Var(value=infected, lb=0)
        cost = m.Var(value=0)
        m.Equation(s.dt() == -u * s * i)
        m.Equation(i.dt() == u * s * i - RECOVERY * i)
        m.Equation(cost.dt() == CONTROL_WEIGHT * (FREE_TRANSMISSION**2 - u**2) / 2 + (1 - CONTROL_WEIGHT) * i)
        return optimise(m, u, cost)
