"""Section 6 of the slides: a convex cost of suppression, and a cost of deaths."""

from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.miclo2020 import model
from epicontrol.models.miclo2020.final_size import Index, add_never_infected

PARAMETERS = (model.PARAMETERS, "miclo2020.costs.csv")
DEFAULTS = model.DEFAULTS


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = model.build(p)
    add_never_infected(m, {(): {(): p.free_transmission / p.recovery_rate}})
    add_costs(m, p, {(): 1.0}, {(): 1.0})
    return m


def add_costs(
    m: pyo.ConcreteModel,
    p: ec.Parameters,
    effort_cost: Mapping[Index, float],
    fatality: Mapping[Index, float],
) -> None:
    """Both costs, with a weight for each type."""
    free = model.each_type(p.free_transmission, list(m.types))

    def suppression(m: Any, t: float) -> Any:  # F(β − b)
        cuts = {i: free[i] - m.transmission[t, *i] for i in free}
        return sum(
            effort_cost[i] * ((1 - p.cost_convexity) * cut + p.cost_convexity * cut**2 / free[i])
            for i, cut in cuts.items()
        )

    def ever_infected(m: Any, t: float, *i: str) -> Any:  # 1 − x(∞)
        return m.susceptible[t, *i] + m.infected[t, *i] + m.recovered[t, *i] - m.never_infected[t, *i]

    def deaths(m: Any, t: float) -> Any:
        return sum(fatality[i] * ever_infected(m, t, *i) for i in free)

    ec.unit("share", m.never_infected)
    ec.cost(m, "suppression", running=suppression)
    ec.cost(m, "deaths", final=deaths, weight=p.death_weight, unit="share")
    ec.measure(
        m, "ever_infected", final=lambda m, t: sum(ever_infected(m, t, *i) for i in free), unit="share"
    )
