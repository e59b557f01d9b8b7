"""Cut the horizon into pieces on each of which a rule keeps one shape.

Arithmetic, comparisons and rounding are followed exactly, with a symbolic time. A rule that turns time into
a plain number is scanned for its shapes and jumps, and is called again at each time that is later needed.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from epicontrol.declare.clock import RuleCall, SymbolicTime, TimeUsage
from epicontrol.declare.probe import TimeProbe
from epicontrol.declare.refusals import INSTANT_ADVICE, UnsupportedError
from epicontrol.declare.shapes import RuleReading
from epicontrol.declare.system import Array
from epicontrol.size import MAX_INTERVALS, check_interval_count

Reader = Callable[[float | SymbolicTime], RuleReading]

_OFF_CENTRE = 0.4871
"""Rules are called this far into a stretch of time, which is unlikely to be a time that they single out."""
_PRECISION = 1e-12
"""Jumps are located to this share of the horizon."""
_INSTANT = 1e-6
"""A shape that lasts for less than this share of the horizon comes from a number passing through zero."""


@dataclass(frozen=True)
class RulePiece:
    """A stretch of time in which a rule's expression keeps one structure.

    If the numbers in the expression vary within it, `samples` has a row of them for each of `times`.
    """

    start: float
    end: float
    reading: RuleReading
    samples: Array | None = None
    times: tuple[float, ...] = ()


class RuleTimeline:
    """Splits the horizon into intervals, in each of which a rule's expression keeps the same structure.

    For example, `beta * S[t] if t < 30 else 0` has two. A rule that needs time as a plain number is called at
    times at most `resolution` apart to find the changes. In a model with a fixed `step`, it is called at the
    start of each step instead.
    """

    def __init__(
        self, probe: TimeProbe, symbol: Any, times: list[float], step: float | None, resolution: float
    ) -> None:
        self._probe, self._symbol, self._step, self.resolution = probe, symbol, step, resolution
        self._declared = np.array(times, dtype=float)
        self.start, self.horizon = float(times[0]), float(times[-1])
        self.span = self.horizon - self.start
        self._margin = 1e-9 * self.span
        self.thresholds: set[float] = set()
        """The times at which any rule read so far may change its answer, beyond the horizon too."""
        self.open_ended = True
        """Whether each rule read so far is known to keep its last shape after the horizon."""

    def cut_into_pieces(self, reader: Reader) -> tuple[list[RulePiece], TimeUsage]:
        """Cut the horizon into pieces in which a rule keeps one structure, and tell how it used time."""
        usage, pieces = TimeUsage(), []
        for start, end, reading in self._find_stretches(reader, usage):
            if self._step:
                pieces += self._cut_into_steps(reader, start, end, reading, usage)
            elif reading is None:
                pieces += self._scan_stretch(reader, start, end)
            else:
                pieces.append(RulePiece(start, end, reading))
        self.thresholds |= usage.thresholds
        self.open_ended &= not (
            usage.as_number
            or max(usage.thresholds, default=self.start) >= self.horizon - self._margin
            or max(usage.points, default=self.start) > self.horizon + self._margin
        )
        if self._step:
            usage.points &= {self.start, self.horizon}
        elif usage.as_number:
            constant = len(pieces) == 1 and pieces[0].samples is None
            if usage.as_key and constant and pieces[0].reading.sides is not None:
                raise UnsupportedError(INSTANT_ADVICE)
            usage.points |= set(self._find_singled_out_times(reader, usage.as_key))
        return pieces, usage

    def _find_stretches(
        self, reader: Reader, usage: TimeUsage
    ) -> list[tuple[float, float, RuleReading | None]]:
        """Split the horizon at the times that a rule compares t with, such as the 30 of `t < 30`.

        The rule is called with a `SymbolicTime` once in each interval. Returns (start, end, `RuleReading`)
        for each, in order. The reading is None if it may not hold for the whole interval, as when the rule
        needs t as a plain number.
        """
        stretches: list[tuple[float, float, RuleReading | None]] = []
        waiting = [(self.start, self.horizon)]
        while waiting:
            left, right = waiting.pop()
            now = left + _OFF_CENTRE * (right - left)
            call = RuleCall(self._probe.point, self._symbol, now, 2 * self.span / MAX_INTERVALS)
            call_usage, reading = call.usage, None
            try:
                reading = reader(SymbolicTime(call))
            except UnsupportedError:
                raise
            except Exception:
                # The rule may have failed only because t is symbolic. It is called with floats later, and a
                # real error in it is reported then.
                pass
            exact = reading is not None and not (call_usage.as_number or call_usage.as_key or reading.jumps)
            first = max(
                (each for each in call_usage.thresholds if left + self._margin < each < now), default=left
            )
            last = min(
                (each for each in call_usage.thresholds if now <= each < right - self._margin), default=right
            )
            waiting += [(low, high) for low, high in ((left, first), (last, right)) if low < high]
            stretches.append((first, last, reading if exact else None))
            check_interval_count(len(stretches))
            usage.thresholds |= call_usage.thresholds
            usage.points |= {
                each for each in call_usage.points if first - self._margin <= each <= last + self._margin
            }
            usage.as_key |= call_usage.as_key
            usage.as_number |= not exact
        return sorted(stretches, key=lambda stretch: stretch[0])

    def _cut_into_steps(
        self, reader: Reader, start: float, end: float, reading: RuleReading | None, usage: TimeUsage
    ) -> list[RulePiece]:
        """Split the interval from `start` to `end` into pieces of whole steps, for a model with fixed steps.

        Steps share `reading` where they can. The rule is called again, with the step's own time, for a step
        that begins exactly at `start` or at a time that the rule tests with ==, and for every step if
        `reading` is None.
        """
        assert self._step
        if reading is not None and not usage.thresholds and not usage.points:
            return [RulePiece(start, end, reading)]
        first, last = (int(np.ceil((each - self.start) / self._step - 1e-6)) for each in (start, end))
        times = np.round(self.start + self._step * np.arange(first, last + 1), 9).tolist()
        special = [start, *usage.points]
        pieces: list[RulePiece] = []
        for time, following in pairwise(times):
            if reading is None or any(abs(time - each) < 1e-6 * self._step for each in special):
                pieces.append(RulePiece(time, following, reader(time)))
            elif pieces and pieces[-1].reading is reading:
                pieces[-1] = replace(pieces[-1], end=following)
            else:
                pieces.append(RulePiece(time, following, reading))
        return pieces

    def find_inner_ends(self, start: float, end: float) -> tuple[float, float]:
        """The times just after `start` and just before `end`.

        A rule is called at these and not at the ends themselves, where it may jump.
        """
        gap = min(10 * _PRECISION * self.span, (end - start) / 4)
        return start + gap, end - gap

    def _scan_stretch(self, reader: Reader, start: float, end: float) -> list[RulePiece]:
        """Call a rule at many times in a stretch, and cut that where the rule jumps or changes structure."""
        first, last = self.find_inner_ends(start, end)
        counts = np.arange((first - self.start) // self.resolution, (last - self.start) / self.resolution)
        listed = self._declared + 2 * _INSTANT * self.span
        times = np.unique([*(self.start + (counts + _OFF_CENTRE) * self.resolution), *listed])
        readings = {
            time: reader(time) for time in (first, *times[(times > first) & (times < last)].tolist(), last)
        }
        cuts = [
            cut
            for low, high in list(pairwise(readings))
            for cut in self._find_shape_changes(reader, readings, low, high)
        ]
        scanned = sorted(readings)
        cuts += self._find_jumps(reader, readings, scanned)
        edges = [start]
        for cut in sorted(cuts):
            if min(cut - edges[-1], end - cut) > _INSTANT * self.span:
                edges.append(cut)
        pieces = []
        for left, right in pairwise([*edges, end]):
            low, high = np.searchsorted(scanned, [left + self._margin, right - self._margin])
            extra = (left + _OFF_CENTRE * (right - left), *self.find_inner_ends(left, right))
            within = {
                time: readings.get(time) or reader(time) for time in sorted({*extra, *scanned[low:high]})
            }
            shape, _ = Counter(each.shape for each in within.values()).most_common(1)[0]
            within = {time: each for time, each in within.items() if each.shape == shape}
            samples, usual = np.array([each.numbers for each in within.values()]), next(iter(within.values()))
            pieces.append(
                RulePiece(
                    left, right, usual, samples if (samples != samples[0]).any() else None, tuple(within)
                )
            )
        return pieces

    def _find_shape_changes(
        self, reader: Reader, readings: dict[float, RuleReading], low: float, high: float
    ) -> Iterator[float]:
        """Find by bisection the times from `low` to `high` at which a rule changes structure."""
        if readings[low].shape == readings[high].shape:
            return
        if high - low < _PRECISION * self.span:
            yield self._choose_roundest_time(low, high)
            return
        middle = (low + high) / 2
        nearer = {low: readings[low], middle: reader(middle), high: readings[high]}
        yield from self._find_shape_changes(reader, nearer, low, middle)
        yield from self._find_shape_changes(reader, nearer, middle, high)

    def _find_jumps(
        self, reader: Reader, readings: dict[float, RuleReading], times: list[float]
    ) -> Iterator[float]:
        """Find the times at which a number in a rule's expression jumps.

        A jump is sought wherever the number moves much faster than in a neighbouring gap between `times`.
        """
        ordered = [readings[time] for time in times]
        starts = [
            0,
            *(at for at in range(1, len(ordered)) if ordered[at].shape != ordered[at - 1].shape),
            len(ordered),
        ]
        for first, last in pairwise(starts):
            values = np.nan_to_num(
                [each.numbers for each in ordered[first:last]], posinf=1e100, neginf=-1e100
            )
            moves = np.abs(np.diff(values, axis=0))
            slopes = moves / np.diff(times[first:last])[:, None]
            beside = np.pad(slopes, ((1, 1), (0, 0)))
            steep = slopes > 3 * np.minimum(beside[:-2], beside[2:])
            sizes = np.where(steep, moves / (np.abs(values).max(axis=0) + 1e-300), 0.0)
            for gap in np.flatnonzero(sizes.max(axis=1, initial=0.0) > 1e-7):
                bracket = {times[first + at]: ordered[first + at] for at in (gap, gap + 1)}
                yield from self._bisect_jump(reader, bracket, int(sizes[gap].argmax()))

    def _bisect_jump(self, reader: Reader, bracket: dict[float, RuleReading], place: int) -> Iterator[float]:
        """Yield the time at which one of a rule's numbers jumps between two readings, if it does.

        A jump keeps its size as bisection closes the bracket, and a steep slope does not.
        """
        (low, first), (high, last) = bracket.items()
        before, after = first.numbers[place], last.numbers[place]
        size = abs(after - before)
        while high - low > _PRECISION * self.span:
            middle = reader((low + high) / 2)
            if middle.shape != first.shape:
                return
            if abs(middle.numbers[place] - before) > abs(after - middle.numbers[place]):
                high, after = (low + high) / 2, middle.numbers[place]
            else:
                low, before = (low + high) / 2, middle.numbers[place]
            if abs(after - before) < size / 4:
                return
        yield self._choose_roundest_time(low, high)

    def _choose_roundest_time(self, low: float, high: float) -> float:
        """The time with the fewest decimals between `low` and `high`, within the precision of the search."""
        room = _PRECISION * self.span
        roundings = (round(low, digits) for digits in range(17))
        return next((time for time in roundings if low - room <= time <= high + room), low)

    def _find_singled_out_times(self, reader: Reader, looked_up: bool) -> Iterator[float]:
        """Yield the times at which a rule gives something different from just before and just after.

        This finds tests such as `float(t) == 30`. The declared times are tried, and whole-number times too if
        the horizon is short enough and either the rule uses t as a key (`looked_up`) or `resolution` is below
        1.
        """
        few = self.span <= MAX_INTERVALS and (looked_up or self.resolution < 1)
        whole = np.arange(np.ceil(self.start), self.horizon if few else self.start)
        for time in np.unique([*self._declared, *whole]).tolist():
            reading, beside = reader(time), (time + self._margin, time - self._margin)
            if not any(
                _are_readings_alike(reading, reader(each))
                for each in beside
                if self.start < each < self.horizon
            ):
                yield time

    def read_numbers_near(self, reader: Reader, piece: RulePiece, time: float) -> Array:
        """The numeric constants in the expression that a rule gives at `time`, which lies within `piece`.

        If a coefficient is exactly zero at that time, Pyomo may drop its term, and the numbers would not line
        up with the piece's. The rule is then called at a slightly different time.
        """
        assert piece.samples is not None
        first, last = self.find_inner_ends(piece.start, piece.end)
        for shift in (0.0, 1e-3, -1e-3, 0.05, -0.05, 2.0, -2.0):
            reading = reader(min(max(time + shift * _INSTANT * self.span, first), last))
            if reading.shape == piece.reading.shape:
                return np.array(reading.numbers)
        raise UnsupportedError(
            f"it changes near time {time:.6g} for less than {self.resolution:.3g}, which is too brief to be "
            "found for certain. Write the event by comparing t, as in 30 <= t < 30.01, or list a time "
            "within it in the ContinuousSet's `initialize`"
        )


def _are_readings_alike(reading: RuleReading, beside: RuleReading) -> bool:
    """Whether a rule gave nearly the same expression at two neighbouring times."""
    if reading.shape == beside.shape:
        return np.allclose(reading.numbers, beside.numbers, 1e-3, 1e-9)
    # Pyomo drops a term whose coefficient is exactly zero, which changes the structure. So `reading` also
    # counts as alike if it has fewer numbers, but their absolute values add up to nearly the same.
    shorter = reading.sides is not None and len(reading.numbers) < len(beside.numbers)
    return shorter and np.isclose(np.abs(reading.numbers).sum(), np.abs(beside.numbers).sum(), 1e-6, 1e-6)
