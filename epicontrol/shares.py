"""Shares of a population as people. Whatever is shown in people is converted by this one rule."""

from typing import NamedTuple

PEOPLE_ROLES = ("compartment", "infected", "dead")
"""The roles of the series that hold people."""


class Scale(NamedTuple):
    """What a value is multiplied by, and the unit that it then has."""

    factor: float
    unit: str


def is_share(unit: str) -> bool:
    """Whether the unit is a share of the population, or a rate of one such as "share per day"."""
    return unit.partition(" per ")[0] == "share"


def counts_people(unit: str) -> bool:
    """Whether the unit is people or a share of them, or a rate of either."""
    return unit.partition(" per ")[0] in ("share", "people")


def scale_to_people(unit: str, persons: float | None, *, rates: bool = False) -> Scale:
    """The scale from a share to people, if there are `persons` in the whole. Other units stay as they are.

    A result's tables keep a rate such as "share per day" in shares. Signals and reports convert `rates` too.
    """
    if persons and (unit == "share" or (rates and is_share(unit))):
        return Scale(persons, unit.replace("share", "people", 1))
    return Scale(1.0, unit)


def count_per_unit(unit: str, persons: float | None) -> float | None:
    """How many people one of this unit stands for, or None if that is not known."""
    scale = scale_to_people(unit, persons)
    return scale.factor if scale.unit == "people" else None
