"""Call CasADi functions on NumPy arrays without the cost of converting through DM."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.evaluate import kernel

Array = NDArray[np.float64]

_INSTRUCTIONS_TO_COMPILE = 1e7
_COLUMNS_TO_SORT = 1500
"""Roughly what compiling the kernel, and sorting a function for it, cost in interpreted work."""


class Bound:
    """A function with its own input and output arrays. Write to `inputs`, call, then read `outputs`."""

    def __init__(self, function: Any) -> None:
        self.inputs = [np.zeros(function.size_in(i), order="F") for i in range(function.n_in())]
        self.outputs = [np.zeros(function.size_out(i), order="F") for i in range(function.n_out())]
        self._buffer, self.run = function.buffer()
        for position, array in enumerate(self.inputs):
            self._buffer.set_arg(position, array.reshape(-1, order="F").data)
        for position, array in enumerate(self.outputs):
            self._buffer.set_res(position, array.reshape(-1, order="F").data)

    def __call__(self, *arguments: Any) -> list[Array]:
        for array, argument in zip(self.inputs, arguments, strict=False):
            array[...] = argument if np.ndim(argument) != 1 else np.asarray(argument)[:, None]
        self.run()
        return self.outputs


class Repeated(Bound):
    """A scalar function at `count` columns. If `carry`, its first output is the next column's first input.

    Once it has been called enough to repay the preparation, it moves to the compiled kernel.
    """

    def __init__(self, function: Any, count: int, carry: bool = False) -> None:
        super().__init__(function.mapaccum("steps", count, {"base": -1}) if carry else function.map(count))
        self._function, self._count, self._carry = function, count, carry
        self._interpret, self.run = self.run, self._counted
        self._columns_left = _COLUMNS_TO_SORT + _INSTRUCTIONS_TO_COMPILE / max(function.n_instructions(), 1)

    def _counted(self) -> None:
        self._columns_left -= self._count
        if self._columns_left < 0:
            quicker = kernel.compiled(self._function, self.inputs, self.outputs, self._count, self._carry)
            self.run = quicker or self._interpret
        self._interpret()


def over_columns(function: Any, *arguments: Any) -> list[Array]:
    """The function at each column of its two-dimensional arguments; vectors apply to every column."""
    count = max((np.shape(each)[1] for each in arguments if np.ndim(each) == 2), default=1)
    return Bound(function.map(count))(*arguments)
