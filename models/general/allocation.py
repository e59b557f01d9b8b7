"""Simple rules that share doses among regions, to hold the optimised allocation against."""

from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.general import model
from epicontrol.models.general.inputs import _first_age
from epicontrol.models.general.vaccination import _HARD_TO_REACH

_TINY = 1e-6
"""Of a region's people a day. It keeps a ratio of two amounts defined when both are zero."""


def by_rule(m: Any, p: ec.Parameters, groups: model.Groups) -> None:
    """The campaign of `vaccination.py`, with only the doses that are sent out each day left to choose."""
    index = (m.t, m.age, m.region)
    population = sum(group.people for group in groups.values())
    m.waiting = pyo.Var(*index, doc="willing, not yet vaccinated")
    m.vaccinated = pyo.Var(*index)
    for key, group in groups.items():
        m.waiting[0, *key].fix(p.uptake * group.people)

    m.vaccination = pyo.Var(m.t, bounds=(0, p.daily_doses))  # The doses sent out, for each person.
    ec.control(m.vaccination, interval=14, start=float(p.vaccine_day))

    @m.Expression(*index)
    def _accepted(m: Any, t: float, *key: str) -> Any:
        return 1 - pyo.exp(-m.waiting[t, *key] / groups[key].people / _HARD_TO_REACH)

    _offer(m, p, groups)

    def pace(m: Any, t: float, *key: str) -> Any:
        return m._offered[t, *key] * m._accepted[t, *key] / groups[key].people

    def coverage(m: Any, t: float, *key: str) -> Any:
        return p.uptake - m.waiting[t, *key] / groups[key].people

    ec.flow("doses", m.waiting, m.vaccinated, total=lambda m, t, *key: groups[key].people * pace(m, t, *key))
    model.vaccinate(m, p, coverage, pace)
    m.doses_offered = pyo.Expression(m.t, rule=lambda m, t: m.vaccination[t], doc="doses offered each day")

    @m.Expression(m.t, doc="doses given so far")
    def doses_given(m: Any, t: float) -> Any:
        return sum(m.vaccinated[t, *key] for key in groups) / population

    ec.cap(m.doses_given, p.deliveries, name="deliveries")
    ec.unit("people", m.waiting, m.vaccinated)
    ec.unit("people per day", m.doses)
    ec.unit("doses per person", m.doses_given)
    ec.unit("doses per person per day", m.doses_offered, m.vaccination)
    ec.measure(m, "people_vaccinated", running=m.doses, unit="people")
    price = p.dose_cost * population / model.DAYS_A_YEAR
    ec.cost(m, "vaccination", running=m.doses_offered, weight=price, unit="doses per person")


def _offer(m: Any, p: ec.Parameters, groups: model.Groups) -> None:
    """`_offered` doses a day. A region serves its oldest first, and what it cannot use goes to the others."""
    ages = sorted(m.age, key=_first_age, reverse=True)
    people = {r: sum(groups[a, r].people for a in ages) for r in m.region}
    population = sum(people.values())

    @m.Expression(m.t, m.age, m.region)
    def _room(m: Any, t: float, a: str, r: str) -> Any:
        """The high power moves on from a group before many of its offers go unused."""
        return p.fastest_pace * groups[a, r].people * m._accepted[t, a, r] ** 4

    @m.Expression(m.t, m.region)
    def _claim(m: Any, t: float, r: str) -> Any:
        if p.allocation == "population":
            return people[r]
        return sum(m.new_infections[t, a, r] for a in ages) + _TINY**2 * people[r]

    m._claims = pyo.Expression(m.t, rule=lambda m, t: sum(m._claim[t, r] for r in m.region))
    m._region_room = pyo.Expression(m.t, m.region, rule=lambda m, t, r: sum(m._room[t, a, r] for a in ages))

    @m.Expression(m.t, m.region)
    def _first_round(m: Any, t: float, r: str) -> Any:
        due = population * m.vaccination[t] * m._claim[t, r] / m._claims[t]
        return m._region_room[t, r] * _filled(due, m._region_room[t, r], people[r])

    @m.Expression(m.t)
    def _second_round(m: Any, t: float) -> Any:
        taken, room = (sum(each[t, r] for r in m.region) for each in (m._first_round, m._region_room))
        return _filled(population * m.vaccination[t] - taken, room - taken, population)

    @m.Expression(m.t, m.age, m.region)
    def _offered(m: Any, t: float, a: str, r: str) -> Any:
        first = m._first_round[t, r]
        left = first + m._second_round[t] * (m._region_room[t, r] - first)
        for each in ages[: ages.index(a) + 1]:
            offered = m._room[t, each, r] * _filled(left, m._room[t, each, r], people[r])
            left = left - offered
        return offered


def _filled(doses: Any, room: Any, people: float) -> Any:
    """The share of the room that the doses fill: min(doses / room, 1), with the corner rounded."""
    doses, room = doses / people, room / people
    return doses / (doses**8 + room**8 + _TINY**8) ** 0.125
