"""Describe in plain text how a data file is understood, for `epicontrol inspect`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from epicontrol.errors import InputError
from epicontrol.tables.ages.across import ages_across
from epicontrol.tables.ages.age_table import AGES, bands_of, read_age_table, value_columns, years_of
from epicontrol.tables.ages.labels import is_age_label, parse_band
from epicontrol.tables.ages.matrix import is_pair_list, read_matrix
from epicontrol.tables.ages.pyramid import counts_people, pyramid_in, pyramid_table
from epicontrol.tables.cells.grid import SEPARATORS, Grid, Row, SkippedRowsNote, no_collection, read_grid
from epicontrol.tables.cells.text import bare, is_number
from epicontrol.tables.parameters import NAMES, read_parameters
from epicontrol.tables.series.dates import looks_like_date
from epicontrol.tables.series.observations import DATES, dates_across, observations_of
from epicontrol.tables.series.policy import read_policy
from epicontrol.tables.series.times import ModelTime, find_role
from epicontrol.tables.source import DataFile, Source, as_file, choice, spell_option

Facts = Iterator[tuple[str, str]]


@no_collection()
def describe(file: Source) -> str:
    """Describe in text a data file's format, what kind of table it seems to be, and what was read from it.

    A file that cannot be read as that kind raises InputError, whose last lines say how far we got.
    """
    grid = read_grid(as_file(file).unread())
    kind, list_facts = _kind(grid)
    try:
        facts = list(list_facts(grid))
    except InputError as error:
        raise InputError(*error.args, "", _page(grid, kind, [])) from None
    return _page(grid, kind, facts)


def _page(grid: Grid, kind: str, facts: list[tuple[str, str]]) -> str:
    """Lay out a file's description: its format, skipped rows, kind of table, contents, notes and warnings."""
    file = grid.file
    notes = [note for note in file.notes if not isinstance(note, SkippedRowsNote)]
    lines = [
        *_format(grid),
        *(("Skipped", f"row {line}: {why}") for line, why in sorted(grid.skipped.items())),
        ("Seems to be", kind),
        *facts,
        *(("Note", note.removeprefix(f"{file.name}: ")) for note in notes),
        *(("Warning", warning.removeprefix(f"{file.name}: ")) for warning in file.warnings),
    ]
    text = [file.name, *(f"  {label + ':':<14}{fact}" for label, fact in lines)]
    # Control characters are blanked, so that text quoted from a user's file cannot steer the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in text)


def _format(grid: Grid) -> Facts:
    """The labelled lines that give a file's sheet, or its encoding and separator, and its decimal mark."""
    if grid.sheet:
        yield "Format", f"xlsx workbook, sheet {grid.sheet}"
    else:
        yield "Encoding", grid.encoding
        yield "Separator", SEPARATORS[grid.separator]
    marks = choice(grid.file, "decimal", (".", ",")) or grid.decimal_marks
    names = [name for mark, name in {".": "point", ",": "comma"}.items() if mark in marks]
    yield "Decimal mark", " and ".join(names) or "none seen"


