"""Shooting with only the controls as unknowns, and the limits as constraints with a dense Jacobian.

This is the form for few controls and many states. The Jacobian comes from differences: one copy of the model
for each unknown, all stepped side by side. A copy joins only when its unknown first acts, which halves the
work. The adjoint runs once, at the optimum, for the costates and the prices.
"""

from functools import cached_property
from typing import Any

import numpy as np

from epicontrol.declare.system import Array, Mask
from epicontrol.evaluate.numeric import RepeatedFunction
from epicontrol.simulation.policy import Policy
from epicontrol.transcription.formulation import SCALED_OBJECTIVE
from epicontrol.transcription.single_shooting import SingleShooting

_NUDGE = 2e-7
"""The step of a forward difference, in a control or decision that is scaled to a size of one."""


class ReducedSpace(SingleShooting):
    """The objective and the constraints as functions of the decisions alone, with their derivatives.

    The constraints are one vector: those along the path, then those at the horizon, then `max_change`.
    """

    _is_adjoint_repeated = False

    @cached_property
    def is_equality(self) -> Mask:
        """Whether each constraint is `== 0`, and not `<= 0`."""
        pairs = zip(self._equality, self.multipliers, strict=True)
        return np.concatenate([np.broadcast_to(flags, each.shape).ravel() for flags, each in pairs])

    def _choose_control_scales(self, y: Array, u: Array, s: Array) -> Array:
        """As for any single shooting, but a linear cost gets the curvature that a square one would have.

        SLSQP's first steps would otherwise be so long that it stalls at the bounds.
        """
        least_curvature = SCALED_OBJECTIVE / max(self._size, 1)
        return np.minimum(super()._choose_control_scales(y, u, s), least_curvature**-0.5)

    @property
    def work(self) -> int:
        """About how many of the model's instructions one derivative takes."""
        return (
            self._step.n_instructions()
            * self._stages.count
            * (1 + len(self.scale) // 2 if self.has_limits else 6)
        )

    def restart_from(self, policy: Policy) -> None:
        """Make this policy the solver's start. The heights of any peaks keep their first values."""
        u = self.plan.project_policy(policy)[self.formulation.levers] / self.formulation.control_scale
        first = np.append(
            u[self._opens], policy.statics / self.formulation.static_scale[: len(policy.statics)]
        )
        self.arguments["x0"][: len(first)] = first

    def is_defined_under(self, policy: Policy) -> bool:
        """Whether the objective and the constraints are finite under this policy, which becomes the start."""
        self.restart_from(policy)
        with np.errstate(all="ignore"):
            objective, rows = self.evaluate(self.arguments["x0"] / self.scale)
        return bool(np.isfinite(objective + rows.sum()))

    def read_policy(self, unknowns: Array) -> Policy:
        """The policy that the unknowns stand for."""
        formulation, (u, s) = self.formulation, self._unpack_unknowns(unknowns)
        values = self.plan.lower.copy()
        values[formulation.levers] = u * formulation.control_scale
        return self.plan.make_policy(values, (s * formulation.static_scale)[: len(self.plan.statics)])

    def evaluate(self, unknowns: Array) -> tuple[float, Array]:
        """The objective and the constraints."""
        self._simulate(unknowns)
        return self.objective, np.concatenate([each.ravel() for each in self._rows])

    @cached_property
    def _copies(self) -> RepeatedFunction:
        """One step for the unchanged model, in column 0, and for a copy for each unknown."""
        copies = RepeatedFunction(self._step, len(self.scale) + 1)
        copies.expect_calls(self._stages.count)
        return copies

    def differentiate(self, unknowns: Array) -> tuple[Array, Array]:
        """The objective's gradient and the constraints' Jacobian, at the unknowns last evaluated."""
        if not self.has_limits:
            # With no constraints, one run of the adjoint is far cheaper than the copies.
            return self._run_adjoint(unknowns, self.multipliers), np.zeros((0, len(unknowns)))
        formulation, steps, size = self.formulation, self._stages.count, self._size
        values = unknowns * self.scale
        # An unknown at its upper bound is moved down, as the model may be undefined beyond it.
        nudges = np.where(values + _NUDGE > self.arguments["ubx"], -_NUDGE, _NUDGE)
        # The time-independent decisions come first, as they may also change the initial state.
        first_steps = np.append(self.openings, np.full(formulation.ns, -1))
        order = np.argsort(first_steps, kind="stable")
        moved = values[:, None] + np.column_stack([np.zeros(len(values)), np.diag(nudges)[:, order]])
        controls = np.where(self._is_free[:, :, None], moved[self._blocks], self._lower_u[:, :, None])
        counts = 1 + np.searchsorted(first_steps[order], np.arange(steps), side="right")

        copies = self._copies
        y, u, s, data, theta = copies.inputs
        following, costs, rows = copies.outputs
        s[...], theta[...], joined = moved[size:], formulation.theta[:, None], 1 + formulation.ns
        for column in range(joined):
            y[:, column] = self._origin(s[:, column], 0)[0][:, 0]
        cost_changes, row_changes = np.zeros(len(values) + 1), np.zeros((len(rows), steps, len(values) + 1))
        for step, count in enumerate(counts.tolist()):
            y[:, joined:count], joined = y[:, :1], count
            u[...], data[...] = controls[:, step], self._step_data[:, step, None]
            copies.run_first(count)
            y[:, :count] = following[:, :count]
            cost_changes[:count] += costs[0, :count] - costs[0, 0]
            row_changes[:, step, :count] = rows[:, :count] - rows[:, :1]
        final_cost, final_rows = self._ends(y, s, theta)
        flat = controls.reshape(-1, len(values) + 1)
        change = (flat[self._pairs] - flat[self._pairs - 1]) / self._allowed[:, None]
        table = np.vstack(
            [final_cost + cost_changes, row_changes.reshape(-1, len(values) + 1), final_rows, change, -change]
        )
        slopes = np.empty((len(table), len(values)))
        slopes[:, order] = table[:, 1:] - table[:, :1]
        slopes *= self.scale / nudges
        return slopes[0], slopes[1:]

    @cached_property
    def _ends(self) -> RepeatedFunction:
        """The final cost and constraints of every copy."""
        return RepeatedFunction(self._end, len(self.scale) + 1)

    def set_multipliers(self, multipliers: Array) -> None:
        """Take the solver's multipliers, one for each constraint, as those of the answer."""
        parts = np.split(multipliers, np.cumsum([each.size for each in self.multipliers])[:-1])
        self.multipliers = [
            part.reshape(old.shape) for part, old in zip(parts, self.multipliers, strict=True)
        ]

    def _estimate_multipliers(self) -> list[Array]:
        return self.multipliers

    def _evaluate_lagrangian(self, unknowns: Array, multipliers: Any) -> float:
        """The Lagrangian at these unknowns, or NaN if the multipliers have the wrong shapes."""
        weights, _ = multipliers
        if [each.shape for each in weights] != [each.shape for each in self.multipliers]:
            return np.nan
        objective, rows = self.evaluate(unknowns / self.scale)
        return float(objective + np.concatenate([each.ravel() for each in weights]) @ rows)
