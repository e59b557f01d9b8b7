"""Movements of people between states, from which both balances follow as plain Pyomo."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from epicontrol.declare import groups
from epicontrol.declare.amend import replace_rule
from epicontrol.declare.groups import Lookup
from epicontrol.declare.indexing import Key, TimedComponent, as_tuple, find_time_set
from epicontrol.declare.marks import (
    Cell,
    Component,
    FlowMark,
    Moves,
    find_model_of_caller,
    get_marks,
    is_rule,
)
from epicontrol.declare.stages import (
    get_stage,
    name_advancing_flow,
    sources_advance_through_stages,
    with_stage,
)
from epicontrol.errors import InputError


def flow(
    name: str,
    source: Any,
    target: Any,
    rate: Any = None,
    *,
    total: Any = None,
    over: Iterable[Component] | None = None,
    stage: str | None = None,
) -> Component:
    """Move people from `source` to `target`, at a `rate` for each person there or a `total` per unit of time.

    An end is a state, None for the outside, or a rule `(m, t, *group)` that gives one entry of a state.
    The flow has a group for each combination of the sets `over`, by default those of both states.
    It is added to the model as an `Expression` of this name, and to the balance of each end.

    Out of a staged state, a flow with `stage="last"` ends the delay. One with `stage="each"` acts in every
    stage, which is then its last index, and which its rules may take as a last argument.
    """
    place = f"flow {name}"
    model, sets = _find_model_and_sets(name, source, target, over)
    if (rate is None) == (total is None) or (source is None and total is None):
        raise InputError(f"{place}: give either a rate for each person in its source, or a total.")
    if stage not in (None, "last", "each"):
        raise InputError(f'{place}: stage is "last" or "each", not {stage!r}.')
    amount = total if rate is None else rate
    if stage == "each":
        source, target, amount, sets = _index_flow_by_stage(model, source, target, amount, sets, place)

    sources, targets = (
        _FlowEnd(model, source, sets, place),
        _FlowEnd(model, target, sets, place, entered=True),
    )
    stages = _find_source_stages(model, sources.cells.values(), place)
    if stage and stages is None:
        raise InputError(f"{place}: stage is for a flow whose source is a state from staged().")
    moves = {key: (sources.cells[key], targets.cells[key]) for key in sources.cells}
    count = 1 if stages is None else len(stages)
    mark = FlowMark(name, _without_self_loops(moves), count, says_stage=bool(stage))
    lookup = groups.make_lookup(amount, sets, place)

    by_stage = stages is not None and groups.contains_set(sets, stages)
    if by_stage and stage == "last":
        raise InputError(f'{place}: with stage="last", leave {stages.name} out of `over`.')
    if count > 1 and not by_stage:
        if stage == "last" or not is_rule(source):
            mark = _as_exit_from_last_stage(mark, moves)
        elif rate is not None and _is_stage_read_as_whole_state(model, mark):
            mark = replace(_as_exit_from_last_stage(mark, moves), as_named=mark)
    if rate is None and count > 1 and (mark.ends_delay or stage == "each"):
        raise InputError(f"{place}: a flow out of a state with stages needs a rate, not a total.")
    if mark.ends_delay:
        _add_advancing_flow(model, mark, sets, lookup)
    if source is None or target is None:
        get_marks(model).conserved = False
    _add_flow(model, mark, sets, lookup, per_person=rate is not None, ends=(sources, targets))
    _narrow_flows_to_named_stage(model)
    return model.component(name)


def _find_model_and_sets(name: str, source: Any, target: Any, over: Any) -> tuple[Any, list[Component]]:
    """Check a flow's name and ends, and find the model that it belongs to and the sets that index it."""
    place = f"flow {name}"
    states = [each for each in (source, target) if not (each is None or is_rule(each))]
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f'flow() takes a name first, as in flow("recovery", m.I, m.R, 0.2), not {name!r}.')
    if source is None and target is None:
        raise InputError(f"{place}: it needs a source or a target.")
    for state in states:
        _require_state(state, place)
    model = (
        states[0].model()
        if states
        else find_model_of_caller(f"{place} cannot tell which model it belongs to.")
    )
    if model.component(name) is not None:
        raise InputError(f"{place}: the model already has a component of that name.")
    if over is None:
        return model, list(
            {id(each): each for state in states for each in groups.list_group_sets(state)}.values()
        )
    return model, [over] if hasattr(over, "ctype") else list(over)


