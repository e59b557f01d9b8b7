"""Round a continuous policy to levels, then repair and improve it.

A window moves through time. At each place we linearise about the simulated policy and choose the window's
levels, while later values may still lie between levels. Further passes then repair and improve the whole, and
whatever else is free is optimised again. Only an accurate simulation decides what is kept.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol.declare.system import Array, Mask
from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.problem.export import exported
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.job import Job, start_from
from epicontrol.solvers.tiers.choice import Window, choose
from epicontrol.solvers.tiers.response import Lineariser, Response, Tiered
from epicontrol.solvers.tiers.rules import checks_of
from epicontrol.transcription.form import Form

_MARGINS = (0.001, 0.03, 0.15)
_MOST_TRIES = 4
_MOST_REPAIRS = 4
_MOST_WINDOWS = 17
_BLOCKS_SETTLED = 6
_OVERLAP = 1.5
_PRICE_OF_EXCESS = 100.0
_SMALL_GAIN = 1e-3
_ADVICE = "Try more levels, a shorter interval or min_duration, or a larger max_change."


def cost_of(run: Trajectory) -> float:
    """A simulation's objective, as a quantity to minimise."""
    return run.system.sign * run.objective


def bounded(job: Job, lower: Array, upper: Array) -> Job:
    """A copy of the job in which the controls have these bounds."""
    plan = replace(job.plan, lower=lower, upper=upper, idle=np.clip(job.plan.idle, lower, upper))
    return Job(plan, job.settings, job.progress, job.simulator)


