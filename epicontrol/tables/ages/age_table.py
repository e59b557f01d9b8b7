"""Tables with a row per age: what pyramids, life tables and severity tables share."""

import math
import re

from epicontrol.errors import InputError
from epicontrol.tables.ages.blocks import label_rows_by_block
from epicontrol.tables.ages.labels import AgeBand, is_age_label, parse_age_band, parse_age_bands
from epicontrol.tables.ages.sequence import rewrite_age_labels
from epicontrol.tables.ages.sexes import SEX, parse_sex
from epicontrol.tables.ages.totals import resolve_repeated_ages
from epicontrol.tables.cells.grid import CellGrid, FileRow, read_grid
from epicontrol.tables.cells.table import (
    DataTable,
    KeyColumn,
    apply_where_option,
    find_table,
    make_column_finder,
)
from epicontrol.tables.cells.text import (
    find_year_in_cell,
    is_total_label,
    is_year,
    parse_number,
    reduce_to_words,
)
from epicontrol.tables.source import Source, add_message_once, spell_option

_AGE = re.compile(
    r"\b(d?ages?|age ?(gro?u?p|band|class)s?|agerev|aged100|edad(es)?|alter(s(jahre?|gruppen?|klassen?))?"
    r"|eta|idades?|etario|leeftijd(sgroep|sklasse)?|alder|ika|wiek|vek)\b"
)
_BAND = ("group", "band", "groupe", "tranche", "classe")
_LOWER_EDGE = re.compile(r"\b(lower|min|start|from|debut)\b")
_UPPER_EDGE = re.compile(r"\b(upper|max|end|to|fin)\b")
_UNKNOWN = re.compile(
    r"(age |alter |edad |eta )?(unknown|unk|not stated|inconnu|non declare|non renseigne|unbekannt|onbekend"
    r"|desconocid[ao]|no consta|non indicat[ao]|ignorad[ao]|okand|ukjent|uoplyst)( age)?"
)
_YEAR = (
    *("year", "annee", "an", "time", "time period", "period", "jahr", "ano", "anno", "jaar", "periodo"),
    *("perioden", "tid", "ref date"),
)


def _find_age_column(header: list[str]) -> int | None:
    """The column whose title names ages, or None.

    Of several, the one with the shortest title is taken, and one such as `age max` only as a last resort.
    """
    columns = [i for i, title in enumerate(header) if _AGE.search(title) and not parse_age_band(title)]
    columns = [i for i in columns if not is_total_label(header[i]) and not _UNKNOWN.fullmatch(header[i])]
    columns = [i for i in columns if not _UPPER_EDGE.search(header[i])] or columns
    return min(columns, key=lambda i: len(header[i]), default=make_column_finder(_BAND)(header))


AGES = KeyColumn(
    "a column of ages, such as 7, 0-4 or 85+",
    _find_age_column,
    lambda c: parse_age_band(c) is not None,
    is_age_label,
)


def read_age_table(source: Source | CellGrid) -> DataTable:
    """Find the table in a file that has a row per age, and keep the rows that the option `where` selects."""
    grid = source if isinstance(source, CellGrid) else read_grid(source)
    rewrite_age_labels(grid)
    table = find_table(grid, AGES)
    label_rows_by_block(table)
    apply_where_option(table)
    return drop_rows_without_age(table)


def is_unknown_age(cell: str) -> bool:
    return bool(_UNKNOWN.fullmatch(reduce_to_words(cell)))


def drop_rows_without_age(table: DataTable) -> DataTable:
    """Drop a table's rows for people of unknown age, and a first or last row that is an unnamed total."""
    if labels := set(filter(is_unknown_age, set(table.list_cells(table.key)))):
        unknown = [row for row in table.rows if row.cells[table.key] in labels]
        table.rows = [row for row in table.rows if row.cells[table.key] not in labels]
        columns = table.find_numeric_columns(besides=[find_year_column(table), find_sex_column(table)])
        counted = [row for row in unknown if any(parse_number(row.cells[column]) for column in columns)]
        add_message_once(
            table.file.warnings if counted else table.file.notes,
            f"{table.file.name}, row {(counted or unknown)[0].line}: people of unknown age were left out.",
        )
    for row in table.rows[:1] + table.rows[1:][-1:]:
        if (
            not parse_age_band(row.cells[table.key])
            and len(table.rows) < 1000
            and _is_sum_of_other_rows(table, row)
        ):
            table.grid.skip_row(row, "total")
            table.rows.remove(row)
    if not table.rows:
        raise InputError(f"{table.file.name}: has no rows with an age.")
    table.grid.note_skipped_rows()
    return table


def _is_sum_of_other_rows(table: DataTable, row: FileRow) -> bool:
    """Whether a row is the sum of all the others in some column, and so a total whatever its label."""
    if reduce_to_words(row.cells[table.key]) == "y open":
        return False
    for column in table.find_numeric_columns():
        value = parse_number(row.cells[column]) or 0
        rest = [parse_number(other.cells[column]) or 0 for other in table.rows if other is not row]
        if value and len(rest) > 1 and math.isclose(value, sum(rest)):
            return True
    return False


