"""One scenario under many parameter values, with its model read only once where that is possible."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.build import build_with
from epicontrol.declare.compile import compile_model
from epicontrol.declare.symbols import Symbol, Trace
from epicontrol.declare.system import SX, Array, System, Varied, column
from epicontrol.errors import InputError
from epicontrol.evaluate.numeric import Bound, over_columns
from epicontrol.problem.plan import Plan
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import prepare
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator
from epicontrol.tables.series.timetable import TimeTable

Values = Mapping[str, Any]
"""Parameters by name."""


@dataclass(frozen=True)
class Member:
    plan: Plan
    simulator: Simulator
    resting: Policy

    @classmethod
    def of(cls, plan: Plan) -> "Member":
        return cls(plan, Simulator(plan.system), plan.resting())

    def with_parameters(self, values: Array) -> "Member":
        """The same compiled model, with these values for its system's `parameters`."""
        simulator = self.simulator.with_parameters(values)
        return Member(replace(self.plan, system=simulator.system), simulator, self.resting)


class Family:
    """Call it with values for any of `names`.

    They are symbols in one compiled model, as are the values of a table in time whose times stay the same.
    Where `build` branches on one, or hands it to NumPy or `math`, the model is built again instead, which
    gives the same answer more slowly.
    """

    def __init__(self, scenario: LoadedScenario, names: Any) -> None:
        self._scenario = scenario = load_scenario(scenario, {"uncertainty": None})
        given: dict[str, Any] = {name: scenario.settings.parameters.get(name) for name in names}
        self._shapes = {name: shape for name, value in given.items() if (shape := _shape(value)) is not None}
        self._compiled: Member | None = None
        # Whatever goes wrong with symbols, a plain build either works or gives the user's own error.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self._shapes:
                self._compile()

    @property
    def shared_plan(self) -> Plan | None:
        """The one compiled model, whose system lists the `parameters`. None if each value needs a build."""
        return self._compiled.plan if self._compiled else None

    def __call__(self, values: Values) -> Member:
        scenario = self._scenario.with_parameters(values)
        if self._compiled is not None and (member := self._numbered(self._compiled, scenario)):
            return member
        return Member.of(prepare(scenario).plan)

    def _vector(self, scenario: LoadedScenario) -> Array:
        return np.array([each.value for each in list_numbers(scenario, self._shapes)])

    def _compile(self) -> None:
        plan, self._conditions = with_symbols(self._scenario, list(self._shapes))
        if plan is not None and self._confirmed(compiled := Member.of(plan)):
            self._compiled = compiled

    def _numbered(self, compiled: Member, scenario: LoadedScenario) -> Member | None:
        """The compiled model with this scenario's numbers, if they lead to the same model."""
        wanted, usual = scenario.settings.parameters, self._scenario.settings.parameters
        for name, value in wanted.items():
            differs = (
                _shape(value) != self._shapes[name] if name in self._shapes else value != usual.get(name)
            )
            if differs:
                return None
        values = self._vector(scenario)
        return compiled.with_parameters(values) if self._conditions(values)[0].all() else None

    def _confirmed(self, compiled: Member) -> bool:
        """Whether it agrees with a plain build when every parameter has moved, each by its own amount."""
        values = self._vector(self._scenario)
        for direction in (-1, 1):
            moves = direction * np.random.default_rng(0).uniform(0.002, 0.004, len(values))
            numbers = iter((values + moves * np.where(values == 0, -1, values)).tolist())
            with suppress(InputError):
                usual = self._scenario.settings.parameters
                scenario = self._scenario.with_parameters(
                    {name: _like(usual[name], numbers) for name in self._shapes}
                )
                member = self._numbered(compiled, scenario)
                return member is not None and _same(member.plan, prepare(scenario).plan)
        return False


def list_numbers(scenario: LoadedScenario, names: Iterable[str]) -> tuple[Varied, ...]:
    """Each number of these parameters, in order. Of a table in time, they are its values."""
    given = {name: scenario.settings.parameters[name] for name in names}
    return tuple(
        Varied(name, number)
        for name, value in given.items()
        for number in np.ravel(getattr(value, "values", value)).tolist()
    )


