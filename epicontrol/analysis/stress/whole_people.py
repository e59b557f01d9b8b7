"""Replay a plan or an alert rule many times as a random process, in which people are whole numbers."""

from collections.abc import Callable, Iterable
from math import ceil
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Mask, stack_column
from epicontrol.futures.draws import RandomStream
from epicontrol.futures.members import group_by_model, simulate_within_bounds, stack_parameter_values
from epicontrol.futures.outcomes import PEAK_USE, measure_cap_size, measure_capacity_use
from epicontrol.problem.alert import ReviewTimes, RuleSchedule, steer_by_rule
from epicontrol.problem.family import ModelInstance
from epicontrol.simulation import mesh
from epicontrol.simulation.alert import AlertRule
from epicontrol.simulation.policy import Policy, convert_to_real_time
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.stochastic import ReplaySnapshot, Steering, StochasticSimulator, choose_step_size
from epicontrol.simulation.stochastic_people import PeopleFlows, read_people_flows
from epicontrol.workers import map_in_workers

STEP_TOLERANCE = 1e-3
"""How far a replay without randomness may lie from the accurate simulation, as a share of a curve's peak."""
MOST_IN_A_FAN = 2000
_MOST_HALVINGS = 3
_DRAWS_AT_ONCE = 10_000
_FEWEST_AT_ONCE = 24
_DRAWS_WORTH_WORKERS = 3e6


class ReplayTally(NamedTuple):
    """The outcomes and curves of many stochastic replays."""

    figures: dict[str, Array]
    """For each outcome's name, an array of its value in each replay."""
    curves: Array
    """The curves' values, in an array whose axes are the curve, the report time and the replay."""


class StochasticReplayer:
    """Simulates a plan or an alert rule stochastically, with whole numbers of people and random events.

    `theta` has a column of parameter values for each future to simulate with the compiled model `member`.
    `policy` is the plan to follow or, if there is a `rule`, the controls that the rule gives without
    randomness.
    """

    def __init__(
        self,
        member: ModelInstance,
        theta: Array,
        policy: Policy,
        rule: AlertRule | None,
        noise: float,
        halvings: int = 0,
    ) -> None:
        self._rule, self._noise, self.halvings = rule, noise, halvings
        self.course = simulate_within_bounds(member.simulator, policy)
        run, self.people = self.course.run, read_people_flows(self.course.run)
        self._times = run.policy.edges[1:-1][np.diff(run.policy.values).any(axis=0)]
        signal = 0
        if run.system.plans_from_today:
            self._times = np.append(self._times, run.system.today)
        if rule:
            self._calendar = ReviewTimes.from_plan(member.plan, rule)
            self._schedule = RuleSchedule(member, rule.control, self._calendar.reviews)
            self._times = np.concatenate(
                [self._times, self._schedule.edges, self._calendar.observed, self._calendar.opened]
            )
            signal = rule.observation.express(run.system)
        self.watch = ReplayRecorder(self.people, run, signal)
        self._pace = choose_step_size(self.people, run, theta)
        self.simulator = self._build_simulator()

    @property
    def step(self) -> float:
        return self._pace.with_halved_step(self.halvings).step

    def _build_simulator(self) -> StochasticSimulator:
        return StochasticSimulator(
            self.people,
            self.course.run,
            self.watch.expressions,
            self._times,
            self._pace.with_halved_step(self.halvings),
        )

    def refine_step(self) -> tuple[ReplayTally, float]:
        """Halve the time step, up to a limit, until a replay without randomness matches the accurate run.

        Returns that replay, which is what an infinite population would do, and its largest error as a share
        of the peak of each curve.
        """
        run, planned = self.course.run, self.watch.compute_planned_curves()
        peaks = np.abs(planned).max(axis=1, keepdims=True)
        while True:
            steer = steer_by_plan(self.simulator, run.policy)
            with np.errstate(all="ignore"):
                moments = self.simulator.replay(
                    run.system.theta_values[:, None], steer, None, self.read_pasts([run])
                )
                limit = self.watch.tally_replays(self.simulator, moments, 1)
            error = float((np.abs(limit.curves[..., 0] - planned) / np.where(peaks > 0, peaks, 1)).max())
            if error <= STEP_TOLERANCE or self.halvings == _MOST_HALVINGS or run.system.step:
                return limit, error
            self.halvings += 1
            self.simulator = self._build_simulator()

    def read_pasts(self, runs: list[Trajectory]) -> Array | None:
        """The states of these runs at each step until today, in people, or None if there is no past."""
        system = self.course.system
        if not system.plans_from_today:
            return None
        times = self.simulator.times[: self.simulator.find_time_indices(system.today) + 1]
        states = {
            key: np.array([np.interp(times, run.times, row) for row in run.x]).T * self.people.sizes
            for key, run in {id(run): run for run in runs}.items()
        }
        return np.stack([states[id(run)] for run in runs], axis=2)

    def __call__(
        self, theta: Array, generator: np.random.Generator, fan_size: int, pasts: list[Trajectory]
    ) -> ReplayTally:
        """Run a random replay for each column of parameters in `theta`, after the past of each of `pasts`.

        The first `fan_size` keep their curves.
        """
        if self._rule:
            normal = generator.normal(size=(len(self._calendar.observed), theta.shape[1]))
            errors, stepped = np.exp(self._noise * normal), bool(self.course.system.step)
            steer = steer_by_rule(
                self.simulator.times, stepped, self._rule, self._calendar, self._schedule, errors
            )
        else:
            steer = steer_by_plan(self.simulator, self.course.run.policy)
        return self.watch.tally_replays(
            self.simulator, self.simulator.replay(theta, steer, generator, self.read_pasts(pasts)), fan_size
        )