def read_row_bands(table: DataTable) -> list[AgeBand]:
    """Read each row's age band. Together the bands must run from birth, with no gap or overlap."""
    resolve_repeated_ages(table, [])
    labels = table.list_cells(table.key)
    if _LOWER_EDGE.search(reduce_to_words(table.header[table.key])) and all(
        c.isdecimal() and parse_age_band(c) for c in labels
    ):
        starts = sorted(set(map(int, labels)))
        ends = dict(zip(starts, [*starts[1:], math.inf], strict=True))
        labels = [str(AgeBand(int(label), ends[int(label)])) for label in labels]
        table.file.add_note("each band runs from its age up to the next row's.")
    places = [table.locate_cell(row, table.key) for row in table.rows]
    bands = parse_age_bands(labels, table.file.name, places=places)
    if (youngest := min(bands)).lower > 0:
        raise InputError(
            f"{places[bands.index(youngest)]}: ages start at {youngest.lower:g}, so there is a gap: "
            f"age {AgeBand(0, youngest.lower)} is missing."
        )
    return bands


def find_year_column(table: DataTable) -> int | None:
    """The column of calendar years, or None. A year of birth changes with every age, and does not count."""
    named = table.find_column(_YEAR)
    if named is None and any(map(find_year_in_title, table.header)):
        return None
    for column in range(len(table.header)) if named is None else [named]:
        if column != table.key and table.rows and find_year_in_cell(table.rows[0].cells[column]):
            years = set(table.list_cells(column))
            if all(map(find_year_in_cell, years)) and len(years) < len(table.rows):
                # A column that is not titled year could hold counts near 2000, so it is taken for years only
                # if each value occurs with every age, or if the option `year` names one of them.
                runs = (
                    len(years) > 1
                    and 3 * len(years) <= len(table.rows)
                    and _has_each_value_at_every_age(table, column)
                )
                if (
                    named is not None
                    or runs
                    or str(table.file.options.get("year")) in map(find_year_in_cell, years)
                ):
                    return column
    return None


def _has_each_value_at_every_age(table: DataTable, column: int) -> bool:
    """Whether the table has a row for every combination of an age and a value in this column."""
    ages, cells = table.list_cells(table.key), table.list_cells(column)
    return len(set(zip(ages, cells, strict=True))) == len(set(ages)) * len(set(cells))


def find_year_in_title(title: str) -> str | None:
    """The one year that a column's title names, as `Population 2020` does, or None."""
    years = [word for word in reduce_to_words(title).split() if is_year(word)]
    return years[0] if len(years) == 1 else None


def list_years(table: DataTable) -> list[str]:
    """The years that a table by age has data for, from a column of years or from its column titles."""
    column = find_year_column(table)
    years = (
        map(find_year_in_title, table.header)
        if column is None
        else map(find_year_in_cell, set(table.list_cells(column)))
    )
    return sorted({year for year in years if year})


def select_year_columns(table: DataTable) -> list[int]:
    """Keep the table's rows for the year that the option `year` chooses, and return its columns of values.

    If the years are in the header, only that year's columns are returned. Several years and no choice is a
    mistake.
    """
    file, years, column = table.file, list_years(table), find_year_column(table)
    year = str(file.options.get("year", "")).removesuffix(".0")
    listed = ", ".join(years) if len(years) < 8 else f"{years[0]} to {years[-1]}"
    if not year and len(years) > 1 and (column is not None or "column" not in file.options):
        raise InputError(
            f"{file.name}: holds several years ({listed}). Which year? Write "
            f"{spell_option(file, 'year', int(years[-1]))}."
        )
    if not years and any(
        year in reduce_to_words(str(skipped)).split() for skipped in table.grid.skipped.values()
    ):
        # The table has no years of its own. The option `year` is accepted, with nothing to select, if a
        # skipped line such as the title mentions that year.
        year = ""
    if year and year not in years:
        raise InputError(
            f"{file.name}: has no year {year}. "
            + (f"It has {listed}." if years else "It names no years, so leave out the option year.")
        )
    if year and column is not None:
        table.keep_rows(
            column,
            [cell for cell in dict.fromkeys(table.list_cells(column)) if find_year_in_cell(cell) == year],
        )
    births = [
        c
        for c, title in enumerate(table.header)
        if re.search("birth|naissance|geburt|nasci|nacim", reduce_to_words(title))
    ]
    births = [c for c in births if is_year(table.list_cells(c)[0]) or is_year(table.list_cells(c)[-1])]
    edges = [
        c
        for c, t in enumerate(map(reduce_to_words, table.header))
        if _AGE.search(t) and _UPPER_EDGE.search(t)
    ]
    columns = table.find_numeric_columns(besides=[column, find_sex_column(table), *births, *edges])
    if year and column is None:
        return [c for c in columns if find_year_in_title(table.header[c]) == year]
    return columns


def find_sex_column(table: DataTable) -> int | None:
    """The column titled sex, or else one whose cells name both men and women, or None."""
    if (named := table.find_column(SEX)) is not None:
        return named
    for column in range(len(table.header)):
        if table.rows and column != table.key and parse_sex(table.rows[0].cells[column]):
            names = set(table.list_cells(column))
            sexes = set(map(parse_sex, names))
            if len(sexes) == len(names) and {"men", "women"} <= sexes and None not in sexes:
                return column
    return None
