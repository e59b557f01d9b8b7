"""Put a checked trajectory together as a `Result`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from epicontrol._version import VERSION
from epicontrol.api.result import Result
from epicontrol.audit.audit import audit_trajectory
from epicontrol.declare.system import Cap, System
from epicontrol.errors import MessageKind, SolveError, mark_message
from epicontrol.problem.alert import find_levers
from epicontrol.problem.past import with_past
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem
from epicontrol.problem.sequel import PostHorizonSimulator
from epicontrol.result import aftermath, frames
from epicontrol.result.data import FORMAT_VERSION, KINDS, extend_result
from epicontrol.result.savings import tabulate_savings
from epicontrol.result.today import name_from_today
from epicontrol.result.warnings import collect_warnings
from epicontrol.scenario.bundle import pack_scenario
from epicontrol.simulation.checks import Check, check_trajectory, require_model_checks_pass
from epicontrol.simulation.labels import RT
from epicontrol.simulation.policy import convert_to_real_time, evaluate_control_bounds, make_idle_policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.reproduction import NextGeneration
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.findings import Findings

_MODIFIED = "The model was changed in Python, so scenario.toml alone cannot repeat this result."
_LOCAL = "This is a local optimum. Set solver.starts above 1 to search for better ones."
_SURVEYED = (
    "This is the best optimum found from the usual start and {} simple policies. Set solver.starts above 1 "
    "for a slower, more thorough search."
)


def assemble_simulated_result(
    problem: Problem, plan: Plan, run: Trajectory, checks: Sequence[Check], status: str = "simulated"
) -> Result:
    """Assemble the `Result` of a checked simulation, with its baseline, aftermath and warnings.

    `plan` gives the groups and intervals by which the controls are tabulated.
    """
    scenario, system, course = problem.scenario, run.system, EpidemicSeries(run)
    checks = [*checks, *audit_trajectory(run)]
    warnings = [_MODIFIED] if problem.modified else []
    warnings += [*problem.warnings, *collect_warnings(course)]
    # A broken capacity already has a warning of its own, so it is left out of the next ones.
    capped = {cap.key for cap in system.caps}
    warnings += [
        f"A limit is broken ({check})." for check in checks if not check.passed and check.limit not in capped
    ]
    baseline = _simulate_no_intervention(run)
    if baseline is None:
        warnings.append(
            "There is no comparison with no intervention, because that simulation fails its checks."
        )
    assess = _make_aftermath_assessor(problem, course)
    later = assess(course)
    baseline_later = assess(baseline if later.rows else None)
    generations = _find_next_generation(system)
    study = scenario.study
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "epicontrol_version": VERSION,
        "scenario": scenario.name,
        "description": scenario.settings.description,
        "study": None if study.code or not study.name else study.name.partition(".")[0],
        "status": status,
        "modified_in_python": problem.modified,
        "method": None,
        "solver": None,
        "solver_version": None,
        "iterations": 0,
        "timings": {"build": problem.seconds, "solver": 0.0, "total": problem.elapsed},
        "checks": [
            {
                "name": each.name,
                "value": float(each.value),
                "tolerance": each.tolerance,
                "passed": each.passed,
            }
            for each in checks
        ],
        "warnings": [*later.warnings, *warnings],
        "notes": [*problem.notes, *later.notes],
        KINDS: {},
        "start_date": scenario.start_date and scenario.start_date.isoformat(),
        "time_unit": system.time_unit,
        "people_per_unit": system.persons,
        "layout": _describe_model_for_figures(plan, course.caps_on_people) | _find_end_times(run),
    }
    if generations:
        record["layout"]["series"][RT] = {"label": "reproduction number, Rt", "unit": "", "role": "derived"}
    if study.cost_effectiveness:
        record["cost_effectiveness"] = study.cost_effectiveness
    tables = aftermath.tabulate_aftermath(later, baseline_later)
    if study.doses and later.curves:
        tables |= tabulate_savings(plan, course, study.doses, assess)
    if system.plans_from_today:
        record["layout"]["today"] = system.today
        tables |= _tabulate_from_today(plan, (course, later), (baseline, baseline_later), assess, generations)
    return Result(
        summary=frames.tabulate_summary(course, plan, later.rows),
        controls=frames.tabulate_controls(plan, run.policy),
        states=frames.tabulate_states(course, generations),
        baseline_summary=frames.make_result_table("summary")
        if baseline is None
        else frames.tabulate_summary(baseline, plan, baseline_later.rows),
        baseline_states=frames.make_result_table("states")
        if baseline is None
        else frames.tabulate_states(baseline, generations),
        prices=frames.make_result_table("prices"),
        costates=frames.make_result_table("costates"),
        optima=frames.make_result_table("optima"),
        history=frames.make_result_table("history"),
        assumptions=frames.tabulate_assumptions(scenario),
        run=record,
        tables=tables,
        _inputs=pack_scenario(scenario) if study.name else {},
        _scenario=scenario if study.name else None,
    )


def assemble_optimised_result(problem: Problem, found: Findings) -> Result:
    """Assemble the `Result` of a verified optimum, with its prices, costates and what the search found."""
    optimum = found.best
    solution, run = optimum.solution, optimum.solution.run
    about_solver = list(run.warnings)
    if run.loose:
        about_solver.append(f'{run.solver} stopped at its looser, "acceptable" tolerance.')
    warnings: list[str] = [mark_message(MessageKind.SOLVER, each) for each in about_solver]
    if not solution.has_multipliers:
        warnings.append(
            f"There are no prices, because {run.solver} returns no multipliers. Ipopt gives them."
        )
    notes = [] if found.optima else [_LOCAL]
    if found.surveyed:
        notes = [_SURVEYED.format(found.surveyed)]
    result = assemble_simulated_result(problem, problem.plan, optimum.run, optimum.checks, "verified")
    result = extend_result(
        result,
        notes=notes,
        warnings=warnings + _warn_if_past_changes(problem.plan, optimum.run),
        method=optimum.method,
        solver=run.solver,
        solver_version=run.version,
        iterations=run.iterations,
        timings={**result.run["timings"], "solver": run.seconds},
    )
    if found.alternative is not None:
        result = _add_alternative(problem, result, found.alternative)
    listed = found.optima or [(optimum.run.objective, 1, "default")]
    return replace(
        result,
        prices=frames.tabulate_prices(problem.plan.system, solution.prices),
        costates=frames.tabulate_costates(solution),
        optima=frames.make_result_table("optima", ((rank, *row) for rank, row in enumerate(listed, 1))),
        history=frames.make_result_table(
            "history", enumerate(np.array(run.history) / solution.formulation.cost_scale)
        ),
        _start=solution.as_start(),
        _optimum=optimum,
    )


def _add_alternative(problem: Problem, result: Result, run: Trajectory) -> Result:
    """Add the controls and the summary of a quite different plan, if it passes every check."""
    if not all(check.passed for check in (*check_trajectory(run), *audit_trajectory(run))):
        return result
    course = EpidemicSeries(run)
    later = _make_aftermath_assessor(problem, course)(course)
    tables = {
        "alternative": frames.tabulate_controls(problem.plan, run.policy),
        "alternative_summary": frames.tabulate_summary(course, problem.plan, later.rows),
    }
    if run.system.plans_from_today:
        ahead = frames.tabulate_summary(course, problem.plan, later.rows, from_today=True)
        tables |= name_from_today({"alternative_summary": ahead})
    gap = max(abs(run.objective / result.objective - 1) if result.objective else 0.0, 0.001)
    note = (
        f"A quite different plan is within {gap:.1%} of this one on the objective. If this result is saved "
        "by itself, that plan is in alternative.csv."
    )
    return extend_result(result, tables=tables, notes=[note])


def with_total_time(result: Result, problem: Problem) -> Result:
    """Return the result with its total time set to the time elapsed on the whole problem."""
    return extend_result(result, timings={**result.run["timings"], "total": problem.elapsed})


def _warn_if_past_changes(plan: Plan, run: Trajectory) -> list[str]:
    """Warn if an optimised variable with no time index changes the part of the epidemic that is past.

    Unlike a control, such a variable cannot be fixed for the past alone. So we simulate again with its
    initial guess, and compare the two states at the end of the past.
    """
    chosen = [static.name for static in plan.system.statics if static.lower < static.upper]
    if not chosen or not plan.has_past:
        return []
    named = [bool(state.name) for state in plan.system.states]
    with suppress(SolveError):
        runs = run, run.simulator(replace(run.policy, statics=plan.statics))
        chosen_state, guessed_state = (each.x[named][:, each.find_columns(plan.today)] for each in runs)
        if np.allclose(chosen_state, guessed_state, rtol=1e-6, atol=0):
            return []
    return [
        f"The choice of {', '.join(chosen)} changes the epidemic before the past ends. If that time is over, "
        "fix the variable, or bound it so that it acts only later."
    ]


def _tabulate_from_today(
    plan: Plan,
    own: tuple[EpidemicSeries, aftermath.Aftermath],
    idle: tuple[EpidemicSeries | None, aftermath.Aftermath],
    assess: Callable[[EpidemicSeries | None], aftermath.Aftermath],
    generations: NextGeneration | None,
) -> dict[str, pd.DataFrame]:
    """Make the tables that count from today, with a baseline of no further measures.

    `own` and `idle` are the epidemic and its aftermath under the policy, and with no measures at any time.
    """
    (course, later), (baseline, baseline_later), today = own, idle, plan.today
    tables = {"summary": frames.tabulate_summary(course, plan, later.rows, from_today=True)}
    if course.effort[:, course.times < today].any():
        baseline = _simulate_no_intervention(course.run, plan)
        baseline_later = assess(baseline if later.rows else None)
        if baseline:
            tables["baseline_states"] = frames.tabulate_states(baseline, generations)
    if baseline:
        tables["baseline_summary"] = frames.tabulate_summary(baseline, plan, baseline_later.rows, True)
    tables |= aftermath.tabulate_aftermath(later.count_from(today), baseline_later.count_from(today))
    return name_from_today(tables)


def _find_next_generation(system: System) -> NextGeneration | None:
    """Find what gives a model's Rt, unless it has a series of that name already."""
    return None if any(each.name == RT for each in system.series) else NextGeneration.of_system(system)


