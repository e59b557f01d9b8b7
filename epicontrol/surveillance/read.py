"""Put a column's figures on a model's clock, allowing for incomplete rows and for reports in batches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epicontrol.declare.system import Array, Mask, System
from epicontrol.errors import InputError
from epicontrol.scenario.analysis_settings import ObservationSettings
from epicontrol.simulation.observation import Kind
from epicontrol.surveillance import reporting
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn
from epicontrol.surveillance.describe import DAYS_A_MONTH, classify_series, spell_key
from epicontrol.surveillance.infer import describe_published_column, is_running_total
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.series.figures import Figures
from epicontrol.tables.series.titles import parse_column_title
from epicontrol.tables.source import spell_option

_NOTICEABLE = 0.005
"""A figure that lacks less than this share is not worth a note."""


def read_observed_series(
    figures: Figures, column: MatchedColumn, system: System, calendar: Calendar, times: Array
) -> ObservedSeries:
    """Make the series of a column's figures without its gaps. `times` are the rows' on the model's clock."""
    observation = describe_published_column(figures, column, system)
    rows, title = figures.table.index, column.title
    values, slack = figures.table[title].to_numpy(float), figures.slack.loc[rows, title].to_numpy(float)
    lengths, day = np.full(len(rows), observation.period), calendar.day_length or np.nan
    if figures.days is not None and np.isclose(observation.period, figures.days.median() * day):
        lengths = figures.days.loc[rows].to_numpy(float) * day
    if np.isclose(observation.period, DAYS_A_MONTH * day) and "date" in figures.table:
        dates = figures.table["date"]
        if not dates.dt.is_month_end.all():
            raise InputError(
                f"{figures.file.name}: {title} is monthly, so each date must be the last day of its month. "
                f"If they are the first, write {spell_option(figures.file, 'dated', 'first day')}."
            )
        lengths = dates.dt.days_in_month.to_numpy(float) * day
    cumulative = is_running_total(observation, column, values[~np.isnan(values)], system)
    nature = classify_series(system, observation.series)
    is_called_total = parse_column_title(title).is_cumulative and column.settings.cumulative is None
    if is_called_total and not cumulative and nature.kind == "flow" and observation.kind == "level":
        raise InputError(
            f"{figures.file.name}, column {title}: is called a running total, but often falls. Write "
            f"{spell_key(column.key, 'cumulative')} = true if it is one, or cumulative = false if each "
            "figure is new."
        )
    if cumulative and nature.kind == "flow":
        observation = replace(observation, kind="total", scale=observation.scale / nature.time)
        lengths = (times - observation.delay - system.start).clip(0)
    shares = figures.estimate_completeness(title, cumulative)
    series = ObservedSeries(
        observation, times, values, lengths, values - slack, values + slack, *shares, cumulative
    )
    # Leaving out a running total that is withheld loses little, as the next increment then spans it.
    kept = ~np.isnan(values) & ~(series.is_withheld & cumulative)
    return _with_completeness(series.keep_only(kept), column.settings, figures)


def list_stated_shares(incomplete: Sequence[float], count: int) -> Array:
    """The share that is in of each of `count` figures, oldest first. `incomplete` starts from the newest."""
    return np.append(incomplete, np.ones(count))[:count][::-1]


def _with_completeness(
    series: ObservedSeries, given: ObservationSettings, figures: Figures
) -> ObservedSeries:
    """Give the newest figures the shares in `incomplete`, and note the shares that revisions gave."""
    if given.incomplete is not None:
        shares = list_stated_shares(given.incomplete, len(series.times))
        # The more of a figure is missing, the less sure a share that was given for it can be.
        return replace(series, complete=shares, doubt=(1 - shares) / 4).keep_only(shares > 0)
    if len(uneven := np.flatnonzero(np.abs(series.complete - 1) > _NOTICEABLE)):
        listed = ", ".join(f"{share:.0%}" for share in series.complete[uneven[0] :][::-1][:7])
        figures.file.add_note(
            f"going by past revisions, the figures of {series.name} stand at {listed} of their final values, "
            "newest first. That is allowed for."
        )
    return series


