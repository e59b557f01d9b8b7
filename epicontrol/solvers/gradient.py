"""Solve a single-shooting problem from its gradient alone.

The minimisers are L-BFGS-B, Ipopt's quasi-Newton mode and projected gradient. The first two meet limits
through an augmented Lagrangian, and large stepped models first try a continuation in the stiffness of its
penalty.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from epicontrol._version import VERSION
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.solvers.casadi_nlp import run_ipopt
from epicontrol.solvers.common import NotConvergedError, SolveRequest, require_known_options
from epicontrol.transcription.interface import SolverAnswer
from epicontrol.transcription.single_shooting import MARGIN, MOST_STATES_AS_UNKNOWNS, SingleShooting
from epicontrol.transcription.solution import Solution, SolverRun
from epicontrol.workers import limit_to_one_thread

_Objective = Callable[[Array], tuple[float, Array]]


_MOST_ROUNDS = 40
_ITERATIONS_A_ROUND = 30
_SOFTER = 0.15
"""Scales the penalty for short rounds. A soft penalty is well conditioned, so they gain more under it."""

_ROUND = {"maxiter": 30, "maxcor": 15, "ftol": 2e-6}
"""SciPy's options for each round of continuation."""
_STIFFER = 10
_SETTLED = 1e-3
"""A round that gains less than this share of the objective is followed by an update of the penalty."""
_MOST_TIGHTENINGS = 40

_SHRINK = 1.3
"""Projected gradient divides its step by this until the objective falls."""
_MOST_TRIALS = 100
_MOST_ITERATIONS = 5000
_TOLERANCE = 1e-7
_NEGLIGIBLE_MOVE = 1e-6


def solve_by_gradient(solver_name: str, problem: SingleShooting, request: SolveRequest) -> Solution:
    """Solve a single-shooting problem with L-BFGS-B, Ipopt or projected gradient.

    Limits are met by an augmented Lagrangian: the problem is minimised again after each update of their
    multipliers and penalty, until they hold.
    """
    require_known_options(solver_name, request)
    if not problem.start.near:
        problem.expect_evaluations(30)
    began, history = time.perf_counter(), []
    unknowns, lower, upper = (problem.arguments[key] / problem.scale for key in ("x0", "lbx", "ubx"))
    if solver_name == "projected_gradient":
        if problem.has_limits:
            raise InputError(
                "solver.name projected_gradient takes only bounds on the controls, and this problem "
                "has a cap, budget, peak or other limit. Use ipopt or fatrop."
            )
        unknowns, run = _minimise_by_projected_gradient(problem, unknowns, lower, upper, request)
        return problem.make_solution(SolverAnswer(unknowns, np.zeros(0), np.nan, run))
    minimise = _minimise_by_lbfgsb if solver_name == "lbfgsb" else _minimise_by_ipopt
    gap = np.inf
    from_afar = solver_name == "lbfgsb" and not (request.near or request.rough or request.options)
    # Stiffening the penalty step by step (continuation) is quicker but a little less precise, so only large
    # models use it.
    large = problem.plan.system.step and problem.formulation.ny > MOST_STATES_AS_UNKNOWNS
    suits = from_afar and large and problem.has_only_state_caps
    if suits and (answer := _solve_by_stiffening_penalty(problem, unknowns, lower, upper, request)):
        if problem.multipliers[0].any():
            return problem.make_solution(answer)
        # Every multiplier is zero, so no capacity limit binds. The answer becomes the start of the ordinary
        # minimisation below, which is more precise.
        unknowns, history = answer.unknowns, answer.run.history
    if _prefers_short_penalty_rounds(problem):
        problem.stiffness *= _SOFTER
    for _ in range(_MOST_ROUNDS):
        # A precise minimum would be wasted while the limits' multipliers are still far from their values.
        rough = request.rough or (problem.has_limits and gap > 100 * MARGIN)
        unknowns, run = minimise(problem, unknowns, lower, upper, replace(request, rough=rough))
        history += run.history
        run = replace(run, iterations=len(history), seconds=time.perf_counter() - began, history=history)
        problem(unknowns)
        previous_gap, multipliers = gap, problem.multipliers
        gap = problem.update_multipliers()
        # The penalty tightens each inequality by `MARGIN`, so a gap of that size counts as converged. A
        # constraint that sits exactly at its bound and cannot move, such as `x >= 0` for a state that is
        # still zero, keeps that gap for ever.
        if gap <= MARGIN * (30 if request.rough else 1 + 1e-6) and rough == request.rough:
            problem.multipliers = multipliers
            return problem.make_solution(SolverAnswer(unknowns, np.zeros(0), np.nan, run))
        if _prefers_short_penalty_rounds(problem):
            if not gap < previous_gap / 2:
                problem.stiffness *= 2 if gap < 0.9 * previous_gap else 3
        elif gap > previous_gap / 4:
            problem.stiffness *= 4
    raise NotConvergedError(f"{solver_name} did not bring the policy within its limits")


