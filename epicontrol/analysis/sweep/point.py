"""Solve one point of a sweep, perhaps on a remote worker that must be sent the user's own modules."""

import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from epicontrol.analysis.sweep.policies import PackedPolicy
from epicontrol.api.result import Result
from epicontrol.api.solve import solve_problem
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.transcription.single_shooting import MOST_STATES_AS_UNKNOWNS
from epicontrol.transcription.solution import StartingPoint

VERIFIED = "verified"
_LEAST_INSIDE = 0.03
"""A policy is a good warm start only if this share of its free values lie strictly between their bounds."""

Value = TypeVar("Value")


@dataclass(frozen=True)
class SweepPoint:
    """One scenario of a sweep, or the error that makes it invalid.

    `labels` are its cells in the table. `weights` replace those of the cost parts that they name.
    """

    labels: Mapping[str, Any]
    scenario: LoadedScenario | InputError
    weights: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class PointResult:
    """The outcome of one solve in a sweep. The names of its fields are stored in the sweep's database."""

    status: str
    reason: str = ""
    method: str = ""
    warnings: str = ""
    summary: Mapping[str, float] = field(default_factory=dict)
    cost: float | None = None
    """The objective, as a quantity to minimise."""
    start: StartingPoint | None = None
    """The answer as a starting guess for neighbouring points, if it makes a good one."""
    kept: PackedPolicy | None = None
    """The compressed policy. A failed solve has none, nor has one from the folder of an early version."""


def solve_point(point: SweepPoint, start: StartingPoint | None) -> PointResult:
    """Solve one point of a sweep, from `start` if given. A failure is returned as a status, not raised."""
    try:
        if isinstance(point.scenario, InputError):
            raise point.scenario
        problem = prepare_problem(point.scenario).with_cost_weights(point.weights)
        result = _solve_warm_or_cold(problem, start)
    except SolveError as error:
        return PointResult("infeasible" if isinstance(error, InfeasibleError) else "failed", str(error))
    except InputError as error:
        return PointResult("invalid", " ".join(map(str, error.args)))
    except Exception as error:  # No error in one point may stop the rest of the sweep.
        return PointResult("failed", f"{type(error).__name__}: {error}")
    next_start = result._start if _is_good_warm_start(problem, result._start) else None
    if next_start is not None and len(next_start.x) > MOST_STATES_AS_UNKNOWNS:
        # A large model's states are dropped, as simulating them again is cheaper than storing them for every
        # point.
        next_start = replace(next_start, x=next_start.x[:0])
    return PointResult(
        VERIFIED,
        method=result.run["method"] or "",
        warnings=" ".join(result.warnings),
        summary=dict(zip(result.summary["quantity"], result.summary["value"].tolist(), strict=True)),
        cost=problem.system.sign * result.objective,
        start=next_start,
        kept=PackedPolicy.from_result(result),
    )


def _is_good_warm_start(problem: Problem, start: StartingPoint | None) -> bool:
    """Whether a solution is worth using as the starting guess for neighbouring points of a sweep.

    A bang-bang policy is not, because a solver that starts from it tends to stay there. Nor is one with
    discrete `levels`, which each solve finds again by rounding.
    """
    plan = problem.plan
    if start is None or any(lever.settings.levels for lever in plan.levers):
        return False
    values = plan.project_policy(start.policy)
    room = np.minimum(values - plan.lower, plan.upper - values)
    inside = room > 1e-4 * np.abs(values).max(axis=1, keepdims=True, initial=0)
    return bool(inside.sum() >= _LEAST_INSIDE * plan.free.sum())


def _solve_warm_or_cold(problem: Problem, start: StartingPoint | None) -> Result:
    """Solve a problem from a neighbouring point's answer or, with no `start`, as a single run would.

    Shooting gains most from a warm start, so it is tried first unless the scenario chooses a method or
    solver. If it fails, the problem is solved from scratch.
    """
    solver = problem.scenario.settings.solver
    if start is not None and not solver.is_solver_specific:
        shooting = load_scenario(problem.scenario, {"solver.method": "shooting"})
        try:
            return solve_problem(replace(problem, scenario=shooting), start)
        except InfeasibleError:
            raise
        except SolveError:
            start = None
    return solve_problem(problem, start)


def read_imported_files(scenario: LoadedScenario) -> dict[str, bytes]:
    """Read the user's own Python modules that were imported from the model file's folder, by relative path.

    The model must have been built, so that it has imported them.
    """
    if (code := scenario.study.code) is None:
        return {}
    folder, files = Path(code.name).absolute().parent, {}
    for name, module in sorted(sys.modules.copy().items()):
        file, stem = getattr(module, "__dict__", {}).get("__file__"), name.replace(".", "/")
        if not isinstance(file, str) or name.partition(".")[0] in ("epicontrol", "__main__"):
            continue
        # Take a module only if it was imported relative to the model's folder: `a.b` must be a/b.py or
        # a/b/__init__.py there. This leaves out the packages of a virtual environment inside that folder.
        for relative in (f"{stem}.py", f"{stem}/__init__.py"):
            if Path(file) == folder / relative and Path(file).is_file():
                files[relative] = Path(file).read_bytes()
    return files


def run_with_imported_files(files: Mapping[str, bytes], task: Callable[[], Value]) -> Value:
    """Run a task with these Python files importable, on a worker that may not share our disk.

    The modules are forgotten afterwards, as the worker may serve another model next.
    """
    packages = {Path(name).parts[0].removesuffix(".py") for name in files}
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        sys.path.insert(0, folder)
        try:
            return task()
        finally:
            sys.path.remove(folder)
            for name in [name for name in sys.modules.copy() if name.partition(".")[0] in packages]:
                del sys.modules[name]
