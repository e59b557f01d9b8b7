"""Bonnans and Gianatti (2020), section 3 and appendix A. Numbers are the paper's.

States are shares of the population. A flow between cells is the share that moves in one time step.
"""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.models.bonnans2020.calibration import ByCell, Calibration, by_group, calibrate
from epicontrol.models.bonnans2020.cells import cell_count

PARAMETERS = "bonnans2020.csv"
DATA = {"population": None}
DEFAULTS: dict[str, Any] = {"horizon": 140, "controls": {"lockdown": {"upper": 0.75}}}
SIZE_KEYS = ("age_groups", "infection_days", "time_step")

Part = Callable[[Any, ec.Parameters, Calibration], None]


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    return declare(p, add_hospital)


def declare(p: ec.Parameters, hospital: Part) -> pyo.ConcreteModel:
    """`hospital` declares the state `hospitalised`, its deaths, and the flow `_discharged`."""
    m = pyo.ConcreteModel("bonnans2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.age = pyo.Set(initialize=p.age_groups)
    m.infection_age = pyo.RangeSet(cell_count(p, "infection_days"))
    ec.stepped(m.t, p.time_step, cohorts=[m.infection_age])
    fit = calibrate(p)
    for add in (add_infection, hospital, add_outcomes):
        add(m, p, fit)
    return m


def add_infection(m: Any, p: ec.Parameters, fit: Calibration) -> None:
    m.susceptible = pyo.Var(m.t, m.age)  # y
    m.infected = pyo.Var(m.t, m.age, m.infection_age, doc="infected, not in hospital")  # z
    m.lockdown = pyo.Var(m.t, m.age, bounds=(0, 1))  # u
    m.d_susceptible = DerivativeVar(m.susceptible)
    m.d_infected = DerivativeVar(m.infected)
    for a in m.age:  # (3.1)
        m.susceptible[0, a].fix(fit.susceptible[a])
        for j in m.infection_age:
            m.infected[0, a, j].fix(fit.first_cohorts[a, j])

    @m.Expression(m.t)
    def infectious(m: Any, t: float) -> Any:  # (3.2)
        return sum(e * m.infected[t, a, j] for a in m.age for j, e in fit.infectiousness.items() if e)

    @m.Expression(m.t, m.age)
    def _force(m: Any, t: float, a: str) -> Any:  # (3.4)
        force = fit.transmission[a] * (1 - m.lockdown[t, a]) * m.infectious[t]
        # (3.6), which the paper assumes: a step cannot infect more people than there are.
        return force - ec.positive_part(force - 1 / p.time_step, width=1e-5)

    @m.Expression(m.t, m.age)
    def _at_risk(m: Any, t: float, a: str) -> Any:
        return m.susceptible[t, a]

    @m.Expression(m.t, m.age, doc="new infections a day")
    def new_infections(m: Any, t: float, a: str) -> Any:  # (3.4)
        return m._force[t, a] * m._at_risk[t, a]

    @m.Expression(m.t, m.age, m.infection_age)
    def _admitted(m: Any, t: float, a: str, j: int) -> Any:  # (3.4)
        return fit.admission[a, j] * m.infected[t, a, j] if fit.admission[a, j] else 0

    @m.Constraint(m.t, m.age)
    def susceptible_balance(m: Any, t: float, a: str) -> Any:  # (A.2)
        return m.d_susceptible[t, a] == -m.new_infections[t, a]

    @m.Constraint(m.t, m.age, m.infection_age)
    def infected_balance(m: Any, t: float, a: str, j: int) -> Any:  # (A.2)
        if j == 1:
            arriving = p.time_step * m.new_infections[t, a]
        else:
            arriving = (1 - fit.admission[a, j - 1]) * m.infected[t, a, j - 1]
        return m.d_infected[t, a, j] == (arriving - m.infected[t, a, j]) / p.time_step


def add_hospital(m: Any, p: ec.Parameters, fit: Calibration) -> None:
    m.hospitalised = pyo.Var(m.t, m.age, m.infection_age)  # h
    add_deaths(m, p, m.infection_age, fit.mortality)

    @m.Expression(m.t, m.age)
    def _discharged(m: Any, t: float, a: str) -> Any:  # (3.4)
        return m.hospitalised[t, a, m.infection_age.last()]

    @m.Constraint(m.t, m.age, m.infection_age)
    def hospitalised_balance(m: Any, t: float, a: str, j: int) -> Any:  # (A.2)
        before = t, a, j - 1
        arriving = 0 if j == 1 else m._admitted[before] + m.hospitalised[before] - m._dying[before]
        return m.d_hospitalised[t, a, j] == (arriving - m.hospitalised[t, a, j]) / p.time_step


def add_deaths(m: Any, p: ec.Parameters, cells: Any, mortality: ByCell) -> None:
    """For a hospital that starts empty, and whose patients are in `cells`."""
    m.d_hospitalised = DerivativeVar(m.hospitalised)
    m.dead = pyo.Var(m.t, m.age)  # D
    m.d_dead = DerivativeVar(m.dead)
    m.hospital_capacity = pyo.Param(initialize=p.hospital_capacity, mutable=True)
    m.hospitalised[0, :, :].fix(0)
    m.dead[0, :].fix(0)

    @m.Expression(m.t)
    def hospital_load(m: Any, t: float) -> Any:  # (3.2)
        return sum(m.hospitalised[t, a, j] for a in m.age for j in cells)

    @m.Expression(m.t, doc="hospital saturation")
    def saturation(m: Any, t: float) -> Any:  # (3.3)
        # Smoothed: with a slack, the optimiser would invent deaths to empty beds.
        excess = ec.positive_part(m.hospital_load[t] - m.hospital_capacity, width=1e-5)
        return excess / (m.hospital_load[t] + m.hospital_capacity)

    @m.Expression(m.t, m.age, cells)
    def _dying(m: Any, t: float, a: str, j: int) -> Any:  # (3.5)
        chance = mortality[a, j] * (1 + p.overload_mortality_factor * m.saturation[t])
        return chance * m.hospitalised[t, a, j] if mortality[a, j] else 0

    @m.Constraint(m.t, m.age)
    def dead_balance(m: Any, t: float, a: str) -> Any:  # (3.5)
        return m.d_dead[t, a] == sum(m._dying[t, a, j] for j in cells) / p.time_step


def add_outcomes(m: Any, p: ec.Parameters, fit: Calibration) -> None:
    m.immune = pyo.Var(m.t, m.age)  # ȳ
    m.d_immune = DerivativeVar(m.immune)
    m.immune[0, :].fix(0)
    lockdown_cost = by_group(p, p.lockdown_cost)

    @m.Constraint(m.t, m.age)
    def immune_balance(m: Any, t: float, a: str) -> Any:  # (A.2)
        recovered = m.infected[t, a, m.infection_age.last()] + m._discharged[t, a]
        return m.d_immune[t, a] == recovered / p.time_step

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
