"""Section 4: daily rates, the transmission coefficient and the first cohorts, from whole-infection shares."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import epicontrol as ec

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Calibration:
    """Arrays have one entry for each age group; `first_cohorts` has a column for each infection day."""

    population: float
    susceptible: Array
    admission: Array
    mortality: Array
    transmission: Array
    first_cohorts: Array


def calibrate(p: ec.Parameters) -> Calibration:
    first, last = p.first_infectious_day, p.infection_days
    if last < first + 2:
        raise ec.InputError(
            f"parameters.infection_days must be at least first_infectious_day + 2 = {first + 2}."
        )
    population, susceptible = _population(p)
    hospitalised, infected = np.array(p.hospitalised_share), np.array(p.initial_infected)
    admission = 1 - (1 - hospitalised) ** (1 / (last - first))  # (4.4)
    mortality = 1 - (1 - np.array(p.hospital_fatality)) ** (1 / (last - first - 1))  # (4.5)
    if (mortality * (1 + p.overload_mortality_factor)).max() > 1:
        raise ec.InputError("parameters.overload_mortality_factor makes the daily death rate exceed 1.")
    if infected.sum() == 0 and p.transmission is None:
        raise ec.InputError(
            "parameters.initial_infected is zero everywhere, so there is nothing to calibrate on."
        )

    day = np.arange(1, last + 1)
    decay = np.exp(-p.growth_rate * day)
    published = p.calibration == "published"
    # The paper's tables follow from the whole-infection share in (4.9) and (4.10), where the text has the daily rate.
    profile = (1 - (hospitalised if published else admission))[:, None] ** np.maximum(day - first, 0) * decay
    newest = infected / profile.sum(axis=1)  # (4.9)
    infectious = newest @ profile[:, first - 1 :].sum(axis=1)  # (4.10)
    if published:
        profile = (1 - admission)[:, None] ** np.maximum(day - first - 1, 0) * decay * np.exp(p.growth_rate)
    transmission = (
        newest / (infectious * susceptible) if p.transmission is None else np.array(p.transmission)
    )  # (4.11)
    return Calibration(population, susceptible, admission, mortality, transmission, newest[:, None] * profile)


def _population(p: ec.Parameters) -> tuple[float, Array]:
    population, shares = p.population, p.population_share
    if "data" in (population, shares):
        if p.data.population is None:
            raise ec.InputError("data.population is missing, though a parameter is to be read from it.")
        counts = ec.read_pyramid(p.data.population).counts(p.age_groups)
        population = counts.sum() if population == "data" else population
        shares = counts / counts.sum() if shares == "data" else shares
    if sum(shares) > 1.001:
        raise ec.InputError(f"parameters.population_share sums to {sum(shares):g}, which is more than 1.")
    return float(population), np.array(shares)
