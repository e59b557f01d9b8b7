"""The public `rule`: design an alert rule or take one, compare it, and say which level applies today."""

from epicontrol.api.alert import read_rule_in
from epicontrol.result.data import extend_result
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd
from scipy.stats import binom

from epicontrol.analysis.rule import compare, design, file, setup
from epicontrol.simulation.alert import AlertRule
from epicontrol.problem.alert import ReviewTimes
from epicontrol.analysis.rule.sampler import Sampler
from epicontrol.analysis.rule.compare import Plans
from epicontrol.api.alert import simulate_rule
from epicontrol.analysis.rule.quick import picked
from epicontrol.analysis.rule.today import Observations
from epicontrol.futures.outcomes import allowed_breaches
from epicontrol.api.core import PolicyLike, open_policy
from epicontrol.api.result import Result
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.problem import Problem, prepare
from epicontrol.result import frames
from epicontrol.scenario.rule_settings import RuleSettings
from epicontrol.solvers.common import prefixed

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
    problem = prepare(scenario, {**named, **(overrides or {})})
    settings = problem.scenario.settings.rule or RuleSettings()
    opened = open_policy(policy)
    given = read_rule_in(opened, problem.plan)
    problem = problem.with_remarks(opened)
    if policy is not None and given is None:
        name = policy if isinstance(policy, str | PathLike) else "the policy"
        raise InputError(f"{name}: is not a rule, which has columns such as level, enter_at and signal.")
    outline = given or setup.template(problem, settings)
    # The file is read first, so that its mistakes need not wait for the design.
    source = settings.observations
    observed = source and Observations(source, problem, outline)
    if given and observed:
        result, chosen = simulate_rule(problem, given), given
    else:
        result, chosen = _tested(problem, settings, outline, given is not None, report)
    if observed and source:
        today = observed.today(chosen, ReviewTimes.of(problem.plan, chosen).reviews[0])
        result = extend_result(result, {}, source.notes, source.warnings)
        result = replace(result, tables={"rule_today": today, **result.tables})
    timings = {**result.run["timings"], "total": time.perf_counter() - problem.began}
    return extend_result(result, {}, timings=timings)


def _tested(
    problem: Problem, settings: RuleSettings, outline: AlertRule, given: bool, progress: Callable[[str], None]
) -> tuple[Result, AlertRule]:
    """The rule, designed unless it is `given`, with its comparison on fresh futures."""
    calendar = ReviewTimes.of(problem.plan, outline)
    sampler = Sampler(problem, settings.noise, len(calendar.observed))
    if sampler.varies and not sampler.uncertainty.samples:
        raise InputError(f"{problem.scenario.place('uncertainty.samples')} must be at least 1 for a rule.")
    fresh = sampler.fresh()
    plans = Plans(problem, outline.control, fresh, prefixed(progress, "fixed plan"))
    record: dict[str, Any] = {"risk": settings.risk, "noise": settings.noise, "designed": not given}
    record["maximised"] = problem.system.sign < 0
    notes, warnings = [], plans.warnings
    with plans.replaying() as finish:
        if given:
            chosen, player = outline, setup.quick_player(picked(outline, None), calendar, sampler)
        else:
            began = time.perf_counter()
            candidates = setup.candidates(problem, outline, calendar, sampler, plans.policy)
            player = setup.quick_player(setup.probes(candidates), calendar, sampler)
            found = design.RuleSearch(candidates, player, sampler, settings.risk, progress).best()
            chosen, record["design_seconds"] = found.rule, time.perf_counter() - began
            notes += [_SEARCHED, *[_ONE_FUTURE] * (not sampler.varies)]
            if sampler.varies and problem.plan.system.limits:
                sure = found.broken <= allowed_breaches(found.futures, settings.risk, 1 - design.CONFIDENCE)
                (notes if sure else warnings).append(
                    f"In design, the rule broke a limit in {found.broken} of {found.futures} futures: "
                    f"{'few enough' if sure else 'too few futures'} to allow for sampling error at a risk of "
                    f"{100 * settings.risk:.3g}%."
                )
        fixed, foreseen = finish(progress)

    player = player.finer(4)
    comparison = compare.compared(
        fresh, compare.replays(chosen, calendar, fresh, player, progress), fixed, foreseen
    )
    if not given:
        _require_risk(comparison.tables["rule_comparison"].iloc[0], settings.risk, sampler.varies)
    result = simulate_rule(problem, chosen, player(picked(chosen, None), sampler.exact()).levels[:, 0, 0])
    result = _with_means(result, comparison.tables["rule_comparison"], settings.risk)
    notes, warnings = notes + comparison.notes, warnings + comparison.warnings
    return extend_result(result, comparison.tables, notes, warnings, rule=record), chosen


def _require_risk(own: pd.Series, risk: float, varies: bool) -> None:
    """Refuse a design that the accurate simulator finds over the risk by more than chance can explain."""
    broken = round(own.get(compare.BREACH, 0) * own["futures"])
    if broken and (
        not varies or (risk and binom.sf(broken - 1, own["futures"], risk) < 1 - design.CONFIDENCE)
    ):
        raise SolveError(
            f"the designed rule fails its test: it breaks a limit in {broken} of {own['futures']} fresh "
            f"futures, where the risk is {100 * risk:.3g}%."
        )


def _with_means(result: Result, comparison: pd.DataFrame, risk: float) -> Result:
    """The comparison follows the rule in the report, and its first row joins the summary."""
    own = comparison.iloc[0]
    rows = [("mean_objective", own["mean_objective"], "")]
    rows += [(name, own[name], "fraction") for name in own.index if name.startswith(CHANCE_OVER)]
    summary = frames.frame("summary", [*result.summary.values.tolist(), *rows])
    tables = {"rule": result.tables["rule"], "rule_comparison": comparison, **result.tables}
    result = replace(result, summary=summary, tables=tables)
    if own.get(compare.BREACH, 0) <= risk:
        return result
    warning = (
        f"The rule breaks a limit in {own[compare.BREACH]:.1%} of {own['futures']} fresh futures, which is "
        f"more than the risk of {100 * risk:.3g}%."
    )
    return extend_result(result, {}, [], [warning])
