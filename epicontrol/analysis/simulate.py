"""The public `simulate`: of one problem or, with [uncertainty], of an ensemble."""

from collections.abc import Mapping
from typing import Any

from epicontrol.analysis.rule.file import rule_in
from epicontrol.analysis.rule.played import simulate_rule
from epicontrol.analysis.uncertainty.ensemble import simulate_ensemble
from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.problem.problem import prepare


def simulate(
    scenario: Any, overrides: Mapping[str, Any] | None = None, *, policy: core.PolicyLike | None = None
) -> Result:
    """The outcome of a policy: a result, a frame like `Result.controls`, a CSV file or a discretised model.

    Where the policy says nothing, a control is idle unless the scenario fixes it. A broken cap is
    reported in the warnings, and is no error. An alert rule is played with the scenario's own parameters.
    """
    problem = prepare(scenario, overrides)
    policy = core.open_policy(policy)
    if rule := rule_in(policy, problem.plan):
        return simulate_rule(problem.with_remarks(policy), rule)
    uncertain = problem.scenario.uncertainty.names
    return (simulate_ensemble if uncertain else core.simulate_problem)(problem, policy)
