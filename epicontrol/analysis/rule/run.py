"""The public `rule`: design an alert rule or take one, compare it, and say which level applies today."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd
from scipy.stats import binom

from epicontrol.analysis.rule import compare, design, setup
from epicontrol.analysis.rule.quick import pick_rules
from epicontrol.analysis.rule.sampler import FutureSampler
from epicontrol.analysis.rule.today import ObservedSignal
from epicontrol.api.alert import read_rule_from_policy, simulate_rule
from epicontrol.api.assemble import with_total_time
from epicontrol.api.core import PolicyLike, open_policy_as_data_file
from epicontrol.api.result import Result
from epicontrol.errors import InputError, SolveError
from epicontrol.futures.outcomes import count_allowed_breaches, list_overload_chances
from epicontrol.problem.alert import ReviewTimes
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.result.data import extend_result
from epicontrol.scenario.analysis_settings import RuleSettings
from epicontrol.simulation.alert import AlertRule
from epicontrol.solvers.common import prefix_progress_messages

_SEARCHED = "The rule is the best that a search by differential evolution found. A better one may exist."
_ONE_FUTURE = "With no [uncertainty] and no rule.noise, the rule is tuned to one future, and has no margin."


def rule(
    scenario: Any,
    overrides: Mapping[str, Any] | None = None,
    *,
    policy: PolicyLike | None = None,
    observations: pd.DataFrame | str | PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Design the alert levels that [rule] describes, and compare them with plans on fresh futures.

    `policy` is a rule to take instead: `rule.csv`, its frame or its result. With `observations`, the table
    `rule_today` gives the level that applies; with both, nothing is compared. Raises `InfeasibleError` if no
    rule was found that keeps to `rule.risk`.
    """
    report = progress or (lambda _: None)
    named = {} if observations is None else {"rule.observations": observations}
    problem = prepare_problem(scenario, {**named, **(overrides or {})})
    settings = problem.scenario.settings.rule or RuleSettings()
    opened = open_policy_as_data_file(policy)
    given = read_rule_from_policy(opened, problem)
    problem = problem.with_messages_from_files(opened)
    if policy is not None and given is None:
        name = policy if isinstance(policy, str | PathLike) else "the policy"
        raise InputError(f"{name}: is not a rule, which has columns such as level, enter_at and signal.")
    outline = given or setup.make_rule_template(problem, settings)
    # Read the observations first, so that a mistake in them is reported before the long search.
    source = settings.observations
    observed = source and ObservedSignal(source, problem, outline)
    if given and observed:
        result, chosen = simulate_rule(problem, given), given
    else:
        result, chosen = _design_and_test_rule(problem, settings, outline, given is not None, report)
    if observed:
        today = observed.find_level_today(chosen, ReviewTimes.from_plan(problem.plan, chosen).reviews[0])
        result = extend_result(result, notes=observed.file.notes, warnings=observed.file.warnings)
        result = replace(result, tables={"rule_today": today, **result.tables})
    return with_total_time(result, problem)


def _design_and_test_rule(
    problem: Problem,
    settings: RuleSettings,
    outline: AlertRule,
    is_given: bool,
    progress: Callable[[str], None],
) -> tuple[Result, AlertRule]:
    """Design an alert rule, unless it `is_given`, and compare it with other plans on fresh futures."""
    calendar = ReviewTimes.from_plan(problem.plan, outline)
    sampler = FutureSampler(problem, settings.noise, len(calendar.observed))
    if sampler.varies and not sampler.uncertainty.samples:
        raise InputError(
            f"{problem.scenario.locate_key('uncertainty.samples')} must be at least 1 for a rule."
        )
    fresh = sampler.draw_test_futures()
    plans = compare.RivalPlans(
        problem, outline.control, fresh, prefix_progress_messages(progress, "fixed plan")
    )
    record: dict[str, Any] = {"risk": settings.risk, "noise": settings.noise, "designed": not is_given}
    record["maximised"] = problem.system.sign < 0
    notes, warnings = [], plans.warnings
    with plans.replay_in_background() as replays:
        if is_given:
            chosen, player = (
                outline,
                setup.choose_quick_simulator(pick_rules(outline, None), calendar, sampler),
            )
        else:
            began = time.perf_counter()
            candidates = setup.build_search_space(problem, outline, calendar, sampler, plans.policy)
            player = setup.choose_quick_simulator(setup.pick_trial_rules(candidates), calendar, sampler)
            found = design.RuleSearch(candidates, player, sampler, settings.risk, progress).find_best()
            chosen, record["design_seconds"] = found.rule, time.perf_counter() - began
            notes.append(_SEARCHED)
            if not sampler.varies:
                notes.append(_ONE_FUTURE)
            elif problem.plan.system.limits:
                is_sure = found.broken <= count_allowed_breaches(
                    found.futures, settings.risk, 1 - design.CONFIDENCE
                )
                messages = notes if is_sure else warnings
                messages.append(
                    f"In design, the rule broke a limit in {found.broken} of {found.futures} futures: "
                    f"{'few enough' if is_sure else 'too few futures'} to allow for sampling error at "
                    f"a risk of {100 * settings.risk:.3g}%."
                )
        progress("the fixed plan and perfect foresight")
        rivals = dict(replays)

    player = player.with_finer_step(4)
    comparison = compare.compare_policies(
        fresh, compare.replay_rule(chosen, calendar, fresh, player, progress), rivals
    )
    if not is_given:
        _refuse_rule_exceeding_risk(
            comparison.tables["rule_comparison"].iloc[0], settings.risk, sampler.varies
        )
    result = simulate_rule(problem, chosen, player(pick_rules(chosen, None), sampler.exact).levels[:, 0, 0])
    result = _with_rule_comparison_table(result, comparison.tables["rule_comparison"], settings.risk)
    notes, warnings = notes + comparison.notes, warnings + comparison.warnings
    result = extend_result(result, tables=comparison.tables, notes=notes, warnings=warnings, rule=record)
    return result, chosen


def _refuse_rule_exceeding_risk(rule_row: pd.Series, risk: float, futures_vary: bool) -> None:
    """Refuse a designed rule that breaks limits in more fresh futures than `risk` and chance can explain."""
    broken = round(rule_row.get(compare.BREACH, 0) * rule_row["futures"])
    if not broken:
        return
    if not futures_vary or (risk and binom.sf(broken - 1, rule_row["futures"], risk) < 1 - design.CONFIDENCE):
        raise SolveError(
            f"the designed rule fails its test: it breaks a limit in {broken} of {rule_row['futures']} fresh "
            f"futures, where the risk is {100 * risk:.3g}%."
        )


def _with_rule_comparison_table(result: Result, comparison: pd.DataFrame, risk: float) -> Result:
    """Return the result with the `comparison` of the rule and other plans added to its tables.

    The rule's mean objective and the chances of overload go into the summary. A warning is added if the rule
    breaks a limit more often than `risk`.
    """
    rule_row, warnings = comparison.iloc[0], []
    if rule_row.get(compare.BREACH, 0) > risk:
        warnings.append(
            f"The rule breaks a limit in {rule_row[compare.BREACH]:.1%} of {rule_row['futures']} fresh "
            f"futures, which is more than the risk of {100 * risk:.3g}%."
        )
    tables = {"rule": result.tables["rule"], "rule_comparison": comparison, **result.tables}
    rows = [("mean_objective", rule_row["mean_objective"], ""), *list_overload_chances(comparison)]
    return extend_result(replace(result, tables=tables), summary=rows, warnings=warnings)
