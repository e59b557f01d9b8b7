"""Simple policies, and the choice of the most promising of them as starts."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import Policy
from epicontrol.solvers.job import Job
from epicontrol.solvers.sketch import Sketch
from epicontrol.transcription.solution import StartingPoint

_INTENSITIES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_BEGINNINGS = (0.0, 0.03, 0.06, 0.12, 0.2, 0.35)
_ENDS = (0.15, 0.3, 0.5, 0.7, 0.85)
_FAR_OUTSIDE = 1.0


@dataclass(frozen=True)
class PolicyShape:
    """A simple policy: each control acts at its own intensity for one period, flat or fading to nothing.

    `begin` and `end` are shares of the horizon.
    """

    intensities: tuple[float, ...]
    begin: float = 0.0
    end: float = 1.0
    fading: bool = False

    def compute_intensities(self, horizon_shares: Array) -> Array:
        """The intensity of each control (rows) at each of these shares of the horizon (columns)."""
        active = (horizon_shares >= self.begin) & (horizon_shares < self.end)
        left = (self.end - horizon_shares) / (self.end - self.begin) if self.fading else 1.0
        # A fading policy eases slowly at first, because the cut in transmission that is needed, 1 - 1/R,
        # falls slowly at first as immunity builds.
        return np.outer(self.intensities, active * np.abs(left) ** 0.7)

    def __str__(self) -> str:
        strength = "/".join(f"{each:.0%}" for each in self.intensities)
        profile = "fading" if self.fading else "flat"
        return f"{strength} {profile} over {self.begin:.0%} to {self.end:.0%} of the horizon"


class InitialGuesses:
    """Ranks simple policies by a quick rough simulation, to choose starting points for the solver."""

    def __init__(self, job: Job) -> None:
        self._job, self._sketch = job, Sketch(job)
        system, plan = job.system, job.plan
        self.controls = plan.free_controls
        self._control_of = [
            self.controls.index(lever.name) if lever.name in self.controls else 0 for lever in plan.levers
        ]
        self._shares = (mesh.find_midpoints(plan.edges) - system.start) / (system.until - system.start)

    def make_policy(self, shape: PolicyShape) -> Policy:
        """The policy that has this shape, on the plan's intervals and within its bounds."""
        return self._job.make_policy_at_intensity(shape.compute_intensities(self._shares)[self._control_of])

    def estimate_penalised_cost(self, shape: PolicyShape) -> float:
        """A shape's rough cost plus a charge for exceeding limits; infinite if the simulation breaks down."""
        return self._sketch.estimate_penalised_cost(self.make_policy(shape))

    def make_start(self, shape: PolicyShape) -> StartingPoint | None:
        """A starting point from the rough simulation of a shape, or None if that breaks down.

        If doing nothing keeps the limits, a shape that is far outside them is first weakened. Its states
        would otherwise be absurd, and call for a needlessly fine mesh.
        """

        def measure_excess(shape: PolicyShape) -> float:
            return self._sketch.estimate_cost_and_excess(self.make_policy(shape))[1]

        if measure_excess(self.make_uniform_shape(0.0)) <= LIMIT_TOLERANCE:
            while measure_excess(shape) > _FAR_OUTSIDE:
                shape = replace(shape, intensities=tuple(each / 2 for each in shape.intensities))
        return self._sketch.make_start(self.make_policy(shape))

    def make_uniform_shape(
        self, intensity: float, begin: float = 0.0, end: float = 1.0, fading: bool = False
    ) -> PolicyShape:
        """The shape in which every control has the same intensity."""
        return PolicyShape((intensity,) * max(len(self.controls), 1), begin, end, fading)

    def find_suppression_shape(self) -> PolicyShape:
        """The best simple policy that stays on until the horizon, as a start for suppressing the epidemic."""
        return self._tune_best_shape([self.make_uniform_shape(each) for each in _INTENSITIES])

    def find_mitigation_shape(self) -> PolicyShape:
        """The best simple policy that fades out early, as a start that only slows the epidemic."""
        shapes = [
            self.make_uniform_shape(each, end=end, fading=True) for each in _INTENSITIES[3:] for end in _ENDS
        ]
        return self._tune_best_shape(shapes)

    def _tune_best_shape(self, shapes: list[PolicyShape]) -> PolicyShape:
        """Take the best of these shapes, and improve each control's intensity and then the time it begins."""
        best = min(shapes, key=self.estimate_penalised_cost)
        if len(self.controls) > 1:
            for place in range(len(self.controls)):
                before, after = best.intensities[:place], best.intensities[place + 1 :]
                varied = (replace(best, intensities=(*before, each, *after)) for each in _INTENSITIES)
                best = min(varied, key=self.estimate_penalised_cost)
        return min(
            (replace(best, begin=each) for each in _BEGINNINGS if each < best.end),
            key=self.estimate_penalised_cost,
        )
