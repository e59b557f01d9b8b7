"""Replay policies in many futures, on every core if that takes long."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from epicontrol.analysis.uncertainty import outcomes, variants
from epicontrol.analysis.uncertainty.futures import Future
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.problem import Problem
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.workers import mapped

_SECONDS_ALONE = 1.0
"""Work that takes less is not worth starting processes for."""


@dataclass(frozen=True)
class Breach:
    """The largest relative excess over a hard limit: its size, the limit's row, and its time."""

    size: float
    limit: int
    time: float
    crossings: Array
    """The times at which that limit is first broken, met again, broken again, and so on."""

    def covers(self, other: "Breach") -> bool:
        """Whether this future is also over the limit where the other is furthest over it."""
        return self.limit == other.limit and bool(np.searchsorted(self.crossings, other.time, "right") % 2)


@dataclass(frozen=True)
class Replay:
    outcome: outcomes.Outcome
    breach: Breach | None


Replayed = dict[str, Replay] | str
"""One future: a replay for each plan, or the reason why there is none."""


class Replays:
    def __init__(self, problem: Problem, progress: Callable[[str], None]) -> None:
        self._problem, self._progress = problem, progress

    @cached_property
    def _simulator_for(self) -> Callable[[Future], Simulator]:
        return variants.simulators(self._problem, self._problem.scenario.uncertainty.names)

    def __call__(self, samples: Sequence[Future], plans: Mapping[str, Policy], words: str) -> list[Replayed]:
        """In the order of `samples`. `words` name one of them in the reports of progress."""
        if not samples:
            return []
        replay = partial(self._replayed, self._simulator_for, plans)
        began, first = time.perf_counter(), replay(samples[0])
        slow = (time.perf_counter() - began) * (len(samples) - 1) > _SECONDS_ALONE
        rest = mapped(
            replay, samples[1:], slow, lambda done: self._progress(f"{words} {done + 1} of {len(samples)}")
        )
        return [first, *rest]

    def _replayed(
        self, simulator_for: Callable[[Future], Simulator], plans: Mapping[str, Policy], future: Future
    ) -> Replayed:
        try:
            simulator = simulator_for(future)
            courses = {name: variants.followed(simulator, policy) for name, policy in plans.items()}
        except (InputError, SolveError) as error:
            return str(error)
        plan = self._problem.plan
        return {
            name: Replay(outcomes.outcome(each, plan), _breach(each.run)) for name, each in courses.items()
        }


def _breach(run: Trajectory) -> Breach | None:
    over = run.excess > FULL - 1
    if not over.any():
        return None
    limit, peak = np.unravel_index(run.excess.argmax(), over.shape)
    crossings = run.times[np.diff(over[limit], prepend=False)]
    return Breach(run.worst_excess, int(limit), float(run.times[peak]), crossings)
