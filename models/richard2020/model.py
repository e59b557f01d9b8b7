"""Richard et al. (2020), section 2. States are people; numbers are the paper's.

Mild and paucisymptomatic cases die and recover alike, so they share the cohorts `not_severe`, in fixed
proportions. Within a step people are infected, die of the disease, recover, and then die of other causes.
"""

from collections.abc import Callable, Iterable
from math import exp, expm1, log
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.models.richard2020.calibration import Calibration, Group, calibrate
from epicontrol.models.richard2020.cells import Cells, cell_count, lay_cells

PARAMETERS = "richard2020.csv"
DATA = {
    "population": "insee_population_2020.csv",
    "contacts": "comesf_france_diary.csv",
    "severity": "ferguson2020_table1.csv",
    "life_table": "insee_life_table_2017_2019.csv",
    "initial_ages": "spf_hospitalised_age_march_2020.csv",
}
DEFAULTS = {"horizon": 365, "controls": {"lockdown": {"upper": 0.95}}, "solver": {"method": "shooting"}}
SIZE_KEYS = ("age_groups", "infection_age_step", "severe_days", "mild_days")

ADDED_MORTALITY = 0.01
"""Saturated hospitals raise everyone's natural mortality by this fraction (8)."""


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    return declare(p, calibrate(p, [p.data.contacts]))


