"""The sheet's figures: S, I and R under a policy, and the criterion against iteration from several starts."""

from __future__ import annotations

from collections.abc import Mapping

from matplotlib.figure import Figure

import epicontrol as ec

_LOOKS = (("#0072B2", "-"), ("#E69F00", "--"), ("#009E73", "-."), ("#CC79A7", ":"), ("#000000", "-"))
_STATES = ("susceptible", "infected", "removed")


def figures(result: ec.Result) -> dict[str, Figure]:
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, (colour, dashes) in zip(_STATES, _LOOKS, strict=False):
        rows = result.states[result.states["state"] == name]
        axes.plot(rows["time"], rows["value"], color=colour, linestyle=dashes, label=name.capitalize())
    axes.set(xlabel="Time (days)", ylabel="People")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return {"sir": figure}


def side_by_side(results: Mapping[str, ec.Result]) -> Figure:
    """The policy and the three states of each result."""
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    policy, *panels = figure.subplots(2, 2, sharex=True).flat
    for place, (label, result) in enumerate(results.items()):
        (colour, dashes), controls = _LOOKS[place % len(_LOOKS)], result.controls
        edges = [*controls["start"], controls["end"].iloc[-1]]
        policy.stairs(controls["value"], edges, baseline=None, color=colour, linestyle=dashes, label=label)
        for axes, name in zip(panels, _STATES, strict=True):
            rows = result.states[result.states["state"] == name]
            axes.plot(rows["time"], rows["value"] / 1e6, color=colour, linestyle=dashes)
            axes.set_ylabel(f"{name.capitalize()} (millions)")
    policy.set_ylabel("Transmission u (per day)")
    figure.supxlabel("Time (days)", fontsize="medium")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def criteria(results: Mapping[str, ec.Result]) -> Figure:
    """The criterion against iteration, for each result."""
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for place, (label, result) in enumerate(results.items()):
        colour, dashes = _LOOKS[place % len(_LOOKS)]
        history = result.history
        axes.plot(
            history["iteration"], history["objective"], ".", color=colour, linestyle=dashes, label=label
        )
    axes.set(xlabel="Iteration", ylabel="Criterion")
    axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
