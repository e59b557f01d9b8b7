"""The stochastic simulator: many replays side by side, each with whole people who move at random.

A step has two draws. In the first, each person may leave by one flow, at the hazards (rates per person) of
the step's start. The second allows for what happened meanwhile, as Heun's method does: arrivals move on, a
hazard that rose adds movements, and one that fell takes some back. Chances are then right to second order in
the step, even for one person. The second draw also makes up the difference between the mean of all this and a
Runge-Kutta step, so that a large population follows the differential equations to fourth order.

A discrete-time model has only the first draw, which makes it a chain binomial.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix

from epicontrol.declare.system import SX, Array, CalledSignal, Indices, stack_column
from epicontrol.errors import InputError, SolveError
from epicontrol.evaluate.numeric import RepeatedFunction, evaluate_columns
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import make_idle_policy
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.stepping import END, MIDDLE, START, find_fastest_rate
from epicontrol.simulation.stochastic_people import OUTSIDE, PeopleFlows

_ROUNDING = 1e-9
_EVENTS_PER_STEP = 1.25
"""The most movements that one person may make or cause in a step, on average."""
_FEW = 50
_EVENTS_AMONG_FEW = 0.15
"""The most movements per person and step while a replay has few infected.

The chance of extinction errs by about 0.04 times its square.
"""
_MOST_LEAVING = 0.25
"""The most that the rate of leaving a state, times the step, may be."""
_MOST_STEPS = 200_000
_SAMPLED_STATES = 40

Steering = Callable[[int, Callable[[], Array], Array], None]
"""A callback that sets the controls for one step of a simulation.