def steer_by_plan(simulator: StochasticSimulator, policy: Policy) -> Steering:
    """Make the callback that sets the controls at each step of a stochastic replay from a fixed policy."""
    values = policy.values[:, mesh.find_intervals(policy.edges, mesh.find_midpoints(simulator.times))]

    def set_controls(step: int, read_outputs: Callable[[], Array], controls: Array) -> None:
        if step < values.shape[1]:
            controls[...] = values[:, step, None]

    return set_controls


def run_stochastic_replays(
    members: list[ModelInstance],
    pasts: list[Trajectory],
    build_replayer: Callable[[list[ModelInstance]], StochasticReplayer],
    seed: int,
    flow_count: int,
    step_count: int,
    progress: Callable[[str], None],
) -> ReplayTally:
    """Run one stochastic replay in each of these models, in blocks, on every core if that takes long.

    `pasts` has a run for each, which it follows until today. Each block has its own random numbers, so the
    result does not depend on the number of cores.
    """
    groups, width = group_by_model(members), max(_DRAWS_AT_ONCE // flow_count, _FEWEST_AT_ONCE)
    blocks = [
        (number, block)
        for number, group in enumerate(groups)
        for block in np.array_split(group, ceil(len(group) / width))
    ]
    latest: dict[int, StochasticReplayer] = {}

    def replay_block(place: int) -> ReplayTally:
        number, block = blocks[place]
        if number not in latest:
            latest.clear()
            latest[number] = build_replayer([members[each] for each in groups[number]])
        generator = np.random.default_rng([seed, RandomStream.WHOLE_PEOPLE, place])
        theta = stack_parameter_values([members[each] for each in block])
        return latest[number](
            theta, generator, int((block < MOST_IN_A_FAN).sum()), [pasts[at] for at in block]
        )

    is_slow = len(members) * flow_count * step_count > _DRAWS_WORTH_WORKERS or len(groups) > _FEWEST_AT_ONCE
    progress(f"replaying {len(members):,} times")
    tallies = map_in_workers(
        replay_block,
        range(len(blocks)),
        is_slow,
        lambda done: progress(f"replay {done * len(members) // len(blocks):,} of {len(members):,}"),
    )
    order = np.argsort(np.concatenate([block for _, block in blocks]))
    figures = {
        name: np.concatenate([each.figures[name] for each in tallies])[order] for name in tallies[0].figures
    }
    return ReplayTally(figures, np.concatenate([each.curves for each in tallies], axis=2))


class ReplayRecorder:
    """Defines the quantities to record in stochastic replays, and computes each replay's outcomes.

    `expressions` stacks the curves to plot, the costs, the caps' loads, the caps' limits, and last the alert
    rule's `signal`.
    """

    def __init__(self, people: PeopleFlows, run: Trajectory, signal: SX = 0) -> None:
        self._people, self._run, system = people, run, people.system
        self.curves = self._express_curves()
        """The symbolic expression of each curve to record, by its name and unit."""
        costs, caps = [each.value for each in system.costs], system.caps
        parts = [
            list(self.curves.values()),
            costs,
            [each.load for each in caps],
            [each.bound for each in caps],
        ]
        self._ends = np.cumsum([len(part) for part in parts])
        self.expressions = stack_column([*(each for part in parts for each in part), signal])
        _, _, loads, limits, _ = np.split(run.evaluate_expressions([self.expressions]), self._ends)
        self._cap_sizes = np.array(list(map(measure_cap_size, loads, limits)))[:, None]

    def _express_curves(self) -> dict[tuple[str, str], SX]:
        """Build expressions for each load and capacity, the infected and the dead, or else each state."""
        people, system = self._people, self._people.system
        curves: dict[tuple[str, str], SX] = {}
        for cap in system.caps:
            size, unit = system.get_series_display_scale(cap.series)
            curves |= {(cap.series, unit): size * cap.load, (cap.name, unit): size * cap.bound}

        def express_people_in_states(rows: Mask) -> SX:
            return ca.dot(ca.DM(people.sizes * rows), system.x)

        for role in (each for each in ("infected", "dead") if people.find_states(each).any()):
            taken = [each for (name, _), each in curves.items() if name == role]
            value = express_people_in_states(people.find_states(role))
            if not taken or not np.allclose(*self._run.evaluate_expressions([taken[0], value])):
                curves[f"all_{role}" if taken else role, "people"] = value
        names = np.array([state.name for state in system.states])
        return curves or {
            (name, "people"): express_people_in_states(names == name)
            for name in names[people.counted].tolist()
        }

    def compute_planned_curves(self) -> Array:
        """Evaluate the recorded curves along the deterministic simulation, at the report's times."""
        run = self._run
        return run.evaluate_expressions(
            list(self.curves.values()), run.find_columns(run.simulator.report_times)
        )

    def tally_replays(
        self, simulator: StochasticSimulator, moments: Iterable[ReplaySnapshot], fan_size: int
    ) -> ReplayTally:
        """Step through replays that run side by side, and collect each one's costs, peaks and extinction.

        Curves are kept for the first `fan_size` replays.
        """
        people, system = self._people, self._people.system
        infected, dead = people.find_states("infected"), people.find_states("dead")
        rows = np.flatnonzero(infected)
        infecting = np.isin(people.targets, rows) & ~np.isin(people.sources, rows)
        reported = set(simulator.find_time_indices(self._run.simulator.report_times).tolist())
        today, kept = simulator.find_time_indices(system.limits_start_time), []
        times = convert_to_real_time(system, self._run.policy.statics, simulator.times)
        for place, (state, moved, watched) in enumerate(moments):
            curves, costs, loads, limits, _ = np.split(watched, self._ends)
            cases = state[infected].sum(axis=0)
            if not place:
                begun, dead_before, infections = cases > 0, state[dead].sum(axis=0), np.zeros(len(cases))
                peaks, uses = np.full(costs.shape, -np.inf), np.full(loads.shape, -np.inf)
                extinct_at, by_then = np.full((2, len(cases)), np.nan)
            infections += moved[infecting].sum(axis=0)
            begun |= cases > 0
            ended = (cases == 0) & (begun | (infections > 0)) & np.isnan(extinct_at) & (place >= today)
            if ended.any():
                extinct_at[ended], by_then[ended] = times[place], infections[ended]
            peaks = np.maximum(peaks, costs)
            if place >= today:
                uses = np.maximum(uses, measure_capacity_use(loads, limits, self._cap_sizes))
            if place in reported:
                kept.append(curves[:, :fan_size].copy())
        parts = zip(system.costs, peaks, costs, strict=True)
        weighted = (
            each.weight * (np.maximum(peak, each.floor) if each.peak else last) for each, peak, last in parts
        )
        figures = {"objective": sum(weighted, np.zeros(len(cases)))}
        if infected.any():
            figures["infections"] = infections
        if dead.any():
            figures["deaths"] = state[dead].sum(axis=0) - dead_before
        figures |= {PEAK_USE + cap.name: use for cap, use in zip(system.caps, uses, strict=True)}
        if infected.any():
            figures |= {"extinct_at": extinct_at, "infections_by_then": by_then, "infected_at_end": cases}
        return ReplayTally(figures, np.stack(kept, axis=1))
