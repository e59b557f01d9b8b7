"""Reduce a result to a thumbnail: the few curves and outcomes that a sweep's report shows for one point."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array
from epicontrol.present.view import ResultView, capitalise, pluralise_unit
from epicontrol.present.words import label_quantity
from epicontrol.result.data import ResultData

MOST_TIMES = 366
_MOST_CAPS = 3
_QUIET = 1e-3
"""A load has died down once it stays below this share of its peak."""


def make_thumbnail(result: ResultData) -> dict[str, Any]:
    """Reduce a result to plain lists for a sweep's report: its controls, its loads and its main outcomes."""
    view = ResultView(result)
    since = f", with 0 on {view.format_date(0)}" if view.format_date(0) else ""
    time = f"Time ({pluralise_unit(view.time_unit)}{since})" if view.time_unit else "Time"
    panels = [
        downsample_panel(panel, MOST_TIMES)
        for panel in (*_make_control_panels(view), *_make_load_panels(view))
    ]
    outcomes = _list_main_outcomes(view)
    if view.today is None:
        return {"time": time, "panels": panels, "outcomes": outcomes}
    # The sweep's table includes the past, so the figures from today travel with the curves.
    summary = view.read_summary()
    return {
        "time": f"{time}; today is {view.format_time(view.today)}",
        "panels": panels,
        "outcomes": [row | {"from_today": summary[row["name"]]} for row in outcomes],
    }


def downsample_panel(panel: dict[str, Any], most_times: int) -> dict[str, Any]:
    """Copy a panel's curves with fewer time points, about `most_times` at most.

    Controls keep their means. A load keeps its peak, and the times at which it is furthest over its limit.
    """
    times, rows = np.asarray(panel["times"], dtype=float), np.asarray(panel["rows"], dtype=float)
    if panel["kind"] == "control":
        changes = np.flatnonzero(np.diff(rows, prepend=np.nan).any(axis=0))
        times, rows = times[[*changes, -1]], rows[:, changes]
        if len(changes) > most_times:
            firsts = np.unique(
                np.searchsorted(times, np.linspace(times[0], times[-1], most_times + 1), "right") - 1
            )
            # Also start a new averaging window at the end of each long interval, so that its value is not
            # averaged with those of the short intervals after it.
            long = np.flatnonzero(np.diff(times) > np.ptp(times) / most_times)
            firsts, lengths = np.union1d(firsts, long + 1)[:-1], np.diff(times)
            rows = np.add.reduceat(rows * lengths, firsts, axis=1) / np.add.reduceat(lengths, firsts)
            times = times[[*firsts, -1]]
    elif len(times) > most_times:
        strain = rows[0] - rows[1] if len(rows) > 1 else rows[0]
        worst = [
            part[strain[part].argmax()] for part in np.array_split(np.arange(len(times)), most_times - 3)
        ]
        kept = np.unique([0, *worst, rows[0].argmax(), len(times) - 1])
        times, rows = times[kept], rows[:, kept]
    return {**panel, "times": times.tolist(), "rows": rows.astype(np.float32).tolist()}


def _format_title(label: str, unit: str) -> str:
    return capitalise(f"{label} ({unit})" if unit else label)


def _make_control_panels(view: ResultView) -> list[dict[str, Any]]:
    """Make the data of a panel for each control that is optimised or in use.

    A panel's `rows` have a row for each group, and a value for each interval between its `times`.
    """
    panels, controls = [], view.result.controls
    for name, described in view.layout["controls"].items():
        policy = controls[controls["control"] == name]
        if policy.empty or not (described["free"] or (policy["value"] != described["idle"]).any()):
            continue
        starts, groups = np.unique(policy["start"]), dict(list(policy.groupby("group", sort=False)))
        rows = [
            each["value"].to_numpy()[np.searchsorted(each["start"], starts, "right") - 1]
            for each in groups.values()
        ]
        panels.append(
            {
                "kind": "control",
                "title": _format_title(view.get_label(name), described["unit"]),
                "names": list(groups),
                "times": [*starts, policy["end"].max()],
                # Without rounding, the solver's noise would make every interval look like a change.
                "rows": _round_off_solver_noise(np.array(rows, dtype=float), described["upper"]),
            }
        )
    return panels


