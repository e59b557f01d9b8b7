"""Draw the futures that alert rules are simulated in: a model for each, and its errors of observation."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.futures.draws import Future, RandomStream, draw_samples
from epicontrol.futures.members import FutureModels, group_by_model, require_unmodified_model
from epicontrol.problem.family import ModelInstance
from epicontrol.problem.problem import Problem

_PROBES = 6


@dataclass(frozen=True)
class NoisyFutures:
    """Futures, each with its parameter values, its model, and its errors of observation."""

    values: list[Future]
    members: list[ModelInstance]
    errors: Array
    """What each observation is multiplied by: a row for each observation, and a column for each future."""

    def __len__(self) -> int:
        return len(self.members)

    def __add__(self, other: "NoisyFutures") -> "NoisyFutures":
        errors = np.hstack([self.errors, other.errors])
        return NoisyFutures(self.values + other.values, self.members + other.members, errors)

    def keep_only(self, places: list[int]) -> "NoisyFutures":
        values, members = [self.values[place] for place in places], [self.members[place] for place in places]
        return NoisyFutures(values, members, self.errors[:, places])


class FutureSampler:
    """Draws the parameter values and observation errors with which alert rules are designed and tested."""

    def __init__(self, problem: Problem, noise: float, observation_count: int) -> None:
        self._problem, self._noise, self._observations = problem, noise, observation_count
        self.uncertainty = problem.scenario.uncertainty
        if names := self.uncertainty.names:
            require_unmodified_model(problem)
        self._models = FutureModels(problem, names, keep=True)
        self.own = self._models.own
        self.exact = NoisyFutures([{}], [self.own], np.ones((observation_count, 1)))
        """The scenario's own parameters, observed without error."""
        self.varies = bool(names or noise)
        self.rebuilds = len(group_by_model(self.draw_design_futures(_PROBES, 0).members)) > _PROBES // 2
        """Whether most futures need their model built afresh, and so cannot be simulated side by side."""

    def draw_test_futures(self) -> NoisyFutures:
        """Draw the futures on which the finished rule is tested. The search must not see them."""
        return self._draw_futures(self.uncertainty.samples, self.uncertainty.seed, 0)

    def draw_design_futures(self, count: int, stage: int) -> NoisyFutures:
        """Draw futures for one stage of the search for a rule. Each `stage` number gives different ones."""
        generator = np.random.default_rng([self.uncertainty.seed, RandomStream.ALERT_RULES, stage])
        return self._draw_futures(count, int(generator.integers(2**32, 2**63)), 1)

    def _draw_futures(self, count: int, seed: int, stream: int) -> NoisyFutures:
        """Draw parameter values and observation errors. `stream` is 0 for the test and 1 for the design."""
        if not self.varies:
            return self.exact
        # Designing and testing a rule use alternate rows of the fitted parameter draws, so that they share
        # none.
        draws = {name: column[stream::2] or column for name, column in self.uncertainty.draws.items()}
        uncertainty = replace(self.uncertainty, samples=count, seed=seed, draws=draws)
        values = draw_samples(self._problem.scenario, uncertainty)
        generator = np.random.default_rng([seed, RandomStream.ALERT_RULES, 0, stream + 1])
        normal = generator.normal(size=(self._observations, count))
        return NoisyFutures(values, list(map(self._models, values)), np.exp(self._noise * normal))
