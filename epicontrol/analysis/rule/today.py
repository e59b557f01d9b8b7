"""Find the alert level that applies today, from a file of observations."""

from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.declare.system import System
from epicontrol.errors import InputError
from epicontrol.problem.problem import Problem
from epicontrol.scenario.analysis_settings import ObservationSettings
from epicontrol.simulation.alert import AlertRule
from epicontrol.surveillance import infer, read
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn, is_series_name, restrict_to_ages, restrict_to_group
from epicontrol.surveillance.describe import put_in_words, spell_key
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.cells.table import VALUE
from epicontrol.tables.cells.text import reduce_to_words, simplify_title
from epicontrol.tables.cells.time_units import count_days_if_day_or_week
from epicontrol.tables.series.figures import Figures
from epicontrol.tables.series.observations import read_published_figures
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.series.titles import parse_column_title
from epicontrol.tables.source import DataFile, add_message_once, spell_option


class ObservedSignal:
    """The real observations of an alert rule's signal, read from a file and checked.

    Today is taken to be the rule's `delay` after the newest observation.
    """

    def __init__(self, file: DataFile, problem: Problem, rule: AlertRule) -> None:
        system, unit = problem.system, problem.system.time_unit
        figures, column = _read_signal_column(file.without_messages(), problem, rule)
        self.file = file = figures.file
        """The file, with the notes and warnings from reading it."""
        table = figures.table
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
        series = read.read_observed_series(figures, column, system, Calendar(self._origin, unit), times)
        series = _as_the_rule_counts(series, figures, column, system, rule)
        if not len(series.times):
            raise InputError(f"{file.name}: column {column.title} has no value.")
        self._times, self._values = series.times, series.values
        newest, before = self._times[-1], self._times[-1] - rule.every
        if self._on_the_clock and not problem.system.start <= newest <= problem.system.until:
            add_message_once(
                file.warnings,
                f"{file.name}: its newest figure, at {self._format_time(newest)}, is outside the horizon, "
                f"which runs from {self._format_time(problem.system.start)} "
                f"to {self._format_time(problem.system.until)}.",
            )
        if np.isnan(table[column.title].iloc[-1]):
            add_message_once(
                file.warnings, f"{file.name}: {column.title} is empty after {self._format_time(newest)}."
            )
        for time in (before, newest):
            if self._get_value_at(time) < 0:
                raise InputError(f"{file.name}: {column.title} is negative at {self._format_time(time)}.")
        opened = before - rule.observation.delay - rule.observation.period
        at_the_start = self._on_the_clock and opened < problem.system.start <= newest
        if np.isnan(self._get_value_at(before)) and not at_the_start:
            raise InputError(
                f"{file.name}: {column.title} has no value at {self._format_time(before)}. The rule takes "
                f"its trend from that one and the newest, at {self._format_time(newest)}."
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
                self.file.warnings, f"{self.file.name}: holds only fractions, but the rule counts people."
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


def _read_signal_column(file: DataFile, problem: Problem, rule: AlertRule) -> tuple[Figures, MatchedColumn]:
    """Read the newest release in a file, and find the column of it that holds an alert rule's signal."""
    system, described = problem.system, problem.scenario.settings.observations or {}
    published = read_published_figures(
        file, ModelTime(system.time_unit), lambda text: is_series_name(text, system, described)
    )
    title = _find_signal_column(file, [each.title for each in published.series], rule.signal)
    given, labels = described.get(rule.signal, ObservationSettings()), rule.observation.series
    # The rule's unit is that of its thresholds, so a file may state another.
    unit = parse_column_title(title).unit or (given.unit and infer.find_stated_unit(title)) or given.unit
    in_title = restrict_to_group(
        system, labels, parse_column_title(title).group, f"{file.name}, column {title}"
    )
    column = MatchedColumn(title, given.model_copy(update={"series": in_title, "unit": unit}), rule.signal)
    if (counted := restrict_to_ages(column, published, system).settings.series or ()) != labels:
        raise InputError(
            f"{file.name}: column {title} counts only {' + '.join(counted)}, unlike the rule's {rule.signal}."
        )
    if infer.covers_period(column, system):
        published = published.with_last_days()
    return published.select_release(), column


def _as_the_rule_counts(
    series: ObservedSeries, figures: Figures, column: MatchedColumn, system: System, rule: AlertRule
) -> ObservedSeries:
    """Complete a file's figures and put them in the rule's unit, or refuse those of another period."""
    file, found, wanted = figures.file, series.observation, rule.observation
    if question := infer.explain_open_period(series, figures, column, system):
        add_message_once(file.warnings, f"{question} It was taken for the number at its date.")
    if found.one_person is None and found.unit.startswith("people"):
        series = replace(series, observation=replace(found, one_person=1.0))
    if not series.cumulative:
        series = read.allow_for_batches(series, figures, column, system)
    read.warn_of_sudden_fall(series, figures, column, system)
    values = series.estimate_final_values() * (wanted.scale / series.observation.scale)
    if found.unit != wanted.unit and infer.find_stated_unit(column.title):
        file.add_note(f"{column.title} was converted to the rule's unit, {wanted.unit}.")
    if series.cumulative and wanted.kind in ("total", "rise"):
        before = pd.Series(values, series.times.round(6)).reindex((series.times - wanted.period).round(6))
        return replace(series, values=values - before.to_numpy()).keep_only(before.notna().to_numpy())
    if found.period == wanted.period and {found.kind, wanted.kind} == {"total", "average"}:
        return replace(
            series, values=values * (found.period if found.kind == "average" else 1 / found.period)
        )
    if (found.kind, found.period) != (wanted.kind, wanted.period):
        mismatch = (
            f"{column.title} is {'a running total' if series.cumulative else put_in_words(found, system)}, "
            f"but the rule was made for {wanted.name} {put_in_words(wanted, system)}. Design it with "
            f"{spell_key(wanted.name, 'period')} = {found.period or rule.every:g}"
            f"{' and average = true' if found.kind == 'average' else ''}."
        )
        if (found.kind, wanted.kind) != ("average", "level"):
            raise InputError(f"{file.name}: {mismatch}")
        file.add_warning(mismatch)
    if series.observation.kind == "total":
        values = values * (wanted.period or 1.0) / series.lengths
    return replace(series, values=values)


def _find_signal_column(file: DataFile, columns: list[str], signal: str) -> str:
    """Find the column that holds the rule's signal: by exact name, by a looser match, or as the only one."""
    wanted = str(file.options.get("column", signal))
    if wanted in columns:
        return wanted
    for simplify in (reduce_to_words, simplify_title, lambda title: parse_column_title(title).name):
        for column in columns:
            if simplify(column) == reduce_to_words(wanted):
                return column
    if "column" not in file.options and len(columns) == 1 and simplify_title(columns[0]) in VALUE:
        return columns[0]
    raise InputError(
        f"{file.name}: has no column {wanted}; it has {', '.join(columns)}. Rename one, or choose it as in "
        f"rule.observations = {spell_option(file, 'column', columns[0])}."
    )
