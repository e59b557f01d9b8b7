"""Employment as a state, with fatigue and crowded intensive care, after Caulkins et al. (2021). It has Skiba points in M."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = dict(M=15000.0, beta2=0.2, alpha=1 / 15, beds=0.0002, fatigue=0.05)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R, m.z = (pyo.Var(m.t) for _ in range(4))
    m.g = pyo.Var(m.t, bounds=(0.01, 1))
    m.u = pyo.Var(m.t, bounds=(-0.1, 0.1))
    m.dS, m.dI, m.dR, m.dz, m.dg = (DerivativeVar(x) for x in (m.S, m.I, m.R, m.z, m.g))
    for x, v in ((m.S, 0.999), (m.I, 0.001), (m.R, 0), (m.z, 0), (m.g, 1)):
        x[0].fix(v)
    mu, mu_i, phi = 0.01 / 365, 0.04 / 15 / 10, 0.001
    m.N = pyo.Expression(m.t, rule=lambda m, t: m.S[t] + m.I[t] + m.R[t])
    m.new = pyo.Expression(
        m.t,
        rule=lambda m, t: (
            p.beta2
            * (m.g[t] ** 2 + p.fatigue * 0.2 / 0.15 * m.z[t] * (1 - m.g[t] ** 2))
            * m.S[t]
            * m.I[t]
            / m.N[t]
        ),
    )
    m.eS = pyo.Constraint(
        m.t, rule=lambda m, t: m.dS[t] == mu * m.N[t] - m.new[t] - mu * m.S[t] + phi * m.R[t]
    )
    m.eI = pyo.Constraint(m.t, rule=lambda m, t: m.dI[t] == m.new[t] - (p.alpha + mu + mu_i) * m.I[t])
    m.eR = pyo.Constraint(m.t, rule=lambda m, t: m.dR[t] == p.alpha * m.I[t] - (mu + phi) * m.R[t])
    m.ez = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == 0.15 * (1 - m.g[t]) - 0.2 * m.z[t])
    m.eg = pyo.Constraint(m.t, rule=lambda m, t: m.dg[t] == m.u[t])

    def deaths(m, t):
        need = 0.0225 * m.I[t]
        return 0.03 * need + 0.55 / 15 * pyo.log(1 + pyo.exp(5000 * (need - p.beds))) / 5000

    def lost(m, t):
        return 1 - (m.g[t] * (m.S[t] + m.R[t])) ** (2 / 3)

    ec.cost(m, "health", running=deaths, weight=p.M)
    ec.cost(m, "output", running=lost)
    ec.cost(m, "adjustment", running=lambda m, t: 3000 * m.u[t] ** 2)
    ec.cost(m, "salvage", final=lost, weight=365)
    return m
