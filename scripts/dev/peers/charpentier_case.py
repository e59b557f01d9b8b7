"""The lockdown case of Charpentier et al. (2020): the equations and the start that both peers share.

Without tests nobody is detected outside hospital, and deaths enter only the cost, which leaves six states.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import odeint

from peers.policy import Array

DAYS = 700
DEATH_WEIGHT, ICU_WEIGHT = 1e5, 5e4
ICU_CAPACITY = 2e-4

# Table 3, row (c).
_ASYMPTOMATIC, _HOSPITALISED, _CRITICAL, _FATAL = 0.85, 0.17, 0.182, 0.2
RECOVERY = ((1 - _ASYMPTOMATIC) * (1 - _HOSPITALISED) + _ASYMPTOMATIC) / 7.5
ADMISSION = (1 - _ASYMPTOMATIC) * _HOSPITALISED / 11
TO_ICU, DISCHARGE = _CRITICAL / 2, (1 - _CRITICAL) / 17.15
ICU_RECOVERY, ICU_DEATH, OVERFLOW_DEATH = (1 - _FATAL) / 10.23, _FATAL / 10, 20 / 10
TRANSMISSION = 3.3 * (RECOVERY + ADMISSION)

# Each state is counted in a unit near its size; intensive care and its overflow in capacities.
STATES = ("susceptible", "infected", "recovered_undetected", "recovered_detected", "hospital", "icu")
UNITS = (1.0, 1e-2, 1.0, 1e-2, ICU_CAPACITY, ICU_CAPACITY)
INITIAL = np.array([0.995, 0.005, 0, 0, 0, 0]) / UNITS
# With no bound at all on the states, Ipopt does not converge.
LOWER = (0.0, 0.0, -np.inf, -np.inf, -np.inf, -np.inf)

RADAU_POINTS = 2
GUESS = np.linspace(0.7, 0.0, DAYS)
IPOPT_OPTIONS: dict[str, Any] = {}


def rates(state: Sequence[Any], lockdown: Any, overflow: Any) -> tuple[list[Any], Any]:
    """Return the derivatives (1) and the running cost (25), for numbers or symbols.

    `overflow` stands for max(icu - 1, 0). It costs lives, so a slack variable gives it exactly.
    """
    s, i, undetected, detected, h, u = (value * unit for value, unit in zip(state, UNITS, strict=True))
    untreated = overflow * ICU_CAPACITY
    infections = (1 - lockdown) * TRANSMISSION * s * i
    icu_recoveries = ICU_RECOVERY * (u - untreated)
    deaths = ICU_DEATH * (u - untreated) + OVERFLOW_DEATH * untreated
    changes = (
        -infections,
        infections - (RECOVERY + ADMISSION) * i,
        RECOVERY * i,
        DISCHARGE * h + icu_recoveries,
        ADMISSION * i - (DISCHARGE + TO_ICU) * h,
        TO_ICU * h - icu_recoveries - deaths,
    )
    activity = (1 - lockdown) * (s + i + undetected) + detected
    cost = DEATH_WEIGHT * deaths + (1 - activity) ** 2 + (ADMISSION * i) ** 2 + ICU_WEIGHT * untreated
    return [change / unit for change, unit in zip(changes, UNITS, strict=True)], cost


def simulate(lockdown: Array, times: Array) -> Array:
    """The states at the given times, which start at 0: one row for each."""

    def derivatives(state: Array, time: float) -> list[float]:
        control = np.interp(time, np.arange(DAYS) + 0.5, lockdown)
        return rates(state.tolist(), control, max(state[-1] - 1, 0))[0]

    return odeint(derivatives, INITIAL, times, rtol=1e-5)
