"""Detect habits of reporting that would mislead a fit: batches, and newest rows that are not all in yet."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from epicontrol.declare.system import Array, Mask
from epicontrol.surveillance.observed import ObservedSeries

_LEAST_MEAN = 8.0
"""Among counts with this mean, a zero comes by chance once in 3,000."""
_FEWEST_SIGNS = 3
"""A habit of reporting must show this many times."""
_LEAST_FALL, _LEAST_SURPRISE = 0.1, 3.0
"""A sudden fall is of at least this share, and this many standard deviations below the trend."""


def mark_days_without_report(times: Array, counts: Array, day: float) -> Mask:
    """Mark the zeros that stand for a day with no report, if a daily series has the habit of them.

    They are those among counts too large for chance to give a zero, and all on a weekday that is mostly 0.
    """
    sums = np.convolve(counts.clip(0), np.ones(7)) / 7
    before, after, is_zero = sums[: len(counts)], sums[6:], counts == 0
    unlikely, weekdays = is_zero & (np.minimum(before, after) >= _LEAST_MEAN), np.round(times / day) % 7
    if unlikely.sum() < _FEWEST_SIGNS or np.median(np.diff(times)) > 1.5 * day:
        return np.zeros(len(counts), bool)
    silent = [each for each in set(weekdays[unlikely]) if is_zero[weekdays == each].mean() > 0.8]
    return np.asarray(is_zero & ((before >= _LEAST_MEAN) | np.isin(weekdays, silent)))


def has_backlog_after_gaps(times: Array, counts: Array, day: float) -> bool:
    """Whether a daily figure that follows missing days is about as large as all those days together."""
    days = np.round(np.diff(times, prepend=times[0] - day) / day)
    single, after_gap = days == 1, np.flatnonzero((days > 1) & (days < 7))
    if single.sum() < len(days) / 3 or len(after_gap) < _FEWEST_SIGNS:
        return False
    # This part of SciPy is slow to load, and most files have no gaps.
    from scipy.ndimage import uniform_filter1d

    usual = np.interp(times[after_gap], times[single], uniform_filter1d(counts[single], 3, mode="nearest"))
    telling = usual >= _LEAST_MEAN
    powers = np.log(counts[after_gap][telling].clip(1) / usual[telling]) / np.log(days[after_gap][telling])
    return bool(telling.sum() >= _FEWEST_SIGNS and np.median(powers) > 0.6)


def merge_into_batches(series: ObservedSeries, unreported: Mask) -> ObservedSeries:
    """Let each report stand for all the time since the one before.

    The first is dropped, as its period is unknown, and so are the days after the last.
    """
    reports = series.keep_only(~unreported)
    return replace(reports.keep_only(slice(1, None)), lengths=np.diff(reports.times))


def measure_sudden_fall(series: ObservedSeries, week: float) -> float | None:
    """The share by which the newest figure falls short of the earlier trend, if it has dropped suddenly."""
    values = series.difference_if_cumulative(series.values)
    if series.lengths.all() and not series.cumulative:
        values = values * series.lengths[-1] / series.lengths
    if len(values) < 6 or values.min() < 0:
        return None
    one = series.observation.one_person or 1e-4 * values.max()
    is_daily = np.median(np.diff(series.times)) < week / 2
    newest, before = values[-1], values[-4 if is_daily else -2 : -1].max()
    if before - newest < max(_LEAST_FALL * before, 2 * np.sqrt(one * (before + newest))):
        return None
    logs, rows = np.log(values + 3 * one), 14 if is_daily else 4
    for count in range(1, min(8 if is_daily else 3, len(values) - 3)):
        earlier = slice(max(len(values) - count - rows, 0), -count)
        trend, scatter = _fit_trend(series.times[earlier], logs[earlier])
        shortfall = trend(series.times[-1]) - logs[-1]
        if shortfall > _LEAST_SURPRISE * max(scatter, np.sqrt(one / (newest + 3 * one)), _LEAST_FALL / 2):
            return float(1 - np.exp(-shortfall))
        # A fall that a smooth peak has led up to is not sudden.
        if trend.degree() > 1:
            return None
    return None


def _fit_trend(times: Array, logs: Array) -> tuple[Polynomial, float]:
    """Fit a line to log figures, or a parabola if they clearly bend towards a peak. Give its scatter too."""
    line, parabola = (Polynomial.fit(times, logs, degree) for degree in (1, 2))
    about_line, about_parabola = (
        float(np.std(logs - each(times), ddof=len(each.coef))) for each in (line, parabola)
    )
    return (
        (parabola, about_parabola)
        if parabola.coef[2] < 0 and about_parabola < about_line / 3
        else (line, about_line)
    )
