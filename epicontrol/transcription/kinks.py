"""How the optimiser sees each max(x, 0): as zero, as a slack variable, or smoothed."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Corner, Limit, System, column
from epicontrol.evaluate.dependence import needed_states
from epicontrol.simulation.replay import Trajectory
from epicontrol.transcription import reduction
from epicontrol.transcription.form import Form

_RELATIVE_WIDTH = 1e-3
_SWITCH_WIDTH = 3e-2
_FAR = 1000


class Kinks:
    def __init__(self, system: System, references: Sequence[Trajectory], form: Form) -> None:
        self._system, self._sharpness = system, form.sharpness
        count = len(system.corner_kinds)
        sizes = [np.abs(run.values([system.corners])).max(axis=1) for run in references] if count else [[]]
        self._sizes = [size or 1.0 for size in np.min(sizes, axis=0)]
        # The error of a smoothed switch falls with the square of its width.
        self.switch_widths = {
            index: _SWITCH_WIDTH * self._sizes[index] / form.sharpness**0.5
            for index, kind in enumerate(system.corner_kinds)
            if kind.switch
        }
        # Under a hard cap, the excess over that very cap is zero.
        self._zero = {
            index
            for index in range(count)
            for cap in system.caps
            if cap.hard
            and not system.corner_kinds[index].switch
            and reduction.same_function(system.corners[index], cap.load - cap.bound, system.symbols)
        }
        wanted = [i for i in range(count) if system.corner_kinds[i] == Corner() and i not in self._zero]
        slacks = self._in_use(wanted) if wanted and form.slacks and not form.relax else []
        self.smoothed = len(slacks) + len(self._zero) < count
        if count and form == Form():
            # A corner that no simulation comes near is left out at first. If it matters, the check fails.
            tops = np.max([run.values([system.corners]).max(axis=1) for run in references], axis=0)
            self._zero |= {
                i for i, kind in enumerate(system.corner_kinds) if kind.width and tops[i] < -_FAR * kind.width
            }
        self.k = ca.SX.sym("slack", len(slacks))
        self._slack = {index: self.k[place] * self._sizes[index] for place, index in enumerate(slacks)}
        self.limits = [Limit("kink", system.corners[index], slack) for index, slack in self._slack.items()]
        self.sizes = [self._sizes[index] for index in slacks]

    def _in_use(self, indices: list[int]) -> list[int]:
        """A slack that nothing depends on would drift without bound."""
        system = self._system
        limits = [limit.load - limit.bound for limit in system.limits]
        costs = [cost.value for cost in system.costs if cost.weight]
        dynamics, targets = system.unsmoothed([system.dynamics, column(limits + costs)])
        kept = needed_states(system.x, dynamics, targets)
        along_the_way = [limit.load - limit.bound for limit in system.limits if limit.at != system.horizon]
        peaks = [cost.value for cost in system.costs if cost.weight and cost.peak]
        users = column([*(system.dynamics[row] for row in kept), *along_the_way, *peaks])
        return [index for index in indices if ca.depends_on(users, system.k[index])]

    def along(self, expressions: Sequence[SX]) -> list[SX]:
        return self._system.with_kinks(
            expressions, lambda i, x: self._slack[i] if i in self._slack else self._smooth(i, x)
        )

    def at_end(self, expressions: Sequence[SX]) -> list[SX]:
        return self._system.with_kinks(expressions, self._smooth)

    def _smooth(self, index: int, corner: SX) -> SX:
        if index in self._zero:
            return ca.SX(0)
        kind = self._system.corner_kinds[index]
        if kind.switch:
            return (1 + ca.tanh(corner / self.switch_widths[index])) / 2
        width = (kind.width or _RELATIVE_WIDTH * self._sizes[index]) / self._sharpness
        return (corner + ca.sqrt(corner**2 + width**2)) / 2
