"""Build scalar CasADi expressions ten times sooner than its operators, which try each matrix type."""

import operator
from functools import lru_cache
from typing import Any

import casadi as ca

_ON_NUMBERS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
}
# CasADi constants are cached, because making one takes longer than an operation. An SX can be changed in
# place, so cached ones are used only as operands and never returned.
_constant = lru_cache(4096)(ca.SX)


def as_sx(value: Any) -> Any:
    """The value as a CasADi SX expression. One that is already an SX is not copied."""
    return value if type(value) is ca.SX else ca.SX(value)


def _as_operand(value: Any) -> Any:
    """The value as a CasADi SX for use in an operation. A float's SX comes from a cache."""
    if type(value) is ca.SX:
        return value
    return _constant(value) if type(value) is float else ca.SX(value)


def apply_arithmetic(code: int, first: Any, *others: Any) -> Any:
    """Add, subtract, multiply or divide the operands from left to right, as CasADi's operation `code` says.

    Numbers alone give a number.
    """
    for other in others:
        if type(first) is ca.SX or type(other) is ca.SX:
            first = ca.SX.binary(code, _as_operand(first), _as_operand(other))
        else:
            first = _ON_NUMBERS[code](first, other)
    return first
