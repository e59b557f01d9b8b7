"""The paper's figures: its time plots (2, 3 and 5 to 17) and its phase diagram (4), and a policy by age."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

import epicontrol as ec
from epicontrol.models.charpentier2020.rates import clinical_rates

_LOOKS: tuple[dict[str, Any], ...] = (
    {"color": "#0072B2", "linestyle": "-"},
    {"color": "#E69F00", "linestyle": "--"},
    {"color": "#009E73", "linestyle": "-."},
    {"color": "#CC79A7", "linestyle": ":"},
    {"color": "#000000", "linestyle": "-"},
    {"color": "#56B4E9", "linestyle": "--"},
    {"color": "#D55E00", "linestyle": "-."},
    {"color": "#8C7B00", "linestyle": ":"},
)
_GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.8}
_INFECTED = ("infected_undetected", "infected_detected")
_COMPARTMENTS: dict[str, tuple[str, ...]] = {
    "Susceptible": ("susceptible",),
    "Infected, undetected": ("infected_undetected",),
    "Infected, detected": ("infected_detected",),
    "Recovered, undetected": ("recovered_undetected",),
    "Recovered, detected": ("recovered_detected",),
    "Hospital": ("hospital",),
    "ICU": ("icu",),
    "Dead": ("dead",),
}
_CONTROLS = {
    "lockdown": "Lockdown δ (fraction)",
    "virologic_tests": "Virologic tests λ¹ (per day)",
    "antibody_tests": "Antibody tests λ² (per day)",
}
_ICU = "ICU patients U (per 100,000)"


class _Run(NamedTuple):
    states: pd.DataFrame
    controls: pd.DataFrame | None = None


def figures(result: ec.Result) -> dict[str, Figure]:
    drawn = {"phase": phase(result)}
    if "age_groups" in result.scenario.parameters:
        return drawn | {"by_age": by_age(result)}
    runs, today = {"This policy": _Run(result.states, result.controls)}, result.run.get("counted_from")
    if result.controls["value"].any():
        runs["No intervention" if today is None else "No further measures"] = _Run(result.baseline_states)
    drawn["time_plots"] = _time_plots(runs)
    if today is not None:
        for axes in drawn["time_plots"].axes:
            axes.axvline(today, color="#222222", linewidth=0.8)
    return drawn


def _total(states: pd.DataFrame, *names: str) -> pd.Series:
    """In per cent of the population."""
    return 100 * states[states["state"].isin(names)].groupby("time")["value"].sum()


def _draw_steps(axes: Any, rows: pd.DataFrame, **look: Any) -> None:
    axes.stairs(rows["value"], [*rows["start"], rows["end"].iloc[-1]], baseline=None, linewidth=1.5, **look)


def _panels(titles: list[str], columns: int) -> tuple[Figure, dict[str, Any]]:
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(7.5, 1.65 * rows + 0.7), layout="constrained")
    panels = {title: figure.add_subplot(rows, columns, place) for place, title in enumerate(titles, 1)}
    for title, axes in panels.items():
        axes.set_title(title, fontsize=9, loc="left")
        axes.tick_params(labelsize=8)
        axes.margins(x=0)
    figure.supxlabel("Time (days)", fontsize=9)
    return figure, panels


def _legend(figure: Figure, axes: Any, columns: int = 4) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def _curves(states: pd.DataFrame, tested: bool) -> dict[str, pd.Series]:
    lost = (1 - _total(states, "activity") / 100) ** 2
    curves = {
        "Susceptible S (%)": _total(states, "susceptible"),
        "Infected I (%)": _total(states, *_INFECTED),
        "Recovered R (%)": _total(states, "recovered_undetected", "recovered_detected"),
        _ICU: 1000 * _total(states, "icu"),
        "Dead D (‰)": 10 * _total(states, "dead"),
        "Reproduction number Rt": _total(states, "rt") / 100,
        "Activity W (%)": _total(states, "activity"),
        "Economic cost so far (days)": (lost.rolling(2).mean() * lost.index.diff()).fillna(0).cumsum(),
    }
    if tested:
        curves["Infected, detected I⁺ (%)"] = _total(states, "infected_detected")
        curves["Recovered, detected R⁺ (%)"] = _total(states, "recovered_detected")
    return curves


def side_by_side(results: Mapping[str, ec.Result]) -> Figure:
    """The panels of figures 3 and 5 to 17, with a line for each result of the model without ages."""
    return _time_plots({label: _Run(each.states, each.controls) for label, each in results.items()})


def _time_plots(runs: Mapping[str, _Run]) -> Figure:
    policies = pd.concat([run.controls for run in runs.values()])
    used = [name for name in _CONTROLS if name == "lockdown" or _rows(policies, name)["value"].max() > 0]
    curves = {label: _curves(run.states, used != ["lockdown"]) for label, run in runs.items()}
    figure, panels = _panels([*next(iter(curves.values())), *(_CONTROLS[name] for name in used)], 3)
    most_beds = 0.0
    for place, (label, run) in enumerate(runs.items()):
        look = _LOOKS[place % len(_LOOKS)]
        for title, curve in curves[label].items():
            panels[title].plot(curve, **look, label=label)
        for name in used if run.controls is not None else ():
            _draw_steps(panels[_CONTROLS[name]], _rows(run.controls, name), **look)
        beds = 1000 * _total(run.states, "icu_capacity")
        panels[_ICU].plot(beds, **_GUIDE, linestyle=":", label=None if place else "ICU beds")
        most_beds = max(most_beds, beds.max())
    panels[_ICU].set_ylim(0, 2 * most_beds)  # As in the paper: an overflow would dwarf the rest.
    panels["Reproduction number Rt"].axhline(1, **_GUIDE)
    _legend(figure, panels[_ICU], 3 if max(map(len, runs)) > 15 else 5)
    return figure


def _rows(controls: pd.DataFrame, name: str) -> pd.DataFrame:
    return controls[controls["control"] == name]


def compartments(result: ec.Result) -> Figure:
    """Figure 2: every state, then those of the sick and the dead alone."""
    sick = {"Infected": _INFECTED, **{name: _COMPARTMENTS[name] for name in ("Hospital", "ICU", "Dead")}}
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    looks = dict(zip(_COMPARTMENTS, _LOOKS, strict=True)) | {"Infected": _LOOKS[1]}
    for axes, shown in zip(figure.subplots(1, 2), (_COMPARTMENTS, sick), strict=True):
        for label, names in shown.items():
            axes.plot(_total(result.states, *names), **looks[label], label=label)
        axes.set(xlabel="Time (days)", ylabel="Share of the population (%)")
        axes.legend(frameon=False, fontsize=8, loc="center right")
    return figure


def phase(result: ec.Result) -> Figure:
    """Figure 4, and a closer look where the policy keeps prevalence low."""
    orbits = [
        (_total(states, "susceptible"), _total(states, *_INFECTED))
        for states in (result.states, result.baseline_states)
    ]
    peak, free_peak = (infected.max() for _, infected in orbits)
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    panels = figure.subplots(1, 2 if 0 < 3 * peak < free_peak else 1, squeeze=False)[0]
    for axes in panels:
        axes.plot(*orbits[0], **_LOOKS[0], label="This policy")
        axes.plot(*orbits[1], color="#777777", linestyle="--", label="No intervention", zorder=1.9)
        if thresholds := _thresholds(result):
            axes.axvline(100 * thresholds[0], **_GUIDE, linestyle="-.", label="Herd immunity S*")
            axes.axhline(100 * thresholds[1], color="#D55E00", linestyle=":", label="I*, which fills the ICU")
        axes.set(xlim=(0, 100), xlabel="Susceptible S (%)", ylabel="Infected I (%)")
        axes.set_ylim(0, 1.05 * max(peak, free_peak) or 1)
    if len(panels) > 1:
        panels[1].set_ylim(0, 1.3 * peak)
    _legend(figure, panels[0])
    return figure


def _thresholds(result: ec.Result) -> tuple[float, float] | None:
    """S* and I*. They are no single numbers with age groups, or with rates that vary in time."""
    p = result.scenario.parameters
    if "age_groups" in p:
        return None
    try:
        load = clinical_rates(p).icu_per_infected
        return 1 / p.r0, _total(result.states, "icu_capacity").iloc[-1].item() / 100 / load
    except (TypeError, ZeroDivisionError):  # A table in place of a number, or nobody ever needs a bed.
        return None


def by_age(result: ec.Result) -> Figure:
    """Each lever in use, and each group's ICU patients."""
    used = [name for name in _CONTROLS if _rows(result.controls, name)["value"].max() > 0]
    figure, panels = _panels([*(_CONTROLS[name] for name in used), _ICU], 2)
    ages = result.scenario.parameters.age_groups
    policies = [group for group in result.controls["group"].unique() if group not in ages]
    for place, group in enumerate([*ages, *policies]):
        look = _LOOKS[place % len(_LOOKS)]
        # A policy's own group, such as "all", has no patients, but needs its line in the legend.
        patients = _total(result.states[result.states["group"] == group], "icu")
        panels[_ICU].plot(1000 * patients, **look, label=group)
        for name, rows in result.controls[result.controls["group"] == group].groupby("control"):
            if name in used:
                _draw_steps(panels[_CONTROLS[name]], rows, **look)
    panels[_ICU].plot(1000 * _total(result.states, "icu_capacity"), **_GUIDE, linestyle=":", label="ICU beds")
    _legend(figure, panels[_ICU], 6)
    return figure
