"""List what a fit estimates: parameters, and the levels that controls held in the past."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from epicontrol.declare.system import System
from epicontrol.errors import InputError, suggest_word
from epicontrol.futures import ranges
from epicontrol.scenario.analysis_settings import FitSettings
from epicontrol.scenario.parameters import parse_numeric_range
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.scenario.settings import is_number
from epicontrol.simulation.policy import find_group_channels
from epicontrol.surveillance.calendar import Calendar
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.tables.source import raise_mistakes

_REACH = 25.0
"""How far a logarithm or logit may go, so that a value never rounds to the end of an open range."""
_INSIDE = 1e-3
"""A first guess on a bound is moved inside by this share of its range, or by 0.01 if that is less."""


@dataclass(frozen=True)
class FitUnknown:
    """One number to estimate, with its range and the scale, z, on which the search moves it.

    A step of 1 in z is a large change wherever it starts. z is a logit between two finite `ends`, the
    logarithm of the distance to one, or else value / `size`.
    """

    name: str
    key: str
    """The name of the parameter, control or data column that this number belongs to."""
    guess: float
    lowest: float
    highest: float
    ends: tuple[float, float] = (-np.inf, np.inf)
    size: float = 1.0

    def to_model_units(self, z: Any) -> Any:
        """Convert from the search's scale, z, to the model's own units, within the allowed range."""
        value = z * self.size if self._has_no_end else ranges.map_to_bounded(z, *self.ends)
        return np.clip(value, self.lowest, self.highest)

    @property
    def _has_no_end(self) -> bool:
        return self.ends == (-np.inf, np.inf)

    def to_search_scale(self, value: float) -> float:
        """Convert a value from the model's own units to the search's scale, z."""
        if self._has_no_end:
            return value / self.size
        with np.errstate(divide="ignore"):
            return float(np.clip(ranges.map_to_unbounded(value, *self.ends), -_REACH, _REACH))

    def differentiate_value(self, z: Any) -> Any:
        """The derivative of the value, in the model's units, with respect to its search coordinate z."""
        return (self.to_model_units(z + 1e-6) - self.to_model_units(z - 1e-6)) / 2e-6

    def with_unbounded_scale(self) -> "FitUnknown":
        """Return a copy on a scale that maps every z into the allowed range, so a search needs no bounds."""
        return replace(self, ends=(self.lowest, self.highest))

    @property
    def first_guess(self) -> float:
        """The first guess on the search's scale, moved off any bound, where a search would stick."""
        guess = min(max(self.guess, self.lowest), self.highest)
        margin = _INSIDE * min(self.highest - self.lowest, 10.0)
        if guess == self.lowest:
            guess += margin
        elif guess == self.highest:
            guess -= margin
        return self.to_search_scale(guess)


@dataclass(frozen=True)
class PastLevelPeriod:
    """A past period in which a control held one level, from `fit.periods`, in the model's time.

    The level is to be estimated if `value` is None.
    """

    name: str
    control: str
    group: str
    channels: tuple[int, ...]
    start: float
    end: float
    value: float | None
    ongoing: bool = False
    """Whether the measure is still in force at the last observation."""


