"""Translate Pyomo expressions, and rules of time, into CasADi."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import zip_longest
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as nodes

from epicontrol.declare import shapes
from epicontrol.declare.clock import SymbolicTime, TimeUsage
from epicontrol.declare.marks import Kink
from epicontrol.declare.probe import TimedValue, TimeProbe
from epicontrol.declare.refusals import UnsupportedError, blame_component
from epicontrol.declare.shapes import RuleReading, Sides
from epicontrol.declare.signals import SignalRegistry, VaryingParam
from epicontrol.declare.symbols import SymbolicNumber
from epicontrol.declare.system import SX, Array, CalledSignal, NonSmoothKind
from epicontrol.declare.timeline import Reader, RulePiece, RuleTimeline
from epicontrol.evaluate.scalars import apply_arithmetic, as_sx
from epicontrol.tables.series.timetable import TimeTable

_BINARY = (
    (nodes.ProductExpression, partial(apply_arithmetic, ca.OP_MUL)),
    (nodes.DivisionExpression, partial(apply_arithmetic, ca.OP_DIV)),
    (nodes.PowExpression, operator.pow),
    (nodes.EqualityExpression, ca.eq),
)
_MOST_SHAPES = 200


class _SharedKinks:
    """Shares the symbols of non-smooth terms, such as max(x, 0), between the branches of one rule.

    A rule with `if t < 30` gives one expression before that time and another after it. Only one applies at a
    time, so the n-th term of each kind can use the same symbol in both, which leaves fewer terms to smooth.
    """

    def __init__(self) -> None:
        self.symbols: dict[tuple[NonSmoothKind, int], SX] = {}
        self.arguments: list[dict[tuple[NonSmoothKind, int], SX]] = []

    def add_kink(self, argument: SX, corner: NonSmoothKind) -> SX:
        """Record a non-smooth term of the branch being translated, and return its shared symbol."""
        place = corner, sum(each == corner for each, _ in self.arguments[-1])
        self.arguments[-1][place] = argument
        return self.symbols.setdefault(place, ca.SX.sym("k"))


class ExpressionTranslator:
    """Translates Pyomo expressions into CasADi, and holds the symbols met so far.

    `leaf` translates the variables and named expressions that have no symbol yet.
    """

    def __init__(
        self,
        probe: TimeProbe,
        times: list[float],
        step: float | None,
        resolution: float,
        leaf: Callable[[Any], Any],
    ) -> None:
        self.probe, self.leaf = probe, leaf
        self.known: dict[int, Any] = {}
        self.signals = SignalRegistry()
        self.kinks: list[tuple[SX, SX, NonSmoothKind]] = []
        self.time = TimedValue(probe, lambda time: time)
        self.timeline = RuleTimeline(probe, self.time, times, step, resolution)
        ends = self.timeline.start, self.timeline.horizon
        self.time_symbol = self.known[id(self.time)] = self.signals.add_table(
            TimeTable(ends, ends, steps=False)
        )
        self.varying: Callable[[TimeTable], Any] = self.signals.add_table
        """What a parameter that is given as a table stands for."""
        self._numbers: Iterator[Any] | None = None
        self._shared: _SharedKinks | None = None

    def translate(self, node: Any) -> Any:
        """Translate a Pyomo expression into a CasADi expression, or into a float if it is constant."""
        known = self.known.get(id(node))
        if known is not None:
            return known
        if type(node) is SymbolicNumber and self._numbers is None:
            return node.expression
        if type(node) is float or shapes.is_number(node):
            return float(node) if self._numbers is None else next(self._numbers)
        if isinstance(node, SymbolicTime):
            return self.translate(node.to_expression())
        if isinstance(node, VaryingParam):
            return self.varying(node.table)
        if not hasattr(node, "is_expression_type"):
            raise UnsupportedError(f"it holds {node!r}, which is not a number or a Pyomo expression")
        if node.is_variable_type() or node.is_named_expression_type():
            outer, self._numbers, self._shared = (self._numbers, self._shared), None, None
            try:
                return self.leaf(node)
            finally:
                self._numbers, self._shared = outer
        return (
            self._translate_operation(node) if node.is_expression_type() else self.translate(pyo.value(node))
        )

    def _translate_operation(self, node: Any) -> Any:
        if isinstance(node, Kink):
            return self._make_kink(self.translate(node.argument), NonSmoothKind(getattr(node, "width", None)))
        if isinstance(node, nodes.Expr_ifExpression):
            return self._translate_if(*node.args)
        arguments = [self.translate(argument) for argument in node.args]
        if isinstance(node, nodes.SumExpression | nodes.NPV_SumExpression):
            return apply_arithmetic(ca.OP_ADD, *arguments) if arguments else 0.0
        for kind, operation in _BINARY:
            if isinstance(node, kind):
                return reduce(operation, arguments)
        if isinstance(node, nodes.NegationExpression):
            return -arguments[0]
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            return reduce(
                self._translate_max if isinstance(node, nodes.MaxExpression) else self._translate_min,
                arguments,
            )
        if isinstance(node, nodes.AbsExpression):
            return 2 * self._make_kink(arguments[0], NonSmoothKind()) - arguments[0]
        if isinstance(node, nodes.UnaryFunctionExpression):
            return getattr(ca, node.getname())(arguments[0])
        if isinstance(node, nodes.InequalityExpression):
            return (ca.lt if node.strict else ca.le)(*arguments)
        if isinstance(node, nodes.RangedExpression):
            below, above = (ca.lt if strict else ca.le for strict in node.strict)
            return ca.logic_and(below(*arguments[:2]), above(*arguments[1:]))
        raise UnsupportedError(f"it uses {node.getname()}, which the engine cannot differentiate")

    def _translate_max(self, first: Any, second: Any) -> Any:
        return second + self._make_kink(first - second, NonSmoothKind())

    def _translate_min(self, first: Any, second: Any) -> Any:
        return first - self._make_kink(first - second, NonSmoothKind())

    def _translate_if(self, condition: Any, then: Any, otherwise: Any) -> Any:
        """Translate Pyomo's `Expr_if`.

        An inequality in a variable becomes a max(x, 0) or a switch, which an optimiser can smooth.
        """
        if not isinstance(condition, nodes.InequalityExpression | nodes.RangedExpression):
            return ca.if_else(*(as_sx(self.translate(each)) for each in (condition, then, otherwise)))
        *sides, yes, no = (as_sx(self.translate(each)) for each in (*condition.args, then, otherwise))
        if len(sides) == 2 and (slope := _find_constant_ratio(yes - no, sides[1] - sides[0])) is not None:
            return no + slope * self._make_kink(sides[1] - sides[0], NonSmoothKind())
        holds = ca.SX(1)
        for place, strict in enumerate(np.atleast_1d(condition.strict)):
            gap = sides[place + 1] - sides[place]
            holds *= (
                self._make_kink(gap, NonSmoothKind(switch=True))
                if strict
                else 1 - self._make_kink(-gap, NonSmoothKind(switch=True))
            )
        return ca.if_else(holds, holds * yes, 0) + ca.if_else(1 - holds, (1 - holds) * no, 0)

    def _make_kink(self, argument: Any, corner: NonSmoothKind) -> Any:
        """Return a symbol for max(argument, 0), or for a 0-or-1 step at argument = 0, as `corner` says.

        The term is kept as a symbol so that an optimiser can later put a smooth formula in its place. Equal
        terms share a symbol. A term that depends only on time needs no smoothing, so its exact formula is
        returned instead.
        """
        argument = as_sx(argument)
        known = {symbol.element_hash() for symbol, _ in self.signals.all}
        if all(symbol.element_hash() in known for symbol in ca.symvar(argument)):
            return corner.apply_exactly(argument)
        if self._shared is not None:
            return self._shared.add_kink(argument, corner)
        for symbol, existing, kind in self.kinks:
            if kind == corner and ca.is_equal(existing, argument, 3):
                return symbol
        self.kinks.append((ca.SX.sym(f"k{len(self.kinks)}"), argument, corner))
        return self.kinks[-1][0]

    def _identify_leaf(self, leaf: Any) -> Hashable | None:
        """The id of an expression's leaf; None for a constant parameter, which counts as a plain number."""
        plain = leaf.is_parameter_type() or not leaf.is_potentially_variable()
        return (
            None if plain and id(leaf) not in self.known and not isinstance(leaf, VaryingParam) else id(leaf)
        )

    def translate_over_time(
        self, name: str, rule: Callable[[Any], Sides], skipped: Sides = None
    ) -> tuple[Sides, TimeUsage]:
        """Translate a rule into CasADi expressions valid at every time, and return its `TimeUsage` too.

        `rule(time)` returns a list of Pyomo expressions, or None at times where it does not apply. The values
        in `skipped` are used at those times. If it never applies, None is returned in place of the
        expressions.
        """

        def read_rule_at(time: float | SymbolicTime) -> RuleReading:
            return shapes.split_shape_and_numbers(self.probe.call_rule_at(rule, time), self._identify_leaf)

        pieces, usage = self.timeline.cut_into_pieces(read_rule_at)
        if len(pieces) == 1 and pieces[0].samples is None:
            sides = pieces[0].reading.sides
            return None if sides is None else [self.translate(side) for side in sides], usage
        numbers: list[Any] = [each for piece in pieces for each in piece.reading.numbers]
        for symbol in (each for each in numbers if type(each) is SymbolicNumber):
            # The numbers of a rule that changes over time are stored below as plain floats. One that came
            # from a symbolic parameter loses its link to that parameter, which is recorded here.
            symbol.trace.lost = True
        by_shape: dict[Hashable, list[RulePiece]] = {}
        for piece in pieces:
            by_shape.setdefault(piece.reading.shape, []).append(piece)
        if list(by_shape) == [None]:
            return None, usage
        if len(by_shape) > _MOST_SHAPES:
            raise UnsupportedError(f"its expression takes more than {_MOST_SHAPES} shapes over the horizon")
        kinks, versions = _SharedKinks(), []
        for own in by_shape.values():
            kinks.arguments.append({})
            self._numbers, self._shared = iter(self._express_numbers(name, read_rule_at, own)), kinks
            try:
                sides = own[0].reading.sides
                versions.append(skipped if sides is None else [self.translate(side) for side in sides])
            finally:
                self._numbers = self._shared = None
        if None in versions or (skipped is None and len({len(each or ()) for each in versions}) > 1):
            raise UnsupportedError("it is an equation for only part of the horizon")
        starts = [piece.start for piece in pieces]
        in_force = [
            self.signals.add_steps(starts, [piece.reading.shape == shape for piece in pieces])
            for shape in list(by_shape)[1:]
        ]

        def select_branch_by_time(values: Sequence[Any]) -> Any:
            result = values[0]
            for applies, value in zip(in_force, values[1:], strict=True):
                if not ca.is_equal(as_sx(value), as_sx(values[0])):
                    result = ca.if_else(applies, value, result)
            return result

        for place, symbol in kinks.symbols.items():
            self.kinks.append(
                (
                    symbol,
                    as_sx(select_branch_by_time([own.get(place, 0.0) for own in kinks.arguments])),
                    place[0],
                )
            )
        # A constraint may have one of its bounds for only part of the time. The sides that are missing become
        # 0 <= 1, which always holds.
        joined = []
        for position, values in enumerate(zip_longest(*(each or () for each in versions))):
            joined.append(
                select_branch_by_time([float(position % 2) if each is None else each for each in values])
            )
        return joined, usage

    def _express_numbers(self, name: str, reader: Reader, pieces: list[RulePiece]) -> list[Any]:
        """Turn each numeric constant in a rule's expression into a function of time, over these `pieces`.

        The expression has the same structure in all of them, and only its numbers differ. A number that never
        changes stays a float. One that changes only between pieces becomes a step function, and one that
        changes within a piece becomes a `CalledSignal`.
        """
        starts = [self.timeline.start, *(piece.start for piece in pieces[1:])]
        table = np.array([piece.reading.numbers for piece in pieces])
        scans = [[piece.reading.numbers] * 2 if piece.samples is None else piece.samples for piece in pieces]
        varies = np.array([(np.array(scan) != scan[0]).any(axis=0) for scan in scans])

        @cache
        def read_numbers_at(piece_number: int, time: float) -> Array:
            with blame_component(name):
                return self.timeline.read_numbers_near(reader, pieces[piece_number], time)

        def evaluate_coefficient_at_times(place: int, times: Array, inside: Array) -> Array:
            owners = np.maximum(np.searchsorted(starts, inside, side="right") - 1, 0)
            values, wanted = table[owners, place], np.flatnonzero(varies[owners, place])
            pairs = zip(owners[wanted].tolist(), times[wanted].tolist(), strict=True)
            with self.probe:
                values[wanted] = [read_numbers_at(*pair)[place] for pair in pairs]
            return values

        spans = [
            self.timeline.find_inner_ends(each.start, each.end) if each.samples is None else each.times
            for each in pieces
        ]
        times, scanned = tuple(time for span in spans for time in span), np.vstack(scans)

        def make_called_signal(place: int) -> CalledSignal:
            lines = TimeTable(times, tuple(scanned[:, place].tolist()), steps=False)
            return CalledSignal(
                tuple(starts), partial(evaluate_coefficient_at_times, place), lines, self.probe
            )

        return [
            self.signals.add_called_signal(make_called_signal(place))
            if varies[:, place].any()
            else self.signals.add_steps(starts, table[:, place])
            for place in range(table.shape[1])
        ]


def _find_constant_ratio(numerator: SX, denominator: SX) -> float | None:
    """The ratio of two expressions if it is the same at several random points; else None.

    This shows when an `Expr_if` is really a max or a min.
    """
    symbols = ca.symvar(ca.vertcat(numerator, denominator))
    if not symbols:
        return None
    function = ca.Function("ratio", [ca.vcat(symbols)], [numerator / denominator])
    trials = np.array(function.map(8)(10 ** np.random.default_rng(0).uniform(-6, 3, (len(symbols), 8))))[0]
    return float(np.round(trials[0], 12)) if np.allclose(trials, trials[0], 1e-9, 0) else None
