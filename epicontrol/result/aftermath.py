"""Report how the epidemic goes on after the planning horizon: as summary rows, curves and warnings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array
from epicontrol.errors import MessageKind, SolveError, mark_message
from epicontrol.result.frames import SummaryRow
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.series import Curve, EpidemicSeries

TABLE = "aftermath"
_MATERIAL = 0.1
"""A warning is given if later deaths or infections add more than this share to those already counted."""
_TOTALS = ("deaths", "infections")

Caps = list[tuple[str, str]]
"""For each capacity constraint, the name of its load and the name of its limit."""


@dataclass(frozen=True)
class AftermathCurves:
    """An epidemic's main curves over time, summed over groups, in people where the population is known.

    Deaths and infections are cumulative.
    """

    times: Array
    values: dict[str, Array]
    units: dict[str, str]
    reported: Array
    """The times that get a row in the output table."""

    def with_later_curves(self, later: "AftermathCurves") -> "AftermathCurves":
        """Append the curves of a later period. Cumulative deaths and infections carry on from their ends."""
        values = {
            name: np.append(own, later.values[name] + own[-1] * (name in _TOTALS))
            for name, own in self.values.items()
        }
        times = np.append(self.times, later.times)
        return AftermathCurves(times, values, self.units, np.union1d(self.reported, later.reported))

    def count_from(self, time: float) -> "AftermathCurves":
        """Cut off the curves before `time`, and count deaths and infections from then."""
        first = self.find_time_index(time)
        values = {name: each[first:] - each[first] * (name in _TOTALS) for name, each in self.values.items()}
        reported = np.union1d(self.times[first].round(10), self.reported[self.reported > self.times[first]])
        return AftermathCurves(self.times[first:], values, self.units, reported)

    def find_time_index(self, time: float) -> int:
        """Find the index of the last time that is not after `time`, allowing for rounding."""
        return int(np.searchsorted(self.times, time + 1e-9 * np.ptp(self.times)) - 1)

    def format_amount(self, name: str, value: float) -> str:
        """Format a value of the named curve for a message, as a count or a percentage of the population."""
        if self.units[name] == "share":
            return f"{100 * value:.3g}% of the population"
        return f"{value:,.0f}" if self.units[name] == "people" or value >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Aftermath:
    """What a result reports about the time after the horizon: summary rows, messages and curves."""

    rows: list[SummaryRow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    curves: AftermathCurves | None = None

    def count_from(self, time: float) -> "Aftermath":
        return replace(self, curves=self.curves and self.curves.count_from(time))


def assess_aftermath(
    course: EpidemicSeries, carry_on: Callable[[EpidemicSeries], EpidemicSeries]
) -> Aftermath:
    """Simulate the epidemic onward with no measures, and report what happens after the horizon.

    If the scenario's objective already counts a period after the horizon (its `aftermath`), the simulation
    goes on from the end of that period.
    """
    system, curves = course.system, _read_total_curves(course)
    counted, rows = course.times[-1], summarise_counted_aftermath(course)
    caps = [(cap.series, cap.name) for cap in course.caps_on_people]
    warnings: list[str] = []
    notes: list[str] = []
    end_name = "aftermath" if system.aftermath else "horizon"
    try:
        curves = curves.with_later_curves(_read_total_curves(carry_on(course)))
    except SolveError as error:
        text = f"What follows the {end_name} is not known, as the model cannot be carried on: {error}"
        infected = curves.values["infected"]
        if infected[-1] > infected[curves.find_time_index(curves.reported[-2])] * (1 + 1e-9):
            warnings.append(
                mark_message(
                    MessageKind.AFTERMATH_UNKNOWN, f"The number of infected people is still rising. {text}"
                )
            )
        else:
            notes.append(mark_message(MessageKind.AFTERMATH_UNKNOWN, text))
    else:
        rows += _summarise_period(curves, caps, counted, end_name, system.time_unit)
        ahead = curves.count_from(system.today) if system.plans_from_today else curves
        warnings += _warn_of_uncounted_harm(ahead, caps, counted, end_name, system.time_unit)
    return Aftermath(rows, warnings, notes, curves if rows else None)


def summarise_counted_aftermath(course: EpidemicSeries) -> list[SummaryRow]:
    """Make the summary rows of the scenario's own `aftermath`, which need no further simulation."""
    system = course.system
    if not system.aftermath or course.sum_series("infected") is None:
        return []
    horizon = course.times[course.run.find_columns([system.until])[0]]
    caps = [(cap.series, cap.name) for cap in course.caps_on_people]
    return _summarise_period(_read_total_curves(course), caps, horizon, "horizon", system.time_unit)


