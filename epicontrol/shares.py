"""Convert shares of a population to numbers of people, by one rule for everything that is shown."""

from typing import NamedTuple

PEOPLE_ROLES = ("compartment", "infected", "dead")
"""The roles of the series that hold people."""


class UnitScale(NamedTuple):
    """A conversion of units: the factor to multiply a value by, and the unit that it then has."""

    factor: float
    unit: str


def is_share(unit: str) -> bool:
    """Whether the unit is a share of the population, or a rate of one such as "share per day"."""
    return unit.partition(" per ")[0] == "share"


def counts_people(unit: str) -> bool:
    """Whether the unit is people or a share of them, or a rate of either."""
    return unit.partition(" per ")[0] in ("share", "people")


def scale_to_people(unit: str, persons: float | None, *, rates: bool = False) -> UnitScale:
    """The factor and new unit that convert a share of the population to a number of people.

    The factor is 1 and the unit is unchanged if it is not a share, or the population `persons` is unknown. A
    rate such as "share per day" is converted only if `rates` is true.
    """
    if persons and (unit == "share" or (rates and is_share(unit))):
        return UnitScale(persons, unit.replace("share", "people", 1))
    return UnitScale(1.0, unit)


def count_people_per_unit(unit: str, persons: float | None) -> float | None:
    """How many people one of this unit stands for, or None if that is not known."""
    scale = scale_to_people(unit, persons)
    return scale.factor if scale.unit == "people" else None
