"""What follows the horizon, as rows of the summary, a table of curves, and warnings."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array
from epicontrol.errors import Kind, SolveError, mark
from epicontrol.result.frames import SummaryRow
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.series import Curve, EpidemicSeries

TABLE = "aftermath"
_MATERIAL = 0.1
"""What follows is warned of if it adds this share to what came before."""
_TOTALS = ("deaths", "infections")

Caps = list[tuple[str, str]]
"""The names of each load and its limit."""


@dataclass(frozen=True)
class Curves:
    """Totals over all groups, in people where the population is known. Deaths and infections accumulate."""

    times: Array
    values: dict[str, Array]
    units: dict[str, str]
    reported: Array
    """The times to write."""

    def followed_by(self, later: "Curves") -> "Curves":
        values = {
            name: np.append(own, later.values[name] + own[-1] * (name in _TOTALS))
            for name, own in self.values.items()
        }
        times = np.append(self.times, later.times)
        return Curves(times, values, self.units, np.union1d(self.reported, later.reported))

    def place(self, time: float) -> int:
        return int(np.searchsorted(self.times, time + 1e-9 * np.ptp(self.times)) - 1)

    def amount(self, name: str, value: float) -> str:
        if self.units[name] == "share":
            return f"{100 * value:.3g}% of the population"
        return f"{value:,.0f}" if self.units[name] == "people" or value >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Aftermath:
    rows: list[SummaryRow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    curves: Curves | None = None


def after(course: EpidemicSeries, carry_on: Callable[[EpidemicSeries], EpidemicSeries]) -> Aftermath:
    """Where the scenario counts an aftermath, the epidemic is carried on from the end of that."""
    system, curves = course.system, _curves(course)
    counted, horizon = course.times[-1], course.times[course.run.columns_at([system.until])[0]]
    caps = [(cap.series, cap.name) for cap in course.burdens]
    warnings: list[str] = []
    notes: list[str] = []
    end_name = "aftermath" if system.aftermath else "horizon"
    rows = _rows(curves, caps, horizon, "horizon", system.time_unit) if system.aftermath else []
    try:
        curves = curves.followed_by(_curves(carry_on(course)))
    except SolveError as error:
        text = f"What follows the {end_name} is not known, as the model cannot be carried on: {error}"
        infected = curves.values["infected"]
        if infected[-1] > infected[curves.place(curves.reported[-2])] * (1 + 1e-9):
            warnings.append(
                mark(Kind.AFTERMATH_UNKNOWN, f"The number of infected people is still rising. {text}")
            )
        else:
            notes.append(mark(Kind.AFTERMATH_UNKNOWN, text))
    else:
        rows += _rows(curves, caps, counted, end_name, system.time_unit)
        warnings += _warnings(curves, caps, counted, end_name, system.time_unit)
    return Aftermath(rows, warnings, notes, curves if rows else None)


def _rows(curves: Curves, caps: Caps, start: float, start_name: str, time_unit: str) -> list[SummaryRow]:
    """From `time`, which has this name, to the end of the curves."""
    first, values, units = curves.place(start), curves.values, curves.units
    totals = [each for each in _TOTALS if each in values]
    peaks = dict.fromkeys(["infected", *(load for load, _ in caps)])
    return [
        *(
            (f"{each}_after_{start_name}", values[each][-1] - values[each][first], units[each])
            for each in totals
        ),
        *((f"peak_{each}_after_{start_name}", values[each][first:].max(), units[each]) for each in peaks),
        (f"time_after_{start_name}", curves.times[-1] - start, time_unit),
    ]


def tables(with_policy: Aftermath, baseline: Aftermath) -> dict[str, pd.DataFrame]:
    """The curves from the start, beside those of no intervention."""
    if with_policy.curves is None:
        return {}
    times, parts = with_policy.curves.reported, []

    def read_at_times(curves: Curves | None, name: str) -> Array:
        if curves is None:
            return np.full(len(times), np.nan)
        places = np.searchsorted(curves.times, times + 1e-9 * np.ptp(times)) - 1
        return np.where(times <= curves.times[-1] + 1e-9 * np.ptp(times), curves.values[name][places], np.nan)

    for name, unit in with_policy.curves.units.items():
        columns = {
            "value": read_at_times(with_policy.curves, name),
            "baseline": read_at_times(baseline.curves, name),
            "unit": unit,
        }
        parts.append(pd.DataFrame({"time": times, "series": name, **columns}))
    return {TABLE: pd.concat(parts, ignore_index=True)}


def _curves(course: EpidemicSeries) -> Curves:
    series = course.count_loads()
    if "infected" not in series and (infected := course.count("infected")):
        series["infected"] = infected
    if dead := course.count("dead"):
        series["deaths"] = dead
    if infections := _infections(course):
        factor, unit = scale_to_people(infections[1], course.system.persons)
        series["infections"] = Curve(infections[0] * factor, unit)
    values = {name: each - each[0] if name in _TOTALS else each for name, (each, _) in series.items()}
    units = {name: unit for name, (_, unit) in series.items()}
    times = course.run.simulator.report_times
    reported = course.times[course.run.columns_at(times[times >= course.run.times[0]])]
    return Curves(course.times, values, units, np.round(reported, 10))


def _infections(course: EpidemicSeries) -> tuple[Array, str] | None:
    """Only the model can say which flows are infections: by a measure, by its flows, or by a series' name."""
    system = course.system
    for measure, values in zip(system.measures, course.measures, strict=True):
        if measure.name == "infections" and not measure.peak and np.ptp(values):
            return values, measure.unit
    infected = {each.name for each in system.series if each.role == "infected"}
    is_infected = [state.name in infected for state in system.states]
    names = {
        flow.name
        for flow in system.flows
        if flow.target is not None
        and is_infected[flow.target]
        and (flow.source is None or not is_infected[flow.source])
    }
    names = names or {"new_infections"}
    rows = [(each, row) for each, row in course.counted("derived") if each.name in names]
    unit, per, time_unit = (rows[0][0].unit if rows else "").partition(" per ")
    if unit not in ("share", "people") or (per and time_unit != system.time_unit):
        return None
    rate = np.sum([row for _, row in rows], axis=0)
    means = rate[:-1] if system.step else (rate[:-1] + rate[1:]) / 2
    return np.append(0, np.cumsum(means * np.diff(course.times))), unit


