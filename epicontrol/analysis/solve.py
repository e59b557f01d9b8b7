"""The public `solve`: of one problem or, with [uncertainty], of an ensemble."""

from collections.abc import Callable, Mapping
from typing import Any

from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.errors import IncompletePastError, InfeasibleError
from epicontrol.problem.problem import Problem, prepare
from epicontrol.solvers.common import within
from epicontrol.transcription.solution import Start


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
    return solve_problem(prepare(scenario, overrides, solving=True), start, progress)


def solve_problem(
    problem: Problem, start: Result | Start | None = None, progress: Callable[[str], None] | None = None
) -> Result:
    settings = problem.scenario.settings
    deadline = within(settings.solver.time_limit, progress or (lambda _: None))
    try:
        if not problem.scenario.uncertainty.names:
            return core.solve_problem(problem, start, deadline)
        from epicontrol.analysis.uncertainty.ensemble import solve_ensemble

        return solve_ensemble(problem, start, deadline)
    except InfeasibleError as error:
        if not problem.plan.assumed_idle:
            raise
        doubt = f"{' '.join(problem.plan.assumed_idle)} If measures were taken then, add them to the past."
        raise IncompletePastError(f"{error} {doubt}", error.smallest) from None
