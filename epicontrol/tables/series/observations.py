"""Read a file of observed series, such as patients in hospital, in any of the layouts that agencies use."""

import re
from dataclasses import replace
from datetime import date
from itertools import chain, pairwise
from operator import itemgetter
from statistics import median
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.across import (
    filter_wide_rows,
    find_label_columns,
    note_ignored_columns,
    read_wide_table,
)
from epicontrol.tables.cells.grid import CellGrid, pause_garbage_collection, read_grid
from epicontrol.tables.cells.numbers import read_numbers
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.cells.table import DataTable, KeyColumn, make_column_finder, read_table
from epicontrol.tables.cells.text import is_number, simplify_title
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.limits import check_size
from epicontrol.tables.series import releases, weeks
from epicontrol.tables.series.dates import is_serial_date, looks_like_date, read_dates
from epicontrol.tables.series.figures import PublishedFigures, PublishedSeries, format_moment
from epicontrol.tables.series.roles import (
    BREAKDOWN,
    SERIES_TITLES,
    NameTest,
    find_naming_columns,
    list_published_series,
    number_strata,
    sort_columns,
)
from epicontrol.tables.series.row_times import (
    is_date,
    list_day_columns,
    read_releases,
    read_row_periods,
)
from epicontrol.tables.series.times import (
    NO_MODEL,
    TIME,
    ModelTime,
    find_time_column,
)
from epicontrol.tables.series.titles import parse_unit
from epicontrol.tables.series.totals import (
    StratifiedRows,
    without_double_counts,
)
from epicontrol.tables.series.withheld import (
    PublishedCounts,
    could_be_count,
    find_withheld_marks,
    read_withheld_counts,
)
from epicontrol.tables.source import Source, raise_mistakes

if TYPE_CHECKING:
    import pandas as pd


def _find_date_column(header: list[str]) -> int | None:
    """The column with a title such as `date`, `report date`, `time` or `day`, or None."""
    if "date" in header:
        return header.index("date")
    for column, title in enumerate(header):
        if re.search(r"^date|(?<!to) date$", title):
            return column
    return make_column_finder([*TIME, "datum", "fecha"])(header)


def _find_date_or_time_column(header: list[str]) -> int | None:
    """The column of dates or times, or else one that is named after a unit of time, such as week."""
    column = _find_date_column(header)
    return find_time_column(header, "time") if column is None else column


DATES = KeyColumn(
    "a column date, or time in days",
    _find_date_column,
    lambda c: is_number(c) or looks_like_date(c),
    is_date,
    could_be_count,
)


def read_observations(file: Source | CellGrid, model: ModelTime = NO_MODEL) -> "pd.DataFrame":
    """Read the newest release of observed series into a frame with one row per date.

    Its first column is `date`, or `time` in the model's unit, increasing. A column per series follows, with
    NaN for gaps. Rows by place, sex or age are added up, and a withheld count is the middle of its range.
    """
    return read_published_figures(file, model).select_release().table.reset_index(drop=True)


@pause_garbage_collection()
def read_published_figures(
    file: Source | CellGrid, model: ModelTime = NO_MODEL, is_known: NameTest = lambda _: False
) -> PublishedFigures:
    """Read every release of observed series, whether the dates run down a column or across the header."""
    grid = file if isinstance(file, CellGrid) else read_grid(file)
    with np.errstate(over="ignore", invalid="ignore"):
        if (top := find_date_header(grid)) is None:
            return _read_dates_down(_find_observation_table(grid), model, is_known)
        return _read_dates_across(grid, top, is_known)


def find_date_header(grid: CellGrid) -> int | None:
    """The index of a header row with dates across it and numbers under them, or None if there is none."""
    for index, row in enumerate(grid.rows[:30]):
        dates = _find_date_headings(row.cells[:60])
        if len(dates) > 1:
            below = [other.cells[column] for other in grid.rows[index + 1 : index + 20] for column in dates]
            if any(map(is_number, below)) and not any(map(is_date, below)):
                values = any(is_number(row.cells[c]) for c in range(dates[0], dates[-1]) if c not in dates)
                return None if values else index
    return None


def _find_date_headings(cells: list[str]) -> list[int]:
    """The indices of a header row's cells that are dates.

    Plain numbers, such as the spreadsheet date 43908, count only if every number in the row could be a date
    and they increase, typically by 1 or by 7.
    """
    if dates := [column for column, cell in enumerate(cells) if is_date(cell)]:
        return dates
    numbers = [column for column, cell in enumerate(cells) if is_number(cell)]
    days = [
        cells[c]
        for c in numbers
        if cells[c].isdecimal() and (is_serial_date(cells[c]) or looks_like_date(cells[c]))
    ]
    steps = [int(after) - int(before) for before, after in pairwise(days)]
    return numbers if len(days) == len(numbers) > 2 and min(steps) > 0 and median(steps) in (1, 7) else []


