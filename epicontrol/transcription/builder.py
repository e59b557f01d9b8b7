"""Build a nonlinear program piece by piece, numbering its unknowns and constraints as they are declared.

Large terms inside nonlinear expressions are lifted: each becomes an unknown of its own, with an equation that
defines it. That keeps the Hessian sparse and Pyomo's expressions small.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_array

from epicontrol.declare.system import SX, Array, Indices, Mask, stack_column
from epicontrol.evaluate.instructions import Instruction, list_instructions, rebuild_expressions
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.transcription.program import UNUSED, NonlinearProgram, ProgramPart

Unknowns = list[tuple[SX, Indices]]
"""Symbols, each with the numbers of the unknowns that it stands for: a column for each copy."""

_MOST_IN_A_PRODUCT = 6
"""A term in more unknowns than this gets an unknown of its own before it enters a nonlinear operation."""
_MOST_NODES = 200
"""So does a term of more nodes than this, since Pyomo walks a shared term again at each use."""
_LINEAR = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)


class NlpBuilder:
    """Collects the unknowns, constraints and costs of a nonlinear program.

    `arguments` holds the first values and the bounds, under CasADi's names, and the typical sizes.
    """

    def __init__(self, theta: SX, theta_values: Array, sizes_along: Callable[[Array], Array]) -> None:
        self._theta, self._theta_values, self._sizes_along = theta, theta_values, sizes_along
        self.arguments: dict[str, Array] = dict.fromkeys(
            ("x0", "lbx", "ubx", "sizes", "lbg", "ubg", "row_sizes"), np.zeros(0)
        )
        self._parts: list[ProgramPart] = []
        self._linear: list[list[Any]] = []

    def add_unknowns(
        self, guess: Array, lower: Any = -np.inf, upper: Any = np.inf, sizes: Any = 1.0
    ) -> Indices:
        """Add an unknown for each entry of `guess`, and return their indices in the same shape."""
        return self._assign_indices(
            np.ones(guess.shape, dtype=bool), x0=guess, lbx=lower, ubx=upper, sizes=sizes
        )

    def add_constraints(self, imposed: Mask, lower: Any = 0.0, upper: Any = 0.0, sizes: Any = 1.0) -> Indices:
        """Add a constraint wherever `imposed` is true, and return their indices, with `UNUSED` elsewhere."""
        return self._assign_indices(imposed, lbg=lower, ubg=upper, row_sizes=sizes)

    def add_equations(self, sizes: Array) -> Indices:
        """Add one equality constraint for each entry of `sizes`, and return their indices in the same shape.

        The entry is the constraint's typical magnitude, by which it is scaled. Its terms are added later.
        """
        return self.add_constraints(np.ones(sizes.shape, dtype=bool), sizes=sizes)

    def _assign_indices(self, wanted: Mask, **entries: Any) -> Indices:
        """Number a new unknown or constraint at each true entry of `wanted`, and return the table of indices.

        Each keyword, such as `lbx`, gives their values to append to that array in `arguments`. Numbering goes
        column by column, which is in order of time and keeps the Jacobian banded.
        """
        numbers = np.full(wanted.shape, UNUSED, dtype=np.intp)
        numbers.T[wanted.T] = len(self.arguments[next(iter(entries))]) + np.arange(wanted.sum())
        for name, values in entries.items():
            added = np.broadcast_to(values, wanted.shape).T[wanted.T]
            self.arguments[name] = np.append(self.arguments[name], added)
        return numbers

    def add_linear_terms(self, rows: Indices, columns: Indices, weights: Any) -> None:
        """Add `weights` times the unknowns at `columns` to the constraints at `rows`."""
        self._linear.append([each.ravel() for each in np.broadcast_arrays(weights, rows, columns)])

    def depends_on_free_unknowns(self, expressions: SX, unknowns: Unknowns) -> Mask:
        """For each expression (rows) and time point (columns), whether it depends on a free unknown."""
        free = self.arguments["lbx"] < self.arguments["ubx"]
        symbols, columns = _stack_unknowns(unknowns)
        pattern = ca.DM(ca.jacobian_sparsity(expressions, symbols), 1.0).full()
        return pattern.reshape(expressions.numel(), len(columns)) @ free[columns] > 0

    def add_repeated_terms(
        self, unknowns: Unknowns, data: tuple[SX, Array], cost: SX, rows: SX, row_numbers: Indices
    ) -> None:
        """Add a cost and constraint terms that are repeated for each column of the unknowns' indices.

        `data` pairs a symbol with its values for each copy. The terms `rows` go to the constraints at
        `row_numbers`.
        """
        symbols, columns = _stack_unknowns(unknowns)
        if not columns.shape[1]:
            return
        inputs, outputs = [symbols, data[0], self._theta], [ca.densify(ca.SX(cost)), ca.densify(rows)]
        guess = [self.arguments["x0"][columns], data[1], self._theta_values]
        function, extra = _replace_large_terms_by_unknowns(ca.Function("part", inputs, outputs), guess)
        sizes = self._sizes_along(extra)
        columns = np.vstack([columns, self.add_unknowns(extra, sizes=sizes)])
        row_numbers = np.vstack([row_numbers, self.add_equations(sizes)])
        self._parts.append(ProgramPart(function, columns, row_numbers, data[1]))

    def build_program(self) -> NonlinearProgram:
        weights, rows, columns = (np.concatenate(each) for each in zip(*self._linear, strict=True))
        shape = (len(self.arguments["lbg"]), len(self.arguments["x0"]))
        return NonlinearProgram(self._parts, coo_array((weights, (rows, columns)), shape), self._theta_values)


def _stack_unknowns(unknowns: Unknowns) -> tuple[SX, Indices]:
    """Stack (symbols, indices) pairs into one vector of symbols and one table with their indices."""
    return stack_column([symbol for symbol, _ in unknowns]), np.vstack([numbers for _, numbers in unknowns])


def _replace_large_terms_by_unknowns(function: Any, arguments: list[Array]) -> tuple[Any, Array]:
    """Give each large term inside a nonlinear expression an unknown of its own, and an equation to define it.

    `function(z, ...)` gives a cost and constraints. Returns it with the new unknowns appended to z and their
    equations to the constraints, and the new unknowns' scaled values at each column of `arguments`.
    """
    steps, inputs = list_instructions(function), function.sx_in()
    places = _find_large_terms(steps)
    if not places:
        return function, np.zeros((0, arguments[0].shape[1]))
    values, _ = rebuild_expressions(steps, inputs)
    (first,) = evaluate_columns(
        ca.Function("terms", inputs, [stack_column([values[each] for each in places])]), *arguments
    )
    sizes = np.abs(np.nan_to_num(first)).max(axis=1)
    sizes[sizes == 0] = 1.0
    extra, order = ca.SX.sym("lifted", len(places)), {place: row for row, place in enumerate(places)}
    definitions = []

    def replace_term_by_unknown(place: int, value: SX) -> SX:
        if place not in order:
            return value
        definitions.append(extra[order[place]] - value / sizes[order[place]])
        return sizes[order[place]] * extra[order[place]]

    _, outputs = rebuild_expressions(steps, inputs, replace_term_by_unknown)
    cost, *rows = (outputs[key] for key in sorted(outputs))
    widened = [ca.vertcat(inputs[0], extra), *inputs[1:]]
    return ca.Function("lifted", widened, [cost, stack_column(rows + definitions)]), first / sizes[:, None]


def _find_large_terms(operations: list[Instruction]) -> list[int]:
    """The indices of the operations whose results should each be replaced by a new unknown.

    Those are the results that feed a nonlinear operation, and either depend on more than `_MOST_IN_A_PRODUCT`
    unknowns or have an expression tree of more than `_MOST_NODES` nodes.
    """
    chosen: set[int] = set()
    depends: list[frozenset[Any]] = []
    nodes: dict[int, int] = {}
    for place, (code, operands) in enumerate(operations):
        unknowns: frozenset[Any] = frozenset()
        if code == ca.OP_INPUT and operands[0] == 0:
            unknowns = frozenset([operands])
        elif code not in (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT):
            varying = [each for each in operands if depends[each]]
            scaled = len(varying) == 1 and (
                code == ca.OP_MUL or (code == ca.OP_DIV and varying[0] == operands[0])
            )
            if code not in _LINEAR and not scaled:
                for each in varying:
                    if len(depends[each]) > _MOST_IN_A_PRODUCT or nodes.get(each, 1) > _MOST_NODES:
                        chosen.add(each)
                        depends[each], nodes[each] = frozenset([each]), 1
            nodes[place] = 1 + sum(nodes.get(each, 1) for each in varying)
            unknowns = frozenset().union(*(depends[each] for each in operands))
        depends.append(unknowns)
    return sorted(chosen)
