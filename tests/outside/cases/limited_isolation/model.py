"""The smallest outbreak with a limited stock of isolation, until half a case is left, after Hansen and Day (2011). Made-up values."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = dict(beta=0.0003, mu=0.1, stock=300.0)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R, m.Q = (pyo.Var(m.t) for _ in range(4))
    m.u = pyo.Var(m.t, bounds=(0, 0.1))
    m.S[0].fix(1000)
    m.I[0].fix(10)
    ec.flow("infection", m.S, m.I, lambda m, t: p.beta * m.I[t])
    ec.flow("removal", m.I, m.R, p.mu)
    ec.flow("isolation", m.I, m.Q, m.u)
    ec.free_horizon(m.t, 20, 400)
    m.over = pyo.Constraint(expr=m.I[p.horizon] == 0.5)
    m.supply = pyo.Constraint(expr=m.Q[p.horizon] <= p.stock)
    ec.cost(m, "cases", final=lambda m, t: 1000 - m.S[t])
    return m
