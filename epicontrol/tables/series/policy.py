"""Policies, and other values that change over time."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from epicontrol.errors import InputError, MessageKind, mark_message
from epicontrol.tables.ages.labels import parse_age_band
from epicontrol.tables.cells.grid import CellGrid
from epicontrol.tables.cells.table import VALUE, DataTable, KeyColumn, choose_value_column, read_table
from epicontrol.tables.cells.text import is_number, normalise_text, reduce_to_words, simplify_title
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.series.dates import looks_like_date
from epicontrol.tables.series.times import (
    NO_MODEL,
    UNIT_COLUMN,
    ModelTime,
    RowPeriods,
    classify_time_title,
    find_end_column,
    find_start_column,
    read_periods,
)
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.tables.source import (
    DataFile,
    Source,
    add_message_once,
    join_first_few,
    raise_mistakes,
    read_choice_option,
    spell_option,
)

_CONTROL = ("control", "controle", "commande", "intervention")
_GROUP = ("group", "age group", "age", "groupe", "groupe d age", "classe d age", "tranche d age")
_LENGTH = re.compile(r"(duration|duree|dauer|length)( (in |en )?(days|weeks|jours|semaines))?$")
_LAST_DAY_ADVICE = (
    'A row stops as its end begins. If the end is its last day, head the column "end (included)".'
)

TIMES = KeyColumn(
    "a column start or time, or date",
    find_start_column,
    lambda cell: is_number(cell) or looks_like_date(cell),
)


@dataclass(frozen=True)
class PolicyRow:
    """One row of a policy: a control's value on [start, end). A control or group of None was not named."""

    start: float
    end: float
    control: str | None
    group: str | None
    value: float
    line: int


def read_policy(file: Source | CellGrid, model: ModelTime = NO_MODEL) -> list[PolicyRow]:
    """Read a policy file's rows, in its order. With a column per control, they come column by column."""
    return _read_policy_rows(_read_table_with_times(file), model, gaps=False)


def read_schedule(
    file: DataFile, model: ModelTime, *, joins_points: bool, gaps: bool = False
) -> tuple[list[PolicyRow], bool]:
    """Read a policy's rows, and return them with True for linear interpolation or False for steps.

    The file's option `interpolation` decides, if it is given. Otherwise a plain `time,value` table could mean
    either, so `joins_points` decides, with a warning. Other tables are steps. With `gaps`, an empty value is
    read as NaN rather than refused.
    """
    table, interpolation = (
        _read_table_with_times(file),
        read_choice_option(file, "interpolation", ("steps", "linear")),
    )
    rows = _read_policy_rows(table, model, gaps=gaps and interpolation != "linear")
    if interpolation == "linear":
        _refuse_gaps(file, rows)
    if interpolation:
        return rows, interpolation == "linear"
    if _has_periods(table) or any(row.group for row in rows) or len({row.control for row in rows}) > 1:
        return rows, False
    if len({row.value for row in rows}) > 1:
        _warn_of_assumed_interpolation(table, joins_points)
    return rows, joins_points


def _warn_of_assumed_interpolation(table: DataTable, joined: bool) -> None:
    """Warn that a `time,value` file could mean steps or straight lines, and say which was assumed."""
    lines, steps = "joined by straight lines", "each held until the next, as steps"
    here, there = (lines, steps) if joined else (steps, lines)
    others = "a policy to simulate or a control's past" if joined else "a control's fixed or guess"
    table.file.add_warning(
        f"its values were {here}, but as {others} they would be {there}. For steps, "
        f"rename the column {table.name_column(table.key)} to start. For lines, give it in the scenario as "
        f"{spell_option(table.file, 'interpolation', 'linear')}."
    )


