"""Replay a policy in another future, and say how it fares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.uncertainty import Future
from epicontrol.api import replayed
from epicontrol.declare.combine import mismatch
from epicontrol.declare.system import Array, Cap
from epicontrol.discretise import mesh
from epicontrol.discretise.policy import Policy, bounds
from epicontrol.errors import InputError
from epicontrol.problem import Problem, prepare
from epicontrol.result.result import Result
from epicontrol.scenario.scenario import load
from epicontrol.verify.checks import LIMIT_TOLERANCE
from epicontrol.verify.course import Course
from epicontrol.verify.replay import Simulator

USE = "use_of_"
"""Begins the name of a column that holds the highest ratio of a load to its capacity."""

Outcome = dict[str, float]


def certain(problem: Problem) -> Problem:
    """The problem for the scenario's own parameters alone, by the same method."""
    if not problem.scenario._settings.uncertainty:
        return problem
    changes = {"uncertainty": None, "solver.method": problem.scenario._settings.solver.chosen_method}
    return replace(problem, scenario=load(problem.scenario, changes))


def variant(problem: Problem, future: Future) -> Problem:
    """The problem with these parameter values. The same policy must apply to it."""
    changes = {f"parameters.{name}": value for name, value in future.items()}
    try:
        other = prepare(problem.scenario, {"uncertainty": None, **changes})
    except InputError as error:
        raise InputError(*(f"with {described(future)}: {each}" for each in error.args)) from None
    if difference := mismatch(problem.system, other.system):
        raise InputError(
            f"{problem.scenario._place('uncertainty')}: {described(future)} changes the model's {difference}, "
            "so one policy cannot serve for both."
        )
    return other


def shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def described(future: Future) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in future.items())


def within_bounds(simulator: Simulator, policy: Policy) -> Policy:
    """The policy, cut to the bounds of the controls, which may depend on parameters."""
    policy = policy.on(mesh.merged(simulator.system, policy.edges, simulator.system.breakpoints))
    lower, upper, _ = bounds(simulator.system, policy.edges)
    return replace(policy, values=np.clip(policy.values, lower, upper))


def followed(simulator: Simulator, policy: Policy) -> Course:
    return Course(replayed(simulator, within_bounds(simulator, policy))[0])


def cap_name(cap: Cap) -> str:
    return cap.key.removeprefix("parameters.")


def outcome(course: Course) -> Outcome:
    """The objective, deaths as the summary counts them, and the highest use of each capacity."""
    found = {"objective": course.run.objective}
    if (dead := course.total("dead")) is not None:
        found["deaths"] = float(dead[-1] - dead[0]) * _in_people(course, course.rows("dead")[0][0].unit)[0]
    for cap, load, limit in zip(course.system.caps, course.loads, course.capacities, strict=True):
        # Where there is no capacity at all, any load counts as an excess.
        size = np.abs(limit).max() or np.abs(load).max() or 1.0
        ratio = np.where(limit > 0, load / np.where(limit > 0, limit, 1), (load > limit) + load / size)
        found[USE + cap_name(cap)] = float(ratio.max())
    return found


def risk(cases: Mapping[str, Sequence[Outcome]]) -> pd.DataFrame:
    """A row for each set of samples: its means, and how often each capacity is exceeded by over 0.1%."""
    rows = []
    for case, outcomes in cases.items():
        row: dict[str, Any] = {"case": case, "samples": len(outcomes)}
        for name, values in pd.DataFrame(outcomes).items():
            if str(name).startswith(USE):
                row[f"chance_over_{str(name)[len(USE) :]}"] = (values > 1 + 2 * LIMIT_TOLERANCE).mean()
                row[f"worst_{name}"] = values.max()
            else:
                row[f"mean_{name}"] = values.mean()
        rows += [row] * bool(outcomes)
    return pd.DataFrame(rows)


def curves(course: Course) -> dict[tuple[str, str], Array]:
    """By name and unit, at the report's times: each load and its capacity, the infected and the dead."""
    units = {series.name: series.unit for series in course.system.series}
    found = {}
    for cap, load, limit in zip(course.system.caps, course.loads, course.capacities, strict=True):
        found |= {(cap.series, units[cap.series]): load, (cap_name(cap), units[cap.series]): limit}
    for role in ("infected", "dead"):
        if (total := course.total(role)) is not None:
            unit = course.rows(role)[0][0].unit
            if (role, unit) not in found or not np.array_equal(found[role, unit], total):
                found[f"all {role}" if (role, unit) in found else role, unit] = total
    columns = course.run.columns_at(course.run.simulator.report_times)
    return {
        (name, _in_people(course, unit)[1]): values[columns] * _in_people(course, unit)[0]
        for (name, unit), values in found.items()
    }


def report_times(course: Course) -> Array:
    return np.round(course.times[course.run.columns_at(course.run.simulator.report_times)], 10)


def paths(courses: Mapping[str, Course]) -> pd.DataFrame:
    """The curves and the controls of several cases, as one long table."""
    frames = []
    for case, course in courses.items():
        system, drawn = course.system, {}
        columns = course.run.columns_at(course.run.simulator.report_times)
        for name, (_, unit) in system.control_labels.items():
            own = [row for row, channel in enumerate(system.channels) if channel.name == name]
            drawn[name, unit] = course.weights(own) @ course.run.u[own][:, columns]
        frames += [
            pd.DataFrame(
                {"case": case, "time": report_times(course), "series": name, "value": values, "unit": unit}
            )
            for (name, unit), values in (drawn | curves(course)).items()
        ]
    return pd.concat(frames, ignore_index=True)


def with_columns(futures: Sequence[Future], outcomes: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Each future's parameters beside its outcome."""
    values = [
        {
            f"parameters.{name}": value if isinstance(value, int | float) else shown(value)
            for name, value in future.items()
        }
        for future in futures
    ]
    return pd.DataFrame([{**one, **other} for one, other in zip(values, outcomes, strict=True)])


def extended(
    result: Result,
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    **record: Any,
) -> Result:
    run = {**result.run, **record}
    run |= {"notes": [*run["notes"], *notes], "warnings": [*run["warnings"], *warnings]}
    filled = {name: table for name, table in tables.items() if len(table)}
    return replace(result, run=run, tables={**result.tables, **filled})


def _in_people(course: Course, unit: str) -> tuple[float, str]:
    persons = course.system.persons
    return (persons, "people") if unit == "share" and persons else (1.0, unit)
