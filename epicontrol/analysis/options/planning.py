"""Turn an option into a checked result, optimising what follows its measures if it asks for that."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from epicontrol.analysis.options.measures import Option, make_option_policy
from epicontrol.api import core
from epicontrol.api.onward import list_decision_times, make_past_overrides, make_strongest_policy
from epicontrol.api.result import Result
from epicontrol.api.solve import simulate_problem, solve_problem
from epicontrol.declare.combine import with_priced_excess
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.futures.members import simulate_within_bounds, without_uncertainty
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.result import frames
from epicontrol.result.data import extend_result
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator
from epicontrol.solvers.tiers.response import find_controls_with_levels
from epicontrol.solvers.tiers.rules import check_level_rules

_OF_THE_SOLVE = ("method", "solver", "solver_version", "iterations")
_EXCESS_WEIGHT = 1000
"""Twice a cap's load for a thousandth of the time that is left then costs as much as the whole plan."""


@dataclass(frozen=True)
class PlannedOption:
    """An option with its whole policy and that policy's simulation, or else the reason that it has none."""

    option: Option
    policy: Policy | None = None
    result: Result | None = None
    failure: str = ""
    remarks: dict[str, float | bool] = field(default_factory=dict)
    """`strongest_until` is the time until which the strongest measures are held, as a cap is out of reach.
    `least_excess` says that no plan was found within the caps, so that their excess was made small."""


def plan_option(problem: Problem, option: Option, progress: Callable[[str], None]) -> PlannedOption:
    """Make an option's policy and simulate it. A solve that fails is recorded, and raises no error."""
    policy = make_option_policy(problem, option)
    try:
        if option.then != "optimise" or option.end >= problem.system.until:
            return PlannedOption(option, policy, simulate_policy(problem, policy))
        later = start_later(problem, policy, option.end)
        onward = wait_for_relief(later, find_relief_time(later.plan))
        solved, is_soft = solve_or_least_excess(onward, lambda step: progress(f"{option.name}: {step}"))
        return finish_option(problem, option, solved, onward.plan.today, is_soft)
    except SolveError as error:
        return PlannedOption(option, failure=str(error))
    except InputError as error:
        place = problem.scenario.locate_key(f"options.{option.name}")
        raise InputError(*(f"{place}: {each}" for each in error.args)) from None


def finish_option(
    problem: Problem, option: Option, solved: Result, since: float, is_soft: bool
) -> PlannedOption:
    """Simulate, from the real today, the policy of a solve that was free to choose only from `since`."""
    policy = core.read_result_policy(problem, solved)
    result = simulate_policy(problem, policy)
    record = {key: solved.run[key] for key in _OF_THE_SOLVE}
    if all(check["passed"] for check in result.run["checks"]):
        record["status"] = "verified"
    remarks: dict[str, float | bool] = {"strongest_until": since} if since > option.end + 1e-9 else {}
    if is_soft:
        remarks["least_excess"] = True
    else:
        result = replace(result, prices=frames.sum_prices_over_members(solved.prices))
    return PlannedOption(option, policy, extend_result(result, **record), remarks=remarks)


def simulate_policy(problem: Problem, policy: Policy) -> Result:
    return simulate_problem(
        problem, frames.tabulate_controls(core.adapt_plan_to_policy(problem, policy), policy)
    )


def start_later(problem: Problem, policy: Policy, time: float) -> Problem:
    """The problem in which this policy is followed until `time`, and is free only from then."""
    if time <= problem.plan.today:
        return problem
    return prepare_problem(
        problem.scenario, make_past_overrides(problem.plan.system, policy, time), solving=True
    )


def find_relief_time(plan: Plan) -> float:
    """The first time from which the strongest measures, taken from today, keep every hard cap."""
    system, caps = plan.system, {cap.key for cap in plan.system.caps}
    run = Simulator(system)(make_strongest_policy(plan))
    excess = run.excess[[limit.name in caps for limit in system.limits]]
    over = run.times[(excess > LIMIT_TOLERANCE).any(axis=0) & (run.times < system.until)]
    later = [time for time in list_decision_times(plan).tolist() if time > over.max(initial=-np.inf)]
    return later[0] if len(over) and later else plan.today


def wait_for_relief(problem: Problem, time: float) -> Problem:
    """Hold the strongest measures until `time`, unless a budget or another limit forbids that."""
    plan, system = problem.plan, problem.plan.system
    if time <= plan.today:
        return problem
    strongest, resting = make_strongest_policy(plan), plan.make_resting_policy()
    values = np.where(mesh.find_midpoints(plan.edges) < time, strongest.values, resting.values)
    course = simulate_within_bounds(Simulator(system), replace(strongest, values=values))
    on_people = {cap.key for cap in course.caps_on_people}
    for limit, excess in zip(system.limits, course.run.excess, strict=True):
        applies = course.run.times < time if limit.at is None else limit.name.startswith("controls.")
        if limit.name not in on_people and ((excess > LIMIT_TOLERANCE) & applies).any():
            return problem
    return start_later(problem, strongest, time)


def solve_or_least_excess(problem: Problem, progress: Callable[[str], None]) -> tuple[Result, bool]:
    """Solve the problem or, if its caps cannot be kept, make their excess small and say so."""
    try:
        return solve_problem(problem, progress=progress), False
    except InfeasibleError:
        plan = problem.plan
        size = np.abs(Simulator(plan.system)(make_strongest_policy(plan)).weighted_costs).sum() or 1.0
        soft = with_priced_excess(plan.system, _EXCESS_WEIGHT * size / (plan.system.horizon - plan.today))
        if soft is plan.system:
            raise
    soft = replace(soft, declaration=None)
    problem = replace(without_uncertainty(problem), system=soft, plan=replace(plan, system=soft))
    return solve_problem(problem, progress=progress), True


def list_broken_rules(plan: Plan, policy: Policy, simulated: Result) -> list[tuple[str, str]]:
    """List each control and setting, such as its budget, that a policy does not keep from today."""
    edges = mesh.merge_times(plan.system, plan.edges, policy.edges)
    values, columns = (
        policy.with_edges(edges).values,
        mesh.find_intervals(plan.edges, mesh.find_midpoints(edges)),
    )
    of_levels = check_level_rules(plan, find_controls_with_levels(plan), policy)
    failed = [each["name"] for each in simulated.run["checks"] if not each["passed"]]
    failed += [each.name for each in of_levels if not each.passed]
    broken = []
    for row, lever in enumerate(plan.levers):
        own, is_free = values[list(lever.channels)], plan.free[row, columns]
        slack = LIMIT_TOLERANCE * np.abs(own).max()
        is_outside = (own < plan.lower[row, columns] - slack) | (own > plan.upper[row, columns] + slack)
        if is_outside[:, is_free].any():
            broken.append((lever.name, "bounds"))
        steps = np.abs(np.diff(own))[:, is_free[1:]]
        if lever.settings.max_change and (steps > lever.settings.max_change * lever.interval + slack).any():
            broken.append((lever.name, "max_change"))
        for key in ("budget", "levels", "min_duration"):
            if any(f"controls.{lever.name}.{key}" in text for text in failed):
                broken.append((lever.name, key))
    return list(dict.fromkeys(broken))
