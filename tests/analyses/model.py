"""A small epidemic with deaths, in two groups, counted in any of the three ways that a model may use."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = {"r0": 2.4, "days_ill": 4.0, "fatality": 0.01, "beds": 0.06, "counted_in": "shares"}
PEOPLE = {"young": 60_000, "old": 40_000}


def build(p):
    sizes, population = {
        "shares": ({"young": 0.6, "old": 0.4}, 100_000),
        "shares of each group": ({"young": 1, "old": 1}, PEOPLE),
        "people": (PEOPLE, None),
    }[p.counted_in]
    total = sum(sizes.values())
    m = pyo.ConcreteModel()
    m.t, m.age = ContinuousSet(bounds=(0, p.horizon)), pyo.Set(initialize=list(sizes))
    m.S, m.I, m.R, m.D = (pyo.Var(m.t, m.age) for _ in range(4))
    m.lockdown = pyo.Var(m.t, bounds=(0, 0.8))
    for age, size in sizes.items():
        m.S[0, age].fix(0.999 * size), m.I[0, age].fix(0.001 * size)
    m.ill = pyo.Expression(m.t, rule=lambda m, t: sum(m.I[t, :]))

    ec.flow("infection", m.S, m.I, lambda m, t, a: p.r0 / p.days_ill * (1 - m.lockdown[t]) * m.ill[t] / total)
    ec.flow("recovery", m.I, m.R, (1 - p.fatality) / p.days_ill)
    ec.flow("death", m.I, m.D, p.fatality / p.days_ill)
    ec.control(m.lockdown, interval=7)
    ec.people(m.S, m.R, infected=m.I, dead=m.D, population=population)
    ec.cap(m.ill, p.beds * total, name="beds")
    ec.cost(m, "deaths", final=lambda m, t: sum(m.D[t, :]) / total, weight=500)
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t] ** 2)
    ec.measure(m, "infections", running=m.infection, unit="people" if population is None else "share")
    return m
