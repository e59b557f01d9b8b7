"""Vaccination under a daily supply, (6.1) and (6.2).

The control `vaccination` is the daily rate v at which a group's unvaccinated susceptibles get a dose:

    doses[a] = v[a] y[a]        Σ doses[a] ≤ daily_doses        v = 0 before vaccination_start

The fraction `vaccine_efficacy` become immune at once. The rest move to `unprotected`, where they can be
infected. A day's doses come before its infections. `daily_doses` may vary in time, and `allocation` may share
it by a rule. To recompute the doses, multiply `vaccination` in controls.csv by `susceptible` in states.csv.
The rate means nothing once a group has nobody left to vaccinate.
"""

import re
from typing import Any

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

import epicontrol as ec
from epicontrol.models.bonnans2020 import model

PARAMETERS = (model.PARAMETERS, "bonnans2020.vaccination.csv")
DATA, DEFAULTS, SIZE_KEYS = model.DATA, model.DEFAULTS, model.SIZE_KEYS

_SMOOTHING = 1e-6


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = model.build(p)
    add_vaccination(m, p)
    return m


def add_vaccination(m: Any, p: ec.Parameters) -> None:
    """A dose acts at once or never, and nobody gets a second: `susceptible` holds the unvaccinated."""
    m.unprotected = pyo.Var(m.t, m.age, doc="vaccinated, still susceptible")
    m.d_unprotected = DerivativeVar(m.unprotected)
    m.unprotected[0, :].fix(0)
    doses = {"optimised": _optimised, "oldest_first": _oldest_first, "pro_rata": _pro_rata}[p.allocation]
    m.doses = pyo.Expression(m.t, m.age, rule=doses(m, p), doc="doses a day")

    def protected(t: float, a: str) -> Any:
        return p.vaccine_efficacy * m.doses[t, a]

    # A step's doses come before its infections, so that nobody leaves `susceptible` twice.
    def infected_despite_dose(t: float, a: str) -> Any:
        return m._force[t, a] * (m.unprotected[t, a] + p.time_step * (m.doses[t, a] - protected(t, a)))

    @m.Constraint(m.t, m.age)
    def unprotected_balance(m: Any, t: float, a: str) -> Any:
        return m.d_unprotected[t, a] == m.doses[t, a] - protected(t, a) - infected_despite_dose(t, a)

    ec.amend(m._at_risk, lambda old, m, t, a: old + m.unprotected[t, a] - p.time_step * protected(t, a))
    ec.amend(m.susceptible_balance, lambda old, m, t, a: old - m.doses[t, a] + infected_despite_dose(t, a))
    ec.amend(m.immune_balance, lambda old, m, t, a: old + protected(t, a))  # (6.1)
    ec.cap(m.doses, p.daily_doses, name="daily_doses", hard=p.allocation == "optimised")  # (6.2)
    ec.people(m.unprotected)
    ec.unit("share", m.doses)
    ec.measure(m, "vaccinated", running=m.doses, unit="share")


def _optimised(m: Any, p: ec.Parameters) -> Any:
    m.vaccination = pyo.Var(m.t, m.age, bounds=(0, 1 / p.time_step))  # v
    ec.control(m.vaccination, start=float(p.vaccination_start))
    ec.unit("per day", m.vaccination)
    return lambda m, t, a: m.vaccination[t, a] * m.susceptible[t, a]


def _supply(p: ec.Parameters, t: float) -> Any:
    return p.daily_doses if t >= float(p.vaccination_start) else 0


def _lesser(first: Any, second: Any) -> Any:
    return first - ec.positive_part(first - second, width=_SMOOTHING)


def _oldest_first(m: Any, p: ec.Parameters) -> Any:
    """Labels that begin with a number are ages. Other groups are taken to be listed from young to old."""
    ages = {a: int(match[0]) for a in m.age if (match := re.match(r"\d+", a))}
    order = sorted(m.age, key=ages.__getitem__) if len(ages) == len(m.age) else list(m.age)

    def doses(m: Any, t: float, a: str) -> Any:
        def reaching(groups: list[str]) -> Any:
            waiting = sum(m.susceptible[t, each] for each in groups)
            return _lesser(_supply(p, t), waiting / p.time_step) if groups else 0

        return reaching(order[order.index(a) :]) - reaching(order[order.index(a) + 1 :])

    return doses


def _pro_rata(m: Any, p: ec.Parameters) -> Any:
    def doses(m: Any, t: float, a: str) -> Any:
        waiting = sum(m.susceptible[t, each] for each in m.age)
        # The constant keeps the share defined once everyone is vaccinated.
        return _lesser(_supply(p, t), waiting / p.time_step) * m.susceptible[t, a] / (waiting + 1e-12)

    return doses
