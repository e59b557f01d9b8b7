"""Age labels as people write them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from epicontrol.errors import InputError
from epicontrol.tables.cells.text import (
    explain_cell_error,
    is_spreadsheet_error,
    parse_number,
    without_accents,
)
from epicontrol.tables.limits import LONGEST_VALUE
from epicontrol.tables.source import raise_mistakes

OLDEST = 130


@dataclass(frozen=True, order=True)
class AgeBand:
    """Ages from `lower` up to but not including `upper`, which is infinite for an open band."""

    lower: float
    upper: float

    def __str__(self) -> str:
        if math.isinf(self.upper):
            return f"{self.lower:g}+"
        return f"{self.lower:g}" if self.upper == self.lower + 1 else f"{self.lower:g}-{self.upper - 1:g}"


class OverlapMistake(str):
    """The message that two age bands overlap. It has a class so that code can tell it from other mistakes."""


_FILLER = re.compile(
    r"\b(years?|yrs?|y|ans?|old|olds|aged?|ages|of|de|from|revolus?|jahren?|jahr|jahriger?|alter|von|anos?"
    r"|ann[oi]|eta|da|di|jaar|jarigen?|ar|aar|lata?|rok|let|vuotta|edad|als|dan|than|que|van)\b"
    r"|\bd'|\*|\(\w\)$|\^\d+"
)
# Other languages' words in age labels, such as unter or hasta, are replaced by the English that is parsed.
_TRANSLATIONS = {
    "": r"-(?= ?(jahrig|jarig|year|bis))",
    "under": r"\b(unter|weniger|menos|menor(es)?|meno|jonger|minder|onder|ponizej|less)\b(?=.*\d)",
    "until": r"\b(bis|to|tot) (under\b|<)",
    "up to": r"^(bis( zu)?|fino a|hasta|ate|jusqu'a)\b",
    "to": r"\b(bis|al|hasta|ate|t/m|tot( en met)?|till?|do|through)\b",
    "over": r"^(uber|mas|mais|piu|oltre|meer|ouder|more|above)\b",
    "+": r"(\b(und|oder|o|e|ed|ou|en|og|och|eller|i|lub|a|and|or) )?"
    r"\b(mehr|mas|mais|piu|oltre|ouder|meer|derover|over|mer|aldre|eldre|wiecej|vice)"
    r"( an[on][si]| jaar| ar)?$|\b(und|oder) alter$",
}
_INTERVAL = re.compile(r"([\[(\]]) ?(\d+) ?[,;-] ?(\d+|\+?inf\w*|\+?∞|\+)? ?([\[)\]])")
_RANGE = re.compile(r"(\d+) ?(?:-+|to|a|\.\.|_| ) ?(\d+)")
_OPEN = re.compile(
    r"(\d+) ?(?:\+|-|plus|(?:and|or|et|ou|&) ?(?:\+|plus|over|older|more|above|up))"
    r"|(?:>=|≥|ge|over|plus|ab|\+) ?(\d+)"
)
_UNDER = re.compile(r"(?:<|lt|under|below|moins) ?(\d+)")
_UP_TO = re.compile(r"(?:<=|≤|le|up to) ?(\d+)|(\d+) (?:and|or|et|ou) (?:under|less|younger|moins)")


def parse_age_band(label: str) -> AgeBand | None:
    """The age band that a label such as `0-4`, `[0,5)`, `0 à 4 ans`, `7` or `85+` means, or None."""
    return _parse_age_label(str(label)) if len(str(label)) <= LONGEST_VALUE else None


def is_age_label(cell: str) -> bool:
    """Whether a cell is an age that cannot be mistaken for a number, such as 0-4 or 7 years."""
    return parse_number(cell) is None and parse_age_band(cell) is not None


@lru_cache(maxsize=4096)
def _parse_age_label(label: str) -> AgeBand | None:
    """Parse one age label into a band, or None, after translating its words into English."""
    if (age := parse_number(label)) is not None and not label.startswith("+"):
        return AgeBand(age, age + 1) if age.is_integer() and 0 <= age < OLDEST else None
    text = re.sub(r"^(y_?|x|age_?)(?=\d|ge|l[te])|(?<=\d)\.0+\b", "", without_accents(label).lstrip("'"))
    text = re.sub(r"(?<=\d)(?=[a-z])", " ", re.sub(r"(?<=\d-)y(?=\d)", "", text))
    for english, pattern in _TRANSLATIONS.items():
        text = re.sub(pattern, english, text)
    text = " ".join(_FILLER.sub(" ", re.sub(r"(?<=\d)(?=[a-z])", " ", text)).split())
    lower: float
    upper: float
    if re.fullmatch(r"\d+", text):
        lower, upper = float(text), float(text) + 1
    elif match := _INTERVAL.fullmatch(text):
        opening, first, last, closing = match.groups("")
        lower, upper = float(first), float(last) if last.isdigit() else math.inf
        if closing == "]":
            upper += 1
            # The interval (4,9] leaves out age 4, but (0,4] is taken to start at birth.
            if opening != "[" and first != "0":
                lower += 1
    elif match := re.fullmatch(r"(\d+) ?(?:until|- ?<|- ?under) ?(\d+)", text):
        lower, upper = float(match[1]), float(match[2])
    elif match := _RANGE.fullmatch(text):
        lower, upper = float(match[1]), float(match[2]) + 1
    elif match := _OPEN.fullmatch(text):
        lower, upper = float(match[1] or match[2]), math.inf
    elif match := re.fullmatch(r"> ?(\d+)", text):
        lower, upper = float(match[1]) + 1, math.inf
    elif match := _UNDER.fullmatch(text):
        lower, upper = 0.0, float(match[1])
    elif match := _UP_TO.fullmatch(text):
        lower, upper = 0.0, float(match[1] or match[2]) + 1
    else:
        return None
    if lower >= min(upper, OLDEST) or 1000 < upper < math.inf:
        return None
    return AgeBand(lower, upper if upper < OLDEST else math.inf)


def parse_age_bands(labels: Sequence[str], where: str, *, places: Sequence[str] = ()) -> list[AgeBand]:
    """Parse age labels into bands, in the order given, and refuse any gap or overlap between them.

    Messages start with `where`, or with the label's own entry in `places`.
    """
    labels = [str(label) for label in labels]
    places = places or [where] * len(labels)
    if not labels:
        raise InputError(f"{where}: has no age bands.")
    parsed = [parse_age_band(label) for label in labels]
    raise_mistakes(
        [
            f"{place}: {_explain_bad_age(text)}"
            for place, text, band in zip(places, labels, parsed, strict=True)
            if band is None
        ]
    )
    bands = [band for band in parsed if band]
    order = sorted(range(len(bands)), key=bands.__getitem__)
    ordered = _correct_band_edges_from_context([bands[i] for i in order], [labels[i] for i in order])
    for index, band in zip(order, ordered, strict=True):
        bands[index] = band
    mistakes = []
    for before, after in pairwise(order):
        end, start = bands[before].upper, bands[after].lower
        if end < start:
            mistakes.append(
                f"{places[after]}: there is a gap between {labels[before]} and {labels[after]}: "
                f"age {AgeBand(end, start)} is missing."
            )
        elif end > start:
            mistakes.append(
                OverlapMistake(f"{places[after]}: age {labels[after]} overlaps {labels[before]}.")
            )
    # List overlaps before gaps. Only the first ten mistakes are kept, and a caller that tolerates gaps looks
    # among them for an `OverlapMistake`.
    raise_mistakes(sorted(mistakes, key=lambda mistake: not isinstance(mistake, OverlapMistake)))
    return bands


def _correct_band_edges_from_context(bands: list[AgeBand], labels: list[str]) -> list[AgeBand]:
    """Correct sorted age bands whose labels mean something else when they are read together.

    `0, 5, 10` becomes 0-4, 5-9, 10+. In `0-5, 5-10, 10-15` the upper ages are excluded, giving 0-4, 5-9,
    10-14. In `70-79, >80` the last band becomes 80+.
    """
    last = bands[-1]
    steps = [after.lower - before.lower for before, after in pairwise(bands)]
    # Abridged life tables list the ages 0, 1, 5, 10, ... Ignore their first two steps, of 1 and 4 years, when
    # testing whether the ages are evenly spaced.
    steps = steps[2:] if steps[:2] == [1, 4] else steps
    closed = bands[:-1]
    starts_only = all(b.upper == b.lower + 1 for b in closed) and len(steps) > 1 and set(steps) in ({5}, {10})
    ranges = [(a, b) for a, b in pairwise(bands) if a.upper > a.lower + 1]
    shared_edges = len(ranges) > 1 and all(a.upper == b.lower + 1 for a, b in ranges)
    if starts_only or (shared_edges and len({band.lower for band in bands}) == len(bands)):
        end = math.inf if starts_only else max(last.upper - 1, last.lower + 1)
        trimmed = [
            AgeBand(a.lower, b.lower if starts_only or (a, b) in ranges else a.upper)
            for a, b in pairwise(bands)
        ]
        return [*trimmed, AgeBand(last.lower, end)]
    loosely_open = re.match(
        r">(?!=)|over|plus de|uber|ma[is]+ |piu|oltre|more|above|meer|ouder", without_accents(labels[-1])
    )
    if closed and loosely_open and abs(last.lower - closed[-1].upper) == 1:
        return [*closed, AgeBand(closed[-1].upper, math.inf)]
    return bands


def _explain_bad_age(label: str) -> str:
    """Say why a label is not an age, with a hint if a spreadsheet seems to have turned it into a date."""
    if is_spreadsheet_error(label):
        return explain_cell_error(label)
    if re.fullmatch(r"\d{4}-\d\d-\d\d|\d\d?[-/][^\W\d]{3,5}\.?|[^\W\d]{3,5}\.?-\d\d", label):
        return f'"{label}" is not an age. A spreadsheet turns 5-9 into a date unless the column is text.'
    return f'"{label}" is not an age or an age band such as 7, 0-4 or 85+.'


def find_finest_bands(bands: Sequence[AgeBand]) -> list[AgeBand] | None:
    """Of age bands that may overlap, the longest chain that covers every age once, or None."""
    oldest = max(bands).lower
    chains: dict[float, list[AgeBand]] = {min(bands).lower: []}
    for band in sorted(set(bands)):
        if band.lower in chains and len(chains[band.lower]) >= len(chains.get(band.upper, [])):
            chains[band.upper] = [*chains[band.lower], band]
    complete = [chain for end, chain in chains.items() if end > oldest]
    return max(complete, key=lambda chain: (len(chain), chain[-1]), default=None)


def with_open_last_band(bands: Sequence[AgeBand]) -> list[AgeBand]:
    """The same age bands, with the oldest one taking in everyone older."""
    oldest = max(bands)
    return [AgeBand(band.lower, math.inf) if band == oldest else band for band in bands]