def _read_policy_rows(table: DataTable, model: ModelTime, *, gaps: bool) -> list[PolicyRow]:
    """Read a policy's rows from a table that has either one column of values or a column per control."""
    control, group = table.find_column(_CONTROL), table.find_column(_GROUP)
    value = table.find_column(VALUE)
    if value is None and control is not None and control in table.find_numeric_columns():
        # A column of numbers titled "intervention", say, holds one control's values and not controls' names.
        control = None
    periods = read_periods(table, model)
    if value is not None or control is not None or "column" in table.file.options:
        rows = _build_policy_rows(
            table, periods, {_choose_policy_column(table, control, group): None}, control, group, gaps
        )
    else:
        rows = _build_policy_rows(table, periods, _find_control_columns(table, group), None, group, gaps)
    _warn_of_one_day_gaps(table.file, rows, periods.ticks)
    return rows


def _find_control_columns(table: DataTable, group: int | None) -> dict[int, str]:
    """The name of the control in each column of numbers, for a policy with a column per control."""
    others = (table.key, group, find_end_column(table), table.find_column(UNIT_COLUMN))
    named = [c for c, title in enumerate(table.header) if title and c not in others]
    numeric = [c for c in table.find_numeric_columns(besides=others) if c in named]
    if not numeric:
        raise InputError(f"{table.file.name}: needs a column value, or a column of numbers per control.")
    if ignored := [table.name_column(c) for c in named if c not in numeric]:
        table.file.add_warning(f"ignored {', '.join(ignored)}: not numbers.")
    return {c: unescape_formula(table.header[c]) for c in numeric}


def read_time_table(
    file: Source, model: ModelTime = NO_MODEL, span: tuple[float, float] = (-math.inf, math.inf)
) -> TimeTable:
    """Read one quantity over time: steps from `start[,end],value`, or lines from points `time,value`.

    Rows outside `span`, the model's first and last time, are warned of.
    """
    table = _read_table_with_times(file)
    control, group = table.find_column(_CONTROL), table.find_column(_GROUP)
    periods = read_periods(table, model)
    rows = _build_policy_rows(
        table, periods, {_choose_policy_column(table, control, group): None}, control, group
    )
    if len({(row.control, row.group) for row in rows}) > 1:
        column = control if control is not None and len({row.control for row in rows}) > 1 else group
        example = {table.name_column(column or 0): table.list_cells(column or 0)[0]}
        raise InputError(
            f"{table.file.name}: holds several series. Choose one, as in "
            f"{spell_option(table.file, 'where', example)}."
        )
    rows.sort(key=lambda row: row.start)
    _refuse_gaps(table.file, rows)
    warn_of_rows_outside_horizon(table.file, rows, *span)
    interpolation = read_choice_option(table.file, "interpolation", ("steps", "linear"))
    steps = interpolation == "steps" if interpolation else _has_periods(table)
    if math.isfinite(rows[-1].end):
        table.file.add_note(f"the last value also holds after {rows[-1].end:g}.")
    return TimeTable(tuple(row.start for row in rows), tuple(row.value for row in rows), steps, periods.unit)


def split_series(rows: Iterable[PolicyRow]) -> list[list[PolicyRow]]:
    """Split a policy's rows into one list for each control and group, each in order of time."""
    series: dict[tuple[str | None, str | None], list[PolicyRow]] = {}
    for row in sorted(rows, key=lambda row: row.start):
        series.setdefault((row.control, row.group), []).append(row)
    return list(series.values())


