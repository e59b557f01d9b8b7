"""A population by age, on any bands."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Literal

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.ages.across import find_age_header, unpivot_age_columns
from epicontrol.tables.ages.age_table import (
    find_sex_column,
    read_age_table,
    read_row_bands,
    select_year_columns,
)
from epicontrol.tables.ages.labels import (
    OLDEST,
    AgeBand,
    parse_age_band,
    parse_age_bands,
    with_open_last_band,
)
from epicontrol.tables.ages.scale import advise_on_thousands, find_stated_scale
from epicontrol.tables.ages.sequence import rewrite_age_labels
from epicontrol.tables.ages.sexes import parse_sex
from epicontrol.tables.ages.totals import drop_total_rows, relabel_open_ended_age_row, resolve_repeated_ages
from epicontrol.tables.cells.grid import CellGrid, pause_garbage_collection, read_grid
from epicontrol.tables.cells.numbers import guess_numbers
from epicontrol.tables.cells.sums import Array, is_proven_total, measure_sum_error
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import (
    is_total_label,
    is_total_word_also_a_place,
    parse_number,
    reduce_to_words,
    simplify_title,
)
from epicontrol.tables.source import (
    DataFile,
    Source,
    add_message_once,
    join_first_few,
    spell_option,
    spell_where_option,
)

# Splitting an open age band, such as 85+, into finer ones assumes that mortality shapes it. That is not done
# if it starts below this age, as 50+ does, since past birth rates then matter more.
_YOUNGEST_OPEN_SPLIT = 65
# A population below this may be a country's count in thousands, so it is warned of: few places that are
# modelled by age are so small.
_FEWEST_PEOPLE = 90_000
_POPULATION = re.compile(
    r"(pop|population|people|persons|personnes|habitants|count|n|nb|nombre|number|effectifs?|(obs )?value"
    r"|valeur|bevolkerung|einwohner|anzahl|poblacion|popolazione|populacao|bevolking)( \d{4})?"
)
_POPULATION_PART = re.compile(
    r"pop.*|\d{4}|(number of |nombre de? )?(total|ensemble|both sexes|m|f|(wo)?men|(fe)?males?|hommes|femmes)"
)
_SEX_CODES = {"0": "total", "t": "total", "b": "total", "1": "men", "2": "women"}


@dataclass(frozen=True, eq=False)
class AgePyramid:
    """A population in increasing age bands, counted in `total` and perhaps as `men` and `women`."""

    bands: tuple[AgeBand, ...]
    people: Mapping[str, Array] = field(repr=False)
    file: DataFile = field(repr=False)

    @property
    def total(self) -> float:
        return float(self.people["total"].sum())

    def counts(self, labels: Sequence[str], sex: Literal["men", "women"] | None = None) -> Array:
        """The number of people in each of these age bands, which need not be the file's own."""
        bands = parse_age_bands(labels, "age bands")
        name, last, oldest = self.file.name, self.bands[-1], max(bands)
        if oldest.lower >= last.upper:
            raise InputError(f"{name}: ends at {last}, so it has nobody aged {oldest}.")
        if (sex or "total") not in self.people:
            raise InputError(f"{name}: has no count of {sex}.")
        edges = {edge for band in bands for edge in (band.lower, band.upper)}
        cut = [band for band in self.bands if any(band.lower < edge < band.upper for edge in edges)]
        if math.isinf(last.upper) and last in cut:
            if last.lower < _YOUNGEST_OPEN_SPLIT:
                raise InputError(
                    f"{name}: its last band, {last}, is too wide to split into "
                    f"{', '.join(str(band) for band in bands if band.upper > last.lower)}. "
                    f"Give finer ages, or end the age bands at {last}."
                )
            cut.remove(last)
            self.file.add_note(f"the open band {last} was split by a typical survival curve.")
        if cut:
            self.file.add_note(f"people were spread evenly within {', '.join(map(str, cut))}.")
        counts = self.count_in_both_bands(bands, [AgeBand(0, math.inf)], sex or "total")[:, 0]
        if (outside := self.people[sex or "total"].sum() - counts.sum()) > 0.5:
            covered = AgeBand(min(bands).lower, oldest.upper)
            self.file.add_note(f"{outside:,.0f} people are outside ages {covered}.")
        return counts

    def count_in_both_bands(
        self, rows: Sequence[AgeBand], columns: Sequence[AgeBand], sex: str = "total"
    ) -> Array:
        """A matrix of how many people have an age both in a band of `rows` and in a band of `columns`."""
        lower = np.maximum.outer([band.lower for band in rows], [band.lower for band in columns])
        upper = np.minimum.outer([band.upper for band in rows], [band.upper for band in columns])
        return np.maximum(self._count_younger_than(upper, sex) - self._count_younger_than(lower, sex), 0.0)

    def find_band_shares(self, rows: Sequence[AgeBand], columns: Sequence[AgeBand]) -> Array:
        """A matrix of the share of people in each age band of `rows` who are in each band of `columns`."""
        weights = self.count_in_both_bands(rows, columns)
        people = self.count_in_both_bands(rows, [AgeBand(0, math.inf)])
        for empty in np.flatnonzero(people == 0).tolist():
            # Avoid 0 / 0 for a band with no people: give a share of 1 to the band of `columns` that contains
            # its lowest age.
            weights[empty] = [band.lower <= rows[empty].lower < band.upper for band in columns]
            people[empty] = 1
        return weights / people

    def _count_younger_than(self, ages: Array, sex: str) -> Array:
        """The number of people younger than each of these ages.

        People are spread evenly within a band, and by a survival curve within an open last band.
        """
        last, people = self.bands[-1], self.people[sex]
        edges = [band.lower for band in self.bands]
        below = np.concatenate([[0.0], np.cumsum(people)])
        if math.isfinite(last.upper):
            return np.interp(ages, [*edges, last.upper], below)
        years = np.arange(last.lower, OLDEST)
        # The open last band is spread by Gompertz mortality: 8% a year at 85, growing by 11% with each year
        # of age.
        alive = np.cumsum(np.exp(-0.08 / 0.11 * np.exp(0.11 * (years + 0.5 - 85))))
        tail = below[-2] + people[-1] * (alive / alive[-1])
        return np.interp(ages, [*edges, *(years + 1)], [*below[:-1], *tail])