def _kind(grid: Grid) -> tuple[str, Callable[[Grid], Facts]]:
    """Guess what kind of table a file holds. Return the kind's name, and the function that describes it."""
    headers = [[bare(cell) for cell in row.cells] for row in grid.rows[:30] if len(row.filled) > 1]
    if any(NAMES.find(header) is not None for header in headers):
        return "a parameter table", _parameters
    if any(find_role(header, "start") is not None for header in headers) and not is_pair_list(grid):
        return "a policy, or a value that changes in steps", _policy
    if dates_across(grid) is not None and ages_across(grid) is None and not _has_ages(grid):
        return "series over time", _observations
    dated = sum(any(map(looks_like_date, row.cells)) for row in grid.rows[:30]) > min(len(headers), 30) / 2
    if not dated and (_looks_square(grid) or is_pair_list(grid)):
        return "a contact matrix", _matrix
    if dated:
        sample = grid.rows[:: len(grid.rows) // 200 + 1]
        dates = {cell for row in sample for cell in row.cells[:30] if looks_like_date(cell)}
        # A single date beside many ages only says when a population was counted, so it is no time series.
        if not (len(dates) == 1 and _has_ages(grid)):
            return "series over time", _observations
    # The trial reading as a table by age works on a copy, because it rewrites cells and adds notes.
    rows = [Row(row.line, [*row.cells]) for row in grid.rows[:5000]]
    options = {name: value for name, value in grid.file.options.items() if name not in ("where", "column")}
    file = DataFile(grid.file.name, b"", options)
    try:
        table = pyramid_table(replace(grid, file=file, rows=rows, skipped={}, numbered=set()))
    except InputError:
        table = None
    timed = any(map(_is_timed, headers))
    aged = table is not None and AGES.find(table.bare_header) is not None
    if timed and not aged:
        return "series over time", _observations
    if table is None and ages_across(grid) is not None:
        return "a population by age", _pyramid
    if table is None:
        # Trying to read the file as a table by age raises an error that says what the file lacks.
        return "none of the tables that epicontrol reads", _by_age
    return ("a population by age", _pyramid) if counts_people(table) else ("a table by age", _by_age)


def _is_timed(header: list[str]) -> bool:
    """Whether a header has a column of dates, times or weeks.

    A column of years does not count, as it more often says when people were counted.
    """
    return DATES.find(header) is not None or bool({"week", "weeks"} & set(header))


def _has_ages(grid: Grid) -> bool:
    """Whether the top of a file holds more than ten different age labels, such as 0-4."""
    return len({cell for row in grid.rows[:200] for cell in row.cells[:30] if is_age_label(cell)}) > 10


def _looks_square(grid: Grid) -> bool:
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
        header = [bare(cell) for cell in row.cells]
        keyed = AGES.find(header) is not None or _is_timed(header)
        if (
            keyed
            and len(row.filled) >= max(widths)
            and sum(bool(parse_band(cell)) for cell in row.filled) < 2
        ):
            return False
    return True


def _listed(items: Sequence[Any]) -> str:
    """Join items with commas. Of a long list, only the first three and the last two are shown."""
    shown = items if len(items) <= 24 else [*items[:3], "...", *items[-2:]]
    return ", ".join(map(str, shown))


def _parameters(grid: Grid) -> Facts:
    for parameter in read_parameters(grid):
        value = parameter.value
        if value is None:
            shown = "empty"
        elif isinstance(value, float):
            shown = f"{value:.12g}"
        else:
            shown = repr(value)
        yield "Parameter", f"{parameter.name} = {shown} {parameter.unit}".rstrip()


def _policy(grid: Grid) -> Facts:
    rows = read_policy(grid, ModelTime(starts_at_first_date=True))
    end = max(row.end for row in rows)
    yield "Time", f"from {min(row.start for row in rows):g}" + (f" to {end:g}" if math.isfinite(end) else "")
    if groups := list(dict.fromkeys(row.group for row in rows if row.group)):
        yield "Groups", _listed(groups)
    for control in dict.fromkeys(row.control for row in rows):
        values = [row.value for row in rows if row.control == control]
        yield "Values", f"{control or 'value'}: {len(values)} rows, from {min(values):g} to {max(values):g}"


def _matrix(grid: Grid) -> Facts:
    matrix = read_matrix(grid)
    daily = matrix.values.sum(axis=1)
    yield "Bands", f"{len(matrix.bands)}: {_listed(matrix.bands)}"
    yield "Total", f"{matrix.values.sum():,.5g} over all entries"
    yield "Contacts", f"{daily.min():.3g} to {daily.max():.3g} a day per participant (a row)"


def _observations(grid: Grid) -> Facts:
    frame = observations_of(grid)
    when = frame.iloc[:, 0]
    spelling = "%Y-%m-%d" if when.name == "date" else "g"
    yield when.name.capitalize() + "s", f"{len(when)}, {when.min():{spelling}} to {when.max():{spelling}}"
    for name, values in frame.iloc[:, 1:].items():
        gaps = f", {values.isna().sum()} missing" if values.isna().any() else ""
        yield "Series", f"{name}: from {values.min():,.10g} to {values.max():,.10g}{gaps}"


def _pyramid(grid: Grid) -> Facts:
    """The labelled lines that describe a population by age, year by year if the file leaves the year open."""
    table, file = pyramid_table(grid), grid.file
    years = years_of(table)
    if len(years) > 1 and not {"year", "column"} & set(file.options):
        for year in years:
            dated = DataFile(file.name, file.content, {**file.options, "year": year})
            try:
                pyramid = pyramid_in(replace(table, grid=replace(table.grid, file=dated)))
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
    pyramid = pyramid_in(table)
    yield "Bands", f"{len(pyramid.bands)}: {_listed(pyramid.bands)}"
    for sex in ("total", "men", "women"):
        if sex in pyramid.people:
            yield sex.capitalize(), f"{pyramid.people[sex].sum():,.0f}"


def _by_age(grid: Grid) -> Facts:
    table = read_age_table(grid)
    columns = value_columns(table)
    bands = sorted(bands_of(table))
    yield "Bands", f"{len(bands)}: {_listed(bands)}"
    for column in columns:
        values = table.read_numbers(column)
        spread = f"from {values.min():,.10g} to {values.max():,.10g}, total {values.sum():,.10g}"
        yield "Column", f"{table.name_column(column)}: {spread}"
