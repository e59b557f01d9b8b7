"""Run a sweep: solve the points that are not yet stored, and write its table, policies and report."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.analysis.sweep.grid import SweepGrid
from epicontrol.analysis.sweep.order import (
    Task,
    pick_best_solves,
    solve_in_rounds,
    split_grid_along_longest_axis,
)
from epicontrol.analysis.sweep.point import (
    VERIFIED,
    PointResult,
    SweepPoint,
    run_with_imported_files,
    solve_point,
)
from epicontrol.analysis.sweep.policies import (
    INDEX,
    PackedPolicy,
    SweepPolicies,
    attach_policies,
    name_policy_file,
)
from epicontrol.analysis.sweep.store import SweepStore
from epicontrol.api.solve import simulate_problem
from epicontrol.errors import EpicontrolError
from epicontrol.present.sweep_report import SweepReportPoint, render_sweep_report
from epicontrol.problem.problem import prepare_problem
from epicontrol.result import frames
from epicontrol.result.folder import REPORT
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE
from epicontrol.tables.export import write_csv
from epicontrol.transcription.solution import StartingPoint
from epicontrol.workers import Runner

if TYPE_CHECKING:
    from epicontrol.present.front import FrontAxis

_CRASHED = PointResult("failed", "the worker's process died, perhaps for lack of memory.")
_SHORT_TABLE = 200
"""A sweep's table is written again after every solve until it has more rows than this."""
_SOLVING_PER_WRITING = 10
"""A long table is written less often, so that the time goes to solving."""


class SweepRun:
    """A sweep in progress, which solves its points and keeps the files in its folder up to date.

    `run` hands tasks to the workers, and `remote` is true if those may be on other machines. `finish` makes
    any last changes to the table of results, which is then written as `file_name`.
    """

    def __init__(
        self,
        grid: SweepGrid,
        store: SweepStore,
        run: Runner[Task],
        remote: bool,
        file_name: str,
        progress: Callable[[str], None] | None,
        finish: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table,
    ) -> None:
        self._grid, self._store, self._file_name, self._finish = grid, store, file_name, finish
        self._run, self._remote = run, remote
        self._progress = progress or (lambda _: None)
        self._usable = [isinstance(point.scenario, LoadedScenario) for point in grid.points]
        self._outcomes = store.read_outcomes()
        for number, point in enumerate(grid.points):
            if not self._usable[number]:
                self._outcomes[(number,)] = solve_point(point, None)
        self._reached = {task[-1] for task in self._outcomes}
        self._next_writing = 0.0
        self._written: dict[int, PackedPolicy] = {}

    def solve_all_points(self) -> pd.DataFrame:
        """Solve all the points, and return the table with its policies. It is saved even on an error."""
        try:
            self._report_progress()
            solve_in_rounds(split_grid_along_longest_axis(self._grid.axes, self._usable), self._solve_tasks)
            self._recover_missing_policies()
        finally:
            table = self._publish_table()
        attach_policies(
            table,
            SweepPolicies(
                {number: each.kept for number, each in self._pick_best_outcomes().items() if each.kept}
            ),
        )
        return table

    def publish_report(self, table: pd.DataFrame, front: Sequence["FrontAxis"] = ()) -> None:
        """Write the HTML report, if the sweep has a folder. `front` has a Pareto front's x and y axes."""
        if self._store.has_folder:
            page = _render_report(self._grid, self._pick_best_outcomes(), table, front)
            self._store.publish_file(REPORT, partial(Path.write_bytes, data=page.encode(errors="replace")))

    def _pick_best_outcomes(self) -> dict[int, PointResult]:
        """The best outcome so far of each point, by the point's number."""
        return {
            number: self._outcomes[task] for number, task in sorted(pick_best_solves(self._outcomes).items())
        }

    def _recover_missing_policies(self) -> None:
        """Fill in the policies that are missing from a sweep folder written by an early epicontrol version.

        Only each point's best solve needs one. Solving it again can change which is best, hence the loop.
        """
        tried: set[Task] = set()
        while lacking := [
            task
            for task in pick_best_solves(self._outcomes).values()
            if self._outcomes[task].status == VERIFIED and not self._outcomes[task].kept and task not in tried
        ]:
            tried.update(lacking)
            work = {
                task: partial(
                    _with_recovered_policy,
                    self._grid.points[task[-1]],
                    self._outcomes[task],
                    self._find_warm_start(task),
                )
                for task in lacking
            }
            for task, outcome in self._run_on_workers(work):
                self._record_outcome(task, outcome or self._outcomes[task])

    def _find_warm_start(self, task: Task) -> StartingPoint | None:
        """The neighbouring point's answer from which this solve starts, or None to solve from scratch."""
        return self._outcomes[task[:-1]].start if task[:-1] in self._outcomes else None

    def _run_on_workers(
        self, work: Mapping[Task, Callable[[], PointResult]]
    ) -> Iterator[tuple[Task, PointResult | None]]:
        """Run tasks on the workers, and give each outcome as it comes. It is None if the worker died."""
        if self._remote and self._store.imported_files:
            work = {
                task: partial(run_with_imported_files, self._store.imported_files, work[task])
                for task in work
            }
        return self._run(work) if work else iter(())

    def _solve_tasks(self, tasks: Iterable[Task]) -> dict[Task, PointResult]:
        """Give the outcome of each task, solving only those that are not already stored."""
        wanted, work = list(tasks), {}
        for task in wanted:
            if task in self._outcomes:
                continue
            if earlier := self._store.find_in_earlier_sweeps(task[-1]):
                self._record_outcome(task, earlier)
            else:
                work[task] = partial(solve_point, self._grid.points[task[-1]], self._find_warm_start(task))
        for task, outcome in self._run_on_workers(work):
            self._record_outcome(task, outcome or _CRASHED)
        return {task: self._outcomes[task] for task in wanted}

    def _record_outcome(self, task: Task, outcome: PointResult) -> None:
        """Store the outcome of one solve, and report the progress."""
        self._store.save_outcome(task, outcome)
        self._outcomes[task] = outcome
        self._reached.add(task[-1])
        self._report_progress()

    def _report_progress(self) -> None:
        """Say how many points are done, and write the table again if that is due."""
        if (began := time.monotonic()) >= self._next_writing or len(self._reached) <= _SHORT_TABLE:
            self._publish_table()
            self._next_writing = began + _SOLVING_PER_WRITING * (time.monotonic() - began)
        self._progress(f"{len(self._reached)} of {len(self._grid.points)} points")

    def _publish_table(self) -> pd.DataFrame:
        """Make the table of the points solved so far, and write it and their policies to any folder."""
        best = self._pick_best_outcomes()
        table = self._finish(self._tabulate_outcomes(best))
        if self._store.has_folder:
            self._publish_policies(best)
            self._store.publish_file(self._file_name, partial(write_csv, table))
        return table

    def _publish_policies(self, best: Mapping[int, PointResult]) -> None:
        """Write a file for each point whose policy has changed, and the index of all the policies."""
        rows = []
        for number, outcome in best.items():
            if outcome.kept and self._written.get(number) is not outcome.kept:
                self._store.publish_file(
                    name_policy_file(number), partial(write_csv, outcome.kept.unpack_controls())
                )
                self._written[number] = outcome.kept
            file = name_policy_file(number) if outcome.kept else ""
            rows.append({**self._grid.points[number].labels, "status": outcome.status, "policy": file})
        index = pd.DataFrame(rows, columns=[*self._grid.axes, "status", "policy"])
        self._store.publish_file(INDEX, partial(write_csv, index))

    def _tabulate_outcomes(self, best: Mapping[int, PointResult]) -> pd.DataFrame:
        """Make a sweep's table: a row for each point, with its values, status, figures and messages."""
        first = [*self._grid.points[0].labels, "status", "objective"]
        last, rows = ["method", "reason", "warnings"], []
        for number, outcome in best.items():
            cells = {**self._grid.points[number].labels, "status": outcome.status}
            cells |= {name: getattr(outcome, name) for name in last}
            figures = {
                f"summary.{name}" if name in cells else name: each for name, each in outcome.summary.items()
            }
            rows.append({"objective": math.nan} | cells | figures)
        middle = dict.fromkeys(name for row in rows for name in row if name not in (*first, *last))
        return pd.DataFrame(rows, columns=[*first, *middle, *last])


