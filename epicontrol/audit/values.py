"""Evaluate Pyomo expressions at many samples at once, each named expression only once."""

from typing import Any

import numpy as np
from pyomo.core import expr as nodes

from epicontrol.audit.pyomo_internals import apply_operation

Sample = int | slice

_ON_ARRAYS = (
    nodes.SumExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
    nodes.NegationExpression,
)


class ExpressionEvaluator:
    """Evaluates Pyomo expressions with the variables at their simulated values.

    `known` has, by id, the value of each variable: one number, or an array with one for each sample.
    """

    def __init__(self) -> None:
        self.known: dict[int, Any] = {}
        self._sizes: dict[int, Any] = {}

    def __call__(self, node: Any, sample: Sample = slice(None)) -> Any:
        value = self.known.get(id(node))
        if value is not None:
            return value[sample] if type(value) is np.ndarray else value
        if type(node) is float or not hasattr(node, "is_expression_type"):
            return np.float64(node)
        if not node.is_expression_type():
            # A free variable that the simulation has no value for is NaN, so that its first guess cannot pass
            # the check.
            return np.float64(np.nan if node.is_variable_type() and not node.fixed else node())
        if node.is_named_expression_type():
            self.known[id(node)] = self(node.expr)
            return self(node, sample)
        arguments = [self(each, sample) for each in node.args]
        if isinstance(node, _ON_ARRAYS):
            return apply_operation(node, arguments)
        if any(type(each) is np.ndarray for each in arguments):
            return np.array(
                [_apply_or_nan(node, each) for each in zip(*np.broadcast_arrays(*arguments), strict=True)]
            )
        return _apply_or_nan(node, arguments)

    def measure_magnitude(self, node: Any, sample: Sample = slice(None)) -> Any:
        """An expression's value if none of its terms cancelled, which sets the size of rounding errors."""
        if not hasattr(node, "is_expression_type") or not node.is_expression_type():
            return np.abs(self(node, sample))
        if node.is_named_expression_type():
            if id(node) not in self._sizes:
                self._sizes[id(node)] = np.fmax(np.abs(self(node)), self.measure_magnitude(node.expr))
            found = self._sizes[id(node)]
            return found[sample] if type(found) is np.ndarray else found
        if isinstance(node, nodes.DivisionExpression):
            return self.measure_magnitude(node.args[0], sample) / np.abs(self(node.args[1], sample))
        if isinstance(node, _ON_ARRAYS):
            return np.abs(apply_operation(node, [self.measure_magnitude(each, sample) for each in node.args]))
        if isinstance(node, nodes.PowExpression):
            return np.fmax(
                np.abs(self(node, sample)),
                self.measure_magnitude(node.args[0], sample) ** self(node.args[1], sample),
            )
        return np.abs(self(node, sample))


def _apply_or_nan(node: Any, arguments: Any) -> np.float64:
    """Apply an expression node's operation to these numbers; NaN if it is undefined for them."""
    try:
        return np.float64(apply_operation(node, arguments))
    except (ArithmeticError, ValueError):
        # This need not be a fault: both branches of an Expr_if are evaluated, and the one that is not taken
        # may be undefined, such as log(0).
        return np.float64(np.nan)
