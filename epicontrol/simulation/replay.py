"""Simulate a policy accurately, with an adaptive integrator or by the model's own fixed steps.

If the equations have no value at the start, as in a ratio of two empty compartments, the error names the
expression.
"""

import warnings
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint

from epicontrol.declare.system import SX, Array, CalledSignal, System, VariedParameter, stack_column
from epicontrol.errors import InputError, SolveError
from epicontrol.evaluate.instructions import list_instructions, rebuild_expressions
from epicontrol.evaluate.numeric import (
    BufferedFunction,
    InnerLoopFunction,
    RepeatedFunction,
    evaluate_columns,
)
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, evaluate_control_bounds

_TOLERANCE = 1e-9
_SAMPLES_PER_INTERVAL = 6
_BISECTIONS = 40
_MOST_STATES_FOR_A_JACOBIAN = 1000
"""Beyond this, one full Jacobian costs more than a whole simulation, so its diagonal is tried first."""
_RAMP = 1e-5
"""The relative width of the ramp that replaces a switch when the integrator fails on it.

A state that both sides of a switch push back stays on it, and no integrator can follow the flicker. The ramp
gives the limit of ever faster switching.
"""
_RATIO_ADVICE = "Add a small number to the divisor, as in a / (b + 1e-12), or start from a state above zero"


@dataclass(frozen=True)
class Trajectory:
    """A simulation's states `x`, controls `u` and known functions of time `w`, with a column for each time.

    Where a control jumps, the time appears twice: before and after.
    """

    simulator: "Simulator"
    policy: Policy
    times: Array
    x: Array
    u: Array
    w: Array

    @property
    def system(self) -> System:
        return self.simulator.system

    def evaluate(self, function: Any, columns: Any = slice(None)) -> list[Array]:
        """Evaluate a function from `System.make_exact_function` at the time indices `columns`, or at all."""
        return evaluate_columns(function, *self.list_arguments(columns))

    def list_arguments(self, columns: Any) -> list[Array]:
        """The arguments (x, u, s, w, theta) of a function of the model, at the time indices `columns`."""
        x, u, w = self.x[:, columns], self.u[:, columns], self.w[:, columns]
        return [x, u, self.policy.statics, w, self.system.theta_values]

    def evaluate_expressions(self, expressions: list[SX], columns: Any = slice(None)) -> Array:
        """Evaluate expressions of the model along the trajectory, with a row for each."""
        return self.evaluate(self.system.make_exact_function(stack_column(expressions)), columns)[0]

    def find_columns(self, times: Any) -> NDArray[np.intp]:
        """The index of the sample at each time. Where a control jumps, it is the sample after the jump."""
        margin = 1e-9 * (self.times[-1] - self.times[0])
        return np.maximum(np.searchsorted(self.times, np.asarray(times) + margin, side="right") - 1, 0)

    def with_later_run(self, later: "Trajectory") -> "Trajectory":
        """This simulation until `later` starts, and then that one, whose model the whole then has."""
        margin = 1e-9 * (self.system.horizon - self.system.start)
        count = int(np.searchsorted(self.times, later.times[0] - margin)) + (not self.system.step)
        times = np.append(self.times[:count], later.times)
        x, u = (np.hstack([own[:, :count], its]) for own, its in ((self.x, later.x), (self.u, later.u)))
        # The later model may have other functions of time, so they are read from it for the whole run.
        earlier = later.system.approximation.evaluate_signals(times[:count], times[:count])
        return Trajectory(later.simulator, later.policy, times, x, u, np.hstack([earlier, later.w]))

    @cached_property
    def _costs_and_limits(self) -> list[Array]:
        """Three tables with a column for each sample: the costs, the limits' loads and their bounds."""
        return self.evaluate(self.simulator.checked)

    @property
    def costs_over_time(self) -> Array:
        """The value of each part of the objective at each sample, before its weight."""
        return self._costs_and_limits[0]

    @property
    def costs(self) -> Array:
        """Each part of the objective, before its weight."""
        pairs = zip(self.system.costs, self.costs_over_time, strict=True)
        return np.array([row.max(initial=cost.floor) if cost.peak else row[-1] for cost, row in pairs])

    @property
    def weighted_costs(self) -> Array:
        return self.costs * [cost.weight for cost in self.system.costs]

    @property
    def objective(self) -> float:
        return float(self.weighted_costs.sum())

    @cached_property
    def limit_sizes(self) -> Array:
        """The scale by which each limit's excess is divided to make it relative.

        It is the largest magnitude of the limit's bound or, if the bound is always zero, of its load.
        """
        loads, bounds = (np.abs(values).max(axis=1) for values in self._costs_and_limits[1:])
        if not bounds.all():
            # In a constraint such as S + I + R - 1 == 0, the load is only rounding error, which is no use as
            # a scale. So the scale is at least a thousandth of the size of the load's terms.
            slopes = np.abs(self.evaluate(self.simulator.load_slopes, [-1])[0])
            sizes = np.append(np.abs(self.x).max(axis=1), np.abs(self.u).max(axis=1, initial=1.0))
            loads = np.where(loads > 0, np.fmax(loads, 1e-3 * slopes @ sizes), 1.0)
        return np.where(bounds > 0, bounds, loads)

    @cached_property
    def excess(self) -> Array:
        """Each limit's relative excess at each sample; -inf where it does not apply."""
        _, loads, bounds = self._costs_and_limits
        caps = {cap.key for cap in self.system.caps}
        excess = np.full(loads.shape, -np.inf)
        for row, (limit, size) in enumerate(zip(self.system.limits, self.limit_sizes, strict=True)):
            scale = np.where(bounds[row] > 0, bounds[row], size) if limit.name in caps else size
            gap = (loads[row] - bounds[row]) / scale
            applies: Any = slice(None) if limit.at is None else self.find_columns(limit.at)
            excess[row, applies] = (np.abs(gap) if limit.equality else gap)[applies]
            if (
                self.system.step
                and limit.at is None
                and ca.depends_on(limit.load - limit.bound, self.system.u)
            ):
                # A limit on a control does not apply at the horizon, because no step starts there.
                excess[row, -1] = -np.inf
        return excess

    @property
    def worst_excess(self) -> float:
        return float(self.excess.max(initial=0.0))


