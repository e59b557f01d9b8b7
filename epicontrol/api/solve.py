"""The public `solve` and `simulate`: of one problem or, with [uncertainty], of an ensemble."""

from collections.abc import Callable, Mapping
from typing import Any

from epicontrol.api import core
from epicontrol.api.alert import read_rule_from_policy, simulate_rule
from epicontrol.api.ensemble import simulate_ensemble, solve_ensemble
from epicontrol.api.result import Result
from epicontrol.errors import IncompletePastError, InfeasibleError
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.solvers.common import with_deadline
from epicontrol.tables.source import DataFile
from epicontrol.transcription.solution import StartingPoint


def solve(
    scenario: Any,
    overrides: Mapping[str, Any] | None = None,
    *,
    start: Result | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """The best policy found for a scenario (loaded, or by name or path) or a `ConcreteModel`, verified.

    `start` is the result of a similar problem, from which this one usually solves sooner.
    `progress` is called with a few words at each step. Raises `SolveError` rather than return an
    answer that did not converge or verify.
    """
    return solve_problem(prepare_problem(scenario, overrides, solving=True), start, progress)


def solve_problem(
    problem: Problem,
    start: Result | StartingPoint | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Solve a scenario whose model is already read, as an ensemble if it has an [uncertainty] table."""
    deadline = with_deadline(problem.scenario.settings.solver.time_limit, progress or (lambda _: None))
    solver = solve_ensemble if problem.scenario.uncertainty.names else core.solve_without_ensemble
    try:
        return solver(problem, start, deadline)
    except InfeasibleError as error:
        if not problem.plan.assumed_idle:
            raise
        doubt = f"{' '.join(problem.plan.assumed_idle)} If measures were taken then, add them to the past."
        raise IncompletePastError(f"{error} {doubt}", error.smallest) from None


def simulate(
    scenario: Any, overrides: Mapping[str, Any] | None = None, *, policy: core.PolicyLike | None = None
) -> Result:
    """The outcome of a policy: a result, a frame like `Result.controls`, a CSV file or a discretised model.

    Where the policy says nothing, a control is idle unless the scenario fixes it. A broken cap is
    reported in the warnings, and is no error. An alert rule is played with the scenario's own parameters.
    """
    return simulate_problem(prepare_problem(scenario, overrides), policy)


def simulate_problem(problem: Problem, policy: core.PolicyLike | DataFile | None) -> Result:
    """Simulate a policy or an alert rule in a scenario whose model is already read."""
    policy = core.open_policy_as_data_file(policy)
    if rule := read_rule_from_policy(policy, problem):
        return simulate_rule(problem.with_messages_from_files(policy), rule)
    simulator = simulate_ensemble if problem.scenario.uncertainty.names else core.simulate_without_ensemble
    return simulator(problem, policy)
