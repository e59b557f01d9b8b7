"""The keys of a scenario's tables for analyses, such as `[fit]` and `[options]`, and their checks."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime
from math import inf, isfinite
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from epicontrol.tables.cells.time_units import parse_time_unit
from epicontrol.tables.series.titles import parse_unit
from epicontrol.tables.source import DataFile

_MOST_LEVELS = 10
"""The most levels that an alert rule may have."""
_MOST_NOISE = 2.0


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value == value


def _is_finite(value: Any) -> bool:
    return _is_number(value) and isfinite(value)


def _parse_date_or_time(value: Any) -> date | float:
    if isinstance(value, str):
        with suppress(ValueError):
            return date.fromisoformat(value)
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    if _is_finite(value):
        return float(value)
    raise ValueError("must be a date such as 2020-05-10, or a time")


def _parse_names(value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError("must be a name or a list of names")
    if len(set(names)) < len(names):
        raise ValueError("must name each only once")
    return tuple(names)


def _parse_range(value: Any) -> tuple[float, float]:
    is_pair = isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_number, value))
    if is_pair and value[0] < value[1]:
        return float(value[0]), float(value[1])
    raise ValueError("must be [lowest, highest]")


def _require_file(value: Any) -> DataFile:
    if not isinstance(value, DataFile):
        raise ValueError("must name a file")
    return value


def _parse_reported_share(value: Any) -> float | tuple[float, float]:
    """Check the share of a series that is reported: one number, or a range within which to estimate it."""
    with suppress(ValueError):
        low, high = (value, value) if _is_number(value) else _parse_range(value)
        if low > 0 and high <= 1:
            return float(low) if low == high else (low, high)
    raise ValueError("must be a share above 0 and at most 1, or [lowest, highest] to estimate it")


def _parse_signal_names(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list | tuple) else [value]
    if names and all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names):
        return tuple(names)
    raise ValueError("must name a series, or list different ones")


def _make_per_signal_parser(highest: float) -> Callable[[Any], float | tuple[float, ...]]:
    """Make a validator for a setting that is one number, or a list with one for each observed series.

    Every number must be from 0 to `highest`.
    """

    def is_in_range(value: Any) -> bool:
        return _is_finite(value) and 0 <= value <= highest

    def parse_per_signal(value: Any) -> float | tuple[float, ...]:
        if is_in_range(value):
            return float(value)
        if isinstance(value, list | tuple) and value and all(map(is_in_range, value)):
            return tuple(map(float, value))
        allowed = f"from 0 to {highest:g}" if isfinite(highest) else "of 0 or more"
        raise ValueError(f"must be a number {allowed}, or a list with one for each signal")

    return parse_per_signal


def _parse_alert_levels(value: Any) -> int | tuple[float, ...]:
    """Check an alert rule's `levels`: how many there are, or a list of the control's value at each."""
    if _is_finite(value) and value == int(value) and 2 <= value <= _MOST_LEVELS:
        return int(value)
    listed = isinstance(value, list | tuple) and all(map(_is_finite, value))
    if listed and 2 <= len(set(value)) == len(value) <= _MOST_LEVELS:
        return tuple(map(float, value))
    raise ValueError(f"must be a count from 2 to {_MOST_LEVELS}, or a list of as many different numbers")


def _parse_period(value: Any) -> float | str:
    if _is_finite(value) and value >= 0:
        return float(value)
    if isinstance(value, str) and (unit := parse_time_unit(value)):
        return unit
    raise ValueError('must be a length of time, or a unit such as "week" or "month"')


def _parse_observation_unit(value: Any) -> str:
    if isinstance(value, str) and (unit := value if value in ("people", "share") else parse_unit(value)):
        return unit
    raise ValueError('must be "people", "thousands", "share", or a rate such as "per 100,000"')


def _parse_shares(value: Any) -> tuple[float, ...]:
    if isinstance(value, list | tuple) and all(_is_number(share) and 0 <= share <= 1 for share in value):
        return tuple(map(float, value))
    raise ValueError("must list shares from 0 to 1, newest row first")


_Flag = Annotated[bool, Field(strict=True)]
_NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0)]
_Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0)]
_DateOrTime = Annotated[date | float, PlainValidator(_parse_date_or_time)]
_Names = Annotated[tuple[str, ...], PlainValidator(_parse_names)]


class _AnalysisTable(BaseModel):
    """Base of the tables that configure an analysis. They are immutable and refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class ObservationSettings(_AnalysisTable):
    """An `[observations.NAME]` table: what a published figure is. A key left out is read from its file."""

    series: _Names | None = None
    unit: Annotated[str, PlainValidator(_parse_observation_unit)] | None = None
    period: Annotated[float | str, PlainValidator(_parse_period)] | None = None
    average: _Flag | None = None
    cumulative: _Flag | None = None
    delay: _NonNegative | None = None
    batches: _Flag | None = None
    incomplete: Annotated[tuple[float, ...], PlainValidator(_parse_shares)] | None = None


