"""Tables with a row per age: what pyramids, life tables and severity tables share."""

import math
import re

from epicontrol.errors import InputError
from epicontrol.tables.ages.blocks import label_blocks
from epicontrol.tables.ages.labels import AgeBand, is_age_label, parse_band, parse_bands
from epicontrol.tables.ages.sequence import spell_ages
from epicontrol.tables.ages.sexes import SEX, sex_in
from epicontrol.tables.ages.totals import choose_rows
from epicontrol.tables.cells.grid import Grid, Row, read_grid
from epicontrol.tables.cells.table import Key, Table, find_table, first_of, keep_wanted
from epicontrol.tables.cells.text import is_total, is_year, to_number, words, year_within
from epicontrol.tables.source import Source, spell_option, tell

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


def _find_age(header: list[str]) -> int | None:
    """The column whose title names ages, or None.

    Of several, the one with the shortest title is taken, and one such as `age max` only as a last resort.
    """
    columns = [i for i, title in enumerate(header) if _AGE.search(title) and not parse_band(title)]
    columns = [i for i in columns if not is_total(header[i]) and not _UNKNOWN.fullmatch(header[i])]
    columns = [i for i in columns if not _UPPER_EDGE.search(header[i])] or columns
    return min(columns, key=lambda i: len(header[i]), default=first_of(_BAND)(header))


AGES = Key(
    "a column of ages, such as 7, 0-4 or 85+", _find_age, lambda c: parse_band(c) is not None, is_age_label
)


def read_age_table(source: Source | Grid) -> Table:
    """Find the table in a file that has a row per age, and keep the rows that the option `where` selects."""
    grid = source if isinstance(source, Grid) else read_grid(source)
    spell_ages(grid)
    table = find_table(grid, AGES)
    label_blocks(table)
    keep_wanted(table)
    return tidy_ages(table)


def is_unknown_age(cell: str) -> bool:
    return bool(_UNKNOWN.fullmatch(words(cell)))


def tidy_ages(table: Table) -> Table:
    """Drop a table's rows for people of unknown age, and a first or last row that is an unnamed total."""
    if labels := set(filter(is_unknown_age, set(table.list_cells(table.key)))):
        unknown = [row for row in table.rows if row.cells[table.key] in labels]
        table.rows = [row for row in table.rows if row.cells[table.key] not in labels]
        columns = table.numeric_columns(besides=[year_column(table), sex_column(table)])
        counted = [row for row in unknown if any(to_number(row.cells[column]) for column in columns)]
        tell(
            table.file.warnings if counted else table.file.notes,
            f"{table.file.name}, row {(counted or unknown)[0].line}: people of unknown age were left out.",
        )
    for row in table.rows[:1] + table.rows[1:][-1:]:
        if not parse_band(row.cells[table.key]) and len(table.rows) < 1000 and _adds_up_the_rest(table, row):
            table.grid.skip_row(row, "total")
            table.rows.remove(row)
    if not table.rows:
        raise InputError(f"{table.file.name}: has no rows with an age.")
    table.grid.note_skipped()
    return table


def _adds_up_the_rest(table: Table, row: Row) -> bool:
    """Whether a row is the sum of all the others in some column, and so a total whatever its label."""
    if words(row.cells[table.key]) == "y open":
        return False
    for column in table.numeric_columns():
        value = to_number(row.cells[column]) or 0
        rest = [to_number(other.cells[column]) or 0 for other in table.rows if other is not row]
        if value and len(rest) > 1 and math.isclose(value, sum(rest)):
            return True
    return False


def bands_of(table: Table) -> list[AgeBand]:
    """Read each row's age band. Together the bands must run from birth, with no gap or overlap."""
    choose_rows(table, [])
    labels = table.list_cells(table.key)
    if _LOWER_EDGE.search(words(table.header[table.key])) and all(
        c.isdecimal() and parse_band(c) for c in labels
    ):
        starts = sorted(set(map(int, labels)))
        ends = dict(zip(starts, [*starts[1:], math.inf], strict=True))
        labels = [str(AgeBand(int(label), ends[int(label)])) for label in labels]
        table.file.add_note("each band runs from its age up to the next row's.")
    places = [table.locate_cell(row, table.key) for row in table.rows]
    bands = parse_bands(labels, table.file.name, places=places)
    if (youngest := min(bands)).lower > 0:
        raise InputError(
            f"{places[bands.index(youngest)]}: ages start at {youngest.lower:g}, so there is a gap: "
            f"age {AgeBand(0, youngest.lower)} is missing."
        )
    return bands


