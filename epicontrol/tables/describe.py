"""Describe in plain text how a data file is understood, for `epicontrol inspect`."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from epicontrol.errors import InputError
from epicontrol.tables.ages.across import find_age_header
from epicontrol.tables.ages.age_table import (
    AGES,
    list_years,
    read_age_table,
    read_row_bands,
    select_year_columns,
)
from epicontrol.tables.ages.labels import is_age_label, parse_age_band
from epicontrol.tables.ages.matrix import is_age_pair_list, read_contact_matrix
from epicontrol.tables.ages.pyramid import build_pyramid, find_pyramid_table, is_population_table
from epicontrol.tables.cells.grid import (
    SEPARATORS,
    CellGrid,
    FileRow,
    SkippedRowsNote,
    pause_garbage_collection,
    read_grid,
)
from epicontrol.tables.cells.text import is_number, simplify_title
from epicontrol.tables.parameters import NAMES, read_parameters
from epicontrol.tables.series.dates import looks_like_date
from epicontrol.tables.series.observations import DATES, find_date_header, read_observations
from epicontrol.tables.series.policy import read_policy
from epicontrol.tables.series.row_times import is_date
from epicontrol.tables.series.times import ModelTime, find_time_column
from epicontrol.tables.series.weeks import find_end_of_week_named, find_period_column, is_week_label
from epicontrol.tables.source import DataFile, Source, open_data_file, read_choice_option, spell_option

Facts = Iterator[tuple[str, str]]


@pause_garbage_collection()
def describe_file(file: Source) -> str:
    """Describe in text a data file's format, what kind of table it seems to be, and what was read from it.

    A file that cannot be read as that kind raises InputError, whose last lines say how far we got.
    """
    grid = read_grid(open_data_file(file).without_messages())
    kind, list_facts = _guess_table_kind(grid)
    try:
        facts = list(list_facts(grid))
    except InputError as error:
        raise InputError(*error.args, "", _format_description(grid, kind, [])) from None
    return _format_description(grid, kind, facts)


def _format_description(grid: CellGrid, kind: str, facts: list[tuple[str, str]]) -> str:
    """Lay out a file's description: its format, skipped rows, kind of table, contents, notes and warnings."""
    file = grid.file
    notes = [note for note in file.notes if not isinstance(note, SkippedRowsNote)]
    lines = [
        *_describe_format(grid),
        *(("Skipped", f"row {line}: {why}") for line, why in sorted(grid.skipped.items())),
        ("Seems to be", kind),
        *facts,
        *(("Note", note.removeprefix(f"{file.name}: ")) for note in notes),
        *(("Warning", warning.removeprefix(f"{file.name}: ")) for warning in file.warnings),
    ]
    text = [file.name, *(f"  {label + ':':<14}{fact}" for label, fact in lines)]
    # Control characters are blanked, so that text quoted from a user's file cannot steer the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in text)


def _describe_format(grid: CellGrid) -> Facts:
    """The labelled lines that give a file's sheet, or its encoding and separator, and its decimal mark."""
    if grid.sheet:
        yield "Format", f"xlsx workbook, sheet {grid.sheet}"
    else:
        yield "Encoding", grid.encoding
        yield "Separator", SEPARATORS[grid.separator]
    marks = read_choice_option(grid.file, "decimal", (".", ",")) or grid.decimal_marks
    names = [name for mark, name in {".": "point", ",": "comma"}.items() if mark in marks]
    yield "Decimal mark", " and ".join(names) or "none seen"


