"""Hold the chance of breaking a hard limit under `uncertainty.risk`, and show it on fresh samples.

One set of samples guides the search: those that break a limit join the members, until few do. Other samples,
drawn independently, then test the plan. They never join, so the binomial bound on their count holds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtr, betaincinv

from epicontrol.analysis.uncertainty import futures, variants
from epicontrol.analysis.uncertainty.futures import Future
from epicontrol.analysis.uncertainty.members import Members
from epicontrol.analysis.uncertainty.replays import Breach, Replay, Replays
from epicontrol.api.result import Result
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.problem.problem import Problem
from epicontrol.solvers.common import prefixed

_TESTS = ((1, 0.03), (2, 0.01), (4, 0.01))
"""Each test's multiple of `samples`, and its chance of passing a plan that is too risky."""
CONFIDENCE = 1 - sum(error for _, error in _TESTS)
_CHANCE_TO_PASS = 0.95
"""The search aims so far below the risk that the first test passes this often."""
_MOST_A_ROUND = 3
_MOST_JOINED = 40


@dataclass(frozen=True)
class Held:
    """A plan that has passed its test. `samples` are the test's, and `replays` the plan's in them."""

    members: Members
    joint: Result
    samples: list[Future]
    replays: list[Replay | str]
    record: dict[str, Any]
    note: str


