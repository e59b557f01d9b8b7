"""Write a collocation problem out in full as a Pyomo model, for any solver that Pyomo knows.

The CasADi functions are translated into Pyomo expressions, one operation at a time.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo

from epicontrol.declare.pyomo_internals import name_discretisation_equations
from epicontrol.declare.system import Array
from epicontrol.evaluate.instructions import list_instructions
from epicontrol.transcription.collocation import Collocation
from epicontrol.transcription.program import UNUSED

_FUNCTIONS = ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
_FUNCTIONS += ["asin", "acos", "atan", "asinh", "acosh", "atanh", "floor", "ceil"]


def _take_value_if(condition: Any, value: Any) -> Any:
    """Return `value` if `condition` holds and zero if not. A symbolic condition gives an `Expr_if`."""
    if isinstance(condition, bool | float):
        return value if condition else 0.0
    return pyo.Expr_if(condition, value, 0.0)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _FUNCTIONS},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
    ca.OP_IF_ELSE_ZERO: _take_value_if,
    ca.OP_NOT: lambda a: _take_value_if(a, 1.0) <= 0.5,
    ca.OP_AND: lambda a, b: _take_value_if(a, _take_value_if(b, 1.0)) >= 0.5,
}


class PyomoModel:
    """A collocation problem written out as the Pyomo model `model`, with a way to read back its answer."""

    def __init__(self, problem: Collocation) -> None:
        self.model = model = problem.scheme.build_state_model(len(problem.states))
        program, arguments = (
            problem.program,
            {name: each.tolist() for name, each in problem.arguments.items()},
        )
        model.others = pyo.Var(range(problem.states.size, program.size))
        states = [model.y[row, time] for time in model.t for row in range(len(problem.states))]
        self._unknowns = [*states, *model.others.values()]
        self._bounds = problem.arguments["lbx"], problem.arguments["ubx"]
        for entry, value, low, high in zip(
            self._unknowns, arguments["x0"], arguments["lbx"], arguments["ubx"], strict=True
        ):
            entry.set_value(low if low == high else value, skip_validation=True)
            entry.bounds, entry.fixed = (_convert_bound(low), _convert_bound(high)), low == high

        terms, costs = self._translate_constraints_and_costs(problem)
        equations = model.component(name_discretisation_equations(model.dy))
        by_time = sorted(equations, key=lambda key: key[::-1])
        self._rows: list[Any] = [equations[key] for key in by_time]
        for equation, term in zip(self._rows, terms, strict=False):
            equation.set_value(equation.expr.args[1] + term == 0)
        self._rows += [None] * problem.joints.size
        first, model.rows = len(self._rows), pyo.ConstraintList()
        for term, low, high in zip(
            terms[first:], arguments["lbg"][first:], arguments["ubg"][first:], strict=True
        ):
            relation = (term, low) if low == high else (_convert_bound(low), term, high)
            self._rows.append(None if pyo.is_fixed(term) else model.rows.add(relation))
        model.objective = pyo.Objective(expr=pyo.quicksum(costs))

    def _translate_constraints_and_costs(self, problem: Collocation) -> tuple[list[Any], list[Any]]:
        """Translate the program into two lists of Pyomo expressions: the constraints' bodies, and the costs.

        The linear terms of the discretisation equations are left out, as `pyomo.dae` has already written
        them.
        """
        program, theta = problem.program, problem.program.theta.tolist()
        unknowns = [entry.value if entry.fixed else entry for entry in self._unknowns]
        terms: list[Any] = [0.0] * program.height
        costs = []
        for part in program.parts:
            tape = _PyomoTranslator(part.function)
            tables = (each.T.tolist() for each in (part.columns, part.rows, part.data))
            for columns, rows, data in zip(*tables, strict=True):
                (cost,), values = tape.translate_outputs([[unknowns[each] for each in columns], data, theta])
                costs.append(cost)
                for row, value in zip(rows, values, strict=True):
                    if row != UNUSED:
                        terms[row] = value
        linear = program.linear
        ours = linear.row >= problem.differences.size + problem.joints.size
        entries = (each[ours].tolist() for each in (linear.row, linear.col, linear.data))
        for row, place, weight in zip(*entries, strict=True):
            terms[row] = terms[row] + weight * unknowns[place]
        return terms, costs

    def read_answer(self, duals: Any) -> tuple[Array, Array, float]:
        """Read the unknowns, the multipliers and the objective from the solved Pyomo model.

        A Pyomo dual is the objective's slope in a right-hand side, so a multiplier is its negative.
        """
        # The unknowns are clipped because solvers relax every bound a little, which can change a tiny
        # objective by more than the check allows.
        unknowns = np.clip([entry.value for entry in self._unknowns], *self._bounds)
        for entry, value in zip(self._unknowns, unknowns.tolist(), strict=True):
            entry.set_value(value, skip_validation=True)
        multipliers = [0.0 if row is None else -duals.get(row, 0.0) for row in self._rows]
        return (
            unknowns,
            np.array(multipliers) if len(duals) else np.full(len(multipliers), np.nan),
            pyo.value(self.model.objective),
        )


def _convert_bound(bound: float) -> float | None:
    """The bound as Pyomo takes it, with None for an infinite one."""
    return bound if np.isfinite(bound) else None


class _PyomoTranslator:
    """Translates a CasADi function into Pyomo expressions, by replaying its operations one at a time."""

    def __init__(self, function: Any) -> None:
        self._sizes = [function.numel_out(place) for place in range(function.n_out())]
        self._steps = list_instructions(function)

    def translate_outputs(self, inputs: Sequence[Sequence[Any]]) -> list[list[Any]]:
        """The function's outputs as Pyomo expressions, for inputs that are Pyomo variables or numbers."""
        outputs: list[list[Any]] = [[0.0] * size for size in self._sizes]
        values: list[Any] = []
        for code, operands in self._steps:
            if (operation := _OPERATIONS.get(code)) is not None:
                value = operation(*[values[each] for each in operands])
            elif code == ca.OP_CONST:
                value = operands
            elif code == ca.OP_INPUT:
                value = inputs[operands[0]][operands[1]]
            elif code == ca.OP_OUTPUT:
                value = outputs[operands[1]][operands[2]] = values[operands[0]]
            else:
                raise NotImplementedError(f"CasADi operation {code} has no counterpart in Pyomo")
            values.append(value)
        return outputs