@pause_garbage_collection()
def read_pyramid(file: Source) -> AgePyramid:
    """Read a population by age: by single year or band, wide or long, by sex or in total."""
    table = find_pyramid_table(read_grid(file))
    pyramid = build_pyramid(table)
    said = any(re.search(r"\b(persons|people)\b", reduce_to_words(title)) for title in table.header)
    said = said or "population_unit" in pyramid.file.options
    if pyramid.total < _FEWEST_PEOPLE and len(pyramid.bands) > 10 and not (said or pyramid.file.warnings):
        pyramid.file.add_warning(
            f"counts only {pyramid.total:,.0f} people. {advise_on_thousands(pyramid.file)} "
            'If not, say "persons" in either way.'
        )
    return pyramid


def find_pyramid_table(grid: CellGrid) -> DataTable:
    """Find a population's table, with a row per age whether the file's ages run down or across."""
    rewrite_age_labels(grid)
    top = find_age_header(grid)
    return read_age_table(grid) if top is None else unpivot_age_columns(grid, top)


def build_pyramid(table: DataTable) -> AgePyramid:
    """Build the population by age and sex from a table with a row per age, leaving out its totals."""
    columns = select_year_columns(table)
    sex = find_sex_column(table)
    resolve_repeated_ages(table, [sex])
    if sex is None:
        parts = {
            name: (replace(table), column) for name, column in _choose_columns_by_sex(table, columns).items()
        }
    else:
        column = _choose_count_column(table, columns)
        parts = {name: (part, column) for name, part in _split_rows_by_sex(table, sex, column).items()}
    people, bands = {}, None
    for name, (part, column) in parts.items():
        relabel_open_ended_age_row(part, column)
        drop_total_rows(part, column)
        row_bands = read_row_bands(part)
        if bands and sorted(row_bands) != bands:
            odd = ", ".join(map(str, sorted(set(row_bands) ^ set(bands))))
            raise InputError(f"{table.file.name}: age {odd} is not given for every sex.")
        bands = sorted(row_bands)
        people[name] = _read_counts(part, column)[sorted(range(len(row_bands)), key=row_bands.__getitem__)]
    assert bands
    _fill_and_check_total_of_sexes(table.file, people, bands)
    if bands[-1].upper == bands[-1].lower + 1:
        bands = with_open_last_band(bands)
        messages = table.file.notes if bands[-1].lower >= 80 else table.file.warnings
        add_message_once(messages, f"{table.file.name}: its last age was read as {bands[-1]}.")
    return AgePyramid(tuple(bands), people, table.file)


