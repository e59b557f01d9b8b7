"""Find how the optimal objective changes with each parameter, from the solve's own Lagrange multipliers.

By the envelope theorem, the objective changes as the Lagrangian does while the answer and its multipliers
stay put.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.api.joint import rebuild_joint_problem
from epicontrol.api.result import Result, read
from epicontrol.api.solve import solve, solve_problem
from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import convert_to_numbers
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import prepare_problem
from epicontrol.result.data import extend_result
from epicontrol.result.folder import is_result_folder
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE
from epicontrol.solvers.job import Optimum
from epicontrol.workers import map_in_workers

TABLE = "sensitivities"
_STEP = 1e-6
"""The relative step by which a parameter is moved for a finite difference."""
_APART = 300
"""A date that coincides with another event is moved this many finite-difference steps away from it."""
_JUMP = 1e3 * _STEP
"""An objective that changes by more than this share in one step has jumped, and has no derivative."""

Entry = tuple[str, tuple[int, ...]]
"""A parameter's name, and the place of one number in its list or matrix."""


def sensitivities(
    result: Result | ScenarioLike, *, progress: Callable[[str], None] | None = None
) -> pd.DataFrame:
    """Tabulate the derivative and elasticity of the optimal objective in each continuous parameter.

    The largest elasticity comes first. A scenario is solved first. So is a result that was read from a
    folder, which stores no multipliers.
    """
    return with_sensitivities(result, progress or (lambda _: None)).tables[TABLE]


