"""A stand-in for the time index that records how a rule uses time."""

import sys
from dataclasses import dataclass, field
from math import ceil, floor
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

_NUMBER = (int, float, np.number)


@dataclass
class Usage:
    """What one call of a rule did with its time argument."""

    thresholds: set[float] = field(default_factory=set)
    """Times that it compared with by <, <=, > or >=."""
    points: set[float] = field(default_factory=set)
    """Times that it compared with by ==."""
    as_number: bool = False
    """It turned time into a plain number, as `math.exp(t)` or `table[int(t)]` do."""
    as_key: bool = False
    """It looked time up in a dict or set of its own, which holds a few instants only."""


class Clock:
    """`slope * t + offset`. As an index it is the probe point; in arithmetic it is symbolic time.

    Comparisons answer for t = `now`, and are recorded so that the rule can be followed on each side.
    """

    __array_priority__ = 1000

    def __init__(
        self, probe: float, symbol: Any, now: float, usage: Usage, slope: float = 1.0, offset: float = 0.0
    ) -> None:
        self.probe, self.symbol, self.now, self.usage = probe, symbol, now, usage
        self.slope, self.offset = slope, offset

    def expression(self) -> Any:
        return self.slope * self.symbol + self.offset

    # Pyomo calls these two on objects that it finds in an expression.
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

    def _affine(self, slope: float, offset: float) -> Any:
        if slope == 0:
            return offset
        return Clock(self.probe, self.symbol, self.now, self.usage, float(slope), float(offset))

    def __hash__(self) -> int:
        # A look-up that misses leaves no other trace than who asked for the hash.
        caller = sys._getframe(1)
        if not caller.f_globals.get("__name__", "").startswith("pyomo."):
            self.usage.as_key = True
        elif caller.f_code.co_name == "get":
            self.usage.as_key |= not isinstance(caller.f_locals.get("self"), ContinuousSet)
        return hash(self.slope * self.probe + self.offset)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Clock):
            return (self.slope, self.offset) == (other.slope, other.offset)
        if not isinstance(other, _NUMBER):
            return False
        time = (float(other) - self.offset) / self.slope
        if time != self.probe:
            self.usage.points.add(time)
        return time == self.probe

    def _gap(self, other: Any) -> float:
        gap = self - (other if isinstance(other, Clock) else pyo.value(other))
        if not isinstance(gap, Clock):
            return float(gap)
        self.usage.thresholds.add(-gap.offset / gap.slope)
        return gap.slope * self.now + gap.offset

    def __lt__(self, other: Any) -> bool:
        return self._gap(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._gap(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._gap(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._gap(other) >= 0

    def __bool__(self) -> bool:
        return self != 0

    def __float__(self) -> float:
        self.usage.as_number = True
        return float(self.slope * self.now + self.offset)

    def __int__(self) -> int:
        return int(float(self))

    def __floor__(self) -> int:
        return floor(float(self))

    def __ceil__(self) -> int:
        return ceil(float(self))

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __floordiv__(self, other: float) -> float:
        return float(self) // other

    def __mod__(self, other: float) -> float:
        return float(self) % other

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(float(self), dtype=dtype)

    def __abs__(self) -> Any:
        return self if self >= 0 else -self

    def __neg__(self) -> Any:
        return self._affine(-self.slope, -self.offset)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Clock):
            return self._affine(self.slope + other.slope, self.offset + other.offset)
        if isinstance(other, _NUMBER):
            return self._affine(self.slope, self.offset + float(other))
        return self.expression() + other

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, _NUMBER):
            return self._affine(self.slope * float(other), self.offset * float(other))
        return self.expression() * _plain(other)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, _NUMBER):
            return self._affine(self.slope / float(other), self.offset / float(other))
        return self.expression() / _plain(other)

    def __rtruediv__(self, other: Any) -> Any:
        return other / self.expression()

    def __pow__(self, other: Any) -> Any:
        return self.expression() ** _plain(other)

    def __rpow__(self, other: Any) -> Any:
        return other ** self.expression()

    __radd__ = __add__
    __rmul__ = __mul__


def _plain(value: Any) -> Any:
    return value.expression() if isinstance(value, Clock) else value
