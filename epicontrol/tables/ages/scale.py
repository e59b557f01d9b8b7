"""Whether a file says that it counts people in thousands or millions."""

import re

from epicontrol.errors import InputError
from epicontrol.tables.cells.grid import CellGrid
from epicontrol.tables.cells.table import DataTable
from epicontrol.tables.cells.text import is_number, reduce_to_words, without_accents
from epicontrol.tables.limits import LONGEST_VALUE
from epicontrol.tables.source import DataFile, join_first_few, read_choice_option, spell_option

_MILLION = r"millions?|millionen|mio|millones|milioni|milhoes|miljoen|mln"
_WORD = (
    r"thousands?|milliers?|tausend|tsd|miles|migliaia|milhares|duizend(?:en|tallen)?|tusen(?:tal)?|tusinde?"
    rf"|tys|tysiacach|ths|{_MILLION}"
)
_DIGITS = r"1[ .,']?000(?:[ .,']?000)?|'?000'?s?"
_PEOPLE = r"(?:[ _](?:of |de |d'|di )?(?:per\w*|people|inhabitants|habitant\w*|einwohner\w*|abitanti))"
_SCALE = rf"(?:{_WORD}|{_DIGITS})"
_SAID = re.compile(
    rf"\b(?:in|en|em|i|w) (?:{_WORD})\b|(?:\b(?:in|en|x)|×) ?(?:{_DIGITS})(?![ .,]?\d)"
    rf"|(?:^|[(\[:=;]|, | - ) ?{_SCALE}\.?{_PEOPLE}? ?(?:$|[)\];]|, |\.$)"
)
_SYMBOL = re.compile(r"(?<=[(\[_])(?:in )?(k|mn)(?=[)\]]|$)|(?<=\bin )(k|mn)\b")
_OTHER_MULTIPLE = re.compile(
    r"\b(?:tens?|hundreds?|lakhs?|crores?|billions?|bn|dizaines?|centaines?|(?:zehn|hundert)tausend)\b"
    r"|\b100?[ .,']?000\b|(?:\bx|×) ?100?\b(?![ .,']?\d)|\b10 ?\^ ?\d|\b1e\+?\d|万"
)
_OTHER_SAID = re.compile(
    rf"(?:\b(?:in|en) |[(\[:] ?)((?:{_OTHER_MULTIPLE.pattern})(?: (?:of )?thousands?)?)"
    rf"{_PEOPLE}? ?(?:$|[)\];,.])"
)
"""Such a multiple as the whole of a phrase, unlike the same words in "surveyed in hundreds of towns"."""
_MENTIONED = re.compile(rf"\b(?:{_WORD})\b")
_RATE = re.compile(rf"\b(?:per|pour|par|pro|je|por|nearest|au) (?:\w+ )?{_SCALE}|square miles|sq\.? miles")
_UNIT_COLUMN = re.compile(r"\b(units?|unite|einheit|unidad|unita|scalar|scale|multiplier|measure|uom)\b")
_FACTORS = {"persons": 1.0, "thousands": 1e3, "millions": 1e6}


def advise_on_thousands(file: DataFile) -> str:
    """The sentence that tells a user how to declare that a file counts people in thousands."""
    option = spell_option(file, "population_unit", "thousands")
    return f'If they are thousands, add "(thousands)" to the header, or write {option}.'


def find_stated_scale(table: DataTable, column: int) -> float | None:
    """The factor, such as 1000, by which a file says to multiply its counts of people, or None.

    It comes from the option `population_unit`, or else from the column's heading, a column of units, a title
    or a footnote.
    """
    file = table.file
    if option := read_choice_option(file, "population_unit", list(_FACTORS)):
        file.add_note(f"its counts were read as {option}, as the option population_unit says.")
        return _FACTORS[option]
    heading = _normalise_scale_text(table.header[column])
    _refuse_unsupported_count_scale(table, column, heading)
    said = _SAID.findall(heading) or re.findall(rf"\b(?:{_WORD})\b|'000\b", heading.replace("_", " "))
    for other, title in enumerate(table.header):
        first_cell = reduce_to_words(table.rows[0].cells[other])
        named = _UNIT_COLUMN.search(reduce_to_words(title)) or first_cell in ("thousands", "millions")
        if other != column and not said and named:
            units = set(table.list_cells(other))
            if reduce_to_words(title) == "unit mult":
                units = {{"3": "thousands", "6": "millions"}.get(unit, "") for unit in units}
            _refuse_unsupported_count_scale(table, other, _normalise_scale_text(" ".join(units)))
            said = [phrase for unit in units for phrase in _SAID.findall(_normalise_scale_text(unit))]
            if said and len(units) > 1:
                raise InputError(
                    f"{file.name}: column {table.name_column(other)} mixes units: {join_first_few(units)}."
                )
    around = _list_text_around_table(table.grid)
    if not said and (multiple := next(filter(None, map(_OTHER_SAID.search, around)), None)):
        raise InputError(
            f'{file.name}: says "{multiple[1]}" beside its table, but counts must be in persons, thousands '
            f"or millions. Convert them, and write {spell_option(file, 'population_unit', 'persons')}."
        )
    said = said or [phrase for text in around for phrase in _SAID.findall(text)]
    factors = {1e6 if re.search(rf"{_MILLION}|000.?000", wording) else 1e3 for wording in said}
    if len(factors) > 1:
        raise InputError(f"{file.name}: speaks of both thousands and millions. Put the unit in the header.")
    if factors:
        factor = factors.pop()
        quoted = said[0].strip(" ,:;=-")
        file.add_note(f'says "{quoted}", so its counts were multiplied by {factor:,.0f}.')
        return factor
    if mention := next(filter(None, map(_MENTIONED.search, around)), None):
        file.add_warning(
            f'mentions "{mention[0]}", but its counts were read as they are. {advise_on_thousands(file)}'
        )
    return None


def _list_text_around_table(grid: CellGrid) -> list[str]:
    """The normalised text of a file's titles, footnotes and comments, which may say "in thousands"."""
    remarks = [
        cell
        for row in grid.rows[:100] + grid.rows[100:][-100:]
        if row.line in grid.skipped and grid.skipped[row.line].reason not in ("total", "units")
        for cell in row.filled_cells
        if not is_number(cell)
    ]
    comments = [skipped.excerpt for skipped in grid.skipped.values() if skipped.reason == "not data"]
    return list(map(_normalise_scale_text, remarks + comments))


def _refuse_unsupported_count_scale(table: DataTable, column: int, text: str) -> None:
    """Refuse a heading or a unit that counts people in an unsupported multiple, such as hundreds."""
    if match := _OTHER_MULTIPLE.search(text.replace("_", " ")):
        raise InputError(
            f'{table.file.name}, column {table.name_column(column)}: says "{match[0]}", but counts must '
            "be in persons, thousands or millions. Convert them, and say which in the header."
        )


def _normalise_scale_text(cell: str) -> str:
    """Prepare text for the search for "thousands" or "millions".

    Accents and rates such as "per thousand" are removed, and k and mn are spelt out.
    """
    text = _RATE.sub("", without_accents(cell[:LONGEST_VALUE]))
    return _SYMBOL.sub(lambda match: "thousands" if match[0].endswith("k") else "millions", text)