class Simulator:
    """Simulates policies on one model, with its kinks and switches exact rather than smoothed."""

    def __init__(self, system: System, tolerance: float = _TOLERANCE) -> None:
        self.system, self._tolerance = system, tolerance
        self.report_times = mesh.make_regular_grid(system, mesh.choose_default_interval(system))
        self.checked = system.make_exact_function(
            stack_column([cost.value for cost in system.costs]),
            stack_column([limit.load for limit in system.limits]),
            stack_column([limit.bound for limit in system.limits]),
        )
        self._initial = system.make_exact_function(system.initial)
        self.dynamics = system.make_exact_function(system.dynamics)

    def with_parameters(self, values: Array) -> "Simulator":
        """A simulator for other values of the system's `parameters`. It shares all that this one compiled."""
        pairs = zip(self.system.parameters, values, strict=True)
        parameters = tuple(VariedParameter(each.name, value) for each, value in pairs)
        shared = (
            "reported",
            "infected",
            "landmarks",
            *(["_stepper"] if self.system.step else ["_rates", "_longest_step", "_dated_corners"]),
        )
        other = copy(self)
        vars(other).update(
            {name: getattr(self, name) for name in shared}, system=replace(self.system, parameters=parameters)
        )
        vars(other).pop("rough", None)
        return other

    @cached_property
    def rough(self) -> "Simulator":
        """A faster, approximate simulator, for making starting guesses and scaling the problem.

        It interpolates the functions of time that would need a call to the user's Python code. If there are
        none, it is this simulator itself.
        """
        return (
            self
            if self.system.approximation is self.system
            else Simulator(self.system.approximation, 1e3 * _TOLERANCE)
        )

    @cached_property
    def landmarks(self) -> Array:
        """The times that any time grid must include, so that it steps over no jump or pulse in the model."""
        return mesh.merge_times(
            self.system, self.system.breakpoints, mesh.find_grid_refinement_times(self.system)
        )

    @cached_property
    def _longest_step(self) -> float:
        """The integrator's largest step, so that it cannot skip a pulse in the model. Zero is no limit."""
        system = self.system
        return (
            system.resolution
            if ca.depends_on(self.dynamics(*system.symbols), system.non_step_signals)
            else 0.0
        )

    @cached_property
    def reported(self) -> Any:
        """A function for what results show: the series, the measures, and each cap's load and capacity."""
        system = self.system
        values = ([each.value for each in system.series], [each.value for each in system.measures])
        caps = ([cap.load for cap in system.caps], [cap.bound for cap in system.caps])
        return system.make_exact_function(*map(stack_column, (*values, *caps)))

    @cached_property
    def load_slopes(self) -> Any:
        """A function for the derivative of each limit's load with respect to the states and controls."""
        system = self.system
        return system.make_exact_function(
            ca.jacobian(stack_column([limit.load for limit in system.limits]), ca.vertcat(system.x, system.u))
        )

    def evaluate_initial_state(self, statics: Array) -> Array:
        system, start = self.system, np.array([self.system.start])
        signals = system.evaluate_signals(start, start)
        return BufferedFunction(self._initial)(0, 0, statics, signals, system.theta_values)[0][:, 0]

    def __call__(self, policy: Policy, first: Array | None = None) -> Trajectory:
        """Simulate a policy, from the model's initial state or from `first`, and give the trajectory."""
        first = self.evaluate_initial_state(policy.statics) if first is None else first
        return self.simulate_between(policy, first, self.system.start, self.system.horizon)

    def simulate_between(self, policy: Policy, first: Array, start: float, end: float) -> Trajectory:
        """Simulate a policy from the state `first` at the time `start`, and only until `end`."""
        advance = self._simulate_steps if self.system.step else self._integrate_equations
        try:
            with ExitStack() as sessions:
                for signal in (each for each in self.system.signals if isinstance(each, CalledSignal)):
                    sessions.enter_context(signal.session)
                run = advance(policy, first, start, end)
            broken = ~np.isfinite(run.x).all(axis=0)
            if broken.any():
                raise SolveError(f"the simulation diverges at time {run.times[broken.argmax()]:g}.")
        except SolveError:
            _require_defined_start(self.system, first, policy.statics)
            raise
        return run

    @cached_property
    def _stepper(self) -> RepeatedFunction:
        """A function that takes all the steps of a discrete-time model in one call."""
        return RepeatedFunction(self.dynamics, len(self._steps) - 1, carry=True)

    @cached_property
    def _steps(self) -> Array:
        """The times of a discrete-time model's steps."""
        return mesh.make_regular_grid(self.system, self.system.step or 1.0)

    def _simulate_steps(self, policy: Policy, first_state: Array, start: float, end: float) -> Trajectory:
        """Simulate a discrete-time model by taking its own steps."""
        system, times = self.system, mesh.keep_between(self.system, self._steps, start, end)
        is_whole = len(times) == len(self._steps)
        stepper = self._stepper if is_whole else RepeatedFunction(self.dynamics, len(times) - 1, carry=True)
        u = policy.with_edges(times).values
        w = system.evaluate_signals(times, times + 1e-6 * (times[1] - times[0]))
        (later,) = stepper(first_state, u, policy.statics, w[:, :-1], system.theta_values)
        return Trajectory(
            self, policy, times, np.column_stack([first_state, later]), np.hstack([u, u[:, -1:]]), w
        )

    @cached_property
    def _rates(self) -> InnerLoopFunction:
        """The states' derivative as a function of (x, t, p); p holds what is constant on an interval."""
        system = self.system
        time, slope = ca.SX.sym("t"), ca.SX.sym("slope", system.w.numel())
        ramp, dynamics = ca.SX.sym("ramp"), self.dynamics(*system.symbols)

        def express_kink_or_switch(index: int, corner: SX) -> SX:
            """Express one non-smooth operation of the model, such as a `max` or a comparison, for the ODE.

            It is exact, except that a comparison's jump from 0 to 1 becomes a tanh if `ramp` is not zero.
            """
            if not (kind := system.corner_kinds[index]).switch:
                return kind.apply_exactly(corner)
            size = ca.dot(ca.fabs(ca.gradient(corner, system.x)), ca.fabs(system.x)) + 1e-300
            return ca.if_else(ramp, (1 + ca.tanh(corner / (ramp * size))) / 2, kind.apply_exactly(corner))

        if any(kind.switch for kind in system.corner_kinds):
            (dynamics,) = system.with_kinks([system.dynamics], express_kink_or_switch)
        rates = ca.substitute(dynamics, system.w, system.w + slope * time)
        constants = ca.vertcat(system.w, slope, system.u, system.s, system.theta, ramp)
        return InnerLoopFunction(ca.Function("rates", [system.x, time, constants], [ca.densify(rates)]))

    @cached_property
    def _dated_corners(self) -> Any:
        """A function for the arguments of the switches and kinks that time and chosen dates alone decide.

        It is None if there are none.
        """
        system = self.system
        if not system.statics or not system.corner_kinds:
            return None
        dated = [
            corner
            for corner in ca.vertsplit(system.with_exact_kinks([system.corners])[0])
            if ca.depends_on(corner, system.s) and not ca.depends_on(corner, ca.vertcat(system.x, system.u))
        ]
        return system.make_exact_function(stack_column(dated)) if dated else None

    def _find_chosen_switch_times(self, statics: Array) -> Array:
        """When each switch or kink with a chosen date turns over. A peak may fall exactly there."""
        if self._dated_corners is None:
            return np.zeros(0)
        system = self.system

        def are_positive(times: Array) -> NDArray[np.bool_]:
            signals = system.evaluate_signals(times, times)
            return evaluate_columns(self._dated_corners, 0, 0, statics, signals, system.theta_values)[0] > 0

        grid = mesh.merge_times(system, self.report_times, self.landmarks)
        signs = are_positive(grid)
        rows, columns = np.nonzero(np.diff(signs))
        before, after = grid[columns], grid[columns + 1]
        for _ in range(_BISECTIONS if len(rows) else 0):
            middle = (before + after) / 2
            is_early = are_positive(middle)[rows, np.arange(len(rows))] == signs[rows, columns]
            before, after = np.where(is_early, middle, before), np.where(is_early, after, middle)
        return after

    def _integrate_equations(
        self, policy: Policy, first_state: Array, start: float, end: float
    ) -> Trajectory:
        """Integrate the differential equations, restarting wherever a control or a function of time jumps.

        If an interval fails, the next combination of tolerance, smoothing and Jacobian is tried, and then
        kept.
        """
        system = self.system
        switches = self._find_chosen_switch_times(policy.statics)
        edges = mesh.merge_times(system, policy.jump_times, system.breakpoints, switches, [start, end])
        edges = mesh.keep_between(system, edges, start, end)
        inside, lengths = mesh.find_midpoints(edges), np.diff(edges)
        samples = mesh.split_intervals(
            mesh.merge_times(system, edges, self.report_times, self.landmarks), _SAMPLES_PER_INTERVAL
        )
        samples = mesh.keep_between(system, samples, start, end)
        ends = np.searchsorted(samples, edges - 1e-10 * (system.horizon - system.start))
        u = policy.values[:, mesh.find_intervals(policy.edges, inside)]
        w = system.evaluate_signals(edges[:-1], inside)
        slopes = (system.evaluate_signals(edges[1:], inside) - w) / lengths
        called = [
            (row, signal) for row, signal in enumerate(system.signals) if isinstance(signal, CalledSignal)
        ]
        slopes[[row for row, _ in called]] = 0
        shared = np.concatenate([policy.statics, system.theta_values, [0.0]])
        constants = np.vstack([w, slopes, u, np.repeat(shared[:, None], len(inside), axis=1)])

        function = self._rates
        state, clock, current = (array[:, 0] for array in function.inputs)
        result, run = function.outputs[0][:, 0], function.run_quickly

        def evaluate_rates(x: Array, time: float, index: int) -> Array:
            state[:], clock[0] = x, time
            for row, signal in called:
                current[row] = signal.value(edges[index : index + 1] + time, inside[index : index + 1])[0]
            run()
            return result

        def integrate_interval(
            index: int, x: Array, floor: Array, ramp: float, band: int | None
        ) -> Array | None:
            """Integrate over one interval, and return the states at its output times, or None on failure."""
            current[:], current[-1] = constants[:, index], ramp
            times = samples[ends[index] : ends[index + 1] + 1] - samples[ends[index]]
            trouble.clear()
            limits = {"hmax": self._longest_step, "mxstep": 20_000, "ml": band, "mu": band}
            states = odeint(evaluate_rates, x, times, (index,), rtol=self._tolerance, atol=floor, **limits)
            return None if trouble else states

        x, pieces = first_state, []
        ramps = [0.0, _RAMP] if any(kind.switch for kind in system.corner_kinds) else [0.0]
        bands = [0, None] if len(x) > _MOST_STATES_FOR_A_JACOBIAN else [None]
        attempts = list(product(self._list_absolute_tolerances(x), ramps, bands))
        with warnings.catch_warnings(record=True) as trouble:
            warnings.simplefilter("always")
            for index in range(len(inside)):
                while (piece := integrate_interval(index, x, *attempts[0])) is None:
                    attempts = attempts[1:]
                    if not attempts:
                        raise SolveError(
                            f"the simulation fails between times {edges[index]:g} and {edges[index + 1]:g}."
                        )
                pieces.append(piece)
                x = piece[-1]
        owner = np.repeat(np.arange(len(inside)), np.diff(ends) + 1)
        times = samples[np.arange(len(owner)) - owner]
        signals = system.evaluate_signals(times, inside[owner])
        return Trajectory(self, policy, times, np.vstack(pieces).T, u[:, owner], signals)

    def _list_absolute_tolerances(self, first_state: Array) -> list[Array]:
        """List the arrays of absolute tolerances, one value per state, for the integrator to try in turn.

        In the first, the infected states get almost zero, because a suppressed epidemic regrows from tiny
        values, which must be accurate. If the model does not mark its infected states, they are only guessed
        and might pass through zero, where that tolerance fails. A second array then has an ordinary tolerance
        for all.
        """
        smallest = np.abs(first_state[first_state != 0]).min(initial=1.0)
        ordinary = np.full(len(first_state), 1e-3 * smallest * _TOLERANCE)
        strict = np.where(first_state > 0, 1e-120 * first_state, 1e-12 * smallest * _TOLERANCE)
        tolerances = [np.where(self.infected, strict, ordinary)]
        if not any(series.role == "infected" for series in self.system.series):
            tolerances.append(ordinary)
        return tolerances

    @cached_property
    def infected(self) -> NDArray[np.bool_]:
        """Mark the model's infected states.

        If the model declares none, mark every state whose rate depends on itself, directly or through others.
        """
        system = self.system
        if names := {series.name for series in system.series if series.role == "infected"}:
            return np.array([state.name in names for state in system.states])
        pattern = ca.jacobian_sparsity(self.dynamics(*system.symbols), system.x)
        _, order, starts = pattern.scc()
        looped = np.array([pattern.has_nz(row, row) for row in range(len(order))])
        looped[order] |= np.repeat(np.diff(starts) > 1, np.diff(starts))
        return looped


