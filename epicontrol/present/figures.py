"""Draw the standard figures of a result, for any model, from the result's tables alone.

They show the policy, the loads against their capacities, the time after the horizon, the compartments and
other series, the deaths, the costs and the solver's progress. `draw_figures` adds the flow diagram, and the
figures of the result's study and analyses.
"""

import math
import re
import warnings
from importlib import import_module
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epicontrol.present.diagram import draw_flow_diagram
from epicontrol.present.rendering import set_plain_log_ticks, use_figure_style
from epicontrol.present.sections import find_section
from epicontrol.present.style import (
    BASELINE,
    COLOURS,
    LIMIT,
    add_legend,
    finish_figure,
    format_time_axis,
    format_value_axis,
    make_panels,
)
from epicontrol.present.view import ResultView, capitalise, format_name, format_number
from epicontrol.result.data import ResultData
from epicontrol.result.folder import DEFAULT_FIGURES, list_further_tables
from epicontrol.scenario.catalogue import MODELS, list_studies
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.shares import PEOPLE_ROLES
from epicontrol.simulation.labels import OWN_RT, RT

_MOST_LINES = 5
_MOST_PANELS = 8
_MOST_BARS = 30
_MOST_LOADS = 2
_QUIET = 1e-3
"""The plot of the time after the horizon ends once the infected stay below this share of their peak."""
_REPRODUCTION_NUMBER = re.compile(r"r_?(t|e|eff)|.*reproduction.*", re.IGNORECASE)


def draw_figures(result: ResultData, part: str | None = None) -> dict[str, Figure]:
    """Draw a result's figures, by name: the standard ones, those of its bundled study and of its analyses.

    `part` selects some of them, so that processes can share the work. A figure's name selects that standard
    or analysis figure, "" selects those that the bundled study defines, and None selects all.
    """
    view, drawn = ResultView(result), {}
    result = view.result
    makers = (
        draw_policy,
        _draw_capacities,
        _draw_aftermath,
        _draw_compartments,
        _draw_deaths,
        _draw_costs,
        _draw_other_series,
        _draw_convergence,
        draw_flow_diagram,
    )
    with use_figure_style():
        for name, make in zip(DEFAULT_FIGURES, makers, strict=True):
            drawn[name] = make(view) if part in (None, name) else None
        drawn |= _draw_study_figures(result) if part in (None, "") else {}
        drawn |= {
            name: find_section(name).draw(result)
            for name in list_further_tables(result)
            if part in (None, name)
        }
        figures = {name: figure for name, figure in drawn.items() if figure is not None}
        for figure in figures.values():
            set_plain_log_ticks(figure)
    return figures


def import_study_figures(study: str | None) -> Any:
    """Import a bundled study's `figures.py`, or return None if it has none."""
    has_own = study in list_studies() and (MODELS / str(study) / "figures.py").is_file()
    return import_module(f"epicontrol.models.{study}.figures") if has_own else None


def _draw_study_figures(result: ResultData) -> dict[str, Figure]:
    """Draw the figures that the result's bundled study defines. If they fail, warn and return none."""
    study = result.run.get("study")
    try:
        module = import_study_figures(study)
        return module.figures(result) if module else {}
    except Exception as error:
        # A changed model may lack a series that the study's figures plot, which must not lose the solve.
        warnings.warn(f"The figures of {study} are left out: {error!r}", stacklevel=2)
        return {}


def find_step_corners(policy_rows: pd.DataFrame) -> tuple[Any, Any]:
    """Return the times and values that plot one group's policy with drawstyle="steps-post"."""
    values = policy_rows["value"].to_numpy(float)
    return np.append(policy_rows["start"], policy_rows["end"].iloc[-1]), np.append(values, values[-1])


def format_control_label(view: ResultView, control: str) -> str:
    """Write the axis label of a control: its name in words, and its unit."""
    unit = view.layout["controls"][control]["unit"]
    return fill(capitalise(view.get_label(control)) + f" ({unit or 'level'})", 32)


