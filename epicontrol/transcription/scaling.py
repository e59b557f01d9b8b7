"""Put states and controls on a scale of one, whatever units the model uses."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Mask, System, stack_column
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.problem.plan import Plan
from epicontrol.simulation import mesh
from epicontrol.simulation.replay import Trajectory
from epicontrol.transcription.form import FormulationOptions

_SMALLEST_SIZE = 1e-9
_FASTEST_LOG_RATE = 4.0
"""Per default interval. A faster relative change makes the logarithm stiff."""


class StateScaling:
    """Converts between the model's states x and the scaled states y that the solver sees.

    Each state that is kept is divided by its largest simulated value, and one that grows in proportion to
    itself becomes a logarithm. In logarithms an epidemic's growth is linear, its size cannot turn negative,
    and one case in a billion is resolved as finely as the peak.
    """

    def __init__(
        self,
        system: System,
        kept: list[int],
        dynamics: SX,
        references: Sequence[Trajectory],
        form: FormulationOptions,
    ) -> None:
        self.system, self.kept = system, kept
        sizes = np.max([np.abs(run.x[kept]).max(axis=1) for run in references], axis=0)
        self.scale = np.where((sizes > 0) & form.scale_states, sizes, 1.0)
        self.y = ca.SX.sym("y", len(kept))
        self.logarithmic = np.zeros(len(kept), dtype=bool)
        self.shift = np.zeros(len(kept))
        """What is added to a state before its logarithm is taken."""
        if form.logarithms and not system.step:
            names = {each.name for each in system.series if each.role == "infected"}
            infected = np.array([system.states[row].name in names for row in kept], dtype=bool)
            self.logarithmic = self._find_logarithmic_states(dynamics, references[0], infected)
            self.shift = self._choose_logarithm_shifts(dynamics, references[0], infected)
            self.logarithmic |= self.shift > 0
        positive = np.all([(run.x[kept] >= 0).all(axis=1) for run in references], axis=0)
        self._dwindles = references[0].simulator.infected[kept] & positive & ~self.logarithmic
        people = {each.name for each in system.series if each.role in ("infected", "compartment")}
        bounded = [system.states[row].nonnegative or system.states[row].name in people for row in kept]
        self.lower = np.where(np.logical_and(bounded, ~self.logarithmic) & form.bound_states, 0.0, -np.inf)

    @property
    def strictly_positive_states(self) -> list[int]:
        """The indices, in the full model, of the states that the solver sees as log(x), which keeps x > 0."""
        return [
            row for row, plain in zip(self.kept, self.logarithmic & (self.shift == 0), strict=True) if plain
        ]

    def _find_logarithmic_states(self, dynamics: SX, run: Trajectory, infected: Mask) -> Mask:
        """A mask of the solver's states that can be replaced by their logarithms.

        Such a state starts above zero. Either its rate vanishes when it is zero, as in dI/dt = r I, or it is
        an infected state whose relative rate of change stays moderate.
        """
        system, kept = self.system, self.kept
        values = run.x[kept]
        positive = (values[:, 0] > 0) & [system.initial[row].is_constant() for row in kept]
        vanishes = [
            bool(fits) and ca.substitute(dynamics[row], system.x[row], ca.SX(0)).is_zero()
            for row, fits in zip(kept, positive, strict=True)
        ]
        # In a model such as SEIR, the rate of E does not vanish when E is zero, yet E and I grow
        # exponentially together. So an infected state also qualifies if it starts above zero and its relative
        # rate of change is never large.
        rates = np.abs(
            run.evaluate(run.simulator.dynamics)[0][kept] / np.where(values > 1e-100, values, np.inf)
        ).max(axis=1)
        gentle = positive & (rates * mesh.choose_default_interval(system) < _FASTEST_LOG_RATE)
        return np.array(vanishes, dtype=bool) | (infected & gentle)

    def _choose_logarithm_shifts(self, dynamics: SX, run: Trajectory, infected: Mask) -> Array:
        """The shift c for each state that the solver is to see as log(x + c); zero for most states.

        Infected states that feed one another, as E and I do in SEIR, must all be logarithms or none. If one
        cannot be, as when it starts at zero, each of them is shifted by the sum of their initial values.
        """
        system, kept = self.system, self.kept
        places = np.flatnonzero(infected)
        rows, shift = np.array(kept, dtype=int)[places], np.zeros(len(kept))
        if len(rows) > 1:
            _, order, starts = ca.jacobian_sparsity(dynamics[rows.tolist()], system.x[rows.tolist()]).scc()
            for loop in np.split(np.array(order), starts[1:-1]):
                if len(loop) > 1 and not self.logarithmic[places[loop]].all():
                    shift[places[loop]] = max(run.x[rows[loop], 0].sum(), 0.0)
        return shift

    def rewrite_in_scaled_states(self, dynamics: SX, *others: SX) -> list[SX]:
        """Rewrite the kept states' dynamics, and any other expressions, in terms of the scaled states."""
        system, rates = self.system, []
        raw = ca.SX.zeros(system.x.numel())
        if self.kept:
            raw[self.kept] = self.y * self.scale
            rates = ca.vertsplit(dynamics[self.kept] / self.scale)
        for place in np.flatnonzero(self.logarithmic).tolist():
            row = self.kept[place]
            state, rate = system.x[row], dynamics[row]
            raw[row] = self.scale[place] * ca.exp(self.y[place]) - self.shift[place]
            if self.shift[place]:
                rates[place] = rate * ca.exp(-self.y[place]) / self.scale[place]
                continue
            proportional = ca.is_linear(rate, state) and ca.substitute(rate, state, ca.SX(0)).is_zero()
            rates[place] = ca.jacobian(rate, state) if proportional else rate / state
        return list(ca.substitute([ca.densify(stack_column(rates)), *others], [system.x], [raw]))

    def scale_symbolic_states(self, x: SX) -> SX:
        """Convert a symbolic vector of the model's states to the solver's scaled states."""
        ratios = (stack_column([x[row] for row in self.kept]) + self.shift) / self.scale
        for place in np.flatnonzero(self.logarithmic).tolist():
            ratios[place] = ca.log(ratios[place])
        return ratios

    def scale_state_values(self, x: Array) -> Array:
        """Convert the model's states to the solver's scaled states, with a column for each time."""
        y = (x[self.kept] + self.shift[:, None]) / self.scale[:, None]
        y[self.logarithmic] = np.log(np.maximum(y[self.logarithmic], 1e-200))
        return y

    def unscale_state_values(self, y: Array) -> Array:
        """Convert scaled states back to all the model's states. Those that the solver dropped are zero."""
        x = np.zeros((self.system.x.numel(), y.shape[1]))
        x[self.kept] = np.where(self.logarithmic[:, None], np.exp(np.minimum(y, 50)), y) * self.scale[:, None]
        x[self.kept] -= self.shift[:, None]
        return x

    def measure_typical_sizes(self, y: Array, optimal: bool = False) -> Array:
        """The magnitude of each scaled state along the starting trajectory `y`, to scale the unknowns by.

        It matters for states that are not logarithms, such as a discrete-time model's cohorts. Scaled only by
        their peak, the first cases would look like rounding error to a solver, though all later ones grow
        from them. Sizes follow a state down again after its peak only if `optimal` says that `y` is near the
        optimum. Otherwise they are its running maximum in discrete time, and 1 in continuous time.
        """
        if not self.system.step and (not optimal or len(y) != len(self.kept)):
            return np.ones(y.shape)
        sizes = np.abs(y) if optimal else np.maximum.accumulate(np.abs(y), axis=1)
        sizes = np.where(y == 0, 1.0, np.clip(sizes, _SMALLEST_SIZE, 1))
        return sizes if self.system.step else np.where(self._dwindles[:, None], sizes, 1.0)

    def differentiate_unscaling(self, y: Array) -> Array:
        """The derivative of each kept state with respect to its scaled form, at these scaled states."""
        shifted = self.unscale_state_values(y)[self.kept] + self.shift[:, None]
        return np.where(self.logarithmic[:, None], shifted, self.scale[:, None])


