"""Add up observations by place, sex or age, without adding a total to its own parts.

A label column says whom a row counts, such as its region or sex. A stratum is one combination of labels, such
as women in Ain, and has a row for each date.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from epicontrol.errors import InputError
from epicontrol.tables.ages.labels import (
    OverlapMistake,
    find_finest_bands,
    is_age_label,
    parse_age_band,
    parse_age_bands,
)
from epicontrol.tables.ages.sexes import SEX, parse_sex
from epicontrol.tables.cells.sums import (
    Array,
    Indices,
    find_sum_rows,
    has_three_distinct_values,
    is_proven_total,
    is_sum_of_parts,
    measure_sum_error,
)
from epicontrol.tables.cells.table import read_totals_option
from epicontrol.tables.cells.text import (
    is_total_label,
    is_total_word_also_a_place,
    reduce_to_words,
    simplify_title,
)
from epicontrol.tables.source import (
    DataFile,
    add_message_once,
    join_first_few,
    spell_option,
    spell_where_option,
)

Mask = NDArray[np.bool_]

# The search for rows of totals compares at most this many numbers, on at most this many dates, for speed.
_SAMPLE, _SAMPLE_DATES = 2_000_000, 60
# A row that is called a total is confirmed as one if the other rows add up to within this share of it.
_NEAR = 0.02
_OR_LIST = " Or list the labels that are totals, if there are any, as in totals = []."
_BY_CHANCE = "they add up to it, or nearly, but these figures could agree by chance"


@dataclass(frozen=True)
class LabelColumn:
    """A column of observations that says whom each row counts, such as its region or sex.

    `level` gives an index into `names` for each stratum, that is, for each combination of all the labels.
    """

    title: str
    names: list[str]
    level: Indices

    def name_stratum(self, stratum: int) -> str:
        """This column's label for one stratum (a combination of labels, such as women in Ain)."""
        return self.names[self.level[stratum]]

    def list_names(self, strata: Indices) -> list[str]:
        """The distinct labels that this column has among these strata (combinations of labels)."""
        return [self.names[level] for level in dict.fromkeys(self.level[strata].tolist())]


@dataclass(frozen=True)
class StratifiedRows:
    """Observations that are broken down by labels such as place, sex or age.

    `values` has a row for each observation and a column for each series. For row i, `when[i]` is the index of
    its date, and `stratum[i]` is the index of its combination of labels, such as women in Ain.
    """

    file: DataFile
    labels: list[LabelColumn]
    stratum: Indices
    when: Indices
    values: Array

    @cached_property
    def strata(self) -> Indices:
        """The numbers of the strata (combinations of labels) that still have rows."""
        return np.flatnonzero(np.bincount(self.stratum))

    def keep_strata(self, strata: Indices) -> "StratifiedRows":
        """A copy with only the rows of these strata (combinations of labels)."""
        if len(strata) == len(self.strata):
            return self
        rows = np.isin(self.stratum, strata)
        return replace(self, stratum=self.stratum[rows], when=self.when[rows], values=self.values[rows])

    def group_strata(self, labels: list[LabelColumn]) -> Indices:
        """Give each stratum a group number, shared by the strata that have the same labels in these columns.

        For example, grouping by region puts men in Ain and women in Ain in one group.
        """
        return factorise_code_combinations([label.level for label in labels], len(self.labels[0].level))

    def ask_which_rows(
        self, label: LabelColumn, cause: str, stratum: int, further_advice: str = ""
    ) -> NoReturn:
        """Raise an `InputError` that asks the user to choose rows by this label column, with an example."""
        names = join_first_few(label.list_names(self.strata))
        option = spell_where_option(self.file, label.title, label.name_stratum(stratum))
        raise InputError(
            f"{self.file.name}: column {label.title} has {names}. {cause} "
            f"Choose the rows to use, as in {option}.{further_advice}"
        )


def factorise_code_combinations(codes: list[Indices], size: int) -> Indices:
    """Number the distinct combinations of these arrays of codes, in the order of their first appearance."""
    import pandas as pd

    numbers = np.zeros(size, dtype=np.intp)
    for code in codes:
        numbers = pd.factorize(numbers * (code.max() + 1) + code)[0]
    return numbers


