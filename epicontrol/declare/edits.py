"""Make a user's edit to a component's entries hold at every time, although its rule knows nothing of it."""

from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import replace_expressions

from epicontrol.declare import shapes
from epicontrol.declare.clock import RuleCall, SymbolicTime, TimeUsage
from epicontrol.declare.indexing import Key, TimedComponent
from epicontrol.declare.marks import Component, get_marks
from epicontrol.declare.pyomo_internals import (
    call_rule,
    get_entries,
    get_raw_value,
    get_rule,
    has_rule,
    set_raw_value,
    set_rule,
)
from epicontrol.declare.refusals import UnsupportedError, blame_component, explain_foreign_component


def adopt_edits(model: Component, components: Iterable[TimedComponent], times: list[float]) -> None:
    """Make the rules of Expressions and Constraints reflect entries that the user changed with `set_value`.

    The model is read from its rules, so such edits would otherwise be lost. If the entries at all times were
    changed to the same formula, that formula becomes the rule. If only the first time's entry was changed,
    its id is added to `marks.edited`, to be read separately. Any other edit raises `InputError`.
    """
    by_id, marks = {id(each.component): each for each in components}, get_marks(model)
    for timed in by_id.values():
        if timed.kind not in (pyo.Expression, pyo.Constraint) or not has_rule(timed.component):
            continue
        for key in timed.keys:
            with blame_component(timed.format_name(key)):
                stored = timed.get_stored_entries(key, times)
                stored = {time: each for time, each in stored.items() if getattr(each, "active", True)}
                edited = [
                    time for time in stored if _differs_from_rule(model, timed, key, time, stored[time])
                ]
                if edited == times[:1] and len(stored) > 1:
                    marks.edited.add(id(stored[times[0]]))
                elif edited and not _reads_mutable_parameter(model, timed, key, edited[0]):
                    forms = {_outline_without_time(stored[time].expr, by_id, time) for time in edited}
                    is_uniform = len(edited) >= max(len(stored), 2) and len(forms) == 1
                    if not is_uniform or _rule_uses_time(timed, key, edited[0]):
                        raise UnsupportedError(
                            f"its entry for time {edited[0]:g} is not what its rule gives, and what holds "
                            "between the declared times is unknown. Change it with epicontrol.amend()"
                        )
                    _adopt_as_rule(timed, key, stored[edited[-1]].expr, edited[-1], by_id)
                    marks.notes.append(
                        f"{timed.format_name(key)} was changed at each declared time, and so throughout."
                    )


def _make_entry_by_rule(timed: TimedComponent, key: Key, time: Any) -> Any:
    """The expression that a component's rule gives at this time, as Pyomo stores it; None if it skips."""
    made = call_rule(timed.component, timed.make_index(key, time))
    if made is timed.kind.Skip:
        return None
    if timed.kind is pyo.Constraint and not hasattr(made, "args"):
        holder = pyo.Constraint(expr=made)
        holder.construct()
        return holder.expr
    return made


def _outline_expression(expression: Any, name_of: Any = id) -> tuple[Any, tuple[float, ...]]:
    """An expression's structure and its numbers, by which two expressions can be compared."""
    reading = shapes.split_shape_and_numbers(
        None if expression is None else [expression],
        lambda leaf: None if leaf.is_constant() else name_of(leaf),
    )
    return reading.shape, reading.numbers


def _differs_from_rule(model: Component, timed: TimedComponent, key: Key, time: float, entry: Any) -> bool:
    """Whether a stored entry is no longer what its component's rule gives."""

    def identify_leaf(leaf: Any) -> int:
        if hasattr(leaf, "model") and leaf.model() is not None and leaf.model() is not model:
            raise UnsupportedError(explain_foreign_component(leaf.parent_component().name))
        return id(leaf)

    return _outline_expression(_make_entry_by_rule(timed, key, time), identify_leaf) != _outline_expression(
        entry.expr
    )


def _reads_mutable_parameter(model: Component, timed: TimedComponent, key: Key, time: float) -> bool:
    """Whether a component's rule uses the number in a mutable Param, as `value(m.beta)` does.

    If so, a stored entry that differs from what the rule now gives is put down to a later change of the
    Param, and not to an edit of the entry.
    """
    mutable = [each for each in model.component_objects(pyo.Param) if each.mutable]
    entries = [entry for each in mutable for entry in get_entries(each).values()]
    values, usual = (
        list(map(get_raw_value, entries)),
        _outline_expression(_make_entry_by_rule(timed, key, time)),
    )
    try:
        for trial in (0.0, 0.7, 1e6):
            for entry in entries:
                set_raw_value(entry, trial)
            if _outline_expression(_make_entry_by_rule(timed, key, time)) != usual:
                return True
    except (ArithmeticError, LookupError, ValueError):
        return True
    finally:
        for entry, value in zip(entries, values, strict=True):
            set_raw_value(entry, value)
    return False


def _rule_uses_time(timed: TimedComponent, key: Key, time: float) -> bool:
    """Whether a component's rule uses time other than to index components, as in `t < 30` or `exp(-t)`."""
    symbol = pyo.Param(initialize=time, mutable=True)
    symbol.construct()
    call = RuleCall(time, symbol, time, 0.0)
    try:
        expression = _make_entry_by_rule(timed, key, SymbolicTime(call))
        shape, _ = _outline_expression(expression)
    except Exception:
        return True
    return call.usage != TimeUsage() or id(symbol) in (shape or ())


def _locate_entry(
    leaf: Any, components: dict[int, TimedComponent], time: float
) -> tuple[TimedComponent, Key] | None:
    """The component and the index without time of a leaf, if it is an entry for this time; else None."""
    timed = components.get(id(leaf.parent_component())) if hasattr(leaf, "parent_component") else None
    if timed is None:
        return None
    key, own_time = timed.split_index(leaf.index())
    return (timed, key) if own_time == time else None


def _outline_without_time(expression: Any, components: dict[int, TimedComponent], time: float) -> Any:
    """An expression's structure and numbers, with `time` left out of the indices of the entries in it.

    So `2 * S[0]` at time 0 and `2 * S[10]` at time 10 give equal results.
    """
    return _outline_expression(expression, lambda leaf: _locate_entry(leaf, components, time) or id(leaf))


def _adopt_as_rule(
    timed: TimedComponent, key: Key, expression: Any, time: float, components: dict[int, TimedComponent]
) -> None:
    """Change a component's rule, for this key, to give the edited `expression` at every time.

    The expression was written for `time`. The new rule swaps each of its entries for that time, such as
    S[10], for the entry at the time for which the rule is called.
    """
    places: dict[int, Any] = {}
    _outline_expression(
        expression, lambda leaf: places.setdefault(id(leaf), _locate_entry(leaf, components, time))
    )
    places = {leaf: place for leaf, place in places.items() if place}
    earlier = get_rule(timed.component)

    def make_edited_expression(block: Any, *index: Any) -> Any:
        whole = index if len(index) > 1 else index[0]
        own_key, now = timed.split_index(whole)
        if own_key != key:
            return earlier(block, whole)
        moved = {
            leaf: owner.component[owner.make_index(group, now)] for leaf, (owner, group) in places.items()
        }
        return replace_expressions(expression, moved, False, remove_named_expressions=False)

    set_rule(timed.component, make_edited_expression)
