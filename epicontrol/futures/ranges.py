"""Map a number between its allowed range and an unbounded scale, on which a search can move freely."""

from typing import Any

import numpy as np
from scipy.special import expit, logit


def map_to_unbounded(value: Any, low: float, high: float) -> Any:
    """Map a value in the range from `low` to `high` onto the whole real line.

    The map is a logit if both ends are finite, a logarithm if one is, and otherwise the identity.
    """
    if np.isfinite(low):
        return logit((value - low) / (high - low)) if np.isfinite(high) else np.log(value - low)
    return -np.log(high - value) if np.isfinite(high) else value


def map_to_bounded(value: Any, low: float, high: float) -> Any:
    """Map any real number into the range from `low` to `high`. This undoes `map_to_unbounded`."""
    if np.isfinite(low):
        return low + ((high - low) * expit(value) if np.isfinite(high) else np.exp(value))
    return high - np.exp(-value) if np.isfinite(high) else value
