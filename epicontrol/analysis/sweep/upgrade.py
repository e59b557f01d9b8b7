"""Give a policy to a point from a folder that was written before sweeps kept them."""

import math
from contextlib import suppress
from dataclasses import replace

from epicontrol.analysis.sweep.point import Point, PointResult, solve_point
from epicontrol.analysis.sweep.policies import Kept
from epicontrol.api.solve import simulate_problem
from epicontrol.errors import EpicontrolError
from epicontrol.problem.problem import prepare
from epicontrol.result import frames
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE
from epicontrol.transcription.solution import Start


def with_policy(point: Point, old: PointResult, start: Start | None) -> PointResult:
    """The warm start that the point left is its policy, if a replay agrees. Otherwise it is solved again."""
    if old.start is not None:
        with suppress(EpicontrolError):
            problem = prepare(point.scenario).reweighted(point.weights)
            controls = frames.controls(problem.plan, old.start.policy)
            result = simulate_problem(problem, controls)
            if math.isclose(result.objective, old.summary["objective"], rel_tol=OBJECTIVE_TOLERANCE):
                # The replay may also report what results did not then, such as the aftermath.
                rows = result.summary[["quantity", "value"]].values.tolist()
                summary = {**old.summary, **{name: value for name, value in rows if name not in old.summary}}
                new = [each for each in result.warnings if each not in old.warnings]
                warnings = " ".join([old.warnings, *new]).strip()
                return replace(old, summary=summary, warnings=warnings, kept=Kept.of(result))
    again = solve_point(point, start)
    return again if again.kept else old
