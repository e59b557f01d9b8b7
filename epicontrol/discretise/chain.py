"""A nonlinear program made of a chain of blocks, with its derivatives taken once for each kind of block."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol.declare.system import Array, column

Triplets = tuple[NDArray[np.int64], NDArray[np.int64]]


@dataclass(frozen=True)
class Blocks:
    """Consecutive blocks that share `function(z, data, theta) -> (cost, rows)`; a column of `data` each."""

    function: Any
    data: Array

    @property
    def count(self) -> int:
        return self.data.shape[1]

    @property
    def width(self) -> int:
        return self.function.numel_in(0)

    @property
    def height(self) -> int:
        return self.function.numel_out(1)


class Chain:
    """Each block's unknowns begin with a state. Its first rows, plus the next block's state, must be zero."""

    def __init__(self, kinds: list[Blocks], state_size: int, theta: Array) -> None:
        self.kinds, self.state_size, self.theta = kinds, state_size, theta
        counts = [kind.count for kind in kinds]
        self.widths = np.repeat([kind.width for kind in kinds], counts)
        self.heights = np.repeat([kind.height for kind in kinds], counts)
        self.unknowns = ca.MX.sym("unknowns", int(self.widths.sum()))
        within = np.arange(state_size)
        self.links: Triplets = (
            ((np.cumsum(self.heights) - self.heights)[:-1, None] + within).ravel(),
            (np.cumsum(self.widths)[:-1, None] + within).ravel(),
        )
        shape = (int(self.heights.sum()), int(self.widths.sum()))
        self._link_matrix = ca.DM(_pattern(shape, *self.links)[0], 1.0)

    def by_kind(self, vector: Any, size: str) -> list[Any]:
        """A vector over all unknowns ("width") or rows ("height"), as a matrix for each kind of block."""
        matrices, first = [], 0
        for kind in self.kinds:
            length = getattr(kind, size)
            part = vector[first : first + length * kind.count]
            if isinstance(vector, np.ndarray):
                matrices.append(part.reshape(kind.count, length).T)
            else:
                matrices.append(ca.reshape(part, length, kind.count) if length else ca.MX(0, kind.count))
            first += length * kind.count
        return matrices

    def _mapped(self, functions: list[Any], *extra: list[Any]) -> list[Any]:
        """Each output of the kinds' functions over all blocks, as one column."""
        results = [
            function.map(kind.count).call([z, kind.data, self.theta, *more])
            for function, kind, z, *more in zip(
                functions, self.kinds, self.by_kind(self.unknowns, "width"), *extra, strict=True
            )
        ]
        return [ca.veccat(*outputs) for outputs in zip(*results, strict=True)]

    @cached_property
    def program(self) -> dict[str, Any]:
        costs, rows = self._mapped([kind.function for kind in self.kinds])
        return {"x": self.unknowns, "f": ca.sum1(costs), "g": rows + self._link_matrix @ self.unknowns}

    def derivatives(self, fatrop: bool) -> dict[str, Any]:
        """The functions that `nlpsol` would otherwise derive from the whole program at once."""
        rows_count, size = self._link_matrix.shape
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", rows_count)
        each = [_Derivatives(kind.function, fatrop) for kind in self.kinds]
        costs, gradient = self._mapped([one.gradient for one in each])
        rows, jacobian = self._mapped([one.jacobian for one in each])
        hessian, *lagrangian = self._mapped(
            [one.hessian for one in each], [weight] * len(each), self.by_kind(multipliers, "height")
        )
        jacobian = _matrix(
            (rows_count, size),
            [*self._tiled([one.jacobian_pattern for one in each]), self.links],
            ca.vertcat(jacobian, np.ones(len(self.links[0]))),
        )
        hessian = _matrix((size, size), self._tiled([one.hessian_pattern for one in each]), hessian)
        outputs = {
            "nlp_grad_f": [gradient] if fatrop else [ca.sum1(costs), gradient],
            "nlp_jac_g": [rows + self._link_matrix @ self.unknowns, jacobian],
            "nlp_hess_l": [*(part + self._link_matrix.T @ multipliers for part in lagrangian), hessian],
        }
        inputs = [self.unknowns, ca.MX.sym("p", 0)]
        return {
            name: ca.Function(name, inputs + [weight, multipliers] * (name == "nlp_hess_l"), results)
            for name, results in outputs.items()
        }

    def _tiled(self, patterns: list[Any]) -> list[Triplets]:
        """Where the nonzeros fall when the blocks stand along the diagonal."""
        tiles, top, left = [], 0, 0
        for kind, pattern in zip(self.kinds, patterns, strict=True):
            rows, columns = np.array(pattern.get_triplet(), dtype=np.int64)
            (height, width), blocks = pattern.shape, np.arange(kind.count)[:, None]
            tiles.append(((top + blocks * height + rows).ravel(), (left + blocks * width + columns).ravel()))
            top, left = top + height * kind.count, left + width * kind.count
        return tiles


class _Derivatives:
    """For a function (z, ...) -> (cost, rows): its derivatives in z, with matrices as their nonzeros."""

    def __init__(self, function: Any, fatrop: bool) -> None:
        inputs = function.sx_in()
        cost, rows = function.call(inputs)
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
        jacobian = ca.jacobian(rows, inputs[0])
        hessian, gradient = ca.hessian(weight * cost + ca.dot(multipliers, rows), inputs[0])
        hessian = hessian if fatrop else ca.triu(hessian)
        self.jacobian_pattern, self.hessian_pattern = jacobian.sparsity(), hessian.sparsity()
        self.gradient = ca.Function("gradient", inputs, [cost, ca.densify(ca.gradient(cost, inputs[0]))])
        self.jacobian = ca.Function("jacobian", inputs, [rows, _nonzeros(jacobian)])
        second = [_nonzeros(hessian), *([ca.densify(gradient)] if fatrop else [])]
        self.hessian = ca.Function("hessian", [*inputs, weight, multipliers], second)


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz())) if matrix.nnz() else column([])


def _pattern(shape: tuple[int, int], rows: Any, columns: Any) -> tuple[Any, list[int]]:
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return ca.Sparsity(*shape, starts.tolist(), rows[order].tolist()), order.tolist()


def _matrix(shape: tuple[int, int], triplets: list[Triplets], values: Any) -> Any:
    pattern, order = _pattern(shape, *(np.concatenate(each) for each in zip(*triplets, strict=True)))
    return ca.MX(pattern, values[order]) if order else ca.MX(*shape)
