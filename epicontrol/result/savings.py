"""Tell what a plan's doses save apart from what its restrictions save, by leaving each out in turn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol.errors import SolveError
from epicontrol.problem.past import with_past
from epicontrol.problem.plan import Plan
from epicontrol.result.aftermath import Aftermath
from epicontrol.simulation.checks import require_model_checks_pass
from epicontrol.simulation.policy import make_idle_policy
from epicontrol.simulation.series import EpidemicSeries

_UNUSED = 1e-4


def tabulate_savings(
    plan: Plan, course: EpidemicSeries, control: str, assess: Callable[[EpidemicSeries], Aftermath]
) -> dict[str, pd.DataFrame]:
    """Make the table "savings": the deaths with the doses of `control`, the other controls, both or neither.

    They count from today, and through what follows the horizon. There is no table unless both are used.
    """
    system, policy = course.system, course.run.policy
    is_dose = np.array([channel.name == control for channel in system.channels])
    is_used = (course.slice_from_today().effort > _UNUSED).any(axis=1)
    if not (is_used & is_dose).any() or not (is_used & ~is_dose).any():
        return {}
    idle, rows = make_idle_policy(system).with_edges(policy.edges).values, []
    every = np.ones_like(is_dose)
    kept = {"both": every, "restrictions alone": ~is_dose, "doses alone": is_dose, "neither": ~every}
    for name, is_kept in kept.items():
        values = np.where(is_kept[:, None], policy.values, idle)
        try:
            run = (
                course.run
                if name == "both"
                else course.run.simulator(with_past(plan, replace(policy, values=values)))
            )
            require_model_checks_pass(run)
        except SolveError:
            return {}
        curves = assess(EpidemicSeries(run)).count_from(plan.today).curves
        if curves is None:
            return {}
        rows.append((name, float(curves.values["deaths"][-1])))
    return {"savings": pd.DataFrame(rows, columns=["measures", "deaths"])}
