"""Miclo (2020), on a finite horizon. States are shares of the population; numbers are those of the slides."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = "miclo2020.csv"
DEFAULTS = {"horizon": 30}


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("miclo2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.susceptible = pyo.Var(m.t)  # x
    m.infected = pyo.Var(m.t)  # y
    m.recovered = pyo.Var(m.t)  # z
    # Raising b above β is free and never helps, so the bound makes (4) linear.
    m.transmission = pyo.Var(m.t, bounds=(0, p.free_transmission))  # b
    m.d_susceptible = DerivativeVar(m.susceptible)
    m.d_infected = DerivativeVar(m.infected)
    m.d_recovered = DerivativeVar(m.recovered)
    m.susceptible[0].fix(1 - p.initial_infected)
    m.infected[0].fix(p.initial_infected)
    m.recovered[0].fix(0)

    @m.Expression(m.t)
    def new_infections(m: Any, t: float) -> Any:
        return m.transmission[t] * m.infected[t] * m.susceptible[t]

    @m.Constraint(m.t)
    def susceptible_balance(m: Any, t: float) -> Any:  # (3)
        return m.d_susceptible[t] == -m.new_infections[t]

    @m.Constraint(m.t)
    def infected_balance(m: Any, t: float) -> Any:  # (3)
        return m.d_infected[t] == m.new_infections[t] - p.recovery_rate * m.infected[t]

    @m.Constraint(m.t)
    def recovered_balance(m: Any, t: float) -> Any:  # (1)
        return m.d_recovered[t] == p.recovery_rate * m.infected[t]

    ec.control(m.transmission, idle=p.free_transmission)
    ec.people(m.susceptible, m.recovered, infected=m.infected)
    ec.unit(p.time_unit, m.t)
    ec.unit(f"per {p.time_unit}", m.transmission)
    ec.cap(m.infected, p.infected_cap, name="infected_cap")  # (2)
    ec.cost(m, "suppression", running=lambda m, t: p.free_transmission - m.transmission[t])  # (4)
    ec.measure(m, "infections", running=m.new_infections, unit="share")
    return m
