"""The paper's figures: its rates (2), the epidemic by age (3), and policies side by side (4, 5, S1, S2)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

import epicontrol as ec
from epicontrol.models.richard2020.cells import MILD_ISOLATION, SEVERE_ISOLATION, infectiousness
from epicontrol.models.richard2020.model import ADDED_MORTALITY, saturation_at

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
_DASHES = ("-", "-.", ":", "--")
_BASELINE: dict[str, Any] = {"color": "#777777", "linestyle": "--", "label": "No intervention"}
_LIMIT: dict[str, Any] = {"color": "#D55E00", "linestyle": ":"}
_INFECTED = ("severe", "not_severe")


def figures(result: ec.Result) -> dict[str, Figure]:
    drawn = {"epidemic_by_age": epidemic_by_age(result), "rates": rates(result)}
    if (result.states["state"] == "doses").any():
        drawn["vaccine_coverage"] = coverage({"": result})
    return drawn


def _by_group(states: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The sum of these series: a row for each time, and a column for each group."""
    rows = states[states["state"].isin(names)]
    return rows.pivot_table("value", "time", "group", aggfunc="sum", sort=False)


def _deaths(states: pd.DataFrame) -> pd.DataFrame:
    return _by_group(states, "dead_direct", "dead_indirect")


def _share_reached(states: pd.DataFrame, flow: str, *already: str) -> pd.DataFrame:
    """Of each group, those that a flow has reached by each time, with those `already` there at the start."""
    rates = _by_group(states, flow)
    reached = rates.shift().mul(rates.index.diff(), axis=0).fillna(0).cumsum()
    if already:
        reached += _by_group(states, *already).iloc[0]
    return reached / _by_group(states, "susceptible", *_INFECTED).iloc[0]


def _policy(result: ec.Result) -> pd.DataFrame:
    rows = result.controls[result.controls["control"] == "lockdown"]
    levels = rows.pivot_table("value", "start", "group", sort=False).sort_index()
    return levels.reindex([*levels.index, rows["end"].max()]).ffill()


def _figure(height: float) -> Figure:
    return Figure(figsize=(7.5, height), layout="constrained")


def _title(axes: Any, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=9)


