"""Hold each control constant on its intervals, and read a policy back from the solved model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from epicontrol.declare.marks import get_marks
from epicontrol.declare.pyomo_internals import is_scheme_equation
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.expand.grid import DiscretisedTime
from epicontrol.problem.plan import Plan
from epicontrol.tables.series.policy import PolicyRow


@dataclass(frozen=True)
class DiscretisedControls:
    """Which Pyomo variables hold the policy in a model that `discretise` made.

    `channels` has a tuple (name, group, entries, leaders) for each control and group. `entries[i]` is the
    control's variable at time point i, and `leaders[i]` is the variable that it is constrained to equal, so
    that the control is piecewise constant. `statics` are the decision variables that have no time index.
    """

    edges: Array
    intervals: Any
    weights: Array
    channels: list[tuple[str, str, list[Any], list[Any]]]
    statics: list[Any]


def add_control_constraints(
    block: Any, grid: DiscretisedTime, plan: Plan, values: Array
) -> DiscretisedControls:
    """Add the constraints that make each control piecewise constant, and limit its changes and its budget.

    In each period over which a control is constant, one of its Pyomo entries (the leader) gets the bounds,
    and the others are constrained to equal it. `plan` must use the same mesh as `grid`. `values` has the
    controls' initial guesses.
    """
    system, declaration = plan.system, plan.system.declaration
    assert declaration is not None
    block.held, block.max_change, block.budget = (pyo.ConstraintList() for _ in range(3))
    pinned, channels = _find_vars_in_untimed_constraints(grid, declaration.model), []
    for row, lever in enumerate(plan.levers):
        members = [grid.list_entries(*declaration.controls[channel]) for channel in lever.channels]
        spells = np.cumsum(plan.changes[row])[grid.intervals] - 1
        counted = np.flatnonzero(grid.weights)
        firsts = counted[np.unique(spells[counted], return_index=True)[1]]
        leaders = [members[0][place] for place in firsts]
        for channel, entries in zip(lever.channels, members, strict=True):
            for place, (entry, spell, interval) in enumerate(
                zip(entries, spells, grid.intervals, strict=True)
            ):
                if not grid.weights[place] and place == 0 and (entry.fixed or id(entry) in pinned):
                    continue
                entry.set_value(float(values[row, interval]), skip_validation=True)
                entry.fixed = not plan.free[row, interval]
                if entry.fixed or entry is leaders[spell]:
                    entry.bounds = tuple(
                        _as_pyomo_bound(each[row, interval]) for each in (plan.lower, plan.upper)
                    )
                else:
                    entry.bounds = None, None
                    block.held.add(entry == leaders[spell])
            own = system.channels[channel]
            channels.append((own.name, own.group, entries, [leaders[spell] for spell in spells]))
        if lever.settings.max_change is not None:
            allowed = lever.settings.max_change * lever.interval
            for spell in np.cumsum(plan.changes[row])[plan.find_limited_changes(row)] - 1:
                block.max_change.add((-allowed, leaders[spell] - leaders[spell - 1], allowed))
        budget = lever.settings.budget
        if isinstance(budget, float) and np.isfinite(budget) and plan.free[row].any():
            lengths = np.bincount(spells, grid.weights * (grid.edges[grid.intervals] < system.until)).tolist()
            block.budget.add(
                sum(length * each for length, each in zip(lengths, leaders, strict=True)) <= budget
            )
    return DiscretisedControls(grid.edges, grid.intervals, grid.weights, channels, list(declaration.statics))


def _find_vars_in_untimed_constraints(grid: DiscretisedTime, model: Any) -> set[int]:
    """The ids of the variables that appear in those of the user's constraints that have no time index.

    Models written for plain pyomo.dae often have one such as `u[0] == 0`. Tying that u[0] to the control's
    later entries would wrongly force the same value on the whole first period.
    """
    return {
        id(variable)
        for constraint in model.component_objects(pyo.Constraint, active=True)
        if id(constraint) not in grid.timed and not is_scheme_equation(constraint)
        for entry in constraint.values()
        for variable in identify_variables(entry.expr)
    }


def _as_pyomo_bound(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def read_policy_rows(model: Any) -> list[PolicyRow]:
    """Read the policy that a discretised Pyomo model's variables now hold, as rows of a policy table."""
    discretised: DiscretisedControls | None = get_marks(model).discretised
    if discretised is None:
        raise InputError("the policy is a Pyomo model that epicontrol.discretise() did not make.")
    rows, lengths = [], np.diff(discretised.edges)
    for name, group, entries, leaders in discretised.channels:
        values, leading = (
            np.array([each.value for each in side], dtype=float) for side in (entries, leaders)
        )
        # A solver satisfies equalities and bounds only to its tolerance. So a value that is very close to the
        # one that it was constrained to equal (its leader) is set to it, and all are clipped to the bounds.
        values = np.where(np.isclose(values, leading, 1e-6, 1e-7), leading, values)
        lower, upper = np.array([each.bounds for each in leaders], dtype=float).T
        values, counted = np.fmin(np.fmax(values, lower), upper), discretised.weights > 0
        first = values[counted][np.unique(discretised.intervals[counted], return_index=True)[1]]
        changes = (values - first[discretised.intervals])[counted] * discretised.weights[counted]
        means = first + np.bincount(discretised.intervals[counted], changes) / lengths
        if not np.isfinite(means).all():
            raise InputError(
                f"the policy: {name} has no value at time {discretised.edges[np.isnan(means).argmax()]:g}."
            )
        cells = zip(
            discretised.edges[:-1].tolist(), discretised.edges[1:].tolist(), means.tolist(), strict=True
        )
        rows += [PolicyRow(start, end, name, group, value, 0) for start, end, value in cells]
    ends = float(discretised.edges[0]), float(discretised.edges[-1])
    # Drop the rows in the aftermath, the extra time that is simulated after the controls have stopped.
    until = ends[1] - get_marks(model).aftermath
    rows = [row for row in rows if (row.start + row.end) / 2 < until]
    return rows + [PolicyRow(*ends, each.name, "all", pyo.value(each), 0) for each in discretised.statics]
