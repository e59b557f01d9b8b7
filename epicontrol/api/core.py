"""Solve or simulate one problem."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from epicontrol.api import assemble
from epicontrol.api.levels import with_levels
from epicontrol.api.result import Result
from epicontrol.declare.build import explaining
from epicontrol.declare.system import System
from epicontrol.errors import InputError
from epicontrol.evaluate.memory import rare_collection
from epicontrol.problem.past import with_past
from epicontrol.problem.plan import Plan
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.scenario.settings import ControlSettings
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import replay_checked
from epicontrol.simulation.policy import (
    Policy,
    before_start,
    bounds,
    from_file,
    from_rows,
    idle_policy,
    warn_of_unused_rows,
)
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.solvers.feasibility import infeasible
from epicontrol.solvers.job import Job, start_from
from epicontrol.solvers.optimise import optimise
from epicontrol.solvers.search import search
from epicontrol.solvers.tiers.response import tiered_levers
from epicontrol.solvers.tiers.rules import checks_of_levels
from epicontrol.tables.cells.time_units import find_ratio
from epicontrol.tables.series.policy import PolicyRow
from epicontrol.tables.source import DataFile
from epicontrol.transcription.form import Form
from epicontrol.transcription.solution import Start

PolicyLike: TypeAlias = Result | pd.DataFrame | str | PathLike[str]

_UNNAMED = "the policy"


@rare_collection()
def solve_single(
    problem: Problem, start: Result | Start | None = None, progress: Callable[[str], None] | None = None
) -> Result:
    """Optimise a problem for one set of parameter values, and return the verified result."""
    plan, settings = problem.plan, problem.scenario.settings.solver
    with explaining(problem.scenario):
        job = Job(plan, settings, progress or (lambda _: None))
        if not plan.has_choices:
            run, checks = replay_checked(job.simulator, plan.make_policy(plan.lower))
            if not all(check.passed for check in checks):
                raise infeasible([run])
            return assemble.simulated(problem, plan, run, checks, "verified")
        if not plan.system.costs:
            raise InputError(
                "the model has nothing to minimise. Add an Objective, or a part with epicontrol.cost()."
            )
        warm = None if start is None else _warm_start(job, start)
        optimum, optima = search(job, warm) if settings.starts > 1 else (optimise(job, warm), [])
        result = assemble.optimised(problem, optimum, optima)
        return with_levels(problem, job, optimum, result)


def simulate_single(problem: Problem, policy: PolicyLike | DataFile | None = None) -> Result:
    """Simulate a policy for one set of parameter values. With no policy, only past and fixed controls act."""
    plan, given = problem.plan, open_policy(policy)
    system, chosen = plan.system, plan.make_resting_policy()
    if isinstance(given, DataFile):
        chosen = from_file(system, given, chosen, problem.scenario.start_date, "policy")
        _require_bounds(system, chosen, given.name)
        problem = problem.with_remarks(given)
    elif given is not None:
        _require_same_unit(system, given)
        chosen = _read_policy_over(plan, given, chosen)
        remarks = DataFile(_UNNAMED, b"")
        warn_of_unused_rows(system, chosen, remarks, _rows_of(given))
        problem = problem.with_remarks(remarks)
    run, checks = replay_checked(Simulator(plan.system), with_past(plan, chosen))
    if given is not None:
        problem = replace(problem, warnings=(*problem.warnings, *_broken_rules(plan, chosen, run)))
    return assemble.simulated(problem, layout_for(problem, run.policy), run, checks)


def _require_same_unit(system: System, policy: Any) -> None:
    if isinstance(policy, Result) and find_ratio(unit := policy.run["time_unit"], system.time_unit) != 1:
        raise InputError(
            f'the policy is a result with the unit of time "{unit}", not "{system.time_unit}". '
            f'Give its controls as a frame, with the columns "start ({unit})" and "end ({unit})".'
        )


def _broken_rules(plan: Plan, policy: Policy, run: Trajectory) -> list[str]:
    """Warn where a given policy differs from the past, starts a control early, or leaves its levels."""
    system, followed, warnings = plan.system, run.policy, []
    if not np.allclose(policy.on(followed.edges).values, followed.values, 1e-9, 1e-12):
        warnings.append(
            f"The policy differs from the past, which was kept until {system.time_unit} {plan.today:g}. "
            "To try another history, take the controls' `past` out of the scenario."
        )
    ahead = mesh.middles(followed.edges) > plan.today
    acts = ~np.isclose(followed.values, bounds(system, followed.edges)[2])
    early = np.flatnonzero((acts & ahead & before_start(system, followed.edges)).any(axis=1))
    for name in dict.fromkeys(system.channels[row].name for row in early):
        warnings.append(f"The policy uses {name} before the start that the model gives it.")
    rules = checks_of_levels(plan, tiered_levers(plan), run)
    return warnings + [
        f"The policy does not keep to the levels ({each})." for each in rules if not each.passed
    ]


def open_policy(policy: Any) -> Any:
    """Open a policy's path or frame as a `DataFile`, which collects the reader's notes and warnings.

    Anything else is returned as it is.
    """
    if isinstance(policy, pd.DataFrame):
        return DataFile(_UNNAMED, policy.to_csv(index=False).encode())
    return DataFile.open(policy) if isinstance(policy, str | PathLike) else policy


def _read_policy_over(plan: Plan, result: Result, base: Policy) -> Policy:
    """Read the policy of a result or a discretised model, taking `base` wherever it sets nothing."""
    policy = from_rows(plan.system, _rows_of(result), _UNNAMED, base)
    _require_bounds(plan.system, policy, _UNNAMED)
    return policy


def _require_bounds(system: System, policy: Policy, policy_name: str) -> None:
    """Refuse a user's policy that leaves the model's own bounds."""
    lower, upper, _ = bounds(system, policy.edges)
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


def _rows_of(result_or_model: Any) -> list[PolicyRow]:
    """Read the policy rows of a result or of a discretised Pyomo model."""
    if isinstance(result_or_model, Result):
        return frames.rows_of(result_or_model.controls)
    if not hasattr(result_or_model, "component_objects"):
        raise InputError(
            f"policy must be a file, a frame, a result or a discretised model, not {result_or_model!r}."
        )
    # This import loads all of Pyomo, so it waits until a Pyomo model is given.
    from epicontrol.expand.levers import policy_rows

    return policy_rows(result_or_model)


def layout_for(problem: Problem, policy: Policy) -> Plan:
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
    return plan.refined(mesh.merged(plan.system, plan.edges, change_times))


def _warm_start(job: Job, earlier: Result | Start) -> Start | None:
    """Turn an earlier solution into the solver's starting point, or return None if it would not help."""
    if not look_up_solver(job.settings.name).teaches and job.formulate(Form(), job.route).concave:
        # Under a concave cost the earlier policy stays a local minimum, so the solver would never leave it.
        return None
    start = earlier if isinstance(earlier, Start) else earlier._start
    sizes = (len(job.system.states), len(job.system.channels), len(job.system.statics))
    if start is not None and (len(start.x), len(start.policy.values), len(start.policy.statics)) == sizes:
        return start
    if isinstance(earlier, Result):
        policy = from_rows(job.system, _rows_of(earlier), _UNNAMED, idle_policy(job.system))
    elif (len(earlier.policy.values), len(earlier.policy.statics)) == sizes[1:]:
        policy = earlier.policy
    else:
        return None
    run = job.simulate(job.plan.make_policy(job.plan.values_of(policy), policy.statics))
    return None if run is None else start_from(run, near=True)


def read_policy_of(problem: Problem, result: Result) -> Policy:
    """Read a result's policy for use in this problem. Where it sets nothing, a control is idle or fixed."""
    return _read_policy_over(problem.plan, result, problem.plan.make_resting_policy())
