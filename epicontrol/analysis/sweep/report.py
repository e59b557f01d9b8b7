"""Hand a sweep's points to the page that shows them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.analysis.sweep.grid import SweepGrid
from epicontrol.analysis.sweep.point import PointResult
from epicontrol.analysis.sweep.policies import file_of
from epicontrol.present.sweep_report import ShownPoint, sweep_page

if TYPE_CHECKING:
    from epicontrol.present.front import Axis


def page_for(
    grid: SweepGrid, best: Mapping[int, PointResult], table: pd.DataFrame, front: Sequence["Axis"] = ()
) -> str:
    """A front gives its x and y, and has the column `dominated` in its table."""
    keys: dict[str, list[Any]] = {}
    stride = len(grid.points)
    for key, values in grid.axes.items():
        stride //= len(values)
        keys[key] = [grid.points[place * stride].labels[key] for place in range(len(values))]
    dominated = table["dominated"].fillna(False).tolist() if front else [False] * len(table)
    points = []
    for at, outcome in sorted(best.items()):
        place = [outcome.summary.get(axis.column, math.nan) * axis.scale for axis in front]
        points.append(
            ShownPoint(
                outcome.status,
                outcome.reason or outcome.warnings,
                outcome.summary,
                outcome.kept.thumbnail if outcome.kept else None,
                file_of(at) if outcome.kept else "",
                (place[0], place[1]) if front else None,
                dominated[at],
            )
        )
    labels = (front[0].label, front[1].label) if front else None
    return sweep_page(grid.base.name, grid.base.settings.description, keys, points, labels)
