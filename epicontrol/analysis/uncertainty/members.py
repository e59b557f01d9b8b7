"""The members of an ensemble: each as its own model, and all of them as one problem."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epicontrol.analysis.uncertainty import futures, outcomes, variants
from epicontrol.analysis.uncertainty.futures import Future
from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.audit.audit import audit
from epicontrol.declare.build import explaining
from epicontrol.declare.combine import member_key, member_tag, stacked
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE, Check, check_trajectory
from epicontrol.simulation.policy import Policy, bounds, idle_policy
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.job import Optimum
from epicontrol.transcription.solution import Start

_COSTS = r"objective$|cost_|unweighted_"


@dataclass(frozen=True)
class _JointOptimum(Optimum):
    samples: Sequence[Future]


def joint_like(problem: Problem, optimum: Optimum) -> Problem:
    """The joint problem of this problem's members, and of any samples that were added for `optimum`."""
    members = Members(problem)
    samples = optimum.samples if isinstance(optimum, _JointOptimum) else ()
    return (members.with_samples(samples) if samples else members).joint


class Members:
    """The first `counted` make up the expected cost. Any later ones are samples that only hold the limits."""

    def __init__(self, problem: Problem) -> None:
        variants.require_unmodified(problem)
        # A Pareto front changes weights after the model is built, and the members must follow.
        declared = variants.variant(problem, {}).system.costs
        pairs = zip(problem.system.costs, declared, strict=True)
        self._weights = {cost.name: cost.weight for cost, usual in pairs if cost.weight != usual.weight}
        self._problem = problem
        self.futures: list[Future] = []
        self._problems: list[Problem] = []
        self._simulators: list[Simulator] = []
        self._courses: dict[tuple[int | bytes, ...], EpidemicSeries] = {}
        usual = futures.members(problem.scenario.uncertainty)
        self.counted = len(usual)
        self._add(usual)
        self.warnings = self._about_shared_bounds()

    def _about_shared_bounds(self) -> list[str]:
        """One plan must lie within every member's bounds, and its rest must be every member's idle value."""
        problem, edges = self._problem, self._problem.plan.edges
        found = np.array([bounds(each.system, edges) for each in (problem, *self._problems)])
        differs = ~np.isclose(found, found[0]).all(axis=(0, 3))
        names = ", ".join(problem.scenario.uncertainty.names)
        warnings = []
        for name in problem.system.control_labels:
            own = [channel.name == name for channel in problem.system.channels]
            *ends, idle = differs[:, own].any(axis=1)
            if idle and (problem.system.aftermath or problem.plan.has_past):
                raise InputError(
                    f"{problem.scenario.place('uncertainty')}: varying {names} moves the idle value of "
                    f"{name}, so one plan cannot leave it idle in every member, as a past or aftermath does."
                )
            if any(ends) or idle:
                warnings.append(
                    f"Varying {names} moves the bounds or the idle value of {name}. One plan gives it the "
                    "same values in every member, within the bounds of all of them."
                )
        return warnings

    @property
    def joined_samples(self) -> list[Future]:
        return self.futures[self.counted :]

    def with_samples(self, samples: Sequence[Future]) -> "Members":
        """With further members of no weight. They are the worst samples, and would bias the mean cost."""
        more = copy(self)
        more._courses = {}
        more._add(samples)
        return more

    def _add(self, new: Sequence[Future]) -> None:
        problems = [variants.variant(self._problem, each).reweighted(self._weights) for each in new]
        self.futures, self._problems = [*self.futures, *new], [*self._problems, *problems]
        self._simulators = [*self._simulators, *(Simulator(each.plan.system) for each in problems)]
        self.joint = self.joined(range(len(self.futures)))

    def joined(self, chosen: Sequence[int]) -> Problem:
        """These members as one problem."""
        weights = [float(each < self.counted) for each in chosen]
        system = stacked([self._problems[each].system for each in chosen], weights)
        scenario = self._problem.scenario
        with explaining(scenario):
            plan = make_plan(system, scenario.settings.controls, scenario.start_date)
        return replace(variants.certain(self._problem), system=system, plan=plan)

    def solved(self, start: Result | Start | None, progress: Callable[[str], None]) -> Result:
        try:
            result = core.solve_problem(self.joint, start, progress)
        except InfeasibleError as error:
            smallest: dict[str, float] = {}
            for key, value in error.smallest.items():
                smallest[member_key(key)] = max(value, smallest.get(member_key(key), value))
            raise InfeasibleError(self._named(str(error)), smallest) from None
        if result._optimum is None or not self.joined_samples:
            return result
        return replace(result, _optimum=_JointOptimum(**vars(result._optimum), samples=self.joined_samples))

    def _named(self, text: str) -> str:
        """A message about the joint problem, with each member called by its values."""
        for number, future in enumerate(self.futures, 1):
            text = text.replace(member_tag(number), f" (with {futures.described(future)})")
        return text

    def courses(self, policy: Policy) -> list[EpidemicSeries]:
        return [self._course(member, policy) for member in range(len(self.futures))]

    def _course(self, member: int, policy: Policy) -> EpidemicSeries:
        """The comparison of plans, the checks and the tables all use the same replay."""
        key = member, policy.edges.tobytes(), policy.values.tobytes(), policy.statics.tobytes()
        if key not in self._courses:
            self._courses[key] = variants.followed(self._simulators[member], policy)
        return self._courses[key]

    def checks(self, courses: list[EpidemicSeries], expected_cost: float) -> list[Check]:
        """Checks on each member's own simulation, which is independent of the joint problem."""
        runs = [course.run for course in courses]
        worst: dict[str, Check] = {}
        for check in (check for run in runs for check in (*check_trajectory(run), *audit(run))):
            if check.name not in worst or not check.value <= worst[check.name].value:
                worst[check.name] = check
        runs = runs[: self.counted]
        size = float(np.mean([np.abs(run.weighted_costs).sum() for run in runs])) or 1.0
        gap = abs(float(np.mean([run.objective for run in runs])) - expected_cost) / size
        name = "difference between the expected cost and the mean of the members replayed alone"
        return [
            Check("objective", name, gap, OBJECTIVE_TOLERANCE),
            *(replace(check, name=f"{check.name}, in the worst member") for check in worst.values()),
        ]

    def expected(self, result: Result, courses: list[EpidemicSeries]) -> Result:
        """The result with its objective and the parts of it as means over the members."""
        baseline, statics = result.baseline_summary, courses[0].run.policy.statics
        try:
            idle = self.courses(replace(idle_policy(courses[0].system), statics=statics))
            baseline = self._with_mean_costs(baseline, idle)
        except SolveError:
            baseline = baseline[~baseline["quantity"].astype(str).str.match(_COSTS)]
        note = (
            f"The objective and its parts are means over the {self.counted} members of [uncertainty]. The "
            "states and the other figures are for the scenario's own parameters."
        )
        summary = self._with_mean_costs(result.summary, courses)
        return outcomes.extended(
            replace(result, summary=summary, baseline_summary=baseline), {}, [note], self.warnings
        )

    def _with_mean_costs(self, summary: pd.DataFrame, courses: list[EpidemicSeries]) -> pd.DataFrame:
        if summary.empty:
            return summary
        each = [frames.summary(courses[at], self._problems[at].plan) for at in range(self.counted)]
        means = pd.concat(each).groupby("quantity")["value"].sum() / len(each)
        names, own = summary["quantity"], summary["value"]
        values = names.map(means).fillna(0.0).where(names.str.match(_COSTS), own)
        rows = summary.assign(value=values).values.tolist()
        return frames.frame("summary", [*rows, ("own_objective", own[names == "objective"].iloc[0], "")])

    def tables(self, plans: Mapping[str, Policy]) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Each plan's outcome and paths in each member, and warnings."""
        rows, paths, warnings = [], [], []
        for plan, policy in plans.items():
            for number, future in enumerate(self.futures, 1):
                try:
                    course = self._course(number - 1, policy)
                except SolveError as error:
                    warnings.append(
                        f"The {plan} cannot be replayed with {futures.described(future)}: {error}"
                    )
                    continue
                labels = {"plan": plan, "member": number}
                row = labels | outcomes.as_columns(future) | outcomes.outcome(course, self.joint.plan)
                if self.joined_samples:
                    row["weight"] = (number <= self.counted) / self.counted
                rows.append(row)
                paths.append(outcomes.paths(course, **labels))
        return {"members": pd.DataFrame(rows), "member_paths": pd.concat(paths, ignore_index=True)}, warnings
