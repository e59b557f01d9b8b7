"""The force of infection from contact matrices."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from epicontrol.declare import groups
from epicontrol.declare.indexing import time_set
from epicontrol.declare.marks import Component
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, suggestion

_PLACE = "force_of_infection()"


def force_of_infection(
    infectious: Any,
    contacts: Any,
    people: Any,
    rate: Any,
    *,
    cut: Any = None,
    summed: Iterable[Component] = (),
) -> Component:
    """An `Expression` for the rate at which a susceptible person is infected. Add it to the model.

    `infectious` is a state or an expression whose first set, time aside, is that of `contacts` and `people`.
    Its other sets, such as strains, each have their own force, unless they are `summed`. `contacts` is a
    matrix as `read_contacts` gives, or a dict of them by setting, and `people` has each group's size in the
    unit of the states. With no `cut`, and everyone susceptible, a case infects others at `rate`: R0 over
    the time spent infectious. `cut` is the share of contacts prevented, or a dict of them by setting.
    """
    if not groups.is_component(infectious) or not groups.sets_of(infectious):
        raise InputError(
            f"{_PLACE} takes a state or an expression indexed by time and by group, such as m.I."
        )
    own, summed = groups.sets_of(infectious), [summed] if hasattr(summed, "ctype") else list(summed)
    if not all(groups.has(own[1:], each) for each in summed):
        raise InputError(f"{_PLACE}: `summed` takes sets of {infectious.name}, other than its first.")
    mixing, kept = own[0], [each for each in own[1:] if not groups.has(summed, each)]
    sets, members, width = [mixing, *kept], groups.keys_of([mixing]), mixing.dimen
    by_setting = isinstance(contacts, Mapping)
    matrices = _scaled(contacts if by_setting else {"": contacts}, people, mixing)
    cuts = (
        cut
        if by_setting and isinstance(cut, Mapping)
        else dict.fromkeys(matrices if cut is not None else (), cut)
    )
    for setting in cuts.keys() - matrices.keys():
        raise InputError(
            f"{_PLACE}: cut names {setting}, which is no setting. {suggestion(setting, matrices)}"
        )
    prevented = {setting: groups.lookup(each, sets, f"{_PLACE}: cut") for setting, each in cuts.items()}
    strength = groups.lookup(rate, sets, _PLACE)
    # Settings that no measure touches are added up once.
    fixed = sum(
        (each for setting, each in matrices.items() if setting not in cuts), np.zeros((len(members),) * 2)
    )
    name, index = infectious.name, groups.indexer(infectious, [*sets, *summed], _PLACE)
    stages = groups.stages_of(infectious)
    further = [
        (key, stage) for key in groups.keys_of(summed) for stage in ([None] if stages is None else stages)
    ]
    rows = {member: row for row, member in enumerate(members)}

    def rule(model: Any, time: Any, *key: Any) -> Any:
        cases = [
            sum(
                groups.entry(model, name, index(time, (*member, *key[width:], *rest), stage))
                for rest, stage in further
            )
            for member in members
        ]

        def met(matrix: Array) -> Any:
            weights = matrix[rows[key[:width]]].tolist()
            return sum(weight * each for weight, each in zip(weights, cases, strict=True) if weight)

        left = ((1 - each(model, time, key)) * met(matrices[setting]) for setting, each in prevented.items())
        return strength(model, time, key) * sum(left, met(fixed))

    return pyo.Expression(time_set(infectious.model()), *sets, rule=rule)


def _scaled(contacts: Mapping[str, Any], people: Any, mixing: Component) -> dict[str, Array]:
    """So that the next-generation matrix of all settings together has a spectral radius of 1."""
    count = len(mixing)
    try:
        sizes = np.array(
            [people[each] for each in mixing] if isinstance(people, Mapping) else people, dtype=float
        )
        matrices = {setting: np.array(each, dtype=float) for setting, each in contacts.items()}
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{_PLACE}: contacts and people must be numbers, for each member of {mixing.name}."
        ) from None
    if sizes.shape != (count,) or any(each.shape != (count, count) for each in matrices.values()):
        raise InputError(
            f"{_PLACE}: {mixing.name} has {count} members, so people needs {count} numbers, and contacts "
            f"{count} × {count}."
        )
    if not all((np.isfinite(each) & (each >= 0)).all() for each in (sizes, *matrices.values())):
        raise InputError(f"{_PLACE}: contacts and people cannot be negative or missing.")
    if not all(np.allclose(each, each.T, 1e-6, 0) for each in matrices.values()):
        raise InputError(
            f"{_PLACE}: contacts must be symmetric, a rate per pair of people, as read_contacts() gives. "
            "From contacts per person M, take K = M / people, and then (K + K.T) / 2."
        )
    radius = np.abs(np.linalg.eigvals(sizes[:, None] * sum(matrices.values()))).max()
    if not radius:
        raise InputError(f"{_PLACE}: nobody has any contact, so no one can be infected.")
    return {setting: each / radius for setting, each in matrices.items()}
