"""Functions of infection age on a grid of cells, and the calibration of α (appendix A)."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np

import epicontrol as ec
from epicontrol.models.richard2020.inputs import Array, Inputs

WEIBULL_SHAPE, WEIBULL_SCALE = 3, 5.65
_NEGLIGIBLE = 1e-7
"""Infectiousness below this is zero, which lets the engine drop cohorts that no longer matter."""
_MIDPOINTS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True)
class Cells:
    """Cell j holds infection ages from j to j + 1 steps. Each array is a mean over a cell and over one step."""

    severe_infectiousness: Array
    mild_infectiousness: Array
    paucisymptomatic_infectiousness: Array
    admitted: Array
    admitted_now: Array
    """As `admitted`, at the start of the step."""
    severe_recovering: Array
    other_recovering: Array
    first_cases: Array
    """The share of the first cases in each cell."""


def cell_count(p: ec.Parameters) -> int:
    """The last cell lies beyond every threshold, and keeps its members until they recover."""
    oldest = max(p.symptom_onset_days + max(p.severe_days, p.mild_days), 3 * WEIBULL_SCALE)
    return ceil(oldest / p.infection_age_step - 1e-9) + 1


def infectiousness(p: ec.Parameters, age: Array, daily_isolation: float) -> Array:
    """The Weibull profile, divided by `daily_isolation` for each day of symptoms (9)."""
    scaled = age / WEIBULL_SCALE
    weibull = WEIBULL_SHAPE / WEIBULL_SCALE * scaled ** (WEIBULL_SHAPE - 1) * np.exp(-(scaled**WEIBULL_SHAPE))
    return weibull * daily_isolation ** -np.maximum(age - p.symptom_onset_days, 0)


def lay_cells(p: ec.Parameters) -> Cells:
    step, onset = p.infection_age_step, p.symptom_onset_days
    lower = np.arange(cell_count(p))

    def mean(function: Callable[[Array], Array]) -> Array:
        """While a cohort crosses one cell, its ages are spread as a triangle over two."""
        rising = function(step * np.add.outer(lower, _MIDPOINTS)) @ _MIDPOINTS
        falling = function(step * np.add.outer(lower + 1, _MIDPOINTS)) @ (1 - _MIDPOINTS)
        return (rising + falling) / len(_MIDPOINTS)

    def shedding(daily_isolation: float) -> Array:
        means = mean(lambda age: infectiousness(p, age, daily_isolation))
        # What a cohort transmits during the step of its own infection is counted in its first cell.
        means[0] += np.mean(infectiousness(p, step * _MIDPOINTS, daily_isolation) * (1 - _MIDPOINTS))
        return np.where(means > _NEGLIGIBLE, means, 0.0)

    def beyond(age: float) -> Array:
        place = np.clip(age / step - lower, 0, 2)
        return np.round(np.where(place < 1, 1 - place**2 / 2, (2 - place) ** 2 / 2), 12)

    end = onset + p.severe_days
    return Cells(
        severe_infectiousness=shedding(10),
        mild_infectiousness=shedding(2),
        paucisymptomatic_infectiousness=p.paucisymptomatic_infectiousness * shedding(1),
        admitted=beyond(onset),
        admitted_now=np.round(np.clip(lower + 1 - onset / step, 0, 1), 12),
        severe_recovering=beyond(end),
        other_recovering=beyond(onset + p.mild_days),
        first_cases=np.clip(end - lower * step, 0, step) / end,
    )


def transmission_scale(p: ec.Parameters, inputs: Inputs, susceptible: Array, death_rate: Array) -> float:
    """α = R0 / ρ(S K Ω), (A.5)."""
    width, onset = 0.01, p.symptom_onset_days
    age = np.arange(width / 2, 4 * WEIBULL_SCALE, width)[:, None]
    symptomatic = 1 - p.paucisymptomatic_share
    ill = np.clip(age - onset, 0, p.severe_days)
    severe = infectiousness(p, age, 10) * np.exp(
        -death_rate * ill - np.maximum(age - onset - p.severe_days, 0)
    )
    others = symptomatic * (1 - inputs.hospitalised) * infectiousness(p, age, 2)
    others = others + p.paucisymptomatic_share * p.paucisymptomatic_infectiousness * infectiousness(p, age, 1)
    profile = symptomatic * inputs.hospitalised * severe + others * np.exp(
        -np.maximum(age - onset - p.mild_days, 0)
    )
    omega = width * (profile * np.exp(-inputs.natural_mortality * age)).sum(axis=0)
    return p.r0 / float(np.abs(np.linalg.eigvals(susceptible[:, None] * inputs.contacts * omega)).max())