class ControlPeriod(_AnalysisTable):
    """A past period during which a control held one level. A fit estimates it unless `value` is given."""

    control: str
    group: str = "all"
    start: _DateOrTime | None = None
    end: _DateOrTime | None = None
    value: Annotated[float, Field(strict=True, allow_inf_nan=False)] | None = None


class PriorSettings(_AnalysisTable):
    """What is known of a fitted parameter before the data. Its value in the scenario is the prior's median.

    `spread` and `step` are standard deviations on the search's scale, which is the logarithm of a positive
    parameter. `step`, a week's usual change, and `half_life` are for a parameter that drifts.
    """

    spread: _Positive | None = None
    step: _Positive | None = None
    half_life: _Positive | None = None


class FitSettings(_AnalysisTable):
    """The `[fit]` table: the observed data, and what to estimate from them."""

    data: Annotated[DataFile, PlainValidator(_require_file)]
    parameters: _Names = ()
    until: _DateOrTime | None = None
    columns: dict[str, _Names] = {}
    unit: Literal["people", "share"] | None = None
    cumulative: _Names | None = None
    periods: tuple[ControlPeriod, ...] = ()
    bounds: dict[str, Annotated[tuple[float, float], PlainValidator(_parse_range)]] = {}
    drift: _Names | None = None
    weekday: _Flag | None = None
    delay: dict[str, _NonNegative] | None = None
    reported: (
        dict[str, Annotated[float | tuple[float, float], PlainValidator(_parse_reported_share)]] | None
    ) = None
    series: _Names | None = None
    run_in: _NonNegative | None = None
    window: Annotated[_NonNegative, Field(gt=0)] | None = None
    from_today: _Names | None = None
    start: Annotated[DataFile, PlainValidator(_require_file)] | None = None
    priors: dict[str, PriorSettings] | None = None
    location: Annotated[str, Field(strict=True, min_length=1)] | None = None
    done: _Flag | None = None
    """A fit writes this into the scenario that plans onward, which then needs no fitting."""
    deaths_fitted: _Flag | None = None
    """A fit writes this into the scenario that plans onward, whose results then say if it is false."""

    def get_prior(self, name: str) -> PriorSettings:
        return (self.priors or {}).get(name, PriorSettings())

    @property
    def needs_drifting_fit(self) -> bool:
        """Whether the settings need `DriftingFit` rather than the simpler `ConstantFit`.

        They do if parameters drift or have priors, or if reports have weekday effects, delays or undercounts.
        """
        return bool(self.drift or self.priors or self.weekday or self.delay or self.reported)


class ReplanSettings(_AnalysisTable):
    """The `[replan]` table: what the planner observes, and how often the plan is made again."""

    signal: Annotated[tuple[str, ...], PlainValidator(_parse_signal_names)] | None = None
    delay: Annotated[float | tuple[float, ...], PlainValidator(_make_per_signal_parser(inf))] | None = None
    noise: (
        Annotated[float | tuple[float, ...], PlainValidator(_make_per_signal_parser(_MOST_NOISE))] | None
    ) = None
    interval: _Positive | None = None
    every: _Positive | None = None
    risk: Annotated[_Positive, Field(le=0.5)] | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] | None = None


class RuleSettings(_AnalysisTable):
    """The `[rule]` table: which control an alert rule sets, from which observed series, and how often."""

    control: str | None = None
    signal: str | None = None
    delay: _NonNegative = 0.0
    every: Annotated[_NonNegative, Field(gt=0)] | None = None
    levels: Annotated[int | tuple[float, ...], PlainValidator(_parse_alert_levels)] | None = None
    noise: Annotated[_NonNegative, Field(le=2)] = 0.0
    risk: Annotated[_NonNegative, Field(lt=1)] = 0.05
    min_duration: Annotated[_NonNegative, Field(gt=0)] | None = None
    observations: Annotated[DataFile, PlainValidator(_require_file)] | None = None


class MeasureSettings(BaseModel):
    """One of an option's measures: when it holds, for whom, and a further key for each control's value."""

    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)

    start: _DateOrTime | None = None
    end: _DateOrTime | None = None
    group: str = "all"


class OptionSettings(_AnalysisTable):
    """An `[options.NAME]` table: some dated measures, and what follows the last of them."""

    measures: tuple[MeasureSettings, ...] = ()
    then: Literal["optimise", "lift"] = "optimise"


class BriefSettings(_AnalysisTable):
    """The `[brief]` table: the end of the near term, the risk allowed until then, and the place's name."""

    until: _DateOrTime | None = None
    risk: Annotated[_NonNegative, Field(lt=1)] = 0.1
    place: Annotated[str, Field(strict=True, min_length=1)] | None = None
