"""The same epidemic in regions that visit each other, with their own restrictions and one supply of doses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.general import allocation, inputs, model, vaccination
from epicontrol.models.general.inputs import Array

PARAMETERS = (*vaccination.PARAMETERS, "general.regions.csv")
DATA = {**model.DATA, "regions": "regions_france.csv", "coupling": "regions_france_stays.csv"}
DEFAULTS, PARETO, SIZE_KEYS = vaccination.DEFAULTS, model.PARETO, model.SIZE_KEYS


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    regions = ec.read_regions(p.data.regions, p.data.coupling)
    national, people = inputs.age_groups(p), _people(p, regions)
    groups: model.Groups = {
        (age, region): replace(group, people=float(people[row, column]))
        for column, (age, group) in enumerate(national.items())
        for row, region in enumerate(regions.labels)
    }
    m = model.states_and_levers(p, groups)
    _start(m, p, groups, regions, people.sum(axis=1))
    _force(m, p, people, regions.coupling)
    model.disease(m, p, groups)
    _beds(m, p, people.sum(axis=1))
    model.costs(m, p, groups)
    (vaccination.campaign if p.allocation == "optimised" else allocation.by_rule)(m, p, groups)
    return m


def _people(p: ec.Parameters, regions: Any) -> Array:
    """By region and age."""
    people = regions.counts(p.age_groups)
    if (people == 0).any():
        row, column = np.argwhere(people == 0)[0].tolist()
        raise ec.InputError(
            f"parameters.age_groups has nobody in {p.age_groups[column]} in {regions.labels[row]}. "
            "Use wider bands."
        )
    return people if p.population == "data" else people * (p.population / people.sum())


def _start(m: Any, p: ec.Parameters, groups: model.Groups, regions: Any, sizes: Array) -> None:
    """The parameters give the shares of the whole population, and the regions' cases spread them."""

    def shares(name: str, cases: Array | None) -> dict[str, Any]:
        relative = np.ones(len(sizes)) if cases is None else cases / cases.sum() / (sizes / sizes.sum())
        if p[name] * float(relative.max()) > 1:
            raise ec.InputError(
                f"parameters.{name} is too high: spread by the regions' cases, it would take in more than "
                f"everyone in {regions.labels[relative.argmax()]}. The most is {1 / relative.max():.3g}."
            )
        return {label: p[name] * each for label, each in zip(regions.labels, relative.tolist(), strict=True)}

    infected = shares("initial_infected", regions.recent_cases)
    immune = shares("initial_immune", regions.past_cases)
    for (a, r), group in groups.items():
        others = (1 - infected[r]) * group.people
        m.exposed[0, a, r].fix(infected[r] * group.people)
        m.recovered[0, a, r].fix(immune[r] * others)
        m.susceptible[0, a, r].fix((1 - immune[r]) * others)


def _force(m: Any, p: ec.Parameters, people: Array, coupling: Array) -> None:
    """People meet those who are in the same place, residents or visitors, under that place's restrictions.

    Everyone has the country's contacts for their age, so that each region alone would have the same R0.
    """
    labels, national, present = list(m.region), people.sum(axis=0), coupling.T @ people
    scale = {
        (a, q): float(national[column] / present[row, column])
        for column, a in enumerate(m.age)
        for row, q in enumerate(labels)
    }

    def nonzero(matrix: Array) -> dict[str, list[tuple[str, float]]]:
        rows = zip(labels, matrix.tolist(), strict=True)
        return {r: [(q, share) for q, share in zip(labels, row, strict=True) if share] for r, row in rows}

    visits, visitors = nonzero(coupling), nonzero(coupling.T)

    @m.Expression(m.t, m.age, m.region)
    def _met(m: Any, t: float, a: str, q: str) -> Any:
        """The cases that the country would have, were it all like this place."""
        return scale[a, q] * sum(share * m.infectious[t, a, r] for r, share in visitors[q])

    m._local_force = model.force(p, m._met, national)

    @m.Expression(m.t, m.age, m.region)
    def _force(m: Any, t: float, a: str, r: str) -> Any:
        return sum(share * m._local_force[t, a, q] for q, share in visits[r])


def _beds(m: Any, p: ec.Parameters, sizes: Array) -> None:
    population = float(sizes.sum())
    model.beds(m, p, population)
    if p.shared_beds or len(sizes) == 1:
        return
    share = dict(zip(m.region, (sizes / population).tolist(), strict=True))

    def within(patients: Any, beds: Any) -> Any:
        def rule(m: Any, t: float, r: str) -> Any:
            return sum(patients[t, a, r] for a in m.age) <= share[r] * beds

        return pyo.Constraint(m.t, m.region, rule=rule)

    capacity = p.hospital_capacity
    if capacity is None:
        capacity = p.free_bed_share * p.beds_per_1000 * population / 1000
    m.regional_beds = within(m.in_hospital, capacity)
    if p.icu_capacity is not None:
        m.regional_icu_beds = within(m.in_icu, p.icu_capacity)
