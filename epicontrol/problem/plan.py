"""What the optimiser may choose: the controls' values on each interval of time, and their bounds."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.system import Array, System
from epicontrol.scenario.settings import ControlSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, evaluate_control_bounds


@dataclass(frozen=True)
class Lever:
    """One control as the optimiser sets it: for one group of people, or for several that share a value."""

    name: str
    group: str
    channels: tuple[int, ...]
    interval: float
    settings: ControlSettings


@dataclass(frozen=True)
class Plan:
    """What the optimiser may choose: the bounds of each control on each interval of time.

    Arrays have a row for each lever (a control, for the groups that share its value) and a column for each
    interval between `edges`.
    """

    system: System
    levers: tuple[Lever, ...]
    edges: Array
    lower: Array
    upper: Array
    idle: Array
    changes: NDArray[np.bool_]
    """Whether each control may take a new value at the start of each interval."""
    guess: Array
    """The scenario's starting guess for the controls, or NaN where it gives none."""
    statics: Array
    """The starting guess for each decision that holds for all time, such as a free horizon."""
    scheduled_guess: bool = False
    """Whether any of the guess came from a file."""
    assumed_idle: tuple[str, ...] = ()
    """A sentence for each control whose past is not listed in full."""

    @property
    def today(self) -> float:
        """When the past ends, or the start if there is no past. Every control is fixed until then."""
        return max(self.system.today, self.system.start)

    @property
    def has_past(self) -> bool:
        return self.today > self.system.start

    @property
    def first_decision_time(self) -> float:
        """The time at which a control is first free, or the start if none ever is."""
        return float(self.edges[self.free.any(axis=0).argmax()])

    @property
    def free_controls(self) -> list[str]:
        """The names of the controls that the optimiser may set at some time."""
        pairs = zip(self.levers, self.free, strict=True)
        return list(dict.fromkeys(lever.name for lever, free in pairs if free.any()))

    @property
    def free(self) -> NDArray[np.bool_]:
        """Whether the optimiser has a choice, for each row of controls on each interval."""
        return self.lower < self.upper

    @property
    def has_choices(self) -> bool:
        return bool(self.free.any()) or any(static.lower < static.upper for static in self.system.statics)

    @property
    def has_two_way_control(self) -> bool:
        """Whether a control, such as a rate of change, can move either way from its idle value."""
        return bool((self.free & (self.lower < self.idle) & (self.idle < self.upper)).any())

    def find_limited_changes(self, row: int | np.intp) -> NDArray[np.bool_]:
        """Mark the intervals at whose start the setting `max_change` applies to the control in this row.

        They are those in which the optimiser may choose a new value, except the first interval of all.
        """
        return self.changes[row] & self.free[row] & (np.arange(len(self.edges) - 1) > 0)

    @property
    def decision_count(self) -> int:
        """How many separate numbers the optimiser chooses."""
        return int((self.changes & self.free).sum()) + len(self.system.statics)

    def number_decisions(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """Give each interval of these rows the index of the decision variable that sets it, or -1 if fixed.

        Intervals that must share a value share an index: a weekly control on a daily grid gives seven 0s,
        then seven 1s. The numbering runs on from one row to the next.
        """
        opens = self.changes[rows] & self.free[rows]
        return np.where(self.free[rows], np.cumsum(opens).reshape(opens.shape) - 1, -1)

    @property
    def row_by_channel(self) -> list[int]:
        """For each of the model's channels (one control for one group), the row of the plan that sets it."""
        owner = {channel: row for row, lever in enumerate(self.levers) for channel in lever.channels}
        return [owner[channel] for channel in range(len(owner))]

    def make_policy(self, values: Array, statics: Array | None = None) -> Policy:
        """Make a policy from a value for each row and interval of the plan."""
        return Policy(self.edges, values[self.row_by_channel], self.statics if statics is None else statics)

    def make_resting_policy(self) -> Policy:
        """The policy of no intervention, apart from the past and any controls that are fixed."""
        values, pinned = (
            evaluate_control_bounds(self.system, self.edges)[2],
            self.make_policy(self.lower).values,
        )
        for lever in self.levers:
            if lever.settings.fixed is not None or self.system.channels[lever.channels[0]].fixed is not None:
                values[list(lever.channels)] = pinned[list(lever.channels)]
        over = mesh.find_midpoints(self.edges) < self.today
        return Policy(self.edges, np.where(over, pinned, values), self.statics)

    def project_policy(self, policy: Policy) -> Array:
        """A policy's values on the plan's rows and intervals, moved to the nearest that the plan allows."""
        values = policy.with_edges(self.edges).values
        rows = np.array([values[list(lever.channels)].mean(axis=0) for lever in self.levers])
        return self.make_admissible(rows.reshape(self.lower.shape))

    def make_admissible(self, values: Array) -> Array:
        """Average the values over each stretch in which a control may not change, and cut to its bounds."""
        held = np.array(values, dtype=float)
        for row in np.flatnonzero(~self.changes.all(axis=1)):
            block = np.cumsum(self.changes[row]) - 1
            first = held[row, self.changes[row]][block]
            lengths = np.diff(self.edges)
            shifts = np.bincount(block, (held[row] - first) * lengths) / np.bincount(block, lengths)
            held[row] = first + shifts[block]
        return np.clip(held, self.lower, self.upper)

    def with_finer_mesh(self, edges: Array) -> "Plan":
        """The same choices on a finer time grid, which must include this plan's edges."""
        column = mesh.find_intervals(self.edges, mesh.find_midpoints(edges))
        return self._with_mesh(edges, column, self.changes[:, column] & (np.diff(column, prepend=-1) > 0))

    def with_coarser_mesh(self, factor: int) -> "Plan":
        """A rougher plan that keeps every `factor`-th edge of the time grid, for finding a start quickly."""
        kept = np.arange(0, len(self.edges) - 1, factor)
        edges = np.append(self.edges[kept], self.edges[-1])
        column = mesh.find_intervals(self.edges, mesh.find_midpoints(edges))
        return self._with_mesh(edges, column, np.logical_or.reduceat(self.changes, kept, axis=1))

    def _with_mesh(self, edges: Array, old_columns: NDArray[np.intp], changes: NDArray[np.bool_]) -> "Plan":
        """Copy the plan onto another time grid, `edges`.

        New interval i takes its bounds, idle values and guesses from the old interval `old_columns[i]`.
        """
        arrays = {name: getattr(self, name)[:, old_columns] for name in ("lower", "upper", "idle", "guess")}
        return replace(self, edges=edges, changes=changes, **arrays)