def _require_state(state: Any, place: str) -> None:
    """Raise `InputError` unless a flow's source or target is a Var indexed by time, with any stage last."""
    timed = isinstance(state, pyo.Var) and state.is_indexed() and state.model() is not None
    if not timed or not groups.contains_set(list(state.index_set().subsets()), find_time_set(state.model())):
        raise InputError(
            f"{place}: an end is a Var indexed by time, such as m.S, or None, or a rule that gives one of "
            f"its entries, not {getattr(state, 'name', state)!r}."
        )
    stages = groups.find_stage_set(state)
    if stages is not None and list(state.index_set().subsets())[-1] is not stages:
        raise InputError(f"{place}: {stages.name} must be the last index of {state.name}. Use staged().")


class _FlowEnd:
    """The source or the target of a flow.

    `cells` has the state's entry for each of the flow's groups, or None for outside the model.
    """

    def __init__(
        self, model: Any, end: Any, sets: list[Component], place: str, entered: bool = False
    ) -> None:
        """People who have `entered` a staged state begin in its first stage, unless a rule names another."""
        self._rule, self._place = end if is_rule(end) else None, place
        self._positions: dict[str, int] = {}
        keys, time = groups.list_group_keys(sets), find_time_set(model)
        self.cells: dict[Key, Cell | None] = dict.fromkeys(keys)
        if self._rule:
            self.cells = {key: self._find_cell_by_rule(model, time.first(), key) for key in keys}
        elif end is not None:
            index, position = groups.make_indexer(end, sets, place), TimedComponent(end, time).position
            in_first = entered and groups.find_stage_set(end) is not None
            for key in keys:
                whole = index(0, key, 1)
                cell = end.name, whole[:position] + whole[position + 1 :]
                self.cells[key] = with_stage(cell, 1) if in_first else cell

    def _find_cell_by_rule(self, model: Any, now: Any, key: Key) -> Cell:
        """Call the user's rule for this end of a flow, and return the state and the index that it names."""
        assert self._rule
        found = self._rule(model, now, *key)
        state = found.parent_component() if hasattr(found, "parent_component") else found
        if getattr(state, "name", None) not in self._positions:
            _require_state(state, self._place)
            self._positions[state.name] = TimedComponent(state, find_time_set(model)).position
        if found is state:
            raise InputError(f"{self._place}: a rule for an end gives one entry, such as {state.name}[t, a].")
        index, position = as_tuple(found.index()), self._positions[state.name]
        return state.name, index[:position] + index[position + 1 :]

    def require_unchanged(self, model: Any, now: Any, key: Key) -> None:
        """Raise `InputError` if the rule for a flow's end names another entry now than at the first time.

        A state's equation names its flows once and for all, so an end cannot change in time.
        """
        if self._rule and (cell := self._find_cell_by_rule(model, now, key)) != (first := self.cells[key]):
            assert first
            raise InputError(
                f"{self._place}: an end is {_format_cell(first)} at first and {_format_cell(cell)} later, "
                "but cannot change in time. Write a flow for each, with a rate that is 0 while it does not "
                "apply."
            )


def _find_timed_state(model: Any, state: str) -> TimedComponent:
    return TimedComponent(model.find_component(state), find_time_set(model))


def _format_cell(cell: Cell) -> str:
    """One group of a state as text for a message, such as I[old]."""
    state, index = cell
    return f"{state}[{', '.join(map(str, index))}]" if index else state


def _without_self_loops(moves: Moves) -> Moves:
    """A flow's moves without those that end where they began, as for the oldest band in ageing."""
    return {key: ends for key, ends in moves.items() if ends[0] != ends[1]}


def _find_source_stages(model: Any, sources: Iterable[Cell | None], place: str) -> Component:
    """The set of stages that a flow's source states have; None if they have no stages."""
    names = {cell[0] for cell in sources if cell}
    stage_sets = (groups.find_stage_set(model.find_component(name)) for name in names)
    found = {id(each): each for each in stage_sets}
    if len(found) > 1:
        raise InputError(f"{place}: its sources {', '.join(sorted(names))} must have the same stages.")
    return next(iter(found.values()), None)