def draw_policy(view: ResultView) -> Figure | None:
    """Plot each control that is optimised or in use over time, with a line or heat-map row per group."""
    controls, described = view.result.controls, view.layout["controls"]
    by_name = {name: controls[controls["control"] == name] for name in described}
    in_use = [name for name, rows in by_name.items() if (rows["value"] != described[name]["idle"]).any()]
    shown = [name for name in described if name in in_use or described[name]["free"]] or list(described)
    if not shown:
        return None
    figure, all_axes = make_panels(len(shown), height=3.2 if len(shown) == 1 else 2.3)
    for axes, name in zip(all_axes, shown, strict=True):
        groups = dict(list(by_name[name].groupby("group", sort=False)))
        values, upper = by_name[name]["value"], described[name]["upper"]
        low, high = min(values.min(), 0.0), max(values.max(), 0.0)
        # The axis reaches the control's upper bound, unless the policy would then be too small to see.
        if upper is not None and upper > low and (high - low < 1e-6 or upper < 5 * high):
            high = max(high, upper)
        high = high if high > low else low + 1
        if len(groups) > _MOST_LINES:
            _draw_heat_map(axes, groups, (low, high), format_control_label(view, name))
        else:
            for place, (group, rows) in enumerate(groups.items()):
                dashes = ("-", "--", "-.", ":", "-")[place]
                axes.plot(*find_step_corners(rows), drawstyle="steps-post", linestyle=dashes, label=group)
            if len(groups) > 1:
                axes.legend(axes.lines, list(groups), loc="upper left", bbox_to_anchor=(1, 1), title="Group")
            axes.set_ylim(low - 0.03 * (high - low), high + 0.05 * (high - low))
            format_value_axis(axes.yaxis, format_control_label(view, name))
        format_time_axis(axes, view)
    return figure


def _draw_heat_map(
    axes: Any, groups: dict[str, pd.DataFrame], limits: tuple[float, float], label: str
) -> None:
    """Draw one control as a heat map of groups against time, for groups too many to draw as lines."""
    lines = [find_step_corners(rows) for rows in groups.values()]
    edges = np.unique(np.concatenate([times for times, _ in lines]))
    cells = [values[np.searchsorted(times, edges[:-1], side="right") - 1] for times, values in lines]
    rows = np.arange(len(groups) + 1) - 0.5
    mesh = axes.pcolormesh(edges, rows, cells, vmin=limits[0], vmax=limits[1], rasterized=True)
    every = math.ceil(len(groups) / 20)
    axes.set_yticks(range(0, len(groups), every), list(groups)[::every], fontsize=7.5)
    axes.set_ylabel("Group")
    axes.figure.colorbar(mesh, ax=axes, label=label)


