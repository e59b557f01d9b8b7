"""Find a policy within the limits, or else the smallest capacity that can be met."""

from dataclasses import replace

import casadi as ca
import numpy as np

from epicontrol.errors import InfeasibleError
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import convert_to_real_time
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.solvers.common import NotConvergedError
from epicontrol.solvers.job import Job, make_start_from
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.solution import StartingPoint


def measure_cap_excess(run: Trajectory) -> float:
    """The largest relative excess over any hard capacity in a simulation; negative if all have room."""
    caps = {cap.key for cap in run.system.caps}
    return float(run.excess[[limit.name in caps for limit in run.system.limits]].max(initial=-np.inf))


def find_feasible_start(job: Job) -> StartingPoint | None:
    """Find a starting point that keeps within the limits, by minimising the excess over them.

    Returns None if the solver never converges, and raises `InfeasibleError` if the limits cannot be met.
    """
    runs = [
        run
        for intensity in (0.9, 1.0, 0.5, 0.0)
        if (run := job.simulate_constant_policy(intensity)) is not None
    ]
    has_hard_caps = any(cap.hard for cap in job.system.caps)
    # The aftermath is time that is simulated after the controls end. If there is one, the search starts from
    # the weakest policies: a strong one delays the epidemic's peak until no control can lower it, so a
    # failure from that start would not show that the limits cannot be met.
    # Other limits than caps, such as a stock or a final state, may as well call for weak policies as strong.
    tries_all = bool(job.system.aftermath) or not has_hard_caps
    first_runs = runs[::-1] if tries_all else runs[:3:2]
    for relax in ("caps", "all") if has_hard_caps else ("all",):
        closest: list[Trajectory] = []
        # A precise solve follows if the rough ones fail, because a capacity far out of reach takes more
        # iterations than a rough solve allows.
        for rough in (True, False):
            for first_run in first_runs:
                start = make_start_from(first_run)
                try:
                    solution = job.make_rough_solver(job.plan, FormulationOptions(relax=relax), start, rough)(
                        start
                    )
                except NotConvergedError:
                    continue
                run = job.simulate(solution.policy)
                keeps_limits = run is not None and run.worst_excess <= LIMIT_TOLERANCE
                if solution.objective <= LIMIT_TOLERANCE / 2 or keeps_limits:
                    return StartingPoint(solution.policy, solution.plan.edges, solution.as_start().x)
                if run is not None:
                    closest.append(run)
                if closest and not tries_all:
                    break
            if closest:
                for run in runs:
                    if run.worst_excess <= LIMIT_TOLERANCE:
                        # The solver found no policy within the limits, but this constant policy is within
                        # them. So the problem is feasible, and we start from that policy.
                        return make_start_from(run, near=True)
                closest.sort(key=lambda run: run.worst_excess)
                raise make_infeasible_error([*closest, *runs] if relax == "caps" else closest)
    return None


def _simulate_with_caps_lifted(runs: list[Trajectory]) -> list[Trajectory]:
    """Simulate the same policies again with the hard capacities lifted, where those affect the dynamics.

    Extra deaths from overload would otherwise hide how much capacity is needed.
    """
    system = runs[0].system
    hard = {cap.key for cap in system.caps if cap.hard}
    if not hard or not ca.depends_on(ca.vertcat(system.dynamics, system.corners), system.theta):
        return runs
    lifted = system.lift_caps(hard)
    simulator = Simulator(replace(system, dynamics=lifted.dynamics, corners=lifted.corners))
    return [simulator(run.policy) for run in runs]


def make_infeasible_error(runs: list[Trajectory]) -> InfeasibleError:
    """Build the error that says which limits cannot be met, and the smallest capacities that could be.

    `runs` are simulations of the policies that come closest, with the optimiser's first.
    """
    system, runs = runs[0].system, _simulate_with_caps_lifted(runs)
    is_cap = np.array([limit.name in {cap.key for cap in system.caps} for limit in system.limits])
    allowed = [run for run in runs if run.excess[~is_cap].max(initial=0.0) <= 10 * LIMIT_TOLERANCE]
    run = min(allowed, key=measure_cap_excess, default=runs[0])
    prices = {price.key: price for price in system.prices}
    sentences, smallest = [], {}
    for limit, excess, cap in zip(system.limits, run.excess, is_cap, strict=True):
        if excess.max() <= LIMIT_TOLERANCE:
            continue
        if cap and allowed and prices[limit.name].value > 0:
            price = prices[limit.name]
            smallest[limit.name] = value = price.value * (1 + float(excess.max()))
            factor, unit = scale_to_people(price.unit, system.persons)
            people = "" if unit == price.unit else f", or {value * factor:,.0f} people"
            sentences.append(
                f"{limit.name} = {price.value:g} cannot be met. The smallest that we found can be met is "
                f"{value:.6g} ({price.unit or 'in its own unit'}{people})."
            )
        elif len(sentences) < 3:
            time = convert_to_real_time(system, run.policy.statics, run.times[excess.argmax()])
            sentences.append(
                f"{limit.name} cannot be met: the closest policy found misses it "
                f"by {excess.max():.2%} at time {time:g}."
            )
    if system.aftermath and run.times[run.excess.max(axis=0).argmax()] > system.until:
        sentences.append("The worst excess is in the aftermath, so a longer horizon may help.")
    return InfeasibleError(f"infeasible: {' '.join(sentences)}", smallest)
