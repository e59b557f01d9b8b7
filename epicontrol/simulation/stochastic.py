"""The stochastic simulator: many replays side by side, each with whole people who move at random."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix

from epicontrol.declare.system import SX, Array, Called, Indices, column
from epicontrol.errors import InputError, SolveError
from epicontrol.evaluate.numeric import Repeated, over_columns
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import idle_policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.stepping import END, MIDDLE, START, fastest_rate
from epicontrol.simulation.stochastic_people import OUTSIDE, People

_ROUNDING = 1e-9
_EVENTS_PER_STEP = 1.25
"""The most movements that one person may make or cause in a step, on average."""
_FEW = 50
_EVENTS_AMONG_FEW = 0.15
"""The same while a replay has few infected. The chance of extinction errs by about 0.04 times its square."""
_MOST_LEAVING = 0.25
"""The most that the rate of leaving a state, times the step, may be."""
_MOST_STEPS = 200_000
_SAMPLED_STATES = 40

Steering = Callable[[int, Callable[[], Array], Array], None]
"""Sets the controls for a step. It takes the step's number, a way to see what is watched, and their table."""


class Step:
    """The functions take the state in people, the controls, the clock and theta.

    The clock holds the step's length, the size of one person, and the signals at its start, middle and end.
    """

    def __init__(self, people: People, statics: Array, watched: SX) -> None:
        self._people, system = people, people.system
        self._state = state = ca.SX.sym("state", system.x.numel())
        self._length, self._one_person = ca.SX.sym("length"), ca.SX.sym("one")
        self._signals = [system.w, *(ca.SX.sym("w", system.w.numel()) for _ in range(2))]
        self._inputs = [
            state,
            system.u,
            ca.vertcat(self._length, self._one_person, *self._signals),
            system.theta,
        ]
        self._uncounted = np.flatnonzero(~people.counted).tolist()
        self._leaving, self._arriving = (
            ca.DM(csc_matrix(people.ends(rows))) for rows in (people.sources, people.targets)
        )
        self._rates, self._drift, watched = ca.substitute(
            system.unsmoothed([people.rates, _rows(system.dynamics, self._uncounted), watched]),
            [system.x, system.s],
            [state / ca.DM(people.sizes), ca.SX(ca.DM(statics))],
        )
        self._slopes = ca.Function(
            "slopes", [state, system.u, system.w, system.theta], [ca.fmax(self._rates, 0), self._drift]
        )
        present = self._at_source(state) > 0
        self._hazards = _ratio(ca.fmax(self._rates, 0), self._at_source(state))
        self._first_means = self._length * self._hazards * self._at_source(state)
        if not system.step:
            exposure = self._at_source(self._length * (self._leaving @ self._hazards), outside=0)
            self._first_means *= ca.if_else(
                exposure > 1e-5, (1 - ca.exp(-exposure)) / exposure, 1 - exposure / 2
            )
        # Written so that a rate which is not a number is faulty too.
        faulty = present * (1 - (self._rates > -_ROUNDING)) * ca.DM(np.arange(len(people.flows)) + 1.0)
        self.first = self._function([], self._first_means, ca.vertcat(ca.mmax(faulty), watched))
        """The mean of each flow's first draw; and a faulty flow, counted from 1, above what is watched."""
        self.second = self._function([], self._drift) if system.step else self._second()
        """Also takes the first draw. It gives the states that are not counted and, unless the model is
        stepped, the chance that a movement is taken back and the mean of the further ones."""

    def _function(self, extra_inputs: list[SX], *outputs: SX) -> Any:
        return ca.Function(
            "step", [*self._inputs, *extra_inputs], ca.cse([ca.densify(each) for each in outputs])
        )

    def _at_source(self, values: SX, outside: float = 1.0) -> SX:
        """The outside counts as one person who never leaves, so that its hazard is the flow itself."""
        return _rows(ca.vertcat(ca.densify(values), outside), self._people.sources.tolist())

    def _at(self, state: SX, stage: int) -> tuple[SX, SX]:
        """The flows, and the derivatives of the states that are not counted."""
        system = self._people.system
        rates, drift = self._slopes(state, system.u, self._signals[stage], system.theta)
        return rates, drift

    def _after(self, moved: SX, carried: SX) -> SX:
        state = ca.densify(self._state + (self._arriving - self._leaving) @ moved)
        if self._uncounted:
            state[self._uncounted] += carried
        return state

    def _runge_kutta(self) -> tuple[SX, SX]:
        """The step's deterministic movements, and its change in the states that are not counted."""
        stages = [self._at(self._state, START)]
        for stage, share in ((MIDDLE, 0.5), (MIDDLE, 0.5), (END, 1.0)):
            changes = (share * self._length * slope for slope in stages[-1])
            stages.append(self._at(self._after(*changes), stage))
        moved, carried = (
            self._length / 6 * (a + 2 * (b + c) + d) for a, b, c, d in zip(*stages, strict=True)
        )
        return moved, carried

    def _meanwhile(self, moved: SX, carried: SX) -> tuple[SX, SX, SX]:
        """After these movements: the hazards, the mean of further movements, and the drift."""
        state = self._after(moved, carried)
        rates, drift = self._at(state, END)
        hazards = _ratio(rates, self._at_source(state))
        stayed = self._at_source(self._state - self._leaving @ moved)
        arrived = self._at_source(self._arriving @ moved, outside=0)
        further = self._length / 2 * (stayed * ca.fmax(hazards - self._hazards, 0) + arrived * hazards)
        return hazards, further, drift

    def _taken_back(self, hazards: SX) -> SX:
        return _ratio(ca.fmax(self._hazards - hazards, 0), 2 * self._hazards)

    def _hazards_without_own(self, state: SX) -> SX:
        """Each flow's hazard with one of its movements undone, since no movement can prevent itself."""
        people, shifted_rates = self._people, []
        for flow, ends in enumerate(zip(people.sources.tolist(), people.targets.tolist(), strict=True)):
            shifts = {
                row: sign * self._one_person
                for row, sign in zip(ends, (1, -1), strict=True)
                if row != OUTSIDE
            }
            end_states = self._state[list(shifts)]
            shifted_rates.append(
                ca.substitute(self._rates[flow], end_states, end_states + column(list(shifts.values())))
            )
        (rates,) = ca.substitute(
            [column(shifted_rates)], [self._state, self._signals[START]], [state, self._signals[END]]
        )
        return _ratio(ca.fmax(rates, 0), self._at_source(state + self._one_person))

    def _second(self) -> Any:
        drawn = ca.SX.sym("drawn", len(self._people.flows))
        wanted, carried = self._runge_kutta()
        usual_hazards, usual_further, usual_drift = self._meanwhile(self._first_means, carried)
        usual_kept = self._first_means * (1 - self._taken_back(usual_hazards))
        _, further, drift = self._meanwhile(drawn, carried)
        back = self._taken_back(self._hazards_without_own(self._after(drawn, carried)))
        # The difference is added. Scaling by it would also scale the response to chance, and bias the spread.
        further += wanted - usual_kept - usual_further
        back += _ratio(ca.fmax(-further, 0), self._first_means)
        carried += _rows(self._state, self._uncounted) + self._length / 2 * (drift - usual_drift)
        return self._function([drawn], carried, back, ca.fmax(further, 0))


