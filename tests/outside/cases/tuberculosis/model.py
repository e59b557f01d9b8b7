"""Tuberculosis with two treatments at a linear cost, after Silva, Maurer and Torres (2017), without delays. Time is in years."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = dict(
    beta=100.0,
    mu=1 / 70,
    delta=12.0,
    phi=0.05,
    omega=0.0002,
    omega_r=0.00002,
    sigma=0.25,
    tau0=2.0,
    tau1=2.0,
    tau2=1.0,
    W=50.0,
)


def build(p):
    N = 30000
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.L1, m.I, m.L2, m.R = (pyo.Var(m.t) for _ in range(5))
    m.u1, m.u2 = pyo.Var(m.t, bounds=(0, 1)), pyo.Var(m.t, bounds=(0, 1))
    for name, v in dict(S=76, L1=36, I=5, L2=2, R=1).items():
        m.component(name)[0].fix(N * v / 120)
        ec.flow(f"death_{name}", m.component(name), None, p.mu)
    ec.flow("birth", None, m.S, total=p.mu * N)
    ec.flow("infection", m.S, m.L1, lambda m, t: p.beta * m.I[t] / N)
    ec.flow("reinfection_L2", m.L2, m.L1, lambda m, t: p.sigma * p.beta * m.I[t] / N)
    ec.flow("reinfection_R", m.R, m.L1, lambda m, t: p.sigma * p.beta * m.I[t] / N)
    ec.flow("fast", m.L1, m.I, p.phi * p.delta)
    ec.flow("slow", m.L1, m.L2, (1 - p.phi) * p.delta)
    ec.flow("reactivation", m.L2, m.I, p.omega)
    ec.flow("relapse", m.R, m.I, p.omega_r)
    ec.flow("cure_I", m.I, m.R, p.tau0)
    ec.flow("cure_L1", m.L1, m.R, lambda m, t: p.tau1 + 0.5 * m.u1[t])
    ec.flow("cure_L2", m.L2, m.R, lambda m, t: p.tau2 + 0.5 * m.u2[t])
    ec.unit("year", m.t)
    ec.people(m.S, m.R, infected=[m.L1, m.I, m.L2])
    ec.cost(m, "disease", running=lambda m, t: m.I[t] + m.L2[t])
    ec.cost(m, "treatment", running=lambda m, t: m.u1[t] + m.u2[t], weight=p.W)
    return m
