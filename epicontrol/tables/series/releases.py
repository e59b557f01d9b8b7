"""The release that each row belongs to, and how far past revisions say that the newest figures will rise."""

import re
from typing import TYPE_CHECKING

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.sums import Array, Indices
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import is_number
from epicontrol.tables.series.dates import looks_like_date
from epicontrol.tables.series.weeks import find_period_column, is_week_label
from epicontrol.tables.source import read_choice_option, spell_option

if TYPE_CHECKING:
    import pandas as pd

_RELEASE = re.compile(
    r"(data |date of )?(as ?of|issued?|released?|version|vintage|revision|publication|published|snapshot)"
    r"( date| on)?|datenstand"
)
_REPORT = re.compile(r"report(ed|ing)? (date|on)|date reported|date of report")
"""Such a column may name a release, or may date the figures themselves."""
_REFERENCE = re.compile(
    r"(date of )?(reference|ref|target end|week ?end(ing)?|(symptom )?onset|event|episode|specimen|sample"
    r"|test|diagnosis|admission|death)( ?date)?"
)
"""Such a column dates the figures, so a column of reports beside it names their release."""
RELEASES_COMPARED = 10
"""How many earlier releases show how figures are revised."""
_OLDEST_REVISED = 56
"""A figure that is more days old than this is taken as final."""
_MEDIAN_DEVIATION = 0.6745
"""The median size of a normal error, in standard deviations."""


def _holds_moments(table: DataTable, column: int) -> bool:
    cells = [row.cells[column] for row in table.rows[:: len(table.rows) // 50 + 1]]
    return all(looks_like_date(cell) or is_week_label(cell) for cell in cells)


def find_release_column(table: DataTable) -> int | None:
    """The column that says when each row was published, or None.

    If that column was taken for the table's key, the key is moved to the column that dates the figures.
    """
    header = table.bare_header
    others = [c for c in range(len(header)) if c != table.key and _holds_moments(table, c)]
    if "release" in table.file.options:
        column: int | None = table.require_column(str(table.file.options["release"]))
    else:
        is_timed = is_number(table.rows[0].cells[table.key]) and not _holds_moments(table, table.key)
        named = [c for c, title in enumerate(header) if _RELEASE.fullmatch(title)]
        named = [c for c in named if c == table.key or c in others or (is_timed and header[c] == "as of")]
        named += [c for c in others if _REPORT.fullmatch(header[c])]
        if _REPORT.fullmatch(header[table.key]) and any(_REFERENCE.fullmatch(header[c]) for c in others):
            named.append(table.key)
        column = named[0] if named else None
    if column != table.key:
        return column
    untaken = [title if c != column else "" for c, title in enumerate(header)]
    key = others[0] if others else find_period_column(untaken)
    if key is None or not (others or _varies_within_a_key(table, key)):
        return None
    table.key = key
    return column


def _varies_within_a_key(table: DataTable, column: int) -> bool:
    """Whether any rows that agree in the key column differ in `column`."""
    keys = table.list_cells(table.key)
    return len(set(zip(keys, table.list_cells(column), strict=True))) > len(set(keys))


def refuse_unnamed_releases(table: DataTable, labels: list[int]) -> None:
    """Refuse to add up rows of one date that differ by a second date, as they may be successive releases."""
    for column in (c for c in labels if _holds_moments(table, c)):
        if _varies_within_a_key(table, column):
            title = table.name_column(column)
            raise InputError(
                f"{table.file.name}: the rows of one date differ in {title}. If that is the release that "
                f"each belongs to, write {spell_option(table.file, 'release', title)}. If the rows are to be "
                'added up, write releases = "added" too.'
            )


def are_releases_added(
    table: DataTable, column: int, figure: Indices, release: Indices, values: Array
) -> bool:
    """Whether each release holds only the counts that are new, rather than the whole figure again.

    `figure` numbers the date and stratum of each row. A title such as `report_date` can mean either, and then
    the counts must show which.
    """
    import pandas as pd

    file, title = table.file, table.name_column(column)
    if option := read_choice_option(file, "releases", ("whole", "added")):
        return bool(option == "added")
    if not _REPORT.fullmatch(table.bare_header[column]):
        return False
    order = np.argsort(release, kind="stable")
    counts = pd.Series(np.nansum(values, axis=1)[order]).groupby(figure[order]).agg(["last", "max", "size"])
    revised = counts[counts["size"] > 1]
    kept = revised["last"].sum() / (revised["max"].sum() or np.inf) if len(revised) else 1.0
    if 0.6 < kept < 0.95:
        raise InputError(
            f"{file.name}: each {title} could give a date's whole figure again, or only add to it. "
            f'Write {spell_option(file, "releases", "whole")}, or releases = "added".'
        )
    return bool(kept <= 0.6)


def accumulate_releases(values: Array, figure: Indices, release: Indices) -> Array:
    """Turn the counts that each release adds to a figure into the whole figure after that release."""
    import pandas as pd

    order = np.argsort(release, kind="stable")
    return pd.DataFrame(values[order], order).groupby(figure[order]).cumsum().sort_index().to_numpy()


def estimate_completeness(history: "pd.DataFrame") -> tuple[Array, Array]:
    """Estimate the share of each figure that the newest release holds, and the error of its logarithm.

    `history` has a row for each day and a column for each release, both labelled in days. This is the chain
    ladder: a figure is expected to rise as those of its age did from one release to the next, and then as
    older ones do. Taking the median of each step ignores a release that restated a whole series.
    """
    days, releases = history.index.to_numpy(float), history.columns.to_numpy(float)
    figures, earlier = history.to_numpy(float), np.arange(len(releases) - 1)
    shares, errors = np.ones(len(days)), np.zeros(len(days))
    reach = np.median(np.diff(days)) / 2 if len(days) > 1 else 0.0
    for row in np.flatnonzero(releases[-1] - days <= _OLDEST_REVISED):
        wanted = days[row] - (releases[-1] - releases[:-1])
        nearest = np.abs(days[:, None] - wanted).argmin(axis=0)
        remaining = np.interp(days[row] - np.diff(releases), days, shares)
        then, final = figures[nearest, earlier], figures[nearest, earlier + 1] / remaining
        usable = (np.abs(days[nearest] - wanted) <= reach) & (nearest < row) & (then >= 0) & (final > 0)
        if not usable.any():
            continue
        then, final = then[usable], final[usable]
        share = float(np.quantile(then / final, 0.5, weights=np.sqrt(final), method="inverted_cdf"))
        shares[row] = min(share or then.sum() / final.sum() or 1.0, 1.0)
        gaps = np.abs(then / shares[row] - final) / np.maximum(then / shares[row], final)
        errors[row] = np.median(gaps) / _MEDIAN_DEVIATION
    return shares, errors
