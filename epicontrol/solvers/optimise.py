"""From a job to one verified optimum: choose a start, go from coarse to fine, and retry on failure."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.problem.plan import Plan
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.solvers.common import NotConvergedError
from epicontrol.solvers.feasibility import cap_excess, feasible_start
from epicontrol.solvers.initial_guesses import InitialGuesses
from epicontrol.solvers.job import Job, Optimum, start_from
from epicontrol.solvers.routes import GRADIENT, Route, by_gradient
from epicontrol.transcription.form import Form
from epicontrol.transcription.reduction import list_peak_costs
from epicontrol.transcription.solution import Solution, Start

_COARSE_INTERVALS = 90
_FIRST_INTENSITY = 0.5
_TRUSTED_SKETCH = 0.15
"""If the quick estimate of a start's cost is this share above the optimum, the runner-up is solved too."""


Attempt = tuple[Start, Form] | tuple[Start, Form, Route]


@dataclass(frozen=True)
class _Opening:
    """The starting points to try first.

    If a quick rough simulation chose between two, `sketched_cost` is its estimate for the winner, and `rival`
    is the start that lost.
    """

    starts: list[Start]
    sketched_cost: float = np.nan
    rival: Start | None = None


def optimise(job: Job, warm_start: Start | None = None) -> Optimum:
    """Find one local optimum that passes the check by simulation, or raise `SolveError`.

    `warm_start` is an earlier answer to try first.
    """
    try:
        return _optimised(job, warm_start)
    except SolveError as error:
        if shortage := job.shortage():
            error.args = (f"{error} {shortage}",)
        raise


def _optimised(job: Job, warm_start: Start | None) -> Optimum:
    """Solve from the likeliest start, and from the runner-up too if their ranking proves unreliable."""
    if warm_start is not None:
        return _first_verified(job, _warm_attempts(job, warm_start))
    opening = _opening(job)
    found = [_first_verified(job, _attempts(job, opening.starts))]
    if opening.rival and opening.sketched_cost - found[0].cost > _TRUSTED_SKETCH * abs(found[0].cost):
        with suppress(NotConvergedError):
            found.append(job.verified(improved_start(job, [opening.rival]), Form()))
    return min(found, key=lambda optimum: optimum.cost)


def first_start(job: Job) -> Start:
    """A starting point near the optimum, for users who run a solver on the discretised model themselves."""
    start = next(_attempts(job, _opening(job).starts))[0]
    with suppress(NotConvergedError):
        return start if start.near else job.rough_solver(job.plan, Form(), start)(start).as_start()
    return start


def _first_verified(job: Job, attempts: Iterator[Attempt]) -> Optimum:
    """Try each attempt in turn, and return the first optimum that passes the check by simulation."""
    failures: list[NotConvergedError] = []
    for attempt in attempts:
        try:
            return job.verified(*attempt)
        except NotConvergedError as error:
            if error.out_of_iterations and any(key.startswith("max") for key in job.settings.options):
                raise SolveError(f"{error}. Raise the limit in solver.options.") from None
            failures.append(error)
            job.progress(f"trying again, as {error}")
    raise SolveError(f"no verified answer after {len(failures)} attempts. At the first, {failures[0]}.")


def _warm_attempts(job: Job, warm_start: Start) -> Iterator[Attempt]:
    """Yield an attempt from the earlier answer, and then the attempts of an ordinary solve."""
    yield improved_start(job, [warm_start]), Form()
    yield from _attempts(job, _opening(job).starts)


def _attempts(job: Job, starts: list[Start]) -> Iterator[Attempt]:
    """Yield the starts, formulation options and routes to try, the likeliest to succeed first.

    Each is prepared only if the one before has failed.
    """
    constant_runs = map(job.simulate_constant_policy, (0.5, 0.0, 0.9, 1.0))
    caps_are_tight = not any(run is not None and cap_excess(run) <= LIMIT_TOLERANCE for run in constant_runs)
    if caps_are_tight:
        feasible = feasible_start(job)
        if feasible is not None and np.isnan(job.plan.guess).all():
            starts = [feasible]
    improved = improved_start(job, starts)
    if look_up_solver(job.settings.name).stalls_at_kinks and job.system.corner_kinds:
        # Steepest descent stalls at a sharp kink, so kinks start well smoothed, and are sharpened if the
        # answer fails its check.
        yield improved, Form(sharpness=0.01)
    yield improved, Form()
    if job.system.limits and not caps_are_tight and (feasible := feasible_start(job)) is not None:
        yield feasible, Form()
    if improved.near:
        yield replace(improved, near=False), Form()
    for route in job.routes[1:]:
        yield improved, Form(), route
    sturdy = Form(logarithms=False, bound_states=True, dormancy=False)
    for intensity, form in (
        (0.7, Form(bound_states=True)),
        (0.9, sturdy),
        (0.2, replace(sturdy, slacks=False)),
    ):
        if (run := job.simulate_constant_policy(intensity)) is not None:
            yield start_from(run), form