class Search:
    """Searches for a cheap policy that takes only the allowed levels, from the continuous optimum."""

    def __init__(self, job: Job, levers: list[Tiered], continuous_run: Trajectory) -> None:
        self._job, self._plan, self._levers, self._continuous_run = job, job.plan, levers, continuous_run
        self._size = max(float(np.abs(continuous_run.weighted_costs).sum()), 1e-3 * job.typical_cost)
        self._lineariser = Lineariser(job.plan, levers, continuous_run, self._size)
        self._last: tuple[Trajectory, float, Response] | None = None

    def find_best_policy(self, last_resorts: Iterable[Policy] = ()) -> Trajectory:
        """Simulate the cheapest policy found that keeps to the levels and limits, or raise `SolveError`.

        Rounding is repeated with ever more room under the limits until an answer passes. The policies in
        `last_resorts` are tried only if none does.
        """
        found: list[Trajectory] = []
        for margin in _MARGINS if self._plan.system.limits else _MARGINS[:1]:
            if (rounded := self._rounded(margin)) is not None:
                found += self._improvements(rounded)
            if any(map(self._passes, found)):
                break
        # Holding one level throughout is tried too, because very coarse levels can defeat the linearisation
        # on which rounding relies.
        constant = min(self._constants(), key=self._merit, default=None)
        if constant is not None and all(self._merit(constant) < self._merit(run) for run in found):
            found += self._improvements(constant)
        if not any(map(self._passes, found)):
            for policy in last_resorts:
                if (run := self._job.simulate(exported(self._plan, policy))) is not None:
                    found += self._improvements(run)
        if passed := list(filter(self._passes, found)):
            return min(passed, key=cost_of)
        raise self._failure(min(found, key=lambda run: run.worst_excess, default=None))

    def _rounded(self, margin: float) -> Trajectory | None:
        """Round the continuous policy to levels, one window of time after another; None if a window fails."""
        run = self._continuous_run
        for window in self._windows(mixed_after=True):
            self._job.progress(f"choosing levels from time {window.start:g}")
            if (following := self._settled(run, window, margin)) is None:
                return None
            run = following
        return run

    def _settled(self, run: Trajectory, window: Window, margin: float) -> Trajectory | None:
        """Simulate choices of levels for one window, and return the first that keeps the limits within it.

        If none does, the closest is returned, or None if there was no choice at all.
        """
        tried = []
        for moved in self._choices(run, window, margin):
            inside = (window.start <= moved.times) & (moved.times <= window.end)
            if not self._oversteps(moved)[inside].any():
                return moved
            tried.append((moved.excess[:, inside].max(initial=LIMIT_TOLERANCE), self._merit(moved), moved))
        return min(tried, key=lambda each: each[:2])[2] if tried else None

    def _oversteps(self, run: Trajectory) -> Mask:
        """At each simulated time, whether the run is over a limit or past a kink that the optimum avoids."""
        excess = run.excess.max(axis=0, initial=0.0)
        return np.maximum(excess, self._lineariser.crossing(run)) > LIMIT_TOLERANCE

    def _improvements(self, run: Trajectory) -> list[Trajectory]:
        """A rounded policy's simulation, followed by the result of each further pass that improves on it."""
        found = [self._completed(run)]
        for _ in range(_MOST_REPAIRS):
            if (repaired := self._repaired(found[-1])) is found[-1]:
                break
            found.append(self._completed(repaired))
            if self._passes(found[-1]) and self._merit(found[-1]) > self._merit(found[-2]) - _SMALL_GAIN:
                break
        return found

    def _repaired(self, run: Trajectory) -> Trajectory:
        """Choose the levels again in each window, keeping what helps. Returns `run` if nothing does."""
        for window in self._windows(mixed_after=False):
            self._job.progress(f"improving the levels from time {window.start:g}")
            target = self._merit(run) - 1e-6
            run = next((each for each in self._choices(run, window, 0.0) if self._merit(each) < target), run)
        return run

    def _windows(self, mixed_after: bool) -> list[Window]:
        """The periods in which levels are chosen in turn.

        Each overlaps the next, so that a level is settled with what follows it in view.
        """
        system, planned = self._plan.system, [self._plan.levers[lever.row] for lever in self._levers]
        first = min(self._plan.edges[lever.firsts[0]] for lever in self._levers)
        length = max(
            (system.horizon - first) / _MOST_WINDOWS,
            *(
                max(_BLOCKS_SETTLED * each.interval, 2 * (each.settings.min_duration or 0))
                for each in planned
            ),
        )
        starts = np.arange(first, system.horizon, length).tolist()
        windows = [Window(start, start + _OVERLAP * length, mixed_after) for start in starts]
        return windows[: 1 + sum(window.end < system.horizon for window in windows)]

    def _choices(self, run: Trajectory, window: Window, margin: float) -> Iterator[Trajectory]:
        """Yield simulations of up to four choices of levels for the window.

        Each choice is more cautious than the last, and takes account of how the earlier ones fared against
        the limits.
        """
        if self._last is None or self._last[0] is not run or self._last[1] > window.start:
            self._last = run, window.start, self._lineariser(run, window.start)
        response, seen, moved = self._last[2], [self._plan.values_of(run.policy)], None
        for attempt in range(_MOST_TRIES):
            if moved is not None:
                response = response.knowing(self._lineariser(moved, window.start), window.sequel_end)
            # If the last choice broke no limit, its fault was the linearised cost, which only a much smaller
            # move makes more accurate.
            caution = (2.0 if moved is not None and self._oversteps(moved).any() else 8.0) ** attempt
            values = choose(self._plan, self._levers, run.policy, response, window, margin, caution)
            if values is None:
                return
            if any(np.array_equal(values, each) for each in seen):
                if attempt == 0:
                    yield run
                return
            seen.append(values)
            if (moved := self._replayed(values, run)) is not None:
                yield moved

    def _replayed(self, values: Array, earlier_run: Trajectory) -> Trajectory | None:
        """Simulate these control values with `earlier_run`'s time-independent decisions; None on failure."""
        return self._job.simulate(
            exported(self._plan, self._plan.make_policy(values, earlier_run.policy.statics))
        )

    def _constants(self) -> list[Trajectory]:
        """Simulate every control that has levels at its lowest level throughout, and then at its highest."""
        plan, runs = self._plan, []
        for place in (0, -1):
            values = plan.values_of(self._continuous_run.policy)
            for lever in self._levers:
                values[lever.row, lever.block_of >= 0] = lever.levels[place]
            runs.append(self._replayed(values, self._continuous_run))
        return [run for run in runs if run is not None]

    def _completed(self, run: Trajectory) -> Trajectory:
        """Keep the chosen levels, optimise all other decisions again, and return the better simulation."""
        plan, rows = self._plan, [lever.row for lever in self._levers]
        lower, upper = plan.lower.copy(), plan.upper.copy()
        lower[rows] = upper[rows] = plan.values_of(run.policy)[rows]
        if replace(plan, lower=lower, upper=upper).has_choices:
            with suppress(SolveError):
                again = bounded(self._job, lower, upper).verified(start_from(run, near=True), Form()).run
                return min(again, run, key=self._merit)
        return run

    def _merit(self, run: Trajectory) -> float:
        """The score by which policies are ranked: the scaled cost plus a steep charge for broken limits."""
        over = np.maximum(run.excess - LIMIT_TOLERANCE / 2, 0)
        return cost_of(run) / self._size + _PRICE_OF_EXCESS * float(np.linalg.norm(over, axis=1).sum())

    def _passes(self, run: Trajectory) -> bool:
        """Whether a simulation passes the usual checks and the rules of the levels."""
        return all(check.passed for check in checks_of(self._plan, self._levers, run))

    def _failure(self, closest: Trajectory | None) -> SolveError:
        """The error for a search that found no valid levels, with the checks that its best policy fails."""
        if closest is None:
            return SolveError(f"we found no choice of levels that can be simulated. {_ADVICE}")
        checks = checks_of(self._plan, self._levers, closest)
        failed = "; ".join(str(check) for check in checks if not check.passed)
        kind = InfeasibleError if closest.worst_excess > LIMIT_TOLERANCE else SolveError
        return kind(
            f"a continuous policy passes the checks, but none that we found with these levels does "
            f"({failed}). {_ADVICE}"
        )
