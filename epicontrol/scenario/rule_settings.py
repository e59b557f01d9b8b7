"""The keys of a scenario's `[rule]` table."""

from math import isfinite
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from epicontrol.tables.source import DataFile

MOST_LEVELS = 10


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and isfinite(value)


def _levels(value: Any) -> int | tuple[float, ...]:
    if _is_number(value) and value == int(value) and 2 <= value <= MOST_LEVELS:
        return int(value)
    listed = isinstance(value, list | tuple) and all(map(_is_number, value))
    if listed and 2 <= len(set(value)) == len(value) <= MOST_LEVELS:
        return tuple(map(float, value))
    raise ValueError(f"must be a count from 2 to {MOST_LEVELS}, or a list of as many different numbers")


def _file(value: Any) -> DataFile:
    if not isinstance(value, DataFile):
        raise ValueError("must name a file")
    return value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0)]


class RuleSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    control: str | None = None
    signal: str | None = None
    delay: Number = 0.0
    every: Annotated[Number, Field(gt=0)] | None = None
    levels: Annotated[int | tuple[float, ...], PlainValidator(_levels)] | None = None
    noise: Annotated[Number, Field(le=2)] = 0.0
    risk: Annotated[Number, Field(lt=1)] = 0.05
    min_duration: Annotated[Number, Field(gt=0)] | None = None
    observations: Annotated[DataFile, PlainValidator(_file)] | None = None
