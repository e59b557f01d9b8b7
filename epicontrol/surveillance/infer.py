"""Infer what a column's figures are from its title and its dates, and ask where they leave that open."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.declare.system import Array, System
from epicontrol.errors import InputError
from epicontrol.simulation.labels import split_label
from epicontrol.simulation.observation import Observation
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn
from epicontrol.surveillance.describe import (
    DAYS_A_MONTH,
    SeriesNature,
    classify_series,
    convert_period,
    describe_observation,
    is_never_left,
    spell_key,
)
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.cells.text import reduce_to_words
from epicontrol.tables.series.figures import Figures
from epicontrol.tables.series.titles import ColumnTitle, parse_column_title
from epicontrol.tables.source import spell_option

_MOST_FALLS = 0.1
"""A series that falls on more than this share of its rows is not taken for a running total."""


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
    if given.unit and (stated := find_stated_unit(column.title)) and given.unit != stated:
        raise InputError(f"{spell_key(column.key, 'unit')} is {given.unit}, but the file has {column.title}.")
    said: dict[str, Any] = {"unit": given.unit or title.unit or None}
    if given.cumulative or (title.is_cumulative and given.cumulative is None):
        said |= {"period": None, "average": None}
    elif given.period is None and not given.batches:
        said |= _infer_period(figures, column, title, system)
    elif given.period:
        stated_period, period = _convert_title_period(title, column, system), given.period
        if title.period != "day" and stated_period not in (None, convert_period(period, system, column.key)):
            raise InputError(
                f"{spell_key(column.key, 'period')} is {period}, but the file has {column.title}."
            )
        said["average"] = title.is_average if given.average is None else given.average
    observation = describe_observation(column.key, given.model_copy(update=said), system)
    if observation.kind != "level" and figures.is_unplaced:
        raise InputError(
            f"{figures.file.name}: {column.title} covers a period, but its dates could be each week's first "
            f"day or its last. Write {spell_option(figures.file, 'dated', 'last day')}, "
            'or dated = "first day".'
        )
    if figures.was_moved and figures.days is not None and not covers_period(column, system):
        # A count of patients is still that of the day which the file names.
        moved = (float(figures.days.median()) - 1) * convert_period("day", system, column.key)
        observation = replace(observation, delay=observation.delay + moved)
    return replace(observation, name=column.title)


def find_stated_unit(title: str) -> str:
    """The unit that a column's title states, even if that is only "people", or else ""."""
    parts = parse_column_title(title)
    return parts.unit or ("people" if parts.group.lower() in ("people", "persons", "count", "number") else "")


def _convert_title_period(title: ColumnTitle, column: MatchedColumn, system: System) -> float | None:
    if isinstance(title.period, float):
        return title.period * convert_period("day", system, column.key)
    return convert_period(title.period, system, column.key) if title.period else None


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
    if of_rows and day and 28 <= of_rows / day <= 31:
        of_rows = DAYS_A_MONTH * day
    stated = _convert_title_period(title, column, system)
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
    key, unit = spell_key(column.key), system.time_unit.removesuffix("s")
    rate = unit if nature.time == 1 else f"{nature.time:g} {unit}s"
    is_daily = np.isclose(spacing, Calendar(None, system.time_unit).day_length or np.nan)
    every, period = ("day", '"day"') if is_daily else (f"{spacing:g} {unit}s", f"{spacing:g}")
    return (
        f"{figures.file.name}, column {column.title}: has a figure every {every}, which could be a total "
        f"over that time, such as a {'daily' if is_daily else 'weekly'} total, or the number per {rate} at "
        f"its date. Write {key}.period = {period} for a total, period = 0 for the number at its date, or "
        "cumulative = true for a running total."
    )


def is_running_total(observation: Observation, column: MatchedColumn, values: Array, system: System) -> bool:
    """Whether a column is a running total: called one or of a last compartment, and seldom falling."""
    if column.settings.cumulative is not None or observation.kind != "level":
        return bool(column.settings.cumulative)
    words = reduce_to_words(" ".join([column.title, *observation.series]))
    is_called_so = "cumul" in words or parse_column_title(column.title).is_cumulative
    could_be = is_called_so or is_never_left(system, observation.series)
    return bool(could_be and (np.diff(values) < 0).sum() <= _MOST_FALLS * len(values))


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