def without_double_counts(data: StratifiedRows) -> tuple[StratifiedRows, list[LabelColumn]]:
    """Drop rows so that everyone is counted once: either a total or its parts is kept, but never both.

    Return the remaining rows, and the label columns (such as region or sex) that the caller must sum over.
    """
    if len(data.strata) > 1:
        for label in data.labels:
            if (
                simplify_title(label.title) in ("granularite", "granularity")
                and len(label.list_names(data.strata)) > 1
            ):
                data.ask_which_rows(label, "These count the same people at several levels.", data.strata[0])
        data = _without_declared_totals(data)
        data = _keep_named_totals(data, _find_identifying_labels(data))
        for label in _find_identifying_labels(data):
            data = _without_overlapping_ages(data, label)
        if _should_detect_total_rows(data):
            data = _keep_coarsest_tier(data)
        labels = _find_identifying_labels(data)
        for label in labels:
            if len(labels) > 1 and _is_crossed_with_other_labels(data, label, labels):
                data = _drop_double_counts_by_sums(data, [label])
        left = _find_identifying_labels(data)
        if left and (len(labels) == 1 or not _are_all_labels_crossed(data, left)):
            data = _drop_double_counts_by_sums(data, left)
        _warn_of_added_totals(data)
    return data, _find_identifying_labels(data)


def _should_detect_total_rows(data: StratifiedRows, *labels: LabelColumn) -> bool:
    """Whether to detect rows of totals automatically in these label columns.

    Not if the user has listed the totals in the file's option `totals`, unless the columns given all hold
    sexes or ages.
    """
    if "totals" not in data.file.options:
        return True
    return bool(labels) and all(_is_sex_or_age(label) for label in labels)


def _is_sex_or_age(label: LabelColumn) -> bool:
    """Whether a label column holds sexes or ages. In such a column, a label such as All is surely a total."""
    title = set(simplify_title(label.title).split())
    sexes = {"men", "women"} <= set(map(parse_sex, label.names[:10]))
    ages = 2 * sum(map(is_age_label, label.names)) >= len(label.names)
    return sexes or ages or any(word in SEX or re.fullmatch(r"ages?\d*", word) for word in title)


def _without_declared_totals(data: StratifiedRows) -> StratifiedRows:
    """Leave out the rows whose labels the file's option `totals` lists."""
    totals = read_totals_option(data.file, [name for label in data.labels for name in label.names])
    if not totals:
        return data
    kept = [
        stratum
        for stratum in data.strata
        if not any(label.name_stratum(stratum) in totals for label in data.labels)
    ]
    if not kept:
        raise InputError(f"{data.file.name}: option totals leaves no rows to add up.")
    data.file.add_note(f"left out {join_first_few(sorted(totals))}, as the option totals says.")
    return data.keep_strata(np.array(kept))


def _warn_of_added_totals(data: StratifiedRows) -> None:
    """Warn of each label that is called a total but is about to be added to the other rows."""
    for label in _find_identifying_labels(data):
        for name in label.list_names(data.strata):
            if (
                is_total_label(name)
                and not is_total_word_also_a_place(name)
                and _should_detect_total_rows(data)
            ):
                data.file.add_warning(
                    f"{label.title} = {name} is called a total, but the other rows do not "
                    f"add up to it, so it was added to them. {_explain_total_row_options(data, label, name)}"
                )


def _find_identifying_labels(data: StratifiedRows) -> list[LabelColumn]:
    """Find the label columns that are needed to tell apart the rows of one date, dropping redundant ones.

    Of two columns that say the same, such as a region's code and its name, the name is kept.
    """
    strata = data.strata
    rows = np.bincount(data.stratum)[strata]

    def rank_column_for_dropping(label: LabelColumn) -> tuple[bool, int, float]:
        """A sort key for the order in which to try dropping label columns.

        First come those whose labels are mostly on one row each (free-text remarks), then those with fewer
        distinct labels, then those with fewer lower-case letters (codes rather than names).
        """
        names = label.list_names(strata)
        repeated = np.median(np.bincount(label.level[strata], rows)[np.unique(label.level[strata])]) > 1
        return bool(repeated), len(names), float(np.mean([sum(map(str.islower, name)) for name in names]))

    kept = sorted(
        (label for label in data.labels if len(label.list_names(strata)) > 1), key=rank_column_for_dropping
    )
    for label in list(kept):
        others = [other for other in kept if other is not label]
        groups = data.group_strata(others)
        count = len(np.unique(groups[strata]))
        if count == len(strata) or (
            count * (data.when.max() + 1) >= len(data.stratum)
            and factorise_code_combinations([groups[data.stratum], data.when], len(data.stratum)).max() + 1
            == len(data.stratum)
        ):
            kept = others
    return [label for label in data.labels if any(label is other for other in kept)]