def is_population_table(table: DataTable) -> bool:
    """Whether a table by age looks like a population, rather than risks or cases."""
    titles = [table.header[column] for column in table.find_numeric_columns()]
    return (
        any(
            not title
            or _POPULATION.fullmatch(simplify_title(title))
            or _POPULATION_PART.fullmatch(simplify_title(title))
            for title in titles
        )
        or any(parse_sex(title) in ("men", "women") for title in titles)
        or find_sex_column(table) is not None
    )


def _choose_columns_by_sex(table: DataTable, columns: list[int]) -> dict[str, int]:
    """Choose the columns that count `men`, `women` and the `total`, or the total alone, by their titles."""
    if "column" in table.file.options:
        return {"total": _choose_count_column(table, columns)}
    columns = [c for c in columns if not _is_share_title(table.header[c])] or columns
    men, women = _find_columns_of_sex(table, columns, "men"), _find_columns_of_sex(table, columns, "women")
    rest = [c for c in columns if parse_sex(table.header[c]) in ("total", None)]
    if len(men) == len(women) == 1:
        totals = [c for c in rest if _is_population_title(table.header[c])]
        return {"men": men[0], "women": women[0]} | ({"total": totals[0]} if len(totals) == 1 else {})
    if len(rest) == 1 and men + women and not _is_population_title(table.header[rest[0]]):
        # The one column with an unrecognised title may be the other sex rather than the total, so do not pick
        # it by default: choose among all the columns.
        rest = columns
    if len(men) + len(women) == 1 and not rest:
        raise InputError(
            f"{table.file.name}: counts only one sex. If that is meant, write "
            f"{spell_option(table.file, 'column', table.name_column(columns[0]))}."
        )
    return {"total": _choose_count_column(table, rest or columns)}


def _find_columns_of_sex(table: DataTable, columns: list[int], sex: str) -> list[int]:
    """The columns whose titles name this sex.

    If one of them adds up others, as when a sex is broken down by marital status, only that one is given.
    """
    of_sex = [c for c in columns if parse_sex(table.header[c]) == sex]
    whole = _find_sum_column(table, of_sex)
    return of_sex if whole is None else [whole[0]]


def _is_share_title(title: str) -> bool:
    """Whether a column's title says that it holds percentages or ratios rather than counts."""
    return bool(re.search(r"%|pct|percent|ratio", title.lower()))


def _is_population_title(title: str) -> bool:
    """Whether a column's title names the whole population, as `Total`, `Both sexes` and `Population` do."""
    return parse_sex(title) == "total" or bool(_POPULATION.fullmatch(simplify_title(title)))


def _choose_count_column(table: DataTable, columns: list[int]) -> int:
    """Choose the column that holds the population, or ask the user to if several could.

    The option `column` comes first, then a title such as Population, then a column that adds up others.
    """
    if "column" in table.file.options:
        return table.require_column(str(table.file.options["column"]))
    named = [c for c in columns if _is_population_title(table.header[c])]
    # In a table of ten or more rows, a constant column holds a code or a year rather than the population.
    changing = [c for c in columns if len(table.rows) < 10 or len(set(table.list_cells(c))) > 1]
    if (
        len(named) == 1
        and is_total_label(table.header[named[0]])
        and not _vet_total_column_as_population(table, named[0], changing)
    ):
        named = []
    if len(named) != 1 and (whole := _find_sum_column(table, columns)) is not None:
        _report_choice_of_sum_column(table, *whole)
        return whole[0]
    columns = named or changing or columns
    if not columns:
        raise InputError(f"{table.file.name}: has no column of numbers beside its ages.")
    if len(columns) > 1:
        raise InputError(
            f"{table.file.name}: which of {', '.join(map(table.name_column, columns))} is the population? "
            f"Choose, as in {spell_option(table.file, 'column', table.name_column(columns[0]))}."
        )
    return columns[0]


