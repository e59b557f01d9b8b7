"""Our values for published.csv."""

from collections.abc import Iterator

import numpy as np

import epicontrol as ec
from epicontrol.models.richard2020.comparisons import block_means, deaths_averted, equal_cost


def cases() -> Iterator[tuple[str, dict[str, float]]]:
    yield "no control", epidemic(ec.simulate("richard2020/no_control"))
    fine = ec.simulate("richard2020/no_control", {"parameters.infection_age_step": 0.2})
    yield "no control, step 0.2", epidemic(fine)
    medium = ec.solve("richard2020/cost_medium")
    yield "cost_medium", outcome(medium)
    for name in ("cost_low", "cost_high", "blocks"):
        yield name, outcome(ec.solve(f"richard2020/{name}"))
    uniform = equal_cost(medium)
    yield "uniform, equal cost", outcome(uniform) | {"days of lockdown": uniform["lockdown_time"] / 0.95}
    yield "under 25, equal cost", outcome(equal_cost(medium, "0-24"))
    yield "block means", outcome(block_means(medium))
    for name in ("paucisymptomatic_low", "paucisymptomatic_high"):
        result = ec.solve(f"richard2020/{name}", start=medium)
        yield (
            name,
            outcome(result)
            | {"lockdown time against p = 0.5": result["lockdown_time"] / medium["lockdown_time"]},
        )


def outcome(result: ec.Result) -> dict[str, float]:
    return {"objective": result.objective, "deaths averted, %": 100 * deaths_averted(result)}


def epidemic(result: ec.Result) -> dict[str, float]:
    return {
        "α": result["transmission_scale"],
        "deaths": result["deaths"],
        "infected, %": 100 * result["infections"] / result["population"],
        "peak day, hospital": _peak_day(result, "hospital_load"),
        "peak day, other cases": _peak_day(result, "non_hospitalised"),
    }


def _peak_day(result: ec.Result, name: str) -> float:
    """Between two steps: the top of the parabola through the three highest."""
    top = result.states[result.states["state"] == name].groupby("time")["value"].sum().nlargest(3)
    curvature, slope, _ = np.polyfit(top.index, top, 2)
    return float(-slope / (2 * curvature))
