"""A plan or an alert rule, replayed many times with whole people."""

from collections.abc import Callable

import numpy as np

from epicontrol.analysis.rule.alert import Rule
from epicontrol.analysis.rule.binding import ReviewTimes, Schedule
from epicontrol.analysis.rule.steering import by_rule
from epicontrol.analysis.stress.tally import Tally, Watch
from epicontrol.analysis.uncertainty import variants
from epicontrol.declare.system import Array
from epicontrol.problem.family import Member
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.series import express_series
from epicontrol.simulation.stochastic import Steering, StochasticSimulator, pace_for
from epicontrol.simulation.stochastic_people import people_of
from epicontrol.workers import mapped

STEP_TOLERANCE = 1e-3
"""How far the limit of a large population may lie from the deterministic course, relative to its peaks."""
MOST_IN_A_FAN = 2000
_MOST_HALVINGS = 3
_DRAWS_AT_ONCE = 10_000
_FEWEST_AT_ONCE = 24
_DRAWS_WORTH_WORKERS = 3e6
_STREAM = 200
"""Keeps these random numbers apart from others of the same seed."""


class Replayer:
    """For one compiled model. `theta` has a column for each future that it serves.

    `policy` is the plan or, with a `rule`, what the rule does in the deterministic course.
    """

    def __init__(
        self, member: Member, theta: Array, policy: Policy, rule: Rule | None, noise: float, halvings: int = 0
    ) -> None:
        self._rule, self._noise, self.halvings = rule, noise, halvings
        self.course = variants.followed(member.simulator, policy)
        run, self.people = self.course.run, people_of(self.course.run)
        self._times = run.policy.edges[1:-1][np.diff(run.policy.values).any(axis=0)]
        signal = 0
        if rule:
            self._calendar = ReviewTimes.of(member.plan, rule)
            self._schedule = Schedule(member, rule.control, self._calendar.reviews)
            self._times = np.concatenate([self._times, self._schedule.edges, self._calendar.observed])
            signal = express_series(run.system, rule.signal)
        self.watch = Watch(self.people, member.plan, run, signal)
        self._pace = pace_for(self.people, run, theta)
        self.simulator = self._simulator()

    @property
    def step(self) -> float:
        return self._pace.halved(self.halvings).step

    def _simulator(self) -> StochasticSimulator:
        return StochasticSimulator(
            self.people,
            self.course.run,
            self.watch.expressions,
            self._times,
            self._pace.halved(self.halvings),
        )

    def refine(self) -> tuple[Tally, float]:
        """Halve the step until the limit of a large population is the accurate simulator's course.

        Gives that limit, and its error.
        """
        run, planned = self.course.run, self.watch.planned()
        peaks = np.abs(planned).max(axis=1, keepdims=True)
        while True:
            steer = by_plan(self.simulator, run.policy)
            with np.errstate(all="ignore"):
                moments = self.simulator.replay(run.system.theta_values[:, None], steer, None)
                limit = self.watch.tally(self.simulator, moments, 1)
            error = float((np.abs(limit.curves[..., 0] - planned) / np.where(peaks > 0, peaks, 1)).max())
            if error <= STEP_TOLERANCE or self.halvings == _MOST_HALVINGS or run.system.step:
                return limit, error
            self.halvings += 1
            self.simulator = self._simulator()

    def __call__(self, theta: Array, generator: np.random.Generator, drawn: int) -> Tally:
        if self._rule:
            normal = generator.normal(size=(len(self._calendar.observed), theta.shape[1]))
            errors = np.exp(self._noise * normal)
            steer = by_rule(self.simulator.times, self._rule, self._calendar, self._schedule, errors)
        else:
            steer = by_plan(self.simulator, self.course.run.policy)
        return self.watch.tally(self.simulator, self.simulator.replay(theta, steer, generator), drawn)


def by_plan(simulator: StochasticSimulator, policy: Policy) -> Steering:
    values = policy.values[:, mesh.containing(policy.edges, mesh.middles(simulator.times))]

    def steer(place: int, watched: Callable[[], Array], controls: Array) -> None:
        if place < values.shape[1]:
            controls[...] = values[:, place, None]

    return steer


def replayed(
    members: list[Member],
    replayer_for: Callable[[list[Member]], Replayer],
    seed: int,
    work: tuple[int, int],
    progress: Callable[[str], None],
) -> Tally:
    """One replay in each member. `work` is the model's number of flows and of steps.

    Blocks of replays have their own random numbers, so the result does not depend on the number of cores.
    """
    groups, width = variants.by_model(members), max(_DRAWS_AT_ONCE // work[0], _FEWEST_AT_ONCE)
    blocks = [
        (number, block)
        for number, group in enumerate(groups)
        for block in np.array_split(group, -(-len(group) // width))
    ]
    latest: dict[int, Replayer] = {}

    def play(at: int) -> Tally:
        number, block = blocks[at]
        if number not in latest:
            latest.clear()
            latest[number] = replayer_for([members[each] for each in groups[number]])
        generator = np.random.default_rng([seed, _STREAM, at])
        theta = variants.theta_of([members[each] for each in block])
        return latest[number](theta, generator, int((block < MOST_IN_A_FAN).sum()))

    worth = len(members) * work[0] * work[1] > _DRAWS_WORTH_WORKERS or len(groups) > _FEWEST_AT_ONCE
    progress(f"replaying {len(members):,} times")
    tallies = mapped(
        play,
        range(len(blocks)),
        worth,
        lambda done: progress(f"replay {done * len(members) // len(blocks):,} of {len(members):,}"),
    )
    order = np.argsort(np.concatenate([block for _, block in blocks]))
    outcomes = {
        name: np.concatenate([each.outcomes[name] for each in tallies])[order] for name in tallies[0].outcomes
    }
    return Tally(outcomes, np.concatenate([each.curves for each in tallies], axis=2))
