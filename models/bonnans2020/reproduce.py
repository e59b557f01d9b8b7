"""Our values for published.csv."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

import epicontrol as ec

_SHOOTING = {"solver.method": "shooting"}

PAPER_WINDOWS = {2: (12, 90), 4: (17, 104), 5: (5, 101), 6: (19, 96)}
"""By test, the days of full lockdown from which the solver reaches the paper's own local optimum."""


def cases() -> Iterator[tuple[str, dict[str, float]]]:
    for number in range(1, 8):
        case, scenario = f"test {number}", f"bonnans2020/test{number}"
        if number not in PAPER_WINDOWS:
            yield case, measured(ec.solve(scenario, _SHOOTING))
            continue
        yield f"{case}, paper's basin", measured(from_window(scenario, *PAPER_WINDOWS[number]))
        yield f"{case}, one start", measured(ec.solve(scenario, _SHOOTING))
        yield f"{case}, 16 starts", measured(ec.solve(scenario, {**_SHOOTING, "solver.starts": 16}))
    yield "quasi-periodic", measured(ec.solve("bonnans2020/quasi_periodic", _SHOOTING))
    yield "quasi-periodic, one window", measured(from_window("bonnans2020/quasi_periodic", 0, 76, 0.9))
    yield "long term", measured(ec.solve("bonnans2020/long_term", _SHOOTING))
    yield "vaccination", _against_rules()


def from_window(scenario: str, first: int, end: int, level: float = 0.75) -> ec.Result:
    """The local optimum near a lockdown at `level` from day `first` until day `end`."""
    edges = [0, first, end, ec.load(scenario).horizon]
    rows: dict[str, Any] = {"start": edges[:-1], "end": edges[1:], "value": [0, level, 0]}
    guess = pd.DataFrame({**rows, "control": "lockdown", "group": "all"}).query("end > start")
    return ec.solve(scenario, {**_SHOOTING, "controls.lockdown.guess": guess})


def measured(result: ec.Result) -> dict[str, float]:
    """The columns of the paper's tables."""
    p = result.scenario.parameters
    values = {"J": result.objective, "M": result["unweighted_peak"], "D": result["unweighted_deaths"]}
    for group in p.age_groups:
        values[f"D {group}"] = result[f"deaths[{group}]"] / p.population
    for group, rows in result.controls.query("control == 'lockdown'").groupby("group"):
        days = float((rows["value"] * (rows["end"] - rows["start"])).sum())
        values["I(u)" if group == "all" else f"I(u) {group}"] = days
    return values


def _against_rules() -> dict[str, float]:
    """Lockdown is optimised under each way of sharing the doses."""
    best, oldest, shared = (
        ec.solve(f"bonnans2020/vaccination{rule}", _SHOOTING).objective
        for rule in ("", "_oldest_first", "_pro_rata")
    )
    return {
        "J optimised": best,
        "J oldest first": oldest,
        "J pro rata": shared,
        "optimised / oldest first": best / oldest,
        "optimised / pro rata": best / shared,
    }
