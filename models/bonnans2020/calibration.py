"""Section 4: rates, the transmission coefficient and the first cohorts, from whole-infection shares."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import epicontrol as ec
from epicontrol.models.bonnans2020.cells import Array, by_cell, chances

ByCell = dict[tuple[str, int], float]
"""By age group and cell, counted from 1."""

_UNEVEN = 1.1


@dataclass(frozen=True)
class Calibration:
    """`admission` and `mortality` are chances in one time step."""

    population: float
    susceptible: dict[str, float]  # y⁰
    first_cohorts: ByCell  # z⁰
    transmission: dict[str, float]  # δ
    infectiousness: dict[int, float]  # e
    admission: ByCell  # ν
    mortality: ByCell  # η


def calibrate(p: ec.Parameters) -> Calibration:
    first, last, step = p.first_infectious_day, p.infection_days, p.time_step
    if last < first + 2:
        raise ec.InputError(
            f"parameters.infection_days must be at least first_infectious_day + 2 = {first + 2}."
        )
    day = np.arange(1, last + 1)
    infectious = by_cell(day >= first, step) / step  # (4.1)
    admitting = by_cell((first <= day) & (day < last), step)
    dying = by_cell((first < day) & (day < last), step)
    # The last cell recovers whole, and the hospital is empty until a step after the first admissions.
    dying[: np.flatnonzero(admitting)[0] + 1] = 0
    admitting[-1] = dying[-1] = 0
    if not dying.any():
        raise ec.InputError(
            f"parameters.time_step is {step:g}, which leaves no step between admission and recovery."
        )
    population, susceptible = _population(p)
    transmission, first_cohorts = _early_growth(p, susceptible)
    return Calibration(
        population,
        by_group(p, susceptible),
        by_group_and_cell(p, [by_cell(cohorts, step) for cohorts in first_cohorts]),
        by_group(p, transmission),
        dict(enumerate(infectious.round(9).tolist(), 1)),
        by_group_and_cell(p, chances(p.hospitalised_share, admitting)),  # (4.4)
        mortality(p, dying),
    )


def mortality(p: ec.Parameters, exposure: Array) -> ByCell:
    """(4.5), with the risk spread over the cells in proportion to `exposure`."""
    usual = chances(p.hospital_fatality, exposure)
    if usual.max() * (1 + float(p.overload_mortality_factor)) > 1:
        raise ec.InputError(
            "parameters.overload_mortality_factor makes the chance of dying in one time step exceed 1. "
            f"With this hospital_fatality it can be at most {1 / usual.max() - 1:.3g}."
        )
    return by_group_and_cell(p, usual)


def by_group(p: ec.Parameters, values: Any) -> dict[str, float]:
    return dict(zip(p.age_groups, map(float, values), strict=True))


def by_group_and_cell(p: ec.Parameters, rows: Any) -> ByCell:
    return {
        (group, cell): float(value)
        for group, row in zip(p.age_groups, rows, strict=True)
        for cell, value in enumerate(row, 1)
    }


def _early_growth(p: ec.Parameters, susceptible: Array) -> tuple[Array, Array]:
    """δ, and z⁰ for each day of infection."""
    first, last = p.first_infectious_day, p.infection_days
    hospitalised, infected = np.array(p.hospitalised_share), np.array(p.initial_infected)
    if infected.sum() == 0 and p.transmission is None:
        raise ec.InputError(
            "parameters.initial_infected is zero everywhere, so there is nothing to calibrate on."
        )
    prevalence = infected / susceptible
    if p.transmission is None and prevalence.max() > _UNEVEN * prevalence.min():
        warnings.warn(
            "parameters.initial_infected is not in proportion to the sizes of the age groups. The "
            "calibration takes a group with fewer cases a head to be less susceptible, and one with none "
            "to be immune. If that is not meant, make them proportional or set parameters.transmission.",
            stacklevel=1,
        )
    day = np.arange(1, last + 1)
    decay = np.exp(-float(p.growth_rate) * day)
    admission = 1 - (1 - hospitalised) ** (1 / (last - first))  # (4.4)
    published = p.calibration == "published"
    # The paper's tables follow from ν̂ in (4.9) and (4.10), where its text has the daily rate.
    profile = (1 - (hospitalised if published else admission))[:, None] ** np.maximum(day - first, 0) * decay
    newest = infected / profile.sum(axis=1)  # (4.9)
    infectious = newest @ profile[:, first - 1 :].sum(axis=1)  # (4.10)
    if published:
        profile = (1 - admission)[:, None] ** np.maximum(day - first - 1, 0) * decay / decay[0]
    transmission = (
        newest / (infectious * susceptible) if p.transmission is None else np.array(p.transmission)
    )  # (4.11)
    return transmission, newest[:, None] * profile


def _population(p: ec.Parameters) -> tuple[float, Array]:
    population, shares = p.population, p.population_share
    if "data" in (population, shares):
        if p.data.population is None:
            raise ec.InputError("data.population is missing, though a parameter is to be read from it.")
        counts = ec.read_pyramid(p.data.population).counts(p.age_groups)
        population = counts.sum() if population == "data" else population
        shares = counts / counts.sum() if shares == "data" else shares
    if empty := [group for group, share in by_group(p, shares).items() if share == 0]:
        raise ec.InputError(f"parameters.age_groups has {empty[0]}, but data.population has nobody in it.")
    if sum(shares) > 1.001:
        raise ec.InputError(f"parameters.population_share sums to {sum(shares):g}, which is more than 1.")
    return float(population), np.array(shares)
