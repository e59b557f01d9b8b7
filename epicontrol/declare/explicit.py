"""Solve a model's equations for their unknowns, where they are linear in them."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca

from epicontrol.declare.system import SX, stack_column
from epicontrol.errors import InputError


@dataclass(frozen=True)
class Equation:
    """`left == right` in CasADi expressions, with the name of the constraint that it came from."""

    name: str
    left: SX
    right: SX


def format_symbol_names(symbols: list[SX]) -> str:
    """The names of the first three symbols, and a count of the rest, for a message."""
    names = [symbol.name() for symbol in symbols]
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def solve_explicitly(equations: list[Equation], unknowns: list[SX]) -> tuple[dict[int, SX], list[Equation]]:
    """Solve the equations for as many of the unknowns as they determine.

    Returns each such unknown's expression, by its position, and the equations that are left over. No
    expression holds an unknown that was solved for.
    """
    if not equations or not unknowns:
        return {}, equations
    vector = stack_column(unknowns)
    lefts, rights = (
        stack_column([each.left for each in equations]),
        stack_column([each.right for each in equations]),
    )
    in_left, in_right = _find_unknowns_used(lefts, vector), _find_unknowns_used(rights, vector)
    open_unknowns = [left | right for left, right in zip(in_left, in_right, strict=True)]
    users: dict[int, list[int]] = {}
    for row, columns in enumerate(open_unknowns):
        for unknown in columns:
            users.setdefault(unknown, []).append(row)

    values: dict[int, SX] = {}
    used: set[int] = set()
    ready = deque(row for row, columns in enumerate(open_unknowns) if len(columns) == 1)

    def record_solved(rows: list[int], solutions: dict[int, SX]) -> None:
        used.update(rows)
        values.update(solutions)
        for unknown in solutions:
            for other in users[unknown]:
                open_unknowns[other].discard(unknown)
                if len(open_unknowns[other]) == 1:
                    ready.append(other)

    while ready or (rows := _find_coupled_equations(open_unknowns, len(unknowns))):
        if ready:
            rows = [ready.popleft()]
        positions = sorted(set().union(*(open_unknowns[row] for row in rows)))
        equation = equations[rows[0]]
        if len(positions) == 1 and positions[0] not in in_right[rows[0]] and equation.left.is_symbolic():
            record_solved(rows, {positions[0]: equation.right})
        elif positions:
            solutions = _solve_linear_equations(
                [equations[row] for row in rows], stack_column([unknowns[each] for each in positions])
            )
            record_solved(rows, dict(zip(positions, ca.vertsplit(solutions), strict=True)))

    solved, definitions = (
        stack_column([unknowns[each] for each in values]),
        stack_column(list(values.values())),
    )
    if values:
        # The solutions are substituted in one pass, in the order of solving, because repeated substitution
        # would copy a long chain many times over.
        (definitions,), _ = ca.substitute_inplace([solved], [definitions], [], False)
    left_over = [equation for row, equation in enumerate(equations) if row not in used]
    return dict(zip(values, ca.vertsplit(definitions), strict=False)), left_over


def _find_unknowns_used(expressions: SX, unknowns: SX) -> list[set[int]]:
    """For each expression, the positions of the unknowns that it depends on."""
    unknowns_by_row: list[set[int]] = [set() for _ in range(expressions.numel())]
    for row, unknown in zip(*ca.jacobian_sparsity(expressions, unknowns).get_triplet(), strict=True):
        unknowns_by_row[row].add(unknown)
    return unknowns_by_row


def _find_coupled_equations(open_unknowns: list[set[int]], unknown_count: int) -> list[int]:
    """The rows of the smallest set of equations that must be solved together; empty if there is none.

    Such a set holds exactly as many unsolved unknowns as it has equations.
    """
    cells = [(row, unknown) for row, unknowns in enumerate(open_unknowns) for unknown in unknowns]
    if not cells:
        return []
    pattern = ca.Sparsity.triplet(len(open_unknowns), unknown_count, *map(list, zip(*cells, strict=True)))
    _, order, _, starts, *_ = pattern.btf()
    blocks = ([row for row in order[first:last] if open_unknowns[row]] for first, last in pairwise(starts))
    square = (rows for rows in blocks if len(set().union(*(open_unknowns[row] for row in rows))) == len(rows))
    return min(filter(None, square), key=len, default=[])


def _solve_linear_equations(equations: list[Equation], unknowns: SX) -> SX:
    """Solve equations that are linear in these unknowns. Raise `InputError` if they are not linear."""
    residuals = stack_column([each.left - each.right for each in equations])
    slopes = ca.jacobian(residuals, unknowns)
    if ca.depends_on(slopes, unknowns):
        name = unknowns[0].name()
        raise InputError(f"{equations[0].name}: it gives {name} only implicitly. Rewrite it as {name} == ...")
    rest = ca.substitute(residuals, unknowns, ca.SX.zeros(unknowns.numel()))
    return -rest / slopes if len(equations) == 1 else ca.solve(slopes, -rest)
