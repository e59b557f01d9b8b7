"""A nonlinear program made of many copies of a few small functions, each differentiated once.

Derivatives are cached by a function's sequence of operations, with its constants as inputs, so another mesh
or other parameter values reuse them. `ChainedProgram` lays the copies out for multiple shooting.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_array

from epicontrol.declare.system import SX, Array, Indices, stack_column
from epicontrol.evaluate.instructions import Instruction, list_instructions, rebuild_expressions
from epicontrol.evaluate.numeric import RepeatedFunction
from epicontrol.size import check_memory

UNUSED = -1
"""Stands for the index of a constraint that is not imposed."""
_MOST_KEPT = 8
_BYTES_PER_INSTRUCTION, _BYTES_PER_NONZERO = 220, 350
"""Measured under Ipopt, on the general model with 8 and 16 age groups."""
_SIMPLIFYING = (0.0, 1.0, -1.0, 2.0)
"""These constants are not turned into inputs, as they shorten the derivatives."""


class _RepeatableFunction:
    """A CasADi function that can be evaluated at many points at once. `at(count)` gives the evaluator."""

    def __init__(self, inputs: list[SX], parameters: list[SX], outputs: list[SX]) -> None:
        function = ca.Function("part", inputs + parameters, [ca.densify(each) for each in outputs])
        # Two evaluators are cached, because a solve uses a coarse mesh and a fine one.
        self.at = lru_cache(2)(partial(RepeatedFunction, function))


class Derivatives:
    """The values and derivatives of a function `(z, data, theta) -> (cost, constraints)`, built on first use.

    z holds the unknowns, and theta the parameters that are kept as symbols. Every function made here takes
    the original's constants as its last input.
    """

    def __init__(self, steps: tuple[Instruction, ...], sizes: tuple[int, ...], height: int) -> None:
        count = sum(code == ca.OP_INPUT and operands[0] == len(sizes) for code, operands in steps)
        inputs = [ca.SX.sym("input", size) for size in (*sizes, count)]
        _, outputs = rebuild_expressions(list(steps), [ca.vertsplit(each) for each in inputs])
        self._z, *self._parameters = inputs
        self._cost = outputs.get((0, 0), ca.SX(0))
        self._rows = stack_column([outputs.get((1, row), 0.0) for row in range(height)])
        z, self._weight, self._multipliers = self._z, ca.SX.sym("weight"), ca.SX.sym("multipliers", height)
        self._lagrangian = self._weight * self._cost + ca.dot(self._multipliers, self._rows)
        self.values = _RepeatableFunction([z], self._parameters, [self._cost, self._rows])

    @cached_property
    def first_derivatives(self) -> tuple[_RepeatableFunction, Indices]:
        """A function for the cost's gradient and the Jacobian's nonzeros, and their rows and columns."""
        jacobian = ca.jacobian(self._rows, self._z)
        outputs = [ca.gradient(self._cost, self._z), _extract_nonzeros(jacobian)]
        return _RepeatableFunction([self._z], self._parameters, outputs), _locate_nonzeros(jacobian)

    @cached_property
    def second_derivatives(self) -> tuple[_RepeatableFunction, Indices]:
        """A function for the Lagrangian's gradient and upper Hessian nonzeros, and their rows and columns."""
        hessian, gradient = ca.hessian(self._lagrangian, self._z)
        hessian, inputs = ca.triu(hessian), [self._z, self._weight, self._multipliers]
        return _RepeatableFunction(
            inputs, self._parameters, [gradient, _extract_nonzeros(hessian)]
        ), _locate_nonzeros(hessian)

    @cached_property
    def parameter_gradient(self) -> _RepeatableFunction:
        """A function for the Lagrangian's derivative in the symbolic parameters, such as capacities.

        At an optimum, that is the derivative of the optimal objective (envelope theorem).
        """
        slope = ca.gradient(self._lagrangian, self._parameters[1])
        return _RepeatableFunction([self._z, self._weight, self._multipliers], self._parameters, [slope])


