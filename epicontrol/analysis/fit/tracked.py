"""Fit drifting parameters or errors of reporting, and make that fit's tables, draws and warnings.

The search can start from the paths of an earlier fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from epicontrol.analysis.fit import identifiability, tables
from epicontrol.analysis.fit.drifting import DriftingPrediction
from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.analysis.fit.setup import FitSetup
from epicontrol.analysis.fit.tables import Forecast
from epicontrol.analysis.fit.tracker import DriftEstimator
from epicontrol.analysis.fit.unknowns import FitUnknown
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.surveillance.observed import ObservedSeries

_HALF_WIDTH = 1.959964
"""The half-width of a normal 95% interval, in standard deviations."""
_MOST_CORRECTIONS = 12
_CLOSE, _ACCEPTABLE = 0.01, 0.25
"""The mean squared misfits, in standard errors, at which a parameter draw is close enough, or acceptable.

The misfit is between the draw's prediction and what the linearised model gives for it.
"""
_INFORMED = 0.1
"""The user is told of an unknown if the data removed less than this share of its prior spread."""
_ASTRAY = 0.1
"""The user is warned if the fit misses a series' last week by more than this share, beyond chance."""


class DriftingFit:
    """A fit with drift or errors of reporting, run when it is made. `FinishedFit` explains its methods."""

    def __init__(self, setup: FitSetup, progress: Callable[[str], None]) -> None:
        self.setup, self._progress = setup, progress
        self._model = model = DriftingPrediction(setup)
        self._tracker = DriftEstimator(model)
        self._track = self._tracker(progress, _start_from_earlier_fit(model))
        self.curves = self._track.curves

    def prepare_simulation(self) -> tuple[SimulatedPrediction, list[float], dict[str, Any]]:
        prediction, levels = self._model.prepare_simulation(self._track.z)
        return (
            prediction.with_simulation_ending_today(self.setup.today, levels),
            levels,
            self._model.make_overrides(self._track.z),
        )

    def predict_series(self, observed: Sequence[ObservedSeries]) -> list[Array]:
        return self._model.simulate_series(self._track.z, observed)

    def _tabulate_all_unknowns(self) -> pd.DataFrame:
        """Tabulate the estimates and 95% intervals: constants first, then drifting parameters over time."""
        z, width = self._track.z, _HALF_WIDTH * np.linalg.norm(self._track.root, axis=1)
        ends = {"estimate": z, "lower": z - width, "upper": z + width}
        names = [each.name for each in self._model.unknowns]
        return pd.DataFrame(
            {"parameter": names} | {name: self._model.to_model_units(end) for name, end in ends.items()}
        )

    def _tabulate_drifting_parameters(self) -> pd.DataFrame:
        """Tabulate each drifting parameter's estimate and 95% interval, by time."""
        paths = self._tabulate_all_unknowns().iloc[len(self._model.constants) :].reset_index(drop=True)
        return tables.with_time_columns(self.setup, np.tile(self._model.knots, len(self._model.paths)), paths)

    def tabulate_estimates(self) -> pd.DataFrame:
        """Tabulate each estimate with its 95% interval. A drifting parameter is listed by its value today."""
        paths = self._tabulate_drifting_parameters()
        now = paths[paths["time"] == self.setup.today].loc[:, "parameter":]
        return pd.concat(
            [now, self._tabulate_all_unknowns().iloc[: len(self._model.constants)]], ignore_index=True
        )

    def make_further_tables(self, warnings: list[str]) -> dict[str, pd.DataFrame]:
        frames = {"fit_paths": self._tabulate_drifting_parameters()} if self._model.paths else {}
        frames["fit_forecast"] = tables.tabulate_forecasts(self.setup, self.forecast_series())
        draws = self._draw_from_posterior()
        if len(draws) < tables.DRAWS:
            warnings.append(
                f"Only {len(draws)} draws fit the data, as the model is far from linear over what they leave "
                "open. The intervals are a rough guide."
            )
        if draws:
            frames["fit_state"] = self._tabulate_state_today(draws)
        if draws and (self._model.paths or self.setup.prediction.parameters):
            frames["draws"] = pd.DataFrame([tables.format_draw(self._model.make_overrides(z)) for z in draws])
        return frames

    def _tabulate_state_today(self, draws: list[Array]) -> pd.DataFrame:
        """Tabulate the epidemic's estimated state today, with 95% intervals from the draws."""
        ends = pd.DataFrame(map(self._model.compute_state_today, draws)).quantile([0.025, 0.975])
        units = {each.name: each.unit for each in self.setup.system.series}
        rows = [
            (name, value, *ends[name], units.get(name, ""))
            for name, value in self._model.compute_state_today(self._track.z).items()
        ]
        return pd.DataFrame(rows, columns=["state", "estimate", "lower", "upper", "unit"])

    def _draw_from_posterior(self) -> list[Array]:
        """Draw sets of unknowns from the posterior, sorted by their forecasts, lowest first.

        The controls' past levels are held at their estimates. The posterior comes from a linearised model, so
        a draw may fit the data badly in the real one. `_correct_draw` adjusts each draw for that.
        """
        track = self._track
        levels = track.root[len(self.setup.prediction.parameters) : len(self.setup.unknowns)]
        root = track.root @ null_space(levels) if len(levels) else track.root
        gain = root @ (root.T @ track.slopes.T @ track.precision)
        mean = self._tracker.predict(track.z)[self._tracker.known]
        generator = np.random.default_rng(self.setup.scenario.settings.solver.seed)
        draws: list[tuple[float, Array]] = []
        for _ in range(3 * tables.DRAWS):
            move = root @ generator.standard_normal(root.shape[1])
            if corrected := self._correct_draw(track.z + move, mean + track.slopes @ move, gain):
                draws.append(corrected)
            self._progress(f"draw {len(draws)} of {tables.DRAWS}")
            if len(draws) == tables.DRAWS:
                break
        return [z for _, z in sorted(draws, key=lambda each: each[0])]

    def _correct_draw(self, z: Array, aim: Array, gain: Array) -> tuple[float, Array] | None:
        """Adjust a posterior draw z until the model predicts for it what the linearised model did, `aim`.

        Each Gauss-Newton step is `gain` times the remaining difference. Return the sum of the adjusted draw's
        log forecasts and that draw, or None if no step comes near enough.
        """
        known, least, best = self._tracker.known, _ACCEPTABLE, None
        for _ in range(_MOST_CORRECTIONS):
            predicted = self._tracker.predict(z)
            if not np.isfinite(predicted).all():
                break
            gap = aim - predicted[known]
            distance = gap @ self._track.precision @ gap / len(gap)
            if distance < least:
                least, best = distance, (float(predicted[~known].sum()), z)
            if distance < _CLOSE:
                break
            z = z + gain @ gap
        return best

    def list_notes_and_warnings(self) -> tuple[list[str], list[str]]:
        model, track, setup = self._model, self._track, self.setup
        notes = [
            f"{path.name} drifts by about "
            f"{abs(step * path.differentiate_value(z) / (path.to_model_units(z) or 1.0)):.1%} a week."
            for path, step, z in zip(
                model.paths, track.steps, model.split_constants_from_paths(track.z)[1][:, -1], strict=True
            )
        ]
        if model.paths:
            fades = any(setup.settings.get_prior(each.key).half_life for each in model.paths)
            notes.append(
                "A path is listed by its value today, and holds after the four weeks ahead"
                f"{', or fades if it has a half_life' if fades else ''}. It includes the effect of any "
                "measure that fit.periods does not give, so a plan's measures add to those."
            )
        constants, paths = model.split_constants_from_paths(track.informed)

        def describe_undetermined_unknowns(unknowns: list[FitUnknown], informed: Array) -> list[str]:
            # A parameter that was given a prior is meant to rest on it where the data are silent.
            return [
                f"The data say next to nothing about {each.name}, so its estimate is about the first guess."
                for each, share in zip(unknowns, informed, strict=True)
                if share < _INFORMED and not setup.settings.get_prior(each.key).spread
            ]

        # A drifting parameter that the data say little about gets a note and no warning, as it may serve only
        # to let the fit follow the data.
        notes += describe_undetermined_unknowns(model.paths, paths.max(axis=1, initial=0))
        warnings = describe_undetermined_unknowns(model.constants, constants)
        warnings += identifiability.warn_of_poorly_fitted_series(
            setup.prediction.observed, self.curves, [0.0] * len(self.curves)
        )
        for each, rows, curve in zip(
            setup.prediction.observed, self._tracker.series_rows, self.curves, strict=True
        ):
            is_outlier = track.outliers[rows][: len(curve)]
            if is_outlier.any():
                when = [setup.calendar.format_time(time) for time in each.times[is_outlier]]
                earlier = f" and {len(when) - 3} earlier rows" if len(when) > 3 else ""
                (warnings if is_outlier[-1] else notes).append(
                    f"{each.name} is far from its neighbours on {', '.join(when[-3:])}{earlier}, "
                    "which count for little in the fit."
                )
            recent = (each.times > each.times[-1] - setup.week) & ~is_outlier
            seen, fitted = (
                float(each.values[recent].sum()),
                float(each.allow_for_withheld(curve)[recent].sum()),
            )
            by_chance = 3 * ((seen or fitted) * recent.sum() * (each.observation.one_person or 0.0)) ** 0.5
            if abs(fitted - seen) > _ASTRAY * seen + by_chance:
                size = f"{abs(fitted / seen - 1):.0%}" if seen else "far"
                gap = f"{size} {'above' if fitted > seen else 'below'}"
                warnings.append(
                    f"The model is {gap} the last week of {each.name}, and a plan starts from the model. "
                    "Let more parameters drift."
                )
        return notes, warnings

    def forecast_series(self) -> list[Forecast]:
        forecasts, tracker = [], self._tracker
        parts = zip(
            self.setup.prediction.observed,
            self._model.series,
            tracker.reporting,
            tracker.series_rows,
            strict=True,
        )
        for observed, longer, reporting, rows in parts:
            ahead, times = rows[~reporting.known], longer.times[~reporting.known]
            forecasts.append(
                Forecast(
                    observed,
                    times,
                    self._track.forecast[ahead],
                    self._track.spread[ahead],
                    reporting.offset,
                )
            )
        return forecasts


def _start_from_earlier_fit(model: DriftingPrediction) -> Array | None:
    """Make a start for the search from the drifting parameters of the earlier fit in `fit.start`, if any.

    Values are matched by date where there is one, as the model's day 0 may have moved.
    """
    file, calendar = model.setup.settings.start, model.setup.calendar
    if file is None:
        return None
    try:
        table = pd.read_csv(BytesIO(file.content), dtype={"time": float, "estimate": float, "parameter": str})
        if "date" in table and calendar.start_date:
            table["time"] = [
                calendar.to_model_time(day.date(), "fit.start") for day in pd.to_datetime(table["date"])
            ]
        table = table[["time", "parameter", "estimate"]].dropna().sort_values("time")
    except (KeyError, ValueError):
        raise InputError(f"fit.start: {file.name} is not the fit_paths.csv of an earlier fit.") from None
    z = model.first.copy()
    for path, z_at_knots in zip(model.paths, model.split_constants_from_paths(z)[1], strict=True):
        rows = table[table["parameter"] == path.name]
        if len(rows):
            values = np.interp(model.knots, rows["time"], rows["estimate"])
            z_at_knots[:] = [replace(path, guess=value).first_guess for value in values.tolist()]
    return z
