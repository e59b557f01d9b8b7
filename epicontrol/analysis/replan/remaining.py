"""What is left of a problem at a later time, from the state that the epidemic has reached."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.declare.combine import restarted
from epicontrol.declare.system import SX, Array, System
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy

_ROOM = 5e-5
"""The share by which a spent budget is widened, as an interior-point solver needs room inside it."""


@dataclass(frozen=True)
class Moment:
    """The epidemic at one time, true or estimated, with its costs so far and the policy in force."""

    time: float
    state: Array
    costs: Array
    policy: Policy

    def restart(self, system: System) -> System:
        return restarted(system, self.time, self.state, self.policy.statics, self.costs)


def remaining(plan: Plan, now: Moment) -> Plan:
    """The choices still open. `now.time` must be one of the plan's edges."""
    first = int(np.abs(plan.edges - now.time).argmin())
    lower, upper, changes = plan.lower.copy(), plan.upper.copy(), plan.changes.copy()
    applied, inside = plan.values_of(now.policy), mesh.middles(plan.edges)
    for row, lever in enumerate(plan.levers if first else ()):
        last, settings = applied[row, first - 1], lever.settings
        opens = np.flatnonzero(plan.changes[row])
        if settings.min_duration:
            switches = np.flatnonzero(np.diff(applied[row, :first], prepend=np.nan) != 0)
            waiting = inside[opens] < plan.edges[switches[-1]] + settings.min_duration
            too_late = plan.edges[opens] + settings.min_duration * (1 - 1e-9) > plan.system.until
            opens = opens[~((waiting | too_late) & plan.free[row, opens])]
        # A value holds to the end of its interval, and the next one is within max_change of it.
        following, after = np.append(opens[opens >= first], [len(inside)] * 2)[:2]
        lower[row, first:following] = upper[row, first:following] = last
        changes[row, first:following] = True
        if settings.max_change and following == first and plan.limited_changes(row)[first]:
            reach, block = settings.max_change * lever.interval, (row, slice(first, after))
            lower[block], upper[block] = np.clip(
                [[last - reach], [last + reach]], plan.lower[block], plan.upper[block]
            )
    return replace(
        plan,
        system=_with_room_in_budgets(now.restart(plan.system), first / len(inside)),
        edges=plan.edges[first:],
        statics=np.zeros(0),
        scheduled_guess=False,
        lower=lower[:, first:],
        upper=upper[:, first:],
        idle=np.clip(plan.idle, lower, upper)[:, first:],
        changes=changes[:, first:],
        guess=np.full(lower[:, first:].shape, np.nan),
    )


def tightened(plan: Plan, margins: Mapping[str, float]) -> Plan:
    """With each named hard cap lowered by its share."""
    if not any(margins.values()):
        return plan
    system = plan.system

    def lowered(bound: SX, key: str) -> SX:
        return bound - margins[key] * ca.fabs(bound) if key in margins else bound

    caps = tuple(replace(cap, bound=lowered(cap.bound, cap.key)) if cap.hard else cap for cap in system.caps)
    limits = tuple(replace(limit, bound=lowered(limit.bound, limit.name)) for limit in system.limits)
    return replace(plan, system=replace(system, caps=caps, limits=limits))


def graded(plan: Plan, near: float, fine: float, coarse: float) -> Plan:
    """The plan in steps of at most `fine` up to the time `near`, and with blocks of about `coarse` after."""
    system, edges = plan.system, plan.edges
    if system.step:
        return plan
    if not any(lever.settings.max_change for lever in plan.levers):
        # Counted back from the horizon, so that successive plans share their blocks.
        block = np.ceil((system.horizon - edges[:-1]) / coarse - 1e-9)
        table = np.vstack([block, plan.lower, plan.upper])
        needed = (edges[:-1] <= near) | np.isin(edges[:-1], system.breakpoints)
        kept = np.flatnonzero(needed | (np.diff(table, prepend=np.nan) != 0).any(axis=0))
        arrays = {name: getattr(plan, name)[:, kept] for name in ("lower", "upper", "idle", "guess")}
        changes = np.logical_or.reduceat(plan.changes, kept, axis=1)
        plan = replace(plan, edges=np.append(edges[kept], edges[-1]), changes=changes, **arrays)
    return plan.refined(
        mesh.split(plan.edges, np.where(plan.edges[:-1] < near, np.diff(plan.edges) / fine, 1))
    )


def _with_room_in_budgets(system: System, elapsed: float) -> System:
    prices = [
        replace(price, value=price.value * (1 + _ROOM * elapsed * price.key.startswith("controls.")))
        for price in system.prices
    ]
    return replace(system, prices=tuple(prices))
