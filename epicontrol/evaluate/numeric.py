"""Call CasADi functions on NumPy arrays without the cost of converting through DM."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epicontrol.evaluate import kernel

Array = NDArray[np.float64]

_COLUMNS_TO_SORT = 2500
_FEWEST_INSTRUCTIONS = 2e6
"""The C interpreter takes over after this many instructions plus `_COLUMNS_TO_SORT` columns."""
_INSTRUCTIONS_PER_CALL = 1000
"""Below this many, calling the C interpreter costs more than it saves."""
_ENTRIES_AT_ONCE = 10_000
"""CasADi is slow to set up a function of many more numbers than this."""


class _ArrayFunction(ABC):
    """A function that keeps its own input and output arrays, and overwrites them at each call.

    A vector that is given for a two-dimensional input fills every column.
    """

    inputs: list[Array]
    outputs: list[Array]

    @abstractmethod
    def run(self) -> None:
        """Fill the outputs from the inputs."""

    def __call__(self, *arguments: Any) -> list[Array]:
        for array, argument in zip(self.inputs, arguments, strict=False):
            if argument is not array:
                array[...] = argument if np.ndim(argument) != 1 else np.asarray(argument)[:, None]
        self.run()
        return self.outputs


class BufferedFunction(_ArrayFunction):
    """A CasADi function that reads and writes NumPy arrays of its own, so that a call converts nothing."""

    def __init__(self, function: Any) -> None:
        self.inputs = [np.zeros(function.size_in(i), order="F") for i in range(function.n_in())]
        self.outputs = [np.zeros(function.size_out(i), order="F") for i in range(function.n_out())]
        self._buffer, self._evaluate = function.buffer()
        for position, array in enumerate(self.inputs):
            self._buffer.set_arg(position, array.reshape(-1, order="F").data)
        for position, array in enumerate(self.outputs):
            self._buffer.set_res(position, array.reshape(-1, order="F").data)

    def run(self) -> None:
        self._evaluate()


class InnerLoopFunction(BufferedFunction):
    """A function of vectors that is run thousands of times, as by an integrator. Call `run_quickly`."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.run_quickly: Callable[[], None] = self._evaluate
        if function.n_instructions() > _INSTRUCTIONS_PER_CALL:
            # With `carry` the interpreter takes one column at a time, and here there is only one.
            compiled = kernel.prepare_kernel_call(function, self.inputs, self.outputs, carry=True)
            self.run_quickly = partial(compiled, 1) if compiled else self._evaluate


class RepeatedFunction(_ArrayFunction):
    """Evaluates a CasADi function of vectors at each of `count` columns.

    With `carry`, each column's first output is the next column's first input. Once the work done repays the
    preparation, the quicker C interpreter takes over.
    """

    def __init__(self, function: Any, count: int, carry: bool = False) -> None:
        self._function, self._count, self._carry = function, count, carry
        self.inputs = [
            np.zeros((function.numel_in(i), 1 if carry and i == 0 else count), order="F")
            for i in range(function.n_in())
        ]
        self.outputs = [np.zeros((function.numel_out(i), count), order="F") for i in range(function.n_out())]
        self._columns_left = _COLUMNS_TO_SORT + _FEWEST_INSTRUCTIONS / max(function.n_instructions(), 1)
        entries = count * sum(len(table) for table in (*self.inputs, *self.outputs))
        self._width = -(-count // (1 + entries // _ENTRIES_AT_ONCE))
        self._compiled: Callable[[int], None] | None = None

    def expect_calls(self, calls: int) -> None:
        """Announce that this function is about to be run `calls` times, here or in a child process.

        Once the total of columns to evaluate is large enough to repay the cost of setting up the faster C
        interpreter, it is set up for the runs that follow.
        """
        self._columns_left -= calls * self._count
        if self._columns_left < 0:
            self._compiled = kernel.prepare_kernel_call(
                self._function, self.inputs, self.outputs, self._carry
            )
            self._columns_left = np.inf

    def run(self) -> None:
        self.run_first(self._count)

    def run_first(self, count: int) -> None:
        """Fill at least the first `count` columns of the outputs."""
        self.expect_calls(1)
        (self._compiled or self._run_in_casadi)(count)

    @cached_property
    def _batch_function(self) -> BufferedFunction:
        """The function mapped over as many columns as CasADi is given at once."""
        function, width = self._function, self._width
        return BufferedFunction(function.mapaccum("steps", width) if self._carry else function.map(width))

    def _run_in_casadi(self, count: int) -> None:
        """Fill the outputs with CasADi's own interpreter, one batch of columns at a time."""
        part, width = self._batch_function, self._width
        for first in range(0, count, width):
            # The last batch of columns overlaps the one before, so that it does not run past the end.
            columns = slice(min(first, self._count - width), first + width)
            arguments = [table[:, columns] for table in self.inputs]
            if self._carry:
                arguments[0] = self.outputs[0][:, columns.start - 1] if columns.start else self.inputs[0]
            for table, values in zip(self.outputs, part(*arguments), strict=True):
                table[:, columns] = values.reshape(len(table), width, order="F")


def evaluate_columns(function: Any, *arguments: Any) -> list[Array]:
    """Evaluate a CasADi function at each column of its two-dimensional arguments.

    An argument that is a vector applies to every column.
    """
    count = max((np.shape(each)[1] for each in arguments if np.ndim(each) == 2), default=1)
    outputs = RepeatedFunction(function, count)(*arguments)
    # If the function gives a matrix, the matrices for all the columns are put side by side.
    return [
        table.reshape(function.size1_out(i), count * function.size2_out(i), order="F")
        for i, table in enumerate(outputs)
    ]
