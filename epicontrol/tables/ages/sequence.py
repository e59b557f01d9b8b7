"""Ages in a language that we do not know, read from the sequence that their numbers form."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from epicontrol.tables.ages.labels import OLDEST, AgeBand, parse_age_band
from epicontrol.tables.cells.grid import CellGrid, FileRow
from epicontrol.tables.cells.text import is_number, without_accents

_OTHER_UNITS = re.compile(
    r"\b(months?|mois|monat|mes|maand|weeks?|semain|woche|seman|days?|jours?|tage?\b|dias)"
)
# Numbered labels are taken for ages only if they reach this age, as a shorter run could be regions or weeks.
_YOUNGEST_END = 60


def rewrite_age_labels(grid: CellGrid) -> None:
    """Rewrite age labels in an unknown language as 0-4 or 85+, going by the sequence of their numbers.

    The labels may run down a column or across a row. Dots that indent ages are taken off too.
    """
    sample = grid.rows[:2000]
    for row in sample[:30]:
        if spelt := _infer_ages_from_sequence(grid, row.cells):
            row.cells[:] = [spelt.get(cell, cell) for cell in row.cells]
    for column in range(min(len(sample[0].cells), 30)):
        distinct = {row.cells[column] for row in sample}
        if _has_dot_indented_ages(distinct):
            for row in grid.rows:
                if parse_age_band(row.cells[column].lstrip(".")):
                    row.cells[column] = row.cells[column].lstrip(".")
        elif len(distinct) < 4 * OLDEST and _infer_ages_from_sequence(
            None, _list_cells_beside_numbers(sample, column)
        ):
            spelt = _infer_ages_from_sequence(grid, _list_cells_beside_numbers(grid.rows, column))
            for row in grid.rows:
                row.cells[column] = spelt.get(row.cells[column], row.cells[column])


def _has_dot_indented_ages(cells: set[str]) -> bool:
    """Whether a column holds ages indented with dots, as in .0, .1 and .85+, rather than fractions."""
    labels = [cell for cell in cells if cell.startswith(".") and parse_age_band(cell.lstrip("."))]
    return len(labels) > 5 and not all(map(is_number, labels))


def _list_cells_beside_numbers(rows: list[FileRow], column: int) -> list[str]:
    """A column's cells in the rows that have numbers to its right, which leaves out titles and footnotes."""
    return [row.cells[column] for row in rows if any(map(is_number, row.cells[column + 1 : column + 30]))]


def _infer_ages_from_sequence(grid: CellGrid | None, cells: Iterable[str]) -> dict[str, str]:
    """Map labels that cannot be parsed to age bands such as 0-4, if their numbers form an unbroken run.

    Otherwise the mapping is empty. If a `grid` is given, its file gets a note of what was inferred.
    """
    texts = {cell: without_accents(cell) for cell in dict.fromkeys(cells) if len(cell) < 40}
    numbers = {cell: list(map(int, re.findall(r"\d+", text))) for cell, text in texts.items()}
    shapes = {
        cell: re.sub(r"\d+", "#", texts[cell])
        for cell, figures in numbers.items()
        if 0 < len(figures) < 3 and max(figures) < OLDEST and (cell.isdigit() or not is_number(cell))
        if not _OTHER_UNITS.search(texts[cell])
    }
    if len(shapes) < 6 or all(map(parse_age_band, shapes)):
        return {}
    usual = Counter(shapes.values()).most_common(1)[0][0]
    bands = {cell: band for cell in shapes if (band := parse_age_band(cell))}
    odd = [cell for cell in shapes if cell not in bands]
    # Most labels share one wording, but it can vary with the number, as in Czech: 1 rok, 2 roky, 5 let.
    # Accept a label with other wording only if it has as many numbers as the usual one, and its age is above
    # 1 and below the oldest. The first and last labels may mean "under" or "over", and are handled below.
    oldest = max(figures[0] for cell, figures in numbers.items() if cell in shapes)
    for cell in odd:
        inner = usual.count("#") == len(numbers[cell]) and 1 < numbers[cell][0] < oldest
        if shapes[cell] == usual or inner:
            bands[cell] = AgeBand(numbers[cell][0], numbers[cell][-1] + 1)
    odd = [cell for cell in odd if cell not in bands]
    ordered = sorted(bands.values())
    if len(ordered) < 5 or any(a.upper != b.lower or a.lower >= a.upper for a, b in pairwise(ordered)):
        return {}
    start, end = ordered[0].lower, ordered[-1].upper
    young = [cell for cell in odd if numbers[cell][-1] <= start]
    old = [cell for cell in odd if numbers[cell] in ([end], [end - 1])]
    young_numbers = [numbers[cell] for cell in young]
    # Labels for the youngest ages are often worded unlike the rest, so give them the ages below the run:
    # either two labels ("under 1" and "1 year") or one ("under 5" or "up to 4").
    if start == 2 and young_numbers in ([[0], [1]], [[1], [1]]):
        bands |= {young[0]: AgeBand(0, 1), young[1]: AgeBand(1, 2)}
    elif len(young) == 1 and start > 0 and (young_numbers[0] == [start] or young_numbers[0][-1] + 1 == start):
        bands[young[0]] = AgeBand(0, start)
    elif start:
        return {}
    if len(old) == 1:
        bands[old[0]] = AgeBand(end, math.inf)
    spelt = {cell: str(band) for cell, band in bands.items() if not parse_age_band(cell)}
    if max(bands.values()).lower < _YOUNGEST_END or not spelt:
        return {}
    if grid:
        shown = ", ".join(
            f'"{cell}" as {spelt[cell]}' for cell in dict.fromkeys([*spelt][:1] + [*spelt][-1:])
        )
        grid.file.add_note(f"ages were read from their sequence, such as {shown}.")
    return spelt
