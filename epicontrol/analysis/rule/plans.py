"""What a rule is compared with: the best fixed plan, and the best plan for a future that is known."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epicontrol.analysis.rule.futures import Futures
from epicontrol.analysis.rule.measures import Measures, measured
from epicontrol.analysis.uncertainty import futures, outcomes, variants
from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.problem import Problem
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.common import within
from epicontrol.workers import Pool, cores

ByFuture = dict[int, Measures | str]
"""By the future's place among the fresh ones: the measures, or the reason why there are none."""

MOST_IN_A_FAN = 1000
_FORESEEN, _FORESEEN_IF_LARGE, _MANY_STATES = 5, 3, 100
WORTH_WORKERS = 100


class Plans:
    def __init__(
        self, problem: Problem, control: str, fresh: Futures, progress: Callable[[str], None]
    ) -> None:
        self._problem, self._control, self._fresh = problem, control, fresh
        self.warnings: list[str] = []
        self._nominal = self.policy = None
        try:
            self._nominal = self._solved(variants.certain(problem), progress)
            self.policy = variants.policy_of(problem, self._nominal)
        except SolveError as error:
            self.warnings.append(f"There is no fixed plan to compare with: {error}")

    @contextmanager
    def replaying(self) -> Iterator[Callable[[Callable[[str], None]], tuple[ByFuture, ByFuture]]]:
        """Gives what waits for the fixed plan's replays and for perfect foresight.

        Neither depends on the rule, so other processes work on them while it is designed.
        """
        fresh, tasks = self._fresh, dict[Any, Callable[..., Any]]()
        if fresh.values[0]:
            tasks["foresight"] = Plans._foresight
        alike = {id(member): at for at, member in reversed(list(enumerate(fresh.members)))}
        if self.policy is not None:
            tasks |= {at: partial(Plans._followed, at=at) for at in sorted(alike.values())}

        def finish(progress: Callable[[str], None]) -> tuple[ByFuture, ByFuture]:
            found = {}
            progress("the fixed plan and perfect foresight")
            for key, value in running:
                found[key] = value
                progress(f"the fixed plan and perfect foresight: {len(found)} of {len(tasks)}")
            firsts = [alike[id(member)] for member in fresh.members]
            fixed = {at: found[first] for at, first in enumerate(firsts) if first in found}
            return fixed, found.get("foresight", {})

        with Pool(cores() if len(tasks) >= WORTH_WORKERS else 1, fork=True, shared=(self,)) as pool:
            running = pool.run(tasks)
            yield finish

    def _solved(self, problem: Problem, progress: Callable[[str], None]) -> Result:
        """The optimum for known parameters, with the other controls at rest as they are under the rule."""
        plan = problem.plan
        others = np.array([[lever.name != self._control] for lever in plan.levers])
        if (plan.free & others).any():
            rest = plan.values_of(plan.resting())
            pinned: dict[str, Any] = {
                name: np.where(others, rest, getattr(plan, name)) for name in ("lower", "upper", "idle")
            }
            problem = replace(problem, plan=replace(plan, changes=plan.changes | others, **pinned))
        deadline = within(problem.scenario.settings.solver.time_limit, progress)
        return core.solve_problem(problem, self._nominal, deadline)

    def _followed(self, at: int) -> Measures | str:
        assert self.policy is not None
        try:
            course = variants.followed(self._fresh.members[at].simulator, self.policy)
        except (InputError, SolveError) as error:
            return str(error)
        return measured(course, self._problem.plan, self._control, at < MOST_IN_A_FAN)

    def _foresight(self) -> ByFuture:
        """The optimum in a few futures, spread evenly by severity, as each needs a solve."""
        order = sorted(range(len(self._fresh)), key=self._severity)
        large = len(self._problem.system.states) > _MANY_STATES
        count = min(_FORESEEN_IF_LARGE if large else _FORESEEN, len(order))
        found: ByFuture = {}
        for at in (order[int((number + 0.5) / count * len(order))] for number in range(count)):
            try:
                known = variants.certain(variants.variant(self._problem, self._fresh.values[at]))
                policy = variants.policy_of(known, self._solved(known, lambda _: None))
                course = variants.followed(self._fresh.members[at].simulator, policy)
                found[at] = measured(course, known.plan, self._control)
            except SolveError as error:
                found[at] = f"with {futures.described(self._fresh.values[at])}: {error}"
        return found

    def _severity(self, at: int) -> float:
        """With nothing done: the highest use of a capacity or, if there is none, the cost."""
        member = self._fresh.members[at]
        try:
            outcome = outcomes.outcome(EpidemicSeries(member.simulator(member.resting)), member.plan)
        except SolveError:
            return np.inf
        uses = [value for name, value in outcome.items() if name.startswith(outcomes.PEAK_USE)]
        return max(uses, default=outcome["objective"])
