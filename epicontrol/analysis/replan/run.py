"""Plan again at set times, in an epidemic whose parameters the planner has wrong."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.replan import account
from epicontrol.analysis.replan.learner import LearningPlanner
from epicontrol.analysis.replan.planner import FAILED, KEPT, LEAST_EXCESS, Planner, PlanReview
from epicontrol.analysis.replan.prior import Prior, build_prior
from epicontrol.analysis.replan.world import ObservedEpidemic, TrueEpidemic, build_surveillance
from epicontrol.api import assemble, core
from epicontrol.api.core import read_result_policy
from epicontrol.api.result import Result
from epicontrol.api.solve import solve_problem
from epicontrol.declare.combine import find_system_mismatch
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError, suggest_word
from epicontrol.futures.draws import SPREAD, Future, choose_ensemble_members, describe_future, format_value
from epicontrol.futures.members import FutureModels, find_influential_parameters, simulate_within_bounds
from epicontrol.futures.outcomes import measure_outcome, replay_policies, tabulate_paths
from epicontrol.present.view import pluralise_unit
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.result.data import extend_result
from epicontrol.result.today import name_from_today
from epicontrol.scenario.analysis_settings import ReplanSettings
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.scenario.settings import is_number
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import simulate_and_check_policy
from epicontrol.simulation.mesh import choose_weeklike_interval
from epicontrol.simulation.policy import Policy, clip_to_bounds
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.job import make_start_from
from epicontrol.solvers.tiers.response import find_controls_with_levels
from epicontrol.solvers.tiers.rules import check_run_with_levels
from epicontrol.transcription.solution import StartingPoint

_MOST_STEPS = 5000
_RISK = 0.05
_FIXED, _BEST_CASE = "fixed plan", "best case (true state seen)"


def replan(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
    every: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """What happens if the scenario is solved again `every` so often (weekly, by default).

    `truth` holds the parameters or data in which the real epidemic differs, such as {"parameters.r0": 3.6}.
    By default it is the member of [uncertainty], or else the one 10% error, that strains the first plan most.
    The planner sees the true state, and never learns the parameters. With the key `replan.signal` it sees
    only those series, late and noisy, and estimates both. The result is the policy that was applied, in the
    true epidemic, and its tables set it beside the fixed plan and perfect foresight.
    """
    report, given = progress or (lambda _: None), load_scenario(scenario, overrides)
    settings = given.settings.replan or ReplanSettings()
    if every is not None and given.settings.replan and is_number(every) and 0 < every < np.inf:
        given = load_scenario(given, {"replan.every": every})
    belief = prepare_problem(_with_planning_solver(given))
    every = (settings.every or choose_weeklike_interval(belief.system)) if every is None else every
    times, uncertainty = _list_review_times(belief, every), given.uncertainty
    signals = build_surveillance(belief, settings, times, every)
    prior = build_prior(given, uncertainty) if signals and uncertainty.names else None
    real = _prepare_true_problem(belief, truth) if truth else None
    first = solve_problem(belief, None, lambda text: report(f"the first plan: {text}"))
    fixed, notes = read_result_policy(belief, first), []
    if real is None:
        worst, reason = _find_worst_future(belief, uncertainty, fixed, report)
        real = _prepare_true_problem(belief, worst)
        notes.append(f"No truth was given, so it is {reason} that strains the fixed plan most.")
    elif uncertainty.names and not signals:
        notes.append("[uncertainty] is not used: the planner believes the scenario's own parameters.")
    system, risk = real.plan.system, settings.risk or _RISK
    if signals:
        if prior is None:
            prior = _guess_prior(belief, fixed, report)
            notes.append(
                "With no [uncertainty], the planner doubts each parameter that moves the states by about "
                f"{SPREAD:.0%}."
            )
        learner = LearningPlanner(belief, fixed, times, signals, prior, risk)
        world = ObservedEpidemic(system, fixed.statics, signals, settings.seed or 0)
        applied, steps = _run_closed_loop(
            learner.planner,
            world,
            times,
            lambda ends: learner.review_plan(world.time, world.get_published_figures(), ends),
            report,
        )
    else:
        applied, steps = _replan_from_true_state(belief, fixed, real, times, report)

    simulator = Simulator(system)
    if signals:
        # Make the simulation stop at each review time, so that the estimates can be compared with the true
        # values there.
        simulator.landmarks = mesh.merge_times(system, simulator.landmarks, times)
    run, checks = simulate_and_check_policy(simulator, clip_to_bounds(simulator.system, applied))
    result = assemble.assemble_simulated_result(
        real, core.adapt_plan_to_policy(real, run.policy), run, checks
    )
    courses = {_FIXED: simulate_within_bounds(simulator, fixed), "replanned": EpidemicSeries(run)}
    warnings, tables, source = _warn_of_troubled_reviews(steps), {}, "the true state"
    record: dict[str, Any] = {"every": every, "method": first.run["method"]}
    if signals and prior:
        source = f"estimates that rest only on {account.describe_signals(signals, system)}"
        steps = steps.merge(learner.tabulate_reviews(), "left", "time")
        estimates = tables["replan_estimates"] = account.with_true_values(
            learner.tabulate_estimates(), prior, real.scenario, run
        )
        tables["replan_observations"] = learner.tabulate_observations()
        notes += [
            *account.describe_learning(estimates, system),
            *account.describe_capacity_margins(steps, risk),
        ]
        warnings += account.warn_of_unreliable_estimates(estimates, steps, system)
        warnings += account.warn_of_exceeded_capacities(courses["replanned"])
        record |= {"signals": list(signals.names), "estimated": list(prior.shapes)}
        try:
            seeing, _ = _replan_from_true_state(
                belief, fixed, real, times, lambda text: report(f"best case: {text}")
            )
            courses[_BEST_CASE] = simulate_within_bounds(simulator, seeing)
            notes.append(
                "The best case sees the whole true state at once, but keeps the scenario's parameters, so a "
                "planner who learns them can beat it."
            )
        except SolveError as error:
            warnings.append(f"There is no best case to compare with: {error}")
    try:
        courses["perfect foresight"] = _solve_with_foresight(real, simulator, list(courses.values()), report)
    except SolveError as error:
        warnings.append(f"There is no plan with perfect foresight to compare with: {error}")
    tables = {**_tabulate_plan_comparison(courses), **tables, "replan_steps": steps}
    believed, true = _list_differing_inputs(belief, real), _list_differing_inputs(real, belief)
    notes.insert(
        0, f"The policy was planned again every {every:g} {pluralise_unit(system.time_unit)} from {source}."
    )
    if true:
        notes[0] += (
            f" The {'fixed plan' if signals else 'planner'} believed {describe_future(believed)}. The truth, "
            f"which this result and its scenario.toml describe, is {describe_future(true)}."
        )
    record |= {"believed": believed, "truth": true}
    result = extend_result(result, tables=tables, notes=notes, warnings=warnings, replan=record)
    return assemble.with_total_time(result, belief)


def _tabulate_plan_comparison(courses: Mapping[str, EpidemicSeries]) -> dict[str, pd.DataFrame]:
    """Tabulate the outcomes and the curves of each way of planning, for comparison."""
    outcomes = {name: measure_outcome(each) for name, each in courses.items()}
    table = pd.DataFrame([{"plan": name, **each.figures} for name, each in outcomes.items()])
    paths = [tabulate_paths(each, plan=name) for name, each in courses.items()]
    tables = {"replan": table, "replan_paths": pd.concat(paths, ignore_index=True)}
    if any(ahead := [each.ahead for each in outcomes.values()]):
        tables |= name_from_today({"replan": table.assign(**pd.DataFrame(ahead))})
    return tables


def _guess_prior(belief: Problem, fixed_policy: Policy, progress: Callable[[str], None]) -> Prior:
    """Build a prior for a scenario with no [uncertainty], by varying each influential parameter up to 10%."""
    if not (ranges := find_influential_parameters(belief, fixed_policy, progress)):
        raise InputError(
            f"{belief.scenario.name}: we found no parameter to learn. Name one in [uncertainty]."
        )
    return build_prior(belief.scenario, Uncertainty(lists=ranges))


def _with_planning_solver(scenario: LoadedScenario) -> LoadedScenario:
    """Return the scenario without [uncertainty], and with shooting as its default solution method.

    Each new plan is warm-started from the last, and shooting is the method that gains most from that. A
    solver or method that the user chose is respected.
    """
    solver = scenario.settings.solver
    method = solver.chosen_method if solver.name or solver.method or solver.executable else "shooting"
    return load_scenario(scenario, {"uncertainty": None, "solver.method": method})


def _list_review_times(belief: Problem, every: Any) -> Array:
    """List the model's start, the times of the reviews, and its end. Refuse what cannot be replanned.

    The reviews are `every` apart, beginning at the first time at which a control is free to be chosen.
    """
    plan, system, name = belief.plan, belief.system, belief.scenario.name
    if not (is_number(every) and 0 < every < np.inf):
        raise InputError(f"every must be a time above 0, not {every!r}.")
    if system.free_horizon is not None:
        raise InputError(f"{name}: replanning needs a fixed horizon, and this one is free.")
    if not plan.free.any():
        raise InputError(f"{name}: every control is fixed, so there is nothing to plan.")
    if system.step and (every < system.step or abs(every / system.step - round(every / system.step)) > 1e-6):
        raise InputError(f"every must be a multiple of the model's time step, {system.step:g}.")
    if (system.until - system.start) / every > _MOST_STEPS:
        raise InputError(f"every is {every:g}, which makes more than {_MOST_STEPS:,} plans.")
    return mesh.merge_times(system, np.arange(plan.first_decision_time, system.until, every))


def _prepare_true_problem(belief: Problem, truth: Mapping[str, Any]) -> Problem:
    """Build the problem with the true values in place of those that the planner believes.

    A key of `truth` with no dot names a parameter.
    """
    keys = {key if "." in key else f"parameters.{key}": value for key, value in truth.items()}
    try:
        if others := [key for key in keys if not key.startswith(("parameters.", "data."))]:
            raise InputError(*(f"{key} is neither a parameter nor a data table." for key in others))
        # Check the names here, because a model with no table of parameters would accept a misspelt one.
        known = belief.scenario.parameters
        for name in (key.split(".")[1] for key in keys if key.startswith("parameters.")):
            if name not in known:
                raise InputError(f"parameters.{name} is unknown. {suggest_word(name, known)}")
        real = prepare_problem(belief.scenario, keys)
    except InputError as error:
        raise InputError(*(f"truth: {each}" for each in error.args)) from None
    if difference := find_system_mismatch(belief.plan.system, real.plan.system, states=True):
        raise InputError(f"truth changes the model's {difference}, so the planner could not read its state.")
    return real


def _find_worst_future(
    belief: Problem, uncertainty: Uncertainty, fixed_policy: Policy, progress: Callable[[str], None]
) -> tuple[Future, str]:
    """Find the parameter values with which the fixed plan uses the most capacity, or else costs the most.

    Also returns a phrase that says where they came from.
    """
    if uncertainty.names:
        futures, called = choose_ensemble_members(uncertainty), "the member of [uncertainty]"
    else:
        drivers = find_influential_parameters(belief, fixed_policy, progress)
        futures = [{name: value} for name, ends in drivers.items() for value in ends]
        called = f"the {SPREAD:.0%} error in one parameter"
    models = FutureModels(belief, dict.fromkeys(name for future in futures for name in future), keep=True)
    if uncertainty.names:
        # Build each model first, so that values in [uncertainty] that the model refuses raise an error. The
        # replay below would silently leave them out.
        for future in futures:
            models(future)
    found = replay_policies(models, futures, {_FIXED: fixed_policy}, progress)[_FIXED].found
    if not found:
        raise InputError(
            f"{belief.scenario.name}: we found no parameter to vary. Say what differs, with truth."
        )
    strains = {
        place: (round(sum(each.peak_uses), 6), belief.system.sign * each.figures["objective"])
        for place, each in found.items()
    }
    return futures[max(strains, key=strains.__getitem__)], called


def _list_differing_inputs(problem: Problem, other: Problem) -> dict[str, str]:
    """List the parameters and data tables in which two problems differ, with the first one's values."""
    own, others = (
        {
            **each.scenario.parameters,
            **{f"data.{key}": file for key, file in each.scenario.settings.data.items()},
        }
        for each in (problem, other)
    )
    return {name: format_value(own.get(name)) for name in own | others if own.get(name) != others.get(name)}


