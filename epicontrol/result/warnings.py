"""Warnings about answers that are right for the model, and misleading as advice."""

from dataclasses import replace

import numpy as np

from epicontrol.declare.system import Array, Mask
from epicontrol.errors import Message, MessageKind, mark_message
from epicontrol.shares import PEOPLE_ROLES
from epicontrol.simulation.checks import (
    CONSERVATION_TOLERANCE,
    FULL,
    find_first_negative_state,
    find_nonnegative_states,
    find_states_with_role,
)
from epicontrol.simulation.policy import evaluate_control_bounds
from epicontrol.simulation.series import EpidemicSeries

_NEGLIGIBLE = 0.02
_STEADY = 1e-3
_FEW_DEATHS = 0.02
"""The share by which deaths may change the living population without a warning.

Nearly every epidemic model ignores the effect of a small toll on contacts.
"""
_PERFECT, _LEANED_ON, _MOST_NAMED = 0.99, 0.01, 3
"""A perfect measure prevents this share of infection, and is leaned on if for this share of the time."""
_RESIDUE = 1e-4
"""A control that stays this near its idle value counts as unused, as interior-point solvers leave a gap."""


def collect_warnings(course: EpidemicSeries) -> list[str]:
    checks = (
        _warn_if_over_capacity,
        _warn_if_people_not_conserved,
        _warn_if_population_changes,
        _warn_if_state_goes_negative,
        _warn_if_below_one_person,
        _warn_if_measure_is_perfect,
    )
    return [warning for check in checks for warning in check(course)]


def _warn_if_over_capacity(course: EpidemicSeries) -> list[str]:
    """Warn of each cap that is exceeded. What happened before today is told apart from what lies ahead."""
    system = course.system
    if not system.plans_from_today:
        texts = _describe_excesses(course)
        if system.today < system.horizon:
            return texts
        return [
            each if isinstance(each, Message) else mark_message(MessageKind.UNAVOIDABLE_EXCESS, each)
            for each in texts
        ]
    before = _describe_excesses(course.slice_between(system.start, system.today), " before today")
    return [
        *_describe_excesses(course.slice_from_today(), " from today"),
        *(mark_message(MessageKind.UNAVOIDABLE_EXCESS, text) for text in before),
    ]


def _describe_excesses(course: EpidemicSeries, span: str = "") -> list[str]:
    warnings = []
    for cap, load, limit in zip(course.system.caps, course.loads, course.capacities, strict=True):
        over = load > limit * FULL
        if over.any() and (limit[over] > 0).all():
            days = course.integrate_over_time(over.astype(float))
            when = f"for {days:.3g} {course.system.time_unit}s{span}" if days else "at the horizon"
            ratio = (load[over] / limit[over]).max()
            how_far = f"reaches {ratio:.3g} times it" if ratio >= 2 else f"by up to {ratio - 1:.1%}"
            text = f"{cap.series} exceeds {cap.name} {when}, and {how_far}."
            if days or course.run.times[-1] >= course.system.until:
                warnings.append(text if days else mark_message(MessageKind.HORIZON, text))
    return warnings


def _warn_if_people_not_conserved(course: EpidemicSeries) -> list[str]:
    """Warn if the total number of people changes in a model that is meant to conserve it."""
    total = course.sum_series(*PEOPLE_ROLES)
    if total is None or not course.system.conserved or not total[0]:
        return []
    change = total[np.abs(total - total[0]).argmax()] / total[0] - 1
    if abs(change) <= CONSERVATION_TOLERANCE:
        return []
    return [
        f"The equations do not conserve the total number of people: it changes by {100 * change:+.3g}%. "
        "If that is meant, as with births and natural deaths, say so with ec.people(..., conserved=False). "
        "If not, a flow leaves one state and enters no other."
    ]


def _warn_if_population_changes(course: EpidemicSeries) -> list[str]:
    """Warn if the living population changes while the force of infection assumes that it is fixed."""
    system, total = course.system, course.sum_series("compartment", "infected")
    if not system.assumes_fixed_population:
        return []
    if total is None:
        # If the model does not say which states hold people, count every state that a flow enters or leaves.
        rows = {row for flow in system.flows for row in (flow.source, flow.target) if row is not None}
        total = course.run.x[sorted(rows)].sum(axis=0)
    change = total[np.abs(total - total[0]).argmax()] / total[0] - 1 if total[0] else 0.0
    if abs(change) <= (_FEW_DEATHS if system.conserved else _STEADY):
        return []
    return [
        f"The living population changes by {change:+.1%}, and R0 with it, because force_of_infection() keeps "
        "the contacts of each pair fixed. To keep those of each person, list the states of the living, as in "
        "living=[m.S, m.I, m.R]. If it is meant, give `living` the first size as a number."
    ]


