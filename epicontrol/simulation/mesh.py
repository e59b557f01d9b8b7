"""Make, merge and search time grids, and find where a model's functions of time need a finer one."""

from math import floor, log10

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from epicontrol.declare.system import Array, System, stack_column
from epicontrol.evaluate.instructions import list_instructions, rebuild_expressions
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.size import check_interval_count

_LONGEST_DAILY_SPAN = 2000
_MOST_STEPS_FOR_DATES = 2000
_BEND = 0.03
"""Within an interval, a function may depart from a straight line by this share of its whole range."""


def choose_default_interval(system: System) -> float:
    """The default spacing of control changes and of reported times.

    It is one unit of time for ordinary horizons, and else a round length that gives at least a hundred
    intervals. A model with fixed steps gets one unit if its step divides that, and else its step.
    """
    span = system.until - system.start
    if system.step:
        per_unit = 1 / system.step
        return 1.0 if abs(per_unit - round(per_unit)) < 1e-9 else system.step
    if 100 <= span <= _LONGEST_DAILY_SPAN:
        return 1.0
    longest = span / 100 if span < 100 else span / 1000
    decade = 10.0 ** floor(log10(longest) + 1e-9)
    return max(factor * decade for factor in (1, 2, 5) if factor * decade <= longest * (1 + 1e-9))


def is_fractional_step_count(system: System, duration: float) -> bool:
    """Whether the model moves in fixed steps, and this duration is no whole number of them."""
    return abs(duration / system.step - round(duration / system.step)) > 1e-6 if system.step else False


def make_regular_grid(system: System, interval: float) -> Array:
    """A time grid with an edge every `interval` from the model's start, and one at its horizon."""
    count = (system.horizon - system.start) / interval
    check_interval_count(count)
    return merge_times(system, system.start + interval * np.arange(np.ceil(count)))


def merge_times(system: System, *times: ArrayLike) -> Array:
    """Merge sets of times into one sorted grid from the model's start to its horizon.

    Times outside that span are dropped, and times that differ only by rounding become one.
    """
    span = system.horizon - system.start
    digits = 11 - floor(log10(max(span, abs(system.horizon))))
    inner = np.unique(np.round(np.concatenate([[], *map(np.ravel, times)]), digits))
    margin = 1e-9 * span
    inner = inner[(inner > system.start + margin) & (inner < system.horizon - margin)]
    inner = inner[np.diff(inner, prepend=-np.inf) > margin]
    return np.concatenate([[system.start], inner, [system.horizon]])


def keep_between(system: System, times: Array, start: float, end: float) -> Array:
    """The times from `start` to `end`, allowing for rounding."""
    margin = 1e-9 * (system.horizon - system.start)
    return times[(times >= start - margin) & (times <= end + margin)]


def split_intervals(edges: Array, parts: ArrayLike) -> Array:
    """Cut each interval of a time grid into equal parts. `parts` is one count, or one for each interval."""
    counts = np.broadcast_to(np.maximum(np.ceil(np.asarray(parts) - 1e-9), 1), len(edges) - 1).astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(edges[owner] + np.diff(edges)[owner] * position / counts[owner], edges[-1])


