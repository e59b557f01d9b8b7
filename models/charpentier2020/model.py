"""Charpentier et al. (2020), section 2. States are shares of the population; numbers are the paper's."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = "charpentier2020.csv"
DEFAULTS = {"horizon": 700}

STATES = (
    "susceptible",
    "infected_undetected",
    "infected_detected",
    "recovered_undetected",
    "recovered_detected",
    "hospital",
    "icu",
    "dead",
)


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    # Appendix A.
    symptomatic = 1 - p.asymptomatic_share
    recovery = (
        symptomatic * (1 - p.hospitalised_share) / p.symptomatic_recovery_days
        + p.asymptomatic_share / p.asymptomatic_recovery_days
    )
    admission = symptomatic * p.hospitalised_share / p.days_to_hospital
    worsening, discharge = p.icu_share / p.days_to_icu, (1 - p.icu_share) / p.hospital_recovery_days
    transmission = p.r0 * (recovery + admission)  # (2)

    m = pyo.ConcreteModel("charpentier2020")
    m.t = ContinuousSet(bounds=(0, p.horizon))
    for name in STATES:
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d_{name}", DerivativeVar(m.component(name)))
        m.component(name)[0].fix(0)
    m.susceptible[0].fix(1 - p.initial_infected)
    m.infected_undetected[0].fix(p.initial_infected)
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))
    m.virologic_tests = pyo.Var(m.t, bounds=(0, 1))
    m.antibody_tests = pyo.Var(m.t, bounds=(0, 1))
    m.icu_capacity = pyo.Param(initialize=p.icu_capacity, mutable=True)

    def beds(m: Any, t: float) -> Any:
        ramp = min(t / p.icu_ramp_days, 1) if p.icu_capacity_gain and p.icu_ramp_days else 1
        return m.icu_capacity * (1 + p.icu_capacity_gain * ramp)

    m.icu_overflow = pyo.Expression(m.t, rule=lambda m, t: ec.positive_part(m.icu[t] - beds(m, t)))
    m.new_infections = pyo.Expression(
        m.t,
        rule=lambda m, t: (1 - m.lockdown[t]) * transmission * m.infected_undetected[t] * m.susceptible[t],
    )
    m._icu_recoveries = pyo.Expression(
        m.t, rule=lambda m, t: (1 - p.icu_fatality) / p.icu_recovery_days * (m.icu[t] - m.icu_overflow[t])
    )
    m.new_deaths = pyo.Expression(
        m.t,
        rule=lambda m, t: (
            (p.icu_fatality * (m.icu[t] - m.icu_overflow[t]) + p.overflow_death_factor * m.icu_overflow[t])
            / p.icu_death_days
        ),
    )
    rates = {
        "susceptible": lambda m, t: -m.new_infections[t],
        "infected_undetected": lambda m, t: (
            m.new_infections[t] - (m.virologic_tests[t] + recovery + admission) * m.infected_undetected[t]
        ),
        "infected_detected": lambda m, t: (
            m.virologic_tests[t] * m.infected_undetected[t] - (recovery + admission) * m.infected_detected[t]
        ),
        "recovered_undetected": lambda m, t: (
            recovery * m.infected_undetected[t] - m.antibody_tests[t] * m.recovered_undetected[t]
        ),
        "recovered_detected": lambda m, t: (
            recovery * m.infected_detected[t]
            + m.antibody_tests[t] * m.recovered_undetected[t]
            + discharge * m.hospital[t]
            + m._icu_recoveries[t]
        ),
        "hospital": lambda m, t: (
            admission * (m.infected_undetected[t] + m.infected_detected[t])
            - (discharge + worsening) * m.hospital[t]
        ),
        "icu": lambda m, t: worsening * m.hospital[t] - m._icu_recoveries[t] - m.new_deaths[t],
        "dead": lambda m, t: m.new_deaths[t],
    }
    m.balance = pyo.Constraint(
        m.t, STATES, rule=lambda m, t, name: m.component(f"d_{name}")[t] == rates[name](m, t)
    )
    m.quarantined = pyo.Expression(
        m.t, rule=lambda m, t: m.susceptible[t] + m.infected_undetected[t] + m.recovered_undetected[t]
    )
    m.activity = pyo.Expression(
        m.t, rule=lambda m, t: (1 - m.lockdown[t]) * m.quarantined[t] + m.recovered_detected[t]
    )
    m.virologic_test_volume = pyo.Expression(
        m.t, rule=lambda m, t: m.virologic_tests[t] * m.quarantined[t] + admission * m.infected_undetected[t]
    )
    m.antibody_test_volume = pyo.Expression(m.t, rule=lambda m, t: m.antibody_tests[t] * m.quarantined[t])
    m.rt = pyo.Expression(
        m.t,
        rule=lambda m, t: (
            (1 - m.lockdown[t])
            * transmission
            * m.susceptible[t]
            / (m.virologic_tests[t] + recovery + admission)
        ),
    )

    for control in (m.lockdown, m.virologic_tests, m.antibody_tests):
        ec.control(control, interval=1)
    ec.people(
        m.susceptible,
        m.recovered_undetected,
        m.recovered_detected,
        infected=[m.infected_undetected, m.infected_detected, m.hospital, m.icu],
        dead=m.dead,
    )
    ec.unit("per day", m.virologic_tests, m.antibody_tests)
    ec.cap(m.icu, beds, name="icu_capacity", hard=p.icu_limit == "hard")
    parts = {
        "deaths": (p.death_weight, m.new_deaths),
        "economy": (p.economic_weight, lambda m, t: (1 - m.activity[t]) ** 2),
        "virologic_tests": (p.virologic_test_weight, lambda m, t: m.virologic_test_volume[t] ** 2),
        "antibody_tests": (p.antibody_test_weight, lambda m, t: m.antibody_test_volume[t] ** 2),
        "icu_overflow": (p.icu_weight, m.icu_overflow),
    }
    for name, (weight, rate) in parts.items():  # (25)
        ec.cost(m, name, running=rate, weight=weight, discount=p.discount_rate)
    return m
