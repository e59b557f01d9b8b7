"""Linearise the cost and the limits about a simulated policy, with respect to the controls with levels.

A block is a stretch of time over which one control keeps one value. Derivatives with respect to each block
are carried forwards along the simulation, by Jacobian matrices or, for a model in discrete time, by products
with them.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Indices, Mask, System, stack_column
from epicontrol.errors import SolveError
from epicontrol.evaluate.numeric import RepeatedFunction
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.transcription.reduction import list_peak_costs

_ROWS_PER_CURVE = 350
_FAR_INSIDE = 0.9
"""A curve that is this share of its size away from its limit is left out."""
_CLOSE = 0.02
_SAMPLES_PER_STEP = 3
_AT_KINK = 0.01
"""An optimum often rides a kink. Up to this share of its size above it, the slope is the one below."""
_SAMPLES_AT_ONCE = 100
_DIRECTIONS_AT_ONCE = 32


@dataclass(frozen=True)
class ControlWithLevels:
    """A control that may take only given levels, with the stretches of time (blocks) that each get one."""

    row: int
    """Its row among the plan's levers."""
    levels: Array
    block_of: Indices
    """The block of each of the plan's intervals; -1 where the lever is fixed."""
    columns: slice
    """Its blocks among those of all the levers."""

    @property
    def block_starts(self) -> Indices:
        """The index of the mesh interval at which each stretch of constant level (block) begins."""
        return np.flatnonzero((np.diff(self.block_of, prepend=-1) != 0) & (self.block_of >= 0))


def find_controls_with_levels(plan: Plan) -> list[ControlWithLevels]:
    """The plan's controls that have levels and are free at some time."""
    found, count = [], 0
    for row, lever in enumerate(plan.levers):
        if lever.settings.levels and plan.free[row].any():
            (blocks,) = plan.number_decisions(np.array([row]))
            columns = slice(count, count + int(blocks.max()) + 1)
            count = columns.stop
            found.append(ControlWithLevels(row, np.unique(lever.settings.levels), blocks, columns))
    return found


@dataclass(frozen=True)
class PenalisedCurve:
    """A linearised quantity over time, `values + slopes @ change`, that is charged where it is above zero.

    A single `price` is charged on the highest point, and an array of prices point by point. None marks a hard
    limit. A `convex` curve is taken to lie above its tangents.
    """

    times: Array
    values: Array
    slopes: Array
    price: float | Array | None = None
    convex: bool = False


@dataclass(frozen=True)
class LinearisedProblem:
    """How the cost and the limits change when the controls' levels change, to first order about one policy.

    Costs and prices are shares of the whole cost.
    """

    level_costs: list[Array]
    """For each lever, the change in cost from giving one block one level."""
    curves: list[PenalisedCurve]
    about: Array
    """Each block's value in the policy."""

    def with_tangents_from(self, other: "LinearisedProblem", until: float) -> "LinearisedProblem":
        """A copy with extra constraints from `other`, the same problem linearised about another policy.

        The constraints added are those that are broken or nearly so in `other`, up to the time `until`. They
        are valid cutting planes because a load such as hospital beds is convex in the controls, or nearly so.
        """
        added = []
        for curve in other.curves:
            rows = (curve.times <= until) & (curve.values > -_CLOSE)
            if curve.convex and rows.any():
                values = curve.values + curve.slopes @ (self.about - other.about)
                price = curve.price[rows] if isinstance(curve.price, np.ndarray) else curve.price
                added.append(PenalisedCurve(curve.times[rows], values[rows], curve.slopes[rows], price, True))
        return replace(self, curves=[*self.curves, *added])


