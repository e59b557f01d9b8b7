"""Miclo (2020), on a finite horizon. States are shares of the population; numbers are those of the slides."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = "miclo2020.csv"
DEFAULTS = {"horizon": 30}


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = epidemic(p)
    ec.cap(m.infected, p.infected_cap, name="infected_cap")  # (2)
    ec.cost(m, "suppression", running=lambda m, t: p.free_transmission - m.transmission[t])  # (4)
    return m


def epidemic(p: ec.Parameters, types: Sequence[str] = (), shares: Any = 1.0) -> pyo.ConcreteModel:
    """The dynamics. The index `*i` is empty, unless there are `types` of people (section 6)."""
    share, recovery, free, first = (
        each_type(value, types)
        for value in (shares, p.recovery_rate, p.free_transmission, p.initial_infected)
    )
    m = pyo.ConcreteModel("miclo2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.types = pyo.Set(initialize=types)
    index = (m.t, m.types) if types else (m.t,)
    m.susceptible = pyo.Var(*index)  # x
    m.infected = pyo.Var(*index)  # y
    m.recovered = pyo.Var(*index)  # z
    # Raising b above β is free and never helps, so the bound makes (4) linear.
    m.transmission = pyo.Var(*index, bounds=lambda m, t, *i: (0, float(free[i])))  # b
    m.d_susceptible = DerivativeVar(m.susceptible)
    m.d_infected = DerivativeVar(m.infected)
    m.d_recovered = DerivativeVar(m.recovered)
    for i in share:
        m.susceptible[0, *i].fix(share[i] * (1 - first[i]))
        m.infected[0, *i].fix(share[i] * first[i])
        m.recovered[0, *i].fix(0)

    @m.Expression(*index)
    def new_infections(m: Any, t: float, *i: str) -> Any:
        return m.transmission[t, *i] * m.infected[t, *i] * m.susceptible[t, *i]

    @m.Constraint(*index)
    def susceptible_balance(m: Any, t: float, *i: str) -> Any:  # (3)
        return m.d_susceptible[t, *i] == -m.new_infections[t, *i]

    @m.Constraint(*index)
    def infected_balance(m: Any, t: float, *i: str) -> Any:  # (3)
        return m.d_infected[t, *i] == m.new_infections[t, *i] - recovery[i] * m.infected[t, *i]

    @m.Constraint(*index)
    def recovered_balance(m: Any, t: float, *i: str) -> Any:  # (1)
        return m.d_recovered[t, *i] == recovery[i] * m.infected[t, *i]

    idle = dict(zip(types, free.values(), strict=True)) if types else free[()]
    # The closed form changes continuously, so the intervals are short: 0.05, or at most 2,000 of them.
    ec.control(m.transmission, idle=idle, interval=ceil(p.horizon / 100) / 20)
    ec.people(m.susceptible, m.recovered, infected=m.infected)
    ec.unit(p.time_unit, m.t)
    ec.unit(f"per {p.time_unit}", m.transmission)
    ec.unit(f"share per {p.time_unit}", m.new_infections)
    ec.measure(m, "infections", running=m.new_infections, unit="share")
    return m


def each_type(value: Any, types: Sequence[str]) -> dict[tuple[str, ...], Any]:
    """A parameter by the index `*i`."""
    return {(name,): each for name, each in zip(types, value, strict=True)} if types else {(): value}
