"""Draw several results on the same axes, to compare them."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from epicontrol.present.figures import find_step_corners, format_control_label
from epicontrol.present.rendering import use_figure_style
from epicontrol.present.style import COLOURS, format_time_axis, format_value_axis, make_panels, place_legend
from epicontrol.present.view import ResultView, capitalise
from epicontrol.result.data import ResultData

_PanelCurves = dict[tuple[str, str], list[pd.Series]]
"""One result's curves, by the title and the unit of the panel that they belong in."""
_MOST_GROUPS = 4


def draw_overlaid_results(results: Mapping[str, ResultData]) -> dict[str, Figure]:
    """Draw the policies, the capped loads and the epidemics of several results, each on shared axes."""
    views = {label: ResultView(result) for label, result in results.items()}
    with use_figure_style():
        figures = {
            "policy": draw_overlaid_policies(results),
            "capacity": _draw_overlay(views, _collect_load_curves),
            "epidemic": _draw_overlay(views, _collect_epidemic_curves),
        }
    return {name: figure for name, figure in figures.items() if figure is not None}


def draw_overlaid_policies(results: Mapping[str, ResultData]) -> Figure | None:
    """Draw the controls of several results on shared axes."""
    views = {label: ResultView(result) for label, result in results.items()}
    return _draw_overlay(views, _make_policy_collector(views), drawstyle="steps-post")


def _make_policy_collector(views: Mapping[str, ResultView]) -> Callable[[ResultView], _PanelCurves]:
    """Make a function that takes one result and returns its control curves, keyed by panel.

    The panels are chosen from all of `views` together, so that the results can be drawn on the same axes.
    """
    all_controls = pd.concat([view.result.controls for view in views.values()])

    def collect_policy_curves(view: ResultView) -> _PanelCurves:
        curves: _PanelCurves = {}
        for name, described in view.layout["controls"].items():
            all_rows = all_controls[all_controls["control"] == name]
            if not described["free"] and (all_rows["value"] == described["idle"]).all():
                continue
            by_group = {}
            for group, rows in view.result.controls.query("control == @name").groupby("group", sort=False):
                times, values = find_step_corners(rows)
                by_group[group] = pd.Series(values, times)
            groups = [group for group in all_rows["group"].unique() if group != "all"]
            unit = format_control_label(view, name)
            if len(groups) > _MOST_GROUPS:
                mean = pd.DataFrame(by_group).sort_index().ffill().mean(axis=1)
                curves["Unweighted mean of the groups", unit] = [mean]
                continue
            # A control that has one level for everyone is drawn in every group's panel, for comparison.
            for group in groups or ["all"]:
                if group in by_group or "all" in by_group:
                    curves[f"Group {group}" if groups else "", unit] = [
                        by_group.get(group, by_group.get("all"))
                    ]
        return curves

    return collect_policy_curves


def _collect_load_curves(view: ResultView) -> _PanelCurves:
    """Collect each capped load's curve, followed by the curves of its limits."""
    curves: _PanelCurves = {}
    for cap in view.layout["caps"]:
        key = (
            f"{capitalise(view.get_label(cap['load']))}, with its limit dotted",
            capitalise(view.get_unit(cap["load"])),
        )
        curves.setdefault(key, [view.sum_series(cap["load"])]).append(view.sum_series(cap["limit"]))
    return curves


def _collect_epidemic_curves(view: ResultView) -> _PanelCurves:
    """Collect the curves of the infected and the dead; or of the first states, if the model marks neither."""
    named = {"Infected": view.list_series("infected"), "Dead": view.list_series("dead")}
    if not any(named.values()):
        named = {
            capitalise(view.get_label(name)): [name] for name in view.list_series("compartment", "state")[:6]
        }
    return {
        (title, capitalise(view.get_unit(names[0]))): [view.sum_series(*names)]
        for title, names in named.items()
        if names
    }


def _draw_overlay(
    views: Mapping[str, ResultView], collect_curves: Callable[[ResultView], _PanelCurves], **look: Any
) -> Figure | None:
    """Draw one figure with a line for each result in each panel, or return None if there are no curves."""
    curves = {label: collect_curves(view) for label, view in views.items()}
    # Results share a time axis only if their units of time are the same, or all convert to days.
    clock = {label: "day" if view.days else view.time_unit for label, view in views.items()}
    keys = list(dict.fromkeys((*key, clock[label]) for label in views for key in curves[label]))
    if not keys:
        return None
    figure, all_axes = make_panels(len(keys), height=3.2 if len(keys) == 1 else 2.4)
    handles = {}
    for axes, (title, unit, time) in zip(all_axes, keys, strict=True):
        members = {
            label: view
            for label, view in views.items()
            if (title, unit) in curves[label] and clock[label] == time
        }
        first = next(iter(members.values()))
        for label, view in members.items():
            place, stretch = list(views).index(label), (view.days or 1) / (first.days or 1)
            colour, dashes = COLOURS[place % len(COLOURS)], ("-", "--", "-.")[place % 3]
            curve, *limits = curves[label][title, unit]
            (handles[label],) = axes.plot(curve.index * stretch, curve, color=colour, ls=dashes, **look)
            for limit in limits:
                axes.plot(limit.index * stretch, limit, color=colour, ls=":", linewidth=1.2)
        axes.set_title(title)
        format_value_axis(axes.yaxis, unit or "Value")
        format_time_axis(axes, first, dated=len({view.format_date(0) for view in members.values()}) == 1)
    place_legend(figure, {label: handles[label] for label in views if label in handles})
    return figure
