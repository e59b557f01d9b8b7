"""Replay a policy when the parameters are wrong, it starts late, or people follow it only in part."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from epicontrol.analysis import uncertainty as futures
from epicontrol.analysis import uncertainty_outcomes as outcomes
from epicontrol.api import policy_from
from epicontrol.declare.system import Array
from epicontrol.discretise import mesh
from epicontrol.discretise.policy import Policy, bounds, stretch
from epicontrol.errors import InputError, SolveError
from epicontrol.problem import Problem, prepare
from epicontrol.result.result import Result, read
from epicontrol.scenario.settings import is_number
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.verify.course import Course
from epicontrol.verify.replay import Simulator

_DEFAULT_SPREAD = 0.1
_WEEK = {"day": 7.0, "week": 1.0}
_FAN = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
_NOTE = "Stress test:"
_ALL = "all together"


def stress(
    result: Result | str | PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    delay: float | None = None,
    compliance: float = 0.8,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """The result (or result folder), with the tables of a stress test of its policy added.

    The parameters vary as the scenario's [uncertainty] says, which `overrides` may change; with none, each
    number that drives the epidemic varies by up to 10%. The policy starts up to `delay` late (a week, by
    default) and has between `compliance` and all of its strength.
    """
    result, report = result if isinstance(result, Result) else read(result), progress or (lambda _: None)
    _refuse_mistakes(result, overrides or {}, delay, compliance)
    problem = prepare(result.scenario, overrides)
    system = problem.system
    if delay is None:
        delay = min(_WEEK.get(system.time_unit, np.inf), (system.horizon - system.start) / 20)
    trial = _Trial(problem, policy_from(problem.plan, result, problem.plan.resting()))
    planned = trial.course(trial.simulator)
    uncertainty = futures.uncertainty_of(problem.scenario)
    if not uncertainty.samples:
        raise InputError(f"{problem.scenario._place('uncertainty.samples')} must be at least 1 for stress.")
    varied = f"{', '.join(uncertainty.names)} as [uncertainty] says"
    if not uncertainty.names:
        report("finding the parameters that drive the epidemic")
        uncertainty = _default_uncertainty(trial, planned, uncertainty)
        names = ", ".join(uncertainty.names)
        varied = (
            f"{names} by up to {_DEFAULT_SPREAD:.0%}, for want of [uncertainty]" if names else "no parameter"
        )

    ranking, doubts = _ranking(trial, planned, uncertainty, delay, compliance, report)
    tables, lost = _sampled(trial, planned, uncertainty, delay, compliance, report)
    note = (
        f"{_NOTE} {uncertainty.samples} samples (seed {uncertainty.seed}) vary {varied}; the start by up to "
        f"{delay:g} {system.time_unit}s; and compliance from {compliance:.0%} to 100%."
    )
    settings = {
        "delay": delay,
        "compliance": compliance,
        "samples": uncertainty.samples,
        "seed": uncertainty.seed,
    }
    return outcomes.extended(
        _unstressed(result),
        {"stress_risk": tables.pop("stress_risk"), "stress_ranking": ranking, **tables},
        [note],
        [f"{_NOTE} {each}" for each in doubts + lost],
        stress={**settings, "parameters": futures.extremes(uncertainty)},
    )


def _refuse_mistakes(result: Result, overrides: Mapping[str, Any], delay: Any, compliance: Any) -> None:
    mistakes = [
        f"{key} cannot be changed in a stress test, which takes only uncertainty keys. Use simulate."
        for key in overrides
        if key.partition(".")[0] != "uncertainty"
    ]
    if delay is not None and not (is_number(delay) and 0 <= delay < np.inf):
        mistakes.append(f"delay must be a time of 0 or more, not {delay!r}.")
    if not (is_number(compliance) and 0 <= compliance <= 1):
        mistakes.append(f"compliance must be a share from 0 to 1, not {compliance!r}.")
    if result.run.get("modified_in_python"):
        mistakes.append(
            f"{result.run['scenario']}: its model was made or changed in Python, so it cannot be built again "
            "with other parameters. Put the model in a file, with a build(parameters)."
        )
    if mistakes:
        raise InputError(*mistakes)


def _unstressed(result: Result) -> Result:
    """Without what an earlier stress test added."""
    said = {
        key: [each for each in result.run[key] if not each.startswith(_NOTE)] for key in ("notes", "warnings")
    }
    tables = {name: table for name, table in result.tables.items() if not name.startswith("stress_")}
    return replace(result, run={**result.run, **said}, tables=tables)


@dataclass
class _Trial:
    """One policy, to be carried out imperfectly."""

    problem: Problem
    policy: Policy

    def __post_init__(self) -> None:
        self.simulator = Simulator(self.problem.plan.system)

    def simulator_for(self, future: futures.Future) -> Simulator:
        return Simulator(outcomes.variant(self.problem, future).plan.system) if future else self.simulator

    def course(self, simulator: Simulator, delay: float = 0.0, compliance: float = 1.0) -> Course:
        """Controls that the scenario fixes, such as past measures, stay as they are, unless it fixes them all."""
        plan, policy = self.problem.plan, self.policy
        system, lag = plan.system, delay / stretch(plan.system, policy.statics)
        edges = mesh.merged(system, policy.edges, policy.edges + lag)
        inside, idle = mesh.middles(edges), bounds(system, edges)[2]
        effort = policy.values - bounds(system, policy.edges)[2]
        earlier = effort[:, mesh.containing(policy.edges, inside - lag)] * (inside - lag > system.start)
        values = idle + compliance * earlier
        if plan.free.any():
            free = plan.policy(1.0 * plan.free.any(axis=1, keepdims=True)).values > 0
            values = np.where(free, values, policy.on(edges).values)
        return outcomes.followed(simulator, Policy(edges, values, policy.statics))


def _default_uncertainty(trial: _Trial, planned: Course, counts: Uncertainty) -> Uncertainty:
    """Each single number that moves the states. Weights do not, and sizes and capacities are taken as known."""
    scenario, system, found = trial.problem.scenario, planned.system, {}
    known = {"population", *scenario._study.size_keys, *map(outcomes.cap_name, system.caps)}
    named = np.array([bool(state.name) for state in system.states])
    for name, value in scenario._settings.parameters.items():
        if not isinstance(value, float) or not 0 < abs(value) < np.inf or name in known:
            continue
        try:
            spread = futures.uniform(
                scenario, name, *sorted(value * (1 + side * _DEFAULT_SPREAD) for side in (-1, 1))
            )
            run = trial.course(trial.simulator_for({name: spread.at(0.05)})).run
        except (InputError, SolveError):
            continue
        if run.system.states == system.states:
            columns = [each.columns_at(trial.simulator.report_times) for each in (run, planned.run)]
            moved, before = run.x[named][:, columns[0]], planned.run.x[named][:, columns[1]]
            if (np.abs(moved - before).max(axis=1) > 1e-5 * np.abs(before).max(axis=1)).any():
                found[name] = spread
    return replace(counts, distributions=found)


def _ranking(
    trial: _Trial,
    planned: Course,
    uncertainty: Uncertainty,
    delay: float,
    compliance: float,
    report: Callable[[str], None],
) -> tuple[pd.DataFrame, list[str]]:
    """One thing wrong at a time, ordered by the largest change in deaths, else in load, else in cost."""
    base = outcomes.outcome(planned)
    measure = next(name for name in [*list(base)[1:], "objective"] if base[name] or name == "objective")
    tried: list[tuple[str, Any, futures.Future, dict[str, float]]] = [
        (name, value, {name: value}, {})
        for name, values in futures.extremes(uncertainty).items()
        for value in values
    ]
    tried += [("late start", delay, {}, {"delay": delay})] if delay else []
    tried += [("compliance", compliance, {}, {"compliance": compliance})] if compliance < 1 else []
    rows, doubts = [], []
    for factor, value, future, flaws in tried:
        report(f"varying {factor}")
        simulator = trial.simulator_for(future)
        try:
            found = outcomes.outcome(trial.course(simulator, **flaws))
        except SolveError as error:
            doubts.append(f"{factor} = {outcomes.shown(value)} is left out of the ranking: {error}")
            continue
        change = (found[measure] - base[measure]) / (abs(base[measure]) or 1.0)
        rows.append(
            {"factor": factor, "value": outcomes.shown(value), **found, f"change_in_{measure}": change}
        )
    table = pd.DataFrame(rows)
    if rows:
        sizes = table.iloc[:, -1].abs().groupby(table["factor"], sort=False).max()
        table.insert(0, "rank", table["factor"].map(sizes.rank(method="first", ascending=False)).astype(int))
        table = table.sort_values("rank", kind="stable", ignore_index=True)
    return table, doubts


def _sampled(
    trial: _Trial,
    planned: Course,
    uncertainty: Uncertainty,
    delay: float,
    compliance: float,
    report: Callable[[str], None],
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each source of error alone and all together, on the same stratified samples."""
    chosen = futures.samples(trial.problem.scenario, uncertainty)
    points = qmc.LatinHypercube(2, seed=np.random.default_rng([uncertainty.seed, 2])).random(len(chosen))
    sources = {"parameters": uncertainty.names, "late start": delay, "partial compliance": compliance < 1}
    active = [name for name, present in sources.items() if present]
    cases: dict[str, list[outcomes.Outcome]] = {name: [] for name in [*active * (len(active) > 1), _ALL]}
    kept, rows, drawn, lost = [], [], [], []
    for number, (future, (lateness, laxity)) in enumerate(zip(chosen, points.tolist(), strict=True), 1):
        report(f"sample {number} of {len(chosen)}")
        late, share = delay * lateness, 1 - (1 - compliance) * laxity
        try:
            other = trial.simulator_for(future)
            replays = {
                "parameters": (other, 0.0, 1.0),
                "late start": (trial.simulator, late, 1.0),
                "partial compliance": (trial.simulator, 0.0, share),
                _ALL: (other, late, share),
            }
            courses = {name: trial.course(*replays[name]) for name in cases}
        except (InputError, SolveError) as error:
            lost.append(str(error))
            continue
        for name, course in courses.items():
            cases[name].append(outcomes.outcome(course))
        kept.append(future)
        rows.append({"delay": late, "compliance": share, **cases[_ALL][-1]})
        drawn.append(outcomes.curves(courses[_ALL]))
    if not kept:
        raise SolveError(f"none of the {len(chosen)} samples could be simulated. The first: {lost[0]}")
    tables = {
        "stress_risk": outcomes.risk({"as planned": [outcomes.outcome(planned)], **cases}),
        "stress_fan": _fan(planned, drawn),
        "stress_samples": outcomes.with_columns(kept, rows),
    }
    return tables, [
        f"{len(lost)} of {len(chosen)} samples are left out. The first: {lost[0]}"
    ] if lost else []


def _fan(planned: Course, drawn: list[dict[tuple[str, str], Array]]) -> pd.DataFrame:
    frames, times = [], outcomes.report_times(planned)
    for (name, unit), values in outcomes.curves(planned).items():
        bands = np.quantile([each[name, unit] for each in drawn], list(_FAN.values()), axis=0)
        columns = {"time": times, "series": name, "planned": values, **dict(zip(_FAN, bands, strict=True))}
        frames.append(pd.DataFrame({**columns, "unit": unit}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
