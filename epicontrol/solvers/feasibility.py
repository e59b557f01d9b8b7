"""Find a policy within the limits, or else the smallest capacity that can be met."""

from dataclasses import replace

import casadi as ca
import numpy as np

from epicontrol.errors import InfeasibleError
from epicontrol.shares import scale_to_people
from epicontrol.simulation.checks import LIMIT_TOLERANCE
from epicontrol.simulation.policy import real_time
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.solvers.common import NotConvergedError
from epicontrol.solvers.job import Job, start_from
from epicontrol.transcription.form import Form
from epicontrol.transcription.solution import Start


def cap_excess(run: Trajectory) -> float:
    caps = {cap.key for cap in run.system.caps}
    return float(run.excess[[limit.name in caps for limit in run.system.limits]].max(initial=-np.inf))


def feasible_start(job: Job) -> Start | None:
    """A start within the limits, or None if the search itself failed. Raises if they cannot be met."""
    runs = [run for intensity in (0.9, 1.0, 0.5, 0.0) if (run := job.constant(intensity)) is not None]
    has_hard_caps = any(cap.hard for cap in job.system.caps)
    # Strong measures push the peak into an aftermath, so there a failure from them proves nothing.
    first_runs = runs[::-1] if job.system.aftermath else runs[:3:2]
    for relax in ("caps", "all") if has_hard_caps else ("all",):
        closest: list[Trajectory] = []
        # A cap far out of reach takes more iterations than a rough solve allows.
        for rough in (True, False):
            for first_run in first_runs:
                start = start_from(first_run)
                try:
                    solution = job.rough_solver(job.plan, Form(relax=relax), start, rough)(start)
                except NotConvergedError:
                    continue
                run = job.simulate(solution.policy)
                keeps_limits = run is not None and run.worst_excess <= LIMIT_TOLERANCE
                if solution.objective <= LIMIT_TOLERANCE / 2 or keeps_limits:
                    return Start(solution.policy, solution.plan.edges, solution.as_start().x)
                if run is not None:
                    closest.append(run)
                if closest and not job.system.aftermath:
                    break
            if closest:
                for run in runs:
                    if run.worst_excess <= LIMIT_TOLERANCE:
                        # The search is local, and has missed a way that a constant policy shows.
                        return start_from(run, near=True)
                closest.sort(key=lambda run: run.worst_excess)
                raise infeasible([*closest, *runs] if relax == "caps" else closest)
    return None


def _without_overflow(runs: list[Trajectory]) -> list[Trajectory]:
    """The same policies with capacity to spare: deaths from overload would hide how much is needed."""
    system = runs[0].system
    hard = {cap.key for cap in system.caps if cap.hard}
    if not hard or not ca.depends_on(ca.vertcat(system.dynamics, system.corners), system.theta):
        return runs
    lifted = system.lift_caps(hard)
    simulator = Simulator(replace(system, dynamics=lifted.dynamics, corners=lifted.corners))
    return [simulator(run.policy) for run in runs]


def infeasible(runs: list[Trajectory]) -> InfeasibleError:
    """The error, from simulated policies that come closest; the first is the optimiser's."""
    system, runs = runs[0].system, _without_overflow(runs)
    is_cap = np.array([limit.name in {cap.key for cap in system.caps} for limit in system.limits])
    allowed = [run for run in runs if run.excess[~is_cap].max(initial=0.0) <= 10 * LIMIT_TOLERANCE]
    run = min(allowed, key=cap_excess, default=runs[0])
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
                f"{limit.name} = {price.value:g} cannot be met. The smallest value that we found can be is "
                f"{value:.6g} ({price.unit or 'in its own unit'}{people})."
            )
        elif len(sentences) < 3:
            time = real_time(system, run.policy.statics, run.times[excess.argmax()])
            sentences.append(
                f"{limit.name} cannot be met: the closest policy found misses it "
                f"by {excess.max():.2%} at time {time:g}."
            )
    if system.aftermath and run.times[run.excess.max(axis=0).argmax()] > system.until:
        sentences.append("The worst excess is in the aftermath, so a longer horizon may help.")
    return InfeasibleError(f"infeasible: {' '.join(sentences)}", smallest)
