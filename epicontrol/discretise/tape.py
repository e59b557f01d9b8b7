"""Write a CasADi function out again as Pyomo expressions."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from epicontrol.evaluate.instructions import instructions

_MOST_IN_A_PRODUCT = 6
"""A sum of more unknowns than this gets a variable of its own before it enters a nonlinear term."""
_MOST_NODES = 200
"""So does a term of more nodes than this, since Pyomo walks a shared term again at each use."""

_FUNCTIONS = ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
_FUNCTIONS += ["asin", "acos", "atan", "asinh", "acosh", "atanh", "floor", "ceil"]
_LINEAR = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)


def _choose(condition: Any, value: Any) -> Any:
    if isinstance(condition, bool | float):
        return value if condition else 0.0
    return pyo.Expr_if(condition, value, 0.0)


def _operations(library: Any, choose: Callable[[Any, Any], Any]) -> dict[int, Callable[..., Any]]:
    return {
        **{getattr(ca, f"OP_{name.upper()}"): getattr(library, name) for name in _FUNCTIONS},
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
        ca.OP_IF_ELSE_ZERO: choose,
        ca.OP_NOT: lambda a: choose(a, 1.0) <= 0.5,
        ca.OP_AND: lambda a, b: choose(a, choose(b, 1.0)) >= 0.5,
    }


_PYOMO, _NUMPY = (
    _operations(pyo, _choose),
    _operations(np, lambda condition, value: np.where(condition, value, 0)),
)


class Tape:
    """A function's instructions. Its first `unknown_inputs` inputs are unknowns, the others numbers."""

    def __init__(self, function: Any, unknown_inputs: int) -> None:
        self._sizes = [function.numel_out(place) for place in range(function.n_out())]
        self._steps = instructions(function)
        self.lifted: set[int] = set()
        depends: list[frozenset[Any]] = []
        nodes: dict[int, int] = {}
        for step, (code, operands) in enumerate(self._steps):
            unknowns: frozenset[Any] = frozenset()
            if code == ca.OP_INPUT and operands[0] < unknown_inputs:
                unknowns = frozenset([operands])
            elif code not in (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT):
                varying = [each for each in operands if depends[each]]
                scaled = len(varying) == 1 and (
                    code == ca.OP_MUL or (code == ca.OP_DIV and varying[0] == operands[0])
                )
                for each in [] if code in _LINEAR or scaled else varying:
                    if len(depends[each]) > _MOST_IN_A_PRODUCT or nodes.get(each, 1) > _MOST_NODES:
                        self.lifted.add(each)
                        depends[each], nodes[each] = frozenset([each]), 1
                nodes[step] = 1 + sum(nodes.get(each, 1) for each in varying)
                unknowns = frozenset().union(*(depends[each] for each in operands))
            depends.append(unknowns)

    def expressions(
        self, inputs: Sequence[Sequence[Any]], lift: Callable[[int, Any], Any]
    ) -> list[list[Any]]:
        """The outputs. `lift(step, expression)` returns what stands for each long sum."""
        return self._run(inputs, _PYOMO, lift)

    def lifted_sizes(self, inputs: Sequence[Any]) -> dict[int, float]:
        """The largest size of each long sum, over the columns of numeric inputs."""
        sizes = {}

        def record(step: int, values: Any) -> Any:
            sizes[step] = float(np.abs(values).max()) or 1.0
            return values

        if self.lifted:
            with np.errstate(all="ignore"):
                self._run(inputs, _NUMPY, record)
        return sizes

    def _run(
        self, inputs: Sequence[Any], operations: dict[int, Any], lift: Callable[[int, Any], Any]
    ) -> list[list[Any]]:
        outputs: list[list[Any]] = [[0.0] * size for size in self._sizes]
        values: list[Any] = []
        for step, (code, operands) in enumerate(self._steps):
            if (operation := operations.get(code)) is not None:
                value = operation(*[values[each] for each in operands])
            elif code == ca.OP_CONST:
                value = operands
            elif code == ca.OP_INPUT:
                value = inputs[operands[0]][operands[1]]
            elif code == ca.OP_OUTPUT:
                value = outputs[operands[1]][operands[2]] = values[operands[0]]
            else:
                raise NotImplementedError(f"CasADi operation {code} has no counterpart in Pyomo")
            values.append(lift(step, value) if step in self.lifted else value)
        return outputs
