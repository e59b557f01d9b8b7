"""Read one column of published figures as an observation of a model, asking where its meaning is open."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.declare.system import Array, System
from epicontrol.errors import InputError
from epicontrol.scenario.analysis_settings import ObservationSettings
from epicontrol.simulation.labels import split_label
from epicontrol.simulation.observation import Kind, Observation
from epicontrol.surveillance import reporting
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn
from epicontrol.surveillance.describe import (
    DAYS_A_MONTH,
    SeriesNature,
    classify_series,
    convert_period,
    describe_observation,
    spell_key,
)
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.cells.text import reduce_to_words
from epicontrol.tables.series.figures import Figures
from epicontrol.tables.series.titles import ColumnTitle, parse_column_title
from epicontrol.tables.source import spell_option

_NOTICEABLE = 0.005
"""A figure that lacks less than this share is not worth a note."""


def covers_period(column: MatchedColumn, system: System) -> bool:
    """Whether a column's figures take in the whole of their rows' periods, unlike a count on one day."""
    is_flow = classify_series(system, column.settings.series or ()).kind == "flow"
    title = parse_column_title(column.title)
    return bool(is_flow or column.settings.period or title.period or title.is_average)


def describe_published_column(figures: Figures, column: MatchedColumn, system: System) -> Observation:
    """Say what a column's figures are, by the scenario's keys, or else by its title and the file's dates."""
    given, title = column.settings, parse_column_title(column.title)
    # A model may have its own series `weekly_cases`, and then the title says nothing more.
    if title.name in [reduce_to_words(split_label(label)[0]) for label in given.series or ()]:
        title = replace(title, **_read_only_brackets(column.title))
    said: dict[str, Any] = {"unit": given.unit or title.unit or None}
    if given.unit and title.unit and given.unit != title.unit:
        raise InputError(f"{spell_key(column.key, 'unit')} is {given.unit}, but the file has {column.title}.")
    if given.period is None and not (given.cumulative or title.is_cumulative or given.batches):
        said |= _infer_period(figures, column, title, system)
    elif given.period and given.average is None:
        said["average"] = title.is_average
    observation = describe_observation(column.key, given.model_copy(update=said), system)
    if observation.kind != "level" and figures.is_unplaced:
        raise InputError(
            f"{figures.file.name}: {column.title} covers a period, but its dates could be each week's first "
            f"day or its last. Write {spell_option(figures.file, 'dated', 'last day')}, "
            'or dated = "first day".'
        )
    return replace(observation, name=column.title)


def _read_only_brackets(title: str) -> dict[str, Any]:
    """What a title says of a period within its brackets."""
    remark = parse_column_title("x " + "".join(title.partition("(")[1:]))
    names = ("period", "is_per_period", "is_average", "is_sum", "is_cumulative")
    return {name: getattr(remark, name) for name in names}


def _infer_period(
    figures: Figures, column: MatchedColumn, title: ColumnTitle, system: System
) -> dict[str, Any]:
    """The settings `period` and `average` that a column's title and its rows' periods state."""
    nature, day = (
        classify_series(system, column.settings.series or ()),
        Calendar(None, system.time_unit).day_length,
    )
    of_rows = None if figures.days is None or not day else float(figures.days.median()) * day
    stated = None
    if isinstance(title.period, float):
        stated = title.period * convert_period("day", system, column.key)
    elif title.period:
        stated = convert_period(title.period, system, column.key)
    is_average = bool(column.settings.average or title.is_average)
    if title.period == "day" and of_rows and nature.kind == "flow":
        return {"period": of_rows, "average": True}
    if is_average:
        period = of_rows if title.period in (None, "day") else stated
        return {"period": period, "average": bool(period) or column.settings.average}
    if nature.kind == "level":
        return {}
    if stated is None:
        if of_rows and nature.kind == "unknown":
            raise InputError(_ask_for_period(figures, column, of_rows, system, nature))
        return {"period": of_rows} if nature.kind == "flow" and of_rows != day else {}
    if (
        nature.kind != "running total"
        and stated == nature.time
        and (title.is_per_period or title.period == "day")
    ):
        return {"period": of_rows if of_rows == stated else 0.0}
    if isinstance(title.period, float) and not title.is_sum and not title.unit:
        key = spell_key(column.key)
        raise InputError(
            f"{figures.file.name}, column {column.title}: could be a total or an average over its days. "
            f"Write {key}.period = {stated:g}, and {key}.average = true if it is an average."
        )
    return {"period": stated}


