"""The stochastic stress test: the chances of extinction and of breaking each cap, with whole people."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.stress.mistakes import QUANTILES
from epicontrol.analysis.stress.whole_people import (
    MOST_IN_A_FAN,
    STEP_TOLERANCE,
    StochasticReplayer,
    run_stochastic_replays,
)
from epicontrol.api.alert import read_rule_from_policy
from epicontrol.api.core import read_result_policy
from epicontrol.api.result import Result
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import Future, draw_independent_samples
from epicontrol.futures.members import FutureModels, stack_parameter_values
from epicontrol.futures.outcomes import PEAK_USE, label_future, measure_outcome, tabulate_quantile_bands
from epicontrol.present.view import format_number, join_with_and, pluralise_unit
from epicontrol.problem.family import ModelInstance
from epicontrol.problem.problem import Problem
from epicontrol.result.aftermath import accumulate_infections
from epicontrol.result.data import Findings
from epicontrol.result.today import name_from_today
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import find_time_stretch
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.simulation.stochastic_people import require_flows, round_infected

DEFAULT_REPLAYS = 500
_UNTESTED = 100
"""The `attempt` number for drawing the stress test's futures, which no test of a plan's risk uses."""
_WORST_STEP_ERROR = 0.05
_NOTICEABLE_ROUNDING = 0.05
_EXTINCTION = ("extinct_at", "infections_by_then", "infected_at_end")


def run_stochastic_stress_test(problem: Problem, result: Result, progress: Callable[[str], None]) -> Findings:
    """Replay a result's plan or alert rule many times with whole people, and tabulate the chances."""
    require_flows(problem.plan.system)
    scenario, plan = problem.scenario, problem.plan
    uncertainty = scenario.uncertainty
    count = uncertainty.samples if "samples" in scenario.settings.uncertainty else DEFAULT_REPLAYS
    policy, rule = read_result_policy(problem, result), read_rule_from_policy(result, problem)
    noise = scenario.settings.rule.noise if rule and scenario.settings.rule else 0.0

    progress("choosing the time step")
    models = FutureModels(problem, uncertainty.names, keep=True)
    own_theta = stack_parameter_values([models.own])
    nominal = StochasticReplayer(models.own, own_theta, policy, rule, noise)
    large_population, error = nominal.refine_step()
    if not error <= _WORST_STEP_ERROR:
        raise SolveError(
            f"the replay with whole people fails its check: without chance, and with steps of "
            f"{nominal.step:.3g}, it lies {error:.1%} from the deterministic course."
        )

    def build_replayer(same_model: list[ModelInstance]) -> StochasticReplayer:
        if same_model[0] is models.own:
            return nominal
        other = StochasticReplayer(
            same_model[0], stack_parameter_values(same_model), policy, rule, noise, nominal.halvings
        )
        if list(other.watch.curves) != list(nominal.watch.curves):
            raise InputError(f"{scenario.locate_key('uncertainty')} changes the model's caps or its people.")
        return other

    futures = (
        draw_independent_samples(scenario, uncertainty, count, _UNTESTED)
        if uncertainty.names
        else [{}] * count
    )
    members = []
    for future in futures:
        members.append(models(future))
        if future:
            progress(f"future {len(members):,} of {count:,}")
    flows, steps = len(nominal.people.flows), len(nominal.simulator.times)
    pasts = _simulate_pasts(models, nominal.course, futures, list(uncertainty.draws))
    runs = [each.run for each in pasts]
    tally = run_stochastic_replays(members, runs, build_replayer, uncertainty.seed, flows, steps, progress)

    past = nominal.read_pasts([nominal.course.run])
    start = (nominal.simulator.evaluate_start(own_theta) if past is None else past[-1])[:, 0]
    early = find_minor_outbreak_limit(start[nominal.people.counted].sum())
    labels = pd.DataFrame([{"sample": at, **label_future(each)} for at, each in enumerate(futures, 1)])
    samples = labels.assign(**tally.figures)
    planned = {
        name: float(values[0]) for name, values in large_population.figures.items() if name not in _EXTINCTION
    }
    planned |= {
        name: value for name, value in measure_outcome(nominal.course).figures.items() if name != "deaths"
    }
    twins = {}
    if past is not None:
        spent, own = _measure_pasts(pasts), _measure_pasts([nominal.course]).iloc[0]
        # The replays count costs and deaths from the model's start, but infections only from today.
        whole = [name for name in ("objective", "deaths") if name in planned]
        twins["stress_outcomes"] = _tabulate_outcome_quantiles(
            samples.assign(**samples[whole] - spent[whole]),
            planned | {name: planned[name] - own[name] for name in whole},
        )
        if "infections" in planned:
            planned["infections"] += own["infections"]
            for name in ("infections", "infections_by_then"):
                samples[name] += spent["infections"]
    drawn = dict(zip(nominal.watch.curves, tally.curves, strict=True))
    expected = dict(zip(nominal.watch.curves, nominal.watch.compute_planned_curves(), strict=True))
    tables = {
        "stress_chances": _tabulate_event_probabilities(samples, early),
        "stress_outcomes": _tabulate_outcome_quantiles(samples, planned),
        "stress_fan": tabulate_quantile_bands(nominal.course.report_times, drawn, QUANTILES, expected),
        "stress_samples": samples,
        **name_from_today(twins),
    }

    step, unit = nominal.step * find_time_stretch(plan.system, policy.statics), plan.system.time_unit
    notes = [
        f"{count:,} replays of the {'alert rule' if rule else 'plan'} with whole people, from seed "
        f"{uncertainty.seed}. What varies is {_describe_sources_of_variation(uncertainty.names, noise)}. "
        "Caps and "
        f"extinction are checked at each step, of up to {step:.3g} "
        f"{unit if step == 1 else pluralise_unit(unit)}."
    ]
    if count > MOST_IN_A_FAN:
        notes.append(f"the fans show the first {MOST_IN_A_FAN:,} replays.")
    notes += [
        f"the planned course just fills {name.removeprefix(PEAK_USE)}, so a small swing exceeds it. "
        f"In 95% of the replays, its peak use is at most {samples[name].quantile(0.95):.1%}."
        for name, use in planned.items()
        if name.startswith(PEAK_USE) and abs(use - 1) <= FULL - 1
    ]
    said, warnings = _describe_initial_rounding(
        start[nominal.people.find_states("infected")], start[nominal.people.counted]
    )
    if error > STEP_TOLERANCE:
        warnings.append(f"the time step alone moves the replays by up to {error:.2%} of a curve's peak.")
    record = {
        "stochastic": True,
        "samples": count,
        "seed": uncertainty.seed,
        "rule": bool(rule),
        "parameters": uncertainty.names,
        "early_limit": early,
        "step": step,
        "step_error": error,
    }
    return Findings(tables, notes + said, warnings, record)


