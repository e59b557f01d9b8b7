"""The dates of two short measles campaigns in a seasonal population. Made-up values; time is in years."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = dict(r0=15.0, gamma=26.0, mu=0.035, routine=0.7, season=0.2, coverage=0.5)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R = (pyo.Var(m.t) for _ in range(3))
    m.first, m.second = pyo.Var(bounds=(0.1, 7.9), initialize=3), pyo.Var(bounds=(0.1, 7.9), initialize=6)
    for x, v in ((m.S, 0.05), (m.I, 1e-4), (m.R, 0.9499)):
        x[0].fix(v)
        ec.flow(f"death_{x.name}", x, None, p.mu)
    width, dose = 0.02, -math.log(1 - p.coverage)
    ec.flow("birth", None, m.S, total=p.mu * (1 - p.routine))
    ec.flow("routine", None, m.R, total=p.mu * p.routine)
    ec.flow(
        "infection",
        m.S,
        m.I,
        lambda m, t: p.r0 * p.gamma * (1 + p.season * pyo.cos(2 * math.pi * t)) * (m.I[t] + 1e-6),
    )
    ec.flow("recovery", m.I, m.R, p.gamma)
    ec.flow(
        "campaign",
        m.S,
        m.R,
        lambda m, t: (
            dose
            / (width * math.sqrt(2 * math.pi))
            * sum(pyo.exp(-(((t - c) / width) ** 2) / 2) for c in (m.first, m.second))
        ),
    )
    ec.unit("year", m.t)
    ec.cost(m, "cases", running=m.infection, weight=1000)
    return m
