"""What each column of observations is for: it holds a series, names one, or says whom a row counts."""

import re
from collections.abc import Callable

import numpy as np

from epicontrol.tables.ages.labels import AgeBand, is_age_label, parse_age_band
from epicontrol.tables.cells.sums import Indices
from epicontrol.tables.cells.table import VALUE, DataTable, read_where_option
from epicontrol.tables.cells.text import is_missing, is_number, is_total_label, parse_number, simplify_title
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.limits import check_size
from epicontrol.tables.series import weeks
from epicontrol.tables.series.figures import PublishedSeries
from epicontrol.tables.series.row_times import number_distinct_cells
from epicontrol.tables.series.times import TIME
from epicontrol.tables.series.titles import parse_unit
from epicontrol.tables.series.totals import LabelColumn, StratifiedRows, factorise_code_combinations
from epicontrol.tables.series.withheld import find_withheld_marks
from epicontrol.tables.source import raise_mistakes

NameTest = Callable[[str], bool]
"""Says whether a text names a series that the caller can use."""

SERIES_TITLES = (
    *("series", "variable", "indicator", "indicateur", "quantity", "target", "signal", "outcome"),
    *("metric", "measure", "indikator", "indicador", "indicatore"),
)
_VALUES = (*VALUE, "observation", "observed", "obs value", "metric value", "count", "number", "n")
_MOST_NAMES = 200
_VERY_OLD = 90
"""Bands that reach this age are taken to cover everyone older."""
# Columns with titles such as sex, region or code say whom a row counts, even when they hold numbers.
BREAKDOWN = re.compile(
    r"(code |cl |classe d )?(sexe?|gender|dep|departement|department|reg|region|place|county|district"
    r"|age|age\d+|age group|group|fips|id|code)( code| id)?|.* (id|code)|(id|cod|codice|codigo) .*"
)
_PLACE = re.compile(r"location|facility|jurisdiction|geo|geo value|.* pk")
_CALENDAR = ("year", "annee", "month", "mois", "week", "semaine", "weekday", *TIME)


def sort_columns(
    table: DataTable, release_column: int | None, when: Indices | None, is_known: NameTest
) -> tuple[list[int], list[int], dict[int, tuple[list[str], set[str]]]]:
    """Sort a table's other columns into series and labels. `when` numbers the rows' dates, if any repeat.

    Also return each series' cells, and which of them mark withheld counts. In the table, those become 0.
    """
    name, header = table.file.name, table.bare_header
    others = [c for c in range(len(header)) if c not in (table.key, release_column)]
    others = [c for c in others if any(row.cells[c] for row in table.rows)]
    others = [c for c in others if header[c] not in _CALENDAR and not weeks.is_calendar_title(header[c])]
    chosen_by = [table.find_column([title]) for title in read_where_option(table.file)]
    coded = [
        c for c in others if BREAKDOWN.fullmatch(header[c]) or _PLACE.fullmatch(header[c]) or c in chosen_by
    ]
    marked = {}
    for column in (c for c in others if c not in coded):
        cells = table.list_cells(column)
        marks = set() if table.is_in_per_cent(column) else find_withheld_marks(table.file, cells)
        if marks and not is_known(table.header[column]) and not any(map(is_number, set(cells))):
            marks = set()
        marked[column] = cells, marks
        for row in table.rows if marks else ():
            if row.cells[column] in marks:
                row.cells[column] = "0"
    numeric = table.find_numeric_columns(besides=coded)
    series = [
        c for c in others if c in numeric and not (when is not None and _is_code_column(table, c, when))
    ]
    titles = [table.name_column(c) for c in series]
    raise_mistakes([f"{name}: column {c + 1} has no name." for c in series if not table.header[c]])
    raise_mistakes(
        [f"{name}: has several columns named {t}." for t in dict.fromkeys(titles) if titles.count(t) > 1]
    )
    labels = [c for c in others if c not in series and table.header[c]]
    return series, [c for c in labels if not all(is_missing(row.cells[c]) for row in table.rows)], marked


def _is_code_column(table: DataTable, column: int, date_numbers: Indices) -> bool:
    """Whether a column of numbers holds codes, such as districts', and not a series.

    It does if it stands before the date column, and every date has the same set of values in it.
    """
    if column > table.key:
        return False
    codes, levels = number_distinct_cells(table.list_cells(column))
    pairs = factorise_code_combinations([codes, date_numbers], len(date_numbers)).max() + 1
    return bool(
        len(levels) > 1 and date_numbers.max() > 0 and pairs == len(levels) * (date_numbers.max() + 1)
    )


def number_strata(table: DataTable, columns: list[int]) -> tuple[Indices, list[LabelColumn]]:
    """Number each row's stratum, which is its combination of labels such as region and sex.

    Also return the label columns, each of which gives its label for every stratum.
    """
    levels, names = [], []
    for column in columns:
        codes, cells = number_distinct_cells(table.list_cells(column))
        if any(cell.startswith(("#", "Err")) and not is_missing(cell) for cell in cells):
            table.refuse_errors(column)
        merged, distinct = number_distinct_cells([_normalise_code(cell) for cell in cells])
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


