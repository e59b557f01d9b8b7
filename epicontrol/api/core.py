"""Solve or simulate one problem."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from epicontrol.api import assemble
from epicontrol.api.levels import round_result_to_levels
from epicontrol.api.result import Result
from epicontrol.declare.build import explain_scenario_errors
from epicontrol.declare.system import System
from epicontrol.errors import InputError
from epicontrol.evaluate.memory import collect_garbage_rarely
from epicontrol.problem.past import with_past
from epicontrol.problem.plan import Plan
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.scenario.settings import ControlSettings
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import simulate_and_check_policy
from epicontrol.simulation.policy import (
    Policy,
    apply_policy_rows,
    evaluate_control_bounds,
    find_unavailable_controls,
    make_idle_policy,
    read_policy_file,
    warn_of_unused_rows,
)
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.solvers.common import OutOfTimeError
from epicontrol.solvers.dates import scan_dates
from epicontrol.solvers.feasibility import make_infeasible_error
from epicontrol.solvers.findings import Findings
from epicontrol.solvers.job import Job, make_start_from
from epicontrol.solvers.optimise import optimise
from epicontrol.solvers.search import search_local_optima
from epicontrol.solvers.survey import can_survey, survey_optima
from epicontrol.solvers.tiers.response import find_controls_with_levels
from epicontrol.solvers.tiers.rules import check_level_rules
from epicontrol.tables.cells.time_units import find_unit_ratio
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.tables.source import DataFile
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.solution import StartingPoint

PolicyLike: TypeAlias = Result | pd.DataFrame | str | PathLike[str]

_UNNAMED = "the policy"


@collect_garbage_rarely()
def solve_without_ensemble(
    problem: Problem,
    start: Result | StartingPoint | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Optimise a problem for one set of parameter values, and return the verified result."""
    plan, settings = problem.plan, problem.scenario.settings.solver
    with explain_scenario_errors(problem.scenario):
        job = Job(plan, settings, progress or (lambda _: None))
        if not plan.has_choices:
            run, checks = simulate_and_check_policy(job.simulator, plan.make_policy(plan.lower))
            if not all(check.passed for check in checks):
                raise make_infeasible_error([run])
            return assemble.assemble_simulated_result(problem, plan, run, checks, "verified")
        if not plan.system.costs:
            raise InputError(
                "the model has nothing to minimise. Add an Objective, or a part with epicontrol.cost()."
            )
        found = _find_best_optimum(job, None if start is None else _make_warm_start(job, start))
        return round_result_to_levels(
            problem, job, found.best, assemble.assemble_optimised_result(problem, found)
        )


def _find_best_optimum(job: Job, warm_start: StartingPoint | None) -> Findings:
    """Solve from as many starts as `solver.starts` asks for or, by default, as the survey finds cheap."""
    starts = job.settings.starts
    keeps_its_start = warm_start is not None or look_up_solver(job.settings.name).teaches
    if starts == 1 or (starts is None and keeps_its_start):
        return Findings(optimise(job, warm_start))
    if dated := scan_dates(job):
        # The model's own guess of the dates remains one of the survey's starts.
        dated.append(job.make_policy_at_intensity(0.5))
        job = job.with_plan(replace(job.plan, statics=dated[0].statics))
    if starts:
        return search_local_optima(job, starts, warm_start)
    first = optimise(job)
    if can_survey(job):
        # The time limit is on finding a verified answer, and there is one by now.
        with suppress(OutOfTimeError):
            return survey_optima(job, first, dated[1:])
    return Findings(first)


def simulate_without_ensemble(problem: Problem, policy: PolicyLike | DataFile | None = None) -> Result:
    """Simulate a policy for one set of parameter values. With no policy, only past and fixed controls act."""
    plan, given = problem.plan, open_policy_as_data_file(policy)
    system, chosen = plan.system, plan.make_resting_policy()
    if isinstance(given, DataFile):
        chosen = read_policy_file(system, given, chosen, problem.scenario.start_date, "policy")
        _require_within_bounds(system, chosen, given.name)
        problem = problem.with_messages_from_files(given)
    elif given is not None:
        _require_same_time_unit(system, given)
        chosen = _overlay_result_policy(plan, given, chosen)
        remarks = DataFile(_UNNAMED, b"")
        warn_of_unused_rows(system, chosen, remarks, _read_policy_rows(given))
        problem = problem.with_messages_from_files(remarks)
    run, checks = simulate_and_check_policy(Simulator(plan.system), with_past(plan, chosen))
    if given is not None:
        problem = replace(
            problem, warnings=(*problem.warnings, *_warn_of_disallowed_policy(plan, chosen, run))
        )
    return assemble.assemble_simulated_result(problem, adapt_plan_to_policy(problem, run.policy), run, checks)


def _require_same_time_unit(system: System, policy: Any) -> None:
    if isinstance(policy, Result) and find_unit_ratio(unit := policy.run["time_unit"], system.time_unit) != 1:
        raise InputError(
            f'the policy is a result with the unit of time "{unit}", not "{system.time_unit}". '
            f'Give its controls as a frame, with the columns "start ({unit})" and "end ({unit})".'
        )


