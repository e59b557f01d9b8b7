"""The stochastic stress test: the chances of extinction and of breaking each cap, with whole people."""

from epicontrol.api.core import read_policy_of
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.api.alert import read_rule_in
from epicontrol.analysis.stress.whole_people import MOST_IN_A_FAN, STEP_TOLERANCE, Replayer, replayed
from epicontrol.result.data import Findings
from epicontrol.analysis.stress.tables import fan
from epicontrol.futures.members import cached
from epicontrol.futures.members import stack_theta
from epicontrol.api.result import Result
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError
from epicontrol.present.view import listed, number, plural
from epicontrol.problem.family import Member
from epicontrol.problem.problem import Problem
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import stretch
from epicontrol.simulation.stochastic_people import require_flows, whole_infected

DEFAULT_REPLAYS = 500
_FRESH = 100
"""A set of futures on which no plan was tested."""
_WORST_STEP_ERROR = 0.05
_NOTICEABLE_ROUNDING = 0.05
_EXTINCTION = ("extinct_at", "infections_by_then", "infected_at_end")


def by_chance(problem: Problem, result: Result, progress: Callable[[str], None]) -> Findings:
    require_flows(problem.plan.system)
    scenario, plan = problem.scenario, problem.plan
    uncertainty = scenario.uncertainty
    count = uncertainty.samples if "samples" in scenario.settings.uncertainty else DEFAULT_REPLAYS
    policy, rule = read_policy_of(problem, result), read_rule_in(result, plan)
    noise = scenario.settings.rule.noise if rule and scenario.settings.rule else 0.0

    progress("choosing the time step")
    own = Member.of(plan)
    nominal = Replayer(own, stack_theta([own]), policy, rule, noise)
    limit, error = nominal.refine()
    if not error <= _WORST_STEP_ERROR:
        raise SolveError(
            f"the replay with whole people fails its check: without chance, and with steps of "
            f"{nominal.step:.3g}, it lies {error:.1%} from the deterministic course."
        )

    def replayer_for(alike: list[Member]) -> Replayer:
        if alike[0] is own:
            return nominal
        other = Replayer(alike[0], stack_theta(alike), policy, rule, noise, nominal.halvings)
        if list(other.watch.curves) != list(nominal.watch.curves):
            raise InputError(f"{scenario.place('uncertainty')} changes the model's caps or its people.")
        return other

    chosen = draw_independent(scenario, uncertainty, count, _FRESH) if uncertainty.names else [{}] * count
    members = _members(problem, chosen, progress) if uncertainty.names else [own] * count
    work = len(nominal.people.flows), len(nominal.simulator.times)
    tally = replayed(members, replayer_for, uncertainty.seed, work, progress)

    start = nominal.simulator.start(stack_theta([own]))[:, 0]
    early = early_limit(start[nominal.people.counted].sum())
    labels = pd.DataFrame([{"sample": at, **as_columns(each)} for at, each in enumerate(chosen, 1)])
    samples = labels.assign(**tally.outcomes)
    planned = {name: float(values[0]) for name, values in limit.outcomes.items() if name not in _EXTINCTION}
    planned |= {
        name: value for name, value in outcome(nominal.course, plan).items() if name != "deaths"
    }
    curves = dict(
        zip(nominal.watch.curves, zip(nominal.watch.planned(), tally.curves, strict=True), strict=True)
    )
    tables = {
        "stress_chances": _chances(samples, early),
        "stress_outcomes": _spread(samples, planned),
        "stress_fan": fan(report_times(nominal.course), curves),
        "stress_samples": samples,
    }

    step, unit = nominal.step * stretch(plan.system, policy.statics), plan.system.time_unit
    varied = [
        "chance",
        *[f"{', '.join(uncertainty.names)} as [uncertainty] says"] * bool(uncertainty.names),
        *["the errors of observation that rule.noise gives"] * bool(noise),
    ]
    notes = [
        f"{count:,} replays of the {'alert rule' if rule else 'plan'} with whole people, from seed "
        f"{uncertainty.seed}. What varies is {listed(varied) if varied[1:] else 'chance alone'}. Caps and "
        f"extinction are checked at each step, of up to {step:.3g} {unit if step == 1 else plural(unit)}."
    ]
    notes += [f"the fans show the first {MOST_IN_A_FAN:,} replays."] * (count > MOST_IN_A_FAN)
    notes += [
        f"the planned course just fills {name.removeprefix(PEAK_USE)}, so a small swing exceeds it. "
        f"In 95% of the replays, its peak use is at most {samples[name].quantile(0.95):.1%}."
        for name, use in planned.items()
        if name.startswith(PEAK_USE) and abs(use - 1) <= FULL - 1
    ]
    said, warnings = _about_the_start(start[nominal.people.having("infected")], start[nominal.people.counted])
    if error > STEP_TOLERANCE:
        warnings.append(f"the time step alone moves the replays by up to {error:.2%} of a curve's peak.")
    record: dict[str, Any] = {
        "stochastic": True,
        "samples": count,
        "seed": uncertainty.seed,
        "rule": bool(rule),
    }
    record |= {"parameters": uncertainty.names, "early_limit": early, "step": step, "step_error": error}
    return Findings(tables, notes + said, warnings, record)


