"""One plan for many futures: the least expected cost, with every limit met in every member."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epicontrol import api
from epicontrol.analysis import uncertainty as futures
from epicontrol.analysis import uncertainty_outcomes as outcomes
from epicontrol.declare.build import explaining
from epicontrol.declare.combine import member_key, stacked
from epicontrol.discretise.plan import Plan, make_plan
from epicontrol.discretise.policy import Policy, idle_policy
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.problem import Problem
from epicontrol.result import assemble, frames
from epicontrol.result.result import Result
from epicontrol.solvers.job import Job, Optimum
from epicontrol.solvers.optimise import optimise
from epicontrol.verify.checks import Check, check_objective, check_trajectory
from epicontrol.verify.course import Course
from epicontrol.verify.replay import Simulator

_THIS, _NOMINAL = "this plan", "nominal plan"


@dataclass(frozen=True)
class _Member:
    future: futures.Future
    problem: Problem
    simulator: Simulator


def solve_ensemble(problem: Problem, start: Result | None, progress: Callable[[str], None]) -> Result:
    members = _members(problem)
    with explaining(problem.scenario):
        plan = make_plan(
            stacked([member.problem.system for member in members]), problem.scenario._settings.controls
        )
        job = Job(plan, problem.scenario._settings.solver, progress)
        optimum = _optimum(job, start, members)
    progress("replaying each member")
    policy, simulator = optimum.run.policy, Simulator(problem.plan.system)
    courses = [Course(member.simulator(policy)) for member in members]
    checks = _checks(optimum, courses, job.typical_cost)
    if failed := [str(check) for check in checks if not check.passed]:
        raise SolveError(f"the plan fails when each member is replayed alone ({'; '.join(failed)}).")

    own = outcomes.followed(simulator, policy)
    solution = replace(optimum.solution, prices=_prices(problem.plan, plan, optimum))
    shared = replace(problem, plan=replace(plan, system=problem.plan.system))
    result = assemble.optimised(shared, Optimum(solution, own.run, checks), job.route.method)
    result = _with_expectations(replace(result, costates=frames.frame("costates")), members, courses)
    result = _beside_nominal(result, problem, members, own, progress)
    timings = {**result.run["timings"], "total": time.perf_counter() - problem.began}
    return outcomes.extended(result, {}, timings=timings)


def simulate_ensemble(problem: Problem, policy: api.PolicyLike | None) -> Result:
    """A given policy's outcome with its expected cost, so that it reads like the result of `solve_ensemble`."""
    members, result = _members(problem), api.simulate_problem(problem, policy)
    courses = []
    for member in members:
        chosen = member.problem.plan.resting()
        if policy is not None:
            chosen = api.policy_from(problem.plan, result, problem.plan.resting())
        courses.append(outcomes.followed(member.simulator, chosen))
    broken = [
        f"A limit is broken with {outcomes.described(member.future)} ({check})."
        for member, course in zip(members, courses, strict=True)
        for check in check_trajectory(course.run)
        if not check.passed
    ]
    return outcomes.extended(_with_expectations(result, members, courses), {}, warnings=broken)


def _members(problem: Problem) -> list[_Member]:
    if problem.modified:
        raise InputError(
            "[uncertainty] builds the model again for each member, which would lose the changes made in "
            "Python. Make them in the model's build()."
        )
    chosen = futures.members(futures.uncertainty_of(problem.scenario))
    problems = [outcomes.variant(problem, future) for future in chosen]
    return [_Member(*pair, Simulator(pair[1].plan.system)) for pair in zip(chosen, problems, strict=True)]


def _optimum(job: Job, start: Result | None, members: list[_Member]) -> Optimum:
    try:
        return optimise(job, None if start is None else api._warm_start(job, start))
    except InfeasibleError as error:
        message, smallest = str(error), {}
        for number, member in enumerate(members, 1):
            message = message.replace(f"[member {number}]", f" (with {outcomes.described(member.future)})")
        for key, value in error.smallest.items():
            smallest[member_key(key)] = max(value, smallest.get(member_key(key), value))
        raise InfeasibleError(message, smallest) from None


def _checks(optimum: Optimum, courses: list[Course], typical_cost: float) -> list[Check]:
    """From each member's own simulation, which knows nothing of the stacked system."""
    runs = [course.run for course in courses]
    worst: dict[str, Check] = {}
    for check in (check for run in runs for check in check_trajectory(run)):
        if check.name not in worst or not check.value <= worst[check.name].value:
            worst[check.name] = check
    mean = check_objective(optimum.run, float(np.mean([run.objective for run in runs])), typical_cost)
    return [
        *(check for check in optimum.checks if check.kind == "objective"),
        replace(mean, name="difference between the expected cost and the mean of the members replayed alone"),
        *(replace(check, name=f"{check.name}, in the worst member") for check in worst.values()),
    ]


def _prices(own: Plan, plan: Plan, optimum: Optimum) -> np.ndarray:
    """The worth of raising a limit in every member at once."""
    keys = np.array([f"{member_key(price.key)} {price.group}" for price in plan.system.prices])
    values = optimum.solution.prices
    return np.array([values[keys == f"{price.key} {price.group}"].sum() for price in own.system.prices])


