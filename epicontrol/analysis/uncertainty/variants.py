"""The same problem with other parameter values, and a policy carried out in it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from epicontrol.analysis.uncertainty.futures import Future, described
from epicontrol.api.core import policy_from, replayed
from epicontrol.api.result import Result
from epicontrol.declare.combine import mismatch
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.problem.family import Family, Member
from epicontrol.problem.problem import Problem, prepare
from epicontrol.scenario.scenario import load_scenario
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, within_bounds
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries

Made = TypeVar("Made", Problem, Member)


def certain(problem: Problem) -> Problem:
    """The problem for the scenario's own parameters alone, by the same method."""
    changes = {"uncertainty": None, "solver.method": problem.scenario.settings.solver.chosen_method}
    return replace(problem, scenario=load_scenario(problem.scenario, changes))


def variant(problem: Problem, future: Future) -> Problem:
    """The problem with these parameter values, built afresh. The same policy must apply to it."""
    changes = {f"parameters.{name}": value for name, value in future.items()}
    return _like(problem, future, lambda: prepare(problem.scenario, {"uncertainty": None, **changes}))


def members(problem: Problem, names: Iterable[str]) -> Callable[[Future], Member]:
    """A function from a future in which these parameters vary to its model, which is compiled once."""
    family = Family(problem.scenario, names)
    return lambda future: _like(problem, future, partial(family, future))


def cached(member_for: Callable[[Future], Member]) -> Callable[[Future], Member]:
    """A future that comes again gets the same member."""
    made: dict[str, Member] = {}

    def member(future: Future) -> Member:
        if (key := repr(future)) not in made:
            made[key] = member_for(future)
        return made[key]

    return member


def by_model(members: Sequence[Member]) -> list[list[int]]:
    """The places of the members that share each compiled model, and so can be run side by side."""
    groups: dict[Any, list[int]] = {}
    for at, member in enumerate(members):
        groups.setdefault(member.simulator.dynamics, []).append(at)
    return list(groups.values())


def theta_of(members: Sequence[Member]) -> Array:
    """A column for each member."""
    return np.array([each.plan.system.theta_values for each in members]).T


def require_unmodified(problem: Problem) -> None:
    if problem.modified:
        raise InputError(
            "[uncertainty] builds the model again for each future, which would lose the changes made in "
            "Python. Make them in the model's build()."
        )


def simulators(problem: Problem, names: Iterable[str]) -> Callable[[Future], Simulator]:
    member_for = members(problem, names)
    return lambda future: member_for(future).simulator


def _like(problem: Problem, future: Future, make: Callable[[], Made]) -> Made:
    try:
        other = make()
    except InputError as error:
        raise InputError(*(f"with {described(future)}: {each}" for each in error.args)) from None
    if difference := mismatch(problem.plan.system, other.plan.system):
        raise InputError(
            f"{problem.scenario.place('uncertainty')}: {described(future)} changes the model's "
            f"{difference}, so one policy cannot serve for both."
        )
    return other


def policy_of(problem: Problem, result: Result) -> Policy:
    return policy_from(problem.plan, result, problem.plan.resting())


def followed(simulator: Simulator, policy: Policy) -> EpidemicSeries:
    return EpidemicSeries(replayed(simulator, within_bounds(simulator.system, policy))[0])


def week(problem: Problem) -> float:
    """A week in the model's time. Where that is unknown or long, a twentieth of the horizon."""
    system = problem.system
    length = {"hour": 168.0, "day": 7.0, "week": 1.0}.get(system.time_unit, np.inf)
    span, unit = system.until - system.start, system.step or mesh.default_interval(system)
    if length <= span / 4 and not system.step:
        return length
    return unit * max(round((length if length <= span / 4 else span / 20) / unit), 1)