def _is_crossed_with_other_labels(
    data: StratifiedRows, label: LabelColumn, labels: list[LabelColumn]
) -> bool:
    """Whether the column `label` is crossed with the other label columns, rather than nested with them.

    Sex is crossed with place, as each sex has rows for every place. Region is not crossed with district, as a
    region has only its own districts. Only the label with the largest sum of values is tested.
    """
    strata, others = data.strata, data.group_strata([other for other in labels if other is not label])
    sizes = np.bincount(label.level[data.stratum], np.nansum(np.abs(data.values), axis=1))
    return set(others[strata[label.level[strata] == sizes.argmax()]]) == set(others[strata])


def _are_all_labels_crossed(data: StratifiedRows, labels: list[LabelColumn]) -> bool:
    """Whether there are several label columns, and each is crossed with the others.

    Sex and place are crossed, as each sex has rows for every place. Region and district are not.
    """
    return len(labels) > 1 and all(_is_crossed_with_other_labels(data, label, labels) for label in labels)


def _report_using_only_total_rows(
    data: StratifiedRows, label: LabelColumn, name: str, doubt: str = ""
) -> None:
    """Tell the user that only the rows of the total `name` were used: in a warning if there is a `doubt`."""
    file = data.file
    if doubt:
        file.add_warning(
            f"{label.title} = {name} was taken for the total of the other rows, and only its "
            f"rows were used: {doubt}. {_explain_total_row_options(data, label, name)}"
        )
    else:
        file.add_note(f"{label.title} = {name} is the total of the other rows, so only its rows were used.")


def _explain_total_row_options(data: StratifiedRows, label: LabelColumn, name: str) -> str:
    """The advice that ends a warning: how to use only the rows labelled `name`, or how to add up all rows."""
    return (
        f"If it is the total, write {spell_where_option(data.file, label.title, name)}; to add up every row, "
        f"{spell_option(data.file, 'totals', [])}."
    )


def _mask_strata_labelled_total(data: StratifiedRows, label: LabelColumn) -> Mask:
    """A mask of the strata (combinations of labels) whose label in this column means a total, such as All.

    The word may instead be in a matching column, as when the region code 00 has the region name Total.
    """
    strata = data.strata
    for column in [label, *data.labels]:
        names = column.list_names(strata)
        totals = [name for name in names if is_total_label(name) or str(parse_age_band(name)) == "0+"]
        totals = [name for name in totals if not is_total_word_also_a_place(name)]
        if simplify_title(column.title) in ("sex", "sexe") and set(names) >= {"0", "1", "2"}:
            totals = ["0"]
        if len(totals) == 1:
            marked = column.level == column.names.index(totals[0])
            level = label.level[strata[marked[strata]][0]]
            if (marked == (label.level == level))[strata].all():
                return marked
    return np.zeros(len(label.level), dtype=bool)


def _check_named_total(
    data: StratifiedRows, label: LabelColumn, labels: list[LabelColumn]
) -> tuple[Mask, str]:
    """Check whether the rows labelled as a total in the column `label` match the sum of the other rows.

    Return a mask of the strata accepted as totals, and the reason for any doubt, or "". If the labelled rows
    hold whole numbers and fall short of the others' sum, the mask is all false: the label is then ignored,
    and totals are looked for later from the numbers.
    """
    marked, strata = _mask_strata_labelled_total(data, label), data.strata
    if not marked[strata].any() or _is_sex_or_age(label):
        return marked, ""
    if not _should_detect_total_rows(data):
        return np.zeros_like(marked), ""
    groups = data.group_strata([other for other in labels if other is not label])
    groups = _split_groups_to_match_totals(data, strata, marked[strata], groups)
    shared = np.intersect1d(groups[strata[marked[strata]]], groups[strata[~marked[strata]]])
    compared = data.keep_strata(strata[np.isin(groups[strata], shared)]) if len(shared) else data
    series = _sum_groups_on_sample_dates(compared, marked[compared.stratum].astype(np.intp))
    pairs = [(total[total > 0], others[total > 0]) for others, total in series if total.any()]
    if not series.any() or any(measure_sum_error(total, others[None]) <= _NEAR for total, others in pairs):
        return marked, ""
    # Fractional values may be rates, which do not add up, so they neither confirm nor refute a Total row.
    if (series % 1).any() or any(total.sum() > others.sum() for total, others in pairs):
        return marked, "it is called a total, but they do not add up to it"
    return np.zeros_like(marked), ""


