"""Search among local optima: varied starts first, then the best optimum shifted and stretched in time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.problem.export import round_trip_policy
from epicontrol.scenario.settings import SolverSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.common import OutOfTimeError
from epicontrol.solvers.findings import Findings, are_quite_different, is_close_runner_up
from epicontrol.solvers.initial_guesses import InitialGuesses
from epicontrol.solvers.job import Job, Optimum, make_start_from
from epicontrol.solvers.optimise import improve_best_start, optimise
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.solution import StartingPoint
from epicontrol.workers import WorkerPool, count_cores

_SAME = 2e-5
"""Objectives this close, relatively, are counted as one optimum."""
_MOVES_A_ROUND = 4
"""How many altered policies are solved at once. It is fixed, so the answer is the same on any machine."""


@dataclass(frozen=True)
class _TrialStart:
    """A labelled policy to start a local solve from. With no policy, the solve chooses its usual start."""

    label: str
    policy: Policy | None = None
    near: bool = False


@dataclass(frozen=True)
class _LocalOptimum:
    """A local optimum: the label of the start that led to it, its cost, and itself as a new start."""

    label: str
    cost: float
    start: StartingPoint


Evaluate = Callable[[list[_TrialStart]], list[_LocalOptimum]]


def search_local_optima(job: Job, count: int, warm_start: StartingPoint | None = None) -> Findings:
    """Solve from `count` starts in parallel, and return the best optimum with a list of the distinct ones."""
    settings = job.settings
    # The trial starts are always solved by shooting, which is quick. Only the final solve, from the best
    # optimum found, uses the method and solver that the user chose.
    quick = (
        settings if job.route.method == "shooting" else SolverSettings(method="shooting", step=settings.step)
    )
    explorer = Job(job.plan, quick, replace(job.progress, progress=lambda _: None), job.simulator)
    trials = [_TrialStart("the default start")]
    if warm_start is not None:
        trials.append(_TrialStart("the earlier result", warm_start.policy, near=True))
    trials += _make_varied_starts(explorer, count - len(trials), settings.seed)
    job.progress("searching")
    # The compiled model cannot be pickled, so the workers are forked and inherit it.
    with WorkerPool(min(count_cores(), len(trials)), fork=True, shared=(explorer,)) as pool:
        evaluate = partial(_solve_trials, pool, job.progress)
        found = evaluate(trials)
        if not found:
            return Findings(optimise(job, warm_start))
        found += _search_retimed_best_policies(
            explorer, min(found, key=lambda each: each.cost), evaluate, 2 * count
        )
    optimum = optimise(job, min(found, key=lambda each: each.cost).start)
    listed = _list_distinct_optima(found, job.system.sign)
    return Findings(optimum, listed, alternative=_find_alternative(job, optimum, found))


def _find_alternative(job: Job, best: Optimum, found: list[_LocalOptimum]) -> Trajectory | None:
    """Simulate the cheapest optimum that is quite different from the best and nearly as good, if one is."""
    for each in sorted(found, key=lambda each: each.cost):
        policy = each.start.policy
        if is_close_runner_up(each.cost, best.cost) and are_quite_different(
            job.plan, policy, best.run.policy
        ):
            return job.simulate(round_trip_policy(job.plan, policy))
    return None


def _make_varied_starts(job: Job, count: int, seed: int) -> list[_TrialStart]:
    """Up to `count` varied starting policies: standard strategies first, then random periods of action."""
    guesses = InitialGuesses(job)
    named = {
        "mitigation": guesses.find_mitigation_shape(),
        "suppression": guesses.make_uniform_shape(0.9),
        "no intervention": guesses.make_uniform_shape(0.0),
        "the best constant policy": guesses.find_suppression_shape(),
    }
    trials = [_TrialStart(label, guesses.make_policy(shape)) for label, shape in named.items()]
    trials.insert(2, _TrialStart("the strongest policy", job.make_policy_at_intensity(1.0), near=True))
    generator = np.random.default_rng(seed)
    while len(trials) < count:
        # Each random start is the most promising of six draws, so that starts are varied but not absurd.
        shapes = [
            guesses.make_uniform_shape(
                min(1.0, generator.uniform(0.3, 1.5)),
                begin,
                generator.uniform(begin + 0.1, 1.05),
                generator.random() < 0.3,
            )
            for begin in 0.5 * generator.random(6) ** 2
        ]
        shape = min(shapes, key=guesses.estimate_penalised_cost)
        trials.append(_TrialStart(str(shape), guesses.make_policy(shape), near=bool(job.system.step)))
    return trials[: max(count, 0)]


def _search_retimed_best_policies(
    job: Job, best: _LocalOptimum, evaluate: Evaluate, budget: int
) -> list[_LocalOptimum]:
    """Solve from copies of the best policy that are shifted or stretched in time; return all optima found.

    Whenever a better optimum turns up, the copies are made from that one instead. The search stops when no
    copy improves on the best, or after about `budget` solves.
    """
    found: list[_LocalOptimum] = []
    moves = _shift_and_stretch_policy(job, best.start.policy)
    while moves and budget > 0:
        batch, moves = moves[:_MOVES_A_ROUND], moves[_MOVES_A_ROUND:]
        latest = evaluate(batch)
        found += latest
        budget -= len(batch)
        leader = min(latest, key=lambda each: each.cost, default=best)
        if leader.cost < best.cost - _SAME * abs(best.cost):
            best, moves = leader, _shift_and_stretch_policy(job, leader.start.policy)
    return found


def _shift_and_stretch_policy(job: Job, policy: Policy) -> list[_TrialStart]:
    """Copies of a policy that are shifted or stretched in time, in the order in which to try them."""
    system, edges = job.system, job.plan.edges
    span, middles = system.horizon - system.start, mesh.find_midpoints(edges)
    interval = max(min((lever.interval for lever in job.plan.levers), default=span), span / 200)

    def resample_policy(label: str, source_times: np.ndarray) -> _TrialStart:
        values = policy.values[:, mesh.find_intervals(policy.edges, source_times)]
        return _TrialStart(f"the best, {label}", Policy(edges, values, policy.statics), near=True)

    def shift_earlier_and_later(intervals: int) -> list[_TrialStart]:
        return [
            resample_policy(
                f"shifted by {sign * intervals * interval:+g}", middles - sign * intervals * interval
            )
            for sign in (1, -1)
        ]

    def stretch_and_compress_policy(share: float) -> list[_TrialStart]:
        since = middles - system.start
        return [
            resample_policy(f"stretched by {sign * share:+.0%}", system.start + since / (1 + sign * share))
            for sign in (1, -1)
        ]

    return [
        *shift_earlier_and_later(1),
        *shift_earlier_and_later(3),
        *stretch_and_compress_policy(0.03),
        *stretch_and_compress_policy(0.12),
        *shift_earlier_and_later(2),
        *shift_earlier_and_later(8),
    ]


def _list_distinct_optima(optima: list[_LocalOptimum], sign: float) -> list[tuple[float, int, str]]:
    """Group optima of nearly equal cost, best first, as (objective, count, label of the earliest start)."""
    groups: list[list[int]] = []
    costs = [each.cost for each in optima]
    for place in sorted(range(len(optima)), key=lambda place: costs[place]):
        if not groups or costs[place] - costs[groups[-1][0]] > _SAME * abs(costs[place]):
            groups.append([])
        groups[-1].append(place)
    return [(sign * costs[group[0]], len(group), optima[min(group)].label) for group in groups]


def _solve_from_trial(job: Job, trial: _TrialStart) -> _LocalOptimum | None:
    """Find the local optimum that one starting policy leads to, or None if the solve fails."""
    try:
        if trial.policy is None:
            optimum = optimise(job)
        else:
            policy = job.plan.make_policy(job.plan.project_policy(trial.policy), trial.policy.statics)
            if (run := job.simulate(policy, rough=True)) is None:
                return None
            # A start that is marked as near an optimum skips the first solve on a coarse mesh. That solve is
            # cheap for a continuous-time model, so the mark is kept only in discrete time.
            start = make_start_from(run, trial.near and bool(job.system.step))
            optimum = job.solve_and_verify(improve_best_start(job, [start]), FormulationOptions())
    except (InfeasibleError, OutOfTimeError):
        raise
    except SolveError:
        return None
    return _LocalOptimum(trial.label, optimum.cost, optimum.solution.as_start())


def _solve_trials(
    pool: WorkerPool, progress: Callable[[str], None], trials: list[_TrialStart]
) -> list[_LocalOptimum]:
    """Solve from each trial start in the pool, and return the optima found, in the order of the trials."""
    found = {}
    for place, answer in pool.run(
        {place: partial(_solve_from_trial, trial=each) for place, each in enumerate(trials)}
    ):
        found[place] = answer
        progress(f"searching: {len(found)} of {len(trials)} starts tried")
    return [found[place] for place in sorted(found) if found[place] is not None]
