"""Fit parameters that hold for all time, by weighted least squares."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.fit import identifiability, noise, tables
from epicontrol.analysis.fit.estimator import Estimate, Estimator, Predict
from epicontrol.analysis.fit.grid import GridPrediction
from epicontrol.analysis.fit.prediction import SimulatedPrediction, with_end_time
from epicontrol.analysis.fit.setup import WEEKS_AHEAD, FitSetup, round_up_to_step
from epicontrol.analysis.fit.surrogate import SurrogateBuilder
from epicontrol.analysis.fit.tables import Forecast
from epicontrol.declare.system import Array
from epicontrol.errors import EpicontrolError, InputError, SolveError
from epicontrol.surveillance.observed import ObservedSeries

_MANY_STATES = 200
"""A model with more states takes too long to build for each trial value, so an approximation is tried."""
_AGREEMENT, _MOST_REBUILDS = 1e-4, 5


class ConstantFit:
    """A fit of parameters that hold for all time, run when it is made. `FinishedFit` explains its methods."""

    def __init__(self, setup: FitSetup, progress: Callable[[str], None]) -> None:
        self.setup = setup
        large = not setup.prediction.shared_plan and len(setup.system.states) > _MANY_STATES
        estimate = self._estimate_with_surrogate(progress) if large else None
        self.estimate = estimate or self._make_estimator(
            setup.prediction, self._make_fixed_step_prediction()
        )(progress)
        self.curves = setup.prediction(setup.to_model_units(self.estimate.z))

    def predict_series(self, observed: Sequence[ObservedSeries]) -> list[Array]:
        return self.setup.prediction.with_observed(observed)(self.setup.to_model_units(self.estimate.z))

    def _predict_end_to_end(self, prediction: SimulatedPrediction, z: Array) -> Array | None:
        """Predict all the series end to end, with totals as increments, or None if simulation fails."""
        try:
            curves = prediction(self.setup.to_model_units(z))
        except (EpicontrolError, ArithmeticError):
            return None
        pairs = zip(prediction.observed, curves, strict=True)
        predicted = np.concatenate(
            [each.allow_for_withheld(each.difference_if_cumulative(curve)) for each, curve in pairs]
        )
        return predicted if np.isfinite(predicted).all() else None

    def _make_fixed_step_prediction(self) -> Predict | None:
        """Make a quick prediction in steps of half a day, if one compiled model serves all trial values."""
        setup = self.setup
        # With one unknown, the search needs too few derivatives to repay compiling a fixed-step model.
        if len(setup.unknowns) == 1 or (plan := setup.prediction.shared_plan) is None:
            return None
        span = np.array([setup.system.start, setup.today])
        grid = GridPrediction(setup, plan, setup.prediction.observed, setup.week / 14, span)

        def predict_on_grid(z: Array) -> Array | None:
            with np.errstate(all="ignore"):
                pairs = zip(setup.prediction.observed, grid(np.array(setup.to_model_units(z))), strict=True)
                predicted_values = np.concatenate([each.allow_for_withheld(curve) for each, curve in pairs])
            return predicted_values if np.isfinite(predicted_values).all() else None

        return predict_on_grid

    def _make_estimator(
        self, prediction: SimulatedPrediction, predict_roughly: Predict | None = None
    ) -> Estimator:
        return Estimator(
            lambda z: self._predict_end_to_end(prediction, z),
            [noise.FittedValues.from_series(each) for each in prediction.observed],
            self.setup.first_guess,
            *self.setup.search_bounds,
            predict_roughly,
        )

    def _estimate_with_surrogate(self, progress: Callable[[str], None]) -> Estimate | None:
        """Estimate with a model that is linearised in the parameters, rebuilding it at each new estimate.

        Return None unless it comes to agree with a plain build of the model.
        """
        prediction, z = self.setup.prediction, self.setup.first_guess
        surrogate = SurrogateBuilder(prediction.scenario, prediction)
        for done in range(_MOST_REBUILDS):
            try:
                quick = prediction.with_surrogate(
                    surrogate.linearise_around(prediction.make_overrides(self.setup.to_model_units(z)))
                )
            except InputError:
                return None
            estimate = self._make_estimator(quick)(progress, z if done else None)
            z = estimate.z
            rough, exact = self._predict_end_to_end(quick, z), self._predict_end_to_end(prediction, z)
            if rough is None or exact is None:
                return None
            if np.allclose(rough, exact, _AGREEMENT, 1e-3 * _AGREEMENT * np.abs(exact).max()):
                return estimate
        return None

    def prepare_simulation(self) -> tuple[SimulatedPrediction, list[float], dict[str, Any]]:
        return self.setup.prediction, self.setup.to_model_units(self.estimate.z), {}

    def tabulate_estimates(self) -> pd.DataFrame:
        return tables.tabulate_intervals(self.setup, self.estimate)

    def make_further_tables(self, warnings: list[str]) -> dict[str, pd.DataFrame]:
        return (
            {"draws": tables.draw_parameters(self.setup, self.estimate)}
            if self.setup.prediction.parameters
            else {}
        )

    def list_notes_and_warnings(self) -> tuple[list[str], list[str]]:
        return [], [
            *identifiability.warn_of_unidentified_unknowns(self.setup.unknowns, self.estimate),
            *identifiability.warn_of_poorly_fitted_series(
                self.setup.prediction.observed, self.curves, self.estimate.autocorrelations
            ),
        ]

    def forecast_series(self) -> list[Forecast]:
        """Forecast each series for the weeks ahead, with the controls at today's levels.

        The spread adds the estimate's uncertainty, by the delta method, to the noise seen in the residuals.
        """
        setup, z, scenario = self.setup, self.estimate.z, self.setup.prediction.scenario
        end = round_up_to_step(setup.system, setup.today + WEEKS_AHEAD * setup.week)
        if scenario.horizon is not None and end > scenario.horizon:
            scenario = with_end_time(
                scenario, setup.prediction.get_model(setup.to_model_units(z)).simulator.system, end
            )
        series = [
            each.with_forecast_times(setup.list_forecast_times(each)) for each in setup.prediction.observed
        ]
        spells = [replace(each, end=end) if each.ongoing else each for each in setup.prediction.spells]
        prediction = SimulatedPrediction(scenario, setup.prediction.parameters, spells, series)
        if prediction.get_model(setup.to_model_units(z)).simulator.system.until < end - 1e-9:
            raise SolveError("the model's time ends within four weeks. Use p.horizon in its build().")
        if (mean := self._predict_end_to_end(prediction, z)) is None:
            raise SolveError("the model cannot be simulated in the weeks ahead.")
        slopes = np.zeros((len(mean), len(z)))
        for index, step in enumerate(np.diag(np.where(z + 1e-4 > setup.search_bounds[1], -1e-4, 1e-4))):
            if (moved := self._predict_end_to_end(prediction, z + step)) is not None:
                slopes[:, index] = (moved - mean) / step[index]
        variances = np.sum(slopes @ self.estimate.covariance * slopes, axis=1)
        forecasts, ends = [], np.cumsum([len(each.times) for each in series])[:-1]
        parts = zip(
            setup.prediction.observed, series, np.split(mean, ends), np.split(variances, ends), strict=True
        )
        for observed, longer, means, mean_variances in parts:
            data, count = observed.difference_if_cumulative(observed.values), len(observed.times)
            floor = noise.find_resolution(observed)
            sizes = np.abs(means) + floor
            exact = ~observed.is_withheld if not observed.is_withheld.all() else observed.is_withheld
            squares = (means[:count] - data)[exact] ** 2
            errors = noise.estimate_variances(sizes[:count][exact], squares, sizes[count:])
            spread = np.sqrt(mean_variances[count:] + errors) / sizes[count:]
            forecasts.append(Forecast(observed, longer.times[count:], np.log(sizes[count:]), spread, floor))
        return forecasts
