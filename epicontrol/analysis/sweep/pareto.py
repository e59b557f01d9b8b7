"""Trace the Pareto front: the trade-off between two parts of the cost, or a part and a capped peak."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.sweep.grid import (
    MOST_POINTS,
    SweepGrid,
    load_base_scenario,
    make_sweep_grid,
    prepare_first_valid_point,
)
from epicontrol.analysis.sweep.point import VERIFIED, SweepPoint
from epicontrol.analysis.sweep.policies import SweepPolicies
from epicontrol.analysis.sweep.run import SweepRun
from epicontrol.analysis.sweep.store import open_store
from epicontrol.errors import InputError, suggest_word
from epicontrol.present.front import FrontAxis, draw_pareto_front
from epicontrol.present.images import list_image_formats
from epicontrol.present.rendering import render_figure
from epicontrol.present.view import capitalise, format_name, pluralise_unit
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import prepare_problem
from epicontrol.result.folder import REPORT
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike
from epicontrol.shares import scale_to_people
from epicontrol.turns import with_package_lock
from epicontrol.workers import check_workers, open_task_runner

TABLE = "pareto.csv"
_POINTS = 13
_WEIGHT_FACTORS, _CAP_FACTORS = (0.01, 100), (0.25, 4)
_EFFORTS = ("lockdown", "economy", "suppression")
"""The usual names of the cost of intervening. The first that a model has is one axis of the default front."""
_NOISE = 1e-4
"""Differences below this share of a value are the solver's, and make no point dominated."""


@dataclass(frozen=True)
class _TradedQuantity:
    """A quantity that a Pareto front can trade against another.

    It is a part of the cost, with its `weight`; or the peak of a load, with its hard cap's key and value.
    """

    name: str
    axis: FrontAxis
    sign: float = 1.0
    """1 if less of the quantity is better, and -1 if more is."""
    weight: float = 0.0
    cap: tuple[str, float] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """A Pareto front. `table` is that of a sweep, with a `dominated` column."""

    table: pd.DataFrame
    _axes: tuple[FrontAxis, FrontAxis]
    _keys: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, str]:
        """The two columns of the table that are traded against each other."""
        return self._axes[0].column, self._axes[1].column

    @property
    def policies(self) -> SweepPolicies:
        """The policy of each verified point, by the index of its row."""
        return self.table.policies

    @with_package_lock
    def plot(self) -> dict[str, Any]:
        """Draw the front, and return the matplotlib figure under the name "pareto"."""
        return {
            "pareto": draw_pareto_front(self.table[self.table["status"] == VERIFIED], *self._axes, self._keys)
        }

    def _select_main_columns(self) -> pd.DataFrame:
        """The columns worth printing: the varied keys, status, `dominated` and the two quantities."""
        return self.table[[*self._keys, "status", "dominated", *self.columns]]

    def __repr__(self) -> str:
        return self._select_main_columns().to_string(index=False)

    def _repr_html_(self) -> str:
        return self._select_main_columns().to_html(index=False)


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
    """Trace the front between two cost parts, or a capped peak and a part: by default, deaths and lockdown.

    The first part's weight, or the cap, takes `points` values around its own; or `vary` gives scenario keys
    and values instead. The other arguments are those of `sweep`.
    """
    check_workers(workers, scheduler)
    formats = list_image_formats(figure_format)
    if vary is not None and points is not None:
        raise InputError("give points or vary, not both: the values to vary are the points.")
    if points is not None and not (isinstance(points, int) and 2 <= points <= MOST_POINTS):
        raise InputError(f"points must be a whole number from 2 to {MOST_POINTS:,}, not {points!r}.")
    base = load_base_scenario(scenario, overrides)
    grid = None if vary is None else make_sweep_grid(base, vary)
    problem = prepare_problem(base) if grid is None else prepare_first_valid_point(grid)
    pair = _choose_traded_pair(_list_pareto_axis_candidates(problem.plan), parts, base.name)
    if grid is None:
        grid = _make_default_grid(base, pair, points or _POINTS)
        prepare_first_valid_point(grid)
    mark_dominated = partial(_mark_dominated_points, {part.axis.column: part.sign for part in pair})
    names = [TABLE, *(f"pareto.{each}" for each in formats)]
    if formats:
        names.append(REPORT)
    with (
        open_task_runner(workers, scheduler, len(grid.points)) as run,
        open_store(out, "Pareto front", grid, names) as store,
    ):
        solving = SweepRun(grid, store, run, scheduler is not None, TABLE, progress, mark_dominated)
        table = solving.solve_all_points()
        if formats:
            solving.publish_report(table, (pair[1].axis, pair[0].axis))
        front = Front(table, (pair[0].axis, pair[1].axis), tuple(grid.axes))
        if out is not None:
            for each in formats:
                image = render_figure(front.plot()["pareto"], each)
                store.publish_file(f"pareto.{each}", partial(Path.write_bytes, data=image))
    return front


