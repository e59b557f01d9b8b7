"""The general model with a fair baseline and costs in money. The numbers are those of docs/economy.md."""

import math
from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.general import inputs, model
from epicontrol.models.general.inputs import AgeGroup
from epicontrol.models.general.model import DAYS_A_YEAR, Groups, Rule

PARAMETERS = (*model.PARAMETERS, "general.economy.csv")
DATA, DEFAULTS, SIZE_KEYS = model.DATA, model.DEFAULTS, model.SIZE_KEYS
_MONEY = ("closures", "caution", "sick_leave", "schooling", "care", "doses")
COST_EFFECTIVENESS = (tuple(f"cost_{part}" for part in (*_MONEY, "restriction")), "unweighted_health_lost")

_PUPILS, _WORKERS = (5, 19), (20, 64)
_SMOOTHING = 0.01
"""The optimiser sees the corner at which beds run out rounded over this share of them."""


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    groups: Groups = {(label,): group for label, group in inputs.age_groups(p).items()}
    people = [group.people for group in groups.values()]
    m = model.states_and_levers(p, groups)
    beds = _beds(m, p, sum(people))
    fatality = _overflow(m, p, beds)
    _caution(m, p, groups, fatality)
    m._force_without_caution = model.force(p, m.infectious, people)
    m._force = pyo.Expression(
        m.t, m.age, rule=lambda m, t, a: (1 - m.caution[t]) * m._force_without_caution[t, a]
    )
    model.disease(m, p, groups, fatality)
    for name, limit in beds.items():
        ec.cap(m.in_icu if name == "icu_capacity" else m.in_hospital, limit, name=name, hard=p.hard_caps)
    model.steady_rollout(m, p)
    _costs(m, p, groups)
    return m


def _beds(m: Any, p: ec.Parameters, population: float) -> dict[str, Any]:
    """Each capacity that there is. As a Param, its price counts the lives that a bed saves."""
    beds = {"hospital_capacity": model.hospital_capacity(p, population), "icu_capacity": p.icu_capacity}
    for name, limit in beds.items():
        if isinstance(limit, float):
            m.add_component(name, pyo.Param(initialize=limit, mutable=True))
            beds[name] = m.component(name)
    return {name: limit for name, limit in beds.items() if limit is not None}


def _overflow(m: Any, p: ec.Parameters, beds: dict[str, Any]) -> Rule:
    """(2). Return the rule for a patient's chance of dying. Every age is as likely to go without a bed."""

    def share_beyond(name: str, patients: Any) -> Any:
        if name not in beds:
            return 0
        excess = ec.positive_part(patients / beds[name] - 1, width=_SMOOTHING)
        return excess / (1 + excess)

    @m.Expression(m.t, doc="share of patients who have no bed")
    def without_bed(m: Any, t: float) -> Any:
        return share_beyond("hospital_capacity", sum(m.in_ward[t, a] + m.in_icu[t, a] for a in m.age))

    @m.Expression(m.t)
    def _without_intensive_care(m: Any, t: float) -> Any:
        beyond = share_beyond("icu_capacity", sum(m.in_icu[t, a] for a in m.age))
        return 1 - (1 - m.without_bed[t]) * (1 - beyond)

    def fatality(t: float, state: Any, group: AgeGroup) -> Any:
        usual, odds = group.patient_fatality, p.overflow_odds
        untreated = m._without_intensive_care[t] if state is m.in_icu else m.without_bed[t]
        return usual + untreated * (odds * usual / (1 + (odds - 1) * usual) - usual)

    return fatality


def _caution(m: Any, p: ec.Parameters, groups: Groups, fatality: Rule) -> None:
    """(3). People answer to the day's deaths, at once."""
    millions = sum(group.people for group in groups.values()) / 1e6

    @m.Expression(m.t, doc="share of contacts given up unprompted")
    def caution(m: Any, t: float) -> Any:
        toll = sum(
            fatality(t, state, group) * state[t, *key] / days
            for key, group in groups.items()
            for state, days in ((m.in_ward, p.ward_days), (m.in_icu, p.icu_days))
        )
        return p.caution_cut * toll / (toll + p.caution_deaths * millions)


