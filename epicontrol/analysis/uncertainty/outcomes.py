"""How a policy fares in a future, as numbers and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.uncertainty.futures import Future, shown
from epicontrol.api.result import Result
from epicontrol.declare.system import Array
from epicontrol.problem.plan import Plan
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.series import EpidemicSeries

Outcome = dict[str, float]

PEAK_USE = "peak_use_of_"
"""Begins the name of a column that holds the highest ratio of a load to its capacity."""
CHANCE_OVER = "chance_over_"


def outcome(course: EpidemicSeries, plan: Plan) -> Outcome:
    """The objective, deaths, and the highest use of each capacity from today. All count any aftermath."""
    found = {"objective": course.run.objective}
    ahead = course.run.times >= plan.system.limits_from
    if dead := course.counted("dead"):
        found["deaths"] = (
            float(sum(row[-1] - row[0] for _, row in dead)) * _in_people(course, dead[0][0].unit)[0]
        )
    for cap, load, limit in zip(course.system.caps, course.loads, course.capacities, strict=True):
        # Where there is no capacity at all, any load counts as an excess.
        size = np.abs(limit).max() or np.abs(load).max() or 1.0
        ratio = np.where(limit > 0, load / np.where(limit > 0, limit, 1), (load > limit) + load / size)
        found[PEAK_USE + cap.name] = float(ratio[ahead].max())
    return found


def risk(cases: Mapping[str, Sequence[Outcome]]) -> pd.DataFrame:
    """A row for each set of samples: its means, and how often and how far each capacity is exceeded."""
    rows = []
    for case, outcomes in cases.items():
        row: dict[str, Any] = {"case": case, "samples": len(outcomes)}
        for name, values in pd.DataFrame(outcomes).items():
            if name.startswith(PEAK_USE):
                row[CHANCE_OVER + name.removeprefix(PEAK_USE)] = (values > FULL).mean()
                row[f"worst_use_of_{name.removeprefix(PEAK_USE)}"] = values.max()
            else:
                row[f"mean_{name}"] = values.mean()
        rows += [row] * bool(outcomes)
    return pd.DataFrame(rows)


def curves(course: EpidemicSeries) -> dict[tuple[str, str], Array]:
    """By name and unit, at the report's times: each load and its capacity, the infected and the dead."""
    units = {series.name: series.unit for series in course.system.series}
    found: dict[tuple[str, str], Array] = {}
    for cap, load, limit in zip(course.system.caps, course.loads, course.capacities, strict=True):
        found |= {(cap.series, units[cap.series]): load, (cap.name, units[cap.series]): limit}
    for role in ("infected", "dead"):
        if rows := course.counted(role):
            total, unit = np.sum([row for _, row in rows], axis=0), rows[0][0].unit
            if (role, unit) not in found or not np.array_equal(found[role, unit], total):
                found[f"all_{role}" if (role, unit) in found else role, unit] = total
    if not found:
        found = {
            (series.name + f"[{series.group}]" * (series.group != "all"), series.unit): values
            for series, values in course.rows("state", "compartment")
        }
    columns = course.run.columns_at(course.run.simulator.report_times)
    return {
        (name, _in_people(course, unit)[1]): values[columns] * _in_people(course, unit)[0]
        for (name, unit), values in found.items()
    }


def report_times(course: EpidemicSeries) -> Array:
    return np.round(course.times[course.run.columns_at(course.run.simulator.report_times)], 10)


def paths(course: EpidemicSeries, **labels: Any) -> pd.DataFrame:
    """The controls, averaged over people, and the curves, as one long table with the labels in front."""
    system, controls = course.system, {}
    columns, times = course.run.columns_at(course.run.simulator.report_times), report_times(course)
    for name, (_, unit) in system.control_labels.items():
        own = [row for row, channel in enumerate(system.channels) if channel.name == name]
        controls[name, unit] = course.weights(own) @ course.run.u[own][:, columns]
    frames = [
        pd.DataFrame({**labels, "time": times, "series": name, "value": values, "unit": unit})
        for (name, unit), values in (controls | curves(course)).items()
    ]
    return pd.concat(frames, ignore_index=True)


def as_columns(future: Future) -> dict[str, Any]:
    return {
        f"parameters.{name}": value if isinstance(value, int | float) else shown(value)
        for name, value in future.items()
    }


def left_out(reasons: Sequence[str], count: int) -> list[str]:
    """A warning about the samples that could not be simulated, if there are any."""
    return [f"{len(reasons)} of {count} samples are left out. The first: {reasons[0]}"] if reasons else []


def extended(
    result: Result,
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    **record: Any,
) -> Result:
    """The result with further tables, notes, warnings and entries of run.json."""
    run = {**result.run, **record}
    run |= {"notes": [*run["notes"], *notes], "warnings": [*run["warnings"], *warnings]}
    filled = {name: table for name, table in tables.items() if len(table)}
    return replace(result, run=run, tables={**result.tables, **filled})


def _in_people(course: EpidemicSeries, unit: str) -> tuple[float, str]:
    persons = course.system.persons
    return (persons, "people") if unit == "share" and persons else (1.0, unit)