def with_symbols(scenario: LoadedScenario, names: Sequence[str]) -> tuple[Plan | None, Bound]:
    """The plan whose system has these as its `parameters`, and the conditions on their values.

    There is no plan if `build` made a plain number of one. Nothing here confirms the reading.
    """
    parameters = list_numbers(scenario, names)
    values = np.array([each.value for each in parameters])
    settings, trace, symbols = scenario.settings, Trace(), ca.SX.sym("parameter", len(values))
    pairs = zip(values, ca.vertsplit(symbols), strict=False)
    numbers = (Symbol(value, symbol, trace) for value, symbol in pairs)
    traced = {name: _like(settings.parameters[name], numbers) for name in names}
    tables = {name: traced.pop(name) for name in names if isinstance(traced[name], TimeTable)}
    scenario = told_apart(scenario, list(tables))
    model = build_with(scenario, traced)
    conditions = [1]
    if not trace.lost:
        given = scenario.settings.parameters
        system = compile_model(model, settings.controls, given, unedited=True, symbols=(symbols, values))
        conditions += trace.conditions
    holding = Bound(ca.Function("conditions", [symbols], [ca.densify(column(conditions))]))
    if trace.lost:
        return None, holding
    for name, table in tables.items():
        if (row := signal_of(system, given[name].in_unit(system.time_unit))) is not None:
            system = system.substituted([system.w[row]], [_in_time(table.in_unit(system.time_unit), system)])
    system = replace(system, declaration=None, theta=ca.vertcat(system.theta, symbols), parameters=parameters)
    return make_plan(system, settings.controls, settings.start_date), holding


def told_apart(scenario: LoadedScenario, names: Sequence[str]) -> LoadedScenario:
    """Tables that are multiples of each other share a signal, so these get slightly different values."""
    tables, generator = {}, np.random.default_rng(0)
    for name in names:
        table = scenario.settings.parameters[name]
        values = np.array(table.values)
        values = np.where(values == 0, 1e-9, values) * (1 - 1e-6 * generator.random(len(values)))
        tables[name] = replace(table, values=tuple(values.tolist()))
    settings = scenario.settings.model_copy(update={"parameters": scenario.settings.parameters | tables})
    return replace(scenario, settings=settings)


def signal_of(system: System, table: TimeTable) -> int | None:
    """The table's row among the signals, unless no equation uses it."""
    return next((row for row, signal in enumerate(system.signals) if signal == table), None)


def _in_time(table: TimeTable, system: System) -> SX:
    """A table of symbols as an expression. The table's own signal stays, to mark where it bends."""
    values, time = [getattr(value, "expression", value) for value in table.values], system.w[0]
    pieces = zip(pairwise(table.times), pairwise(values), strict=True)
    return values[0] + sum(
        (last - first) / (end - start) * (ca.fmin(ca.fmax(time, start), end) - start)
        for (start, end), (first, last) in pieces
    )


def _shape(value: Any) -> Any:
    """What must stay the same for one compiled model to serve; None if no symbol can stand for the value."""
    if isinstance(value, TimeTable):
        return None if value.steps else ("lines", value.times, value.time_unit)
    return np.shape(value) if _is_real(value) else None


def _is_real(value: Any) -> bool:
    return all(map(_is_real, value)) if isinstance(value, tuple) else type(value) is float


def _like(template: Any, numbers: Any) -> Any:
    if isinstance(template, TimeTable):
        return replace(template, values=_like(template.values, numbers))
    return tuple(_like(each, numbers) for each in template) if isinstance(template, tuple) else next(numbers)


def _same(one: Plan, other: Plan) -> bool:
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

    def sample_equations(plan: Plan) -> list[Array]:
        system, generator = plan.system, np.random.default_rng(0)
        times = np.linspace(system.start, system.horizon, 101)
        values = [each.value for each in (*system.costs, *system.measures)]
        values += [each.value for each in system.series]
        function = system.exact(
            column([system.initial, system.dynamics, system.lower, system.upper, *system.sides, *values])
        )
        point = [generator.random((each.numel(), 101)) for each in system.symbols[:3]]
        point[0] *= 10.0 ** generator.uniform(-8, 8, 101)
        outputs = over_columns(function, *point, system.signal_values(times, times), system.theta_values)
        return [*outputs, plan.edges, plan.lower, plan.upper, plan.idle]

    return describe_structure(one.system) == describe_structure(other.system) and all(
        first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)
        for first, second in zip(sample_equations(one), sample_equations(other), strict=True)
    )