def find_midpoints(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def find_intervals(edges: Array, times: ArrayLike) -> NDArray[np.intp]:
    """The index of the grid's interval that holds each time. Times beyond an end get the nearest interval."""
    return np.clip(np.searchsorted(edges, times, side="right") - 1, 0, len(edges) - 2)


def average_onto_grid(edges: Array, values: Array, new_edges: Array) -> Array:
    """Average step functions, one to a row of `values`, over each interval of another time grid.

    The first and last values are taken to hold beyond the ends of `edges`.
    """
    first, last = (
        find_intervals(edges, new_edges[:-1] + 1e-9 * np.diff(new_edges)),
        find_intervals(edges, new_edges[1:] - 1e-9 * np.diff(new_edges)),
    )
    totals = np.cumsum(values * np.diff(edges), axis=1) - values * np.diff(edges)
    intervals = find_intervals(edges, new_edges)
    means = np.diff(
        totals[:, intervals] + values[:, intervals] * (new_edges - edges[intervals]), axis=1
    ) / np.diff(new_edges)
    # Where a value does not change within a new interval, copy it, as the computed mean has rounding error.
    jumps = np.cumsum(np.diff(values, axis=1, prepend=values[:, :1]) != 0, axis=1)
    return np.where(jumps[:, first] == jumps[:, last], values[:, first], means)


def choose_weeklike_interval(system: System) -> float:
    """A week in the model's time. Where that is unknown or long, a twentieth of the horizon."""
    length = {"hour": 168.0, "day": 7.0, "week": 1.0}.get(system.time_unit, np.inf)
    span, unit = system.until - system.start, system.step or choose_default_interval(system)
    if length <= span / 4 and not system.step:
        return length
    return unit * max(round((length if length <= span / 4 else span / 20) / unit), 1)


def find_grid_refinement_times(system: System) -> Array:
    """The extra grid times needed for the model's functions of time to be nearly straight between them."""
    terms = None if system.step else _extract_time_terms(system)
    if terms is None:
        return np.zeros(0)
    edges = merge_times(system, system.breakpoints)
    fine = split_intervals(edges, np.diff(edges) / system.resolution)
    times = find_midpoints(fine)
    values = np.nan_to_num(
        evaluate_columns(terms, system.approximation.evaluate_signals(times, times))[0], posinf=0, neginf=0
    )
    ranges = np.ptp(values, axis=1)
    varies = ranges > 1e-9 * np.abs(values).max(axis=1)
    values = values[varies] / ranges[varies, None]
    # Cut time into stretches of at most eight default intervals, and bisect each until the functions are
    # nearly straight. As eight is a power of two, the added times tend to lie on the model's default grid.
    bounds = np.searchsorted(
        times, merge_times(system, edges, make_regular_grid(system, 8 * choose_default_interval(system)))
    )
    waiting, needed = list(zip(bounds[:-1], bounds[1:] - 1, strict=True)), []
    while waiting:
        first, last = waiting.pop()
        if last - first < 2:
            continue
        chords = np.linspace(values[:, first], values[:, last], last - first + 1).T
        if np.abs(values[:, first : last + 1] - chords).max(initial=0.0) > _BEND:
            if last - first > 3:
                middle = (first + last) // 2
                needed += [fine[first], fine[middle], fine[last + 1]]
                waiting += [(first, middle), (middle, last)]
            else:
                needed += list(fine[first : last + 2])
    return np.array(needed)


def count_steps_for_dates(system: System, statics: Array) -> int:
    """How many equal steps resolve the pulses whose dates are chosen, wherever they may move; 0 if none do.

    A solver would otherwise move a pulse to where the mesh is too coarse to see it.
    """
    if len(statics) <= (system.free_horizon is not None):
        return 0
    needed = find_grid_refinement_times(system.with_substitutions([system.s], [ca.DM(statics)]))
    moving = np.setdiff1d(needed, find_grid_refinement_times(system))
    if not moving.size:
        return 0
    # The grid follows a pulse by straight lines, and Runge-Kutta does as well in steps twice as long.
    step = 2 * np.diff(merge_times(system, moving)).min()
    return int(min((system.horizon - system.start) / step, _MOST_STEPS_FOR_DATES))


def _extract_time_terms(system: System) -> ca.Function | None:
    """A CasADi function for the whole subexpressions of the model that depend only on time.

    In `beta * (1 + cos(t)) * S * I`, with a numeric `beta`, that is `beta * (1 + cos(t))`. The function takes
    the model's time-varying inputs, `system.w`. Returns None if the model uses none but step functions.
    """
    everything = stack_column(
        [system.dynamics, system.corners, *system.sides, *(cost.value for cost in system.costs)]
    )
    if not ca.depends_on(everything, system.non_step_signals):
        return None
    unknown = ca.vertcat(system.x, system.u, system.s, system.k, system.theta)
    steps = list_instructions(ca.Function("terms", [system.w, unknown], [ca.densify(everything)]))
    known: list[bool] = []
    largest: set[int] = set()
    for code, operands in steps:
        if code in (ca.OP_CONST, ca.OP_INPUT):
            known.append(code == ca.OP_CONST or operands[0] == 0)
            continue
        used = operands[:1] if code == ca.OP_OUTPUT else operands
        known.append(code != ca.OP_OUTPUT and all(known[each] for each in used))
        if not known[-1]:
            largest |= {operand for operand in used if known[operand]}
    values, _ = rebuild_expressions(steps, [system.w, unknown], wanted=known)
    terms = [values[place] for place in sorted(largest) if not values[place].is_constant()]
    return ca.Function("terms", [system.w], [ca.densify(stack_column(terms))])