def differentiate_function(function: Any) -> tuple[Derivatives, Array]:
    """Return a function's derivatives, and the constants to call them with.

    Functions that differ only in their constants share one cached set of derivatives.
    """
    inputs = function.sx_in()
    if not all(function.sparsity_out(place).is_dense() for place in range(2)):
        function = ca.Function("dense", inputs, [ca.densify(each) for each in function.call(inputs)])
    steps: list[Instruction] = []
    constants: list[float] = []
    for code, operands in list_instructions(function):
        if code != ca.OP_CONST or operands in _SIMPLIFYING:
            steps.append((code, operands))
        else:
            steps.append((ca.OP_INPUT, (len(inputs), len(constants))))
            constants.append(operands)
    sizes = tuple(each.numel() for each in inputs)
    return _build_cached_derivatives(tuple(steps), sizes, function.numel_out(1)), np.array(constants)


@lru_cache(_MOST_KEPT)
def _build_cached_derivatives(
    steps: tuple[Instruction, ...], sizes: tuple[int, ...], height: int
) -> Derivatives:
    """The derivatives of the function with this sequence of operations, from a cache of the latest few."""
    return Derivatives(steps, sizes, height)


def _extract_nonzeros(matrix: SX) -> SX:
    """A sparse matrix's nonzero entries, as a dense column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz())) if matrix.nnz() else stack_column([])


def _locate_nonzeros(matrix: SX) -> Indices:
    """The row indices and the column indices of a sparse matrix's nonzero entries."""
    return np.array(matrix.sparsity().get_triplet(), dtype=np.intp)


@dataclass(frozen=True)
class ProgramPart:
    """One small function that a nonlinear program repeats, usually once for each time step.

    `function(z, data, theta)` gives a cost and constraint terms. Each table has a column for each copy:
    `columns` says which unknowns make up z, `rows` to which constraints the terms are added, and `data` holds
    the copy's own numbers.
    """

    function: Any
    columns: Indices
    rows: Indices
    data: Array


class _PartEvaluator:
    """Evaluates one `ProgramPart`, or its derivatives, at all the time steps where it is repeated.

    The CasADi functions are cached and may be shared with other programs, so this part's data, parameters and
    constants are passed in at every call.
    """

    def __init__(self, part: ProgramPart, theta: Array) -> None:
        self.part, self.count = part, part.data.shape[1]
        self.derivatives, constants = differentiate_function(part.function)
        self._parameters = np.asfortranarray(part.data), theta, constants
        self.values = self.derivatives.values.at(self.count)

    @cached_property
    def first_derivatives(self) -> RepeatedFunction:
        return self.derivatives.first_derivatives[0].at(self.count)

    @cached_property
    def second_derivatives(self) -> RepeatedFunction:
        return self.derivatives.second_derivatives[0].at(self.count)

    def __call__(self, function: RepeatedFunction, unknowns: Array, *others: Any) -> list[Array]:
        found = function(unknowns[self.part.columns], *others, *self._parameters)
        return [each.copy(order="F") for each in found]


