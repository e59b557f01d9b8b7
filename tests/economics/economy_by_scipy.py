"""general/economy, written again from docs/economy.md. It reads the raw tables, and imports no epicontrol."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

DATA = Path(__file__).parents[2] / "data"
FIRST_AGES = [0, 5, 15, 20, 45, 55, 65, 80]
PARTS = ["health_lost", "closures", "caution", "sick_leave", "schooling", "care", "doses", "restriction"]


def read_world(name, country):
    return pd.read_csv(DATA / f"world_{name}.csv").query("iso3 == @country")


def read_parameters(country, pathogen):
    files = ("general", "general.rollout", "general.economy")
    table = pd.concat(pd.read_csv(DATA / f"{name}.csv") for name in files)
    p = dict(zip(table["name"], pd.to_numeric(table["value"], errors="coerce"), strict=True))
    p["income_per_person"] = read_world("income", country)["income_per_person"].item()
    p["beds_per_1000"] = read_world("hospital_beds", country)["beds_per_1000"].item()
    severity = pd.read_csv(DATA / "general_covid19_severity.csv")
    if pathogen != "COVID-19":
        own = pd.read_csv(DATA / "daedalus_seven_pathogens.csv", index_col=0)[pathogen]
        severity["hospitalised_share"], severity["fatality"] = own.values[:17], own.values[17:34]
        weights = [own["ps"] * own["Tsr"], (1 - own["ps"]) * own["red"] * own["Tay"]]
        p["infectious_days"] = round(np.average([own["Tsr"], own["Tay"]], weights=weights), 2)
        p |= {"r0": own["R0"], "latent_days": own["Tlat"], "symptomatic_share": own["ps"]}
        p |= {"days_to_admission": 1, "ward_days": own["Threc"], "icu_days": own["Threc"]}
    return p, severity.iloc[np.minimum(np.arange(21), 16)]


def read_contacts(country, n, member):
    tables, band = read_world("contacts_prem2017", country), np.minimum(np.arange(21), 15)
    sizes, people, matrices = np.bincount(band, n), member @ n, {}
    for setting, rows in tables.groupby("setting"):
        rate = rows.iloc[:, 3:].to_numpy() / sizes
        pairs = ((rate + rate.T) / 2)[np.ix_(band, band)] * np.outer(n, n)
        matrices[setting] = member @ pairs @ member.T / np.outer(people, people)
    radius = np.abs(np.linalg.eigvals(people[:, None] * sum(matrices.values()))).max()
    return {setting: each / radius for setting, each in matrices.items()}


def simulate(country, pathogen, levers, changes, horizon=546, aftermath=182):
    """Each part's cost, and the deaths by the horizon. `levers(day)` gives school, work and distancing."""
    p, severity = read_parameters(country, pathogen)
    p |= changes
    n, ages = read_world("population_2020", country).iloc[0, 2:].to_numpy(float), np.arange(0, 101, 5)
    member = np.digitize(ages, FIRST_AGES) - 1 == np.arange(len(FIRST_AGES))[:, None]
    people, total, contacts = member @ n, n.sum(), read_contacts(country, n, member)

    def mean(values, weights=1):
        return member @ (n * weights * values) / (member @ (n * weights))

    admitted, icu, fatality = severity.iloc[:, 1:].to_numpy().T
    left = np.interp(ages + 2.5, ages, read_world("life_table_2015_2020", country)["life_expectancy"])
    h, c, years = mean(admitted) * p["severity_factor"], mean(icu, admitted), mean(left, fatality)
    d, omega, rho = mean(fatality) / mean(admitted), p["overflow_odds"], np.log(1 + p["discount_rate"])
    qalys = p["quality_of_life"] * ((1 - np.exp(-rho * years)) / rho if rho else years)
    working, pupils = mean((ages >= 20) & (ages < 65)), n[1:4].sum()
    beds = p["free_bed_share"] * p["beds_per_1000"] * total / 1000
    y, value = p["income_per_person"] / 365.25, p["incomes_per_year"] * p["income_per_person"]
    first, length, efficacy = p["vaccine_day"], p["rollout_days"], p["vaccine_efficacy"]
    output, weights = (
        np.array([p[f"{each}_{what}"] for each in ("school", "work", "other")])
        for what in ("output", "weight")
    )

    def rates(t, x, u, pace):
        s, e, i, severe, ward, care, _ = x[: -len(PARTS)].reshape(7, -1)
        no_bed = max(0, 1 - beds / max((ward + care).sum(), 1e-9))
        no_icu = 1 - (1 - no_bed) * (
            1 - max(0, 1 - np.nan_to_num(p["icu_capacity"], nan=1e20) / max(care.sum(), 1e-9))
        )
        deaths = sum(
            ((1 - share) * d + share * omega * d / (1 - d + omega * d)) * state / days
            for share, state, days in ((no_bed, ward, p["ward_days"]), (no_icu, care, p["icu_days"]))
        )
        toll = 1e6 * deaths.sum() / total
        b = p["caution_cut"] * toll / (toll + p["caution_deaths"])
        lever = {"school": u[0], "work": u[1], "other": u[2], "home": u[2]}
        mixing = sum((1 - p[f"{each}_cut"] * lever[each]) * contacts[each] for each in lever)
        force = p["importation"] + (1 - b) * p["r0"] / p["infectious_days"] * mixing @ i
        onset, admissions = e / p["latent_days"], severe / p["days_to_admission"]
        sick = p["symptomatic_share"] * p["sick_days"] * onset
        illness = (p["sick_loss"] * sick + p["ward_loss"] * ward + p["icu_loss"] * care).sum() / 365.25
        dollars = [
            value * (qalys @ deaths + illness),
            y * total * output @ u**2,
            y * total * p["caution_output"] * b**2,
            y * total * working @ (sick + ward + care) / (working @ people),
            y * pupils * p["school_year_value"] * (1 - p["remote_learning"]) * u[0],
            y * (p["ward_cost"] * ward + p["icu_cost"] * care).sum(),
            p["dose_price"] * total * pace,
            value * p["restriction_cost"] * total * weights @ u**2 / (365.25 * weights.sum()),
        ]
        return np.concatenate(
            [
                -(force + efficacy * pace / (1 - efficacy * pace * (t - first))) * s,
                force * s - onset,
                onset - i / p["infectious_days"],
                h * i / p["infectious_days"] - admissions,
                (1 - c) * admissions - ward / p["ward_days"],
                c * admissions - care / p["icu_days"],
                deaths,
                np.exp(-rho * t / 365.25) * np.array(dollars),
            ]
        )

    seeds, count = p["initial_infected"] * people, len(people)
    x = np.concatenate(
        [(1 - p["initial_immune"]) * (people - seeds), seeds, np.zeros(5 * count + len(PARTS))]
    )
    for start, end in pairwise(range(0, horizon + aftermath + 1, 14)):
        u = np.array(levers(start)) * (start < horizon)
        pace = p["uptake"] / length * (first <= start < first + length)
        x = solve_ivp(rates, (start, end), x, "DOP853", args=(u, pace), rtol=1e-10, atol=1e-6).y[:, -1]
        if end == horizon:
            dead = x[6 * count : 7 * count].sum()
    return dict(zip(PARTS, x[-len(PARTS) :], strict=True)), dead
