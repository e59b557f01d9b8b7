"""Observed series, such as patients in hospital, with one row per date."""

import re
from typing import TYPE_CHECKING

from epicontrol.errors import InputError
from epicontrol.tables.cells import bare, is_missing, is_number, is_total, to_number, words
from epicontrol.tables.dates import is_serial, looks_like_date, read_dates
from epicontrol.tables.export import unprotect
from epicontrol.tables.policy import TIME
from epicontrol.tables.source import Source, refuse, spell_option, tell
from epicontrol.tables.table import VALUE, Key, Table, first_of, read_table

if TYPE_CHECKING:
    import pandas as pd

_SERIES = ("state", "series", "variable", "indicator", "indicateur", "quantity")
# Columns that say whom a row counts, even when they are written as numbers.
_BREAKDOWN = re.compile(
    r"(code |cl |classe d )?(sexe?|gender|dep|departement|department|reg|region|place|county|district"
    r"|age|age\d+|age group|group|fips|id|code)( code| id)?"
)
_CALENDAR = ("year", "annee", "month", "mois", "week", "semaine", "weekday", *TIME)


def _find_date(header: list[str]) -> int | None:
    for find in (
        first_of(["date"]),
        lambda titles: next((i for i, t in enumerate(titles) if re.search(r"^date|(?<!to) date$", t)), None),
        first_of(TIME),
    ):
        if (column := find(header)) is not None:
            return column
    return None


DATES = Key("a column date, or time in days", _find_date, lambda c: is_number(c) or looks_like_date(c))


def read_observations(file: Source) -> "pd.DataFrame":
    """A column `date` or `time`, increasing, then a column per series. Gaps are NaN."""
    return observations_in(read_table(file, DATES))


def observations_in(table: Table) -> "pd.DataFrame":
    import pandas as pd

    name = table.file.name
    when = _read_times(table)
    others = [c for c in range(len(table.header)) if c != table.key and any(table.cells(c))]
    others = [c for c in others if bare(table.header[c]) not in _CALENDAR]
    coded = [c for c in others if _BREAKDOWN.fullmatch(bare(table.header[c]))]
    numeric = table.numeric_columns(besides=coded)
    series = [c for c in others if c in numeric]
    if when.duplicated().any():
        series = [c for c in series if not _labels_rows(table, c, when)]
    if not series:
        raise InputError(f"{name}: has no column of numbers beside its {when.name}s.")
    titles = [unprotect(table.title(c)) for c in series]
    refuse([f"{name}: column {c + 1} has no name." for c in series if not table.header[c]])
    refuse([f"{name}: has several columns named {t}." for t in dict.fromkeys(titles) if titles.count(t) > 1])
    values = pd.DataFrame(
        {title: table.numbers(c, gaps=True, counts=True) for title, c in zip(titles, series, strict=True)}
    )
    for title, column in zip(titles, series, strict=True):
        if (negative := values[title] < 0).any():
            tell(table.file.warnings, f"{table.place(table.rows[negative.argmax()], column)}: is negative.")
    labels = [c for c in others if c not in numeric or c not in series]
    labels = [c for c in labels if table.header[c] and not all(map(is_missing, table.cells(c)))]
    if when.duplicated().any():
        values = _totals(table, values, when, labels)
    else:
        values.index = pd.Index(when)
        if labels:
            tell(table.file.notes, f"{name}: ignored {', '.join(map(table.title, labels))}: not a series.")
    return values.sort_index().rename_axis(columns=None).reset_index()


def _read_times(table: Table) -> "pd.Series":
    import pandas as pd

    cells, title = table.cells(table.key), bare(table.header[table.key])
    if any(map(looks_like_date, cells)) or all(map(is_serial, cells)):
        dates = read_dates(table.file, cells, lambda i: table.place(table.rows[i], table.key))
        return pd.Series(dates, dtype="datetime64[ns]", name="date")
    if title not in TIME:
        raise InputError(
            f'{table.place(table.rows[0], table.key)}: "{cells[0]}" is not a date. Days go in a column time.'
        )
    return pd.Series(table.numbers(table.key), name="time")


def _labels_rows(table: Table, column: int, when: "pd.Series") -> bool:
    """Whether a column of numbers holds codes: it stands before the date, and every date has the same."""
    import pandas as pd

    if column > table.key:
        return False
    levels = pd.Series(table.cells(column)).groupby(when).agg(frozenset)
    return len(levels) > 1 and levels.nunique() == 1 and len(levels.iloc[0]) > 1


