"""What each column of observations is for: it holds a series, names one, or says whom a row counts."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.tables.cells.sums import Indices
from epicontrol.tables.cells.table import VALUE, DataTable, read_where_option
from epicontrol.tables.cells.text import is_missing, is_number, parse_number, simplify_title
from epicontrol.tables.export import unescape_formula
from epicontrol.tables.limits import check_size
from epicontrol.tables.series import weeks
from epicontrol.tables.series.figures import PublishedSeries
from epicontrol.tables.series.row_times import (
    number_distinct_cells,
)
from epicontrol.tables.series.times import (
    TIME,
)
from epicontrol.tables.series.titles import parse_unit
from epicontrol.tables.series.totals import (
    LabelColumn,
    StratifiedRows,
    factorise_code_combinations,
)
from epicontrol.tables.series.withheld import find_withheld_marks
from epicontrol.tables.source import raise_mistakes

if TYPE_CHECKING:
    pass

NameTest = Callable[[str], bool]
"""Says whether a text names a series that the caller can use."""

SERIES_TITLES = (
    *("series", "variable", "indicator", "indicateur", "quantity", "target", "signal", "outcome"),
    *("metric", "measure", "indikator", "indicador", "indicatore"),
)
_VALUES = (*VALUE, "observation", "observed", "obs value", "metric value", "count", "number", "n")
_MOST_NAMES = 200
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


def list_series(
    table: DataTable, data: StratifiedRows, series: list[int], labels: list[int], is_known: NameTest
) -> list[PublishedSeries]:
    """List a table's series: one for each column of numbers, or for each name in a column that names them."""
    file, header = table.file, table.bare_header
    titles = [unescape_formula(table.name_column(c)) for c in series]
    named = _find_naming_column(table, labels, titles, is_known)
    units = next((c for c in labels if header[c] in ("unit", "units", "unite")), None)

    def add_unit(title: str, rows: Indices) -> str:
        """The title with any rate that a column of units gives these rows."""
        stated = set() if units is None else {table.rows[row].cells[units] for row in rows}
        if len(found := set(map(parse_unit, stated))) > 1 and units is not None:
            label = data.labels[[each.title for each in data.labels].index(table.name_column(units))]
            data.ask_which_rows(
                label, "Figures in different units cannot be added up.", data.stratum[rows[0]]
            )
        return f"{title} ({found.pop()})" if any(found) and not parse_unit(title) else title

    if named is None:
        if labels and not data.labels:
            file.add_note(f"ignored {', '.join(map(table.name_column, labels))}: not a series.")
        everywhere = np.unique(data.stratum, return_index=True)[1]
        return [
            PublishedSeries(add_unit(title, everywhere) if len(titles) == 1 else title, column)
            for column, title in enumerate(titles)
        ]
    file.add_note(f"column {table.name_column(named)} names the series.")
    codes, names = number_distinct_cells(table.list_cells(named))
    check_size(file.name, len(names) * len(titles), "columns")
    plain = [column for column, c in enumerate(series) if header[c] in _VALUES]
    found = []
    for code, name in enumerate(map(unescape_formula, names)):
        rows = np.flatnonzero(codes == code)
        strata, firsts = np.unique(data.stratum[rows], return_index=True)
        for column, title in enumerate(titles):
            if plain == [column] or (len(titles) == 1 and not is_known(title) and is_known(name)):
                shown = f"{name} ({parse_unit(title)})" if parse_unit(title) else name
            else:
                shown = f"{title}[{name}]"
            found.append(PublishedSeries(add_unit(shown, rows[firsts]), column, strata))
    return found


def _find_naming_column(
    table: DataTable, labels: list[int], titles: list[str], is_known: NameTest
) -> int | None:
    """The column of a long table that says which series each row belongs to, or None."""
    if "series" in table.file.options:
        return table.require_column(str(table.file.options["series"]))
    header, is_plain = table.bare_header, len(titles) == 1 and simplify_title(titles[0]) in VALUE
    for column in sorted(labels, key=lambda c: header[c] not in SERIES_TITLES):
        names = list(set(table.list_cells(column)))
        # A column "state" names places, such as Texas, unless the numbers are merely "value".
        is_titled = header[column] in SERIES_TITLES or (header[column] == "state" and is_plain)
        if len(names) > 1 and is_titled:
            return column
        could_name = len(names) <= _MOST_NAMES and (is_titled or not BREAKDOWN.fullmatch(header[column]))
        if could_name and not any(map(is_known, titles)) and any(map(is_known, names)):
            return column
    return None
