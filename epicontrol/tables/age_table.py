"""Tables with a row per age: what pyramids, life tables and severity tables share."""

import math
import re

from epicontrol.errors import InputError
from epicontrol.tables.ages import AgeBand, parse_band, parse_bands
from epicontrol.tables.cells import is_number, is_total, is_year, to_number, to_year, words
from epicontrol.tables.grid import Grid, Row
from epicontrol.tables.source import Source, spell_option, tell
from epicontrol.tables.table import Key, Table, first_of, read_table

_AGE = re.compile(r"\b(d?ages?|age ?(gro?u?p|band|class)s?|agerev|aged100|edad|alter)\b")
_BAND = ("group", "band", "groupe", "tranche", "classe")
_LOWER_EDGE = re.compile(r"\b(lower|min|start|from|debut)\b")
_UPPER_EDGE = re.compile(r"\b(upper|max|end|to|fin)\b")
_UNKNOWN = re.compile(r"(age )?(unknown|unk|not stated|inconnu|non declare|non renseigne)( age)?")
_YEAR = ("year", "annee", "an", "time", "time period", "period")
_SEX = ("sex", "sexe", "gender", "genre")
_SEX_WORDS = {
    "men": {"m", "h", "men", "man", "male", "males", "homme", "hommes", "masculin", "popmale"},
    "women": {"f", "w", "women", "woman", "female", "females", "femme", "femmes", "feminin", "popfemale"},
}


def _find_age(header: list[str]) -> int | None:
    found = [i for i, title in enumerate(header) if _AGE.search(title) and not parse_band(title)]
    found = [i for i in found if not _UPPER_EDGE.search(header[i])] or found
    return min(found, key=lambda i: len(header[i]), default=first_of(_BAND)(header))


AGES = Key("a column of ages, such as 7, 0-4 or 85+", _find_age, lambda cell: parse_band(cell) is not None)


def read_age_table(source: Source | Grid) -> Table:
    table = read_table(source, AGES)
    unknown = [row for row in table.rows if _UNKNOWN.fullmatch(words(row.cells[table.key]))]
    for row in unknown:
        table.grid.skip(row, "unknown age")
        tell(table.file.warnings, f"{table.file.name}, row {row.line}: people of unknown age were left out.")
    table.rows = [row for row in table.rows if row not in unknown]
    for row in table.rows[:1] + table.rows[-1:]:
        if not parse_band(row.cells[table.key]) and _adds_up_the_rest(table, row):
            table.grid.skip(row, "total")
            table.rows.remove(row)
    if not table.rows:
        raise InputError(f"{table.file.name}: has no rows with an age.")
    return table


def _adds_up_the_rest(table: Table, row: Row) -> bool:
    """A total may have no label, or a place's name."""
    for column in table.numeric_columns():
        own = to_number(row.cells[column]) or 0
        rest = [to_number(other.cells[column]) or 0 for other in table.rows if other is not row]
        if own and len(rest) > 1 and math.isclose(own, sum(rest)):
            return True
    return False


def bands_of(table: Table) -> list[AgeBand]:
    """Each row's band. Together they run from birth, with no gap or overlap."""
    labels = table.cells(table.key)
    if len(labels) > 3 and len(set(labels)) <= len(labels) / 2:
        _ask_which_rows(table)
    if _LOWER_EDGE.search(words(table.header[table.key])) and all(map(str.isdecimal, labels)):
        starts = sorted(set(map(int, labels)))
        ends = dict(zip(starts, [*starts[1:], math.inf], strict=True))
        labels = [str(AgeBand(int(label), ends[int(label)])) for label in labels]
        tell(table.file.notes, f"{table.file.name}: each band runs from its age up to the next row's.")
    places = [table.place(row, table.key) for row in table.rows]
    bands = parse_bands(labels, table.file.name, places=places)
    if (youngest := min(bands)).lower > 0:
        raise InputError(
            f"{places[bands.index(youngest)]}: ages start at {youngest.lower:g}, so there is a gap: "
            f"age {AgeBand(0, youngest.lower)} is missing."
        )
    return bands


def _ask_which_rows(table: Table) -> None:
    varying = [c for c in range(len(table.header)) if c != table.key and len(set(table.cells(c))) > 1]
    if varying:
        column = min(varying, key=lambda c: (len(set(table.cells(c))), is_number(table.cells(c)[0])))
        if len(set(table.cells(column))) <= len(table.rows) / 2:
            where = {**table.file.options.get("where", {}), table.title(column): table.cells(column)[0]}
            raise InputError(
                f"{table.file.name}: each age has several rows, by {table.title(column)}. Choose, as in "
                f"{spell_option(table.file, 'where', where)}."
            )


def year_column(table: Table) -> int | None:
    """The column of calendar years. A year of birth changes with every age, and is not one."""
    column = table.find(_YEAR)
    if column is None or not all(map(to_year, set(table.cells(column)))):
        return None
    return column if len(set(table.cells(column))) < len(table.rows) else None


def year_in(title: str) -> str | None:
    years = [word for word in words(title).split() if is_year(word)]
    return years[0] if len(years) == 1 else None


def years_of(table: Table) -> list[str]:
    """The years that a table offers, in a column or in its header."""
    column = year_column(table)
    years = map(year_in, table.header) if column is None else map(to_year, set(table.cells(column)))
    return sorted({year for year in years if year})


def value_columns(table: Table) -> list[int]:
    """Keep the rows of the chosen year, and return its columns of numbers."""
    file, years, column = table.file, years_of(table), year_column(table)
    year = str(file.options.get("year", "")).removesuffix(".0")
    listed = ", ".join(years) if len(years) < 8 else f"{years[0]} to {years[-1]}"
    if not year and len(years) > 1 and (column is not None or "column" not in file.options):
        raise InputError(
            f"{file.name}: holds several years ({listed}). Which year? Write "
            f"{spell_option(file, 'year', int(years[-1]))}."
        )
    if not years and any(year in words(title).split() for title in table.grid.skipped.values()):
        year = ""  # The title confirms it, and there is nothing to choose.
    if year and year not in years:
        raise InputError(
            f"{file.name}: has no year {year}. "
            + (f"It has {listed}." if years else "It names no years, so leave out the option year.")
        )
    if year and column is not None:
        table.keep(column, [cell for cell in dict.fromkeys(table.cells(column)) if to_year(cell) == year])
    births = [c for c, title in enumerate(table.header) if re.search("birth|naissance", words(title))]
    births = [c for c in births if is_year(table.cells(c)[0]) or is_year(table.cells(c)[-1])]
    edges = [c for c, t in enumerate(map(words, table.header)) if _AGE.search(t) and _UPPER_EDGE.search(t)]
    columns = table.numeric_columns(besides=[column, sex_column(table), *births, *edges])
    if year and column is None:
        return [c for c in columns if year_in(table.header[c]) == year]
    return columns


def sex_column(table: Table) -> int | None:
    return table.find(_SEX)


def sex_in(text: str) -> str | None:
    """`men`, `women` or `total`, if a header or a cell names one."""
    parts = set(words(text).split())
    sexes = [sex for sex, names in _SEX_WORDS.items() if names & parts]
    if len(sexes) == 1:
        return sexes[0]
    return "total" if sexes or parts & {"total", "poptotal", "ensemble", "both"} or is_total(text) else None
