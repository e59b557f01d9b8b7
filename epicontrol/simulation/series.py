"""Find a model's series by the label that a user gives, and read all of them along a trajectory."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.declare.population import find_region_population
from epicontrol.declare.system import SX, Array, Cap, Indices, OutputSeries, System
from epicontrol.errors import InputError, suggest_word
from epicontrol.shares import PEOPLE_ROLES, scale_to_people
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import find_states_with_role
from epicontrol.simulation.labels import find_groups_within, split_label
from epicontrol.simulation.policy import Policy, convert_to_real_time, make_idle_policy
from epicontrol.simulation.replay import Simulator, Trajectory


@dataclass(frozen=True)
class NamedSeries:
    """What a label such as `icu` or `icu[60+]` adds up: `rows` of a system's series, times their `weights`.

    The weights turn shares into people where the population is known, and `unit` is that of the sum.
    """

    rows: list[int]
    weights: list[float]
    unit: str

    def sum_values(self, values: Any) -> Any:
        """The weighted sum of the selected series. `values` has a row for every series of the system."""
        return sum(weight * values[row] for row, weight in zip(self.rows, self.weights, strict=True))


def find_series(system: System, label: str, place: str = "the signal") -> NamedSeries:
    """Find the series to add up for a label: `icu[60+]` selects `icu` in each group aged 60 or over.

    The answer's `rows` is empty if nothing matches. `place` is put at the start of any error message.
    """
    name, group = split_label(label)
    named_rows = [row for row, each in enumerate(system.series) if each.name == name]
    rows = [
        named_rows[index]
        for index in find_groups_within(
            group, [system.series[row].group for row in named_rows], f"{place} {label}"
        )
    ]
    series = [system.series[row] for row in rows]
    sizes = [system.group_sizes.get(each.group, system.persons) for each in series]
    # Shares and people cannot be added up, so either every group is converted or none is.
    scales = [
        scale_to_people(each.unit, size if all(sizes) else None, rates=True)
        for each, size in zip(series, sizes, strict=True)
    ]
    return NamedSeries(rows, [scale.factor for scale in scales], scales[0].unit if scales else "")


def express_series(system: System, label: str) -> SX:
    """The sum of the series that a label such as `icu[60+]` selects, as a symbolic expression."""
    return find_series(system, label).sum_values([each.value for each in system.series])


def list_series(system: System, by_group: bool = False) -> list[str]:
    """The labels of the model's series that a user may name, to offer in an error message."""
    series = [each for each in system.series if each.role != "limit"]
    return list(dict.fromkeys(f"{each.name}[{each.group}]" if by_group else each.name for each in series))


def explain_unknown_series(system: System, label: str) -> str:
    return f"is not in states.csv. {suggest_word(label, list_series(system, by_group='[' in label))}"


class Curve(NamedTuple):
    """A quantity's values over time, and their unit."""

    values: Array
    unit: str


