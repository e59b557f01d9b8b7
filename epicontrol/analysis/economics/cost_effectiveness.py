"""Weigh what each option costs against the harm that it averts, from rows of the options' summaries."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from epicontrol.analysis.economics import frontier
from epicontrol.analysis.options.outlook import Outlook, Present, list_futures
from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError, suggest_word
from epicontrol.futures.draws import Future, choose_ensemble_members
from epicontrol.present.cost_effectiveness import CostEffectivenessView
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.result import frames
from epicontrol.result.aftermath import summarise_counted_aftermath
from epicontrol.result.today import count_from_today
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.policy import Policy

Rows = str | Sequence[str] | None
"""The name of a row of the summary, or several to be added up."""

_COLUMNS = ["option", "objective", "cost", "effect", "averted", "status", "icer"]
_SOLVER_NOISE = 1e-3
_MATERIAL = 0.05
"""A warning is given if what follows the horizon moves the options apart by this share of their spread."""


@dataclass(frozen=True)
class Quantities:
    """The rows of the summary whose sums are an option's cost and its effect."""

    cost: tuple[str, ...]
    effect: tuple[str, ...]

    def add_up(self, summary: Mapping[str, float]) -> list[float]:
        """An option's objective, cost and effect."""
        return [sum(summary[name] for name in names) for names in (["objective"], self.cost, self.effect)]

    def check(self, name: str, summary: pd.DataFrame, units: dict[str, str]) -> None:
        """Refuse rows that a summary lacks, or whose units differ from each other or from earlier `units`."""
        found = dict(zip(summary["quantity"], summary["unit"].fillna(""), strict=True))
        for side, rows in (("cost", self.cost), ("effect", self.effect)):
            for row in rows:
                if row not in found:
                    raise InputError(
                        f"{side}: {row} is not in the summary of {name}. {suggest_word(row, found)}"
                    )
                if units.setdefault(side, found[row]) != found[row]:
                    both = " and ".join(repr(each) for each in (units[side], found[row]))
                    raise InputError(f"{side}: {row} of {name} cannot be used, as the units differ: {both}.")


def choose_quantities(
    cost: Rows, effect: Rows, defaults: Sequence[Sequence[Rows] | None]
) -> Quantities | None:
    """Take the rows that were named, or else the models' `defaults` if those agree, or else None."""
    shared = defaults[0] if all(each == defaults[0] for each in defaults) else None
    sides = {}
    for side, given, usual in zip(("cost", "effect"), (cost, effect), shared or (None, None), strict=True):
        rows = given or usual or ()
        sides[side] = (rows,) if isinstance(rows, str) else tuple(rows)
    if not any(sides.values()):
        return None
    for side, names in sides.items():
        if not names:
            raise InputError(f"{side}: name a row of the summary for it too, as the model has no default.")
    if len({*sides["cost"], *sides["effect"]}) < len(sides["cost"]) + len(sides["effect"]):
        raise InputError("cost and effect: a row of the summary is named twice.")
    return Quantities(**sides)


def check_before_solving(quantities: Quantities, scenario: LoadedScenario) -> None:
    """Refuse a misspelt row at once, by the summary of doing nothing. An ensemble has more rows."""
    if not scenario.uncertainty.names:
        with suppress(SolveError):
            quantities.check(
                scenario.name, core.simulate_without_ensemble(prepare_problem(scenario)).summary, {}
            )


