"""A policy that takes only given levels, and what it costs over the continuous optimum."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol.api import assemble
from epicontrol.api.result import Result
from epicontrol.declare.combine import strip_member_tag
from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.problem.planning import with_peak_as_cost
from epicontrol.problem.problem import Problem
from epicontrol.result.data import extend_result
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.findings import Findings
from epicontrol.solvers.job import Job, Optimum, make_start_from
from epicontrol.solvers.optimise import optimise
from epicontrol.solvers.tiers.response import ControlWithLevels, find_controls_with_levels
from epicontrol.solvers.tiers.rules import check_run_with_levels
from epicontrol.solvers.tiers.search import LevelSearch, get_cost_to_minimise, with_control_bounds

_SAME_COST = 1e-4


def round_result_to_levels(problem: Problem, job: Job, optimum: Optimum, continuous: Result) -> Result:
    """Turn a continuous optimum into a result whose controls take only their allowed discrete levels.

    If no control has levels, the continuous result is returned as it is.
    """
    levers = find_controls_with_levels(job.plan)
    if not levers:
        return continuous
    search = LevelSearch(job, levers, _optimise_within_level_range(job, levers, optimum))
    run = search.find_best_policy(_generate_safest_policies(job))
    if _measure_extra_cost(run, optimum) < -_SAME_COST:
        # The rounded policy beats the continuous optimum, so that optimum was only local. Solve again from
        # the rounded policy.
        with suppress(SolveError):
            better = optimise(job, make_start_from(run, near=True))
            if better.cost < optimum.cost:
                optimum, continuous = better, assemble.assemble_optimised_result(problem, Findings(better))
    result = assemble.assemble_simulated_result(
        problem, job.plan, run, check_run_with_levels(job.plan, levers, run), "verified"
    )
    extra = _measure_extra_cost(run, optimum)
    notes = [
        f"Keeping to the levels costs {abs(extra):.2%} {'less' if extra < -_SAME_COST else 'more'} than the "
        "best continuous policy found. They were rounded from it with HiGHS, and their spells then moved, "
        "so a cheaper choice may exist."
    ]
    if len(continuous.prices):
        notes.append("The prices are those of the continuous policy.")
    rows = [("continuous_objective", continuous.objective, ""), ("extra_cost_of_levels", extra, "fraction")]
    record = {key: continuous.run[key] for key in ("method", "solver", "solver_version", "iterations")}
    record["timings"] = {**result.run["timings"], "solver": continuous.run["timings"]["solver"]}
    result = extend_result(result, summary=rows, notes=notes, **record)
    return replace(result, prices=continuous.prices, _start=continuous._start)


def minimise_peak_use(job: Job, key: str) -> Trajectory:
    """Find the policy with the lowest peak use of the capacity `key`, keeping to any discrete levels.

    The objective of the returned run is that peak use.
    """
    job = Job(with_peak_as_cost(job.plan, key), job.settings, job.progress)
    if not job.plan.has_choices:
        return job.simulator(job.plan.make_policy(job.plan.lower))
    optimum, levers = optimise(job), find_controls_with_levels(job.plan)
    return (
        LevelSearch(job, levers, _optimise_within_level_range(job, levers, optimum)).find_best_policy()
        if levers
        else optimum.run
    )


def _generate_safest_policies(job: Job) -> Iterator[Policy]:
    """Yield, for each hard capacity, the policy of discrete levels that leaves it the most room.

    These are fallbacks, as rounding can miss a narrow feasible region.
    """
    positive = {price.key for price in job.system.prices if price.value > 0}
    keys = [strip_member_tag(cap.key) for cap in job.system.caps if cap.key in positive and cap.hard]
    for key in dict.fromkeys(keys):
        with suppress(SolveError):
            yield minimise_peak_use(job, key).policy


def _measure_extra_cost(run: Trajectory, optimum: Optimum) -> float:
    """Measure how much more a run costs than the continuous optimum, as a share of the optimum's cost."""
    return (get_cost_to_minimise(run) - optimum.cost) / (
        abs(optimum.cost) or abs(get_cost_to_minimise(run)) or 1.0
    )


def _optimise_within_level_range(job: Job, levers: list[ControlWithLevels], optimum: Optimum) -> Trajectory:
    """Find the continuous optimum with each control held between its lowest and highest discrete level."""
    plan = job.plan
    lower, upper, values = plan.lower.copy(), plan.upper.copy(), plan.project_policy(optimum.run.policy)
    for lever in levers:
        free = lever.block_of >= 0
        lower[lever.row, free], upper[lever.row, free] = lever.levels[[0, -1]]
    if np.allclose(np.clip(values, lower, upper), values, atol=1e-3 * np.abs(values).max()):
        return optimum.run
    narrower = with_control_bounds(job, lower, upper)
    try:
        return optimise(narrower).run if narrower.plan.has_choices else optimum.run
    except InfeasibleError as error:
        # Raise a new error without the smallest feasible capacity, which was found for a continuous policy
        # and need not hold for discrete levels.
        raise InfeasibleError(
            f"{error} That is between the lowest and the highest level, even before rounding."
        ) from None
    except SolveError:
        return optimum.run
