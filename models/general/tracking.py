"""The same epidemic, for fitting: some stays are long, and the odds of intensive care and death vary."""

from dataclasses import replace
from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.general import inputs, model

PARAMETERS = (*model.PARAMETERS, "general.tracking.csv")
DATA, DEFAULTS, PARETO, SIZE_KEYS = model.DATA, model.DEFAULTS, model.PARETO, model.SIZE_KEYS


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    groups: model.Groups = {
        (label,): replace(
            group,
            icu=with_odds_times(p.icu_odds, group.icu),
            patient_fatality=with_odds_times(p.fatality_odds, group.patient_fatality),
        )
        for label, group in inputs.age_groups(p).items()
    }
    people = [group.people for group in groups.values()]
    m = model.states_and_levers(p, groups)
    m._force = model.force(p, m.infectious, people)
    model.disease(m, p, groups)
    long_stays(m, p, groups)
    model.beds(m, p, sum(people))
    model.costs(m, p, groups)
    model.steady_rollout(m, p)
    return m


def with_odds_times(factor: Any, chance: float) -> Any:
    return factor * chance / (1 - chance + factor * chance)


def long_stays(m: Any, p: ec.Parameters, groups: model.Groups) -> None:
    """Some survivors keep a bed to convalesce, so hospitals empty more slowly than they fill."""
    m.convalescing = pyo.Var(m.t, m.age, doc="patients who convalesce in hospital")

    def transfer(unit: str, days: Any) -> None:
        def rate(m: Any, t: float, a: str) -> Any:
            return p.long_stay_share * (1 - groups[a,].patient_fatality) / days

        ec.amend(m.component(f"{unit}_discharges"), lambda old, m, t, a: (1 - p.long_stay_share) * old)
        ec.flow(f"{unit}_transfers", m.component(f"in_{unit}"), m.convalescing, rate)

    transfer("ward", p.ward_days)
    transfer("icu", p.icu_days)
    ec.flow("late_discharges", m.convalescing, m.recovered, 1 / p.long_stay_days)
    ec.amend(m.in_hospital, lambda old, m, t, a: old + m.convalescing[t, a])
    ec.people(m.convalescing)