It takes the step's number, a function that evaluates the watched expressions, and the table of controls to
fill.
"""


class _StochasticStep:
    """The CasADi functions that give the expected movements of people in the two random draws of one step.

    They take the state in people, the controls, the clock and the parameter vector `theta`. The clock holds
    the step's length, the size of one person, and the known functions of time at its start, middle and end.
    """

    def __init__(self, people: PeopleFlows, statics: Array, watched: SX) -> None:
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
            ca.DM(csc_matrix(people.make_incidence_matrix(rows))) for rows in (people.sources, people.targets)
        )
        self._rates, self._drift, watched = ca.substitute(
            system.with_exact_kinks([people.rates, _select_rows(system.dynamics, self._uncounted), watched]),
            [system.x, system.s],
            [state / ca.DM(people.sizes), ca.SX(ca.DM(statics))],
        )
        self._slopes = ca.Function(
            "slopes", [state, system.u, system.w, system.theta], [ca.fmax(self._rates, 0), self._drift]
        )
        present = self._pick_source_values(state) > 0
        self._hazards = _divide_or_zero(ca.fmax(self._rates, 0), self._pick_source_values(state))
        self._first_means = self._length * self._hazards * self._pick_source_values(state)
        if not system.step:
            exposure = self._pick_source_values(self._length * (self._leaving @ self._hazards), outside=0)
            self._first_means *= ca.if_else(
                exposure > 1e-5, (1 - ca.exp(-exposure)) / exposure, 1 - exposure / 2
            )
        # A flow is faulty if its rate is negative. The test is negated so that it catches a rate of NaN too.
        faulty = present * (1 - (self._rates > -_ROUNDING)) * ca.DM(np.arange(len(people.flows)) + 1.0)
        self.first = self._make_function([], self._first_means, ca.vertcat(ca.mmax(faulty), watched))
        """A function for the first draw. It gives the mean number of people in each flow, and a column that
        holds the number of any faulty flow, counted from 1, and then the watched expressions."""
        self.second = self._make_function([], self._drift) if system.step else self._make_second_draw()
        """A function for the second draw, which also takes the result of the first. It gives the states
        that hold no people and, in continuous time, the chance that a movement is undone and the mean number
        of further movements."""

    def _make_function(self, extra_inputs: list[SX], *outputs: SX) -> Any:
        """Make a CasADi function from (state, controls, clock, theta, *extra_inputs) to `outputs`."""
        return ca.Function(
            "step", [*self._inputs, *extra_inputs], ca.cse([ca.densify(each) for each in outputs])
        )

    def _pick_source_values(self, values: SX, outside: float = 1.0) -> SX:
        """For each flow, the entry of `values` for its source state, or `outside` for an inflow (births).

        An inflow has no source state. The default treats its source as one person, so that its rate per
        person equals its total rate.
        """
        return _select_rows(ca.vertcat(ca.densify(values), outside), self._people.sources.tolist())

    def _express_rates(self, state: SX, stage: int) -> tuple[SX, SX]:
        """The flows, and the derivatives of the states without people, at one state and stage of the step."""
        system = self._people.system
        rates, drift = self._slopes(state, system.u, self._signals[stage], system.theta)
        return rates, drift

    def _apply_movements(self, moved: SX, carried: SX) -> SX:
        """The state after `moved[i]` people go along each flow i.

        `carried` is added to the states that hold no people, such as running costs.
        """
        state = ca.densify(self._state + (self._arriving - self._leaving) @ moved)
        if self._uncounted:
            state[self._uncounted] += carried
        return state

    def _express_runge_kutta_step(self) -> tuple[SX, SX]:
        """The people in each flow, and the change in the other states, over one deterministic step."""
        stages = [self._express_rates(self._state, START)]
        for stage, share in ((MIDDLE, 0.5), (MIDDLE, 0.5), (END, 1.0)):
            changes = (share * self._length * slope for slope in stages[-1])
            stages.append(self._express_rates(self._apply_movements(*changes), stage))
        moved, carried = (
            self._length / 6 * (a + 2 * (b + c) + d) for a, b, c, d in zip(*stages, strict=True)
        )
        return moved, carried

    def _express_rates_at_step_end(self, moved: SX, carried: SX) -> tuple[SX, SX, SX]:
        """Express the rates at the end of the step, after `moved[i]` people have gone along each flow i.

        Returns each flow's rate per person, the mean number of extra people to move along it, and the
        derivatives of the states that hold no people. The extra people are those who arrived during the step
        and move on, and those who stayed but now leave because the rate per person has risen.
        """
        state = self._apply_movements(moved, carried)
        rates, drift = self._express_rates(state, END)
        hazards = _divide_or_zero(rates, self._pick_source_values(state))
        stayed = self._pick_source_values(self._state - self._leaving @ moved)
        arrived = self._pick_source_values(self._arriving @ moved, outside=0)
        further = self._length / 2 * (stayed * ca.fmax(hazards - self._hazards, 0) + arrived * hazards)
        return hazards, further, drift

    def _express_move_cancel_chance(self, hazards: SX) -> SX:
        """For each flow, the chance that the second draw cancels a movement made in the first.

        The first draw used the rates per person at the step's start. If one has fallen to `hazards` by the
        end, too many people moved, and the chance is half of the relative fall.
        """
        return _divide_or_zero(ca.fmax(self._hazards - hazards, 0), 2 * self._hazards)

    def _express_hazards_with_move_undone(self, state: SX) -> SX:
        """Each flow's rate per person at the step's end, with one person moved back along that flow.

        This rate decides whether a movement is cancelled. Putting the person back keeps the movement's own
        effect on the rate from counting as a reason to cancel it.
        """
        people, shifted_rates = self._people, []
        for flow, ends in enumerate(zip(people.sources.tolist(), people.targets.tolist(), strict=True)):
            shifts = {
                row: sign * self._one_person
                for row, sign in zip(ends, (1, -1), strict=True)
                if row != OUTSIDE
            }
            end_states = self._state[list(shifts)]
            shifted_rates.append(
                ca.substitute(self._rates[flow], end_states, end_states + stack_column(list(shifts.values())))
            )
        (rates,) = ca.substitute(
            [stack_column(shifted_rates)], [self._state, self._signals[START]], [state, self._signals[END]]
        )
        return _divide_or_zero(ca.fmax(rates, 0), self._pick_source_values(state + self._one_person))

    def _make_second_draw(self) -> Any:
        """Make the function for the step's second random draw.

        The first draw holds the rates at their starting values. The second adds or cancels movements, to
        allow for how the rates and the states changed during the step.
        """
        drawn = ca.SX.sym("drawn", len(self._people.flows))
        wanted, carried = self._express_runge_kutta_step()
        usual_hazards, usual_further, usual_drift = self._express_rates_at_step_end(
            self._first_means, carried
        )
        usual_kept = self._first_means * (1 - self._express_move_cancel_chance(usual_hazards))
        _, further, drift = self._express_rates_at_step_end(drawn, carried)
        back = self._express_move_cancel_chance(
            self._express_hazards_with_move_undone(self._apply_movements(drawn, carried))
        )
        # Shift the extra movements so that, in a large population, the two draws add up to the Runge-Kutta
        # step. Multiplying by a factor instead would also scale the random part, and bias the variance.
        further += wanted - usual_kept - usual_further
        back += _divide_or_zero(ca.fmax(-further, 0), self._first_means)
        carried += _select_rows(self._state, self._uncounted) + self._length / 2 * (drift - usual_drift)
        return self._make_function([drawn], carried, back, ca.fmax(further, 0))


def _select_rows(values: SX, rows: list[int]) -> SX:
    return values[rows] if rows else ca.SX(0, 1)


def _divide_or_zero(numerator: SX, denominator: SX) -> SX:
    return ca.if_else(denominator > 0, numerator / denominator, 0)


class ReplaySnapshot(NamedTuple):
    """All the stochastic replays at one time, with a column for each. The arrays are overwritten later."""

    state: Array
    """The states, in people for those that hold people."""
    moved: Array
    """The people in each flow since the time before."""
    watched: Array


class StepSize(NamedTuple):
    """The length of the stochastic simulator's step, and its number of substeps when few are infected."""

    step: float
    parts: int
    """How many parts a step is taken in while any replay has few infected."""

    def with_halved_step(self, times: int) -> "StepSize":
        """Copy with the step and `parts` both halved `times` times, rounding `parts` up."""
        return StepSize(self.step / 2**times, ceil(self.parts / 2**times))


