"""Test 4 of Bonnans and Gianatti (2020): the numbers and the start that both peers share."""

from typing import Any, NamedTuple

import numpy as np

from peers.policy import Array

DAYS = 140
MAX_LOCKDOWN = 0.75
PEAK_WEIGHT, LOCKDOWN_WEIGHT, DEATH_WEIGHT = 1.0, 5e-4, 1.0
KINK_WIDTH = 1e-5  # a slack would let the optimiser invent deaths to empty beds, so the kink is rounded

# People are counted in per cent, which keeps the unknowns near 1.
PEOPLE = 100.0
CAPACITY = 0.005 * PEOPLE
SUSCEPTIBLE = np.array([0.734, 0.266]) * PEOPLE

_AGE = np.arange(1, 15)  # days since infection
_GROWTH, _HOSPITALISED_SHARE = 0.13, 0.726
_ADMISSION_RATE = 1 - (1 - _HOSPITALISED_SHARE) ** (1 / 8)  # (4.4)
_DEATH_RATE = 1 - (1 - np.array([0.014, 0.58])) ** (1 / 7)  # (4.5)
INFECTIOUS = (_AGE >= 6).astype(float)
ADMISSION = _ADMISSION_RATE * ((_AGE >= 6) & (_AGE <= 13))
DEATH = np.outer(_DEATH_RATE, (_AGE >= 7) & (_AGE <= 13))

# The calibration behind the paper's tables, which puts the overall share in (4.9) and (4.10).
_SEEDS = np.array([7.26e-5, 2.63e-5]) * PEOPLE
_CHI = (1 - _HOSPITALISED_SHARE) ** np.maximum(_AGE - 6, 0) * np.exp(-_GROWTH * _AGE)
TRANSMISSION = _SEEDS / (_SEEDS.sum() * (_CHI @ INFECTIOUS) * SUSCEPTIBLE)
INFECTED = np.outer(
    _SEEDS / _CHI.sum(), (1 - _ADMISSION_RATE) ** np.maximum(_AGE - 7, 0) * np.exp(-_GROWTH * (_AGE - 1))
)

GUESS = np.full(DAYS, 0.4)
IPOPT_OPTIONS = {"obj_scaling_factor": 1000.0}


class Epidemic(NamedTuple):
    """States by day, age group and, for the last two, day of infection."""

    susceptible: Array
    infected: Array
    hospital: Array


def saturation(load: Any) -> Any:
    """Equation (3.3) with its kink rounded, for a number or a symbol."""
    excess = load - CAPACITY
    return (excess + (excess**2 + (KINK_WIDTH * PEOPLE) ** 2) ** 0.5) / (2 * (load + CAPACITY))


def simulate(lockdown: Array) -> Epidemic:
    """Step (3.4) under a daily lockdown."""
    y = np.zeros((DAYS + 1, *SUSCEPTIBLE.shape))
    z = np.zeros((DAYS + 1, *INFECTED.shape))
    h = np.zeros_like(z)
    y[0], z[0] = SUSCEPTIBLE, INFECTED
    for k in range(DAYS):
        z[k + 1, :, 0] = TRANSMISSION * (1 - lockdown[k]) * (z[k] @ INFECTIOUS).sum() * y[k]
        y[k + 1] = y[k] - z[k + 1, :, 0]
        z[k + 1, :, 1:] = ((1 - ADMISSION) * z[k])[:, :-1]
        h[k + 1, :, 1:] = (ADMISSION * z[k] + (1 - DEATH * (1 + saturation(h[k].sum()))) * h[k])[:, :-1]
    return Epidemic(y, z, h)
