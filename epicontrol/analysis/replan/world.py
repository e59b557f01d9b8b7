"""The true epidemic that a replanning loop acts on, and the late, noisy figures published about it."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.analysis.replan.planner import EpidemicSnapshot
from epicontrol.declare.system import SX, Array, System, stack_column
from epicontrol.errors import InputError
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.problem.problem import Problem
from epicontrol.scenario.analysis_settings import ReplanSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.observation import Observation
from epicontrol.simulation.policy import Policy, clip_to_bounds
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.simulation.series import explain_unknown_series, find_series, list_series
from epicontrol.surveillance.describe import describe_signal
from epicontrol.tables.cells.time_units import estimate_days_in

_MOST_TIMES = 10_000


@dataclass(frozen=True)
class Surveillance:
    """The series that the planner observes, each with its delay and noise, and the times of measurement."""

    observations: tuple[Observation, ...]
    delays: Array
    """How long after the time that it describes each observation's figure is published."""
    noises: Array
    interval: float
    times: Array

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.observations)

    @property
    def openings(self) -> Array:
        """When each figure's period begins, with a row for each observation and a column for each time."""
        return self.times - np.array([[each.period] for each in self.observations])

    def express_signals(self, system: System) -> SX:
        return stack_column([each.express(system) for each in self.observations])


class TrueEpidemic:
    """The true epidemic, which is simulated one period at a time as the planner's decisions are made."""

    def __init__(self, system: System, statics: Array) -> None:
        self.system, self.time = system, system.start
        self._state = Simulator(system).evaluate_initial_state(statics)
        self._costs = np.full(len(system.costs), -np.inf)

    def take_snapshot(self, policy: Policy) -> EpidemicSnapshot:
        """Return the epidemic's current time, state and costs, together with the policy in force."""
        return EpidemicSnapshot(self.time, self._state, self._costs, policy)

    def advance(self, policy: Policy, end_time: float) -> None:
        """Simulate the true epidemic under the policy, from its current time to `end_time`."""
        aftermath = max(end_time - self.system.until, 0.0)
        stretch = replace(
            self.take_snapshot(policy).restart_system(self.system),
            horizon=end_time,
            aftermath=aftermath,
            limits=(),
        )
        policy = replace(policy.with_edges(mesh.merge_times(stretch, policy.edges)), statics=np.zeros(0))
        run = self._simulate_period(Simulator(stretch), policy)
        self.time, self._state, self._costs = end_time, run.x[:, -1], run.costs

    def _simulate_period(self, simulator: Simulator, policy: Policy) -> Trajectory:
        return simulator(clip_to_bounds(simulator.system, policy))


class ObservedEpidemic(TrueEpidemic):
    """A true epidemic that also records noisy observations, and publishes each once its delay has passed."""

    def __init__(self, system: System, statics: Array, signals: Surveillance, seed: int) -> None:
        super().__init__(system, statics)
        self._signals, self._margin = signals, 1e-9 * (system.horizon - system.start)
        # Give each observed series its own random stream, so that its noise does not depend on the horizon or
        # on the other series.
        streams = (np.random.default_rng([seed, row]) for row in range(len(signals.names)))
        normal = np.array([stream.normal(size=len(signals.times)) for stream in streams])
        self._errors = np.exp(signals.noises[:, None] * normal)
        self._record = np.full(normal.shape, np.nan)
        self._history = np.zeros((1 + len(signals.names), 0))
        """The times so far and the true signals at each, for the figures whose periods span a review."""

    def get_published_figures(self) -> Array:
        """Return the observations known by now: a row per series, a column per time, NaN if unknown."""
        due = self._signals.times + self._signals.delays[:, None] <= self.time + self._margin
        return np.where(due, self._record, np.nan)

    def _simulate_period(self, simulator: Simulator, policy: Policy) -> Trajectory:
        """Simulate one period, and record the noisy observations that fall within it."""
        system, times = simulator.system, self._signals.times
        new = (times > system.start + self._margin) & (times <= system.horizon + self._margin)
        simulator.report_times = mesh.merge_times(
            system, simulator.report_times, times[new], self._signals.openings
        )
        run = super()._simulate_period(simulator, policy)
        function = system.make_exact_function(self._signals.express_signals(system))
        if any(each.period for each in self._signals.observations):
            self._history = np.hstack([self._history, np.vstack([run.times, run.evaluate(function)[0]])])
        if new.any():
            # Take each observation under the controls that led up to it, as the next controls may depend on
            # it.
            columns = np.searchsorted(run.times, times[new] - self._margin)
            x, _, *others = run.list_arguments(columns)
            (exact,) = evaluate_columns(function, x, run.u[:, columns - 1], *others)
            for row, each in enumerate(self._signals.observations):
                if each.period:
                    known = self._history[0], self._history[row + 1]
                    figures = each.read_figures(*known, times[new], each.period, bool(system.step))
                    is_whole = times[new] - each.period >= self.system.start - self._margin
                    exact[row] = np.where(is_whole, figures, np.nan)
            self._record[:, new] = exact * self._errors[:, new]
        return run


