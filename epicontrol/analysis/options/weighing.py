"""Tabulate what each option leads to from today, with a range over the possible epidemics."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from epicontrol.analysis.options.measures import keeps_other_measures
from epicontrol.analysis.options.outlook import Outlook, Present
from epicontrol.analysis.options.planning import PlannedOption, list_broken_rules
from epicontrol.declare.system import Array
from epicontrol.errors import MessageKind
from epicontrol.futures.outcomes import CHANCE_OVER
from epicontrol.present.words import merge_messages
from epicontrol.problem.plan import Plan
from epicontrol.result import frames
from epicontrol.result.aftermath import accumulate_infections
from epicontrol.result.data import list_messages
from epicontrol.result.frames import SummaryRow
from epicontrol.shares import scale_to_people
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import evaluate_control_bounds
from epicontrol.simulation.series import EpidemicSeries

NEAR = "_until"
"""The ending of the name of a quantity that covers only the near term."""
RANGE_COLUMNS = ("quantity", "value", "lower", "upper", "unit")
_TAILS = (0.05, 0.95)

Paths = dict[tuple[str, str], Array]
"""Curves over the near term, by their name and unit."""
PathReader = Callable[[Present, EpidemicSeries, Array], Paths]


@dataclass(frozen=True)
class _Replay:
    rows: list[SummaryRow]
    paths: Paths


def weigh_options(
    outlook: Outlook, planned: Sequence[PlannedOption], read_further_paths: PathReader = lambda *_: {}
) -> dict[str, pd.DataFrame]:
    """Make the tables "options", "paths" and "policies". An option that has no policy has no rows."""
    policies = {each.option.name: each.policy for each in planned if each.policy is not None}
    grid = outlook.own.simulator.report_times
    times = np.unique(
        [outlook.today, *grid[(grid > outlook.today) & (grid < outlook.near_end)], outlook.near_end]
    )

    def replay_options(present: Present) -> dict[str, _Replay]:
        replays = {}
        for name, policy in policies.items():
            course = present.simulate(policy)
            paths = _read_loads(course, times) | read_further_paths(present, course, times)
            replays[name] = _Replay(_summarise_option(outlook, course), paths)
        return replays

    own, futures = replay_options(outlook.own), list(outlook.map_futures(replay_options).values())
    outcomes, paths = [], []
    for name in policies:
        table = tabulate_ranges(own[name].rows, [each[name].rows for each in futures])
        outcomes.append(table.assign(option=name)[["option", *RANGE_COLUMNS]])
        for (series, unit), values in own[name].paths.items():
            lower, upper = find_range([each[name].paths[series, unit] for each in futures] or [values])
            columns = {"option": name, "time": times, "series": series, "value": values}
            paths.append(pd.DataFrame({**columns, "lower": lower, "upper": upper, "unit": unit}))
    return {
        "options": pd.concat(outcomes, ignore_index=True),
        "paths": pd.concat(paths, ignore_index=True) if paths else pd.DataFrame(),
        "policies": pd.concat(_list_policies_from_today(planned, outlook.today), ignore_index=True),
    }


def _list_policies_from_today(planned: Sequence[PlannedOption], today: float) -> Iterable[pd.DataFrame]:
    for each in planned:
        if each.result is not None:
            controls = each.result.controls[each.result.controls["end"] > today + 1e-9]
            rows = controls.assign(start=controls["start"].clip(lower=today), option=each.option.name)
            yield rows[["option", *controls]]


def find_range(samples: Sequence[Any]) -> Array:
    """The two samples between which 90% of them lie. Nothing is interpolated, as some may be infinite."""
    return np.quantile(samples, _TAILS, axis=0, method="nearest")


def tabulate_ranges(own: Sequence[SummaryRow], futures: Sequence[Sequence[SummaryRow]]) -> pd.DataFrame:
    """Tabulate each quantity's own value, and its range over the futures.

    A chance is instead its mean over the futures, with the exact 90% interval for so many.
    """
    samples = pd.DataFrame([{name: value for name, value, _ in rows} for rows in futures or [own]])
    rows = []
    for name, value, unit in own:
        values = samples[name].dropna().tolist() or [value]
        lower, upper = find_range(values)
        if name.startswith(CHANCE_OVER) and futures:
            over, count = sum(values), len(values)
            value = over / count
            lower = betaincinv(over, count - over + 1, _TAILS[0]) if over else 0.0
            upper = betaincinv(over + 1, count - over, _TAILS[1]) if over < count else 1.0
        rows.append((name, float(value), float(lower), float(upper), unit))
    return pd.DataFrame(rows, columns=list(RANGE_COLUMNS))


def _summarise_option(outlook: Outlook, course: EpidemicSeries) -> list[SummaryRow]:
    """List what a policy leads to: through any aftermath, and in the near term."""
    near, rows = course.slice_between(outlook.today, outlook.near_end), []
    for part, ending in ((course, ""), (near, NEAR)):
        rows += [(name + ending, value, unit) for name, value, unit in _summarise_span(outlook, part)]
    for cap, load, capacity in zip(course.system.caps, near.loads, near.capacities, strict=True):
        rows.append((CHANCE_OVER + cap.name, float((load > capacity * FULL).any()), "fraction"))
    rows += frames.summarise_costs(course, course.system.plans_from_today)
    return list({row[0]: row for row in rows}.values())


def _summarise_span(outlook: Outlook, course: EpidemicSeries) -> Iterable[SummaryRow]:
    system, (deaths, unit), loads = course.system, course.count_deaths(), course.count_loads()
    if deaths:
        yield "deaths", sum(deaths.values()), unit
    if infections := accumulate_infections(course):
        factor, unit = scale_to_people(infections[1], system.persons)
        yield "infections", (infections[0][-1] - infections[0][0]) * factor, unit
    if infected := course.count_people("infected"):
        yield "peak_infected", infected.values.max(), infected.unit
    for cap, load, capacity in zip(system.caps, course.loads, course.capacities, strict=True):
        yield f"peak_{cap.series}", loads[cap.series].values.max(), loads[cap.series].unit
        yield (
            f"time_over_{cap.name}",
            float(course.integrate_over_time(1.0 * (load > capacity * FULL))),
            system.time_unit,
        )
    yield from frames.summarise_control_use(course, outlook.problem.plan)


def _read_loads(course: EpidemicSeries, times: Array) -> Paths:
    """Each load and its capacity at these times, or else the infected."""
    curves = course.count_loads()
    if not curves and (infected := course.count_people("infected")):
        curves = {"infected": infected}
    return {(name, unit): np.interp(times, course.times, values) for name, (values, unit) in curves.items()}


def describe_options(outlook: Outlook, planned: Sequence[PlannedOption]) -> dict[str, Any]:
    """Record what a report needs to know of the options, beside their tables."""
    keys = ("control", "group", "start", "end", "value")
    return {
        "today": outlook.today,
        "near_end": outlook.near_end,
        "futures": len(outlook.futures),
        "has_measures_today": _are_measures_in_force(outlook.problem.plan),
        "options": {
            each.option.name: {
                "measures": [
                    {key: getattr(measure, key) for key in keys} for measure in each.option.measures
                ],
                "then": each.option.then,
                "end": each.option.end,
                "failure": each.failure,
                "keeps_others": keeps_other_measures(outlook.problem, each.option),
                "breaks": list_broken_rules(outlook.problem.plan, each.policy, each.result)
                if each.policy and each.result
                else [],
                **each.remarks,
            }
            for each in planned
        },
    }


def _are_measures_in_force(plan: Plan) -> bool:
    """Whether the past ends with any control away from its idle value."""
    last = np.flatnonzero(mesh.find_midpoints(plan.edges) < plan.today)[-1:]
    idle = evaluate_control_bounds(plan.system, plan.edges)[2]
    return not np.allclose(plan.make_resting_policy().values[:, last], idle[:, last])


def collect_warnings(planned: Sequence[PlannedOption]) -> list[str]:
    """List the options that failed, and the warnings of the others."""
    by_option: Mapping[str, list[str]] = {
        each.option.name: [
            text
            for text in each.result.warnings
            if text not in list_messages(each.result, MessageKind.UNAVOIDABLE_EXCESS)
        ]
        for each in planned
        if each.result is not None
    }
    failures = [f"{each.option.name} has no figures: {each.failure}" for each in planned if each.failure]
    return [*failures, *merge_messages(by_option)]
