"""Change one equation of an existing model, so that an extension need not repeat the others."""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr import EqualityExpression

from epicontrol.declare.marks import Component
from epicontrol.errors import InputError


def amend(component: Component, rule: Callable[..., Any]) -> None:
    """Replace an indexed Expression's value, or an equation's right-hand side, by `rule(old, model, *index)`.

    For example, `amend(m.susceptible_balance, lambda old, m, t, a: old - m.doses[t, a])`.
    """
    kind, earlier = getattr(component, "ctype", None), getattr(component, "_rule", None)
    if kind not in (pyo.Expression, pyo.Constraint) or earlier is None or not component.is_indexed():
        raise InputError(
            f"amend() takes an indexed Expression or Constraint that has a rule, not {component}."
        )

    def amended(block: Any, *index: Any) -> Any:
        old = earlier(block, index if len(index) > 1 else index[0])
        if old is kind.Skip:
            return old
        if kind is pyo.Expression:
            return rule(old, block, *index)
        if not isinstance(old, EqualityExpression):
            raise InputError(f"{component.name}: amend() takes equations, written left == right.")
        return old.args[0] == rule(old.args[1], block, *index)

    component._rule = Initializer(amended)
    for index, entry in component.items():
        entry.set_value(component._rule(component.parent_block(), index))
