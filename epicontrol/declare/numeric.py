"""Call CasADi functions on NumPy arrays without the cost of converting through DM."""

from typing import Any

import numpy as np

from epicontrol.declare.system import Array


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


def over_columns(function: Any, *arguments: Any) -> list[Array]:
    """The function at each column of its two-dimensional arguments; vectors apply to every column."""
    count = max((np.shape(each)[1] for each in arguments if np.ndim(each) == 2), default=1)
    return Bound(function.map(count))(*arguments)
