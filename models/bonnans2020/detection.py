"""Confirmed cases, who no longer transmit, (6.3) and (6.4).

The control `detection` is the daily rate μ at which the infected are found. Confirmed cases w go to hospital
as often as the others:

    z'[a,j+1] = (1 − ν[a,j]) (1 − μ[a]) z[a,j]
    w'[a,j+1] = (1 − ν[a,j]) (w[a,j] + μ[a] z[a,j])
    daily cost = Σ μ[a] (infected_test_cost Σ z[a,j] + susceptible_test_cost y[a])

Unlike the paper's, μ does not depend on the day of infection, which a tester cannot see, and the susceptible
are counted once.
"""

from typing import Any

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

import epicontrol as ec
from epicontrol.models.bonnans2020 import model
from epicontrol.models.bonnans2020.calibration import calibrate

PARAMETERS = (model.PARAMETERS, "bonnans2020.detection.csv")
DATA, DEFAULTS, SIZE_KEYS = model.DATA, model.DEFAULTS, model.SIZE_KEYS


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = model.build(p)
    add_detection(m, p)
    return m


def add_detection(m: Any, p: ec.Parameters) -> None:
    admission, step, last = calibrate(p).admission, p.time_step, m.infection_age.last()
    m.confirmed = pyo.Var(m.t, m.age, m.infection_age, doc="confirmed, not in hospital")  # w
    m.d_confirmed = DerivativeVar(m.confirmed)
    m.confirmed[0, :, :].fix(0)
    m.detection = pyo.Var(m.t, m.age, bounds=(0, 1 / step))  # μ

    def found(t: float, a: str, j: int) -> Any:
        """The daily flow into cell j of `confirmed`, from those in the cell before who are not admitted."""
        return 0 if j == 1 else m.detection[t, a] * (1 - admission[a, j - 1]) * m.infected[t, a, j - 1]

    @m.Constraint(m.t, m.age, m.infection_age)
    def confirmed_balance(m: Any, t: float, a: str, j: int) -> Any:  # (6.3)
        arriving = 0 if j == 1 else (1 - admission[a, j - 1]) * m.confirmed[t, a, j - 1]
        return m.d_confirmed[t, a, j] == (arriving - m.confirmed[t, a, j]) / step + found(t, a, j)

    @m.Expression(m.t, m.age, doc="new confirmed cases a day")
    def new_confirmed(m: Any, t: float, a: str) -> Any:
        return sum(found(t, a, j) for j in m.infection_age)

    def testing_rate(m: Any, t: float) -> Any:  # (6.4)
        return sum(
            m.detection[t, a]
            * (
                p.infected_test_cost * sum(m.infected[t, a, j] for j in m.infection_age)
                + p.susceptible_test_cost * m._at_risk[t, a]
            )
            for a in m.age
        )

    ec.amend(m.infected_balance, lambda old, m, t, a, j: old - found(t, a, j))  # (6.3)
    ec.amend(m._admitted, lambda old, m, t, a, j: old + admission[a, j] * m.confirmed[t, a, j])
    ec.amend(m.immune_balance, lambda old, m, t, a: old + m.confirmed[t, a, last] / step)
    ec.control(m.detection)
    ec.people(infected=m.confirmed)
    ec.unit("per day", m.detection)
    ec.unit("share", m.new_confirmed)
    ec.cost(m, "detection", running=testing_rate)
    ec.measure(m, "confirmed_cases", running=m.new_confirmed, unit="share")
