"""The medium-cost case of Richard et al. (2020) on open French data, laid on a grid of infection age."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from peers.policy import Array

DATA = Path(__file__).resolve().parents[3] / "data"
BANDS = [f"{age}-{age + 4}" for age in range(0, 95, 5)] + ["95+"]

DAYS = 365
MAX_LOCKDOWN = 0.95
CONTROL_COST = 1e3
R0 = 3.3
PAUCISYMPTOMATIC = 0.5
HOSPITAL_CAPACITY = 5e3
FIRST_SEVERE_CASES = 130
ONSET, SEVERE_END = 5.2, 25.2  # days since infection
# Days of infection age that are followed. Other cases stop mattering once they stop transmitting.
SEVERE_SPAN, INFECTIOUS_SPAN = 27, 15


@dataclass(frozen=True)
class Case:
    """Arrays run over cells of infection age, then bands. Rates are already multiplied by the step."""

    step: float
    alpha: float
    population: Array
    contacts: Array  # alpha K
    natural_death: Array
    severe_share: Array
    severe_death: Array
    in_hospital: Array
    not_recovering: Array
    severe_infectiousness: Array
    other_infectiousness: Array  # of a cohort's mild and paucisymptomatic cases, per person infected
    first_susceptible: Array
    first_severe: Array
    first_infected: Array


def cell_means(function: Callable[[Array], Array], span: float, step: float) -> Array:
    """Average over a cell and over a step: cell k weighs ages k to k + 2 steps by a triangle."""
    offsets = (np.arange(400) + 0.5) / 200
    triangle = 1 - np.abs(offsets - 1)
    ages = step * np.add.outer(np.arange(round(span / step)), offsets)
    return function(ages) @ triangle / triangle.sum()


def cell_infectiousness(daily_isolation: float, span: float, step: float) -> Array:
    """Cell means, where the first cell also gets what a cohort transmits in the step of its infection."""
    means = cell_means(lambda age: infectiousness(age, daily_isolation), span, step)
    offsets = (np.arange(200) + 0.5) / 200
    means[0] += np.mean(infectiousness(step * offsets, daily_isolation) * (1 - offsets))
    return means


def infectiousness(age: Array, daily_isolation: float) -> Array:
    """The Weibull profile, divided by `daily_isolation` for each day of symptoms (9)."""
    weibull = 3 / 5.65 * (age / 5.65) ** 2 * np.exp(-((age / 5.65) ** 3))
    return weibull * daily_isolation ** -np.maximum(age - ONSET, 0)


def read_contacts(population: Array) -> Array:
    """The symmetric rate per pair of people; the survey's last band is open-ended."""
    survey = pd.read_csv(DATA / "comesf_france_diary.csv", index_col=0).to_numpy()
    band = np.minimum(np.arange(len(BANDS)), len(survey) - 1)
    per_pair = survey / np.bincount(band, population)
    return ((per_pair + per_pair.T) / 2)[np.ix_(band, band)]


def load(step: float = 1.0) -> Case:
    people = pd.read_csv(DATA / "insee_population_2020.csv", index_col="age")["population"]
    yearly_death = pd.read_csv(DATA / "insee_life_table_2017_2019.csv", index_col="age")["death_probability"]
    severity = pd.read_csv(DATA / "ferguson2020_table1.csv")
    patients = pd.read_csv(DATA / "spf_hospitalised_age_march_2020.csv")["in_hospital_2020_03_18"].to_numpy()

    band = np.minimum(people.index // 5, len(BANDS) - 1)
    population = np.bincount(band, people).astype(float)
    natural_death = np.bincount(band, -np.log1p(-yearly_death[people.index]) / 365 * people) / population
    decade = np.arange(len(BANDS)) // 2
    severity = severity.iloc[np.minimum(decade, len(severity) - 1)]
    severe_share = (1 - PAUCISYMPTOMATIC) * severity["symptomatic_hospitalised_pct"].to_numpy() / 100
    mild_share = 1 - PAUCISYMPTOMATIC - severe_share
    death_rate = -np.log1p(-severity["hospitalised_critical_pct"].to_numpy() / 200) / (SEVERE_END - ONSET)
    contacts = read_contacts(population)

    per_person = patients / patients.sum() / np.bincount(decade, population)
    first_cases = FIRST_SEVERE_CASES * per_person[decade] * population
    susceptible = population - first_cases / severe_share

    # Appendix A. Nobody recovers while still infectious, so only deaths shorten transmission.
    width = 0.01
    age = np.arange(width / 2, INFECTIOUS_SPAN, width)[:, None]
    severe_survival = np.exp(-death_rate * np.maximum(age - ONSET, 0))
    profile = severe_share * infectiousness(age, 10) * severe_survival + mild_share * infectiousness(age, 2)
    profile += PAUCISYMPTOMATIC * 0.1 * infectiousness(age, 1)
    omega = width * (profile * np.exp(-natural_death * age)).sum(axis=0)
    alpha = R0 / np.abs(np.linalg.eigvals(susceptible[:, None] * contacts * omega)).max()

    edges = np.minimum(np.arange(round(SEVERE_SPAN / step) + 1) * step, SEVERE_END)
    first_severe = np.outer(np.diff(edges) / SEVERE_END, first_cases)

    mild = cell_infectiousness(2, INFECTIOUS_SPAN, step)
    paucisymptomatic = 0.1 * cell_infectiousness(1, INFECTIOUS_SPAN, step)
    in_hospital = cell_means(lambda age: (age > ONSET).astype(float), SEVERE_SPAN, step)
    recovering = cell_means(lambda age: (age > SEVERE_END).astype(float), SEVERE_SPAN, step)
    return Case(
        step=step,
        alpha=alpha,
        population=population,
        contacts=step * alpha * contacts,
        natural_death=step * natural_death,
        severe_share=severe_share,
        severe_death=step * np.outer(in_hospital - recovering, death_rate),
        in_hospital=in_hospital,
        not_recovering=np.exp(-step * recovering)[:, None],
        severe_infectiousness=cell_infectiousness(10, SEVERE_SPAN, step),
        other_infectiousness=np.outer(mild, mild_share) + PAUCISYMPTOMATIC * paucisymptomatic[:, None],
        first_susceptible=susceptible,
        first_severe=first_severe,
        first_infected=first_severe[: len(mild)] / severe_share,
    )