def _totals(table: Table, values: "pd.DataFrame", when: "pd.Series", labels: list[int]) -> "pd.DataFrame":
    """One row per date from a table that is broken down by place, sex or age, counting nobody twice."""
    import pandas as pd

    file = table.file
    keys = pd.DataFrame({c: [_code(cell) for cell in table.cells(c)] for c in labels}, index=values.index)
    repeats = pd.concat([when, keys], axis=1).duplicated()
    refuse(
        [
            f"{table.place(row, table.key)}: {row.cells[table.key]} is already on an earlier row."
            for row, repeated in zip(table.rows, repeats, strict=True)
            if repeated
        ]
    )
    named = table.find(_SERIES) if values.shape[1] == 1 and bare(values.columns[0]) in VALUE else None
    if named is not None and named in labels:
        parts = {
            unprotect(title): _add_up(table, rows, when, keys.drop(columns=named)).iloc[:, 0]
            for title, rows in values.groupby(pd.Series(table.cells(named)), sort=False)
        }
        tell(file.notes, f"{file.name}: column {table.title(named)} names the series.")
        return pd.DataFrame(parts)
    return _add_up(table, values, when, keys)


def _code(cell: str) -> str:
    number = to_number(cell)
    return cell if number is None else f"{number:.15g}"


def _add_up(table: Table, values: "pd.DataFrame", when: "pd.Series", keys: "pd.DataFrame") -> "pd.DataFrame":
    file = table.file
    for column in keys:
        levels = keys.loc[values.index, column]
        title = bare(table.header[column])
        if title in ("granularite", "granularity") and levels.nunique() > 1:
            where = spell_option(file, "where", {table.title(column): levels.iloc[0]})
            raise InputError(f"{file.name}: counts the same people at several levels. Choose, as in {where}.")
        coded_sexes = title in ("sex", "sexe") and set(levels) >= {"0", "1", "2"}
        if coded_sexes:
            strays = [table.rows[index] for index in levels.index[~levels.isin(["0", "1", "2", "9"])]]
            refuse([f'{table.place(row, column)}: "{row.cells[column]}" is not 0, 1 or 2.' for row in strays])
        if (total := "0" if coded_sexes else _total_level(values, when, levels)) is not None:
            values = values[levels == total]
            tell(
                file.notes,
                f"{file.name}: {table.title(column)} = {total} is the total of the other rows, "
                "so only its rows were used.",
            )
    when = when[values.index]
    sizes = when.value_counts()
    if sizes.max() > 1:
        varying = [c for c in keys if keys.loc[values.index, c].groupby(when).nunique().max() > 1]
        first = table.rows[when.index[0]].cells[varying[0]]
        example = {**file.options.get("where", {}), table.title(varying[0]): first}
        advice = f"To keep one, write {spell_option(file, 'where', example)}."
        if sizes.median() < 2:
            row = table.rows[when.index[when.duplicated()][0]]
            raise InputError(
                f"{table.place(row, table.key)}: {row.cells[table.key]} is on an earlier row too."
            )
        tell(file.notes, f"{file.name}: added up over {', '.join(map(table.title, varying))}. {advice}")
        if sizes.min() < sizes.max():
            tell(
                file.warnings,
                f"{file.name}: the totals add up from {sizes.min()} to {sizes.max()} rows a day, "
                "so some may be incomplete.",
            )
        if (values.fillna(0) % 1).any(axis=None):
            tell(file.warnings, f"{file.name}: fractions were added up, which is wrong for rates. {advice}")
    # A total with a part missing is a gap, not a smaller number.
    return values.groupby(when).sum().mask(values.isna().groupby(when).any())


def _total_level(values: "pd.DataFrame", when: "pd.Series", levels: "pd.Series") -> str | None:
    """The label whose rows already add up the others: by its name, or because the numbers show it."""
    names = list(levels.unique())
    if len(names) < 2:
        return None
    if named := [name for name in names if is_total(name)]:
        return named[0]
    if len(names) < 3:
        return None
    sums = values.abs().groupby([levels.rename("level"), when]).sum()
    largest = sums.sum(axis=1).groupby(level=0).sum().idxmax()
    own = sums.loc[largest]
    rest = sums.drop(index=largest, level=0).groupby(level=1).sum().reindex(own.index, fill_value=0)
    # Totals also count people of unknown sex or age. A code of 0, or none, earns that allowance.
    allowance = 0.1 if words(largest) in ("0", "", "t") else 0.01
    close = (own - rest).abs().sum() <= allowance * own.sum()
    return largest if close[own.sum() > 0].all() and own.any(axis=None) else None
