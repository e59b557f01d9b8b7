"""What one cell says: its words, or its number in any common spelling."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from epicontrol.tables.limits import LONGEST_VALUE


class WorkbookNumber(str):
    """The text of a cell that a workbook stored as a number, so its point is surely a decimal point."""


_LOOKALIKES = str.maketrans(dict.fromkeys("‐‑‒–—―−﹘﹣", "-") | {"’": "'", "⁄": "/", "\u200b": None})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,' ]*?)([eE][+-]?\d{1,3})? ?(%?)")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3} ?%?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])(\d{2,3}\1)*\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_MISSING = {"", "-", "--", ".", "..", "...", ":", "?", "na", "n/a", "#n/a", "n.a.", "nan", "nd", "n.d."}
_TOTAL = re.compile(
    r"(grand |sous |sub ?)?(total[seit]?|totaux|totaal|insgesamt|zusammen|i alt|yhteensa|ogo[lł]em)\b.*"
    r"|celkem|sum|somme|summe|gesamt|razem|ensemble|overall|ambos( os)? sexos"
    r"|tod[ao]s( l?as (edades|idades))?"
    r"|(all|tous|toutes|both|alle)( (les )?(ages?|age groups|sexes|genders|groups|persons|people"
    r"|altersgruppen|leeftijden))?( confondus)?"
)
# Spreadsheets translate their error values, as in #BEZUG! or #¡VALOR!, and fill too narrow a column with ###.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z]{2,12}(/0)?[!?]|#N/?[ADVB]|#NOMBRE|#{3,}|Err: ?\d{3}")
UNCOMPUTED = "#UNCOMPUTED!"
"""Stands in a workbook's cell for a formula with no value, so that it is refused as any error is."""


def normalise_text(text: str) -> str:
    """The text with Unicode's variant dashes, digits and spaces made plain, and runs of spaces made one."""
    if not text.isascii():
        # A superscript is a footnote mark or a power, and Unicode normalisation would turn 10² into 102.
        text = re.sub("([⁰¹²³⁴-⁹]+)", r"^\1", text)
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.split())


def without_accents(text: str) -> str:
    """The text in lower case and without accents: `Âge` becomes `age`."""
    letters = unicodedata.normalize("NFD", normalise_text(text).casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def reduce_to_words(text: str) -> str:
    """Reduce a name to its words, without case, accents or punctuation: `Âge_révolu` is `age revolu`."""
    return " ".join(re.findall(r"[^\W_]+", without_accents(text)))


def simplify_title(header: str) -> str:
    """Reduce a column's title to lower-case words, without any unit in brackets: `Time (days)` is `time`."""
    return reduce_to_words(re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", header[:LONGEST_VALUE], flags=re.DOTALL))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds a mark for a missing value such as `NA`, `-` or `:`."""
    return normalise_text(cell).lower() in _MISSING or cell.lower() in ("null", "none")


def is_spreadsheet_error(cell: str) -> bool:
    """Whether a cell holds a spreadsheet's error value, such as #REF! or #DIV/0!."""
    return cell.startswith(("#", "Err:")) and bool(_ERROR.fullmatch(cell))


def explain_cell_error(cell: str) -> str:
    """The part of a message that says why a cell with a spreadsheet error, such as #REF!, is refused."""
    if cell == UNCOMPUTED:
        return "is a formula with no computed value. Recalculate the workbook in a spreadsheet, and save it."
    return f"{cell} is a spreadsheet error, not a value."


def is_total_label(cell: str) -> bool:
    """Whether a label means a total in one of several languages, as `All ages` and `Insgesamt` do."""
    return bool(_TOTAL.fullmatch(reduce_to_words(cell)))


def is_total_word_also_a_place(cell: str) -> bool:
    """Whether a word for a total is also a place's name, as Somme is, and so proves nothing."""
    return reduce_to_words(cell) in ("somme", "alle")


def parse_year(cell: str) -> str | None:
    """The calendar year that a cell holds, even if formatted as 2,020 or 2020.0, or None."""
    number = parse_number(cell, _OTHER_MARK.get(find_ambiguous_mark(cell) or ""))
    return f"{number:.0f}" if number and number.is_integer() and 1800 <= number < 2200 else None


def find_year_in_cell(cell: str) -> str | None:
    """The one year that a cell names, as 2020, 31.12.2020 and 2020Q1 do, or None."""
    years = re.findall(r"(?<!\d)(?:18|19|20|21)\d\d(?!\d)", cell)
    return parse_year(cell) or (years[0] if len(years) == 1 and not is_number(cell) else None)


def is_year(cell: str) -> bool:
    return parse_year(cell) is not None


def is_number(cell: str) -> bool:
    return (len(cell) < 20 and cell.replace(".", "", 1).isdecimal()) or parse_number(cell) is not None


def find_ambiguous_mark(cell: str) -> str | None:
    """The comma or point in a number such as 1,234, where it could mark decimals or thousands, or None."""
    if isinstance(cell, WorkbookNumber) or (cell.isascii() and "." not in cell and "," not in cell):
        return None
    match = _EITHER.fullmatch(normalise_text(cell))
    return match[1] if match else None


def find_decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks, point or comma, that these cells prove to be in use, as 0,5 proves the comma."""
    marks = set()
    for cell in cells:
        if (
            ("." in cell or "," in cell)
            and not isinstance(cell, WorkbookNumber)
            and not find_ambiguous_mark(cell)
        ):
            if "," not in cell and "." in marks and cell.count(".") == 1:
                continue
            match = _NUMBER.fullmatch(normalise_text(cell)) if is_number(cell) else None
            if match:
                marks.add(_infer_decimal_mark(match[2]))
    return marks


def _infer_decimal_mark(digits: str) -> str:
    """The decimal mark that a number's own digits imply: a comma for 1.234,5 and a point for 1,234,567."""
    last = "," if digits.rfind(",") > digits.rfind(".") else "."
    return last if digits.count(last) <= 1 else _OTHER_MARK[last]


def parse_number(cell: str, decimal: str | None = None) -> float | None:
    """The finite number in a cell, or None. 5% is 0.05.

    `decimal` is the decimal mark, which settles the meaning of 1,234 and 1.234.
    """
    if len(cell) > LONGEST_VALUE:
        return None
    if decimal != "," and _PLAIN.fullmatch(cell):
        value = float(cell)
        return value if math.isfinite(value) else None
    match = _NUMBER.fullmatch(normalise_text(cell))
    if not match:
        return None
    sign, digits, exponent, percent = match.groups("")
    mark = decimal if decimal and find_ambiguous_mark(cell) else _infer_decimal_mark(digits)
    whole, _, fraction = digits.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    if not (whole + fraction).isdecimal():
        return None
    power = int(exponent[1:] or 0) - (2 if percent else 0)
    value = float(f"{sign}{whole}.{fraction}e{power}")
    return value if math.isfinite(value) else None