def _rows(values: SX, rows: list[int]) -> SX:
    return values[rows] if rows else ca.SX(0, 1)


def _ratio(numerator: SX, denominator: SX) -> SX:
    return ca.if_else(denominator > 0, numerator / denominator, 0)


class Moment(NamedTuple):
    """The replays at one of the simulator's times, a column each. The arrays are used again."""

    state: Array
    """In people, where it is counted."""
    moved: Array
    """The people in each flow since the time before."""
    watched: Array


class Pace(NamedTuple):
    step: float
    parts: int
    """How many parts a step is taken in while any replay has few infected."""

    def halved(self, times: int) -> "Pace":
        return Pace(self.step / 2**times, ceil(self.parts / 2**times))


class StochasticSimulator:
    """Steps end at the report's times and the model's own, and at `times`, where the controls may change.

    `watched` holds expressions of the system, to be evaluated at every time.
    """

    def __init__(self, people: People, run: Trajectory, watched: SX, times: ArrayLike, pace: Pace) -> None:
        system, step = people.system, pace.step
        self._parts = pace.parts
        if system.step:
            self.times = mesh.regular(system, system.step)
        elif (system.horizon - system.start) / step > _MOST_STEPS:
            raise InputError(
                f"the model is too fast to be replayed with whole people: it needs steps of {step:.2g}, and "
                f"so over {_MOST_STEPS:,} of them. Shorten the horizon, or leave out its briefest state."
            )
        else:
            edges = mesh.merged(system, times, run.simulator.report_times, run.simulator.landmarks)
            self.times = mesh.split(edges, np.diff(edges) / step)
        self.people, self._statics = people, run.policy.statics
        self._layers, order = _layers(people.sources)
        self._order = np.argsort(order)
        # With the flows in this order, each layer is a slice.
        self._sorted = replace(
            people,
            flows=tuple(people.flows[flow] for flow in order),
            sources=people.sources[order],
            targets=people.targets[order],
            rates=people.rates[order.tolist()],
        )
        self._change = (
            self._sorted.ends(self._sorted.targets) - self._sorted.ends(self._sorted.sources)
        ).tocsr()
        self._step = Step(self._sorted, self._statics, watched)
        self._known_clocks: dict[int, Array] = {}
        self._initial = system.exact(system.initial * ca.DM(people.sizes))
        self._tables: dict[int, tuple[Repeated, Repeated]] = {}

    def places(self, times: ArrayLike) -> Indices:
        """The number of each of these among the simulator's times."""
        return np.searchsorted(self.times, np.asarray(times) - 1e-4 * np.diff(self.times).min())

    def _clocks(self, parts: int) -> Array:
        """A column for each part of each step, and one for the horizon."""
        if parts in self._known_clocks:
            return self._known_clocks[parts]
        system, times = self.people.system, mesh.split(self.times, parts)
        lengths, middles = np.diff(times), mesh.middles(times)
        with ExitStack() as sessions:
            for signal in (each for each in system.signals if isinstance(each, Called)):
                sessions.enter_context(signal.session)
            if system.step:
                signals = [system.signal_values(times, times + 1e-6 * lengths[0])] * 3
            else:
                moments = [np.append(each, times[-1]) for each in (times[:-1], middles, times[1:])]
                signals = [
                    system.signal_values(moment, np.append(middles, middles[-1])) for moment in moments
                ]
        self._known_clocks[parts] = np.vstack([np.append(lengths, 0), np.ones(len(times)), *signals])
        return self._known_clocks[parts]

    def start(self, theta: Array) -> Array:
        """The initial state in people, before it is rounded, for each column of `theta`."""
        system, start = self.people.system, self.times[:1]
        return over_columns(
            self._initial, 0, 0, self._statics, system.signal_values(start, start)[:, 0], theta
        )[0]

    def replay(
        self, theta: Array, steer: Steering, generator: np.random.Generator | None
    ) -> Iterator[Moment]:
        """A replay for each column of `theta`.

        With no `generator`, every draw is its mean, which is the limit of a large population.
        """
        count, people, infected = theta.shape[1], self._sorted, self.people.having("infected")
        if count not in self._tables:
            self._tables[count] = Repeated(self._step.first, count), Repeated(self._step.second, count)
        first, second = self._tables[count]
        first.expect(len(self.times))
        second.expect(len(self.times))
        state, moved = np.array(self.start(theta), order="C"), np.zeros((len(people.flows), count))
        state = people.rounded(state, generator) if generator else state
        first.inputs[3][...] = theta

        def set_step_inputs(clock: Array) -> None:
            first.inputs[0][...], first.inputs[2][...] = state, clock[:, None]
            first.inputs[2][1] = bool(generator)

        def evaluate_watched() -> Array:
            first.run()
            return first.outputs[1][1:]

        for place, time in enumerate(self.times[:-1]):
            cases = state[infected].sum(axis=0)
            parts = self._parts if generator and ((cases > 0) & (cases < _FEW)).any() else 1
            clocks = self._clocks(parts)[:, parts * place : parts * (place + 1)].T
            set_step_inputs(clocks[0])
            steer(place, evaluate_watched, first.inputs[1])
            yield Moment(state, moved[self._order], evaluate_watched())
            moved = self._advance(state, generator, time)
            for clock in clocks[1:]:
                set_step_inputs(clock)
                first.run()
                moved += self._advance(state, generator, time)
        set_step_inputs(self._clocks(1)[:, -1])
        steer(len(self.times) - 1, evaluate_watched, first.inputs[1])
        yield Moment(state, moved[self._order], evaluate_watched())

    def _advance(self, state: Array, generator: np.random.Generator | None, time: float) -> Array:
        """Change the state by the step whose first function has been evaluated, and give the movements."""
        first, second = self._tables[state.shape[1]]
        if generator and (faulty := first.outputs[1][0].max()):
            raise self._sorted.negative(int(faulty) - 1, time)
        moved = self._drawn(state, first.outputs[0], generator, time)
        carried, *corrections = second(*first.inputs, moved)
        if corrections:
            back, further = corrections
            back = np.fmin(back, 1, order="C")
            may_go_back = back > 0
            moved[may_go_back] -= _binomial(moved[may_go_back], back[may_go_back], generator)
            moved += self._drawn(state + self._change @ moved, further, generator, time)
        state += self._change @ moved
        state[~self.people.counted] = carried
        return moved

    def _drawn(self, state: Array, means: Array, generator: np.random.Generator | None, time: float) -> Array:
        """The people in each flow. Those of one source are a multinomial, so they never exceed it."""
        means = np.maximum(means, 0, order="C")
        if generator and not means.max() < 1e15:
            raise SolveError(f"a replay with whole people diverges at time {time:g}.")
        moved, left, room = np.empty_like(means), state.copy(), state.copy()
        for layer, rows in self._layers:
            if rows[0] == OUTSIDE:
                moved[layer] = generator.poisson(means[layer]) if generator else means[layer]
                continue
            chances = np.minimum(means[layer] / np.maximum(room[rows], 1e-200), 1)
            moved[layer] = _binomial(left[rows], chances, generator)
            left[rows] -= moved[layer]
            room[rows] -= means[layer]
        return moved


