"""Replay a policy when the parameters are wrong, it starts late, people follow it in part, or by chance."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from os import fspath
from pathlib import Path
from typing import Any

import numpy as np

from epicontrol.analysis.stress.chance import run_stochastic_stress_test
from epicontrol.analysis.stress.mistakes import run_mistake_stress_test
from epicontrol.api.result import Result, read
from epicontrol.api.solve import solve
from epicontrol.errors import InputError, MessageKind, mark_message
from epicontrol.problem.problem import prepare_problem
from epicontrol.result.data import extend_result, without_messages
from epicontrol.result.destination import RECORD
from epicontrol.scenario.catalogue import find_scenario_paths
from epicontrol.scenario.scenario import LoadedScenario, Scenario, ScenarioLike, load
from epicontrol.scenario.settings import is_number
from epicontrol.simulation.stochastic_people import require_flows

_COMPLIANCE = 0.8
_PAST_STAYS = "the past is as it was, and only the future varies."
_PAST_DRAWN = "each draw has its own past, which agrees with the data. All else varies only from today."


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

    With a past, only the future varies, except that each of a fit's draws has a past of its own.
    """
    report = progress or (lambda _: None)
    _check_arguments(overrides or {}, delay, compliance, stochastic)
    result = _read_or_solve(result, overrides, stochastic, report)
    problem = prepare_problem(result._loaded_scenario, overrides)
    uncertainty = problem.scenario.uncertainty
    if not uncertainty.samples:
        raise InputError(
            f"{problem.scenario.locate_key('uncertainty.samples')} must be at least 1 for stress."
        )
    if stochastic:
        found = run_stochastic_stress_test(problem, result, report)
    else:
        found = run_mistake_stress_test(
            problem, result, delay, _COMPLIANCE if compliance is None else compliance, report
        )
    if problem.plan.system.plans_from_today:
        found.notes.append(_PAST_DRAWN if uncertainty.draws else _PAST_STAYS)
    notes = [mark_message(MessageKind.STRESS, f"Stress test: {text}") for text in found.notes]
    warnings = [mark_message(MessageKind.STRESS, f"Stress test: {text}") for text in found.warnings]
    return extend_result(
        _without_earlier_stress_test(result),
        tables=found.tables,
        notes=notes,
        warnings=warnings,
        stress=found.record,
    )


def _check_arguments(overrides: Mapping[str, Any], delay: Any, compliance: Any, stochastic: Any) -> None:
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


def _read_or_solve(
    source: Result | ScenarioLike,
    overrides: Mapping[str, Any] | None,
    stochastic: bool,
    progress: Callable[[str], None],
) -> Result:
    """Get the result to stress: solve a scenario, read a result's folder, or take a result as it is."""
    if isinstance(source, Scenario | LoadedScenario) or (
        not isinstance(source, Result) and _is_scenario_name(fspath(source))
    ):
        # Load the overrides now, so that a mistake in them is reported before the long solve.
        load(source, overrides)
        if stochastic:
            require_flows(prepare_problem(source).system)
        return solve(source, progress=progress)
    result = source if isinstance(source, Result) else read(source)
    if result.run.get("modified_in_python"):
        raise InputError(
            f"{result.run['scenario']}: its model was made or changed in Python, so it cannot be built again "
            "with other parameters. Put the model in a file, with a build(parameters)."
        )
    return result


def _is_scenario_name(name: str) -> bool:
    """Whether this is the name or path of a scenario, and not that of a result's folder."""
    path = Path(name)
    unsolved = (path / "scenario.toml").is_file() and not (path / RECORD).exists()
    return name in find_scenario_paths() or path.suffix == ".toml" or unsolved


def _without_earlier_stress_test(result: Result) -> Result:
    """Return the result without the tables and messages that an earlier stress test added."""
    tables = {name: table for name, table in result.tables.items() if name.partition("_")[0] != "stress"}
    return replace(without_messages(result, MessageKind.STRESS), tables=tables)