def _simulate_no_intervention(run: Trajectory, past: Plan | None = None) -> EpidemicSeries | None:
    """Simulate the same epidemic with every control idle, or return None if that fails its checks.

    Given the plan of a `past`, the controls are idle only from its end.
    """
    idle = replace(make_idle_policy(run.system), statics=run.policy.statics)
    try:
        baseline = run.simulator(with_past(past, idle) if past else idle)
        require_model_checks_pass(baseline)
    except SolveError:
        return None
    return EpidemicSeries(baseline)


def _make_aftermath_assessor(
    problem: Problem, course: EpidemicSeries
) -> Callable[[EpidemicSeries | None], aftermath.Aftermath]:
    """Make a function that assesses what follows the horizon, in this epidemic or another of its model.

    The assessment is empty if the model has no infected states. It is also empty for a system that was put
    together from others, such as an ensemble's joint problem, whose result is only an intermediate step.
    """
    if problem.system.declaration is None or course.sum_series("infected") is None:
        return lambda _: aftermath.Aftermath()
    sequel = PostHorizonSimulator(problem)
    return lambda each: aftermath.assess_aftermath(each, sequel) if each else aftermath.Aftermath()


def _find_end_times(run: Trajectory) -> dict[str, float]:
    """Find the time at which the controls end, and the time until which costs are counted."""
    times = convert_to_real_time(
        run.system, run.policy.statics, np.array([run.system.until, run.system.horizon])
    )
    return dict(zip(("horizon", "counted_until"), times.tolist(), strict=True))


