"""Replay a policy when the parameters are wrong, it starts late, people follow it in part, or by chance."""

from epicontrol.result.data import extend_result
from epicontrol.api.core import read_policy_of
from epicontrol.simulation.mesh import choose_week
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import fspath
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.api.solve import solve
from epicontrol.analysis.stress.chance import by_chance
from epicontrol.analysis.stress.mistakes import LATE, LAX, PolicyReplay, drivers, ranking
from epicontrol.result.data import Findings
from epicontrol.analysis.stress.tables import fan
from epicontrol.api.result import Result, read
from epicontrol.errors import InputError, SolveError
from epicontrol.present.view import plural
from epicontrol.problem.problem import Problem, prepare
from epicontrol.result.destination import RECORD
from epicontrol.futures.draws import SPREAD
from epicontrol.scenario.catalogue import scenario_paths
from epicontrol.scenario.scenario import LoadedScenario, Scenario, ScenarioLike, load
from epicontrol.scenario.settings import is_number
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.simulation.stochastic_people import require_flows

_COMPLIANCE = 0.8
_NOTE = "Stress test:"
_PARAMETERS, _ALL = "wrong parameters", "all together"
_PAST_VARIES = (
    "the parameters also vary in the past, so a sample need not agree with the data. "
    "For samples that do, set uncertainty.draws to a fit's folder."
)
_RULE_AS_CALENDAR = (
    "the alert rule does not react here. Its levels in the planned course are replayed as a fixed calendar, "
    "so these are not the rule's risks. To play the rule, use `epicontrol rule SCENARIO --policy rule.csv` "
    "or, for a model with flows, `stress --stochastic`."
)


