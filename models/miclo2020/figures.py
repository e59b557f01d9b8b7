"""The slides' figures: the phase plane, the closed form beside the optimum, and flattening the curve."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import epicontrol as ec
from epicontrol.models.miclo2020 import closed_form

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
_DASHES = ("-", "--", "-.", ":")
_LIMIT: dict[str, Any] = {"color": "#D55E00", "linestyle": ":"}
_SLIDES: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def figures(result: ec.Result) -> dict[str, Figure]:
    drawn = {"phase": phase(result)}
    # There is no closed form for several types, for rates that vary, or for a cap broken from the start.
    with suppress(ec.InputError, ec.InfeasibleError):
        drawn["closed_form"] = beside_closed_form(result)
    return drawn


def _total(states: pd.DataFrame, name: str) -> pd.Series:
    return states[states["state"] == name].groupby("time")["value"].sum()


def _draw_policy(axes: Any, rows: pd.DataFrame, **look: Any) -> None:
    axes.stairs(rows["value"], [*rows["start"], rows["end"].iloc[-1]], baseline=None, linewidth=1.6, **look)


def _label_policy(axes: Any, p: ec.Parameters) -> None:
    axes.set(xlabel=f"Time ({p.time_unit}s)", ylabel=f"Transmission b (per {p.time_unit})", ylim=(0, None))


def _figure(height: float) -> Figure:
    return Figure(figsize=(7.5, height), layout="constrained")


def phase(result: ec.Result) -> Figure:
    """The orbit in the simplex, over the free orbits of (6)."""
    p, figure = result.scenario.parameters, _figure(4.2)
    axes = figure.subplots()
    orbits = (
        (result.states, {"color": _COLOURS[0], "linewidth": 2, "label": "Policy"}),
        (result.baseline_states, {"color": "#777777", "linestyle": "--", "label": "No intervention"}),
    )
    for states, look in orbits:
        axes.plot(_total(states, "susceptible"), _total(states, "infected"), **look)
    top = min(1.0, 1.4 * axes.dataLim.ymax)
    if isinstance(p.recovery_rate, float) and isinstance(p.free_transmission, float):
        threshold, x = p.recovery_rate / p.free_transmission, np.linspace(1e-3, 1, 500)
        for peak in np.linspace(0, top, 9)[1:]:
            y = peak + threshold * np.log(x / threshold) - x + threshold
            axes.plot(x, np.where(x + y <= 1, y, np.nan), "-", color="#DDDDDD", linewidth=0.8, zorder=1)
        axes.axvline(threshold, color="black", linestyle="-.", linewidth=0.8, label="Herd immunity, α/β")
    if "types" not in p and isinstance(p.infected_cap, float):
        axes.axhline(p.infected_cap, **_LIMIT, label="Cap γ")
    axes.plot([0, 1], [1, 0], "-", color="black", linewidth=0.8)
    axes.set(xlim=(0, 1), ylim=(0, top), xlabel="Susceptible x (share)", ylabel="Infected y (share)")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def beside_closed_form(result: ec.Result) -> Figure:
    p, figure = result.scenario.parameters, _figure(3.2)
    times = np.linspace(0, result.controls["end"].max(), 2000)
    exact = closed_form.policy(p, times)
    axes = figure.subplots()
    _draw_policy(axes, result.controls, color=_COLOURS[0], label="Policy")
    axes.plot(times, exact, **_SLIDES, label="Closed form b*, for the linear cost alone")
    _label_policy(axes, p)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def side_by_side(results: Mapping[str, ec.Result]) -> Figure:
    """The capped load and the policy of each result, which share a cap and a time unit."""
    figure = _figure(4.6)
    above, below = figure.subplots(2, sharex=True)
    p, place = next(iter(results.values())).scenario.parameters, 0
    load = "hospital_load" if "types" in p else "infected"
    for name, result in results.items():
        policies = list(result.controls.groupby("group", sort=False))
        for group, rows in policies:
            look = {"color": _COLOURS[place % 4], "linestyle": _DASHES[place % 4]}
            _draw_policy(below, rows, **look, label=name if len(policies) == 1 else f"{name}, {group}")
            place += 1
        above.plot(_total(result.states, load), **(look if len(policies) == 1 else {"color": "black"}))
    above.axhline(p.infected_cap, **_LIMIT, label="Cap γ")
    above.set(ylabel=f"{load.replace('_', ' ').capitalize()} (share)", ylim=(0, None))
    _label_policy(below, p)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure
