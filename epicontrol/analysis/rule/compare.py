"""Compare an alert rule with the fixed plan and with perfect foresight, on freshly drawn futures."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.rule.quick import QuickRuleSimulator, pick_rules
from epicontrol.analysis.rule.sampler import NoisyFutures
from epicontrol.api.core import read_result_policy, solve_without_ensemble
from epicontrol.api.result import Result
from epicontrol.errors import SolveError
from epicontrol.futures.draws import describe_future
from epicontrol.futures.members import build_problem_for_future, simulate_within_bounds, without_uncertainty
from epicontrol.futures.outcomes import (
    Outcome,
    Outcomes,
    collect_outcomes,
    measure_outcome,
    read_control_curve,
    tabulate_quantile_bands,
    tabulate_risk,
    tabulate_risk_from_today,
)
from epicontrol.problem.alert import ReviewTimes, simulate_under_alert_rule
from epicontrol.problem.problem import Problem
from epicontrol.result.data import Findings
from epicontrol.result.today import name_from_today
from epicontrol.simulation import mesh
from epicontrol.simulation.alert import AlertRule
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.common import with_deadline
from epicontrol.workers import WorkerPool, count_cores

RULE, FIXED, FORESIGHT, ALIKE = "rule", "fixed plan", "perfect foresight", "rule, in the same futures"
BREACH = "chance_of_breach"
_QUANTILES = {"p05": 0.05, "median": 0.5, "p95": 0.95}
_MOST_IN_A_FAN = 1000
_FORESEEN, _FORESEEN_IF_LARGE, _MANY_STATES = 5, 3, 100
_WORTH_WORKERS = 100
_RESIDUE = 1e-4
"""A change below this share of a control's size is the solver's noise, and no change of policy."""


def replay_rule(
    rule: AlertRule,
    calendar: ReviewTimes,
    fresh: NoisyFutures,
    player: QuickRuleSimulator,
    progress: Callable[[str], None],
) -> Outcomes:
    """Simulate an alert rule accurately in each future. The quick simulator only supplies first guesses."""
    guesses = player(pick_rules(rule, None), fresh).levels[:, 0]

    def replay_future(place: int) -> dict[str, Outcome]:
        played = simulate_under_alert_rule(
            rule, calendar, fresh.members[place], fresh.errors[:, place], guesses[:, place]
        )
        return {RULE: _measure_policy(played.series, rule.control, place < _MOST_IN_A_FAN)}

    return collect_outcomes(
        fresh.values, [RULE], replay_future, lambda done: progress(f"fresh future {done} of {len(fresh)}")
    )[RULE]


def compare_policies(
    fresh: NoisyFutures, rule_outcomes: Outcomes, rivals: Mapping[str, Outcomes]
) -> Findings:
    """Tabulate the alert rule's outcomes beside those of the fixed plan and of perfect foresight.

    A future is left out of every row if the rule or the fixed plan cannot be simulated in it.
    """
    fixed, foreseen = (rivals.get(name, Outcomes(fresh.values)) for name in (FIXED, FORESIGHT))
    failures = fixed.failures | rule_outcomes.failures
    rule_outcomes = replace(rule_outcomes, failures=failures).keep_only(
        rule_outcomes.found.keys() - failures.keys()
    )
    rule_outcomes.require_any_success("fresh futures")
    notes, warnings = [], rule_outcomes.warn_of_failures()
    warnings += [f"Perfect foresight leaves out the future {why}" for why in foreseen.failures.values()]

    cases = {
        RULE: rule_outcomes,
        FIXED: fixed.keep_only(rule_outcomes.found),
        FORESIGHT: foreseen.keep_only(rule_outcomes.found),
    }
    rows = [row for name, outcomes in cases.items() for row in outcomes.list_rows("future", policy=name)]
    cases[ALIKE] = rule_outcomes.keep_only(foreseen.found)
    if cases[ALIKE].found:
        notes.append(
            f"Perfect foresight needs a solve per future, so it is a mean over {len(cases[ALIKE].found)} of "
            f"the {len(fresh)} fresh futures, spread evenly from the mildest epidemic to the worst."
        )
    elif fixed.found and not fresh.values[0]:
        notes.append("No parameter is uncertain, so the fixed plan has perfect foresight.")
        cases[FORESIGHT] = cases[FIXED]
    times = np.round(fresh.members[0].simulator.report_times, 10)
    fans = {
        name: tabulate_quantile_bands(times, cases[name].stack_curves(), _QUANTILES) for name in (RULE, FIXED)
    }
    headings = {"case": "policy", "samples": "futures", "mean_breach": BREACH}
    tables = {
        "rule_comparison": tabulate_risk(cases).rename(columns=headings),
        "rule_fan": pd.concat(fans, names=["policy"]).reset_index("policy").reset_index(drop=True),
        "rule_futures": pd.DataFrame(rows),
    }
    if fresh.members[0].plan.system.plans_from_today:
        tables |= name_from_today(
            {"rule_comparison": tabulate_risk_from_today(cases).rename(columns=headings)}
        )
    return Findings(tables, notes, warnings, {})


class RivalPlans:
    """The plans that an alert rule is compared with: the best fixed plan, and perfect foresight.

    `policy` is the fixed plan's, or None if no fixed plan was found.
    """

    def __init__(
        self, problem: Problem, control: str, fresh: NoisyFutures, progress: Callable[[str], None]
    ) -> None:
        self._problem, self._control, self._fresh = problem, control, fresh
        self.warnings: list[str] = []
        self._nominal = self.policy = None
        try:
            self._nominal = self._optimise_only_rule_control(without_uncertainty(problem), progress)
            self.policy = read_result_policy(problem, self._nominal)
        except SolveError as error:
            self.warnings.append(f"There is no fixed plan to compare with: {error}")

    @contextmanager
    def replay_in_background(self) -> Iterator[Iterator[tuple[str, Outcomes]]]:
        """Start evaluating the rival plans, and yield an iterator of their names and outcomes.

        Read it within the block. Neither rival depends on the alert rule, so other processes can work on them
        while the rule is designed.
        """
        tasks = {}
        if self._fresh.values[0]:
            tasks[FORESIGHT] = RivalPlans._solve_with_foresight
        if self.policy is not None:
            tasks[FIXED] = RivalPlans._replay_fixed_plan
        is_long = len(set(map(id, self._fresh.members))) >= _WORTH_WORKERS
        with WorkerPool(min(count_cores(), 2) if is_long else 1, fork=True, shared=(self,)) as pool:
            yield pool.run(tasks)

    def _optimise_only_rule_control(self, problem: Problem, progress: Callable[[str], None]) -> Result:
        """Optimise only the control that the alert rule sets.

        As under the rule, the other controls stay at no intervention, or at any values that are fixed.
        """
        plan = problem.plan
        others = np.array([[lever.name != self._control] for lever in plan.levers])
        if (plan.free & others).any():
            rest = plan.project_policy(plan.make_resting_policy())
            pinned: dict[str, Any] = {
                name: np.where(others, rest, getattr(plan, name)) for name in ("lower", "upper", "idle")
            }
            problem = replace(problem, plan=replace(plan, changes=plan.changes | others, **pinned))
        deadline = with_deadline(problem.scenario.settings.solver.time_limit, progress)
        return solve_without_ensemble(problem, self._nominal, deadline)

    def _replay_fixed_plan(self) -> Outcomes:
        """Simulate the fixed plan in each future. Futures with the same parameters share one simulation."""
        known: dict[int, Outcome] = {}

        def replay_future(place: int) -> dict[str, Outcome]:
            assert self.policy is not None
            member = self._fresh.members[place]
            if id(member) not in known:
                course = simulate_within_bounds(member.simulator, self.policy)
                known[id(member)] = _measure_policy(course, self._control, place < _MOST_IN_A_FAN)
            return {FIXED: known[id(member)]}

        return collect_outcomes(self._fresh.values, [FIXED], replay_future)[FIXED]

    def _solve_with_foresight(self) -> Outcomes:
        """Find the outcomes of perfect foresight: in a future, optimise with its true parameter values.

        Each needs a solve, so only a few futures are used, evenly spaced in rank from mildest to most severe.
        """
        order = sorted(range(len(self._fresh)), key=self._measure_severity)
        is_large = len(self._problem.system.states) > _MANY_STATES
        count = min(_FORESEEN_IF_LARGE if is_large else _FORESEEN, len(order))
        outcomes = Outcomes(self._fresh.values)
        for place in sorted(order[int((number + 0.5) / count * len(order))] for number in range(count)):
            future = self._fresh.values[place]
            try:
                known = without_uncertainty(build_problem_for_future(self._problem, future))
                policy = read_result_policy(known, self._optimise_only_rule_control(known, lambda _: None))
                course = simulate_within_bounds(self._fresh.members[place].simulator, policy)
                outcomes.found[place] = _measure_policy(course, self._control)
            except SolveError as error:
                outcomes.failures[place] = f"with {describe_future(future)}: {error}"
        return outcomes

    def _measure_severity(self, place: int) -> float:
        """Measure how bad a future is if nothing is done: its peak use of a capacity, or else its cost."""
        member = self._fresh.members[place]
        try:
            outcome = measure_outcome(EpidemicSeries(member.simulator(member.resting)))
        except SolveError:
            return np.inf
        return max(outcome.peak_uses, default=outcome.figures["objective"])


def _measure_policy(course: EpidemicSeries, control: str, with_curves: bool = False) -> Outcome:
    """Measure a simulation's outcome, adding how often the control changes and whether a limit is broken."""
    policy, system = course.run.policy, course.system
    values = policy.values[system.find_channels(control)][:, mesh.find_midpoints(policy.edges) < system.until]
    outcome = measure_outcome(course, with_curves=with_curves)
    changed = np.abs(np.diff(values)) > _RESIDUE * np.abs(values).max()
    outcome.figures["changes"] = float(changed.any(axis=0).sum())
    if system.limits:
        outcome.figures["breach"] = float(outcome.breach is not None)
    return (
        replace(outcome, curves=read_control_curve(course, control) | outcome.curves)
        if with_curves
        else outcome
    )
