"""Cholera with a reservoir, on the Haiti values of Lemos-Paiao, Silva and Torres (2017), with three controls and made-up prices."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = dict(
    births=24.4 * 7450 / 365000,
    mu=2.2493e-5,
    beta=0.8,
    kappa=1e6,
    omega=0.4 / 365,
    delta=0.05,
    eps=0.2,
    alpha1=0.015,
    alpha2=1e-4,
    eta=10.0,
    d=0.33,
)


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.Q, m.R, m.B = (pyo.Var(m.t) for _ in range(5))
    m.hygiene, m.quarantine, m.chlorine = (pyo.Var(m.t, bounds=(0, 0.9)) for _ in range(3))
    for x, v in ((m.S, 5750), (m.I, 1700), (m.B, 275e3)):
        x[0].fix(v)
    ec.flow("birth", None, m.S, total=p.births)
    ec.flow("infection", m.S, m.I, lambda m, t: (1 - m.hygiene[t]) * p.beta * m.B[t] / (p.kappa + m.B[t]))
    ec.flow("admission", m.I, m.Q, lambda m, t: p.delta + 0.2 * m.quarantine[t])
    ec.flow("recovery", m.Q, m.R, p.eps)
    ec.flow("waning", m.R, m.S, p.omega)
    for x, extra in ((m.S, 0), (m.I, p.alpha1), (m.Q, p.alpha2), (m.R, 0)):
        ec.flow(f"death_{x.name}", x, None, p.mu + extra)
    ec.flow("shedding", None, m.B, total=lambda m, t: p.eta * m.I[t])
    ec.flow("decay", m.B, None, lambda m, t: p.d + 0.5 * m.chlorine[t])
    ec.people(m.S, m.R, infected=[m.I, m.Q], conserved=False)
    ec.cost(m, "illness", running=m.I)
    ec.cost(
        m,
        "effort",
        running=lambda m, t: 500 * m.hygiene[t] ** 2 + 1000 * m.quarantine[t] ** 2 + 200 * m.chlorine[t] ** 2,
    )
    ec.measure(m, "infections", running=m.infection)
    return m
