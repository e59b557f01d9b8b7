"""Read a model's cost parts, measures, caps and series."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from epicontrol.declare.constraints import single_time
from epicontrol.declare.context import Context, blaming
from epicontrol.declare.marks import CapMark, QuantityMark
from epicontrol.declare.system import SX, Cap, Price, Quantity, Series, column
from epicontrol.declare.variables import Variables
from epicontrol.declare.walker import UnsupportedError
from epicontrol.errors import InputError

PEOPLE_UNITS = ("share", "people")


class Units:
    """Each component's unit, where "share" and "people" both mean the unit of the model's compartments."""

    def __init__(self, context: Context, people_unit: str) -> None:
        self.marks, self.people_unit = context.marks, people_unit
        self.loads = {mark.load.name for mark in self.marks.caps}

    def normal(self, unit: str) -> str:
        return self.people_unit if unit in PEOPLE_UNITS and self.people_unit else unit

    def of(self, name: str) -> str:
        counts_people = name in self.marks.compartments or name in self.loads
        return self.normal(self.marks.units.get(name, self.people_unit if counts_people else ""))


def cap_name(mark: CapMark, parameters: Mapping[str, Any]) -> str:
    if mark.name:
        return mark.name
    if getattr(mark.limit, "ctype", None) is pyo.Param and mark.limit.parent_block() is not None:
        return mark.limit.name
    # The very object that the scenario passed in tells which parameter set the limit.
    matches = [name for name, value in parameters.items() if value is mark.limit]
    return matches[0] if len(matches) == 1 else f"{mark.load.name}_cap"


def price_symbols(context: Context, names: list[str]) -> list[SX]:
    """A symbol for each cap's value. It stands for the model's own Param of that name, if there is one."""
    if len(set(names)) < len(names):
        raise InputError(f"two caps have the same name, among {', '.join(names)}. Give cap() a `name`.")
    symbols = [ca.SX.sym(name) for name in names]
    for name, symbol in zip(names, symbols, strict=True):
        if (parameter := _own_parameter(context, name)) is not None:
            context.walker.known[id(parameter)] = symbol
    return symbols


def _own_parameter(context: Context, name: str) -> Any:
    found = context.model.component(name)
    scalar = found is not None and found.ctype is pyo.Param and not found.is_indexed()
    return found if scalar and found.mutable else None


def read_cap(
    context: Context, mark: CapMark, name: str, key: str, symbol: SX, unit: str
) -> tuple[Cap, Price]:
    with blaming(f"cap {name}"):
        if id(mark.load) not in context.timed:
            raise UnsupportedError(f"its load {mark.load.name} is not indexed by time")
        load, bound = context.term(mark.load), context.term(mark.limit)
    parameter = _own_parameter(context, name)
    if parameter is not None and ca.depends_on(bound, symbol):
        price = Price(key, "all", float(pyo.value(parameter)), unit)
    elif bound.is_constant():
        price, bound = Price(key, "all", float(bound), unit), symbol
    else:
        price, bound = Price(key, "all", 1.0, "multiple of the limit"), symbol * bound
    return Cap(key, mark.load.name, load, bound, mark.hard), price


def read_quantity(context: Context, mark: QuantityMark, units: Units) -> Quantity:
    with blaming(mark.name):
        value = context.term(mark.term)
    if mark.kind == "running":
        if mark.discount:
            value = value * ca.exp(-mark.discount * (context.walker.time_symbol - context.start))
        value = context.integral(value)
    return Quantity(mark.name, value, mark.kind == "peak", mark.weight, units.normal(mark.unit))


def read_objective(context: Context, variables: Variables) -> tuple[list[Quantity], float]:
    """A plain Pyomo Objective, as one more part of the cost, and its sign."""
    objectives = list(context.model.component_data_objects(pyo.Objective, active=True))
    if not objectives:
        return [], 1.0
    objective = objectives[-1]
    maximise = objective.sense == pyo.maximize
    with blaming(objective.name):
        if len(objectives) > 1:
            raise UnsupportedError(f"{objectives[0].name} is active too. Keep one Objective")
        if maximise and context.marks.costs:
            raise UnsupportedError("it is maximised, but is added to costs that are minimised")
        (value,), time = single_time(context, variables, [objective.expr])
        if time != context.horizon:
            raise UnsupportedError(f"it uses the state at time {time:g}. Use an integral or the final time")
    return [Quantity(objective.name, value)], -1.0 if maximise else 1.0


def read_series(context: Context, variables: Variables, units: Units) -> list[Series]:
    """Every state, other variable and named expression, summed over cohorts. A leading _ hides one."""
    marks, series = context.marks, []
    states = {state.name for state in variables.states}
    for name in marks.compartments:
        if name not in states:
            raise InputError(f"{name}: people() takes states, which are Vars with a DerivativeVar.")
    hidden = {channel.name for channel in variables.channels} - units.loads
    for timed in context.of_type(pyo.Var, DerivativeVar, pyo.Expression):
        name = timed.component.name
        if timed.kind is DerivativeVar and name not in states | units.loads:
            continue
        if name in hidden or (
            timed.component.local_name.startswith("_") and name not in units.loads | states
        ):
            continue
        members: dict[str, list[Any]] = {}
        for key, group in zip(timed.keys, timed.groups(marks.cohorts), strict=True):
            if timed.index(key, context.probe) in timed.component._data:
                members.setdefault(group, []).append(context.value(timed, key))
        roles = {"dead": marks.dead, "infected": marks.infected, "compartment": marks.compartments}
        role = next((role for role, names in {**roles, "state": states}.items() if name in names), "derived")
        series += [
            Series(name, group, ca.sum1(column(values)), units.of(name), label_of(timed.component), role)
            for group, values in members.items()
        ]
    return series


def label_of(component: Any) -> str:
    return component.doc or component.local_name.replace("_", " ").strip()
