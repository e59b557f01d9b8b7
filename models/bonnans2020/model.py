"""Bonnans and Gianatti (2020), section 3. States are shares of the population; numbers are the paper's."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.models.bonnans2020.calibration import calibrate

PARAMETERS = "bonnans2020.csv"
DATA = {"population": None}
DEFAULTS = {"horizon": 140, "controls": {"lockdown": {"upper": 0.75}}}
SIZE_KEYS = ("age_groups", "infection_days")


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("bonnans2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.age = pyo.Set(initialize=p.age_groups)
    m.infection_age = pyo.RangeSet(p.infection_days)
    ec.stepped(m.t, 1, cohorts=[m.infection_age])

    fit = calibrate(p)
    first, last = p.first_infectious_day, p.infection_days
    transmission, admission, mortality, lockdown_cost = (
        dict(zip(m.age, map(float, values), strict=True))
        for values in (fit.transmission, fit.admission, fit.mortality, p.lockdown_cost)
    )
    m.hospital_capacity = pyo.Param(initialize=p.hospital_capacity, mutable=True)

    m.susceptible = pyo.Var(m.t, m.age)  # y
    m.infected = pyo.Var(m.t, m.age, m.infection_age, doc="infected, not in hospital")  # z
    m.hospitalised = pyo.Var(m.t, m.age, m.infection_age)  # h
    m.immune = pyo.Var(m.t, m.age)  # ȳ
    m.dead = pyo.Var(m.t, m.age)  # D
    m.lockdown = pyo.Var(m.t, m.age, bounds=(0, 1))  # u
    m.d_susceptible = DerivativeVar(m.susceptible)
    m.d_infected = DerivativeVar(m.infected)
    m.d_hospitalised = DerivativeVar(m.hospitalised)
    m.d_immune = DerivativeVar(m.immune)
    m.d_dead = DerivativeVar(m.dead)

    for row, a in enumerate(m.age):  # (3.1)
        m.susceptible[0, a].fix(float(fit.susceptible[row]))
        m.immune[0, a].fix(0)
        m.dead[0, a].fix(0)
        for j in m.infection_age:
            m.infected[0, a, j].fix(float(fit.first_cohorts[row, j - 1]))
            m.hospitalised[0, a, j].fix(0)

    @m.Expression(m.t)
    def infectious(m: Any, t: float) -> Any:  # (3.2), (4.1)
        return sum(m.infected[t, a, j] for a in m.age for j in range(first, last + 1))

    @m.Expression(m.t)
    def hospital_load(m: Any, t: float) -> Any:  # (3.2)
        return sum(m.hospitalised[t, a, j] for a in m.age for j in m.infection_age)

    @m.Expression(m.t, doc="hospital saturation")
    def saturation(m: Any, t: float) -> Any:  # (3.3)
        # Smoothed: with a slack, the optimiser would invent deaths to empty beds.
        excess = ec.positive_part(m.hospital_load[t] - m.hospital_capacity, width=1e-5)
        return excess / (m.hospital_load[t] + m.hospital_capacity)

    @m.Expression(m.t, m.age)
    def new_infections(m: Any, t: float, a: str) -> Any:  # (3.4)
        return transmission[a] * (1 - m.lockdown[t, a]) * m.infectious[t] * m.susceptible[t, a]

    def admitted(m: Any, t: float, a: str, j: int) -> Any:
        return admission[a] * m.infected[t, a, j] if first <= j < last else 0

    def dying(m: Any, t: float, a: str, j: int) -> Any:  # (3.5)
        rate = mortality[a] * (1 + p.overload_mortality_factor * m.saturation[t])
        return rate * m.hospitalised[t, a, j] if first < j < last else 0

    @m.Constraint(m.t, m.age)
    def susceptible_balance(m: Any, t: float, a: str) -> Any:  # (A.1)
        return m.d_susceptible[t, a] == -m.new_infections[t, a]

    @m.Constraint(m.t, m.age, m.infection_age)
    def infected_balance(m: Any, t: float, a: str, j: int) -> Any:  # (A.1)
        arriving = m.new_infections[t, a] if j == 1 else m.infected[t, a, j - 1] - admitted(m, t, a, j - 1)
        return m.d_infected[t, a, j] == arriving - m.infected[t, a, j]

    @m.Constraint(m.t, m.age, m.infection_age)
    def hospitalised_balance(m: Any, t: float, a: str, j: int) -> Any:  # (A.1)
        arriving = (
            0 if j == 1 else admitted(m, t, a, j - 1) + m.hospitalised[t, a, j - 1] - dying(m, t, a, j - 1)
        )
        return m.d_hospitalised[t, a, j] == arriving - m.hospitalised[t, a, j]

    @m.Constraint(m.t, m.age)
    def immune_balance(m: Any, t: float, a: str) -> Any:  # (A.1)
        return m.d_immune[t, a] == m.infected[t, a, last] + m.hospitalised[t, a, last]

    @m.Constraint(m.t, m.age)
    def dead_balance(m: Any, t: float, a: str) -> Any:  # (3.5)
        return m.d_dead[t, a] == sum(dying(m, t, a, j) for j in m.infection_age)

    def lockdown_rate(m: Any, t: float) -> Any:  # (3.9)
        return sum(lockdown_cost[a] * m.lockdown[t, a] for a in m.age)

    ec.control(m.lockdown)
    ec.people(
        m.susceptible, m.immune, infected=[m.infected, m.hospitalised], dead=m.dead, population=fit.population
    )
    ec.unit("share", m.infectious, m.new_infections)
    ec.cap(m.hospital_load, m.hospital_capacity, hard=False)
    ec.cost(m, "peak", peak=m.hospital_load, weight=p.peak_weight, unit="share")  # (3.8)
    ec.cost(m, "lockdown", running=lockdown_rate, weight=p.lockdown_weight, unit="day")
    ec.cost(m, "deaths", final=m.dead, weight=p.death_weight, unit="share")
    ec.measure(m, "infections", running=m.new_infections, unit="share")
    return m
