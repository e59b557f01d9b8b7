"""Round a continuous policy to levels, then repair and improve it.

A window moves through time. At each place we linearise about the simulated policy and choose the window's
levels, while later values may still lie between levels. Further passes then repair and improve the whole, and
whatever else is free is optimised again. Last, whole spells are moved. Only an accurate simulation decides
what is kept.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol.declare.system import Array, Mask
from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.problem.export import round_trip_policy
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.job import Job, make_start_from
from epicontrol.solvers.spells import SpellSearch
from epicontrol.solvers.tiers.choice import RoundingWindow, choose_levels
from epicontrol.solvers.tiers.response import ControlWithLevels, LinearisedProblem, Lineariser
from epicontrol.solvers.tiers.rules import check_level_rules, check_run_with_levels
from epicontrol.transcription.form import FormulationOptions

_MARGINS = (0.001, 0.03, 0.15)
_MOST_TRIES = 4
_MOST_REPAIRS = 4
_MOST_WINDOWS = 17
_BLOCKS_SETTLED = 6
_OVERLAP = 1.5
_PRICE_OF_EXCESS = 100.0
_SMALL_GAIN = 1e-3


def get_cost_to_minimise(run: Trajectory) -> float:
    """A simulation's objective, as a quantity to minimise."""
    return run.system.sign * run.objective


def with_control_bounds(job: Job, lower: Array, upper: Array) -> Job:
    """A copy of the job in which the controls have these bounds."""
    plan = replace(job.plan, lower=lower, upper=upper, idle=np.clip(job.plan.idle, lower, upper))
    return job.with_plan(plan)


