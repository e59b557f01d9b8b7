"""Make the scenario that plans onward from a fit, with the estimates and the controls' past."""

from collections.abc import Mapping, Sequence
from typing import Any

from epicontrol.analysis.fit.prediction import SimulatedPrediction
from epicontrol.api.onward import find_unavoidable_excess, make_past_overrides
from epicontrol.problem.past import with_past
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.scenario import LoadedScenario, load_scenario


def make_history_overrides(
    prediction: SimulatedPrediction, values: Sequence[float], today: float
) -> dict[str, Any]:
    """Make the scenario overrides that set the estimates, and each control's `past` up to today.

    A control that is fixed gets a `past` too.
    """
    system = prediction.get_model(values).simulator.system
    return {
        **prediction.make_overrides(values),
        **make_past_overrides(system, prediction.make_past_policy(values), today),
    }


def make_scenario_from_today(
    scenario: LoadedScenario, overrides: Mapping[str, Any], today: float
) -> LoadedScenario:
    """Make the scenario that plans from the end of the fitted data."""
    onward = load_scenario(scenario, overrides)
    if any(each.past for each in scenario.settings.controls.values()):
        unfitted = prepare_problem(scenario, {"uncertainty": None}).plan
        if unfitted.today > today:
            # The user's scenario gives the controls' `past` beyond the last observation. Keep that later
            # part, and start planning where it ends.
            plan = prepare_problem(onward, {"uncertainty": None}).plan
            policy = with_past(plan, unfitted.make_resting_policy())
            return load_scenario(onward, make_past_overrides(plan.system, policy, unfitted.today))
    return onward


def hold_strongest_measures(onward: LoadedScenario) -> tuple[LoadedScenario, list[str]]:
    """Make a scenario feasible in which even the strongest measures exceed a hard cap, and warn of that.

    Where possible, its `past` is extended with those measures until the excess is over, and planning starts
    from there.
    """
    plan = prepare_problem(onward, {"uncertainty": None}).plan
    caps, relief, strongest = find_unavoidable_excess(plan, plan.today)
    if not caps:
        return onward, []
    too_late = f"From the last observation, even the strongest measures exceed {' and '.join(caps)}"
    if relief is None:
        return onward, [f"{too_late}. The onward scenario may be infeasible until you loosen a limit."]
    return load_scenario(onward, make_past_overrides(plan.system, strongest, relief)), [
        f"{too_late}. The onward scenario therefore holds them until {plan.system.time_unit} {relief:g}, "
        "as the last rows of inputs/past.csv, and optimises from there."
    ]
