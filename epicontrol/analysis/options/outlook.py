"""Replay policies from today, in the scenario's own epidemic and in each of many possible ones."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array, Indices
from epicontrol.errors import InputError, SolveError
from epicontrol.futures.draws import Future, draw_samples
from epicontrol.futures.members import FutureModels
from epicontrol.problem.problem import Problem
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.simulation.checks import require_model_checks_pass
from epicontrol.simulation.mesh import choose_default_interval
from epicontrol.simulation.observation import Observation
from epicontrol.simulation.policy import Policy, clip_to_bounds
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.simulation.stepping import QuickReplayer
from epicontrol.workers import map_in_workers

Value = TypeVar("Value")

_AGREEMENT = 5e-4
"""How far quick steps may take a state from the accurate simulation, as a share of that state's peak."""
_MOST_HALVINGS = 3
_FEW = 20
_MOST_FAILED = 0.1

History = Mapping[str, tuple[Array, Array]]
"""The times until today and the values then, of each series that is observed, by its name."""


@dataclass(frozen=True)
class Present:
    """One possible epidemic as it stands at the time `today`, with the model in which it goes on."""

    future: Future
    simulator: Simulator
    quick: QuickReplayer | None
    today: float
    state: Array
    history: History = field(default_factory=dict)

    def simulate(self, policy: Policy, end: float | None = None) -> EpidemicSeries:
        """Simulate a policy from today until `end`, or through any aftermath, and check the simulation."""
        system = self.simulator.system
        task = clip_to_bounds(system, policy), self.state, self.today, system.horizon if end is None else end
        if self.quick and self.quick.dynamics is self.simulator.dynamics:
            with suppress(SolveError):
                require_model_checks_pass(run := self.quick(self.simulator, *task))
                return EpidemicSeries(run)
        require_model_checks_pass(run := self.simulator.simulate_between(*task))
        return EpidemicSeries(run)


def list_futures(scenario: LoadedScenario, fitted: pd.DataFrame | None) -> tuple[list[Future], list[str]]:
    """List the possible epidemics, and the names of the parameters in them that come from joint draws.

    There is one for each draw, `fitted` or else those of [uncertainty]. Its other parameters are sampled.
    """
    uncertainty = scenario.uncertainty
    draws = uncertainty.draws
    if fitted is not None:
        alone = load_scenario(scenario, {"uncertainty": None})
        draws = load_scenario(alone, {"uncertainty.draws": fitted}).uncertainty.draws
    rows = [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]
    others = replace(
        uncertainty,
        lists={name: each for name, each in uncertainty.lists.items() if name not in draws},
        distributions={name: each for name, each in uncertainty.distributions.items() if name not in draws},
        draws={},
        samples=len(rows) or uncertainty.samples,
    )
    if not others.names:
        return rows, list(draws)
    samples = draw_samples(scenario, others)
    return [one | other for one, other in zip(rows or samples, samples, strict=True)], list(draws)


class Outlook:
    """The present of the scenario's `own` epidemic, and those of its `futures`.

    The parameters in `drawn` come from a fit, so each future has its own past by them. Any others change
    only from today. The futures only make ranges, so they take quick fixed steps where those prove accurate.
    One that cannot be simulated is left out, with a warning.
    """

    def __init__(
        self,
        problem: Problem,
        near_end: float,
        futures: Sequence[Future],
        drawn: Sequence[str],
        observations: Sequence[Observation] = (),
    ) -> None:
        self.problem, self.today, self.near_end = problem, problem.plan.today, near_end
        self.warnings: list[str] = []
        self._observations, self._drawn = observations, drawn
        self._models = models = FutureModels(problem, futures[0] if futures else ())
        simulators = [models(each).simulator for each in futures]
        self._quick = _choose_quick_replayer(problem, simulators)
        self.own = Present(
            {}, models.own.simulator, None, self.today, *self._simulate_past(models.own.simulator)
        )
        pasts = self._try_each(lambda place: self._find_past(futures[place], simulators[place]), len(futures))
        self.futures = [
            Present(futures[place], simulators[place], self._quick, self.today, *past)
            for place, past in pasts.items()
        ]

    def _find_past(self, future: Future, simulator: Simulator) -> tuple[Array, History]:
        if not self.problem.plan.has_past or len(self._drawn) == len(future):
            return self._simulate_past(simulator)
        if not self._drawn:
            return self.own.state, self.own.history
        return self._simulate_past(self._models({name: future[name] for name in self._drawn}).simulator)

    def _simulate_past(self, simulator: Simulator) -> tuple[Array, History]:
        """The state today, and each observed series until then."""
        system, policy = simulator.system, self._models.own.resting
        first = simulator.evaluate_initial_state(policy.statics)
        if not self.problem.plan.has_past:
            return first, {}
        course = Present({}, simulator, self._quick, system.start, first).simulate(policy, self.today)
        history = {
            each.name: (course.times, each.find_series(system).sum_values(course.series))
            for each in self._observations
        }
        return course.run.x[:, -1].copy(), history

    def map_futures(self, task: Callable[[Present], Value]) -> dict[int, Value]:
        """Do a task in each future, and give its values by the future's place."""
        return self._try_each(lambda place: task(self.futures[place]), len(self.futures))

    def _try_each(self, task: Callable[[int], Value], count: int) -> dict[int, Value]:
        def try_places(places: Indices) -> list[Value | SolveError | InputError]:
            return [_catch_failure(partial(task, int(place))) for place in places]

        # A worker takes many futures at a time, as each takes about as long as a message to it.
        batches = np.array_split(np.arange(count), max(count // _FEW, 1))
        found = [each for batch in map_in_workers(try_places, batches, count > _FEW) for each in batch]
        if failures := [each for each in found if isinstance(each, SolveError | InputError)]:
            text = f"{len(failures)} of {count} draws cannot be simulated. The first: {failures[0]}"
            if len(failures) > _MOST_FAILED * count:
                raise SolveError(text)
            self.warnings.append(f"{text} They are left out of the ranges.")
        return {
            place: each for place, each in enumerate(found) if not isinstance(each, SolveError | InputError)
        }


def _choose_quick_replayer(problem: Problem, simulators: list[Simulator]) -> QuickReplayer | None:
    """Find a step at which a few of these models, with no measures, agree with their accurate simulations.

    Returns None if there is none, or if quick steps would not pay.
    """
    system, policy = problem.plan.system, problem.plan.make_resting_policy()
    if len(simulators) <= _FEW or system.step or simulators[0].dynamics is not simulators[-1].dynamics:
        return None
    tried = [
        each for each in simulators[:: (len(simulators) - 1) // 3] if each.dynamics is simulators[0].dynamics
    ]
    try:
        runs = [each(clip_to_bounds(each.system, policy)) for each in tried]
    except SolveError:
        return None

    def agrees(quick: QuickReplayer, run: Trajectory) -> bool:
        other = quick(run.simulator, run.policy, run.x[:, 0], system.start, system.horizon)
        exact, rough = (each.x[:, each.find_columns(run.simulator.report_times)] for each in (run, other))
        return bool((np.abs(rough - exact).max(axis=1) <= _AGREEMENT * np.abs(exact).max(axis=1)).all())

    for halvings in range(_MOST_HALVINGS + 1):
        quick = QuickReplayer(simulators[0], choose_default_interval(system) / 2**halvings)
        if all(agrees(quick, run) for run in runs):
            return quick
    return None


def _catch_failure(task: Callable[[], Value]) -> Value | SolveError | InputError:
    try:
        return task()
    except (SolveError, InputError) as error:
        return error
