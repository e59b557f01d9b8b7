"""Look a value up for one group of a flow or a force, whichever way the user gave it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, permutations, product
from math import prod
from typing import Any

import numpy as np

from epicontrol.declare.indexing import Key, as_tuple, find_time_set
from epicontrol.declare.labelled import convert_pandas_to_dict
from epicontrol.declare.marks import Component, get_marks, is_rule
from epicontrol.errors import InputError

Lookup = Callable[[Any, Any, Key], Any]
"""A function of the model, the time and a group."""


def is_indexed_component(value: Any) -> bool:
    return hasattr(value, "is_indexed") and value.is_indexed()


def list_group_sets(component: Component) -> list[Component]:
    """A component's index sets, other than time and stages."""
    time, stages = find_time_set(component.model()), get_marks(component).stages
    return [each for each in component.index_set().subsets() if each is not time and each.name not in stages]


def find_stage_set(component: Component) -> Component:
    """The set of stages of a state that `staged` made; None for any other component."""
    stages = get_marks(component).stages
    return next((each for each in component.index_set().subsets() if each.name in stages), None)


def contains_set(sets: Sequence[Component], wanted: Component) -> bool:
    # Sets are compared by identity, because Pyomo calls sets equal if their members are, and two dimensions
    # may well have the same members.
    return any(each is wanted for each in sets)


def list_group_keys(sets: Sequence[Component]) -> list[Key]:
    """Every combination of the sets' members, each as one flat tuple."""
    return [tuple(part for member in members for part in as_tuple(member)) for members in product(*sets)]


def select_key_parts(key: Key, sets: Sequence[Component], wanted: Sequence[Component]) -> Key:
    """From a group's key, which has a member of each of `sets`, pick the members of the `wanted` sets."""
    owners = [each for each in sets for _ in range(each.dimen)]
    return tuple(part for each in wanted for part, owner in zip(key, owners, strict=True) if owner is each)


def make_indexer(component: Component, sets: Sequence[Component], place: str) -> Callable[..., Key]:
    """Make a function `(time, key, stage)` that returns the matching index of `component`.

    `key` has a member of each of `sets`. The function drops those that the component is not indexed by, and
    puts the rest in the component's order. `stage` is used if the component has stages that are not in
    `sets`.
    """
    time, stages = find_time_set(component.model()), find_stage_set(component)
    starts = np.cumsum([1, *(each.dimen for each in sets)])
    positions: list[int] = []
    for subset in component.index_set().subsets():
        places = [at for at, each in enumerate(sets) if each is subset]
        if subset is time or (subset is stages and not places):
            positions.append(0 if subset is time else -1)
        elif len(places) == 1 and starts[places[0]] not in positions:
            positions += range(starts[places[0]], starts[places[0] + 1])
        else:
            names = ", ".join(each.name for each in sets) or "time alone"
            raise InputError(
                f"{place} is indexed by {names}, which does not tell the {subset.name} of {component.name}. "
                "Give a rule instead, or name the sets with `over`."
            )

    def make_index(now: Any, key: Key, stage: Any = None) -> Key:
        parts = (now, *key, stage)
        return tuple(parts[at] for at in positions)

    return make_index


def get_entry_by_name(model: Any, name: str, index: Key) -> Any:
    """Get an entry of the model's component of this name. Going by name lets a rule serve a clone too."""
    component = model.component(name)
    if component is None:
        component = model.find_component(name)
    return component[index if len(index) > 1 else index[0]]


def make_lookup(source: Any, sets: Sequence[Component], place: str) -> Lookup:
    """Make a function `(model, time, group)` that gives a value, whichever way the user supplied it.

    The source is a rule, an indexed component, a mapping by the members of some sets, or a single value.
    `place` begins any error's message.
    """
    if is_rule(source):
        return lambda model, time, key: source(model, time, *key)
    if is_indexed_component(source):
        if source.model() is None:
            raise InputError(f"{place}: add its rate to the model first, as in m.force = ...")
        if (stages := find_stage_set(source)) is not None and not contains_set(sets, stages):
            raise InputError(f"{place}: {source.name} has stages, so give a rule that sums them.")
        name, index = source.name, make_indexer(source, sets, place)
        return lambda model, time, key: get_entry_by_name(model, name, index(time, key))
    source = convert_pandas_to_dict(source, place, sets)
    if isinstance(source, Mapping):
        values = {as_tuple(member): _check_rate(each, place) for member, each in source.items()}
        return _make_dict_lookup(values, sets, place)
    value = _check_rate(source, place)
    is_in_model = hasattr(value, "parent_block") and value.parent_block() is not None
    if is_in_model and value.parent_component() is value:
        return lambda model, time, key: model.find_component(value.name)
    return lambda model, time, key: value


def _make_dict_lookup(values: dict[Key, Any], sets: Sequence[Component], place: str) -> Lookup:
    """Make a function `(model, time, group)` that looks a group's value up in a dict.

    The dict's keys must be the members of all the sets in order, or match just one choice of the sets.
    """
    everyone = tuple(range(len(sets)))
    choices = [
        chosen
        for count in range(1, len(sets) + 1)
        for chosen in permutations(everyone, count)
        if prod(len(sets[at]) for at in chosen) == len(values)
        and set(list_group_keys([sets[at] for at in chosen])) == set(values)
    ]
    if everyone not in choices and len(choices) != 1:
        names = ", ".join(each.name for each in sets) or "none"
        raise InputError(f"{place}: a dict needs a value for each member of just one of its sets ({names}).")
    chosen = everyone if everyone in choices else choices[0]
    starts = list(accumulate((each.dimen for each in sets), initial=0))
    positions = [position for at in chosen for position in range(starts[at], starts[at + 1])]
    return lambda model, time, key: values[tuple(key[position] for position in positions)]


def needs_more_arguments(rule: Callable[..., Any], width: int) -> bool:
    """Whether a rule needs more arguments than the model, the time and a group of `width` parts."""
    try:
        inspect.signature(rule).bind(*[None] * (2 + width))
    except TypeError:
        return True
    return False


def _check_rate(value: Any, place: str) -> Any:
    """Return a rate that is a Pyomo expression or a finite number of at least 0, and refuse any other."""
    if hasattr(value, "is_expression_type"):
        return value
    if not isinstance(value, int | float | np.number) or isinstance(value, bool):
        raise InputError(
            f"{place}: expected a number, a dict by group, a component or a rule (m, t, ...), not {value!r}."
        )
    if not 0 <= value < np.inf:
        raise InputError(f"{place}: a rate cannot be {value:g}.")
    return float(value) if isinstance(value, np.number) else value
