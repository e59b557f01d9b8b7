"""Read a Pyomo declaration into a `System`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
from pyomo.dae import DerivativeVar

from epicontrol.declare import outputs
from epicontrol.declare.constraints import read_constraints
from epicontrol.declare.context import ReadingContext
from epicontrol.declare.edits import adopt_edits
from epicontrol.declare.explicit import Equation, format_symbol_names, solve_explicitly
from epicontrol.declare.indexing import find_time_set, find_timed_components
from epicontrol.declare.initial import read_initial_values
from epicontrol.declare.marks import Component, get_marks, is_rule
from epicontrol.declare.outputs import with_states_for_past_values
from epicontrol.declare.population import read_population
from epicontrol.declare.probe import TimeProbe
from epicontrol.declare.stages import list_stage_warnings
from epicontrol.declare.system import SX, Limit, OutputSeries, SourceModelMap, State, System, stack_column
from epicontrol.declare.variables import read_bounds, read_variables
from epicontrol.errors import InputError
from epicontrol.size import check_equation_count, check_unknown_count


def compile_model(
    model: Component,
    controls: Iterable[str] = (),
    parameters: Mapping[str, Any] | None = None,
    method: str = "shooting",
    unedited: bool = False,
    symbols: tuple[SX, Any] | None = None,
    further: float = 0.0,
) -> System:
    """Read a Pyomo model into a `System` of CasADi expressions.

    `controls` names variables to treat as controls, besides those passed to `control()`. `parameters` has the
    scenario's parameters, so that a cap can be named after the one that sets its limit. A model that is too
    large for `method` is refused before it is read.

    `unedited=True` skips the search for entries that were changed with `set_value`. If the model was built
    with symbolic parameters, `symbols` is the pair (their CasADi symbols, their values). `further` is a
    length of time by which to extend the horizon past the end of the time set.
    """
    time = find_time_set(model)
    timed = find_timed_components(model, time)
    times = list(time)
    states = sum(len(each.keys) for each in timed.values() if each.kind is DerivativeVar)
    check_equation_count(max([states, *(len(each.keys) for each in timed.values())]))
    if step := get_marks(model).step:
        check_unknown_count(states * (times[-1] - times[0]) / step, method)
    if not unedited:
        adopt_edits(model, timed.values(), times)
    with TimeProbe(time, list(timed.values()), get_marks(model).varying) as probe:
        context = ReadingContext(model, time, timed, times, probe, further)
        return _read_system(context, list(controls), parameters or {}, symbols)


def _read_system(
    context: ReadingContext, controls: list[str], parameters: Mapping[str, Any], symbols: Any
) -> System:
    """Read the model's variables, constraints, initial state and outputs, and assemble them as a `System`."""
    marks, walker = context.marks, context.walker
    cap_names = outputs.name_caps(context, parameters)
    own_parameters = outputs.make_cap_parameter_symbols(context, cap_names)
    if context.time.get_discretization_info():
        context.add_note("The model was already discretised. Its differential equations were solved instead.")
    if marks.horizon is not None:
        context.add_static_decision(marks.horizon)
    for warning in list_stage_warnings(context.model):
        context.add_warning(warning)
    variables = read_variables(context, controls)
    context.prepare_expressions()
    context.prepare_parameters()
    lower, upper, bounds = read_bounds(context, variables)
    constraints = read_constraints(context, variables)
    unknowns = variables.algebraic + variables.unknown_rates
    values, at_every_time = solve_explicitly(constraints.equations, unknowns)
    loose = [symbol for position, symbol in enumerate(unknowns) if position not in values]
    _require_defined(loose, [*variables.rates, *(e.left - e.right for e in at_every_time)], at_every_time)
    defined, definitions = (
        stack_column([unknowns[position] for position in values]),
        stack_column(list(values.values())),
    )
    initial = read_initial_values(context, variables, constraints, defined, definitions)

    first = ca.substitute(initial.values, symbols[0], ca.SX(ca.DM(symbols[1]))) if symbols else initial.values
    population = read_population(context, variables, ca.vertsplit(first), parameters)
    units = outputs.ComponentUnits(context, population.unit)
    caps, prices, theta = [], [], []
    series = outputs.read_series(context, variables, units)
    for mark, name in zip(marks.caps, cap_names, strict=True):
        key = f"parameters.{name}" if name in parameters else name
        unit = units.get_unit(outputs.name_load_series(context, mark))
        cap, price, symbol = outputs.read_cap(context, mark, name, key, own_parameters.get(name), unit)
        caps.append(cap)
        prices.append(price)
        theta.append(symbol)
        if is_rule(mark.load):
            series.append(
                OutputSeries(cap.series, "all", cap.load, unit, cap.series.replace("_", " "), "derived")
            )
        series.append(OutputSeries(name, "all", cap.bound, unit, name.replace("_", " "), "limit"))
    unpriced = [pair for pair in own_parameters.values() if not any(pair[0] is symbol for symbol in theta)]
    objective, sign = outputs.read_objective(context, variables)
    costs = [outputs.read_quantity(context, mark, units) for mark in marks.costs] + objective
    measures = [
        population.convert_measure_to_people(context, mark, outputs.read_quantity(context, mark, units))
        for mark in marks.measures
    ]
    limit_gaps = [limit.load - limit.bound for limit in constraints.limits]
    integrands = [integrand for _, integrand in context.integrals]
    if loose:
        used = limit_gaps + [cap.load - cap.bound for cap in caps]
        used += [each.value for each in (*costs, *measures)] + integrands
        _require_defined(loose, used + [corner for _, corner, _ in walker.kinks], [])
        # Pyomo allows a variable that is declared and never used, so its series and bounds are dropped.
        series = [each for each in series if not ca.depends_on(each.value, stack_column(loose))]
        bounds = [each for each in bounds if not ca.depends_on(each.load, stack_column(loose))]
    # Reading the costs and measures may have met first values of variables that are not states, such as
    # incidence[0]. The initial values are then read again to include them.
    if initial.values.numel() < len(variables.x) + len(context.others_at_start):
        initial = read_initial_values(context, variables, constraints, defined, definitions)
    uses = [*limit_gaps, *(cost.value for cost in costs), *integrands, definitions]
    initial.require_independent_of_controls(uses, stack_column(variables.u))
    limits = [Limit(cap.key, cap.load, cap.bound) for cap in caps if cap.hard] + bounds + constraints.limits
    limits += [Limit(each.name, each.left, each.right, equality=True) for each in at_every_time]
    limits += initial.limits

    x = stack_column([*variables.x, *(symbol for symbol, _ in context.integrals)])
    dynamics = stack_column(variables.rates + integrands)
    if marks.step:
        dynamics = x + marks.step * dynamics
        for position, following in constraints.next_state.items():
            dynamics[position] = following
    known = [place for place in range(len(variables.algebraic)) if place in values]
    system = System(
        start=context.start,
        horizon=context.horizon,
        step=marks.step,
        x=x,
        u=stack_column(variables.u),
        s=stack_column([symbol for symbol, _ in context.statics]),
        w=stack_column([symbol for symbol, _ in walker.signals.all]),
        theta=stack_column(theta),
        k=stack_column([symbol for symbol, _, _ in walker.kinks]),
        states=(*variables.states, *(State("") for _ in context.integrals)),
        channels=tuple(variables.channels),
        statics=tuple(static for _, static in context.statics),
        signals=tuple(signal for _, signal in walker.signals.all),
        prices=tuple(prices),
        corners=stack_column([corner for _, corner, _ in walker.kinks]),
        corner_kinds=tuple(kind for _, _, kind in walker.kinks),
        initial=stack_column([*variables.x0, *(0.0 for _ in context.integrals)]),
        dynamics=dynamics,
        lower=stack_column(lower),
        upper=stack_column(upper),
        limits=tuple(limits),
        caps=tuple(caps),
        costs=tuple(costs),
        measures=tuple(measures),
        series=tuple(series),
        resolution=walker.timeline.resolution,
        algebraic=stack_column([variables.algebraic[place] for place in known]),
        declaration=SourceModelMap(
            context.model,
            tuple(variables.entries["states"]),
            tuple(variables.entries["rates"]),
            tuple((timed.component, key) for timed, key in variables.controls),
            tuple(variables.entries["algebraic"][place] for place in known),
            tuple(context.static_entries),
            tuple((entry, len(variables.x) + place) for entry, place in context.integral_entries.values()),
        ),
        flows=tuple(outputs.read_flows(context, variables)),
        aftermath=marks.aftermath,
        open_ended=walker.timeline.open_ended and not (marks.varying or context.has_values_by_time),
        sign=sign,
        persons=population.persons,
        group_sizes=population.group_sizes,
        conserved=marks.conserved,
        assumes_fixed_population=not all(each.says_living for each in marks.mixings),
        time_unit=context.time_unit,
        control_labels={
            timed.component.name: (outputs.make_label(timed.component), units.get_unit(timed.component.name))
            for timed, _ in variables.controls
        },
    ).with_substitutions(
        [defined, initial.symbols],
        [ca.substitute(definitions, initial.symbols, initial.values), initial.values],
    )
    if context.snapshots:
        symbols, general, times = zip(*context.snapshots.values(), strict=True)
        system = with_states_for_past_values(
            system, symbols, ca.substitute(stack_column(general), defined, definitions), times
        )
    if unpriced:
        system = system.with_substitutions(
            [symbol for symbol, _ in unpriced], [ca.SX(value) for _, value in unpriced]
        )
    return system if marks.horizon is None else _with_free_horizon(system, context)


