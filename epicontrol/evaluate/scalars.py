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
# Making a constant takes longer than an operation. An SX is mutable, so only operands are shared.
_constant = lru_cache(4096)(ca.SX)


def as_sx(value: Any) -> Any:
    return value if type(value) is ca.SX else ca.SX(value)


def _operand(value: Any) -> Any:
    if type(value) is ca.SX:
        return value
    return _constant(value) if type(value) is float else ca.SX(value)


def combined(code: int, first: Any, *others: Any) -> Any:
    """Add, subtract, multiply or divide from left to right. Numbers alone give a number."""
    for other in others:
        if type(first) is ca.SX or type(other) is ca.SX:
            first = ca.SX.binary(code, _operand(first), _operand(other))
        else:
            first = _ON_NUMBERS[code](first, other)
    return first