def _with_expectations(result: Result, members: list[_Member], courses: list[Course]) -> Result:
    """The objective and its parts as means over the members. The rest stays that of the own parameters."""
    baseline = result.baseline_summary
    try:
        idle = [
            outcomes.followed(
                each.simulator, replace(idle_policy(each.simulator.system), statics=course.run.policy.statics)
            )
            for each, course in zip(members, courses, strict=True)
        ]
        baseline = _expected(baseline, members, idle)
    except SolveError:
        baseline = baseline[~_is_cost(baseline)]
    table = outcomes.with_columns([each.future for each in members], list(map(outcomes.outcome, courses)))
    table.insert(0, "member", range(1, len(table) + 1))
    note = (
        f"The objective and its parts are means over {len(members)} members. The states and the other "
        "figures are for the scenario's own parameters, as is nominal_objective."
    )
    result = replace(result, summary=_expected(result.summary, members, courses), baseline_summary=baseline)
    return outcomes.extended(result, {"members": table}, [note])


def _is_cost(summary: pd.DataFrame) -> pd.Series:
    return summary["quantity"].astype(str).str.match(r"objective$|cost_|unweighted_")


def _expected(summary: pd.DataFrame, members: list[_Member], courses: list[Course]) -> pd.DataFrame:
    if summary.empty:
        return summary
    each = [frames.summary(course, one.problem.plan) for one, course in zip(members, courses, strict=True)]
    means = pd.concat(each).groupby("quantity")["value"].sum() / len(each)
    values = summary["quantity"].map(means).fillna(0.0).where(_is_cost(summary), summary["value"])
    nominal = summary.loc[summary["quantity"] == "objective", "value"].iloc[0]
    return _with_row(summary.assign(value=values), "nominal_objective", nominal)


def _with_row(summary: pd.DataFrame, quantity: str, value: float, unit: str = "") -> pd.DataFrame:
    return frames.frame("summary", [*summary.itertuples(index=False, name=None), (quantity, value, unit)])


def _beside_nominal(
    result: Result, problem: Problem, members: list[_Member], own: Course, progress: Callable[[str], None]
) -> Result:
    """Add the plan for the scenario's own parameters alone, and how both fare in members and fresh samples."""
    plans, summary, warnings = {_THIS: own.run.policy}, result.summary, []
    try:
        alone = api.solve_problem(
            outcomes.certain(problem), None, lambda text: progress(f"{_NOMINAL}: {text}")
        )
    except SolveError as error:
        warnings.append(f"There is no nominal plan to compare with: {error}")
    else:
        plans[_NOMINAL] = api.policy_from(problem.plan, alone, problem.plan.resting())
        price = own.system.sign * (own.run.objective - alone.objective)
        summary = _with_row(summary, "price_of_safety", price)

    courses, rows = {}, []
    for name, policy in plans.items():
        for number, member in enumerate(members, 1):
            try:
                course = courses[f"{name}: member {number}"] = outcomes.followed(member.simulator, policy)
            except SolveError as error:
                warnings.append(f"The {name} cannot be replayed in member {number}: {error}")
                continue
            rows.append((member.future, {"plan": name, "member": number, **outcomes.outcome(course)}))
    table = outcomes.with_columns(*zip(*rows, strict=True))
    table = table[["plan", "member", *table.columns.drop(["plan", "member"])]]
    risk, doubts = _fresh_risk(problem, plans, progress)
    tables = {"members": table, "member_paths": outcomes.paths(courses), "risk": risk}
    return outcomes.extended(replace(result, summary=summary), tables, warnings=warnings + doubts)


def _fresh_risk(
    problem: Problem, plans: dict[str, Policy], progress: Callable[[str], None]
) -> tuple[pd.DataFrame, list[str]]:
    fresh = futures.samples(problem.scenario, futures.uncertainty_of(problem.scenario))
    found: dict[str, list[outcomes.Outcome]] = {name: [] for name in plans}
    lost = []
    for number, future in enumerate(fresh, 1):
        progress(f"fresh sample {number} of {len(fresh)}")
        try:
            simulator = Simulator(outcomes.variant(problem, future).plan.system)
            both = {name: outcomes.followed(simulator, policy) for name, policy in plans.items()}
        except (InputError, SolveError) as error:
            lost.append(str(error))
            continue
        for name, course in both.items():
            found[name].append(outcomes.outcome(course))
    risk = outcomes.risk(found)
    warnings = (
        [f"{len(lost)} of {len(fresh)} fresh samples are left out. The first: {lost[0]}"] if lost else []
    )
    hard = [outcomes.cap_name(cap) for cap in problem.system.caps if cap.hard and len(risk)]
    warnings += [
        f"The plan exceeds {name} in {chance:.0%} of fresh samples. More members, or wider ones, lower that."
        for name in hard
        if (chance := risk[f"chance_over_{name}"].iloc[0])
    ]
    return risk, warnings
