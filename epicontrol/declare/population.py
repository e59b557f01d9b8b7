"""Work out how many people one unit of a compartment stands for."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca

from epicontrol.declare.context import ReadingContext
from epicontrol.declare.marks import QuantityMark
from epicontrol.declare.system import SX, Quantity
from epicontrol.declare.variables import ModelVariables
from epicontrol.errors import InputError

_LARGEST_TOTAL_OF_SHARES = 1.5


@dataclass(frozen=True)
class Population:
    """How a model counts people.

    `unit` is the unit of its compartments, and `persons` is the number of people that one such unit stands
    for, if known. If each region's states are shares of its own population, `group_sizes` has those
    populations.
    """

    unit: str = ""
    persons: float | None = None
    group_sizes: Mapping[str, float] = field(default_factory=dict)

    def convert_measure_to_people(
        self, context: ReadingContext, mark: QuantityMark, measure: Quantity
    ) -> Quantity:
        """Turn a measure that sums shares of several regions' populations into a number of people.

        Any other measure is unchanged.
        """
        timed = context.timed.get(id(mark.term))
        if not self.group_sizes or timed is None or measure.unit != "share":
            return measure
        sizes = [
            find_region_population(group, self.group_sizes)
            for group in timed.label_groups(context.marks.cohorts)
        ]
        if None in sizes:
            return measure
        value = ca.SX(
            sum(
                size * context.translate_entry(timed, key)
                for size, key in zip(sizes, timed.keys, strict=True)
            )
        )
        return replace(
            measure, value=context.add_integral(value) if mark.kind == "running" else value, unit="people"
        )


def find_region_population(group: str, sizes: Mapping[str, float]) -> float | None:
    """The population of the region that a group, such as "north/60+", lies in."""
    found = {sizes[part] for part in (group, *group.split("/")) if part in sizes}
    return found.pop() if len(found) == 1 else None


def read_population(
    context: ReadingContext, variables: ModelVariables, initial: list[SX], parameters: Mapping[str, Any]
) -> Population:
    """Tell from the initial state whether compartments hold shares or people, and of what population."""
    marks, given = context.marks, context.marks.population
    if not marks.compartments:
        return Population()
    totals: dict[str, float] = defaultdict(float)
    for state, value in zip(variables.states, initial, strict=False):
        if state.name in marks.compartments:
            totals[state.group] += float(value) if value.is_constant() else 0.0
    total, regions = sum(totals.values()), _find_regions(totals)
    if all(value.is_constant() for value in initial[: len(variables.states)]):
        _warn_of_unit_mismatch(context, total)
    if isinstance(given, Mapping):
        if unknown := [group for group in totals if find_region_population(group, given) is None]:
            raise InputError(f"people(): population must have one entry for the group {unknown[0]}.")
        if regions:
            return Population(
                "share", None, {group: find_region_population(group, given) or 0.0 for group in totals}
            )
        given = sum(given.values())
    if total <= _LARGEST_TOTAL_OF_SHARES:
        size = given or parameters.get("population")
        return Population("share", float(size) if isinstance(size, int | float) else None)
    if regions and given:
        example = ", ".join(f"{region!r}: ..." for region in regions[:2])
        raise InputError(
            f"people(): the states of each region sum to 1, so population = {given:,.0f} could be that of "
            f"each or of all. Give each its own, as population={{{example}}}."
        )
    if given and not 0.5 < total / given < 2:
        raise InputError(
            f"people(): the states sum to {total:g}, which is neither 1 nor the population of {given:,.0f}. "
            "Write them as shares of the population or as persons, and list only those that hold people."
        )
    return Population("share") if regions else Population("people", 1.0)


def _warn_of_unit_mismatch(context: ReadingContext, total: float) -> None:
    """Warn if the `people` given to `force_of_infection` is far from `total`, the sum of the states.

    For example, `people` in millions with states that sum to 1 makes the force millions of times too small.
    The equations are still consistent, so no other check would notice.
    """
    for mixing in context.marks.mixings:
        if not mixing.says_living and not mixing.people / 2 <= total <= 2 * mixing.people * mixing.copies:
            context.add_warning(
                f"force_of_infection() is scaled for {mixing.people:,.6g} people, but the states that hold "
                f"people sum to {total:,.6g}. Give `people` in the unit of the states, or its R0 is not the "
                "one that was asked for."
            )


def _find_regions(totals: Mapping[str, float]) -> list[str]:
    """The labels of the regions, if some index divides the states into parts that each sum to 1."""
    parts = [group.split("/") for group in totals]
    for labels in (list(totals), *zip(*parts, strict=False)):
        sums: dict[str, float] = defaultdict(float)
        for label, total in zip(labels, totals.values(), strict=True):
            sums[label] += total
        if len(sums) > 1 and all(abs(each - 1) < 0.1 for each in sums.values()):
            return list(sums)
    return []
