"""When to hold four weeks of lockdown, in spells of at least a fortnight, in the manner of Keeling et al. (2021). Made-up values."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = dict(r0=1.6)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.E, m.I, m.R = (pyo.Var(m.t) for _ in range(4))
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))
    m.S[0].fix(0.998)
    m.E[0].fix(0.001)
    m.I[0].fix(0.001)
    ec.flow("infection", m.S, m.E, lambda m, t: p.r0 / 5 * (1 - 0.6 * m.lockdown[t]) * m.I[t])
    ec.flow("onset", m.E, m.I, 1 / 4)
    ec.flow("recovery", m.I, m.R, 1 / 5)
    ec.people(m.S, m.R, infected=[m.E, m.I])
    ec.cost(m, "prevalence", peak=m.I)
    return m
