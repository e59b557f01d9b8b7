"""The derivatives of a program's part, taken once for all parts that differ only in their numbers.

A changed parameter, scale or mesh leaves the operations as they were. So the constants become an input, and
what is derived from the operations is kept. It is found again by those alone, so it cannot be out of date.
"""

from functools import cached_property, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import SX, Array, Indices, column
from epicontrol.evaluate.instructions import Instruction, instructions, replayed
from epicontrol.evaluate.numeric import Repeated

_MOST_KEPT = 8
_SIMPLIFYING = (0.0, 1.0, -1.0, 2.0)
"""These constants stay, as they shorten the derivatives."""


class Mapped:
    """Expressions in `inputs` and a part's data, theta and constants, at any number of copies."""

    def __init__(self, inputs: list[SX], given: list[SX], outputs: list[SX]) -> None:
        function = ca.Function("part", inputs + given, [ca.densify(each) for each in outputs])
        # A solve has a coarse mesh and a fine one.
        self.at = lru_cache(2)(partial(Repeated, function))


class Derivatives:
    """Of `function(z, data, theta) -> (cost, rows)`. The last input of each holds the constants."""

    def __init__(self, steps: tuple[Instruction, ...], sizes: tuple[int, ...], height: int) -> None:
        count = sum(code == ca.OP_INPUT and operands[0] == len(sizes) for code, operands in steps)
        inputs = [ca.SX.sym("input", size) for size in (*sizes, count)]
        _, outputs = replayed(list(steps), [ca.vertsplit(each) for each in inputs])
        self._z, *self._given = inputs
        self._cost = outputs.get((0, 0), ca.SX(0))
        self._rows = column([outputs.get((1, row), 0.0) for row in range(height)])
        z, self._weight, self._multipliers = self._z, ca.SX.sym("weight"), ca.SX.sym("multipliers", height)
        self._lagrangian = self._weight * self._cost + ca.dot(self._multipliers, self._rows)
        self.values = Mapped([z], self._given, [self._cost, self._rows])

    @cached_property
    def first(self) -> tuple[Mapped, Indices]:
        """The cost's gradient and the Jacobian's nonzeros, and the places of those."""
        jacobian = ca.jacobian(self._rows, self._z)
        outputs = [ca.gradient(self._cost, self._z), _nonzeros(jacobian)]
        return Mapped([self._z], self._given, outputs), _places(jacobian)

    @cached_property
    def second(self) -> tuple[Mapped, Indices]:
        """The Lagrangian's gradient and the nonzeros of its Hessian's upper triangle, and their places."""
        hessian, gradient = ca.hessian(self._lagrangian, self._z)
        hessian, inputs = ca.triu(hessian), [self._z, self._weight, self._multipliers]
        return Mapped(inputs, self._given, [gradient, _nonzeros(hessian)]), _places(hessian)

    @cached_property
    def prices(self) -> Mapped:
        """The Lagrangian's derivative with respect to theta, which is the optimum's (envelope theorem)."""
        slope = ca.gradient(self._lagrangian, self._given[1])
        return Mapped([self._z, self._weight, self._multipliers], self._given, [slope])


def differentiated(function: Any) -> tuple[Derivatives, Array]:
    """The function's derivatives, and the constants to call them with."""
    inputs = function.sx_in()
    if not all(function.sparsity_out(place).is_dense() for place in range(2)):
        function = ca.Function("dense", inputs, [ca.densify(each) for each in function.call(inputs)])
    steps: list[Instruction] = []
    constants: list[float] = []
    for code, operands in instructions(function):
        if code != ca.OP_CONST or operands in _SIMPLIFYING:
            steps.append((code, operands))
        else:
            steps.append((ca.OP_INPUT, (len(inputs), len(constants))))
            constants.append(operands)
    sizes = tuple(each.numel() for each in inputs)
    return _kept(tuple(steps), sizes, function.numel_out(1)), np.array(constants)


@lru_cache(_MOST_KEPT)
def _kept(steps: tuple[Instruction, ...], sizes: tuple[int, ...], height: int) -> Derivatives:
    return Derivatives(steps, sizes, height)


def _nonzeros(matrix: SX) -> SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz())) if matrix.nnz() else column([])


def _places(matrix: SX) -> Indices:
    return np.array(matrix.sparsity().get_triplet(), dtype=np.intp)
