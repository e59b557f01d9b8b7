"""A population by age, on any bands."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from epicontrol.errors import InputError
from epicontrol.tables.age_table import bands_of, read_age_table, sex_column, sex_in, value_columns, year_in
from epicontrol.tables.ages import OLDEST, AgeBand, open_ended, parse_band, parse_bands
from epicontrol.tables.cells import bare, is_number, to_number, words
from epicontrol.tables.grid import Grid, Row, read_grid
from epicontrol.tables.source import DataFile, Source, spell_option, tell
from epicontrol.tables.table import Table

Array = NDArray[np.float64]

# Below this age, past births shape a pyramid more than mortality does, so no split can be assumed.
_YOUNGEST_OPEN_SPLIT = 65
_POPULATION = re.compile(
    r"(pop|population|people|persons|personnes|habitants|count|n|nb|nombre|number|effectifs?|(obs )?value"
    r"|valeur)( \d{4})?"
)
_POPULATION_PART = re.compile(
    r"pop.*|\d{4}|(number of |nombre de? )?(total|ensemble|both sexes|m|f|(wo)?men|(fe)?males?|hommes|femmes)"
)
_SEX_CODES = {"0": "total", "t": "total", "b": "total", "1": "men", "2": "women"}


@dataclass(frozen=True, eq=False)
class Pyramid:
    """People in increasing age bands, in `total` and perhaps as `men` and `women`."""

    bands: tuple[AgeBand, ...]
    people: Mapping[str, Array] = field(repr=False)
    file: DataFile = field(repr=False)

    @property
    def total(self) -> float:
        return float(self.people["total"].sum())

    def counts(self, labels: Sequence[str], sex: Literal["men", "women"] | None = None) -> Array:
        """The people in each of these age bands."""
        bands = parse_bands(labels, "age bands")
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
            tell(self.file.notes, f"{name}: the open band {last} was split by a typical survival curve.")
        if cut:
            tell(self.file.notes, f"{name}: people were spread evenly within {', '.join(map(str, cut))}.")
        counts = self.shared(bands, [AgeBand(0, math.inf)], sex or "total")[:, 0]
        if (outside := self.people[sex or "total"].sum() - counts.sum()) > 0.5:
            covered = AgeBand(min(bands).lower, oldest.upper)
            tell(self.file.notes, f"{name}: {outside:,.0f} people are outside ages {covered}.")
        return counts

    def shared(self, rows: Sequence[AgeBand], columns: Sequence[AgeBand], sex: str = "total") -> Array:
        """The people who are both in each of `rows` and in each of `columns`."""
        lower = np.maximum.outer([band.lower for band in rows], [band.lower for band in columns])
        upper = np.minimum.outer([band.upper for band in rows], [band.upper for band in columns])
        return np.maximum(self._younger(upper, sex) - self._younger(lower, sex), 0.0)

    def weights(self, rows: Sequence[AgeBand], columns: Sequence[AgeBand]) -> Array:
        """The share of the people in each of `rows` who are in each of `columns`."""
        weights = self.shared(rows, columns)
        people = self.shared(rows, [AgeBand(0, math.inf)])
        for empty in np.flatnonzero(people == 0).tolist():
            # With nobody to weigh by, a band goes with its youngest age.
            weights[empty] = [band.lower <= rows[empty].lower < band.upper for band in columns]
            people[empty] = 1
        return weights / people

    def _younger(self, ages: Array, sex: str) -> Array:
        last, people = self.bands[-1], self.people[sex]
        edges = [band.lower for band in self.bands]
        below = np.concatenate([[0.0], np.cumsum(people)])
        if math.isfinite(last.upper):
            return np.interp(ages, [*edges, last.upper], below)
        years = np.arange(last.lower, OLDEST)
        # Gompertz mortality: 8% a year at 85, growing by 11% with each year of age.
        alive = np.cumsum(np.exp(-0.08 / 0.11 * np.exp(0.11 * (years + 0.5 - 85))))
        tail = below[-2] + people[-1] * (alive / alive[-1])
        return np.interp(ages, [*edges, *(years + 1)], [*below[:-1], *tail])


def read_pyramid(file: Source) -> Pyramid:
    """A population by age: by single year or band, wide or long, by sex or in total."""
    return pyramid_in(pyramid_table(read_grid(file)))


def pyramid_table(grid: Grid) -> Table:
    return read_age_table(_ages_down(grid))


def pyramid_in(table: Table) -> Pyramid:
    columns = value_columns(table)
    sex = sex_column(table)
    if sex is None:
        parts = {name: (table, column) for name, column in _columns_by_sex(table, columns).items()}
    else:
        column = _count_column(table, columns)
        parts = {name: (part, column) for name, part in _rows_by_sex(table, sex).items()}
    people, bands = {}, None
    for name, (part, column) in parts.items():
        own = bands_of(part)
        if bands and sorted(own) != bands:
            odd = ", ".join(map(str, sorted(set(own) ^ set(bands))))
            raise InputError(f"{table.file.name}: age {odd} is not given for every sex.")
        bands = sorted(own)
        people[name] = _read_counts(part, column)[sorted(range(len(own)), key=own.__getitem__)]
    assert bands
    _reconcile_sexes(table.file, people, bands)
    if bands[-1].upper == bands[-1].lower + 1:
        bands = open_ended(bands)
        messages = table.file.notes if bands[-1].lower >= 80 else table.file.warnings
        tell(messages, f"{table.file.name}: its last age was read as {bands[-1]}.")
    return Pyramid(tuple(bands), people, table.file)


def counts_people(table: Table) -> bool:
    """Whether a table by age looks like a population, rather than risks or cases."""
    titles = [table.header[column] for column in table.numeric_columns()]
    return any(
        not title or _POPULATION.fullmatch(bare(title)) or _POPULATION_PART.fullmatch(bare(title))
        for title in titles
    )


def _ages_down(grid: Grid) -> Grid:
    """Turn a table that has its ages across the top."""
    for index, row in enumerate(grid.rows[:30]):
        ages = [band for band in map(parse_band, row.cells) if band]
        labelled = sum(not is_number(cell) and bool(parse_band(cell)) for cell in row.cells)
        if labelled > 2 or (len(ages) > 20 and [band.lower for band in ages] == list(range(len(ages)))):
            rows = [r for r in grid.rows[index:] if len(r.filled) > len(ages) / 2]
            return replace(grid, rows=_turned(grid, rows))
    return grid


def _turned(grid: Grid, rows: list[Row]) -> list[Row]:
    """The same data with one row per age, and the columns that are not ages repeated."""
    header, *body = rows
    ages = [i for i, cell in enumerate(header.cells) if parse_band(cell)]
    labels = [i for i in range(ages[0]) if any(row.cells[i] for row in body)]
    titles = [header.cells[i] for i in labels]
    if labels and all(sex_in(row.cells[labels[-1]]) for row in body):
        titles[-1] = "sex"
    elif labels and all(year_in(row.cells[labels[-1]]) for row in body):
        titles[-1] = "year"
    turned = [
        Row(header.line, ["age", "population", *(t or f"column {i + 1}" for i, t in enumerate(titles))])
    ]
    for row in body:
        described = [row.cells[i] for i in labels]
        turned += [Row(row.line, [header.cells[age], row.cells[age], *described]) for age in ages]
    tell(grid.file.notes, f"{grid.file.name}: ages run across row {header.line}.")
    return turned


def _columns_by_sex(table: Table, columns: list[int]) -> dict[str, int]:
    if "column" in table.file.options:
        return {"total": _count_column(table, columns)}
    columns = [
        c for c in columns if not re.search(r"%|pct|percent|ratio", table.header[c].lower())
    ] or columns
    men, women, rest = (
        [c for c in columns if sex_in(table.header[c]) in names]
        for names in (["men"], ["women"], ["total", None])
    )
    if len(men) == len(women) == 1:
        totals = [c for c in rest if _names_total(table.header[c])]
        return {"men": men[0], "women": women[0]} | ({"total": totals[0]} if len(totals) == 1 else {})
    if len(men) + len(women) == 1 and not rest:
        raise InputError(
            f"{table.file.name}: counts only one sex. If that is meant, write "
            f"{spell_option(table.file, 'column', table.title(columns[0]))}."
        )
    return {"total": _count_column(table, rest or columns)}


def _names_total(title: str) -> bool:
    return sex_in(title) == "total" or bool(_POPULATION.fullmatch(bare(title)))


def _count_column(table: Table, columns: list[int]) -> int:
    if "column" in table.file.options:
        return table.require(str(table.file.options["column"]))
    columns = [c for c in columns if _names_total(table.header[c])] or columns
    if not columns:
        raise InputError(f"{table.file.name}: has no column of numbers beside its ages.")
    if len(columns) > 1:
        raise InputError(
            f"{table.file.name}: which of {', '.join(map(table.title, columns))} is the population? "
            f"Choose, as in {spell_option(table.file, 'column', table.title(columns[0]))}."
        )
    return columns[0]


def _rows_by_sex(table: Table, column: int) -> dict[str, Table]:
    codes = {cell: words(cell).removesuffix(" 0") for cell in table.cells(column)}
    if set(codes.values()) == {"0", "1"}:
        raise InputError(f"{table.file.name}: sexes coded 0 and 1 are ambiguous. Write them as M and F.")
    sexes = {cell: sex_in(cell) or _SEX_CODES.get(code) for cell, code in codes.items()}
    parts: dict[str, Table] = {}
    for row in table.rows:
        sex = sexes[row.cells[column]]
        if sex is None:
            raise InputError(f'{table.place(row, column)}: "{row.cells[column]}" is not M, F or total.')
        if sex not in parts:
            totals = [total for total in table.totals if total.cells[column] == row.cells[column]]
            parts[sex] = replace(table, rows=[], totals=totals)
        parts[sex].rows.append(row)
    return parts


def _read_counts(table: Table, column: int) -> Array:
    name = table.file.name
    counts = table.numbers(column, counts=True, negative=False)
    if not counts.any():
        raise InputError(f"{name}, column {table.title(column)}: counts nobody.")
    for row in table.totals[-1:]:
        stated = [to_number(row.cells[column], mark) for mark in ".,"]
        if stated[0] and not any(math.isclose(value or 0, counts.sum(), rel_tol=1e-3) for value in stated):
            tell(
                table.file.warnings,
                f"{table.place(row, column)}: the total is {row.cells[column]}, "
                f"but the ages add up to {counts.sum():,.0f}.",
            )
    titles = [row.filled[0] for row in table.grid.rows if row.line < table.rows[0].line]
    unit = r"\b(in|en) (thousands|milliers|millions)\b|\((thousands|milliers|millions)\)"
    header = re.search("thousands|milliers|millions", table.header[column].lower())
    if match := header or re.search(unit, " ".join(titles).lower()):
        factor = 1e6 if "millions" in match[0] else 1e3
        tell(table.file.notes, f'{name}: says "{match[0]}", so its counts were multiplied by {factor:,.0f}.')
        return counts * factor
    if (abs(counts - counts.round()) > 1e-6).any():
        tell(
            table.file.warnings,
            f"{name}: has fractions of people, read as they are. If they are shares, convert them; if they "
            'are thousands, add "(thousands)" to the header.',
        )
    return counts


def _reconcile_sexes(file: DataFile, people: dict[str, Array], bands: list[AgeBand]) -> None:
    if "men" in people and "women" in people:
        both = people["men"] + people["women"]
        total = people.setdefault("total", both)
        worst = int(np.argmax(abs(total - both)))
        if abs(total - both)[worst] > max(1, 0.01 * total[worst]):
            tell(
                file.warnings,
                f"{file.name}: at age {bands[worst]}, men and women add up to {both[worst]:,.0f}, "
                f"but the total, which is used, is {total[worst]:,.0f}.",
            )
    elif "total" not in people:
        ((sex, people["total"]),) = list(people.items())
        tell(file.warnings, f"{file.name}: counts {sex} only.")
