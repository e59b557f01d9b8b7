"""Plan again at set times, in an epidemic whose parameters the planner has wrong."""

from epicontrol.result.data import extend_result
from epicontrol.api.core import read_policy_of
from epicontrol.simulation.checks import replay_checked
from epicontrol.simulation.mesh import choose_week
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.replan import account
from epicontrol.analysis.replan.learner import Learner
from epicontrol.analysis.replan.planner import FAILED
from epicontrol.analysis.replan.planner import KEPT
from epicontrol.analysis.replan.planner import LEAST_EXCESS
from epicontrol.analysis.replan.planner import Planner
from epicontrol.analysis.replan.planner import Review
from epicontrol.analysis.replan.prior import Prior, prior_of
from epicontrol.analysis.replan.world import signals_of
from epicontrol.analysis.replan.world import ObservedWorld, World
from epicontrol.api.solve import solve_problem
from epicontrol.analysis.stress.mistakes import PolicyReplay, drivers
from epicontrol.api import assemble, core
from epicontrol.api.result import Result
from epicontrol.declare.combine import mismatch
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError, suggestion
from epicontrol.present.view import plural
from epicontrol.problem.problem import Problem, prepare
from epicontrol.futures.draws import SPREAD
from epicontrol.scenario.replan_settings import ReplanSettings
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.scenario.settings import is_number
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, within_bounds
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries

_MOST_STEPS = 5000
_RISK = 0.05
_BEST_CASE = "best case (true state seen)"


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
    belief = prepare(_for_planning(given))
    every = (settings.every or choose_week(belief.system)) if every is None else every
    times, uncertainty = _times(belief, every), given.uncertainty
    signals = signals_of(belief, settings, times, every)
    prior = prior_of(given, uncertainty) if signals and uncertainty.names else None
    real = _real(belief, truth) if truth else None
    first = solve_problem(belief, None, lambda text: report(f"the first plan: {text}"))
    fixed, notes = read_policy_of(belief, first), []
    if real is None:
        worst, reason = _worst_future(given, PolicyReplay(belief, fixed), report)
        real = _real(belief, worst)
        notes.append(f"No truth was given, so it is {reason} that strains the fixed plan most.")
    elif uncertainty.names and not signals:
        notes.append("[uncertainty] is not used: the planner believes the scenario's own parameters.")
    system, risk = real.plan.system, settings.risk or _RISK
    if signals:
        if prior is None:
            prior = _usual_prior(PolicyReplay(belief, fixed), report)
            notes.append(
                "With no [uncertainty], the planner doubts each parameter that moves the states by about "
                f"{SPREAD:.0%}."
            )
        learner = Learner(belief, fixed, times, signals, prior, risk)
        world = ObservedWorld(system, fixed.statics, signals, settings.seed or 0)
        applied, steps = _closed_loop(
            learner.planner,
            world,
            times,
            lambda ends: learner.review(world.time, world.published(), ends),
            report,
        )
    else:
        applied, steps = _seeing_the_state(belief, fixed, real, times, report)

    simulator = Simulator(system)
    if signals:
        # The estimates are compared with the truth at the reviews.
        simulator.landmarks = mesh.merged(system, simulator.landmarks, times)
    run, checks = replay_checked(simulator, within_bounds(simulator.system, applied))
    result = assemble.simulated(real, core.layout_for(real, run.policy), run, checks)
    courses = {"fixed plan": simulate_clipped(simulator, fixed), "replanned": EpidemicSeries(run)}
    warnings, tables, source = _warnings(steps), {}, "the true state"
    record: dict[str, Any] = {"every": every, "method": first.run["method"]}
    if signals and prior:
        source = f"estimates that rest only on {account.seen(signals, system)}"
        steps = steps.merge(learner.records(), "left", "time")
        estimates = tables["replan_estimates"] = account.with_truth(
            learner.estimates(), prior, real.scenario, run
        )
        tables["replan_observations"] = learner.observations()
        notes += [*account.notes_on_learning(estimates, system), *account.notes_on_margins(steps, risk)]
        warnings += account.warnings_about(estimates, steps, system)
        warnings += account.overruns(outcome(courses["replanned"], real.plan), system)
        record |= {"signals": list(signals.names), "estimated": list(prior.shapes)}
        try:
            seeing, _ = _seeing_the_state(
                belief, fixed, real, times, lambda text: report(f"best case: {text}")
            )
            courses[_BEST_CASE] = simulate_clipped(simulator, seeing)
            notes.append(
                "The best case sees the whole true state at once, but keeps the scenario's parameters, so a "
                "planner who learns them can beat it."
            )
        except SolveError as error:
            warnings.append(f"There is no best case to compare with: {error}")
    try:
        courses["perfect foresight"] = simulate_clipped(simulator, _foresight(real, result, report))
    except SolveError as error:
        warnings.append(f"There is no plan with perfect foresight to compare with: {error}")
    tables = {**_comparison(courses, real), **tables, "replan_steps": steps}
    believed, true = (_differences(*pair) for pair in ((belief, real), (real, belief)))
    surprise = (
        f" The {'fixed plan' if signals else 'planner'} believed {describe_future(believed)}. The truth, "
        f"which this result and its scenario.toml describe, is {describe_future(true)}."
    )
    interval = f"{every:g} {plural(belief.system.time_unit)}"
    notes.insert(0, f"The policy was planned again every {interval} from {source}.{surprise * bool(true)}")
    record |= {"believed": believed, "truth": true}
    timings = {**result.run["timings"], "total": time.perf_counter() - belief.began}
    return extend_result(result, tables, notes, warnings, replan=record, timings=timings)


