"""Work out the initial state from whatever a model says about its first time."""

from dataclasses import dataclass

import casadi as ca

from epicontrol.declare.constraints import ModelConstraints
from epicontrol.declare.context import ReadingContext
from epicontrol.declare.explicit import Equation, format_symbol_names, solve_explicitly
from epicontrol.declare.system import SX, Limit, stack_column
from epicontrol.declare.variables import ModelVariables
from epicontrol.errors import InputError


@dataclass(frozen=True)
class InitialValues:
    """The values of a model's variables at the first time.

    `symbols` has a CasADi symbol for each initial value: the states, then any other variable that the model
    uses at the first time. `values` has the number or expression to substitute for each symbol.
    """

    symbols: SX
    values: SX
    limits: list[Limit]
    """The conditions that are left over, and bind decisions."""

    def require_independent_of_controls(self, uses: list[SX], controls: SX) -> None:
        """Raise `InputError` if an expression in `uses` needs an initial value that depends on a control.

        An example is incidence[0] under a lockdown control: a control has no defined value at a single
        instant.
        """
        if not ca.depends_on(self.values, controls):
            return
        for symbol, value in zip(ca.vertsplit(self.symbols), ca.vertsplit(self.values), strict=True):
            if ca.depends_on(value, controls) and ca.depends_on(stack_column(uses), symbol):
                raise InputError(
                    f"{symbol.name()}: it depends on a control, which has no value at an instant."
                )


def read_initial_values(
    context: ReadingContext,
    variables: ModelVariables,
    constraints: ModelConstraints,
    unknowns: SX,
    definitions: SX,
) -> InitialValues:
    """Solve the model's initial conditions for the initial state, and check those that are left over.

    `unknowns` are the rates and algebraic variables, and `definitions` give them at every time.
    """
    x0, u = stack_column(variables.x0), stack_column(variables.u)
    others, general = (
        stack_column([pair[side] for pair in context.others_at_start.values()]) for side in (0, 1)
    )
    derived = _evaluate_at_start(context, variables, ca.substitute(general, unknowns, definitions))

    def express_in_states(name: str, pair: list[SX]) -> list[SX] | None:
        """Rewrite a condition's two sides in terms of the initial state; None if they depend on a control."""
        pair = ca.substitute(pair, [others], [derived]) if context.others_at_start else pair
        if not ca.depends_on(stack_column(pair), u):
            return pair
        context.report_ignored_instant(name)
        return None

    conditions = variables.fixed_start + constraints.initial
    sides = _evaluate_at_start(
        context, variables, stack_column([side for e in conditions for side in (e.left, e.right)])
    )
    direct, indirect, placeholders = [], [], []
    each_side = ca.vertsplit(sides)
    for each, *pair in zip(conditions, each_side[::2], each_side[1::2], strict=False):
        if not context.others_at_start or not ca.depends_on(stack_column(pair), others):
            direct.append(Equation(each.name, *pair))
        elif (in_states := express_in_states(each.name, pair)) is not None:
            indirect.append(Equation(each.name, *in_states))
            if _is_dummy_initial_condition(context, constraints, stack_column(pair)):
                placeholders.append(indirect[-1])
    values, left_over = solve_explicitly(direct, variables.x0)
    if len(values) < len(variables.x0):
        values, left_over = solve_explicitly(direct + indirect, variables.x0)
    else:
        left_over = left_over + indirect
    if missing := [symbol for position, symbol in enumerate(variables.x0) if position not in values]:
        names = format_symbol_names(missing)
        raise InputError(f"{names}: no initial value. Fix it at the first time, as in model.S[0].fix(1).")
    state = stack_column([values[position] for position in range(len(variables.x0))])

    # Conditions that were not needed to solve for the initial state are checked here. One that depends on a
    # decision, such as an initial value that the optimiser chooses, becomes a `Limit`. Its value does not
    # change over time, so it is imposed just once, at the horizon.
    limits = []
    for each in left_over:
        left, right = ca.substitute([each.left, each.right], [x0], [state])
        if not (left - right).is_constant():
            limits.append(Limit(each.name, left, right, context.horizon, equality=True))
        elif not _holds_initially(each, x0, state):
            _refuse_contradiction(context, each, any(each is other for other in placeholders))
    for limit in variables.initial_limits + constraints.initial_limits:
        pair = ca.vertsplit(_evaluate_at_start(context, variables, stack_column([limit.load, limit.bound])))
        if (in_states := express_in_states(limit.name, pair)) is None:
            continue
        load, bound = ca.substitute(in_states, [x0], [state])
        if not (load - bound).is_constant():
            limits.append(Limit(limit.name, load, bound, context.horizon))
        elif float(load - bound) > 0 and not _holds_initially(Equation(limit.name, *in_states), x0, state):
            raise InputError(f"{limit.name}: the initial state is outside this limit.")
    return InitialValues(ca.vertcat(x0, others), ca.vertcat(state, ca.substitute(derived, x0, state)), limits)


def _is_dummy_initial_condition(
    context: ReadingContext, constraints: ModelConstraints, condition: SX
) -> bool:
    """Whether an initial condition is on a variable whose defining equation is skipped at the first time.

    Models written for plain pyomo.dae give such a variable an arbitrary first value, as in `force[0] == 0`,
    only so that it is not left undetermined. The value need not agree with the initial state.
    """
    lifted = stack_column([each.left - each.right for each in constraints.lifted_at_start])
    return any(
        ca.depends_on(condition, at_start) and general.is_symbolic() and ca.depends_on(lifted, general)
        for at_start, general in context.others_at_start.values()
    )


def _holds_initially(equation: Equation, x0: SX, state: SX) -> bool:
    """Whether an equation's sides agree at the initial state, within the rounding of their terms."""
    gap = equation.left - equation.right
    terms = ca.dot(ca.fabs(ca.gradient(gap, x0)), ca.fabs(x0))
    gap, size = ca.substitute([gap, ca.fabs(equation.right) + terms], [x0], [state])
    return abs(float(gap)) <= 1e-12 + (1e-9 * float(size) if size.is_constant() else 0.0)


def _refuse_contradiction(context: ReadingContext, condition: Equation, is_placeholder: bool) -> None:
    """Raise `InputError` for an initial condition that contradicts the others.

    With `is_placeholder`, the condition only gives an arbitrary first value to a variable that is not a
    state. It is then ignored, and a note tells the user so.
    """
    if is_placeholder:
        context.add_note(f"{condition.name} has no effect, as it sets a value that holds for one instant.")
        return
    message = f"{condition.name}: it contradicts the other initial conditions."
    if context.marks.flows:
        message += (
            " A state of a flow starts empty. Give it another value with fix(), or let a condition set it "
            "by calling unfix() on its first entry after the flows."
        )
    raise InputError(message)


def _evaluate_at_start(context: ReadingContext, variables: ModelVariables, expressions: SX) -> SX:
    """Rewrite expressions that hold at any time for the first time, in terms of the initial state."""
    walker = context.walker
    for symbol, corner, kind in reversed(walker.kinks):
        expressions = ca.substitute(expressions, symbol, kind.apply_exactly(corner))
    old = [*variables.x, *(symbol for symbol, _ in walker.signals.all)]
    new = [*variables.x0, *context.evaluate_signals_at(context.start)]
    return ca.substitute(expressions, stack_column(old), stack_column(new))
