"""The SIR practical. States are people; numbers are those of the sheet."""

from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = "sir_practical.csv"
DEFAULTS = {"horizon": 90}
PARETO = ("parameters.control_weight", 0.02, 0.98)  # The diagram over τ


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    if p.initial_infected > p.population:
        raise ec.InputError("parameters.initial_infected is more than the population.")
    m = pyo.ConcreteModel("sir_practical")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.susceptible = pyo.Var(m.t)  # S
    m.infected = pyo.Var(m.t)  # I
    m.removed = pyo.Var(m.t)  # R
    m.transmission = pyo.Var(m.t, bounds=(0, float(p.free_transmission)))  # u
    m.d_susceptible = DerivativeVar(m.susceptible)
    m.d_infected = DerivativeVar(m.infected)
    m.d_removed = DerivativeVar(m.removed)
    m.susceptible[0].fix(p.population - p.initial_infected)
    m.infected[0].fix(p.initial_infected)
    m.removed[0].fix(0)

    @m.Expression(m.t)
    def new_infections(m: Any, t: float) -> Any:
        return m.transmission[t] * m.susceptible[t] * m.infected[t] / p.population

    @m.Constraint(m.t)
    def susceptible_balance(m: Any, t: float) -> Any:  # (1)
        return m.d_susceptible[t] == -m.new_infections[t]

    @m.Constraint(m.t)
    def infected_balance(m: Any, t: float) -> Any:  # (1)
        return m.d_infected[t] == m.new_infections[t] - p.recovery_rate * m.infected[t]

    @m.Constraint(m.t)
    def removed_balance(m: Any, t: float) -> Any:  # (1)
        return m.d_removed[t] == p.recovery_rate * m.infected[t]

    def lockdown_cost(m: Any, t: float) -> Any:  # g
        return (p.free_transmission**2 - m.transmission[t] ** 2) / 2

    def infection_cost(m: Any, t: float) -> Any:  # f
        infected = m.infected[t] / p.infected_unit
        return infected if p.infection_cost == "linear" else infected**2 / 2

    ec.control(m.transmission, idle=p.free_transmission)
    ec.people(m.susceptible, m.removed, infected=m.infected)
    ec.unit("per day", m.transmission)
    ec.unit("people per day", m.new_infections)
    ec.cost(m, "lockdown", running=lockdown_cost, weight=p.control_weight, unit="per day")  # L_τ
    ec.cost(m, "infection", running=infection_cost, weight=1 - p.control_weight, unit="day")
    ec.measure(m, "infections", running=m.new_infections, unit="people")
    return m
