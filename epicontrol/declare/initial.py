"""Work out the initial state from whatever a model says about its first time."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epicontrol.declare.context import Context
from epicontrol.declare.explicit import Equation, listed, solve_explicitly
from epicontrol.declare.system import SX, Limit, column
from epicontrol.declare.variables import Variables
from epicontrol.errors import InputError


@dataclass(frozen=True)
class Initial:
    """`symbols` stand for variables at the first time, and `values` are theirs; the states come first."""

    symbols: SX
    values: SX
    limits: list[Limit]
    """The conditions that are left over, and bind decisions."""

    def require_known(self, uses: list[SX], controls: SX) -> None:
        """Refuse expressions that use a first value which depends on a control."""
        if not ca.depends_on(self.values, controls):
            return
        for symbol, value in zip(ca.vertsplit(self.symbols), ca.vertsplit(self.values), strict=True):
            if ca.depends_on(value, controls) and ca.depends_on(column(uses), symbol):
                raise InputError(
                    f"{symbol.name()}: it depends on a control, which has no value at an instant."
                )


def read_initial(
    context: Context, variables: Variables, conditions: list[Equation], unknowns: SX, definitions: SX
) -> Initial:
    """`definitions` give the rates and algebraic variables, `unknowns`, at every time."""
    x0, u = column(variables.x0), column(variables.u)
    others, general = (column([pair[side] for pair in context.others_at_start.values()]) for side in (0, 1))
    derived = _at_start(context, variables, ca.substitute(general, unknowns, definitions))

    conditions = variables.fixed_start + conditions
    sides = _at_start(context, variables, column([side for e in conditions for side in (e.left, e.right)]))
    direct, indirect = [], []
    each_side = ca.vertsplit(sides)
    for each, *pair in zip(conditions, each_side[::2], each_side[1::2], strict=False):
        if not context.others_at_start or not ca.depends_on(column(pair), others):
            direct.append(Equation(each.name, *pair))
        elif not ca.depends_on(column(pair := ca.substitute(pair, [others], [derived])), u):
            indirect.append(Equation(each.name, *pair))
    values, left_over = solve_explicitly(direct, variables.x0)
    if len(values) < len(variables.x0):
        values, left_over = solve_explicitly(direct + indirect, variables.x0)
    else:
        left_over = left_over + indirect
    if missing := [symbol for position, symbol in enumerate(variables.x0) if position not in values]:
        raise InputError(
            f"{listed(missing)}: no initial value. Fix it at the first time, as in model.S[0].fix(1)."
        )
    state = column([values[position] for position in range(len(variables.x0))])

    limits = []
    for each in left_over:
        left, right = ca.substitute([each.left, each.right], [x0], [state])
        if not (left - right).is_constant():
            limits.append(Limit(each.name, left, right, context.horizon, equality=True))
        # Plain models give other variables any first value, just to keep the solver from choosing one.
        elif any(each is given for given in direct) and not np.isclose(
            float(left), float(right), 1e-9, 1e-12
        ):
            advice = " A state of a flow starts empty, unless it is given a value with fix()."
            raise InputError(
                f"{each.name}: it contradicts the other initial conditions."
                + advice * bool(context.marks.flows)
            )
    return Initial(ca.vertcat(x0, others), ca.vertcat(state, ca.substitute(derived, x0, state)), limits)


def _at_start(context: Context, variables: Variables, expressions: SX) -> SX:
    """Expressions of a general time, at the first."""
    walker = context.walker
    for symbol, corner, kind in reversed(walker.kinks):
        expressions = ca.substitute(expressions, symbol, kind.exact(corner))
    old = [*variables.x, *(symbol for symbol, _ in walker.signals.all)]
    new = [*variables.x0, *context.signals_at(context.start)]
    return ca.substitute(expressions, column(old), column(new))