class EpidemicSeries:
    """A simulation's outputs over time: its series, its measures, and each cap's load and capacity."""

    def __init__(self, run: Trajectory) -> None:
        self.run, self.system = run, run.system
        self.times = convert_to_real_time(self.system, run.policy.statics, run.times)
        self.series, self.measures, self.loads, self.capacities = run.evaluate(run.simulator.reported)

    @cached_property
    def report_columns(self) -> Indices:
        """The indices of the samples at the times that a result's tables show."""
        return self.run.find_columns(self.run.simulator.report_times)

    @property
    def report_times(self) -> Array:
        return np.round(self.times[self.report_columns], 10)

    def select_series(self, *roles: str) -> list[tuple[OutputSeries, Array]]:
        """Each series that has one of these roles, such as "infected", with its values over time."""
        return [pair for pair in zip(self.system.series, self.series, strict=True) if pair[0].role in roles]

    def sum_series(self, *roles: str) -> Array | None:
        """The sum at each time of the series with these roles, in their own unit; None if there are none."""
        rows = [values for _, values in self.select_series(*roles)]
        return np.sum(rows, axis=0) if rows else None

    @cached_property
    def caps_on_people(self) -> list[Cap]:
        """The caps on the epidemic itself, such as hospital beds, unlike those on doses or tests."""
        system, names = self.system, {series.name for series, _ in self.select_series(*PEOPLE_ROLES)}
        people = system.x[
            [row for row, each in enumerate(system.states) if not names or each.name in names], 0
        ]
        loads = system.with_exact_kinks([cap.load for cap in system.caps]) if system.caps else []
        return [
            cap
            for cap, load in zip(system.caps, loads, strict=True)
            if ca.depends_on(load, people) and not ca.depends_on(load, system.u)
        ]

    def select_addable_series(self, role: str) -> list[tuple[OutputSeries, Array]]:
        """The series that have this role, with values that can be added together.

        Where regions have their own populations, their shares are converted to people.
        """
        sizes, rows = self.system.group_sizes, self.select_series(role)
        if not sizes:
            return rows
        sized = ((each, find_region_population(each.group, sizes), row) for each, row in rows)
        return [
            (replace(each, unit=each.unit.replace("share", "people")), size * row)
            for each, size, row in sized
            if size is not None
        ]

    def count_people(self, role: str) -> Curve | None:
        """The total at each time of everyone with this role, in people if known. None if no series has it."""
        if not (rows := self.select_addable_series(role)):
            return None
        factor, unit = scale_to_people(rows[0][0].unit, self.system.persons)
        return Curve(np.sum([row for _, row in rows], axis=0) * factor, unit)

    def count_deaths(self) -> tuple[dict[str, float], str]:
        """The deaths of each group in this course, in people where that is known, and their unit."""
        dead, deaths = self.select_addable_series("dead"), defaultdict[str, float](float)
        factor, unit = scale_to_people(dead[0][0].unit if dead else "", self.system.persons)
        for series, values in dead:
            deaths[series.group] += float(values[-1] - values[0]) * factor
        return deaths, unit

    def count_loads(self) -> dict[str, Curve]:
        """Each cap's load and its capacity, by the names of their series, in people where that is known."""
        curves: dict[str, Curve] = {}
        for cap, load, capacity in zip(self.system.caps, self.loads, self.capacities, strict=True):
            factor, unit = self.system.get_series_display_scale(cap.series)
            curves |= {cap.series: Curve(load * factor, unit), cap.name: Curve(capacity * factor, unit)}
        return curves

    def slice_from_today(self) -> "EpidemicSeries":
        """The part of the epidemic from today, when limits start to apply, to the end of any aftermath."""
        return self.slice_between(self.system.limits_start_time, self.system.horizon)

    def slice_between(self, first: float, last: float) -> "EpidemicSeries":
        """The part of the epidemic between two times, which are in the model's declared time."""
        run, (start, end) = self.run, self.run.find_columns([first, last])
        part, kept = copy(self), slice(start, end + 1)
        part.run = replace(run, times=run.times[kept], x=run.x[:, kept], u=run.u[:, kept], w=run.w[:, kept])
        for name in ("times", "series", "measures", "loads", "capacities"):
            setattr(part, name, getattr(self, name)[..., kept])
        for name in ("idle", "effort", "report_columns"):
            vars(part).pop(name, None)
        return part

    def branch_today(self, simulator: Simulator, policy: Policy) -> "EpidemicSeries":
        """The epidemic that is this one until today, and then follows a policy in another model.

        The other model may have other parameters, which thus change only the future.
        """
        system, today = simulator.system, self.system.today
        if system.states != self.system.states or len(system.series) != len(self.system.series):
            raise InputError("it changes the model's states, so it cannot apply from today alone.")
        (column,) = self.run.find_columns([today])
        later = simulator.simulate_between(policy, self.run.x[:, column], today, system.horizon)
        whole = EpidemicSeries(self.run.with_later_run(later))
        count = len(whole.times) - len(later.times)
        for name in ("series", "measures", "loads", "capacities"):
            getattr(whole, name)[:, :count] = getattr(self, name)[:, :count]
        return whole

    def count_from_today(self, expressions: list[SX], values: Array, peaks: list[bool]) -> Array:
        """The part of each cost or measure that lies ahead. `values` has a row for each, over time.

        A peak is the highest from today, and a sum over time loses what it had reached by today. A quantity
        that only describes the end, such as the number still infected then, is left whole.
        """
        system, (today,) = self.system, self.run.find_columns([self.system.today])
        ahead = np.where(peaks, values[:, today:].max(axis=1), values[:, -1])
        for row, expression in enumerate(system.with_exact_kinks(expressions) if expressions else ()):
            states = np.array(ca.which_depends(expression, system.x, 1, False))
            if peaks[row] or not states.any() or ca.depends_on(expression, system.s):
                continue
            is_integral = not any(system.states[each].name for each in np.flatnonzero(states))
            rises = (np.diff(values[row, : today + 1]) >= -1e-9 * np.abs(values[row]).max()).all()
            if is_integral or (rises and not (states & find_states_with_role(system, "infected")).any()):
                ahead[row] -= values[row, today]
        return ahead

    def count_costs_from_today(self) -> Array:
        """Each part of the objective from today on, before its weight."""
        costs = self.system.costs
        return self.count_from_today(
            [cost.value for cost in costs], self.run.costs_over_time, [cost.peak for cost in costs]
        )

    @cached_property
    def idle(self) -> Array:
        """The idle (no intervention) value of each control and group at each sample."""
        policy = make_idle_policy(self.system)
        return policy.values[
            :, mesh.find_intervals(policy.edges, self.run.times + 1e-9 * np.ptp(self.run.times))
        ]

    @cached_property
    def effort(self) -> Array:
        """How far each control is from its idle value at each sample, relative to that value if not zero."""
        return np.abs(self.run.u - self.idle) / np.where(self.idle != 0, np.abs(self.idle), 1.0)

    def integrate_over_time(self, values: Array) -> Array:
        """The integral over time of values that hold from each sample to the next."""
        return values[..., :-1] @ np.diff(self.times)

    def weigh_by_population(self, channels: list[int]) -> Array:
        """Weights for averaging these control rows: their groups' shares of the people, or else equal."""
        sizes: dict[str, float] = {}
        for series, values in self.select_series(*PEOPLE_ROLES):
            sizes[series.group] = sizes.get(series.group, 0.0) + values[0] * self.system.group_sizes.get(
                series.group, 1.0
            )
        group_sizes = np.array([sizes.get(self.system.channels[channel].group, 0.0) for channel in channels])
        return (
            group_sizes / group_sizes.sum()
            if group_sizes.all()
            else np.full(len(channels), 1 / len(channels))
        )