def _binomial(counts: Array, chances: Array, generator: np.random.Generator | None) -> Any:
    return generator.binomial(counts.astype(np.int64), chances) if generator else counts * chances


def _layers(sources: Indices) -> tuple[list[tuple[slice, Indices]], Indices]:
    """The flows from outside, then each state's first flow out, its second and so on; and that order."""
    seen: dict[int, int] = {}
    ranks = np.zeros(len(sources), dtype=int)
    for flow, source in enumerate(sources.tolist()):
        ranks[flow] = seen[source] = 0 if source == OUTSIDE else seen.get(source, 0) + 1
    order = np.argsort(ranks, kind="stable")
    starts = np.unique(ranks[order], return_index=True)[1].tolist()
    slices = map(slice, starts, [*starts[1:], len(order)])
    return [(each, sources[order][each]) for each in slices], order


def pace_for(people: People, run: Trajectory, theta: Array) -> Pace:
    """The step that the model's fastest events allow, near this course and for any column of `theta`."""
    system = people.system
    if system.step:
        return Pace(system.step, 1)
    rates, drift = system.unsmoothed([people.rates, system.dynamics])
    counted, carried = (np.flatnonzero(each).tolist() for each in (people.counted, ~people.counted))
    per_person = 1 / ca.DM(people.sizes)
    caused = (ca.fabs(ca.gradient(ca.sum1(rates), system.x)) * per_person)[counted]
    leaving = ca.SX.zeros(system.x.numel())
    for flow, source in enumerate(people.sources.tolist()):
        if source != OUTSIDE:
            leaving[source] += ca.fabs(ca.gradient(rates[flow], system.x[source])) / people.sizes[source]
    pace = ca.fmax(ca.mmax(caused) / _EVENTS_PER_STEP, ca.mmax(leaving) / _MOST_LEAVING)
    function = ca.Function("pace", system.symbols, [ca.densify(pace)])

    spread = np.linspace(0, len(run.times) - 1, _SAMPLED_STATES).astype(int)
    columns = np.unique([*spread, *run.columns_at(run.simulator.landmarks)])
    x, u, statics, w, own_theta = run.arguments(columns)
    # Chance may delay an epidemic, so that it meets any time, and idle controls, with all its susceptibles.
    idle = idle_policy(system)
    idle_values = idle.values[:, mesh.containing(idle.edges, run.times[columns])]
    early = np.broadcast_to(x[:, :1], x.shape)
    x, u, w = np.hstack([x, x, early, early]), np.hstack([u, idle_values] * 2), np.tile(w, 4)
    paces = np.nan_to_num(over_columns(function, x, u, statics, w, own_theta)[0][0], posinf=0)
    worst = paces.argmax()
    varied = over_columns(function, x[:, worst], u[:, worst], statics, w[:, worst], theta)[0]
    fastest = max(paces[worst], np.nan_to_num(varied, posinf=0).max())
    if carried:
        arguments = [system.x[carried], system.x[counted], *system.symbols[1:]]
        own_drift = ca.Function("drift", arguments, [ca.densify(drift[carried])])
        fastest = max(fastest, fastest_rate(own_drift, [x[carried], x[counted], u, statics, w, own_theta]))
    interval = mesh.default_interval(system)
    step = interval / max(ceil(interval * fastest - 1e-9), 1)
    return Pace(step, max(ceil(step * fastest * _EVENTS_PER_STEP / _EVENTS_AMONG_FEW - 1e-9), 1))
