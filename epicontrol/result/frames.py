"""The tables of a result, from its checking simulation."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array, System
from epicontrol.problem.export import policy_rows
from epicontrol.problem.plan import Plan
from epicontrol.result.data import COLUMNS
from epicontrol.scenario.countries import COUNTRY
from epicontrol.scenario.parameters import FROM_DATA
from epicontrol.scenario.scenario import OVERRIDES, LoadedScenario
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import Policy, real_time
from epicontrol.simulation.series import Curve, EpidemicSeries
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.transcription.solution import Solution

SummaryRow = tuple[str, float, str]


def frame(table_name: str, rows: Iterable[Any] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(COLUMNS[table_name]))


def summary(course: EpidemicSeries, plan: Plan, aftermath_rows: Iterable[SummaryRow] = ()) -> pd.DataFrame:
    """Costs count any aftermath. Outcomes end at the horizon, and `later` has those after it."""
    run, system = course.run, course.system
    rows: list[SummaryRow] = [("objective", run.objective, "")]
    rows += [
        (f"cost_{cost.name}", value, "") for cost, value in zip(system.costs, run.weighted_costs, strict=True)
    ]
    rows += [
        (f"unweighted_{cost.name}", value, cost.unit)
        for cost, value in zip(system.costs, run.costs, strict=True)
    ]
    rows += outcomes(course)
    rows += [*_peaks_from_today(course), *_efforts(course, plan), *aftermath_rows]
    rows += [
        (static.name, value, system.time_unit if place == system.free_horizon else "")
        for place, (static, value) in enumerate(zip(system.statics, run.policy.statics, strict=True))
    ]
    # A model's own measure replaces an automatic row of the same name.
    return frame("summary", {name: (name, float(value), unit) for name, value, unit in rows}.values())


def outcomes(course: EpidemicSeries) -> Iterator[SummaryRow]:
    """Deaths, peaks and the model's measures up to the horizon, in people where the population is known."""
    system = course.system
    course = course.between(system.start, system.until)
    deaths, unit = course.count_deaths()
    if deaths:
        yield "deaths", sum(deaths.values()), unit
    if len(deaths) > 1:
        yield from ((f"deaths[{group}]", value, unit) for group, value in deaths.items())
    if infected := course.count("infected"):
        yield from _describe_peak(course, "infected", infected)
    loads = course.count_loads()
    for cap, load, capacity in zip(system.caps, course.loads, course.capacities, strict=True):
        yield from _describe_peak(course, cap.series, loads[cap.series])
        yield (
            f"time_over_{cap.name}",
            float(course.integral(1.0 * (load > capacity * FULL))),
            system.time_unit,
        )
    for measure, values in zip(system.measures, course.measures, strict=True):
        factor, unit = scale_to_people(measure.unit, system.persons)
        yield measure.name, (values.max() if measure.peak else values[-1]) * factor, unit


def _describe_peak(course: EpidemicSeries, name: str, curve: Curve) -> Iterator[SummaryRow]:
    peak = curve.values.max()
    yield f"peak_{name}", peak, curve.unit
    # The first time within rounding of the maximum, so that a plateau is dated by its start.
    first = (curve.values >= peak - 1e-6 * abs(peak)).argmax()
    yield f"peak_{name}_time", course.times[first], course.system.time_unit


def _peaks_from_today(course: EpidemicSeries) -> list[SummaryRow]:
    """With a past, each load's peak in the time that its cap binds."""
    if not course.system.has_time_ahead:
        return []
    loads = course.from_today().count_loads()
    names = [cap.series for cap in course.system.caps]
    return [(f"peak_{name}_from_today", loads[name].values.max(), loads[name].unit) for name in names]


def _efforts(course: EpidemicSeries, plan: Plan) -> Iterator[SummaryRow]:
    """A control with no unit, or one that cuts a rate, is a time at full strength; another is a total."""
    time_unit, totals = course.system.time_unit, course.integral(course.effort)
    for name, (_, unit) in course.system.control_labels.items():
        levers = [lever for lever in plan.levers if lever.name == name]
        channels = [channel for lever in levers for channel in lever.channels]
        as_time = not unit or bool(course.idle[channels].any())
        label = f"{name}_time" if as_time else f"{name}_total"
        if as_time:
            unit = time_unit
        else:
            unit = f"{unit} × {time_unit}".replace(f"per {time_unit} × {time_unit}", "").strip()
        yield label, float(course.weights(channels) @ totals[channels]), unit
        if len(levers) > 1:
            for lever in levers:
                channels = list(lever.channels)
                yield f"{label}[{lever.group}]", float(course.weights(channels) @ totals[channels]), unit


def controls(plan: Plan, policy: Policy) -> pd.DataFrame:
    return frame(
        "controls",
        ((row.start, row.end, row.control, row.group, row.value) for row in policy_rows(plan, policy)),
    )


def rows_of(controls: pd.DataFrame) -> list[PolicyRow]:
    """A result's own controls, each with its line in `controls.csv`."""
    return [PolicyRow(*row) for row in controls.assign(line=range(2, len(controls) + 2)).values.tolist()]


def states(course: EpidemicSeries) -> pd.DataFrame:
    names = [(series.name, series.group) for series in course.system.series]
    return _long(course.report_times, names, course.series[:, course.report_columns])


def costates(solution: Solution) -> pd.DataFrame:
    """Of the states that are not split into cohorts."""
    system = solution.plan.system
    names = [(state.name, state.group) for state in system.states]
    counts = Counter(names)
    rows = [
        row
        for row, name in enumerate(names)
        if name[0] and counts[name] == 1 and not np.isnan(solution.costates[row]).any()
    ]
    times = real_time(system, solution.statics, solution.costate_times)
    return _long(times, [names[row] for row in rows], solution.costates[rows])


def _long(times: Array, names: list[tuple[str, str]], values: Array) -> pd.DataFrame:
    labels = np.array(names, dtype=object).reshape(-1, 2).repeat(len(times), axis=0)
    columns = (np.tile(np.round(times, 10), len(names)), labels[:, 0], labels[:, 1], values.ravel())
    return pd.DataFrame(dict(zip(COLUMNS["states"], columns, strict=True)))


def prices(system: System, values: Array) -> pd.DataFrame:
    rows = [
        (price.key, price.group, float(value), f"objective per {price.unit or 'unit'}")
        for price, value in zip(system.prices, values, strict=False)
        if np.isfinite(value)
    ]
    return frame("prices", rows)


def assumptions(scenario: LoadedScenario) -> pd.DataFrame:
    study, settings, rows = scenario.study, scenario.settings, []
    for name, value in settings.parameters.items():
        default = (study.parameters or {}).get(name, Parameter(name, None))
        origin = scenario.origins.get(f"parameters.{name}")
        source = default.source
        if value == FROM_DATA and default.from_data:
            source = f"computed from data.{default.from_data}"
        elif origin == COUNTRY:
            source = f"from the key country = {settings.country}"
        elif origin is not None and value != default.value:
            file_name = Path(origin).name if Path(origin).suffix else origin
            source = "set for this run" if origin == OVERRIDES else f"set in {file_name}"
        if value is not None:
            meaning = f"{default.meaning} ({default.symbol})" if default.symbol else default.meaning
            rows.append((name, shown(value), default.unit, meaning, source))
    rows += [
        (f"data.{key}", Path(file.name).name, "", "Data table", "") for key, file in settings.data.items()
    ]
    return frame("assumptions", rows)


def shown(value: Any) -> str:
    if isinstance(value, TimeTable):
        return f"varies in time, between {min(value.values):g} and {max(value.values):g}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)
