"""The discretised problem written out in full as a Pyomo model, for any solver that Pyomo knows."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from epicontrol.declare.system import Array
from epicontrol.transcription.collocation import Collocation
from epicontrol.transcription.program import UNUSED
from epicontrol.transcription.tape import Tape


class PyomoModel:
    def __init__(self, problem: Collocation) -> None:
        self.model = model = problem.scheme.model(len(problem.states))
        program, given = problem.program, {name: each.tolist() for name, each in problem.arguments.items()}
        model.others = pyo.Var(range(problem.states.size, program.size))
        states = [model.y[row, time] for time in model.t for row in range(len(problem.states))]
        self._unknowns = [*states, *model.others.values()]
        self._bounds = problem.arguments["lbx"], problem.arguments["ubx"]
        for entry, value, low, high in zip(
            self._unknowns, given["x0"], given["lbx"], given["ubx"], strict=True
        ):
            entry.set_value(low if low == high else value, skip_validation=True)
            entry.bounds, entry.fixed = (_finite(low), _finite(high)), low == high

        terms, costs = self._terms(problem)
        by_time = sorted(model.dy_disc_eq, key=lambda key: key[::-1])
        self._rows: list[Any] = [model.dy_disc_eq[key] for key in by_time]
        for equation, term in zip(self._rows, terms, strict=False):
            equation.set_value(equation.expr.args[1] + term == 0)
        self._rows += [None] * problem.joints.size
        first, model.rows = len(self._rows), pyo.ConstraintList()
        for term, low, high in zip(terms[first:], given["lbg"][first:], given["ubg"][first:], strict=True):
            relation = (term, low) if low == high else (_finite(low), term, high)
            self._rows.append(None if pyo.is_fixed(term) else model.rows.add(relation))
        model.objective = pyo.Objective(expr=pyo.quicksum(costs))

    def _terms(self, problem: Collocation) -> tuple[list[Any], list[Any]]:
        """What each row holds beyond `pyomo.dae`'s own terms, and the terms of the objective."""
        program, theta = problem.program, problem.program.theta.tolist()
        unknowns = [entry.value if entry.fixed else entry for entry in self._unknowns]
        terms: list[Any] = [0.0] * program.height
        costs = []
        for part in program.parts:
            tape = Tape(part.function)
            tables = (each.T.tolist() for each in (part.columns, part.rows, part.data))
            for columns, rows, data in zip(*tables, strict=True):
                (cost,), values = tape.expressions([[unknowns[each] for each in columns], data, theta])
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

    def answer(self, duals: Any) -> tuple[Array, Array, float]:
        """The unknowns, multipliers and objective. A dual is the objective's slope in a right-hand side."""
        # Solvers relax every bound a little, which can earn more than a tiny objective's tolerance.
        unknowns = np.clip([entry.value for entry in self._unknowns], *self._bounds)
        for entry, value in zip(self._unknowns, unknowns.tolist(), strict=True):
            entry.set_value(value, skip_validation=True)
        multipliers = [0.0 if row is None else -duals.get(row, 0.0) for row in self._rows]
        return (
            unknowns,
            np.array(multipliers) if len(duals) else np.full(len(multipliers), np.nan),
            pyo.value(self.model.objective),
        )


def _finite(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None
