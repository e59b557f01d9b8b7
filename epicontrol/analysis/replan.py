"""Plan again at set times from the true state, in an epidemic whose parameters the planner has wrong."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from epicontrol import api
from epicontrol.analysis import uncertainty_outcomes as outcomes
from epicontrol.analysis.replan_step import Moment, best_from, remaining
from epicontrol.declare.combine import mismatch, restarted
from epicontrol.declare.system import Array
from epicontrol.discretise import mesh
from epicontrol.discretise.policy import Policy
from epicontrol.errors import InputError, SolveError
from epicontrol.problem import Problem, prepare
from epicontrol.result import assemble
from epicontrol.result.result import Result
from epicontrol.scenario.scenario import Scenario, ScenarioLike, load
from epicontrol.scenario.settings import is_number
from epicontrol.verify.course import Course
from epicontrol.verify.replay import Simulator

_MOST_STEPS = 5000
_STEP_COLUMNS = ["time", "status", "iterations", "foreseen_objective", "unavoidable_excess", "message"]


def replan(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    truth: Mapping[str, Any],
    every: float = 7,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """What happens if the scenario is solved again `every` so often, from the true state.

    `truth` holds the dotted keys (parameters or data) in which the real epidemic differs. The planner sees
    the state, and never learns the parameters. The result is the simulation of the policy that was
    applied, in the true epidemic; its tables set it beside the fixed plan and perfect foresight.
    """
    report, given = progress or (lambda _: None), load(scenario, overrides)
    _refuse_mistakes(truth, every)
    planner = prepare(_for_planning(given))
    real = prepare(planner.scenario, truth)
    times = _times(planner, real, every)
    first = api.solve_problem(planner, None, lambda text: report(f"the first plan: {text}"))
    fixed = api.policy_from(planner.plan, first, planner.plan.resting())
    applied, steps = _closed_loop(planner, real, first, fixed, times, report)

    simulator = Simulator(real.plan.system)
    run, checks = api.replayed(simulator, outcomes.within_bounds(simulator, applied))
    result = assemble.simulated(real, api._layout_for(real, run.policy), run, checks)
    courses = {"fixed plan": outcomes.followed(simulator, fixed), "replanned": Course(run)}
    warnings = _warnings(steps)
    try:
        courses["perfect foresight"] = outcomes.followed(simulator, _foresight(real, result, report))
    except SolveError as error:
        warnings.append(f"There is no plan with perfect foresight to compare with: {error}")
    tables = {
        "replan": pd.DataFrame({"case": name, **outcomes.outcome(each)} for name, each in courses.items()),
        "replan_paths": outcomes.paths(courses),
        "replan_steps": steps,
    }
    believed = {
        name: value
        for name, value in planner.scenario.parameters.items()
        if value != real.scenario.parameters.get(name)
    }
    notes = [
        f"The policy was planned again every {every:g} {planner.system.time_unit}s from the true state, by "
        f"{first.run['method']}. The scenario and its assumptions here are the truth"
        + (f"; the planner believed {outcomes.described(believed)}." if believed else ".")
    ]
    notes += ["Replanning does not use [uncertainty]."] * bool(given._settings.uncertainty)
    record = {
        "every": every,
        "method": first.run["method"],
        "believed": {name: outcomes.shown(value) for name, value in believed.items()},
        "steps": len(steps),
        "failed": int((steps["status"] == "failed").sum()),
    }
    timings = {**result.run["timings"], "total": time.perf_counter() - planner.began}
    return outcomes.extended(result, tables, notes, warnings, replan=record, timings=timings)


def _refuse_mistakes(truth: Mapping[str, Any], every: Any) -> None:
    mistakes = [
        f"truth: {key} is not a parameter or a data table. Write a key such as parameters.r0."
        for key in truth
        if key.partition(".")[0] not in ("parameters", "data")
    ]
    if not (is_number(every) and 0 < every < np.inf):
        mistakes.append(f"every must be a time above 0, not {every!r}.")
    if mistakes:
        raise InputError(*mistakes)


def _for_planning(scenario: Scenario) -> Scenario:
    solver = scenario._settings.solver
    method = solver.chosen_method if solver.name or solver.method or solver.executable else "shooting"
    return load(scenario, {"uncertainty": None, "solver.method": method})


def _times(planner: Problem, real: Problem, every: float) -> Array:
    system, name = planner.plan.system, planner.scenario.name
    if difference := mismatch(system, real.plan.system, states=True):
        raise InputError(f"truth changes the model's {difference}, so the planner could not read its state.")
    if system.free_horizon is not None:
        raise InputError(f"{name}: replanning needs a fixed horizon, and this one is free.")
    if not planner.plan.free.any():
        raise InputError(f"{name}: every control is fixed, so there is nothing to plan.")
    if system.step and (every < system.step or abs(every / system.step - round(every / system.step)) > 1e-6):
        raise InputError(f"every must be a multiple of the model's time step, {system.step:g}.")
    if (system.horizon - system.start) / every > _MOST_STEPS:
        raise InputError(f"every is {every:g}, which makes more than {_MOST_STEPS:,} plans.")
    return mesh.regular(system, every)


def _closed_loop(
    planner: Problem,
    real: Problem,
    first: Result,
    policy: Policy,
    times: Array,
    report: Callable[[str], None],
) -> tuple[Policy, pd.DataFrame]:
    """The policy that was applied, and a row for each step. After a failure the last good plan stays in force."""
    plan = planner.plan.refined(mesh.merged(planner.system, planner.plan.edges, times))
    settings, policy = planner.scenario._settings.solver, policy.on(plan.edges)
    believed, state = (Simulator(each.plan.system).initial_state(policy.statics) for each in (planner, real))
    costs, rows = np.full(len(plan.system.costs), -np.inf), []
    for begins, ends in pairwise(times.tolist()):
        rest = remaining(plan, Moment(begins, state, costs, policy))

        def progress(text: str, begins: float = begins) -> None:
            report(f"{plan.system.time_unit} {begins:g} of {plan.system.horizon:g}: {text}")

        if not rows and np.array_equal(believed, state):
            rows.append((begins, "verified", first.run["iterations"], first.objective, 0.0, ""))
        elif not rest.has_choices:
            rows.append((begins, "nothing to choose", 0, np.nan, np.nan, ""))
        else:
            try:
                optimum, excess = best_from(rest, policy, ends, settings, progress)
            except SolveError as error:
                rows.append((begins, "failed", 0, np.nan, np.nan, str(error)))
            else:
                later = optimum.run.policy.on(rest.edges).values
                policy = replace(policy, values=np.hstack([policy.values[:, : -later.shape[1]], later]))
                status = "least excess" if excess else "verified"
                rows.append(
                    (begins, status, optimum.solution.run.iterations, optimum.run.objective, excess, "")
                )
        state, costs = _advanced(real, Moment(begins, state, costs, policy), ends)
    steps = pd.DataFrame(rows, columns=_STEP_COLUMNS)
    if len(steps) > 1 and (steps["status"][1:] == "failed").all():
        raise SolveError(f"every step of replanning failed. The first: {steps['message'][1]}")
    return policy, steps


def _advanced(real: Problem, now: Moment, until: float) -> tuple[Array, Array]:
    """The true state at `until`, and the parts of the cost by then."""
    system = restarted(real.plan.system, now.time, now.state, now.past.statics, now.costs)
    simulator = Simulator(replace(system, horizon=until, limits=()))
    policy = replace(now.past.on(mesh.merged(simulator.system, now.past.edges)), statics=np.zeros(0))
    run = simulator(outcomes.within_bounds(simulator, policy))
    return run.x[:, -1], run.costs


def _foresight(real: Problem, replanned: Result, report: Callable[[str], None]) -> Policy:
    """The optimum for the truth. Optima are local, so it is also sought from the replanned policy if that wins."""

    def progress(text: str) -> None:
        report(f"perfect foresight: {text}")

    found, sign = [api.solve_problem(real, None, progress)], real.system.sign
    if sign * found[0].objective > sign * replanned.objective:
        with suppress(SolveError):
            found.append(api.solve_problem(real, replanned, progress))
    best = min(found, key=lambda result: sign * result.objective)
    return api.policy_from(real.plan, best, real.plan.resting())


def _warnings(steps: pd.DataFrame) -> list[str]:
    found = []
    if len(failed := steps[steps["status"] == "failed"]):
        found.append(
            f"{len(failed)} of {len(steps)} steps found no verified plan, and the one before stayed in force. "
            f"The first, at time {failed['time'].iloc[0]:g}: {failed['message'].iloc[0]}"
        )
    if len(over := steps[steps["status"] == "least excess"]):
        found.append(
            f"At {len(over)} of {len(steps)} steps, first at time {over['time'].iloc[0]:g}, a hard cap could no "
            f"longer be met. They planned for the least excess, of up to {over['unavoidable_excess'].max():.2%}."
        )
    return found