def _ask_for_period(
    figures: Figures, column: MatchedColumn, spacing: float, system: System, nature: SeriesNature
) -> str:
    """The message that asks whether figures at this spacing are totals, or the flow at their dates."""
    key, unit = spell_key(column.key, "period"), system.time_unit.removesuffix("s")
    rate = unit if nature.time == 1 else f"{nature.time:g} {unit}s"
    return (
        f"{figures.file.name}, column {column.title}: has a figure every {spacing:g} {unit}s, which could be "
        f"a total over that time, such as a weekly total, or the number per {rate} at its date. Write "
        f"{key} = {spacing:g} for a total, or {key} = 0 for the number at its date."
    )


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
    complete, doubt = (each.loc[rows, title].to_numpy(float) for each in (figures.complete, figures.doubt))
    cumulative = column.settings.cumulative
    if cumulative is None and observation.kind != "level":
        cumulative = False
    series = ObservedSeries(
        observation, times, values, lengths, values - slack, values + slack, complete, doubt, cumulative
    )
    return _with_completeness(series.keep_only(~np.isnan(values)), column.settings, figures)


def _with_completeness(
    series: ObservedSeries, given: ObservationSettings, figures: Figures
) -> ObservedSeries:
    """Give the newest figures the shares in `incomplete`, and note the shares that revisions gave."""
    if given.incomplete is not None:
        shares = np.append(given.incomplete, np.ones(len(series.times)))[: len(series.times)][::-1]
        # The more of a figure is missing, the less sure a share that was given for it can be.
        return replace(series, complete=shares, doubt=(1 - shares) / 4).keep_only(shares > 0)
    if len(uneven := np.flatnonzero(np.abs(series.complete - 1) > _NOTICEABLE)):
        listed = ", ".join(f"{share:.0%}" for share in series.complete[uneven[0] :][::-1][:7])
        figures.file.add_note(
            f"going by past revisions, the figures of {series.name} stand at {listed} of their final values, "
            "newest first. That is allowed for."
        )
    return series


def explain_open_period(
    series: ObservedSeries, figures: Figures, column: MatchedColumn, system: System
) -> str | None:
    """If the figures of a flow are not one unit of time apart, and nothing says what they are, ask."""
    given, title = column.settings, parse_column_title(column.title)
    is_settled = given.period is not None or given.batches or title.period or series.cumulative
    if is_settled or title.is_average or series.observation.kind != "level" or len(series.times) < 2:
        return None
    nature, spacing = (
        classify_series(system, series.observation.series),
        float(np.median(np.diff(series.times))),
    )
    day = Calendar(None, system.time_unit).day_length or np.nan
    is_odd = spacing > 1.5 * nature.time or (np.isclose(spacing, day) and nature.time > 1.5 * day)
    counts_events = nature.kind == "flow" or (nature.kind == "unknown" and series.unit == "people")
    return _ask_for_period(figures, column, spacing, system, nature) if is_odd and counts_events else None


def allow_for_batches(
    series: ObservedSeries, figures: Figures, column: MatchedColumn, system: System
) -> ObservedSeries:
    """Allow for days with no report, whose counts come with the next one."""
    wanted, day = column.settings.batches, Calendar(None, system.time_unit).day_length
    observation, key = series.observation, spell_key(column.key, "batches")
    counts = series.difference_if_cumulative(series.values) / (observation.one_person or np.nan)
    nature = classify_series(system, observation.series)
    if wanted is False or len(counts) < 2 or not (wanted or (day and observation.one_person)):
        return series
    silent = (
        series.values == 0 if wanted else reporting.mark_days_without_report(series.times, counts, day or 1)
    )
    if series.cumulative:
        return series.keep_only(counts != 0 if wanted else ~silent)
    if nature.kind != "flow" and not wanted and observation.kind == "level":
        if silent.any():
            figures.file.add_warning(
                f"{series.name} is zero on {silent.sum()} rows among much larger figures, so they were taken "
                f"for days with no report. If they are counts, write {key} = false."
            )
        return series.keep_only(~silent)
    if not wanted:
        is_daily = observation.kind != "average" and observation.period <= (day or 0) * 1.01
        reported = series.keep_only(~silent)
        if not is_daily or not (
            silent.any() or reporting.has_backlog_after_gaps(reported.times, counts, day or 1)
        ):
            return series
        figures.file.add_warning(
            f"{series.name} seems to be reported in batches, so each figure was taken for the total since "
            f"the report before. Write {key} = true to confirm that, or false to deny it."
        )
    reports = reporting.merge_into_batches(series, silent)
    if observation.kind == "level":
        if nature.kind == "level":
            return series.keep_only(~silent)
        kind: Kind = "rise" if nature.kind == "running total" else "total"
        observation = replace(
            observation, kind=kind, period=day or 1.0, scale=observation.scale / nature.time
        )
    return replace(reports, observation=observation, cumulative=False)


def warn_of_sudden_fall(series: ObservedSeries, figures: Figures, column: MatchedColumn, week: float) -> None:
    """Warn if the newest figure has dropped suddenly, by more than any allowance made for it."""
    completed = replace(series, values=series.values / series.complete)
    if column.settings.incomplete is None and (fall := reporting.measure_sudden_fall(completed, week)):
        figures.file.add_warning(
            f"the newest figure of {series.name} falls suddenly, to {fall:.0%} below the trend before it. If "
            "the newest rows are incomplete, the estimates and forecasts are too low. Give the share of each "
            f"that is in, newest first, as in {spell_key(column.key, 'incomplete')} = [0.6, 0.9]."
        )
