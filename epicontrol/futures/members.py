"""Build a problem's model with other values of its parameters, and simulate a policy in it."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from epicontrol.declare.combine import find_system_mismatch
from epicontrol.declare.system import Array
from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import Future, describe_future, list_nearby_parameter_values
from epicontrol.problem.family import ModelFamily, ModelInstance
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.scenario.scenario import load_scenario
from epicontrol.simulation.checks import require_model_checks_pass, simulate_and_check_policy
from epicontrol.simulation.policy import Policy, clip_to_bounds
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.simulation.series import EpidemicSeries

Built = TypeVar("Built", Problem, ModelInstance)

_NOTICEABLE = 1e-5


class FutureModels:
    """Builds the problem's model for any values of the parameters `names`, when called with them.

    The model is compiled only once, where those parameters allow that. With `keep`, values that come again
    get the same model, at the cost of holding every model in memory.
    """

    def __init__(self, problem: Problem, names: Iterable[str], *, keep: bool = False) -> None:
        self.problem, self._family = problem, ModelFamily(problem.scenario, names)
        self.own = ModelInstance.from_plan(problem.plan)
        """The model with the scenario's own parameters."""
        self._keep, self._kept = keep, {repr({}): self.own}

    def __call__(self, future: Future) -> ModelInstance:
        if (key := repr(future)) in self._kept:
            return self._kept[key]
        member = _build_compatible_model(self.problem, future, partial(self._family, future))
        if self._keep:
            self._kept[key] = member
        return member

    def simulate(self, future: Future, policy: Policy) -> EpidemicSeries:
        """Simulate a policy, clipped to the control bounds, in the model with these parameter values."""
        return simulate_within_bounds(self(future).simulator, policy)

    def simulate_after(self, past: EpidemicSeries, future: Future, policy: Policy) -> EpidemicSeries:
        """As `simulate`, but if the scenario has a past, the epidemic is `past` until today."""
        return simulate_after_past(past, self(future).simulator, policy)


def simulate_within_bounds(simulator: Simulator, policy: Policy) -> EpidemicSeries:
    """Clip a policy to this model's control bounds, then simulate it and check the simulation."""
    return EpidemicSeries(simulate_and_check_policy(simulator, clip_to_bounds(simulator.system, policy))[0])


def simulate_after_past(past: EpidemicSeries, simulator: Simulator, policy: Policy) -> EpidemicSeries:
    """As `simulate_within_bounds`, but if there is a past, this model takes over from `past` only today."""
    if not past.system.plans_from_today:
        return simulate_within_bounds(simulator, policy)
    course = past.branch_today(simulator, clip_to_bounds(simulator.system, policy))
    require_model_checks_pass(course.run)
    return course


def without_uncertainty(problem: Problem) -> Problem:
    """Return the problem without its [uncertainty] table, keeping the solution method that it would use."""
    changes = {"uncertainty": None, "solver.method": problem.scenario.settings.solver.chosen_method}
    return replace(problem, scenario=load_scenario(problem.scenario, changes))


def build_problem_for_future(problem: Problem, future: Future) -> Problem:
    """Build the problem afresh with these parameter values, so that it can be solved and audited."""
    changes = {f"parameters.{name}": value for name, value in future.items()}
    return _build_compatible_model(
        problem, future, lambda: prepare_problem(problem.scenario, {"uncertainty": None, **changes})
    )


def _build_compatible_model(problem: Problem, future: Future, build: Callable[[], Built]) -> Built:
    """Build the model for other parameter values, and refuse it if the same policies would not fit it."""
    try:
        other = build()
    except InputError as error:
        raise InputError(*(f"with {describe_future(future)}: {each}" for each in error.args)) from None
    if difference := find_system_mismatch(problem.plan.system, other.plan.system):
        raise InputError(
            f"{problem.scenario.locate_key('uncertainty')}: {describe_future(future)} changes the model's "
            f"{difference}, so one policy cannot serve for both."
        )
    return other


def require_unmodified_model(problem: Problem) -> None:
    """Refuse a model that was changed in Python, as building it again would lose those changes."""
    if problem.modified:
        raise InputError(
            "[uncertainty] builds the model again for each future, which would lose the changes made in "
            "Python. Make them in the model's build()."
        )


def group_by_model(members: Sequence[ModelInstance]) -> list[list[int]]:
    """Group the indices of the models that share one compiled form, and so can be simulated side by side."""
    groups: dict[Any, list[int]] = {}
    for place, member in enumerate(members):
        groups.setdefault(member.simulator.dynamics, []).append(place)
    return list(groups.values())


def stack_parameter_values(members: Sequence[ModelInstance]) -> Array:
    """Stack the parameter vectors (theta) of models that share one compiled form, a column for each."""
    return np.array([each.plan.system.theta_values for each in members]).T


def find_influential_parameters(
    problem: Problem, policy: Policy, progress: Callable[[str], None], from_today: bool = False
) -> dict[str, list[Any]]:
    """Find the parameters that change the epidemic under this policy, with a low and a high value of each.

    Cost weights change no state, so they drop out. The population, capacities and the model's size are taken
    as known. With `from_today`, a parameter changes only the future, and may be one that varies in time.
    """
    nearby = list_nearby_parameter_values(
        problem.scenario, [cap.name for cap in problem.system.caps], from_today
    )
    models, drivers = FutureModels(problem, nearby), {}
    planned = models.simulate({}, policy)
    simulate = partial(models.simulate_after, planned) if from_today else models.simulate
    for name, ends in nearby.items():
        progress(f"trying {name}")
        with suppress(InputError, SolveError):
            if _do_states_differ(planned.run, simulate({name: ends[0]}, policy).run):
                drivers[name] = ends
    return drivers


def _do_states_differ(planned: Trajectory, other: Trajectory) -> bool:
    """Whether two runs have the same states, and noticeably different values of them."""
    if other.system.states != planned.system.states:
        return False
    named, times = [bool(state.name) for state in planned.system.states], planned.simulator.report_times
    before, after = (run.x[named][:, run.find_columns(times)] for run in (planned, other))
    return bool((np.abs(after - before).max(axis=1) > _NOTICEABLE * np.abs(before).max(axis=1)).any())