def _warn_if_state_goes_negative(course: EpidemicSeries) -> list[str]:
    """Warn if flows drain a state below zero.

    States that hold people are left out, as they fail a check instead. Others may be meant to go negative.
    """
    system, sources = course.system, {flow.source for flow in course.system.flows}
    unchecked = np.array([row in sources for row in range(len(system.states))]) & ~find_nonnegative_states(
        system
    )
    if not (lack := find_first_negative_state(course.run, unchecked)):
        return []
    return [f"{lack[0]} falls below zero near time {lack[1]:.4g}, as flows take more from it than it holds."]


def _warn_if_below_one_person(course: EpidemicSeries) -> list[str]:
    """Warn if the policy takes the infected below one person, where a real epidemic would end."""
    course = course.slice_from_today() if course.system.plans_from_today else course
    counted = course.count_people("infected")
    if counted is None or not course.system.persons or counted.unit != "people" or not counted.values.any():
        return []
    infected = counted.values
    peaks = course.effort.max(axis=1, initial=0.0)[:, None]
    effort = (course.effort / np.where(peaks > _RESIDUE, peaks, np.inf)).max(axis=0, initial=0.0)
    below = infected < 1
    if not below.any() or not effort.any():
        return []
    first = below.argmax()
    # Give no warning if the epidemic has simply burnt out, with no later measures and no regrowth.
    regrows = infected[-1] > 2 * infected[first:].min() or not below[first:].all()
    if not (regrows or effort[first:].max() > _NEGLIGIBLE):
        return []
    return [
        f"The policy takes prevalence below one person "
        f"from {course.system.time_unit} {course.times[first]:.4g}, "
        f"down to {infected.min():.2g}. "
        "A real epidemic would then end, or restart only "
        "from imported cases; this model lets fractions of a person regrow."
    ]


def _warn_if_measure_is_perfect(course: EpidemicSeries) -> list[str]:
    """Warn if the policy spends time at a level that removes all of a group's infection, as none can."""
    course = course.slice_from_today() if course.system.plans_from_today else course
    system, run = course.system, course.run
    lower, upper, _ = evaluate_control_bounds(system, np.array([system.start, system.horizon]))
    reach = np.where(run.u > course.idle, upper - course.idle, course.idle - lower)
    is_strong = (np.abs(run.u - course.idle) >= _PERFECT * reach) & (reach > 0)
    # A control with no bound of its own may still be perfect at the bound that the scenario gives it.
    is_strong |= np.isinf(reach) & (course.effort >= _PERFECT)
    if not is_strong.any() or not find_states_with_role(system, "infected").any():
        return []
    columns = np.asarray(is_strong.any(axis=0))
    with_policy, without = _measure_infection(course, columns)
    times = {}
    for group, usual in without.items():
        is_perfect = np.zeros(len(course.times))
        is_perfect[columns] = (usual > 0) & (with_policy[group] < (1 - _PERFECT) * usual)
        if (time := course.integrate_over_time(is_perfect)) > _LEANED_ON * np.ptp(course.times):
            times[group] = time
    if not times:
        return []
    whom = "" if list(times) == ["all"] else f" of {', '.join(list(times)[:_MOST_NAMED])}"
    whom += f" and {len(times) - _MOST_NAMED} other groups" if len(times) > _MOST_NAMED else ""
    return [
        f"The policy leans on a measure that removes all infection{whom}, for up to "
        f"{max(times.values()):.3g} {system.time_unit}s. No real measure does, so the outcome may be too "
        "good. Give the control a tighter bound, or an efficacy below 1."
    ]


def _measure_infection(course: EpidemicSeries, columns: Mask) -> list[dict[str, Array]]:
    """Each group's new infections at these samples, under the policy and then with the controls idle.

    They are what the infected would no longer gain if nobody else were left, so no flow need be named.
    """
    system, run = course.system, course.run
    infected, groups = (
        find_states_with_role(system, "infected"),
        np.array([each.group for each in system.states]),
    )
    alone = np.where(find_states_with_role(system, "compartment")[:, None], 0.0, run.x)
    function, found = system.make_exact_function(system.dynamics), []
    for u in (run.u, course.idle):
        whole, part = (replace(run, x=x, u=u).evaluate(function, columns)[0] for x in (run.x, alone))
        gains = np.nan_to_num(whole - part)
        found.append(
            {
                str(each): gains[infected & (groups == each)].sum(axis=0)
                for each in dict.fromkeys(groups[infected])
            }
        )
    return found
