"""Translate Pyomo expressions, and rules of time, into CasADi."""

import operator
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes

from epicontrol.declare.clock import Clock, Usage
from epicontrol.declare.marks import Kink
from epicontrol.declare.signals import VaryingParam, recognise
from epicontrol.declare.system import SX, Array, Signal
from epicontrol.tables.timetable import TimeTable

_NUMBERS = (int, float, np.number)
_BINARY = (
    (nodes.ProductExpression, operator.mul),
    (nodes.DivisionExpression, operator.truediv),
    (nodes.PowExpression, operator.pow),
    (nodes.EqualityExpression, ca.eq),
    (nodes.MaxExpression, ca.fmax),
    (nodes.MinExpression, ca.fmin),
)

Sides = list[Any] | None
"""The expressions that a rule gave, or None where it skips."""


class UnsupportedError(Exception):
    """Something that the engine cannot translate. The caller names the component."""


class Walker:
    """Holds the symbols met so far. `leaf` resolves the variables and named expressions that are not yet known."""

    def __init__(self, start: float, horizon: float, probe: float, leaf: Callable[[Any], SX | None]) -> None:
        self.start, self.horizon, self.probe = start, horizon, probe
        self.leaf = leaf
        self.known: dict[int, Any] = {}
        self.signals: list[tuple[SX, Signal]] = []
        self.kinks: list[tuple[SX, SX, float | None]] = []
        self.time = pyo.Param(initialize=start, mutable=True)
        self.time.construct()
        self.time_symbol = self.signal(TimeTable((start, horizon), (start, horizon), steps=False))
        self.known[id(self.time)] = self.time_symbol
        self._number: Callable[[float], Any] = float

    def signal(self, signal: Signal) -> SX:
        for symbol, existing in self.signals:
            if existing == signal:
                return symbol
        self.signals.append((ca.SX.sym(f"w{len(self.signals)}"), signal))
        return self.signals[-1][0]

    def walk(self, node: Any) -> Any:
        """The node as an SX, or as a float if it is constant."""
        if isinstance(node, _NUMBERS):
            return self._number(float(node))
        known = self.known.get(id(node))
        if known is not None:
            return known
        if isinstance(node, Clock):
            return self.walk(node.expression())
        if isinstance(node, VaryingParam):
            return self.signal(node.table)
        if not hasattr(node, "is_expression_type"):
            raise UnsupportedError(f"it holds {node!r}, which is not a number or a Pyomo expression")
        if node.is_variable_type() or node.is_named_expression_type():
            return self.leaf(node)
        if not node.is_expression_type():
            return float(pyo.value(node))
        return self._operation(node)

    def _operation(self, node: Any) -> Any:
        if isinstance(node, Kink):
            return self._kink(node)
        arguments = [self.walk(argument) for argument in node.args]
        if isinstance(node, nodes.SumExpression | nodes.NPV_SumExpression):
            return reduce(operator.add, arguments) if arguments else 0.0
        for kind, operation in _BINARY:
            if isinstance(node, kind):
                return reduce(operation, arguments)
        if isinstance(node, nodes.NegationExpression):
            return -arguments[0]
        if isinstance(node, nodes.UnaryFunctionExpression):
            return getattr(ca, "fabs" if node.getname() == "abs" else node.getname())(arguments[0])
        if isinstance(node, nodes.Expr_ifExpression):
            return ca.if_else(*map(ca.SX, arguments))
        if isinstance(node, nodes.InequalityExpression):
            return (ca.lt if node.strict else ca.le)(*arguments)
        if isinstance(node, nodes.RangedExpression):
            return ca.logic_and(ca.le(*arguments[:2]), ca.le(*arguments[1:]))
        raise UnsupportedError(f"it uses {node.getname()}, which the engine cannot differentiate")

    def _kink(self, node: Kink) -> SX:
        """One symbol for each distinct max(x, 0)."""
        corner = ca.SX(self.walk(node.argument))
        width = getattr(node, "width", None)
        for symbol, existing, existing_width in self.kinks:
            if existing_width == width and ca.is_equal(existing, corner, 3):
                return symbol
        self.kinks.append((ca.SX.sym(f"k{len(self.kinks)}"), corner, width))
        return self.kinks[-1][0]

    def follow(self, rule: Callable[[Clock], Sides], skipped: Sides = None) -> tuple[Sides, Usage]:
        """The rule's expressions at every time. Where it skips for part of the horizon, `skipped` stands in."""
        edges = {self.start, self.horizon}
        usage = Usage()
        while True:
            pieces = [self._piece(rule, left, right, usage) for left, right in pairwise(sorted(edges))]
            inside = {time for time in usage.thresholds if self.start < time < self.horizon}
            if inside <= edges:
                break
            edges |= inside
        if len(pieces) == 1 or all(piece is None for piece in pieces):
            return pieces[0], usage
        filled = [skipped if piece is None else piece for piece in pieces]
        sides = [piece for piece in filled if piece is not None]
        if len(sides) < len(pieces) or len({len(piece) for piece in sides}) > 1:
            raise UnsupportedError("it is an equation for only part of the horizon")
        joined = sides[0]
        for edge, piece in zip(sorted(edges)[1:-1], sides[1:], strict=True):
            after = self.signal(TimeTable((self.start, edge), (0.0, 1.0), steps=True))
            joined = [
                old if old is new else ca.if_else(after, new, old)
                for old, new in zip(joined, piece, strict=True)
            ]
        return joined, usage

    def _piece(self, rule: Callable[[Clock], Sides], left: float, right: float, usage: Usage) -> Sides:
        def at(now: float) -> Sides:
            return rule(Clock(self.probe, self.time, now, usage))

        usage.as_number = False
        sides = at(left + 0.4871 * (right - left))
        if sides is None:
            return None
        if not usage.as_number:
            return [self.walk(side) for side in sides]

        # The rule computed numbers from time, so find which of its constants vary, and how.
        count = len(list(_constants(sides)))

        def sample(now: float) -> Array:
            values = np.array(list(_constants(at(now) or [])))
            if len(values) != count:
                raise UnsupportedError(_OPAQUE)
            return values

        found = recognise(sample, left, right)
        if found is None:
            raise UnsupportedError(_OPAQUE)
        replacements = iter([each if isinstance(each, float) else self.signal(each) for each in found])
        return [self._walk_replacing(side, replacements) for side in sides]

    def _walk_replacing(self, node: Any, replacements: Iterator[Any]) -> Any:
        leaf, number = self.leaf, self._number

        def plain_leaf(inner: Any) -> SX:
            self.leaf, self._number = leaf, number
            try:
                return leaf(inner)
            finally:
                self.leaf, self._number = plain_leaf, replaced

        def replaced(_: float) -> Any:
            return next(replacements)

        self.leaf, self._number = plain_leaf, replaced
        try:
            return self.walk(node)
        finally:
            self.leaf, self._number = leaf, number


_OPAQUE = (
    "it turns time into a plain number in a way that the engine cannot follow. "
    "Use Pyomo's functions (pyo.exp, pyo.sin), comparisons such as t < 30, or a parameter given as a table"
)


def _constants(expressions: Any) -> Iterator[float]:
    """The plain numbers in expressions, in the order in which `Walker.walk` meets them."""
    for node in expressions:
        if isinstance(node, _NUMBERS):
            yield float(node)
        elif isinstance(node, Clock):
            yield from _constants([node.expression()])
        elif isinstance(node, Kink):
            yield from _constants([node.argument])
        elif node.is_expression_type() and not node.is_named_expression_type():
            yield from _constants(node.args)
