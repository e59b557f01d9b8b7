"""Solve a scenario at every point of a grid of values."""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol._version import VERSION
from epicontrol.analysis.sweep.order import Task, best_of, explore, lines
from epicontrol.analysis.sweep.point import Outcome, Point, solve_point
from epicontrol.analysis.sweep.store import Store, opened
from epicontrol.analysis.workers import Runner, check_workers, runner
from epicontrol.errors import InputError
from epicontrol.problem import Problem, prepare
from epicontrol.scenario.bundle import to_files
from epicontrol.scenario.scenario import Scenario, ScenarioLike, load
from epicontrol.solvers.routes import route_for
from epicontrol.tables.export import write_csv

MOST_POINTS = 10_000
TABLE = "sweep.csv"
_CRASHED = Outcome("failed", "the worker's process died, perhaps for lack of memory.")


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]],
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """A row for each combination of the values in `vary`, whose keys are dotted scenario keys.

    A point that fails has its `status` and `reason`, and no figures. With `out`, the table is kept
    in `sweep.csv` as it grows, and the same call resumes. It runs on `workers` processes (by default,
    all cores) or on the Dask cluster at the address `scheduler`.
    """
    check_workers(workers, scheduler)
    grid = grid_over(loaded(scenario, overrides), vary)
    first_problem(grid)
    with grid.store(out, "sweep", [TABLE]) as store:
        return grid.run(store, TABLE, workers, scheduler, progress)


@dataclass(frozen=True)
class Grid:
    """`points` has every combination of the values of `axes`, with the last key changing fastest."""

    base: Scenario
    axes: Mapping[str, Sequence[Any]]
    points: Sequence[Point]

    @contextmanager
    def store(self, out: str | os.PathLike[str] | None, kind: str, names: Sequence[str]) -> Iterator[Store]:
        digest = hashlib.sha256(VERSION.encode())
        for point in self.points:
            files = to_files(point.scenario) if isinstance(point.scenario, Scenario) else {}
            digest.update(repr((point.labels, point.weights, sorted(files.items()))).encode())
        folder = None if out is None else Path(out).expanduser()
        with opened(folder, kind, digest.hexdigest(), to_files(self.base), names) as store:
            yield store

    def run(
        self,
        store: Store,
        name: str,
        workers: int | None,
        scheduler: str | None,
        progress: Callable[[str], None] | None,
        finish: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table,
    ) -> pd.DataFrame:
        """Solve what the store lacks. After each solve, write `finish(table)` to the file `name`."""
        usable = [isinstance(point.scenario, Scenario) for point in self.points]
        known = store.outcomes()
        known |= {(at,): solve_point(point, None) for at, point in enumerate(self.points) if not usable[at]}
        run: Runner[Task] | None = None

        def published() -> pd.DataFrame:
            table = finish(self._table(known))
            store.publish(name, partial(write_csv, table))
            if progress:
                progress(f"{len(table)} of {len(self.points)} points")
            return table

        def solve(tasks: Iterable[Task]) -> dict[Task, Outcome]:
            nonlocal run
            wanted = list(tasks)
            work = {
                task: partial(
                    solve_point, self.points[task[-1]], known[task[:-1]].start if task[:-1] else None
                )
                for task in wanted
                if task not in known
            }
            if work:
                run = run or stack.enter_context(runner(workers, scheduler, sum(usable)))
                for task, outcome in run(work):
                    known[task] = outcome or _CRASHED
                    if outcome:  # A crash may be the machine's fault, so resuming tries again.
                        store.add(task, outcome)
                    published()
            return {task: known[task] for task in wanted}

        with ExitStack() as stack:
            if progress:
                progress(f"{len(best_of(known))} of {len(self.points)} points")
            explore(lines(self.axes, usable), solve)
        return published()

    def _table(self, known: Mapping[Task, Outcome]) -> pd.DataFrame:
        rows, remarks = [], []
        for at, task in sorted(best_of(known).items()):
            outcome = known[task]
            own = {**self.points[at].labels, "status": outcome.status}
            remark = {"method": outcome.method, "reason": outcome.reason, "warnings": outcome.warnings}
            figures = {
                f"summary.{name}" if name in own or name in remark else name: value
                for name, value in ({"objective": math.nan} | dict(outcome.summary)).items()
            }
            rows.append(own | figures)
            remarks.append(remark)
        return pd.concat([pd.DataFrame(rows), pd.DataFrame(remarks)], axis=1)


def loaded(scenario: ScenarioLike, overrides: Mapping[str, Any] | None) -> Scenario:
    if not isinstance(scenario, Scenario | str | os.PathLike):
        raise InputError(
            f"this needs a scenario, its name or its path, not a {type(scenario).__name__}: "
            "the model is built afresh for each point."
        )
    return load(scenario, overrides)


def grid_over(base: Scenario, vary: Mapping[str, Iterable[Any]]) -> Grid:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(key, str) for key in vary):
        raise InputError('vary must give each key its values, such as {"horizon": [100, 200]}.')
    axes = {key: _listed(values) for key, values in vary.items()}
    if mistakes := [f"{key}: give a list of values to vary it over." for key in axes if not axes[key]]:
        raise InputError(*mistakes)
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"these values make {count:,} points, and a sweep takes at most {MOST_POINTS:,}.")
    points = []
    for places in itertools.product(*(range(len(values)) for values in axes.values())):
        chosen = dict(zip(axes, places, strict=True))
        labels = {key: _label(axes[key][place], place) for key, place in chosen.items()}
        try:
            points.append(Point(labels, load(base, {key: axes[key][place] for key, place in chosen.items()})))
        except InputError as error:
            points.append(Point(labels, error))
    return Grid(base, axes, points)


def first_problem(grid: Grid) -> Problem:
    """The first valid point. A mistake that spoils them all, such as a misspelt key, is bad input."""
    errors = []
    for point in grid.points:
        try:
            if isinstance(point.scenario, InputError):
                raise point.scenario
            route_for(point.scenario._settings.solver)
            return prepare(point.scenario)
        except InputError as error:
            errors.append(error)
            if any(f"{key.rpartition('.')[0]} is unknown" in str(error) for key in grid.axes if "." in key):
                break
    raise errors[0]


def _listed(values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping | pd.DataFrame) or not isinstance(values, Iterable):
        return []
    given = itertools.islice(values, MOST_POINTS + 1)
    return [value.tolist() if hasattr(value, "tolist") else value for value in given]


def _label(value: Any, place: int) -> Any:
    if isinstance(value, pd.DataFrame):
        return f"table {place + 1}"
    if isinstance(value, list | tuple | Mapping):
        return json.dumps(value, default=str, ensure_ascii=False)
    return value if isinstance(value, int | float) else "default" if value is None else str(value)