def year_column(table: Table) -> int | None:
    """The column of calendar years, or None. A year of birth changes with every age, and does not count."""
    named = table.find_column(_YEAR)
    if named is None and any(map(year_in, table.header)):
        return None
    for column in range(len(table.header)) if named is None else [named]:
        if column != table.key and table.rows and year_within(table.rows[0].cells[column]):
            years = set(table.list_cells(column))
            if all(map(year_within, years)) and len(years) < len(table.rows):
                # A column that is not titled year could hold counts near 2000, so it is taken for years only
                # if each value occurs with every age, or if the option `year` names one of them.
                runs = len(years) > 1 and 3 * len(years) <= len(table.rows) and _crosses_ages(table, column)
                if (
                    named is not None
                    or runs
                    or str(table.file.options.get("year")) in map(year_within, years)
                ):
                    return column
    return None


def _crosses_ages(table: Table, column: int) -> bool:
    """Whether every value in a column occurs with every age."""
    ages, cells = table.list_cells(table.key), table.list_cells(column)
    return len(set(zip(ages, cells, strict=True))) == len(set(ages)) * len(set(cells))


def year_in(title: str) -> str | None:
    """The one year that a column's title names, as `Population 2020` does, or None."""
    years = [word for word in words(title).split() if is_year(word)]
    return years[0] if len(years) == 1 else None


def years_of(table: Table) -> list[str]:
    """The years that a table by age has data for, from a column of years or from its column titles."""
    column = year_column(table)
    years = map(year_in, table.header) if column is None else map(year_within, set(table.list_cells(column)))
    return sorted({year for year in years if year})


def value_columns(table: Table) -> list[int]:
    """Keep the table's rows for the year that the option `year` chooses, and return its columns of values.

    If the years are in the header, only that year's columns are returned. Several years and no choice is a
    mistake.
    """
    file, years, column = table.file, years_of(table), year_column(table)
    year = str(file.options.get("year", "")).removesuffix(".0")
    listed = ", ".join(years) if len(years) < 8 else f"{years[0]} to {years[-1]}"
    if not year and len(years) > 1 and (column is not None or "column" not in file.options):
        raise InputError(
            f"{file.name}: holds several years ({listed}). Which year? Write "
            f"{spell_option(file, 'year', int(years[-1]))}."
        )
    if not years and any(year in words(str(skipped)).split() for skipped in table.grid.skipped.values()):
        # The year asked for is named in the file's title or notes, so the whole table is for that year.
        year = ""
    if year and year not in years:
        raise InputError(
            f"{file.name}: has no year {year}. "
            + (f"It has {listed}." if years else "It names no years, so leave out the option year.")
        )
    if year and column is not None:
        table.keep_rows(
            column, [cell for cell in dict.fromkeys(table.list_cells(column)) if year_within(cell) == year]
        )
    births = [
        c
        for c, title in enumerate(table.header)
        if re.search("birth|naissance|geburt|nasci|nacim", words(title))
    ]
    births = [c for c in births if is_year(table.list_cells(c)[0]) or is_year(table.list_cells(c)[-1])]
    edges = [c for c, t in enumerate(map(words, table.header)) if _AGE.search(t) and _UPPER_EDGE.search(t)]
    columns = table.numeric_columns(besides=[column, sex_column(table), *births, *edges])
    if year and column is None:
        return [c for c in columns if year_in(table.header[c]) == year]
    return columns


def sex_column(table: Table) -> int | None:
    """The column titled sex, or else one whose cells name both men and women, or None."""
    if (named := table.find_column(SEX)) is not None:
        return named
    for column in range(len(table.header)):
        if table.rows and column != table.key and sex_in(table.rows[0].cells[column]):
            names = set(table.list_cells(column))
            sexes = set(map(sex_in, names))
            if len(sexes) == len(names) and {"men", "women"} <= sexes and None not in sexes:
                return column
    return None
