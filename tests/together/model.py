"""A small epidemic for trying every feature. Its parameters and costs are in days, whatever its unit."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = {"r0": 2.4, "vaccine_day": 42.0, "beds": 60_000.0, "time_unit": "day", "mixing": "one group"}


def build(p):
    days = {"day": 1, "week": 7}[p.time_unit]
    people = {"young": 6e5, "old": 4e5} if p.mixing == "two groups" else {"all ages": 1e6}
    harm = {"young": 0.5, "old": 1.75, "all ages": 1}
    m = pyo.ConcreteModel()
    m.t, m.age = ContinuousSet(bounds=(0, p.horizon)), pyo.Set(initialize=list(people))
    ec.unit(p.time_unit, m.t)
    m.S, m.I, m.R = (pyo.Var(m.t, m.age) for _ in range(3))
    m.lockdown = pyo.Var(m.t, m.age, bounds=(0, 0.8))
    for age, size in people.items():
        m.S[0, age].fix(0.999 * size), m.I[0, age].fix(0.001 * size)
    m.ill = pyo.Expression(m.t, rule=lambda m, t: sum(m.I[t, :]))

    ec.flow("infection", m.S, m.I, lambda m, t, a: days * p.r0 / 4 * (1 - m.lockdown[t, a]) * m.ill[t] / 1e6)
    ec.flow("recovery", m.I, m.R, days / 4)
    ec.flow("vaccination", m.S, m.R, lambda m, t, a: days * 0.015 if t >= p.vaccine_day / days else 0)
    ec.control(m.lockdown, interval=7 / days)
    ec.people(m.S, m.R, infected=m.I)
    ec.cap(m.ill, p.beds, name="beds")

    def effort(m, t):
        return days * sum(size / 1e6 * m.lockdown[t, age] ** 2 for age, size in people.items())

    ec.cost(m, "illness", running=lambda m, t: days * sum(harm[a] * m.I[t, a] for a in m.age), weight=5e-6)
    ec.cost(m, "lockdown", running=effort)
    return m
