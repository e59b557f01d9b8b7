"""Lockdown by setting: schools, workplaces and other places can be closed, beside the lockdown by age.

Contacts are the sum of Prem's four matrices: `home_contacts`, `school_contacts`, `work_contacts` and
`other_contacts` in [data]. The control `closure` is z, for each setting k but home:

    K becomes K_home + Σ_k (1 − z[k]) K_k        J gains B* Σ_k w[k] ∫ z[k]² dt

The weights w are `school_cost`, `work_cost` and `other_cost`.
"""

from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.richard2020 import model
from epicontrol.models.richard2020.calibration import calibrate

_CLOSABLE = ("school", "work", "other")
_SETTINGS = ("home", *_CLOSABLE)

PARAMETERS = (model.PARAMETERS, "richard2020.by_setting.csv")
DATA = {key: file for key, file in model.DATA.items() if key != "contacts"} | {
    f"{setting}_contacts": f"prem2017_france_{setting}.csv" for setting in _SETTINGS
}
# With both levers half on, the start would suppress the epidemic, and lead to a worse optimum.
DEFAULTS = {
    **model.DEFAULTS,
    "controls": {"lockdown": {"upper": 0.95}, "closure": {"upper": 0.95, "guess": 0}},
}
SIZE_KEYS = model.SIZE_KEYS


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    fit = calibrate(p, [p.data[f"{setting}_contacts"] for setting in _SETTINGS])
    m = model.declare(p, fit)
    m.setting = pyo.Set(initialize=_CLOSABLE)
    m.closure = pyo.Var(m.t, m.setting, bounds=(0, 1))  # z

    def in_open_settings(_: Any, m: Any, t: float, a: str) -> Any:
        home, *closable = (model.exposure(m, t, fit, row) for row in fit.groups[a].contacts)
        outside = sum((1 - m.closure[t, k]) * each for k, each in zip(_CLOSABLE, closable, strict=True))
        return (1 - m.lockdown[t, a]) * (home + outside)

    def effort(m: Any, t: float) -> Any:
        return sum(p[f"{k}_cost"] * m.closure[t, k] ** 2 for k in m.setting)

    ec.amend(m.force_of_infection, in_open_settings)
    ec.control(m.closure)
    ec.cost(m, "closure", running=effort, weight=p.control_cost, unit="day")
    return m
