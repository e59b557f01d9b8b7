"""Convert between the dates of observations and a model's times."""

from dataclasses import dataclass
from datetime import date, timedelta

from epicontrol.errors import InputError
from epicontrol.tables.cells.time_units import count_days_if_day_or_week


@dataclass(frozen=True)
class Calendar:
    """Converts between dates and the model's times."""

    start_date: date | None
    time_unit: str

    @property
    def _days_per_unit(self) -> int | None:
        """The days in one unit of the model's time, or None if that unit is neither days nor weeks."""
        return count_days_if_day_or_week(self.time_unit)

    def to_model_time(self, moment: date | float, key: str) -> float:
        """Convert a date to the model's time, leaving a number as it is. Errors name the scenario's `key`."""
        if not isinstance(moment, date):
            return moment
        if self._days_per_unit is None:
            raise InputError(
                f"{key} holds a date, but the model's time unit is {self.time_unit}. Give times."
            )
        if self.start_date is None:
            raise InputError(f"{key} is a date, so the scenario needs a start_date.")
        return (moment - self.start_date).days / self._days_per_unit

    @property
    def day_length(self) -> float | None:
        """The length of a day in the model's time, or None if its unit is neither days nor weeks."""
        return 1 / self._days_per_unit if self._days_per_unit else None

    def to_date(self, time: float) -> date | None:
        """The date at one of the model's times, or None if its times have no dates."""
        if self.start_date is None or self._days_per_unit is None:
            return None
        return self.start_date + timedelta(round(time * self._days_per_unit, 6))

    def format_time(self, time: float) -> str:
        """Write a time for a message, with any date: "day 30 (2020-03-31)"."""
        return f"{self.time_unit} {time:g}" + (f" ({self.to_date(time)})" if self.to_date(time) else "")
