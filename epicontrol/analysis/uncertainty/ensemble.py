"""One plan for many futures: the least expected cost, with every limit met in every member."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol.analysis.uncertainty import futures, outcomes, variants
from epicontrol.analysis.uncertainty.members import Members
from epicontrol.analysis.uncertainty.replays import Replays
from epicontrol.analysis.uncertainty.risk import Held, RiskSearch
from epicontrol.api import assemble, core
from epicontrol.api.result import Result
from epicontrol.declare.combine import member_key
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.simulation.checks import FULL, LIMIT_TOLERANCE, OBJECTIVE_TOLERANCE, check_trajectory
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.common import prefixed
from epicontrol.transcription.solution import Start

THIS, NOMINAL = "this plan", "nominal plan"
_GROWTH = 3
_OF_THE_SOLVE = ("status", "method", "solver", "solver_version", "iterations", "timings", "notes")


def solve_ensemble(problem: Problem, start: Result | Start | None, progress: Callable[[str], None]) -> Result:
    """The states and outcomes are those of the scenario's own parameters; the costs are expected ones."""
    members, alone, warnings = Members(problem), variants.certain(problem), []
    replays, allowed = Replays(problem, progress), problem.scenario.uncertainty.risk
    search = RiskSearch(problem, replays, progress) if allowed else None
    joint, nominal, plans = _solved(members, start, progress), None, {}
    try:
        nominal = core.solve_problem(alone, None, prefixed(progress, NOMINAL))
    except SolveError as error:
        warnings.append(f"There is no nominal plan to compare with: {error}")
    else:
        joint = _no_worse_than(nominal, joint, members.joint, members.courses, progress)
    held = search.hold(members, joint) if search else None
    if held:
        members, joint = held.members, held.joint
    if nominal is not None:
        own = Simulator(alone.plan.system)
        nominal = _no_worse_than(joint, nominal, alone, lambda each: [variants.followed(own, each)], progress)
        plans = {NOMINAL: variants.policy_of(problem, nominal)}
    plans = {THIS: variants.policy_of(problem, joint), **plans}

    progress("replaying each member")
    result = _verified(problem, members, joint, plans[THIS])
    rows = []
    if nominal is not None:
        rows.append(
            ("price_of_safety", problem.system.sign * (result["own_objective"] - nominal.objective), "")
        )
    tables, lost = members.tables(plans)
    risk, risk_warnings = _fresh_risk(problem, plans, held, replays)
    rows += [(name, risk[name][0], "fraction") for name in risk if name.startswith(outcomes.CHANCE_OVER)]
    result = replace(result, summary=frames.frame("summary", [*result.summary.values.tolist(), *rows]))
    timings = {**result.run["timings"], "total": time.perf_counter() - problem.began}
    if held:
        result = outcomes.extended(result, {}, [held.note], risk=held.record)
    return outcomes.extended(
        result, {**tables, "risk": risk}, [], warnings + lost + risk_warnings, timings=timings
    )


def simulate_ensemble(problem: Problem, policy: core.PolicyLike | None) -> Result:
    """A given policy with its expected cost, so that replaying a plan gives the plan's objective."""
    members = Members(problem)
    result = core.simulate_problem(problem, policy)
    chosen = variants.policy_of(problem, result)
    courses = members.courses(chosen)
    broken = [
        f"A limit is broken with {futures.described(future)} ({check})."
        for future, course in zip(members.futures, courses, strict=True)
        for check in check_trajectory(course.run)
        if not check.passed
    ]
    return outcomes.extended(members.expected(result, courses), members.tables({THIS: chosen})[0], [], broken)


def _solved(members: Members, start: Result | Start | None, progress: Callable[[str], None]) -> Result:
    """Without a start, solve for 3 members, then 9, and so on, each from the plan before.

    An iteration's cost grows faster than the members, so most iterations are best spent on few of them.
    """
    size, count = _GROWTH, len(members.futures) if start is None else 0
    with suppress(SolveError):
        while 2 * size <= count:
            few = members.joined(np.linspace(0, count - 1, size).round().astype(int).tolist())
            start = core.solve_problem(few, start, prefixed(progress, f"{size} members"))
            size *= _GROWTH
    return members.solved(start, progress)


