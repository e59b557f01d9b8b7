"""What is measured in stochastic replays: their curves, peaks, infections and extinction."""

from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.analysis.uncertainty import outcomes
from epicontrol.declare.system import SX, Array, Mask, column
from epicontrol.problem.plan import Plan
from epicontrol.simulation.policy import real_time
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.stochastic import Moment, StochasticSimulator
from epicontrol.simulation.stochastic_people import People


class Tally(NamedTuple):
    outcomes: dict[str, Array]
    """A value for each replay."""
    curves: Array
    """By curve, time of the report and replay."""


class Watch:
    """The `expressions` are the curves, the costs, each cap's load and limit, and last the `signal`."""

    def __init__(self, people: People, plan: Plan, run: Trajectory, signal: SX = 0) -> None:
        self._people, self._run, system = people, run, people.system
        self._today = plan.system.limits_from
        self.curves = self._curves()
        """By name and unit."""
        costs, caps = [each.value for each in system.costs], system.caps
        parts = [
            list(self.curves.values()),
            costs,
            [each.load for each in caps],
            [each.bound for each in caps],
        ]
        self._ends = np.cumsum([len(part) for part in parts])
        self.expressions = column([*(each for part in parts for each in part), signal])
        _, _, loads, limits, _ = np.split(run.values([self.expressions]), self._ends)
        sizes = [
            np.abs(limit).max() or np.abs(load).max() or 1 for load, limit in zip(loads, limits, strict=True)
        ]
        self._cap_sizes = np.array(sizes, dtype=float)[:, None]

    def _curves(self) -> dict[tuple[str, str], SX]:
        people, system = self._people, self._people.system
        found: dict[tuple[str, str], SX] = {}
        for cap in system.caps:
            size, unit = system.scale_series(cap.series)
            found |= {(cap.series, unit): size * cap.load, (cap.name, unit): size * cap.bound}

        def total(rows: Mask) -> SX:
            return ca.dot(ca.DM(people.sizes * rows), system.x)

        for role in (each for each in ("infected", "dead") if people.having(each).any()):
            taken, value = (
                [each for (name, _), each in found.items() if name == role],
                total(people.having(role)),
            )
            if not taken or not np.allclose(*self._run.values([taken[0], value])):
                found[f"all_{role}" if taken else role, "people"] = value
        names = np.array([state.name for state in system.states])
        return found or {(name, "people"): total(names == name) for name in names[people.counted].tolist()}

    def planned(self) -> Array:
        """The curves of the deterministic course, at the report's times."""
        run = self._run
        return run.values(list(self.curves.values()), run.columns_at(run.simulator.report_times))

    def tally(self, simulator: StochasticSimulator, moments: Iterable[Moment], drawn: int) -> Tally:
        """Curves are kept for the first `drawn` replays."""
        people, system = self._people, self._people.system
        infected, dead = people.having("infected"), people.having("dead")
        rows = np.flatnonzero(infected)
        infecting = np.isin(people.targets, rows) & ~np.isin(people.sources, rows)
        reported = set(simulator.places(self._run.simulator.report_times).tolist())
        today, kept = simulator.places(self._today), []
        times = real_time(system, self._run.policy.statics, simulator.times)
        for place, (state, moved, watched) in enumerate(moments):
            curves, costs, loads, limits, _ = np.split(watched, self._ends)
            cases = state[infected].sum(axis=0)
            if not place:
                begun, dead_before, infections = cases > 0, state[dead].sum(axis=0), np.zeros(len(cases))
                peaks, uses = np.full(costs.shape, -np.inf), np.full(loads.shape, -np.inf)
                extinct_at, by_then = np.full((2, len(cases)), np.nan)
            infections += moved[infecting].sum(axis=0)
            if (ended := (cases == 0) & (begun | (infections > 0)) & np.isnan(extinct_at)).any():
                extinct_at[ended], by_then[ended] = times[place], infections[ended]
            peaks = np.maximum(peaks, costs)
            if place >= today:
                # Where there is no capacity at all, any load counts as an excess.
                unmet = (loads > limits) + loads / self._cap_sizes
                uses = np.maximum(uses, np.divide(loads, limits, out=unmet, where=limits > 0))
            if place in reported:
                kept.append(curves[:, :drawn].copy())
        parts = zip(system.costs, peaks, costs, strict=True)
        weighted = (
            each.weight * (np.maximum(peak, each.floor) if each.peak else last) for each, peak, last in parts
        )
        found = {"objective": sum(weighted, np.zeros(len(cases)))}
        if infected.any():
            found["infections"] = infections
        if dead.any():
            found["deaths"] = state[dead].sum(axis=0) - dead_before
        found |= {outcomes.PEAK_USE + cap.name: use for cap, use in zip(system.caps, uses, strict=True)}
        if infected.any():
            found |= {"extinct_at": extinct_at, "infections_by_then": by_then, "infected_at_end": cases}
        return Tally(found, np.stack(kept, axis=1))
