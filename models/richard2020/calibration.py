"""From the data to the equations' coefficients: the first cases (section 3.3) and α (appendix A)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import epicontrol as ec
from epicontrol.models.richard2020.cells import (
    MILD_ISOLATION,
    SEVERE_ISOLATION,
    WEIBULL_SCALE,
    infectiousness,
)
from epicontrol.models.richard2020.inputs import Array, Inputs, inhabited, read_inputs
from epicontrol.models.richard2020.subgroups import crossed

_LARGE_START = 0.01


@dataclass(frozen=True)
class Group:
    """The coefficients of one age band, or of one subgroup of it."""

    population: float
    first_infected: float
    severe_share: float  # (1 - p) q
    paucisymptomatic_share: float
    """Of the cases that are not severe."""
    death_rate: float  # γ_dir
    natural_mortality: float  # μ_nat
    contacts: Array
    """K with each group, times susceptibility and infectiousness: a row for each contact table."""


@dataclass(frozen=True)
class Calibration:
    groups: dict[str, Group]
    transmission_scale: Any  # α, which varies in time if R0 does
    population: float


def calibrate(p: ec.Parameters, contact_tables: Sequence[Any]) -> Calibration:
    pyramid = ec.read_pyramid(p.data.population)
    inputs = inhabited(p, crossed(p, pyramid, read_inputs(p, pyramid, contact_tables)))
    paucisymptomatic = float(p.paucisymptomatic_share)
    severe_share = (1 - paucisymptomatic) * inputs.hospitalised
    death_rate = -np.log1p(-inputs.fatality) / p.severe_days
    first_infected = _first_infected(p, inputs, severe_share)
    contacts = inputs.contacts * np.outer(inputs.susceptibility, inputs.infectiousness)
    susceptible = inputs.population - first_infected
    next_generation = susceptible[:, None] * contacts.sum(axis=0) * _lifetime_shedding(p, inputs, death_rate)
    radius = float(np.abs(np.linalg.eigvals(next_generation)).max())
    if radius == 0:
        raise ec.InputError(
            "parameters.r0 cannot be reached, as no chain of infection is possible. Look for zeros in the "
            "contacts, susceptibility and infectiousness."
        )
    groups = {
        label: Group(
            population=float(inputs.population[row]),
            first_infected=float(first_infected[row]),
            severe_share=float(severe_share[row]),
            paucisymptomatic_share=paucisymptomatic and paucisymptomatic / float(1 - severe_share[row]),
            death_rate=float(death_rate[row]),
            natural_mortality=float(inputs.natural_mortality[row]),
            contacts=contacts[:, row],
        )
        for row, label in enumerate(inputs.groups.tolist())
    }
    return Calibration(groups, p.r0 / radius, float(inputs.population.sum()))  # (A.5)


def _first_infected(p: ec.Parameters, inputs: Inputs, severe_share: Array) -> Array:
    """Each severe case stands for 1 / ((1 - p) q) infections."""
    file, severe = p.data.initial_ages, float(p.initial_severe)
    if severe == 0:
        return np.zeros_like(severe_share)
    if not inputs.patients.any():
        raise ec.InputError(f"{file.name}: is zero at every age, so it cannot share out the first cases.")
    possible = severe_share > 0
    patients = np.where(possible, inputs.patients, 0)
    if not patients.any():
        raise ec.InputError(
            f"{file.name}: has patients only at ages where {p.data.severity.name} sends nobody to hospital."
        )
    if moved := inputs.groups[inputs.patients > patients].tolist():
        file.warnings.append(
            f"{file.name}: has patients in {', '.join(moved)}, where {p.data.severity.name} sends nobody to "
            "hospital. The first cases were shared among the other groups."
        )
    infected = severe * patients / patients.sum() / np.where(possible, severe_share, 1)
    attack = infected / inputs.population
    if attack.max() >= 1:
        row = attack.argmax()
        raise ec.InputError(
            f"parameters.initial_severe is {severe:g}, which implies {infected[row]:,.0f} infected among the "
            f"{inputs.population[row]:,.0f} people of {inputs.groups[row]}. It must be below "
            f"{severe / attack[row]:.3g} for this population, and may be a fraction."
        )
    if (share := infected.sum() / inputs.population.sum()) > _LARGE_START:
        file.warnings.append(
            f"parameters.initial_severe is {severe:g}, so {share:.1%} of this population starts infected. "
            "Scale it to the population, with hospital_capacity and control_cost."
        )
    return infected


def _lifetime_shedding(p: ec.Parameters, inputs: Inputs, death_rate: Array) -> Array:
    """Ω: the infectiousness of one case in each group, integrated over its infection."""
    width, paucisymptomatic = 0.01, p.paucisymptomatic_share
    age = np.arange(width / 2, 4 * WEIBULL_SCALE, width)[:, None]
    ill = age - p.symptom_onset_days
    severe_left = np.exp(-death_rate * np.clip(ill, 0, p.severe_days) - np.maximum(ill - p.severe_days, 0))
    others_left = np.exp(-np.maximum(ill - p.mild_days, 0))
    severe = inputs.hospitalised * infectiousness(p, age, SEVERE_ISOLATION) * severe_left
    mild = (1 - inputs.hospitalised) * infectiousness(p, age, MILD_ISOLATION) * others_left
    silent = float(p.paucisymptomatic_infectiousness) * infectiousness(p, age) * others_left
    profile = (1 - paucisymptomatic) * (severe + mild) + paucisymptomatic * silent
    return width * (profile * np.exp(-inputs.natural_mortality * age)).sum(axis=0)
