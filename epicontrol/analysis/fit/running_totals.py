"""Recognise running totals among the observed series, and allow for what they held before the epidemic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.declare.system import Array, System
from epicontrol.errors import SolveError
from epicontrol.surveillance.describe import classify_series, find_rows
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.cells.text import reduce_to_words
from epicontrol.tables.series.titles import parse_column_title

if TYPE_CHECKING:
    from epicontrol.analysis.fit.setup import FitSetup
    from epicontrol.analysis.fit.tables import FinishedFit

_MOST_FALLS = 0.1
"""A series that falls on more than this share of its rows is not taken for a running total."""
_LEAST_ERROR, _MOST_ERROR = 0.1, 0.5
"""The range of the relative error that is allowed in what a fit to a total's rise says it began with."""


def with_running_totals_marked(
    prediction: SimulatedPrediction, guesses: list[float], system: System, warnings: list[str]
) -> SimulatedPrediction:
    """Decide which of the observed series are running totals.

    An observation at the model's start time is also dropped if the model's series is zero there, since no
    parameter values could fit it.
    """
    chosen = []
    for each, curve in zip(prediction.observed, prediction(guesses), strict=True):
        each = _with_running_total_marked(each, curve, system)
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


def _with_running_total_marked(series: ObservedSeries, modelled: Array, system: System) -> ObservedSeries:
    """Decide whether a series is a running total, unless that is known: neither it nor the model's falls.

    `modelled` is the model's curve at the first guess.
    """
    observation = series.observation
    is_flow = classify_series(system, observation.series).kind == "flow"
    cumulative = series.cumulative
    if cumulative is None:
        # Infected compartments are left out here, because the number infected may rise throughout the data
        # without being a running total.
        roles = {system.series[row].role for row in find_rows(system, observation.series)}
        called_so = "cumul" in reduce_to_words(" ".join([series.name, *observation.series]))
        called_so = called_so or parse_column_title(series.name).is_cumulative
        rises = is_flow or (np.diff(modelled) >= -1e-9 * np.abs(modelled).max()).all()
        falls = (np.diff(series.values) < 0).sum()
        could_be = roles <= {"dead", "compartment"} or called_so
        cumulative = bool(could_be and rises and falls <= _MOST_FALLS * len(modelled))
    series = replace(series, cumulative=cumulative)
    if not cumulative:
        return series
    # Leaving out a withheld figure loses little, as the next increment then spans it.
    series = series.keep_only(~series.is_withheld)
    if not is_flow:
        return series
    scale = observation.scale / classify_series(system, observation.series).time
    total = replace(observation, kind="total", scale=scale)
    return replace(series, observation=total, lengths=series.undelayed_times - system.start)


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
