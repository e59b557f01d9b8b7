"""What every peer hands back, so that one simulator can replay them all."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Policy:
    """A piecewise constant control: `values[g, k]` holds for group g on [edges[k], edges[k + 1])."""

    control: str | list[str]  # one name, or one for each row of values
    edges: Array
    values: Array
    groups: list[str]
    objective: float  # as the peer's own discretisation sees it
    iterations: int
