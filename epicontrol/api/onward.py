"""Plan onward from a later time: write a policy as a past, and find an unavoidable excess."""

from pathlib import PurePath

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array, System
from epicontrol.problem.plan import Plan
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.scenario.settings import SolverSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy, evaluate_control_bounds
from epicontrol.solvers.job import Job
from epicontrol.tables.source import DataFile

_PAST_FILE = "past.csv"


def is_planned_after_fit(scenario: LoadedScenario) -> bool:
    """Whether a fit wrote this scenario, which then holds its estimates and needs no fitting."""
    settings = scenario.settings
    if settings.fit is None or settings.fit.done is not None:
        return bool(settings.fit and settings.fit.done)
    # A fit's folder that has no such key is known by the past that it stores.
    pasts = [PurePath(each.past.name) for each in settings.controls.values() if each.past]
    return any(each.match(f"inputs/{_PAST_FILE}") for each in pasts)


def make_strongest_policy(plan: Plan) -> Policy:
    """The policy that has every control as far from idle as its bounds, levels and pace allow."""
    values = plan.project_policy(
        Job(plan, SolverSettings(method="shooting"), lambda _: None).make_policy_at_intensity(1.0)
    )
    for row, lever in enumerate(plan.levers):
        if levels := lever.settings.levels:
            values[row, plan.free[row]] = values[row, plan.free[row]].clip(min(levels), max(levels))
        if pace := lever.settings.max_change:
            reach, is_limited = pace * lever.interval, plan.find_limited_changes(row)
            for at in np.flatnonzero(plan.free[row, 1:]) + 1:
                last = values[row, at - 1]
                allowed = np.clip(values[row, at], last - reach, last + reach) if is_limited[at] else last
                if levels:
                    near = [each for each in levels if abs(each - last) <= reach * (1 + 1e-9)] or [last]
                    allowed = min(near, key=lambda each: abs(each - allowed))
                values[row, at] = np.clip(allowed, plan.lower[row, at], plan.upper[row, at])
    return plan.make_policy(values)


def list_decision_times(plan: Plan) -> Array:
    """The times at which any control may take a new value."""
    return plan.edges[:-1][(plan.changes & plan.free).any(axis=0)]


def find_unavoidable_excess(plan: Plan, today: float) -> tuple[list[str], float | None, Policy]:
    """Find the hard caps that are exceeded from today on even with every control at its strongest.

    Return the caps' names, the first time after the last excess at which a control may change (or None), and
    the policy with the strongest controls.
    """
    job = Job(plan, SolverSettings(method="shooting"), lambda _: None)
    strongest, hard = make_strongest_policy(plan), {cap.key for cap in plan.system.caps if cap.hard}
    run = job.simulate(strongest) if hard and plan.has_choices else None
    if run is None:
        return [], None, strongest
    broken = {
        limit.name: run.times[excess > 0].max()
        for limit, excess in zip(plan.system.limits, run.excess, strict=True)
        if limit.name in hard and excess[run.times >= today].max() > LIMIT_TOLERANCE
    }
    if not broken:
        return [], None, strongest
    relief = next((float(time) for time in list_decision_times(plan) if time > max(broken.values())), None)
    return [key.removeprefix("parameters.") for key in broken], relief, strongest


def make_past_overrides(system: System, policy: Policy, until: float) -> dict[str, DataFile]:
    """Make the scenario overrides that give each control this policy as its `past`, up to `until`."""
    edges = mesh.merge_times(system, policy.edges, [until])
    edges = edges[edges <= until + 1e-9 * (system.horizon - system.start)]
    levels, idle, rows = policy.with_edges(edges).values, evaluate_control_bounds(system, edges)[2], []
    for name in system.control_labels:
        channels = [index for index, channel in enumerate(system.channels) if channel.name == name]
        shared = (levels[channels] == levels[channels[0]]).all()
        for index in channels[:1] if shared else channels:
            # Where a control is at its no-intervention level and that is not zero, its cell is left empty, so
            # that it still follows any parameter that sets that level. Until the rows are made, infinity
            # stands for an empty cell.
            cells = np.where((levels[index] == idle[index]) & (idle[index] != 0), np.inf, levels[index])
            firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
            group = "all" if shared else system.channels[index].group
            spans = zip(edges[firsts], edges[np.append(firsts[1:], -1)], cells[firsts], strict=True)
            rows += [
                (start, end, name, group, None if np.isinf(level) else level) for start, end, level in spans
            ]
    table = pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])
    past = DataFile(_PAST_FILE, table.to_csv(index=False, lineterminator="\n").encode())
    return {f"controls.{name}.past": past for name in table["control"].unique()}
