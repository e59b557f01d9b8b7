"""An epidemic by age with hospital care. States are people; the numbers are those of docs/general.md.

Each rule takes the age group `a`, and then `*r`, which is empty here and is the region in a model by region.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec
from epicontrol.models.general import inputs
from epicontrol.models.general.inputs import AgeGroup

PARAMETERS = ("general.csv", "general.rollout.csv")
DATA = {
    **dict.fromkeys(("population", "life_table", *(f"{setting}_contacts" for setting in inputs.SETTINGS))),
    "severity": "general_covid19_severity.csv",
}
DEFAULTS = {
    "country": "FRA",
    "horizon": 546,
    "aftermath": 182,
    "solver": {"method": "shooting"},
}
PARETO = ("parameters.restriction_cost", 0.05, 2)
SIZE_KEYS = ("age_groups",)

LEVERS = {"school": "school_closure", "work": "work_restriction", "other": "social_distancing"}
DAYS_A_YEAR = 365.25

Groups = Mapping[tuple[str, ...], AgeGroup]
"""By `(age,)`, or by `(age, region)`."""
Rule = Callable[..., Any]


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m, _ = one_population(p)
    steady_rollout(m, p)
    return m


def one_population(p: ec.Parameters) -> tuple[pyo.ConcreteModel, Groups]:
    """Everything but the vaccine."""
    groups: Groups = {(label,): group for label, group in inputs.age_groups(p).items()}
    people = [group.people for group in groups.values()]
    m = states_and_levers(p, groups)
    m._force = force(p, m.infectious, people)
    disease(m, p, groups)
    beds(m, p, sum(people))
    costs(m, p, groups)
    return m, groups


def states_and_levers(p: ec.Parameters, groups: Groups, seeds: Mapping[Any, float] | None = None) -> Any:
    """`seeds` has the people infected at the start in each group, by default the same share of each."""
    m = pyo.ConcreteModel("general")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.age = pyo.Set(initialize=p.age_groups)
    if labels := list(dict.fromkeys(region for _, *r in groups for region in r)):
        m.region = pyo.Set(initialize=labels)
    index = (m.t, m.age, *regions(m))

    m.susceptible = pyo.Var(*index)  # S
    m.exposed = pyo.Var(*index, doc="infected, not yet infectious")  # E
    m.infectious = pyo.Var(*index)  # I
    m.severely_ill = pyo.Var(*index, doc="severely ill, not yet admitted")  # P
    m.in_ward = pyo.Var(*index, doc="patients in a ward")  # W
    m.in_icu = pyo.Var(*index, doc="patients in intensive care")  # C
    m.recovered = pyo.Var(*index)  # R
    m.protected = pyo.Var(*index, doc="protected by the vaccine")  # V
    m.dead = pyo.Var(*index)  # D
    for key, group in groups.items():
        infected = p.initial_infected * group.people if seeds is None else seeds[key]
        immune = p.initial_immune * (group.people - infected)
        m.susceptible[0, *key].fix(group.people - infected - immune)
        m.exposed[0, *key].fix(infected)
        m.recovered[0, *key].fix(immune)

    for name in LEVERS.values():  # u, from none to the strictest
        m.add_component(name, pyo.Var(m.t, *regions(m), bounds=(0, 1)))
        ec.control(m.component(name), interval=14)
    return m


def regions(m: Any) -> list[Any]:
    """The index sets after age."""
    return [m.region] if hasattr(m, "region") else []


def force(p: ec.Parameters, cases: Any, people: Any) -> Any:
    """(1). Each pair keeps its contacts, so those of the dead are lost and not replaced."""
    rate = p.r0 / p.infectious_days
    return ec.force_of_infection(cases, inputs.contacts(p), people, rate, cut=cuts(p), living=sum(people))


def cuts(p: ec.Parameters) -> dict[str, Rule]:
    """The share of each setting's contacts that is prevented. Distancing also stops visits to homes."""
    return {
        "home": lambda m, t, a, *r: p.home_cut * m.social_distancing[t, *r],
        "school": lambda m, t, a, *r: p.school_cut * m.school_closure[t, *r],
        "work": lambda m, t, a, *r: p.work_cut * m.work_restriction[t, *r],
        "other": lambda m, t, a, *r: p.other_cut * m.social_distancing[t, *r],
    }


