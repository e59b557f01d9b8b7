"""Write a CasADi function out again as Pyomo expressions."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import pyomo.core as pyo

from epicontrol.evaluate.instructions import instructions

_FUNCTIONS = ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
_FUNCTIONS += ["asin", "acos", "atan", "asinh", "acosh", "atanh", "floor", "ceil"]


def _choose(condition: Any, value: Any) -> Any:
    if isinstance(condition, bool | float):
        return value if condition else 0.0
    return pyo.Expr_if(condition, value, 0.0)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _FUNCTIONS},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
    ca.OP_IF_ELSE_ZERO: _choose,
    ca.OP_NOT: lambda a: _choose(a, 1.0) <= 0.5,
    ca.OP_AND: lambda a, b: _choose(a, _choose(b, 1.0)) >= 0.5,
}


class Tape:
    def __init__(self, function: Any) -> None:
        self._sizes = [function.numel_out(place) for place in range(function.n_out())]
        self._steps = instructions(function)

    def expressions(self, inputs: Sequence[Sequence[Any]]) -> list[list[Any]]:
        """The function's outputs, from Pyomo variables and numbers."""
        outputs: list[list[Any]] = [[0.0] * size for size in self._sizes]
        values: list[Any] = []
        for code, operands in self._steps:
            if (operation := _OPERATIONS.get(code)) is not None:
                value = operation(*[values[each] for each in operands])
            elif code == ca.OP_CONST:
                value = operands
            elif code == ca.OP_INPUT:
                value = inputs[operands[0]][operands[1]]
            elif code == ca.OP_OUTPUT:
                value = outputs[operands[1]][operands[2]] = values[operands[0]]
            else:
                raise NotImplementedError(f"CasADi operation {code} has no counterpart in Pyomo")
            values.append(value)
        return outputs