def _warn_of_disallowed_policy(plan: Plan, policy: Policy, run: Trajectory) -> list[str]:
    """Warn where a given policy differs from the past, starts a control early, or leaves its levels."""
    system, followed, warnings = plan.system, run.policy, []
    if not np.allclose(policy.with_edges(followed.edges).values, followed.values, 1e-9, 1e-12):
        warnings.append(
            f"The policy differs from the past, which was kept until {system.time_unit} {plan.today:g}. "
            "To try another history, take the controls' `past` out of the scenario."
        )
    ahead = mesh.find_midpoints(followed.edges) > plan.today
    acts = ~np.isclose(followed.values, evaluate_control_bounds(system, followed.edges)[2])
    early = np.flatnonzero((acts & ahead & find_unavailable_controls(system, followed.edges)).any(axis=1))
    for name in dict.fromkeys(system.channels[row].name for row in early):
        warnings.append(f"The policy uses {name} before the start that the model gives it.")
    rules = check_level_rules(plan, find_controls_with_levels(plan), followed)
    return warnings + [
        f"The policy does not keep to the levels ({each})." for each in rules if not each.passed
    ]


def open_policy_as_data_file(policy: Any) -> Any:
    """Open a policy's path or frame as a `DataFile`, which collects the reader's notes and warnings.

    Anything else is returned as it is.
    """
    if isinstance(policy, pd.DataFrame):
        return DataFile(_UNNAMED, policy.to_csv(index=False).encode())
    return DataFile.open(policy) if isinstance(policy, str | PathLike) else policy


def _overlay_result_policy(plan: Plan, result: Result, base: Policy) -> Policy:
    """Read the policy of a result or a discretised model, taking `base` wherever it sets nothing."""
    policy = apply_policy_rows(plan.system, _read_policy_rows(result), _UNNAMED, base)
    _require_within_bounds(plan.system, policy, _UNNAMED)
    return policy


def _require_within_bounds(system: System, policy: Policy, policy_name: str) -> None:
    """Refuse a user's policy that leaves the model's own bounds."""
    lower, upper, _ = evaluate_control_bounds(system, policy.edges)
    slack = 1e-9 * np.maximum(np.abs(policy.values), 1)
    outside = np.argwhere((policy.values < lower - slack) | (policy.values > upper + slack))
    if len(outside):
        channel, interval = outside[0]
        control, group = system.channels[channel].name, system.channels[channel].group
        raise InputError(
            f"{policy_name}: {control} of {group} is {policy.values[channel, interval]:g} "
            f"at time {policy.edges[interval]:g}, outside the model's range "
            f"of {lower[channel, interval]:g} to {upper[channel, interval]:g}."
        )


def _read_policy_rows(result_or_model: Any) -> list[PolicyRow]:
    """Read the policy rows of a result or of a discretised Pyomo model."""
    if isinstance(result_or_model, Result):
        return frames.convert_controls_to_rows(result_or_model.controls)
    if not hasattr(result_or_model, "component_objects"):
        raise InputError(
            f"policy must be a file, a frame, a result or a discretised model, not {result_or_model!r}."
        )
    # This import loads all of Pyomo, so it waits until a Pyomo model is given.
    from epicontrol.expand.levers import read_policy_rows

    return read_policy_rows(result_or_model)


def adapt_plan_to_policy(problem: Problem, policy: Policy) -> Plan:
    """Adapt the scenario's control groups and intervals so that they can express this policy exactly."""
    plan = problem.plan
    parted = {
        lever.name for lever in plan.levers if np.ptp(policy.values[list(lever.channels)], axis=0).any()
    }
    if parted:
        controls = problem.scenario.settings.controls
        kept = {
            name: ControlSettings(past=each.past) if name in parted else each
            for name, each in controls.items()
        }
        plan = make_plan(problem.system, kept, problem.scenario.start_date)
    change_times = policy.edges[1:-1][np.diff(policy.values).any(axis=0)]
    return plan.with_finer_mesh(mesh.merge_times(plan.system, plan.edges, change_times))


def _make_warm_start(job: Job, earlier: Result | StartingPoint) -> StartingPoint | None:
    """Turn an earlier solution into the solver's starting point, or return None if it would not help."""
    if (
        not look_up_solver(job.settings.name).teaches
        and job.formulate(FormulationOptions(), job.route).concave
    ):
        # With a concave cost, the earlier policy tends to be a local minimum of this problem too, and a
        # solver that started there would never leave it.
        return None
    start = earlier if isinstance(earlier, StartingPoint) else earlier._start
    sizes = (len(job.system.states), len(job.system.channels), len(job.system.statics))
    if start is not None and (len(start.x), len(start.policy.values), len(start.policy.statics)) == sizes:
        return start
    if isinstance(earlier, Result):
        policy = apply_policy_rows(
            job.system, _read_policy_rows(earlier), _UNNAMED, make_idle_policy(job.system)
        )
    elif (len(earlier.policy.values), len(earlier.policy.statics)) == sizes[1:]:
        policy = earlier.policy
    else:
        return None
    run = job.simulate(job.plan.make_policy(job.plan.project_policy(policy), policy.statics))
    return None if run is None else make_start_from(run, near=True)


def read_result_policy(problem: Problem, result: Result) -> Policy:
    """Read a result's policy for use in this problem. Where it sets nothing, a control is idle or fixed."""
    return _overlay_result_policy(problem.plan, result, problem.plan.make_resting_policy())