def _keep_named_totals(data: StratifiedRows, labels: list[LabelColumn]) -> StratifiedRows:
    """Keep the rows that are called a total, such as All, and leave out the rows that they include."""
    if not labels:
        return data
    weighed = [_check_named_total(data, label, labels) for label in labels]
    marks = np.array([marked for marked, _ in weighed]).T
    strata = data.strata
    for pattern in np.unique(marks[strata], axis=0):
        if pattern.any():
            groups = data.group_strata(
                [label for label, mark in zip(labels, pattern, strict=True) if not mark]
            )
            totals = (marks[strata] == pattern).all(axis=1)
            groups = _split_groups_to_match_totals(data, strata, totals, groups)
            strata = strata[totals | ~np.isin(groups[strata], groups[strata[totals]])]
    # A file may have both "all sexes" rows for each place and "all places" rows for each sex. Each set counts
    # everyone, so keep only one of them.
    for one, other in combinations(marks.T, 2):
        if (one & ~other)[strata].any() and (other & ~one)[strata].any():
            strata = strata[one[strata]]
    for label, (mark, doubt) in zip(labels, weighed, strict=True):
        if mark[strata].any():
            _report_using_only_total_rows(data, label, label.name_stratum(strata[mark[strata]][0]), doubt)
    return data.keep_strata(strata)


def _split_groups_to_match_totals(
    data: StratifiedRows, strata: Indices, totals: Mask, groups: Indices
) -> Indices:
    """Work out which rows each total covers, by splitting `groups` on one more label column if need be.

    For example, a row Total may cover only the regions of its own country, and not every region in the file.
    `groups` gives each stratum's group number, and the mask `totals` marks which of `strata` are totals.
    Return the first split that makes the totals match their groups' sums, or `groups` unchanged if they
    already match or no split helps.
    """
    sizes = np.bincount(data.stratum, np.nansum(np.abs(data.values), axis=1))[strata]

    def measure_gap_from_totals(groups: Indices) -> float:
        """How far the rows of totals are from the sum of the other rows in their groups."""
        covered = ~totals & np.isin(groups[strata], groups[strata[totals]])
        return abs(sizes[totals].sum() - sizes[covered].sum())

    narrower = [factorise_code_combinations([groups, label.level], len(groups)) for label in data.labels]
    fitting = [
        grouping
        for grouping in narrower
        if measure_gap_from_totals(grouping) <= 1e-3 * sizes[totals].sum() < measure_gap_from_totals(groups)
    ]
    return next(iter(fitting), groups)


def _without_overlapping_ages(data: StratifiedRows, label: LabelColumn) -> StratifiedRows:
    """Where a label column's age bands overlap, keep the rows of bands that cover each age once."""
    strata = data.strata
    names = label.list_names(strata)
    bands = {name: band for name in names if (band := parse_age_band(name))}
    if 2 * sum(map(is_age_label, names)) <= len(names):
        return data
    try:
        parse_age_bands(list(bands), "")
    except InputError as error:
        overlap = any(isinstance(mistake, OverlapMistake) for mistake in error.args)
        if not overlap or len(set(bands.values())) < len(bands):
            return data
        cover = find_finest_bands(list(bands.values()))
        if cover is None:
            data.ask_which_rows(label, "These ages overlap, so they cannot be added up.", strata[0])
        spare = [name for name, band in bands.items() if band not in cover]
        data.file.add_note(f"left out {label.title} = {join_first_few(spare)}: other ages cover it.")
        return data.keep_strata(strata[[label.name_stratum(stratum) not in spare for stratum in strata]])
    return data