class LevelSearch:
    """Searches for a cheap policy that takes only the allowed levels, from the continuous optimum."""

    def __init__(self, job: Job, levers: list[ControlWithLevels], continuous_run: Trajectory) -> None:
        self._job, self._plan, self._levers, self._continuous_run = job, job.plan, levers, continuous_run
        self._size = max(float(np.abs(continuous_run.weighted_costs).sum()), 1e-3 * job.typical_cost)
        self._lineariser = Lineariser(job.plan, levers, continuous_run, self._size)
        self._last: tuple[Trajectory, float, LinearisedProblem] | None = None

    def find_best_policy(self, last_resorts: Iterable[Policy] = ()) -> Trajectory:
        """Find a cheap policy that uses only allowed levels and passes the checks; return its simulation.

        If rounding gives no such policy, it is repeated with the limits tightened by a larger margin. If that
        fails too, the search starts from the policies in `last_resorts`, and finally raises `SolveError`.
        """
        found: list[Trajectory] = []
        for margin in _MARGINS if self._plan.system.limits else _MARGINS[:1]:
            if (rounded := self._round_to_levels(margin)) is not None:
                found += self._improve_rounded_policy(rounded)
            if any(map(self._passes_checks, found)):
                break
        # Holding one level throughout is tried too, because very coarse levels can defeat the linearisation
        # on which rounding relies.
        constant = min(self._simulate_constant_levels(), key=self._compute_penalised_cost, default=None)
        if constant is not None and all(
            self._compute_penalised_cost(constant) < self._compute_penalised_cost(run) for run in found
        ):
            found += self._improve_rounded_policy(constant)
        if not any(map(self._passes_checks, found)):
            for policy in last_resorts:
                if (run := self._job.simulate(round_trip_policy(self._plan, policy))) is not None:
                    found += self._improve_rounded_policy(run)
        if found:
            found += self._improve_by_moving_spells(
                min(found, key=lambda run: (not self._passes_checks(run), self._compute_penalised_cost(run)))
            )
        if passed := list(filter(self._passes_checks, found)):
            return min(passed, key=get_cost_to_minimise)
        raise self._make_failure_error(min(found, key=lambda run: run.worst_excess, default=None))

    def _improve_by_moving_spells(self, run: Trajectory) -> list[Trajectory]:
        """Simulations of a better calendar that passes the checks, if moving this one's spells gives one."""
        room = (get_cost_to_minimise(run) - get_cost_to_minimise(self._continuous_run)) / self._size
        if self._passes_checks(run) and abs(room) < _SMALL_GAIN:
            return []
        levels = {lever.row: lever.levels.tolist() for lever in self._levers}
        calendars = SpellSearch(self._job, self._plan, levels, _PRICE_OF_EXCESS).rank_calendars(
            run.policy,
            is_allowed=lambda policy: all(
                each.passed for each in check_level_rules(self._plan, self._levers, policy)
            ),
        )
        for policy in calendars[:_MOST_TRIES]:
            moved = self._job.simulate(round_trip_policy(self._plan, policy))
            if moved is not None and self._passes_checks(moved):
                is_better = get_cost_to_minimise(moved) < get_cost_to_minimise(run)
                return (
                    self._improve_rounded_policy(moved) if is_better or not self._passes_checks(run) else []
                )
        return []

    def _round_to_levels(self, margin: float) -> Trajectory | None:
        """Round the continuous policy to levels, one window of time after another; None if a window fails."""
        run = self._continuous_run
        for window in self._list_time_windows(mixed_after=True):
            self._job.progress(f"choosing levels from time {window.start:g}")
            if (following := self._round_to_levels_in_window(run, window, margin)) is None:
                return None
            run = following
        return run

    def _round_to_levels_in_window(
        self, run: Trajectory, window: RoundingWindow, margin: float
    ) -> Trajectory | None:
        """Simulate choices of levels for one window, and return the first that keeps the limits within it.

        If none does, the closest is returned, or None if there was no choice at all.
        """
        tried = []
        for moved in self._generate_level_choices(run, window, margin):
            inside = (window.start <= moved.times) & (moved.times <= window.end)
            if not self._find_times_over_limits(moved)[inside].any():
                return moved
            tried.append(
                (
                    moved.excess[:, inside].max(initial=LIMIT_TOLERANCE),
                    self._compute_penalised_cost(moved),
                    moved,
                )
            )
        return min(tried, key=lambda each: each[:2])[2] if tried else None

    def _find_times_over_limits(self, run: Trajectory) -> Mask:
        """A mask of the simulated times at which the run exceeds a limit.

        A kink max(x, 0) that the unrounded optimum keeps at zero counts as the limit x <= 0.
        """
        excess = run.excess.max(axis=0, initial=0.0)
        return np.maximum(excess, self._lineariser.measure_kink_overshoot(run)) > LIMIT_TOLERANCE

    def _improve_rounded_policy(self, run: Trajectory) -> list[Trajectory]:
        """Improve a rounded policy by turns: optimise the other decisions, then choose the levels again.

        Returns the simulation after each round. It stops when a round gains little or nothing, or after
        `_MOST_REPAIRS` rounds.
        """
        found = [self._reoptimise_other_controls(run)]
        for _ in range(_MOST_REPAIRS):
            if (repaired := self._rechoose_levels(found[-1])) is found[-1]:
                break
            found.append(self._reoptimise_other_controls(repaired))
            if (
                self._passes_checks(found[-1])
                and self._compute_penalised_cost(found[-1])
                > self._compute_penalised_cost(found[-2]) - _SMALL_GAIN
            ):
                break
        return found

    def _rechoose_levels(self, run: Trajectory) -> Trajectory:
        """Choose the levels again, window by window, keeping each change that lowers the cost.

        The cost includes the penalty for broken limits. Returns `run` itself if no change lowers it.
        """
        for window in self._list_time_windows(mixed_after=False):
            self._job.progress(f"improving the levels from time {window.start:g}")
            target = self._compute_penalised_cost(run) - 1e-6
            run = next(
                (
                    each
                    for each in self._generate_level_choices(run, window, 0.0)
                    if self._compute_penalised_cost(each) < target
                ),
                run,
            )
        return run

    def _list_time_windows(self, mixed_after: bool) -> list[RoundingWindow]:
        """Split the horizon into overlapping windows in which levels are chosen, one after another.

        The last third of each window is chosen again in the next, so the levels that are kept were chosen
        with some knowledge of those that follow.
        """
        system, planned = self._plan.system, [self._plan.levers[lever.row] for lever in self._levers]
        first = min(self._plan.edges[lever.block_starts[0]] for lever in self._levers)
        length = max(
            (system.horizon - first) / _MOST_WINDOWS,
            *(
                max(_BLOCKS_SETTLED * each.interval, 2 * (each.settings.min_duration or 0))
                for each in planned
            ),
        )
        starts = np.arange(first, system.horizon, length).tolist()
        windows = [RoundingWindow(start, start + _OVERLAP * length, mixed_after) for start in starts]
        return windows[: 1 + sum(window.end < system.horizon for window in windows)]

    def _generate_level_choices(
        self, run: Trajectory, window: RoundingWindow, margin: float
    ) -> Iterator[Trajectory]:
        """Yield simulations of up to four candidate choices of levels for the window.

        Each later candidate is penalised more for differing from `run`'s policy, and must respect the limits
        as linearised about the earlier candidates too.
        """
        if self._last is None or self._last[0] is not run or self._last[1] > window.start:
            self._last = run, window.start, self._lineariser(run, window.start)
        response, seen, moved = self._last[2], [self._plan.project_policy(run.policy)], None
        for attempt in range(_MOST_TRIES):
            if moved is not None:
                response = response.with_tangents_from(
                    self._lineariser(moved, window.start), window.lookahead_end
                )
            # `caution` weighs the penalty on changing the policy, and grows with each attempt. It grows
            # faster if the last candidate broke no limit: it was then rejected because the linearised cost
            # was wrong, and only a much smaller change makes that accurate.
            caution = (
                2.0 if moved is not None and self._find_times_over_limits(moved).any() else 8.0
            ) ** attempt
            values = choose_levels(self._plan, self._levers, run.policy, response, window, margin, caution)
            if values is None:
                return
            if any(np.array_equal(values, each) for each in seen):
                if attempt == 0:
                    yield run
                return
            seen.append(values)
            if (moved := self._simulate_control_values(values, run)) is not None:
                yield moved

    def _simulate_control_values(self, values: Array, earlier_run: Trajectory) -> Trajectory | None:
        """Simulate these control values with `earlier_run`'s time-independent decisions; None on failure."""
        return self._job.simulate(
            round_trip_policy(self._plan, self._plan.make_policy(values, earlier_run.policy.statics))
        )

    def _simulate_constant_levels(self) -> list[Trajectory]:
        """Simulate every control that has levels at its lowest level throughout, and then at its highest."""
        plan, runs = self._plan, []
        for place in (0, -1):
            values = plan.project_policy(self._continuous_run.policy)
            for lever in self._levers:
                values[lever.row, lever.block_of >= 0] = lever.levels[place]
            runs.append(self._simulate_control_values(values, self._continuous_run))
        return [run for run in runs if run is not None]

    def _reoptimise_other_controls(self, run: Trajectory) -> Trajectory:
        """Keep the chosen levels, optimise all other decisions again, and return the better simulation."""
        plan, rows = self._plan, [lever.row for lever in self._levers]
        lower, upper = plan.lower.copy(), plan.upper.copy()
        lower[rows] = upper[rows] = plan.project_policy(run.policy)[rows]
        if replace(plan, lower=lower, upper=upper).has_choices:
            with suppress(SolveError):
                again = (
                    with_control_bounds(self._job, lower, upper)
                    .solve_and_verify(make_start_from(run, near=True), FormulationOptions())
                    .run
                )
                return min(again, run, key=self._compute_penalised_cost)
        return run

    def _compute_penalised_cost(self, run: Trajectory) -> float:
        """The score by which policies are ranked: the scaled cost plus a steep charge for broken limits."""
        over = np.maximum(run.excess - LIMIT_TOLERANCE / 2, 0)
        return get_cost_to_minimise(run) / self._size + _PRICE_OF_EXCESS * float(
            np.linalg.norm(over, axis=1).sum()
        )

    def _passes_checks(self, run: Trajectory) -> bool:
        """Whether a simulation keeps within the limits, and passes the rest of `check_run_with_levels`."""
        return all(check.passed for check in check_run_with_levels(self._plan, self._levers, run))

    def _make_failure_error(self, closest: Trajectory | None) -> SolveError:
        """The error for a search that found no valid levels, with the checks that its best policy fails."""
        if closest is None:
            return SolveError(f"we found no choice of levels that can be simulated. {self._advise()}")
        checks = check_run_with_levels(self._plan, self._levers, closest)
        failed = "; ".join(str(check) for check in checks if not check.passed)
        message = (
            f"a continuous policy passes the checks, but none that we found with these levels does "
            f"({failed}). {self._advise()}"
        )
        is_over = closest.worst_excess > LIMIT_TOLERANCE
        return InfeasibleError(f"infeasible: {message}") if is_over else SolveError(message)

    def _advise(self) -> str:
        """Say what would widen the choice of levels, naming only the restrictions that this problem has."""
        settings = [self._plan.levers[lever.row].settings for lever in self._levers]
        applies = {
            "more levels": True,
            "a shorter interval": True,
            "a shorter min_duration": any(each.min_duration for each in settings),
            "a larger max_change": any(each.max_change for each in settings),
            "a looser limit": bool(self._plan.system.limits),
        }
        *others, last = (remedy for remedy, is_relevant in applies.items() if is_relevant)
        return f"Try {', '.join(others)} or {last}."
