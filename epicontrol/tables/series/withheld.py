"""Counts that an agency withholds because they are small: marks such as <5 or *, and negative codes."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epicontrol.errors import InputError
from epicontrol.tables.cells.sums import Array, Indices
from epicontrol.tables.cells.text import is_missing, is_number, normalise_text, parse_number
from epicontrol.tables.series.totals import Mask
from epicontrol.tables.source import DataFile, add_message_once, spell_option

_LIMIT = r"(\d{1,3}(?:\.\d+)?)"
_BELOW = re.compile(rf"(<=|≤|<|less than|fewer than|under) ?{_LIMIT}")
_BETWEEN = re.compile(rf"([01]) ?(?:-|to) ?{_LIMIT}")
_UNSTATED = ("*", "**", "[c]", "[x]", "supp", "suppressed", "withheld")
_MOST_MARKS = 3
"""A column with more different marks than this holds labels, such as age bands, and not counts."""
_HIGHEST_THRESHOLD = 11
"""No agency that we know of withholds counts of this size or more."""
_NEAR = 3
"""A code stands for a small count only if a figure beside it is within this factor of the threshold."""


@dataclass(frozen=True)
class PublishedCounts:
    """A run of figures, each of which lies within `slack` of its value. Only a withheld one has any slack."""

    values: Array
    slack: Array


def is_withheld_mark(cell: str) -> bool:
    """Whether a cell is a mark such as <5, 1-4 or *."""
    text = normalise_text(cell).lower()
    return bool(text in _UNSTATED or _BELOW.fullmatch(text) or _BETWEEN.fullmatch(text))


def could_be_count(cell: str) -> bool:
    """Whether a cell is a number, or a mark for one that is withheld or missing."""
    return is_number(cell) or is_withheld_mark(cell) or bool(cell and is_missing(cell))


def find_withheld_marks(file: DataFile, cells: Sequence[str]) -> set[str]:
    """The marks that stand for withheld counts among these cells, if the rest can be counts."""
    distinct = set(cells)
    listed = distinct & set(_read_withheld_option(file) or {})
    # Plain numbers are passed over first, for speed.
    others = (cell for cell in distinct if not cell.replace(".", "", 1).isdecimal())
    marks = set(filter(is_withheld_mark, others))
    return marks | listed if len(marks) <= _MOST_MARKS else listed


def _read_withheld_option(file: DataFile) -> Mapping[str, Sequence[float]] | None:
    """The file's option `withheld`, which gives the range of counts that each mark stands for, or None."""
    option = file.options.get("withheld")

    if option is not None and not (isinstance(option, Mapping) and all(map(_is_range, option.values()))):
        example = 'withheld = { "*" = [1, 4] }'
        raise InputError(f"{file.name}: option withheld must give each mark its range, as in {example}.")
    return option


def _is_range(ends: object) -> bool:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        return False
    return all(type(end) in (int, float) for end in ends) and bool(0 <= ends[0] <= ends[1] < 1e6)


def read_withheld_counts(
    file: DataFile,
    cells: Sequence[str],
    marks: set[str],
    numbers: Array,
    places: tuple[Indices, Indices],
    locate_cell: Callable[[int], str],
) -> PublishedCounts:
    """Give each withheld count the middle of its range. One whose range cannot be told becomes a gap.

    `numbers` are the cells' values, with any number in place of a mark. `places` has the number of each
    cell's stratum and of its date.
    """
    option, slack = _read_withheld_option(file), np.zeros(len(numbers))
    if not marks and not (numbers < 0).any():
        return PublishedCounts(numbers, slack)
    texts, values = np.array(cells, dtype=object), numbers.copy()
    values[np.isin(texts, list(marks))] = np.nan
    codes = _find_negative_codes(values) if option is None else np.zeros(len(values), bool)
    values[codes] = np.nan
    if (values < 0).any():
        add_message_once(file.warnings, f"{locate_cell(int((values < 0).argmax()))}: is negative.")
    published = values.copy()
    for mark in sorted(marks | set(texts[codes])):
        rows = texts == mark
        place, times = locate_cell(int(rows.argmax())), f"{rows.sum()} of {len(rows)} cells"
        if ends := (option or {}).get(mark) or _parse_range(mark, published):
            add_message_once(
                file.notes, f"{place}: {mark} ({times}) was read as a count of {ends[0]:g} to {ends[1]:g}."
            )
        else:
            ends, taken = _infer_range(published), "a gap"
            if ends:
                is_large = _find_smaller_neighbours(published, *places) > _NEAR * (ends[1] + 1)
                if (rows & ~is_large).any():
                    taken = f"a withheld count of {ends[0]} to {ends[1]}, as no figure is of that size"
                    taken += ", or for a gap among large figures" if (rows & is_large).any() else ""
                rows &= ~is_large
            add_message_once(
                file.warnings,
                f"{place}: {mark} is {'a negative code' if is_number(mark) else 'a mark'} ({times}), and was "
                f"taken for {taken}. Give its range, as in "
                f"{spell_option(file, 'withheld', {mark: list(ends or (1, 4))})}.",
            )
        if ends:
            values[rows], slack[rows] = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
    return PublishedCounts(values, slack)


def _find_negative_codes(values: Array) -> Mask:
    """Mark the negative numbers that are codes, unlike a correction to earlier counts.

    A code is -999 or the like, dwarfs every figure, or is the only negative number and comes again and again.
    """
    negatives, counts = np.unique(values[values < 0], return_counts=True)
    codes = [
        value
        for value, count in zip(negatives, counts, strict=True)
        if re.fullmatch("-9{3,}", f"{value:.15g}")
        or -value > 10 * np.nanmax(values) > 0
        or (len(negatives) == 1 and count >= 3)
    ]
    return np.isin(values, codes)


def _parse_range(mark: str, published: Array) -> tuple[float, float] | None:
    """The counts that a mark such as <5 or 1-4 stands for, or None if it does not say."""
    text = normalise_text(mark).lower()
    if match := _BETWEEN.fullmatch(text):
        return float(match[1]), float(match[2])
    if not (match := _BELOW.fullmatch(text)):
        return None
    limit = parse_number(match[2]) or 0.0
    if limit <= 1 or limit % 1 or (np.nan_to_num(published) % 1).any():
        return 0.0, limit
    # A file that prints its zeros does not withhold them.
    return float((published == 0).any()), limit if match[1] in ("<=", "≤") else limit - 1


def _infer_range(published: Array) -> tuple[int, int] | None:
    """The small counts that a column never shows although it shows those just above, or None."""
    counts = published[published > 0]
    if not len(counts) or (counts % 1).any():
        return None
    threshold = int(counts.min())
    if not 2 < threshold <= _HIGHEST_THRESHOLD or (counts <= 2 * threshold).sum() < 2:
        return None
    return int((published == 0).any()), threshold - 1


def _find_smaller_neighbours(published: Array, stratum: Indices, when: Indices) -> Array:
    """For each cell, the smaller of the figures before and after it in its stratum, or NaN if it has none."""
    import pandas as pd

    order = np.argsort(when, kind="stable")
    by_stratum = pd.Series(published[order], order).groupby(stratum[order])
    return np.asarray(np.fmin(by_stratum.ffill().sort_index(), by_stratum.bfill().sort_index()))
