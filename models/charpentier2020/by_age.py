"""The model by age that the paper's conclusion proposes: the same equations, for several groups.

With n_a a band's share of the population, c_a its `lockdown_cost`, and K the rate of contact per pair:

    new infections in a = (1 − δ_a) S_a Σ_b β K_ab I⁻_b
    patients of a without a bed = (U − Umax)⁺ U_a / U,   U = Σ_a U_a
    (1 − W)² becomes Σ_a c_a n_a (1 − W_a / n_a)²
    N² becomes Σ_a N_a² / n_a, for each kind of test

β gives the next-generation matrix the radius R₀. A band's `rt` is the number of people whom one of its cases
infects. The tests' sensitivities apply by age too: the flows λ¹ I⁻ and λ² R⁻ become σ¹ λ¹ I⁻ and σ² λ² R⁻.
"""

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray

import epicontrol as ec
from epicontrol.models.charpentier2020 import model
from epicontrol.models.charpentier2020.rates import clinical_rates

PARAMETERS = (model.PARAMETERS, "charpentier2020.by_age.csv")
DATA = {
    "population": "insee_population_2020.csv",
    "contacts": "comesf_france_diary.csv",
    "severity": "ferguson2020_table1.csv",
}
DEFAULTS = {
    **model.DEFAULTS,
    "controls": {name: {"interval": 7} for name in ("lockdown", "virologic_tests", "antibody_tests")},
}
SIZE_KEYS = ("age_groups",)

Array = NDArray[np.float64]


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    bands, pyramid = p.age_groups, ec.read_pyramid(p.data.population)
    people = pyramid.counts(bands)
    if not people.all():
        raise ec.InputError(f"parameters.age_groups has nobody in {bands[people.argmin()]}. Use wider bands.")
    shares = people / people.sum()

    clinical = {name: p[name] for name in ("asymptomatic_share", "icu_fatality")} | severity(p)
    rates = [
        clinical_rates(ec.Parameters({**p, **{name: values[row] for name, values in clinical.items()}}))
        for row in range(len(bands))
    ]
    uniform = p.mixing == "uniform"
    contacts = np.ones((len(bands),) * 2) if uniform else ec.read_contacts(p.data.contacts, bands, pyramid)
    # R0 is the spectral radius of the next-generation matrix, which generalises (2).
    next_generation = shares[:, None] * contacts / [float(each.removal) for each in rates]
    radius = np.abs(np.linalg.eigvals(next_generation)).max()
    if not radius:
        raise ec.InputError("data.contacts has no contact among these age groups, so no R0 can be reached.")

    groups: dict[model.Age, model.Group] = {
        (band,): model.Group(
            share=float(shares[row]),
            rates=rates[row],
            transmission={
                (other,): p.r0 * float(contact / radius)
                for other, contact in zip(bands, contacts[row], strict=True)
            },
            lockdown_cost=p.lockdown_cost[row],
        )
        for row, band in enumerate(bands)
    }
    m = model.declare(p, groups)
    ec.people(m.susceptible, population=people.sum() if p.population == "data" else p.population)
    return m


def severity(p: ec.Parameters) -> dict[str, list[float]]:
    """p_H and p_U in each band, from the scenario or else from the severity table."""
    shares = {name: p[name] for name in ("hospitalised_share", "icu_share")}
    if "data" not in shares.values():
        return shares
    pyramid, columns = ec.read_pyramid(p.data.population), []

    def mean(column: str) -> Array:
        """The mean over people of this column times those read before it."""

        def times_earlier(values: Array) -> Array:
            columns.append(np.where(values <= 1, values, np.nan))  # The reader refuses NaN by its line.
            return np.prod(columns, axis=0)

        return ec.read_by_age(
            p.data.severity, column, p.age_groups, pyramid, kind="rate", transform=times_earlier
        )

    hospitalised = mean("symptomatic_hospitalised")
    if shares["hospitalised_share"] == "data":
        shares["hospitalised_share"] = hospitalised.tolist()
    if shares["icu_share"] == "data":
        # A mean over the band's patients, who are older than its people.
        critical = mean("hospitalised_critical")
        shares["icu_share"] = (critical / np.where(hospitalised > 0, hospitalised, 1)).tolist()
    return shares
