"""From a job to one verified optimum: choose a start, go from coarse to fine, and retry on failure."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.errors import SolveError
from epicontrol.problem.plan import Plan
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.simulation.checks import LIMIT_TOLERANCE, check_objective, check_trajectory
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.common import NotConvergedError
from epicontrol.solvers.feasibility import find_feasible_start, measure_cap_excess
from epicontrol.solvers.initial_guesses import InitialGuesses
from epicontrol.solvers.job import Job, Optimum, make_start_from
from epicontrol.solvers.routes import GRADIENT_ROUTE, Route, prefers_single_shooting
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.reduction import list_peak_costs
from epicontrol.transcription.solution import Solution, StartingPoint

_COARSE_INTERVALS = 90
_FIRST_INTENSITY = 0.5
_TRUSTED_SKETCH = 0.15
"""If the quick estimate of a start's cost is this share above the optimum, the runner-up is solved too."""


Attempt = tuple[StartingPoint, FormulationOptions] | tuple[StartingPoint, FormulationOptions, Route]


@dataclass(frozen=True)
class _FirstStarts:
    """The starting points to try first.

    If two candidates were ranked by a quick simulation, `starts` holds the cheaper one, `sketched_cost` is
    its estimated cost, and `rival` is the other.
    """

    starts: list[StartingPoint]
    sketched_cost: float = np.nan
    rival: StartingPoint | None = None


def optimise(job: Job, warm_start: StartingPoint | None = None) -> Optimum:
    """Find one local optimum that passes the check by simulation, or raise `SolveError`.

    `warm_start` is an earlier answer to try first.
    """
    try:
        return _improve_on_constant_policies(job, _solve_from_best_starts(job, warm_start))
    except SolveError as error:
        if shortage := job.describe_negative_state():
            error.args = (f"{error} {shortage}",)
        raise


def _improve_on_constant_policies(job: Job, optimum: Optimum) -> Optimum:
    """Make sure that no constant policy that was simulated, such as doing nothing, beats this local optimum.

    A solver for teaching is left where it stopped, since that is what its user wants to see.
    """
    cheaper = job.find_cheaper_constant_policy(optimum.cost)
    if cheaper is None or look_up_solver(job.settings.name).teaches:
        return optimum
    return match_cheaper_policy(job, optimum, cheaper)


def match_cheaper_policy(job: Job, optimum: Optimum, cheaper: Trajectory) -> Optimum:
    """Find an optimum as cheap as a feasible policy that beats `optimum`, or raise `SolveError`."""
    retries = [(job, route) for route in job.routes]
    if job.system.statics:
        # Smoothing moves a date a little. A campaign that should begin at once is put off, since half of its
        # smoothed start would fall before the first day. So the cheaper policy's dates are tried as they are.
        retries.append((_with_dates_held(job, cheaper.policy.statics), job.route))
    start = make_start_from(cheaper, near=True)
    for retry in (None, *retries):
        if retry is not None:
            variant, route = retry
            job.progress("solving again, from a simple policy that is cheaper")
            with suppress(NotConvergedError):
                again = variant.solve_and_verify(start, FormulationOptions(), route)
                if again.cost <= job.system.sign * cheaper.objective:
                    return again
                optimum = min(optimum, again, key=lambda each: each.cost)
        # A solver stops a little inside its bounds. If that is all the difference, the cheaper policy is the
        # exact form of its answer.
        agreement = check_objective(cheaper, optimum.solution.objective, job.typical_cost)
        if agreement.passed:
            return replace(optimum, run=cheaper, checks=[agreement, *check_trajectory(cheaper)])
    raise SolveError(
        f"the best answer found has the objective {optimum.run.objective:.7g}, but a simple policy gives "
        f"{cheaper.objective:.7g} within the limits, and the solver could not match that. Try another "
        "solver.method or solver.name."
    )


def _with_dates_held(job: Job, values: Array) -> Job:
    """A copy of the job in which the decisions that are one number for all time have these values."""
    held = [replace(each, lower=at, upper=at) for each, at in zip(job.system.statics, values, strict=True)]
    plan = replace(job.plan, system=replace(job.system, statics=tuple(held)), statics=values)
    return job.with_plan(plan)


