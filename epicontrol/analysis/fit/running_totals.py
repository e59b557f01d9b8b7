"""Allow for a running total that counts from before the model starts, or from after."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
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
_BEYOND_DOUBT = 2.0
"""A larger relative error than this is not put down to a model that is only roughly right."""
_WORSE = 1.25
"""The first figure distorts a fit if the rises are then missed by this many times as much."""


def without_figures_at_start(
    prediction: SimulatedPrediction, guesses: list[float], system: System, warnings: list[str]
) -> SimulatedPrediction:
    """Drop an observation at the model's start if its series is zero there, as no parameters could fit it.

    A running total is then counted from that figure.
    """
    chosen = []
    for each, curve in zip(prediction.observed, prediction(guesses), strict=True):
        is_empty = curve[0] == 0 or each.observation.is_integral
        if each.undelayed_times[0] == system.start and is_empty:
            if each.cumulative and each.values[0]:
                warnings.append(_describe_first_figure(each))
                each = each.count_from_first_figure()
            elif each.values[0]:
                warnings.append(
                    f"{each.name} is {each.values[0]:g} at the start, where the model has none, so that "
                    "value was left out. Start the model earlier."
                )
            each = each.keep_only(each.undelayed_times > system.start)
        chosen.append(each)
    return prediction.with_observed([each for each in chosen if len(each.times)])


def _describe_first_figure(series: ObservedSeries, modelled: float = 0.0) -> str:
    """The warning that a running total does not begin with what the model's epidemic has had."""
    in_model = f"{float(f'{modelled:.3g}'):g}" if modelled else "none"
    since = "before" if series.values[0] > modelled else "after"
    return (
        f"{series.name} is {series.values[0]:g} in its first row, where the model has {in_model}. It was "
        f"taken to count from {since} the model starts, so only its rise since the first row was fitted, and "
        "the model's own totals differ from it."
    )


def fit_with_running_totals(setup: FitSetup, search: Callable[[FitSetup], FinishedFit]) -> FinishedFit:
    """Run the `search`, and fit a running total by its rise alone if it counts from another time.

    That shows when the fit to the rise is far from the file in the first row, and a fit to that row too
    misses it or fits the rest worse. Otherwise the first figure is a useful observation.
    """
    observed = setup.prediction.observed
    doubtful = [
        row
        for row, each in enumerate(observed)
        if each.cumulative and not each.baseline and len(each.times) > len(setup.unknowns) + 1
    ]

    def fit_rises(rows: list[int]) -> FinishedFit:
        series = [
            each.count_from_first_figure() if row in rows else each for row, each in enumerate(observed)
        ]
        return search(
            replace(setup, prediction=setup.prediction.with_observed(series), warnings=[*setup.warnings])
        )

    if not doubtful:
        return search(setup)
    try:
        by_rises = fit_rises(doubtful)
    except SolveError:
        return search(setup)
    curves, fit_all = by_rises.predict_series(observed), cache(lambda: search(setup))

    def counts_from_another_time(row: int) -> bool:
        series, misfit = observed[row], _measure_misfit_of_rises(observed[row], curves[row])
        error = min(_LEAST_ERROR + 2 * misfit, _MOST_ERROR)
        if not _begins_astray(series, curves[row], error):
            return False
        if _begins_astray(series, curves[row], _BEYOND_DOUBT):
            return True
        curve = fit_all().curves[row]
        return (
            _begins_astray(series, curve, error) or _measure_misfit_of_rises(series, curve) > _WORSE * misfit
        )

    if not (astray := list(filter(counts_from_another_time, doubtful))):
        return fit_all()
    finished = by_rises if astray == doubtful else fit_rises(astray)
    finished.setup.warnings.extend(_describe_first_figure(observed[row], curves[row][0]) for row in astray)
    return finished


def _measure_misfit_of_rises(series: ObservedSeries, modelled: Array) -> float:
    rises = np.diff(series.values)
    return float(np.abs(np.diff(modelled) - rises).sum() / (np.abs(rises).sum() or 1.0))


def _begins_astray(series: ObservedSeries, modelled: Array, error: float) -> bool:
    """Whether a series' first figure differs from the model's by more than chance and a relative `error`."""
    low, high = sorted([series.values[0], modelled[0]])
    # Where one person's size is not known, a gap smaller than the next rise is passed over.
    person = series.observation.one_person
    chance = 3 * (high * person) ** 0.5 if person else modelled[1] - modelled[0]
    return bool(high > (1 + error) * low + chance)
