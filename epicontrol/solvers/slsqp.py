"""Solve a problem with few decisions by SciPy's sequential quadratic programming, SLSQP."""

import time
from dataclasses import replace
from functools import lru_cache
from importlib import metadata

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.size import check_memory
from epicontrol.solvers.common import NotConvergedError, SolveRequest, require_known_options
from epicontrol.transcription.interface import SolverAnswer
from epicontrol.transcription.reduced_space import ReducedSpace
from epicontrol.transcription.solution import SolverRun
from epicontrol.workers import limit_to_one_thread

_DIVERGED = 1e12
"""The objective and the constraints where the model has no value, from which the line search backs away."""
_OUT_OF_ITERATIONS, _STOPPED_BY_US = 9, 99
_STALLED, _STALLED_ITERATIONS = 3e-5, 5
_NEARLY_KEPT = 1e-3
_COPIES = 10
"""About how many copies of the Jacobian we and SciPy hold at once. It also holds 11 square matrices."""


def solve_with_slsqp(problem: ReducedSpace, request: SolveRequest, is_trial: bool = False) -> SolverAnswer:
    """Minimise within the bounds and the limits. The problem is left holding the limits' multipliers.

    A trial, which only ranks a start, also ends once the objective has stopped moving. However it ends, its
    last point is the answer if that nearly keeps the limits, and is marked `loose` if it was still moving.
    """
    from scipy.optimize import minimize  # It is slow to import, and other routes do without it.

    require_known_options("slsqp", request)
    decisions = len(problem.scale)
    entries = decisions * (_COPIES * len(problem.is_equality) + 11 * decisions)
    check_memory(8 * entries, "slsqp's dense matrices", "Longer intervals, or another solver, need less.")
    began, history = time.perf_counter(), []
    start, lower, upper = (problem.arguments[key] / problem.scale for key in ("x0", "lbx", "ubx"))

    # SciPy asks for the objective and the constraints apart, and one simulation gives both.
    @lru_cache(1)
    def evaluate(point: bytes) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            objective, rows = problem.evaluate(np.frombuffer(point))
        if np.isfinite(objective + rows.sum()):
            return objective, rows
        return _DIVERGED, np.full(len(rows), _DIVERGED)

    @lru_cache(1)
    def differentiate(point: bytes) -> tuple[Array, Array]:
        history.append(evaluate(point)[0])
        request.progress(f"iteration {len(history)}")
        with np.errstate(all="ignore"):
            return problem.differentiate(np.frombuffer(point))

    def nearly_keeps_limits(unknowns: Array) -> bool:
        rows = evaluate(unknowns.tobytes())[1]
        return bool(np.where(problem.is_equality, np.abs(rows), rows).max(initial=0.0) < _NEARLY_KEPT)

    def stop_if_stalled(unknowns: Array) -> None:
        # While a limit is broken, the objective may rest for some iterations in which that is mended.
        count = _STALLED_ITERATIONS * (1 if nearly_keeps_limits(unknowns) else 3)
        if len(history) >= count and np.ptp(history[-count:]) < _STALLED * abs(history[-1]):
            raise StopIteration

    kinds = {"eq": problem.is_equality, "ineq": ~problem.is_equality}
    constraints = [
        {
            "type": kind,
            "fun": lambda z, rows=rows: -evaluate(z.tobytes())[1][rows],
            "jac": lambda z, rows=rows: -differentiate(z.tobytes())[1][rows],
        }
        for kind, rows in kinds.items()
        if rows.any()
    ]
    options = {"tol": 1e-2 if request.rough else 1e-4, "max_iter": 300, **request.options}
    with limit_to_one_thread():
        found = minimize(
            lambda z: evaluate(z.tobytes())[0],
            np.clip(start, lower, upper),
            jac=lambda z: differentiate(z.tobytes())[0].copy(),
            method="SLSQP",
            bounds=list(zip(lower, upper, strict=True)),
            constraints=constraints,
            callback=stop_if_stalled if is_trial else None,
            options={"ftol": options["tol"], "maxiter": int(options["max_iter"])},
        )
    objective = evaluate(found.x.tobytes())[0]
    if not (found.success or (is_trial and nearly_keeps_limits(found.x))) or objective >= _DIVERGED:
        raise NotConvergedError(f"slsqp stopped: {found.message}", found.status == _OUT_OF_ITERATIONS)
    multipliers = np.empty(len(problem.is_equality))
    multipliers[np.argsort(~problem.is_equality, kind="stable")] = found.multipliers
    problem.set_multipliers(multipliers)
    run = SolverRun(
        "slsqp", f"SciPy {metadata.version('scipy')}", found.nit, time.perf_counter() - began, history
    )
    run = replace(run, loose=not found.success and found.status != _STOPPED_BY_US)
    return SolverAnswer(np.clip(found.x, lower, upper), multipliers, objective, run)