def with_sensitivities(source: Any, progress: Callable[[str], None]) -> Result:
    """Return the optimal result for a scenario, folder or result, with its table of sensitivities added."""
    result = _find_optimum(source, progress)
    optimum, scenario = result._optimum, result._loaded_scenario
    if optimum is None:
        raise InputError("sensitivities need a solved optimum of continuous controls, with no `levels`.")
    if not optimum.solution.has_multipliers:
        raise InputError(f"sensitivities need multipliers, which {result.run['solver']} does not return.")
    entries = list(_list_parameter_entries(scenario))
    derivatives = map_in_workers(
        partial(_differentiate_objective, optimum, scenario),
        entries,
        report=lambda done: progress(f"{done} of {len(entries)} parameters"),
    )
    # Adding 0.0 turns -0.0 into 0.0, so that the table shows no negative zero.
    rows = [
        (
            entry[0],
            _name_population_group(scenario, entry),
            _read_parameter_entry(scenario, entry),
            derivative + 0.0,
        )
        for entry, derivative in zip(entries, derivatives, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["parameter", "group", "value", "derivative"]).astype(
        {"value": float, "derivative": float}
    )
    table["elasticity"] = table["derivative"] * table["value"] / (result.objective or np.nan) + 0.0
    table = table.sort_values("elasticity", key=abs, ascending=False, kind="stable", ignore_index=True)
    warnings = []
    if missing := ", ".join(dict.fromkeys(table["parameter"][table["derivative"].isna()])):
        warnings.append(f"The objective has no derivative in {missing}: any change alters the model's form.")
    return extend_result(result, tables={TABLE: table}, warnings=warnings)


def _find_optimum(source: Any, progress: Callable[[str], None]) -> Result:
    """Get a result that holds its Lagrange multipliers, by solving a scenario or a stored result again."""
    if isinstance(source, str | PathLike) and is_result_folder(source):
        source = read(source)
    if not isinstance(source, Result):
        source = solve(source, progress=progress)
    if source.run["modified_in_python"]:
        raise InputError("sensitivities build the model again, which would lose the changes made in Python.")
    if source.run["status"] != "verified":
        raise InputError("sensitivities are those of an optimum, and this policy was only simulated.")
    if source._optimum is not None or any(
        each.levels for each in source._loaded_scenario.settings.controls.values()
    ):
        return source
    again = solve(source._loaded_scenario, {"solver.starts": 1}, start=source, progress=progress)
    if abs(again.objective - source.objective) > 10 * OBJECTIVE_TOLERANCE * abs(source.objective):
        raise SolveError(
            f"solving from the stored policy gives {again.objective:.7g}, not {source.objective:.7g}. "
            "Ask for the sensitivities of its scenario.toml instead."
        )
    return again


def _list_parameter_entries(scenario: LoadedScenario) -> Iterator[Entry]:
    """List the (parameter name, index) of each number for which to compute a sensitivity.

    Parameters are left out if they take whole numbers only, set the model's size, or are in [uncertainty].
    """
    fixed = {*scenario.study.size_keys, *scenario.uncertainty.names}
    for name, value in scenario.settings.parameters.items():
        numbers = convert_to_numbers(value)
        if (
            numbers is not None
            and name not in fixed
            and not scenario.describe_parameter(name).allowed.startswith("whole")
        ):
            yield from ((name, index) for index in np.ndindex(numbers.shape))


def _read_parameter_entry(scenario: LoadedScenario, entry: Entry) -> float:
    """The scenario's value of one parameter, or of one number in that parameter's list or matrix."""
    return float(np.array(scenario.settings.parameters[entry[0]])[entry[1]])


def _name_population_group(scenario: LoadedScenario, entry: Entry) -> str:
    """Name the group that one number of a parameter belongs to: "60+", "young/old" in a matrix, or "all"."""
    dimensions = [each.strip() for each in scenario.describe_parameter(entry[0]).per.split(",")]
    labels = [scenario.settings.parameters.get(each) for each in dimensions] + [None] * len(entry[1])
    parts = (
        names[place] if isinstance(names, tuple) else place + 1
        for names, place in zip(labels, entry[1], strict=False)
    )
    return "/".join(map(str, parts)) or "all"


def _differentiate_objective(
    optimum: Optimum, scenario: LoadedScenario, entry: Entry, step: float | None = None
) -> float:
    """Find the optimal objective's derivative in one number of a parameter, or NaN if there is none.

    It is a forward difference, or a backward one if that fails, as at the top of the parameter's range. Only
    `_differentiate_either_side_of_date` passes `step`, which sets the step size and stops further recursion.
    """
    value = _read_parameter_entry(scenario, entry)
    size = step or _STEP * (abs(value) or 1)
    for signed in (size, -size):
        with suppress(InputError):
            problem = prepare_problem(_with_parameter_entry_shifted(scenario, entry, signed))
            problem = rebuild_joint_problem(problem, optimum) if scenario.uncertainty.names else problem
            if optimum.solution.would_split_mesh_point(problem.plan):
                return np.nan if step else _differentiate_either_side_of_date(optimum, scenario, entry, size)
            if np.isfinite(change := _estimate_objective_change(optimum, problem.plan)):
                jumps = value != 0 and abs(change) > _JUMP * np.abs(optimum.run.weighted_costs).sum()
                return np.nan if jumps else change / signed
    return np.nan


def _with_parameter_entry_shifted(scenario: LoadedScenario, entry: Entry, step: float) -> LoadedScenario:
    """Return the scenario with `step` added to one number of a parameter."""
    name, index = entry
    numbers = np.array(scenario.settings.parameters[name], dtype=float)
    numbers[index] += step
    return load_scenario(scenario, {f"parameters.{name}": numbers.tolist()})


def _estimate_objective_change(optimum: Optimum, plan: Plan) -> float:
    """Estimate the change in the optimal objective if a slightly different `plan` were solved instead.

    The answer is NaN if the two problems differ in form, and not only in their numbers.
    """
    costs, moved = optimum.run.system.costs, plan.system.costs
    if [each.name for each in costs] != [each.name for each in moved]:
        return np.nan
    # The solver's problem omits any cost part whose weight is zero, so it cannot show the effect of changing
    # that weight. For every part, that effect is instead computed here, as the change in its weight times its
    # simulated cost.
    reweighting = np.subtract([each.weight for each in moved], [each.weight for each in costs])
    usual = tuple(replace(each, weight=before.weight) for each, before in zip(moved, costs, strict=True))
    plan = replace(plan, system=replace(plan.system, costs=usual))
    return float(optimum.solution.estimate_objective_change(plan) + reweighting @ optimum.run.costs)


def _differentiate_either_side_of_date(
    optimum: Optimum, scenario: LoadedScenario, entry: Entry, step: float
) -> float:
    """Find the derivative in a date that another event shares, as the mean of those just before and after.

    The problem is solved again on each side.
    """
    sides = []
    for distance in (_APART * step, -_APART * step):
        try:
            beside = load_scenario(
                _with_parameter_entry_shifted(scenario, entry, distance), {"solver.starts": 1}
            )
            solved = solve_problem(prepare_problem(beside, solving=True), optimum.solution.as_start())
        except InputError:
            continue  # The parameter's allowed range ends on this side, so only the other side counts.
        except SolveError:
            return np.nan
        sides.append(_differentiate_objective(solved._optimum, beside, entry, step))
    return float(np.mean(sides)) if sides else np.nan
