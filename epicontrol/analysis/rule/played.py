"""The result of a rule with the scenario's own parameters, observed without error."""

import numpy as np
import pandas as pd

from epicontrol.analysis.rule import exact, file
from epicontrol.analysis.rule.alert import Rule
from epicontrol.analysis.rule.binding import ReviewTimes
from epicontrol.analysis.uncertainty import outcomes
from epicontrol.api import assemble, core
from epicontrol.api.result import Result
from epicontrol.declare.system import Indices
from epicontrol.problem.family import Member
from epicontrol.problem.problem import Problem

_ONE_FUTURE = (
    "The outcome, controls.csv and states.csv show the rule with the scenario's own parameters, and with "
    "observations that have no error."
)


def simulate_rule(problem: Problem, rule: Rule, guess: Indices | None = None) -> Result:
    plan, settings = problem.plan, problem.scenario.settings
    calendar, member = ReviewTimes.of(plan, rule), Member.of(plan)
    course = exact.play(rule, calendar, member, np.ones(len(calendar.observed)), guess)
    # Replayed as any policy is, so that controls.csv alone gives the same result.
    run, checks = core.replayed(member.simulator, course.series.run.policy)
    result = assemble.simulated(problem, core.layout_for(problem, run.policy), run, checks)
    reviews = {
        "time": calendar.reviews,
        "observed": course.observed[1:],
        "adjusted": rule.adjusted(course.observed[1:], course.observed[:-1]),
        "level": course.levels + 1,
        "value": rule.values[course.levels],
    }
    notes = [_ONE_FUTURE] * bool(
        problem.scenario.uncertainty.names or (settings.rule and settings.rule.noise)
    )
    unused = [each.name for each, free in zip(plan.levers, plan.free, strict=True) if free.any()]
    unused += [each.name for each in plan.system.statics if each.lower < each.upper]
    if unused := [name for name in dict.fromkeys(unused) if name != rule.control]:
        notes.append(f"The rule sets only {rule.control}. It leaves {', '.join(unused)} at rest.")
    return outcomes.extended(
        result, {"rule": file.as_table(rule), "rule_reviews": pd.DataFrame(reviews)}, notes
    )
