"""The equations of states that flows enter and leave."""

from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from epicontrol.declare import groups
from epicontrol.declare.amend import replace_rule
from epicontrol.declare.indexing import Key, Timed, time_set
from epicontrol.declare.marks import Component, marks_of
from epicontrol.errors import InputError


def add_to_balance(state: Timed, flow: str) -> None:
    """Add the flow's terms to the state's equations. They follow the model's mark of that flow."""
    position, name = state.position, state.component.name
    rate, first = rate_of(state).name, time_set(state.component.model()).first()

    def rule(equation: Any, block: Any, *index: Any) -> Any:
        model = block.model()
        own = marks_of(model).flows[flow].terms.get(name, {})
        terms = own.get(index[:position] + index[position + 1 :], ())
        if not terms:
            return equation
        if not _gives(equation, groups.entry(model, rate, index)):
            if index[position] <= first:
                return equation  # The user's rule gives the initial value here.
            raise InputError(f"{name}: a flow adds to its equation, which must always read {rate}[t] == ...")
        change = equation.args[1]
        for sign, key in terms:
            moved = groups.entry(model, flow, (index[position], *key))
            change = change + moved if sign > 0 else change - moved
        return equation.args[0] == change

    for equation in equations_of(state, marks_of(state.component).flows[flow].terms[name]):
        replace_rule(equation, rule)


def _gives(equation: Any, rate: Any) -> bool:
    return isinstance(equation, EqualityExpression) and equation.args[0] is rate


def rate_of(state: Timed) -> Component:
    """The state's derivative. A state that has none gets one, an equation of no change and an empty start."""
    variable, model = state.component, state.component.model()
    for declared in model.component_objects(DerivativeVar):
        if declared.get_state_var() is variable:
            return declared
    block, time = variable.parent_block(), time_set(model)
    rate, balance = f"d_{variable.local_name}", f"{variable.local_name}_balance"
    if taken := [each for each in (rate, balance) if block.component(each) is not None]:
        raise InputError(f"{variable.name}: a flow needs the name {taken[0]}, which the model already uses.")

    def unchanging(block: Any, *index: Any) -> Any:
        return groups.entry(block, rate, index) == 0

    block.add_component(rate, DerivativeVar(variable, wrt=time))
    block.add_component(balance, pyo.Constraint(*variable.index_set().subsets(), rule=unchanging))
    marks_of(model).balanced.append(variable.name)
    for key in state.keys:
        if (first := variable[state.index(key, time.first())]).value is None:
            first.fix(0)
    return block.component(rate)


def equations_of(state: Timed, keys: Iterable[Key]) -> list[Component]:
    """The constraints that give the rates of these groups of a state."""
    variable, model, rate = state.component, state.component.model(), rate_of(state)
    sets, last = [id(each) for each in variable.index_set().subsets()], time_set(model).last()
    waiting, found = {state.index(key, last) for key in keys}, []
    for equation in model.component_objects(pyo.Constraint, active=True):
        if equation.is_indexed() and [id(each) for each in equation.index_set().subsets()] == sets:
            given = {at for at in waiting if at in equation and _gives(equation[at].expr, rate[at])}
            if given:
                found.append(equation)
                waiting -= given
    if waiting:
        raise InputError(
            f"{variable.name} has the derivative {rate.name}, so a flow adds to its equation. Write that "
            f"first, over the same sets, as {rate.name}[t] == ..., or leave both to flow()."
        )
    return found
