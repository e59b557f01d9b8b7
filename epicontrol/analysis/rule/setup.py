"""Set up the search for an alert rule: the rules to choose from, and a quick simulator to try them with."""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epicontrol.analysis.rule.candidates import RuleSearchSpace
from epicontrol.analysis.rule.quick import QuickRuleSimulator
from epicontrol.analysis.rule.sampler import FutureSampler
from epicontrol.declare.system import stack_column
from epicontrol.errors import InputError
from epicontrol.problem.alert import (
    ReviewTimes,
    RuleSchedule,
    check_rule_and_find_signal,
    find_control_range,
    find_levers,
    find_shortest_interval,
    refuse_levels_outside,
    simulate_under_alert_rule,
)
from epicontrol.problem.problem import Problem
from epicontrol.scenario.analysis_settings import RuleSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.alert import AlertRule
from epicontrol.simulation.mesh import choose_weeklike_interval
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import list_series

_DEFAULT_LEVELS = 5
_PROBES = 8
_STEP_ERROR = 1e-3
_MOST_STEPS = 20_000


def make_rule_template(problem: Problem, settings: RuleSettings) -> AlertRule:
    """Validate the scenario's [rule] table, and make a template alert rule for the search to fill in.

    The template has the control, the signal and the timing. Its thresholds are infinite, and its levels'
    values are NaN unless the user gave them.
    """
    plan, system = problem.plan, problem.system

    def locate_key(key: str) -> str:
        return problem.scenario.locate_key(f"rule.{key}")

    free = plan.free_controls
    control = settings.control or (free[0] if len(free) == 1 else None)
    if not free:
        raise InputError(f"{problem.scenario.name}: has no free control for a rule to set.")
    if control is None or settings.signal is None:
        described = problem.scenario.settings.observations or {}
        keys = [("control", control, free), ("signal", settings.signal, [*described, *list_series(system)])]
        raise InputError(
            *(
                f"{locate_key(key)} is missing. Choose from: {', '.join(choices)}."
                for key, given, choices in keys
                if given is None
            )
        )
    every = settings.every or max(choose_weeklike_interval(system), find_shortest_interval(plan, control))
    times = {"every": every, "delay": settings.delay, "min_duration": settings.min_duration or 0.0}
    observation = check_rule_and_find_signal(problem, control, settings.signal, times, locate_key)
    if equalities := [each.name for each in plan.system.limits if each.equality]:
        raise InputError(f"{problem.scenario.name}: a few levels cannot meet the equality {equalities[0]}.")
    if not system.costs:
        raise InputError(
            "the model has nothing to minimise. Add an Objective, or a part with epicontrol.cost()."
        )

    control_settings = plan.levers[find_levers(plan, control)[0]].settings
    levels = settings.levels or control_settings.levels or _DEFAULT_LEVELS
    if isinstance(levels, int):
        values = np.full(levels, np.nan)
    else:
        refuse_levels_outside(plan, control, levels, locate_key("levels"))
        idle = find_control_range(plan, control)[2]
        values = np.array(sorted(set(levels), key=lambda value: abs(value - idle)))
    never, duration = (
        np.full(len(values) - 1, np.inf),
        settings.min_duration or control_settings.min_duration or 0.0,
    )
    return AlertRule(control, observation, values, never, 0, 0.0, every, settings.delay, duration)


def build_search_space(
    problem: Problem,
    rule: AlertRule,
    calendar: ReviewTimes,
    sampler: FutureSampler,
    fixed_policy: Policy | None,
) -> RuleSearchSpace:
    """Work out the ranges of levels and thresholds in which to search for an alert rule.

    Levels lie between the control's idle value and the bound that the fixed plan, if any, moves towards.
    Thresholds span the values that the signal takes when nothing is done.
    """
    lower, upper, idle = find_control_range(problem.plan, rule.control)
    channels = problem.system.find_channels(rule.control)
    moves = np.zeros(1) if fixed_policy is None else fixed_policy.values[channels].ravel() - idle
    furthest = float(moves[np.abs(moves).argmax()])
    rising = furthest > 0 if lower < idle < upper and furthest else upper - idle >= idle - lower
    given = not np.isnan(rule.values).any()
    bound = upper if rising else lower
    strongest = rule.values[-1] if given else bound
    if np.isinf(strongest):
        if not furthest:
            raise InputError(
                f"{problem.scenario.locate_key('rule.levels')} must list the levels, as "
                f"{rule.control} has no "
                f"bound. Or give controls.{rule.control}.{'upper' if rising else 'lower'}."
            )
        strongest = idle + 3 * float(f"{furthest:.1g}")
    errors = np.ones(len(calendar.observed))
    unchecked = replace(rule, values=np.full(len(rule.values), idle))
    seen = simulate_under_alert_rule(unchecked, calendar, sampler.own, errors).observed
    seen = seen[seen > 0]
    if not len(seen):
        raise InputError(
            f"{problem.scenario.locate_key('rule.signal')} {rule.signal} is never above zero at a "
            "review when "
            "nothing is done, so no threshold could be reached."
        )
    least = max(min(seen[0], 1e-3 * seen.max()), 1e-9 * seen.max())
    return RuleSearchSpace(rule, given, idle, float(strongest), (least, 2 * seen.max()))


def choose_quick_simulator(
    trial_rules: AlertRule, calendar: ReviewTimes, sampler: FutureSampler
) -> QuickRuleSimulator:
    """Make a quick simulator, halving its step until it matches the accurate one on the trial rules."""
    member, system = sampler.own, sampler.own.plan.system
    schedule = RuleSchedule(member, trial_rules.control, calendar.reviews)
    scales = member.simulator(member.resting).limit_sizes
    player = QuickRuleSimulator(
        trial_rules, calendar, scales, None if system.step else 2 * mesh.choose_default_interval(system)
    )
    steady = not ca.depends_on(
        stack_column([each.bound for each in system.limits]), ca.vertcat(system.x, system.u, system.w)
    )
    while player.step and (system.horizon - system.start) / player.step < _MOST_STEPS / 2:
        quick, errors, errors_of_safe = player(trial_rules, sampler.exact), [], []
        for place, (cost,) in enumerate(quick.cost):
            run = member.simulator(schedule.make_policy(trial_rules.values[quick.levels[:, place, 0], place]))
            error = abs(system.sign * cost - run.objective) / (np.abs(run.weighted_costs).sum() or 1.0)
            over = run.excess.max(initial=-1.0)
            # The two simulators scale a limit that varies in time differently, so for such a limit compare
            # only whether it is broken.
            agree = (quick.excess[place, 0] > 0) == (over > 0)
            gap = abs(quick.excess[place, 0] - over) / (2 + over) if not agree or steady else 0.0
            errors.append(np.max([error, gap]))
            if system.limits and over <= 0:
                errors_of_safe.append(errors[-1])
        # The search discards rules that break a limit, so accuracy matters most for those that do not. If
        # there are at least two of those, use their largest error, and otherwise the median of all.
        typical = max(errors_of_safe) if len(errors_of_safe) > 1 else np.median(errors)
        if np.isfinite(errors).all() and typical <= _STEP_ERROR:
            break
        player = player.with_finer_step(2)
    return player


def pick_trial_rules(candidates: RuleSearchSpace) -> AlertRule:
    """Pick a few simple rules from across the search space, on which to test the quick simulator's step."""
    return candidates.decode_rules(candidates.encode_simple_rules(qmc.Sobol(5, rng=0).random(_PROBES)))
