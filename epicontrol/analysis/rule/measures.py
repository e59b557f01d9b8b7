"""What is kept of one policy in one future."""

from typing import NamedTuple

import numpy as np

from epicontrol.analysis.uncertainty import outcomes
from epicontrol.declare.system import Array
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.series import EpidemicSeries

_RESIDUE = 1e-4
"""A solver's answer wavers by about this share of a control's size, which is no change of policy."""


class Measures(NamedTuple):
    outcome: outcomes.Outcome
    curves: dict[tuple[str, str], Array]
    """By name and unit, at the report's times."""


def measured(course: EpidemicSeries, plan: Plan, control: str, with_curves: bool = False) -> Measures:
    run, system = course.run, course.system
    own = [row for row, channel in enumerate(system.channels) if channel.name == control]
    values = run.policy.values[own][:, mesh.middles(run.policy.edges) < system.until]
    changes = (np.abs(np.diff(values)) > _RESIDUE * np.abs(values).max()).any(axis=0).sum()
    outcome = outcomes.outcome(course, plan) | {"changes": float(changes)}
    if system.limits:
        outcome["breach"] = float(run.worst_excess > FULL - 1)
    if not with_curves:
        return Measures(outcome, {})
    strength = course.weights(own) @ run.u[own][:, run.columns_at(run.simulator.report_times)]
    return Measures(
        outcome, {(control, system.control_labels[control][1]): strength} | outcomes.curves(course)
    )
