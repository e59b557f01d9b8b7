"""The share never infected if every measure is lifted, as explicit equations.

It is the smallest solution s of s_i = x_i exp(−Σ_j K_ij (x_j + y_j − s_j)). Newton's method from s = 0 rises
to it and, at worst, halves the error at each step, so a fixed number of steps has a known accuracy.
"""

from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

Index = tuple[str, ...]

NEWTON_STEPS = 20


def add_never_infected(m: pyo.ConcreteModel, spread: Mapping[Index, Mapping[Index, Any]]) -> None:
    """Declare `m.never_infected`, indexed like `m.susceptible`. `spread[i][j]` is K_ij."""
    types, size = list(spread), len(spread)
    rate = [[spread[i][j] for j in types] for i in types]
    steps, rows = range(NEWTON_STEPS), range(size)
    # Variables, because Pyomo would expand nested Expressions afresh at each use.
    m._estimate = pyo.Var(m.t, steps, rows)
    m._image = pyo.Var(m.t, steps, rows)
    m._factor = pyo.Var(m.t, steps, rows, range(size + 1))

    def previous(t: float, step: int, row: int) -> Any:
        return m._estimate[t, step - 1, row] if step else 0

    def image(m: Any, t: float, step: int, row: int) -> Any:
        exposure = sum(
            rate[row][k] * (m.susceptible[t, *j] + m.infected[t, *j] - previous(t, step, k))
            for k, j in enumerate(types)
        )
        return m._image[t, step, row] == m.susceptible[t, *types[row]] * pyo.exp(-exposure)

    def factor(m: Any, t: float, step: int, row: int, column: int) -> Any:
        """LU factors of Newton's system, its right side last. An M-matrix needs no pivoting."""
        if column < size:
            entry = float(row == column) - m._image[t, step, row] * rate[row][column]
        else:
            entry = m._image[t, step, row] * (1 - sum(rate[row][k] * previous(t, step, k) for k in rows))
        entry -= sum(
            m._factor[t, step, row, k] * m._factor[t, step, k, column] for k in range(min(row, column))
        )
        return m._factor[t, step, row, column] == (
            entry / m._factor[t, step, column, column] if row > column else entry
        )

    def estimate(m: Any, t: float, step: int, row: int) -> Any:
        known = sum(m._factor[t, step, row, k] * m._estimate[t, step, k] for k in range(row + 1, size))
        return (
            m._estimate[t, step, row]
            == (m._factor[t, step, row, size] - known) / m._factor[t, step, row, row]
        )

    m._image_definition = pyo.Constraint(m._image.index_set(), rule=image)
    m._factor_definition = pyo.Constraint(m._factor.index_set(), rule=factor)
    m._estimate_definition = pyo.Constraint(m._estimate.index_set(), rule=estimate)
    m.never_infected = pyo.Expression(
        m.susceptible.index_set(),
        rule=lambda m, t, *i: m._estimate[t, steps[-1], types.index(i)],
        doc="never infected, if measures were lifted",
    )