def _has_calendar_periods(grid: CellGrid, headers: list[list[str]]) -> bool:
    """Whether a file's rows are counts in periods of the calendar, unlike the stretches of a policy."""
    middle, titles = (
        grid.rows[len(grid.rows) // 2].cells[:30],
        [title for each in headers for title in each[:30]],
    )
    if any(map(is_week_label, middle)) or {"dated", "weeks", "withheld"} & set(grid.file.options):
        return True
    if dates := sum(map(is_date, middle)):
        has_counts = any(cell.isdecimal() and int(cell[:9]) > 1 for cell in middle) and "value" not in titles
        return has_counts and (dates > 1 or any(map(find_end_of_week_named, titles))) and not _has_ages(grid)
    has_periods = find_period_column(titles) is not None
    return has_periods and any(re.fullmatch(r"(19|20)\d\d([-_/ ]?\d\d)?", cell) for cell in middle[:2])


def _guess_table_kind(grid: CellGrid) -> tuple[str, Callable[[CellGrid], Facts]]:
    """Guess what kind of table a file holds. Return the kind's name, and the function that describes it."""
    headers = [
        [simplify_title(cell) for cell in row.cells] for row in grid.rows[:30] if len(row.filled_cells) > 1
    ]
    if any(NAMES.find(header) is not None for header in headers):
        return "a parameter table", _describe_parameters
    if _has_calendar_periods(grid, headers):
        return "series over time", _describe_observations
    if any(find_time_column(header, "start") is not None for header in headers) and not is_age_pair_list(
        grid
    ):
        return "a policy, or a value that changes in steps", _describe_policy
    if find_date_header(grid) is not None and find_age_header(grid) is None and not _has_ages(grid):
        return "series over time", _describe_observations
    dated = sum(any(map(looks_like_date, row.cells)) for row in grid.rows[:30]) > min(len(headers), 30) / 2
    if not dated and (_looks_square(grid) or is_age_pair_list(grid)):
        return "a contact matrix", _describe_matrix
    if dated:
        sample = grid.rows[:: len(grid.rows) // 200 + 1]
        dates = {cell for row in sample for cell in row.cells[:30] if looks_like_date(cell)}
        # A single date beside many ages only says when a population was counted, so it is no time series.
        if not (len(dates) == 1 and _has_ages(grid)):
            return "series over time", _describe_observations
    # Try reading the file as a table by age. Use a copy, because that reader rewrites cells and adds notes.
    rows = [FileRow(row.line, [*row.cells]) for row in grid.rows[:5000]]
    options = {name: value for name, value in grid.file.options.items() if name not in ("where", "column")}
    file = DataFile(grid.file.name, b"", options)
    try:
        table = find_pyramid_table(replace(grid, file=file, rows=rows, skipped={}, numbered=set()))
    except InputError:
        table = None
    timed = any(map(_has_time_column, headers))
    aged = table is not None and AGES.find(table.bare_header) is not None
    if timed and not aged:
        return "series over time", _describe_observations
    if table is None and find_age_header(grid) is not None:
        return "a population by age", _describe_pyramid
    if table is None:
        # Nothing matched. `_describe_age_table` is returned because it raises an error that tells the user
        # what the file lacks.
        return "none of the tables that epicontrol reads", _describe_age_table
    return (
        ("a population by age", _describe_pyramid)
        if is_population_table(table)
        else ("a table by age", _describe_age_table)
    )


def _has_time_column(header: list[str]) -> bool:
    """Whether a header has a column of dates, times or weeks.

    A column of years does not count, as it more often says when people were counted.
    """
    return DATES.find(header) is not None or bool({"week", "weeks"} & set(header))


def _has_ages(grid: CellGrid) -> bool:
    """Whether the top of a file holds more than ten different age labels, such as 0-4."""
    return len({cell for row in grid.rows[:200] for cell in row.cells[:30] if is_age_label(cell)}) > 10


def _looks_square(grid: CellGrid) -> bool:
    """Whether a file looks like a contact matrix: about as many columns of numbers as rows.

    A header that names a column of ages or times, and has no ages across it, rules that out.
    """
    if len(grid.rows) > len(grid.rows[0].cells) + 200:
        return False
    widths = [sum(map(is_number, row.cells)) for row in grid.rows]
    height = sum(width > 1 for width in widths)
    if height < 2 or abs(height - max(widths)) > 2:
        return False
    for row in grid.rows[:10]:
        header = [simplify_title(cell) for cell in row.cells]
        keyed = AGES.find(header) is not None or _has_time_column(header)
        if (
            keyed
            and len(row.filled_cells) >= max(widths)
            and sum(bool(parse_age_band(cell)) for cell in row.filled_cells) < 2
        ):
            return False
    return True


def _join_abridged(items: Sequence[Any]) -> str:
    """Join items with commas. Of a long list, only the first three and the last two are shown."""
    shown = items if len(items) <= 24 else [*items[:3], "...", *items[-2:]]
    return ", ".join(map(str, shown))


def _describe_parameters(grid: CellGrid) -> Facts:
    for parameter in read_parameters(grid):
        value = parameter.value
        if value is None:
            shown = "empty"
        elif isinstance(value, float):
            shown = f"{value:.12g}"
        else:
            shown = repr(value)
        yield "Parameter", f"{parameter.name} = {shown} {parameter.unit}".rstrip()


def _describe_policy(grid: CellGrid) -> Facts:
    rows = read_policy(grid, ModelTime(starts_at_first_date=True))
    end = max(row.end for row in rows)
    yield "Time", f"from {min(row.start for row in rows):g}" + (f" to {end:g}" if math.isfinite(end) else "")
    if groups := list(dict.fromkeys(row.group for row in rows if row.group)):
        yield "Groups", _join_abridged(groups)
    for control in dict.fromkeys(row.control for row in rows):
        values = [row.value for row in rows if row.control == control]
        yield "Values", f"{control or 'value'}: {len(values)} rows, from {min(values):g} to {max(values):g}"


def _describe_matrix(grid: CellGrid) -> Facts:
    matrix = read_contact_matrix(grid)
    daily = matrix.values.sum(axis=1)
    yield "Bands", f"{len(matrix.bands)}: {_join_abridged(matrix.bands)}"
    yield "Total", f"{matrix.values.sum():,.5g} over all entries"
    yield "Contacts", f"{daily.min():.3g} to {daily.max():.3g} a day per participant (a row)"


def _describe_observations(grid: CellGrid) -> Facts:
    frame = read_observations(grid)
    when = frame.iloc[:, 0]
    spelling = "%Y-%m-%d" if when.name == "date" else "g"
    yield when.name.capitalize() + "s", f"{len(when)}, {when.min():{spelling}} to {when.max():{spelling}}"
    for name, values in frame.iloc[:, 1:].items():
        gaps = f", {values.isna().sum()} missing" if values.isna().any() else ""
        yield "Series", f"{name}: from {values.min():,.10g} to {values.max():,.10g}{gaps}"


def _describe_pyramid(grid: CellGrid) -> Facts:
    """Yield (label, text) pairs that summarise a population by age.

    If the file holds several years and its options choose none, each year is summarised in turn.
    """
    table, file = find_pyramid_table(grid), grid.file
    years = list_years(table)
    if len(years) > 1 and not {"year", "column"} & set(file.options):
        for year in years:
            dated = DataFile(file.name, file.content, {**file.options, "year": year})
            try:
                pyramid = build_pyramid(replace(table, grid=replace(table.grid, file=dated)))
            except InputError as error:
                if year == years[-1]:
                    raise
                yield f"Year {year}", str(error.args[0]).removeprefix(f"{file.name}: ")
                continue
            yield (
                f"Year {year}",
                f"{pyramid.total:,.0f} people, ages {pyramid.bands[0]} to {pyramid.bands[-1]}",
            )
        yield "Which year?", f"Write {spell_option(file, 'year', int(years[-1]))}."
        return
    pyramid = build_pyramid(table)
    yield "Bands", f"{len(pyramid.bands)}: {_join_abridged(pyramid.bands)}"
    for sex in ("total", "men", "women"):
        if sex in pyramid.people:
            yield sex.capitalize(), f"{pyramid.people[sex].sum():,.0f}"


def _describe_age_table(grid: CellGrid) -> Facts:
    table = read_age_table(grid)
    columns = select_year_columns(table)
    bands = sorted(read_row_bands(table))
    yield "Bands", f"{len(bands)}: {_join_abridged(bands)}"
    for column in columns:
        values = table.read_numbers(column)
        spread = f"from {values.min():,.10g} to {values.max():,.10g}, total {values.sum():,.10g}"
        yield "Column", f"{table.name_column(column)}: {spread}"
