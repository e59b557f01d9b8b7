"""A town of a million. Its parameters are in days, whatever its unit of time."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = {"r0": 2.0, "seed": 100.0, "beds": 40_000.0, "price": 50.0, "time_unit": "day"}


def build(p):
    days = {"day": 1, "week": 7}[p.time_unit]
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    ec.unit(p.time_unit, m.t)
    m.S, m.ill, m.R, m.D = (pyo.Var(m.t) for _ in range(4))
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))
    m.S[0].fix(1e6 - p.seed), m.ill[0].fix(p.seed)
    ec.flow("infection", m.S, m.ill, lambda m, t: days * p.r0 / 5 * (1 - m.lockdown[t]) * m.ill[t] / 1e6)
    ec.flow("recovery", m.ill, m.R, days * 0.99 / 5)
    ec.flow("death", m.ill, m.D, days * 0.01 / 5)
    ec.control(m.lockdown, interval=7 / days)
    ec.people(m.S, m.R, infected=m.ill, dead=m.D)
    ec.cap(m.ill, p.beds, name="beds")
    ec.cost(m, "deaths", final=m.D, unit="people")
    ec.cost(m, "lockdown", running=lambda m, t: days * m.lockdown[t] ** 2, weight=p.price, unit="day")
    return m