def _solve_from_best_starts(job: Job, warm_start: StartingPoint | None) -> Optimum:
    """Solve from the likeliest start, and from the runner-up too if their ranking proves unreliable."""
    if warm_start is not None:
        return _try_until_verified(job, _generate_warm_start_attempts(job, warm_start))
    opening = _choose_first_starts(job)
    found = [_try_until_verified(job, _generate_solve_attempts(job, opening.starts))]
    if opening.rival and opening.sketched_cost - found[0].cost > _TRUSTED_SKETCH * abs(found[0].cost):
        with suppress(NotConvergedError):
            found.append(job.solve_and_verify(improve_best_start(job, [opening.rival]), FormulationOptions()))
    return min(found, key=lambda optimum: optimum.cost)


def find_start_near_optimum(job: Job) -> StartingPoint:
    """A starting point near the optimum, for users who run a solver on the discretised model themselves."""
    start = next(_generate_solve_attempts(job, _choose_first_starts(job).starts))[0]
    with suppress(NotConvergedError):
        return (
            start
            if start.near
            else job.make_rough_solver(job.plan, FormulationOptions(), start)(start).as_start()
        )
    return start


def _try_until_verified(job: Job, attempts: Iterator[Attempt]) -> Optimum:
    """Try each attempt in turn, and return the first optimum that passes the check by simulation."""
    failures: list[NotConvergedError] = []
    for attempt in attempts:
        try:
            return job.solve_and_verify(*attempt)
        except NotConvergedError as error:
            if error.out_of_iterations and any(key.startswith("max") for key in job.settings.options):
                raise SolveError(f"{error}. Raise the limit in solver.options.") from None
            failures.append(error)
            job.progress(f"trying again, as {error}")
    raise SolveError(f"no verified answer after {len(failures)} attempts. At the first, {failures[0]}.")


def _generate_warm_start_attempts(job: Job, warm_start: StartingPoint) -> Iterator[Attempt]:
    """Yield an attempt from the earlier answer, and then the attempts of an ordinary solve."""
    yield improve_best_start(job, [warm_start]), FormulationOptions()
    yield from _generate_solve_attempts(job, _choose_first_starts(job).starts)


def _generate_solve_attempts(job: Job, starts: list[StartingPoint]) -> Iterator[Attempt]:
    """Yield the starts, formulation options and routes to try, the likeliest to succeed first.

    Each is prepared only if the one before has failed.
    """
    constant_runs = map(job.simulate_constant_policy, (0.5, 0.0, 0.9, 1.0))
    caps_are_tight = not any(
        run is not None and measure_cap_excess(run) <= LIMIT_TOLERANCE for run in constant_runs
    )
    if caps_are_tight:
        feasible = find_feasible_start(job)
        if feasible is not None and np.isnan(job.plan.guess).all():
            starts = [feasible]
    improved = improve_best_start(job, starts)
    if look_up_solver(job.settings.name).stalls_at_kinks and job.system.corner_kinds:
        # Steepest descent stalls at a sharp kink, so kinks start well smoothed, and are sharpened if the
        # answer fails its check.
        yield improved, FormulationOptions(sharpness=0.01)
    yield improved, FormulationOptions()
    if job.system.limits and not caps_are_tight and (feasible := find_feasible_start(job)) is not None:
        yield feasible, FormulationOptions()
    if improved.near:
        yield replace(improved, near=False), FormulationOptions()
    for route in job.routes[1:]:
        yield improved, FormulationOptions(), route
    sturdy = FormulationOptions(logarithms=False, bound_states=True, dormancy=False)
    for intensity, form in (
        (0.7, FormulationOptions(bound_states=True)),
        (0.9, sturdy),
        (0.2, replace(sturdy, slacks=False)),
    ):
        if (run := job.simulate_constant_policy(intensity)) is not None:
            yield make_start_from(run), form


