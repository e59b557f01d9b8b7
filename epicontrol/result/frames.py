"""Build the standard tables of a result from the simulation that checked its policy."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.declare.combine import strip_member_tag
from epicontrol.declare.system import Array, System
from epicontrol.problem.export import list_policy_rows
from epicontrol.problem.plan import Plan
from epicontrol.result.data import COLUMNS
from epicontrol.scenario.catalogue import find_scenario_paths
from epicontrol.scenario.countries import COUNTRY_ORIGIN
from epicontrol.scenario.parameters import FROM_DATA
from epicontrol.scenario.pathogens import PATHOGEN_ORIGIN, name_source
from epicontrol.scenario.scenario import OVERRIDES, LoadedScenario
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.labels import RT
from epicontrol.simulation.policy import Policy, convert_to_real_time
from epicontrol.simulation.reproduction import NextGeneration
from epicontrol.simulation.series import Curve, EpidemicSeries
from epicontrol.tables.parameters import Parameter
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.transcription.solution import Solution

SummaryRow = tuple[str, float, str]

_RELATIVE_UNIT = re.compile(
    r"^(per|of) |^1? ?/|share|fraction|percent|%|(\bper |/ ?)(?!\s|(hour|day|week|month|year)\b)",
    re.IGNORECASE,
)
"""A unit such as "per day" or "doses per person", which cannot be added up over groups as "doses" can."""


def make_result_table(table_name: str, rows: Iterable[Any] = ()) -> pd.DataFrame:
    """Make one of a result's standard tables, such as "summary", with its fixed columns and these rows."""
    return pd.DataFrame(list(rows), columns=list(COLUMNS[table_name]))


def tabulate_summary(
    course: EpidemicSeries, plan: Plan, aftermath_rows: Iterable[SummaryRow] = (), from_today: bool = False
) -> pd.DataFrame:
    """Tabulate the objective, its parts, the outcomes, the use of controls and the scalar variables.

    Costs count any aftermath. Outcomes end at the horizon, and `aftermath_rows` has those after it. Both
    count from the model's start or, with `from_today`, from the end of the past.
    """
    run, system = course.run, course.system
    rows = [*summarise_costs(course, from_today), *summarise_outcomes(course, from_today)]
    if not from_today:
        rows += _summarise_from_today(course)
    rows += summarise_control_use(course.slice_from_today() if from_today else course, plan)
    rows += aftermath_rows
    rows += [
        (static.name, value, system.time_unit if place == system.free_horizon else "")
        for place, (static, value) in enumerate(zip(system.statics, run.policy.statics, strict=True))
    ]
    # Keep the last row of each name, so that a model's own measure replaces an automatic row.
    return make_result_table(
        "summary", {name: (name, float(value), unit) for name, value, unit in rows}.values()
    )


def summarise_costs(course: EpidemicSeries, from_today: bool = False) -> list[SummaryRow]:
    """List the summary rows of the objective, and of each of its parts with and without its weight."""
    costs = course.system.costs
    values = course.count_costs_from_today() if from_today else course.run.costs
    weighted = values * [cost.weight for cost in costs]
    return [
        ("objective", float(weighted.sum()), ""),
        *((f"cost_{cost.name}", value, "") for cost, value in zip(costs, weighted, strict=True)),
        *((f"unweighted_{cost.name}", value, cost.unit) for cost, value in zip(costs, values, strict=True)),
    ]