def _prefers_short_penalty_rounds(problem: SingleShooting) -> bool:
    """Whether to meet the limits in many short minimisations, under a penalty that stiffens gently.

    That suits continuous-time models, where a limit's constraints at successive Runge-Kutta steps are nearly
    alike and their multipliers settle slowly. A discrete-time model does better with a few long ones.
    """
    return problem.has_limits and not problem.formulation.system.step


def _minimise_by_lbfgsb(
    problem: SingleShooting, start: Array, lower: Array, upper: Array, request: SolveRequest
) -> tuple[Array, SolverRun]:
    """Minimise the penalised objective within the bounds by L-BFGS-B, restarting it if it stops too soon."""
    options = {"maxiter": 5000, "ftol": 1e-5 if request.rough else 1e-7}
    brief = False
    if _prefers_short_penalty_rounds(problem):
        brief = request.rough and not {"max_iter", "maxiter"} & set(request.options)
        options |= {"ftol": 1e-8, "maxcor": 20, "maxiter": _ITERATIONS_A_ROUND if brief else 5000}
    scipy_names = {"max_iter": "maxiter", "tol": "ftol"}
    options |= {scipy_names.get(key, key): value for key, value in request.options.items()}
    options |= {key: int(options[key]) for key in ("maxiter", "maxcor", "maxls") if key in options}
    history: list[float] = []
    # L-BFGS-B can stop far from an optimum, when a poor estimate of the curvature shrinks its steps. So it is
    # restarted while the gradient still promises a gain, until a restart no longer helps.
    before = np.inf
    while True:
        remaining = options | {"maxiter": options["maxiter"] - len(history)}
        found = _run_scipy_lbfgsb(problem, start, lower, upper, remaining, history, request)
        step = found.x - np.clip(found.x - found.jac, lower, upper)
        small = max(options["ftol"], 1e-12) * max(abs(found.fun), 1)
        if brief or found.status == 1 or step @ found.jac < 100 * small or before - found.fun < 10 * small:
            break
        before, start = found.fun, found.x
    # A failed line search is accepted where the projected gradient is tiny, because rounding error causes
    # that at an exact optimum.
    stalled = found.status == 2 and np.abs(step).max() < 1e-3
    if not (found.success or stalled or brief) or found.fun >= 1e30:
        raise NotConvergedError(f"lbfgsb did not converge ({found.message.lower()})", found.status == 1)
    return found.x, _record_lbfgsb_run(history, 0.0)


class _ObjectiveCallback(ca.Callback):
    """Wraps a Python objective and its gradient as a CasADi function, and remembers the last point."""

    def __init__(self, objective: _Objective, size: int) -> None:
        ca.Callback.__init__(self)
        self._objective, self._size = objective, size
        self._last: tuple[bytes, Any] = (b"", None)
        self.construct("evaluation", {"enable_fd": True})

    def get_n_out(self) -> int:
        return 2

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, position: int) -> Any:
        return ca.Sparsity.dense(self._size if position else 1)

    def eval(self, arguments: list[Any]) -> list[Any]:
        unknowns = np.array(arguments[0].nonzeros())
        if unknowns.tobytes() != self._last[0]:
            self._last = (unknowns.tobytes(), list(self._objective(unknowns)))
        return self._last[1]


