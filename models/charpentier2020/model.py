"""Charpentier et al. (2020), section 2. States are shares of the population; numbers are the paper's.

Each rule takes `*a`, which is empty in the paper's model and is the age group in `by_age`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec
from epicontrol.models.charpentier2020.rates import Rates, clinical_rates

PARAMETERS = "charpentier2020.csv"
DEFAULTS = {"horizon": 700}

Age = tuple[str, ...]


@dataclass(frozen=True)
class Group:
    share: float
    rates: Rates
    transmission: Mapping[Age, float]  # β, by the group of the infectious person
    lockdown_cost: float = 1.0


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    rates = clinical_rates(p)
    return declare(p, {(): Group(share=1.0, rates=rates, transmission={(): p.r0 * rates.removal})})  # (2)


def declare(p: ec.Parameters, groups: Mapping[Age, Group]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("charpentier2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    index = [m.t]
    if () not in groups:
        m.age = pyo.Set(initialize=[label for (label,) in groups])
        index.append(m.age)
    _variables(m, index, p, groups)
    _flows(m, index, p, groups)
    _balances(m, index, groups)
    _indicators(m, index, p, groups)
    _objective(m, p, groups)
    return m


def _variables(m: Any, index: list[Any], p: ec.Parameters, groups: Mapping[Age, Group]) -> None:
    m.susceptible = pyo.Var(*index)  # S
    m.infected_undetected = pyo.Var(*index, doc="infected, undetected")  # I⁻
    m.infected_detected = pyo.Var(*index, doc="infected, detected")  # I⁺
    m.recovered_undetected = pyo.Var(*index, doc="recovered, undetected")  # R⁻
    m.recovered_detected = pyo.Var(*index, doc="recovered, detected")  # R⁺
    m.hospital = pyo.Var(*index, doc="hospital patients outside ICU")  # H
    m.icu = pyo.Var(*index, doc="ICU patients")  # U
    m.dead = pyo.Var(*index)  # D
    first = {"susceptible": 1 - p.initial_infected, "infected_undetected": p.initial_infected}
    for state in list(m.component_objects(pyo.Var)):
        m.add_component(f"d_{state.name}", DerivativeVar(state))
        for a, group in groups.items():
            state[0, *a].fix(group.share * first.get(state.name, 0))
    ec.people(
        m.susceptible,
        m.recovered_undetected,
        m.recovered_detected,
        infected=[m.infected_undetected, m.infected_detected, m.hospital, m.icu],
        dead=m.dead,
    )

    m.lockdown = pyo.Var(*index, bounds=(0, 1))  # δ, (13)
    m.virologic_tests = pyo.Var(*index, bounds=(0, 1))  # λ¹
    m.antibody_tests = pyo.Var(*index, bounds=(0, 1))  # λ²
    for control in (m.lockdown, m.virologic_tests, m.antibody_tests):
        ec.control(control, interval=1)
    ec.unit("per day", m.virologic_tests, m.antibody_tests)


def _flows(m: Any, index: list[Any], p: ec.Parameters, groups: Mapping[Age, Group]) -> None:
    """The arrows of figure 1."""
    capacity = p.icu_capacity
    if isinstance(capacity, float):  # As a Param, its price counts every effect of a bed.
        capacity = m.icu_capacity = pyo.Param(initialize=capacity, mutable=True)

    def beds(m: Any, t: float) -> Any:  # U_max, raised as in section 3.4
        ramp = min(t / p.icu_ramp_days, 1) if p.icu_capacity_gain and p.icu_ramp_days else 1
        return capacity * (1 + p.icu_capacity_gain * ramp)

    ec.cap(m.icu, beds, name="icu_capacity", hard=p.icu_limit == "hard")  # (12)

    @m.Expression(m.t, doc="ICU patients beyond the beds")
    def icu_overflow(m: Any, t: float) -> Any:  # (U − U_max)⁺
        return ec.positive_part(sum(m.icu[t, *a] for a in groups) - beds(m, t))

    def without_bed(m: Any, t: float, *a: str) -> Any:
        # Groups share the overflow by their patients. The divisor is U when that matters, and is never zero.
        return m.icu_overflow[t] * (m.icu[t, *a] / (beds(m, t) + m.icu_overflow[t]) if a else 1)

    @m.Expression(*index)
    def new_infections(m: Any, t: float, *a: str) -> Any:
        force = sum(rate * m.infected_undetected[t, *b] for b, rate in groups[a].transmission.items())
        return (1 - m.lockdown[t, *a]) * force * m.susceptible[t, *a]

    @m.Expression(*index)
    def _infected_found(m: Any, t: float, *a: str) -> Any:
        return p.virologic_sensitivity * m.virologic_tests[t, *a] * m.infected_undetected[t, *a]

    @m.Expression(*index)
    def _recovered_found(m: Any, t: float, *a: str) -> Any:
        return p.antibody_sensitivity * m.antibody_tests[t, *a] * m.recovered_undetected[t, *a]

    @m.Expression(*index)
    def hospital_admissions(m: Any, t: float, *a: str) -> Any:
        return groups[a].rates.admission * (m.infected_undetected[t, *a] + m.infected_detected[t, *a])

    @m.Expression(*index, doc="ICU admissions")
    def icu_admissions(m: Any, t: float, *a: str) -> Any:
        return groups[a].rates.worsening * m.hospital[t, *a]

    @m.Expression(*index)
    def _icu_recoveries(m: Any, t: float, *a: str) -> Any:  # appendix A
        return groups[a].rates.icu_recovery * (m.icu[t, *a] - without_bed(m, t, *a))

    @m.Expression(*index)
    def new_deaths(m: Any, t: float, *a: str) -> Any:  # (15)
        rates, outside = groups[a].rates, without_bed(m, t, *a)
        return rates.icu_death * (m.icu[t, *a] - outside) + rates.overflow_death * outside

    ec.unit("share", m.icu_overflow)
    ec.unit("share per day", m.new_infections, m.hospital_admissions, m.icu_admissions, m.new_deaths)


def _balances(m: Any, index: list[Any], groups: Mapping[Age, Group]) -> None:
    """The eight lines of system (1)."""

    @m.Constraint(*index)
    def susceptible_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 1
        return m.d_susceptible[t, *a] == -m.new_infections[t, *a]

    @m.Constraint(*index)
    def infected_undetected_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 2
        removed = groups[a].rates.removal * m.infected_undetected[t, *a]
        return m.d_infected_undetected[t, *a] == m.new_infections[t, *a] - m._infected_found[t, *a] - removed

    @m.Constraint(*index)
    def infected_detected_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 3
        removed = groups[a].rates.removal * m.infected_detected[t, *a]
        return m.d_infected_detected[t, *a] == m._infected_found[t, *a] - removed

    @m.Constraint(*index)
    def recovered_undetected_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 4
        recovering = groups[a].rates.recovery * m.infected_undetected[t, *a]
        return m.d_recovered_undetected[t, *a] == recovering - m._recovered_found[t, *a]

    @m.Constraint(*index)
    def recovered_detected_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 5
        return m.d_recovered_detected[t, *a] == (
            groups[a].rates.recovery * m.infected_detected[t, *a]
            + m._recovered_found[t, *a]
            + groups[a].rates.discharge * m.hospital[t, *a]
            + m._icu_recoveries[t, *a]
        )

    @m.Constraint(*index)
    def hospital_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 6
        discharged = groups[a].rates.discharge * m.hospital[t, *a]
        return m.d_hospital[t, *a] == m.hospital_admissions[t, *a] - discharged - m.icu_admissions[t, *a]

    @m.Constraint(*index)
    def icu_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 7
        return m.d_icu[t, *a] == m.icu_admissions[t, *a] - m._icu_recoveries[t, *a] - m.new_deaths[t, *a]

    @m.Constraint(*index)
    def dead_balance(m: Any, t: float, *a: str) -> Any:  # (1), line 8
        return m.d_dead[t, *a] == m.new_deaths[t, *a]


def _indicators(m: Any, index: list[Any], p: ec.Parameters, groups: Mapping[Age, Group]) -> None:
    @m.Expression(*index, doc="effective reproduction number")
    def rt(m: Any, t: float, *b: str) -> Any:  # (3); by age, the people whom one case in group b infects
        daily = sum(
            (1 - m.lockdown[t, *a]) * group.transmission[b] * m.susceptible[t, *a]
            for a, group in groups.items()
        )
        return daily / (p.virologic_sensitivity * m.virologic_tests[t, *b] + groups[b].rates.removal)

    @m.Expression(*index, doc="people whom lockdown and tests apply to")
    def quarantined(m: Any, t: float, *a: str) -> Any:  # Q, (4)
        return m.susceptible[t, *a] + m.infected_undetected[t, *a] + m.recovered_undetected[t, *a]

    @m.Expression(*index)
    def activity(m: Any, t: float, *a: str) -> Any:  # W, (5)
        return (1 - m.lockdown[t, *a]) * m.quarantined[t, *a] + m.recovered_detected[t, *a]

    @m.Expression(*index)
    def virologic_test_volume(m: Any, t: float, *a: str) -> Any:  # N¹, (6)
        on_admission = groups[a].rates.admission * m.infected_undetected[t, *a]
        return m.virologic_tests[t, *a] * m.quarantined[t, *a] + on_admission

    @m.Expression(*index)
    def antibody_test_volume(m: Any, t: float, *a: str) -> Any:  # N², (6)
        return m.antibody_tests[t, *a] * m.quarantined[t, *a]

    def prevalence(m: Any, t: float) -> Any:  # I = I⁻ + I⁺, Table 2
        return sum(m.infected_undetected[t, *a] + m.infected_detected[t, *a] for a in groups)

    ec.unit("infections per case", m.rt)
    ec.unit("share", m.quarantined, m.activity)
    ec.unit("share per day", m.virologic_test_volume, m.antibody_test_volume)
    ec.measure(m, "peak_infected_outside_hospital", peak=prevalence, unit="share")
    ec.measure(m, "never_infected", final=m.susceptible, unit="share")


def _objective(m: Any, p: ec.Parameters, groups: Mapping[Age, Group]) -> None:
    """(25). By age, a square is taken per head within each group, and then averaged over people."""

    def lost_activity(m: Any, t: float) -> Any:
        return sum(
            group.lockdown_cost * group.share * (1 - m.activity[t, *a] / group.share) ** 2
            for a, group in groups.items()
        )

    def effort(volume: Any) -> Callable[[Any, float], Any]:
        return lambda m, t: sum(volume[t, *a] ** 2 / group.share for a, group in groups.items())

    def part(name: str, weight: float, rate: Any, unit: str) -> None:
        ec.cost(m, name, running=rate, weight=weight, discount=p.discount_rate, unit=unit)

    part("deaths", p.death_weight, m.new_deaths, "share")  # (7)
    part("economy", p.economic_weight, lost_activity, "day")  # (8)
    part("virologic_tests", p.virologic_test_weight, effort(m.virologic_test_volume), "per day")  # (9)
    part("antibody_tests", p.antibody_test_weight, effort(m.antibody_test_volume), "per day")  # (10)
    part("icu_overflow", p.icu_weight, m.icu_overflow, "share × day")

    if p.max_final_susceptible is not None:
        left = sum(m.susceptible[p.horizon, *a] for a in groups)
        m.max_final_susceptible = pyo.Constraint(expr=left <= p.max_final_susceptible)