def allow_for_batches(
    series: ObservedSeries, figures: Figures, column: MatchedColumn, system: System
) -> ObservedSeries:
    """Allow for days with no report, whose counts come with the next one, if that is stated or shows."""
    stated, day = column.settings.batches, Calendar(None, system.time_unit).day_length
    if stated is False or len(series.times) < 2:
        return series
    if stated and series.cumulative:
        return _without_stale_rows(series, series.difference_if_cumulative(series.values) == 0)
    if stated:
        return _read_as_batches(series, series.values == 0, system, day or 1.0)
    if day and series.observation.one_person:
        return _detect_batches(series, figures, spell_key(column.key, "batches"), system, day)
    return series


def _detect_batches(
    series: ObservedSeries, figures: Figures, key: str, system: System, day: float
) -> ObservedSeries:
    """Look for days with no report among counts of people, allow for them, and tell the user."""
    observation = series.observation
    counts = series.difference_if_cumulative(series.values) / (observation.one_person or 1.0)
    silent = reporting.mark_days_without_report(series.times, counts, day)
    if series.cumulative:
        fresh = _without_stale_rows(series, silent)
        if stale := len(series.times) - len(fresh.times):
            figures.file.add_note(
                f"{series.name} is reported in batches, so {stale} rows with no rise were left out."
            )
        return fresh
    if observation.kind == "level" and classify_series(system, observation.series).kind != "flow":
        if silent.any():
            figures.file.add_warning(
                f"{series.name} is zero on {silent.sum()} rows among much larger figures, so they were taken "
                f"for days with no report. If they are counts, write {key} = false."
            )
        return series.keep_only(~silent)
    is_daily = observation.kind != "average" and observation.period <= day * 1.01
    if not is_daily or not (silent.any() or reporting.has_backlog_after_gaps(series.times, counts, day)):
        return series
    figures.file.add_warning(
        f"{series.name} seems to be reported in batches, so each figure was taken for the total since "
        f"the report before. Write {key} = true to confirm that, or false to deny it."
    )
    return _read_as_batches(series, silent, system, day)


def _without_stale_rows(series: ObservedSeries, stale: Mask) -> ObservedSeries:
    """Leave out the rows on which a running total was just not brought up to date. The first stays."""
    return series.keep_only(~(stale & (series.times > series.times[0])))


def _read_as_batches(series: ObservedSeries, silent: Mask, system: System, day: float) -> ObservedSeries:
    """Take each report for the total since the one before. A level, such as patients, just loses its gaps."""
    observation = series.observation
    if observation.kind == "level":
        nature = classify_series(system, observation.series)
        if nature.kind == "level":
            return series.keep_only(~silent)
        kind: Kind = "rise" if nature.kind == "running total" else "total"
        observation = replace(observation, kind=kind, period=day, scale=observation.scale / nature.time)
    return replace(reporting.merge_into_batches(series, silent), observation=observation)


def warn_of_sudden_fall(
    series: ObservedSeries, figures: Figures, column: MatchedColumn, system: System
) -> None:
    """Warn if the newest figure has dropped suddenly, by more than any allowance made for it."""
    week = 7 * (Calendar(None, system.time_unit).day_length or np.inf)
    completed = replace(series, values=series.estimate_final_values())
    if column.settings.incomplete is None and (fall := reporting.measure_sudden_fall(completed, week)):
        figures.file.add_warning(
            f"the newest figure of {series.name} falls suddenly, to {fall:.0%} below the trend before it. If "
            "the newest rows are incomplete, the estimates and forecasts are too low. Give the share of each "
            f"that is in, newest first, as in {spell_key(column.key, 'incomplete')} = [0.6, 0.9]."
        )
