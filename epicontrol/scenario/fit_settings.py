"""The keys of a scenario's `[fit]` table."""

from contextlib import suppress
from datetime import date, datetime
from math import isfinite
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from epicontrol.tables.source import DataFile


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value == value


def _moment(value: Any) -> date | float:
    if isinstance(value, str):
        with suppress(ValueError):
            return date.fromisoformat(value)
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    if _is_number(value) and isfinite(value):
        return float(value)
    raise ValueError("must be a date such as 2020-05-10, or a time")


def _names(value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError("must be a name or a list of names")
    if len(set(names)) < len(names):
        raise ValueError("must name each only once")
    return tuple(names)


def _range(value: Any) -> tuple[float, float]:
    is_pair = isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_number, value))
    if is_pair and value[0] < value[1]:
        return float(value[0]), float(value[1])
    raise ValueError("must be [lowest, highest]")


def _file(value: Any) -> DataFile:
    if not isinstance(value, DataFile):
        raise ValueError("must name a file")
    return value


def _share(value: Any) -> float | tuple[float, float]:
    with suppress(ValueError):
        low, high = (value, value) if _is_number(value) else _range(value)
        if low > 0 and high <= 1:
            return float(low) if low == high else (low, high)
    raise ValueError("must be a share above 0 and at most 1, or [lowest, highest] to estimate it")


Span = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0)]
Moment = Annotated[date | float, PlainValidator(_moment)]
Names = Annotated[tuple[str, ...], PlainValidator(_names)]


class Period(BaseModel):
    """A time during which a control held one level, which is estimated unless `value` gives it."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    control: str
    group: str = "all"
    start: Moment | None = None
    end: Moment | None = None
    value: Annotated[float, Field(strict=True, allow_inf_nan=False)] | None = None


class FitSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    data: Annotated[DataFile, PlainValidator(_file)]
    parameters: Names = ()
    until: Moment | None = None
    columns: dict[str, Names] = {}
    unit: Literal["people", "share"] | None = None
    cumulative: Names | None = None
    periods: tuple[Period, ...] = ()
    bounds: dict[str, Annotated[tuple[float, float], PlainValidator(_range)]] = {}
    drift: Names | None = None
    weekday: Annotated[bool, Field(strict=True)] | None = None
    delay: dict[str, Span] | None = None
    reported: dict[str, Annotated[float | tuple[float, float], PlainValidator(_share)]] | None = None
    series: Names | None = None
    run_in: Span | None = None
    window: Annotated[Span, Field(gt=0)] | None = None
    from_today: Names | None = None
    start: Annotated[DataFile, PlainValidator(_file)] | None = None

    @property
    def tracks(self) -> bool:
        """Whether any key calls for the fit that follows paths and models the errors of reporting."""
        return bool(self.drift or self.weekday or self.delay or self.reported)
