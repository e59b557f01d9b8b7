"""A policy that takes only given levels: round the continuous optimum, then repair and improve it.

A window moves through time. At each place we linearise about the simulated policy and choose the window's
levels, while later times may still mix them. Further passes then repair and improve the whole, and
whatever else is free is optimised again. Only the replay decides what is kept.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array
from epicontrol.discretise.form import Form
from epicontrol.discretise.plan import Plan
from epicontrol.discretise.policy import real_time
from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.problem import Problem
from epicontrol.result import assemble, frames
from epicontrol.result.result import Result
from epicontrol.solvers.job import Job, Optimum, start_from
from epicontrol.solvers.optimise import optimise
from epicontrol.solvers.tiers.choice import Window, choose
from epicontrol.solvers.tiers.response import Lineariser, Tiered, tiered_levers
from epicontrol.verify.checks import LIMIT_TOLERANCE, Check, check_trajectory
from epicontrol.verify.export import exported
from epicontrol.verify.replay import Trajectory

_MARGINS = (0.005, 0.03, 0.1)
_REPAIR_MARGIN = 5e-4
_MOST_REPAIRS = 3
_MOST_WINDOWS = 16
_BLOCKS_SETTLED = 6
_PRICE_OF_EXCESS = 100.0
_SMALL_GAIN = 1e-3
_NOTE = (
    "The levels were found by rounding the continuous optimum and repairing it, so a cheaper choice may "
    "exist. A policy with levels has no prices or costates."
)


def with_levels(problem: Problem, job: Job, optimum: Optimum, continuous: Result) -> Result:
    """The continuous result if no control has levels, else the result with them."""
    levers = tiered_levers(job.plan)
    if not levers:
        return continuous
    run = _Search(job, levers, _within_levels(job, levers, optimum)).best()
    result = assemble.simulated(problem, job.plan, run, _checks(job.plan, levers, run), "verified")
    extra = (_cost(run) - optimum.cost) / (abs(optimum.cost) or abs(_cost(run)) or 1.0)
    rows = [("continuous_objective", continuous.objective, ""), ("extra_cost_of_levels", extra, "fraction")]
    record = dict(result.run)
    record |= {key: continuous.run[key] for key in ("method", "solver", "solver_version", "iterations")}
    record["timings"] = {**record["timings"], "solver": continuous.run["timings"]["solver"]}
    record["notes"] = [*record["notes"], _NOTE]
    if extra < -_SMALL_GAIN:
        warning = "The levels beat the continuous policy, which is therefore only a local optimum."
        record["warnings"] = [*record["warnings"], warning]
    summary = pd.concat([result.summary, frames.frame("summary", rows)], ignore_index=True)
    return replace(result, summary=summary, run=record, _start=continuous._start)


def _within_levels(job: Job, levers: list[Tiered], optimum: Optimum) -> Trajectory:
    """The continuous optimum between the lowest and the highest level."""
    plan = job.plan
    lower, upper, values = plan.lower.copy(), plan.upper.copy(), plan.values_of(optimum.run.policy)
    for lever in levers:
        free = lever.block_of >= 0
        lower[lever.row, free], upper[lever.row, free] = lever.levels[[0, -1]]
    if np.allclose(np.clip(values, lower, upper), values, atol=1e-3 * np.abs(values).max()):
        return optimum.run
    narrower = _bounded(job, lower, upper)
    try:
        if narrower.plan.has_choices:
            return optimise(narrower).run
    except InfeasibleError as error:
        # Its smallest capacity is that of a continuous policy, and need not hold for these levels.
        raise InfeasibleError(
            f"between the lowest and highest levels, even with no rounding, {error}"
        ) from None
    except SolveError:
        pass
    return optimum.run


def _bounded(job: Job, lower: Array, upper: Array) -> Job:
    plan = replace(job.plan, lower=lower, upper=upper, idle=np.clip(job.plan.idle, lower, upper))
    return Job(plan, job.settings, job.progress, job.simulator)


class _Search:
    def __init__(self, job: Job, levers: list[Tiered], relaxed: Trajectory) -> None:
        self._job, self._plan, self._levers, self._relaxed = job, job.plan, levers, relaxed
        self._size = max(float(np.abs(relaxed.weighted_costs).sum()), 1e-3 * job.typical_cost)
        self._linearised = Lineariser(job.plan, levers, relaxed, self._size)
        self._last = relaxed, self._linearised(relaxed)

    def best(self) -> Trajectory:
        """Round with ever more room under the limits, until an answer passes."""
        found: list[Trajectory] = []
        for margin in _MARGINS if self._plan.system.limits else _MARGINS[:1]:
            if (rounded := self._rounded(margin)) is None:
                continue
            found.append(_completed(self._job, self._levers, rounded))
            for _ in range(_MOST_REPAIRS):
                if (repaired := self._repaired(found[-1])) is found[-1]:
                    break
                found.append(_completed(self._job, self._levers, repaired))
                if self._passes(found[-1]) and self._merit(found[-1]) > self._merit(found[-2]) - _SMALL_GAIN:
                    break
            if passed := list(filter(self._passes, found)):
                return min(passed, key=_cost)
        raise _failure(self._plan, self._levers, min(found, key=lambda run: run.worst_excess, default=None))

    def _rounded(self, margin: float) -> Trajectory | None:
        run = self._relaxed
        for window in self._windows(mixed_after=True):
            self._job.progress(f"choosing levels from time {window.start:g}")
            if (following := self._moved(run, window, margin)) is None:
                return None
            run = following
        return run

    def _repaired(self, run: Trajectory) -> Trajectory:
        """The same run if no window can be improved."""
        for window in self._windows(mixed_after=False):
            self._job.progress(f"improving the levels from time {window.start:g}")
            moved = self._moved(run, window, _REPAIR_MARGIN)
            if moved is not None and self._merit(moved) < self._merit(run) - 1e-6:
                run = moved
        return run

    def _windows(self, mixed_after: bool) -> list[Window]:
        """Each overlaps the next, so that what is settled was chosen with its sequel in view."""
        system, own = self._plan.system, [self._plan.levers[lever.row] for lever in self._levers]
        length = max(
            (system.horizon - system.start) / _MOST_WINDOWS,
            *(max(_BLOCKS_SETTLED * each.interval, 2 * (each.settings.min_duration or 0)) for each in own),
        )
        starts = np.arange(system.start, system.horizon, length).tolist()
        windows = [Window(start, start + 1.5 * length, mixed_after) for start in starts]
        return windows[: 1 + sum(window.end < system.horizon for window in windows)]

    def _moved(self, run: Trajectory, window: Window, margin: float) -> Trajectory | None:
        if self._last[0] is not run:
            self._last = run, self._linearised(run)
        plan = self._plan
        values = choose(plan, self._levers, run.policy, self._last[1], window, margin)
        if values is None:
            return None
        return self._job.simulate(exported(plan, plan.policy(values, run.policy.statics)))

    def _merit(self, run: Trajectory) -> float:
        over = np.maximum(run.excess - LIMIT_TOLERANCE / 2, 0)
        return _cost(run) / self._size + _PRICE_OF_EXCESS * float(np.linalg.norm(over, axis=1).sum())

    def _passes(self, run: Trajectory) -> bool:
        return all(check.passed for check in _checks(self._plan, self._levers, run))


def _completed(job: Job, levers: list[Tiered], run: Trajectory) -> Trajectory:
    """The same levels, with the other controls and the statics optimised again if they can be."""
    plan, rows = job.plan, [lever.row for lever in levers]
    lower, upper = plan.lower.copy(), plan.upper.copy()
    lower[rows] = upper[rows] = plan.values_of(run.policy)[rows]
    if replace(plan, lower=lower, upper=upper).has_choices:
        with suppress(SolveError):
            return _bounded(job, lower, upper).verified(start_from(run, near=True), Form()).run
    return run


def _cost(run: Trajectory) -> float:
    return run.system.sign * run.objective


def _checks(plan: Plan, levers: list[Tiered], run: Trajectory) -> list[Check]:
    """The usual checks, and the rules of the levels as read from the replayed policy."""
    values = run.policy.on(plan.edges).values
    worst: dict[str, float] = {}
    times = real_time(plan.system, run.policy.statics, plan.edges)
    for lever in levers:
        own, free = plan.levers[lever.row], lever.block_of >= 0
        row, settings, key = values[own.channels[0]], own.settings, f"controls.{own.name}"
        distance = np.abs(row[free, None] - lever.levels).min(axis=1).max()
        errors = {f"distance from {key}.levels": distance / (np.abs(lever.levels).max() or 1.0)}
        if settings.min_duration:
            cuts = np.flatnonzero(np.diff(row, prepend=np.inf, append=np.inf))
            # A stay that fills all the time in which the lever is free cannot be longer.
            open_at = np.concatenate([[False], free, [False]])
            chosen = free[cuts[:-1]] & (open_at[cuts[:-1]] | open_at[cuts[1:] + 1])
            shortest = np.diff(times[cuts])[chosen].min(initial=settings.min_duration)
            errors[f"shortfall of {key}.min_duration"] = 1 - shortest / settings.min_duration
        if settings.max_change:
            steps = np.abs(np.diff(row, prepend=row[0]))[plan.limited_changes(lever.row)]
            errors[f"excess over {key}.max_change"] = (
                steps.max(initial=0) / (settings.max_change * own.interval) - 1
            )
        worst |= {name: max(float(error), worst.get(name, 0.0)) for name, error in errors.items()}
    return [*check_trajectory(run), *(Check("limit", name, error, 1e-6) for name, error in worst.items())]


def _failure(plan: Plan, levers: list[Tiered], closest: Trajectory | None) -> SolveError:
    advice = "Try more levels, a shorter interval or min_duration, or a larger max_change."
    if closest is None:
        return SolveError(
            f"no choice of levels was found that can be simulated and obeys their rules. {advice}"
        )
    failed = "; ".join(str(check) for check in _checks(plan, levers, closest) if not check.passed)
    kind = InfeasibleError if closest.worst_excess > LIMIT_TOLERANCE else SolveError
    return kind(
        f"a continuous policy passes the checks, but none that we found with these levels does ({failed}). {advice}"
    )
