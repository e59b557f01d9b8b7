"""A number within a range, and the same number on a scale without bounds, on which searches move."""

from typing import Any

import numpy as np
from scipy.special import expit, logit


def unbounded(value: Any, low: float, high: float) -> Any:
    """A logit between two finite ends, the logarithm of the distance to one, or else the value itself."""
    if np.isfinite(low):
        return logit((value - low) / (high - low)) if np.isfinite(high) else np.log(value - low)
    return -np.log(high - value) if np.isfinite(high) else value


def bounded(value: Any, low: float, high: float) -> Any:
    """The inverse of `unbounded`."""
    if np.isfinite(low):
        return low + ((high - low) * expit(value) if np.isfinite(high) else np.exp(value))
    return high - np.exp(-value) if np.isfinite(high) else value