def _no_worse_than(
    rival: Result,
    found: Result,
    problem: Problem,
    replay: Callable[[Policy], list[EpidemicSeries]],
    progress: Callable[[str], None],
) -> Result:
    """Optima are local. If another problem's policy beats this one's own, solve again from there."""
    sign = problem.system.sign
    # A policy outside this problem's bounds is no rival.
    with suppress(SolveError, InputError):
        runs = [course.run for course in replay(variants.policy_of(problem, rival))]
        gain = sign * (found.objective - np.mean([run.objective for run in runs]))
        feasible = max(run.worst_excess for run in runs) <= LIMIT_TOLERANCE
        if feasible and gain > OBJECTIVE_TOLERANCE * abs(found.objective):
            again = core.solve_problem(problem, replace(rival, _start=None), progress)
            return min(found, again, key=lambda result: sign * result.objective)
    return found


def _verified(problem: Problem, members: Members, joint: Result, policy: Policy) -> Result:
    """The joint plan as a result for the scenario's own parameters, once it is checked in each member."""
    courses = members.courses(policy)
    checks = members.checks(courses, joint.objective)
    if failed := [str(check) for check in checks if not check.passed]:
        raise SolveError(f"the plan fails when each member is replayed alone ({'; '.join(failed)}).")
    own = variants.followed(Simulator(problem.plan.system), policy)
    result = assemble.simulated(problem, problem.plan, own.run, checks)
    by_member = {check.name for check in check_trajectory(own.run)}
    record = {**result.run, **{key: joint.run[key] for key in _OF_THE_SOLVE}}
    record["checks"] = [
        *(each for each in joint.run["checks"] if each["name"] not in by_member),
        *record["checks"],
    ]
    # The joint solve's other warnings are about its epidemic, which is the sum of all members.
    about_solver = [each for each in joint.warnings if each.startswith(f"{joint.run['solver']} ")]
    record["warnings"] = [*record["warnings"], *about_solver]
    known = joint.summary["quantity"].isin(result.summary["quantity"])
    further = joint.summary[~known & (joint.summary["quantity"].map(member_key) == joint.summary["quantity"])]
    # A limit's worth is that of raising it in every member at once.
    prices = joint.prices.assign(limit=joint.prices["limit"].map(member_key))
    prices = prices.groupby(["limit", "group", "unit"], sort=False, as_index=False).sum()[prices.columns]
    result = replace(
        result,
        summary=pd.concat([result.summary, further], ignore_index=True),
        controls=joint.controls,
        prices=prices,
        optima=joint.optima,
        history=joint.history,
        run=record,
        _start=joint._start,
        _optimum=joint._optimum,
    )
    return members.expected(result, courses)


def _fresh_risk(
    problem: Problem, plans: dict[str, Policy], held: Held | None, replays: Replays
) -> tuple[pd.DataFrame, list[str]]:
    """How each plan fares in futures that it was not made for, and warnings."""
    scenario, others = problem.scenario, {name: plans[name] for name in plans if not held or name != THIS}
    fresh = held.samples if held else futures.samples(scenario, scenario.uncertainty)
    replayed = replays(fresh, others, "fresh sample")
    found: dict[str, list[outcomes.Outcome]] = {name: [] for name in plans}
    lost = []
    for at, rest in enumerate(replayed):
        row = {name: rest if isinstance(rest, str) else rest[name] for name in others}
        row |= {THIS: held.replays[at]} if held else {}
        lost += [each for each in row.values() if isinstance(each, str)][:1]
        for name, each in row.items():
            found[name] += [] if isinstance(each, str) else [each.outcome]
    warnings = outcomes.left_out(lost, len(fresh))
    hard = [cap.name for cap in problem.system.caps if cap.hard]
    for name in hard if found[THIS] and not held else ():
        use = np.array([each[outcomes.PEAK_USE + name] for each in found[THIS]])
        if use.max() > FULL:
            warnings.append(
                f"The plan holds {name} in every member, but exceeds it by up to {use.max() - 1:.1%} in "
                f"{np.mean(use > FULL):.0%} of fresh samples. Set uncertainty.risk to limit that."
            )
    return outcomes.risk(found), warnings
