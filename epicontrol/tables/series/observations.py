"""Read a file of observed series, such as patients in hospital, in any of the layouts that agencies use."""

import re
from collections.abc import Callable, Sequence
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
from epicontrol.tables.cells.sums import Indices
from epicontrol.tables.cells.table import VALUE, DataTable, KeyColumn, make_column_finder, read_table
from epicontrol.tables.cells.text import is_missing, is_number, parse_number, simplify_title
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.limits import check_size
from epicontrol.tables.series import releases, weeks
from epicontrol.tables.series.dates import is_serial_date, looks_like_date, read_dates
from epicontrol.tables.series.figures import PublishedFigures, PublishedSeries, format_moment
from epicontrol.tables.series.times import (
    NO_MODEL,
    TIME,
    ModelTime,
    classify_time_title,
    convert_times,
    find_stated_time_unit,
    find_time_column,
    refuse_week_or_month_of_year,
)
from epicontrol.tables.series.titles import parse_unit
from epicontrol.tables.series.totals import (
    LabelColumn,
    StratifiedRows,
    factorise_code_combinations,
    without_double_counts,
)
from epicontrol.tables.series.withheld import find_withheld_marks, read_withheld_counts
from epicontrol.tables.source import Source, raise_mistakes, read_choice_option

if TYPE_CHECKING:
    import pandas as pd

NameTest = Callable[[str], bool]
"""Says whether a text names a series that the caller can use."""

_SERIES = (
    *("series", "variable", "indicator", "indicateur", "quantity", "target", "signal", "outcome"),
    *("metric", "measure", "indikator", "indicador", "indicatore"),
)
_VALUES = (*VALUE, "observation", "observed", "obs value", "metric value", "count", "number", "n")
_MOST_NAMES = 200
# Columns with titles such as sex, region or code say whom a row counts, even when they hold numbers.
_BREAKDOWN = re.compile(
    r"(code |cl |classe d )?(sexe?|gender|dep|departement|department|reg|region|place|county|district"
    r"|age|age\d+|age group|group|fips|id|code)( code| id)?|.* (id|code)|(id|cod|codice|codigo) .*"
)
_DAYS = re.compile(r"(\d{1,7}(\.\d+)?(\n|$))+")
_CALENDAR = ("year", "annee", "month", "mois", "week", "semaine", "weekday", *TIME)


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


def _is_date(cell: str) -> bool:
    """Whether a cell can only be a date, unlike 20200318, which is also a number."""
    return looks_like_date(cell) and not is_number(cell)