def _choose_first_starts(job: Job) -> _FirstStarts:
    """Choose the first starts: the scenario's guess, or else simple policies that suit the model."""
    plan = job.plan
    has_guess = not np.isnan(plan.guess[plan.free]).all()
    if has_guess and (run := job.simulate(plan.make_policy(job.fill_in_guessed_controls(_FIRST_INTENSITY)))):
        return _FirstStarts([make_start_from(run, plan.scheduled_guess)])
    if _coarsen_plan(job) is not None and plan.free.any():
        # Slowing the epidemic (mitigation) and stopping it (suppression) are separate local optima. So we
        # return a start for each, and both are then solved on the coarse mesh.
        guesses = InitialGuesses(job)
        shapes = [guesses.find_mitigation_shape(), guesses.find_suppression_shape()]
        if plan.has_two_way_control:
            shapes.append(guesses.make_uniform_shape(-1.0))
        starts = [guesses.make_start(shape) for shape in shapes]
        if any(starts):
            return _FirstStarts([start for start in starts if start is not None])
    elif job.system.step and list_peak_costs(job.system) and plan.free.any():
        # If the cost includes a peak, such as the highest hospital load, there are many local optima that
        # differ in the peak's date. The start decides which is found, so it is chosen with care.
        guesses = InitialGuesses(job)
        best, other = sorted(
            (guesses.find_mitigation_shape(), guesses.find_suppression_shape()),
            key=guesses.estimate_penalised_cost,
        )
        if start := guesses.make_start(best):
            return _FirstStarts([start], guesses.estimate_penalised_cost(best), guesses.make_start(other))
    return _FirstStarts([make_start_from(job.reference_runs[0])])


def _coarsen_plan(job: Job) -> Plan | None:
    """The plan on a coarser mesh for rough solves, or None where the model or solver gains nothing by it."""
    if (
        job.system.step
        or look_up_solver(job.settings.name).teaches
        or job.is_reduced
        or prefers_single_shooting(job.system)
    ):
        return None
    return job.plan.with_coarser_mesh(max(1, (len(job.plan.edges) - 1) // _COARSE_INTERVALS))


def improve_best_start(job: Job, starts: list[StartingPoint]) -> StartingPoint:
    """Solve roughly from each start, on a coarse mesh, and return the best answer as a new start.

    A concave cost is replaced by its chord meanwhile. The first start is returned as it is if no rough solve
    is worth running, or none converges.
    """
    coarse = None if starts[0].near else _coarsen_plan(job)
    if job.system.step and job.route.method == "collocation":
        # A discrete-time model has no coarser mesh. A first solve by shooting on its own mesh still pays,
        # because shooting is much quicker than the collocation that follows.
        coarse = job.plan
    if coarse is None:
        return starts[0]
    concave = bool(job.formulate(FormulationOptions(), job.route).concave)
    found = []
    for route in (None, GRADIENT_ROUTE):
        solve = job.make_rough_solver(coarse, FormulationOptions(chord=concave), starts[0], route=route)
        for start in starts:
            with suppress(NotConvergedError):
                found.append(solve(start))
        if found:
            break
    else:
        return starts[0]
    best = min(found, key=lambda solution: job.system.sign * solution.objective)
    return _make_bang_bang_start(job, best) if concave else best.as_start()


def _make_bang_bang_start(job: Job, solution: Solution) -> StartingPoint:
    """Make a start in which each control with a concave cost is always at one of its bounds (bang-bang).

    `solution` was found with that cost replaced by a straight line between the bounds. Its values are rounded
    so as to keep their running total: a steady 25% becomes the upper bound one time in four.
    """
    with suppress(NotConvergedError):
        solve = job.make_rough_solver(
            job.plan, FormulationOptions(chord=True), solution.as_start(), rough=False
        )
        solution = solve(solution.as_start())
    plan, start = job.plan, solution.as_start()
    values = plan.project_policy(solution.policy)
    for row in solution.formulation.concave:
        opens, spans = plan.changes[row], plan.upper[row] - plan.lower[row]
        shares = np.divide(values[row] - plan.lower[row], spans, out=np.zeros_like(spans), where=spans > 0)
        at_upper = np.diff(np.round(np.cumsum(shares[opens])), prepend=0)
        values[row] = plan.lower[row] + spans * at_upper[np.cumsum(opens) - 1]
    run = job.simulate(plan.make_policy(values, solution.statics))
    return start if run is None else make_start_from(run, near=True)
