"""One scenario under many parameter values, with its model read only once where that is possible."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.build import build_scenario_model
from epicontrol.declare.compile import compile_model
from epicontrol.declare.symbols import ParameterUseRecord, SymbolicNumber
from epicontrol.declare.system import SX, Array, System, VariedParameter, stack_column
from epicontrol.errors import InputError
from epicontrol.evaluate.numeric import BufferedFunction, evaluate_columns
from epicontrol.problem.plan import Plan
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator
from epicontrol.tables.series.timetable import TimeTable

Values = Mapping[str, Any]
"""Parameter values by name."""


@dataclass(frozen=True)
class ModelInstance:
    """The model at one set of parameter values: its plan, its simulator, and its no-intervention policy."""

    plan: Plan
    simulator: Simulator
    resting: Policy

    @classmethod
    def from_plan(cls, plan: Plan) -> "ModelInstance":
        return cls(plan, Simulator(plan.system), plan.make_resting_policy())

    def with_parameters(self, values: Array) -> "ModelInstance":
        """The same compiled model, with these values for its system's `parameters`."""
        simulator = self.simulator.with_parameters(values)
        return ModelInstance(replace(self.plan, system=simulator.system), simulator, self.resting)


class ModelFamily:
    """Gives a scenario's model for other values of the parameters `names`, without rebuilding if it can.

    Call it with values for any of them. They are symbols in one compiled model, as are the values of a table
    in time whose times stay the same. Where `build` branches on one, or hands it to NumPy or `math`, the
    model is built again instead, which gives the same answer more slowly.
    """

    def __init__(self, scenario: LoadedScenario, names: Any) -> None:
        self._scenario = scenario = load_scenario(scenario, {"uncertainty": None})
        given: dict[str, Any] = {name: scenario.settings.parameters.get(name) for name in names}
        self._shapes = {
            name: shape
            for name, value in given.items()
            if (shape := _make_parameter_shape_key(value)) is not None
        }
        self._compiled: ModelInstance | None = None
        # Any failure of the symbolic build is ignored, because a plain build then either works or gives the
        # user the real error.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self._shapes:
                self._compile_with_symbols()

    @property
    def shared_plan(self) -> Plan | None:
        """The plan in which the varied parameters are symbols, or None if each value needs its own build."""
        return self._compiled.plan if self._compiled else None

    def __call__(self, values: Values) -> ModelInstance:
        scenario = self._scenario.with_parameters(values)
        if self._compiled is not None and (member := self._reuse_compiled_model(self._compiled, scenario)):
            return member
        return ModelInstance.from_plan(prepare_problem(scenario).plan)

    def _flatten_parameters(self, scenario: LoadedScenario) -> Array:
        """The numbers of the varied parameters in this scenario, as one vector."""
        return np.array([each.value for each in list_parameter_numbers(scenario, self._shapes)])

    def _compile_with_symbols(self) -> None:
        """Build the model with symbols for the varied parameters, and keep it if a plain build agrees."""
        plan, self._conditions = build_with_symbols(self._scenario, list(self._shapes))
        if plan is not None and self._agrees_with_plain_build(compiled := ModelInstance.from_plan(plan)):
            self._compiled = compiled

    def _reuse_compiled_model(
        self, compiled: ModelInstance, scenario: LoadedScenario
    ) -> ModelInstance | None:
        """The compiled model with this scenario's parameter values, or None if they need a new build."""
        wanted, usual = scenario.settings.parameters, self._scenario.settings.parameters
        for name, value in wanted.items():
            differs = (
                _make_parameter_shape_key(value) != self._shapes[name]
                if name in self._shapes
                else value != usual.get(name)
            )
            if differs:
                return None
        values = self._flatten_parameters(scenario)
        return compiled.with_parameters(values) if self._conditions(values)[0].all() else None

    def _agrees_with_plain_build(self, compiled: ModelInstance) -> bool:
        """Whether the symbolic model matches a plain build when each varied parameter is moved a little."""
        values = self._flatten_parameters(self._scenario)
        for direction in (-1, 1):
            moves = direction * np.random.default_rng(0).uniform(0.002, 0.004, len(values))
            numbers = iter((values + moves * np.where(values == 0, -1, values)).tolist())
            with suppress(InputError):
                usual = self._scenario.settings.parameters
                scenario = self._scenario.with_parameters(
                    {name: _fill_template_with_numbers(usual[name], numbers) for name in self._shapes}
                )
                member = self._reuse_compiled_model(compiled, scenario)
                return member is not None and _are_plans_equivalent(
                    member.plan, prepare_problem(scenario).plan
                )
        return False


def list_parameter_numbers(scenario: LoadedScenario, names: Iterable[str]) -> tuple[VariedParameter, ...]:
    """Each single number within these parameters, in order. A table over time gives its values."""
    given = {name: scenario.settings.parameters[name] for name in names}
    return tuple(
        VariedParameter(name, number)
        for name, value in given.items()
        for number in np.ravel(getattr(value, "values", value)).tolist()
    )