def _minimise_by_ipopt(
    objective: _Objective, start: Array, lower: Array, upper: Array, request: SolveRequest
) -> tuple[Array, SolverRun]:
    """Minimise the objective within the bounds by Ipopt, in its limited-memory quasi-Newton mode."""
    evaluation, unknowns = _ObjectiveCallback(objective, len(start)), ca.MX.sym("unknowns", len(start))
    value, gradient = evaluation(unknowns)
    structure = {"grad_f": ca.Function("grad_f", [unknowns, ca.MX.sym("p", 0)], [value, gradient])}
    our_options = {
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": 12,
        "tol": 1e-3 if request.rough else 1e-5,
        "compl_inf_tol": 1e-6,
        "max_iter": 3000,
    }
    arguments = {"x0": start, "lbx": lower, "ubx": upper}
    answer = run_ipopt({"x": unknowns, "f": value}, structure, arguments, request, our_options)
    return answer.unknowns, answer.run


def _run_scipy_lbfgsb(
    objective: _Objective,
    start: Array,
    lower: Array,
    upper: Array,
    options: dict[str, Any],
    history: list[float],
    request: SolveRequest,
    units: Array | float = 1.0,
) -> Any:
    """Run SciPy's L-BFGS-B once and return its result, adding each iteration's objective to `history`.

    SciPy sees the unknowns divided by `units`. The result is in the original units.
    """

    def record_iteration(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        request.progress(f"L-BFGS-B, iteration {len(history)}")

    def evaluate_replacing_non_finite(unknowns: Array) -> tuple[float, Array]:
        value, gradient = objective(unknowns * units)
        if np.isfinite(value + gradient.sum()):
            return value, gradient * units
        return 1e30, np.zeros_like(unknowns)

    bounds, options = Bounds(lower / units, upper / units), {"gtol": 1e-9, "maxfun": 10**6, **options}
    with limit_to_one_thread(), np.errstate(all="ignore"):
        found = minimize(
            evaluate_replacing_non_finite,
            start / units,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=record_iteration,
            options=options,
        )
    # An unknown at a bound is set to it exactly, because undoing the scaling could round it off the bound.
    found.x = np.select([found.x <= bounds.lb, found.x >= bounds.ub], [lower, upper], found.x * units)
    found.jac = found.jac / units
    return found


def _record_lbfgsb_run(history: list[float], seconds: float) -> SolverRun:
    """The record of an L-BFGS-B run, from its objective at each iteration and its duration."""
    return SolverRun("lbfgsb", f"SciPy {metadata.version('scipy')}", len(history), seconds, history)


def _solve_by_stiffening_penalty(
    problem: SingleShooting, start: Array, lower: Array, upper: Array, request: SolveRequest
) -> SolverAnswer | None:
    """Meet caps on the states by running L-BFGS-B with a very small penalty weight, raised step by step.

    Under a large weight the solver moves an epidemic wave that touches a cap only very slowly to its best
    date; under a small one it does so at once. The multipliers stay at zero until the usual weight is
    reached, since they would hold the wave at particular dates.

    Returns None, and restores the problem's weight and multipliers, if a short trial run reaches no cap or is
    at one in the last interval, or if the method does not converge.
    """
    began, usual_stiffness, first_multipliers = time.perf_counter(), problem.stiffness, problem.multipliers
    history: list[float] = []

    def run_lbfgsb_round(point: Array, rescale: bool = True) -> tuple[Array, float, bool]:
        """Run L-BFGS-B briefly. Returns the new point, the relative gain, and whether it ended early."""
        before, gradient = problem(point)
        units = _scale_by_curvature(problem, point, gradient, lower, upper) if rescale else 1.0
        found = _run_scipy_lbfgsb(problem, point, lower, upper, _ROUND, history, request, units)
        return found.x, (before - problem(found.x)[0]) / (abs(before) or 1.0), found.status != 1

    # A small penalty weight favours policies with an early epidemic wave, which may not be the best. So a
    # short trial at the usual weight comes first, and we go on only if it reaches a cap somewhere but not in
    # the last interval.
    run_lbfgsb_round(start, rescale=False)
    if problem.update_multipliers() > 0 and not problem.multipliers[0][:, -1].any():
        problem.multipliers, point = first_multipliers, start
        for power in (3, 2, 1):
            problem.stiffness = usual_stiffness / _STIFFER**power
            point, _, _ = run_lbfgsb_round(point)
        problem.stiffness, point = usual_stiffness, _perturb_policy(problem, point, lower, upper)
        for _ in range(_MOST_TIGHTENINGS):
            point, gain, ended = run_lbfgsb_round(point)
            if gain > _SETTLED:
                continue
            multipliers, gap = problem.multipliers, problem.update_multipliers()
            if gap <= MARGIN and ended:
                problem.multipliers = multipliers
                return SolverAnswer(
                    point, np.zeros(0), np.nan, _record_lbfgsb_run(history, time.perf_counter() - began)
                )
            if gap > MARGIN:
                problem.stiffness *= _STIFFER
    problem.stiffness, problem.multipliers = usual_stiffness, first_multipliers
    return None


def _scale_by_curvature(
    objective: _Objective, point: Array, gradient: Array, lower: Array, upper: Array
) -> Array:
    """A scale for each unknown that shortens its steps where the objective curves most steeply.

    Moving all the free unknowns together gives the row sums of the Hessian, from one more gradient.
    """
    nudge, free = 1e-5, (lower < point) & (point < upper)
    change = objective(np.minimum(point + nudge * free, upper))[1] - gradient
    return np.maximum(np.nan_to_num(np.abs(change) / nudge, posinf=1.0), 1) ** -0.5


def _perturb_policy(problem: SingleShooting, point: Array, lower: Array, upper: Array) -> Array:
    """The policy with a random change on each interval, from a fixed seed and within the bounds.

    Where pulses cost less than a steady lockdown, the steady one is a saddle that descent is slow to leave.
    """
    room = np.nan_to_num(np.minimum(point - lower, upper - point), posinf=0.0)
    return point + room * np.random.default_rng(0).uniform(-1, 1, len(problem.plan.edges))[problem.openings]


def _minimise_by_projected_gradient(
    problem: SingleShooting, point: Array, lower: Array, upper: Array, request: SolveRequest
) -> tuple[Array, SolverRun]:
    """Minimise by steepest descent, clipping each step to the bounds.

    It stops when the objective's relative change is below the option `tol`. The option `step` is the first
    step length that each iteration tries. This is the classroom method of the bundled study `sir_practical`,
    where that length is called ρ⁰, except that trial steps are clipped too, so the model is never run with
    controls outside their bounds.
    """
    began, options = time.perf_counter(), request.options
    value, gradient = problem(point)
    history = [value]
    # The textbook method steps along the gradient per unit of time, with nothing scaled, so `metric` converts
    # our scaled gradient to that.
    metric = problem.compute_gradient_rescaling()
    spans = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
    blocked = np.where(gradient > 0, point <= lower, point >= upper)
    # If the user gives no step, the first trial moves the steepest control across its whole range.
    steepest = np.abs(gradient * metric / spans)[~blocked].max(initial=0.0) or 1.0
    step = options.get("step") or 1 / steepest
    for iteration in range(1, int(options.get("max_iter", _MOST_ITERATIONS)) + 1):
        request.progress(f"projected gradient, iteration {iteration}")
        for cuts in range(_MOST_TRIALS):
            candidate = np.clip(point - step / _SHRINK**cuts * metric * gradient, lower, upper)
            new_value, new_gradient = problem(candidate)
            if new_value < value or np.array_equal(candidate, point):
                break
        else:
            # A line search that finds no descent is a failure, unless its last move was so small that
            # rounding error explains it.
            if not (np.abs(candidate - point) / spans).max() < _NEGLIGIBLE_MOVE:
                raise NotConvergedError(
                    f"projected_gradient found no lower criterion in {_MOST_TRIALS} cuts of its step. "
                    "Give a smaller solver.options.step"
                )
        converged = not value - new_value > options.get("tol", _TOLERANCE) * abs(value)
        if not options.get("step"):
            step = _choose_next_step_length(
                step / _SHRINK**cuts, candidate - point, new_gradient - gradient, metric
            )
        if new_value < value:
            point, value, gradient = candidate, new_value, new_gradient
            history.append(value)
        if converged:
            return point, SolverRun(
                "projected_gradient", VERSION, iteration, time.perf_counter() - began, history
            )
    raise NotConvergedError(
        "projected_gradient did not converge (maximum iterations exceeded)", out_of_iterations=True
    )


def _choose_next_step_length(last_step: float, move: Array, gradient_change: Array, metric: Array) -> float:
    """The next step length: the inverse of the curvature along the last move (Barzilai and Borwein)."""
    curvature = float(move @ gradient_change)
    return float(move @ (move / metric)) / curvature if curvature > 0 else _SHRINK**2 * last_step