def stress(
    result: Result | ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    delay: float | None = None,
    compliance: float | None = None,
    stochastic: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """A result, with the tables of a stress test of its policy added. A scenario is solved first.

    The parameters vary as the scenario's [uncertainty] says, which `overrides` may change. With none, each
    number that drives the epidemic varies by up to 10%. The policy starts up to `delay` late (a week, by
    default) and has between `compliance` (0.8) and all of its strength.

    With `stochastic`, a model written with flows is instead replayed with whole people, under its plan or
    its alert rule. Only chance varies, and whatever [uncertainty] names.
    """
    report = progress or (lambda _: None)
    _refuse_mistakes(overrides or {}, delay, compliance, stochastic)
    result = _as_result(result, overrides, stochastic, report)
    problem = prepare(result._loaded, overrides)
    uncertainty = problem.scenario.uncertainty
    if not uncertainty.samples:
        raise InputError(f"{problem.scenario.place('uncertainty.samples')} must be at least 1 for stress.")
    if stochastic:
        found = by_chance(problem, result, report)
    else:
        found = _by_error(problem, result, delay, _COMPLIANCE if compliance is None else compliance, report)
    has_past = problem.plan.has_past
    if has_past and found.record["parameters"] and not uncertainty.draws:
        found.warnings.append(_PAST_VARIES)
    elif has_past and stochastic:
        found.warnings.append("chance also acts in the past, so a replay need not agree with the data.")
    notes, warnings = ([f"{_NOTE} {each}" for each in said] for said in (found.notes, found.warnings))
    return extend_result(_unstressed(result), found.tables, notes, warnings, stress=found.record)


def _by_error(
    problem: Problem, result: Result, delay: float | None, compliance: float, report: Callable[[str], None]
) -> Findings:
    uncertainty = problem.scenario.uncertainty
    replay = PolicyReplay(problem, read_policy_of(problem, result))
    delay = choose_week(problem.system) if delay is None else delay
    varied = f"{', '.join(uncertainty.names)} as [uncertainty] says"
    if not uncertainty.names:
        uncertainty = replace(uncertainty, lists=drivers(replay, report))
        varied = (
            f"each parameter that drives the epidemic by up to {SPREAD:.0%}, as there is no [uncertainty]"
        )

    values = list_extremes(uncertainty)
    replay.expect(values)
    ranked, warnings = ranking(replay, values, delay, compliance, report)
    risk, bands, drawn, lost = _sampled(replay, uncertainty, delay, compliance, report)
    warnings += left_out(lost, uncertainty.samples)
    warnings += [_RULE_AS_CALENDAR] * ("rule" in result.tables)
    note = (
        f"{uncertainty.samples} samples vary {varied if values else 'no parameter'}; the start by up "
        f"to {delay:g} {plural(problem.system.time_unit)}; and compliance from {compliance:.0%} to 100%."
    )
    record = {
        "delay": delay,
        "compliance": compliance,
        "samples": uncertainty.samples,
        "seed": uncertainty.seed,
        "parameters": {name: list(map(format_value, listed)) for name, listed in values.items()},
    }
    tables = {"stress": risk, "stress_fan": bands, "stress_ranking": ranked, "stress_samples": drawn}
    return Findings(tables, [note], warnings, record)


def _refuse_mistakes(overrides: Mapping[str, Any], delay: Any, compliance: Any, stochastic: Any) -> None:
    mistakes = [
        f"{key} cannot be changed in a stress test, which takes only uncertainty keys such as "
        "uncertainty.r0 = [3.0, 3.6]. To replay the policy with other values, use simulate."
        for key in overrides
        if key.partition(".")[0] != "uncertainty"
    ]
    if delay is not None and not (is_number(delay) and 0 <= delay < np.inf):
        mistakes.append(f"delay must be a time of 0 or more, not {delay!r}.")
    if compliance is not None and not (is_number(compliance) and 0 <= compliance <= 1):
        mistakes.append(f"compliance must be a share from 0 to 1, not {compliance!r}.")
    if not isinstance(stochastic, bool):
        mistakes.append(f"stochastic must be True or False, not {stochastic!r}.")
    elif stochastic and (delay or compliance not in (None, 1)):
        mistakes.append(
            "a stochastic stress test carries out the policy in full: leave out delay and compliance."
        )
    if mistakes:
        raise InputError(*mistakes)


def _as_result(
    given: Result | ScenarioLike,
    overrides: Mapping[str, Any] | None,
    stochastic: bool,
    progress: Callable[[str], None],
) -> Result:
    if isinstance(given, Scenario | LoadedScenario) or (
        not isinstance(given, Result) and _names_scenario(fspath(given))
    ):
        load(given, overrides)  # Mistakes in the overrides are reported before the solve.
        if stochastic:
            require_flows(prepare(given).system)
        return solve(given, progress=progress)
    result = given if isinstance(given, Result) else read(given)
    if result.run.get("modified_in_python"):
        raise InputError(
            f"{result.run['scenario']}: its model was made or changed in Python, so it cannot be built again "
            "with other parameters. Put the model in a file, with a build(parameters)."
        )
    return result


def _names_scenario(name: str) -> bool:
    path = Path(name)
    unsolved = (path / "scenario.toml").is_file() and not (path / RECORD).exists()
    return name in scenario_paths() or path.suffix == ".toml" or unsolved


def _unstressed(result: Result) -> Result:
    """Without what an earlier stress test added."""
    said = {
        key: [each for each in result.run[key] if not each.startswith(_NOTE)] for key in ("notes", "warnings")
    }
    tables = {name: table for name, table in result.tables.items() if name.partition("_")[0] != "stress"}
    return replace(result, run={**result.run, **said}, tables=tables)


def _sampled(
    replay: PolicyReplay,
    uncertainty: Uncertainty,
    delay: float,
    compliance: float,
    progress: Callable[[str], None],
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, list[str]]:
    """The risk from each source of error alone and from all, the fan, the samples, and why any failed."""
    chosen = draw_samples(replay.problem.scenario, uncertainty)
    present = {_PARAMETERS: bool(uncertainty.names), LATE: delay > 0, LAX: compliance < 1}
    sources = [name for name in present if present[name]]
    cases: dict[str, list[Outcome]] = {name: [] for name in [*sources * (len(sources) > 1), _ALL]}
    rows, curves, lost = [], [], []
    for number, (future, (lateness, laxity)) in enumerate(
        zip(chosen, draw_lateness_and_laxity(uncertainty), strict=True), 1
    ):
        progress(f"sample {number} of {len(chosen)}")
        late, share = delay * lateness, 1 - (1 - compliance) * laxity
        try:
            other = replay.simulator_for(future)
            replays = {
                _PARAMETERS: (other, 0.0, 1.0),
                LATE: (replay.simulator, late, 1.0),
                LAX: (replay.simulator, 0.0, share),
                _ALL: (other, late, share),
            }
            courses = {name: replay.course(*replays[name]) for name in cases}
        except (InputError, SolveError) as error:
            lost.append(str(error))
            continue
        for name, course in courses.items():
            cases[name].append(replay.outcome(course))
        labels = {"sample": number, **as_columns(future), "delay": late, "compliance": share}
        rows.append(labels | cases[_ALL][-1])
        curves.append(curves(courses[_ALL]))
    if not rows:
        raise SolveError(f"none of the {len(chosen)} samples could be simulated. The first: {lost[0]}")
    risk = risk({"as planned": [replay.outcome(replay.planned)], **cases})
    planned = curves(replay.planned)
    pairs = {
        key: (values, np.column_stack([each[key] for each in curves])) for key, values in planned.items()
    }
    return risk, fan(report_times(replay.planned), pairs), pd.DataFrame(rows), lost