def _label_groups(axis: Any, groups: pd.Index, **look: Any) -> None:
    # An odd stride, so that two subgroups take turns.
    every = -(-len(groups) // 10) | (len(groups) > 20)
    axis.set_ticks(range(0, len(groups), every), groups[::every], fontsize=7.5, **look)


def _heat_map(axes: Any, values: pd.DataFrame, title: str, top: float | None = None) -> Any:
    rows = np.arange(values.shape[1] + 1) - 0.5
    look = {"vmin": 0, "vmax": top or values.max(axis=None) or 1, "cmap": "cividis", "rasterized": True}
    mesh = axes.pcolormesh(values.index, rows, values.iloc[:-1].T, **look)
    _label_groups(axes.yaxis, values.columns)
    axes.set_xlabel("Time (days)")
    _title(axes, title)
    return mesh


def _heat_maps(figure: Any, tables: Mapping[str, pd.DataFrame], **colour_bar: Any) -> None:
    """In a row, on one scale from 0 to 1."""
    panels = figure.subplots(1, len(tables), squeeze=False)[0]
    first = next(iter(tables.values())).columns
    for place, (title, values) in enumerate(tables.items()):
        mesh = _heat_map(panels[place], values, title, top=1)
        panels[place].tick_params(labelleft=place == 0 or not values.columns.equals(first))
    panels[0].set_ylabel("Age")
    figure.colorbar(mesh, ax=panels, **colour_bar)


def _along_ages(axes: Any, values: pd.Series, **look: Any) -> None:
    """A line for each subgroup, since neighbours in the list are not neighbours in age."""
    places = pd.Series(range(len(values)))
    for _, own in places.groupby([group.partition("/")[2] for group in values.index], sort=False):
        axes.plot(own, values.iloc[own], marker=".", **look)
        look["label"] = None
    _label_groups(axes.xaxis, values.index, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_xlabel("Age")


def rates(result: ec.Result) -> Figure:
    """Figure 2: transmission by time since infection, and mortality by hospital load."""
    p, figure = result.scenario.parameters, _figure(2.9)
    left, right = figure.subplots(1, 2)
    days = np.linspace(0, 15, 301)
    profiles = {
        "Severe": infectiousness(p, days, SEVERE_ISOLATION),
        "Mild": infectiousness(p, days, MILD_ISOLATION),
        "Paucisymptomatic": p.paucisymptomatic_infectiousness * infectiousness(p, days),
    }
    for colour, dashes, (label, profile) in zip(_COLOURS, _DASHES, profiles.items(), strict=False):
        left.plot(days, result["transmission_scale"] * profile, color=colour, linestyle=dashes, label=label)
    left.set(xlabel="Time since infection (days)", ylabel="Transmission β (per contact)")
    left.legend(frameon=False, fontsize=8)
    occupancy = np.linspace(0, 2.5, 251)
    saturation = np.array([saturation_at(each) for each in occupancy.tolist()])
    right.plot(occupancy, saturation, color=_COLOURS[0], linestyle="-", label="From the disease")
    right.plot(occupancy, ADDED_MORTALITY * saturation, color=_COLOURS[1], linestyle="-.", label="Natural")
    right.set(xlabel="Hospital load (times capacity)", ylabel="Rise in the death rate")
    right.yaxis.set_major_formatter(PercentFormatter(1))
    right.legend(frameon=False, fontsize=8)
    return figure


def epidemic_by_age(result: ec.Result) -> Figure:
    """Figure 3, b to e."""
    figure, r0 = _figure(5.8), result.scenario.parameters.r0
    attack, *maps = figure.subplots(2, 2).flat
    sides = [(result.states, {"color": _COLOURS[0], "linestyle": "-", "label": "This policy"})]
    if not result.states.equals(result.baseline_states):
        sides.append((result.baseline_states, _BASELINE))
    for states, look in sides:
        _along_ages(attack, _share_reached(states, "new_infections", *_INFECTED).iloc[-1], **look)
    if isinstance(r0, float) and r0 > 1:
        attack.axhline(1 - 1 / r0, **_LIMIT, label="1 − 1/R₀")
    attack.set_ylim(0, 1.02)
    attack.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    _title(attack, "Ever infected")
    tables = {
        "Deaths so far": _deaths(result.states),
        "In hospital": _by_group(result.states, "hospital_load"),
        "Cases not in hospital": _by_group(result.states, "non_hospitalised"),
    }
    for axes, (title, values) in zip(maps, tables.items(), strict=True):
        figure.colorbar(_heat_map(axes, values, title), ax=axes, label="People", format=EngFormatter())
    return figure


def side_by_side(results: Mapping[str, ec.Result]) -> Figure:
    """Up to four lockdowns, and the epidemic with no intervention if they all have the same one."""
    figure, first = _figure(5.6), next(iter(results.values()))
    above, below = figure.subfigures(2, squeeze=False).flat
    _heat_maps(above, {name: _policy(result) for name, result in results.items()}, label="Lockdown c")
    load, deaths = below.subplots(1, 2)
    sides = [
        (result.states, {"color": _COLOURS[place % 4], "linestyle": _DASHES[place % 4], "label": name})
        for place, (name, result) in enumerate(results.items())
    ]
    unchecked = [_deaths(result.baseline_states).iloc[-1].sum() for result in results.values()]
    if np.allclose(unchecked, unchecked[0]):
        sides.append((first.baseline_states, _BASELINE))
    for states, look in sides:
        load.plot(_by_group(states, "hospital_load").sum(axis=1), **look)
        _along_ages(deaths, _deaths(states).iloc[-1], **look)
    load.plot(_by_group(first.states, "hospital_capacity").sum(axis=1), **_LIMIT, label="Capacity")
    load.set_xlabel("Time (days)")
    for axes, label in ((load, "In hospital"), (deaths, "Deaths")):
        axes.set(ylabel=label, yscale="log", ylim=(1, max(2 * axes.dataLim.ymax, 10)))
        axes.yaxis.set_major_formatter(EngFormatter())
    below.legend(
        *load.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=8
    )
    return figure


def coverage(results: Mapping[str, ec.Result]) -> Figure:
    """The share of each group that has had a dose, under each allocation."""
    figure = _figure(3.0)
    tables = {name: _share_reached(result.states, "doses") for name, result in results.items()}
    _heat_maps(figure, tables, label="Vaccinated", format=PercentFormatter(1))
    return figure
