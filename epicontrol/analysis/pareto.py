"""The trade-off between two parts of the cost."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.sweep import MOST_POINTS, Grid, first_problem, grid_over, loaded
from epicontrol.analysis.sweep.point import VERIFIED, Point
from epicontrol.analysis.workers import check_workers
from epicontrol.declare.system import Quantity, System
from epicontrol.errors import InputError, suggestion
from epicontrol.problem import prepare
from epicontrol.scenario.scenario import Scenario, ScenarioLike

TABLE = "pareto.csv"
_POINTS = 13
_DECADES = 2
_HARMS, _EFFORTS = ("deaths",), ("lockdown", "economy")
_NOISE = 1e-4
"""Differences below this share of a value are the solver's, and make no point dominated."""


@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """`table` is a sweep's, with a `dominated` column. The two `parts` are its `unweighted_<part>`."""

    table: pd.DataFrame
    parts: tuple[str, str]
    _units: tuple[str, str]
    _keys: tuple[str, ...]

    def plot(self) -> dict[str, Any]:
        """The matplotlib figure, by name."""
        from epicontrol.present import style
        from epicontrol.present.view import in_words, sentence

        y, x = (f"unweighted_{part}" for part in self.parts)
        solved = self.table[self.table["status"] == VERIFIED].sort_values(x)
        with style.styled():
            figure, (axes,) = style.panels(1, height=4.2)
            front, rest = solved[~solved["dominated"]], solved[solved["dominated"]]
            # No line joins them: nothing is known of the policies in between.
            axes.plot(front[x], front[y], "o", label="On the front")
            if len(rest):
                axes.plot(rest[x], rest[y], "x", color=style.BASELINE["color"], label="Dominated")
            for axis, part, unit in zip((axes.yaxis, axes.xaxis), self.parts, self._units, strict=True):
                style.amounts(axis, f"{sentence(in_words(part))}, unweighted" + f" ({unit})" * bool(unit))
            axes.margins(0.08)
            self._label_points(axes, solved, solved[[x, y]].to_numpy())
            axes.set_title(f"Labels: {', '.join(self._keys)}")
            style.legend(figure, [axes])
        return {"pareto": figure}

    def _label_points(self, axes: Any, solved: pd.DataFrame, places: Any) -> None:
        spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
        taken: list[Any] = []
        for place, values in zip(places, solved[list(self._keys)].itertuples(index=False), strict=True):
            if all((np.abs(place - other) / spans > (0.08 * len(values), 0.04)).any() for other in taken):
                text = ", ".join(f"{each:,.6g}" if isinstance(each, float) else str(each) for each in values)
                axes.annotate(text, place, xytext=(4, 4), textcoords="offset points", fontsize=7.5)
                taken.append(place)

    def _brief(self) -> pd.DataFrame:
        return self.table[
            [*self._keys, "status", "dominated", *(f"unweighted_{each}" for each in self.parts)]
        ]

    def __repr__(self) -> str:
        return self._brief().to_string(index=False)

    def _repr_html_(self) -> str:
        return self._brief().to_html(index=False)


def pareto(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    parts: Sequence[str] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    points: int | None = None,
    out: str | os.PathLike[str] | None = None,
    figure_format: str = "png",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Front:
    """The front between two cost parts: by default deaths against lockdown, or the only two.

    The first part's weight takes `points` values, from a hundredth of its own to a hundred times;
    or `vary` gives scenario keys and values instead. The other arguments are those of `sweep`.
    """
    from epicontrol.present.style import rendered

    check_workers(workers, scheduler)
    if figure_format not in ("png", "svg", "pdf"):
        raise InputError(f"the figure format is {figure_format!r}; it must be png, svg or pdf.")
    if vary is not None and points is not None:
        raise InputError("give points or vary, not both: the values to vary are the points.")
    base = loaded(scenario, overrides)
    grid = None if vary is None else grid_over(base, vary)
    system = (prepare(base) if grid is None else first_problem(grid)).system
    pair = _chosen(system, parts, base.name)
    if grid is None:
        grid = _reweighting(base, *pair, _POINTS if points is None else points)
        first_problem(grid)
    # A part that the objective rewards is better when it is larger.
    signs = {f"unweighted_{part.name}": system.sign * (np.sign(part.weight) or 1) for part in pair}
    formats = dict.fromkeys(("png", figure_format))
    with grid.store(out, "Pareto front", [TABLE, *(f"pareto.{each}" for each in formats)]) as store:
        table = grid.run(store, TABLE, workers, scheduler, progress, partial(_marked, signs))
        front = Front(table, (pair[0].name, pair[1].name), (pair[0].unit, pair[1].unit), tuple(grid.axes))
        for each in formats if out is not None else ():
            image = rendered(front.plot()["pareto"], each)
            store.publish(f"pareto.{each}", partial(Path.write_bytes, data=image))
    return front


def _chosen(system: System, parts: Sequence[str] | None, name: str) -> tuple[Quantity, Quantity]:
    costs = {cost.name: cost for cost in system.costs}
    listed = ", ".join(costs) or "none"
    if len(costs) < 2:
        raise InputError(
            f"{name}: a front needs two cost parts, and the model has {listed}. See epicontrol.cost()."
        )
    if parts is None:
        parts = [part for usual in (_HARMS, _EFFORTS) for part in [p for p in usual if p in costs][:1]]
        if len(parts) < 2 and len(costs) == 2:
            parts = sorted(costs, key=lambda part: part in _EFFORTS)
    if isinstance(parts, str) or len(parts) != 2 or parts[0] == parts[1]:
        raise InputError(f"{name}: name two different cost parts, from: {listed}.")
    if unknown := [part for part in parts if part not in costs]:
        raise InputError(
            *(
                f"{name}: {part} is not among the cost parts ({listed}). {suggestion(part, costs)}"
                for part in unknown
            )
        )
    return costs[parts[0]], costs[parts[1]]


def _reweighting(base: Scenario, first: Quantity, second: Quantity, count: int) -> Grid:
    if not isinstance(count, int) or not 2 <= count <= MOST_POINTS:
        raise InputError(f"points must be a whole number from 2 to {MOST_POINTS:,}, not {count!r}.")
    if weightless := [part.name for part in (first, second) if not part.weight]:
        raise InputError(
            f"{base.name}: the weight of {' and of '.join(weightless)} is 0, so there is no range around it. "
            "Set a weight, or vary a key."
        )
    key = f"weight_{first.name}"
    weights = [first.weight * float(f"{each:.3g}") for each in np.logspace(-_DECADES, _DECADES, count)]
    weights = [float(f"{weight:.12g}") for weight in weights]
    return Grid(base, {key: weights}, [Point({key: each}, base, {first.name: each}) for each in weights])


def _marked(signs: Mapping[str, float], table: pd.DataFrame) -> pd.DataFrame:
    """Dominated: another point is as good in both parts, and better in one. A failed point has no mark."""
    table = table.assign(**{column: np.nan for column in signs if column not in table})
    values = table[list(signs)].to_numpy(dtype=float) * list(signs.values())
    noise = _NOISE * (np.abs(values) + _NOISE * np.abs(np.nan_to_num(values)).max(axis=0))
    marks = [
        None if np.isnan(own).any() else ((values <= own).all(1) & (values < own - margin).any(1)).any()
        for own, margin in zip(values, noise, strict=True)
    ]
    table.insert(list(table).index("status") + 1, "dominated", pd.array(marks, dtype="boolean"))
    return table
