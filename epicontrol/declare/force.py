"""The force of infection from contact matrices."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from epicontrol.declare import groups, shapes
from epicontrol.declare.groups import Lookup
from epicontrol.declare.indexing import Key, TimedComponent, find_time_set
from epicontrol.declare.labelled import convert_pandas_to_dict, order_by_members
from epicontrol.declare.marks import Component, MixingPopulation, get_marks, is_rule
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, suggest_word

_PLACE = "force_of_infection()"
_SIDES = ("susceptible", "infectious", "both")
_RATE_BY_GROUP = (
    f"{_PLACE}: rate differs between groups, and acts on the person who is infected. If that is meant, give "
    "it as susceptibility. If it belongs to the case, give it as infectiousness, or give r0 and duration."
)
_CUT_BY_GROUP = (
    f"{_PLACE}: cut differs between groups, and protects a group without keeping its cases from infecting "
    'others. If that is meant, say cut_on="susceptible". As a contact needs two people, it may be "both".'
)


def force_of_infection(
    infectious: Any,
    contacts: Any,
    people: Any,
    rate: Any = None,
    *,
    cut: Any = None,
    summed: Iterable[Component] = (),
    r0: Any = None,
    duration: Any = None,
    susceptibility: Any = None,
    infectiousness: Any = None,
    cut_on: str | None = None,
    living: Any = None,
) -> Component:
    """An `Expression` for the rate at which a susceptible person is infected. Add it to the model.

    `infectious` is a state or an expression whose first set, time aside, is that of `contacts` and `people`.
    Its other sets, such as strains, each have their own force, unless they are `summed`. `contacts` is a
    matrix as `read_contacts` gives, or a dict of them by setting, and `people` has each group's size in the
    unit of the states.

    `susceptibility` weighs the person who is infected, and `infectiousness` the case. Without them, and with
    everyone susceptible, a case infects others at `rate`. In its place, `r0` and the `duration` of being
    infectious scale the whole so that the next-generation matrix has that R0.

    `cut` is the share of contacts prevented, or a dict of them by setting. `cut_on` says whose it is: the
    "susceptible" person's, the "infectious" one's, or "both". `living` lists the states of all who mix, so
    that a person's contacts do not grow with the population.
    """
    if not groups.is_indexed_component(infectious) or not groups.list_group_sets(infectious):
        raise InputError(
            f"{_PLACE} takes a state or an expression indexed by time and by group, such as m.I."
        )
    if (rate is None) == (r0 is None) or (r0 is None) != (duration is None):
        raise InputError(f"{_PLACE}: give either a rate, or r0 and the duration of being infectious.")
    if cut_on not in (None, *_SIDES):
        raise InputError(f'{_PLACE}: cut_on is "susceptible", "infectious" or "both", not {cut_on!r}.')
    all_sets = groups.list_group_sets(infectious)
    summed = [summed] if hasattr(summed, "ctype") else list(summed)
    if not all(groups.contains_set(all_sets[1:], each) for each in summed):
        raise InputError(f"{_PLACE}: `summed` takes sets of {infectious.name}, other than its first.")
    mixing, kept = all_sets[0], [each for each in all_sets[1:] if not groups.contains_set(summed, each)]
    sets, members, width = [mixing, *kept], groups.list_group_keys([mixing]), mixing.dimen

    sizes, matrices = _read_contact_matrices(contacts, people, mixing)
    cuts = _read_cuts(cut, matrices, isinstance(contacts, Mapping), sets)
    # The contact matrices of settings that have no cut never change, so they are added up only once.
    fixed = sum((each for name, each in matrices.items() if name not in cuts), np.zeros((len(members),) * 2))
    weights = {
        "susceptibility": _key_weight_by_group(susceptibility, sets, "susceptibility"),
        "infectiousness": _key_weight_by_group(infectiousness, [*sets, *summed], "infectiousness"),
        "duration": _key_weight_by_group(duration, sets, "duration"),
    }
    susceptible = groups.make_lookup(weights["susceptibility"], sets, f"{_PLACE}: susceptibility")
    cases_of = _make_case_counter(infectious, weights["infectiousness"], sets, summed)
    if rate is None:
        strength = _calibrate_rate_to_r0(r0, weights, sizes[:, None] * sum(matrices.values()), sets)
    else:
        strength = groups.make_lookup(rate, sets, _PLACE)
    dilution = _make_contact_scaler(living, float(sizes.sum()), kept)
    rows = {member: row for row, member in enumerate(members)}

    def compute_force(model: Any, time: Any, *key: Any) -> Any:
        others = [(*member, *key[width:]) for member in members]
        cases = [cases_of(model, time, other) for other in others]

        def sum_cases_by_contact_rate(matrix: Array, cases: list[Any]) -> Any:
            row = matrix[rows[key[:width]]].tolist()
            return sum(weight * each for weight, each in zip(row, cases, strict=True) if weight)

        force = sum_cases_by_contact_rate(fixed, cases)
        for setting, prevented in cuts.items():
            mixing_cases = cases
            if cut_on in ("infectious", "both"):
                pairs = zip(others, cases, strict=True)
                mixing_cases = [(1 - prevented(model, time, other)) * each for other, each in pairs]
            share_left = 1 if cut_on == "infectious" else 1 - prevented(model, time, key)
            force = force + share_left * sum_cases_by_contact_rate(matrices[setting], mixing_cases)
            if cut_on is None:
                _warn_if_groups_differ(_CUT_BY_GROUP, prevented, model, time, key, others[0])
        if rate is not None:
            _warn_if_groups_differ(_RATE_BY_GROUP, strength, model, time, key, others[0])
        force = strength(model, time, key) * force
        if susceptibility is not None:
            force = susceptible(model, time, key) * force
        return force if living is None else dilution(model, time, key[width:]) * force

    counted = MixingPopulation(float(sizes.sum()), len(groups.list_group_keys(kept)), living is not None)
    get_marks(infectious).mixings.append(counted)
    return pyo.Expression(find_time_set(infectious.model()), *sets, rule=compute_force)


def _read_contact_matrices(contacts: Any, people: Any, mixing: Component) -> tuple[Array, dict[str, Array]]:
    """Check and return each group's size, and the contact matrix of each setting, such as school or work.

    The matrices are scaled so that their sum, weighted by the sizes, has a spectral radius of 1.
    """
    count, members, warnings = len(mixing), list(mixing), get_marks(mixing).warnings
    settings = contacts if isinstance(contacts, Mapping) else {"": contacts}
    people = order_by_members(people, members, f"{_PLACE}: people", warnings)
    ordered = {
        name: order_by_members(each, members, f"{_PLACE}: contacts {name}".strip(), warnings)
        for name, each in settings.items()
    }
    try:
        sizes = np.array(people, dtype=float)
        matrices = {setting: np.array(each, dtype=float) for setting, each in ordered.items()}
    except (TypeError, ValueError):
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
    radius = _compute_spectral_radius(sizes[:, None] * sum(matrices.values()))
    return sizes, {setting: each / radius for setting, each in matrices.items()}


def _compute_spectral_radius(matrix: Array) -> float:
    if not (radius := float(np.abs(np.linalg.eigvals(matrix)).max())):
        raise InputError(f"{_PLACE}: nobody has any contact, so no one can be infected.")
    return radius


def _read_cuts(
    cut: Any, settings: Iterable[str], by_setting: bool, sets: list[Component]
) -> dict[str, Lookup]:
    """Read the share of contacts that is prevented, for each setting (such as school) that has a cut."""
    if cut is None:
        return {}
    cut = convert_pandas_to_dict(cut, f"{_PLACE}: cut", () if by_setting else sets)
    cuts = cut if by_setting and isinstance(cut, Mapping) else dict.fromkeys(settings, cut)
    if unknown := [name for name in cuts if name not in settings]:
        raise InputError(
            f"{_PLACE}: cut names {unknown[0]}, which is no setting. "
            f"{suggest_word(str(unknown[0]), settings)}"
        )
    return {setting: _read_cut_share(each, sets) for setting, each in cuts.items()}


def _read_cut_share(cut: Any, sets: list[Component]) -> Lookup:
    """Make a look-up of the share of contacts prevented in one setting, and refuse a number above 1."""
    cut = convert_pandas_to_dict(cut, f"{_PLACE}: cut", sets)
    numbers = cut.values() if isinstance(cut, Mapping) else [cut]
    if above := [each for each in numbers if shapes.is_number(each) and each > 1]:
        raise InputError(f"{_PLACE}: cut is a share of contacts, and cannot be {above[0]:g}.")
    return groups.make_lookup(cut, sets, f"{_PLACE}: cut")


def _key_weight_by_group(weight: Any, sets: list[Component], name: str) -> Any:
    """Turn a weight that is a list or a pandas table into a dict by group. None becomes 1.

    A list is in the order of the groups, as `people` is.
    """
    if weight is None:
        return 1.0
    if not isinstance(weight, list | tuple | np.ndarray):
        return convert_pandas_to_dict(weight, f"{_PLACE}: {name}", sets)
    mixing = sets[0]
    if np.ndim(weight) != 1 or len(weight) != len(mixing):
        raise InputError(
            f"{_PLACE}: {mixing.name} has {len(mixing)} members, so {name} needs as many numbers."
        )
    return dict(zip(mixing, weight, strict=True))


def _make_case_counter(
    infectious: Component, weight: Any, sets: list[Component], summed: list[Component]
) -> Lookup:
    """Make the function that counts a group's cases, each weighted by its infectiousness.

    It sums over all stages and all the `summed` sets.
    """
    name, index = infectious.name, groups.make_indexer(infectious, [*sets, *summed], _PLACE)
    stages, further = groups.find_stage_set(infectious), groups.list_group_keys(summed)
    weight_of = groups.make_lookup(weight, [*sets, *summed], f"{_PLACE}: infectiousness")

    def count_cases(model: Any, time: Any, key: Key) -> Any:
        total = 0
        for whole in ((*key, *rest) for rest in further):
            people = sum(
                groups.get_entry_by_name(model, name, index(time, whole, stage)) for stage in stages or [None]
            )
            total = total + weight_of(model, time, whole) * people
        return total

    return count_cases


def _calibrate_rate_to_r0(r0: Any, weights: dict[str, Any], mixing: Array, sets: list[Component]) -> Lookup:
    """The transmission rate that gives this R0, with no cut in contacts and everyone susceptible.

    `mixing` is the next-generation matrix for a rate, weights and a duration of 1.
    """
    members, width, kept = groups.list_group_keys(sets[:1]), sets[0].dimen, sets[1:]
    wanted = _make_lookup_by_strain(r0, kept, "r0", sets[0])
    duration = weights["duration"]
    # One duration for all groups can be factored out of the next-generation matrix. It then just divides the
    # rate, so it need not be a plain number and may change in time.
    is_shared = not (
        is_rule(duration) or groups.is_indexed_component(duration) or isinstance(duration, Mapping)
    )
    divisor = groups.make_lookup(duration if is_shared else 1.0, [], f"{_PLACE}: duration")
    if shapes.is_number(duration) and not duration > 0:
        raise InputError(f"{_PLACE}: duration must be above 0.")
    constants = {**weights, "duration": 1.0} if is_shared else weights
    numbers = {name: _make_constant_lookup(weight, sets, name) for name, weight in constants.items()}
    radii = {}
    for rest in groups.list_group_keys(kept):
        susceptibility, infectiousness, durations = (
            np.array([number((*member, *rest)) for member in members]) for number in numbers.values()
        )
        radii[rest] = _compute_spectral_radius(susceptibility[:, None] * mixing * infectiousness * durations)
    return lambda model, now, key: (
        wanted(model, now, key[width:]) / (radii[key[width:]] * divisor(model, now, ()))
    )


def _make_lookup_by_strain(value: Any, other_sets: list[Component], name: str, mixing: Component) -> Lookup:
    """Make a function `(model, time, key)` that gives a value, such as R0, which may differ by strain.

    `key` has members of `other_sets`, such as strains or regions. The value cannot differ across `mixing`,
    the set of the contact matrix (such as ages), so a rule that needs that index too is refused.
    """
    width = sum(each.dimen for each in other_sets)
    if is_rule(value) and groups.needs_more_arguments(value, width):
        arguments = ", ".join(["m", "t", *(each.name for each in other_sets)])
        raise InputError(
            f"{_PLACE}: {name} is one number for all of {mixing.name}, so its rule takes ({arguments})."
        )
    return groups.make_lookup(value, other_sets, f"{_PLACE}: {name}")


def _make_constant_lookup(weight: Any, sets: list[Component], name: str) -> Callable[[Key], float]:
    """Make a function that gives a group's susceptibility, infectiousness or duration as a float.

    Raise `InputError` unless `weight` is plain numbers, because the spectral radius that calibrates the rate
    to R0 is computed only once, as the model is built.
    """
    if getattr(weight, "ctype", None) is pyo.Param and weight.is_indexed() and not weight.mutable:
        weight = weight.extract_values()
    if not all(map(shapes.is_number, weight.values() if isinstance(weight, Mapping) else [weight])):
        raise InputError(
            f"{_PLACE}: with r0, {name} must be plain numbers, since R0 is worked out from them. If it "
            "changes in time, give a rate in place of r0, or put the change in the flow's own rule."
        )
    value = groups.make_lookup(weight, sets, f"{_PLACE}: with r0, {name}")
    return lambda key: float(value(None, None, key))


def _make_contact_scaler(living: Any, people: float, other_sets: list[Component]) -> Lookup:
    """Make the factor that keeps a person's number of contacts the same as the living population changes.

    It is `people` over the number who are living.
    """
    if groups.is_indexed_component(living):
        living = [living]
    if not isinstance(living, list | tuple):
        if shapes.is_number(living) and not living > 0:
            raise InputError(f"{_PLACE}: living must be above 0.")
        count = groups.make_lookup(people if living is None else living, other_sets, f"{_PLACE}: living")
        return lambda model, time, key: people / count(model, time, key)
    if not living or not all(
        groups.is_indexed_component(each) and each.model() is not None for each in living
    ):
        raise InputError(f"{_PLACE}: living lists the states of all who mix, as in [m.S, m.I, m.R].")
    # A set that indexes every living state, such as regions, divides people into separate populations. A set
    # that indexes only some, such as strains, does not.
    parting = [
        each
        for each in other_sets
        if all(groups.contains_set(groups.list_group_sets(state), each) for state in living)
    ]
    entries: dict[Key, list[tuple[str, int, Key]]] = {}
    for state in living:
        timed = TimedComponent(state, find_time_set(state.model()))
        for group in timed.keys:
            part = groups.select_key_parts(group, timed.sets, parting)
            entries.setdefault(part, []).append((state.name, timed.position, group))

    def compute_people_over_living(model: Any, time: Any, key: Key) -> Any:
        counted = entries[groups.select_key_parts(key, other_sets, parting)]
        return people / sum(
            groups.get_entry_by_name(model, name, (*group[:position], time, *group[position:]))
            for name, position, group in counted
        )

    return compute_people_over_living


def _warn_if_groups_differ(
    warning: str, value: Lookup, model: Any, time: Any, key: Key, first_key: Key
) -> None:
    """Add the warning to the model if this group's value differs from the first group's.

    Groups may differ for only part of the time, so they are compared whenever the rule is called.
    """
    warnings = get_marks(model).warnings
    if key == first_key or warning in warnings:
        return
    own, other = (shapes.split_shape_and_numbers([value(model, time, each)], id) for each in (key, first_key))
    if (own.shape, own.numbers) != (other.shape, other.numbers):
        warnings.append(warning)
