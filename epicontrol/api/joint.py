"""An ensemble: a model for each set of uncertain parameters (a member), and all of them as one problem."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.audit.audit import audit_trajectory
from epicontrol.declare.build import explain_scenario_errors
from epicontrol.declare.combine import format_member_tag, stack_systems, strip_member_tag
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.futures.draws import Future, choose_ensemble_members, describe_future
from epicontrol.futures.members import (
    FutureModels,
    build_problem_for_future,
    require_unmodified_model,
    simulate_within_bounds,
    without_uncertainty,
)
from epicontrol.futures.outcomes import (
    Outcomes,
    label_future,
    measure_outcome,
    replay_policies,
    tabulate_paths,
)
from epicontrol.problem.past import with_past
from epicontrol.problem.planning import make_plan
from epicontrol.problem.problem import Problem
from epicontrol.result import frames
from epicontrol.result.data import extend_result
from epicontrol.result.today import FROM_TODAY
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE, Check, check_trajectory
from epicontrol.simulation.policy import Policy, evaluate_control_bounds, make_idle_policy
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.solvers.job import Optimum
from epicontrol.transcription.solution import StartingPoint
from epicontrol.workers import map_in_workers

_FEW_STATES = 20
"""A model with more states takes longer to audit than a worker takes to start."""
_COSTS = r"objective$|cost_|unweighted_"


@dataclass(frozen=True)
class _JointOptimum(Optimum):
    """An ensemble's optimum, with the samples that were added to the ensemble to keep the risk low."""

    samples: Sequence[Future]


def rebuild_joint_problem(problem: Problem, optimum: Optimum) -> Problem:
    """Build again the problem of the whole ensemble that `optimum` solved, with any samples added to it."""
    ensemble = Ensemble(problem)
    return (ensemble.with_samples(optimum.samples) if isinstance(optimum, _JointOptimum) else ensemble).joint


