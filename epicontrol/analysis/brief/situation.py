"""Say where the epidemic stands today, and what the model expects the data to show next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.setup import FitSetup
from epicontrol.analysis.options.outlook import Outlook, Present
from epicontrol.analysis.options.weighing import Paths, tabulate_ranges
from epicontrol.declare.system import Array, System
from epicontrol.result.frames import SummaryRow
from epicontrol.simulation.labels import OWN_RT, RT
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.reproduction import NextGeneration
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.surveillance.columns import look_up_column
from epicontrol.surveillance.observed import ObservedSeries


def tabulate_situation(outlook: Outlook, unchanged: Policy) -> pd.DataFrame:
    """Tabulate Rt, growth, each load, and the time until each cap is reached if today's measures stay."""
    generations: dict[int, NextGeneration | None] = {}

    def describe(present: Present) -> list[SummaryRow]:
        if (key := id(present.simulator.dynamics)) not in generations:
            generations[key] = NextGeneration.of_system(present.simulator.system)
        course = present.simulate(unchanged)
        return [*_describe_spread(course, generations[key]), *_describe_loads(course)]

    return tabulate_ranges(describe(outlook.own), list(outlook.map_futures(describe).values()))


def find_own_rt(system: System) -> int | None:
    """The row of the model's own Rt among its series, if it has one for the whole population."""
    rows = [
        row
        for row, each in enumerate(system.series)
        if OWN_RT.fullmatch(each.name) and each.role == "derived"
    ]
    return rows[0] if len(rows) == 1 else None


def _describe_spread(course: EpidemicSeries, generations: NextGeneration | None) -> Iterator[SummaryRow]:
    system, rate = course.system, np.nan
    if (own := find_own_rt(system)) is not None:
        yield RT, course.series[own, 0], ""
    elif generations:
        yield RT, generations.compute_rt(course.run, [0])[0], ""
    if (infected := course.count_people("infected")) and (infected.values[:2] > 0).all():
        rate = np.log(infected.values[1] / infected.values[0]) / (course.times[1] - course.times[0])
        yield "growth_of_infected", rate, f"per {system.time_unit}"
    if generations:
        rate = generations.compute_growth_rate(course.run, 0)
    if np.isfinite(rate):
        yield "growth_rate", rate, f"per {system.time_unit}"
        yield "doubling_time", np.log(2) / rate if rate > 0 else np.inf, system.time_unit
        yield "halving_time", -np.log(2) / rate if rate < 0 else np.inf, system.time_unit


def _describe_loads(course: EpidemicSeries) -> Iterator[SummaryRow]:
    curves, rows = course.count_loads(), {}
    if infected := course.count_people("infected"):
        rows["infected"] = infected.values[0], infected.unit
    for cap in course.system.caps:
        (load, unit), limit = curves[cap.series], curves[cap.name].values
        rows |= {cap.series: (load[0], unit), cap.name: (limit[0], unit)}
        rows[f"time_until_{cap.name}"] = _find_first_crossing(course, load - limit), course.system.time_unit
    yield from ((name, value, unit) for name, (value, unit) in rows.items())


def _find_first_crossing(course: EpidemicSeries, excess: Array) -> float:
    """The time from the run's start until an excess first turns positive, or infinity if it never does."""
    if not (excess > 0).any():
        return np.inf
    after = int((excess > 0).argmax())
    pair = slice(max(after - 1, 0), after + 1)
    return float(np.interp(0.0, excess[pair], course.times[pair]) - course.times[0])


@dataclass(frozen=True)
class ReportedSeries:
    """A fitted series, with the `share` of it that is reported, and the `name` and `unit` of its path."""

    observed: ObservedSeries
    share: float
    name: str
    unit: str
    is_load: bool
    """Whether the figures are a capped load as it stands, whose own path then serves for them."""


def list_reported_series(setup: FitSetup, estimates: pd.DataFrame) -> list[ReportedSeries]:
    """Match each fitted series with a capped load, or else give it a path of its own."""
    system, found = setup.system, []
    loads = {cap.series: system.get_series_display_scale(cap.series).unit for cap in system.caps}
    for each in setup.prediction.observed:
        observation, share = each.observation, look_up_column(setup.settings.reported, each.name, 1.0)
        if isinstance(share, tuple):
            share = estimates.set_index("parameter")["estimate"][f"share of {each.name} reported"]
        load = " + ".join(observation.series)
        is_plain = observation.kind == "level" and not observation.delay and share == 1
        if is_plain and loads.get(load) == each.unit:
            found.append(ReportedSeries(each, 1.0, load, each.unit, True))
        else:
            name = f"reported {each.name}" if each.name in (*loads, "infected") else each.name
            found.append(ReportedSeries(each, share, name, each.unit, False))
    return found


def predict_reports(
    series: list[ReportedSeries], present: Present, course: EpidemicSeries, times: Array
) -> Paths:
    """The figures that the model expects at these times, for the fitted series that are no plain loads."""
    paths = {}
    for each in series:
        if not each.is_load:
            observation, (before, values) = each.observed.observation, present.history[each.observed.name]
            later = observation.find_series(course.system).sum_values(course.series)
            figures = observation.read_figures(
                np.append(before, course.times),
                np.append(values, later),
                times - observation.delay,
                each.observed.with_forecast_times(times).lengths[-len(times) :],
                bool(course.system.step),
            )
            paths[each.name, each.unit] = each.observed.baseline + each.share * figures
    return paths


def tabulate_data(series: list[ReportedSeries]) -> pd.DataFrame:
    """Tabulate the fitted figures under the names of their paths."""
    return pd.concat(
        pd.DataFrame({"time": each.observed.times, "series": each.name, "value": each.observed.values})
        for each in series
    )