def declare(p: ec.Parameters, fit: Calibration) -> pyo.ConcreteModel:
    h = p.infection_age_step
    m = pyo.ConcreteModel("richard2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.age = pyo.Set(initialize=list(fit.groups))
    m.infection_age = pyo.RangeSet(0, cell_count(p) - 1)
    ec.stepped(m.t, h, cohorts=[m.infection_age])
    m.hospital_capacity = pyo.Param(initialize=p.hospital_capacity, mutable=True)

    cells = lay_cells(p)
    _states(m, fit.groups, cells)
    _cases(m, fit.groups, cells)
    _transmission(m, fit, cells, h)
    _mortality(m, fit.groups, cells, h)
    _balances(m, fit.groups, cells, h)
    _objective(m, p, fit)
    return m


def _states(m: Any, groups: dict[str, Group], cells: Cells) -> None:
    m.susceptible = pyo.Var(m.t, m.age)  # S
    m.severe = pyo.Var(m.t, m.age, m.infection_age)  # I_s
    m.not_severe = pyo.Var(m.t, m.age, m.infection_age)  # I_m + I_p
    m.recovered = pyo.Var(m.t, m.age)  # R
    m.dead_direct = pyo.Var(m.t, m.age, doc="dead of the disease")  # D_dir
    m.dead_indirect = pyo.Var(m.t, m.age, doc="dead of hospital saturation")  # D_indir
    m.dead_other_causes = pyo.Var(m.t, m.age, doc="dead of other causes")
    m.lockdown = pyo.Var(m.t, m.age, bounds=(0, 1))  # c
    empty = (m.recovered, m.dead_direct, m.dead_indirect, m.dead_other_causes)
    for state in (m.susceptible, m.severe, m.not_severe, *empty):
        m.add_component(f"d_{state.name}", DerivativeVar(state))

    for a, group in groups.items():  # Section 3.3
        m.susceptible[0, a].fix(group.population - group.first_infected)
        for state in empty:
            state[0, a].fix(0)
        for j, share in enumerate(cells.first_cases.tolist()):
            m.severe[0, a, j].fix(group.first_infected * share * group.severe_share)
            m.not_severe[0, a, j].fix(group.first_infected * share * (1 - group.severe_share))

    ec.control(m.lockdown)
    infected, dead = [m.severe, m.not_severe], [m.dead_direct, m.dead_indirect]
    ec.people(m.susceptible, m.recovered, m.dead_other_causes, infected=infected, dead=dead)


def _cases(m: Any, groups: dict[str, Group], cells: Cells) -> None:
    m.stage = pyo.RangeSet(0, len(cells.stages) - 1)
    admitted = {s: stage.admitted_now for s, stage in enumerate(cells.stages) if stage.admitted_now}
    waiting = {s: 1 - stage.admitted_now for s, stage in enumerate(cells.stages) if stage.admitted_now < 1}

    @m.Expression(m.t, m.age, m.stage)
    def _severe_in(m: Any, t: float, a: str, s: int) -> Any:
        return sum(m.severe[t, a, j] for j, stage in enumerate(cells.stage_of) if stage == s)

    @m.Expression(m.t, m.age)
    def _not_severe(m: Any, t: float, a: str) -> Any:
        return sum(m.not_severe[t, a, j] for j in m.infection_age)

    @m.Expression(m.t, m.age)
    def hospital_load(m: Any, t: float, a: str) -> Any:  # (4)
        return sum(share * m._severe_in[t, a, s] for s, share in admitted.items())

    @m.Expression(m.t, m.age, doc="cases not in hospital")
    def non_hospitalised(m: Any, t: float, a: str) -> Any:  # (6)
        return m._not_severe[t, a] + sum(share * m._severe_in[t, a, s] for s, share in waiting.items())

    @m.Expression(m.t, m.age, doc="mild cases")
    def mild(m: Any, t: float, a: str) -> Any:  # I_m
        return (1 - groups[a].paucisymptomatic_share) * m._not_severe[t, a]

    @m.Expression(m.t, m.age, doc="paucisymptomatic cases")
    def paucisymptomatic(m: Any, t: float, a: str) -> Any:  # I_p
        return groups[a].paucisymptomatic_share * m._not_severe[t, a]

    ec.unit("people", m.non_hospitalised, m.mild, m.paucisymptomatic)


def exposure(m: Any, t: float, fit: Calibration, contacts: Iterable[float]) -> Any:
    """The force of infection before any control, for one row of K (2)."""
    return sum(
        fit.transmission_scale * float(rate) * m._shedding[t, b]
        for b, rate in zip(m.age, contacts, strict=True)
        if rate
    )


def _transmission(m: Any, fit: Calibration, cells: Cells, h: float) -> None:
    @m.Expression(m.t, m.age)
    def _shedding(m: Any, t: float, a: str) -> Any:  # (2), (9)
        silent = fit.groups[a].paucisymptomatic_share
        others = (1 - silent) * cells.mild_infectiousness + silent * cells.paucisymptomatic_infectiousness
        return sum(
            weight * cases[t, a, j]
            for cases, weights in ((m.severe, cells.severe_infectiousness), (m.not_severe, others))
            for j, weight in enumerate(weights.tolist())
            if weight
        )

    @m.Expression(m.t, m.age)
    def force_of_infection(m: Any, t: float, a: str) -> Any:  # (2)
        return (1 - m.lockdown[t, a]) * exposure(m, t, fit, fit.groups[a].contacts.sum(axis=0))

    @m.Expression(m.t, m.age)
    def _risk(m: Any, t: float, a: str) -> Any:
        # 1 - exp(-hλ), written so that it does not round to zero under suppression.
        half = pyo.tanh(h * m.force_of_infection[t, a] / 2)
        return 2 * half / (1 + half)

    @m.Expression(m.t, m.age)
    def _newly_infected(m: Any, t: float, a: str) -> Any:
        return m._risk[t, a] * m.susceptible[t, a]

    @m.Expression(m.t, m.age)
    def new_infections(m: Any, t: float, a: str) -> Any:  # (3)
        return m._newly_infected[t, a] / h

    ec.unit("per day", m.force_of_infection)
    ec.unit("people per day", m.new_infections)


def saturation_at(occupancy: Any) -> Any:
    """σ = 1 / (1 + 99 exp(-10 (H / H_sat - 1))) of (8), written so that it cannot overflow."""
    return (1 + pyo.tanh((10 * (occupancy - 1) - log(99)) / 2)) / 2


def _mortality(m: Any, groups: dict[str, Group], cells: Cells, h: float) -> None:
    @m.Expression(m.t, doc="hospital saturation")
    def saturation(m: Any, t: float) -> Any:  # σ, (8)
        load = sum(
            stage.admitted * sum(m._severe_in[t, a, s] for a in m.age) for s, stage in enumerate(cells.stages)
        )
        return saturation_at(load / m.hospital_capacity)

    ec.unit("fraction", m.saturation)

    @m.Expression(m.t, m.age, m.stage)
    def _dying(m: Any, t: float, a: str, s: int) -> Any:  # γ, (8)
        rate = (cells.stages[s].admitted - cells.stages[s].recovering) * groups[a].death_rate
        return 1 - pyo.exp(-h * rate * (1 + m.saturation[t])) if rate else 0

    @m.Expression(m.t, m.age)
    def _surviving(m: Any, t: float, a: str) -> Any:  # μ, (8)
        return pyo.exp(-h * groups[a].natural_mortality * (1 + ADDED_MORTALITY * m.saturation[t]))

    @m.Expression(m.t, m.age)
    def _severe_deaths(m: Any, t: float, a: str) -> Any:
        return sum(m._dying[t, a, s] * m._severe_in[t, a, s] for s in m.stage if cells.stages[s].admitted)

    @m.Expression(m.t, m.age)
    def _natural_deaths(m: Any, t: float, a: str) -> Any:
        """Those that would occur with hospitals coping."""
        dead = m.dead_direct[t, a] + m.dead_indirect[t, a] + m.dead_other_causes[t, a]
        alive = groups[a].population - (dead + m._severe_deaths[t, a])
        return (1 - m._surviving[t, a]) * alive / (1 + ADDED_MORTALITY * m.saturation[t])

    @m.Constraint(m.t, m.age)
    def direct_deaths(m: Any, t: float, a: str) -> Any:  # (7)
        return m.d_dead_direct[t, a] == m._severe_deaths[t, a] / (1 + m.saturation[t]) / h

    @m.Constraint(m.t, m.age)
    def indirect_deaths(m: Any, t: float, a: str) -> Any:  # (7)
        direct = m._severe_deaths[t, a] / (1 + m.saturation[t])
        added = m.saturation[t] * (direct + ADDED_MORTALITY * m._natural_deaths[t, a])
        return m.d_dead_indirect[t, a] == added / h

    @m.Constraint(m.t, m.age)
    def other_deaths(m: Any, t: float, a: str) -> Any:
        return m.d_dead_other_causes[t, a] == m._natural_deaths[t, a] / h


def _balances(m: Any, groups: dict[str, Group], cells: Cells, h: float) -> None:
    last = m.infection_age.last()
    other_staying = [exp(-h * rate) for rate in cells.other_recovering]

    def aged(staying: Callable[[int], Any], j: int) -> Any:
        """Each cohort moves one cell on; the last cell also keeps its own."""
        return staying(j - 1) + (staying(j) if j == last else 0)

    @m.Expression(m.t, m.age, m.stage)
    def _severe_staying(m: Any, t: float, a: str, s: int) -> Any:  # (10)
        return (1 - m._dying[t, a, s]) * exp(-h * cells.stages[s].recovering) * m._surviving[t, a]

    @m.Constraint(m.t, m.age)
    def susceptible_balance(m: Any, t: float, a: str) -> Any:  # (5)
        following = (m.susceptible[t, a] - m._newly_infected[t, a]) * m._surviving[t, a]
        return m.d_susceptible[t, a] == (following - m.susceptible[t, a]) / h

    @m.Constraint(m.t, m.age, m.infection_age)
    def severe_balance(m: Any, t: float, a: str, j: int) -> Any:
        if j == 0:  # (3)
            following = groups[a].severe_share * m._newly_infected[t, a] * m._surviving[t, a]
        else:  # (5)
            following = aged(lambda k: m._severe_staying[t, a, cells.stage_of[k]] * m.severe[t, a, k], j)
        return m.d_severe[t, a, j] == (following - m.severe[t, a, j]) / h

    @m.Constraint(m.t, m.age, m.infection_age)
    def not_severe_balance(m: Any, t: float, a: str, j: int) -> Any:
        if j == 0:  # (3)
            arriving = (1 - groups[a].severe_share) * m._newly_infected[t, a]
        else:  # (5)
            arriving = aged(lambda k: other_staying[k] * m.not_severe[t, a, k], j)
        return m.d_not_severe[t, a, j] == (arriving * m._surviving[t, a] - m.not_severe[t, a, j]) / h

    @m.Constraint(m.t, m.age)
    def recovered_balance(m: Any, t: float, a: str) -> Any:  # (5), (10)
        others = sum((1 - kept) * m.not_severe[t, a, j] for j, kept in enumerate(other_staying) if kept < 1)
        severe = sum(
            -expm1(-h * stage.recovering) * (1 - m._dying[t, a, s]) * m._severe_in[t, a, s]
            for s, stage in enumerate(cells.stages)
            if stage.recovering
        )
        following = (m.recovered[t, a] + others + severe) * m._surviving[t, a]
        return m.d_recovered[t, a] == (following - m.recovered[t, a]) / h


def _objective(m: Any, p: ec.Parameters, fit: Calibration) -> None:
    def deaths(m: Any, t: float) -> Any:
        return sum(m.dead_direct[t, a] + m.dead_indirect[t, a] for a in m.age)

    def effort(m: Any, t: float) -> Any:  # B(a) c² / B*
        return sum(fit.groups[a].population / fit.population * m.lockdown[t, a] ** 2 for a in m.age)

    ec.cost(m, "deaths", final=deaths, unit="people")  # (11)
    ec.cost(m, "lockdown", running=effort, weight=p.control_cost, unit="day")
    ec.cap(m.hospital_load, m.hospital_capacity, hard=False)
    if p.max_hospital_load is not None:
        ec.cap(m.hospital_load, p.max_hospital_load, name="max_hospital_load")
    ec.measure(m, "population", final=lambda m, t: fit.population, unit="people")
    ec.measure(m, "infections", running=m.new_infections, unit="people")
    ec.measure(m, "transmission_scale", final=lambda m, t: pyo.value(fit.transmission_scale))  # α on day 0