def _costs(m: Any, p: ec.Parameters, groups: Groups) -> None:
    """(5) to (7), in dollars, all discounted to the start."""
    population, rate = sum(group.people for group in groups.values()), math.log1p(p.discount_rate)
    if p.value_of_year is not None and p.incomes_per_year != 1:
        raise ec.InputError(
            "parameters.value_of_year and incomes_per_year both give the value of a year. Set one."
        )
    value = p.incomes_per_year * p.income_per_person if p.value_of_year is None else p.value_of_year
    restriction, discount = model.strictness(p, groups), rate / DAYS_A_YEAR
    ec.cost(m, "health_lost", running=_health(p, groups, rate), weight=value, discount=discount, unit="QALY")
    for name, rule in zip(_MONEY, _money(p, groups), strict=True):
        ec.cost(m, name, running=rule, discount=discount, unit="dollars")
    price = value * p.restriction_cost * population / DAYS_A_YEAR
    ec.cost(m, "restriction", running=restriction, weight=price, discount=discount, unit="day")
    ec.measure(m, "days_of_restriction", running=restriction, unit="day")
    ec.measure(m, "value_of_year", final=lambda m, t: value, unit="dollars per QALY")


def _health(p: ec.Parameters, groups: Groups, rate: float) -> Rule:
    """(5). The quality-adjusted years that are lost each day, to death and to illness."""
    by_death = {
        key: quality * (-math.expm1(-rate * group.years_lost) / rate if rate else group.years_lost)
        for (key, group), quality in zip(groups.items(), p.quality_of_life, strict=True)
    }

    def years_lost(m: Any, t: float) -> Any:
        total = 0
        for key in groups:
            at = t, *key
            days = p.sick_loss * _at_home(m, p, at) + p.ward_loss * m.in_ward[at] + p.icu_loss * m.in_icu[at]
            total += by_death[key] * m.new_deaths[at] + days / DAYS_A_YEAR
        return total

    return years_lost


def _at_home(m: Any, p: ec.Parameters, at: tuple[Any, ...]) -> Any:
    """The days of sickness outside hospital that begin each day. A case's days all count at its onset."""
    return p.symptomatic_share * p.sick_days * m.onset[at]


def _money(p: ec.Parameters, groups: Groups) -> list[Rule]:
    """(6). A rule for each part's dollars a day, in the order of `_MONEY`."""
    people = [group.people for group in groups.values()]
    income = p.income_per_person / DAYS_A_YEAR
    output, pupils = income * sum(people), float(inputs.people_aged(p, *_PUPILS) @ people)
    working = inputs.people_aged(p, *_WORKERS)
    workers = float(working @ people)

    def closures(m: Any, t: float) -> Any:
        levers = model.LEVERS.items()
        return output * sum(p[f"{setting}_output"] * m.component(name)[t] ** 2 for setting, name in levers)

    def caution(m: Any, t: float) -> Any:
        return output * p.caution_output * m.caution[t] ** 2

    def sick_leave(m: Any, t: float) -> Any:
        shares = zip(groups, working.tolist(), strict=True)
        absent = sum(share * (_at_home(m, p, (t, *key)) + m.in_hospital[t, *key]) for key, share in shares)
        return output * absent / workers if workers else 0

    def schooling(m: Any, t: float) -> Any:
        return income * pupils * p.school_year_value * (1 - p.remote_learning) * m.school_closure[t]

    def care(m: Any, t: float) -> Any:
        return income * sum(p.ward_cost * m.in_ward[t, a] + p.icu_cost * m.in_icu[t, a] for a in m.age)

    def doses(m: Any, t: float) -> Any:
        return p.dose_price * sum(people) * model.rollout_pace(p, t)

    return [closures, caution, sick_leave, schooling, care, doses]
