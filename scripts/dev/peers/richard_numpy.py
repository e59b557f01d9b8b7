"""Richard's medium-cost case with a hand-written discrete adjoint in NumPy, and L-BFGS-B.

The recovered and the non-severe cases die like everyone else, so one count of the living replaces them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from peers.policy import Array, Policy
from peers.richard_case import BANDS, CONTROL_COST, DAYS, HOSPITAL_CAPACITY, MAX_LOCKDOWN, Case, load

GUESS = 0.3
OPTIONS = {"maxiter": 2000, "ftol": 1e-7}


class Step(NamedTuple):
    """What the adjoint needs from one step. Its states are those at the end, before natural deaths."""

    saturation: float
    force: Array
    attack: Array
    natural_survival: Array
    severe_dying: Array
    living_before: Array
    susceptible: Array
    infected: Array
    severe: Array
    severe_survivors: Array
    living: Array


def simulate(case: Case, lockdown: Array) -> tuple[float, list[Step]]:
    """Return the direct and indirect deaths under `lockdown[step, band]`, and the record of each step."""
    susceptible, living = case.first_susceptible, case.population
    infected, severe = case.first_infected, case.first_severe
    deaths, steps = 0.0, []
    for exposure in 1 - lockdown:
        load = (case.in_hospital @ severe).sum() / HOSPITAL_CAPACITY
        saturation = 1 / (1 + 99 * math.exp(-10 * (load - 1)))
        shedding = case.severe_infectiousness @ severe + (case.other_infectiousness * infected).sum(axis=0)
        force = case.contacts @ shedding
        attack = -np.expm1(-exposure * force)
        new = attack * susceptible
        dying = -np.expm1(-(1 + saturation) * case.severe_death)
        dead = dying * severe
        survivors, dead_by_band = severe - dead, dead.sum(axis=0)
        deaths += dead_by_band.sum() + 0.01 * saturation * (case.natural_death @ living)

        staying = survivors * case.not_recovering
        severe = np.concatenate(((case.severe_share * new)[None], staying[:-1]))
        severe[-1] += staying[-1]
        infected = np.concatenate((new[None], infected[:-1]))
        survival = np.exp(-(1 + 0.01 * saturation) * case.natural_death)
        step = Step(
            saturation,
            force,
            attack,
            survival,
            dying,
            living,
            susceptible - new,
            infected,
            severe,
            survivors,
            living - dead_by_band,
        )
        steps.append(step)
        susceptible, living = survival * step.susceptible, survival * step.living
        infected, severe = survival * infected, survival * severe
    return deaths, steps


def deaths_gradient(case: Case, lockdown: Array, steps: list[Step]) -> Array:
    """Run `simulate` backwards. Each `d_x` is the derivative of the deaths with respect to x."""
    d_susceptible, d_living = np.zeros_like(case.population), np.zeros_like(case.population)
    d_infected, d_severe = np.zeros_like(case.first_infected), np.zeros_like(case.first_severe)
    next_cell = np.minimum(np.arange(len(d_severe)) + 1, len(d_severe) - 1)
    gradient, exposure = np.empty_like(lockdown), 1 - lockdown
    for n in reversed(range(len(steps))):
        step = steps[n]
        survival = step.natural_survival
        d_susceptible, d_living = survival * d_susceptible, survival * d_living
        d_infected, d_severe = survival * d_infected, survival * d_severe
        at_stake = d_susceptible * step.susceptible + d_living * step.living
        at_stake += (d_infected * step.infected).sum(axis=0) + (d_severe * step.severe).sum(axis=0)

        d_new = d_infected[0] + case.severe_share * d_severe[0] - d_susceptible
        d_survivors = d_severe[next_cell] * case.not_recovering
        d_dead = 1 - d_living - d_survivors
        d_saturation = 0.01 * (case.natural_death @ (step.living_before - at_stake))
        d_saturation += np.vdot(d_dead * case.severe_death, step.severe_survivors)
        d_patients = d_saturation * step.saturation * (1 - step.saturation) * 10 / HOSPITAL_CAPACITY
        d_hazard = d_new * step.susceptible
        gradient[n] = -d_hazard * step.force
        d_shedding = (d_hazard * exposure[n]) @ case.contacts

        d_susceptible = d_susceptible + d_new * step.attack
        d_living = d_living + 0.01 * step.saturation * case.natural_death
        d_severe = d_survivors + d_dead * step.severe_dying + d_patients * case.in_hospital[:, None]
        d_severe += case.severe_infectiousness[:, None] * d_shedding
        d_older, d_infected = d_infected[1:], case.other_infectiousness * d_shedding
        d_infected[:-1] += d_older
    return gradient


def cost_and_gradient(case: Case, lockdown: Array) -> tuple[float, Array]:
    price = case.step * CONTROL_COST * case.population / case.population.sum()
    deaths, steps = simulate(case, lockdown)
    return deaths + (price * lockdown**2).sum(), deaths_gradient(case, lockdown, steps) + 2 * price * lockdown


def solve() -> Policy:
    case = load()
    # In these units the control cost has the same curvature for every band.
    scale = np.tile(np.sqrt(2 * CONTROL_COST * case.population / case.population.sum()), DAYS)

    def objective(scaled: Array) -> tuple[float, Array]:
        cost, gradient = cost_and_gradient(case, (scaled / scale).reshape(DAYS, -1))
        return cost, gradient.ravel() / scale

    bounds = Bounds(0, MAX_LOCKDOWN * scale)
    result = minimize(objective, GUESS * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=OPTIONS)
    if not result.success:
        raise RuntimeError(f"L-BFGS-B stopped with {result.message}")
    daily = (result.x / scale).reshape(DAYS, -1).T.clip(0, MAX_LOCKDOWN)
    return Policy("lockdown", np.arange(DAYS + 1.0), daily, BANDS, float(result.fun), result.nit)