def _index_flow_by_stage(
    model: Any, source: Any, target: Any, amount: Any, sets: list[Component], place: str
) -> tuple[Any, Any, Any, list[Component]]:
    """Adapt a flow's source, target, amount and sets for `stage="each"`, so that it acts in every stage.

    The source's set of stages is appended to `sets`, and rules that take no stage argument are wrapped to
    accept one. Nothing changes if `sets` already has a set of stages, or if the source has no stages.
    """
    if any(each.name in get_marks(model).stages for each in sets):
        return source, target, amount, sets
    width = sum(each.dimen for each in sets)

    def wrap_to_accept_stage(end_or_amount: Any) -> Any:
        if not is_rule(end_or_amount) or groups.needs_more_arguments(end_or_amount, width):
            return end_or_amount
        return lambda model, now, *key: end_or_amount(model, now, *key[:-1])

    rule = wrap_to_accept_stage(source)
    in_first = (lambda model, now, *key: rule(model, now, *key, 1)) if is_rule(source) else source
    firsts = _FlowEnd(model, in_first, sets, place)
    stages = _find_source_stages(model, firsts.cells.values(), place)
    if stages is None:
        return source, target, amount, sets

    def find_source_in_stage(model: Any, now: Any, *key: Any) -> Any:
        named = rule(model, now, *key)
        return named.parent_component()[(*named.index()[:-1], key[-1])]

    names_one_stage = is_rule(source) and rule is not source
    return (
        find_source_in_stage if names_one_stage else source,
        wrap_to_accept_stage(target),
        wrap_to_accept_stage(amount),
        [*sets, stages],
    )


def _as_exit_from_last_stage(mark: FlowMark, moves: Moves) -> FlowMark:
    """The flow changed to take people only from its source's last stage, after they pass the others."""
    last = {
        key: (source and with_stage(source, mark.stages), target) for key, (source, target) in moves.items()
    }
    return replace(mark, moves=_without_self_loops(last), ends_delay=True)


def _is_stage_read_as_whole_state(model: Any, mark: FlowMark) -> bool:
    """Whether a flow whose source rule returns a first or last stage is read as leaving the whole state.

    A rule has to return one entry, such as I[t, 1], even if the user means all of I. That reading is taken if
    neither this flow nor anything else moves people from one stage to the next.
    """
    pairs = [(source, target) for source, target in mark.moves.values() if source]
    if {get_stage(source) for source, _ in pairs} not in ({1}, {mark.stages}):
        return False
    if any(target == with_stage(source, get_stage(source) + 1) for source, target in pairs):
        return False
    for state in {source[0] for source, _ in pairs}:
        # Called for its side effect: a state that has no derivative yet is added to `marks.balanced`, which
        # `sources_advance_through_stages` reads below.
        find_or_add_derivative(_find_timed_state(model, state))
    return not sources_advance_through_stages(get_marks(model), mark)


def _narrow_flows_to_named_stage(model: Any) -> None:
    """Revisit flows whose source rule returned one stage, such as I[t, 1], but was read as the whole state.

    That reading holds only while nothing else moves people from stage to stage. Once something does, the flow
    is changed to leave only the stage that it named, and its hidden flow between stages is emptied.
    """
    marks = get_marks(model)
    for mark in list(marks.flows.values()):
        if mark.as_named and sources_advance_through_stages(marks, mark.as_named):
            advancing = marks.flows[name_advancing_flow(mark.name)]
            marks.flows[mark.name], marks.flows[advancing.name] = mark.as_named, replace(advancing, moves={})
            states = [(_find_timed_state(model, name), keys) for name, keys in advancing.terms.items()]
            balances = [
                equation for state, keys in states for equation in find_balance_equations(state, keys)
            ]
            for component in (model.component(mark.name), model.component(advancing.name), *balances):
                # The rule is left as it is. The call only recomputes the component's entries, which picks up
                # the `FlowMark`s that were replaced above.
                replace_rule(component, lambda same, *_: same)


def _add_advancing_flow(model: Any, mark: FlowMark, sets: list[Component], rate: Lookup) -> None:
    """Add the hidden flow that moves people from each stage to the next, at the rate of the flow out."""
    steps = pyo.RangeSet(mark.stages - 1)
    model.add_component(f"_{mark.name}_steps", steps)
    moves: Moves = {
        (*key, stage): (with_stage(source, stage), with_stage(source, stage + 1))
        for key, (source, _) in mark.moves.items()
        for stage in steps
        if source
    }
    hidden = replace(mark, name=name_advancing_flow(mark.name), moves=moves, advances=True, as_named=None)
    _add_flow(
        model, hidden, [*sets, steps], lambda model, now, key: rate(model, now, key[:-1]), per_person=True
    )


