"""Split Pyomo expressions into their shape and their numbers, so that calls of a rule can be compared."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import UnaryFunctionExpression

from epicontrol.declare.clock import SymbolicTime
from epicontrol.declare.marks import Kink
from epicontrol.declare.refusals import UnsupportedError

Sides = list[Any] | None
"""The expressions that a rule gave, or None where it skips."""

NUMBERS = (int, float, np.number, np.bool_)
_JUMPING = ("floor", "ceil", "Expr_ifExpression", "NPV_Expr_ifExpression")


@dataclass(frozen=True)
class RuleReading:
    """What one call of a rule gave, split into the structure of its expressions and the numbers in them.

    `numbers` are in the order in which a walk of `sides` meets them.
    """

    sides: Sides
    shape: Hashable
    numbers: tuple[float, ...]
    jumps: bool
    """The rule rounds or tests an expression with no variable in it, so it may jump at unknown times."""


def is_number(node: Any) -> bool:
    return isinstance(node, NUMBERS) or (isinstance(node, np.ndarray) and node.ndim == 0)


def split_shape_and_numbers(sides: Sides, name_of: Callable[[Any], Hashable | None]) -> RuleReading:
    """Split Pyomo expressions into their structure, called their shape, and the numbers in them.

    `name_of` identifies a variable, named expression or parameter. If it gives None, that leaf is a number.
    """
    shape: list[Any] = []
    numbers: list[float] = []
    jumps = False

    def visit_node(node: Any) -> None:
        nonlocal jumps
        if type(node) is float or is_number(node):
            shape.append(None)
            numbers.append(node if isinstance(node, float) else float(node))
        elif type(node) is SymbolicTime:
            visit_node(node.to_expression())
        elif not hasattr(node, "is_expression_type"):
            raise UnsupportedError(f"it holds {node!r}, which is not a number or a Pyomo expression")
        elif node.is_expression_type() and not node.is_named_expression_type():
            kink, arguments = type(node) is Kink, node.args
            name = node.getname() if isinstance(node, UnaryFunctionExpression) else type(node).__name__
            shape.append((name, len(arguments), getattr(node, "width" if kink else "strict", None), kink))
            for argument in [node.argument] if kink else arguments:
                visit_node(argument)
            if name in _JUMPING and hasattr(arguments[0], "is_potentially_variable"):
                jumps |= not arguments[0].is_potentially_variable()
        elif (leaf := name_of(node)) is None:
            visit_node(pyo.value(node))
        else:
            shape.append(leaf)

    for side in sides or ():
        visit_node(side)
    return RuleReading(sides, None if sides is None else tuple(shape), tuple(numbers), jumps)