def find_naming_columns(
    table: DataTable, series: list[int], labels: list[int], moments: Indices, is_known: NameTest
) -> tuple[int | None, int | None]:
    """Find the columns of a long table that name each row's series, and the group of it to keep apart.

    `moments` numbers each row's date and release.
    """
    header, chosen = table.bare_header, table.file.options.get("series")
    group = None if chosen is None else table.require_column(str(chosen))
    if group is not None and not (BREAKDOWN.fullmatch(header[group]) or _holds_ages(table, group)):
        return group, None
    has_known_title = any(is_known(table.header[c]) for c in series)
    is_plain = any(header[c] in _VALUES for c in series) and not has_known_title

    def tells_rows_apart(column: int) -> bool:
        others = [number_distinct_cells(table.list_cells(c))[0] for c in labels if c != column]
        return bool(factorise_code_combinations([moments, *others], len(moments)).max() + 1 < len(moments))

    for column in sorted(set(labels) - {group}, key=lambda c: (header[c] not in SERIES_TITLES, c)):
        names = list(set(table.list_cells(column)))
        # A column "state" names places, such as Texas, unless the numbers are merely "value".
        is_titled = header[column] in SERIES_TITLES or (
            header[column] == "state" and [header[c] in VALUE for c in series] == [True]
        )
        # Beside a series that has a name, a column such as "measure" may be only a remark on its rows.
        if len(names) > 1 and is_titled and (is_plain or tells_rows_apart(column)):
            return column, group
        could_name = len(names) <= _MOST_NAMES and (is_titled or not BREAKDOWN.fullmatch(header[column]))
        if could_name and not has_known_title and any(map(is_known, names)):
            return column, group
    return None, group


def _holds_ages(table: DataTable, column: int) -> bool:
    names = {row.cells[column] for row in table.rows[:: len(table.rows) // 500 + 1]}
    return 2 * sum(map(is_age_label, names)) > len(names)


def _span_ages(names: set[str]) -> str | None:
    """The ages from the youngest to the oldest of these bands. A band called a total is everyone."""
    bands = [band for name in names if (band := parse_age_band("0+" if is_total_label(name) else name))]
    if not bands:
        return None
    oldest = max(band.upper for band in bands)
    return str(AgeBand(min(band.lower for band in bands), np.inf if oldest >= _VERY_OLD else oldest))


def list_published_series(
    table: DataTable,
    data: StratifiedRows,
    series: list[int],
    labels: list[int],
    naming: tuple[int | None, int | None],
    is_known: NameTest,
) -> list[PublishedSeries]:
    """List a table's series: one for each column of numbers, and for each name and group in `naming`."""
    file, header, (named, grouped) = table.file, table.bare_header, naming
    titles = [unescape_formula(table.name_column(c)) for c in series]
    keys = [c for c in naming if c is not None]
    units = next((c for c in labels if header[c] in ("unit", "units", "unite")), None)
    ages = next((c for c in labels if c != grouped and _holds_ages(table, c)), None)
    if named is not None:
        file.add_note(f"column {table.name_column(named)} names the series.")
    elif labels and not data.labels:
        file.add_note(f"ignored {', '.join(map(table.name_column, labels))}: not a series.")

    def list_labels(column: int | None, rows: Indices) -> set[str]:
        return set() if column is None else {table.rows[row].cells[column] for row in rows}

    def add_unit(title: str, rows: Indices) -> str:
        """The title with any rate that a column of units gives these rows."""
        if len(found := set(map(parse_unit, list_labels(units, rows)))) > 1 and units is not None:
            label = data.labels[[each.title for each in data.labels].index(table.name_column(units))]
            data.ask_which_rows(
                label, "Figures in different units cannot be added up.", data.stratum[rows[0]]
            )
        return f"{title} ({found.pop()})" if any(found) and not parse_unit(title) else title

    _, firsts = np.unique(data.stratum, return_index=True)
    parts: dict[tuple[str, ...], list[int]] = {}
    for row in firsts.tolist():
        parts.setdefault(tuple(unescape_formula(table.rows[row].cells[c]) for c in keys), []).append(row)
    check_size(file.name, len(parts) * len(titles), "columns")
    plain, found = [column for column, c in enumerate(series) if header[c] in _VALUES], []
    for names, listed in parts.items():
        rows = np.array(listed)
        strata, span = data.stratum[rows] if keys else None, _span_ages(list_labels(ages, rows))
        for column, title in enumerate(titles):
            is_only = len(titles) == 1 and not is_known(title) and (not names or is_known(names[0]))
            shown, groups = title, names
            if named is not None and (plain == [column] or is_only):
                shown, groups = names[0], names[1:]
            shown += f"[{'/'.join(groups)}]" if groups else ""
            shown += f" ({parse_unit(title)})" if parse_unit(title) and not parse_unit(shown) else ""
            shown = add_unit(shown, rows) if keys or len(titles) == 1 else shown
            found.append(PublishedSeries(shown, column, strata, span))
    return found
