"""Where a solver starts, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from epicontrol.declare.system import Array, Indices
from epicontrol.problem.plan import Plan
from epicontrol.simulation.policy import Policy
from epicontrol.transcription.formulation import Formulation

_SAME_TIME = 1e-5

Lagrangian = Callable[[Formulation, Plan], float]
"""Gives a similar problem's scaled Lagrangian at one answer and its multipliers; NaN if they do not fit."""


@dataclass(frozen=True)
class StartingPoint:
    """Where a solver starts: a policy, with the states `x` that it is believed to lead to at `times`."""

    policy: Policy
    times: Array
    x: Array
    near: bool = False
    """Whether it is close to the wanted optimum, so that the solver should not wander."""

    def interpolate_scaled_states(self, formulation: Formulation, times: Array) -> Array:
        """The start's states in the formulation's scaled units, interpolated at these times."""
        distinct = np.diff(self.times, prepend=-np.inf) > 0
        y = formulation.states.scale_state_values(self.x[:, distinct])
        if not len(y):
            return np.zeros((0, len(times)))
        # Overflow is harmless here: where a state has died out, the interpolator's inverse slope overflows,
        # which rightly gives a flat curve.
        with np.errstate(over="ignore"):
            curve = PchipInterpolator(self.times[distinct], y, axis=1)
        return curve(np.clip(times, self.times[0], self.times[-1]))


@dataclass(frozen=True)
class SolverRun:
    """A record of one run of a solver: its name, version, iterations, time and warnings."""

    solver: str
    version: str
    iterations: int
    seconds: float
    history: list[float] = field(default_factory=list)
    """The scaled objective at each iteration, where the solver tells it."""
    loose: bool = False
    """It stopped at its looser, "acceptable" tolerance."""
    warnings: tuple[str, ...] = ()
    """How the solver that ran differs from the one that was expected. Each begins with its name."""


@dataclass(frozen=True)
class Solution:
    """A solver's answer in the model's own units, not yet checked."""

    formulation: Formulation
    plan: Plan
    values: Array
    statics: Array
    objective: float
    y: Array
    """The scaled states at the plan's edges."""
    s: Array
    """The scaled statics, peaks and relaxation."""
    costate_times: Array
    costates: Array
    """The derivative of the optimal cost to go with respect to each state; NaN where it is not known."""
    prices: Array
    run: SolverRun
    slack_gap: float
    """How far a slack stands above the kink that it replaces, relative to the kink's size."""
    lagrangian: Lagrangian

    @classmethod
    def from_scaled_values(
        cls,
        formulation: Formulation,
        plan: Plan,
        run: SolverRun,
        *,
        u: Array,
        s: Array,
        objective: float,
        y: Array,
        costates: tuple[Array, Array, Array],
        prices: Array,
        lagrangian: Lagrangian,
        slack_gap: float = 0.0,
    ) -> "Solution":
        """Make a solution in the model's own units from a solver's scaled values.

        `u` holds the controls, `y` the states, and `s` the time-independent unknowns. `costates` is a tuple
        of three arrays: some times, the scaled states at those times, and the scaled costates at those times.
        """
        values = plan.lower.copy()
        values[formulation.levers] = u * formulation.control_scale
        values = np.clip(values, plan.lower, plan.upper)
        # An interior-point solver stops just inside a bound, so a control that is almost at an idle bound is
        # set to it exactly.
        size = 1e-7 * np.abs(values).max(axis=1, initial=0)[:, None]
        for bound in (plan.lower, plan.upper):
            values = np.where((np.abs(values - bound) <= size) & (bound == plan.idle), bound, values)
        times, states, multipliers = costates
        raw = np.repeat(formulation.total_slopes[:, None], len(times), axis=1)
        raw[formulation.states.kept] += (
            multipliers
            / np.maximum(formulation.states.differentiate_unscaling(states), 1e-300)
            / formulation.cost_scale
        )
        raw[formulation.zero] = np.nan
        statics = np.clip(s, formulation.static_lower, formulation.static_upper) * formulation.static_scale
        scale = formulation.cost_scale
        return cls(
            formulation,
            plan,
            values,
            statics[: len(plan.statics)],
            objective / scale,
            y,
            s,
            times,
            raw,
            prices / scale,
            run,
            slack_gap,
            lagrangian,
        )

    @property
    def policy(self) -> Policy:
        return self.plan.make_policy(self.values, self.statics)

    def estimate_objective_change(self, plan: Plan) -> float:
        """Estimate to first order how the optimal objective changes for a plan with slightly other numbers.

        It is NaN if that plan leads to a problem with other unknowns or constraints.
        """
        formulation = self.formulation.rebuild_for(plan)
        if formulation is None:
            return np.nan
        # If the changed parameter is the date of an event, such as a vaccine's arrival, the mesh point at
        # that date is moved to the new date.
        edges = self.plan.edges.copy()
        places, shifted = self._find_shifted_edges(plan)
        edges[places] = shifted
        moved = self.lagrangian(formulation, plan.with_finer_mesh(edges))
        return (moved - self._lagrangian_at_optimum) / formulation.cost_scale

    def would_split_mesh_point(self, plan: Plan) -> bool:
        """Whether `plan` changes the date of an event that shares its mesh point with something fixed.

        An example is a vaccine that arrives on a day when a control changes value. Moving that mesh point, as
        `estimate_objective_change` does, would move both and give a wrong estimate.
        """
        return bool(np.isin(self.plan.edges[self._find_shifted_edges(plan)[0]], plan.edges).any())

    def _find_shifted_edges(self, plan: Plan) -> tuple[Indices, Array]:
        """Find the points of this mesh that lie at a very slightly different time in `plan`'s mesh.

        That happens when an event's date is perturbed. Returns their indices, and their times in `plan`.
        """
        edges = self.plan.edges
        shifted = np.setdiff1d(plan.edges, edges)
        nearest = np.abs(edges[:, None] - shifted).argmin(axis=0)
        close = np.abs(edges[nearest] - shifted) < _SAME_TIME * np.ptp(edges)
        return nearest[close], shifted[close]

    @cached_property
    def _lagrangian_at_optimum(self) -> float:
        return self.lagrangian(self.formulation, self.plan)

    @property
    def has_multipliers(self) -> bool:
        """Whether the solver gave the multipliers from which prices and costates are computed."""
        return not (np.isnan(self.prices).any() or np.isnan(self.costates).all())

    def as_start(self) -> StartingPoint:
        """This solution as the starting point of another solve, marked as near the optimum."""
        return StartingPoint(
            self.policy, self.plan.edges, self.formulation.states.unscale_state_values(self.y), near=True
        )