class RiskSearch:
    def __init__(self, problem: Problem, replays: Replays, progress: Callable[[str], None]) -> None:
        """Refuses, before anything is solved, a risk that these samples could not show."""
        self._problem, self._progress = problem, progress
        self._uncertainty = uncertainty = problem.scenario.uncertainty
        self._risk, place = uncertainty.risk or 0.0, problem.scenario.place
        if not problem.system.limits:
            raise InputError(
                f"{place('uncertainty.risk')} is the chance of breaking a hard cap, and this model has none."
            )
        fewest = math.ceil(math.log(_TESTS[0][1]) / math.log1p(-self._risk))
        too_few = f"too few to show a risk of {self._risk:g}, which takes at least {fewest:,}."
        if uncertainty.samples < fewest:
            raise InputError(f"{place('uncertainty.samples')} is {uncertainty.samples}, {too_few}")
        self._rows = min(map(len, uncertainty.draws.values()), default=0)
        if 0 < self._rows < fewest:
            raise InputError(f"{place('uncertainty.draws')} has {self._rows} rows, {too_few}")
        self._replays = replays

    def hold(self, members: Members, joint: Result) -> Held:
        """From the plan for these members to one that passes a test. Raises `SolveError` if none does."""
        scenario, count = self._problem.scenario, self._uncertainty.samples
        allowed = allowed_breaches(count, self._risk, _TESTS[0][1])
        # The number of guides that may break a limit stays fixed as they grow, so later plans are safer.
        spared = int(count * betaincinv(allowed + 1, count - allowed, 1 - _CHANCE_TO_PASS))
        guides: list[Future] = []
        for attempt, (multiple, error) in enumerate(_TESTS):
            size = multiple * count
            guides += futures.guides(scenario, self._uncertainty, size - len(guides), attempt)
            members, joint = self._tightened(members, joint, guides, spared)
            samples = futures.independent(scenario, self._uncertainty, size, attempt)
            over, found = self._tested(samples, joint)
            if over <= allowed_breaches(size, self._risk, error):
                bound = float(betaincinv(over + 1, size - over, 1 - error))
                record = {"allowed": self._risk, "samples": size, "over": over, "upper_bound": bound}
                record |= {"confidence": round(CONFIDENCE, 9), "joined": len(members.joined_samples)}
                return Held(members, joint, samples, found, record, self._note(record))
        raise SolveError(
            self._unmet(f"the last plan breaks a hard limit in {over} of {size} fresh samples, too many")
        )

    def _tightened(
        self, members: Members, joint: Result, guides: list[Future], spared: int
    ) -> tuple[Members, Result]:
        """Let samples join until at most `spared` of the guides break a limit.

        The very worst are left out, as they cost the most to hold and may be infeasible.
        """
        watched, everyone = range(len(guides)), True
        breaches = self._breaches(guides, watched, joint)
        while len(breaches) > spared or not everyone:
            if len(breaches) > spared:
                worst_first = sorted(breaches, key=lambda at: -breaches[at].size)
                chosen: list[int] = []
                for at in worst_first[spared:]:
                    if not any(breaches[other].covers(breaches[at]) for other in chosen):
                        chosen.append(at)
                state = f"the plan breaks a hard limit in {len(breaches)} of {len(guides)} samples"
                members = members.with_samples([guides[at] for at in chosen[:_MOST_A_ROUND]])
                joint = self._solved(members, joint, state)
            # Replays take most of the time, so samples that were within the limits wait until the end.
            everyone = len(breaches) <= spared
            breaches = self._breaches(guides, watched if everyone else list(breaches), joint)
        return members, joint

    def _solved(self, members: Members, start: Result, state: str) -> Result:
        if (count := len(members.joined_samples)) > _MOST_JOINED:
            raise SolveError(self._unmet(f"{state}, with {_MOST_JOINED} held already"))
        try:
            return members.solved(start, prefixed(self._progress, f"holding {count} samples"))
        except InfeasibleError as error:
            cause = (
                f"{state}, and none was found that holds enough of them. Allow more risk, or take more "
                "samples, which leaves less room for sampling error"
            )
            raise InfeasibleError(f"{self._unmet(cause)}\n{error}", error.smallest) from None
        except SolveError as error:
            raise SolveError(f"{self._unmet(f'{state}, and the next solve failed')} {error}") from None

    def _replayed(self, samples: list[Future], joint: Result, words: str) -> list[Replay | str]:
        found = self._replays(samples, {"": variants.policy_of(self._problem, joint)}, words)
        return [each if isinstance(each, str) else each[""] for each in found]

    def _breaches(self, guides: list[Future], chosen: Sequence[int], joint: Result) -> dict[int, Breach]:
        """A sample that cannot be simulated cannot join. The test counts such samples against the plan."""
        found = self._replayed([guides[at] for at in chosen], joint, "looking for the worst: sample")
        pairs = zip(chosen, found, strict=True)
        return {at: each.breach for at, each in pairs if isinstance(each, Replay) and each.breach}

    def _tested(self, samples: list[Future], joint: Result) -> tuple[int, list[Replay | str]]:
        """How many samples break a limit or cannot be simulated, and the replays."""
        found = self._replayed(samples, joint, "fresh sample")
        if len(lost := [each for each in found if isinstance(each, str)]) > self._risk * len(samples):
            cause = f"{len(lost)} of {len(samples)} samples cannot be simulated"
            raise SolveError(f"{self._unmet(cause)} The first: {lost[0]}")
        return sum(isinstance(each, str) or each.breach is not None for each in found), found

    def _unmet(self, cause: str) -> str:
        return f"uncertainty.risk = {self._risk:g} could not be shown to be met: {cause}."

    def _note(self, record: dict[str, Any]) -> str:
        among = f" Samples repeat the {self._rows} draws, so this is the chance among those, not beyond them."
        return (
            f"The plan breaks a hard limit in {record['over']} of {record['samples']} fresh samples. With "
            f"{CONFIDENCE:.0%} confidence, the chance is within the {100 * self._risk:g}% that "
            f"uncertainty.risk allows.{among * bool(self._rows)} Samples that joined the members to hold the "
            f"limits, with no weight in the objective: {record['joined']}."
        )


def allowed_breaches(samples: int, risk: float, error: float) -> int:
    """The most samples over a limit that still rule out a chance of `risk`; -1 if no count does.

    `error` is the chance of ruling it out wrongly.
    """
    return int((bdtr(np.arange(samples), samples, risk) <= error).sum()) - 1
