"""A stand-in for the time index that records how a rule uses time."""

import sys
from dataclasses import dataclass, field
from math import floor
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet

from epicontrol.declare.refusals import TimeComparisonError

_NUMBER = (int, float, np.number)


@dataclass
class TimeUsage:
    """A record of how a rule used its time argument: in comparisons, as a plain number or as a dict key."""

    thresholds: set[float] = field(default_factory=set)
    """Times at which the rule's answer may change: by a comparison, or by rounding, as in `table[int(t)]`."""
    points: set[float] = field(default_factory=set)
    """Times that the rule compared its own with by ==."""
    as_number: bool = False
    """The rule made time a plain number, as `math.exp(t)` does, so it must be called with real times."""
    as_key: bool = False
    """The rule looked time up in a dict or set of its own."""


@dataclass(frozen=True)
class RuleCall:
    """The settings for one call of a rule with a `SymbolicTime`, and the record of how the rule used it.

    A comparison such as `t < 30` is answered as if t were `now`. An index such as S[t] gives the placeholder
    entry at the time `probe` (see `TimeProbe`). In arithmetic, t becomes the Pyomo object `symbol`.
    """

    probe: float
    symbol: Any
    now: float
    shortest: float
    """Rounding to steps shorter than this is not followed step by step."""
    usage: TimeUsage = field(default_factory=TimeUsage)


class SymbolicTime:
    """A stand-in for `slope * t + offset` that is passed to a rule as its time, and records how it is used.

    As an index, as in S[t], it gives a placeholder entry (see `TimeProbe`). In arithmetic it stays symbolic.
    A comparison such as `t < 30`, or rounding, is answered as if t were `call.now`, and the time at which the
    answer would change (here 30) is recorded.
    """

    __array_priority__ = 1000

    def __init__(self, call: RuleCall, slope: float = 1.0, offset: float = 0.0) -> None:
        self.call, self.slope, self.offset = call, slope, offset

    def to_expression(self) -> Any:
        """This multiple of time, with its offset, as a Pyomo expression."""
        return self.slope * self.call.symbol + self.offset

    # Pyomo calls the following `is_...` methods on any object that it finds in an expression.
    def is_expression_type(self, *_: Any) -> bool:
        return False

    def is_potentially_variable(self) -> bool:
        return False

    def is_numeric_type(self) -> bool:
        return True

    def is_constant(self) -> bool:
        return False

    def is_component_type(self) -> bool:
        return False

    def is_indexed(self) -> bool:
        return False

    def _make_linear_in_time(self, slope: float, offset: float) -> Any:
        """Make a `SymbolicTime` for `slope * t + offset` that shares this one's `call`.

        If the slope is 0, the plain number `offset` is returned instead.
        """
        if slope == 0:
            return offset
        return SymbolicTime(self.call, float(slope), float(offset))

    def __hash__(self) -> int:
        # Detect a rule that looks t up in its own dict or set, as in `t in holidays`. A look-up that misses
        # calls only __hash__, so this is the one place to notice it. Pyomo also hashes t, to index
        # components. That is not counted, except in a `get` on anything other than the time set.
        caller = sys._getframe(1)
        if not caller.f_globals.get("__name__", "").startswith("pyomo."):
            self.call.usage.as_key = True
        elif caller.f_code.co_name == "get":
            self.call.usage.as_key |= not isinstance(caller.f_locals.get("self"), ContinuousSet)
        return hash(self.slope * self.call.probe + self.offset)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, SymbolicTime):
            return (self.slope, self.offset) == (other.slope, other.offset)
        if not isinstance(other, _NUMBER):
            return False
        time = (float(other) - self.offset) / self.slope
        if time != self.call.probe:
            self.call.usage.points.add(time)
        return time == self.call.probe

    def _subtract_for_comparison(self, other: Any) -> float:
        """This value less `other` at the call's time. The time at which they cross is recorded."""
        gap = self - (other if isinstance(other, SymbolicTime) else float(_get_comparable_value(other)))
        if not isinstance(gap, SymbolicTime):
            return float(gap)
        self.call.usage.thresholds.add(-gap.offset / gap.slope)
        return gap.slope * self.call.now + gap.offset

    def __lt__(self, other: Any) -> bool:
        return self._subtract_for_comparison(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._subtract_for_comparison(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._subtract_for_comparison(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._subtract_for_comparison(other) >= 0

    def __bool__(self) -> bool:
        return self != 0

    def __float__(self) -> float:
        self.call.usage.as_number = True
        return float(self.slope * self.call.now + self.offset)

    def __call__(self, exception: bool = True) -> float:
        """Give the time as a plain number, which is how Pyomo's `value()` asks for it."""
        return float(self)

    def __floor__(self) -> int:
        if abs(self.slope) * self.call.shortest > 1:
            return floor(float(self))
        whole = floor(self.slope * self.call.now + self.offset)
        self.call.usage.thresholds |= {(edge - self.offset) / self.slope for edge in (whole, whole + 1)}
        return whole

    def __ceil__(self) -> int:
        return -floor(-self)

    def __int__(self) -> int:
        return floor(self) if self >= 0 else self.__ceil__()

    def __round__(self, digits: int | None = None) -> float:
        return floor(self + 0.5) if digits is None else floor(self * 10**digits + 0.5) / 10**digits

    def __floordiv__(self, other: float) -> float:
        return float(floor(self / float(other)))

    def __mod__(self, other: float) -> Any:
        return self - other * (self // other)

    def __divmod__(self, other: float) -> tuple[float, Any]:
        return self // other, self % other

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(float(self), dtype=dtype)

    def __abs__(self) -> Any:
        return self if self >= 0 else -self

    def __neg__(self) -> Any:
        return self._make_linear_in_time(-self.slope, -self.offset)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, SymbolicTime):
            return self._make_linear_in_time(self.slope + other.slope, self.offset + other.offset)
        if isinstance(other, _NUMBER):
            return self._make_linear_in_time(self.slope, self.offset + float(other))
        return self.to_expression() + other

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, _NUMBER):
            return self._make_linear_in_time(self.slope * float(other), self.offset * float(other))
        return self.to_expression() * _as_pyomo_operand(other)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, _NUMBER):
            return self._make_linear_in_time(self.slope / float(other), self.offset / float(other))
        return self.to_expression() / _as_pyomo_operand(other)

    def __rtruediv__(self, other: Any) -> Any:
        return other / self.to_expression()

    def __pow__(self, other: Any) -> Any:
        return self.to_expression() ** _as_pyomo_operand(other)

    def __rpow__(self, other: Any) -> Any:
        return other ** self.to_expression()

    __trunc__ = __int__
    __radd__ = __add__
    __rmul__ = __mul__


def _as_pyomo_operand(operand: Any) -> Any:
    """A symbolic time as a Pyomo expression. Any other operand is unchanged."""
    return operand.to_expression() if isinstance(operand, SymbolicTime) else operand


def _get_comparable_value(operand: Any) -> Any:
    """The number that time is compared with. A free variable is refused, as its value is only a guess."""
    if hasattr(operand, "is_fixed") and not operand.is_fixed():
        raise TimeComparisonError("time is compared with a variable")
    return pyo.value(operand)
