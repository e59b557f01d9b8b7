"""The observed series and their derivatives, for a fit in which parameters may drift."""

from math import ceil
from typing import Any

import numpy as np

from epicontrol.analysis.fit.grid import GridPrediction
from epicontrol.analysis.fit.observed import by_column
from epicontrol.analysis.fit.prediction import Prediction
from epicontrol.analysis.fit.setup import WEEKS_AHEAD, Setup
from epicontrol.analysis.fit.surrogate import FitKeyError, Surrogate
from epicontrol.analysis.fit.unknowns import Unknown
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.problem.family import signal_of
from epicontrol.scenario.scenario import load_scenario
from epicontrol.tables.series.timetable import TimeTable

_MOST_KNOTS = 80


class Drifting:
    """z holds the constants (parameters, levels, shares reported), then each path's value at each knot.

    `series` are the observed ones, carried on into the weeks ahead with NaN for their values. A prediction
    has them end to end, with running totals as increments.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, start, today, week = setup, setup.system.start, setup.today, setup.week
        spacing = week * ceil((today - start) / week / _MOST_KNOTS)
        before = today - spacing * np.arange(ceil((today - start) / spacing - 1e-9), 0, -1)
        self.knots = np.append(np.maximum(before, start), today + week * np.arange(WEEKS_AHEAD + 1))
        self.series = [each.extended_to(setup.ahead(each)) for each in setup.prediction.observed]
        self._shares = [by_column(setup.settings.reported, each.name, 1.0) for each in self.series]
        unknown_shares = [
            Unknown(f"share of {each.name} reported", each.name, float(np.mean(share)), share[0], share[1])
            for each, share in zip(self.series, self._shares, strict=True)
            if isinstance(share, tuple)
        ]
        self.constants = [each.unbounded() for each in (*setup.unknowns, *unknown_shares)]
        self.paths = [each.unbounded() for each in setup.drifting]
        self.unknowns = [*self.constants, *(each for each in self.paths for _ in self.knots)]
        self.first = np.array([each.first for each in self.unknowns])

        # Each path gets a dummy table with its own times, so that it has a signal of its own to set.
        self._tables = [
            TimeTable((start - 2 - number, start - 1), (float(each.value(each.first)),) * 2, steps=False)
            for number, each in enumerate(self.paths)
        ]
        pairs = zip(self.paths, self._tables, strict=True)
        tabled = load_scenario(
            setup.prediction.scenario, {f"parameters.{each.key}": table for each, table in pairs}
        )
        self._surrogate = Surrogate(tabled, setup.prediction)
        self._step = 2 * week / 7
        try:
            self.rebuild(self.first)
        except FitKeyError:
            raise
        except InputError as error:
            raise InputError(f"fit.drift: {error}") from None

    def rebuild(self, z: Array) -> None:
        """Build the model on the grid again at z, with half the step."""
        prediction, self._step = self.setup.prediction, self._step / 2
        plan = self._surrogate.around(prediction.overrides(self.split(self.values(z))[0].tolist()))
        rows = []
        for path, table in zip(self.paths, self._tables, strict=True):
            if (row := signal_of(plan.system, table)) is None:
                raise FitKeyError(f"fit.drift: {path.key} is in none of the equations.")
            rows.append(row)
        self._grid = GridPrediction(self.setup, plan, self.series, self._step, self.knots, rows)

    def split(self, vector: Any) -> tuple[Any, Any]:
        """The constants' entries, and a row for each path."""
        count = len(self.constants)
        return vector[:count], vector[count:].reshape(len(self.paths), len(self.knots))

    def values(self, z: Array, slopes: bool = False) -> Array:
        constants, paths = self.split(z)
        pairs = zip((*self.constants, *self.paths), (*constants, *paths), strict=True)
        return np.hstack([each.slope(entries) if slopes else each.value(entries) for each, entries in pairs])

    def shares(self, values: Array) -> list[float]:
        """Of each series, that is reported."""
        estimated = iter(values[len(self.setup.unknowns) :])
        return [next(estimated) if isinstance(share, tuple) else share for share in self._shares]

    def _of_the_model(self, rows: Array) -> Array:
        """Without the rows of the shares reported."""
        return np.delete(rows, slice(len(self.setup.unknowns), len(self.constants)), axis=0)

    def __call__(self, z: Array, until: float = np.inf) -> Array:
        """What comes after `until` is not simulated, and means nothing."""
        values = self.values(z)
        pairs = zip(self.shares(values), self._grid(self._of_the_model(values), until), strict=True)
        return np.concatenate([share * series for share, series in pairs])

    def slopes(self, z: Array, directions: Array, until: float = np.inf) -> Array:
        """The prediction's derivative along each column of `directions`."""
        values, changes = self.values(z), self.values(z, slopes=True)[:, None] * directions
        series, slopes = self._grid.with_slopes(
            self._of_the_model(values), self._of_the_model(changes), until
        )
        blocks = [share * each for share, each in zip(self.shares(values), slopes, strict=True)]
        estimated = [number for number, share in enumerate(self._shares) if isinstance(share, tuple)]
        for place, number in enumerate(estimated, len(self.setup.unknowns)):
            blocks[number] += np.outer(series[number], changes[place])
        return np.vstack(blocks)

    def state(self, z: Array) -> dict[str, float]:
        """Today's states, summed over groups, as far as the observed series depend on them."""
        today = self._grid.state(self._of_the_model(self.values(z)), self.setup.today)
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

    def overrides(self, z: Array) -> dict[str, Any]:
        """The scenario's keys that z sets."""
        constants, paths = self.split(self.values(z))
        return self.setup.prediction.overrides(constants.tolist()) | {
            f"parameters.{each.key}": {"time": self.knots.tolist(), "value": path.tolist()}
            for each, path in zip(self.paths, paths, strict=True)
        }

    def for_simulator(self, z: Array) -> tuple[Prediction, list[float]]:
        """A plain build with the estimates, for the accurate simulator, and the levels to call it with."""
        prediction = self.setup.prediction
        levels = self.values(z)[len(prediction.parameters) : len(self.setup.unknowns)].tolist()
        scenario = load_scenario(prediction.scenario, self.overrides(z))
        return Prediction(scenario, [], prediction.spells, prediction.observed), levels
