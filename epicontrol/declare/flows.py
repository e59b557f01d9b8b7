"""Movements of people between states, from which both balances follow as plain Pyomo."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import ContinuousSet, DerivativeVar

from epicontrol.declare import groups
from epicontrol.declare.amend import amend
from epicontrol.declare.groups import Lookup
from epicontrol.declare.indexing import Key, Timed, time_set
from epicontrol.declare.marks import Cell, Component, FlowMark, is_rule, marks_of, model_of_caller
from epicontrol.errors import InputError

_MOST_STAGES = 100


def staged(time: Component, *sets: Component, stages: int) -> Component:
    """A state for flows, like `Var(time, *sets)`, in which the time spent is a delay of several stages.

    The mean time is still one over the sum of the rates out. Its last index is the stage, from 1.
    """
    if getattr(time, "ctype", None) is not ContinuousSet:
        raise InputError("staged() takes the time set first, as in m.E = staged(m.t, m.age, stages=3).")
    if not isinstance(stages, int | float) or not 1 <= stages <= _MOST_STAGES or stages != int(stages):
        raise InputError(f"staged(): stages must be a whole number from 1 to {_MOST_STAGES}, not {stages!r}.")
    model, marks, name = time.model(), marks_of(time), f"stage_of_{int(stages)}"
    if name not in marks.stages:
        model.add_component(name, pyo.RangeSet(int(stages)))
        marks.stages.append(name)
        marks.cohorts.append(name)
    return pyo.Var(time, *sets, model.component(name))


def flow(
    name: str,
    source: Any,
    target: Any,
    rate: Any = None,
    *,
    total: Any = None,
    over: Iterable[Component] | None = None,
) -> Component:
    """Move people from `source` to `target`, at a `rate` for each person there or a `total` per unit of time.

    An end is a state, None for the outside, or a rule `(m, t, *group)` that gives one entry of a state.
    The flow has a group for each combination of the sets `over`, by default those of both states.
    It is added to the model as an `Expression` of this name, and to the balance of each end.
    """
    place, states = f"flow {name}", [each for each in (source, target) if not (each is None or is_rule(each))]
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f'flow() takes a name first, as in flow("recovery", m.I, m.R, 0.2), not {name!r}.')
    if (rate is None) == (total is None) or (source is None and total is None):
        raise InputError(f"{place}: give either a rate for each person in its source, or a total.")
    if source is None and target is None:
        raise InputError(f"{place}: it needs a source or a target.")
    for state in states:
        _require_state(state, place)
    model = (
        states[0].model() if states else model_of_caller(f"{place} cannot tell which model it belongs to.")
    )
    if model.component(name) is not None:
        raise InputError(f"{place}: the model already has a component of that name.")
    sets = _sets(states) if over is None else [over] if hasattr(over, "ctype") else list(over)
    sources, targets = (_cells(model, each, sets, place) for each in (source, target))
    amount = groups.lookup(total if rate is None else rate, sets, place)
    stages = _stages(model, sources)
    if stages is None:
        value = amount if rate is None else _per_person(amount, model, sources)
        moves = {key: (sources[key], targets[key]) for key in sources}
    elif rate is None:
        raise InputError(f"{place}: a flow out of a state with stages needs a rate, not a total.")
    else:
        last = _through_stages(model, name, sets, stages, amount, sources)
        value = _per_person(amount, model, last, len(stages))
        moves = {key: (last[key], targets[key]) for key in sources}
    if source is None or target is None:
        marks_of(model).conserved = False
    return _add(model, name, sets, value, moves)


def _require_state(state: Any, place: str) -> None:
    timed = isinstance(state, pyo.Var) and state.is_indexed() and state.model() is not None
    if not timed or not groups.has(list(state.index_set().subsets()), time_set(state.model())):
        raise InputError(
            f"{place}: an end is a Var indexed by time, such as m.S, or None, or a rule that gives one of "
            f"its entries, not {getattr(state, 'name', state)!r}."
        )


def _sets(states: list[Component]) -> list[Component]:
    return list({id(each): each for state in states for each in groups.sets_of(state)}.values())


def _cells(model: Any, end: Any, sets: list[Component], place: str) -> dict[Key, Cell | None]:
    """The entry at this end for each of the flow's groups. In a state with stages, it is the first."""
    keys, time = groups.keys_of(sets), time_set(model)
    if end is None:
        return dict.fromkeys(keys)
    if not is_rule(end):
        index, timed = groups.indexer(end, sets, place), Timed(end, time)
        return {key: (end.name, timed.split(_plain(index(0, key, 1)))[0]) for key in keys}
    cells: dict[Key, Cell | None] = {}
    known: dict[int, Timed] = {}
    for key in keys:
        found = end(model, time.first(), *key)
        state = found.parent_component() if hasattr(found, "parent_component") else found
        if id(state) not in known:
            _require_state(state, place)
            known[id(state)] = Timed(state, time)
        if found is state:
            raise InputError(f"{place}: a rule for an end gives one entry, such as {state.name}[t, a].")
        cells[key] = state.name, known[id(state)].split(found.index())[0]
    return cells


