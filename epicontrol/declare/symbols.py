"""Numbers that remember how they follow from the parameters, so that a model need be built only once."""

import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import RegisterNumericType

from epicontrol.declare.system import SX


@dataclass
class ParameterUseRecord:
    """A record of whether a model built with `SymbolicNumber`s also holds for other values of them."""

    conditions: list[SX] = field(default_factory=list)
    """The comparisons that the build made. The model is the same for any values that meet them all."""
    lost: bool = False
    """A symbol was turned into a plain number, so the model no longer follows it."""


def _split_value_and_expression(number: Any) -> tuple[float, Any]:
    """Return (value, CasADi expression) for a `SymbolicNumber`, and (value, value) for a plain number."""
    return (
        (number.number, number.expression)
        if type(number) is SymbolicNumber
        else (float(number), float(number))
    )


def _make_arithmetic_method(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    """Make an operator method for `SymbolicNumber` that works on both its value and its expression."""

    def apply_arithmetic(self: "SymbolicNumber", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return operation(other, float(self)) if reflected else operation(float(self), other)
        if not isinstance(other, int | float | np.number):
            return NotImplemented
        left, right = (
            (_split_value_and_expression(other), _split_value_and_expression(self))
            if reflected
            else (_split_value_and_expression(self), _split_value_and_expression(other))
        )
        return SymbolicNumber(operation(left[0], right[0]), operation(left[1], right[1]), self.trace)

    return apply_arithmetic


def _make_comparison_method(operation: Callable[[Any, Any], Any]) -> Any:
    """Make a comparison method for `SymbolicNumber` that answers by value, and records the condition."""

    def compare_and_record(self: "SymbolicNumber", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return operation(float(self), other)
        if not isinstance(other, int | float | np.number):
            return NotImplemented
        value, expression = _split_value_and_expression(other)
        holds, condition = bool(operation(self.number, value)), operation(self.expression, expression)
        self.trace.conditions.append(condition if holds else ca.logic_not(condition))
        return holds

    return compare_and_record


def _make_plain_number_method(method_name: str) -> Any:
    """Make a method for `SymbolicNumber`, such as `__int__`, that applies the float method to its value.

    The result has no CasADi expression and so does not follow the parameters. The method sets `trace.lost` to
    record that.
    """

    def call_on_plain_number(self: "SymbolicNumber", *others: Any) -> Any:
        self.trace.lost = True
        plain = (float(each) if type(each) is SymbolicNumber else each for each in others)
        return getattr(self.number, method_name)(*plain)

    return call_on_plain_number


class SymbolicNumber:
    """A number that also carries the CasADi expression that computes it from the model's parameters.

    `isinstance` and Pyomo take it for a float, but it is deliberately not a subclass. C code such as
    `math.exp` would read a subclass's value directly, and drop the expression unnoticed. With this class it
    has to call `__float__`, which records the loss.
    """

    __array_ufunc__ = None

    def __init__(self, number: float, expression: SX, trace: ParameterUseRecord) -> None:
        self.number, self.expression, self.trace = float(number), expression, trace

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return float

    __add__, __radd__ = _make_arithmetic_method(operator.add), _make_arithmetic_method(operator.add, True)
    __sub__, __rsub__ = _make_arithmetic_method(operator.sub), _make_arithmetic_method(operator.sub, True)
    __mul__, __rmul__ = _make_arithmetic_method(operator.mul), _make_arithmetic_method(operator.mul, True)
    __truediv__, __rtruediv__ = (
        _make_arithmetic_method(operator.truediv),
        _make_arithmetic_method(operator.truediv, True),
    )
    __pow__, __rpow__ = _make_arithmetic_method(operator.pow), _make_arithmetic_method(operator.pow, True)
    __lt__, __le__, __gt__, __ge__ = map(
        _make_comparison_method, (operator.lt, operator.le, operator.gt, operator.ge)
    )
    __eq__, __ne__ = _make_comparison_method(operator.eq), _make_comparison_method(operator.ne)
    __float__, __int__, __round__ = map(_make_plain_number_method, ("__float__", "__int__", "__round__"))
    __floor__, __ceil__, __trunc__ = map(_make_plain_number_method, ("__floor__", "__ceil__", "__trunc__"))
    __floordiv__, __rfloordiv__ = (
        _make_plain_number_method("__floordiv__"),
        _make_plain_number_method("__rfloordiv__"),
    )
    __mod__, __rmod__ = _make_plain_number_method("__mod__"), _make_plain_number_method("__rmod__")
    __divmod__, __rdivmod__ = (
        _make_plain_number_method("__divmod__"),
        _make_plain_number_method("__rdivmod__"),
    )
    __repr__, __format__ = _make_plain_number_method("__repr__"), _make_plain_number_method("__format__")

    def __getattr__(self, name: str) -> Any:
        """Give a float's other members, such as `is_integer`, from the plain value."""
        if name.startswith("_") or not hasattr(float, name):
            raise AttributeError(name)
        return getattr(float(self), name)

    def __hash__(self) -> int:
        # User code such as `if beta in {1, 2}` branches on this number's value, but a look-up that misses
        # calls only __hash__, so no comparison is recorded. Setting `lost` says that the model may not hold
        # for other values. Hashing by Pyomo or by this package is not counted.
        if not sys._getframe(1).f_globals.get("__name__", "").startswith(("pyomo.", "epicontrol.declare.")):
            self.trace.lost = True
        return hash(self.number)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(float(self), dtype=dtype)

    def __deepcopy__(self, memo: Any) -> "SymbolicNumber":
        return self

    def __neg__(self) -> "SymbolicNumber":
        return -1 * self

    def __pos__(self) -> "SymbolicNumber":
        return self

    def __abs__(self) -> "SymbolicNumber":
        return self if self >= 0 else -self

    def __bool__(self) -> bool:
        return self != 0


RegisterNumericType(SymbolicNumber)