def weigh_costs_and_effects(
    results: Mapping[str, Result],
    quantities: Quantities,
    baseline: str | None,
    draws: pd.DataFrame | None,
    progress: Callable[[str], None],
) -> CostEffectivenessView:
    """Tabulate the options' cost-effectiveness and, if the epidemic is uncertain, their chances to be best.

    Harm is averted from the option `baseline`, or else from the cheapest. `draws` are those of a fit.
    """
    units: dict[str, str] = {}
    todays = {each.run["layout"].get("today") for each in results.values()}
    from_today, summaries = len(todays) == 1 and None not in todays, {}
    for name, result in results.items():
        # A row such as deaths_from_today is only in the usual summary.
        summary = pd.concat([result.summary, count_from_today(result).summary[: None if from_today else 0]])
        quantities.check(name, summary, units)
        summaries[name] = dict(summary[["quantity", "value"]].values)
    points = pd.DataFrame(map(quantities.add_up, summaries.values()), list(results), _COLUMNS[1:4])
    warnings, samples, members = _warn_of_later_harm(quantities, summaries), dict[str, Array](), 0
    if draws is not None or any(map(_is_uncertain, results.values())):
        progress("replaying each option in each future")
        try:
            means, samples = _replay_in_futures(results, quantities, draws, from_today)
        except (InputError, SolveError) as error:
            warnings.append(f"The cost-effectiveness table takes each summary as it stands: {error}")
        else:
            for name, rows in means.items():
                points.loc[name], members = rows.mean(axis=0), len(rows)
    is_solved = any(each.run.get("solver") for each in results.values())
    twins = frontier.find_twins(points, _SOLVER_NOISE if is_solved else 0.0)
    table = frontier.rank_options(points, twins)
    baseline = baseline or table.index[0]
    table = table.assign(option=table.index, averted=table["effect"][baseline] - table["effect"])
    tables = {"cost_effectiveness": table[_COLUMNS].reset_index(drop=True)}
    if rivals := {name: rows[:, 1:] for name, rows in samples.items() if name not in twins}:
        tables["acceptability"] = frontier.tabulate_acceptability(rivals, table["icer"])
    return CostEffectivenessView(
        tables,
        (quantities.cost, quantities.effect),
        (units["cost"], units["effect"]),
        baseline,
        twins,
        (members, min(map(len, samples.values()), default=0)),
        results,
        from_today,
        warnings,
    )


def _is_uncertain(result: Result) -> bool:
    return "own_objective" in set(result.summary["quantity"])


def _warn_of_later_harm(quantities: Quantities, summaries: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Warn if an effect that ends at the horizon leaves out much, as an option may only put harm off."""
    table, warnings = pd.DataFrame(summaries.values()), []
    for row in quantities.effect:
        later = [f"{row}_after_{end}" for end in ("horizon", "aftermath")]
        later = [name for name in later if name in table and name not in quantities.effect]
        if later and np.ptp(table[later].sum(axis=1)) > _MATERIAL * np.ptp(table[row]):
            warnings.append(
                f"The effect, {row}, ends at the horizon, and the options differ in what follows it. So some "
                f"only put harm off. To count that, add {' and '.join(later)} as a further effect."
            )
    return warnings


def _replay_in_futures(
    results: Mapping[str, Result], quantities: Quantities, draws: pd.DataFrame | None, from_today: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Find each option's objective, cost and effect in each member of [uncertainty], and in each sample."""
    if any(each.run["modified_in_python"] or "rule" in each.tables for each in results.values()):
        raise InputError("an alert rule, or a model that was changed in Python, is not replayed in futures.")
    means, samples, usual = {}, {}, None
    for name, result in results.items():
        scenario = result._loaded_scenario
        members = choose_ensemble_members(scenario.uncertainty) if scenario.uncertainty.names else []
        futures, _ = list_futures(scenario, draws)
        if repr((members, futures)) != (usual := usual or repr((members, futures))):
            raise InputError("the options do not share one [uncertainty], so their futures cannot be paired.")
        problem = prepare_problem(scenario, {"uncertainty": None})
        replay = partial(_replay, problem, core.read_result_policy(problem, result), quantities, from_today)
        if members:
            means[name] = replay(members)
        samples[name] = replay(futures) if futures else means[name]
    return means, samples


def _replay(
    problem: Problem,
    policy: Policy,
    quantities: Quantities,
    from_today: bool,
    futures: Sequence[Future],
) -> Array:
    """A row for each future, with the policy's objective, cost and effect."""
    if problem.plan.has_past and not from_today:
        raise InputError("the options' pasts end at different times.")

    def measure(present: Present) -> list[float]:
        course = present.simulate(policy)
        summary = frames.tabulate_summary(
            course, problem.plan, summarise_counted_aftermath(course), from_today
        )
        values = dict(summary[["quantity", "value"]].values)
        values |= {f"{name}_from_today": value for name, value in values.items() if name == "deaths"}
        if missing := [name for name in (*quantities.cost, *quantities.effect) if name not in values]:
            raise InputError(f"{missing[0]} is not known for each future.")
        return quantities.add_up(values)

    outlook = Outlook(problem, problem.system.horizon, futures, list(futures[0]))
    measure(outlook.own)
    rows = outlook.map_futures(measure)
    if len(rows) < len(futures):
        raise SolveError(outlook.warnings[0].removesuffix(" They are left out of the ranges."))
    return np.array(list(rows.values()))
