"""Our values for published.csv."""

from collections.abc import Iterator

import numpy as np

import epicontrol as ec
from epicontrol.models.miclo2020 import closed_form

_WEEKS_A_YEAR = 52


def cases() -> Iterator[tuple[str, dict[str, float]]]:
    yield "example", measured(ec.solve("miclo2020/example"))
    france = ec.solve("miclo2020/france")
    yearly_gdp = _WEEKS_A_YEAR * france.scenario.parameters.free_transmission
    yield "france", measured(france) | {"share of a year's GDP": france.objective / yearly_gdp}
    flat = closed_form.flatten_the_curve(ec.load("miclo2020/example").parameters)
    yield "flatten the curve", {"transmission": flat.transmission, "cost": flat.cost}


def measured(result: ec.Result) -> dict[str, float]:
    """The closed form's quantities, read from a numerical optimum."""
    p, controls = result.scenario.parameters, result.controls
    susceptible = result.states.query("state == 'susceptible'")
    herd_immunity = p.recovery_rate / p.free_transmission
    return {
        "cost": result.objective,
        "suppression starts": controls["start"][controls["value"] < 0.99 * p.free_transmission].min(),
        "suppression ends": float(np.interp(-herd_immunity, -susceptible["value"], susceptible["time"])),
        "price of the cap": result.prices.set_index("limit")["price"]["parameters.infected_cap"],
    }