def _vet_total_column_as_population(table: DataTable, total_column: int, columns: list[int]) -> bool:
    """Whether to read a column with a title such as Total as the population.

    It is rejected only if its title is also a place's name (Somme) and other columns could be places too. If
    it is accepted but is not the sum of the other columns of counts, the user may get a warning.
    """
    counts = {c: guess_numbers(table.grid, table.list_cells(c)) for c in (total_column, *columns)}
    # `rivals` are the other columns that could count people: whole numbers that vary with age.
    rivals = [c for c in columns if c != total_column and not (counts[c] % 1).any() and np.ptp(counts[c])]
    rivals = [c for c in rivals if not _is_share_title(table.header[c])]
    if not rivals or all(parse_sex(table.header[c]) in ("men", "women") for c in rivals):
        return True
    if is_total_word_also_a_place(table.header[total_column]):
        return False
    whole = _find_sum_column(table, [total_column, *rivals])
    if whole is None or whole[0] != total_column:
        parts = np.array([counts[c] for c in rivals])
        if len(rivals) < 2 or measure_sum_error(counts[total_column], parts) > 0.01:
            _warn_of_column_choice(
                table,
                total_column,
                f"for its name, though it is not the sum of {join_first_few(map(table.name_column, rivals))}",
            )
    return True


def _report_choice_of_sum_column(table: DataTable, column: int, proven: bool) -> None:
    """Tell the user that a column was read because it adds up others: in a warning unless `proven`."""
    if proven:
        table.file.add_note(f"read column {table.name_column(column)}, the sum of others.")
    else:
        _warn_of_column_choice(table, column, "as the sum of others, but the figures could agree by chance")


def _warn_of_column_choice(table: DataTable, column: int, why: str) -> None:
    """Warn that a column was taken for the population on weak evidence, and say how to name one."""
    table.file.add_warning(
        f"column {table.name_column(column)} was taken for the population {why}. To settle it, "
        f"name a column, as in {spell_option(table.file, 'column', table.name_column(column))}."
    )


def _find_sum_column(table: DataTable, columns: list[int]) -> tuple[int, bool] | None:
    """Find the column that at every age is the sum of two others or of all the others, or return None.

    Only the column with the largest sum is tried. Return its index, and whether the match is too good to be
    chance.
    """
    rows = [row for row in table.rows[:200] if parse_age_band(row.cells[table.key])]
    if not 2 < len(columns) <= 40 or len(rows) < 3:
        return None
    try:
        values = np.array(
            [replace(table, rows=rows).read_numbers(c, counts=True, gaps=True) for c in columns]
        )
    except InputError:
        return None
    values = np.nan_to_num(values)
    top = int(values.sum(axis=1).argmax())
    others = np.delete(values, top, axis=0)
    for parts in (others, *map(np.array, combinations(others, 2))):
        if parts.any(axis=1).sum() > 1 and measure_sum_error(values[top], parts) < 1e-3:
            return columns[top], is_proven_total(values[top], parts, len(columns) ** 2)
    return None


