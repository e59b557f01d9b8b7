"""Section 6 of the slides: several types of people. States are shares of the whole population, n_i x_i.

Type i has its own policy b_i. With x_i and y_i as shares of that type, h its `relative_hospital_need`, and F
the convex cost:

    x_i' = −b_i x_i Σ_j μ_ij y_j,   y_i' = −x_i' − α_i y_i,   Σ_i n_i h_i y_i ≤ γ
    minimise Σ_i n_i [ w_i ∫ F(β_i − b_i) dt + δ f_i (1 − x_i(∞)) ]

The slides write α_i y_j, which we read as α_i y_i.
"""

from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.miclo2020 import costs
from epicontrol.models.miclo2020.final_size import add_never_infected
from epicontrol.models.miclo2020.model import each_type, epidemic

PARAMETERS = (*costs.PARAMETERS, "miclo2020.by_type.csv")
DEFAULTS = costs.DEFAULTS
SIZE_KEYS = ("types",)

_ROUNDING = 0.005


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    _check(p)
    shares = _exact(p.population_share)
    share, recovery, free, need, effort_cost, fatality = (
        each_type(values, p.types)
        for values in (
            *(shares, p.recovery_rate, p.free_transmission),
            *(p.relative_hospital_need, p.relative_cost, p.relative_fatality),
        )
    )
    meets = each_type([each_type(_exact(row), p.types) for row in p.meetings], p.types)  # μ
    m = epidemic(p, p.types, shares)

    def new_infections(_: Any, m: Any, t: float, *i: str) -> Any:
        infected_met = sum(meets[i][j] * m.infected[t, *j] / share[j] for j in share)
        return m.transmission[t, *i] * infected_met * m.susceptible[t, *i]

    @m.Expression(m.t)
    def hospital_load(m: Any, t: float) -> Any:  # Σ χ_i y_i
        return sum(need[i] * m.infected[t, *i] for i in share)

    ec.amend(m.new_infections, new_infections)
    ec.cap(m.hospital_load, p.infected_cap, name="infected_cap")
    add_never_infected(
        m, {i: {j: free[i] * meets[i][j] / (share[j] * recovery[j]) for j in share} for i in share}
    )
    costs.add_costs(m, p, {i: share[i] * effort_cost[i] for i in share}, fatality)
    return m


def _check(p: ec.Parameters) -> None:
    if not isinstance(p.types, tuple):
        raise ec.InputError(f'parameters.types must be a list of labels, such as ["{p.types}"].')
    wholes = {"population_share": p.population_share}
    wholes |= {f"meetings in the row of {name}": row for name, row in zip(p.types, p.meetings, strict=True)}
    if mistakes := [
        f"parameters.{key} sums to {sum(parts):g}, and must sum to 1."
        for key, parts in wholes.items()
        if abs(sum(parts) - 1) > _ROUNDING
    ]:
        raise ec.InputError(*mistakes)


def _exact(parts: Sequence[float]) -> list[float]:
    """Shares that were rounded, such as three times 0.333, made to sum to 1."""
    return [part / sum(parts) for part in parts]
