"""Estimate parameters and past interventions from observed series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.fit import doubts
from epicontrol.analysis.fit.estimator import Estimate, Estimator
from epicontrol.analysis.fit.onward import onward_overrides
from epicontrol.analysis.fit.setup import Setup, set_up
from epicontrol.api import replayed
from epicontrol.declare.system import Array
from epicontrol.errors import EpicontrolError, InputError
from epicontrol.problem import prepare
from epicontrol.result import assemble
from epicontrol.result.result import Result
from epicontrol.scenario.bundle import to_files
from epicontrol.scenario.scenario import Scenario, ScenarioLike, load
from epicontrol.verify.replay import Simulator

_DRAWS = 200


def fit(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Estimate what the scenario's `[fit]` table asks for, and simulate the fitted period.

    The result's `tables` are "fit" (estimates with 95% intervals), "fit_series" (the fit against the
    data) and "draws" (samples of the parameters). Its `scenario` plans onward from the last observation.
    """
    loaded = load(scenario, overrides)
    with _placing(loaded):
        setup = set_up(loaded)
        # A history that the onward scenario would refuse is better refused before the search.
        _onward(setup, setup.values(setup.first))
    series = [each.independent(each.values) for each in setup.trial.observed]
    estimator = Estimator(lambda z: _predicted(setup, z), series, setup.first, *setup.box)
    return _result(setup, estimator(progress or (lambda _: None)))


@contextmanager
def _placing(scenario: Scenario) -> Iterator[None]:
    """Name the file that each faulty key came from."""
    try:
        yield
    except InputError as error:
        keys = [mistake.split(" ", 1)[0].rstrip(":") for mistake in error.args]
        raise InputError(
            *(
                scenario._place(key) + mistake[len(key) :] if key.partition(".")[0] == "fit" else mistake
                for key, mistake in zip(keys, error.args, strict=True)
            )
        ) from None


def _predicted(setup: Setup, z: Array) -> Array | None:
    try:
        curves = setup.trial(setup.values(z))
    except (EpicontrolError, ArithmeticError):
        return None
    pairs = zip(setup.trial.observed, curves, strict=True)
    predicted = np.concatenate([each.independent(curve) for each, curve in pairs])
    return predicted if np.isfinite(predicted).all() else None


def _onward(setup: Setup, values: Sequence[float]) -> Scenario:
    onward = load(setup.scenario, onward_overrides(setup.trial, values, setup.today))
    prepare(onward)
    return onward


def _result(setup: Setup, estimate: Estimate) -> Result:
    trial, values = setup.trial, setup.values(estimate.z)
    curves, onward = trial(values), _onward(setup, values)
    problem = prepare(trial.scenario, onward_overrides(trial, values, setup.today))
    run, checks = replayed(Simulator(problem.plan.system), problem.plan.resting())
    # The fitted period is no plan: limits do not bind it, and its end is no horizon.
    result = assemble.simulated(problem, problem.plan, run, [each for each in checks if each.kind == "model"])
    file = Path(setup.settings.data.name).name
    comparisons = [
        f"{each.name} was compared with {' + '.join(each.states)}"
        f"{f', as {each.unit}' * bool(each.unit)}{', by its increments' * each.cumulative}: "
        f"{len(curve)} values, with a mean error of {doubts.relative_error(each, curve):.1%}."
        for each, curve in zip(trial.observed, curves, strict=True)
    ]
    record = {
        **result.run,
        "description": f"Fitted to {file}, until {problem.system.time_unit} {setup.today:g}",
        "notes": [*comparisons, *setup.notes, *result.run["notes"]],
        "warnings": [
            *doubts.about_unknowns(setup.unknowns, estimate),
            *doubts.about_series(trial.observed, curves, estimate),
            *setup.warnings,
            *(warning for warning in result.warnings if "horizon" not in warning),
        ],
    }
    assumptions = result.assumptions.copy()
    assumptions.loc[assumptions["name"].isin(setup.settings.parameters), "source"] = f"fitted to {file}"
    tables = {"fit": _intervals(setup, estimate), "fit_series": _against_data(setup, curves)}
    if trial.parameters:
        tables["draws"] = _draws(setup, estimate)
    return replace(
        result, run=record, assumptions=assumptions, tables=tables, _inputs=to_files(onward), _scenario=onward
    )


def _intervals(setup: Setup, estimate: Estimate) -> pd.DataFrame:
    widths, rows = estimate.quantile * np.sqrt(np.diag(estimate.covariance)), []
    for unknown, z, width, silent in zip(
        setup.unknowns, estimate.z, widths, doubts.uninformed(estimate), strict=True
    ):
        ends = (unknown.lowest, unknown.highest) if silent else unknown.value(z + np.array([-width, width]))
        rows.append((unknown.name, float(unknown.value(z)), *map(float, ends)))
    return pd.DataFrame(rows, columns=["parameter", "estimate", "lower", "upper"])


def _against_data(setup: Setup, curves: Sequence[Array]) -> pd.DataFrame:
    frames = [
        pd.DataFrame(
            {
                "time": each.times,
                "series": each.name,
                "observed": each.values,
                "fitted": curve,
                "unit": each.unit,
            }
        )
        for each, curve in zip(setup.trial.observed, curves, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)


def _draws(setup: Setup, estimate: Estimate) -> pd.DataFrame:
    """Draws given the estimated levels, since the onward scenario fixes those: each then fits the data."""
    count, covariance = len(setup.trial.parameters), estimate.covariance
    cross = covariance[:count, count:]
    given = covariance[:count, :count] - cross @ np.linalg.solve(covariance[count:, count:], cross.T)
    generator = np.random.default_rng(setup.scenario._settings.solver.seed)
    z = generator.multivariate_normal(estimate.z[:count], given, 50 * _DRAWS, "ignore", method="eigh")
    z = np.where(doubts.uninformed(estimate)[:count], estimate.z[:count], z)
    low, high = (ends[:count] for ends in setup.box)
    inside_first = np.argsort(((z < low) | (z > high)).any(axis=1), kind="stable")
    rows = [
        setup.trial.overrides(setup.values(each)) for each in np.clip(z[inside_first[:_DRAWS]], low, high)
    ]
    return pd.DataFrame(
        [
            {key.removeprefix("parameters."): str(v) if isinstance(v, list) else v for key, v in row.items()}
            for row in rows
        ]
    )