def _comparison(courses: Mapping[str, EpidemicSeries], real: Problem) -> dict[str, pd.DataFrame]:
    rows = [{"plan": name, **outcome(each, real.plan)} for name, each in courses.items()]
    paths = [paths(each, plan=name) for name, each in courses.items()]
    return {"replan": pd.DataFrame(rows), "replan_paths": pd.concat(paths, ignore_index=True)}


def _usual_prior(replay: PolicyReplay, progress: Callable[[str], None]) -> Prior:
    """The errors of a stress test."""
    scenario = replay.problem.scenario
    if not (ranges := drivers(replay, progress)):
        raise InputError(f"{scenario.name}: we found no parameter to learn. Name one in [uncertainty].")
    return prior_of(scenario, Uncertainty(lists=ranges))


def _for_planning(scenario: LoadedScenario) -> LoadedScenario:
    """By shooting where the scenario leaves the choice open, as it gains most from a warm start."""
    solver = scenario.settings.solver
    method = solver.chosen_method if solver.name or solver.method or solver.executable else "shooting"
    return load_scenario(scenario, {"uncertainty": None, "solver.method": method})


def _times(belief: Problem, every: Any) -> Array:
    """When plans are made: at the start, then regularly from the first time that there is a choice."""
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
    return mesh.merged(system, np.arange(plan.first_choice, system.until, every))


def _real(belief: Problem, truth: Mapping[str, Any]) -> Problem:
    """A key with no dot names a parameter."""
    keys = {key if "." in key else f"parameters.{key}": value for key, value in truth.items()}
    try:
        if others := [key for key in keys if not key.startswith(("parameters.", "data."))]:
            raise InputError(*(f"{key} is neither a parameter nor a data table." for key in others))
        # A model with no table of parameters would take any name.
        known = belief.scenario.parameters
        for name in (key.split(".")[1] for key in keys if key.startswith("parameters.")):
            if name not in known:
                raise InputError(f"parameters.{name} is unknown. {suggestion(name, known)}")
        real = prepare(belief.scenario, keys)
    except InputError as error:
        raise InputError(*(f"truth: {each}" for each in error.args)) from None
    if difference := mismatch(belief.plan.system, real.plan.system, states=True):
        raise InputError(f"truth changes the model's {difference}, so the planner could not read its state.")
    return real


def _worst_future(
    scenario: LoadedScenario, replay: PolicyReplay, progress: Callable[[str], None]
) -> tuple[Future, str]:
    uncertainty = scenario.uncertainty
    if uncertainty.names:
        candidates, reason = choose_members(uncertainty), "the member of [uncertainty]"
    else:
        candidates = [{name: value} for name, ends in drivers(replay, progress).items() for value in ends]
        reason = f"the {SPREAD:.0%} error in one parameter"
    strains = {}
    for place, future in enumerate(candidates):
        with suppress(SolveError, *[InputError] * (not uncertainty.names)):
            strains[place] = replay.strain_in(future)
    if not strains:
        raise InputError(f"{scenario.name}: we found no parameter to vary. Say what differs, with truth.")
    return candidates[max(strains, key=strains.__getitem__)], reason


def _differences(one: Problem, other: Problem) -> dict[str, str]:
    own, others = (
        {
            **each.scenario.parameters,
            **{f"data.{key}": file for key, file in each.scenario.settings.data.items()},
        }
        for each in (one, other)
    )
    return {name: format_value(own.get(name)) for name in own | others if own.get(name) != others.get(name)}


def _seeing_the_state(
    belief: Problem, first: Policy, real: Problem, times: Array, progress: Callable[[str], None]
) -> tuple[Policy, pd.DataFrame]:
    planner, world = Planner(belief, first, times), World(real.plan.system, first.statics)

    def review(ends: float) -> Review:
        return planner.step(world.moment(planner.policy), ends, lambda _: None)

    return _closed_loop(planner, world, times, review, progress)


def _closed_loop(
    planner: Planner,
    world: World,
    times: Array,
    review: Callable[[float], Review],
    progress: Callable[[str], None],
) -> tuple[Policy, pd.DataFrame]:
    """The policy that was applied, and a row for each step. `review` is given the time of the next one."""
    system, rows = world.system, []
    for begins, ends in pairwise(times.tolist()):
        progress(f"{system.time_unit} {begins:g} of {system.until:g}")
        rows.append(review(ends))
        world.advance(planner.policy, ends)
    tried = [row for row in rows if row.status != KEPT]
    if tried and all(row.status == FAILED for row in tried):
        raise SolveError(f"every step of replanning failed. The first: {tried[0].message}")
    return planner.policy, pd.DataFrame(rows)


def _foresight(real: Problem, replanned: Result, progress: Callable[[str], None]) -> Policy:
    """The optimum for the truth. Optima are local, so a replanned policy that beats it is a start too."""

    def report(text: str) -> None:
        progress(f"perfect foresight: {text}")

    found, sign = [solve_problem(real, None, report)], real.system.sign
    if sign * found[0].objective > sign * replanned.objective:
        with suppress(SolveError):
            found.append(solve_problem(real, replanned, report))
    return read_policy_of(real, min(found, key=lambda result: sign * result.objective))


def _warnings(steps: pd.DataFrame) -> list[str]:
    found = []
    if len(failed := steps[steps["status"] == FAILED]):
        found.append(
            f"{len(failed)} of {len(steps)} steps found no plan, and the one before stayed in force. "
            f"The first, at time {failed['time'].iloc[0]:g}: {failed['message'].iloc[0]}"
        )
    if len(over := steps[steps["status"] == LEAST_EXCESS]):
        found.append(
            f"At {len(over)} of {len(steps)} steps, first at time {over['time'].iloc[0]:g}, a hard cap could "
            "no longer be met, and the plan aimed at the least excess. No objective counts that excess."
        )
    return found