def _sum_groups_on_sample_dates(data: StratifiedRows, groups: Indices) -> Array:
    """Sum the observations by group on a sample of dates, for testing whether one group is a total of others.

    `groups` gives each row's group number, from 0. The result is indexed by series, group and date.
    """
    count, values = groups.max() + 1, np.abs(np.nan_to_num(data.values))
    dates = np.flatnonzero(np.bincount(data.when))
    size = int(np.clip(_SAMPLE // (count * min(values.shape[1], 8)), 1, min(_SAMPLE_DATES, len(dates))))
    position = np.full(dates[-1] + 1, -1)
    position[dates[np.linspace(len(dates) - 1, 0, size).astype(int)]] = np.arange(size)
    rows = position[data.when] >= 0
    cells = groups[rows] * size + position[data.when[rows]]
    series = [np.bincount(cells, counts, count * size).reshape(count, size) for counts in values[rows].T[:40]]
    # On a date when some row's value is missing, the other rows cannot add up to the total. So zero that date
    # in the series, unless more than half of its dates would be lost.
    whole = [np.bincount(cells % size, gaps, size) == 0 for gaps in np.isnan(data.values[rows]).T[:40]]
    series = [
        counts * kept if kept.mean() >= 0.5 else counts for counts, kept in zip(series, whole, strict=True)
    ]
    series = [counts for counts in series if counts.any() and np.isfinite(counts.sum())]
    series = series or [np.zeros((count, size))]
    # Rates, codes and coordinates do not add up, so totals are best recognised in series of whole numbers
    # that change over time.
    changing = [
        counts for counts in series if (counts.max(axis=1, keepdims=True) != counts)[counts > 0].any()
    ]
    changing = changing or series
    integers = [counts for counts in changing if not (counts % 1).any()]
    return np.array((integers or changing)[:8])


def _keep_coarsest_tier(data: StratifiedRows) -> StratifiedRows:
    """If the file counts everyone at several levels, such as country and region, keep only the coarsest.

    This needs a label column that names each row's level, and two levels whose rows have the same sum.
    """
    for label in data.labels:
        strata = data.strata
        levels, sizes = np.unique(label.level[strata], return_counts=True)
        if not 1 < len(levels) <= 10 or len(set(sizes)) < len(sizes):
            continue
        totals = _sum_groups_on_sample_dates(data, np.searchsorted(levels, label.level[data.stratum]))
        for one, other in combinations(np.argsort(sizes), 2):
            same = [
                measure_sum_error(counts[one], counts[[other]]) < 1e-3
                for counts in totals
                if counts[one].sum() > 100
            ]
            if same and all(same):
                coarsest = strata[label.level[strata] == levels[one]]
                errors = (
                    measure_sum_error(counts[one], counts[[counts.sum(axis=1).argmax()]]) for counts in totals
                )
                if any(error > 0.01 for error in errors):
                    data.ask_which_rows(label, "Some of these count the same people.", coarsest[0], _OR_LIST)
                proven = any(has_three_distinct_values(counts[one]) for counts in totals)
                _report_using_only_total_rows(
                    data, label, label.name_stratum(coarsest[0]), "" if proven else _BY_CHANCE
                )
                return data.keep_strata(coarsest)
    return data


def _drop_double_counts_by_sums(data: StratifiedRows, labels: list[LabelColumn]) -> StratifiedRows:
    """Detect totals from the numbers, as rows that are sums of others, and drop rows that count people twice.

    Rows are compared after grouping by the columns `labels`. If there is a grand total, only it is kept.
    Otherwise any subtotals are dropped. A doubtful case gives a warning or an error.
    """
    strata = data.strata
    groups = np.zeros(len(labels[0].level), dtype=np.intp)
    groups[strata] = factorise_code_combinations([label.level[strata] for label in labels], len(strata))
    first = strata[np.unique(groups[strata], return_index=True)[1]]
    if len(first) < 3 or not _should_detect_total_rows(data, *labels):
        return data
    label = max(labels, key=lambda column: len(column.list_names(strata)))
    series = _sum_groups_on_sample_dates(data, groups[data.stratum])
    rows = np.hstack(list(series))
    top = int(rows.sum(axis=1).argmax())
    if not rows.any():
        return data
    name, rest = label.name_stratum(first[top]), np.delete(rows, top, axis=0)

    def keep_only_grand_total(proven: bool) -> StratifiedRows:
        """Keep only the grand total's rows, and add a note, or a warning if the match may be chance."""
        _report_using_only_total_rows(
            data, label, name, "" if proven or _is_sex_or_age(label) else _BY_CHANCE
        )
        return data.keep_strata(strata[groups[strata] == top])

    # A total may include people of unknown sex or age who are in no other row. So a row labelled like a total
    # (Total, T, 0 or blank) may differ from the others' sum by 10%, and any other by only 1%.
    may_be_place = is_total_word_also_a_place(name) and not _is_sex_or_age(label)
    called_so = reduce_to_words(name) in ("0", "", "t") or (is_total_label(name) and not may_be_place)
    allowance = 0.1 if called_so else 0.01
    errors = np.array([measure_sum_error(counts[top], np.delete(counts, top, axis=0)) for counts in series])
    tiers = round(rest.sum() / rows[top].sum())
    if (errors <= allowance).all() or any(_check_total_in_each_series(series, top, tiers, is_sum_of_parts)):
        borne_out = called_so and bool((errors <= _NEAR).any())
        return keep_only_grand_total(
            borne_out or any(_check_total_in_each_series(series, top, tiers, is_proven_total))
        )
    if sums := find_sum_rows(rows):
        leaves = _find_non_total_rows(rows, sums)
        if measure_sum_error(rows[top], rows[leaves]) <= allowance:
            return keep_only_grand_total(
                has_three_distinct_values(rows[top]) and measure_sum_error(rows[top], rows[leaves]) <= _NEAR
            )
        parts = np.concatenate(list(sums.values()))
        widest = [row for row in sums if row not in parts]
        if measure_sum_error(rows[leaves].sum(axis=0), rows[widest]) > 1e-3:
            data.ask_which_rows(
                label,
                f"{label.name_stratum(first[next(iter(sums))])} is the sum of some others.",
                first[top],
                _OR_LIST,
            )
        subtotals = join_first_few(label.name_stratum(first[row]) for row in sums)
        said = f"{data.file.name}: left out {label.title} = {subtotals}: sums of other rows."
        if all(has_three_distinct_values(rows[row]) for row in sums):
            add_message_once(data.file.notes, said)
        else:
            option = spell_option(data.file, "totals", [])
            add_message_once(
                data.file.warnings,
                f"{said} So few figures could agree by chance. To keep them, write {option}.",
            )
        return data.keep_strata(strata[np.isin(groups[strata], leaves)])
    above = (rows[top] >= rest.sum(axis=0)).all()
    # The largest row may be an exact total of rows that count everyone more than once (by region and again by
    # district), with counts too small to rule out chance. The user is then asked to choose.
    exact = (
        tiers > 1
        and measure_sum_error(rows[top], rest / tiers) < 1e-9
        and is_sum_of_parts(rows[top], rest / tiers, 0.01)
    )
    if len(rest) > 2 and (exact or (above and (errors <= 0.1).all())):
        data.ask_which_rows(label, f"{name} may be the total of the others.", first[top], _OR_LIST)
    named = [
        stratum
        for stratum in first
        if re.search(r"\b(sub ?)?total", reduce_to_words(label.name_stratum(stratum)))
    ]
    if named and len(labels) == 1:
        data.ask_which_rows(
            label,
            f"{label.name_stratum(named[0])} is called a total, but its parts are unclear.",
            named[0],
            _OR_LIST,
        )
    if above and (len(rest) > 2 or may_be_place):
        data.file.add_warning(
            f"{label.title} = {name} exceeds all the others together, and was added "
            f"to them. {_explain_total_row_options(data, label, name)}"
        )
    elif len(rest) > 2 and (errors <= 0.1).all():
        data.file.add_warning(
            f"{label.title} = {name} is nearly as large as all the others together, so it may be their "
            f"total, but it was added to them. {_explain_total_row_options(data, label, name)}"
        )
    return data


def _check_total_in_each_series(
    series: Array, total_row: int, tiers: int, test: Callable[[Array, Array, float], bool]
) -> Iterator[bool]:
    """For each series, whether the other rows add up to `tiers` times the row `total_row`, judged by `test`.

    `tiers` is how many times the other rows count everyone: 2 if they list both regions and districts.
    """
    for counts in series:
        yield tiers > 0 and test(counts[total_row], np.delete(counts, total_row, axis=0) / tiers, 10 * tiers)


def _find_non_total_rows(rows: Array, sums: dict[int, Indices]) -> Indices:
    """The indices of the rows that are not sums of others, without duplicates.

    A region with a single district has the same numbers as that district, so only the first of identical rows
    is kept. Rows that sum to under 100 are all kept, as they could be identical by chance.
    """
    leaves = np.setdiff1d(np.arange(len(rows)), list(sums))
    repeats = np.ones(len(leaves), dtype=bool)
    repeats[np.unique(rows[leaves], axis=0, return_index=True)[1]] = False
    return leaves[~repeats | (rows[leaves].sum(axis=1) < 100)]