def _require_defined(undefined: list[SX], uses: list[SX], equations: list[Equation]) -> None:
    """Raise `InputError` if the expressions in `uses` hold a variable that no equation defines."""
    present = {symbol.element_hash() for symbol in ca.symvar(stack_column(uses))} if undefined else set()
    used = [symbol for symbol in undefined if symbol.element_hash() in present]
    if not used:
        return
    # Given `y == 2 * z` and no equation for z, both are undefined, but z is the cause. So the message leaves
    # out variables that stand alone on the left of an equation, unless there are no others.
    waiting = {each.left.element_hash() for each in equations if each.left.is_symbolic()}
    free = [symbol for symbol in used if symbol.element_hash() not in waiting] or used
    raise InputError(
        f"{format_symbol_names(free)}: no equation gives it at every time. If it is a control, name it with "
        f"epicontrol.control(), or with a table such as [controls.{free[0].name().partition('[')[0]}]."
    )


def _with_free_horizon(system: System, context: ReadingContext) -> System:
    """The system with its time rescaled, so that the optimiser can choose the final time.

    The declared time span becomes a clock that runs faster or slower than real time.
    """
    time, latest = context.walker.time_symbol, system.statics[0].upper
    dates = [each for each in context.walker.timeline.thresholds if system.horizon < each < latest]
    if system.step or len(system.signals) > 1 or len(system.breakpoints) or dates:
        raise InputError("horizon: a free final time cannot be combined with fixed steps, dates or tables.")
    speed = (system.s[0] - system.start) / (system.horizon - system.start)
    system = system.with_substitutions([time], [system.start + speed * (time - system.start)])
    return replace(system, dynamics=speed * system.dynamics, free_horizon=0)
