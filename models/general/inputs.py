"""What the data tables say of each age group: its people, contacts, risks and years of life left."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

import epicontrol as ec

Array = NDArray[np.float64]

SETTINGS = ("home", "school", "work", "other")
_OLDEST = 100
_RISKS = ("hospitalised_share", "icu_share", "fatality")


@dataclass(frozen=True)
class AgeGroup:
    people: float
    hospitalised: float  # h, of infections
    icu: float  # c, of patients
    patient_fatality: float  # d, of patients
    years_lost: float  # L, by each death


def age_groups(p: ec.Parameters) -> dict[str, AgeGroup]:
    pyramid = ec.read_pyramid(p.data.population)
    people = pyramid.counts(p.age_groups)
    if not people.all():
        empty = p.age_groups[people.argmin()]
        raise ec.InputError(f"parameters.age_groups has nobody in {empty}. Use wider bands.")
    if not np.isclose(people.sum(), pyramid.total):
        raise ec.InputError('parameters.age_groups must cover every age, as in ["0-19", "20-59", "60+"].')
    scale = 1 if p.population == "data" else p.population / pyramid.total
    groups, values = {}, _severity(p, pyramid)
    for row, label in enumerate(p.age_groups):
        hospitalised, icu, fatality, years_lost = (values[name][row] for name in (*_RISKS, "years_lost"))
        if fatality > hospitalised:
            raise ec.InputError(
                f"parameters.fatality is {fatality:.3g} at age {label}, above the hospitalised_share of "
                f"{hospitalised:.3g}. Both are shares of infections, and only patients die in this model."
            )
        if _highest(p.severity_factor) * hospitalised > 1:
            raise ec.InputError(
                f"parameters.severity_factor takes the hospitalised_share above 1 at age {label}."
            )
        groups[label] = AgeGroup(
            people=scale * float(people[row]),
            hospitalised=p.severity_factor * hospitalised,
            icu=icu,
            patient_fatality=fatality / hospitalised if hospitalised else 0.0,
            years_lost=years_lost,
        )
    return groups


def people_aged(p: ec.Parameters, first: int, last: int) -> Array:
    """The share of each age group that is from `first` to `last` years old."""
    pyramid, starts = ec.read_pyramid(p.data.population), [_first_age(label) for label in p.age_groups]
    edges = np.union1d(starts, [first, last + 1])
    people, group_of = pyramid.counts(_label_bands(edges)), _find_groups(np.array(starts), edges)
    return np.bincount(group_of, people * (edges >= first) * (edges <= last)) / np.bincount(group_of, people)


def _label_bands(edges: NDArray[Any]) -> list[str]:
    return [*(f"{first}-{following - 1}" for first, following in pairwise(edges)), f"{edges[-1]}+"]


def _find_groups(first_ages: NDArray[Any], edges: NDArray[Any]) -> NDArray[Any]:
    """The age group in which each finer band lies."""
    return np.argsort(first_ages)[np.searchsorted(np.sort(first_ages), edges, side="right") - 1]


def _highest(parameter: Any) -> Any:
    """Of a number, or of a parameter that the scenario gives as a table over time."""
    return max(parameter.table.values) if hasattr(parameter, "table") else parameter


def contacts(p: ec.Parameters) -> dict[str, Array]:
    pyramid = ec.read_pyramid(p.data.population)
    return {each: ec.read_contacts(p.data[f"{each}_contacts"], p.age_groups, pyramid) for each in SETTINGS}


def _severity(p: ec.Parameters, pyramid: Any) -> dict[str, list[float]]:
    """The scenario's values for each group, or else a mean of the tables' over those whom it concerns.

    A group's patients are older than its people, and its dead older still. So the share in intensive care
    is a mean over patients, and the years lost a mean over deaths, both taken on five-year bands.
    """
    if not (wanted := [name for name in (*_RISKS, "years_lost") if p[name] == "data"]):
        return {name: list(p[name]) for name in (*_RISKS, "years_lost")}
    first_ages = np.array([_first_age(label) for label in p.age_groups])
    edges = np.union1d(np.arange(0, _OLDEST + 1, 5), first_ages)
    bands, group_of = _label_bands(edges), _find_groups(first_ages, edges)
    try:
        people, even = pyramid.counts(bands), np.ones(len(bands))
    except ec.InputError:
        raise ec.InputError(
            "data.population is too coarse at old ages to average the tables over. Give its ages up to 65+ "
            f"at least, or a value for each age group of the parameters {', '.join(wanted)}."
        ) from None

    def risk(name: str) -> Array:
        if p[name] != "data":
            return even
        return ec.read_by_age(p.data.severity, name, bands, pyramid, kind="rate", transform=_fractions)

    def mean(name: str, values: Array, weights: Array) -> list[float]:
        if p[name] != "data":
            return list(p[name])
        concerns_anyone = np.bincount(group_of, people * weights) > 0
        weights = people * np.where(concerns_anyone[group_of], weights, 1)
        return (np.bincount(group_of, weights * values) / np.bincount(group_of, weights)).tolist()

    hospitalised, icu, fatality = map(risk, _RISKS)
    middles = edges + np.diff(edges, append=edges[-1]) / 2
    years = _years_left(p, pyramid, middles) if p.years_lost == "data" else even
    return {
        "hospitalised_share": mean("hospitalised_share", hospitalised, even),
        "icu_share": mean("icu_share", icu, hospitalised),
        "fatality": mean("fatality", fatality, even),
        "years_lost": mean("years_lost", years, fatality),
    }


def _first_age(label: str) -> int:
    if not (found := re.fullmatch(r"(\d+)(-\d+|\+)?", label)):
        raise ec.InputError(f'parameters.age_groups has "{label}". Write each as "20-64" or "65+".')
    return int(found[1])


def _fractions(values: Array) -> Array:
    return np.where(values <= 1, values, np.nan)  # The reader refuses NaN by its line.


def _years_left(p: ec.Parameters, pyramid: Any, ages: Array) -> Array:
    """A life table gives them at the start of each of its bands, so they are interpolated between those."""
    years = [*map(str, range(_OLDEST)), f"{_OLDEST}+"]
    steps = ec.read_by_age(p.data.life_table, "life_expectancy", years, pyramid, kind="rate")
    starts = np.flatnonzero(~np.isclose(np.diff(steps, prepend=-1), 0))
    return np.interp(ages, starts, steps[starts])
