"""Find the best plan that keeps each hard cap through the near term, in all but a share of a fit's draws.

The plan is the best for the fit's estimate. Draws in which it breaks a cap join the problem, with no cost and
only for the near term, until few enough are left. The worst draws never join, as they cost the most to hold.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.analysis.options import planning
from epicontrol.analysis.options.measures import Option
from epicontrol.analysis.options.outlook import Outlook, Present
from epicontrol.api import core
from epicontrol.api.onward import list_decision_times, make_strongest_policy
from epicontrol.api.result import Result
from epicontrol.declare.combine import stack_systems
from epicontrol.declare.system import Array, System
from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.futures.members import build_problem_for_future
from epicontrol.futures.outcomes import measure_cap_size, measure_capacity_use
from epicontrol.problem.past import with_unit_step_at
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import Problem
from epicontrol.result.today import count_from_today
from epicontrol.scenario.scenario import load_scenario
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import Policy
from epicontrol.solvers.common import prefix_progress_messages, with_deadline

_MARGIN = 0.015
"""A draw that joins is held this far under its cap, so that draws much like it need not join too."""
_SLACK = 0.05
"""A draw leaves the problem again once it has this much room."""
_JOINING, _MOST_ROUNDS = 2, 12


@dataclass(frozen=True)
class SafePlan:
    planned: planning.PlannedOption
    record: dict[str, Any]
    """`unavoidable` has the chance under the strongest measures of each cap that nothing can keep within the
    risk. `cheapest` has the objective of the best plan for the estimate alone, and its likeliest breach."""


class SafePlanner:
    """Finds the plan for one outlook and risk, when it is called."""

    def __init__(self, outlook: Outlook, risk: float, progress: Callable[[str], None]) -> None:
        self._outlook, self._progress = outlook, progress
        plan = outlook.problem.plan
        self._strongest = make_strongest_policy(plan)
        on_people = {
            cap.key for cap in outlook.own.simulate(self._strongest, outlook.near_end).caps_on_people
        }
        self._rows = [row for row, cap in enumerate(plan.system.caps) if cap.hard and cap.key in on_people]
        self._allowed = int(risk * len(outlook.futures) + 1e-9)
        self._has_risk = bool(self._rows and outlook.futures)
        self._members: dict[int, System] = {}
        self._uses: dict[bytes, Array] = {}

    def __call__(self, option: Option) -> SafePlan:
        outlook = self._outlook
        problem, relief = outlook.problem, planning.find_relief_time(outlook.problem.plan)
        unavoidable: dict[str, float] = {}
        if self._has_risk:
            unavoidable, later = self._find_unavoidable_breaches()
            relief = max(relief, later)
        onward = planning.wait_for_relief(problem, relief)
        solved, is_soft = planning.solve_or_least_excess(onward, self._progress)
        record: dict[str, Any] = {"unavoidable": unavoidable}
        if self._has_risk and not is_soft and onward.plan.today < outlook.near_end:
            if onward is problem:
                record["cheapest"] = self._describe_cheapest(solved)
            solved = self._hold_draws(onward, solved)
        return SafePlan(planning.finish_option(problem, option, solved, onward.plan.today, is_soft), record)

    def improve_from_rivals(self, safe: SafePlan, rivals: list[planning.PlannedOption]) -> SafePlan:
        """Plan again from any option that is as safe and costs less, as the optimum is then only local."""
        problem, sign = self._outlook.problem, self._outlook.problem.system.sign
        for rival in rivals:
            own, other = safe.planned.result, rival.result
            if not own or not other or not rival.policy or sign * (own.objective - other.objective) <= 0:
                continue
            if all(check["passed"] for check in other.run["checks"]) and self._keeps_risk(rival.policy):
                with suppress(SolveError):
                    solved = core.solve_without_ensemble(problem, other, self._progress)
                    solved = self._hold_draws(problem, solved) if self._has_risk else solved
                    again = planning.finish_option(
                        problem, safe.planned.option, solved, problem.plan.today, False
                    )
                    if again.result and again.policy and sign * again.result.objective < sign * own.objective:
                        safe = replace(safe, planned=again) if self._keeps_risk(again.policy) else safe
        return safe

    def _count_breaches(self, policy: Policy) -> Array:
        """For each cap, the draws in which this policy exceeds it in the near term."""
        return (self._measure_uses(policy, np.array([self._outlook.today]))[..., 0] > FULL).sum(axis=0)

    def _keeps_risk(self, policy: Policy) -> bool:
        return not self._has_risk or bool((self._count_breaches(policy) <= self._allowed).all())

    def _describe_cheapest(self, solved: Result) -> dict[str, Any]:
        problem = self._outlook.problem
        counts = self._count_breaches(core.read_result_policy(problem, solved))
        return {
            "objective": count_from_today(solved).objective,
            "limit": problem.system.caps[self._rows[counts.argmax()]].name,
            "chance": float(counts.max() / len(self._outlook.futures)),
        }

    def _measure_uses(self, policy: Policy, starts: Array) -> Array:
        """Each cap's highest use from each of `starts` to the near term's end, by draw, cap and start."""

        def measure(present: Present) -> Array:
            course = present.simulate(policy, self._outlook.near_end)
            pairs = zip(course.loads[self._rows], course.capacities[self._rows], strict=True)
            uses = np.array([measure_capacity_use(*pair, measure_cap_size(*pair)) for pair in pairs])
            return np.maximum.accumulate(uses[:, ::-1], axis=1)[:, ::-1][:, course.run.find_columns(starts)]

        if (
            key := b"".join(each.tobytes() for each in (policy.edges, policy.values, starts))
        ) not in self._uses:
            self._uses[key] = np.full((len(self._outlook.futures), len(self._rows), len(starts)), np.inf)
            for place, each in self._outlook.map_futures(measure).items():
                self._uses[key][place] = each
        return self._uses[key]

    def _find_unavoidable_breaches(self) -> tuple[dict[str, float], float]:
        """The caps that the strongest measures break too often, and the time from which they no longer do."""
        outlook, plan = self._outlook, self._outlook.problem.plan
        decisions = list_decision_times(plan)
        starts = np.union1d(outlook.today, decisions[decisions < outlook.near_end])
        counts = (self._measure_uses(self._strongest, starts) > FULL).sum(axis=0)
        chances = {
            plan.system.caps[row].name: float(count / len(outlook.futures))
            for row, count in zip(self._rows, counts[:, 0], strict=True)
            if count > self._allowed
        }
        later = [*starts[(counts <= self._allowed).all(axis=0)], *decisions[decisions >= outlook.near_end]]
        return chances, float(later[0]) if later else outlook.today

    def _hold_draws(self, problem: Problem, solved: Result) -> Result:
        """Solve again with draws that break a cap, until few enough do. Returns the safest plan found."""
        since = np.array([problem.plan.today])
        least = self._measure_uses(make_strongest_policy(problem.plan), since)[..., 0]
        deadline = with_deadline(problem.scenario.settings.solver.time_limit, self._progress)
        held: list[int] = []
        released: set[int] = set()
        for _ in range(_MOST_ROUNDS):
            uses = self._measure_uses(core.read_result_policy(problem, solved), since)[..., 0]
            joining = []
            for use, hopeless in zip(uses.T, (least > FULL).T, strict=True):
                worst_first = np.lexsort((-use, ~hopeless))
                # Holding others cannot keep a cap that too many draws break whatever is done. A draw that
                # just fills a cap is counted as over it, to be on the safe side of rounding.
                if (use > 1).sum() > self._allowed >= hopeless.sum():
                    joining += [int(at) for at in worst_first[self._allowed :][:_JOINING] if use[at] > 1]
            if not set(joining) - set(held):
                break
            leaving = {place for place in held if uses[place].max() < 1 - _SLACK} - released
            released |= leaving
            held = list(dict.fromkeys([*(place for place in held if place not in leaving), *joining]))
            joint = self._join_draws(problem, {place: least[place] for place in held})
            progress = prefix_progress_messages(deadline, f"holding {len(held)} of the draws")
            try:
                solved = core.solve_without_ensemble(joint, replace(solved, _start=None), progress)
            except InfeasibleError:
                break
        return solved

    def _join_draws(self, problem: Problem, least_uses: dict[int, Array]) -> Problem:
        """The problem in which some draws must keep the caps too, given their least possible uses of them."""
        for place, least in least_uses.items():
            if place not in self._members:
                self._members[place] = self._confine_to_near_term(self._outlook.futures[place], least)
        system = stack_systems(
            [problem.system, *(self._members[place] for place in least_uses)], [1.0, *[0.0] * len(least_uses)]
        )
        scenario = problem.scenario
        if not scenario.settings.solver.is_solver_specific:
            scenario = load_scenario(scenario, {"solver.method": "shooting"})
        plan = make_plan(system, scenario.settings.controls, scenario.start_date)
        return replace(problem, scenario=scenario, system=system, plan=plan)

    def _confine_to_near_term(self, present: Present, least_uses: Array) -> System:
        """A draw's model that waits at today's state, runs only in the near term, and has only its caps."""
        outlook = self._outlook
        system = build_problem_for_future(outlook.problem, present.future).system
        system, begun = with_unit_step_at(system, outlook.today)
        system, ended = with_unit_step_at(system, outlook.near_end)
        runs = begun * (1 - ended)
        # A draw that even the strongest plan leaves near a cap, or over it, is given the room that it needs.
        shares = np.where(least_uses > FULL, np.inf, np.clip(least_uses + _MARGIN / 10, 1 - _MARGIN, 1))
        share_by_key = {system.caps[row].key: share for row, share in zip(self._rows, shares, strict=True)}
        limits = [
            replace(limit, load=runs * limit.load / share_by_key[limit.name])
            for limit in system.limits
            if np.isfinite(share_by_key.get(limit.name, np.inf))
        ]
        return replace(
            system,
            initial=ca.densify(ca.SX(ca.DM(present.state[: len(system.states)]))),
            dynamics=runs * system.dynamics + ((1 - runs) * system.x if system.step else 0),
            limits=tuple(limits),
            costs=(),
        )
