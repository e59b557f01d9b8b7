"""Find the time index in Pyomo components."""

from itertools import product
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from epicontrol.declare.marks import Component
from epicontrol.declare.pyomo_internals import get_entries, get_integrand_rule, is_named_by_dae
from epicontrol.errors import InputError

Key = tuple[Any, ...]
"""An index without its time."""

_MAY_BE_TIMED = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, pyo.Constraint)
_UNDERSTOOD = (
    *_MAY_BE_TIMED,
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, ContinuousSet, Integral, pyo.Objective, pyo.Block),
    *(pyo.Suffix, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction),
)


class TimedComponent:
    """A Pyomo component that is indexed by time. Each of its `keys` is an index with the time left out."""

    def __init__(self, component: Component, time: Component) -> None:
        self.component, self._name = component, component.name
        # Discretising changes a DerivativeVar's `ctype` to Var, so its class is tested instead.
        self.kind = DerivativeVar if isinstance(component, DerivativeVar) else component.ctype
        subsets = list(component.index_set().subsets())
        place = next(place for place, subset in enumerate(subsets) if subset is time)
        self.position = sum(subset.dimen for subset in subsets[:place])
        self.sets = subsets[:place] + subsets[place + 1 :]
        self.keys: list[Key] = [_flatten_key(members) for members in product(*self.sets)]

    def make_index(self, key: Key, time: Any) -> Any:
        """The component's full index for this key and time."""
        return (*key[: self.position], time, *key[self.position :]) if key else time

    def index_at_time(self, by_key: dict[Key, Any], time: Any) -> dict[Any, Any]:
        """The same values under their full indices at this time. It is quick where time comes first."""
        if self.position == 0 and self.sets:
            return {(time,) + key: value for key, value in by_key.items()}  # noqa: RUF005
        return {self.make_index(key, time): value for key, value in by_key.items()}

    def split_index(self, index: Any) -> tuple[Key, float]:
        """Split a full index of the component into its key and its time."""
        if not isinstance(index, tuple):
            return (), index
        return index[: self.position] + index[self.position + 1 :], index[self.position]

    def get_stored_entries(self, key: Key, times: list[float]) -> dict[float, Any]:
        """The entries that the component already holds for this key at any of these times, by time."""
        entries = get_entries(self.component)
        indices = {time: self.make_index(key, time) for time in times}
        return {time: entries[index] for time, index in indices.items() if index in entries}

    def label_groups(self, cohorts: list[str]) -> list[str]:
        """Each key's group label, such as "north/old". The sets named in `cohorts` are left out of it."""
        kept = [subset.name not in cohorts for subset in self.sets for _ in range(subset.dimen)]
        return [
            "/".join(str(part) for part, keep in zip(key, kept, strict=True) if keep) or "all"
            for key in self.keys
        ]

    def format_name(self, key: Key) -> str:
        """The component's name with this key, such as I[old], for messages and symbols."""
        return f"{self._name}[{', '.join(map(str, key))}]" if key else self._name


def find_time_set(model: Component) -> Component:
    """The model's one ContinuousSet, which is its time. Raise `InputError` if it has none or several."""
    if not model.is_constructed():
        raise InputError("the model must be a ConcreteModel. Call create_instance() on an AbstractModel.")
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
    return found[0]


def is_added_by_discretising(component: Component, time: Component) -> bool:
    """Whether a transformation of `pyomo.dae` added this component."""
    return is_named_by_dae(component) and bool(time.get_discretization_info())


def find_timed_components(model: Component, time: Component) -> dict[int, TimedComponent]:
    """Every component indexed by time, by its id, in order of declaration."""
    found = {}
    for component in model.component_objects(descend_into=True):
        if component.ctype not in _UNDERSTOOD and component.active:
            raise InputError(f"{component.name}: epicontrol takes no {component.ctype.__name__}.")
        if not hasattr(component, "index_set") or not component.is_indexed() or component.is_reference():
            continue
        uses = sum(subset is time for subset in component.index_set().subsets())
        if not uses or is_added_by_discretising(component, time):
            continue
        if uses > 1 or component.ctype not in _MAY_BE_TIMED:
            raise InputError(
                f"{component.name}: only a Var, Param, Expression or Constraint "
                "can be indexed by time, and once."
            )
        found[id(component)] = TimedComponent(component, time)
    return found


def _flatten_key(members: tuple[Any, ...]) -> Key:
    return tuple(part for member in members for part in (member if isinstance(member, tuple) else (member,)))


def as_tuple(index: Any) -> Key:
    """A Pyomo index as a tuple: empty for None, and of one part for a single value."""
    if index is None:
        return ()
    return index if isinstance(index, tuple) else (index,)


def make_integrand(integral: Any, time: Any) -> Any:
    """The expression that one entry of a Pyomo `Integral` integrates, at this time."""
    component, key = integral.parent_component(), as_tuple(integral.index())
    rule = get_integrand_rule(component)
    return rule(component.parent_block(), *key[: component.loc], time, *key[component.loc :])
