"""Read a model's cost parts, measures, caps and series."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from epicontrol.declare.constraints import translate_point_expressions
from epicontrol.declare.context import ReadingContext
from epicontrol.declare.marks import CapMark, QuantityMark, is_rule
from epicontrol.declare.pyomo_internals import get_entries
from epicontrol.declare.refusals import UnsupportedError, blame_component
from epicontrol.declare.system import (
    SX,
    Cap,
    Flow,
    OutputSeries,
    PricedLimit,
    Quantity,
    State,
    System,
    stack_column,
)
from epicontrol.declare.variables import ModelVariables
from epicontrol.errors import InputError
from epicontrol.evaluate.scalars import as_sx
from epicontrol.tables.series.timetable import TimeTable

PEOPLE_UNITS = ("share", "people")


class ComponentUnits:
    """Looks up each component's unit. "share" and "people" both mean the unit of the model's compartments."""

    def __init__(self, context: ReadingContext, people_unit: str) -> None:
        self.marks, self.people_unit = context.marks, people_unit
        self.flows = dict.fromkeys(self.marks.flows, f"{people_unit} per {context.time_unit}".strip())
        self.loads = {name_load_series(context, mark) for mark in self.marks.caps}

    def resolve_people_unit(self, unit: str) -> str:
        """The unit, with "share" or "people" replaced by the one that the model's compartments are in."""
        return self.people_unit if unit in PEOPLE_UNITS and self.people_unit else unit

    def get_unit(self, name: str) -> str:
        """The unit of the named component: as declared, or else that of a compartment, load or flow."""
        counts_people = name in self.marks.compartments or name in self.loads
        usual = self.flows.get(name, self.people_unit if counts_people else "")
        return self.resolve_people_unit(self.marks.units.get(name, usual))


def name_load_series(context: ReadingContext, mark: CapMark) -> str:
    """The name of the series that shows a cap's load. A load that is a rule is given a name of its own."""
    if not is_rule(mark.load):
        return mark.load.name
    ruled = [each for each in context.marks.caps if is_rule(each.load)]
    if len(ruled) == 1:
        name = "load"
    else:
        name = f"{mark.name}_load" if mark.name else f"load_{ruled.index(mark) + 1}"
    return name if context.model.component(name) is None else f"capped_{name}"


def name_caps(context: ReadingContext, parameters: Mapping[str, Any]) -> list[str]:
    """The name of each of the model's caps. Raise `InputError` if two are the same."""
    names = [_name_cap(context, mark, parameters) for mark in context.marks.caps]
    if len(set(names)) < len(names):
        raise InputError(f"two caps have the same name, among {', '.join(names)}. Give cap() a `name`.")
    return names


def _name_cap(context: ReadingContext, mark: CapMark, parameters: Mapping[str, Any]) -> str:
    """A cap's name: the one given, or that of the parameter that sets its limit, or one after its load."""
    if mark.name:
        return mark.name
    if getattr(mark.limit, "ctype", None) is pyo.Param and mark.limit.parent_block() is not None:
        return mark.limit.name
    # Find the scenario parameter that was passed as the limit. Compare with `is` and not ==, because an
    # unrelated parameter may have the same value.
    matches = [name for name, value in parameters.items() if value is mark.limit]
    return matches[0] if len(matches) == 1 else f"{name_load_series(context, mark)}_cap"


def make_cap_parameter_symbols(context: ReadingContext, cap_names: list[str]) -> dict[str, tuple[SX, float]]:
    """Make a symbol for each mutable Param that has a cap's name, so that its shadow price can be found.

    Returns the symbol and the Param's value, by name.
    """
    found = {}
    for name in cap_names:
        parameter = context.model.component(name)
        if (
            parameter is not None
            and parameter.ctype is pyo.Param
            and not parameter.is_indexed()
            and parameter.mutable
        ):
            found[name] = ca.SX.sym(name), float(pyo.value(parameter))
            context.walker.known[id(parameter)] = found[name][0]
    return found


def read_cap(
    context: ReadingContext, mark: CapMark, name: str, key: str, parameter: tuple[SX, float] | None, unit: str
) -> tuple[Cap, PricedLimit, SX]:
    """Translate one cap. Returns the `Cap`, its `PricedLimit`, and the symbol for its shadow price.

    The price is the objective's sensitivity to that symbol. `parameter` is the symbol and value of the
    mutable Param that has the cap's name, if any. Its symbol is used if the limit depends on it or equals it.
    Otherwise a new symbol stands for a constant limit, or multiplies a limit that varies.
    """
    with blame_component(f"cap {name}"):
        if not is_rule(mark.load) and id(mark.load) not in context.timed:
            raise UnsupportedError(f"its load {mark.load.name} is not indexed by time")
        load, bound = (context.translate_term(f"cap {name}", term) for term in (mark.load, mark.limit))
    if parameter is not None and ca.depends_on(bound, parameter[0]):
        symbol, price = parameter[0], PricedLimit(key, "all", parameter[1], unit)
    elif bound.is_constant():
        price = PricedLimit(key, "all", float(bound), unit)
        symbol = bound = (
            parameter[0] if parameter is not None and parameter[1] == price.value else ca.SX.sym(name)
        )
    else:
        symbol, price = ca.SX.sym(name), PricedLimit(key, "all", 1.0, "multiple of the limit")
        bound = symbol * bound
    return Cap(key, name_load_series(context, mark), load, bound, mark.hard), price, symbol


