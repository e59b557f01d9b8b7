"""Allow for what a running total, or any series, held before the model's epidemic began."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.declare.system import Array, System
from epicontrol.errors import SolveError
from epicontrol.surveillance.observed import ObservedSeries

if TYPE_CHECKING:
    from epicontrol.analysis.fit.setup import FitSetup
    from epicontrol.analysis.fit.tables import FinishedFit

_LEAST_ERROR, _MOST_ERROR = 0.1, 0.5
"""The range of the relative error that is allowed in what a fit to a total's rise says it began with."""


def without_figures_at_start(
    prediction: SimulatedPrediction, guesses: list[float], system: System, warnings: list[str]
) -> SimulatedPrediction:
    """Drop an observation at the model's start if its series is zero there, as no parameters could fit it.

    A running total is then counted from that figure.
    """
    chosen = []
    for each, curve in zip(prediction.observed, prediction(guesses), strict=True):
        is_empty = curve[0] == 0 or each.observation.is_integral
        if len(each.times) and each.undelayed_times[0] == system.start and is_empty:
            if each.cumulative and each.values[0]:
                warnings.append(_describe_earlier_count(each))
                each = each.count_from_first_figure()
            elif each.values[0]:
                warnings.append(
                    f"{each.name} is {each.values[0]:g} at the start, where the model has none, so that "
                    "value was left out. Start the model earlier."
                )
            each = each.keep_only(each.undelayed_times > system.start)
        chosen.append(each)
    return prediction.with_observed([each for each in chosen if len(each.times)])


def _describe_earlier_count(series: ObservedSeries, modelled: float = 0.0) -> str:
    """The warning that a running total begins with more than the model's epidemic has had."""
    in_model = f"{float(f'{modelled:.3g}'):g}" if modelled else "none"
    return (
        f"{series.name} is {series.values[0]:g} in its first row, where the model has {in_model}. "
        "The rest was taken to come from before the model starts, so only the rise since the first row was "
        "fitted, and the model's totals leave it out."
    )


def fit_rises_if_totals_begin_high(
    setup: FitSetup, search: Callable[[FitSetup], FinishedFit]
) -> FinishedFit | None:
    """Fit running totals by their rise alone, if they begin with counts from before the model's epidemic.

    That shows when the fit to the rise has far fewer by the first row than the file. Otherwise the first
    figure is a useful observation, and None is returned.
    """
    observed = setup.prediction.observed
    doubtful = [
        row
        for row, each in enumerate(observed)
        if each.cumulative
        and not each.baseline
        and each.values[0] > 0
        and len(each.times) > len(setup.unknowns) + 1
    ]

    def fit_rises(rows: list[int], warnings: list[str]) -> FinishedFit:
        series = [
            each.count_from_first_figure() if row in rows else each for row, each in enumerate(observed)
        ]
        changed = replace(setup, prediction=setup.prediction.with_observed(series))
        return search(replace(changed, warnings=[*setup.warnings, *warnings]))

    if not doubtful:
        return None
    try:
        finished = fit_rises(doubtful, [])
    except SolveError:
        return None
    curves = finished.predict_series(observed)
    high = [row for row in doubtful if _is_far_above(observed[row], curves[row])]
    warnings = [_describe_earlier_count(observed[row], curves[row][0]) for row in high]
    if high != doubtful:
        return fit_rises(high, warnings) if high else None
    finished.setup.warnings.extend(warnings)
    return finished


def _is_far_above(series: ObservedSeries, modelled: Array) -> bool:
    """Whether a series' first figure exceeds the model's by more than chance and a fit's error explain."""
    first, rises = series.values[0], np.diff(series.values)
    misfit = np.abs(np.diff(modelled) - rises).sum() / (np.abs(rises).sum() or 1.0)
    error = min(_LEAST_ERROR + 2 * misfit, _MOST_ERROR)
    return bool(
        first > (1 + error) * modelled[0] + 3 * (first * (series.observation.one_person or 0.0)) ** 0.5
    )
