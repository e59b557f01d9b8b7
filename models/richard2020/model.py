"""Richard et al. (2020), section 2. States are people; numbers are the paper's.

Mild and paucisymptomatic cases die and recover alike, so they share the cohorts `not_severe`, in fixed
proportions. Within a step people are infected, die of the disease, recover, and then die of other causes.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.models.richard2020.cells import cell_count, lay_cells, transmission_scale
from epicontrol.models.richard2020.inputs import read_inputs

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


def one_minus_exp(x: Any) -> Any:
    """1 - exp(-x), written so that it does not round to zero under suppression."""
    return 2 * pyo.exp(-x / 2) * pyo.sinh(x / 2)


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    h, inputs = p.infection_age_step, read_inputs(p)
    m = pyo.ConcreteModel("richard2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.age = pyo.Set(initialize=inputs.groups)
    m.infection_age = pyo.RangeSet(0, last := cell_count(p) - 1)
    ec.stepped(m.t, h, cohorts=[m.infection_age])

    def by_age(values: Any) -> dict[str, Any]:
        return dict(zip(m.age, np.asarray(values).tolist(), strict=True))

    cells = lay_cells(p)
    severe_shares = (1 - p.paucisymptomatic_share) * inputs.hospitalised
    death_rates = -np.log1p(-inputs.fatality) / p.severe_days
    first_infected = inputs.first_severe / severe_shares
    alpha = transmission_scale(p, inputs, inputs.population - first_infected, death_rates)
    severe_share, death_rate = by_age(severe_shares), by_age(death_rates)
    population, natural_mortality = by_age(inputs.population), by_age(inputs.natural_mortality)
    contacts = by_age(alpha * inputs.contacts)
    pauci_shares = p.paucisymptomatic_share / (1 - severe_shares)
    other_infectiousness = by_age(
        np.outer(1 - pauci_shares, cells.mild_infectiousness)
        + np.outer(pauci_shares, cells.paucisymptomatic_infectiousness)
    )
    severe_infectiousness = cells.severe_infectiousness.tolist()
    # Cells that are alike in their share of patients and of recoveries form one stage, and share its rates.
    stage_of = list(
        zip(
            cells.admitted.tolist(),
            cells.admitted_now.tolist(),
            cells.severe_recovering.tolist(),
            strict=True,
        )
    )
    stages = list(dict.fromkeys(stage_of))
    other_staying = np.exp(-h * cells.other_recovering).tolist()
    m.stage = pyo.RangeSet(0, len(stages) - 1)
    m.hospital_capacity = pyo.Param(initialize=p.hospital_capacity, mutable=True)

    m.susceptible = pyo.Var(m.t, m.age)  # S
    m.severe = pyo.Var(m.t, m.age, m.infection_age)  # I_s
    m.not_severe = pyo.Var(m.t, m.age, m.infection_age)  # I_m + I_p
    m.recovered = pyo.Var(m.t, m.age)  # R
    m.dead_direct = pyo.Var(m.t, m.age)
    m.dead_indirect = pyo.Var(m.t, m.age)
    m.dead_other_causes = pyo.Var(m.t, m.age)
    m.lockdown = pyo.Var(m.t, m.age, bounds=(0, 1))  # c
    for state in (
        m.susceptible,
        m.severe,
        m.not_severe,
        m.recovered,
        m.dead_direct,
        m.dead_indirect,
        m.dead_other_causes,
    ):
        m.add_component(f"d_{state.name}", DerivativeVar(state))
    for a, first in by_age(first_infected).items():  # Section 3.3
        m.susceptible[0, a].fix(population[a] - first)
        for state in (m.recovered, m.dead_direct, m.dead_indirect, m.dead_other_causes):
            state[0, a].fix(0)
        for j, share in enumerate(cells.first_cases.tolist()):
            m.severe[0, a, j].fix(first * share * severe_share[a])
            m.not_severe[0, a, j].fix(first * share * (1 - severe_share[a]))

    @m.Expression(m.t, m.age, m.stage)
    def _severe_in(m: Any, t: float, a: str, s: int) -> Any:
        return sum(m.severe[t, a, j] for j in m.infection_age if stage_of[j] == stages[s])

    @m.Expression(m.t, m.age)
    def hospital_load(m: Any, t: float, a: str) -> Any:  # (4)
        return sum(now * m._severe_in[t, a, s] for s, (_, now, _) in enumerate(stages))

    @m.Expression(m.t)
    def saturation(m: Any, t: float) -> Any:  # (8)
        load = sum(
            share * sum(m._severe_in[t, a, s] for a in m.age) for s, (share, _, _) in enumerate(stages)
        )
        return 1 / (1 + 99 * pyo.exp(-10 * (load / m.hospital_capacity - 1)))

    @m.Expression(m.t, m.age)
    def _shedding(m: Any, t: float, a: str) -> Any:  # (2), (9)
        weighted = ((m.severe, severe_infectiousness), (m.not_severe, other_infectiousness[a]))
        return sum(
            weight * cases[t, a, j]
            for cases, weights in weighted
            for j, weight in enumerate(weights)
            if weight
        )

    @m.Expression(m.t, m.age)
    def force_of_infection(m: Any, t: float, a: str) -> Any:  # (2)
        return (1 - m.lockdown[t, a]) * sum(
            rate * m._shedding[t, b] for b, rate in zip(m.age, contacts[a], strict=True)
        )

    @m.Expression(m.t, m.age)
    def _newly_infected(m: Any, t: float, a: str) -> Any:
        return one_minus_exp(h * m.force_of_infection[t, a]) * m.susceptible[t, a]

    @m.Expression(m.t, m.age, m.stage)
    def _dying(m: Any, t: float, a: str, s: int) -> Any:  # γ, (8)
        exposed = stages[s][0] - stages[s][2]
        return 1 - pyo.exp(-h * exposed * death_rate[a] * (1 + m.saturation[t])) if exposed else 0

    @m.Expression(m.t, m.age)
    def _surviving(m: Any, t: float, a: str) -> Any:  # μ, (8)
        return pyo.exp(-h * natural_mortality[a] * (1 + 0.01 * m.saturation[t]))

    @m.Expression(m.t, m.age, m.stage)
    def _severe_staying(m: Any, t: float, a: str, s: int) -> Any:  # (10)
        return (1 - m._dying[t, a, s]) * float(np.exp(-h * stages[s][2])) * m._surviving[t, a]

    @m.Expression(m.t, m.age)
    def _severe_deaths(m: Any, t: float, a: str) -> Any:
        return sum(m._dying[t, a, s] * m._severe_in[t, a, s] for s in m.stage)

    @m.Expression(m.t, m.age)
    def _natural_deaths(m: Any, t: float, a: str) -> Any:
        """Those that would occur with hospitals coping; saturation adds 0.01 σ times as many."""
        dead = (
            m.dead_direct[t, a] + m.dead_indirect[t, a] + m.dead_other_causes[t, a] + m._severe_deaths[t, a]
        )
        return (1 - m._surviving[t, a]) * (population[a] - dead) / (1 + 0.01 * m.saturation[t])

    def moved(staying: Any, entering: Any, j: int) -> Any:
        """Each cohort moves one cell on; the last cell also keeps its own."""
        return entering if j == 0 else staying(j - 1) + (staying(j) if j == last else 0)

    @m.Constraint(m.t, m.age)
    def susceptible_balance(m: Any, t: float, a: str) -> Any:  # (5)
        following = (m.susceptible[t, a] - m._newly_infected[t, a]) * m._surviving[t, a]
        return m.d_susceptible[t, a] == (following - m.susceptible[t, a]) / h

    @m.Constraint(m.t, m.age, m.infection_age)
    def severe_balance(m: Any, t: float, a: str, j: int) -> Any:  # (3), (5)
        entering = j == 0 and severe_share[a] * m._newly_infected[t, a] * m._surviving[t, a]
        following = moved(
            lambda k: m._severe_staying[t, a, stages.index(stage_of[k])] * m.severe[t, a, k], entering, j
        )
        return m.d_severe[t, a, j] == (following - m.severe[t, a, j]) / h

    @m.Constraint(m.t, m.age, m.infection_age)
    def not_severe_balance(m: Any, t: float, a: str, j: int) -> Any:  # (3), (5)
        entering = j == 0 and (1 - severe_share[a]) * m._newly_infected[t, a]
        following = (
            moved(lambda k: other_staying[k] * m.not_severe[t, a, k], entering, j) * m._surviving[t, a]
        )
        return m.d_not_severe[t, a, j] == (following - m.not_severe[t, a, j]) / h

    @m.Constraint(m.t, m.age)
    def recovered_balance(m: Any, t: float, a: str) -> Any:  # (5), (10)
        recovering = sum(
            (1 - staying) * m.not_severe[t, a, j] for j, staying in enumerate(other_staying) if staying < 1
        )
        recovering += sum(
            float(-np.expm1(-h * rate)) * (1 - m._dying[t, a, s]) * m._severe_in[t, a, s]
            for s, (_, _, rate) in enumerate(stages)
            if rate
        )
        following = (m.recovered[t, a] + recovering) * m._surviving[t, a]
        return m.d_recovered[t, a] == (following - m.recovered[t, a]) / h

    @m.Constraint(m.t, m.age)
    def direct_deaths(m: Any, t: float, a: str) -> Any:  # (7)
        return m.d_dead_direct[t, a] == m._severe_deaths[t, a] / (1 + m.saturation[t]) / h

    @m.Constraint(m.t, m.age)
    def indirect_deaths(m: Any, t: float, a: str) -> Any:  # (7)
        unsaturated = m._severe_deaths[t, a] / (1 + m.saturation[t]) + 0.01 * m._natural_deaths[t, a]
        return m.d_dead_indirect[t, a] == m.saturation[t] * unsaturated / h

    @m.Constraint(m.t, m.age)
    def other_deaths(m: Any, t: float, a: str) -> Any:
        return m.d_dead_other_causes[t, a] == m._natural_deaths[t, a] / h

    def lockdown_rate(m: Any, t: float) -> Any:  # B(a) / B*
        return sum(population[a] / sum(population.values()) * m.lockdown[t, a] ** 2 for a in m.age)

    ec.control(m.lockdown)
    ec.people(
        m.susceptible,
        m.recovered,
        m.dead_other_causes,
        infected=[m.severe, m.not_severe],
        dead=[m.dead_direct, m.dead_indirect],
    )
    ec.unit("per day", m.force_of_infection)
    ec.cap(m.hospital_load, m.hospital_capacity, hard=False)
    if p.max_hospital_load is not None:
        ec.cap(m.hospital_load, p.max_hospital_load, name="max_hospital_load")
    ec.cost(
        m,
        "deaths",
        final=lambda m, t: sum(m.dead_direct[t, a] + m.dead_indirect[t, a] for a in m.age),
        unit="people",
    )
    ec.cost(m, "lockdown", running=lockdown_rate, weight=p.control_cost, unit="day")
    ec.measure(
        m, "infections", running=lambda m, t: sum(m._newly_infected[t, a] for a in m.age) / h, unit="people"
    )
    return m