def read_quantity(context: ReadingContext, mark: QuantityMark, units: ComponentUnits) -> Quantity:
    """Read a part of the cost, or a measure. A running one becomes an integral, with any discount."""
    with blame_component(mark.name):
        value = (context.translate_final_term if mark.kind == "final" else context.translate_term)(
            mark.name, mark.term
        )
    if mark.kind == "running":
        if mark.discount:
            value = value * ca.exp(-mark.discount * (context.walker.time_symbol - context.start))
        value = context.add_integral(value)
    return Quantity(mark.name, value, mark.kind == "peak", mark.weight, units.resolve_people_unit(mark.unit))


def read_objective(context: ReadingContext, variables: ModelVariables) -> tuple[list[Quantity], float]:
    """Read the model's Pyomo Objective, if it has one, as one more part of the cost.

    Also returns its sign, which is -1 if it is maximised.
    """
    objectives = list(context.model.component_data_objects(pyo.Objective, active=True))
    if not objectives:
        return [], 1.0
    objective = objectives[-1]
    maximise = objective.sense == pyo.maximize
    with blame_component(objective.name):
        if len(objectives) > 1:
            raise UnsupportedError(f"{objectives[0].name} is active too. Keep one Objective")
        if maximise and context.marks.costs:
            raise UnsupportedError("it is maximised, but is added to costs that are minimised")
        (value,), _ = translate_point_expressions(
            context, variables, objective.name, [objective.expr], context.horizon
        )
    return [Quantity(objective.name, value)], -1.0 if maximise else 1.0


def read_series(
    context: ReadingContext, variables: ModelVariables, units: ComponentUnits
) -> list[OutputSeries]:
    """Read the curves that results show: every state, other variable and named expression.

    Each is summed over cohorts. A component whose name begins with _ is hidden.
    """
    marks, series = context.marks, []
    states = {state.name for state in variables.states}
    for name in marks.compartments:
        if name not in states:
            raise InputError(f"{name}: people() takes states, which are Vars with a DerivativeVar.")
    hidden = {channel.name for channel in variables.channels} - units.loads
    roles = {
        "dead": marks.dead,
        "infected": marks.infected,
        "compartment": marks.compartments,
        "state": states,
    }
    for timed in context.list_components(pyo.Var, DerivativeVar, pyo.Expression):
        name = timed.component.name
        if timed.kind is DerivativeVar and name not in states | units.loads:
            continue
        if name in hidden or (
            timed.component.local_name.startswith("_") and name not in units.loads | states
        ):
            continue
        members: dict[str, list[Any]] = {}
        for key, group in zip(timed.keys, timed.label_groups(marks.cohorts), strict=True):
            if timed.make_index(key, context.probe) in get_entries(timed.component):
                members.setdefault(group, []).append(context.translate_entry(timed, key))
        role = next((role for role, names in roles.items() if name in names), "derived")
        series += [
            OutputSeries(
                name,
                group,
                ca.sum1(stack_column(values)),
                units.get_unit(name),
                make_label(timed.component),
                role,
            )
            for group, values in members.items()
        ]
    return series


def read_flows(context: ReadingContext, variables: ModelVariables) -> list[Flow]:
    """Read each group of each flow, with the rows of the states that it leaves and enters."""
    rows = {(state.name, key): row for row, (state, key) in enumerate(variables.entries["states"])}
    return [
        Flow(
            mark.name,
            rows[source] if source else None,
            rows[target] if target else None,
            as_sx(context.translate_entry(timed, key)),
        )
        for mark in context.marks.flows.values()
        if (timed := context.timed.get(id(context.model.component(mark.name))))
        for key, (source, target) in mark.moves.items()
    ]


def make_label(component: Any) -> str:
    """A component's label in figures: its `doc`, or else its name with spaces for underscores."""
    return component.doc or component.local_name.replace("_", " ").strip()


def with_states_for_past_values(
    system: System, symbols: Sequence[SX], general: SX, times: Sequence[float]
) -> System:
    """The system with extra states that keep values from given times, for terms such as I[30].

    Each extra state copies a state until the given time, and is constant afterwards. `symbols[i]` stands for
    the expression `general[i]` at `times[i]`, and is replaced by that expression in the extra states.
    """
    if system.free_horizon is not None:
        raise InputError("horizon: a free final time cannot be combined with states at given times.")
    (general,), values = system.with_exact_kinks([general]), ca.SX.zeros(len(symbols))
    original = system
    for time in sorted(set(times)):
        places = [place for place, each in enumerate(times) if each == time]
        if ca.depends_on(general[places], system.u):
            raise InputError(
                f"{symbols[places[0]].name()}: it depends on a control, which has no value at an instant."
            )
        rows = np.flatnonzero(ca.which_depends(general[places], original.x, 1, False)).tolist()
        copies, before, at = ca.SX.sym("copy", len(rows)), ca.SX.sym("before"), np.array([time], dtype=float)
        known = ca.SX(ca.DM(original.evaluate_signals(at, at)))
        (values[places],) = ca.substitute(
            [general[places]], [original.x[rows, 0], original.w], [copies, known]
        )
        following = before * original.dynamics[rows, 0] + ((1 - before) * copies if system.step else 0)
        system = replace(
            system,
            x=ca.vertcat(system.x, copies),
            w=ca.vertcat(system.w, before),
            states=(*system.states, *[State("")] * len(rows)),
            signals=(*system.signals, TimeTable((system.start, time), (1.0, 0.0), steps=True)),
            initial=ca.vertcat(system.initial, original.initial[rows, 0]),
            dynamics=ca.vertcat(system.dynamics, following),
        )
    return system.with_substitutions([stack_column(symbols)], [values])