def _draw_capacities(view: ResultView) -> Figure | None:
    """Plot each capped load, such as hospital patients, against its limit and against no intervention."""
    caps = view.layout["caps"]
    if not caps:
        return None
    curves = [
        (
            view.sum_series(cap["load"]),
            view.sum_series(cap["limit"]),
            view.sum_series(cap["load"], baseline=True),
        )
        for cap in caps
    ]
    # Without intervention a load can dwarf its capacity, so a second panel then zooms in on the capacity.
    needs_close_up = view.has_intervention and any(
        unchecked.max() > 4 * max(load.max(), top.max()) for load, top, unchecked in curves
    )
    columns = 2 if needs_close_up else 1
    figure, all_axes = make_panels(len(caps) * columns, columns)
    for place, axes in enumerate(all_axes):
        cap, (load, limit, unchecked) = caps[place // columns], curves[place // columns]
        axes.plot(load, color=COLOURS[0], label=view.policy_label)
        if view.has_intervention:
            axes.plot(unchecked, **BASELINE, label=view.baseline_label)
        axes.plot(
            limit, **LIMIT, label=capitalise(view.get_label(cap["limit"])) if len(caps) == 1 else "Limit"
        )
        axes.set_ylim(bottom=min(0.0, load.min(), limit.min()))
        title = capitalise(view.get_label(cap["load"]))
        if place % columns:
            title += ", closer"
            axes.set_ylim(top=1.25 * max(load.max(), limit.max()) or None)
        axes.set_title(title)
        format_value_axis(axes.yaxis, capitalise(view.get_unit(cap["load"]) or "level"))
        format_time_axis(axes, view, 4 if needs_close_up else 7)
    add_legend(figure, all_axes)
    return figure


def _draw_compartments(view: ResultView) -> Figure | None:
    """Plot each compartment that ever holds anyone; or, if there is none, the model's other states."""
    names = [name for name in view.list_series(*PEOPLE_ROLES) if view.sum_series(name).any()]
    return _draw_series_panels(view, names or view.list_series("state"))


def _draw_other_series(view: ResultView) -> Figure | None:
    """Plot the model's changing series that other figures leave out, with reproduction numbers first."""
    names = (
        view.list_series("derived", "state")
        if view.list_series(*PEOPLE_ROLES)
        else view.list_series("derived")
    )
    loads = {cap["load"] for cap in view.layout["caps"]}
    names = [name for name in names if name not in loads and view.read_series(name).nunique().max() > 1]
    if any(OWN_RT.fullmatch(name) and name != RT and view.read_series(name).shape[1] == 1 for name in names):
        names = [name for name in names if name != RT]
    names.sort(key=lambda name: not _REPRODUCTION_NUMBER.fullmatch(name))
    return _draw_series_panels(view, names[:_MOST_PANELS])


def _draw_series_panels(view: ResultView, series_names: list[str]) -> Figure | None:
    """Plot each series in a panel of its own, since their sizes differ by orders of magnitude."""
    if not series_names:
        return None
    figure, all_axes = make_panels(len(series_names), 2, 2.0 if len(series_names) > 2 else 2.8)
    for axes, name in zip(all_axes, series_names, strict=True):
        summed = view.counts_people(name)
        for baseline in (False, True) if view.has_intervention else (False,):
            curves = view.sum_series(name, baseline=baseline) if summed else view.read_series(name, baseline)
            look = BASELINE if baseline else {"color": COLOURS[0], "linestyle": "-"}
            label = view.baseline_label if baseline else view.policy_label
            axes.plot(curves.index, curves.to_numpy(), **look, label=label)
        if _REPRODUCTION_NUMBER.fullmatch(name):
            axes.axhline(1, **LIMIT)
        title = capitalise(view.get_label(name))
        if not summed and view.read_series(name).shape[1] > 1:
            title += ", a line for each group"
        axes.set_title(fill(title, 42))
        format_value_axis(axes.yaxis, fill(capitalise(view.get_unit(name) or "value"), 18))
        format_time_axis(axes, view, 4 if len(series_names) > 1 else 7)
    return finish_figure(figure, all_axes, 2)


def _draw_summary_bars(view: ResultView, label_by_quantity: dict[str, str], axis_label: str) -> Figure:
    """Draw a bar chart of summary quantities, under the policy and under no intervention.

    Quantities that have the same label are added into one bar.
    """
    labels = pd.Series(label_by_quantity)
    count = labels.nunique()
    sides = [(view.policy_label, COLOURS[0], view.read_summary())]
    if view.has_intervention:
        sides.append((view.baseline_label, "#AAAAAA", view.read_summary(baseline=True)))
    figure, (axes,) = make_panels(1, height=1.1 + count * (0.42 if count < 10 else 0.26))
    thickness = 0.8 / len(sides)
    for side, (label, colour, values) in enumerate(sides):
        places = np.arange(count) + (side - (len(sides) - 1) / 2) * thickness
        lengths = (
            pd.Series(values).reindex(labels.index).groupby(labels, sort=False).sum(min_count=1).tolist()
        )
        bars = axes.barh(places, lengths, thickness, color=colour, label=label)
        axes.bar_label(bars, [format_number(length, 3) for length in lengths], padding=3, fontsize=7)
    axes.set_yticks(range(count), list(labels.unique()))
    axes.invert_yaxis()
    axes.margins(x=0.12, y=0.02)
    format_value_axis(axes.xaxis, axis_label if view.today is None else f"{axis_label}, from today")
    add_legend(figure, [axes])
    return figure


def _draw_deaths(view: ResultView) -> Figure | None:
    """Draw a bar chart of the deaths in each group, if the summary has them by group."""
    summary = view.result.summary
    rows = summary[summary["quantity"].str.startswith("deaths[")]
    if rows.empty:
        return None
    groups = {name: name.removeprefix("deaths[")[:-1] for name in rows["quantity"]}
    if len(groups) > _MOST_BARS:
        groups = {name: group.partition("/")[0] for name, group in groups.items()}
    figure = _draw_summary_bars(view, groups, f"Deaths ({rows['unit'].iloc[0]})")
    figure.axes[0].set_ylabel("Group")
    return figure


def _draw_costs(view: ResultView) -> Figure | None:
    """Draw a bar chart of the parts of the objective and their total, if there are several parts."""
    parts = {f"cost_{name}": capitalise(format_name(name)) for name in view.layout["costs"]}
    if len(parts) < 2:
        return None
    return _draw_summary_bars(view, {**parts, "objective": "Total"}, "Weighted cost (units of the objective)")


def _draw_convergence(view: ResultView) -> Figure | None:
    """Plot the objective against the iteration. Returns None unless the solver is one meant for teaching."""
    history = view.result.history
    if history.empty or not look_up_solver(view.run.get("solver")).teaches:
        return None
    figure, (axes,) = make_panels(1)
    axes.plot(history["iteration"], history["objective"], marker="." if len(history) < 80 else "")
    axes.set_xlabel("Iteration")
    axes.xaxis.get_major_locator().set_params(integer=True)
    format_value_axis(axes.yaxis, "Criterion (the objective)")
    return figure


def _draw_aftermath(view: ResultView) -> Figure | None:
    """Plot the loads, and the running total of deaths or infections, on past the planning horizon."""
    table = view.result.tables.get("aftermath")
    if table is None:
        return None
    curves = {str(name): rows.set_index("time") for name, rows in table.groupby("series", sort=False)}
    limits = {load: cap["limit"] for load, cap in list(view.epidemic_caps.items())[:_MOST_LOADS]}
    total = [name for name in ("deaths", "infections") if name in curves][:1]
    names = list(dict.fromkeys([*(limits or ["infected"]), *total]))
    infected, horizon = curves["infected"]["value"], view.layout["counted_until"]
    active = infected.index[infected >= _QUIET * infected.max()]
    end = max(active.max(), horizon + (horizon - infected.index[0]) / 4)
    figure, all_axes = make_panels(len(names), height=2.3 if len(names) > 1 else 3.0)
    for axes, name in zip(all_axes, names, strict=True):
        rows = curves[name].loc[:end]
        axes.plot(rows["value"], color=COLOURS[0], label=view.policy_label)
        if name in limits:
            axes.plot(curves[limits[name]].loc[:end, "value"], **LIMIT, label="Limit")
        axes.set_ylim(bottom=min(0.0, rows["value"].min()))
        top = axes.get_ylim()[1]
        if view.has_intervention:
            axes.plot(rows["baseline"], **BASELINE, label=view.baseline_label)
        # The axis grows to fit the no-intervention curve, unless that would flatten the policy's own curve.
        if top < rows["baseline"].max() < 4 * top:
            axes.set_ylim(top=1.05 * rows["baseline"].max())
        since = "so far" if view.today is None else "from today"
        axes.set_title(capitalise(f"{name} {since}" if name in total else view.get_label(name)))
        format_value_axis(axes.yaxis, capitalise(rows["unit"].iloc[0] or "level"))
        format_time_axis(axes, view, shaded=True)
    add_legend(figure, all_axes)
    return figure