def _require_defined_start(system: System, state: Array, statics: Array) -> None:
    """Raise `InputError` if a state's rate is NaN or infinite at the start, for every control value tried."""
    start = np.array([system.start])
    lower, upper, idle = evaluate_control_bounds(
        system, np.array([system.start, system.start + system.resolution])
    )
    lower, upper = (
        np.where(np.isfinite(lower), lower, idle - 1),
        np.where(np.isfinite(upper), upper, idle + 1),
    )
    trials = lower + (upper - lower) * np.array([0.93, 0.61, 0.07])
    point = [state, trials, statics, system.evaluate_signals(start, start)[:, 0], system.theta_values]
    named = [(each.name, each.group, each.value) for each in system.series]
    named += [
        (f"the rate of {each.name}" if each.name else "a running cost or measure", each.group, rate)
        for each, rate in zip(system.states, ca.vertsplit(system.dynamics), strict=True)
    ]
    (values,) = evaluate_columns(
        system.make_exact_function(stack_column([value for _, _, value in named])), *point
    )
    undefined = np.isfinite(values).sum(axis=1) == 0
    if not undefined[len(system.series) :].any():
        return
    name, group, value = named[undefined.argmax()]
    if group != "all":
        name += f"[{group}]"
    point[1] = trials[:, 0]
    raise InputError(f"{name}: at time {system.start:g} it {_explain_undefined_value(system, value, point)}.")


def _explain_undefined_value(system: System, value: SX, point: list[Array]) -> str:
    """Say why an expression has no finite value at this point, from its first operation that has none."""
    function = system.make_exact_function(value)
    steps = list_instructions(function)
    terms = stack_column(rebuild_expressions(steps, function.sx_in())[0])
    values = evaluate_columns(ca.Function("terms", function.sx_in(), [terms]), *point)[0][:, 0]
    code, operands = steps[(~np.isfinite(values)).argmax()]
    if code in (ca.OP_DIV, ca.OP_INV):
        top = values[operands[0]] if code == ca.OP_DIV else 1
        return f"{'divides by zero' if top else 'is 0/0'}. {_RATIO_ADVICE}"
    return "takes a logarithm, root or power that has no value there. Add a small number to its argument"