def list_parameter_unknowns(
    scenario: LoadedScenario, settings: FitSettings, key: str = "parameters"
) -> list[FitUnknown]:
    """Make an unknown for each parameter that `fit.parameters` or `fit.drift` names, as `key` chooses.

    A parameter with a list of values gets an unknown for each entry.
    """
    values, table = scenario.settings.parameters, scenario.study.parameters or {}
    unknowns, mistakes = [], []
    drifting = settings.drift or ()
    names = drifting if key == "drift" else [name for name in settings.parameters if name not in drifting]
    for name in names:
        if name not in values:
            advice = suggest_word(name, values)
            if name in scenario.settings.controls or not values:
                advice = "The level of a control goes in fit.periods."
            mistakes.append(f"fit.{key}: {name} is unknown. {advice}")
            continue
        value, row = values[name], table.get(name)
        if key == "drift" and isinstance(value, tuple):
            mistakes.append(f"fit.drift: {name} has a value for each group, so it cannot vary in time.")
            continue
        if key == "drift" and isinstance(value, TimeTable):
            value = value.values[0]
        entries = value if isinstance(value, tuple) else (value,)
        allowed = parse_numeric_range(row.allowed) if row else None
        if not all(is_number(each) and np.isfinite(each) for each in entries):
            mistakes.append(f"fit.{key}: {name} needs a number in [parameters], as a first guess.")
            continue
        if row and row.allowed.startswith("whole"):
            mistakes.append(f"fit.{key}: {name} is a whole number, which cannot be fitted.")
            continue
        labels = values.get(row.per) if row else None
        labels = labels if isinstance(labels, tuple) else range(1, len(entries) + 1)
        for label, guess in zip(labels, entries, strict=True):
            positive = guess > 0 and settings.bounds.get(name, (0.0,))[0] >= 0
            ends = allowed or (0.0 if positive else -np.inf, np.inf)
            shown = f"{name}[{label}]" if isinstance(value, tuple) else name
            lowest, highest = _narrow_to_fit_bounds(name, ends, settings)
            unknowns.append(FitUnknown(shown, name, float(guess), lowest, highest, ends, abs(guess) or 1.0))
    raise_mistakes(mistakes)
    return unknowns


def make_control_level_unknown(
    period: PastLevelPeriod, lowest: float, highest: float, highest_at_guess: float, settings: FitSettings
) -> FitUnknown:
    """Make the unknown for a control's level in one past period, starting from the middle of its range.

    The scale is linear, as the truth may well lie on a bound. `highest_at_guess` is the control's upper bound
    with the parameters at their first guesses.
    """
    lowest, highest = _narrow_to_fit_bounds(period.control, (lowest, highest), settings)
    ends = [end for end in (lowest, min(highest, max(highest_at_guess, lowest))) if np.isfinite(end)] or [0.0]
    size = (max(ends) - min(ends)) / 4 or 1.0
    return FitUnknown(period.name, period.control, float(np.mean(ends)), lowest, highest, size=size)


def _narrow_to_fit_bounds(key: str, ends: tuple[float, float], settings: FitSettings) -> tuple[float, float]:
    """Narrow the range `ends` of a parameter or control by any `fit.bounds` that are given for it."""
    low, high = settings.bounds.get(key, ends)
    if max(low, ends[0]) >= min(high, ends[1]):
        raise InputError(f"fit.bounds.{key} leaves nothing of its range, {ends[0]:g} to {ends[1]:g}.")
    return max(low, ends[0]), min(high, ends[1])


def read_control_periods(
    settings: FitSettings, system: System, calendar: Calendar, today: float, warnings: list[str]
) -> list[PastLevelPeriod]:
    """Check `fit.periods`, convert their dates to the model's time, and cut them to the fitted period."""
    controls, periods = list(system.control_labels), []
    raise_mistakes(
        [
            f"fit.periods: control {period.control} is unknown. {suggest_word(period.control, controls)}"
            for period in settings.periods
            if period.control not in controls
        ]
    )
    for period in settings.periods:
        start = (
            system.start
            if period.start is None
            else calendar.to_model_time(period.start, "fit.periods: start")
        )
        end = np.inf if period.end is None else calendar.to_model_time(period.end, "fit.periods: end")
        since = f"{start:g}" if period.start is None or is_number(period.start) else period.start
        group = "" if period.group == "all" else f"[{period.group}]"
        name = f"{period.control}{group} from {since}"
        if end <= start:
            raise InputError(f"fit.periods: {name} must end after it starts.")
        channels = tuple(find_group_channels(system, period.control, period.group, "fit.periods"))
        if start >= today or end <= system.start:
            warnings.append(f"The period of {name} lies outside the fitted period, and was left out.")
            continue
        span = max(start, system.start), min(end, today)
        periods.append(
            PastLevelPeriod(name, period.control, period.group, channels, *span, period.value, end >= today)
        )
    raise_mistakes(
        [
            f"fit.periods: {one.name} overlaps {other.name}. Give the earlier an end."
            for one, other in combinations(periods, 2)
            if set(one.channels) & set(other.channels) and one.start < other.end and other.start < one.end
        ]
    )
    return periods
