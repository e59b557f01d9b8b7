"""Make the scenario that plans onward from a fit, with the estimates and the controls' past."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.declare.system import System
from epicontrol.problem.past import with_past
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.scenario.settings import SolverSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy, evaluate_control_bounds
from epicontrol.solvers.job import Job
from epicontrol.tables.source import DataFile


def make_history_overrides(
    prediction: SimulatedPrediction, values: Sequence[float], today: float
) -> dict[str, Any]:
    """Make the scenario overrides that set the estimates, and each control's `past` up to today.

    A control that is fixed gets a `past` too.
    """
    system = prediction.get_model(values).simulator.system
    return {
        **prediction.make_overrides(values),
        **_make_past_overrides(system, prediction.make_past_policy(values), today),
    }


def make_scenario_from_today(
    scenario: LoadedScenario, overrides: Mapping[str, Any], today: float
) -> tuple[LoadedScenario, list[str]]:
    """Make the scenario that plans from the end of the fitted data, and return it with any warnings.

    If even the strongest measures would exceed a hard cap, that scenario would be infeasible. Where possible,
    its `past` is then extended with those measures until the excess is over, and planning starts from there.
    """
    onward = load_scenario(scenario, overrides)
    plan = prepare_problem(onward, {"uncertainty": None}).plan
    if any(each.past for each in scenario.settings.controls.values()):
        unfitted = prepare_problem(scenario, {"uncertainty": None}).plan
        if unfitted.today > today:
            # The user's scenario gives the controls' `past` beyond the last observation. Keep that later
            # part, and start planning where it ends.
            policy = with_past(plan, unfitted.make_resting_policy())
            onward = load_scenario(onward, _make_past_overrides(plan.system, policy, unfitted.today))
            plan, today = prepare_problem(onward, {"uncertainty": None}).plan, unfitted.today
    caps, relief, strongest = _find_unavoidable_excess(plan, today)
    if not caps:
        return onward, []
    too_late = f"From the last observation, even the strongest measures exceed {' and '.join(caps)}"
    if relief is None:
        return onward, [f"{too_late}. The onward scenario may be infeasible until you loosen a limit."]
    return load_scenario(onward, _make_past_overrides(plan.system, strongest, relief)), [
        f"{too_late}. The onward scenario therefore holds them until {plan.system.time_unit} {relief:g}, "
        "as the last rows of inputs/past.csv, and optimises from there."
    ]


def _find_unavoidable_excess(plan: Plan, today: float) -> tuple[list[str], float | None, Policy]:
    """Find the hard caps that are exceeded from today on even with every control at its strongest.

    Return the caps' names, the first time after the last excess at which a control may change (or None), and
    the policy with the strongest controls.
    """
    job = Job(plan, SolverSettings(method="shooting"), lambda _: None)
    strongest, hard = job.make_policy_at_intensity(1.0), {cap.key for cap in plan.system.caps if cap.hard}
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
    openings = plan.edges[:-1][(plan.changes & plan.free).any(axis=0)]
    relief = next((float(time) for time in openings if time > max(broken.values())), None)
    return [key.removeprefix("parameters.") for key in broken], relief, strongest


def _make_past_overrides(system: System, policy: Policy, until: float) -> dict[str, DataFile]:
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
    past = DataFile("past.csv", table.to_csv(index=False, lineterminator="\n").encode())
    return {f"controls.{name}.past": past for name in table["control"].unique()}