def _plain(index: Key) -> Any:
    return index if len(index) > 1 else index[0]


def _stages(model: Any, sources: dict[Key, Cell | None]) -> Component:
    names = {cell[0] for cell in sources.values() if cell}
    found = {id(each): each for name in names for each in [groups.stages_of(model.find_component(name))]}
    if len(found) > 1:
        raise InputError(f"the sources {', '.join(sorted(names))} of one flow must have the same stages.")
    return next(iter(found.values()), None)


def _per_person(rate: Lookup, model: Any, cells: dict[Key, Cell | None], factor: int = 1) -> Lookup:
    names = {cell[0] for cell in cells.values() if cell}
    positions = {name: Timed(model.find_component(name), time_set(model)).position for name in names}

    def value(model: Any, time: Any, key: Key) -> Any:
        name, own = cells[key] or ("", ())
        people = groups.entry(model, name, (*own[: positions[name]], time, *own[positions[name] :]))
        return factor * rate(model, time, key) * people

    return value


def _through_stages(
    model: Any,
    name: str,
    sets: list[Component],
    stages: Component,
    rate: Lookup,
    sources: dict[Key, Cell | None],
) -> dict[Key, Cell | None]:
    """Add the hidden flow from each stage to the next, and give the last stages."""
    count = len(stages)

    def at(key: Key, stage: int) -> Cell:
        state, own = sources[key] or ("", ())
        return state, (*own[:-1], stage)

    if count > 1:
        steps = f"_{name}_steps"
        model.add_component(steps, pyo.RangeSet(count - 1))
        moves = {(*key, k): (at(key, k), at(key, k + 1)) for key in sources for k in range(1, count)}
        cells: dict[Key, Cell | None] = {key: ends[0] for key, ends in moves.items()}
        value = _per_person(lambda model, time, key: rate(model, time, key[:-1]), model, cells, count)
        _add(model, f"_{name}_advancing", [*sets, model.component(steps)], value, dict(moves))
    return {key: at(key, count) for key in sources}


def _add(
    model: Any,
    name: str,
    sets: list[Component],
    value: Lookup,
    moves: dict[Key, tuple[Cell | None, Cell | None]],
) -> Component:
    time = time_set(model)
    moves = {key: ends for key, ends in moves.items() if ends[0] != ends[1]}

    def rule(model: Any, now: Any, *key: Any) -> Any:
        return value(model, now, key) if key in moves else 0

    model.add_component(name, pyo.Expression(time, *sets, rule=rule))
    terms: dict[str, dict[Key, list[tuple[int, Key]]]] = defaultdict(lambda: defaultdict(list))
    for key, ends in moves.items():
        for sign, cell in zip((-1, 1), ends, strict=True):
            if cell:
                terms[cell[0]][cell[1]].append((sign, key))
    for state, own in terms.items():
        _add_to_balance(Timed(model.find_component(state), time), name, dict(own))
    marks_of(model).flows.append(FlowMark(name, moves))
    return model.component(name)


def _add_to_balance(state: Timed, name: str, terms: dict[Key, list[tuple[int, Key]]]) -> None:
    position = state.position

    def rule(change: Any, block: Any, *index: Any) -> Any:
        for sign, key in terms.get(index[:position] + index[position + 1 :], ()):
            moved = groups.entry(block.model(), name, (index[position], *key))
            change = change + moved if sign > 0 else change - moved
        return change

    amend(_balance(state), rule)


def _balance(state: Timed) -> Component:
    """The state's equation: the user's own, or else a new one for a state that starts empty."""
    variable, model = state.component, state.component.model()
    time, sets = time_set(model), list(variable.index_set().subsets())
    rates = [each for each in model.component_objects(DerivativeVar) if each.get_state_var() is variable]
    if rates:
        index = state.index(state.keys[0], time.last())
        for equation in model.component_objects(pyo.Constraint, active=True):
            own = list(equation.index_set().subsets()) if equation.is_indexed() else []
            if list(map(id, own)) == list(map(id, sets)) and index in equation:
                sides = equation[index].expr
                if isinstance(sides, EqualityExpression) and sides.args[0] is rates[0][index]:
                    return equation
        raise InputError(
            f"{variable.name} has the derivative {rates[0].name}, so a flow adds to its equation. Write that "
            f"first, over the same sets, as {rates[0].name}[t] == ..., or leave both to flow()."
        )
    block, rate, balance = (
        variable.parent_block(),
        f"d_{variable.local_name}",
        f"{variable.local_name}_balance",
    )
    for taken in (each for each in (rate, balance) if block.component(each) is not None):
        raise InputError(f"{variable.name}: a flow needs the name {taken}, which the model already uses.")
    block.add_component(rate, DerivativeVar(variable, wrt=time))
    block.add_component(
        balance, pyo.Constraint(*sets, rule=lambda m, *at: m.component(rate)[_plain(at)] == 0)
    )
    for key in state.keys:
        if (first := variable[state.index(key, time.first())]).value is None:
            first.fix(0)
    return block.component(balance)