def warn_of_rows_outside_horizon(
    file: DataFile, rows: Sequence[PolicyRow], first: float, last: float
) -> None:
    """Warn of a policy's rows that lie wholly or partly outside the times from `first` to `last`."""
    slack = 1e-6 * (last - first) if math.isfinite(last - first) else 0.0
    wholly, partly = [], []
    for series in split_series(rows):
        for row in series:
            # A final row that starts exactly at the horizon, such as `140,0` when the horizon is 140, only
            # marks where the previous row stops, so it needs no warning.
            if row is not series[0] and math.isinf(row.end) and abs(row.start - last) <= slack:
                continue
            if row.start >= last - slack or row.end <= first + slack:
                wholly.append(row)
            elif row.start < first - slack or last + slack < row.end < math.inf:
                partly.append(row)
    if not wholly and not partly:
        return
    listed = [
        f"{_spell_row_numbers(row.line for row in outside)} {how}"
        for how, outside in (("wholly", wholly), ("partly", partly))
        if outside
    ]
    times = [time for row in rows for time in (row.start, row.end) if math.isfinite(time)]
    text = (
        f"{file.name}: has {' and '.join(listed)} outside the horizon, which runs from {first:g} to "
        f"{last:g}. Its times run from {min(times):g} to {max(times):g}. If that is not meant, look at "
        "their unit, and at horizon and start_date."
    )
    add_message_once(file.warnings, mark_message(MessageKind.HORIZON, text))


def _spell_row_numbers(lines: Iterable[int]) -> str:
    """Row numbers as a message gives them, such as "row 4" or "rows 4, 7"."""
    distinct = sorted(set(lines))
    return f"{'row' if len(distinct) == 1 else 'rows'} {join_first_few(distinct, 3)}"


def _find_gaps(rows: Iterable[PolicyRow]) -> list[tuple[PolicyRow, PolicyRow]]:
    """The rows before and after each stretch of time for which a control and group have no value."""
    return [
        (before, after)
        for series in split_series(rows)
        for before, after in pairwise(series)
        if before.end < after.start and not math.isclose(before.end, after.start)
    ]


def _refuse_gaps(file: DataFile, rows: Iterable[PolicyRow]) -> None:
    """Refuse rows that leave a stretch of time between them without a value."""
    mistakes = [
        f"{file.name}, row {after.line}: there is no value from {before.end:g} to {after.start:g}."
        for before, after in _find_gaps(rows)
    ]
    if mistakes:
        raise_mistakes([f"{mistakes[0]} This gap needs a row. {_LAST_DAY_ADVICE}", *mistakes[1:]])


def _warn_of_one_day_gaps(file: DataFile, rows: Iterable[PolicyRow], ticks: Sequence[float]) -> None:
    """Warn of gaps of one day, or one unit of time, between a policy's rows.

    End times are exclusive. A user who writes days 0 to 6, then 7 to 13, probably meant them as inclusive,
    and has left day 6 uncovered by mistake.
    """
    gaps = [
        (before, after)
        for before, after in _find_gaps(rows)
        if any(math.isclose(after.start - before.end, tick, rel_tol=0.05) for tick in ticks)
    ]
    if gaps:
        before, after = gaps[0]
        file.add_warning(
            f"a gap follows {_spell_row_numbers(row.line for row, _ in gaps)}: no row covers "
            f"{before.end:g} to {after.start:g}. {_LAST_DAY_ADVICE} If the gap is meant, give it a row."
        )


def _read_table_with_times(source: Source | CellGrid) -> DataTable:
    """Find a table whose rows each begin at a time or a date, and refuse one whose times could be misread."""
    table = read_table(source, TIMES)
    # Require a title such as start or time. Without one, the first column of numbers was taken as the key
    # column, and it might hold row numbers rather than times.
    if classify_time_title(simplify_title(table.header[table.key])) not in ("start", "time"):
        raise InputError(f"{table.file.name}: needs a header with {TIMES.expected}.")
    lengths = [title for title in table.header if _LENGTH.match(simplify_title(title))]
    if lengths and find_end_column(table) is None:
        raise InputError(
            f"{table.file.name}, column {lengths[0]}: a row's length is not read. Give a column end."
        )
    # A row with the group `all` and no start time was set aside as a row of totals. In a policy it is a real
    # row whose start is missing, so refuse it.
    if (group := table.find_column(_GROUP)) is not None:
        lost = [
            row
            for row in table.totals
            if not row.cells[table.key] and reduce_to_words(row.cells[group]) == "all"
        ]
        raise_mistakes([f"{table.locate_cell(row, table.key)}: is empty." for row in lost])
    return table


