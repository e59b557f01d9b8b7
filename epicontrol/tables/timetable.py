"""A quantity that varies in time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class TimeTable:
    """Values at increasing times: held until the next time if `steps`, else joined by lines.

    The first and last values extend outwards.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]
    steps: bool

    def __call__(self, time: ArrayLike) -> NDArray[np.float64]:
        if not self.steps:
            return np.asarray(np.interp(np.asarray(time, dtype=float), self.times, self.values))
        row = np.searchsorted(self.times, np.asarray(time, dtype=float), side="right") - 1
        return np.asarray(self.values, dtype=float)[np.maximum(row, 0)]