def build_with_symbols(
    scenario: LoadedScenario, names: Sequence[str]
) -> tuple[Plan | None, BufferedFunction]:
    """Build the scenario's plan with the named parameters as symbols, so that their values can change.

    Returns the plan and a function of the parameters' values. The function's outputs are all true for values
    at which the model's `build` would take the same `if` branches, so that the plan still holds. The plan is
    None if `build` turned a symbol into a plain number, as `float()` does. The caller must check that the
    plan agrees with a build from plain numbers.
    """
    parameters = list_parameter_numbers(scenario, names)
    values = np.array([each.value for each in parameters])
    settings, trace, symbols = scenario.settings, ParameterUseRecord(), ca.SX.sym("parameter", len(values))
    pairs = zip(values, ca.vertsplit(symbols), strict=False)
    numbers = (SymbolicNumber(value, symbol, trace) for value, symbol in pairs)
    traced = {name: _fill_template_with_numbers(settings.parameters[name], numbers) for name in names}
    tables = {name: traced.pop(name) for name in names if isinstance(traced[name], TimeTable)}
    scenario = _perturb_time_series(scenario, list(tables))
    model = build_scenario_model(scenario, traced)
    conditions = [1]
    if not trace.lost:
        given = scenario.settings.parameters
        system = compile_model(model, settings.controls, given, unedited=True, symbols=(symbols, values))
        conditions += trace.conditions
    holding = BufferedFunction(ca.Function("conditions", [symbols], [ca.densify(stack_column(conditions))]))
    if trace.lost:
        return None, holding
    for name, table in tables.items():
        if (row := find_signal_row(system, given[name].with_time_unit(system.time_unit))) is not None:
            system = system.with_substitutions(
                [system.w[row]], [_express_interpolation(table.with_time_unit(system.time_unit), system)]
            )
    system = replace(system, declaration=None, theta=ca.vertcat(system.theta, symbols), parameters=parameters)
    return make_plan(system, settings.controls, settings.start_date), holding


def _perturb_time_series(scenario: LoadedScenario, names: Sequence[str]) -> LoadedScenario:
    """Copy the scenario with the named time-series parameters perturbed at random, by up to a millionth.

    The compiler merges time series that are multiples of each other into one input. The perturbation keeps
    them apart, so that each can later be replaced by its own symbols.
    """
    tables, generator = {}, np.random.default_rng(0)
    for name in names:
        table = scenario.settings.parameters[name]
        values = np.array(table.values)
        values = np.where(values == 0, 1e-9, values) * (1 - 1e-6 * generator.random(len(values)))
        tables[name] = replace(table, values=tuple(values.tolist()))
    settings = scenario.settings.model_copy(update={"parameters": scenario.settings.parameters | tables})
    return replace(scenario, settings=settings)


def find_signal_row(system: System, table: TimeTable) -> int | None:
    """The index of a time series among the system's time-varying inputs, `signals`, or None if absent."""
    return next((row for row, signal in enumerate(system.signals) if signal == table), None)


def _express_interpolation(table: TimeTable, system: System) -> SX:
    """Express the linear interpolation of a time series with symbolic values, as a function of time.

    The caller leaves the numeric series in `system.signals`, so that time grids still include its points.
    """
    values, time = [getattr(value, "expression", value) for value in table.values], system.w[0]
    pieces = zip(pairwise(table.times), pairwise(values), strict=True)
    return values[0] + sum(
        (last - first) / (end - start) * (ca.fmin(ca.fmax(time, start), end) - start)
        for (start, end), (first, last) in pieces
    )


def _make_parameter_shape_key(value: Any) -> Any:
    """A key that two values of a parameter must share for the same compiled model to work for both.

    It is the shape of a float or an array of floats, or the times of an interpolated time series. It is None
    for a value that cannot be made symbolic, such as an integer or a step function.
    """
    if isinstance(value, TimeTable):
        return None if value.steps else ("lines", value.times, value.time_unit)
    return np.shape(value) if _is_all_floats(value) else None


def _is_all_floats(value: Any) -> bool:
    return all(map(_is_all_floats, value)) if isinstance(value, tuple) else type(value) is float


def _fill_template_with_numbers(template: Any, numbers: Any) -> Any:
    """A number, tuple or table shaped like `template`, with its entries taken in turn from `numbers`."""
    if isinstance(template, TimeTable):
        return replace(template, values=_fill_template_with_numbers(template.values, numbers))
    return (
        tuple(_fill_template_with_numbers(each, numbers) for each in template)
        if isinstance(template, tuple)
        else next(numbers)
    )


def _are_plans_equivalent(one: Plan, other: Plan) -> bool:
    """Whether two plans have the same structure and bounds, and their equations agree at random points."""

    def describe_structure(system: System) -> Any:
        weights = [(each.name, each.weight, each.peak) for each in (*system.costs, *system.measures)]
        limits = [(each.name, each.at, each.equality) for each in system.limits]
        people = system.persons, system.group_sizes, [each.unit for each in system.series]
        return (
            system.horizon,
            system.step,
            system.states,
            system.channels,
            system.statics,
            weights,
            limits,
            system.prices,
            people,
        )

    def evaluate_at_random_points(plan: Plan) -> list[Array]:
        system, generator = plan.system, np.random.default_rng(0)
        times = np.linspace(system.start, system.horizon, 101)
        values = [each.value for each in (*system.costs, *system.measures)]
        values += [each.value for each in system.series]
        function = system.make_exact_function(
            stack_column(
                [system.initial, system.dynamics, system.lower, system.upper, *system.sides, *values]
            )
        )
        point = [generator.random((each.numel(), 101)) for each in system.symbols[:3]]
        point[0] *= 10.0 ** generator.uniform(-8, 8, 101)
        outputs = evaluate_columns(
            function, *point, system.evaluate_signals(times, times), system.theta_values
        )
        return [*outputs, plan.edges, plan.lower, plan.upper, plan.idle]

    return describe_structure(one.system) == describe_structure(other.system) and all(
        first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)
        for first, second in zip(
            evaluate_at_random_points(one), evaluate_at_random_points(other), strict=True
        )
    )
