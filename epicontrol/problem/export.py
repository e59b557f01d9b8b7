"""A policy as the rows of `controls.csv`. The check replays these rows, not the solver's own variables."""

import numpy as np

from epicontrol.problem.plan import Plan
from epicontrol.simulation.mesh import find_midpoints
from epicontrol.simulation.policy import Policy, apply_policy_rows, convert_to_real_time, make_idle_policy
from epicontrol.tables.series.policy import PolicyRow


def list_policy_rows(plan: Plan, policy: Policy) -> list[PolicyRow]:
    """The rows of `controls.csv` for a policy: one for each control, group and interval.

    Decisions that hold for all time, such as a free horizon, come last. The rows end where any aftermath
    begins.
    """
    system = plan.system
    count = int((find_midpoints(plan.edges) < system.until).sum())
    edges, values = plan.edges[: count + 1], policy.with_edges(plan.edges).values[:, :count]
    times = convert_to_real_time(system, policy.statics, edges)
    rows = []
    for lever, changes, free in zip(plan.levers, plan.changes[:, :count], plan.free[:, :count], strict=True):
        lever_values = values[lever.channels[0]]
        on_grid = (
            np.abs((edges[:-1] - system.start + 1e-9 * lever.interval) % lever.interval)
            < 1e-6 * lever.interval
        )
        firsts = np.flatnonzero(on_grid | (changes & free) | (np.diff(lever_values, prepend=np.nan) != 0))
        columns = (
            times[firsts].tolist(),
            times[np.append(firsts[1:], -1)].tolist(),
            lever_values[firsts].tolist(),
        )
        rows += [
            PolicyRow(start, end, lever.name, lever.group, value, 0)
            for start, end, value in zip(*columns, strict=True)
        ]
    for static, value in zip(system.statics, policy.statics.tolist(), strict=True):
        rows.append(PolicyRow(float(times[0]), float(times[-1]), static.name, "all", value, 0))
    return rows


def round_trip_policy(plan: Plan, policy: Policy) -> Policy:
    """The policy as it will be after it is written to `controls.csv` and read back."""
    return apply_policy_rows(
        plan.system, list_policy_rows(plan, policy), "the exported policy", make_idle_policy(plan.system)
    )
