"""An epidemic in four age groups with a hospital, in people or shares and in days or weeks."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = {"r0": 2.0, "seed": 1e-4, "in_shares": False, "in_weeks": False, "stepped": False, "beds": 1e9}
PEOPLE = {"0-19": 1e6, "20-59": 2.5e6, "60-79": 1.2e6, "80+": 3e5}
ADMITTED = {"0-19": 0.002, "20-59": 0.02, "60-79": 0.08, "80+": 0.2}


def build(p):
    person, day = 1 / 5e6 if p.in_shares else 1, 7 if p.in_weeks else 1
    m = pyo.ConcreteModel()
    m.t, m.age = ContinuousSet(bounds=(0, p.horizon)), pyo.Set(initialize=list(PEOPLE))
    ec.unit("week" if p.in_weeks else "day", m.t)
    m.S, m.I, m.in_hospital, m.R, m.dead = (pyo.Var(m.t, m.age) for _ in range(5))
    m.lockdown = pyo.Var(m.t, bounds=(0, 0.7))
    for a, size in PEOPLE.items():
        m.S[0, a].fix((1 - p.seed) * size * person), m.I[0, a].fix(p.seed * size * person)

    def force(m, t, a):
        return day * p.r0 / 6 * (1 - m.lockdown[t]) * sum(m.I[t, :]) / (5e6 * person)

    ec.flow("infections", m.S, m.I, force)
    ec.flow("admissions", m.I, m.in_hospital, {a: day * h / 6 for a, h in ADMITTED.items()})
    ec.flow("recovery", m.I, m.R, {a: day * (1 - h) / 6 for a, h in ADMITTED.items()})
    ec.flow("discharge", m.in_hospital, m.R, day * 0.08)
    ec.flow("dying", m.in_hospital, m.dead, day * 0.02)
    ec.control(m.lockdown, interval=7 / day)
    population = 5e6 if p.in_shares else None
    ec.people(m.S, m.R, infected=[m.I, m.in_hospital], dead=m.dead, population=population)
    ec.cap(m.in_hospital, p.beds * person, name="beds")
    ec.cost(m, "effort", running=lambda m, t: m.lockdown[t] ** 2, weight=day)
    if p.stepped:
        ec.stepped(m.t, 1)
    return m