class NonlinearProgram:
    """A nonlinear program assembled from repeated small functions (parts), with exact sparse derivatives.

    The objective is the parts' total cost. The constraints are `linear @ unknowns` plus the parts' terms.
    """

    def __init__(self, parts: list[ProgramPart], linear: Any, theta: Array) -> None:
        self.parts, self.theta = [part for part in parts if part.data.shape[1]], theta
        self.linear = coo_array(linear)
        self._transposed = self.linear.T
        self.height, self.size = self.linear.shape
        self._rows = _flatten_and_join([part.rows for part in self.parts])
        self._columns = _flatten_and_join([part.columns for part in self.parts])

    @cached_property
    def memory(self) -> float:
        """About how many bytes the exact derivatives and the solver's matrices will take."""
        total = 0.0
        for part in self.parts:
            pattern = part.function.jac_sparsity(1, 0)
            # The derivatives repeat the function about once for each entry of the Jacobian's fullest row.
            repeats = np.bincount(pattern.row(), minlength=1).max()
            total += _BYTES_PER_INSTRUCTION * part.function.n_instructions() * float(repeats)
            total += _BYTES_PER_NONZERO * pattern.nnz() * part.data.shape[1]
        return total

    @cached_property
    def _part_evaluators(self) -> list[_PartEvaluator]:
        check_memory(
            self.memory, "its exact derivatives", "With no solver or method named, it needs far less."
        )
        return [_PartEvaluator(part, self.theta) for part in self.parts]

    @cached_property
    def jacobian(self) -> "_SparseAssembler":
        """The assembler of the constraints' sparse Jacobian.

        It holds the sparsity pattern, and calling it sums the parts' derivatives into the matrix's nonzeros.
        """
        places = [(each.part, each.derivatives.first_derivatives[1]) for each in self._part_evaluators]
        rows = _flatten_and_join([*(part.rows[entries[0]] for part, entries in places), self.linear.row])
        columns = _flatten_and_join(
            [*(part.columns[entries[1]] for part, entries in places), self.linear.col]
        )
        return _build_cached_assembler((self.height, self.size), rows.tobytes(), columns.tobytes(), False)

    def make_hessian_assembler(self, symmetric: bool) -> "_SparseAssembler":
        """The assembler of the Lagrangian's Hessian: all of it if `symmetric`, or else its upper triangle."""
        places = [each.part.columns[each.derivatives.second_derivatives[1]] for each in self._part_evaluators]
        first, second = (_flatten_and_join([each[side] for each in places]) for side in (0, 1))
        rows, columns = np.minimum(first, second), np.maximum(first, second)
        return _build_cached_assembler((self.size, self.size), rows.tobytes(), columns.tobytes(), symmetric)

    def announce_iteration_count(self, iterations: int) -> None:
        """Say about how many iterations are coming, so that the functions are compiled if that will pay."""
        for each in self._part_evaluators:
            for function in (each.values, each.first_derivatives, each.second_derivatives):
                function.expect_calls(iterations)

    def evaluate(self, unknowns: Array) -> tuple[float, Array]:
        """The objective and the constraints' values at these unknowns."""
        costs, rows = _join_part_outputs(each(each.values, unknowns) for each in self._part_evaluators)
        return float(costs.sum()), self.linear @ unknowns + _sum_by_index(self._rows, rows, self.height)

    def evaluate_first_derivatives(self, unknowns: Array) -> tuple[Array, Array]:
        """The objective's gradient, and the Jacobian's nonzeros."""
        gradient, terms = _join_part_outputs(
            each(each.first_derivatives, unknowns) for each in self._part_evaluators
        )
        return _sum_by_index(self._columns, gradient, self.size), self.jacobian(
            np.append(terms, self.linear.data)
        )

    def evaluate_second_derivatives(
        self, unknowns: Array, weight: float, multipliers: Array
    ) -> tuple[Array, Array]:
        """The Lagrangian's gradient, and the terms of its Hessian before they are assembled.

        `weight` multiplies the objective in the Lagrangian.
        """
        padded = np.append(multipliers, 0.0)
        gradient, terms = _join_part_outputs(
            each(each.second_derivatives, unknowns, weight, padded[each.part.rows])
            for each in self._part_evaluators
        )
        return self._transposed @ multipliers + _sum_by_index(self._columns, gradient, self.size), terms

    def compute_shadow_prices(self, unknowns: Array, multipliers: Array) -> Array:
        """The derivative of the optimal objective in each symbolic parameter, such as a capacity."""
        padded, prices = np.append(multipliers, 0.0), np.zeros(len(self.theta))
        if not len(prices):
            return prices
        for each in self._part_evaluators:
            function = each.derivatives.parameter_gradient.at(each.count)
            prices += each(function, unknowns, 1.0, padded[each.part.rows])[0].sum(axis=1)
        return prices