def _list_pareto_axis_candidates(plan: Plan) -> list[_TradedQuantity]:
    """List what a Pareto front can trade off: each part of the cost, and the peak under each hard cap."""
    system = plan.system

    def label_axis(words: str, unit: str) -> str:
        return capitalise(format_name(words)) + (f" ({pluralise_unit(unit)})" if unit else "")

    parts = []
    for cost in system.costs:
        scale, unit = scale_to_people(cost.unit, system.persons)
        axis = FrontAxis(f"unweighted_{cost.name}", label_axis(f"{cost.name}, unweighted", unit), scale)
        # A part that the objective rewards is better when it is larger.
        parts.append(
            _TradedQuantity(cost.name, axis, system.sign * (np.sign(cost.weight) or 1.0), cost.weight)
        )
    values = {price.key: price.value for price in system.prices}
    for cap in system.caps:
        if not cap.hard:
            continue
        name, unit = f"peak_{cap.series}", system.get_series_display_scale(cap.name).unit
        # If the scenario has a past, the peak counts from today, as no policy can change an earlier one.
        column = f"{name}_from_today" if system.has_past_and_future else name
        parts.append(
            _TradedQuantity(name, FrontAxis(column, label_axis(column, unit)), cap=(cap.key, values[cap.key]))
        )
    return parts


def _choose_traded_pair(
    parts: list[_TradedQuantity], names: Sequence[str] | None, scenario_name: str
) -> tuple[_TradedQuantity, _TradedQuantity]:
    """Pick the two named quantities to trade off, or by default a harm and the cost of intervening."""
    known = {part.name: part for part in parts}
    listed = ", ".join(known) or "none"
    if len(known) < 2:
        raise InputError(
            f"{scenario_name}: a front needs two cost parts, or one and a hard cap, "
            f"and the model has {listed}. See epicontrol.cost()."
        )
    if names is None:
        costs = [part.name for part in parts if part.cap is None]
        effort = ([name for name in _EFFORTS if name in costs] or costs[-1:])[:1]
        harms = [name for name in (costs if len(costs) > 1 else known) if name not in effort]
        names = [*(["deaths"] if "deaths" in harms else harms), *effort]
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise InputError(f"{scenario_name}: name two different parts, from: {listed}.")
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            *(f"{scenario_name}: part {name} is unknown. {suggest_word(name, known)}" for name in unknown)
        )
    return known[names[0]], known[names[1]]


def _make_default_grid(
    base: LoadedScenario, pair: tuple[_TradedQuantity, _TradedQuantity], count: int
) -> SweepGrid:
    """Make the sweep that traces a Pareto front when the user names no key to vary.

    If one of the two traded quantities is a capped peak, the cap is varied. Otherwise the key that the
    model's `PARETO` constant names is varied or, without one, the cost weight of the first quantity.
    """

    def make_log_spaced_values(value: float, factors: tuple[float, float]) -> list[float]:
        rounded = [float(f"{each:.3g}") for each in np.geomspace(*factors, count)]
        return [float(f"{value * each:.12g}") for each in rounded]

    if cap := pair[0].cap or pair[1].cap:
        key, value = cap
        if not value or base.settings.parameters.get(key.removeprefix("parameters.")) != value:
            raise InputError(f"{base.name}: {key} is not one positive number. Give a key to vary.")
        return make_sweep_grid(base, {key: make_log_spaced_values(value, _CAP_FACTORS)})
    if (declared := getattr(base.study.load_module(), "PARETO", None)) is not None:
        try:
            key, first, last = declared
            return make_sweep_grid(
                base, {key: [float(f"{each:.6g}") for each in np.linspace(first, last, count)]}
            )
        except (TypeError, ValueError):
            raise InputError(f"{base.name}: the model's PARETO must be (key, first, last).") from None
    if weightless := [part.name for part in pair if not part.weight]:
        raise InputError(
            f"{base.name}: the weight of {' and of '.join(weightless)} is 0, so there is no range around it. "
            "Set a weight, or vary a key."
        )
    key, weights = f"weight_{pair[0].name}", make_log_spaced_values(pair[0].weight, _WEIGHT_FACTORS)
    return SweepGrid(
        base, {key: weights}, [SweepPoint({key: each}, base, {pair[0].name: each}) for each in weights]
    )


def _mark_dominated_points(signs: Mapping[str, float], table: pd.DataFrame) -> pd.DataFrame:
    """Add the column `dominated`: whether another point is as good in both quantities, and better in one.

    A failed point has no mark.
    """
    table = table.assign(**{column: np.nan for column in signs if column not in table})
    values = table[list(signs)].to_numpy(dtype=float) * list(signs.values())
    noise = _NOISE * (np.abs(values) + _NOISE * np.abs(np.nan_to_num(values)).max(axis=0, initial=0))
    marks = [
        None if np.isnan(point).any() else ((values <= point).all(1) & (values < point - margin).any(1)).any()
        for point, margin in zip(values, noise, strict=True)
    ]
    table.insert(list(table).index("status") + 1, "dominated", pd.array(marks, dtype="boolean"))
    return table
