"""Solve a model's equations for their unknowns, where each gives one unknown explicitly."""

from collections import deque
from dataclasses import dataclass

import casadi as ca

from epicontrol.declare.system import SX, column
from epicontrol.errors import InputError


@dataclass(frozen=True)
class Equation:
    name: str
    left: SX
    right: SX


def solve_explicitly(equations: list[Equation], unknowns: list[SX]) -> tuple[dict[int, SX], list[Equation]]:
    """The value of each unknown that the equations determine, by position, and the equations left over.

    The values hold no determined unknown.
    """
    if not equations or not unknowns:
        return {}, equations
    vector = column(unknowns)
    lefts, rights = column([each.left for each in equations]), column([each.right for each in equations])
    in_left, in_right = _incidence(lefts, vector), _incidence(rights, vector)
    open_unknowns = [left | right for left, right in zip(in_left, in_right, strict=True)]
    users: dict[int, list[int]] = {}
    for row, columns in enumerate(open_unknowns):
        for unknown in columns:
            users.setdefault(unknown, []).append(row)

    values: dict[int, SX] = {}
    used = set()
    ready = deque(row for row, columns in enumerate(open_unknowns) if len(columns) == 1)
    while ready:
        row = ready.popleft()
        if len(open_unknowns[row]) != 1:
            continue
        (unknown,) = open_unknowns[row]
        equation = equations[row]
        if unknown not in in_right[row] and equation.left.is_symbolic():
            values[unknown] = equation.right
        else:
            values[unknown] = _isolate(equation, unknowns[unknown])
        used.add(row)
        for other in users[unknown]:
            open_unknowns[other].discard(unknown)
            if len(open_unknowns[other]) == 1:
                ready.append(other)

    solved, definitions = column([unknowns[each] for each in values]), column(list(values.values()))
    if values:
        # One pass, in the order of solving: repeated substitution would copy a long chain many times over.
        (definitions,), _ = ca.substitute_inplace([solved], [definitions], [], False)
    left_over = [equation for row, equation in enumerate(equations) if row not in used]
    return dict(zip(values, ca.vertsplit(definitions), strict=False)), left_over


def _incidence(expressions: SX, unknowns: SX) -> list[set[int]]:
    found: list[set[int]] = [set() for _ in range(expressions.numel())]
    for row, unknown in zip(*ca.jacobian_sparsity(expressions, unknowns).get_triplet(), strict=True):
        found[row].add(unknown)
    return found


def _isolate(equation: Equation, unknown: SX) -> SX:
    residual = equation.left - equation.right
    slope = ca.jacobian(residual, unknown)
    if ca.depends_on(slope, unknown):
        raise InputError(
            f"{equation.name}: it gives {unknown.name()} only implicitly. "
            f"Rewrite it as {unknown.name()} == ..."
        )
    return -ca.substitute(residual, unknown, ca.SX(0)) / slope
