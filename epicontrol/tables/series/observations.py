"""Observed series, such as patients in hospital, with one row per date."""

import re
from collections.abc import Sequence
from dataclasses import replace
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
from epicontrol.tables.series.dates import is_serial_date, looks_like_date, read_dates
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
from epicontrol.tables.series.totals import (
    LabelColumn,
    StratifiedRows,
    factorise_code_combinations,
    without_double_counts,
)
from epicontrol.tables.source import (
    Source,
    add_message_once,
    join_first_few,
    raise_mistakes,
    spell_where_option,
)

if TYPE_CHECKING:
    import pandas as pd

_SERIES = (
    *("state", "series", "variable", "indicator", "indicateur", "quantity"),
    *("metric", "measure", "indikator", "indicador", "indicatore"),
)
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


def read_observations(file: Source, model: ModelTime = NO_MODEL) -> "pd.DataFrame":
    """Read observed series, such as daily admissions, into a frame with one row per date.

    Its first column is `date`, or `time` in the model's unit, increasing. A column per series follows, with
    NaN for gaps. Rows by place, sex or age are added up.
    """
    with pause_garbage_collection():
        return read_grid_observations(read_grid(file), model)


def read_grid_observations(grid: CellGrid, model: ModelTime = NO_MODEL) -> "pd.DataFrame":
    """Read observed series from a file's cells, whether its dates run down a column or across the header."""
    top = find_date_header(grid)
    with np.errstate(over="ignore", invalid="ignore"):
        values = (
            _read_dates_down(_find_observation_table(grid), model)
            if top is None
            else _read_dates_across(grid, top)
        )
    if values.index.name in values.columns:
        raise InputError(f"{grid.file.name}: has a series named {values.index.name}. Rename it.")
    return values.sort_index().rename_axis(columns=None).reset_index()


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
    if any(map(_is_date, grid.rows[len(grid.rows) // 2].cells[:30])):
        return read_table(grid, DATES)
    return read_table(grid, replace(DATES, find=_find_date_or_time_column))


def _read_dates_down(table: DataTable, model: ModelTime) -> "pd.DataFrame":
    """Read observations whose dates run down a column, adding up rows of one date by place, sex or age."""
    import pandas as pd

    name = table.file.name
    when, times = pd.factorize(_read_times(table, model), sort=True)
    repeated = len(times) < len(when)
    others = [c for c in range(len(table.header)) if c != table.key and any(r.cells[c] for r in table.rows)]
    others = [c for c in others if simplify_title(table.header[c]) not in _CALENDAR]
    coded = [c for c in others if _BREAKDOWN.fullmatch(simplify_title(table.header[c]))]
    numeric = table.find_numeric_columns(besides=coded)
    series = [c for c in others if c in numeric and not (repeated and _is_code_column(table, c, when))]
    if not series:
        raise InputError(f"{name}: has no column of numbers beside its {_name_time_axis(times)}s.")
    titles = [unescape_formula(table.name_column(c)) for c in series]
    raise_mistakes([f"{name}: column {c + 1} has no name." for c in series if not table.header[c]])
    raise_mistakes(
        [f"{name}: has several columns named {t}." for t in dict.fromkeys(titles) if titles.count(t) > 1]
    )
    values = np.array([table.read_numbers(c, gaps=True, counts=True) for c in series]).T
    for column, negative in zip(series, values.T < 0, strict=True):
        if negative.any():
            add_message_once(
                table.file.warnings,
                f"{table.locate_cell(table.rows[negative.argmax()], column)}: is negative.",
            )
    labels = [c for c in others if c not in series and table.header[c]]
    labels = [c for c in labels if not all(is_missing(row.cells[c]) for row in table.rows)]
    times = times.rename(_name_time_axis(times))
    if not repeated:
        if labels:
            table.file.add_note(f"ignored {', '.join(map(table.name_column, labels))}: not a series.")
        return pd.DataFrame(values, index=times[when], columns=titles)
    stratum, described = _number_strata(table, labels)
    data = StratifiedRows(table.file, described, stratum, when, values)

    def locate_time(index: int) -> str:
        return f"{table.locate_cell(table.rows[index], table.key)}: {table.rows[index].cells[table.key]}"

    repeats = np.flatnonzero(pd.Index(stratum * len(times) + when).duplicated()).tolist()
    raise_mistakes([f"{locate_time(index)} is already on an earlier row." for index in repeats])
    named = table.find_column(_SERIES) if len(titles) == 1 and simplify_title(titles[0]) in VALUE else None
    if named is not None and named in labels:
        return _split_into_series(data, described[labels.index(named)], times)
    if np.median(np.bincount(when)) < 2 and len(without_double_counts(data)[1]):
        first_repeat = int(pd.Index(when).duplicated().argmax())
        raise InputError(f"{locate_time(first_repeat)} is on an earlier row too.")
    return _sum_without_totals(data, times, titles)


def _read_dates_across(grid: CellGrid, header_index: int) -> "pd.DataFrame":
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
    values = read_numbers(grid, cells, locate_value, gaps=True, counts=True)
    if (values < 0).any():
        add_message_once(file.warnings, f"{locate_value(int((values < 0).argmax()))}: is negative.")
    stratum, described = _number_strata(table, labels)
    repeats = [table.rows[index] for index in np.flatnonzero(pd.Index(stratum).duplicated())]
    raise_mistakes(
        [f"{file.name}, row {row.line}: has the same labels as an earlier row." for row in repeats]
    )
    when = np.tile(np.arange(len(columns)), len(stratum))
    data = StratifiedRows(file, described, np.repeat(stratum, len(columns)), when, values[:, None])
    # With dates across the header, a column "state" names places, such as Texas, and not the model's states.
    named = table.find_column(_SERIES[1:])
    if len(labels) == 1 and simplify_title(header.cells[labels[0]]) in ("", "date", "datum", "fecha", *TIME):
        named = labels[0]
    if named is not None and named in labels:
        return _split_into_series(data, described[labels.index(named)], times)
    data, left = without_double_counts(data)
    # Adding rows up is safe if they differ by a known breakdown, such as sex, age or region. If they differ
    # in any other column, they may be different quantities or countries, so ask the user to choose rows.
    unclear = [label for label in left if not _BREAKDOWN.fullmatch(simplify_title(label.title))]
    if unclear and "where" not in file.options:
        label = max(unclear, key=lambda column: sum(map(bool, map(column.name_stratum, data.strata))))
        cause = "With dates across the header, only the rows that are chosen are added up."
        data.ask_which_rows(label, cause, next(filter(label.name_stratum, data.strata), data.strata[0]))
    return _sum_by_date(data, left, times, ["value"])


def _name_time_axis(times: "pd.Index") -> str:
    """The name for the observations' first column: `date` if it holds dates, and otherwise `time`."""
    return "date" if times.dtype.kind == "M" else "time"


def _read_times(table: DataTable, model: ModelTime) -> "pd.Series":
    """Each row's date or, if the key column holds numbers, its time in the model's unit."""
    import pandas as pd

    cells, title = table.list_cells(table.key), simplify_title(table.header[table.key])
    # Testing every cell for a date is slow, so skip it if a sample of the column holds only plain numbers.
    days = _DAYS.fullmatch("\n".join(cells[:: len(cells) // 1000 + 1])) and not is_serial_date(cells[0])
    codes, texts = _number_distinct_cells([] if days else cells)
    if texts and (any(map(looks_like_date, texts)) or all(map(is_serial_date, texts))):
        first = np.unique(codes, return_index=True)[1]
        dates = read_dates(table.file, texts, lambda i: table.locate_cell(table.rows[first[i]], table.key))
        return pd.Series(dates, dtype="datetime64[ns]").iloc[codes]
    if classify_time_title(title) != "time" or title in ("date", "datum", "fecha"):
        place = table.locate_cell(table.rows[0], table.key)
        raise InputError(f'{place}: "{cells[0]}" is not a date. Days go in a column time.')
    times, unit = table.read_numbers(table.key), find_stated_time_unit(table, table.key, model)
    refuse_week_or_month_of_year(table, times, unit)
    return pd.Series(convert_times(table, table.key, times, unit, model.unit))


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


def _split_into_series(data: StratifiedRows, series_label: LabelColumn, times: "pd.Index") -> "pd.DataFrame":
    """Make a column for each series that a label column names, adding up each one's rows by date."""
    import pandas as pd

    data.file.add_note(f"column {series_label.title} names the series.")
    check_size(data.file.name, len(series_label.names), "columns")
    parts = [
        _sum_without_totals(
            data.keep_strata(np.flatnonzero(series_label.level == level)), times, [unescape_formula(name)]
        )
        for level, name in enumerate(series_label.names)
    ]
    return pd.concat(parts, axis=1, sort=True)


def _sum_without_totals(data: StratifiedRows, times: "pd.Index", titles: list[str]) -> "pd.DataFrame":
    """Add up a table by place, sex or age into one row per date, counting nobody twice."""
    dates = len(np.unique(data.when))
    data, labels = without_double_counts(data)
    if lost := dates - len(np.unique(data.when)):
        data.file.add_warning(f"left out {lost} {times.name}s that have no total.")
    return _sum_by_date(data, labels, times, titles)


def _sum_by_date(
    data: StratifiedRows, labels: list[LabelColumn], times: "pd.Index", titles: list[str]
) -> "pd.DataFrame":
    """Add up the rows of each date, with a note of the labels summed over and warnings of doubtful sums."""
    import pandas as pd

    file, sizes = data.file, np.bincount(data.when)
    dates = np.flatnonzero(sizes)
    if labels:
        first, strata = labels[0], data.strata
        advice = f"To keep one, write {spell_where_option(file, first.title, first.name_stratum(strata[0]))}."
        over = ", ".join(f"{label.title} ({join_first_few(label.list_names(strata), 3)})" for label in labels)
        file.add_note(f"added up over {over}. {advice}")
        if sizes[dates].min() < sizes.max():
            file.add_warning(
                f"the totals add up from {sizes[dates].min()} to {sizes.max()} rows a day, "
                "so some may be incomplete."
            )
        if (np.nan_to_num(data.values) % 1).any():
            file.add_warning(f"fractions were added up, which is wrong for rates. {advice}")
    # A date's sum with one part missing is unknown, not smaller, so a NaN in any row makes the sum NaN.
    sums = np.array([np.bincount(data.when, series)[dates] for series in data.values.T]).T
    return pd.DataFrame(sums, index=times[dates], columns=titles)
