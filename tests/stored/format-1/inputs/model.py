"""An SEIR epidemic, with the cheapest lockdown that keeps hospitals within capacity.

States are shares of the population, and time is in days.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = "parameters.csv"


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("seir")
    m.t = ContinuousSet(bounds=(0, p.horizon))

    m.susceptible = pyo.Var(m.t)
    m.exposed = pyo.Var(m.t)
    m.infectious = pyo.Var(m.t)
    m.recovered = pyo.Var(m.t)
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))  # The share of contacts that is prevented.
    m.d_susceptible = DerivativeVar(m.susceptible)
    m.d_exposed = DerivativeVar(m.exposed)
    m.d_infectious = DerivativeVar(m.infectious)
    m.d_recovered = DerivativeVar(m.recovered)

    m.susceptible[0].fix(1 - p.initial_infected)
    m.exposed[0].fix(p.initial_infected)
    m.infectious[0].fix(0)
    m.recovered[0].fix(0)

    @m.Expression(m.t, doc="effective reproduction number")
    def rt(m: Any, t: float) -> Any:
        return p.r0 * (1 - m.lockdown[t]) * m.susceptible[t]

    @m.Expression(m.t)
    def new_infections(m: Any, t: float) -> Any:
        return m.rt[t] * m.infectious[t] / p.infectious_days

    @m.Expression(m.t)
    def hospital_load(m: Any, t: float) -> Any:
        return p.hospitalised_share * m.infectious[t]

    @m.Constraint(m.t)
    def susceptible_balance(m: Any, t: float) -> Any:
        return m.d_susceptible[t] == -m.new_infections[t]

    @m.Constraint(m.t)
    def exposed_balance(m: Any, t: float) -> Any:
        return m.d_exposed[t] == m.new_infections[t] - m.exposed[t] / p.latent_days

    @m.Constraint(m.t)
    def infectious_balance(m: Any, t: float) -> Any:
        return m.d_infectious[t] == m.exposed[t] / p.latent_days - m.infectious[t] / p.infectious_days

    @m.Constraint(m.t)
    def recovered_balance(m: Any, t: float) -> Any:
        return m.d_recovered[t] == m.infectious[t] / p.infectious_days

    ec.control(m.lockdown)
    ec.people(m.susceptible, m.recovered, infected=[m.exposed, m.infectious], population=p.population)
    ec.unit("share per day", m.new_infections)
    ec.cap(m.hospital_load, p.hospital_capacity, name="hospital_capacity")
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t] ** 2, unit="day")
    ec.measure(m, "infections", running=m.new_infections, unit="share")
    return m
