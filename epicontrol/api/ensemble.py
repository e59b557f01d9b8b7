"""Find one plan for an ensemble of parameter sets: the least mean cost, with every limit met in each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol.api import assemble, core
from epicontrol.api.joint import Ensemble
from epicontrol.api.result import Result
from epicontrol.api.risk import RiskSearch, TestedPlan
from epicontrol.declare.combine import strip_member_tag
from epicontrol.errors import InputError, MessageKind, SolveError
from epicontrol.futures.draws import describe_future, draw_samples
from epicontrol.futures.members import simulate_within_bounds, without_uncertainty
from epicontrol.futures.outcomes import (
    PEAK_USE,
    Outcomes,
    label_future,
    list_overload_chances,
    measure_outcome,
    tabulate_risk,
    tabulate_risk_from_today,
)
from epicontrol.problem.problem import Problem
from epicontrol.result.data import extend_result, list_messages
from epicontrol.result.frames import sum_prices_over_members
from epicontrol.result.today import name_from_today
from epicontrol.simulation.checks import FULL, LIMIT_TOLERANCE, OBJECTIVE_TOLERANCE, check_trajectory
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.common import prefix_progress_messages
from epicontrol.tables.source import DataFile
from epicontrol.transcription.solution import StartingPoint
from epicontrol.workers import map_in_workers

THIS, NOMINAL = "this plan", "nominal plan"
_GROWTH = 3
_OF_THE_SOLVE = ("status", "method", "solver", "solver_version", "iterations", "timings", "notes")


def solve_ensemble(
    problem: Problem, start: Result | StartingPoint | None, progress: Callable[[str], None]
) -> Result:
    """Optimise one plan for all the parameter sets of [uncertainty] at once, and test it on fresh samples.

    It is compared with the nominal plan, which is the optimum for the scenario's own parameters. The states
    and outcomes are those of the scenario's own parameters, and the costs are expected ones.
    """
    ensemble, alone, warnings = Ensemble(problem), without_uncertainty(problem), []
    search = RiskSearch(ensemble, progress) if problem.scenario.uncertainty.risk else None
    joint = _solve_in_stages(ensemble, start, progress)
    nominal = None
    try:
        nominal = core.solve_without_ensemble(alone, None, prefix_progress_messages(progress, NOMINAL))
    except SolveError as error:
        warnings.append(f"There is no nominal plan to compare with: {error}")
    else:
        joint = _improve_from_rival_policy(
            nominal, joint, ensemble.joint, ensemble.simulate_members, progress
        )
    tested = search.find_plan_within_risk(ensemble, joint) if search else None
    if tested:
        ensemble, joint = tested.ensemble, tested.joint
    plans = {THIS: core.read_result_policy(problem, joint)}
    if nominal is not None:
        own = Simulator(alone.plan.system)
        nominal = _improve_from_rival_policy(
            joint, nominal, alone, lambda each: [simulate_within_bounds(own, each)], progress
        )
        plans[NOMINAL] = core.read_result_policy(problem, nominal)

    progress("replaying each member")
    result = _verify_joint_plan(problem, ensemble, joint, plans[THIS])
    rows = []
    if nominal is not None:
        rows.append(
            ("price_of_safety", problem.system.sign * (result["own_objective"] - nominal.objective), "")
        )
    tables, failures = ensemble.tabulate_members(plans)
    fresh, doubts = _replay_in_fresh_samples(
        ensemble, plans, tested, prefix_progress_messages(progress, "fresh samples")
    )
    tables["risk"] = tabulate_risk(fresh)
    if problem.plan.system.plans_from_today:
        tables |= name_from_today({"risk": tabulate_risk_from_today(fresh)})
    if tested:
        result = extend_result(result, notes=[tested.note], risk=tested.record)
    rows += list_overload_chances(tables["risk"])
    result = extend_result(result, summary=rows, tables=tables, warnings=warnings + failures + doubts)
    if problem.scenario.uncertainty.information:
        result = _add_value_of_information(ensemble, result, plans[THIS], progress)
    return assemble.with_total_time(result, problem)


def simulate_ensemble(problem: Problem, policy: core.PolicyLike | DataFile | None) -> Result:
    """Simulate a given policy, and report its mean cost over the parameter sets of [uncertainty].

    Replaying an ensemble's plan therefore gives that plan's objective.
    """
    ensemble = Ensemble(problem)
    result = core.simulate_without_ensemble(problem, policy)
    chosen = core.read_result_policy(problem, result)
    courses = ensemble.simulate_members(chosen)
    broken = [
        f"A limit is broken with {describe_future(future)} ({check})."
        for future, course in zip(ensemble.futures, courses, strict=True)
        for check in check_trajectory(course.run)
        if not check.passed
    ]
    tables, _ = ensemble.tabulate_members({THIS: chosen})
    return extend_result(ensemble.with_expected_costs(result, courses), tables=tables, warnings=broken)


def _solve_in_stages(
    ensemble: Ensemble, start: Result | StartingPoint | None, progress: Callable[[str], None]
) -> Result:
    """Solve the ensemble. With no `start`, first solve for 3 of its members, then 9, each from the last plan.

    An iteration's cost grows faster than the number of members, so most iterations are best spent on few.
    """
    if start is not None:
        return ensemble.solve(start, progress)
    size, count = _GROWTH, len(ensemble.futures)
    with suppress(SolveError):
        while 2 * size <= count:
            few = ensemble.build_joint_problem(np.linspace(0, count - 1, size).round().astype(int).tolist())
            start = core.solve_without_ensemble(
                few, start, prefix_progress_messages(progress, f"{size} members")
            )
            size *= _GROWTH
    return ensemble.solve(start, progress)


def _improve_from_rival_policy(
    rival: Result,
    current: Result,
    problem: Problem,
    replay: Callable[[Policy], list[EpidemicSeries]],
    progress: Callable[[str], None],
) -> Result:
    """Try to improve the local optimum `current` by solving again from another result's policy, `rival`.

    This is done only if that policy meets the limits and has a better mean objective in the simulations that
    `replay` gives. Returns the better of the two optima.
    """
    sign = problem.system.sign
    # Ignore a rival policy that lies outside this problem's bounds, or fails to simulate or solve.
    with suppress(SolveError, InputError):
        runs = [course.run for course in replay(core.read_result_policy(problem, rival))]
        gain = sign * (current.objective - np.mean([run.objective for run in runs]))
        feasible = max(run.worst_excess for run in runs) <= LIMIT_TOLERANCE
        if feasible and gain > OBJECTIVE_TOLERANCE * abs(current.objective):
            again = core.solve_without_ensemble(problem, replace(rival, _start=None), progress)
            return min(current, again, key=lambda result: sign * result.objective)
    return current


def _add_value_of_information(
    ensemble: Ensemble, result: Result, policy: Policy, progress: Callable[[str], None]
) -> Result:
    """Add what is gained, on average, if each member follows its own best plan in place of the shared one."""
    courses, sign = ensemble.simulate_members(policy)[: ensemble.counted], ensemble.problem.system.sign

    def find_gain(place: int) -> float | str:
        member, shared = ensemble.get_member(place), courses[place]
        try:
            own = core.solve_without_ensemble(member)
        except SolveError as error:
            return f"{describe_future(ensemble.futures[place])} cannot be solved alone: {error}"
        own = _improve_from_rival_policy(result, own, member, lambda _: [shared], lambda _: None)
        # The shared plan is open to each member too, so a loss is only the solver's rounding.
        return max(sign * (shared.run.objective - own.objective), 0.0)

    found = map_in_workers(
        find_gain,
        range(len(courses)),
        report=lambda done: progress(f"{done} of {len(courses)} members alone"),
    )
    gains = [each for each in found if not isinstance(each, str)]
    if failures := [each for each in found if isinstance(each, str)]:
        return extend_result(result, warnings=[f"There is no value of information, as {failures[0]}"])
    rows = []
    for place, (course, gain) in enumerate(zip(courses, gains, strict=True)):
        objective = measure_outcome(course).count_from_today().figures["objective"]
        figures = {"objective": objective, "best_objective": objective - sign * gain, "gain": gain}
        rows.append({"member": place + 1, **label_future(ensemble.futures[place]), **figures})
    return extend_result(
        result,
        summary=[("value_of_information", float(np.mean(gains)), "")],
        tables={"information": pd.DataFrame(rows)},
    )


def _verify_joint_plan(problem: Problem, ensemble: Ensemble, joint: Result, policy: Policy) -> Result:
    """Check the shared policy by simulating each ensemble member alone, and assemble its result.

    The result shows the epidemic under the scenario's own parameter values. Its controls, prices and solver
    details come from `joint`, the solve of all members together.
    """
    courses = ensemble.simulate_members(policy)
    checks = ensemble.check_members(courses, joint.objective)
    if failed := [str(check) for check in checks if not check.passed]:
        raise SolveError(f"the plan fails when each member is replayed alone ({'; '.join(failed)}).")
    own = simulate_within_bounds(Simulator(problem.plan.system), policy)
    result = assemble.assemble_simulated_result(problem, problem.plan, own.run, checks)
    by_member = {check.name for check in check_trajectory(own.run)}
    record = {**result.run, **{key: joint.run[key] for key in _OF_THE_SOLVE}}
    record["checks"] = [
        *(each for each in joint.run["checks"] if each["name"] not in by_member),
        *record["checks"],
    ]
    names = joint.summary["quantity"]
    further = joint.summary[~names.isin(result.summary["quantity"]) & (names.map(strip_member_tag) == names)]
    result = replace(
        result,
        controls=joint.controls,
        prices=sum_prices_over_members(joint.prices),
        optima=joint.optima,
        history=joint.history,
        run=record,
        _start=joint._start,
        _optimum=joint._optimum,
    )
    # Keep only the joint solve's warnings about the solver. The rest describe the sum of all the ensemble's
    # epidemics, which is no real one.
    result = extend_result(
        result, summary=further.values.tolist(), warnings=list_messages(joint, MessageKind.SOLVER)
    )
    return ensemble.with_expected_costs(result, courses)


def _replay_in_fresh_samples(
    ensemble: Ensemble, plans: dict[str, Policy], tested: TestedPlan | None, progress: Callable[[str], None]
) -> tuple[dict[str, Outcomes], list[str]]:
    """Replay each plan with parameter values that it was not optimised for. Returns outcomes and warnings."""
    problem = ensemble.problem
    if tested:
        others = {name: policy for name, policy in plans.items() if name != THIS}
        found = {
            THIS: tested.outcomes,
            **ensemble.replay_in_samples(tested.outcomes.futures, others, progress),
        }
        failures = {place: why for each in found.values() for place, why in each.failures.items()}
        return found, replace(tested.outcomes, failures=failures).warn_of_failures()
    found = ensemble.replay_in_samples(
        draw_samples(problem.scenario, problem.scenario.uncertainty), plans, progress
    )
    warnings = found[THIS].warn_of_failures()
    for name in (cap.name for cap in problem.system.caps if cap.hard):
        use = np.array([each.figures[PEAK_USE + name] for each in found[THIS].found.values()])
        if (use > FULL).any():
            warnings.append(
                f"The plan holds {name} in every member, but exceeds it by up to {use.max() - 1:.1%} in "
                f"{np.mean(use > FULL):.0%} of fresh samples. Set uncertainty.risk to limit that."
            )
    return found, warnings
