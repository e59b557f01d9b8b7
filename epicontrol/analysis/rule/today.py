"""Find the alert level that applies today, from a file of observations."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError
from epicontrol.problem.problem import Problem
from epicontrol.simulation.alert import AlertRule
from epicontrol.tables.cells.table import VALUE
from epicontrol.tables.cells.text import reduce_to_words, simplify_title
from epicontrol.tables.cells.time_units import count_days_if_day_or_week
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.source import DataFile, add_message_once, spell_option


class ObservedSignal:
    """The real observations of an alert rule's signal, read from a file and checked.

    Today is taken to be the rule's `delay` after the newest observation.
    """

    def __init__(self, file: DataFile, problem: Problem, rule: AlertRule) -> None:
        self._file, table = file, read_observations(file, ModelTime(problem.system.time_unit))
        column, unit = (
            _find_signal_column(file, list(table.columns[1:]), rule.signal),
            problem.system.time_unit,
        )
        self._origin: date | None = None
        self._unit, self._days = unit, count_days_if_day_or_week(unit) or 0
        self._on_the_clock = table.columns[0] == "time" or problem.scenario.start_date is not None
        if table.columns[0] == "time":
            times = table["time"].to_numpy(float)
            self._origin = problem.scenario.start_date if self._days else None
        elif not self._days:
            raise InputError(f"{file.name}: holds dates, but the model's time unit is {unit}. Give times.")
        else:
            self._origin = problem.scenario.start_date or table["date"].iloc[0].date()
            times = (table["date"] - pd.Timestamp(self._origin)).dt.days.to_numpy(float) / self._days
        known = table[column].notna().to_numpy()
        if not known.any():
            raise InputError(f"{file.name}: column {column} has no value.")
        self._times, self._values = times[known], table[column].to_numpy(float)[known]
        newest, before = self._times[-1], self._times[-1] - rule.every
        if self._on_the_clock and not problem.system.start <= newest <= problem.system.until:
            add_message_once(
                file.warnings,
                f"{file.name}: its newest figure, at {self._format_time(newest)}, is outside the horizon, "
                f"which runs from {self._format_time(problem.system.start)} "
                f"to {self._format_time(problem.system.until)}.",
            )
        if not known[-1]:
            add_message_once(
                file.warnings, f"{file.name}: {column} is empty after {self._format_time(newest)}."
            )
        for time in (before, newest):
            if self._get_value_at(time) < 0:
                raise InputError(f"{file.name}: {column} is negative at {self._format_time(time)}.")
        at_the_start = self._on_the_clock and before < problem.system.start <= newest
        if np.isnan(self._get_value_at(before)) and not at_the_start:
            raise InputError(
                f"{file.name}: {column} has no value at {self._format_time(before)}. The rule takes its "
                f"trend from that one and the newest, at {self._format_time(newest)}."
            )

    def find_level_today(self, rule: AlertRule, first_review: float) -> pd.DataFrame:
        """Apply the rule to the observations, and return a one-row table with today's alert level.

        Earlier reviews are replayed too, as a level that they entered may still have to last.
        """
        newest = self._times[-1]
        from_the_start = self._on_the_clock and newest + rule.delay >= first_review
        span = newest + rule.delay - first_review if from_the_start else newest - self._times[0]
        times = newest - rule.every * np.arange(int(span / rule.every + 1e-9) + 1, -1, -1)
        observed = np.array([self._get_value_at(time) for time in times])
        levels, adjusted = (
            rule.choose_levels(observed),
            float(rule.extrapolate_signal(observed[-1], observed[-2])),
        )
        if rule.unit.startswith("people") and 0 < self._values.max() < min(1, 1e-3 * rule.thresholds[0]):
            add_message_once(
                self._file.warnings, f"{self._file.name}: holds only fractions, but the rule counts people."
            )
        today = newest + rule.delay
        row: dict[str, Any] = {"time": today, "date": self._format_time(today) if self._origin else ""}
        row |= {"observed": observed[-1], "earlier": observed[-2], "adjusted": adjusted}
        row |= {"called_for": rule.choose_level(adjusted) + 1, "level": levels[-1] + 1}
        return pd.DataFrame([row | {"value": rule.values[levels[-1]]}])

    def _get_value_at(self, time: float) -> float:
        """Get the observation at this time, or NaN if there is none."""
        nearest = np.abs(self._times - time).argmin()
        return self._values[nearest] if abs(self._times[nearest] - time) < 1e-6 else np.nan

    def _format_time(self, time: float) -> str:
        """Format a model time as a date if the calendar is known, and otherwise as in "day 12"."""
        if self._origin is None:
            return f"{self._unit} {time:g}"
        return str(date.fromordinal(self._origin.toordinal() + int(np.floor(time * self._days + 1e-6))))


def _find_signal_column(file: DataFile, columns: list[str], signal: str) -> str:
    """Find the column that holds the rule's signal: by exact name, by a looser match, or as the only one."""
    wanted = str(file.options.get("column", signal))
    if wanted in columns:
        return wanted
    for simplify in (reduce_to_words, simplify_title):
        for column in columns:
            if simplify(column) == reduce_to_words(wanted):
                return column
    if "column" not in file.options and len(columns) == 1 and simplify_title(columns[0]) in VALUE:
        return columns[0]
    raise InputError(
        f"{file.name}: has no column {wanted}; it has {', '.join(columns)}. Rename one, or choose it as in "
        f"rule.observations = {spell_option(file, 'column', columns[0])}."
    )
