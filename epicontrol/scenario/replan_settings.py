"""The keys of a scenario's `[replan]` table."""

from collections.abc import Callable
from math import inf, isfinite
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

_MOST_NOISE = 2.0


def _names(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list | tuple) else [value]
    if names and all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names):
        return tuple(names)
    raise ValueError("must name a series, or list different ones")


def _per_signal(highest: float) -> Callable[[Any], float | tuple[float, ...]]:
    def fits(value: Any) -> bool:
        number = isinstance(value, int | float) and not isinstance(value, bool)
        return number and isfinite(value) and 0 <= value <= highest

    def checked(value: Any) -> float | tuple[float, ...]:
        if fits(value):
            return float(value)
        if isinstance(value, list | tuple) and value and all(map(fits, value)):
            return tuple(map(float, value))
        allowed = f"from 0 to {highest:g}" if isfinite(highest) else "of 0 or more"
        raise ValueError(f"must be a number {allowed}, or a list with one for each signal")

    return checked


Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0)]


class ReplanSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    signal: Annotated[tuple[str, ...], PlainValidator(_names)] | None = None
    delay: Annotated[float | tuple[float, ...], PlainValidator(_per_signal(inf))] | None = None
    noise: Annotated[float | tuple[float, ...], PlainValidator(_per_signal(_MOST_NOISE))] | None = None
    interval: Positive | None = None
    every: Positive | None = None
    risk: Annotated[Positive, Field(le=0.5)] | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] | None = None