def build_surveillance(
    problem: Problem, settings: ReplanSettings, reviews: Array, every: float
) -> Surveillance | None:
    """Read and validate what the planner observes from the scenario's [replan] table.

    Returns None if it names no signal, so that the planner sees the true state.
    """
    system, described = problem.system, problem.scenario.settings.observations or {}

    def locate_key(key: str) -> str:
        return problem.scenario.locate_key(f"replan.{key}")

    if settings.signal is None:
        if given := sorted(settings.model_fields_set - {"every"}):
            choices = [*described, *list_series(system)]
            raise InputError(
                f"{locate_key(given[0])} needs replan.signal, the series that the planner observes. "
                f"Choose from: {', '.join(choices)}."
            )
        return None
    names = settings.signal
    unknown = [name for name in names if name not in described and not find_series(system, name).rows]
    observations = tuple(
        describe_signal(problem.scenario, name, system) for name in names if name not in unknown
    )
    mistakes = [f"{locate_key('signal')} {name} {explain_unknown_series(system, name)}" for name in unknown]
    mistakes += [
        f"{locate_key('signal')} {each.name} does not depend on the epidemic, so nothing can be learnt "
        "from it."
        for each in observations
        if not ca.depends_on(system.with_exact_kinks([each.express(system)])[0], system.x)
    ]
    for key, value in (("delay", settings.delay), ("noise", settings.noise)):
        if isinstance(value, tuple) and len(value) != len(names):
            mistakes.append(f"{locate_key(key)} lists {len(value)}, but replan.signal lists {len(names)}.")
    longest = max((each.period for each in observations), default=0.0)
    interval = settings.interval or longest or _choose_reporting_interval(system, every)
    for key, lengths in (("delay", np.ravel(settings.delay or 0.0)), ("interval", np.array([interval]))):
        if system.step and np.abs(lengths - system.step * np.round(lengths / system.step)).max() > 1e-6:
            mistakes.append(
                f"{locate_key(key)} must be a multiple of the model's time step, {system.step:g}."
            )
    if (system.until - system.start) / interval > _MOST_TIMES:
        mistakes.append(
            f"{locate_key('interval')} is {interval:g}, which makes over {_MOST_TIMES:,} figures."
        )
    if mistakes:
        raise InputError(*mistakes)
    delays, noises = (np.broadcast_to(each or 0.0, len(names)) for each in (settings.delay, settings.noise))
    delays = delays + [each.delay for each in observations]
    last = reviews[-2] + 1e-9 * (system.horizon - system.start)
    first = system.start + max(interval, longest) + delays.max()
    if first > last:
        raise InputError(
            f"{locate_key('delay' if delays.max() >= interval else 'interval')} is too long: the first "
            f"figure of {names[delays.argmax()]} would come at time {first:g}, and the last review is at "
            f"{reviews[-2]:g}."
        )
    times = mesh.make_regular_grid(system, interval)[1:]
    return Surveillance(observations, delays, noises, interval, times[times <= last])


def _choose_reporting_interval(system: System, every: float) -> float:
    """Choose the default time between observations: a day, or one unit of time if longer or unknown.

    It is no longer than the time between reviews, so that every review has a new observation.
    """
    length = min(max(1 / estimate_days_in(system.time_unit), 1.0), every)
    return system.step * max(round(length / system.step), 1) if system.step else length
