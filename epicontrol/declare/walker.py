"""Translate Pyomo expressions, and rules of time, into CasADi."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise, zip_longest
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes

from epicontrol.declare.clock import Clock, Usage
from epicontrol.declare.marks import Kink
from epicontrol.declare.signals import VaryingParam, recognise
from epicontrol.declare.system import SX, Array, Signal
from epicontrol.evaluate.scalars import combined
from epicontrol.tables.timetable import TimeTable

_NUMBERS = (int, float, np.number)
_BINARY = (
    (nodes.ProductExpression, partial(combined, ca.OP_MUL)),
    (nodes.DivisionExpression, partial(combined, ca.OP_DIV)),
    (nodes.PowExpression, operator.pow),
    (nodes.EqualityExpression, ca.eq),
    (nodes.MaxExpression, ca.fmax),
    (nodes.MinExpression, ca.fmin),
)

Sides = list[Any] | None
"""The expressions that a rule gave, or None where it skips."""


class UnsupportedError(Exception):
    """Something that the engine cannot translate. The caller names the component."""


class _SharedKinks:
    """A rule followed in pieces has one kink for each place in it, not one for each piece."""

    def __init__(self) -> None:
        self.symbols: list[tuple[SX, float | None]] = []
        self.corners: list[list[SX]] = []

    def next(self, corner: SX, width: float | None) -> SX:
        place = len(self.corners[-1])
        self.corners[-1].append(corner)
        if place == len(self.symbols):
            self.symbols.append((ca.SX.sym("k"), width))
        return self.symbols[place][0]


class Walker:
    """Holds the symbols met so far. `leaf` resolves variables and named expressions not yet known."""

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
        self._shared: _SharedKinks | None = None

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
            return combined(ca.OP_ADD, *arguments) if arguments else 0.0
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
        if self._shared is not None:
            return self._shared.next(corner, width)
        for symbol, existing, existing_width in self.kinks:
            if existing_width == width and ca.is_equal(existing, corner, 3):
                return symbol
        self.kinks.append((ca.SX.sym(f"k{len(self.kinks)}"), corner, width))
        return self.kinks[-1][0]

    def follow(self, rule: Callable[[Clock], Sides], skipped: Sides = None) -> tuple[Sides, Usage]:
        """The rule's expressions at every time. Where it skips for a while, `skipped` stands in."""
        outer, self._shared = self._shared, None
        try:
            usage = Usage()
            whole = self._piece(rule, self.start, self.horizon, usage, thorough=False)
            if not usage.as_number and not self._inner(usage):
                return whole, usage
            return self._in_pieces(rule, skipped, usage), usage
        finally:
            self._shared = outer

    def _inner(self, usage: Usage) -> set[float]:
        return {time for time in usage.thresholds if self.start < time < self.horizon}

    def _in_pieces(self, rule: Callable[[Clock], Sides], skipped: Sides, usage: Usage) -> Sides:
        while True:
            inner = self._inner(usage)
            edges = sorted({self.start, self.horizon, *inner})
            self._shared = kinks = _SharedKinks()
            pieces = []
            for left, right in pairwise(edges):
                kinks.corners.append([])
                pieces.append(self._piece(rule, left, right, usage))
            if self._inner(usage) == inner:
                break

        def joined(values: Sequence[Any]) -> Any:
            result = values[0]
            for edge, before, value in zip(edges[1:], values, values[1:], strict=False):
                if value is not before:
                    after = self.signal(TimeTable((self.start, edge), (0.0, 1.0), steps=True))
                    result = ca.if_else(after, value, result)
            return result

        for (symbol, width), corners in zip(
            kinks.symbols, zip_longest(*kinks.corners, fillvalue=0.0), strict=True
        ):
            self.kinks.append((symbol, ca.SX(joined(corners)), width))
        if all(piece is None for piece in pieces):
            return None
        sides = [filled for piece in pieces if (filled := skipped if piece is None else piece) is not None]
        if len(sides) < len(pieces) or len({len(piece) for piece in sides}) > 1:
            raise UnsupportedError("it is an equation for only part of the horizon")
        return [joined(values) for values in zip(*sides, strict=True)]

    def _piece(
        self, rule: Callable[[Clock], Sides], left: float, right: float, usage: Usage, thorough: bool = True
    ) -> Sides:
        def at(now: float) -> Sides:
            return rule(Clock(self.probe, self.time, now, usage))

        usage.as_number = False
        sides = at(left + 0.4871 * (right - left))
        if sides is None or (not thorough and (usage.as_number or self._inner(usage))):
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
