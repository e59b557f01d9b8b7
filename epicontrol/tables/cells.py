"""What one cell says: its words, or its number in any common spelling."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


class Stored(str):
    """A number that a workbook stored as a number, so its point is a decimal point."""


_LOOKALIKES = str.maketrans(dict.fromkeys("‐‑‒–—―−﹘﹣", "-") | {"’": "'", "⁄": "/", "\u200b": None})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,' ]*?)([eE][+-]?\d{1,3})? ?(%?)")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3} ?%?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])(\d{2,3}\1)*\d{3}")
_MISSING = {"", "-", "--", ".", "..", "...", ":", "?", "na", "n/a", "#n/a", "n.a.", "nan", "nd", "n.d."}
_TOTAL = re.compile(
    r"(grand |sous |sub ?)?(totals?|totale|totaux)\b.*|sum|somme|ensemble|overall"
    r"|(all|tous|toutes|both)( (les )?(ages?|age groups|sexes|groups))?( confondus)?"
)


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
    return words(re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", header, flags=re.DOTALL))


def is_missing(cell: str) -> bool:
    return plain(cell).lower() in _MISSING or cell.lower() in ("null", "none")


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(words(cell)))


def to_year(cell: str) -> str | None:
    """The calendar year in a cell, even if a spreadsheet has formatted it as 2,020 or 2020.0."""
    number = to_number(cell, {".": ",", ",": "."}.get(doubtful_mark(cell) or ""))
    return f"{number:.0f}" if number and number.is_integer() and 1800 <= number < 2200 else None


def is_year(cell: str) -> bool:
    return to_year(cell) is not None


def is_number(cell: str) -> bool:
    return to_number(cell) is not None


def doubtful_mark(cell: str) -> str | None:
    """The mark in a number such as 1,234 or 1.234, which is 1234 in some countries."""
    match = None if isinstance(cell, Stored) else _EITHER.fullmatch(plain(cell))
    return match[1] if match else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Stored) and not doubtful_mark(cell):
            match = _NUMBER.fullmatch(plain(cell))
            if match and is_number(cell):
                marks.add(_own_mark(match[2]))
    return marks


def _own_mark(digits: str) -> str:
    last = "," if digits.rfind(",") > digits.rfind(".") else "."
    return last if digits.count(last) <= 1 else {".": ",", ",": "."}[last]


def to_number(cell: str, decimal: str | None = None) -> float | None:
    """The finite number in a cell, or None. `decimal` settles 1,234 and 1.234; 5% is 0.05."""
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
    value = float(f"{sign}{whole}.{fraction}e{int(exponent[1:] or 0) - 2 * len(percent)}")
    return value if math.isfinite(value) else None
