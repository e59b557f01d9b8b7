"""The private parts of Pyomo that the audit relies on.

`declare/pyomo_internals.py` does the same for the reading of a model, which the audit checks. The two share
no code, so that they share no fault. `tests/engine/test_pyomo_internals.py` tests both.
"""

import sys
from types import FrameType
from typing import Any

import pyomo.core as pyo


def get_entries(component: Any) -> dict[Any, Any]:
    """The dict in which a component keeps its entries, by index. A look-up in it never makes an entry."""
    return component._data


def set_entries(component: Any, entries: dict[Any, Any]) -> None:
    """Make a component keep its entries in this dict, in place of the one that it has."""
    component._data = entries


def get_rule(component: Any) -> Any:
    """The rule of an Expression or a Constraint, as a function `(block, index)`."""
    return component._rule


def has_rule(component: Any) -> bool:
    """Whether a component has a rule that takes any index, which a table of values does not."""
    return component._rule is not None and not component._rule.contains_indices()


def add_time_unchecked(time_set: Any, time: float) -> None:
    """Add a time to a ContinuousSet even if it lies beyond the set's bounds."""
    domain, time_set._domain = time_set._domain, pyo.Reals
    time_set.add(time)
    time_set._domain = domain


def apply_operation(node: Any, arguments: Any) -> Any:
    """Apply the operation of one node of a Pyomo expression, such as a sum, to these values."""
    return node._apply_operation(arguments)


def is_called_by_pyomo_lookup() -> bool:
    """Whether Pyomo called the caller of this function while it was looking up an entry, such as S[t]."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and (module := frame.f_globals.get("__name__", "")).startswith("pyomo."):
        if module.startswith("pyomo.core.base.indexed_component"):
            return True
        frame = frame.f_back
    return False