def _warnings(curves: Curves, caps: Caps, end: float, end_name: str, time_unit: str) -> list[str]:
    """About what the objective leaves out, which is all that comes after `end`."""
    first, values, findings = curves.place(end), curves.values, []
    infected = values["infected"]
    # With neither deaths nor infections, the time that people spend infected stands in for them.
    name = next((name for name in _TOTALS if name in values), "infected")
    if name in _TOTALS:
        total = values[name]
    else:
        total = np.append(0, np.cumsum(infected[:-1] * np.diff(curves.times)))
    least_rise = 1.0 if curves.units[name] == "people" else 1e-7
    if total[-1] - total[first] > max(_MATERIAL * total[first], least_rise):
        findings.append(
            f"{name} rise from {curves.amount(name, total[first])} to {curves.amount(name, total[-1])}"
            if name in _TOTALS
            else f"the infected reach {curves.amount(name, infected[first:].max())}"
        )
    for load, limit in caps:
        loads, limits = values[load][first:], values[limit][first:]
        ratio = np.divide(loads, limits, out=np.zeros(len(loads)), where=limits > 0).max()
        if ratio > FULL:
            how_far = f"reaches {ratio:.3g} times" if ratio >= 2 else f"is up to {ratio - 1:.1%} over"
            findings.append(f"{load} {how_far} {limit}")
    if not findings:
        return []
    lowest = np.minimum.accumulate(infected[first:])
    state = "grows again" if (infected[first:] > 1.5 * lowest).any() else "is not over"
    advice = "Try a longer aftermath." if end_name == "aftermath" else "Set the key aftermath to plan for it."
    text = (
        f"The epidemic {state} after the {end_name}. With no measures in the "
        f"{curves.times[-1] - end:.4g} {time_unit}s after {time_unit} {end:.4g}, {', and '.join(findings)}. "
        f"The objective counts none of this. {advice}"
    )
    return [mark(Kind.AFTERMATH_UNCOUNTED, text)]