def _list_flow_arrows(system: System) -> list[list[str | None]]:
    """List each distinct flow as its name, source state and target state, for the model's diagram."""
    arrows = []
    for flow in system.flows:
        ends = [None if row is None else system.states[row].name for row in (flow.source, flow.target)]
        if not flow.name.startswith("_"):
            arrows.append((flow.name, *ends))
    return [list(arrow) for arrow in dict.fromkeys(arrows)]


def _describe_model_for_figures(plan: Plan, burdens: list[Cap]) -> dict[str, Any]:
    """Record what figures need to know about the model, so that a stored result can be drawn without it."""
    system = plan.system

    def convert_nonfinite_to_none(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    ceilings = evaluate_control_bounds(system, plan.edges)[1].max(axis=1, initial=-np.inf)
    controls, varying = {}, ca.vertcat(system.x, system.u, system.s, system.k)
    for name, (label, unit) in system.control_labels.items():
        rows = find_levers(plan, name)
        levers = [plan.levers[row] for row in rows]
        limits = {
            "lower": convert_nonfinite_to_none(plan.lower[rows].min()),
            "upper": convert_nonfinite_to_none(plan.upper[rows].max()),
        }
        idle = next(channel.idle for channel in system.channels if channel.name == name)
        controls[name] = {
            "label": label,
            "unit": unit,
            "idle": idle or 0.0,
            "idle_by_group": {
                lever.group: system.channels[lever.channels[0]].idle or 0.0 for lever in levers
            },
            "fraction": bool((ceilings[[lever.channels[0] for lever in levers]] == 1).all()),
            "free": bool(plan.free[rows].any()),
            **limits,
        }
    return {
        "series": {
            each.name: {"label": each.label, "unit": each.unit, "role": each.role} for each in system.series
        },
        "controls": controls,
        "caps": [
            {
                "key": cap.key,
                "load": cap.series,
                "limit": cap.name,
                "hard": cap.hard,
                "on_controls": not any(cap.key == each.key for each in burdens),
            }
            for cap in system.caps
        ],
        "flows": _list_flow_arrows(system),
        "maximised": system.sign < 0,
        "constants": [each.name for each in system.measures if not ca.depends_on(each.value, varying)],
        "costs": {cost.name: {"weight": cost.weight, "unit": cost.unit} for cost in system.costs},
    }