class StochasticSimulator:
    """Simulates many epidemics side by side, with whole people who move between states at random.

    Steps end at the report's times and the model's own, and at `times`, where the controls may change.
    `watched` holds expressions of the system, to be evaluated at every time.
    """

    def __init__(
        self, people: PeopleFlows, run: Trajectory, watched: SX, times: ArrayLike, pace: StepSize
    ) -> None:
        system, step = people.system, pace.step
        self._parts = pace.parts
        if system.step:
            self.times = mesh.make_regular_grid(system, system.step)
        elif (system.horizon - system.start) / step > _MOST_STEPS:
            raise InputError(
                f"the model is too fast to be replayed with whole people: it needs steps of {step:.2g}, and "
                f"so over {_MOST_STEPS:,} of them. Shorten the horizon, or leave out its briefest state."
            )
        else:
            edges = mesh.merge_times(system, times, run.simulator.report_times, run.simulator.landmarks)
            self.times = mesh.split_intervals(edges, np.diff(edges) / step)
        self.people, self._statics = people, run.policy.statics
        self._layers, order = _group_flows_into_layers(people.sources)
        self._order = np.argsort(order)
        # Sort the flows so that those which are drawn together are one slice of each array.
        self._sorted = replace(
            people,
            flows=tuple(people.flows[flow] for flow in order),
            sources=people.sources[order],
            targets=people.targets[order],
            rates=people.rates[order.tolist()],
        )
        self._change = (
            self._sorted.make_incidence_matrix(self._sorted.targets)
            - self._sorted.make_incidence_matrix(self._sorted.sources)
        ).tocsr()
        self._step = _StochasticStep(self._sorted, self._statics, watched)
        self._known_clocks: dict[int, Array] = {}
        self._initial = system.make_exact_function(system.initial * ca.DM(people.sizes))
        self._tables: dict[int, tuple[RepeatedFunction, RepeatedFunction]] = {}

    def find_time_indices(self, times: ArrayLike) -> Indices:
        """The index of each of these times among the simulator's own, allowing for rounding."""
        return np.searchsorted(self.times, np.asarray(times) - 1e-4 * np.diff(self.times).min())

    def _tabulate_clocks(self, parts: int) -> Array:
        """The step lengths and known functions of time, with each step divided into `parts`.

        There is a column for each part, and a last one for the horizon.
        """
        if parts in self._known_clocks:
            return self._known_clocks[parts]
        system, times = self.people.system, mesh.split_intervals(self.times, parts)
        lengths, middles = np.diff(times), mesh.find_midpoints(times)
        with ExitStack() as sessions:
            for signal in (each for each in system.signals if isinstance(each, CalledSignal)):
                sessions.enter_context(signal.session)
            if system.step:
                signals = [system.evaluate_signals(times, times + 1e-6 * lengths[0])] * 3
            else:
                moments = [np.append(each, times[-1]) for each in (times[:-1], middles, times[1:])]
                signals = [
                    system.evaluate_signals(moment, np.append(middles, middles[-1])) for moment in moments
                ]
        self._known_clocks[parts] = np.vstack([np.append(lengths, 0), np.ones(len(times)), *signals])
        return self._known_clocks[parts]

    def evaluate_start(self, theta: Array) -> Array:
        """The initial state in people, before rounding, for each column of parameter values in `theta`."""
        system, start = self.people.system, self.times[:1]
        return evaluate_columns(
            self._initial, 0, 0, self._statics, system.evaluate_signals(start, start)[:, 0], theta
        )[0]

    def replay(
        self, theta: Array, steer: Steering, generator: np.random.Generator | None, past: Array | None = None
    ) -> Iterator[ReplaySnapshot]:
        """Simulate one epidemic for each column of parameter values in `theta`, all side by side.

        Yields a snapshot of them all at each of `self.times`. `steer` sets the controls at each step. With no
        `generator`, each random draw is replaced by its mean, which gives the limit of a large population.
        A `past` has each epidemic's states at the first of the times, by time, and chance acts only after it.
        """
        count, people, infected = theta.shape[1], self._sorted, self.people.find_states("infected")
        if count not in self._tables:
            self._tables[count] = (
                RepeatedFunction(self._step.first, count),
                RepeatedFunction(self._step.second, count),
            )
        first, second = self._tables[count]
        first.expect_calls(len(self.times))
        second.expect_calls(len(self.times))
        past = self.evaluate_start(theta)[None] if past is None else past
        state, moved = np.array(past[0], order="C"), np.zeros((len(people.flows), count))
        first.inputs[3][...] = theta

        def set_step_inputs(clock: Array) -> None:
            first.inputs[0][...], first.inputs[2][...] = state, clock[:, None]
            first.inputs[2][1] = bool(generator)

        def evaluate_watched() -> Array:
            first.run()
            return first.outputs[1][1:]

        for place, time in enumerate(self.times[:-1]):
            if place < len(past):
                is_today = place == len(past) - 1
                state[...] = (
                    people.round_to_whole_people(past[place].copy(), generator)
                    if generator and is_today
                    else past[place]
                )
            cases = state[infected].sum(axis=0)
            parts = self._parts if generator and ((cases > 0) & (cases < _FEW)).any() else 1
            clocks = self._tabulate_clocks(parts)[:, parts * place : parts * (place + 1)].T
            set_step_inputs(clocks[0])
            steer(place, evaluate_watched, first.inputs[1])
            yield ReplaySnapshot(state, moved[self._order], evaluate_watched())
            if place < len(past) - 1:
                continue
            moved = self._advance_one_step(state, generator, time)
            for clock in clocks[1:]:
                set_step_inputs(clock)
                first.run()
                moved += self._advance_one_step(state, generator, time)
        set_step_inputs(self._tabulate_clocks(1)[:, -1])
        steer(len(self.times) - 1, evaluate_watched, first.inputs[1])
        yield ReplaySnapshot(state, moved[self._order], evaluate_watched())

    def _advance_one_step(self, state: Array, generator: np.random.Generator | None, time: float) -> Array:
        """Draw one step's movements, apply them to `state` in place, and return the people in each flow.

        The caller must already have run `_StochasticStep.first` on this state, as its outputs are read here.
        """
        first, second = self._tables[state.shape[1]]
        if generator and (faulty := first.outputs[1][0].max()):
            raise self._sorted.make_negative_flow_error(int(faulty) - 1, time)
        moved = self._draw_movements(state, first.outputs[0], generator, time)
        carried, *corrections = second(*first.inputs, moved)
        if corrections:
            back, further = corrections
            back = np.fmin(back, 1, order="C")
            may_go_back = back > 0
            moved[may_go_back] -= _draw_binomial(moved[may_go_back], back[may_go_back], generator)
            moved += self._draw_movements(state + self._change @ moved, further, generator, time)
        state += self._change @ moved
        state[~self.people.counted] = carried
        return moved

    def _draw_movements(
        self, state: Array, means: Array, generator: np.random.Generator | None, time: float
    ) -> Array:
        """Draw the number of people in each flow, with these means.

        The flows out of one state are drawn as a multinomial, so that no more leave than it holds.
        """
        means = np.maximum(means, 0, order="C")
        if generator and not means.max() < 1e15:
            raise SolveError(f"a replay with whole people diverges at time {time:g}.")
        moved, left, room = np.empty_like(means), state.copy(), state.copy()
        for layer, rows in self._layers:
            if rows[0] == OUTSIDE:
                moved[layer] = generator.poisson(means[layer]) if generator else means[layer]
                continue
            chances = np.minimum(means[layer] / np.maximum(room[rows], 1e-200), 1)
            moved[layer] = _draw_binomial(left[rows], chances, generator)
            left[rows] -= moved[layer]
            room[rows] -= means[layer]
        return moved


