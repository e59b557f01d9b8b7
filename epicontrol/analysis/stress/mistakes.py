"""One policy with one thing wrong at a time: which parameters drive the epidemic, and which matter most."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.futures.draws import Future
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.past import with_past
from epicontrol.problem.problem import Problem
from epicontrol.futures.draws import list_nearby_values
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, bounds, stretch
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import EpidemicSeries

LATE, LAX = "late start", "partial compliance"
_NOTICEABLE = 1e-5


class PolicyReplay:
    """One policy, to be carried out imperfectly or in other futures."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.policy = problem, policy
        self.simulator = Simulator(problem.plan.system)
        self._family: Callable[[Future], Simulator] | None = None
        self.planned = simulate_clipped(self.simulator, policy)

    def simulator_for(self, future: Future) -> Simulator:
        if self._family is not None and future:
            return self._family(future)
        return Simulator(build_variant(self.problem, future).plan.system) if future else self.simulator

    def expect(self, names: Iterable[str]) -> None:
        """Compile once for the many futures in which these parameters vary."""
        self._family = simulators(self.problem, names)

    def course(self, simulator: Simulator, delay: float = 0.0, compliance: float = 1.0) -> EpidemicSeries:
        """The policy carried out late or in part. The past stays, and so do fixed spells if any is free."""
        plan, policy = self.problem.plan, self.policy
        if not delay and compliance == 1:
            return simulate_clipped(simulator, policy)
        system, lag = plan.system, delay / stretch(plan.system, policy.statics)
        edges = mesh.merged(system, plan.edges, policy.edges, policy.edges + lag)
        inside, intended = mesh.middles(edges), policy.on(edges).values
        effort = policy.values - bounds(system, policy.edges)[2]
        # Until a late plan starts, what was in force as the past ended goes on.
        followed = np.maximum(inside - lag, plan.today - 1e-9 * (system.horizon - system.start))
        earlier = effort[:, mesh.containing(policy.edges, followed)] * (followed > system.start)
        values = bounds(system, edges)[2] + compliance * earlier
        if plan.free.any():
            pinned = plan.policy(np.where(plan.free, np.nan, plan.lower)).values
            # A level that min_duration holds after the past is still to be carried out.
            holds = [bool(plan.levers[owner].settings.min_duration) for owner in plan.owners]
            pinned[np.array(holds)[:, None] & (pinned != plan.resting().values)] = np.nan
            values = np.where(
                np.isclose(pinned[:, mesh.containing(plan.edges, inside)], intended), intended, values
            )
        return simulate_clipped(simulator, with_past(plan, Policy(edges, values, policy.statics)))

    def outcome(self, course: EpidemicSeries) -> Outcome:
        return outcome(course, self.problem.plan)

    def strain_in(self, future: Future) -> tuple[float, float]:
        """A key to sort futures by: the use of capacity, then the cost."""
        found = self.outcome(self.course(self.simulator_for(future)))
        use = sum(value for name, value in found.items() if name.startswith(PEAK_USE))
        return round(use, 6), self.problem.system.sign * found["objective"]


def drivers(replay: PolicyReplay, progress: Callable[[str], None]) -> dict[str, list[Any]]:
    """A low and a high value of each parameter that moves the states.

    Weights move no state. The population, capacities and the model's size are taken as known.
    """
    capacities, found = [cap.name for cap in replay.problem.system.caps], {}
    for name, ends in list_nearby_values(replay.problem.scenario, capacities).items():
        progress(f"trying {name}")
        if _moves_states(replay, {name: ends[0]}):
            found[name] = ends
    return found


def _moves_states(replay: PolicyReplay, future: Future) -> bool:
    try:
        runs = [replay.planned.run, replay.course(replay.simulator_for(future)).run]
    except (InputError, SolveError):
        return False
    states = runs[0].system.states
    if runs[1].system.states != states:
        return False
    named = [bool(state.name) for state in states]
    before, after = (run.x[named][:, run.columns_at(replay.simulator.report_times)] for run in runs)
    return bool((np.abs(after - before).max(axis=1) > _NOTICEABLE * np.abs(before).max(axis=1)).any())


def ranking(
    replay: PolicyReplay,
    values: dict[str, list[Any]],
    delay: float,
    compliance: float,
    progress: Callable[[str], None],
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each value, and warnings.

    Factors are ranked by their largest relative change in deaths, else in a load, else in the objective.
    """
    as_planned = replay.outcome(replay.planned)
    measure = next((name for name, value in as_planned.items() if value and name != "objective"), "objective")
    planned = as_planned[measure]
    tried: list[tuple[str, Any, Future, dict[str, float]]] = [
        (name, value, {name: value}, {}) for name, listed in values.items() for value in listed
    ]
    tried += [(LATE, delay, {}, {"delay": delay})] if delay else []
    tried += [(LAX, compliance, {}, {"compliance": compliance})] if compliance < 1 else []
    rows, warnings = [], []
    for factor, value, future, flaws in tried:
        progress(f"varying {factor}")
        simulator = replay.simulator_for(future)
        try:
            found = replay.outcome(replay.course(simulator, **flaws))
        except SolveError as error:
            warnings.append(f"{describe_future({factor: value})} is left out of the ranking: {error}")
            continue
        change = (found[measure] - planned) / (abs(planned) or 1.0)
        rows.append(
            {"factor": factor, "value": format_value(value), **found, f"change_in_{measure}": change}
        )
    table = pd.DataFrame(rows)
    if rows:
        sizes = table.iloc[:, -1].abs().groupby(table["factor"], sort=False).max()
        table.insert(0, "rank", table["factor"].map(sizes.rank(method="first", ascending=False)).astype(int))
        table = table.sort_values("rank", kind="stable", ignore_index=True)
    return table, warnings
