"""Change one equation of an existing model, so that an extension need not repeat the others."""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression

from epicontrol.declare.marks import Component
from epicontrol.declare.pyomo_internals import call_rule, get_rule, set_rule
from epicontrol.errors import InputError


def amend(component: Component, rule: Callable[..., Any]) -> None:
    """Replace an indexed Expression's value, or an equation's right-hand side, by `rule(old, model, *index)`.

    For example, `amend(m.susceptible_balance, lambda old, m, t, a: old - m.doses[t, a])`.
    """

    def amend_right_side(old: Any, block: Any, *index: Any) -> Any:
        if not isinstance(old, EqualityExpression):
            raise InputError(f"{component.name}: amend() takes equations, written left == right.")
        return old.args[0] == rule(old.args[1], block, *index)

    replace_rule(component, amend_right_side if getattr(component, "ctype", None) is pyo.Constraint else rule)


def replace_rule(component: Component, rule: Callable[..., Any]) -> None:
    """Wrap a component's rule in a new one, and recompute its existing entries.

    Each entry becomes `rule(old, model, *index)`. `old` is the earlier rule's result, which for a Constraint
    is the whole relation and not just one side. An index that the earlier rule skips stays skipped.
    """
    kind = getattr(component, "ctype", None)
    if (
        kind not in (pyo.Expression, pyo.Constraint)
        or not component.is_indexed()
        or get_rule(component) is None
    ):
        raise InputError(
            f"amend() takes an indexed Expression or Constraint that has a rule, not {component}."
        )
    earlier = get_rule(component)

    def apply_old_then_new_rule(block: Any, *index: Any) -> Any:
        old = earlier(block, index if len(index) > 1 else index[0])
        return old if old is kind.Skip else rule(old, block, *index)

    set_rule(component, apply_old_then_new_rule)
    for index, entry in component.items():
        entry.set_value(call_rule(component, index))
