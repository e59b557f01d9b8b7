"""How long a model's unit of time is."""

_DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 31.0,
    "year": 365.0,
}


def days_in(unit: str, otherwise: float = 1.0) -> float:
    """Roughly, for choosing steps and lengths."""
    return _DAYS_IN.get(unit.removesuffix("s"), otherwise)


def calendar_days(unit: str) -> int | None:
    """Exactly, for the units in which times have dates."""
    return {"day": 1, "week": 7}.get(unit.removesuffix("s"))
