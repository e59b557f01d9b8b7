"""Measure and tabulate what a policy does in many futures (sets of values of the uncertain parameters)."""

import time
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import Future, format_value
from epicontrol.futures.members import FutureModels, simulate_within_bounds
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.workers import map_in_workers

PEAK_USE = "peak_use_of_"
"""The prefix of the name of a figure that holds the highest ratio of a load to its capacity."""
CHANCE_OVER = "chance_over_"
_SECONDS_ALONE = 1.0
"""Work that takes fewer seconds than this is not worth starting worker processes for."""

Curves = dict[tuple[str, str], Array]
"""Values at the report's times, by the name and unit of their series."""


@dataclass(frozen=True)
class Breach:
    """A simulation's largest relative excess over a hard limit: its size, the limit's index and its time."""

    size: float
    limit: int
    time: float
    crossings: Array
    """The times at which the limit is first broken, met again, broken again, and so on."""

    def is_over_limit_at_peak_of(self, other: "Breach") -> bool:
        """Whether both breaches are of the same limit, and this one is in progress when `other` peaks."""
        return self.limit == other.limit and bool(np.searchsorted(self.crossings, other.time, "right") % 2)


@dataclass(frozen=True)
class Outcome:
    """The outcome of simulating one policy with one set of parameter values.

    It holds the main numbers, the worst breach of a hard limit if there is one, and optional curves to plot.
    """

    figures: dict[str, float]
    """The objective, deaths, and each capacity's peak use from today. All count any aftermath."""
    breach: Breach | None
    curves: Curves = field(default_factory=dict)
    ahead: dict[str, float] = field(default_factory=dict)
    """The objective and the deaths from today, if there is a past."""

    def count_from_today(self) -> "Outcome":
        return replace(self, figures=self.figures | self.ahead)

    @property
    def peak_uses(self) -> list[float]:
        return [value for name, value in self.figures.items() if name.startswith(PEAK_USE)]


@dataclass(frozen=True)
class Outcomes:
    """The outcomes of one policy with each of many sets of parameter values, the `futures`.

    `found` holds those that could be simulated. It and `failures` are keyed by the index in `futures`.
    """

    futures: Sequence[Future]
    found: dict[int, Outcome] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    """The error message of each future that could not be simulated."""

    def keep_only(self, places: Container[int]) -> "Outcomes":
        """Return a copy with the outcomes of only the futures at these indices. All failures are kept."""
        return replace(self, found={place: each for place, each in self.found.items() if place in places})

    def count_from_today(self) -> "Outcomes":
        return replace(self, found={place: each.count_from_today() for place, each in self.found.items()})

    def list_rows(self, number_column: str, **labels: Any) -> list[dict[str, Any]]:
        """Make a table row for each set of parameter values that could be simulated.

        A row holds `labels`, the set's number (from 1) under `number_column`, its parameter values, and the
        outcome's `figures`, such as the objective and deaths.
        """
        return [
            {**labels, number_column: place + 1, **label_future(self.futures[place]), **each.figures}
            for place, each in self.found.items()
        ]

    def stack_curves(self) -> Curves:
        """Stack each curve that the futures share into one array, with a column for each future.

        Futures in which no curves were kept are left out.
        """
        kept = [each.curves for each in self.found.values() if each.curves]
        shared = [key for key in kept[0] if all(key in each for each in kept)] if kept else []
        return {key: np.column_stack([each[key] for each in kept]) for key in shared}

    def require_any_success(self, noun: str) -> None:
        """Raise `SolveError` if no future could be simulated. `noun` is the message's word for futures."""
        if not self.found:
            raise SolveError(
                f"none of the {len(self.futures)} {noun} could be simulated. The first: {self.failures[0]}"
            )

    def warn_of_failures(self) -> list[str]:
        if not self.failures:
            return []
        first = self.failures[min(self.failures)]
        return [f"{len(self.failures)} of {len(self.futures)} samples are left out. The first: {first}"]


