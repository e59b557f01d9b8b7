"""Compare several scenarios or results side by side, or one scenario's options or sets of controls."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.analysis.economics.combinations import NONE, solve_combinations
from epicontrol.analysis.economics.cost_effectiveness import (
    Rows,
    check_before_solving,
    choose_quantities,
    weigh_costs_and_effects,
)
from epicontrol.analysis.fit.run import assemble_fit, run_fit
from epicontrol.analysis.options import weighing
from epicontrol.analysis.options.measures import find_near_term_end, read_options
from epicontrol.analysis.options.outlook import Outlook, list_futures
from epicontrol.analysis.options.planning import plan_option
from epicontrol.api.onward import is_planned_after_fit
from epicontrol.api.result import Result, read
from epicontrol.api.solve import solve
from epicontrol.errors import EpicontrolError, InputError, MessageKind, SolveError
from epicontrol.present.comparison import render_comparison
from epicontrol.present.cost_effectiveness import CostEffectivenessView
from epicontrol.present.images import list_image_formats, write_images
from epicontrol.present.options import OptionsView
from epicontrol.present.words import merge_messages
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.result.data import without_messages
from epicontrol.result.destination import write_folder_atomically
from epicontrol.result.folder import REPORT, is_result_folder
from epicontrol.result.workbook import is_workbook, save_workbook, tabulate_messages
from epicontrol.scenario.scenario import LoadedScenario, Scenario, ScenarioLike, is_scenario, load
from epicontrol.solvers.common import prefix_progress_messages
from epicontrol.tables.export import write_csv
from epicontrol.turns import with_package_lock

KIND = "comparison"
FILES = ("compare.csv", "policy.png", "capacity.png", "epidemic.png", REPORT)
_KEYS = ("quantity", "unit")
_DISPLAY = {"index": False, "na_rep": "", "float_format": "{:,.8g}".format}

Item = Result | ScenarioLike


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several results side by side. `table` has `quantity`, `unit` and a column for each of `results`.

    If they are a scenario's options, `options` has each one's outcomes from today, with their ranges.
    `cost_effectiveness` and `acceptability` are the tables of those names, or None.
    """

    table: pd.DataFrame
    results: Mapping[str, Result]
    warnings: list[str]
    _options: OptionsView | None = None
    _worth: CostEffectivenessView | None = None

    @property
    def options(self) -> pd.DataFrame | None:
        return self._options and self._options.tables["options"]

    @property
    def cost_effectiveness(self) -> pd.DataFrame | None:
        return self._worth and self._worth.table

    @property
    def acceptability(self) -> pd.DataFrame | None:
        return self._worth and self._worth.tables.get("acceptability")

    @with_package_lock
    def plot(self) -> dict[str, Any]:
        """Draw all the results on shared axes, and return the matplotlib figures by name."""
        from epicontrol.present.option_ranges import draw_option_ranges
        from epicontrol.present.overlay import draw_overlaid_results

        figures = draw_overlaid_results(self.results)
        if self._options and len(self._options.tables["paths"]):
            figures["options"] = draw_option_ranges(self._options)
        return figures | (self._worth.draw() if self._worth else {})

    @with_package_lock
    def save(self, folder: str | os.PathLike[str], figure_format: str = "png") -> Path:
        """Write the tables, the figures and the report to a folder, whole or not at all.

        A name that ends in .xlsx gets a workbook of the tables in place of a folder.
        """
        from epicontrol.present.rendering import render_images

        path, formats = Path(folder), list_image_formats(figure_format)
        tables = {"compare": self.table}
        for view in (self._options, self._worth):
            tables |= view.tables if view else {}
        if is_workbook(path):
            clock = self._options.reference.run if self._options else {}
            return save_workbook(tables | {"messages": tabulate_messages(self.warnings, [])}, clock, path)
        with write_folder_atomically(path, KIND) as staged:
            for name, table in tables.items():
                if len(table):
                    write_csv(table, staged / f"{name}.csv")
            images = render_images(self.plot(), formats) if formats else {}
            write_images(images, staged)
            pictures = {name: files["png"] for name, files in images.items()}
            page = render_comparison(self.results, self.warnings, pictures, self._options, self._worth)
            (staged / REPORT).write_text(page, encoding="utf-8")
        return path

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(**_DISPLAY), *self.warnings])

    def _repr_html_(self) -> str:
        return self.table.to_html(**_DISPLAY) + "".join(f"<p>{escape(each)}</p>" for each in self.warnings)