def _opening(job: Job) -> _Opening:
    """Choose the first starts: the scenario's guess, or else simple policies that suit the model."""
    plan = job.plan
    has_guess = not np.isnan(plan.guess[plan.free]).all()
    if has_guess and (run := job.simulate(plan.make_policy(job.complete_guess(_FIRST_INTENSITY)))):
        return _Opening([start_from(run, plan.scheduled_guess)])
    if coarse_plan(job) is not None and plan.free.any():
        # Mitigation and suppression are separate optima, so the coarse mesh tries a start for each.
        guesses = InitialGuesses(job)
        starts = [guesses.make_start(shape) for shape in (guesses.released(), guesses.sustained())]
        if any(starts):
            return _Opening([start for start in starts if start is not None])
    elif job.system.step and list_peak_costs(job.system) and plan.free.any():
        # When the cost counts a peak, the start decides when that peak falls, and so which of many local
        # optima is found.
        guesses = InitialGuesses(job)
        best, other = sorted((guesses.released(), guesses.sustained()), key=guesses.merit)
        if start := guesses.make_start(best):
            return _Opening([start], guesses.merit(best), guesses.make_start(other))
    return _Opening([start_from(job.references[0])])


def coarse_plan(job: Job) -> Plan | None:
    """The plan on a coarser mesh for rough solves, or None where the model or solver gains nothing by it."""
    if job.system.step or look_up_solver(job.settings.name).teaches or by_gradient(job.system):
        return None
    return job.plan.coarsened(max(1, (len(job.plan.edges) - 1) // _COARSE_INTERVALS))


def improved_start(job: Job, starts: list[Start]) -> Start:
    """Solve roughly from each start, on a coarse mesh, and return the best answer as a new start.

    A concave cost is replaced by its chord meanwhile. The first start is returned as it is if no rough solve
    is worth running, or none converges.
    """
    coarse = None if starts[0].near else coarse_plan(job)
    if job.system.step and job.route.method == "collocation":
        # A model's fixed steps cannot be coarsened, but shooting solves it much sooner than collocation.
        coarse = job.plan
    if coarse is None:
        return starts[0]
    concave = bool(job.formulate(Form(), job.route).concave)
    found = []
    for route in (None, GRADIENT):
        solve = job.rough_solver(coarse, Form(chord=concave), starts[0], route=route)
        for start in starts:
            with suppress(NotConvergedError):
                found.append(solve(start))
        if found:
            break
    else:
        return starts[0]
    best = min(found, key=lambda solution: job.system.sign * solution.objective)
    return sharpened(job, best) if concave else best.as_start()


def sharpened(job: Job, solution: Solution) -> Start:
    """Turn an optimum found with a concave cost replaced by its chord into a bang-bang start.

    Each control with a concave cost switches between its bounds, so as to keep nearly the same running total.
    """
    with suppress(NotConvergedError):
        solve = job.rough_solver(job.plan, Form(chord=True), solution.as_start(), rough=False)
        solution = solve(solution.as_start())
    plan, start = job.plan, solution.as_start()
    values = plan.values_of(solution.policy)
    for row in solution.formulation.concave:
        opens, spans = plan.changes[row], plan.upper[row] - plan.lower[row]
        shares = np.divide(values[row] - plan.lower[row], spans, out=np.zeros_like(spans), where=spans > 0)
        at_upper = np.diff(np.round(np.cumsum(shares[opens])), prepend=0)
        values[row] = plan.lower[row] + spans * at_upper[np.cumsum(opens) - 1]
    run = job.simulate(plan.make_policy(values, solution.statics))
    return start if run is None else start_from(run, near=True)
