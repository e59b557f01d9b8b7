"""What a policy did in each of many futures: its figures, its chances, its fans and its failures."""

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
from epicontrol.futures.members import FutureModels, simulate_clipped
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.workers import mapped

PEAK_USE = "peak_use_of_"
"""Begins the name of a figure that is the highest ratio of a load to its capacity."""
CHANCE_OVER = "chance_over_"
_SECONDS_ALONE = 1.0
"""Work that takes less is not worth starting processes for."""

Curves = dict[tuple[str, str], Array]
"""Values at the report's times, by the name and unit of their series."""


@dataclass(frozen=True)
class Breach:
    """The largest relative excess over a hard limit: its size, the limit's row, and its time."""

    size: float
    limit: int
    time: float
    crossings: Array
    """The times at which that limit is first broken, met again, broken again, and so on."""

    def covers(self, other: "Breach") -> bool:
        """Whether this future is also over the limit where the other is furthest over it."""
        return self.limit == other.limit and bool(np.searchsorted(self.crossings, other.time, "right") % 2)


@dataclass(frozen=True)
class Outcome:
    """What one policy did in one future."""

    figures: dict[str, float]
    """The objective, deaths, and each capacity's peak use from today. All count any aftermath."""
    breach: Breach | None
    curves: Curves = field(default_factory=dict)

    @property
    def peak_uses(self) -> list[float]:
        return [value for name, value in self.figures.items() if name.startswith(PEAK_USE)]


@dataclass(frozen=True)
class Outcomes:
    """What one policy did in some of these `futures`. Both mappings are by a future's place among them."""

    futures: Sequence[Future]
    found: dict[int, Outcome] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    """Why a future could not be simulated."""

    def keep_only(self, places: Container[int]) -> "Outcomes":
        return replace(self, found={place: each for place, each in self.found.items() if place in places})

    def list_rows(self, number_column: str, **labels: Any) -> list[dict[str, Any]]:
        """A row for each future: the labels, its number from 1 as `numbered`, its values and its figures."""
        return [
            {**labels, number_column: place + 1, **label_future(self.futures[place]), **each.figures}
            for place, each in self.found.items()
        ]

    def stack_curves(self) -> Curves:
        """The curves that all futures have, with a column for each future in which curves were kept."""
        kept = [each.curves for each in self.found.values() if each.curves]
        shared = [key for key in kept[0] if all(key in each for each in kept)] if kept else []
        return {key: np.column_stack([each[key] for each in kept]) for key in shared}

    def require_any(self, noun: str) -> None:
        """Raise `SolveError` if every future failed. `noun` is what the message calls them."""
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
    """Replay every case, such as a plan and its rival, in each future, on every core if that takes long.

    `replay` takes a future's place and gives each case's outcome. A future that the model refuses or cannot
    simulate is a failure of every case. `report` is given the number of futures that are done.
    """

    def try_replay(place: int) -> Mapping[str, Outcome] | str:
        try:
            return replay(place)
        except (InputError, SolveError) as error:
            return str(error)

    began, places = time.perf_counter(), range(len(futures))
    attempts = [try_replay(place) for place in places[:1]]
    is_slow = (time.perf_counter() - began) * len(places[1:]) > _SECONDS_ALONE
    attempts += mapped(try_replay, places[1:], is_slow, lambda done: report(done + 1))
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
    """Each named policy's outcomes in these futures."""

    def replay_future(place: int) -> dict[str, Outcome]:
        simulator = models(futures[place]).simulator
        return {
            name: measure_outcome(simulate_clipped(simulator, policy)) for name, policy in policies.items()
        }

    return collect_outcomes(
        futures, policies, replay_future, lambda done: progress(f"sample {done} of {len(futures)}")
    )


def measure_outcome(course: EpidemicSeries, *, with_curves: bool = False) -> Outcome:
    figures = {"objective": course.run.objective}
    if deaths := course.count_deaths()[0]:
        figures["deaths"] = sum(deaths.values())
    ahead = course.from_today()
    for row, cap in enumerate(course.system.caps):
        size = measure_cap_size(course.loads[row], course.capacities[row])
        figures[PEAK_USE + cap.name] = float(measure_use(ahead.loads[row], ahead.capacities[row], size).max())
    return Outcome(figures, _find_breach(course.run), read_curves(course) if with_curves else {})