def compare(
    *items: Item,
    overrides: Mapping[str, Any] | None = None,
    labels: Sequence[str] | None = None,
    progress: Callable[[str], None] | None = None,
    combinations: bool = False,
    cost: Rows = None,
    effect: Rows = None,
) -> Comparison:
    """Compare two or more results, result folders or scenarios, or the [options] of one scenario.

    Scenarios are solved, with `overrides`. `combinations` compares each set of one scenario's controls.
    `cost` and `effect` are rows of the summary, or lists of rows to add up, for a cost-effectiveness table.
    """
    report, draws = progress or (lambda _: None), None
    if labels is not None and len(items) > 1 and len(labels) != len(items):
        raise InputError(f"there are {len(items)} things to compare, but {len(labels)} labels.")
    opened = _load_results_and_scenarios(items, overrides if items else None)
    defaults = [
        each.run.get("cost_effectiveness")
        if isinstance(each, Result)
        else each._loaded.study.cost_effectiveness
        for each in opened
    ]
    quantities = choose_quantities(cost, effect, defaults or [None])
    for each in opened:
        if quantities and (cost or effect) and isinstance(each, Scenario) and not each._loaded.settings.fit:
            check_before_solving(quantities, each._loaded)
    if len(items) > 1 and not combinations:
        names = _make_labels_distinct(labels or [_make_default_heading(item) for item in items])
        comparison = _compare_items(dict(zip(names, opened, strict=True)), bool(overrides), progress)
    else:
        scenario, draws, warnings = _fit_if_needed(
            _require_one_scenario(opened, combinations, labels), report
        )
        problem = prepare_problem(scenario, solving=True)
        comparison = (
            _compare_combinations(problem, report)
            if combinations
            else _compare_options(problem, draws, report)
        )
        comparison = replace(comparison, warnings=list(dict.fromkeys([*warnings, *comparison.warnings])))
    if quantities is None:
        return comparison
    baseline = NONE if combinations and NONE in comparison.results else None
    worth = weigh_costs_and_effects(comparison.results, quantities, baseline, draws, report)
    return replace(comparison, warnings=[*worth.warnings, *comparison.warnings], _worth=worth)


def _require_one_scenario(
    opened: Sequence[Result | Scenario], combinations: bool, labels: Sequence[str] | None
) -> LoadedScenario:
    only = opened[0] if len(opened) == 1 else None
    if not isinstance(only, Scenario) or not (combinations or only._loaded.settings.options):
        raise InputError(
            "combinations are those of one scenario's controls. Give that scenario, and nothing else."
            if combinations
            else "compare needs at least two scenarios or results, or one scenario with [options]."
        )
    if labels is not None:
        raise InputError("labels cannot be given to options, which have their own names.")
    return only._loaded


def _compare_items(
    items: Mapping[str, Result | Scenario], has_overrides: bool, progress: Callable[[str], None] | None
) -> Comparison:
    results = {name: _solve_if_scenario(name, each, progress) for name, each in items.items()}
    warnings = [f"{name}: {warning}" for name, result in results.items() for warning in result.warnings]
    stored = [name for name, each in items.items() if isinstance(each, Result)]
    if has_overrides and stored:
        warnings.append(f"The changed keys do not apply to what was already solved: {', '.join(stored)}.")
    if len({_collect_objective_definition(result) for result in results.values()}) > 1:
        warnings.append(
            "The objectives differ in model, weights or horizon, or only some are means over [uncertainty], "
            "so a lower one need not be better."
        )
    elif changed := [name for name, result in results.items() if result.run["modified_in_python"]]:
        warnings.append(f"The objectives differ if the changes made in Python do, in {', '.join(changed)}.")
    return Comparison(_tabulate_summaries(results), results, warnings)


def _fit_if_needed(
    scenario: LoadedScenario, progress: Callable[[str], None]
) -> tuple[LoadedScenario, pd.DataFrame | None, list[str]]:
    """Fit any data that are not fitted yet. Gives the scenario to plan with, the draws and the warnings."""
    if not scenario.settings.fit or is_planned_after_fit(scenario):
        return scenario, None, []
    fit, onward = assemble_fit(run_fit(scenario, prefix_progress_messages(progress, "fitting")))
    return onward, fit.tables.get("draws"), without_messages(fit, MessageKind.UNAVOIDABLE_EXCESS).warnings


def _compare_combinations(problem: Problem, progress: Callable[[str], None]) -> Comparison:
    results, warnings = solve_combinations(problem, progress)
    warnings += merge_messages({name: each.warnings for name, each in results.items()})
    return Comparison(_tabulate_summaries(results), results, warnings)


def _compare_options(
    problem: Problem, draws: pd.DataFrame | None, progress: Callable[[str], None]
) -> Comparison:
    """Plan and weigh a scenario's options."""
    today = problem.plan.today
    options, near_end = read_options(problem, today, _KEYS), find_near_term_end(problem, today)
    planned = [plan_option(problem, each, progress) for each in options]
    results = {each.option.name: each.result for each in planned if each.result is not None}
    if not results:
        raise SolveError(" ".join(f"{each.option.name}: {each.failure}" for each in planned))
    progress("replaying each option")
    # As in the members that an option is optimised for, a parameter differs from the model's start.
    futures, _ = list_futures(problem.scenario, draws)
    outlook = Outlook(problem, near_end, futures, list(futures[0]) if futures else [])
    view = OptionsView(
        next(iter(results.values())),
        weighing.weigh_options(outlook, planned),
        weighing.describe_options(outlook, planned),
        pd.DataFrame(columns=["time", "series", "value"]),
    )
    warnings = [*outlook.warnings, *weighing.collect_warnings(planned)]
    return Comparison(_tabulate_summaries(results), results, warnings, view)


def _tabulate_summaries(results: Mapping[str, Result]) -> pd.DataFrame:
    values: dict[tuple[str, str], dict[str, float]] = {}
    for name, result in results.items():
        for quantity, value, unit in result.summary.values.tolist():
            values.setdefault((quantity, unit), {})[name] = value
    return pd.DataFrame(
        [{**dict(zip(_KEYS, key, strict=True)), **row} for key, row in values.items()],
        columns=[*_KEYS, *results],
    )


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
