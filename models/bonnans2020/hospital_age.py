"""Patients indexed by the time since their admission, (6.5).

On day c of a stay, up to `hospital_days`, the survivors go home with the chance ρ[c] of `discharge_chance`:

    h'[a,1]   = Σ ν[a,j] z[a,j]
    h'[a,c+1] = (1 − ρ[c]) (1 − η[a,c] − γ[a,c] E) h[a,c]

`relative_mortality` spreads the risk over the days, so that the longest stay has `hospital_fatality`.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.bonnans2020 import model
from epicontrol.models.bonnans2020.calibration import Calibration, mortality
from epicontrol.models.bonnans2020.cells import by_cell, cell_count

PARAMETERS = (model.PARAMETERS, "bonnans2020.hospital_age.csv")
DATA, DEFAULTS, SIZE_KEYS = model.DATA, model.DEFAULTS, (*model.SIZE_KEYS, "hospital_days")


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    return model.declare(p, add_hospital_by_stay)


def add_hospital_by_stay(m: Any, p: ec.Parameters, fit: Calibration) -> None:
    """In each step patients may die, and then the survivors may go home. After the last, they all do."""
    if not any(p.relative_mortality):
        raise ec.InputError(
            "parameters.relative_mortality is zero on every day. For no deaths, set hospital_fatality to 0."
        )
    step = p.time_step
    m.stay = pyo.RangeSet(cell_count(p, "hospital_days"))  # c
    ec.stepped(m.t, step, cohorts=[m.stay])
    staying = np.exp(by_cell(np.log1p(-np.array(p.discharge_chance)), step))
    kept = dict(enumerate([*staying[:-1].tolist(), 0.0], 1))
    m.hospitalised = pyo.Var(m.t, m.age, m.stay)  # h
    model.add_deaths(m, p, m.stay, mortality(p, by_cell(p.relative_mortality, step)))

    def surviving(t: float, a: str, c: int) -> Any:
        return m.hospitalised[t, a, c] - m._dying[t, a, c]

    @m.Expression(m.t, m.age)
    def _discharged(m: Any, t: float, a: str) -> Any:
        return sum((1 - kept[c]) * surviving(t, a, c) for c in m.stay)

    @m.Constraint(m.t, m.age, m.stay)
    def hospitalised_balance(m: Any, t: float, a: str, c: int) -> Any:  # (6.5)
        if c == 1:
            arriving = sum(m._admitted[t, a, j] for j in m.infection_age)
        else:
            arriving = kept[c - 1] * surviving(t, a, c - 1)
        return m.d_hospitalised[t, a, c] == (arriving - m.hospitalised[t, a, c]) / step
