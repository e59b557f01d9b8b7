"""What one cell says: its words, or its number in any common spelling."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from epicontrol.tables.limits import LONGEST_VALUE


class Stored(str):
    """A number that a workbook stored as a number, so its point is a decimal point."""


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
# Spreadsheets translate their errors, as in #BEZUG! or #¡VALOR!, and fill a narrow column with #.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z]{2,12}(/0)?[!?]|#N/?[ADVB]|#NOMBRE|#{3,}|Err: ?\d{3}")
UNCOMPUTED = "#UNCOMPUTED!"
"""Stands in a workbook's cell for a formula with no value, so that it is refused as any error is."""


def plain(text: str) -> str:
    """Text with one kind of dash, digit and space."""
    if not text.isascii():
        # Superscripts are footnote marks or powers, which NFKC would turn into more digits.
        text = re.sub("([⁰¹²³⁴-⁹]+)", r"^\1", text)
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.split())


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFD", plain(text).casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """A name without its case, accents or punctuation: `Âge_révolu` is `age revolu`."""
    return " ".join(re.findall(r"[^\W_]+", unaccented(text)))


def bare(header: str) -> str:
    """A column's words without the unit in brackets after them: `Time (days)` is `time`."""
    return words(re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", header[:LONGEST_VALUE], flags=re.DOTALL))


def is_missing(cell: str) -> bool:
    return plain(cell).lower() in _MISSING or cell.lower() in ("null", "none")


def is_error(cell: str) -> bool:
    return cell.startswith(("#", "Err:")) and bool(_ERROR.fullmatch(cell))


def explain_error(cell: str) -> str:
    """Why a cell that holds an error cannot be read."""
    if cell == UNCOMPUTED:
        return "is a formula with no computed value. Recalculate the workbook in a spreadsheet, and save it."
    return f"{cell} is a spreadsheet error, not a value."


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(words(cell)))


def also_names_place(cell: str) -> bool:
    """Whether a word for a total is also a known place, so that the name counts for nothing."""
    return words(cell) in ("somme", "alle")


def to_year(cell: str) -> str | None:
    """The calendar year in a cell, even if a spreadsheet has formatted it as 2,020 or 2020.0."""
    number = to_number(cell, _OTHER_MARK.get(doubtful_mark(cell) or ""))
    return f"{number:.0f}" if number and number.is_integer() and 1800 <= number < 2200 else None


def year_within(cell: str) -> str | None:
    """The one year that a cell names, as 2020, 31.12.2020 and 2020Q1 do."""
    years = re.findall(r"(?<!\d)(?:18|19|20|21)\d\d(?!\d)", cell)
    return to_year(cell) or (years[0] if len(years) == 1 and not is_number(cell) else None)


def is_year(cell: str) -> bool:
    return to_year(cell) is not None


def is_number(cell: str) -> bool:
    return (len(cell) < 20 and cell.replace(".", "", 1).isdecimal()) or to_number(cell) is not None


def doubtful_mark(cell: str) -> str | None:
    """The mark in a number such as 1,234 or 1.234, which is 1234 in some countries."""
    if isinstance(cell, Stored) or (cell.isascii() and "." not in cell and "," not in cell):
        return None
    match = _EITHER.fullmatch(plain(cell))
    return match[1] if match else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Stored) and not doubtful_mark(cell):
            if "," not in cell and "." in marks and cell.count(".") == 1:
                continue
            match = _NUMBER.fullmatch(plain(cell)) if is_number(cell) else None
            if match:
                marks.add(_own_mark(match[2]))
    return marks


def _own_mark(digits: str) -> str:
    last = "," if digits.rfind(",") > digits.rfind(".") else "."
    return last if digits.count(last) <= 1 else _OTHER_MARK[last]


def to_number(cell: str, decimal: str | None = None) -> float | None:
    """The finite number in a cell, or None. `decimal` settles 1,234 and 1.234; 5% is 0.05."""
    if len(cell) > LONGEST_VALUE:
        return None
    if decimal != "," and _PLAIN.fullmatch(cell):
        value = float(cell)
        return value if math.isfinite(value) else None
    match = _NUMBER.fullmatch(plain(cell))
    if not match:
        return None
    sign, digits, exponent, percent = match.groups("")
    mark = decimal if decimal and doubtful_mark(cell) else _own_mark(digits)
    whole, _, fraction = digits.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    if not (whole + fraction).isdecimal():
        return None
    power = int(exponent[1:] or 0) - (2 if percent else 0)
    value = float(f"{sign}{whole}.{fraction}e{power}")
    return value if math.isfinite(value) else None