def _replan_from_true_state(
    belief: Problem,
    first_policy: Policy,
    true_problem: Problem,
    review_times: Array,
    progress: Callable[[str], None],
) -> tuple[Policy, pd.DataFrame]:
    """Run the replanning loop with a planner that sees the true state but keeps its own parameters."""
    planner, world = (
        Planner(belief, first_policy, review_times),
        TrueEpidemic(true_problem.plan.system, first_policy.statics),
    )

    def hold_review(next_review: float) -> PlanReview:
        return planner.update_plan(world.take_snapshot(planner.policy), next_review)

    return _run_closed_loop(planner, world, review_times, hold_review, progress)


def _run_closed_loop(
    planner: Planner,
    world: TrueEpidemic,
    review_times: Array,
    hold_review: Callable[[float], PlanReview],
    progress: Callable[[str], None],
) -> tuple[Policy, pd.DataFrame]:
    """Alternate between reviewing the plan and advancing the true epidemic to the next review.

    Returns the policy that was applied, and a row for each review. `hold_review` is given the time of the
    next.
    """
    system, rows = world.system, []
    for begins, ends in pairwise(review_times.tolist()):
        progress(f"{system.time_unit} {begins:g} of {system.until:g}")
        rows.append(hold_review(ends))
        world.advance(planner.policy, ends)
    tried = [row for row in rows if row.status != KEPT]
    if tried and all(row.status == FAILED for row in tried):
        raise SolveError(f"every step of replanning failed. The first: {tried[0].message}")
    return planner.policy, pd.DataFrame(rows)