def collect_outcomes(
    futures: Sequence[Future],
    cases: Iterable[str],
    replay: Callable[[int], Mapping[str, Outcome]],
    report: Callable[[int], None] = lambda _: None,
) -> dict[str, Outcomes]:
    """Run `replay` for each set of parameter values in `futures`, and collect the outcomes by case.

    `cases` names the things compared, such as two policies. `replay` takes an index into `futures` and gives
    each case's outcome. If it raises `InputError` or `SolveError`, that set is a failure of every case.
    `report` is given the number of sets done so far. Worker processes are used if the first replay is slow.
    """

    def try_replay(place: int) -> Mapping[str, Outcome] | str:
        try:
            return replay(place)
        except (InputError, SolveError) as error:
            return str(error)

    began, places = time.perf_counter(), range(len(futures))
    attempts = [try_replay(place) for place in places[:1]]
    is_slow = (time.perf_counter() - began) * len(places[1:]) > _SECONDS_ALONE
    attempts += map_in_workers(try_replay, places[1:], is_slow, lambda done: report(done + 1))
    found = {place: each for place, each in enumerate(attempts) if not isinstance(each, str)}
    failures = {place: each for place, each in enumerate(attempts) if isinstance(each, str)}
    return {
        case: Outcomes(futures, {place: each[case] for place, each in found.items()}, failures)
        for case in cases
    }


def replay_policies(
    models: FutureModels,
    futures: Sequence[Future],
    policies: Mapping[str, Policy],
    progress: Callable[[str], None],
) -> dict[str, Outcomes]:
    """Simulate each named policy with each set of parameter values, and collect the outcomes by name."""

    def replay_future(place: int) -> dict[str, Outcome]:
        simulator = models(futures[place]).simulator
        return {
            name: measure_outcome(simulate_within_bounds(simulator, policy))
            for name, policy in policies.items()
        }

    return collect_outcomes(
        futures, policies, replay_future, lambda done: progress(f"sample {done} of {len(futures)}")
    )


def measure_outcome(course: EpidemicSeries, *, with_curves: bool = False) -> Outcome:
    """Measure a simulation's objective, deaths, peak use of each capacity, and worst breach of a limit."""
    figures = {"objective": course.run.objective}
    if deaths := course.count_deaths()[0]:
        figures["deaths"] = sum(deaths.values())
    ahead = course.slice_from_today()
    for row, cap in enumerate(course.system.caps):
        size = measure_cap_size(course.loads[row], course.capacities[row])
        figures[PEAK_USE + cap.name] = float(
            measure_capacity_use(ahead.loads[row], ahead.capacities[row], size).max()
        )
    remaining = {}
    if course.system.plans_from_today:
        weights = [cost.weight for cost in course.system.costs]
        remaining["objective"] = float(course.count_costs_from_today() @ weights)
        if deaths:
            remaining["deaths"] = sum(ahead.count_deaths()[0].values())
    return Outcome(figures, _find_breach(course.run), read_curves(course) if with_curves else {}, remaining)


def measure_cap_size(load: Array, capacity: Array) -> float:
    """Find a positive scale for a load, to stand in for its capacity at times when the capacity is zero."""
    return np.abs(capacity).max() or np.abs(load).max() or 1.0


def measure_capacity_use(load: Array, capacity: Array, size: float | Array) -> Array:
    """Compute the ratio of a load to its capacity. Where the capacity is zero, any load gives more than 1."""
    return np.divide(load, capacity, out=(load > capacity) + load / size, where=capacity > 0)


def _find_breach(run: Trajectory) -> Breach | None:
    """Find the simulation's worst excess over a hard limit, or None if every limit is met."""
    over = run.excess > FULL - 1
    if not over.any():
        return None
    limit, peak = np.unravel_index(run.excess.argmax(), over.shape)
    crossings = run.times[np.diff(over[limit], prepend=False)]
    return Breach(run.worst_excess, int(limit), float(run.times[peak]), crossings)


