"""Predict the observed series and their derivatives, for a fit in which parameters may drift."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from epicontrol.analysis.fit.grid import GridPrediction
from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.analysis.fit.setup import WEEKS_AHEAD, FitSetup
from epicontrol.analysis.fit.surrogate import FitKeyError, SurrogateBuilder
from epicontrol.analysis.fit.unknowns import FitUnknown
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.problem.family import find_signal_row
from epicontrol.scenario.scenario import load_scenario
from epicontrol.surveillance.columns import look_up_column
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.series.timetable import TimeTable

USUAL_STEP, PATH_LEVEL = 0.05, 0.7
"""A drifting parameter's usual weekly change, and the prior standard deviation of its long-run level.

Both are on the search's scale, and `fit.priors` replaces them.
"""
_HALF_LIVES = (1, 2, 4, 8)
"""A path that fades gets a further value after each of these numbers of half-lives."""
_NUDGE = 1e-4
"""The relative step by which the allowance for withheld counts is differentiated."""
_MOST_KNOTS = 80
"""A fit of more weeks than this gives a drifting parameter a value only every two weeks or more."""


class DriftingPrediction:
    """Predicts the observed series quickly from the unknowns of a fit in which parameters may drift.

    The vector of unknowns, z, starts with the constants: parameters, past levels of controls, and the share
    of each series that is reported. Each drifting parameter's values at the times `knots` follow.

    `series` are the observed series, extended with NaN over the weeks to forecast. A prediction joins them
    into one array, in which running totals are turned into increments.
    """

    def __init__(self, setup: FitSetup) -> None:
        self.setup, start, today, week = setup, setup.system.start, setup.today, setup.week
        spacing = week * ceil((today - start) / week / _MOST_KNOTS)
        before = today - spacing * np.arange(ceil((today - start) / spacing - 1e-9), 0, -1)
        self.knots = np.append(np.maximum(before, start), today + week * np.arange(WEEKS_AHEAD + 1))
        self.series = [
            each.with_forecast_times(setup.list_forecast_times(each)) for each in setup.prediction.observed
        ]
        self._shares = [look_up_column(setup.settings.reported, each.name, 1.0) for each in self.series]
        unknown_shares = [
            FitUnknown(f"share of {each.name} reported", each.name, float(np.mean(share)), share[0], share[1])
            for each, share in zip(self.series, self._shares, strict=True)
            if isinstance(share, tuple)
        ]
        self.constants = [each.with_unbounded_scale() for each in (*setup.unknowns, *unknown_shares)]
        self.paths = [each.with_unbounded_scale() for each in setup.drifting]
        self.unknowns = [*self.constants, *(each for each in self.paths for _ in self.knots)]
        self.first = np.array([each.first_guess for each in self.unknowns])

        # Each drifting parameter is set to a placeholder table with times unlike the others', so that the
        # compiled model gives it a time-varying input of its own, which the fit then sets.
        self._tables = [
            TimeTable(
                (start - 2 - number, start - 1),
                (float(each.to_model_units(each.first_guess)),) * 2,
                steps=False,
            )
            for number, each in enumerate(self.paths)
        ]
        pairs = zip(self.paths, self._tables, strict=True)
        tabled = load_scenario(
            setup.prediction.scenario, {f"parameters.{each.key}": table for each, table in pairs}
        )
        self._surrogate = SurrogateBuilder(tabled, setup.prediction)
        self._step = 2 * week / 7
        try:
            self.rebuild_with_finer_step(self.first)
        except FitKeyError:
            raise
        except InputError as error:
            raise InputError(f"fit.drift: {error}") from None

    def rebuild_with_finer_step(self, z: Array) -> None:
        """Build the fixed-step model again around the unknowns z, with half the time step."""
        prediction, self._step = self.setup.prediction, self._step / 2
        plan = self._surrogate.linearise_around(
            prediction.make_overrides(self.split_constants_from_paths(self.to_model_units(z))[0].tolist())
        )
        rows = []
        for path, table in zip(self.paths, self._tables, strict=True):
            if (row := find_signal_row(plan.system, table)) is None:
                raise FitKeyError(f"fit.drift: {path.key} is in none of the equations.")
            rows.append(row)
        self._grid = GridPrediction(self.setup, plan, self.series, self._step, self.knots, rows)

    def split_constants_from_paths(self, vector: Any) -> tuple[Any, Any]:
        """Split a vector over all unknowns into the constants, and a row for each drifting parameter."""
        count = len(self.constants)
        return vector[:count], vector[count:].reshape(len(self.paths), len(self.knots))

    def to_model_units(self, z: Array, slopes: bool = False) -> Array:
        """Convert the unknowns z to the model's units or, with `slopes`, give each one's derivative."""
        constants, paths = self.split_constants_from_paths(z)
        pairs = zip((*self.constants, *self.paths), (*constants, *paths), strict=True)
        return np.hstack(
            [
                each.differentiate_value(entries) if slopes else each.to_model_units(entries)
                for each, entries in pairs
            ]
        )

    def list_reported_shares(self, values: Array) -> list[float]:
        """List the share of each observed series that is reported, as given or as estimated in `values`."""
        estimated = iter(values[len(self.setup.unknowns) :])
        return [next(estimated) if isinstance(share, tuple) else share for share in self._shares]

    def _without_reported_shares(self, rows: Array) -> Array:
        """Drop the rows of the unknowns that are reporting rates, such as the share of cases reported.

        Those multiply the model's output, and are not inputs to the model.
        """
        return np.delete(rows, slice(len(self.setup.unknowns), len(self.constants)), axis=0)

    def __call__(self, z: Array, until: float = np.inf) -> Array:
        """Predict all the series. Times after `until` are not simulated, and their values mean nothing."""
        values = self.to_model_units(z)
        curves = self._grid(self._without_reported_shares(values), until)
        parts = zip(self.series, self.list_reported_shares(values), curves, strict=True)
        return np.concatenate([each.allow_for_withheld(share * curve) for each, share, curve in parts])

    def differentiate_series(self, z: Array, directions: Array, until: float = np.inf) -> Array:
        """Differentiate the predicted series as the unknowns z move along each column of `directions`."""
        values, changes = self.to_model_units(z), self.to_model_units(z, slopes=True)[:, None] * directions
        series, slopes = self._grid.predict_with_slopes(
            self._without_reported_shares(values), self._without_reported_shares(changes), until
        )
        blocks = [share * each for share, each in zip(self.list_reported_shares(values), slopes, strict=True)]
        estimated = [number for number, share in enumerate(self._shares) if isinstance(share, tuple)]
        for place, number in enumerate(estimated, len(self.setup.unknowns)):
            blocks[number] += np.outer(series[number], changes[place])
        for each, share, curve, block in zip(
            self.series, self.list_reported_shares(values), series, blocks, strict=True
        ):
            if each.is_withheld.any():
                means = share * curve
                step = _NUDGE * (np.abs(means) + _NUDGE)
                slope = (each.allow_for_withheld(means + step) - each.allow_for_withheld(means)) / step
                block *= slope[:, None]
        return np.vstack(blocks)

    def compute_state_today(self, z: Array) -> dict[str, float]:
        """Compute today's states by name, summed over groups, as far as the observed series need them."""
        today = self._grid.compute_state(
            self._without_reported_shares(self.to_model_units(z)), self.setup.today
        )
        totals: dict[str, float] = {}
        states = self.setup.system.states
        for row, value in zip(self._grid.state_rows, today.tolist(), strict=True):
            totals[states[row].name] = totals.get(states[row].name, 0.0) + value
        incomplete = {states[row].name for row in set(range(len(states))) - set(self._grid.state_rows)}
        return {
            name: value
            for name, value in totals.items()
            if name and name[0] != "_" and name not in incomplete
        }

    def make_overrides(self, z: Array) -> dict[str, Any]:
        """Make the scenario overrides that set the constant and drifting parameters to the unknowns z."""
        constants = self.split_constants_from_paths(self.to_model_units(z))[0]
        overrides = self.setup.prediction.make_overrides(constants.tolist())
        for each, path in zip(self.paths, self.split_constants_from_paths(z)[1], strict=True):
            times, scaled = self._with_fading(each, path)
            overrides[f"parameters.{each.key}"] = {
                "time": times.tolist(),
                "value": each.to_model_units(scaled).tolist(),
            }
        return overrides

    def _with_fading(self, unknown: FitUnknown, path: Array) -> tuple[Array, Array]:
        """Carry a path on past its knots, back to its long-run level, if its prior has a `half_life`.

        Otherwise a passing change in the last week would last through the whole of a plan.
        """
        prior, week = self.setup.settings.get_prior(unknown.key), self.setup.week
        if not prior.half_life:
            return self.knots, path
        # Each step is the level's pull plus noise, so the level is a mean of the steps, shrunk to its prior.
        away, left = path - unknown.first_guess, 0.5 ** (np.diff(self.knots) / prior.half_life)
        weights = (1 - left) / ((prior.step or USUAL_STEP) ** 2 * np.diff(self.knots) / week)
        precision = (prior.spread or PATH_LEVEL) ** -2 + weights @ (1 - left)
        level = unknown.first_guess + weights @ (away[1:] - left * away[:-1]) / precision
        later = week * np.unique(np.ceil(prior.half_life / week * np.array(_HALF_LIVES)))
        faded = level + (path[-1] - level) * 0.5 ** (later / prior.half_life)
        return np.append(self.knots, self.knots[-1] + later), np.append(path, faded)

    def simulate_series(self, z: Array, observed: Sequence[ObservedSeries]) -> list[Array]:
        """Predict these figures of the observed series with the accurate simulator, as they are reported."""
        prediction, levels = self.prepare_simulation(z)
        shares, curves = (
            self.list_reported_shares(self.to_model_units(z)),
            prediction.with_observed(observed)(levels),
        )
        return [
            each.baseline + share * (curve - each.baseline)
            for each, share, curve in zip(observed, shares, curves, strict=True)
        ]

    def prepare_simulation(self, z: Array) -> tuple[SimulatedPrediction, list[float]]:
        """Build an accurate simulator of the observed series, with the parameters fixed at the estimates z.

        Return it with the estimated past levels of the controls, which are the argument to call it with.
        """
        prediction = self.setup.prediction
        levels = self.to_model_units(z)[len(prediction.parameters) : len(self.setup.unknowns)].tolist()
        scenario = load_scenario(prediction.scenario, self.make_overrides(z))
        return SimulatedPrediction(scenario, [], prediction.spells, prediction.observed), levels
