"""Tell the regions from the totals among them. A name alone is no proof: Somme is a department."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.sums import Array, find_sum_rows
from epicontrol.tables.cells.text import is_total_label, is_total_word_also_a_place
from epicontrol.tables.source import DataFile, spell_option

_ROUNDING = 0.005


@dataclass(frozen=True)
class RegionOrTotal:
    """A place in the file of people or of travel, which may be a region or a total of other regions."""

    label: str
    name: str
    people: Array | None
    """Its counts by age, or None if only the coupling has it."""

    @property
    def is_called_total(self) -> bool:
        """Whether the place's code or name is a word for a total."""
        return is_total_label(self.label) or is_total_label(self.name)

    @property
    def is_named_only_as_total(self) -> bool:
        """Whether the place's code or name can only mean a total, unlike Somme, which is also a place."""
        return any(
            is_total_label(text) and not is_total_word_also_a_place(text) for text in (self.label, self.name)
        )


def find_total_places(
    places: list[RegionOrTotal],
    links: Array,
    settled: Mapping[int | None, bool],
    people_file: DataFile,
    links_file: DataFile,
) -> set[int]:
    """The indices of the places that are totals of others, such as a whole country, rather than regions.

    The evidence is a place's name, whether its population is the sum of the others' at every age, and whether
    its figures in the travel matrix `links` are sums of theirs. If these conflict, a warning or an error asks
    the user to set the option `totals`. `settled` maps a place's index to whether it is a total, for the
    places that this option already decides.
    """
    counted = {position: place.people for position, place in enumerate(places) if place.people is not None}
    by_size = sorted(counted, key=lambda position: counted[position].sum())
    regions = [
        position for position in by_size if not settled.get(position, places[position].is_called_total)
    ]
    # Places are judged from the smallest up, so that Somme (a French department, and the word for a sum) is
    # known to be a region before the total that includes it is tested.
    suspects = [
        position for position in by_size if places[position].is_called_total or position in regions[-1:]
    ]
    suspects = [position for position in suspects if position not in settled]
    subtotals = (
        find_sum_rows(np.array(list(counted.values()))) if len(suspects) > 1 and counted[0].size else {}
    )
    totals = {position for position in range(len(places)) if settled.get(position)}
    for position in suspects:
        parts = [other for other in regions if other != position]
        if (
            places[position].is_called_total
            and position in subtotals
            and not _is_sum_of_places(counted, position, parts)
        ):
            parts = subtotals[position].tolist()
        adds_up = _is_sum_of_places(counted, position, parts)
        if _decide_if_place_is_total(places[position], adds_up, links, position, parts, people_file):
            totals.add(position)
        regions = [other for other in dict.fromkeys([*regions, position]) if other not in totals]
    for position in sorted(set(range(len(places))) - set(counted) - set(settled)):
        if _is_total_in_travel_matrix(links, position, regions):
            totals.add(position)
        elif places[position].is_named_only_as_total:
            doubt = f"is not in {people_file.name} and does not add up the others"
            _warn_of_doubtful_total(
                links_file, places[position].label, f"{doubt}, but was left out for its name"
            )
            totals.add(position)
    return totals


def _decide_if_place_is_total(
    place: RegionOrTotal, adds_up: bool, links: Array, position: int, parts: list[int], file: DataFile
) -> bool:
    """Decide whether a place is a total of other places, rather than a region in its own right.

    The evidence is its name (such as Total), `adds_up` (whether its population is the sum of those of the
    places `parts`), and whether its figures in the travel matrix `links` are sums of theirs. Conflicting
    evidence gives a warning or an `InputError`.
    """
    label, listed, several = place.label, links[position].any(), len(parts) > 1
    margin = _is_total_in_travel_matrix(links, position, parts)
    if adds_up and (margin or not listed) and (place.is_called_total or several):
        file.add_note(f"left out {label}: it is the total of other regions.")
        return True
    if place.is_named_only_as_total and (not listed or (margin and several)):
        _warn_of_doubtful_total(
            file, label, "does not add up the other regions, but was left out for its name"
        )
        return True
    if place.is_named_only_as_total and adds_up:
        _warn_of_doubtful_total(
            file, label, "adds up the other regions and was left out, but is not their sum in the coupling"
        )
        return True
    if adds_up and place.is_called_total:
        raise InputError(
            f"{file.name}: {label} adds up other regions, but the coupling gives it residents of its own. "
            f"{_advise_on_totals_option(file, label)}"
        )
    if place.is_named_only_as_total:
        _warn_of_doubtful_total(
            file, label, "is called a total, but has residents of its own, so it was read as a region"
        )
    elif adds_up and several:
        _warn_of_doubtful_total(
            file, label, "adds up the others, but has residents of its own, so it was read as a region"
        )
    return False


def _is_rounded_sum(total: Array, parts: Array) -> bool:
    """Whether each figure of `total` is the sum of the rows `parts`, allowing for rounding."""
    if not total.any() or not len(parts):
        return False
    slack = np.clip(len(parts) / 2, _ROUNDING * total, 4 * _ROUNDING * total)
    return bool((np.abs(total - parts.sum(axis=0)) <= slack).all())


def _is_sum_of_places(people: Mapping[int, Array], position: int, parts: list[int]) -> bool:
    """Whether a place's people are, at every age, the sum of those of the places `parts`."""
    return _is_rounded_sum(people[position], np.array([people[part] for part in parts]))


def _is_total_in_travel_matrix(links: Array, position: int, parts: list[int]) -> bool:
    """Whether the place at `position` is a row or column of totals in the travel matrix `links`.

    It is if its row or its column is the sum of those of the places `parts`. If it has no travel to or from
    them, its diagonal cell is compared with the sum of all their travel instead.
    """
    inner = links[np.ix_(parts, parts)]
    if not links[position, parts].any() and not links[parts, position].any():
        return len(parts) > 1 and _is_rounded_sum(links[position, [position]], inner.reshape(-1, 1))
    return _is_rounded_sum(links[position, parts], inner) or _is_rounded_sum(links[parts, position], inner.T)


def _warn_of_doubtful_total(file: DataFile, label: str, doubt: str) -> None:
    file.add_warning(f"{label} {doubt}. {_advise_on_totals_option(file, label)}")


def _advise_on_totals_option(file: DataFile, label: str) -> str:
    """The sentence that tells a user how the option `totals` settles whether a place is a total."""
    return f"If it is a total, write {spell_option(file, 'totals', [label])}; if not, totals = []."