def _simulate_pasts(
    models: FutureModels, own: EpidemicSeries, futures: list[Future], drawn: list[str]
) -> list[EpidemicSeries]:
    """The epidemic that each future follows until today: the scenario's own, or that of its draw."""
    if not drawn or not own.system.plans_from_today:
        return [own] * len(futures)
    draws = [{name: future[name] for name in drawn} for future in futures]
    found = {}
    for key, draw in {repr(each): each for each in draws}.items():
        found[key] = models.simulate(draw, own.run.policy)
    return [found[repr(each)] for each in draws]


def _measure_pasts(courses: list[EpidemicSeries]) -> pd.DataFrame:
    """Tabulate the objective, deaths and infections that each epidemic had reached by today."""
    rows = {}
    for key, course in {id(each): each for each in courses}.items():
        outcome, system = measure_outcome(course), course.system
        rows[key] = {name: outcome.figures[name] - ahead for name, ahead in outcome.ahead.items()}
        infections = accumulate_infections(course.slice_between(system.start, system.today))
        rows[key]["infections"] = 0.0
        if infections:
            counts, unit = infections
            rows[key]["infections"] = round(
                (counts[-1] - counts[0]) * scale_to_people(unit, system.persons).factor
            )
    return pd.DataFrame([rows[id(each)] for each in courses])