def _split_rows_by_sex(table: DataTable, column: int, count_column: int) -> dict[str, DataTable]:
    """Split a table by its column of sexes into one table each for any `men`, `women` and `total`."""
    codes = {cell: reduce_to_words(cell).removesuffix(" 0") for cell in table.list_cells(column)}
    if set(codes.values()) == {"0", "1"}:
        raise InputError(f"{table.file.name}: sexes coded 0 and 1 are ambiguous. Write them as M and F.")
    sexes = {cell: parse_sex(cell) or _SEX_CODES.get(code) for cell, code in codes.items()}
    if "m" in codes.values() and "h" in codes.values():
        # M usually means male. But if H (hombres, homens) is also a code, M means women (mujeres, mulheres).
        sexes |= {cell: "women" for cell, code in codes.items() if code == "m"}
    if list(sexes.values()).count(None) == 1 and {"men", "women"} <= set(sexes.values()):
        _recognise_total_of_sexes(table, column, count_column, sexes)
    if len(sexes) == 1 and table.file.options.get("where"):
        sexes = {cell: sex or "total" for cell, sex in sexes.items()}
    parts: dict[str, DataTable] = {}
    for row in table.rows:
        sex = sexes[row.cells[column]]
        if sex is None:
            table.refuse_errors(column)
            where = spell_where_option(table.file, table.name_column(column), table.list_cells(column)[0])
            raise InputError(
                f'{table.locate_cell(row, column)}: "{row.cells[column]}" is not M, F or total. '
                f"Rename it, or choose among {join_first_few(codes)}, as in {where}."
            )
        if sex not in parts:
            totals = [total for total in table.totals if total.cells[column] == row.cells[column]]
            parts[sex] = replace(table, rows=[], totals=totals)
        parts[sex].rows.append(row)
    return parts


def _recognise_total_of_sexes(
    table: DataTable, column: int, count_column: int, sexes: dict[str, str | None]
) -> None:
    """Mark a third label of sex, such as Persons or 9, as the total if it equals men plus women."""
    values = np.nan_to_num(table.read_numbers(count_column, counts=True, gaps=True))
    other = np.array([sexes[cell] is None for cell in table.list_cells(column)])
    if "total" not in sexes.values() and math.isclose(
        values[other].sum(), values[~other].sum(), rel_tol=1e-3
    ):
        sexes |= {cell: "total" for cell, sex in sexes.items() if sex is None}


def _read_counts(table: DataTable, column: int) -> Array:
    """Read a column as numbers of people, multiplied up if the file says thousands or millions.

    A row of totals that the ages do not add up to is warned of.
    """
    name = table.file.name
    counts = table.read_numbers(column, counts=True, negative=False)
    if counts.max() > 1e15:
        raise InputError(f"{table.locate_cell(table.rows[counts.argmax()], column)}: is too many people.")
    if not counts.any():
        raise InputError(f"{name}, column {table.name_column(column)}: counts nobody.")
    totals = [row for row in table.totals if parse_number(row.cells[column])]
    if totals:
        row = sorted(totals, key=lambda row: parse_number(row.cells[column]) or 0)[-1]
        stated = [parse_number(total.cells[column], mark) or 0 for total in totals for mark in ".,"]
        subtotals = len(totals) > 1 and max(stated) < counts.sum()
        if not subtotals and not any(math.isclose(value, counts.sum(), rel_tol=1e-3) for value in stated):
            add_message_once(
                table.file.warnings,
                f"{table.locate_cell(row, column)}: the total is {row.cells[column]}, "
                f"but the ages add up to {counts.sum():,.0f}.",
            )
    if factor := find_stated_scale(table, column):
        return counts * factor
    if (abs(counts - counts.round()) > 1e-6).any():
        table.file.add_warning(
            "has fractions of people, read as they are. If they are shares, convert them. "
            f"{advise_on_thousands(table.file)}"
        )
    return counts


def _fill_and_check_total_of_sexes(file: DataFile, people: dict[str, Array], bands: list[AgeBand]) -> None:
    """Add any missing `total` to `people`, and warn if it disagrees with the sexes or is of one sex only."""
    if "men" in people and "women" in people:
        both = people["men"] + people["women"]
        total = people.setdefault("total", both)
        worst = int(np.argmax(abs(total - both)))
        if abs(total - both)[worst] > max(1, 0.01 * total[worst]):
            file.add_warning(
                f"at age {bands[worst]}, men and women add up to {both[worst]:,.0f}, "
                f"but the total, which is used, is {total[worst]:,.0f}."
            )
    elif "total" not in people:
        (sex,) = people
        people["total"] = people[sex]
        file.add_warning(f"counts {sex} only.")
