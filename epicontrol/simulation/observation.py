"""What an observation is, said once for fits, backtests, alert rules and replanning."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from epicontrol.declare.system import SX, Array, System
from epicontrol.simulation.series import NamedSeries, find_series

Kind = Literal["level", "total", "average", "rise"]


@dataclass(frozen=True)
class Observation:
    """How a published figure follows from a model's `series`, which are labels such as `icu[60+]`.

    A figure dated t describes the epidemic at t - `delay`. By its `kind`, it is the series' level then, or
    their total, their average or their rise over the `period` that ends then. `scale` converts that from
    people, or from the model's own unit if it counts none, to the figure's `unit`.
    """

    name: str
    series: tuple[str, ...]
    unit: str = ""
    kind: Kind = "level"
    period: float = 0.0
    delay: float = 0.0
    scale: float = 1.0
    one_person: float | None = None
    """What one more person adds to a figure, if that is known."""

    @property
    def is_integral(self) -> bool:
        """Whether a figure takes in the series at all times of its period, and not only at the ends."""
        return self.kind in ("total", "average")

    def find_series(self, system: System) -> NamedSeries:
        """The rows of the model's series that are observed, with weights that give the figures' unit."""
        found = [find_series(system, label) for label in self.series]
        weights = [self.scale * weight for each in found for weight in each.weights]
        return NamedSeries([row for each in found for row in each.rows], weights, self.unit)

    def express(self, system: System) -> SX:
        """The observed series as one symbolic expression, at an instant."""
        return self.find_series(system).sum_values([each.value for each in system.series])

    def combine_ends(self, at_start: Any, at_end: Any, length: Any) -> Any:
        """Make figures from the series at their periods' ends or, if `is_integral`, from its integral."""
        if self.kind == "level":
            return at_end
        return (at_end - at_start) / length if self.kind == "average" else at_end - at_start

    def read_figures(self, times: Array, values: Array, ends: Array, lengths: Any, stepped: bool) -> Array:
        """Make the figures of the periods that close at `ends`, from the series' `values` at close `times`.

        In a `stepped` model each value holds until the next time.
        """
        if self.is_integral:
            heights = values[:-1] if stepped else (values[:-1] + values[1:]) / 2
            values = np.append(0.0, np.cumsum(heights * np.diff(times)))
        at_start, at_end = (np.interp(each, times, values) for each in (ends - lengths, ends))
        return np.asarray(self.combine_ends(at_start, at_end, lengths))