def choose_control_scales(plan: Plan) -> Array:
    """A scale for each control: the largest magnitude among its finite bounds and its guess, or else 1."""
    bounds = np.abs(np.hstack([plan.lower, plan.upper, plan.guess]))
    sizes = np.where(np.isfinite(bounds), bounds, 0).max(axis=1, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def find_states_needing_zero_bound(plan: Plan, references: Sequence[Trajectory]) -> list[tuple[int, float]]:
    """The index and size of each non-negative state that some allowed control could push below zero.

    They are found by random trials. The others keep their sign by themselves, and bounding them only stalls
    an interior-point solver.
    """
    system = plan.system
    people = {each.name for each in system.series if each.role in ("infected", "compartment", "dead")}
    holds_people = np.array([state.name in people for state in system.states], dtype=bool)
    bounded = holds_people | np.array([state.nonnegative for state in system.states], dtype=bool)
    if not bounded.any():
        return []
    generator, trials = np.random.default_rng(0), 64
    run = references[-1]
    columns = generator.integers(len(run.times), size=trials)
    sizes = np.max([np.abs(each.x).max(axis=1) for each in references], axis=0)
    emptied = bounded[:, None] & (generator.random((len(bounded), trials)) < 0.4)
    intervals = mesh.find_intervals(plan.edges, run.times[columns])
    extremes = np.where(
        generator.random(plan.lower[:, intervals].shape) < 0.5,
        plan.lower[:, intervals],
        plan.upper[:, intervals],
    )
    controls = plan.make_policy(np.clip(extremes, -1e6, 1e6)).values
    states = np.where(emptied, 0.0, np.where(bounded[:, None], np.abs(run.x[:, columns]), run.x[:, columns]))
    (change,) = evaluate_columns(
        run.simulator.dynamics, states, controls, plan.statics, run.w[:, columns], system.theta_values
    )
    # A compartment that stays nearly empty still gets the rounding errors of the large ones. A bound against
    # those would have a random slope, at which a solver can stop far from the optimum.
    rounding = np.maximum(1e-12 * sizes, 1e-14 * holds_people * sizes[holds_people].max(initial=0.0))
    pushed = (emptied & (change < -rounding[:, None])).any(axis=1)
    return [(row, sizes[row] or 1.0) for row in np.flatnonzero(pushed).tolist()]