def read_curves(course: EpidemicSeries) -> Curves:
    """Read the curves to plot: each load and its capacity, the infected and the dead.

    A model that has none of these gives every state instead.
    """
    curves = {(name, unit): values for name, (values, unit) in course.count_loads().items()}
    for role in ("infected", "dead"):
        if total := course.count_people(role):
            # A capped load may already be named "infected" or "dead" but count only some of those people. The
            # total is then stored as "all_infected" or "all_dead", so that it does not overwrite the load.
            is_taken = not np.array_equal(curves.get((role, total.unit), total.values), total.values)
            curves[f"all_{role}" if is_taken else role, total.unit] = total.values
    if not curves:
        for series, values in course.select_series("state", "compartment"):
            factor, unit = scale_to_people(series.unit, course.system.persons)
            label = series.name if series.group == "all" else f"{series.name}[{series.group}]"
            curves[label, unit] = values * factor
    return {key: values[course.report_columns] for key, values in curves.items()}


def read_control_curve(course: EpidemicSeries, name: str) -> Curves:
    """Read one control's value over time, averaged over its groups by their populations."""
    channels, unit = course.system.find_channels(name), course.system.control_labels[name][1]
    return {
        (name, unit): course.weigh_by_population(channels) @ course.run.u[channels][:, course.report_columns]
    }


def tabulate_paths(course: EpidemicSeries, **labels: Any) -> pd.DataFrame:
    """Tabulate the controls and main curves over time in one long table, with `labels` as first columns."""
    controls = {
        key: values
        for name in course.system.control_labels
        for key, values in read_control_curve(course, name).items()
    }
    frames = [
        pd.DataFrame({**labels, "time": course.report_times, "series": name, "value": values, "unit": unit})
        for (name, unit), values in (controls | read_curves(course)).items()
    ]
    return pd.concat(frames, ignore_index=True)


def tabulate_risk(cases: Mapping[str, Outcomes]) -> pd.DataFrame:
    """Tabulate each case's mean outcomes, and how often and how far it exceeds each capacity.

    A case is one of the things compared, such as a policy. It gets a row if any of its samples was simulated.
    """
    rows = []
    for case, outcomes in cases.items():
        row: dict[str, Any] = {"case": case, "samples": len(outcomes.found)}
        for name, values in pd.DataFrame([each.figures for each in outcomes.found.values()]).items():
            if name.startswith(PEAK_USE):
                row[CHANCE_OVER + name.removeprefix(PEAK_USE)] = (values > FULL).mean()
                row[f"worst_use_of_{name.removeprefix(PEAK_USE)}"] = values.max()
            else:
                row[f"mean_{name}"] = values.mean()
        if outcomes.found:
            rows.append(row)
    return pd.DataFrame(rows)


def tabulate_risk_from_today(cases: Mapping[str, Outcomes]) -> pd.DataFrame:
    return tabulate_risk({case: outcomes.count_from_today() for case, outcomes in cases.items()})


def list_overload_chances(risk: pd.DataFrame) -> list[tuple[str, float, str]]:
    """List the chance of exceeding each capacity, from a risk table's first row, as rows of a summary."""
    return [(name, risk[name][0], "fraction") for name in risk if name.startswith(CHANCE_OVER)]


def tabulate_quantile_bands(
    times: Array, samples: Curves, quantiles: Mapping[str, float], planned: Curves | None = None
) -> pd.DataFrame:
    """Tabulate the named quantiles of each curve at each time, for a fan chart.

    Each array in `samples` has a column for each future.
    """
    frames = []
    for (name, unit), values in samples.items():
        columns = {"time": times, "series": name}
        if planned:
            columns["planned"] = planned[name, unit]
        columns |= zip(quantiles, np.quantile(values, list(quantiles.values()), axis=1), strict=True)
        frames.append(pd.DataFrame({**columns, "unit": unit}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def label_future(future: Future) -> dict[str, Any]:
    """Turn a future's parameter values into table cells, in columns named `parameters.<name>`."""
    return {
        f"parameters.{name}": value if isinstance(value, int | float) else format_value(value)
        for name, value in future.items()
    }


def count_allowed_breaches(samples: int, risk: float, error_chance: float) -> int:
    """Count how many samples may break a limit while still showing that its chance is below `risk`.

    This is a one-sided binomial test, which passes wrongly with at most `error_chance`. The count is -1 if
    there are too few samples for any result to pass.
    """
    return int((bdtr(np.arange(samples), samples, risk) <= error_chance).sum()) - 1
