"""What a user's label stands for: which of a model's groups, or which series, as in `icu[60+]`."""

import re
from collections.abc import Sequence

from epicontrol.errors import InputError
from epicontrol.tables.ages.labels import AgeBand, is_age_label, parse_age_band

RT = "Rt"
"""The name of the series that a model's flows give its results."""
OWN_RT = re.compile(r"r_?(t|e|eff)", re.IGNORECASE)
"""The names by which a model's own series is known for its reproduction number."""
_OUTSIDE, _CUT, _WITHIN = range(3)


def split_label(label: str) -> tuple[str, str]:
    """The name and the group of a label such as `icu[60+]`. The group of a bare name is "all"."""
    match = re.fullmatch(r"(.*?)\s*\[(.*)\]", label, re.DOTALL)
    return (match[1], match[2]) if match else (label, "all")


def find_groups_within(label: str, groups: Sequence[str], where: str) -> list[int]:
    """The indices of the groups that a label such as "60+" includes. One that splits a group is refused.

    Crossed groups are written "60-64/men"; each part of the label must include one part of the group. `where`
    begins any error.
    """
    if label == "all":
        return list(range(len(groups)))
    if label in groups:
        return [place for place, group in enumerate(groups) if group == label]
    crossed = [group.split("/") for group in groups]
    by_part = [_classify_groups_by_overlap(part, crossed, where) for part in label.split("/")]
    positions = [min(each) for each in zip(*by_part, strict=True)]
    if _CUT in positions:
        raise InputError(f"{where}: {label} cuts through the model's group {groups[positions.index(_CUT)]}.")
    return [place for place, position in enumerate(positions) if position == _WITHIN]


def _classify_groups_by_overlap(label_part: str, crossed_groups: list[list[str]], where: str) -> list[int]:
    """Classify each group as `_WITHIN`, `_CUT` or `_OUTSIDE` one part of a label, such as "60+".

    For "60+", the group 70-79 is within, 55-64 is cut and 0-9 is outside. `crossed_groups` has each group's
    name split at "/", as in ["70-79", "men"].
    """
    named = [label_part.casefold() in map(str.casefold, parts) for parts in crossed_groups]
    band = parse_age_band(label_part)
    # A number that is a group's own name, such as a region's code, is matched by name and not as an age.
    if band is None or (any(named) and not is_age_label(label_part)):
        return [_WITHIN if each else _OUTSIDE for each in named]
    ages = [_find_age_bands(parts) for parts in crossed_groups]
    touched = {
        place
        for group_ages in ages
        for place, age in group_ages.items()
        if _classify_age_band(age, band) != _OUTSIDE
    }
    positions = []
    for parts, group_ages, by_name in zip(crossed_groups, ages, named, strict=True):
        meant = [age for place, age in group_ages.items() if place in touched]
        if len(meant) > 1 and not any(named):
            raise InputError(
                f"{where}: {label_part} could mean either index of the model's groups, such as "
                f"{'/'.join(parts)}. Name each group in full."
            )
        positions.append(
            _WITHIN if by_name else _classify_age_band(meant[0], band) if len(meant) == 1 else _OUTSIDE
        )
    return positions


def _find_age_bands(group_parts: list[str]) -> dict[int, AgeBand]:
    """The parts of a group's name that may be its age band, by index.

    A plain number counts as an age only if no other part is clearly an age band.
    """
    bands = {place: band for place, part in enumerate(group_parts) if (band := parse_age_band(part))}
    return {place: band for place, band in bands.items() if is_age_label(group_parts[place])} or bands


def _classify_age_band(age: AgeBand, band: AgeBand) -> int:
    """Whether the ages `age` lie within `band`, are cut by one of its ends, or lie outside it."""
    if band.lower <= age.lower and age.upper <= band.upper:
        return _WITHIN
    return _CUT if age.lower < band.upper and band.lower < age.upper else _OUTSIDE
