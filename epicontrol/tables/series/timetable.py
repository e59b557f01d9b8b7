"""A quantity that varies in time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epicontrol.errors import InputError
from epicontrol.tables.cells.time_units import explain_unit_mismatch, find_unit_ratio


@dataclass(frozen=True)
class TimeTable:
    """A quantity that varies in time, given by its values at increasing times. Call it to evaluate it.

    Each value is held until the next time if `steps`, and otherwise the values are joined by lines. The first
    and last values extend outwards.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]
    steps: bool
    time_unit: str = ""
    """The unit of `times`, if their source states one. Otherwise they are in the model's."""

    def with_time_unit(self, unit: str) -> "TimeTable":
        """The table with its times converted to a model's unit of time, if it states a unit of its own."""
        if not self.time_unit:
            return self
        if (ratio := find_unit_ratio(self.time_unit, unit)) is None:
            raise InputError(explain_unit_mismatch(self.time_unit, unit))
        times = tuple(time * ratio.numerator / ratio.denominator for time in self.times)
        return replace(self, times=times, time_unit="")

    def __call__(self, time: ArrayLike) -> NDArray[np.float64]:
        if not self.steps:
            return np.asarray(np.interp(np.asarray(time, dtype=float), self.times, self.values))
        row = np.searchsorted(self.times, np.asarray(time, dtype=float), side="right") - 1
        return np.asarray(self.values, dtype=float)[np.maximum(row, 0)]
