"""Compare several scenarios or results side by side."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.api.result import Result, read
from epicontrol.api.solve import solve
from epicontrol.errors import EpicontrolError, InputError, SolveError
from epicontrol.result.destination import write_folder_atomically
from epicontrol.result.folder import is_result_folder
from epicontrol.scenario.scenario import Scenario, ScenarioLike, is_scenario, load
from epicontrol.tables.export import write_csv
from epicontrol.turns import with_package_lock

KIND = "comparison"
FILES = ("compare.csv", "policy.png", "capacity.png", "epidemic.png")
_KEYS = ("quantity", "unit")
_DISPLAY = {"index": False, "na_rep": "", "float_format": "{:,.8g}".format}

Item = Result | ScenarioLike


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several results side by side. `table` has `quantity`, `unit` and a column for each of `results`."""

    table: pd.DataFrame
    results: Mapping[str, Result]
    warnings: list[str]

    @with_package_lock
    def plot(self) -> dict[str, Any]:
        """Draw all the results on shared axes, and return the matplotlib figures by name."""
        from epicontrol.present.overlay import draw_overlaid_results

        return draw_overlaid_results(self.results)

    @with_package_lock
    def save(self, folder: str | os.PathLike[str], figure_format: str = "png") -> Path:
        """Write `compare.csv` and the figures to a folder. If that fails, no partial folder is left."""
        from epicontrol.present.rendering import save_figures

        with write_folder_atomically(Path(folder), KIND) as staged:
            write_csv(self.table, staged / FILES[0])
            save_figures(self.plot(), staged, figure_format)
        return Path(folder)

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(**_DISPLAY), *self.warnings])

    def _repr_html_(self) -> str:
        return self.table.to_html(**_DISPLAY) + "".join(f"<p>{escape(each)}</p>" for each in self.warnings)


def compare(
    *items: Item,
    overrides: Mapping[str, Any] | None = None,
    labels: Sequence[str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Compare two or more results, result folders or scenarios. Scenarios are solved, with `overrides`."""
    if len(items) < 2:
        raise InputError("compare needs at least two scenarios or results.")
    if labels is not None and len(labels) != len(items):
        raise InputError(f"there are {len(items)} things to compare, but {len(labels)} labels.")
    opened = _load_results_and_scenarios(items, overrides)
    names = _make_labels_distinct(labels or [_make_default_heading(item) for item in items])
    results = {
        name: _solve_if_scenario(name, each, progress) for name, each in zip(names, opened, strict=True)
    }
    values: dict[tuple[str, str], dict[str, float]] = {}
    for name, result in results.items():
        for quantity, value, unit in result.summary.values.tolist():
            values.setdefault((quantity, unit), {})[name] = value
    table = pd.DataFrame(
        [{**dict(zip(_KEYS, key, strict=True)), **row} for key, row in values.items()],
        columns=[*_KEYS, *names],
    )
    warnings = [f"{name}: {warning}" for name, result in results.items() for warning in result.warnings]
    stored = [name for name, each in zip(names, opened, strict=True) if isinstance(each, Result)]
    if overrides and stored:
        warnings.append(f"The changed keys do not apply to what was already solved: {', '.join(stored)}.")
    if len({_collect_objective_definition(result) for result in results.values()}) > 1:
        warnings.append(
            "The objectives differ in model, weights or horizon, or only some are means over [uncertainty], "
            "so a lower one need not be better."
        )
    elif changed := [name for name, result in results.items() if result.run["modified_in_python"]]:
        warnings.append(f"The objectives differ if the changes made in Python do, in {', '.join(changed)}.")
    return Comparison(table, results, warnings)


def _load_results_and_scenarios(
    items: Sequence[Item], overrides: Mapping[str, Any] | None
) -> list[Result | Scenario]:
    """Read every result and scenario before any is solved, so that all mistakes show at once."""
    opened: list[Result | Scenario] = []
    mistakes: list[str] = []
    for item in items:
        try:
            if isinstance(item, Result):
                opened.append(item)
            elif not is_scenario(item):
                raise InputError(
                    f"compare takes scenarios, result folders and results, not {type(item).__name__}."
                )
            elif isinstance(item, str | os.PathLike) and is_result_folder(item):
                opened.append(read(item))
            else:
                opened.append(load(item, overrides))
        except InputError as error:
            mistakes += error.args
    if mistakes:
        raise InputError(*mistakes)
    if overrides and all(isinstance(each, Result) for each in opened):
        raise InputError(
            f"{', '.join(overrides)}: nothing can be changed, as these are all results, not scenarios."
        )
    return opened


def _solve_if_scenario(name: str, item: Result | Scenario, progress: Callable[[str], None] | None) -> Result:
    """Solve a scenario, with its name in front of its progress and failure. A result is returned as is."""
    if isinstance(item, Result):
        return item
    try:
        return solve(item, progress=progress and (lambda step: progress(f"{name}, {step}")))
    except EpicontrolError as error:
        if isinstance(error, SolveError):
            error.args = (f"{name}: {error}",)
        raise


def _make_default_heading(item: Item) -> str:
    """The default heading of an item's column in the comparison: its path or its scenario's name."""
    if isinstance(item, Result):
        name = item.run["scenario"]
        return f"{name} (simulated)" if item.run["status"] == "simulated" else name
    return Path(item).as_posix() if isinstance(item, str | os.PathLike) else item.name


def _make_labels_distinct(labels: Sequence[str]) -> list[str]:
    """Add "(2)", "(3)" and so on to repeated labels, so that each column has a heading of its own."""
    taken = list(_KEYS)
    for label in labels:
        copies = (label, *(f"{label} ({copy})" for copy in range(2, len(labels) + 3)))
        taken.append(next(each for each in copies if each not in taken))
    return taken[len(_KEYS) :]


def _collect_objective_definition(result: Result) -> tuple[Any, ...]:
    """Collect what defines a result's objective: the model, its cost weights, the horizon and so on.

    Two results' objectives can be compared only if these tuples are equal.
    """
    run = result.run
    weights = tuple((name, cost["weight"]) for name, cost in run["layout"]["costs"].items())
    code = frozenset(text for name, text in result._inputs.items() if name.endswith(".py"))
    is_mean = "own_objective" in set(result.summary["quantity"])
    return run.get("study"), code, weights, result.states["time"].max(), run["time_unit"], is_mean