def _find_observation_table(grid: CellGrid) -> DataTable:
    """Find the table of observations, preferring a column of dates, whatever its title, to weeks or years."""
    middle = grid.rows[len(grid.rows) // 2].cells[:30]
    if any(map(is_date, middle)):
        return read_table(grid, DATES)
    headers = [
        list(map(simplify_title, row.cells[:30])) for row in grid.rows[:30] if len(row.filled_cells) > 1
    ]
    if not any(_find_date_column(header) is not None for header in headers) and any(
        weeks.find_period_column(header) is not None for header in headers
    ):
        return read_table(grid, weeks.PERIODS)
    if any(map(weeks.is_week_label, middle)):
        return read_table(grid, replace(weeks.PERIODS, find=_find_date_or_time_column))
    return read_table(grid, replace(DATES, find=_find_date_or_time_column))


def _read_dates_down(table: DataTable, model: ModelTime, is_known: NameTest) -> PublishedFigures:
    """Read observations whose dates run down a column, with any columns of labels and of releases."""
    import pandas as pd

    file = table.file
    release_column = releases.find_release_column(table)
    moments, days, is_dated_by_first_day = read_row_periods(table, model)
    when, times = pd.factorize(moments, sort=True)
    times = times.rename("date" if times.dtype.kind == "M" else "time")
    release, release_times = read_releases(table, release_column, model)
    dated_releases = release * len(times) + when
    repeated = len(np.unique(dated_releases)) < len(when) or release_times is not None
    series, labels, marked = sort_columns(table, release_column, when if repeated else None, is_known)
    if not series:
        raise InputError(f"{file.name}: has no column of numbers beside its {times.name}s.")
    naming = find_naming_columns(table, series, labels, dated_releases, is_known)
    if repeated:
        if release_column is None:
            releases.refuse_unnamed_releases(table, labels)
        day_columns = list_day_columns(table)
        stratum, described = number_strata(table, [c for c in labels if c not in day_columns])
    else:
        stratum, described = number_strata(table, [c for c in naming if c is not None])

    def read_counts(column: int) -> PublishedCounts:
        numbers, places = table.read_numbers(column, gaps=True, counts=True), (stratum, when)
        return read_withheld_counts(
            file, *marked[column], numbers, places, lambda index: table.locate_cell(table.rows[index], column)
        )

    counts = list(map(read_counts, series))
    values, slack = np.array([c.values for c in counts]).T, np.array([c.slack for c in counts]).T

    def locate_time(index: int) -> str:
        return f"{table.locate_cell(table.rows[index], table.key)}: {table.rows[index].cells[table.key]}"

    figure = stratum * len(times) + when
    repeats = np.flatnonzero(pd.Index(figure * (release.max() + 1) + release).duplicated()).tolist()
    raise_mistakes([f"{locate_time(index)} is already on an earlier row." for index in repeats])
    if release_column is not None and releases.are_releases_added(
        table, release_column, figure, release, values
    ):
        file.add_note(
            f"the counts of each {table.name_column(release_column)} were added to the earlier ones."
        )
        values, slack = (releases.accumulate_releases(each, figure, release) for each in (values, slack))
    data = StratifiedRows(file, described, stratum, when, values)
    found = list_published_series(table, data, series, labels, naming, is_known)
    is_split = any(each.strata is not None for each in found)
    is_seldom_repeated = (
        described and not is_split and release_times is None and np.median(np.bincount(when)) < 2
    )
    if is_seldom_repeated and without_double_counts(data)[1]:
        raise InputError(
            f"{locate_time(int(pd.Index(when).duplicated().argmax()))} is on an earlier row too."
        )
    _warn_of_rate_around_table(table, found, values)
    is_unplaced = days is None and times.name == "date" and weeks.mentions_week(table.bare_header[table.key])
    if days is not None:
        days = days.groupby(when).max()
    published = PublishedFigures(
        data, slack, found, times, release, release_times, days, is_dated_by_first_day, is_unplaced
    )
    return _without_later_releases(published)


def _warn_of_rate_around_table(table: DataTable, series: list[PublishedSeries], values: Array) -> None:
    """Warn if a heading or a footnote speaks of a rate, which no column's title does, beside fractions."""
    unit = parse_unit(" ".join(map(str, table.grid.skipped.values())))
    if unit and (np.nan_to_num(values) % 1).any() and not any(parse_unit(each.title) for each in series):
        table.file.add_warning(
            f'says "{unit}" outside its table, which does not count. If that is the unit of a column, put it '
            f"in the title, as in {series[0].title} ({unit})."
        )


def _without_later_releases(published: PublishedFigures) -> PublishedFigures:
    """Drop the releases that came after the file's option `as_of`."""
    import pandas as pd

    file, dates = published.rows.file, published.releases
    if (wanted := file.options.get("as_of")) is None:
        return published
    if dates is None:
        raise InputError(f"{file.name}: option as_of needs a column as_of, with several releases.")
    if dates.dtype.kind == "M" and isinstance(wanted, date | str):
        wanted = pd.Timestamp(read_dates(file, [str(wanted)], lambda _: f"{file.name}: option as_of")[0])
    elif dates.dtype.kind == "M" or type(wanted) not in (int, float):
        raise InputError(f"{file.name}: option as_of must be a moment such as {format_moment(dates[-1])}.")
    if not (count := int((dates <= wanted).sum())):
        raise InputError(f"{file.name}: option as_of is before the first release, {format_moment(dates[0])}.")
    return published.keep_first_releases(count)


def _read_dates_across(grid: CellGrid, header_index: int, is_known: NameTest) -> PublishedFigures:
    """Read observations whose dates run across the header, with a row for each place, group or series."""
    import pandas as pd

    file, header = grid.file, grid.rows[header_index]
    columns = _find_date_headings(header.cells)
    if len(columns) < 2:
        raise InputError(f"{file.name}, row {header.line}: write the dates across it like 2020-03-18.")
    table = read_wide_table(grid, header_index, columns, "dates")
    filter_wide_rows(table)
    spare = sorted(set(range(columns[0], len(header.cells))) - set(columns))
    # A heading that stands among dates but is not one is a damaged date or another quantity, so it is
    # refused.
    between = [c for c in spare if c < columns[-1] and any(table.list_cells(c))]
    raise_mistakes(
        [
            f"{table.locate_cell(header, c)}: is among the dates across the header, but is not one."
            for c in between
        ]
    )
    labels = find_label_columns(table, columns)
    note_ignored_columns(table, [c for c in spare if c not in labels], "a date")
    dates = read_dates(
        file, [header.cells[c] for c in columns], lambda i: table.locate_cell(header, columns[i])
    )
    times = pd.Index(dates, dtype="datetime64[ns]", name="date")
    twice = np.array(columns)[times.duplicated()]
    raise_mistakes(
        [f"{table.locate_cell(header, c)}: this date comes twice across the header." for c in twice]
    )

    def locate_value(index: int) -> str:
        return table.locate_cell(table.rows[index // len(columns)], columns[index % len(columns)])

    cells = list(chain.from_iterable(map(itemgetter(*columns), (row.cells for row in table.rows))))
    stratum, described = number_strata(table, labels)
    repeats = [table.rows[index] for index in np.flatnonzero(pd.Index(stratum).duplicated())]
    raise_mistakes(
        [f"{file.name}, row {row.line}: has the same labels as an earlier row." for row in repeats]
    )
    order, times = pd.factorize(times, sort=True)
    when, stratum = np.tile(order, len(stratum)), np.repeat(stratum, len(columns))
    marks = find_withheld_marks(file, cells)
    plain = ["0" if cell in marks else cell for cell in cells] if marks else cells
    numbers = read_numbers(grid, plain, locate_value, gaps=True, counts=True)
    counts = read_withheld_counts(file, cells, marks, numbers, (stratum, when), locate_value)
    data = StratifiedRows(file, described, stratum, when, counts.values[:, None])
    # With dates across the header, a column "state" names places, such as Texas, and not the model's states.
    naming = [
        c for c in labels if table.bare_header[c] in SERIES_TITLES or any(map(is_known, table.list_cells(c)))
    ]
    if len(labels) == 1 and simplify_title(header.cells[labels[0]]) in ("", "date", "datum", "fecha", *TIME):
        naming = labels
    if naming:
        label = described[labels.index(naming[0])]
        file.add_note(f"column {label.title} names the series.")
        check_size(file.name, len(label.names), "columns")
        series = [
            PublishedSeries(unescape_formula(name), 0, np.flatnonzero(label.level == level))
            for level, name in enumerate(label.names)
        ]
    else:
        _refuse_unclear_rows(data)
        series = [PublishedSeries("value", 0)]
    one_release = np.zeros(len(when), np.intp)
    published = PublishedFigures(data, counts.slack[:, None], series, times.rename("date"), one_release)
    return _without_later_releases(published)


def _refuse_unclear_rows(data: StratifiedRows) -> None:
    """Refuse to add up the rows of a table with dates across, unless they differ by a known breakdown.

    Rows that differ in anything but the likes of sex, age or region may be different quantities or countries.
    """
    if "where" in data.file.options or all(
        BREAKDOWN.fullmatch(simplify_title(each.title)) for each in data.labels
    ):
        return
    data, left = without_double_counts(data)
    unclear = [label for label in left if not BREAKDOWN.fullmatch(simplify_title(label.title))]
    if unclear:
        label = max(unclear, key=lambda column: sum(map(bool, map(column.name_stratum, data.strata))))
        cause = "With dates across the header, only the rows that are chosen are added up."
        data.ask_which_rows(label, cause, next(filter(label.name_stratum, data.strata), data.strata[0]))
