"""A rule against the fixed plan and perfect foresight, on futures that none of them was made for."""

from typing import NamedTuple
import numpy as np
from epicontrol.declare.system import Array
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.api.core import read_policy_of
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
import numpy as np
from epicontrol.analysis.rule.sampler import NoisyFutures

from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.problem import Problem
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.common import within
from epicontrol.workers import Pool, cores
from epicontrol.problem.alert import play_rule
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicontrol.analysis.rule import exact
from epicontrol.simulation.alert import AlertRule
from epicontrol.problem.alert import ReviewTimes
from epicontrol.analysis.rule.sampler import NoisyFutures


from epicontrol.analysis.rule.quick import QuickPlayer, picked
from epicontrol.errors import InputError, SolveError
from epicontrol.workers import mapped

RULE, FIXED, FORESIGHT, ALIKE = "rule", "fixed plan", "perfect foresight", "rule, in the same futures"
BREACH = "chance_of_breach"
_FAN = {"p05": 0.05, "median": 0.5, "p95": 0.95}
ByFuture = dict[int, Measures | str]
"""By the future's place among the fresh ones: the measures, or the reason why there are none."""
MOST_IN_A_FAN = 1000
_FORESEEN, _FORESEEN_IF_LARGE, _MANY_STATES = 5, 3, 100
WORTH_WORKERS = 100
_RESIDUE = 1e-4
"""A solver's answer wavers by about this share of a control's size, which is no change of policy."""


class Comparison(NamedTuple):
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    warnings: list[str]


def replays(
    rule: AlertRule, calendar: ReviewTimes, fresh: NoisyFutures, player: QuickPlayer, progress: Callable[[str], None]
) -> ByFuture:
    """The rule in each future, by the accurate simulator. The quick player only guesses its levels."""
    guesses = player(picked(rule, None), fresh).levels[:, 0]

    def replay(at: int) -> Measures | str:
        member = fresh.members[at]
        try:
            course = play_rule(rule, calendar, member, fresh.errors[:, at], guesses[:, at])
        except (InputError, SolveError) as error:
            return str(error)
        return measured(course.series, member.plan, rule.control, at < MOST_IN_A_FAN)

    count = len(fresh)
    found = mapped(
        replay, range(count), count >= WORTH_WORKERS, lambda done: progress(f"fresh future {done} of {count}")
    )
    return dict(enumerate(found))


def compared(fresh: NoisyFutures, own: ByFuture, fixed: ByFuture, foreseen: ByFuture) -> Comparison:
    """A future is left out of every row if the rule or the fixed plan cannot be simulated in it."""
    lost = {at: each for at, each in [*fixed.items(), *own.items()] if isinstance(each, str)}
    if len(lost) == len(fresh):
        raise SolveError(f"none of the {len(fresh)} fresh futures could be simulated. The first: {lost[0]}")
    notes, warnings = [], left_out([lost[at] for at in sorted(lost)], len(fresh))
    warnings += [
        f"Perfect foresight leaves out the future {e}" for e in foreseen.values() if isinstance(e, str)
    ]

    def kept(replays: ByFuture) -> dict[int, Measures]:
        pairs = sorted(replays.items())
        return {at: each for at, each in pairs if at not in lost and not isinstance(each, str)}

    cases = {RULE: kept(own), FIXED: kept(fixed), FORESIGHT: kept(foreseen)}
    rows = [
        {"policy": name, "future": at + 1, **as_columns(fresh.values[at]), **each.outcome}
        for name, case in cases.items()
        for at, each in case.items()
    ]
    cases[ALIKE] = {at: cases[RULE][at] for at in cases[FORESIGHT]}
    if cases[FORESIGHT]:
        notes.append(
            f"Perfect foresight needs a solve per future, so it is a mean over {len(cases[ALIKE])} of "
            f"the {len(fresh)} fresh futures, spread evenly from the mildest epidemic to the worst."
        )
    elif fixed and not fresh.values[0]:
        notes.append("No parameter is uncertain, so the fixed plan has perfect foresight.")
        cases[FORESIGHT] = cases[FIXED]
    means = risk({name: [each.outcome for each in case.values()] for name, case in cases.items()})
    fans = [_fan(name, cases[name], fresh) for name in (RULE, FIXED) if cases[name]]
    tables = {
        "rule_comparison": means.rename(
            columns={"case": "policy", "samples": "futures", "mean_breach": BREACH}
        ),
        "rule_fan": pd.concat(fans, ignore_index=True),
        "rule_futures": pd.DataFrame(rows),
    }
    return Comparison(tables, notes, warnings)


def _fan(policy: str, case: dict[int, Measures], fresh: NoisyFutures) -> pd.DataFrame:
    times, frames = np.round(fresh.members[0].simulator.report_times, 10), []
    curves = [each.curves for each in case.values() if each.curves]
    for series, unit in (key for key in curves[0] if all(key in each for each in curves)):
        bands = np.quantile([each[series, unit] for each in curves], list(_FAN.values()), axis=0)
        columns = {"policy": policy, "time": times, "series": series, **dict(zip(_FAN, bands, strict=True))}
        frames.append(pd.DataFrame({**columns, "unit": unit}))
    return pd.concat(frames)


class Plans:
    def __init__(
        self, problem: Problem, control: str, fresh: NoisyFutures, progress: Callable[[str], None]
    ) -> None:
        self._problem, self._control, self._fresh = problem, control, fresh
        self.warnings: list[str] = []
        self._nominal = self.policy = None
        try:
            self._nominal = self._solved(without_uncertainty(problem), progress)
            self.policy = read_policy_of(problem, self._nominal)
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
            course = simulate_clipped(self._fresh.members[at].simulator, self.policy)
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
                known = without_uncertainty(build_variant(self._problem, self._fresh.values[at]))
                policy = read_policy_of(known, self._solved(known, lambda _: None))
                course = simulate_clipped(self._fresh.members[at].simulator, policy)
                found[at] = measured(course, known.plan, self._control)
            except SolveError as error:
                found[at] = f"with {describe_future(self._fresh.values[at])}: {error}"
        return found

    def _severity(self, at: int) -> float:
        """With nothing done: the highest use of a capacity or, if there is none, the cost."""
        member = self._fresh.members[at]
        try:
            outcome = outcome(EpidemicSeries(member.simulator(member.resting)), member.plan)
        except SolveError:
            return np.inf
        uses = [value for name, value in outcome.items() if name.startswith(PEAK_USE)]
        return max(uses, default=outcome["objective"])


class Measures(NamedTuple):
    outcome: Outcome
    curves: dict[tuple[str, str], Array]
    """By name and unit, at the report's times."""


def measured(course: EpidemicSeries, plan: Plan, control: str, with_curves: bool = False) -> Measures:
    run, system = course.run, course.system
    own = [row for row, channel in enumerate(system.channels) if channel.name == control]
    values = run.policy.values[own][:, mesh.middles(run.policy.edges) < system.until]
    changes = (np.abs(np.diff(values)) > _RESIDUE * np.abs(values).max()).any(axis=0).sum()
    outcome = outcome(course, plan) | {"changes": float(changes)}
    if system.limits:
        outcome["breach"] = float(run.worst_excess > FULL - 1)
    if not with_curves:
        return Measures(outcome, {})
    strength = course.weights(own) @ run.u[own][:, run.columns_at(run.simulator.report_times)]
    return Measures(
        outcome, {(control, system.control_labels[control][1]): strength} | curves(course)
    )
