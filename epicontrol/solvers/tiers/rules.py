"""The checks that a policy with levels must pass."""

import numpy as np

from epicontrol.problem.plan import Plan
from epicontrol.simulation.checks import Check, check_trajectory
from epicontrol.simulation.policy import Policy, convert_to_real_time
from epicontrol.simulation.replay import Trajectory
from epicontrol.solvers.tiers.response import ControlWithLevels


def check_run_with_levels(plan: Plan, levers: list[ControlWithLevels], run: Trajectory) -> list[Check]:
    """Check a simulation as any answer is checked, and also against the rules for controls with levels.

    Those rules are each control's `levels`, `min_duration` and `max_change`.
    """
    return [*check_trajectory(run), *check_level_rules(plan, levers, run.policy)]


def check_level_rules(plan: Plan, levers: list[ControlWithLevels], policy: Policy) -> list[Check]:
    """Check that a policy keeps to each control's `levels`, `min_duration` and `max_change`."""
    values = policy.with_edges(plan.edges).values
    worst: dict[str, float] = {}
    times = convert_to_real_time(plan.system, policy.statics, plan.edges)
    for lever in levers:
        planned, free = plan.levers[lever.row], lever.block_of >= 0
        row, settings, key = values[planned.channels[0]], planned.settings, f"controls.{planned.name}"
        distance = np.abs(row[free, None] - lever.levels).min(axis=1).max()
        errors = {f"distance from {key}.levels": distance / (np.abs(lever.levels).max() or 1.0)}
        if settings.min_duration:
            open_at = np.concatenate([[False], free, [False]])
            # A stay ends where the control is next fixed, so an aftermath does not lengthen the last one.
            closes = open_at[:-1] & ~open_at[1:]
            cuts = np.flatnonzero((np.diff(row, prepend=np.inf, append=np.inf) != 0) | closes)
            # `chosen` marks the stays at one level to which `min_duration` applies. A stay that fills a whole
            # period in which the control is free is exempt, since it could not be made longer.
            chosen = free[cuts[:-1]] & (open_at[cuts[:-1]] | open_at[cuts[1:] + 1])
            # `min_duration` also applies to a level that was already in force before `plan.today`, where the
            # recorded past ends, provided that the control is free at some time after that stay.
            ends_ahead = (times[cuts[1:]] >= plan.today) & (times[cuts[:-1]] < plan.today)
            followed = np.append(np.logical_or.accumulate(free[::-1])[::-1], False)[cuts[1:]]
            chosen |= ends_ahead & followed & np.isin(row[cuts[:-1]], lever.levels)
            shortest = np.diff(times[cuts])[chosen].min(initial=settings.min_duration)
            errors[f"shortfall of {key}.min_duration"] = 1 - shortest / settings.min_duration
        if settings.max_change:
            steps = np.abs(np.diff(row, prepend=row[0]))[plan.find_limited_changes(lever.row)]
            errors[f"excess over {key}.max_change"] = (
                steps.max(initial=0) / (settings.max_change * planned.interval) - 1
            )
        worst |= {name: max(float(error), worst.get(name, 0.0)) for name, error in errors.items()}
    return [Check("limit", name, error, 1e-6) for name, error in worst.items()]