def _with_recovered_policy(
    point: SweepPoint, stored: PointResult, start: StartingPoint | None
) -> PointResult:
    """Add the missing policy to an outcome that an early version of epicontrol stored without one.

    The policy in the outcome's saved warm start is used if simulating it reproduces the stored objective.
    Otherwise the point is solved again.
    """
    if stored.start is not None:
        with suppress(EpicontrolError):
            problem = prepare_problem(point.scenario).with_cost_weights(point.weights)
            controls = frames.tabulate_controls(problem.plan, stored.start.policy)
            result = simulate_problem(problem, controls)
            if math.isclose(result.objective, stored.summary["objective"], rel_tol=OBJECTIVE_TOLERANCE):
                # The new simulation may report figures that the stored outcome lacks, such as the costs after
                # the horizon, so they are added.
                rows = result.summary[["quantity", "value"]].values.tolist()
                summary = {
                    **stored.summary,
                    **{name: value for name, value in rows if name not in stored.summary},
                }
                new = [each for each in result.warnings if each not in stored.warnings]
                warnings = " ".join([stored.warnings, *new]).strip()
                return replace(
                    stored, summary=summary, warnings=warnings, kept=PackedPolicy.from_result(result)
                )
    again = solve_point(point, start)
    return again if again.kept else stored


def _render_report(
    grid: SweepGrid, best: Mapping[int, PointResult], table: pd.DataFrame, front: Sequence["FrontAxis"] = ()
) -> str:
    """Render the HTML report of a sweep, from the best outcome of each point.

    A Pareto front gives its x and y axes as `front`, and has the column `dominated` in its table.
    """
    keys: dict[str, list[Any]] = {}
    stride = len(grid.points)
    for key, values in grid.axes.items():
        stride //= len(values)
        keys[key] = [grid.points[place * stride].labels[key] for place in range(len(values))]
    dominated = table["dominated"].fillna(False).tolist() if front else [False] * len(table)
    points = []
    for number, outcome in sorted(best.items()):
        place = [outcome.summary.get(axis.column, math.nan) * axis.scale for axis in front]
        points.append(
            SweepReportPoint(
                outcome.status,
                outcome.reason or outcome.warnings,
                outcome.summary,
                outcome.kept.unpack_thumbnail if outcome.kept else None,
                name_policy_file(number) if outcome.kept else "",
                (place[0], place[1]) if front else None,
                dominated[number],
            )
        )
    labels = (front[0].label, front[1].label) if front else None
    return render_sweep_report(grid.base.name, grid.base.settings.description, keys, points, labels)
