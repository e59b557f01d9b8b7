"""Read a Pyomo declaration into a `System`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
from pyomo.dae import DerivativeVar

from epicontrol.declare import outputs
from epicontrol.declare.constraints import read_constraints
from epicontrol.declare.context import Context
from epicontrol.declare.explicit import Equation, listed, solve_explicitly
from epicontrol.declare.indexing import probe_point, time_set, timed_components
from epicontrol.declare.initial import read_initial
from epicontrol.declare.marks import Component, marks_of
from epicontrol.declare.system import SX, Limit, Series, State, System, column
from epicontrol.declare.variables import Variables, read_bounds, read_variables
from epicontrol.errors import InputError
from epicontrol.size import check_equations, check_unknowns

_LARGEST_TOTAL_OF_SHARES = 1.5


def compile_model(
    model: Component,
    controls: Iterable[str] = (),
    parameters: Mapping[str, Any] | None = None,
    method: str = "shooting",
) -> System:
    """The model's equations. `controls` names more controls, and `parameters` lets caps find their keys.

    A model that is too large for `method` is refused before the work of reading it.
    """
    time = time_set(model)
    timed = timed_components(model, time)
    times = list(time)
    states = sum(len(each.keys) for each in timed.values() if each.kind is DerivativeVar)
    check_equations(max([states, *(len(each.keys) for each in timed.values())]))
    if step := marks_of(model).step:
        check_unknowns(states * (times[-1] - times[0]) / step, method)
    with probe_point(time, list(timed.values())) as probe:
        return _read(Context(model, time, timed, times, probe), list(controls), parameters or {})


def _read(context: Context, controls: list[str], parameters: Mapping[str, Any]) -> System:
    marks, walker = context.marks, context.walker
    cap_names = [outputs.cap_name(mark, parameters) for mark in marks.caps]
    theta = outputs.price_symbols(context, cap_names)
    if context.time.get_discretization_info():
        context.note("The model was already discretised. Its differential equations were solved instead.")
    if marks.horizon is not None:
        context.static(marks.horizon)
    variables = read_variables(context, controls)
    context.prepare_expressions()
    context.prepare_parameters()
    lower, upper, bounds = read_bounds(context, variables)
    constraints = read_constraints(context, variables)
    unknowns = variables.algebraic + variables.unknown_rates
    values, at_every_time = solve_explicitly(constraints.equations, unknowns)
    loose = [symbol for position, symbol in enumerate(unknowns) if position not in values]
    _require_defined(loose, [*variables.rates, *(e.left - e.right for e in at_every_time)], at_every_time)
    defined, definitions = column([unknowns[position] for position in values]), column(list(values.values()))
    initial = read_initial(context, variables, constraints.initial, defined, definitions)

    people_unit, persons = _people(context, variables, ca.vertsplit(initial.values), parameters)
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
    if loose:
        used = [each.load - each.bound for each in constraints.limits] + [c.load - c.bound for c in caps]
        used += [each.value for each in (*costs, *measures)] + [each[1] for each in context.integrals]
        _require_defined(loose, used + [corner for _, corner, _ in walker.kinks], [])
        # What is left is declared and never used, which Pyomo allows.
        series = [each for each in series if not ca.depends_on(each.value, column(loose))]
        bounds = [each for each in bounds if not ca.depends_on(each.load, column(loose))]
    # Outputs may use more variables at the first time.
    if initial.values.numel() < len(variables.x) + len(context.others_at_start):
        initial = read_initial(context, variables, constraints.initial, defined, definitions)
    uses = [each.load - each.bound for each in constraints.limits] + [each.value for each in costs]
    initial.require_known([*uses, *(each[1] for each in context.integrals), definitions], column(variables.u))
    limits = [Limit(cap.key, cap.load, cap.bound) for cap in caps if cap.hard] + bounds + constraints.limits
    limits += [Limit(each.name, each.left, each.right, equality=True) for each in at_every_time]
    limits += initial.limits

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
        initial=column([*variables.x0, *(0.0 for _ in context.integrals)]),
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
        [defined, initial.symbols],
        [ca.substitute(definitions, initial.symbols, initial.values), initial.values],
    )
    return system if marks.horizon is None else _stretched(system, walker.time_symbol)


def _require_defined(loose: list[SX], uses: list[SX], equations: list[Equation]) -> None:
    """Refuse the variables that no equation gives, if these expressions use them."""
    present = {symbol.element_hash() for symbol in ca.symvar(column(uses))} if loose else set()
    used = [symbol for symbol in loose if symbol.element_hash() in present]
    if not used:
        return
    # A variable that stands alone on the left only waits for the others.
    waiting = {each.left.element_hash() for each in equations if each.left.is_symbolic()}
    free = [symbol for symbol in used if symbol.element_hash() not in waiting] or used
    raise InputError(
        f"{listed(free)}: no equation gives it at every time. If it is a control, name it with "
        f"epicontrol.control(), or with a table such as [controls.{free[0].name().partition('[')[0]}]."
    )


def _people(
    context: Context, variables: Variables, initial: list[SX], parameters: Mapping[str, Any]
) -> tuple[str, float | None]:
    """The compartments' unit, and the number of people in one unit."""
    if not context.marks.compartments:
        return "", None
    total = sum(
        float(value)
        for state, value in zip(variables.states, initial, strict=False)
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