def _summarise_period(
    curves: AftermathCurves, caps: Caps, start: float, start_name: str, time_unit: str
) -> list[SummaryRow]:
    """Make summary rows of the deaths, infections and peaks from `start` to the end of the curves.

    `start_name` goes into the rows' names, as in `deaths_after_horizon`.
    """
    first, values, units = curves.find_time_index(start), curves.values, curves.units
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


def tabulate_aftermath(with_policy: Aftermath, baseline: Aftermath) -> dict[str, pd.DataFrame]:
    """Tabulate the curves from the start until after the horizon, beside those with no intervention."""
    if with_policy.curves is None:
        return {}
    times, parts = with_policy.curves.reported, []

    def read_curve_at_report_times(curves: AftermathCurves | None, name: str) -> Array:
        if curves is None:
            return np.full(len(times), np.nan)
        places = np.searchsorted(curves.times, times + 1e-9 * np.ptp(times)) - 1
        return np.where(times <= curves.times[-1] + 1e-9 * np.ptp(times), curves.values[name][places], np.nan)

    for name, unit in with_policy.curves.units.items():
        columns = {
            "value": read_curve_at_report_times(with_policy.curves, name),
            "baseline": read_curve_at_report_times(baseline.curves, name),
            "unit": unit,
        }
        parts.append(pd.DataFrame({"time": times, "series": name, **columns}))
    return {TABLE: pd.concat(parts, ignore_index=True)}


def _read_total_curves(course: EpidemicSeries) -> AftermathCurves:
    """Read a simulation's loads, capacities, infected, and cumulative deaths and infections."""
    series = course.count_loads()
    if "infected" not in series and (infected := course.count_people("infected")):
        series["infected"] = infected
    if dead := course.count_people("dead"):
        series["deaths"] = dead
    if infections := accumulate_infections(course):
        factor, unit = scale_to_people(infections[1], course.system.persons)
        series["infections"] = Curve(infections[0] * factor, unit)
    values = {name: each - each[0] if name in _TOTALS else each for name, (each, _) in series.items()}
    units = {name: unit for name, (_, unit) in series.items()}
    times = course.run.simulator.report_times
    reported = course.times[course.run.find_columns(times[times >= course.run.times[0]])]
    return AftermathCurves(course.times, values, units, np.round(reported, 10))


def accumulate_infections(course: EpidemicSeries) -> tuple[Array, str] | None:
    """Find the cumulative infections over time and their unit, or None if the model does not reveal them.

    They come from a measure named `infections`, else from the flows into infected states, else from a series
    named `new_infections`.
    """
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
    rows = [(each, row) for each, row in course.select_addable_series("derived") if each.name in names]
    unit, per, time_unit = (rows[0][0].unit if rows else "").partition(" per ")
    if unit not in ("share", "people") or (per and time_unit != system.time_unit):
        return None
    rate = np.sum([row for _, row in rows], axis=0)
    means = rate[:-1] if system.step else (rate[:-1] + rate[1:]) / 2
    return np.append(0, np.cumsum(means * np.diff(course.times))), unit


def _warn_of_uncounted_harm(
    curves: AftermathCurves, caps: Caps, end: float, end_name: str, time_unit: str
) -> list[str]:
    """Warn if many deaths or infections, or an overload, come after `end`, where the objective stops."""
    first, values, findings = curves.find_time_index(end), curves.values, []
    infected = values["infected"]
    # If the model counts neither deaths nor infections, measure harm by the time that people spend infected.
    name = next((name for name in _TOTALS if name in values), "infected")
    if name in _TOTALS:
        total = values[name]
    else:
        total = np.append(0, np.cumsum(infected[:-1] * np.diff(curves.times)))
    least_rise = 1.0 if curves.units[name] == "people" else 1e-7
    if total[-1] - total[first] > max(_MATERIAL * total[first], least_rise):
        format_amount = curves.format_amount
        findings.append(
            f"total {name} rise from {format_amount(name, total[first])} to {format_amount(name, total[-1])}"
            if name in _TOTALS
            else f"the infected reach {format_amount(name, infected[first:].max())}"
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
    return [mark_message(MessageKind.AFTERMATH_UNCOUNTED, text)]