def summarise_outcomes(
    course: EpidemicSeries, from_today: bool = False, end: float | None = None
) -> Iterator[SummaryRow]:
    """Yield summary rows of the deaths, peaks and the model's own measures, up to `end` or the horizon.

    They are in people where the population is known.
    """
    system, end = course.system, course.system.until if end is None else end
    course = course.slice_between(system.start, end)
    peaks = [measure.peak for measure in system.measures]
    measured = np.where(peaks, course.measures.max(axis=1), course.measures[:, -1])
    if from_today:
        measured = course.count_from_today([each.value for each in system.measures], course.measures, peaks)
        course = course.slice_between(system.today, end)
    deaths, unit = course.count_deaths()
    if deaths:
        yield "deaths", sum(deaths.values()), unit
    if len(deaths) > 1:
        yield from ((f"deaths[{group}]", value, unit) for group, value in deaths.items())
    if infected := course.count_people("infected"):
        yield from _describe_peak(course, "infected", infected)
    loads = course.count_loads()
    for cap, load, capacity in zip(system.caps, course.loads, course.capacities, strict=True):
        yield from _describe_peak(course, cap.series, loads[cap.series])
        yield (
            f"time_over_{cap.name}",
            float(course.integrate_over_time(1.0 * (load > capacity * FULL))),
            system.time_unit,
        )
    for measure, value in zip(system.measures, measured, strict=True):
        factor, unit = scale_to_people(measure.unit, system.persons)
        yield measure.name, value * factor, unit


def _describe_peak(course: EpidemicSeries, name: str, curve: Curve) -> Iterator[SummaryRow]:
    """Yield the summary rows of a curve's peak and of the time at which it is reached."""
    peak = curve.values.max()
    yield f"peak_{name}", peak, curve.unit
    # Take the first time within rounding of the maximum, so that a plateau is dated by its start.
    first = (curve.values >= peak - 1e-6 * abs(peak)).argmax()
    yield f"peak_{name}_time", course.times[first], course.system.time_unit


def _summarise_from_today(course: EpidemicSeries) -> list[SummaryRow]:
    """List the deaths and each capped load's peak from today through any aftermath, if there is a past."""
    if not course.system.has_past_and_future:
        return []
    ahead = course.slice_from_today()
    loads, (deaths, unit) = ahead.count_loads(), ahead.count_deaths()
    names = [cap.series for cap in course.system.caps]
    rows = [(f"peak_{name}_from_today", loads[name].values.max(), loads[name].unit) for name in names]
    return [*rows, ("deaths_from_today", sum(deaths.values()), unit)] if deaths else rows


def summarise_control_use(course: EpidemicSeries, plan: Plan) -> Iterator[SummaryRow]:
    """Yield summary rows of how much each control is used, overall and for each separately set group.

    A control with no unit, or one that cuts a rate, is given as a time at full strength. Any other is given
    as a total amount. Amounts such as doses are added up over groups, and all else is a mean over the people.
    """
    time_unit, totals = course.system.time_unit, course.integrate_over_time(course.effort)
    for name, (_, unit) in course.system.control_labels.items():
        levers = [lever for lever in plan.levers if lever.name == name]
        channels = [channel for lever in levers for channel in lever.channels]
        as_time = not unit or bool(course.idle[channels].any())
        label = f"{name}_time" if as_time else f"{name}_total"
        adds_up = not as_time and not _RELATIVE_UNIT.search(unit)
        if as_time:
            unit = time_unit
        else:
            unit = f"{unit} × {time_unit}".replace(f"per {time_unit} × {time_unit}", "").strip()
        parts = {label: channels}
        if len(levers) > 1:
            parts |= {f"{label}[{lever.group}]": list(lever.channels) for lever in levers}
        for quantity, rows in parts.items():
            weights = np.ones(len(rows)) if adds_up else course.weigh_by_population(rows)
            yield quantity, float(weights @ totals[rows]), unit


def tabulate_controls(plan: Plan, policy: Policy) -> pd.DataFrame:
    return make_result_table(
        "controls",
        ((row.start, row.end, row.control, row.group, row.value) for row in list_policy_rows(plan, policy)),
    )


def convert_controls_to_rows(controls: pd.DataFrame) -> list[PolicyRow]:
    """Turn a result's table of controls into policy rows, each with its line number in `controls.csv`."""
    return [PolicyRow(*row) for row in controls.assign(line=range(2, len(controls) + 2)).values.tolist()]


