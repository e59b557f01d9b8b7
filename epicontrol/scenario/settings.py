"""The keys of a scenario file, other than the model's own parameters and data."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from epicontrol.scenario.analysis_settings import (
    BriefSettings,
    FitSettings,
    ObservationSettings,
    OptionSettings,
    ReplanSettings,
    RuleSettings,
)
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.tables.source import DataFile

IDLE = "idle"
"""The value of `fixed` that leaves a control at its level of no intervention."""


def is_number(value: Any) -> bool:
    """Whether the value is an int or a float, other than a bool or NaN."""
    return isinstance(value, int | float) and not isinstance(value, bool) and value == value


def _require_number(value: Any) -> Any:
    if not is_number(value):
        raise ValueError("must be a number")
    return value


def _parse_per_group(value: Any) -> float | tuple[float, ...]:
    """Check for one number, or a list with a number for each group of the population."""
    if is_number(value):
        return float(value)
    if isinstance(value, list | tuple) and value and all(map(is_number, value)):
        return tuple(map(float, value))
    raise ValueError("must be a number, or a list with a number for each group")


def _parse_non_negative(value: Any) -> float | tuple[float, ...]:
    numbers = _parse_per_group(value)
    if min(numbers if isinstance(numbers, tuple) else [numbers]) < 0:
        raise ValueError("cannot be negative")
    return numbers


def _parse_schedule(value: Any) -> Any:
    """Check a control's `guess` or `fixed`: a number, one for each group, or a file of values in time."""
    if isinstance(value, DataFile):
        return value
    try:
        return _parse_per_group(value)
    except ValueError:
        raise ValueError("must be a number, a list with a number for each group, or a CSV file") from None


def _parse_fixed(value: Any) -> Any:
    return value if isinstance(value, str) and value == IDLE else _parse_schedule(value)


def _require_csv_file(value: Any) -> DataFile:
    if not isinstance(value, DataFile):
        raise ValueError("must be a CSV file")
    return value


def _parse_control_groups(value: Any) -> Any:
    """Check a control's `groups`, which says which groups of the population share one value."""
    if value in ("each", "all"):
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(label, str) for label in value):
        return tuple(value)
    raise ValueError('must be "each", "all", or a list such as ["0-24", "25-59", "60+"]')


Number = Annotated[float, BeforeValidator(_require_number), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_require_number)]
PerGroup = Annotated[float | tuple[float, ...], PlainValidator(_parse_per_group)]
Amount = Annotated[float | tuple[float, ...], PlainValidator(_parse_non_negative)]
Schedule = Annotated[float | tuple[float, ...] | DataFile, PlainValidator(_parse_schedule)]


class SettingsTable(BaseModel):
    """Base of a scenario's tables of keys. They are immutable and refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class ControlSettings(SettingsTable):
    """A `[controls.NAME]` table: one control's bounds, interval, groups, budget and past."""

    lower: PerGroup | None = None
    upper: PerGroup | None = None
    interval: Positive | None = None
    groups: Annotated[str | tuple[str, ...], PlainValidator(_parse_control_groups)] = "each"
    budget: Amount | None = None
    max_change: Positive | None = None
    guess: Schedule | None = None
    fixed: Annotated[float | tuple[float, ...] | DataFile | str, PlainValidator(_parse_fixed)] | None = None
    past: Annotated[DataFile, PlainValidator(_require_csv_file)] | None = None
    levels: Annotated[tuple[Number, ...], Field(min_length=2)] | None = None
    min_duration: Positive | None = None


class SolverSettings(SettingsTable):
    """The `[solver]` table: the solver, the method of discretisation, and their options."""

    name: str | None = None
    method: Literal["collocation", "shooting"] | None = None
    executable: str | None = None
    options: dict[str, Any] = {}
    starts: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0
    scheme: Literal["radau", "legendre"] = "radau"
    points: Annotated[Whole, Field(ge=1, le=8)] = 3
    step: Positive | None = None
    time_limit: Positive | None = None

    @property
    def is_solver_specific(self) -> bool:
        """Whether any key is given that only makes sense for one method or solver."""
        return bool(
            self.name
            or self.method
            or self.executable
            or self.options
            or {"scheme", "points"} & self.model_fields_set
        )

    @property
    def chosen_method(self) -> str:
        """The method to use: `method` if the solver supports it, and otherwise the solver's default."""
        methods = look_up_solver(self.name).methods
        return self.method if self.method in methods else methods[0]


class Settings(SettingsTable):
    """All the validated keys of a scenario."""

    description: str = ""
    country: str | None = None
    horizon: Positive | None = None
    aftermath: Annotated[Number, Field(ge=0)] = 0.0
    start_date: date | None = None
    parameters: dict[str, Any] = {}
    data: dict[str, Any] = {}
    controls: dict[str, ControlSettings] = {}
    solver: SolverSettings = SolverSettings()
    uncertainty: dict[str, Any] = {}
    observations: dict[str, ObservationSettings] | None = None
    fit: FitSettings | None = None
    rule: RuleSettings | None = None
    replan: ReplanSettings | None = None
    options: dict[str, OptionSettings] | None = None
    brief: BriefSettings | None = None

    def with_min_duration_moved_to_rule(self) -> "Settings":
        """A copy in which the alert rule takes over the `min_duration` of the control that it sets.

        The control's value is cleared, and becomes the rule's unless the rule has its own. Nothing changes if
        the control has `levels` of its own.
        """
        name = (self.rule.control if self.rule else None) or ""
        control = self.controls.get(name)
        if self.rule is None or control is None or control.levels or not control.min_duration:
            return self
        rule = self.rule.model_copy(update={"min_duration": self.rule.min_duration or control.min_duration})
        controls = {**self.controls, name: control.model_copy(update={"min_duration": None})}
        return self.model_copy(update={"rule": rule, "controls": controls})
