"""Treatment of an endemic SIS infection with discounting, in the manner of Goldman and Lightwood (2002). Made-up values."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = dict(beta=1.0, gamma=0.5, alpha=0.6, price=5.0, rho=0.05, start=0.5)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.I, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
    m.dI = DerivativeVar(m.I)
    m.I[0].fix(p.start)
    m.eq = pyo.Constraint(
        m.t, rule=lambda m, t: m.dI[t] == m.I[t] * (p.beta * (1 - m.I[t]) - p.gamma - p.alpha * m.u[t])
    )
    ec.cost(m, "illness", running=m.I, discount=p.rho)
    ec.cost(m, "treatment", running=lambda m, t: m.u[t] * m.I[t], weight=p.price, discount=p.rho)
    return m
