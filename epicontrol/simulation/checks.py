"""The checks that a trajectory must pass before it is shown as a result."""

from dataclasses import dataclass

import numpy as np

from epicontrol.declare.system import Array, Mask, System
from epicontrol.errors import SolveError
from epicontrol.shares import PEOPLE_ROLES
from epicontrol.simulation.policy import Policy, convert_to_real_time
from epicontrol.simulation.replay import Simulator, Trajectory

OBJECTIVE_TOLERANCE = 1e-4
LIMIT_TOLERANCE = 5e-4
FULL = 1 + 2 * LIMIT_TOLERANCE
"""Results count a load as over its capacity when it is more than this multiple of it."""
CONSERVATION_TOLERANCE = 1e-7
NEGATIVE_TOLERANCE = 1e-5
"""How far a state may fall below zero, relative to its own largest size."""


@dataclass(frozen=True)
class Check:
    """One test of a simulated trajectory: a relative error or excess, and the tolerance that it must meet.

    `kind` is "objective", "limit" or "model".
    """

    kind: str
    name: str
    value: float
    tolerance: float
    limit: str = ""
    """The name of the limit that is checked, if `kind` is "limit"."""

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.tolerance)

    def __str__(self) -> str:
        return f"{self.name}: {self.value:.2g}, where {self.tolerance:g} is allowed"


def check_objective(run: Trajectory, claimed: float, typical: float) -> Check:
    """Compare the objective that the solver `claimed` with that of the simulation.

    `typical` is a usual size of the objective, which keeps the relative error meaningful near zero.
    """
    size = max(np.abs(run.weighted_costs).sum(), 1e-3 * typical)
    name = "difference between the solver's objective and the simulation's"
    return Check("objective", name, abs(claimed - run.objective) / size, OBJECTIVE_TOLERANCE)


def _do_equations_change_population(run: Trajectory, holds_people: Mask) -> bool:
    """Whether people enter or leave by the model's own equations, which is no fault of the simulation."""
    system, change = run.system, run.evaluate(run.simulator.dynamics)[0]
    net = (change - run.x if system.step else change)[holds_people].sum(axis=0) / (system.step or 1.0)
    total = np.abs(run.x[holds_people]).sum(axis=0).max()
    return bool(np.abs(net).max() * (system.horizon - system.start) > CONSERVATION_TOLERANCE * total / 2)


def require_model_checks_pass(run: Trajectory) -> list[Check]:
    """Check a trajectory and give the checks, raising `SolveError` if the model itself misbehaves.

    That means lost people, negative states or an objective that is not finite. Broken limits do not raise.
    """
    checks = check_trajectory(run)
    if broken := [str(check) for check in checks if check.kind == "model" and not check.passed]:
        raise SolveError(
            f"the simulation fails its checks ({'; '.join(broken)}). Look at the model's equations and rates."
        )
    return checks


def check_trajectory(run: Trajectory) -> list[Check]:
    """Check a run's limits, that people are conserved, that no state turns negative, and its objective."""
    system = run.system
    worst: dict[str, float] = {}
    for limit, excess in zip(system.limits, run.excess, strict=True):
        name = limit.name.partition("[")[0]
        worst[name] = float(np.max([worst.get(name, 0.0), excess.max()]))
    checks = [
        Check("limit", f"excess over {name}", value, LIMIT_TOLERANCE, name) for name, value in worst.items()
    ]

    holds_people = find_states_with_role(system, *PEOPLE_ROLES)
    if holds_people.any():
        total = run.x[holds_people].sum(axis=0)
        drift = float(np.abs(total - total[0]).max() / (abs(total[0]) or 1.0))
        if drift <= CONSERVATION_TOLERANCE or not _do_equations_change_population(run, holds_people):
            checks.append(
                Check("model", "change in the total number of people", drift, CONSERVATION_TOLERANCE)
            )
    if (bounded := find_nonnegative_states(system)).any():
        depth = max(0.0, float(_measure_depths_below_zero(run, bounded).max()))
        first_negative = find_first_negative_state(run, bounded)
        name = f"fall below zero of {first_negative[0] if first_negative else 'any state'}"
        checks.append(Check("model", name, depth, NEGATIVE_TOLERANCE))
    if not np.isfinite(run.objective):
        checks.append(Check("model", "objective that is not a number", np.inf, 0.0))
    return checks


def find_states_with_role(system: System, *roles: str) -> Mask:
    """Mark the states that have any of these roles, such as "infected" or "dead"."""
    names = {series.name for series in system.series if series.role in roles}
    return np.array([state.name in names for state in system.states])


def find_nonnegative_states(system: System) -> Mask:
    """Mark the states that must not fall below zero: those of people, and those declared non-negative."""
    return find_states_with_role(system, *PEOPLE_ROLES) | [state.nonnegative for state in system.states]


def _measure_depths_below_zero(run: Trajectory, states: Mask) -> Array:
    """How far each of these states is below zero at each sample, relative to its own size."""
    sizes = np.abs(run.x[states]).max(axis=1, keepdims=True)
    return -run.x[states] / np.maximum(sizes, 1e-9 * sizes.max() or 1.0)


def find_first_negative_state(run: Trajectory, states: Mask) -> tuple[str, float] | None:
    """The name of the first of these states to fall below zero, and the time; None if none does."""
    if not states.any() or not (below := _measure_depths_below_zero(run, states) > NEGATIVE_TOLERANCE).any():
        return None
    sample = below.any(axis=0).argmax()
    state = run.system.states[np.flatnonzero(states)[below[:, sample].argmax()]]
    name = state.name if state.group == "all" else f"{state.name}[{state.group}]"
    return name, float(convert_to_real_time(run.system, run.policy.statics, run.times)[sample])


def simulate_and_check_policy(simulator: Simulator, policy: Policy) -> tuple[Trajectory, list[Check]]:
    """Simulate a policy, and return the trajectory and its checks.

    Raises `SolveError` for lost people, negative states or an objective that is not finite. A broken limit
    only gives a failed check.
    """
    run = simulator(policy)
    return run, require_model_checks_pass(run)
