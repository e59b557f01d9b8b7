"""What each kind of fit gives to a result and to a backtest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtri

from epicontrol.analysis.fit.observed import Observed
from epicontrol.analysis.fit.prediction import Prediction
from epicontrol.analysis.fit.setup import Setup
from epicontrol.declare.system import Array


@dataclass(frozen=True)
class Forecast:
    """Of one series as it will be reported. It is normal on the scale that `unscaled` undoes."""

    series: Observed
    times: Array
    centre: Array
    spread: Array
    unscaled: Callable[[Array], Array]

    def quantile(self, level: float) -> Array:
        values = self.unscaled(self.centre + ndtri(level) * self.spread)
        # A total is high when its increments are high together, which they nearly always are.
        return self.series.values[-1] + np.cumsum(values) if self.series.cumulative else values


class Fitted(Protocol):
    setup: Setup
    curves: list[Array]
    """What the accurate simulator gives for each observed series."""

    def for_simulator(self) -> tuple[Prediction, list[float], dict[str, Any]]:
        """An accurate prediction, the estimates to call it with, and those that its scenario holds."""

    def intervals(self) -> pd.DataFrame: ...

    def tables(self, warnings: list[str]) -> dict[str, pd.DataFrame]:
        """The draws, and any further tables. It may add to `warnings`."""

    def remarks(self) -> tuple[list[str], list[str]]:
        """Notes and warnings."""

    def forecasts(self) -> list[Forecast]:
        """For the weeks ahead, with the levels in force today."""
