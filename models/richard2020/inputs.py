"""The data tables, on the model's groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import epicontrol as ec

Array = NDArray[np.float64]

# The names that each column may have, best first.
_HOSPITALISED = (
    *("hospitalised", "hospitalized", "hospitalised_share", "hospitalized_share", "symptomatic_hospitalised"),
    *("hospitalised_given_symptomatic", "hospitalisation", "hospitalization", "hospitalisation_rate"),
    *("hospitalization_rate", "taux_hospitalisation", "hospitalises", "severe", "severe_share", "q"),
)
_FATALITY = (
    *("hospital_fatality", "death_given_hospitalised", "death_given_hospitalized", "hospital_mortality"),
    *("hospital_fatality_rate", "letalite_hospitaliere", "d"),
)
_CRITICAL = ("critical", "critical_share", "hospitalised_critical", "critical_care", "icu", "reanimation")
_MORTALITY = (
    *("death_probability", "natural_death_probability_per_year", "probability_of_death"),
    *("probability_of_dying", "qx", "quotient_de_mortalite", "mortality"),
)
_PATIENTS = (
    *("patients", "initial_severe", "initial_severe_share", "in_hospital", "hospitalised", "hospitalized"),
    *("cases", "cas", "in_hospital_2020_03_18"),
)


@dataclass(frozen=True)
class Inputs:
    """One entry for each group."""

    groups: NDArray[np.str_]
    population: Array
    hospitalised: Array  # q
    fatality: Array  # d
    natural_mortality: Array  # μ_nat
    patients: Array
    """The first severe cases are shared out in these proportions."""
    susceptibility: Array
    infectiousness: Array
    contacts: Array
    """K, the daily rate of contact of a pair of people: a matrix for each contact table."""

    def rows(self, rows: NDArray[np.intp]) -> "Inputs":
        """The groups at these positions, which may repeat."""
        vectors = {f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "contacts"}
        return replace(self, contacts=self.contacts[:, rows][:, :, rows], **vectors)


def read_inputs(p: ec.Parameters, pyramid: Any, contact_tables: Sequence[Any]) -> Inputs:
    bands = p.age_groups
    population = _population(p, pyramid)
    hospitalised, fatality = _severity(p.data.severity, bands, pyramid)
    return Inputs(
        groups=np.array(bands),
        population=population,
        hospitalised=hospitalised,
        fatality=fatality,
        natural_mortality=ec.read_by_age(
            p.data.life_table,
            _MORTALITY,
            bands,
            pyramid,
            kind="rate",
            transform=lambda q: -np.log1p(-q) / 365,
        ),
        patients=ec.read_by_age(p.data.initial_ages, _PATIENTS, bands, pyramid, kind="count"),
        susceptibility=np.array(p.susceptibility or [1.0] * len(bands)),
        infectiousness=np.array(p.infectiousness or [1.0] * len(bands)),
        contacts=np.array([ec.read_contacts(table, bands, pyramid) for table in contact_tables]),
    )


def inhabited(p: ec.Parameters, inputs: Inputs) -> Inputs:
    """Without the groups that hold nobody, whose lockdown would mean nothing."""
    if empty := inputs.groups[inputs.population == 0].tolist():
        file = p.data.population
        file.notes.append(f"{file.name}: nobody is in {', '.join(empty)}, which the model leaves out.")
    return inputs.rows(np.flatnonzero(inputs.population))


def youngest_age(group: str) -> int:
    """Of a label such as "60-64", "<5" or "60-64/men"."""
    below = re.match(r"\s*(<|≤|under|less|moins)", group, re.IGNORECASE)
    return 0 if below else int(re.findall(r"\d+", group)[0])


def _population(p: ec.Parameters, pyramid: Any) -> Array:
    try:
        population = pyramid.counts(p.age_groups)
    except ec.InputError as error:
        mistakes = (each.replace("age bands:", "parameters.age_groups:", 1) for each in error.args)
        raise ec.InputError(*mistakes) from None
    if (outside := pyramid.total - population.sum()) > 1e-9 * pyramid.total:
        raise ec.InputError(
            f"parameters.age_groups leaves out {outside:,.0f} of the {pyramid.total:,.0f} people in "
            f"{p.data.population.name}. Start at age 0, and end with an open band such as 80+."
        )
    return population


def _severity(file: Any, bands: Sequence[str], pyramid: Any) -> tuple[Array, Array]:
    """q and d. Both are found by name, so that one column can never stand for both."""

    def read(names: Sequence[str], most: float = 1.0) -> Array | None:
        def in_range(values: Array) -> Array:
            return np.where(values <= most, values, np.nan)

        return ec.read_by_age(file, names, bands, pyramid, kind="rate", transform=in_range, optional=True)

    advice = 'Name yours with column = { hospitalised = "...", hospital_fatality = "..." } beside the file.'
    if not isinstance(file.options.get("column", {}), dict):
        raise ec.InputError(f"data.severity needs two columns, and its option column gives one. {advice}")
    # Certain death would be an infinite rate.
    hospitalised, fatality = read(_HOSPITALISED), read(_FATALITY, most=1 - 1e-12)
    if fatality is None and (critical := read(_CRITICAL)) is not None:
        fatality = critical / 2  # Section 3.2: half of the critical cases die.
    if hospitalised is None or fatality is None:
        wanted = {
            "hospitalised (the share of symptomatic cases admitted)": hospitalised,
            "hospital_fatality (the share of patients who die) or critical (twice that)": fatality,
        }
        missing = ", and no column ".join(name for name, values in wanted.items() if values is None)
        raise ec.InputError(f"{file.name}: has no column {missing}. {advice}")
    return hospitalised, fatality