def _add_flow(
    model: Any,
    mark: FlowMark,
    sets: list[Component],
    amount: Lookup,
    per_person: bool,
    ends: tuple[_FlowEnd, ...] = (),
) -> None:
    """Add a flow to the model as an `Expression`, and add its terms to the equations of its states.

    Both look the flow's record up by name whenever they are made, so the record can be replaced later.
    """
    name, time, marks = mark.name, find_time_set(model), get_marks(model)
    states = {state: _find_timed_state(model, state) for state in mark.terms}
    positions = {state: timed.position for state, timed in states.items()}

    def count_moving(model: Any, now: Any, *key: Any) -> Any:
        for end in ends:
            end.require_unchanged(model, now, key)
        current = get_marks(model).flows[name]
        if key not in current.moves:
            return 0
        source = current.moves[key][0]
        if not (per_person and source):
            return amount(model, now, key)
        state, index = source
        people = groups.get_entry_by_name(
            model, state, (*index[: positions[state]], now, *index[positions[state] :])
        )
        # Each of n stages lasts an n-th of the mean time, so people leave a stage at n times the rate.
        return (current.stages if current.ends_delay else 1) * amount(model, now, key) * people

    marks.flows[name] = mark
    try:
        model.add_component(name, pyo.Expression(time, *sets, rule=count_moving))
    except Exception:
        del marks.flows[name]
        raise
    for state in states.values():
        add_to_balance(state, name)


def add_to_balance(state: TimedComponent, flow: str) -> None:
    """Add a flow's terms to a state's differential equations: minus for leaving, and plus for entering."""
    position, name = state.position, state.component.name
    rate, first = find_or_add_derivative(state).name, find_time_set(state.component.model()).first()

    def add_flow_terms(equation: Any, block: Any, *index: Any) -> Any:
        model = block.model()
        terms_by_group = get_marks(model).flows[flow].terms.get(name, {})
        terms = terms_by_group.get(index[:position] + index[position + 1 :], ())
        if not terms:
            return equation
        if not _is_equation_for_rate(equation, groups.get_entry_by_name(model, rate, index)):
            if index[position] <= first:
                # At the first time, the user's rule may give the initial value, to which no flow is added.
                return equation
            raise InputError(f"{name}: a flow adds to its equation, which must always read {rate}[t] == ...")
        change = equation.args[1]
        for sign, key in terms:
            moved = groups.get_entry_by_name(model, flow, (index[position], *key))
            change = change + moved if sign > 0 else change - moved
        return equation.args[0] == change

    for equation in find_balance_equations(state, get_marks(state.component).flows[flow].terms[name]):
        replace_rule(equation, add_flow_terms)


def _is_equation_for_rate(equation: Any, rate: Any) -> bool:
    """Whether an expression is an equation with this very derivative on its left."""
    return isinstance(equation, EqualityExpression) and equation.args[0] is rate


def find_or_add_derivative(state: TimedComponent) -> Component:
    """The state's DerivativeVar.

    A state that has none is given one, with an equation of no change, and starts empty unless it has a value.
    """
    variable, model = state.component, state.component.model()
    for declared in model.component_objects(DerivativeVar):
        if declared.get_state_var() is variable:
            return declared
    block, time = variable.parent_block(), find_time_set(model)
    rate, balance = f"d_{variable.local_name}", f"{variable.local_name}_balance"
    if taken := [each for each in (rate, balance) if block.component(each) is not None]:
        raise InputError(f"{variable.name}: a flow needs the name {taken[0]}, which the model already uses.")

    def equate_rate_to_zero(block: Any, *index: Any) -> Any:
        return groups.get_entry_by_name(block, rate, index) == 0

    block.add_component(rate, DerivativeVar(variable, wrt=time))
    block.add_component(balance, pyo.Constraint(*variable.index_set().subsets(), rule=equate_rate_to_zero))
    get_marks(model).balanced.append(variable.name)
    for key in state.keys:
        if (first := variable[state.make_index(key, time.first())]).value is None:
            first.fix(0)
    return block.component(rate)


def find_balance_equations(state: TimedComponent, keys: Iterable[Key]) -> list[Component]:
    """The constraints that give the derivatives of these groups of a state."""
    variable, model, rate = state.component, state.component.model(), find_or_add_derivative(state)
    sets, last = [id(each) for each in variable.index_set().subsets()], find_time_set(model).last()
    waiting, found = {state.make_index(key, last) for key in keys}, []
    for equation in model.component_objects(pyo.Constraint, active=True):
        if equation.is_indexed() and [id(each) for each in equation.index_set().subsets()] == sets:
            covered = {
                index
                for index in waiting
                if index in equation and _is_equation_for_rate(equation[index].expr, rate[index])
            }
            if covered:
                found.append(equation)
                waiting -= covered
    if waiting:
        raise InputError(
            f"{variable.name} has the derivative {rate.name}, so a flow adds to its equation. Write that "
            f"first, over the same sets, as {rate.name}[t] == ..., or leave both to flow()."
        )
    return found
