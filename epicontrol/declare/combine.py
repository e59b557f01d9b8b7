"""Systems made from other systems: several side by side, or one taken up again at a later time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import (
    Array,
    ControlChannel,
    Limit,
    NonSmoothKind,
    Quantity,
    State,
    System,
    stack_column,
)


def find_system_mismatch(one: System, other: System, states: bool = False) -> str | None:
    """Name the first difference that keeps one policy from applying to both systems; None if there is none.

    With `states`, the systems must also have the same states.
    """

    def collect_features_to_compare(system: System) -> dict[str, Any]:
        return {
            "time span or step": (system.start, system.horizon, system.step, system.free_horizon),
            "controls or their groups": [(each.name, each.group) for each in system.channels],
            "fixed controls": [each.fixed for each in system.channels],
            "decisions": [each.name for each in system.statics],
            "capacities": [cap.key for cap in system.caps],
            "states": system.states if states else None,
        }

    return next(
        (
            name
            for name, value in collect_features_to_compare(one).items()
            if value != collect_features_to_compare(other)[name]
        ),
        None,
    )


def format_member_tag(number: int) -> str:
    """The suffix, such as "[member 2]", that says which member of an ensemble a limit belongs to."""
    return f"[member {number}]"


def strip_member_tag(key: str) -> str:
    """A limit's own name, without the suffix that says which member of an ensemble it belongs to."""
    return key.rpartition("[member ")[0] or key


def stack_systems(members: Sequence[System], weights: Sequence[float]) -> System:
    """Join the systems of an ensemble's members into one, in which all share the same controls.

    It has the weighted mean of their costs, and all their limits.
    """
    first = members[0]
    shared = [first, *(each.with_substitutions([each.u, each.s], [first.u, first.s]) for each in members[1:])]
    parts = [
        _as_ensemble_member(each, row + 1, weights[row], sum(weights)) for row, each in enumerate(shared)
    ]
    limits: dict[Any, Limit] = {}
    for part in parts:
        own_symbols = ca.vertcat(part.x, part.w, part.theta, part.k)
        for limit in part.limits:
            # A limit on the shared controls and decisions alone may be identical in every member. It is kept
            # only once, because duplicate equalities would make the constraint Jacobian singular.
            gap = limit.load - limit.bound
            key = (
                len(limits)
                if ca.depends_on(gap, own_symbols)
                else (strip_member_tag(limit.name), limit.at, str(gap))
            )
            limits.setdefault(key, limit)
    joined: dict[str, Any] = {
        name: stack_column([getattr(part, name) for part in parts])
        for name in ("x", "w", "theta", "k", "corners", "initial", "dynamics")
    }
    for name in ("states", "signals", "prices", "corner_kinds", "caps", "costs", "series"):
        joined[name] = tuple(chain.from_iterable(getattr(part, name) for part in parts))
    return replace(
        first,
        **joined,
        channels=tuple(map(_merge_member_controls, zip(*(each.channels for each in members), strict=True))),
        lower=reduce(ca.fmax, [part.lower for part in parts]),
        upper=reduce(ca.fmin, [part.upper for part in parts]),
        limits=tuple(limits.values()),
        measures=(),
        members=len(members),
        algebraic=ca.SX(0, 1),
        declaration=None,
    )


def _merge_member_controls(channels: Sequence[ControlChannel]) -> ControlChannel:
    """Merge the ensemble members' copies of one control, which starts only once every member can use it."""
    starts = [each.start for each in channels if each.start is not None]
    return replace(channels[0], start=max(starts, default=None))


def _as_ensemble_member(system: System, number: int, weight: float, total_weight: float) -> System:
    """Prepare one member's system to be joined with the others of an ensemble.

    Its limits, caps and prices get a suffix such as "[member 2]", and the weights of its costs are multiplied
    by `weight / total_weight`.
    """
    tag = format_member_tag(number)
    return replace(
        system,
        series=tuple(
            replace(each, name=each.name + tag) if each.role == "limit" else each for each in system.series
        ),
        limits=tuple(replace(each, name=each.name + tag) for each in system.limits),
        caps=tuple(replace(each, key=each.key + tag) for each in system.caps),
        prices=tuple(replace(each, key=each.key + tag) for each in system.prices),
        costs=tuple(replace(each, weight=each.weight * weight / total_weight) for each in system.costs),
    )


def restart_system(system: System, time: float, state: Array, statics: Array, costs: Array) -> System:
    """A copy of the system that starts at `time` from `state`, with its one-off decisions fixed at `statics`.

    `costs` has the value so far of each part of the cost, and is used only as the floor of each peak cost.
    Running costs and spent budgets are already part of `state`. Time is not reset to zero, so discounting and
    other functions of time carry on unchanged.
    """
    if system.statics:
        system = replace(
            system.with_substitutions([system.s], [ca.SX(ca.DM(statics))]), s=ca.SX(0, 1), statics=()
        )
    return replace(
        system,
        start=time,
        declaration=None,
        initial=ca.densify(ca.SX(ca.DM(state))),
        limits=tuple(each for each in system.limits if each.at is None or each.at > time),
        costs=tuple(
            replace(cost, floor=float(reached)) if cost.peak else cost
            for cost, reached in zip(system.costs, costs, strict=True)
        ),
    )


def with_priced_excess(system: System, weight: float) -> System:
    """The system in which exceeding a hard cap is allowed, but costs.

    The cost has no name, and is `weight` times the integral of the relative excess. A cap whose load depends
    directly on a control stays hard.
    """
    caps = [cap for cap in system.caps if cap.hard and not ca.depends_on(cap.load, system.u)]
    if not caps:
        return system
    keys, times = {cap.key for cap in caps}, np.linspace(system.start, system.horizon, 101)
    bounds = system.make_exact_function(stack_column([cap.bound for cap in caps])).map(len(times))(
        ca.evalf(system.initial), 0, 0, system.evaluate_signals(times, times), system.theta_values
    )
    sizes = np.abs(np.array(bounds)).max(axis=1)
    excess, total = ca.SX.sym("excess", len(caps)), ca.SX.sym("total_excess")
    rate = ca.sum1(excess / np.where(sizes > 0, sizes, 1.0))
    return replace(
        system,
        x=ca.vertcat(system.x, total),
        k=ca.vertcat(system.k, excess),
        states=(*system.states, State("")),
        corners=stack_column([system.corners, *(cap.load - cap.bound for cap in caps)]),
        corner_kinds=(*system.corner_kinds, *[NonSmoothKind()] * len(caps)),
        initial=ca.vertcat(system.initial, 0),
        dynamics=ca.vertcat(system.dynamics, total + system.step * rate if system.step else rate),
        limits=tuple(each for each in system.limits if each.name not in keys),
        caps=tuple(replace(cap, hard=False) if cap.key in keys else cap for cap in system.caps),
        costs=(*system.costs, Quantity("", total, weight=system.sign * weight)),
    )
