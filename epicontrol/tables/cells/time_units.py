"""Units of time: their names, their lengths, and the exact conversions between them."""

from fractions import Fraction

from epicontrol.tables.cells.text import reduce_to_words

_DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 31.0,
    "year": 365.0,
}
# Months and years vary in their number of days, so units convert exactly only within one of these families.
_FAMILIES = (
    {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "fortnight": 1_209_600},
    {"month": 1, "quarter": 3, "year": 12},
)
_SPELLINGS = {
    "second": "second seconds seconde secondes",
    "minute": "minute minutes",
    "hour": "hour hours hr hrs heure heures stunde stunden hora horas",
    "day": "day days jour jours tag tage tagen dia dias giorno giorni dagen",
    "week": "week weeks wk wks semaine semaines woche wochen semana semanas settimana settimane weken",
    "fortnight": "fortnight fortnights",
    "month": "month months mois monat monate monaten mes meses mese mesi maanden",
    "quarter": "quarter quarters trimestre trimestres",
    "year": "year years yr yrs ans annee annees jahr jahre jahren ano anos anno anni jaar",
}
UNIT_WORDS = {word: unit for unit, spellings in _SPELLINGS.items() for word in spellings.split()}
_SYMBOLS = {
    **{"s": "second", "sec": "second", "min": "minute", "h": "hour", "d": "day", "j": "day"},
    **{"w": "week", "sem": "week", "mo": "month", "y": "year", "an": "year"},
}


def estimate_days_in(unit: str, otherwise: float = 1.0) -> float:
    """Roughly how many days one unit of time lasts, for choosing steps. An unknown unit gives `otherwise`."""
    return _DAYS_IN.get(unit.removesuffix("s"), otherwise)


def count_days_if_day_or_week(unit: str) -> int | None:
    """The days in a unit of time if it is a day or a week, the units in which times have dates, or None."""
    return {"day": 1, "week": 7}.get(unit.removesuffix("s"))


def parse_time_unit(text: str) -> str | None:
    """The unit of time that a word or a symbol stands for, such as week for `Wks`, or None."""
    return UNIT_WORDS.get(reduce_to_words(text)) or _SYMBOLS.get(reduce_to_words(text))


def find_unit_ratio(unit: str, wanted: str) -> Fraction | None:
    """How many of the `wanted` unit of time make one `unit`, or None if no number is exact."""
    unit, wanted = (
        parse_time_unit(name) or reduce_to_words(name).removesuffix("s") for name in (unit, wanted)
    )
    if unit == wanted:
        return Fraction(1)
    for lengths in _FAMILIES:
        if unit in lengths and wanted in lengths:
            return Fraction(lengths[unit], lengths[wanted])
    return None


def explain_unit_mismatch(unit: str, wanted: str) -> str:
    """The message that refuses times in `unit` because they do not convert exactly to the model's unit."""
    return (
        f'counts time in {unit}s, which have no exact length in the model\'s unit, "{wanted}". Give the '
        f'times in that unit or, if the model is in fact in {unit}s, declare ec.unit("{unit}", m.t).'
    )