class _SparseAssembler:
    """Sums terms with fixed rows and columns into the nonzeros of a sparse matrix. Call it with the terms.

    If `mirrored`, each term off the diagonal also goes to the transposed place.
    """

    def __init__(self, shape: tuple[int, int], rows: Indices, columns: Indices, mirrored: bool) -> None:
        self._terms = np.flatnonzero(rows != UNUSED)
        rows, columns = rows[self._terms], columns[self._terms]
        if mirrored:
            off = rows != columns
            self._terms = np.append(self._terms, self._terms[off])
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        places, self._slots = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
        self._count = len(places)
        starts = np.searchsorted(places, np.arange(shape[1] + 1) * shape[0])
        self.columns, self.rows = np.divmod(places, max(shape[0], 1))
        self.pattern = ca.Sparsity(*shape, starts.tolist(), self.rows.tolist())

    def __call__(self, terms: Array) -> Array:
        return _sum_by_index(self._slots, terms[self._terms], self._count)


@lru_cache(2)
def _build_cached_assembler(
    shape: tuple[int, int], rows: bytes, columns: bytes, mirrored: bool
) -> _SparseAssembler:
    """A cached sparse-matrix assembler, as the next program often has the same sparsity as the last.

    The indices come as bytes so that they can be hashed.
    """
    return _SparseAssembler(shape, np.frombuffer(rows, np.intp), np.frombuffer(columns, np.intp), mirrored)


def _join_part_outputs(outputs: Iterable[list[Array]]) -> list[Array]:
    """Join the outputs of all the parts, into one flat vector for each kind of output."""
    return [_flatten_and_join(each) for each in zip(*outputs, strict=True)]


def _flatten_and_join(tables: Any) -> Any:
    """Flatten each table column by column, and join them into one vector."""
    return np.concatenate([table.ravel(order="F") for table in tables])


def _sum_by_index(places: Indices, terms: Array, size: int) -> Array:
    """Sum the terms into a vector of length `size`, each at its index. Those at `UNUSED` are left out."""
    return np.bincount(places - UNUSED, terms, size + 1)[1:].astype(float, copy=False)


@dataclass(frozen=True)
class ShootingBlocks:
    """Consecutive time blocks of a multiple-shooting problem that share one function.

    `function(z, data, theta)` gives a block's cost and constraints, and `data` has a column for each block.
    """

    function: Any
    data: Array


class ChainedProgram(NonlinearProgram):
    """A nonlinear program of consecutive time blocks, each linked to the next by its state, as Fatrop needs.

    Each block's unknowns begin with a state. Its first constraints, plus the next block's state, must be
    zero.
    """

    def __init__(self, kinds: list[ShootingBlocks], state_size: int, theta: Array) -> None:
        self.state_size = state_size
        counts = [kind.data.shape[1] for kind in kinds]
        widths = [kind.function.numel_in(0) for kind in kinds]
        heights = [kind.function.numel_out(1) for kind in kinds]
        self.widths, self.heights = np.repeat(widths, counts), np.repeat(heights, counts)
        tables = zip(
            kinds,
            _assign_indices_to_blocks(widths, counts),
            _assign_indices_to_blocks(heights, counts),
            strict=True,
        )
        parts = [ProgramPart(kind.function, columns, rows, kind.data) for kind, columns, rows in tables]
        within = np.arange(state_size)
        self.link_rows = ((np.cumsum(self.heights) - self.heights)[:-1, None] + within).ravel()
        self.link_columns = states = (np.cumsum(self.widths)[:-1, None] + within).ravel()
        shape = (int(self.heights.sum()), int(self.widths.sum()))
        super().__init__(parts, coo_array((np.ones(len(states)), (self.link_rows, states)), shape), theta)


def _assign_indices_to_blocks(sizes: list[int], counts: list[int]) -> list[Indices]:
    """Assign consecutive indices to `counts[i]` blocks of `sizes[i]` entries each, for each i in turn.

    Returns a table for each i, with a column for each block. Sizes [2, 1] and counts [2, 1] give [[0, 2], [1,
    3]] and [[4]].
    """
    ends = np.cumsum(np.multiply(sizes, counts))
    return [
        np.arange(end - size * count, end).reshape(count, size).T
        for end, size, count in zip(ends, sizes, counts, strict=True)
    ]
