"""What the planner believes about the uncertain parameters before it has seen anything."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.futures import ranges
from epicontrol.futures.draws import Future, convert_to_numbers, draw_samples
from epicontrol.scenario.parameters import parse_numeric_range
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.scenario.uncertainty_settings import Uncertainty

_SAMPLES = 400
_NEGLIGIBLE = 1e-3
"""A direction in which the parameters vary by less than this share of the widest is taken as known."""
_DEGREES_OF_FREEDOM = 4.0


@dataclass(frozen=True)
class Prior:
    """The planner's distribution for the uncertain parameters, before it has seen any data.

    On a scale without bounds, the parameters' numbers are `centre + loadings @ scores`. The scores follow
    Student's t, so the data can lead far beyond a stated range, though never out of the range that the model
    allows.
    """

    shapes: dict[str, tuple[int, ...]]
    lowest: Array
    highest: Array
    typical: Array
    centre: Array
    loadings: Array

    @property
    def size(self) -> int:
        """The number of independent directions in which the parameters vary."""
        return int(self.loadings.shape[1])

    @property
    def labels(self) -> list[str]:
        """The name of each number in the parameters. A list's entries count from 1, as in `rates[1]`."""
        return [
            name + "".join(f"[{each + 1}]" for each in index)
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    @property
    def varies(self) -> Array:
        """For each number in the parameters, whether it is uncertain."""
        return np.asarray(self.loadings.any(axis=1))

    def map_to_parameter_ranges(self, unbounded: Array) -> Array:
        """Map numbers from the unbounded scale into their parameters' ranges. Known ones stay fixed."""
        numbers = [
            ranges.map_to_bounded(*each) for each in zip(unbounded, self.lowest, self.highest, strict=True)
        ]
        return np.where(self.varies, numbers, self.typical)

    def convert_scores_to_parameters(self, scores: Array) -> Future:
        """Convert standardised scores into a value for each uncertain parameter, by name."""
        numbers = self.map_to_parameter_ranges(self.centre + self.loadings @ scores)
        parts = np.split(numbers, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()]))
        return {
            name: part.reshape(shape).tolist()
            for (name, shape), part in zip(self.shapes.items(), parts, strict=False)
        }

    @staticmethod
    def compute_prior_residuals(scores: Array) -> Array:
        """Express the prior as least-squares residuals, which equal the scores when those are near zero.

        Half the sum of their squares is the negative log density, up to a constant.
        """
        degrees = _DEGREES_OF_FREEDOM
        return np.asarray(np.sign(scores) * np.sqrt(degrees * np.log1p(scores**2 / degrees)))


def build_prior(scenario: LoadedScenario, uncertainty: Uncertainty) -> Prior:
    """Build a prior with the median and spread of each parameter in [uncertainty].

    Parameters that come from one table of draws keep their correlation.
    """
    blank = Uncertainty(samples=_SAMPLES)
    alone = [replace(blank, lists={name: each}) for name, each in uncertainty.lists.items()]
    alone += [replace(blank, distributions={name: each}) for name, each in uncertainty.distributions.items()]
    blocks = []
    for entry in alone:
        name = entry.names[0]
        blocks.append({name: [future[name] for future in draw_samples(scenario, entry)]})
    if uncertainty.draws:
        blocks.append(uncertainty.draws)
    shapes, numbers, loadings = {}, [], []
    for block in blocks:
        scaled = []
        for name, values in block.items():
            samples = _require_continuous_values(scenario, name, values)
            shapes[name] = samples.shape[1:]
            for each in samples.reshape(len(samples), -1).T:
                low, high = _find_parameter_range(scenario, name, each)
                scaled.append(_map_samples_to_unbounded(each, low, high))
                numbers.append((low, high, np.median(each), np.median(scaled[-1])))
        loadings.append(_compute_loadings(np.array(scaled)))
    lowest, highest, typical, centre = np.array(numbers).T
    prior = Prior(shapes, lowest, highest, typical, centre, block_diag(*loadings))
    if not prior.size:
        raise InputError(
            f"{scenario.locate_key(f'uncertainty.{uncertainty.names[0]}')} has only one value, so "
            "the planner "
            "has nothing to learn. Give it a range."
        )
    return prior


def _require_continuous_values(scenario: LoadedScenario, name: str, values: list[object]) -> Array:
    """Return a parameter's samples as an array, and refuse a parameter that does not vary continuously."""
    numbers = convert_to_numbers(values)
    if numbers is None or scenario.describe_parameter(name).allowed.startswith("whole"):
        raise InputError(
            f"{scenario.locate_key(f'uncertainty.{name}')} cannot be estimated from replan.signal, "
            "as it does "
            "not vary continuously. Take it out of [uncertainty]."
        )
    return numbers


def _find_parameter_range(scenario: LoadedScenario, name: str, samples: Array) -> tuple[float, float]:
    """Find the lowest and highest value that the model allows for a parameter.

    If it states no range, this is (0, inf) when all the `samples` are positive, and otherwise (-inf, inf).
    """
    stated = parse_numeric_range(scenario.describe_parameter(name).allowed)
    return stated or (0.0 if samples.min() > 0 else -np.inf, np.inf)


def _map_samples_to_unbounded(samples: Array, low: float, high: float) -> Array:
    """Map samples from their range to the whole real line, first moving any on a bound just inside it.

    Samples that do not vary give zeros.
    """
    room = _NEGLIGIBLE * np.ptp(samples)
    if not room > 1e-15 * np.abs(samples).max():
        return np.zeros(len(samples))
    samples = np.where(samples <= low, low + room, np.where(samples >= high, high - room, samples))
    return np.asarray(ranges.map_to_unbounded(samples, low, high))


def _compute_loadings(samples: Array) -> Array:
    """Compute a square root of the rows' covariance, with a column for each direction in which they vary."""
    spread = samples.std(axis=1, keepdims=True)
    scores = (samples - samples.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1.0)
    directions, sizes, _ = np.linalg.svd(scores / np.sqrt(samples.shape[1]), full_matrices=False)
    return np.asarray((spread * directions * sizes)[:, sizes > _NEGLIGIBLE * sizes[0]])
