"""Solve a scenario at every point of a grid of values."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from epicontrol.analysis.sweep.grid import load_base_scenario, make_sweep_grid, prepare_first_valid_point
from epicontrol.analysis.sweep.run import SweepRun
from epicontrol.analysis.sweep.store import open_store
from epicontrol.result.folder import REPORT
from epicontrol.scenario.scenario import ScenarioLike
from epicontrol.workers import check_workers, open_task_runner

TABLE = "sweep.csv"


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
    """Solve at each combination of the values in `vary`, and return a table with a row for each.

    The keys of `vary` are dotted scenario keys. The frame's `policies[row]` is that point's policy. A point
    that fails has its `status` and `reason`, and no figures or policy. With `out`, the table and policies are
    kept there as they come, with a report at the end, and no point that the folder already holds is solved
    again. It runs on `workers` processes (by default, one a core) or on the Dask cluster at the address
    `scheduler`.
    """
    check_workers(workers, scheduler)
    grid = make_sweep_grid(load_base_scenario(scenario, overrides), vary)
    prepare_first_valid_point(grid)
    with (
        open_task_runner(workers, scheduler, len(grid.points)) as run,
        open_store(out, "sweep", grid, [TABLE, REPORT]) as store,
    ):
        solving = SweepRun(grid, store, run, scheduler is not None, TABLE, progress)
        table = solving.solve_all_points()
        solving.publish_report(table)
    return table
