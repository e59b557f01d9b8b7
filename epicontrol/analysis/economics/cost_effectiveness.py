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
from epicontrol.futures.members import build_problem_for_future
from epicontrol.present.cost_effectiveness import CostEffectivenessView
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.result import frames
from epicontrol.result.aftermath import summarise_counted_aftermath
from epicontrol.result.today import count_from_today
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.workers import map_in_workers

Rows = str | Sequence[str] | None
"""The name of a row of the summary, or several to be added up."""

_COLUMNS = ["option", "objective", "cost", "effect", "averted", "status", "icer"]
_SOLVER_NOISE = 1e-3
_MATERIAL = 0.05
"""A warning is given if what follows the horizon moves the options apart by this share of their spread."""


@dataclass(frozen=True)
class Quantities:
    """The rows of the summary whose sums are an option's cost and effect. One with a - is subtracted."""

    cost: tuple[str, ...]
    effect: tuple[str, ...]

    def add_up(self, summary: Mapping[str, float]) -> list[float]:
        """An option's objective, cost and effect."""
        return [
            sum(-summary[name[1:]] if name.startswith("-") else summary[name] for name in names)
            for names in (["objective"], self.cost, self.effect)
        ]

    @property
    def rows(self) -> set[str]:
        return {name.removeprefix("-") for name in (*self.cost, *self.effect)}

    def check(self, name: str, summary: pd.DataFrame, units: dict[str, str]) -> None:
        """Refuse rows that a summary lacks, or whose units differ from each other or from earlier `units`."""
        found = dict(zip(summary["quantity"], summary["unit"].fillna(""), strict=True))
        for side, rows in (("cost", self.cost), ("effect", self.effect)):
            for row in (each.removeprefix("-") for each in rows):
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
    chosen = Quantities(**sides)
    if len(chosen.rows) < len(chosen.cost) + len(chosen.effect):
        raise InputError("cost and effect: a row of the summary is named twice.")
    return chosen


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
        quantities.check(name, summary := _choose_summary(result, from_today), units)
        summaries[name] = _read_values(summary)
    points = pd.DataFrame(map(quantities.add_up, summaries.values()), list(results), _COLUMNS[1:4])
    warnings, samples, members = _warn_of_later_harm(quantities, summaries), dict[str, Array](), 0
    if len(todays) > 1:
        warnings.append(
            "The options' pasts do not end on one day, so costs and effects count from the model's start, "
            "with what is already spent."
        )
    if draws is not None or any(map(_is_uncertain, results.values())):
        progress("replaying each option in each future")
        try:
            means, samples = _replay_in_futures(results, quantities, draws, from_today)
        except (InputError, SolveError) as error:
            warnings.append(
                "The cost-effectiveness table takes each summary as it stands, in which only the objective "
                f"and its parts are means over [uncertainty]: {error}"
            )
        else:
            for name, rows in means.items():
                points.loc[name], members = rows.mean(axis=0), len(rows)
    tolerance = _SOLVER_NOISE if any(each.run.get("solver") for each in results.values()) else 0.0
    twins = frontier.find_twins(points, tolerance)
    table = frontier.rank_options(points, twins)
    keeping = [name for name, each in results.items() if all(check["passed"] for check in each.run["checks"])]
    allowed = points.loc[keeping]
    baseline = baseline or table.index[0]
    table = table.assign(option=table.index, averted=table["effect"][baseline] - table["effect"])
    tables = {"cost_effectiveness": table[_COLUMNS].reset_index(drop=True)}
    if rivals := {name: rows[:, 1:] for name, rows in samples.items() if name not in twins}:
        tables["acceptability"] = frontier.tabulate_acceptability(rivals, table["icer"])
    return CostEffectivenessView(
        tables,
        frontier.rank_options(allowed, frontier.find_twins(allowed, tolerance)) if keeping else allowed,
        (quantities.cost, quantities.effect),
        (units["cost"], units["effect"]),
        baseline,
        twins,
        (members, min(map(len, samples.values()), default=0)),
        results,
        from_today,
        warnings,
    )


def _choose_summary(result: Result, from_today: bool) -> pd.DataFrame:
    """A result's summary, and then any from today. A row such as deaths_from_today is only in the first."""
    return pd.concat([result.summary, count_from_today(result).summary]) if from_today else result.summary


def _read_values(summary: pd.DataFrame) -> dict[str, float]:
    return dict(summary[["quantity", "value"]].values)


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
        replay = partial(_replay, problem, result, quantities, from_today)
        if members:
            means[name] = replay(members)
        samples[name] = replay(futures) if futures else means[name]
    return means, samples


def _replay(
    problem: Problem, result: Result, quantities: Quantities, from_today: bool, futures: Sequence[Future]
) -> Array:
    """A row for each future, with the objective, cost and effect of a result's policy."""
    if problem.plan.has_past and not from_today:
        raise InputError("the options' pasts end at different times.")
    policy = core.read_result_policy(problem, result)

    def summarise(present: Present) -> dict[str, float]:
        course = present.simulate(policy)
        rows = summarise_counted_aftermath(course)
        return _read_values(frames.tabulate_summary(course, problem.plan, rows, from_today))

    def summarise_in_full(future: Future) -> dict[str, float]:
        """This is slower, but has the rows that need the epidemic carried on past the model's end."""
        simulated = core.simulate_without_ensemble(build_problem_for_future(problem, future), result)
        return _read_values(_choose_summary(simulated, from_today))

    outlook = Outlook(problem, problem.system.horizon, futures, list(futures[0]))
    if quantities.rows <= set(summarise(outlook.own)):
        summaries = list(outlook.map_futures(summarise).values())
        if len(summaries) < len(futures):
            raise SolveError("some futures cannot be simulated.")
    else:
        summaries = map_in_workers(summarise_in_full, futures)
    if missing := sorted(quantities.rows - set.intersection(*map(set, summaries))):
        raise InputError(f"{missing[0]} is not known for each future.")
    return np.array(list(map(quantities.add_up, summaries)))
