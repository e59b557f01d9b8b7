"""The general model's lockdown for France with 16 age groups, in NumPy with SciPy's SLSQP.

Only the controls are unknowns. A copy of the model for each of them is stepped side by side, by Runge-Kutta
steps of a day, and their differences give the gradient and the cap's Jacobian.
"""

from dataclasses import astuple
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import minimize

import epicontrol as ec
from epicontrol.models.general import inputs
from epicontrol.models.general.model import DATA
from epicontrol.scenario.scenario import load_scenario
from peers.policy import Array, Policy

BANDS = [*(f"{first}-{later - 1}" for first, later in pairwise(range(0, 80, 5))), "75+"]
LEVERS = ["school_closure", "work_restriction", "social_distancing"]
DAYS, AFTERMATH, FORTNIGHTS, NUDGE = 546, 182, 39, 1e-6


def read_inputs() -> tuple[Any, Array, dict[str, Array]]:
    """The scenario's parameters, a table of the age groups' values, and the contacts of each setting."""
    settings = load_scenario("general/lockdown", {"parameters.age_groups": BANDS}).settings
    tables = {key: settings.data.get(key) for key in DATA}
    p = ec.Parameters({**settings.parameters, "data": ec.Parameters(tables)})
    groups = np.array([astuple(each) for each in inputs.age_groups(p).values()])
    return p, groups.T[:, :, None], inputs.contacts(p)


# The data are read as the product reads them, and before the clock starts.
P, (PEOPLE, HOSPITALISED, ICU, FATALITY, YEARS_LOST), CONTACTS = read_inputs()
SCALE = P.r0 / P.infectious_days / np.abs(np.linalg.eigvals(PEOPLE * sum(CONTACTS.values()))).max()
MIXING = SCALE * np.array([CONTACTS[each] for each in inputs.SETTINGS])
BEDS = P.free_bed_share * P.beds_per_1000 * PEOPLE.sum() / 1000
WEIGHTS = np.array([P.school_weight, P.work_weight, P.other_weight])
PRICES = 14 * P.restriction_cost * PEOPLE.sum() / 365.25 * WEIGHTS / WEIGHTS.sum()
UNIT = 2 * PRICES.mean()  # In this unit the cost has the curvature that SLSQP starts from.


def compute_rates(x: Array, kept: Array, coverage: float, pace: float) -> Array:
    """`x[state, age, copy]` has S, E, I, P, W, C and the dead. `kept` is each setting's contacts left."""
    susceptible, exposed, infectious, severe, ward, icu, _ = x
    new = susceptible * ((kept * (MIXING @ infectious)).sum(axis=0) + P.importation)
    protected = susceptible * (P.vaccine_efficacy * pace / (1 - P.vaccine_efficacy * coverage))
    onset, ended = exposed / P.latent_days, infectious / P.infectious_days
    admitted, left_ward, left_icu = severe / P.days_to_admission, ward / P.ward_days, icu / P.icu_days
    return np.array(
        [
            *(-new - protected, new - onset, onset - ended, HOSPITALISED * ended - admitted),
            *((1 - ICU) * admitted - left_ward, ICU * admitted - left_icu, FATALITY * (left_ward + left_icu)),
        ]
    )


def simulate(u: Array) -> tuple[Array, Array]:
    """The scaled cost and each day's share of free beds, for `u[lever, fortnight, copy]`."""
    x, free = np.zeros((7, len(BANDS), u.shape[2])), []
    x[0], x[1] = (1 - P.initial_infected) * PEOPLE, P.initial_infected * PEOPLE
    for day in range(DAYS + AFTERMATH):
        school, work, other = u[:, day // 14] if day < DAYS else 0 * u[:, 0]
        cuts = [P.home_cut * other, P.school_cut * school, P.work_cut * work, P.other_cut * other]
        kept, since = 1 - np.array(cuts)[:, None], day - P.vaccine_day
        pace = P.uptake / P.rollout_days if 0 <= since < P.rollout_days else 0.0
        a = compute_rates(x, kept, pace * since, pace)
        b = compute_rates(x + a / 2, kept, pace * (since + 0.5), pace)
        c = compute_rates(x + b / 2, kept, pace * (since + 0.5), pace)
        x = x + (a + 2 * (b + c) + compute_rates(x + c, kept, pace * (since + 1), pace)) / 6
        free.append(1 - x[4:6].sum(axis=(0, 1)) / BEDS)
    return ((YEARS_LOST * x[6]).sum(axis=0) + PRICES @ (u**2).sum(axis=1)) / UNIT, np.array(free)


def solve() -> Policy:
    size = len(LEVERS) * FORTNIGHTS

    @lru_cache(1)
    def evaluate(point: bytes) -> tuple[Array, Array]:
        return simulate(np.frombuffer(point).reshape(len(LEVERS), FORTNIGHTS, 1))

    @lru_cache(1)
    def differentiate(point: bytes) -> list[Array]:
        copies = np.frombuffer(point)[:, None] + NUDGE * np.eye(size, size + 1, 1)
        return [
            (each[..., 1:] - each[..., :1]) / NUDGE for each in simulate(copies.reshape(3, FORTNIGHTS, -1))
        ]

    cap = {
        "type": "ineq",
        "fun": lambda u: evaluate(u.tobytes())[1][:, 0],
        "jac": lambda u: differentiate(u.tobytes())[1],
    }
    found = minimize(
        lambda u: evaluate(u.tobytes())[0][0],
        np.tile(np.where(np.arange(FORTNIGHTS) < 20, 0.6, 0.0), len(LEVERS)),
        jac=lambda u: differentiate(u.tobytes())[0],
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints=[cap],
        options={"ftol": 1e-4},
    )
    if not found.success:
        raise RuntimeError(f"SLSQP stopped with {found.message}")
    values = found.x.reshape(len(LEVERS), -1).clip(0, 1)
    return Policy(LEVERS, np.arange(0.0, DAYS + 1, 14), values, ["all"] * 3, UNIT * found.fun, found.nit)
