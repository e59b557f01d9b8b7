"""The futures that a rule is played in: a model for each, and the errors of what is observed there."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.problem.family import Member
from epicontrol.problem.problem import Problem

_PROBES = 6
_STREAM = 100
"""Keeps these random numbers apart from those that [uncertainty] draws with the same seed."""


@dataclass(frozen=True)
class NoisyFutures:
    values: list[Future]
    members: list[Member]
    errors: Array
    """What each observation is multiplied by: a row for each observation, and a column for each future."""

    def __len__(self) -> int:
        return len(self.members)

    def __add__(self, other: "NoisyFutures") -> "NoisyFutures":
        errors = np.hstack([self.errors, other.errors])
        return NoisyFutures(self.values + other.values, self.members + other.members, errors)

    def only(self, chosen: list[int]) -> "NoisyFutures":
        values, members = [self.values[at] for at in chosen], [self.members[at] for at in chosen]
        return NoisyFutures(values, members, self.errors[:, chosen])


class Sampler:
    def __init__(self, problem: Problem, noise: float, observations: int) -> None:
        self._problem, self._noise, self._observations = problem, noise, observations
        self.uncertainty = problem.scenario.uncertainty
        self.own, names = Member.of(problem.plan), self.uncertainty.names
        if names:
            require_unmodified(problem)
        self._member = cached(members(problem, names)) if names else lambda _: self.own
        self.varies = bool(names or noise)
        self.rebuilds = len(group_by_model(self.for_design(_PROBES, 0).members)) > _PROBES // 2
        """Whether most futures need a build of their own, and so cannot be played side by side."""

    def exact(self) -> NoisyFutures:
        """The scenario's own parameters, observed without error."""
        return NoisyFutures([{}], [self.own], np.ones((self._observations, 1)))

    def fresh(self) -> NoisyFutures:
        """The samples of [uncertainty], on which plans are tested too. No design may see them."""
        return self._drawn(self.uncertainty.samples, self.uncertainty.seed, 0)

    def for_design(self, count: int, stage: int) -> NoisyFutures:
        """Each stage has its own futures."""
        seed = np.random.default_rng([self.uncertainty.seed, _STREAM, stage]).integers(2**32, 2**63)
        return self._drawn(count, int(seed), 1)

    def _drawn(self, count: int, seed: int, stream: int) -> NoisyFutures:
        if not self.varies:
            return self.exact()
        # The design and the test take alternate rows of a fit's draws, so that they share none.
        draws = {name: column[stream::2] or column for name, column in self.uncertainty.draws.items()}
        uncertainty = replace(self.uncertainty, samples=count, seed=seed, draws=draws)
        values = draw_samples(self._problem.scenario, uncertainty)
        normal = np.random.default_rng([seed, _STREAM, 0, stream + 1]).normal(
            size=(self._observations, count)
        )
        return NoisyFutures(values, list(map(self._member, values)), np.exp(self._noise * normal))