def _has_periods(table: DataTable) -> bool:
    """Whether a table's rows are periods, with a column start or end, rather than points in time."""
    return (
        classify_time_title(simplify_title(table.header[table.key])) == "start"
        or find_end_column(table) is not None
    )


def _choose_policy_column(table: DataTable, *label_columns: int | None) -> int:
    """The one column of values in a table over time, leaving aside its end times and its labels."""
    return choose_value_column(table, besides=(find_end_column(table), *label_columns))


def _build_policy_rows(
    table: DataTable,
    periods: RowPeriods,
    columns: dict[int, None] | dict[int, str],
    control: int | None,
    group: int | None,
    gaps: bool = False,
) -> list[PolicyRow]:
    """Make a `PolicyRow` from each row of each column of values, refusing periods that are empty or overlap.

    `columns` maps each column of values to its control's name, or to None if its title names no control.
    `control` and `group` are the indices of the columns that name each row's control and group, if any. A row
    with no end time lasts until the next row for the same control and group.
    """
    starts, ends = periods.starts, periods.ends
    _warn_of_ignored_end_times(table, [*columns, control, group])
    controls = _read_label_column(table, control)
    groups = [
        normalise_text(label) if label and parse_age_band(label) else label
        for label in _read_label_column(table, group)
    ]
    rows, mistakes = [], []
    if control is not None and any(controls):
        raise_mistakes(
            [f"{table.locate_cell(row, control)}: is empty." for row in table.rows if not row.cells[control]]
        )
        names = list(dict.fromkeys(filter(None, controls)))
        if len(set(map(reduce_to_words, names))) < len(names):
            table.file.add_warning(f"{', '.join(names)} are read as different controls.")
    for column, name in columns.items():
        values = table.read_numbers(column, gaps=gaps).tolist()
        series: dict[tuple[str | None, str | None], list[int]] = {}
        for index in sorted(range(len(starts)), key=starts.__getitem__):
            series.setdefault((controls[index], groups[index]), []).append(index)
        following = {a: b for indices in series.values() for a, b in pairwise(indices)}
        for index, row in enumerate(table.rows):
            start, end, after = starts[index], ends[index], following.get(index)
            limit = math.inf if after is None else starts[after]
            if end <= start:
                mistake = f"{table.file.name}, row {row.line}: ends at {end:g}, not after {start:g}."
                mistakes.append(f"{mistake} {_LAST_DAY_ADVICE}" if end == start else mistake)
            elif after is not None and (limit == start or (end > limit and not math.isclose(end, limit))):
                mistakes.append(
                    f"{table.file.name}, row {table.rows[after].line}: starts at {limit:g}, "
                    f"so it overlaps row {row.line}."
                )
            end = limit if math.isnan(end) else end
            rows.append(
                PolicyRow(start, end, name or controls[index], groups[index], values[index], row.line)
            )
    raise_mistakes(list(dict.fromkeys(mistakes)))
    return rows


def _warn_of_ignored_end_times(table: DataTable, read_columns: list[int | None]) -> None:
    """Warn of an ignored column that may hold end times, as without ends each row lasts until the next."""
    if find_end_column(table) is not None or not _has_periods(table) or "column" in table.file.options:
        return
    unread = [
        table.name_column(column)
        for column in range(table.key + 1, len(table.header))
        if column not in read_columns and any(map(TIMES.holds, table.list_cells(column)))
    ]
    if unread:
        table.file.add_warning(
            f"ignored {', '.join(unread)}, so each row lasts until the next, and the last "
            "to the horizon. If that column says when rows stop, head it end."
        )


def _read_label_column(table: DataTable, column: int | None) -> list[str | None]:
    """Each row's label in a column, with None for an empty cell, or for all if there is no such column."""
    if column is not None:
        table.refuse_errors(column)
    return [
        None if column is None else unescape_formula(str(row.cells[column])) or None for row in table.rows
    ]