DATES = KeyColumn(
    "a column date, or time in days",
    _find_date_column,
    lambda c: is_number(c) or looks_like_date(c),
    _is_date,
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
            if any(map(is_number, below)) and not any(map(_is_date, below)):
                values = any(is_number(row.cells[c]) for c in range(dates[0], dates[-1]) if c not in dates)
                return None if values else index
    return None


def _find_date_headings(cells: list[str]) -> list[int]:
    """The indices of a header row's cells that are dates.

    Plain numbers, such as the spreadsheet date 43908, count only if every number in the row could be a date
    and they increase, typically by 1 or by 7.
    """
    if dates := [column for column, cell in enumerate(cells) if _is_date(cell)]:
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
    if any(map(_is_date, middle)):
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
    release_column = releases.find_release_column(table, weeks.find_period_column)
    moments, days, is_dated_by_first_day = _read_row_periods(table, model)
    when, times = pd.factorize(moments, sort=True)
    times = times.rename("date" if times.dtype.kind == "M" else "time")
    release, release_times = _read_releases(table, release_column, model)
    repeated = len(np.unique(release * len(times) + when)) < len(when) or release_times is not None
    series, labels, marked = _sort_columns(table, release_column, when if repeated else None, is_known)
    if not series:
        raise InputError(f"{file.name}: has no column of numbers beside its {times.name}s.")
    if repeated:
        if release_column is None:
            releases.refuse_unnamed_releases(table, labels)
        stratum, described = _number_strata(table, [c for c in labels if c not in _list_day_columns(table)])
    else:
        stratum, described = np.zeros(len(when), np.intp), []
    counts = [
        read_withheld_counts(
            file,
            *marked[c],
            table.read_numbers(c, gaps=True, counts=True),
            (stratum, when),
            lambda index, c=c: table.locate_cell(table.rows[index], c),  # type: ignore[misc]
        )
        for c in series
    ]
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
    found = _list_series(table, data, series, labels, is_known)
    is_split = any(each.strata is not None for each in found)
    if described and not is_split and release_times is None and np.median(np.bincount(when)) < 2:
        if len(without_double_counts(data)[1]):
            raise InputError(
                f"{locate_time(int(pd.Index(when).duplicated().argmax()))} is on an earlier row too."
            )
    is_unplaced = days is None and times.name == "date" and weeks.is_week_title(table.bare_header[table.key])
    if days is not None:
        days = days.groupby(when).max()
    published = PublishedFigures(
        data, slack, found, times, release, release_times, days, is_dated_by_first_day, is_unplaced
    )
    return _without_later_releases(published)


def _sort_columns(
    table: DataTable, release_column: int | None, when: Indices | None, is_known: NameTest
) -> tuple[list[int], list[int], dict[int, tuple[list[str], set[str]]]]:
    """Sort a table's other columns into series and labels. `when` numbers the rows' dates, if any repeat.

    Also return each series' cells, and which of them mark withheld counts. In the table, those become 0.
    """
    name, header = table.file.name, table.bare_header
    others = [c for c in range(len(header)) if c not in (table.key, release_column)]
    others = [c for c in others if any(row.cells[c] for row in table.rows)]
    others = [c for c in others if header[c] not in _CALENDAR and not weeks.is_calendar_title(header[c])]
    coded = [c for c in others if _BREAKDOWN.fullmatch(header[c])]
    marked = {}
    for column in (c for c in others if c not in coded):
        cells = table.list_cells(column)
        marks = set() if table.is_in_per_cent(column) else find_withheld_marks(table.file, cells)
        if marks and not is_known(table.header[column]) and not any(map(is_number, set(cells))):
            marks = set()
        marked[column] = cells, marks
        for row in table.rows if marks else ():
            if row.cells[column] in marks:
                row.cells[column] = "0"
    numeric = table.find_numeric_columns(besides=coded)
    series = [
        c for c in others if c in numeric and not (when is not None and _is_code_column(table, c, when))
    ]
    titles = [table.name_column(c) for c in series]
    raise_mistakes([f"{name}: column {c + 1} has no name." for c in series if not table.header[c]])
    raise_mistakes(
        [f"{name}: has several columns named {t}." for t in dict.fromkeys(titles) if titles.count(t) > 1]
    )
    labels = [c for c in others if c not in series and table.header[c]]
    return series, [c for c in labels if not all(is_missing(row.cells[c]) for row in table.rows)], marked


def _list_series(
    table: DataTable, data: StratifiedRows, series: list[int], labels: list[int], is_known: NameTest
) -> list[PublishedSeries]:
    """List a table's series: one for each column of numbers, or for each name in a column that names them."""
    file, header = table.file, table.bare_header
    titles = [unescape_formula(table.name_column(c)) for c in series]
    named = _find_naming_column(table, labels, titles, is_known)
    units = next((c for c in labels if header[c] in ("unit", "units", "unite")), None)

    def add_unit(title: str, rows: Indices) -> str:
        """The title with any rate that a column of units gives these rows."""
        stated = set() if units is None else {table.rows[row].cells[units] for row in rows}
        if len(found := set(map(parse_unit, stated))) > 1 and units is not None:
            label = data.labels[[each.title for each in data.labels].index(table.name_column(units))]
            data.ask_which_rows(
                label, "Figures in different units cannot be added up.", data.stratum[rows[0]]
            )
        return f"{title} ({found.pop()})" if any(found) and not parse_unit(title) else title

    if named is None:
        if labels and not data.labels:
            file.add_note(f"ignored {', '.join(map(table.name_column, labels))}: not a series.")
        everywhere = np.unique(data.stratum, return_index=True)[1]
        return [
            PublishedSeries(add_unit(title, everywhere) if len(titles) == 1 else title, column)
            for column, title in enumerate(titles)
        ]
    file.add_note(f"column {table.name_column(named)} names the series.")
    codes, names = _number_distinct_cells(table.list_cells(named))
    check_size(file.name, len(names) * len(titles), "columns")
    plain = [column for column, c in enumerate(series) if header[c] in _VALUES]
    found = []
    for code, name in enumerate(map(unescape_formula, names)):
        rows = np.flatnonzero(codes == code)
        strata, firsts = np.unique(data.stratum[rows], return_index=True)
        for column, title in enumerate(titles):
            if plain == [column] or (len(titles) == 1 and not is_known(title) and is_known(name)):
                shown = f"{name} ({parse_unit(title)})" if parse_unit(title) else name
            else:
                shown = f"{title}[{name}]"
            found.append(PublishedSeries(add_unit(shown, rows[firsts]), column, strata))
    return found


def _find_naming_column(
    table: DataTable, labels: list[int], titles: list[str], is_known: NameTest
) -> int | None:
    """The column of a long table that says which series each row belongs to, or None."""
    if "series" in table.file.options:
        return table.require_column(str(table.file.options["series"]))
    header, is_plain = table.bare_header, len(titles) == 1 and simplify_title(titles[0]) in VALUE
    for column in sorted(labels, key=lambda c: header[c] not in _SERIES):
        names = list(set(table.list_cells(column)))
        # A column "state" names places, such as Texas, unless the numbers are merely "value".
        is_titled = header[column] in _SERIES or (header[column] == "state" and is_plain)
        if len(names) > 1 and is_titled:
            return column
        if not any(map(is_known, titles)) and len(names) <= _MOST_NAMES and any(map(is_known, names)):
            if is_titled or not _BREAKDOWN.fullmatch(header[column]):
                return column
    return None


def _read_row_periods(table: DataTable, model: ModelTime) -> tuple["pd.Series", "pd.Series | None", bool]:
    """Read each row's date or time, and the number of days that it stands for if the file says.

    The last answer is whether the dates are the first of those days.
    """
    import pandas as pd

    if periods := weeks.read_calendar_periods(table):
        lengths = [(each.last - each.first).days + 1 for each in periods]
        return pd.Series([each.last for each in periods], dtype="datetime64[ns]"), pd.Series(lengths), False
    moments = _read_times(table, table.key, model).reset_index(drop=True)
    if moments.dtype.kind != "M":
        return moments, None, False
    if columns := _list_day_columns(table):
        first, last = (_read_times(table, c, model).reset_index(drop=True) for c in columns)
        days = (last - first).dt.days
        # Where periods touch, each one's end is the next one's start, and is not among its days.
        if last.isin(first[first != last]).any():
            return first, days, True
        if (days < 0).any():
            place = table.locate_cell(table.rows[int((days < 0).argmax())], columns[1])
            raise InputError(f"{place}: is before the start of its period.")
        return moments, days + 1, table.key == columns[0]
    named = weeks.find_end_of_week_named(table.bare_header[table.key])
    dated = read_choice_option(table.file, "dated", ("first day", "last day")) or named
    if dated is None:
        return moments, None, False
    spacing = moments.drop_duplicates().sort_values().diff().dt.days.median()
    if not named and 28 <= spacing <= 31:
        return moments, moments.dt.days_in_month, dated == "first day"
    return (
        moments,
        pd.Series(7 if named or np.isnan(spacing) else int(spacing), moments.index),
        dated == "first day",
    )


def _list_day_columns(table: DataTable) -> list[int]:
    """The columns with the first and the last day of each row's period, if the key is one of such a pair."""
    header, cells = table.bare_header, table.rows[0].cells
    dated = [column for column, cell in enumerate(cells) if _is_date(cell)]
    firsts = [c for c in dated if re.search(r"\b(start|begin\w*|from|first|debut)\b", header[c])]
    lasts = [c for c in dated if re.search(r"\b(end(ing)?|to|until|last|fin)\b", header[c])]
    pair = [*firsts[:1], *lasts[:1]]
    return pair if len(set(pair)) == 2 and table.key in pair else []


def _read_releases(
    table: DataTable, column: int | None, model: ModelTime
) -> tuple[Indices, "pd.Index | None"]:
    """Number each row's release, from the oldest, and list the releases' dates if there are several."""
    import pandas as pd

    if column is None:
        return np.zeros(len(table.rows), np.intp), None
    if weeks.is_week_label(table.rows[0].cells[column]):
        periods = weeks.read_calendar_periods(replace(table, key=column)) or []
        moments = pd.Series([each.last for each in periods], dtype="datetime64[ns]")
    else:
        moments = _read_times(table, column, model)
    release, dates = pd.factorize(moments, sort=True)
    return release, dates if len(dates) > 1 else None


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
    stratum, described = _number_strata(table, labels)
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
    naming = [c for c in labels if table.bare_header[c] in _SERIES or any(map(is_known, table.list_cells(c)))]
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
    data, left = without_double_counts(data)
    unclear = [label for label in left if not _BREAKDOWN.fullmatch(simplify_title(label.title))]
    if unclear and "where" not in data.file.options:
        label = max(unclear, key=lambda column: sum(map(bool, map(column.name_stratum, data.strata))))
        cause = "With dates across the header, only the rows that are chosen are added up."
        data.ask_which_rows(label, cause, next(filter(label.name_stratum, data.strata), data.strata[0]))


def _read_times(table: DataTable, column: int, model: ModelTime) -> "pd.Series":
    """Each row's date or, if the column holds numbers, its time in the model's unit."""
    import pandas as pd

    cells, title = table.list_cells(column), simplify_title(table.header[column])
    # Testing every cell for a date is slow, so skip it if a sample of the column holds only plain numbers.
    days = _DAYS.fullmatch("\n".join(cells[:: len(cells) // 1000 + 1])) and not is_serial_date(cells[0])
    codes, texts = _number_distinct_cells([] if days else cells)
    if texts and (any(map(looks_like_date, texts)) or all(map(is_serial_date, texts))):
        first = np.unique(codes, return_index=True)[1]
        dates = read_dates(table.file, texts, lambda i: table.locate_cell(table.rows[first[i]], column))
        return pd.Series(dates, dtype="datetime64[ns]").iloc[codes]
    if title != "as of" and (classify_time_title(title) != "time" or title in ("date", "datum", "fecha")):
        place = table.locate_cell(table.rows[0], column)
        raise InputError(f'{place}: "{cells[0]}" is not a date. Days go in a column time.')
    times, unit = table.read_numbers(column), find_stated_time_unit(table, table.key, model)
    if column == table.key:
        refuse_week_or_month_of_year(table, times, unit)
    return pd.Series(convert_times(table, column, times, unit, model.unit))


def _number_distinct_cells(cells: Sequence[str]) -> tuple[Indices, list[str]]:
    """Number the distinct cells from 0. Return each cell's number, and the distinct cells in that order."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(positions.__getitem__, cells), np.intp, len(cells)), list(positions)


def _is_code_column(table: DataTable, column: int, date_numbers: Indices) -> bool:
    """Whether a column of numbers holds codes, such as districts', and not a series.

    It does if it stands before the date column, and every date has the same set of values in it.
    """
    if column > table.key:
        return False
    codes, levels = _number_distinct_cells(table.list_cells(column))
    pairs = factorise_code_combinations([codes, date_numbers], len(date_numbers)).max() + 1
    return bool(
        len(levels) > 1 and date_numbers.max() > 0 and pairs == len(levels) * (date_numbers.max() + 1)
    )


def _number_strata(table: DataTable, columns: list[int]) -> tuple[Indices, list[LabelColumn]]:
    """Number each row's stratum, which is its combination of labels such as region and sex.

    Also return the label columns, each of which gives its label for every stratum.
    """
    levels, names = [], []
    for column in columns:
        codes, cells = _number_distinct_cells(table.list_cells(column))
        if any(cell.startswith(("#", "Err")) and not is_missing(cell) for cell in cells):
            table.refuse_errors(column)
        merged, distinct = _number_distinct_cells([_normalise_code(cell) for cell in cells])
        if simplify_title(table.header[column]) in ("sex", "sexe") and set(distinct) >= {"0", "1", "2"}:
            strays = [table.rows[i] for i in np.flatnonzero(~np.isin(distinct, list("0129"))[merged[codes]])]
            raise_mistakes(
                [
                    f'{table.locate_cell(row, column)}: "{row.cells[column]}" is not 0, 1 or 2.'
                    for row in strays
                ]
            )
        levels.append(merged[codes])
        names.append(distinct)
    stratum = factorise_code_combinations(levels, len(table.rows))
    first = np.unique(stratum, return_index=True)[1]
    return stratum, [
        LabelColumn(table.name_column(column), distinct, level[first])
        for column, distinct, level in zip(columns, names, levels, strict=True)
    ]


def _normalise_code(cell: str) -> str:
    """A label with any number spelt in one way, so that 01, 1 and 1.0 are the same code."""
    number = parse_number(cell)
    return cell if number is None else f"{number:.15g}"
