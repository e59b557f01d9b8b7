"""A small epidemic, so that the stored folders stay small."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = {"r0": 2.4, "beds": 0.12, "names_infected": False}


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R = (pyo.Var(m.t) for _ in range(3))
    m.lockdown = pyo.Var(m.t, bounds=(0, 0.8))
    m.S[0].fix(0.99), m.I[0].fix(0.01)
    ec.flow("infection", m.S, m.I, lambda m, t: p.r0 / 3 * (1 - m.lockdown[t]) * m.I[t])
    ec.flow("recovery", m.I, m.R, 1 / 3)
    ec.control(m.lockdown, interval=7)
    # Naming the infected adds the long table of what follows the horizon.
    if p.names_infected:
        ec.people(m.S, m.R, infected=m.I, population=100_000)
    else:
        ec.people(m.S, m.I, m.R, population=100_000)
    ec.cap(m.I, p.beds, name="beds")
    ec.cost(m, "infections", final=lambda m, t: 1 - m.S[t], weight=5)
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t] ** 2)
    return m
