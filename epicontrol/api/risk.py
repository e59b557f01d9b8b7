"""Hold the chance of breaking a hard limit under `uncertainty.risk`, and show it on fresh samples.

One set of samples guides the search: those that break a limit join the members, until few do. Other samples,
drawn independently, then test the plan. They never join, so the binomial bound on their count holds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from scipy.special import betaincinv

from epicontrol.api.core import read_result_policy
from epicontrol.api.joint import Ensemble
from epicontrol.api.result import Result
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.futures.draws import Future, draw_independent_samples, draw_search_samples
from epicontrol.futures.outcomes import Breach, Outcomes, count_allowed_breaches
from epicontrol.solvers.common import prefix_progress_messages

_TESTS = ((1, 0.03), (2, 0.01), (4, 0.01))
"""For each attempt to test a plan: its multiple of `samples`, and its chance of passing too risky a plan."""
CONFIDENCE = 1 - sum(error for _, error in _TESTS)
_CHANCE_TO_PASS = 0.95
"""The search aims far enough below the allowed risk that the first test passes with this chance."""
_MOST_A_ROUND = 3
_MOST_JOINED = 40


@dataclass(frozen=True)
class TestedPlan:
    """A plan whose risk of breaking a limit was shown to be low enough, with its outcomes in that test."""

    ensemble: Ensemble
    joint: Result
    outcomes: Outcomes
    record: dict[str, Any]
    note: str


class RiskSearch:
    """Adds samples of the parameters to an ensemble until its plan breaks a hard limit seldom enough."""

    def __init__(self, ensemble: Ensemble, progress: Callable[[str], None]) -> None:
        """Set up the search, and refuse a risk that there are too few samples to demonstrate."""
        problem = ensemble.problem
        self._first_ensemble, self._progress = ensemble, progress
        self._uncertainty = uncertainty = problem.scenario.uncertainty
        self._risk, place = uncertainty.risk or 0.0, problem.scenario.locate_key
        if not problem.system.limits:
            raise InputError(
                f"{place('uncertainty.risk')} is the chance of breaking a hard cap, and this model has none."
            )
        fewest = math.ceil(math.log(_TESTS[0][1]) / math.log1p(-self._risk))
        too_few = f"too few to show a risk of {self._risk:g}, which takes at least {fewest:,}."
        if uncertainty.samples < fewest:
            raise InputError(f"{place('uncertainty.samples')} is {uncertainty.samples}, {too_few}")
        self._draws = min(map(len, uncertainty.draws.values()), default=0)
        if 0 < self._draws < fewest:
            raise InputError(f"{place('uncertainty.draws')} has {self._draws} rows, {too_few}")

    def find_plan_within_risk(self, ensemble: Ensemble, joint: Result) -> TestedPlan:
        """Make the ensemble's plan safer until it passes a test of its risk on fresh samples.

        Raises `SolveError` if no plan passes.
        """
        scenario, count = ensemble.problem.scenario, self._uncertainty.samples
        allowed = count_allowed_breaches(count, self._risk, _TESTS[0][1])
        # The search stops once at most this many of its samples break a limit. Each retry uses more samples
        # but keeps this number, so it aims at a lower risk.
        most_breaches = int(count * betaincinv(allowed + 1, count - allowed, 1 - _CHANCE_TO_PASS))
        guides: list[Future] = []
        for attempt, (multiple, error) in enumerate(_TESTS):
            size = multiple * count
            guides += draw_search_samples(scenario, self._uncertainty, size - len(guides), attempt)
            ensemble, joint = self._add_breaching_samples(ensemble, joint, guides, most_breaches)
            outcomes = self._replay_plan(
                draw_independent_samples(scenario, self._uncertainty, size, attempt), joint, "fresh samples"
            )
            over = self._count_breaches(outcomes)
            if over <= count_allowed_breaches(size, self._risk, error):
                bound = float(betaincinv(over + 1, size - over, 1 - error))
                record = {"allowed": self._risk, "samples": size, "over": over, "upper_bound": bound}
                record |= {"confidence": round(CONFIDENCE, 9), "joined": len(ensemble.added_samples)}
                return TestedPlan(ensemble, joint, outcomes, record, self._describe_test(record))
        raise SolveError(
            self._explain_failure(
                f"the last plan breaks a hard limit in {over} of {size} fresh samples, too many"
            )
        )

    def _add_breaching_samples(
        self, ensemble: Ensemble, joint: Result, guides: list[Future], most_breaches: int
    ) -> tuple[Ensemble, Result]:
        """Add samples to the ensemble and solve again, until at most `most_breaches` samples break a limit.

        The very worst samples are left out, as they cost the most to satisfy and may be infeasible.
        """
        all_places, checked_all = range(len(guides)), True
        breaches = self._find_breaches(guides, all_places, joint)
        while len(breaches) > most_breaches or not checked_all:
            if len(breaches) > most_breaches:
                worst_first = sorted(breaches, key=lambda place: -breaches[place].size)
                chosen: list[int] = []
                for place in worst_first[most_breaches:]:
                    if not any(breaches[other].is_over_limit_at_peak_of(breaches[place]) for other in chosen):
                        chosen.append(place)
                state = f"the plan breaks a hard limit in {len(breaches)} of {len(guides)} samples"
                ensemble = ensemble.with_samples([guides[place] for place in chosen[:_MOST_A_ROUND]])
                joint = self._solve_again(ensemble, joint, state)
            # Replays take most of the time, so replay only the samples that broke a limit until few do, and
            # then check them all again.
            checked_all = len(breaches) <= most_breaches
            breaches = self._find_breaches(guides, all_places if checked_all else list(breaches), joint)
        return ensemble, joint

    def _solve_again(self, ensemble: Ensemble, start: Result, status: str) -> Result:
        """Solve the ensemble again after samples were added to it, starting from its last result.

        `status` is quoted in any error, as in "the plan breaks a hard limit in 12 of 200 samples".
        """
        if (count := len(ensemble.added_samples)) > _MOST_JOINED:
            raise SolveError(self._explain_failure(f"{status}, with {_MOST_JOINED} held already"))
        try:
            return ensemble.solve(start, prefix_progress_messages(self._progress, f"holding {count} samples"))
        except InfeasibleError as error:
            cause = (
                f"{status}, and none was found that holds enough of them. Allow more risk, or take more "
                "samples, which leaves less room for sampling error"
            )
            limits = str(error).removeprefix("infeasible: ")
            raise InfeasibleError(
                f"infeasible: {self._explain_failure(cause)}\n{limits}", error.smallest
            ) from None
        except SolveError as error:
            raise SolveError(
                f"{self._explain_failure(f'{status}, and the next solve failed')} {error}"
            ) from None

    def _replay_plan(self, samples: list[Future], joint: Result, activity: str) -> Outcomes:
        """Simulate the ensemble's plan in these samples. `activity` heads the progress messages."""
        plans = {activity: read_result_policy(self._first_ensemble.problem, joint)}
        return self._first_ensemble.replay_in_samples(
            samples, plans, prefix_progress_messages(self._progress, activity)
        )[activity]

    def _find_breaches(self, guides: list[Future], places: Sequence[int], joint: Result) -> dict[int, Breach]:
        """Simulate the plan with the sample `guides[i]` for each i in `places`, and return breaches by i.

        A sample that meets every hard limit has no entry. Nor has one that cannot be simulated, as it could
        not be added to the ensemble.
        """
        found = self._replay_plan([guides[place] for place in places], joint, "looking for the worst").found
        return {places[place]: each.breach for place, each in found.items() if each.breach}

    def _count_breaches(self, outcomes: Outcomes) -> int:
        """Count the samples that break a limit. One that cannot be simulated counts as a breach too."""
        failures, count = list(outcomes.failures.values()), len(outcomes.futures)
        if len(failures) > self._risk * count:
            cause = f"{len(failures)} of {count} samples cannot be simulated"
            raise SolveError(f"{self._explain_failure(cause)} The first: {failures[0]}")
        return len(failures) + sum(each.breach is not None for each in outcomes.found.values())

    def _explain_failure(self, cause: str) -> str:
        """Write the error message that says why the allowed risk could not be shown to be met."""
        return f"uncertainty.risk = {self._risk:g} could not be shown to be met: {cause}."

    def _describe_test(self, record: dict[str, Any]) -> str:
        """Write the note that reports how the plan passed its test of risk."""
        among = (
            f" Samples repeat the {self._draws} draws, so this is the chance among those, not beyond them."
        )
        return (
            f"The plan breaks a hard limit in {record['over']} of {record['samples']} fresh samples. With "
            f"{CONFIDENCE:.0%} confidence, the chance is within the {100 * self._risk:g}% that "
            f"uncertainty.risk allows.{among if self._draws else ''} Samples that joined the members to "
            f"hold the limits, with no weight in the objective: {record['joined']}."
        )
