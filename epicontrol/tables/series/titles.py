"""What the title of a column of observations says: its groups, its unit and the period that it sums."""

import re
from dataclasses import dataclass

from epicontrol.tables.ages.labels import is_age_label
from epicontrol.tables.cells.text import reduce_to_words, without_accents
from epicontrol.tables.limits import LONGEST_VALUE

_RATE = re.compile(
    r"(?:\b(?:rates? |taux |incidence )?(?:per|pour|por|pro|je)|/) ?"
    r"(?:(?P<count>10*(?:[,.' ]000)*|1e\d)( ?(?P<multiple>k|m|thousand|million))?"
    r"|(?P<word>(?:hundred )?thousand|million|capita))\b"
    r"(?: (?:population|pop|people|persons|inhabitants|residents|habitants|hab|einwohner)\b)?"
)
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "hundred thousand": 1e5, "m": 1e6, "million": 1e6, "capita": 1.0}
_THOUSANDS = re.compile(r"\b(in )?(thousands|milliers)\b")
_DAYS = re.compile(r"\b(?:last |past )?(\d\d?)[- ]?(?:days?|d)\b")
_PERIODS = {
    "day": re.compile(r"\b(daily|(per|a|each) day|quotidien\w*|par jour)\b|/ ?day\b"),
    "week": re.compile(r"\b(weekly|(per|a|each|last|past|this|in) week|wk|hebdo\w*|par semaine)\b|/ ?week\b"),
    "fortnight": re.compile(r"\b(fortnightly|per fortnight)\b"),
    "month": re.compile(r"\b(monthly|(per|a|each) month|mensuel\w*|par mois)\b|/ ?month\b"),
}
_AVERAGE = re.compile(r"\b((rolling|moving|trailing) )?(average|avg|mean|moyenne)\b")
_SUM = re.compile(r"\b((rolling|moving) )?(sum|total)\b")
_CUMULATIVE = re.compile(r"\b(cumul\w*|cum|running total|to date)\b")
_LAST_AGES = re.compile(
    r"[ _]((?:ages?d?[ _])?)(\d\d?[-_]\d\d?|\d\d?[ _]?(?:\+|plus)|(?:<|under[ _]?)\d\d?)$"
)


@dataclass(frozen=True)
class ColumnTitle:
    """A column's title, taken apart. `admissions[60+] (weekly, per 100k)` has the stem `admissions`."""

    stem: str
    """The words that are left without the groups, the unit and the period."""
    name: str
    """The words that are left without the groups and the unit."""
    group: str
    """What stands in brackets and is no unit or period, or else ages at the end of the title."""
    unit: str
    """Such as "per 100,000" or "thousands", or empty."""
    period: str | float | None
    """A unit of time, a number of days, or None."""
    is_per_period: bool
    """Whether the period is written as in "per week", which may be just the unit of a rate."""
    is_average: bool
    is_sum: bool
    is_cumulative: bool
    is_rate: bool
    """Whether the word "rate" is there, with or without a number of people."""


def parse_people_per(text: str) -> float | None:
    """The number of people in a rate such as "per 100,000" or "per million", or None if there is none."""
    if not (match := _RATE.search(without_accents(text[:LONGEST_VALUE]).replace("_", " "))):
        return None
    if match["word"]:
        return _MULTIPLES[match["word"]]
    people = float(re.sub(r"[,.' ]", "", match["count"])) * _MULTIPLES.get(match["multiple"], 1.0)
    return people if people >= 100 else None


def parse_unit(text: str) -> str:
    """The unit of people that a text states, spelt as "per 100,000" or "thousands", or else ""."""
    if people := parse_people_per(text):
        return f"per {people:,.0f}"
    return "thousands" if _THOUSANDS.search(reduce_to_words(text)) else ""


def _without_unit(text: str) -> str:
    plain = without_accents(text).replace("_", " ")
    return _THOUSANDS.sub(" ", _RATE.sub(" ", plain) if parse_people_per(plain) else plain)


def _without_period(text: str) -> str:
    for pattern in (_DAYS, *_PERIODS.values(), _CUMULATIVE, _AVERAGE, _SUM, re.compile(r"\brates?\b")):
        text = pattern.sub(" ", text)
    return text


def parse_column_title(title: str) -> ColumnTitle:
    """Take apart the title of a column of observations."""
    title = title[:LONGEST_VALUE]
    rest, group = title, ""
    for brackets in re.finditer(r"\[([^\[\]]*)\]|\(([^()]*)\)", title):
        inside = (brackets[1] or brackets[2] or "").strip()
        is_remark = _without_period(_without_unit(inside)) != without_accents(inside).replace("_", " ")
        rest = rest.replace(brackets[0], " ")
        group = group or ("" if is_remark else inside)
    rest = rest.strip()
    if not group and (match := _LAST_AGES.search(_without_unit(rest).strip().replace(" ", "_"))):
        ages = re.sub("_?plus", "+", re.sub("under_?", "<", match[2])).replace("_+", "+").replace("_", "-")
        if is_age_label(ages):
            rest, group = match.string[: match.start()], ages
    text = _without_unit(title)
    named = next(((unit, match) for unit, each in _PERIODS.items() if (match := each.search(text))), None)
    days = _DAYS.search(text)
    is_centred = bool(re.search(r"\bcent(red|ered)\b", text))
    return ColumnTitle(
        stem=reduce_to_words(_without_period(_without_unit(rest))),
        name=reduce_to_words(_without_unit(rest)),
        group=group,
        unit=parse_unit(title),
        period=None if is_centred else float(days[1]) if days else named and named[0],
        is_per_period=bool(named and not days and re.match("per|a |/|par", named[1][0])),
        is_average=bool(_AVERAGE.search(text)) and not is_centred,
        is_sum=bool(_SUM.search(text)),
        is_cumulative=bool(_CUMULATIVE.search(text)),
        is_rate=bool(re.search(r"\b(rates?|taux|inzidenz)\b", reduce_to_words(title))),
    )