def measure_cap_size(load: Array, capacity: Array) -> float:
    """What a load is compared with at the times when it has no capacity."""
    return np.abs(capacity).max() or np.abs(load).max() or 1.0


def measure_use(load: Array, capacity: Array, size: float | Array) -> Array:
    """The ratio of a load to its capacity. Where there is no capacity, any load counts as an excess."""
    return np.divide(load, capacity, out=(load > capacity) + load / size, where=capacity > 0)


def _find_breach(run: Trajectory) -> Breach | None:
    over = run.excess > FULL - 1
    if not over.any():
        return None
    limit, peak = np.unravel_index(run.excess.argmax(), over.shape)
    crossings = run.times[np.diff(over[limit], prepend=False)]
    return Breach(run.worst_excess, int(limit), float(run.times[peak]), crossings)


def read_curves(course: EpidemicSeries) -> Curves:
    """Each load and its capacity, the infected and the dead; or every state, if the model has none."""
    curves = {(name, unit): values for name, (values, unit) in course.count_loads().items()}
    for role in ("infected", "dead"):
        if total := course.count(role):
            # A model's own load may have the role's name, and count only some of its people.
            is_taken = not np.array_equal(curves.get((role, total.unit), total.values), total.values)
            curves[f"all_{role}" if is_taken else role, total.unit] = total.values
    if not curves:
        for series, values in course.rows("state", "compartment"):
            factor, unit = scale_to_people(series.unit, course.system.persons)
            label = series.name if series.group == "all" else f"{series.name}[{series.group}]"
            curves[label, unit] = values * factor
    return {key: values[course.report_columns] for key, values in curves.items()}


def read_control(course: EpidemicSeries, name: str) -> Curves:
    """One control's curve, averaged over people."""
    channels, unit = course.system.find_channels(name), course.system.control_labels[name][1]
    return {(name, unit): course.weights(channels) @ course.run.u[channels][:, course.report_columns]}


def tabulate_paths(course: EpidemicSeries, **labels: Any) -> pd.DataFrame:
    """The controls and the curves as one long table, with the labels in front."""
    controls = {
        key: values
        for name in course.system.control_labels
        for key, values in read_control(course, name).items()
    }
    frames = [
        pd.DataFrame({**labels, "time": course.report_times, "series": name, "value": values, "unit": unit})
        for (name, unit), values in (controls | read_curves(course)).items()
    ]
    return pd.concat(frames, ignore_index=True)


def tabulate_risk(cases: Mapping[str, Outcomes]) -> pd.DataFrame:
    """A row for each case with outcomes: its means, and how often and how far each capacity is passed."""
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


def list_chances(risk: pd.DataFrame) -> list[tuple[str, float, str]]:
    """The chances in the first row of a table of risk, as rows of a summary."""
    return [(name, risk[name][0], "fraction") for name in risk if name.startswith(CHANCE_OVER)]


def tabulate_fan(
    times: Array, samples: Curves, quantiles: Mapping[str, float], planned: Curves | None = None
) -> pd.DataFrame:
    """The named quantiles of each curve at each time. Each of `samples` has a column for each future."""
    frames = []
    for (name, unit), values in samples.items():
        columns = {"time": times, "series": name}
        if planned:
            columns["planned"] = planned[name, unit]
        columns |= zip(quantiles, np.quantile(values, list(quantiles.values()), axis=1), strict=True)
        frames.append(pd.DataFrame({**columns, "unit": unit}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def label_future(future: Future) -> dict[str, Any]:
    """A future's values as cells of a table."""
    return {
        f"parameters.{name}": value if isinstance(value, int | float) else format_value(value)
        for name, value in future.items()
    }


def allowed_breaches(samples: int, risk: float, error_chance: float) -> int:
    """The most samples over a limit that still rule out a chance of `risk`; -1 if no count does.

    `error` is the chance of ruling it out wrongly.
    """
    return int((bdtr(np.arange(samples), samples, risk) <= error_chance).sum()) - 1
