"""The figures that an agency had published by any release, added up over places, sexes and ages."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.sums import Array, Indices
from epicontrol.tables.series.releases import RELEASES_COMPARED, estimate_completeness
from epicontrol.tables.series.titles import parse_column_title
from epicontrol.tables.series.totals import LabelColumn, Mask, StratifiedRows, without_double_counts
from epicontrol.tables.source import DataFile, join_first_few, spell_option, spell_where_option

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class PublishedSeries:
    """One series of a file: a column of its values, in all the rows or only those of some `strata`."""

    title: str
    column: int
    strata: Indices | None = None
    ages: str | None = None
    """The ages that its rows cover together, such as "65+" or "0+", if a column of the file gives them."""


@dataclass(frozen=True)
class Figures:
    """The figures of one release. `table` and `slack` have a column per series, and share their index."""

    file: DataFile
    table: "pd.DataFrame"
    """Its first column is `date` or `time`, increasing. NaN is a gap."""
    slack: "pd.DataFrame"
    """How far a figure may lie from its value either way, because some of its counts are withheld."""
    histories: "dict[str, pd.DataFrame]"
    """If there are earlier releases, each series in the latest of them: by day, with a column for each."""
    days: "pd.Series | None"
    """The number of days that each row stands for, if the file says."""
    is_unplaced: bool
    """Whether the dates name weeks, without saying if they are the first days or the last."""
    was_moved: bool
    """Whether the file dates each row by the first day of its period, where `table` has the last."""

    def estimate_completeness(self, title: str, of_rises: bool) -> tuple[Array, Array]:
        """For each row, the share of a series' figure that is in so far, and the error of its logarithm.

        With `of_rises`, the series is a running total, and the share is of its rise since the row before.
        """
        if title not in self.histories:
            return np.ones(len(self.table)), np.zeros(len(self.table))
        history = self.histories[title]
        shares, errors = estimate_completeness(history - history.ffill().shift() if of_rises else history)
        rows = self.slack.index.get_indexer(self.table.index)
        return shares[rows], errors[rows]

    def with_own_messages(self) -> "Figures":
        """A copy whose file collects further notes and warnings without sharing them."""
        return replace(self, file=_copy_messages(self.file))

    def keep_rows(self, kept: Any) -> "Figures":
        return replace(self, table=self.table[kept])


@dataclass(frozen=True)
class PublishedFigures:
    """Every row of a file of observations, in all its releases.

    `rows.when` indexes `times`, and `release` gives the index in `releases` of each row.
    """

    rows: StratifiedRows
    slack: Array
    series: list[PublishedSeries]
    times: "pd.Index"
    release: Indices
    releases: "pd.Index | None" = None
    days: "pd.Series | None" = None
    """The number of days that the rows of each of `times` stand for, if the file says."""
    is_dated_by_first_day: bool = False
    is_unplaced: bool = False
    was_moved: bool = False

    def with_last_days(self) -> "PublishedFigures":
        """A copy in which rows that are dated by the first day of their period are dated by the last."""
        import pandas as pd

        if not self.is_dated_by_first_day or self.days is None:
            return self
        self.rows.file.add_note(
            "each row is dated by the first day of its period, and was moved to the last."
        )
        times = (self.times + pd.to_timedelta(self.days.to_numpy() - 1, "D")).rename("date")
        return replace(self, times=times, is_dated_by_first_day=False, was_moved=True)

    def keep_first_releases(self, count: int) -> "PublishedFigures":
        """A copy with only the rows of the oldest `count` releases."""
        kept, rows = self.release < count, self.rows
        return replace(
            self,
            rows=replace(rows, stratum=rows.stratum[kept], when=rows.when[kept], values=rows.values[kept]),
            slack=self.slack[kept],
            release=self.release[kept],
            releases=None if self.releases is None else self.releases[:count],
        )

    @cached_property
    def _replaced_in(self) -> Indices:
        """For each row, the index of the next release that gives its figure again, or one past the last."""
        figure = self.rows.stratum * len(self.times) + self.rows.when
        order, later = np.lexsort((self.release, figure)), np.full(len(figure), self.release.max() + 1)
        again = np.flatnonzero(np.diff(figure[order]) == 0)
        later[order[again]] = self.release[order[again + 1]]
        return later

    def _mark_rows_in_force(self, release: int) -> Mask:
        if self.releases is None:
            return np.ones(len(self.release), bool)
        return (self.release <= release) & (release < self._replaced_in)

    def find_newest_time(self, release: int) -> Any:
        """The date or time of the newest figure that this release, or an earlier one, gave. None if none."""
        known = self._mark_rows_in_force(release) & ~np.isnan(self.rows.values).all(axis=1)
        return self.times[self.rows.when[known].max()] if known.any() else None

    def select_release(self, release: int | None = None) -> Figures:
        """The figures as they stood after the release with this index, by default the newest.

        Nothing in a later release bears on them.
        """
        import pandas as pd

        # A release that is chosen gets a file of its own, so that it reports only what is true of itself.
        file = self.rows.file if release is None else _copy_messages(self.rows.file)
        release = int(self.release.max()) if release is None else release
        if self.releases is not None:
            file.add_note(f"the figures are those of the release of {format_moment(self.releases[release])}.")
        live = self._mark_rows_in_force(release)
        strata: dict[str, Indices] = {}
        for series in self.series:
            if series.title not in strata:
                strata |= self._choose_strata(file, live, series)

        def add_up(values: Array, series: PublishedSeries, rows: Mask) -> "pd.Series":
            # A date's sum with one part missing is unknown, not smaller, so a NaN in any row makes it NaN.
            rows = rows & np.isin(self.rows.stratum, strata[series.title])
            dates = np.flatnonzero(np.bincount(self.rows.when[rows]))
            return pd.Series(np.bincount(self.rows.when[rows], values[rows, series.column])[dates], dates)

        table, slack = (
            pd.DataFrame({each.title: add_up(values, each, live) for each in self.series}, dtype=float)
            for values in (self.rows.values, self.slack)
        )
        histories = {}
        compared = range(max(release - RELEASES_COMPARED, 0), release + 1)
        if self.releases is not None and release:
            for series in self.series:
                history = pd.DataFrame(
                    {
                        each: add_up(self.rows.values, series, self._mark_rows_in_force(each))
                        for each in compared
                    },
                    index=table.index,
                )
                history = history.set_axis(_count_days(self.times[table.index]))
                histories[series.title] = history.set_axis(_count_days(self.releases[list(compared)]), axis=1)
        if self.times.name in table.columns:
            raise InputError(f"{file.name}: has a series named {self.times.name}. Rename it.")
        table.insert(0, str(self.times.name), self.times[table.index])
        return Figures(file, table, slack.fillna(0.0), histories, self.days, self.is_unplaced, self.was_moved)

    def _choose_strata(self, file: DataFile, live: Mask, series: PublishedSeries) -> dict[str, Indices]:
        """Choose the strata to add up so that nobody counts twice, for all the series in these rows."""
        rows = live if series.strata is None else live & np.isin(self.rows.stratum, series.strata)
        # A withheld count is no evidence of whether a row is the total of others.
        values = np.where(self.slack > 0, np.nan, self.rows.values)[rows]
        data = StratifiedRows(file, self.rows.labels, self.rows.stratum[rows], self.rows.when[rows], values)
        together = [each for each in self.series if each.strata is series.strata]
        labels: list[LabelColumn] = []
        if len(data.strata) > 1:
            dates = len(np.unique(data.when))
            data, labels = without_double_counts(data)
            if lost := dates - len(np.unique(data.when)):
                file.add_warning(f"left out {lost} {self.times.name}s that have no total.")
        if not labels:
            return {each.title: data.strata for each in together}
        rates = _find_rates(data, labels[0], together)
        _report_sums(
            replace(data, values=data.values[:, [each.column for each in together if each not in rates]]),
            labels,
        )
        return {each.title: data.strata[:0] if each in rates else data.strata for each in together}


def _copy_messages(file: DataFile) -> DataFile:
    return replace(file, notes=[*file.notes], warnings=[*file.warnings])


def format_moment(moment: Any) -> str:
    return f"{moment:%Y-%m-%d}" if hasattr(moment, "year") else f"time {moment:g}"


def _count_days(moments: "pd.Index") -> Array:
    """Dates as numbers of days. Times stay as they are."""
    values = moments.to_numpy()
    return np.asarray(values.astype("datetime64[D]") if values.dtype.kind == "M" else values).astype(float)


def _find_rates(
    data: StratifiedRows, label: LabelColumn, series: list[PublishedSeries]
) -> list[PublishedSeries]:
    """Find the rates, which are left empty when rows are added up. Refuse a file that has nothing else."""
    titles = [parse_column_title(each.title) for each in series]
    rates = [
        each
        for each, title in zip(series, titles, strict=True)
        if title.unit.startswith("per")
        or (title.is_rate and len(series) > 1 and (np.nan_to_num(data.values[:, each.column]) % 1).any())
    ]
    if len(rates) == len(series):
        apart = f" Or keep them apart, with {spell_option(data.file, 'series', label.title)}."
        data.ask_which_rows(
            label, f"{rates[0].title} is a rate, so it cannot be added up.", data.strata[0], apart
        )
    if rates:
        data.file.add_note(
            f"left {join_first_few(each.title for each in rates)} empty, as rates cannot be added up."
        )
    return rates


def _report_sums(data: StratifiedRows, labels: list[LabelColumn]) -> None:
    """Note the labels that are summed over, and warn of doubtful sums."""
    file, sizes, first, strata = data.file, np.bincount(data.when), labels[0], data.strata
    advice = f"To keep one, write {spell_where_option(file, first.title, first.name_stratum(strata[0]))}."
    over = ", ".join(f"{label.title} ({join_first_few(label.list_names(strata), 3)})" for label in labels)
    file.add_note(f"added up over {over}. {advice}")
    if (fewest := sizes[sizes > 0].min()) < sizes.max():
        file.add_warning(
            f"the totals add up from {fewest} to {sizes.max()} rows a day, so some may be incomplete."
        )
    if (np.nan_to_num(data.values) % 1).any():
        file.add_warning(f"fractions were added up, which is wrong for rates. {advice}")