def _draw_binomial(counts: Array, chances: Array, generator: np.random.Generator | None) -> Any:
    """Draw binomial counts, or give their means if there is no generator."""
    return generator.binomial(counts.astype(np.int64), chances) if generator else counts * chances


def _group_flows_into_layers(sources: Indices) -> tuple[list[tuple[slice, Indices]], Indices]:
    """Sort the flows into layers that can each be drawn at once, as no two in a layer leave the same state.

    The flows from outside come first, then each state's first flow out, its second, and so on. Gives each
    layer's slice and source states, and the order of the flows.
    """
    seen: dict[int, int] = {}
    ranks = np.zeros(len(sources), dtype=int)
    for flow, source in enumerate(sources.tolist()):
        ranks[flow] = seen[source] = 0 if source == OUTSIDE else seen.get(source, 0) + 1
    order = np.argsort(ranks, kind="stable")
    starts = np.unique(ranks[order], return_index=True)[1].tolist()
    slices = map(slice, starts, [*starts[1:], len(order)])
    return [(each, sources[order][each]) for each in slices], order


def choose_step_size(people: PeopleFlows, run: Trajectory, theta: Array) -> StepSize:
    """Choose a step for the stochastic simulator that is short enough for the model's fastest rates.

    The rates are evaluated at points of the deterministic simulation `run`. At the fastest point, they are
    evaluated again for each column of parameter values in `theta`.
    """
    system = people.system
    if system.step:
        return StepSize(system.step, 1)
    rates, drift = system.with_exact_kinks([people.rates, system.dynamics])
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
    columns = np.unique([*spread, *run.find_columns(run.simulator.landmarks)])
    x, u, statics, w, own_theta = run.list_arguments(columns)
    # A random epidemic can differ from `run`: it may take off late, with everyone still susceptible. So also
    # evaluate the rates with the initial state at every time, and with the controls idle.
    idle = make_idle_policy(system)
    idle_values = idle.values[:, mesh.find_intervals(idle.edges, run.times[columns])]
    early = np.broadcast_to(x[:, :1], x.shape)
    x, u, w = np.hstack([x, x, early, early]), np.hstack([u, idle_values] * 2), np.tile(w, 4)
    paces = np.nan_to_num(evaluate_columns(function, x, u, statics, w, own_theta)[0][0], posinf=0)
    worst = paces.argmax()
    varied = evaluate_columns(function, x[:, worst], u[:, worst], statics, w[:, worst], theta)[0]
    fastest = max(paces[worst], np.nan_to_num(varied, posinf=0).max())
    if carried:
        arguments = [system.x[carried], system.x[counted], *system.symbols[1:]]
        own_drift = ca.Function("drift", arguments, [ca.densify(drift[carried])])
        fastest = max(
            fastest, find_fastest_rate(own_drift, [x[carried], x[counted], u, statics, w, own_theta])
        )
    interval = mesh.choose_default_interval(system)
    step = interval / max(ceil(interval * fastest - 1e-9), 1)
    return StepSize(step, max(ceil(step * fastest * _EVENTS_PER_STEP / _EVENTS_AMONG_FEW - 1e-9), 1))