def early_limit(population: float) -> int:
    """An outbreak that ends with fewer new infections than this is a minor one.

    A minor outbreak's size does not grow with the population, and an epidemic's is a share of it, so the
    square root parts them. Near R0 = 1 minor outbreaks reach dozens of cases, hence the floor.
    """
    return max(round(min(max(population**0.5, 100), population / 10)), 1)


def _members(problem: Problem, chosen: list[Future], progress: Callable[[str], None]) -> list[Member]:
    member_for, made = cached(members(problem, list(chosen[0]))), []
    for at, future in enumerate(chosen, 1):
        progress(f"future {at:,} of {len(chosen):,}")
        made.append(member_for(future))
    return made


def _about_the_start(infected: Array, everyone: Array) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    notes, warnings = [], []
    if not len(infected):
        notes.append("extinction is not counted, as ec.people() names no infected states.")
    exact, whole = infected.sum(), float(whole_infected(infected.sum()))
    if abs(whole - exact) > _NOTICEABLE_ROUNDING * exact:
        warnings.append(
            f"the scenario starts with {number(exact, 3)} infected, and each replay with {whole:,.0f}. "
            "The replays therefore differ from the plan by more than chance."
        )
    if ((infected > 0) & (infected < 1 - 1e-6)).any() and np.count_nonzero(infected) > 1:
        warnings.append(
            "some groups start with under one infected person: one in some replays, none in others."
        )
    if not np.allclose(everyone, np.round(everyone), 0, 1e-6):
        among = f", {whole:,.0f} of them infected" * bool(len(infected))
        notes.append(f"the start is rounded to {everyone.sum():,.0f} whole people{among}.")
    return notes, warnings


def _chances(samples: pd.DataFrame, early: int) -> pd.DataFrame:
    """Each event's share of the replays, with its exact (Clopper-Pearson) 95% interval."""
    from scipy.stats import binomtest  # It is slow to import.

    events: dict[str, Any] = {}
    if "extinct_at" in samples:
        extinct, minor = samples["extinct_at"].notna(), samples["infections_by_then"] < early
        events = {"extinction": extinct, "early_extinction": minor, "late_extinction": extinct & ~minor}
        events["restart"] = samples["infections"] > samples["infections_by_then"]
        events["none_infected_at_end"] = samples["infected_at_end"] == 0
    for name in (each for each in samples if each.startswith(PEAK_USE)):
        events[f"over_{name.removeprefix(PEAK_USE)}"] = samples[name] > FULL
    rows = [
        (event, met.mean(), *binomtest(int(met.sum()), len(met)).proportion_ci(), met.sum(), len(met))
        for event, met in events.items()
    ]
    return pd.DataFrame(rows, columns=["event", "chance", "lower", "upper", "count", "samples"])


def _spread(samples: pd.DataFrame, planned: dict[str, float]) -> pd.DataFrame:
    rows = [
        (name, value, samples[name].mean(), *samples[name].quantile([0.05, 0.5, 0.95, 1]))
        for name, value in planned.items()
    ]
    return pd.DataFrame(rows, columns=["quantity", "planned", "mean", "p05", "median", "p95", "highest"])
