"""The lowest peak from one intervention of 28 days whose start is chosen, after Morris et al. (2021)."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = dict(r0=3.0, gamma=1 / 14, tau=28.0)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R = (pyo.Var(m.t) for _ in range(3))
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.begin = pyo.Var(bounds=(50, 120), initialize=80)
    m.S[0].fix(1 - 1e-6)
    m.I[0].fix(1e-6)
    m.on = pyo.Expression(
        m.t, rule=lambda m, t: pyo.Expr_if(m.begin <= t, pyo.Expr_if(t <= m.begin + p.tau, 1, 0), 0)
    )
    ec.flow("infection", m.S, m.I, lambda m, t: p.r0 * p.gamma * (1 - m.on[t] * m.u[t]) * m.I[t])
    ec.flow("recovery", m.I, m.R, p.gamma)
    ec.people(m.S, m.R, infected=[m.I])
    ec.cost(m, "prevalence", peak=m.I)
    return m
