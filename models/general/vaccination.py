"""The same epidemic, with a choice of who gets each delivery of vaccine."""

from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.general import model

PARAMETERS = ("general.csv", "general.vaccination.csv")
DATA, PARETO, SIZE_KEYS = model.DATA, model.PARETO, model.SIZE_KEYS
DEFAULTS = {key: value for key, value in model.DEFAULTS.items() if key != "solver"}
DOSES = "vaccination"

_HARD_TO_REACH = 0.05
"""Offers go unused once those who are still waiting are about this share of their group."""


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m, groups = model.one_population(p)
    campaign(m, p, groups)
    return m


def campaign(m: Any, p: ec.Parameters, groups: model.Groups) -> None:
    """`waiting` and `vaccinated` count the willing a second time, whatever their state of health."""
    index = (m.t, m.age, *model.regions(m))
    population = sum(group.people for group in groups.values())
    m.waiting = pyo.Var(*index, doc="willing, not yet vaccinated")
    m.vaccinated = pyo.Var(*index)
    for key, group in groups.items():
        m.waiting[0, *key].fix(p.uptake * group.people)

    m.vaccination = pyo.Var(*index, bounds=(0, p.fastest_pace))  # The share of a group offered a dose.
    ec.control(m.vaccination, interval=14, start=float(p.vaccine_day))

    def pace(m: Any, t: float, *key: str) -> Any:
        left = m.waiting[t, *key] / groups[key].people
        return m.vaccination[t, *key] * (1 - pyo.exp(-left / _HARD_TO_REACH))

    def coverage(m: Any, t: float, *key: str) -> Any:
        return p.uptake - m.waiting[t, *key] / groups[key].people

    ec.flow("doses", m.waiting, m.vaccinated, total=lambda m, t, *key: groups[key].people * pace(m, t, *key))
    model.vaccinate(m, p, coverage, pace)

    @m.Expression(m.t, doc="doses offered each day")
    def doses_offered(m: Any, t: float) -> Any:
        return sum(group.people * m.vaccination[t, *key] for key, group in groups.items()) / population

    @m.Expression(m.t, doc="doses given so far")
    def doses_given(m: Any, t: float) -> Any:
        return sum(m.vaccinated[t, *key] for key in groups) / population

    ec.cap(m.doses_given, p.deliveries, name="deliveries")
    ec.cap(m.doses_offered, p.daily_doses, name="daily_doses")
    ec.unit("people", m.waiting, m.vaccinated)
    ec.unit("people per day", m.doses)
    ec.unit("doses per person", m.doses_given)
    ec.unit("doses per person per day", m.doses_offered)
    ec.unit("per day", m.vaccination)
    ec.measure(m, "people_vaccinated", running=m.doses, unit="people")
    price = p.dose_cost * population / model.DAYS_A_YEAR
    ec.cost(m, "vaccination", running=m.doses_offered, weight=price, unit="doses per person")