class Lineariser:
    """Linearises the cost and the limits about a simulated policy. Call it with the simulation.

    `reference` is the simulated optimum before rounding to levels. If it keeps the argument x of a kink
    max(x, 0) below zero, or nearly so, that kink is left out of the derivatives and x > 0 is penalised
    instead, like a broken limit.
    """

    def __init__(
        self, plan: Plan, levers: Sequence[ControlWithLevels], reference: Trajectory, cost_size: float
    ) -> None:
        system, self._size = plan.system, cost_size
        self._corners = system.make_exact_function(system.corners)
        corners = reference.evaluate(self._corners)[0]
        self._corner_sizes = np.where(corners.any(axis=1), np.abs(corners).max(axis=1), 1.0)
        self._avoided = corners.max(axis=1) <= _AT_KINK * self._corner_sizes
        self._thresholds = np.where(self._avoided, np.inf, _AT_KINK * self._corner_sizes)
        self._without_kinks = Simulator(
            system.with_substitutions([system.k], [system.k * ca.DM(1.0 * ~self._avoided)])
        )
        self._plan, self._levers, self._system = plan, levers, system
        self._peaks = list_peak_costs(system)
        final = system.sign * sum(cost.weight * cost.value for cost in system.costs if not cost.peak)
        gaps = [limit.load - limit.bound for limit in system.limits]
        watched = stack_column([*gaps, *(peak.value for peak in self._peaks), system.corners])
        self._values = system.make_exact_function(
            watched, stack_column([limit.load for limit in system.limits])
        )
        # `_earning` gives the rates of the states that appear in the objective, such as accumulated cost.
        # They show what a level costs in itself, apart from its effect on the epidemic.
        self._priced = np.flatnonzero(ca.which_depends(ca.SX(final), system.x, 1, False))
        earning = stack_column([system.dynamics[row] for row in self._priced.tolist()])
        self._earning = system.make_exact_function(earning)
        # For derivatives, a kink max(x, 0) has slope zero until x passes a small positive threshold. An
        # optimum often has x almost exactly zero, where a tiny error would otherwise decide the slope.
        dynamics, watched, final, earning = system.with_kinks(
            [system.dynamics, watched, ca.SX(final), earning],
            lambda kink, corner: (corner > self._thresholds[kink]) * corner,
        )
        self._dynamics = (_JacobianMultiplier if system.step else _JacobianEvaluator)(system, dynamics)
        self._watched, self._final = _JacobianEvaluator(system, watched), _JacobianEvaluator(system, final)
        self._by_control = system.make_exact_function(ca.vec(ca.jacobian(earning, system.u)))
        self._by_kink = system.make_exact_function(ca.vec(ca.jacobian(system.dynamics, system.k)))

    def measure_kink_overshoot(self, run: Trajectory) -> Array:
        """At each simulated time, the largest scaled max(x, 0) among the kinks that should stay at zero.

        Those are the kinks that the optimum before rounding keeps at zero, or nearly so.
        """
        shares = run.evaluate(self._corners)[0] / self._corner_sizes[:, None]
        return shares[self._avoided].max(axis=0, initial=0.0)

    def __call__(self, run: Trajectory, since: float) -> LinearisedProblem:
        """Linearise about this simulation. Control values that begin before `since` are taken as fixed."""
        if self.measure_kink_overshoot(run).any():
            # This policy makes a kink max(x, 0) positive that the unrounded optimum keeps at zero, so we
            # linearise a simulation with such kinks switched off. A kink can hide the size of an overload: if
            # patients without a bed die at once, occupancy barely exceeds the number of beds.
            with suppress(SolveError):
                run = self._without_kinks(run.policy)
        system, times = self._system, run.times
        kept = np.diff(times, prepend=-np.inf) == 0
        kept |= np.roll(kept, -1) | (np.arange(len(times)) % (1 if system.step else _SAMPLES_PER_STEP) == 0)
        kept[[-1, *run.find_columns([each.at for each in system.limits if each.at is not None])]] = True
        # The simulation is thinned to fewer samples, but every mesh point is kept: the control may change
        # level there, even if the present policy does not.
        kept[run.find_columns(self._plan.edges)] = True
        samples = np.flatnonzero(kept)
        lengths = np.diff(times[samples], append=times[-1])
        after = times[samples] + lengths / 2
        # Find the mesh interval of each sample. Where the simulation has two samples at one time, just before
        # and just after a jump, the first is given to the interval that ends there.
        intervals = mesh.find_intervals(self._plan.edges, np.where(lengths > 0, after, np.roll(after, 1)))
        states, slopes = self._propagate_sensitivities(run, samples, lengths, intervals, since)
        gradient = next(self._final.evaluate_along(run, samples[-1:]))[0, : len(states)] / self._size
        spans = np.sign(lengths) if system.step else lengths
        values = self._plan.project_policy(run.policy)
        about = np.concatenate([values[lever.row, lever.block_starts] for lever in self._levers])
        costs = list(
            self._compute_level_costs(run, samples, intervals, gradient, spans, gradient @ states, about)
        )
        return LinearisedProblem(
            costs, list(self._linearise_limits_and_kinks(run, samples, slopes, gradient, spans)), about
        )

    def _propagate_sensitivities(
        self, run: Trajectory, samples: Indices, lengths: Array, intervals: Indices, since: float
    ) -> tuple[Array, Array]:
        """Integrate the forward sensitivities along the simulation, for the controls that have levels.

        There is one for each stretch of time over which such a control is constant. Returns the derivatives
        of the final states, and those of the limits, peak costs and kinks' arguments at each sample.
        """
        size = len(self._system.states)
        derivatives = np.zeros((size + len(self._system.channels), self._levers[-1].columns.stop), order="F")
        firsts = np.concatenate([lever.block_starts for lever in self._levers])
        wanted, slopes = self._plan.edges[firsts] >= since, []
        # The sensitivities are integrated by the trapezoidal rule with a single Jacobian for each step, which
        # is evaluated at the middle of the step.
        middles = (samples + np.append(samples[1:], samples[-1]) + 1) // 2
        # `steps` holds each step's Jacobian matrix for a continuous-time model. For a discrete-time model it
        # holds the sample's index instead, at which Jacobian-vector products are evaluated below.
        steps = (
            self._dynamics.evaluate_along(run, middles)
            if isinstance(self._dynamics, _JacobianEvaluator)
            else samples
        )
        watching = self._watched.evaluate_along(run, samples)
        for length, interval, watched, step in zip(lengths, intervals, watching, steps, strict=True):
            derivatives[size:] = 0
            for lever in self._levers:
                if (block := lever.block_of[interval]) >= 0:
                    channels = np.array(self._plan.levers[lever.row].channels)
                    derivatives[size + channels, lever.columns.start + block] = 1
            slopes.append(watched @ derivatives)
            if length and isinstance(self._dynamics, _JacobianMultiplier):
                begun = np.flatnonzero(wanted & (firsts <= interval))
                self._dynamics.propagate_one_step(run, int(step), derivatives, begun)
            elif length:
                implicit = np.eye(size) - length / 2 * step[:, :size]
                derivatives[:size] += np.linalg.solve(implicit, length * (step @ derivatives))
        return derivatives[:size], np.array(slopes).transpose(1, 0, 2)

    def _compute_level_costs(
        self,
        run: Trajectory,
        samples: Indices,
        intervals: Indices,
        gradient: Array,
        spans: Array,
        slopes: Array,
        about: Array,
    ) -> Iterator[Array]:
        """For each control, yield a table of how the cost changes if one stretch of time is set to one level.

        Rows are the stretches and columns the levels. An entry is the first-order change, plus a correction
        where the running cost is nonlinear in the control, as a quadratic cost of lockdown is.
        """
        prices = gradient[self._priced]
        base = prices @ run.evaluate(self._earning, samples)[0]
        by_control = _replace_non_finite(run.evaluate(self._by_control, samples)[0])
        by_control = prices @ by_control.reshape(len(run.u), len(prices), len(samples))
        for lever in self._levers:
            channels = list(self._plan.levers[lever.row].channels)
            blocks, now = lever.block_of[intervals], run.u[channels[0], samples]
            direct, current = by_control[channels].sum(axis=0), about[lever.columns]
            costs = []
            for level in lever.levels:
                u = run.u.copy()
                u[channels] = level
                rates = prices @ replace(run, u=u).evaluate(self._earning, samples)[0]
                bend = np.nan_to_num((rates - base - direct * (level - now)) * spans)
                summed = np.bincount(blocks[blocks >= 0], bend[blocks >= 0], len(current))
                costs.append(slopes[lever.columns] * (level - current) + summed)
            yield np.array(costs).T

    def _linearise_limits_and_kinks(
        self, run: Trajectory, samples: Indices, slopes: Array, gradient: Array, spans: Array
    ) -> Iterator[PenalisedCurve]:
        """Yield the linearised curve over time of each limit, each peak in the cost, and each kink."""
        system, caps = self._system, {cap.key for cap in self._system.caps}
        times, (values, loads) = run.times[samples], run.evaluate(self._values, samples)
        for row, (limit, size) in enumerate(zip(system.limits, run.limit_sizes, strict=True)):
            gap, slope, load = values[row] / size, slopes[row] / size, loads[row] / size
            if limit.name in caps:
                # The limit load <= capacity is linearised as log(load / capacity) <= 0. An epidemic grows
                # exponentially, so the logarithm is closer to linear in the controls.
                positive = (load > 1e-6) & (load > gap)
                load = np.where(positive, load, 1.0)
                gap = np.where(positive, np.log(load / np.where(positive, load - gap, 1.0)), gap)
                slope = slope / load[:, None]
            applies = np.isfinite(run.excess[row, samples]) & slope.any(axis=1)
            near = applies & ((run.excess[row, samples] > -_FAR_INSIDE) | (limit.at is not None))
            for sign in (1, -1) if limit.equality else (1,):
                rows = _pick_highest_samples(sign * gap, near)[0]
                yield PenalisedCurve(
                    times[rows], sign * gap[rows], sign * slope[rows], convex=limit.at is None
                )
        for row, peak in enumerate(self._peaks, len(system.limits)):
            top = np.abs(values[row]).max() or 1.0
            gap, weight = (values[row] - values[row].max()) / top, system.sign * peak.weight * top
            rows = (
                _pick_highest_samples(gap, gap > -_FAR_INSIDE)[0] if weight > 0 else gap.argmax(keepdims=True)
            )
            yield PenalisedCurve(
                times[rows],
                gap[rows] + 1,
                np.sign(weight) * slopes[row, rows] / top,
                abs(weight) / self._size,
            )
        first = len(system.limits) + len(self._peaks)
        by_kink = run.evaluate(self._by_kink, samples)[0].reshape(
            len(system.corner_kinds), len(gradient), len(samples)
        )
        for kink, (corner, slope) in enumerate(zip(values[first:], slopes[first:], strict=True)):
            if any(np.allclose(corner, gap, atol=0) for gap in values[: len(system.limits)]):
                # This kink is max(load - bound, 0) for one of the hard limits. The limit already keeps it at
                # zero, so it needs no penalty of its own.
                continue
            # The linearised cost is valid only while the argument x of a kink max(x, 0) keeps its sign. So a
            # penalty is added for x moving to the other side of zero, in either direction.
            size, prices = self._corner_sizes[kink], np.maximum(gradient @ by_kink[kink], 0) * spans
            rows, bins = _pick_highest_samples(corner, (prices > 0) & (corner > -_FAR_INSIDE * size))
            gap, slope = corner[rows] / size, slope[rows] / size
            if self._avoided[kink]:
                gap, slope = np.log1p(gap), slope / (1 + gap[:, None])
            side = np.where(corner[rows] > self._thresholds[kink], -1, 1)
            totals = size * np.array([prices[each].sum() for each in bins])
            yield PenalisedCurve(
                times[rows], side * gap, side[:, None] * slope, totals, bool(self._avoided[kink])
            )