def _solve_with_foresight(
    true_problem: Problem, simulator: Simulator, rivals: list[EpidemicSeries], progress: Callable[[str], None]
) -> EpidemicSeries:
    """Simulate the best policy for a planner who knows the true parameters from the start.

    Optima are local, so the best of the `rivals` that keep the limits is a second start, if it is cheaper.
    If it stays the cheaper, it is the answer, since foresight could have followed it.
    """

    def report_progress(text: str) -> None:
        progress(f"perfect foresight: {text}")

    def measure_cost(course: EpidemicSeries) -> float:
        return course.system.sign * course.run.objective

    def solve_from(start: StartingPoint | None) -> EpidemicSeries:
        result = solve_problem(true_problem, start, report_progress)
        return simulate_within_bounds(simulator, read_result_policy(true_problem, result))

    levers = find_controls_with_levels(true_problem.plan)
    feasible = [
        course
        for course in rivals
        if all(check.passed for check in check_run_with_levels(true_problem.plan, levers, course.run))
    ]
    if not feasible:
        return solve_from(None)
    rival = min(feasible, key=measure_cost)
    try:
        first = solve_from(None)
    except SolveError:
        return min(solve_from(make_start_from(rival.run, near=True)), rival, key=measure_cost)
    if measure_cost(first) <= measure_cost(rival):
        return first
    with suppress(SolveError):
        return min(solve_from(make_start_from(rival.run, near=True)), rival, key=measure_cost)
    return rival


def _warn_of_troubled_reviews(steps: pd.DataFrame) -> list[str]:
    """Warn of the reviews that found no plan, and of those that could no longer meet a hard cap."""
    warnings = []
    if len(failed := steps[steps["status"] == FAILED]):
        warnings.append(
            f"{len(failed)} of {len(steps)} steps found no plan, and the one before stayed in force. "
            f"The first, at time {failed['time'].iloc[0]:g}: {failed['message'].iloc[0]}"
        )
    if len(over := steps[steps["status"] == LEAST_EXCESS]):
        warnings.append(
            f"At {len(over)} of {len(steps)} steps, first at time {over['time'].iloc[0]:g}, a hard cap could "
            "no longer be met, and the plan aimed at the least excess. No objective counts that excess."
        )
    return warnings