def tabulate_states(course: EpidemicSeries, generations: NextGeneration | None = None) -> pd.DataFrame:
    """Tabulate each series at the report's times, and Rt too if `generations` is given."""
    names = [(series.name, series.group) for series in course.system.series]
    values = course.series[:, course.report_columns]
    if generations:
        names.append((RT, "all"))
        values = np.vstack([values, generations.compute_rt(course.run, course.report_columns)])
    return _make_long_table(course.report_times, names, values)


def tabulate_costates(solution: Solution) -> pd.DataFrame:
    """Tabulate the costates (the states' shadow prices) over time, except for states split into cohorts."""
    system = solution.plan.system
    names = [(state.name, state.group) for state in system.states]
    counts = Counter(names)
    rows = [
        row
        for row, name in enumerate(names)
        if name[0] and counts[name] == 1 and not np.isnan(solution.costates[row]).any()
    ]
    times = convert_to_real_time(system, solution.statics, solution.costate_times)
    return _make_long_table(times, [names[row] for row in rows], solution.costates[rows])


def _make_long_table(times: Array, names: list[tuple[str, str]], values: Array) -> pd.DataFrame:
    """Make a table with a row for each time of each series. `names` holds each series' name and group."""
    labels = np.array(names, dtype=object).reshape(-1, 2).repeat(len(times), axis=0)
    columns = (np.tile(np.round(times, 10), len(names)), labels[:, 0], labels[:, 1], values.ravel())
    return pd.DataFrame(dict(zip(COLUMNS["states"], columns, strict=True)))


def tabulate_prices(system: System, values: Array) -> pd.DataFrame:
    """Tabulate the shadow price of each capacity and budget, leaving out any that is not finite."""
    rows = [
        (price.key, price.group, float(value), f"objective per {price.unit or 'unit'}")
        for price, value in zip(system.prices, values, strict=False)
        if np.isfinite(value)
    ]
    return make_result_table("prices", rows)


def sum_prices_over_members(prices: pd.DataFrame) -> pd.DataFrame:
    """Add up each limit's prices over an ensemble, as raising a limit raises it in every member at once."""
    untagged = prices.assign(limit=prices["limit"].map(strip_member_tag))
    return untagged.groupby(["limit", "group", "unit"], sort=False, as_index=False).sum()[prices.columns]


def tabulate_assumptions(scenario: LoadedScenario) -> pd.DataFrame:
    """Tabulate each parameter's value, unit, meaning and source, and the data files that were used."""
    study, settings, rows = scenario.study, scenario.settings, []
    for name, value in settings.parameters.items():
        default = (study.parameters or {}).get(name, Parameter(name, None))
        origin = scenario.origins.get(f"parameters.{name}")
        source = default.source
        if value == FROM_DATA and default.from_data:
            source = f"computed from data.{default.from_data}"
        elif origin == COUNTRY_ORIGIN:
            source = f"from the key country = {settings.country}"
        elif origin == PATHOGEN_ORIGIN:
            source = name_source(settings.parameters["pathogen"], name) or source
        elif origin is not None and value != default.value:
            file_name = Path(origin).name if Path(origin).suffix else origin
            source = "set for this run" if origin == OVERRIDES else f"set in {file_name}"
            if "illustrative" in default.source.lower() and origin in find_scenario_paths():
                source += ", and illustrative"
        if value is not None:
            meaning = f"{default.meaning} ({default.symbol})" if default.symbol else default.meaning
            rows.append((name, format_parameter_value(value), default.unit, meaning, source))
    rows += [
        (f"data.{key}", Path(file.name).name, "", "Data table", "") for key, file in settings.data.items()
    ]
    return make_result_table("assumptions", rows)


def format_parameter_value(value: Any) -> str:
    """Format a parameter's value for a table. One that varies in time is given by its range."""
    if isinstance(value, TimeTable):
        return f"varies in time, between {min(value.values):g} and {max(value.values):g}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(format_parameter_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)
