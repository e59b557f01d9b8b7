"""Find the time index in Pyomo components."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from epicontrol.declare.marks import Component
from epicontrol.errors import InputError

Key = tuple[Any, ...]
"""An index without its time."""


class Timed:
    """A component that is indexed by time."""

    def __init__(self, component: Component, time: Component) -> None:
        self.component = component
        subsets = list(component.index_set().subsets())
        place = next(place for place, subset in enumerate(subsets) if subset is time)
        self.position = sum(subset.dimen for subset in subsets[:place])
        self.sets = subsets[:place] + subsets[place + 1 :]
        self.keys: list[Key] = [_flat(members) for members in product(*self.sets)]

    def index(self, key: Key, time: Any) -> Any:
        return (*key[: self.position], time, *key[self.position :]) if key else time

    def split(self, index: Any) -> tuple[Key, float]:
        if not isinstance(index, tuple):
            return (), index
        return index[: self.position] + index[self.position + 1 :], index[self.position]

    def stored(self, key: Key, times: list[float]) -> dict[float, Any]:
        """The entries that the declaration itself made, by time."""
        indices = {time: self.index(key, time) for time in times}
        return {time: self.component._data[at] for time, at in indices.items() if at in self.component._data}

    def groups(self, cohorts: list[str]) -> list[str]:
        """Each key's group label: its indices other than cohorts."""
        kept = [subset.name not in cohorts for subset in self.sets for _ in range(subset.dimen)]
        return [
            "/".join(str(part) for part, keep in zip(key, kept, strict=True) if keep) or "all"
            for key in self.keys
        ]

    def name(self, key: Key) -> str:
        return f"{self.component.name}[{', '.join(map(str, key))}]" if key else self.component.name


def time_set(model: Component) -> Component:
    found = list(model.component_objects(ContinuousSet))
    if not found:
        raise InputError(
            "the model has no ContinuousSet. Declare time as ContinuousSet(bounds=(0, horizon))."
        )
    if len(found) > 1:
        raise InputError(
            f"{found[1].name}: a model has one ContinuousSet, its time. "
            "Declare other dimensions as discrete sets."
        )
    if found[0].get_discretization_info():
        raise InputError(f"{found[0].name}: it is already discretised. Leave that to epicontrol.")
    return found[0]


def timed_components(model: Component, time: Component) -> dict[int, Timed]:
    """Every component indexed by time, by its id, in order of declaration."""
    found = {}
    for component in model.component_objects(descend_into=True):
        if not hasattr(component, "index_set") or not component.is_indexed():
            continue
        uses = sum(subset is time for subset in component.index_set().subsets())
        if not uses:
            continue
        if uses > 1 or component.ctype not in (
            pyo.Var,
            DerivativeVar,
            pyo.Param,
            pyo.Expression,
            pyo.Constraint,
        ):
            raise InputError(
                f"{component.name}: only a Var, Param, Expression or Constraint "
                "can be indexed by time, and once."
            )
        found[id(component)] = Timed(component, time)
    return found


@contextmanager
def probe_point(time: Component, components: list[Timed]) -> Iterator[float]:
    """Add one inner time at which to call the rules, and leave the model as it was afterwards."""
    probe = time.first() + 0.3819660112501051 * (time.last() - time.first())
    time.add(probe)
    try:
        yield probe
    finally:
        for each in components:
            for key in each.keys:
                each.component._data.pop(each.index(key, probe), None)
        time.remove(probe)


def _flat(members: tuple[Any, ...]) -> Key:
    return tuple(part for member in members for part in (member if isinstance(member, tuple) else (member,)))