def _describe_sources_of_variation(uncertain: list[str], noise: float) -> str:
    """Write the phrase that lists what differs between the stochastic replays."""
    others = []
    if uncertain:
        others.append(f"{', '.join(uncertain)} as [uncertainty] says")
    if noise:
        others.append("the errors of observation that rule.noise gives")
    return join_with_and(["chance", *others]) if others else "chance alone"


def find_minor_outbreak_limit(population: float) -> int:
    """Find the number of new infections below which an outbreak that dies out counts as a minor one.

    A minor outbreak's size does not grow with the population, and an epidemic's is a share of it, so the
    square root parts them. Near R0 = 1 minor outbreaks reach dozens of cases, hence the floor.
    """
    return max(round(min(max(population**0.5, 100), population / 10)), 1)


def _describe_initial_rounding(infected: Array, everyone: Array) -> tuple[list[str], list[str]]:
    """Write notes and warnings on how the initial state is rounded to whole people."""
    notes, warnings = [], []
    if not len(infected):
        notes.append("extinction is not counted, as ec.people() names no infected states.")
    exact, whole = infected.sum(), float(round_infected(infected.sum()))
    if abs(whole - exact) > _NOTICEABLE_ROUNDING * exact:
        warnings.append(
            f"the scenario starts with {format_number(exact, 3)} infected, and each replay with "
            f"{whole:,.0f}. "
            "The replays therefore differ from the plan by more than chance."
        )
    if ((infected > 0) & (infected < 1 - 1e-6)).any() and np.count_nonzero(infected) > 1:
        warnings.append(
            "some groups start with under one infected person: one in some replays, none in others."
        )
    if not np.allclose(everyone, np.round(everyone), 0, 1e-6):
        among = f", {whole:,.0f} of them infected" if len(infected) else ""
        notes.append(f"the start is rounded to {everyone.sum():,.0f} whole people{among}.")
    return notes, warnings


def _tabulate_event_probabilities(samples: pd.DataFrame, early_limit: int) -> pd.DataFrame:
    """Tabulate how often extinction and overloads occur, with exact (Clopper-Pearson) 95% intervals."""
    # scipy.stats is slow to import, so it is loaded only when needed.
    from scipy.stats import binomtest

    events: dict[str, Any] = {}
    if "extinct_at" in samples:
        extinct, minor = samples["extinct_at"].notna(), samples["infections_by_then"] < early_limit
        events = {"extinction": extinct, "early_extinction": minor, "late_extinction": extinct & ~minor}
        events["restart"] = samples["infections"] > samples["infections_by_then"]
        events["none_infected_at_end"] = samples["infected_at_end"] == 0
    for name in samples:
        if name.startswith(PEAK_USE):
            events[f"over_{name.removeprefix(PEAK_USE)}"] = samples[name] > FULL
    rows = [
        (event, met.mean(), *binomtest(int(met.sum()), len(met)).proportion_ci(), met.sum(), len(met))
        for event, met in events.items()
    ]
    return pd.DataFrame(rows, columns=["event", "chance", "lower", "upper", "count", "samples"])


def _tabulate_outcome_quantiles(samples: pd.DataFrame, planned: dict[str, float]) -> pd.DataFrame:
    """Tabulate each outcome's planned value beside its mean and quantiles in the stochastic replays."""
    rows = [
        (name, value, samples[name].mean(), *samples[name].quantile([0.05, 0.5, 0.95, 1]))
        for name, value in planned.items()
    ]
    return pd.DataFrame(rows, columns=["quantity", "planned", "mean", "p05", "median", "p95", "highest"])