def _round_off_solver_noise(values: Array, upper: float | None) -> Array:
    """Round a control's values to about four digits, so that the solver's noise does not count as change."""
    largest = np.abs(values).max()
    step = 1e-4 * max(largest, 1e-2 * abs(upper or 0.0)) or 1.0
    return np.round(values / step) * step


def _make_load_panels(view: ResultView) -> list[dict[str, Any]]:
    """Make the data of a panel for each capped load and its capacity.

    Many loads share one panel, which shows the fullest at each time. With no capped load, the panel shows the
    infected, or else the first state.
    """
    caps, total = (
        [(cap["load"], cap["limit"]) for cap in view.layout["caps"]],
        partial(_sum_with_aftermath, view),
    )
    if len(caps) > _MOST_CAPS:
        shares = [total(load) / total(limit).where(lambda top: top > 0) for load, limit in caps]
        use = 100 * pd.concat(shares, axis=1).max(axis=1).fillna(0.0)
        title = f"The fullest of {len(caps)} capacities (%)"
        return [_make_load_panel(view, title, ("use", use), ("capacity", 0 * use + 100))]
    if caps:
        return [
            _make_load_panel(
                view,
                _format_title(view.get_label(pair[0]), view.get_unit(pair[0])),
                *((view.get_label(name), total(name)) for name in pair),
            )
            for pair in caps
        ]
    if names := view.list_series("infected"):
        return [
            _make_load_panel(
                view,
                _format_title("infected", view.get_unit(names[0])),
                ("infected", total("infected", names)),
            )
        ]
    return [
        _make_load_panel(
            view,
            _format_title(view.get_label(name), view.get_unit(name)),
            (view.get_label(name), view.sum_series(name)),
        )
        for name in view.list_series("compartment", "state")[:1]
    ]


def _sum_with_aftermath(view: ResultView, series: str, parts: list[str] | None = None) -> pd.Series:
    """Sum a series over all groups, continuing past the horizon if the table "aftermath" has the series.

    Otherwise the sum ends with the result's own states. It is then of the series named in `parts`, if given:
    "infected" may be a total in that table, but the two series E and I among the states.
    """
    table = view.result.tables.get("aftermath")
    if table is not None:
        rows = table[table["series"] == series]
        if not rows.empty:
            return rows.set_index("time")["value"]
    return view.sum_series(*(parts or [series]))


def _make_load_panel(view: ResultView, title: str, *lines: tuple[str, pd.Series]) -> dict[str, Any]:
    """Make the data of one panel from named curves, of which the first is the load.

    The panel ends when costs stop counting or, if that is later, once the load has died down.
    """
    load = lines[0][1]
    active = load.index[load.abs() >= _QUIET * load.abs().max()]
    end = max(active.max(), view.layout["counted_until"] * (1 + 1e-9))
    rows = [values.loc[:end] for _, values in lines]
    names = [capitalise(name) for name, _ in lines]
    return {"kind": "load", "title": title, "names": names, "times": rows[0].index, "rows": rows}


def _list_main_outcomes(view: ResultView) -> list[dict[str, Any]]:
    """List the summary's main quantities, each with its label, unit and value under no intervention."""
    layout, units, baseline = view.layout, view.units, view.read_summary(baseline=True)
    caps = list(view.epidemic_caps.values()) if len(view.epidemic_caps) <= _MOST_CAPS else []
    names = ["deaths", "deaths_after_horizon", "deaths_after_aftermath"]
    if not caps:
        names.append("peak_infected")
    for cap in caps:
        names += [f"peak_{cap['load']}", f"peak_{cap['load']}_after_horizon"]
        names += [f"time_over_{cap['limit']}", f"chance_over_{cap['limit']}"]
    for name, described in layout["controls"].items():
        if described["free"]:
            names += [f"{name}_time", f"{name}_total"]
    # The policy's table also holds one-off decisions, such as a free horizon, which are shown as outcomes.
    names += [name for name in view.result.controls["control"].unique() if name not in layout["controls"]]
    names += ["objective", *(f"cost_{name}" for name in layout["costs"] if len(layout["costs"]) > 1)]
    return [
        {
            "name": name,
            "label": label_quantity(view, name),
            "unit": pluralise_unit(units[name]),
            "baseline": baseline.get(name),
        }
        for name in dict.fromkeys(names)
        if name in units
    ]
