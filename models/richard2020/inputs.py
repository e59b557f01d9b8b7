"""The data tables, on the model's age bands."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import epicontrol as ec

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Inputs:
    """One entry for each group; `contacts` is K, the daily rate of contact of a pair of people."""

    groups: tuple[str, ...]
    population: Array
    contacts: Array
    hospitalised: Array  # q
    fatality: Array  # d
    natural_mortality: Array  # μ_nat
    first_severe: Array


def read_inputs(p: ec.Parameters) -> Inputs:
    bands, pyramid = p.age_groups, ec.read_pyramid(p.data.population)
    population = pyramid.counts(bands)
    if not population.all():
        raise ec.InputError(
            f"parameters.age_groups has nobody in {bands[population.argmin()]}. Use wider bands."
        )
    hospitalised = ec.read_by_age(p.data.severity, "symptomatic_hospitalised", bands, pyramid, kind="rate")
    critical = ec.read_by_age(p.data.severity, "hospitalised_critical", bands, pyramid, kind="rate")
    mortality = ec.read_by_age(
        p.data.life_table,
        "death_probability",
        bands,
        pyramid,
        kind="rate",
        transform=lambda q: -np.log1p(-q) / 365,
    )
    patients = ec.read_by_age(p.data.initial_ages, "in_hospital_2020_03_18", bands, pyramid, kind="count")
    return Inputs(
        groups=bands,
        population=population,
        contacts=ec.read_contacts(p.data.contacts, bands, pyramid),
        hospitalised=hospitalised,
        fatality=critical / 2,  # Section 3.2: half of the critical cases die.
        natural_mortality=mortality,
        first_severe=p.initial_severe * patients / patients.sum(),
    )