def _pick_highest_samples(values: Array, wanted: Mask) -> tuple[Indices, list[Indices]]:
    """Thin a curve to a few hundred points, keeping its peaks.

    The samples are split into consecutive groups, and those not `wanted` are dropped. Returns the index of
    the highest sample in each group, and the indices in each group.
    """
    runs = np.array_split(np.arange(len(values)), min(len(values), _ROWS_PER_CURVE))
    bins = [each[wanted[each]] for each in runs if wanted[each].any()]
    return np.array([each[values[each].argmax()] for each in bins], dtype=np.intp), bins


class _JacobianEvaluator:
    """Evaluates the Jacobian of some expressions, in the states and controls, along a simulation."""

    def __init__(self, system: System, expressions: SX) -> None:
        matrix = ca.densify(ca.jacobian(expressions, ca.vertcat(system.x, system.u)))
        self._function = ca.Function("jacobian", system.symbols, [ca.vec(matrix.T)])
        self._shape = matrix.shape

    def evaluate_along(self, run: Trajectory, samples: Indices) -> Iterator[Array]:
        """Yield the Jacobian matrix at each of these samples of the simulation."""
        for batch in np.array_split(samples, -(-len(samples) // _SAMPLES_AT_ONCE)):
            yield from _replace_non_finite(run.evaluate(self._function, batch)[0].T).reshape(
                len(batch), *self._shape
            )


class _JacobianMultiplier:
    """Multiplies vectors by the Jacobian of a model's time step, without forming the matrix.

    The matrix is far too large where cohorts all infect each other.
    """

    def __init__(self, system: System, expressions: SX) -> None:
        variables = ca.vertcat(system.x, system.u)
        direction = ca.SX.sym("direction", variables.numel())
        product = ca.densify(ca.jtimes(expressions, variables, direction))
        function = ca.Function("tangent", [*system.symbols, direction], [product], {"cse": True})
        self._product = RepeatedFunction(function, _DIRECTIONS_AT_ONCE)

    def propagate_one_step(self, run: Trajectory, sample: int, directions: Array, columns: Indices) -> None:
        """Carry these columns of `directions` through one time step, in place.

        Each column holds a change of the states and then of the controls. The states' part is overwritten.
        """
        *tables, inputs = self._product.inputs
        point = (run.x[:, sample], run.u[:, sample], run.policy.statics, run.w[:, sample])
        for table, values in zip(tables, (*point, run.system.theta_values), strict=True):
            table[:] = values[:, None]
        (product,) = self._product.outputs
        for first in range(0, len(columns), _DIRECTIONS_AT_ONCE):
            batch = columns[first : first + _DIRECTIONS_AT_ONCE]
            inputs[:, : len(batch)] = directions[:, batch]
            self._product.run()
            directions[: len(product), batch] = _replace_non_finite(product[:, : len(batch)])


def _replace_non_finite(values: Array) -> Array:
    """The values, with zero in place of any NaN or infinity."""
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)
