"""An SEIR epidemic, with the cheapest lockdown that keeps hospitals within capacity.

States are shares of the population, and time is in days.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = "parameters.csv"


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("seir")
    m.t = ContinuousSet(bounds=(0, p.horizon))

    m.susceptible = pyo.Var(m.t)
    m.exposed = pyo.Var(m.t)
    m.infectious = pyo.Var(m.t)
    m.recovered = pyo.Var(m.t)
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))  # The fraction by which contacts are reduced.

    # States whose initial value is not fixed here start at 0.
    m.susceptible[0].fix(1 - p.initial_infected)
    m.exposed[0].fix(p.initial_infected)

    def force_of_infection(m: Any, t: float) -> Any:
        return p.r0 / p.infectious_days * (1 - m.lockdown[t]) * m.infectious[t]

    # ec.flow takes a name, the state that people leave, the state that they enter, and a rate per person.
    ec.flow("new_infections", m.susceptible, m.exposed, force_of_infection)
    ec.flow("onset", m.exposed, m.infectious, 1 / p.latent_days)
    ec.flow("recovery", m.infectious, m.recovered, 1 / p.infectious_days)

    @m.Expression(m.t, doc="effective reproduction number")
    def rt(m: Any, t: float) -> Any:
        return p.r0 * (1 - m.lockdown[t]) * m.susceptible[t]

    @m.Expression(m.t)
    def hospital_load(m: Any, t: float) -> Any:
        return p.hospitalised_share * m.infectious[t]

    ec.control(m.lockdown)
    ec.people(m.susceptible, m.recovered, infected=[m.exposed, m.infectious], population=p.population)
    ec.cap(m.hospital_load, p.hospital_capacity, name="hospital_capacity")
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t] ** 2, unit="day")
    ec.measure(m, "infections", running=m.new_infections, unit="share")
    return m