class Ensemble:
    """A model for each parameter set (member) of [uncertainty], and `joint`, the problem of them all.

    The first `counted` members make up the expected cost. Any later ones are samples that only have to meet
    the limits.
    """

    def __init__(self, problem: Problem) -> None:
        require_unmodified_model(problem)
        # The problem's cost weights may differ from the scenario's, as they do at a point of a Pareto front.
        # Members are built afresh from the scenario, so record the changed weights to apply to each.
        declared = build_problem_for_future(problem, {}).system.costs
        pairs = zip(problem.system.costs, declared, strict=True)
        self._weights = {cost.name: cost.weight for cost, usual in pairs if cost.weight != usual.weight}
        self.problem = problem
        self.futures: list[Future] = []
        self._problems: list[Problem] = []
        self._simulators: list[Simulator] = []
        self._courses: dict[tuple[int | bytes, ...], EpidemicSeries] = {}
        usual = choose_ensemble_members(problem.scenario.uncertainty)
        self.counted = len(usual)
        self._add_members(usual)
        self.warnings = self._check_shared_bounds()

    def _check_shared_bounds(self) -> list[str]:
        """Warn of each control whose bounds or idle value differ between the ensemble's models.

        A differing idle value is refused if a past or an aftermath needs the control to be idle in all of
        them.
        """
        problem, edges = self.problem, self.problem.plan.edges
        all_bounds = np.array(
            [evaluate_control_bounds(each.system, edges) for each in (problem, *self._problems)]
        )
        differs = ~np.isclose(all_bounds, all_bounds[0]).all(axis=(0, 3))
        names = ", ".join(problem.scenario.uncertainty.names)
        warnings = []
        for name in problem.system.control_labels:
            *ends, idle = differs[:, problem.system.find_channels(name)].any(axis=1)
            if idle and (problem.system.aftermath or problem.plan.has_past):
                raise InputError(
                    f"{problem.scenario.locate_key('uncertainty')}: varying {names} moves the idle value of "
                    f"{name}, so one plan cannot leave it idle in every member, as a past or aftermath does."
                )
            if any(ends) or idle:
                warnings.append(
                    f"Varying {names} moves the bounds or the idle value of {name}. One plan gives it the "
                    "same values in every member, within the bounds of all of them."
                )
        return warnings

    @property
    def added_samples(self) -> list[Future]:
        return self.futures[self.counted :]

    def with_samples(self, samples: Sequence[Future]) -> "Ensemble":
        """Return a larger ensemble in which these samples must also meet the limits.

        They get no weight in the cost, as they are among the worst samples and would bias its mean.
        """
        more = copy(self)
        more._courses = {}
        more._add_members(samples)
        return more

    def _add_members(self, futures: Sequence[Future]) -> None:
        problems = [
            build_problem_for_future(self.problem, each).with_cost_weights(self._weights) for each in futures
        ]
        self.futures, self._problems = [*self.futures, *futures], [*self._problems, *problems]
        self._simulators = [*self._simulators, *(Simulator(each.plan.system) for each in problems)]
        self.joint = self.build_joint_problem(range(len(self.futures)))

    def build_joint_problem(self, places: Sequence[int]) -> Problem:
        """Stack the ensemble's models at these indices into one problem, in which they share the controls."""
        weights = [float(place < self.counted) for place in places]
        system = stack_systems([self._problems[place].system for place in places], weights)
        scenario = self.problem.scenario
        with explain_scenario_errors(scenario):
            plan = make_plan(system, scenario.settings.controls, scenario.start_date)
        return replace(without_uncertainty(self.problem), system=system, plan=plan)

    def solve(self, start: Result | StartingPoint | None, progress: Callable[[str], None]) -> Result:
        """Solve the whole ensemble as one problem. An error of infeasibility names the parameter values."""
        try:
            result = core.solve_without_ensemble(self.joint, start, progress)
        except InfeasibleError as error:
            smallest: dict[str, float] = {}
            for key, value in error.smallest.items():
                smallest[strip_member_tag(key)] = max(value, smallest.get(strip_member_tag(key), value))
            raise InfeasibleError(self._name_members_in_message(str(error)), smallest) from None
        if result._optimum is None or not self.added_samples:
            return result
        return replace(result, _optimum=_JointOptimum(**vars(result._optimum), samples=self.added_samples))

    def get_member(self, place: int) -> Problem:
        """The problem of one member alone."""
        return self._problems[place]

    def _name_members_in_message(self, text: str) -> str:
        """Replace each ensemble member's number in a message with its parameter values."""
        for number, future in enumerate(self.futures, 1):
            text = text.replace(format_member_tag(number), f" (with {describe_future(future)})")
        return text

    def simulate_members(self, policy: Policy) -> list[EpidemicSeries]:
        return [self._simulate_member(member, policy) for member in range(len(self.futures))]

    def _simulate_member(self, place: int, policy: Policy) -> EpidemicSeries:
        """Simulate a policy in one model of the ensemble, and cache the run for the checks and tables."""
        key = place, policy.edges.tobytes(), policy.values.tobytes(), policy.statics.tobytes()
        if key not in self._courses:
            self._courses[key] = simulate_within_bounds(self._simulators[place], policy)
        return self._courses[key]

    def check_members(self, courses: list[EpidemicSeries], expected_cost: float) -> list[Check]:
        """Check each ensemble member's own simulation, and that their mean cost is the joint problem's.

        Each check is reported for the member in which it is worst.
        """
        runs = [course.run for course in courses]
        worst: dict[str, Check] = {}
        audits = map_in_workers(audit_trajectory, runs, len(self.problem.system.states) > _FEW_STATES)
        for run, audit in zip(runs, audits, strict=True):
            for check in (*check_trajectory(run), *audit):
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

    def with_expected_costs(self, result: Result, courses: list[EpidemicSeries]) -> Result:
        """Return the result with its objective and each cost replaced by their means over the ensemble."""
        idle = replace(make_idle_policy(courses[0].system), statics=courses[0].run.policy.statics)
        tables, onward = dict(result.tables), with_past(self.problem.plan, idle)
        for name, policy in (("summary", courses), ("baseline_summary", onward)):
            if (twin := name + FROM_TODAY) in tables:
                tables[twin] = self._with_mean_costs(tables[twin], policy, from_today=True)
        note = (
            f"The objective and its parts are means over the {self.counted} members of [uncertainty]. The "
            "states and the other figures are for the scenario's own parameters."
        )
        result = replace(
            result,
            summary=self._with_mean_costs(result.summary, courses),
            baseline_summary=self._with_mean_costs(result.baseline_summary, idle),
            tables=tables,
        )
        return extend_result(result, notes=[note], warnings=self.warnings)

    def _with_mean_costs(
        self, summary: pd.DataFrame, courses: list[EpidemicSeries] | Policy, from_today: bool = False
    ) -> pd.DataFrame:
        """Replace each cost in a summary by its ensemble mean. The old objective becomes `own_objective`.

        `courses` are the members' epidemics, or a policy to simulate. If that fails, the costs are left out.
        """
        if summary.empty:
            return summary
        names, own = summary["quantity"], summary["value"]
        try:
            courses = self.simulate_members(courses) if isinstance(courses, Policy) else courses
        except SolveError:
            return summary[~names.str.match(_COSTS)]
        costs = [row for each in courses[: self.counted] for row in frames.summarise_costs(each, from_today)]
        means = frames.make_result_table("summary", costs).groupby("quantity")["value"].sum() / self.counted
        rows = summary.assign(value=names.map(means).fillna(own)).values.tolist()
        return frames.make_result_table(
            "summary", [*rows, ("own_objective", own[names == "objective"].iloc[0], "")]
        )

    def tabulate_members(self, plans: Mapping[str, Policy]) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Tabulate each plan's outcome and curves in each model of the ensemble. Also returns warnings."""
        rows, ahead, paths, warnings = [], [], [], []
        for plan, policy in plans.items():
            for place, future in enumerate(self.futures):
                try:
                    course = self._simulate_member(place, policy)
                except SolveError as error:
                    warnings.append(f"The {plan} cannot be replayed with {describe_future(future)}: {error}")
                    continue
                labels = {"plan": plan, "member": place + 1}
                outcome = measure_outcome(course)
                rows.append(labels | label_future(future) | outcome.figures)
                ahead.append(outcome.ahead)
                paths.append(tabulate_paths(course, **labels))
        members = pd.DataFrame(rows)
        if self.added_samples:
            members["weight"] = (members["member"] <= self.counted) / self.counted
        tables = {"members": members, "member_paths": pd.concat(paths, ignore_index=True)}
        if any(ahead):
            tables[f"members{FROM_TODAY}"] = members.assign(**pd.DataFrame(ahead))
        return tables, warnings

    def replay_in_samples(
        self, samples: Sequence[Future], plans: Mapping[str, Policy], progress: Callable[[str], None]
    ) -> dict[str, Outcomes]:
        """Simulate each plan with each sample of parameter values, and collect the outcomes by plan."""
        if not samples or not plans:
            return {name: Outcomes(samples) for name in plans}
        return replay_policies(self._sample_models, samples, plans, progress)

    @cached_property
    def _sample_models(self) -> FutureModels:
        return FutureModels(self.problem, self.problem.scenario.uncertainty.names)
