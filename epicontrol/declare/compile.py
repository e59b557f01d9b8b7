"""Read a Pyomo declaration into a `System`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from epicontrol.declare import outputs
from epicontrol.declare.constraints import read_constraints
from epicontrol.declare.context import Context
from epicontrol.declare.explicit import Equation, solve_explicitly
from epicontrol.declare.indexing import probe_point, time_set, timed_components
from epicontrol.declare.marks import Component
from epicontrol.declare.system import SX, Limit, Series, State, System, column
from epicontrol.declare.variables import Variables, read_bounds, read_variables
from epicontrol.errors import InputError
from epicontrol.size import check_equations

_LARGEST_TOTAL_OF_SHARES = 1.5


def compile_model(
    model: Component, controls: Iterable[str] = (), parameters: Mapping[str, Any] | None = None
) -> System:
    """The model's equations. `controls` names more controls, and `parameters` lets caps find their keys."""
    time = time_set(model)
    timed = timed_components(model, time)
    check_equations(max((len(each.keys) for each in timed.values()), default=0))
    with probe_point(time, list(timed.values())) as probe:
        return _read(Context(model, time, timed, probe), list(controls), parameters or {})


def _read(context: Context, controls: list[str], parameters: Mapping[str, Any]) -> System:
    marks, walker = context.marks, context.walker
    cap_names = [outputs.cap_name(mark, parameters) for mark in marks.caps]
    theta = outputs.price_symbols(context, cap_names)
    if marks.horizon is not None:
        context.static(marks.horizon)
    variables = read_variables(context, controls)
    context.prepare_expressions()
    context.prepare_parameters()
    lower, upper, bounds = read_bounds(context, variables)
    constraints = read_constraints(context, variables)
    initial, at_start = _initial_state(variables, constraints.initial)
    unknowns = variables.rates + variables.algebraic
    values, at_every_time = solve_explicitly(constraints.equations, unknowns)
    _require_all(values, unknowns, len(variables.rates))

    people_unit, persons = _people(context, variables, initial, parameters)
    units = outputs.Units(context, people_unit)
    caps, prices = [], []
    series = outputs.read_series(context, variables, units)
    for mark, name, symbol in zip(marks.caps, cap_names, theta, strict=True):
        key, unit = f"parameters.{name}" if name in parameters else name, units.of(mark.load.name)
        cap, price = outputs.read_cap(context, mark, name, key, symbol, unit)
        caps.append(cap)
        prices.append(price)
        series.append(Series(name, "all", cap.bound, unit, name.replace("_", " "), "limit"))
    objective, sign = outputs.read_objective(context, variables)
    costs = [outputs.read_quantity(context, mark, units) for mark in marks.costs] + objective
    measures = [outputs.read_quantity(context, mark, units) for mark in marks.measures]
    limits = [Limit(cap.key, cap.load, cap.bound) for cap in caps if cap.hard] + bounds + constraints.limits
    limits += [Limit(each.name, each.left, each.right, equality=True) for each in at_every_time]
    limits += [Limit(each.name, each.left, each.right, context.horizon, equality=True) for each in at_start]

    x = column([*variables.x, *(symbol for symbol, _ in context.integrals)])
    dynamics = column([*variables.rates, *(integrand for _, integrand in context.integrals)])
    if marks.step:
        dynamics = x + marks.step * dynamics
        for position, following in constraints.next_state.items():
            dynamics[position] = following
    system = System(
        start=context.start,
        horizon=context.horizon,
        step=marks.step,
        x=x,
        u=column(variables.u),
        s=column([symbol for symbol, _ in context.statics]),
        w=column([symbol for symbol, _ in walker.signals]),
        theta=column(theta),
        k=column([symbol for symbol, _, _ in walker.kinks]),
        states=(*variables.states, *(State("") for _ in context.integrals)),
        channels=tuple(variables.channels),
        statics=tuple(static for _, static in context.statics),
        signals=tuple(signal for _, signal in walker.signals),
        prices=tuple(prices),
        corners=column([corner for _, corner, _ in walker.kinks]),
        widths=tuple(width for _, _, width in walker.kinks),
        initial=column([*initial, *(0.0 for _ in context.integrals)]),
        dynamics=dynamics,
        lower=column(lower),
        upper=column(upper),
        limits=tuple(limits),
        caps=tuple(caps),
        costs=tuple(costs),
        measures=tuple(measures),
        series=tuple(series),
        sign=sign,
        persons=persons,
        time_unit=marks.units.get(context.time.name, "day"),
        control_labels={
            timed.component.name: (outputs.label_of(timed.component), units.of(timed.component.name))
            for timed, _ in variables.controls
        },
    ).substituted(
        [column(unknowns), column(variables.x0)],
        [column([values[position] for position in range(len(unknowns))]), column(initial)],
    )
    if ca.depends_on(system.initial, ca.vertcat(system.x, system.u)):
        raise InputError(
            "an initial condition uses a variable that is no state. Give the states' own values."
        )
    return system if marks.horizon is None else _stretched(system, walker.time_symbol)


def _initial_state(variables: Variables, equations: list[Equation]) -> tuple[list[SX], list[Equation]]:
    given = [
        Equation("", variables.x0[position], ca.SX(value))
        for position, value in variables.fixed_start.items()
    ]
    values, left_over = solve_explicitly(given + equations, variables.x0)
    missing = [symbol.name() for position, symbol in enumerate(variables.x0) if position not in values]
    if missing:
        raise InputError(
            f"{_listed(missing)}: no initial value. Fix it at the first time, as in model.S[0].fix(1)."
        )
    return [values[position] for position in range(len(variables.x0))], left_over


def _require_all(values: dict[int, SX], unknowns: list[SX], state_count: int) -> None:
    missing = [position for position in range(len(unknowns)) if position not in values]
    undefined = [unknowns[position].name() for position in missing if position >= state_count]
    if undefined:
        raise InputError(
            f"{_listed(undefined)}: no equation gives it explicitly. If it is a control, name it with "
            "epicontrol.control() or a [controls.NAME] table in the scenario."
        )
    if missing:
        names = [unknowns[position].name() for position in missing]
        raise InputError(f"{_listed(names)}: no equation gives this derivative explicitly at every time.")


def _people(
    context: Context, variables: Variables, initial: list[SX], parameters: Mapping[str, Any]
) -> tuple[str, float | None]:
    """The compartments' unit, and the number of people in one unit."""
    if not context.marks.compartments:
        return "", None
    total = sum(
        float(value)
        for state, value in zip(variables.states, initial, strict=True)
        if state.name in context.marks.compartments and value.is_constant()
    )
    if total > _LARGEST_TOTAL_OF_SHARES:
        return "people", 1.0
    population = context.marks.population or parameters.get("population")
    return "share", float(population) if isinstance(population, int | float) else None


def _stretched(system: System, time: SX) -> System:
    """With a free horizon, the declared time span is a clock that runs faster or slower than real time."""
    if system.step or len(system.signals) > 1 or len(system.breakpoints):
        raise InputError("horizon: a free final time cannot be combined with fixed steps, dates or tables.")
    speed = (system.s[0] - system.start) / (system.horizon - system.start)
    system = system.substituted([time], [system.start + speed * (time - system.start)])
    return replace(system, dynamics=speed * system.dynamics, free_horizon=0)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
