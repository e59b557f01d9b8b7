"""Make one compiled model serve all of a fit's trial values, by linearising it where that is needed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.declare.combine import find_system_mismatch
from epicontrol.declare.system import System, stack_column
from epicontrol.errors import InputError
from epicontrol.problem.family import ModelFamily, build_with_symbols, list_parameter_numbers
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.scenario import LoadedScenario, load_scenario

_NUDGE = 1e-3
"""The relative step in a parameter between the two builds from which the model is linearised."""


class FitKeyError(InputError):
    """A mistake whose message already names the key of `[fit]` that is at fault."""


class SurrogateBuilder:
    """Makes approximate models in which the fitted parameters are symbols, to avoid a build per trial.

    Some parameters cannot be symbols, because the model's `build` function needs them as plain numbers. The
    equations are linearised in each of those, by a finite difference between two builds. The approximation is
    exact only at the values that it was built around, so callers must check it at their estimate, and
    linearise again if need be.
    """

    def __init__(self, scenario: LoadedScenario, prediction: SimulatedPrediction) -> None:
        self._scenario = scenario
        self._names = list(dict.fromkeys(each.key for each in prediction.parameters))
        self._traced = [
            name
            for name in self._names
            if prediction.shared_plan or ModelFamily(scenario, [name]).shared_plan
        ]

    def linearise_around(self, overrides: Mapping[str, Any]) -> Plan:
        """Build the approximate model so that it is exact at the parameter values in `overrides`."""
        scenario = load_scenario(self._scenario, overrides)
        values = {name: scenario.settings.parameters[name] for name in self._names}
        plan = self._build_plan(values)
        system = plan.system
        parameter_rows = system.parameter_rows
        traced, symbols = iter(parameter_rows), []
        blend = base = _stack_equations(system)
        for name, value in values.items():
            for entry, number in enumerate(np.ravel(value).tolist()):
                if name in self._traced:
                    symbols.append(system.theta[next(traced)])
                    continue
                symbols.append(ca.SX.sym(name))
                step, other = self._build_nudged_system(values, name, entry)
                if find_system_mismatch(system, other, states=True) or not _have_same_time_varying_inputs(
                    system, other
                ):
                    raise FitKeyError(
                        f"fit.parameters: {name} changes the form of the model, not its numbers."
                    )
                theta = ca.SX(ca.DM(other.theta_values))
                for row in parameter_rows:
                    theta[row] = system.theta[row]
                moved = other.make_exact_function(_stack_equations(other))(*system.symbols[:4], theta)
                blend = blend + (symbols[-1] - number) / step * (moved - base)
        size, blend = len(system.states), ca.cse(blend)
        system = replace(
            system,
            theta=stack_column([*(system.theta[row] for row in range(len(system.prices))), *symbols]),
            parameters=list_parameter_numbers(scenario, self._names),
            initial=blend[:size],
            dynamics=blend[size : 2 * size],
            series=tuple(
                replace(one, value=blend[2 * size + place]) for place, one in enumerate(system.series)
            ),
            declaration=None,
        )
        return replace(plan, system=system)

    def _build_plan(self, values: Mapping[str, Any]) -> Plan:
        """Build the model at these values, keeping as symbols the parameters that `build` accepts as such."""
        scenario = self._scenario.with_parameters(values)
        if not self._traced:
            return prepare_problem(scenario).plan
        plan = build_with_symbols(scenario, self._traced)[0]
        if plan is None:
            raise FitKeyError(f"fit.parameters: {', '.join(self._traced)} cannot be fitted together.")
        return plan

    def _build_nudged_system(self, values: Mapping[str, Any], name: str, entry: int) -> tuple[float, System]:
        """Build the model with one number of a parameter moved slightly, and return the step and the model.

        The step is towards zero if the parameter's range allows.
        """
        numbers = np.array(values[name], dtype=float)
        step = -_NUDGE * (numbers.flat[entry] or -1.0)

        def build_with_shifted_parameter(step: float) -> tuple[float, System]:
            moved = numbers.copy()
            moved.flat[entry] += step
            return step, self._build_plan({**values, name: moved.tolist()}).system

        try:
            return build_with_shifted_parameter(step)
        except InputError:
            return build_with_shifted_parameter(-step)


def _stack_equations(system: System) -> Any:
    """Stack a model's initial state, dynamics and reported series into one column of expressions."""
    return stack_column([system.initial, system.dynamics, *(each.value for each in system.series)])


def _have_same_time_varying_inputs(system: System, other: System) -> bool:
    """Whether two models have the same time-varying inputs, at 101 times up to the horizon."""
    times = np.linspace(system.start, system.horizon, 101)
    first, second = (each.evaluate_signals(times, times) for each in (system, other))
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 0)