def disease(m: Any, p: ec.Parameters, groups: Groups, fatality: Rule | None = None) -> None:
    """The course of an infection, given `m._force`. Each exit's rate is its share over the time spent.

    `fatality(t, state, group)` is a patient's chance of dying, if that is not always the group's own.
    """
    dying = fatality or (lambda t, state, group: group.patient_fatality)

    def leave(name: str, source: Any, target: Any, days: Any, share: Callable[[AgeGroup], Any]) -> None:
        ec.flow(name, source, target, lambda m, t, *key: share(groups[key]) / days)

    def die(name: str, source: Any, days: Any) -> None:
        ec.flow(name, source, m.dead, lambda m, t, *key: dying(t, source, groups[key]) / days)

    def survive(name: str, source: Any, days: Any) -> None:
        ec.flow(name, source, m.recovered, lambda m, t, *key: (1 - dying(t, source, groups[key])) / days)

    ec.flow("new_infections", m.susceptible, m.exposed, lambda m, t, *key: m._force[t, *key] + p.importation)
    leave("onset", m.exposed, m.infectious, p.latent_days, lambda g: 1)
    leave("worsening", m.infectious, m.severely_ill, p.infectious_days, lambda g: g.hospitalised)
    leave("ward_admissions", m.severely_ill, m.in_ward, p.days_to_admission, lambda g: 1 - g.icu)
    leave("icu_admissions", m.severely_ill, m.in_icu, p.days_to_admission, lambda g: g.icu)
    die("ward_deaths", m.in_ward, p.ward_days)
    die("icu_deaths", m.in_icu, p.icu_days)
    leave("mild_recoveries", m.infectious, m.recovered, p.infectious_days, lambda g: 1 - g.hospitalised)
    survive("ward_discharges", m.in_ward, p.ward_days)
    survive("icu_discharges", m.in_icu, p.icu_days)

    def total(name: str, first: str, second: str, doc: str | None = None) -> None:
        def rule(m: Any, *at: Any) -> Any:
            return m.component(first)[at] + m.component(second)[at]

        m.add_component(name, pyo.Expression(m.t, m.age, *regions(m), rule=rule, doc=doc))

    total("in_hospital", "in_ward", "in_icu", "patients in hospital")
    total("hospital_admissions", "ward_admissions", "icu_admissions")
    total("new_deaths", "ward_deaths", "icu_deaths")

    infected = [m.exposed, m.infectious, m.severely_ill, m.in_ward, m.in_icu]
    ec.people(m.susceptible, m.recovered, m.protected, infected=infected, dead=m.dead)
    ec.unit("people", m.in_hospital)
    ec.unit("people per day", m.hospital_admissions, m.new_deaths)
    population = sum(group.people for group in groups.values())
    ec.measure(m, "population", final=lambda m, t: population, unit="people")
    ec.measure(m, "infections", running=m.new_infections, unit="people")


def hospital_capacity(p: ec.Parameters, population: float) -> Any:
    if p.hospital_capacity is None:
        return p.free_bed_share * p.beds_per_1000 * population / 1000
    return p.hospital_capacity


def beds(m: Any, p: ec.Parameters, population: float) -> None:
    ec.cap(m.in_hospital, hospital_capacity(p, population), name="hospital_capacity")
    if p.icu_capacity is not None:
        ec.cap(m.in_icu, p.icu_capacity, name="icu_capacity")


def vaccinate(m: Any, p: ec.Parameters, coverage: Rule, pace: Rule) -> None:
    """(2), from rules `(m, t, a, *r)` for the share of a group that has had a dose, and its daily rise.

    A dose protects fully or not at all. It is given once, and regardless of past infection.
    """

    def rate(m: Any, t: float, *key: str) -> Any:
        return p.vaccine_efficacy * pace(m, t, *key) / (1 - p.vaccine_efficacy * coverage(m, t, *key))

    ec.flow("immunisation", m.susceptible, m.protected, rate)


def rollout_pace(p: ec.Parameters, t: float) -> Any:
    """The share of each group that gets a dose in a day."""
    return p.uptake / p.rollout_days if p.vaccine_day <= t < p.vaccine_day + p.rollout_days else 0


def steady_rollout(m: Any, p: ec.Parameters) -> None:
    """A vaccine that reaches every group at one pace. It is no lever, so it goes on in the aftermath."""

    def coverage(m: Any, t: float, *key: str) -> Any:
        return rollout_pace(p, t) * (t - p.vaccine_day)

    vaccinate(m, p, coverage, lambda m, t, *key: rollout_pace(p, t))


def costs(m: Any, p: ec.Parameters, groups: Groups) -> None:
    """(3), in years of life."""

    def years_lost(m: Any, t: float) -> Any:
        return sum(group.years_lost * m.new_deaths[t, *key] for key, group in groups.items())

    price = p.restriction_cost * sum(group.people for group in groups.values()) / DAYS_A_YEAR
    restriction = strictness(p, groups)
    ec.cost(m, "years_of_life_lost", running=years_lost, unit="year")
    ec.cost(m, "restriction", running=restriction, weight=price, unit="day")
    ec.measure(m, "days_of_restriction", running=restriction, unit="day")
    ec.measure(m, "years_of_life_lost", running=years_lost, unit="year")


def strictness(p: ec.Parameters, groups: Groups) -> Rule:
    """A rule for the weighted mean of the levers' squares, as the cheapest contacts are given up first."""
    population = sum(group.people for group in groups.values())
    shares = {tuple(r): 0.0 for _, *r in groups}
    for (_, *r), group in groups.items():
        shares[tuple(r)] += group.people / population
    weights = {lever: p[f"{setting}_weight"] for setting, lever in LEVERS.items()}
    if not sum(weights.values()):
        raise ec.InputError("parameters.school_weight, work_weight and other_weight cannot all be 0.")

    def restriction(m: Any, t: float) -> Any:
        return sum(
            share * weight * m.component(lever)[t, *r] ** 2
            for r, share in shares.items()
            for lever, weight in weights.items()
        ) / sum(weights.values())

    return restriction
