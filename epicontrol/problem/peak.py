"""The problem of keeping one load as low as possible, whatever that costs."""

from dataclasses import replace
from functools import reduce

import casadi as ca

from epicontrol.declare.combine import member_key
from epicontrol.declare.system import Quantity
from epicontrol.problem.past import with_switch_at
from epicontrol.problem.plan import Plan


def with_peak_as_cost(plan: Plan, key: str) -> Plan:
    """The cost is the peak of load over capacity, from today and in the worst member.

    The cap itself is lifted, or deaths from overload would cut the peak.
    """
    system = plan.system
    caps = [cap for cap in system.caps if member_key(cap.key) == key]
    keys = {cap.key for cap in caps}
    lifted, counts = system.lift_caps(keys), 1
    if system.has_time_ahead:
        lifted, counts = with_switch_at(lifted, plan.today)
    lifted = replace(
        lifted,
        sign=1.0,
        costs=(
            Quantity("peak", reduce(ca.fmax, [counts * cap.load / cap.bound for cap in caps]), peak=True),
        ),
        limits=tuple(limit for limit in lifted.limits if limit.name not in keys),
        caps=tuple(each for each in lifted.caps if each.key not in keys),
    )
    return replace(plan, system=lifted)
