"""Read a scalar CasADi function as a list of instructions, and find which states depend on which."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Instruction = tuple[int, Any]
"""An operation and its operands: the places of earlier instructions, except that a constant has its value,
an input has (argument, entry), and an output has (place, result, entry)."""

MOVES = (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT)
_FEWEST_PRINTED = 200


class InstructionArrays(NamedTuple):
    """A CasADi function's instructions as arrays, with one entry for each instruction.

    `left` and `right` are the positions of the instructions that give its first and last operands.
    """

    codes: NDArray[np.intp]
    left: NDArray[np.intp]
    right: NDArray[np.intp]
    binary: NDArray[np.bool_]
    moves: dict[int, Any]
    """By place: a constant's value, an input's (argument, entry), and an output's (result, entry)."""


def read_instruction_arrays(function: Any) -> InstructionArrays:
    """Read a scalar CasADi function's instructions as arrays, and link each operand to its instruction."""
    codes, counts, slots = _parse_printed_algorithm(function)
    moves: dict[int, Any] = {}
    for place in np.flatnonzero(counts < 0).tolist():
        code = codes[place] = function.instruction_id(place)
        outputs, inputs = function.instruction_output(place), function.instruction_input(place)
        if code == ca.OP_CONST:
            moves[place] = function.instruction_constant(place)
        elif code in MOVES:
            moves[place] = tuple(inputs if code == ca.OP_INPUT else outputs)
        inputs = [] if code in MOVES[:2] else inputs
        counts[place] = len(inputs)
        slots[:, place] = -1 if code == ca.OP_OUTPUT else outputs[0], *(inputs[:1] + inputs[-1:] or (0, 0))
    # CasADi reuses its work slots, so an operand comes from the latest earlier instruction that filled its
    # slot.
    keys = slots * len(codes) + np.arange(len(codes))
    order = np.argsort(keys[0])
    left, right = order[np.searchsorted(keys[0, order], keys[1:]) - 1]
    return InstructionArrays(codes, left, right, counts == 2, moves)


def _parse_printed_algorithm(function: Any) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Read a CasADi function's instructions by parsing its printed algorithm.

    Returns each instruction's code, its number of operands, and the work slots of its result and of its first
    and last operands. The number of operands is -1 for an instruction that could not be read.

    Parsing is several times faster than asking CasADi about each instruction. Lines that differ only in their
    slot numbers are grouped, and CasADi is asked about one line of each group. If its answer differs from
    what was parsed, the whole group is left unread.
    """
    count = function.n_instructions()
    codes, counts, slots = np.zeros(count, np.intp), np.full(count, -1), np.zeros((3, count), np.intp)
    if count <= _FEWEST_PRINTED:
        return codes, counts, slots
    lines, first, numbers = _strip_slot_numbers(function.str(True).partition("Algorithm:\n")[2].encode())
    if len(lines) != count:
        return codes, counts, slots
    numbering = {line: form for form, line in enumerate(dict.fromkeys(lines))}
    forms = np.fromiter(map(numbering.__getitem__, lines), np.intp, count)
    for line, form in numbering.items():
        # CasADi prints two different operations as "pow", so the text does not show which is meant. Such
        # lines keep an operand count of -1, which marks them as unread.
        if (operands := line.count(b"@") - 1) in (1, 2) and b"pow(" not in line:
            places = np.flatnonzero(forms == form)
            line_slots, example = numbers[first[places] + np.array([[0], [1], [operands]])], int(places[0])
            told = [*function.instruction_output(example), *function.instruction_input(example)]
            if line_slots[: operands + 1, 0].tolist() == told:
                codes[places], counts[places], slots[:, places] = (
                    function.instruction_id(example),
                    operands,
                    line_slots,
                )
    return codes, counts, slots


def _strip_slot_numbers(text: bytes) -> tuple[list[bytes], NDArray[np.intp], NDArray[np.intp]]:
    """Take the slot numbers, such as the 12 of @12, out of CasADi's printed algorithm.

    Returns the lines without them, the position of each line's first number among them all, and the numbers.
    """
    characters = np.frombuffer(text + b";", np.uint8)
    positions: Any = np.flatnonzero(characters == ord("@"))
    kept = np.ones(len(characters), bool)
    first = np.searchsorted(positions, np.append(0, np.flatnonzero(characters == ord("\n"))))
    numbers, in_number = np.zeros(len(positions), np.intp), np.ones(len(positions), bool)
    while in_number.any():
        positions += in_number
        digits = characters[positions] - np.uint8(ord("0"))
        in_number &= digits < 10
        numbers, kept[positions[in_number]] = np.where(in_number, 10 * numbers + digits, numbers), False
    return characters[kept][:-1].tobytes().splitlines(), first, numbers


def list_instructions(function: Any) -> list[Instruction]:
    """List a scalar CasADi function's instructions in order, each as an operation and its operands."""
    codes, left, right, binary, moves = read_instruction_arrays(function)
    rows = zip(codes.tolist(), left.tolist(), right.tolist(), binary.tolist(), strict=True)
    steps: list[Instruction] = [(code, (one, other) if two else (one,)) for code, one, other, two in rows]
    for place, details in moves.items():
        code, operands = steps[place]
        steps[place] = code, operands + details if code == ca.OP_OUTPUT else details
    return steps


def rebuild_expressions(
    steps: list[Instruction],
    inputs: list[Any],
    change: Callable[[int, Any], Any] = lambda _, value: value,
    wanted: Sequence[bool] | None = None,
) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    """Rebuild CasADi expressions from a list of instructions, passing each result through `change`.

    Returns each instruction's expression, which is None if it is not `wanted`, and the outputs by result and
    entry.
    """
    values: list[Any] = []
    outputs = {}
    for place, (code, operands) in enumerate(steps):
        if wanted is not None and not wanted[place]:
            value = None
        elif code == ca.OP_CONST:
            value = ca.SX(operands)
        elif code == ca.OP_INPUT:
            value = inputs[operands[0]][operands[1]]
        elif code == ca.OP_OUTPUT:
            value = outputs[operands[1:]] = values[operands[0]]
        else:
            operation = ca.SX.binary if len(operands) == 2 else ca.SX.unary
            value = operation(code, *(values[at] for at in operands))
        values.append(change(place, value))
    return values, outputs


def find_needed_states(states: Any, rates: Any, outputs: Any) -> list[int]:
    """Find the states that the outputs depend on, directly or through the rates of other states.

    Following the operations backwards takes a linear time, which the Jacobian's sparsity does not.
    """
    steps = list_instructions(
        ca.Function("uses", [states], [ca.densify(rates), outputs], {"allow_free": True})
    )
    ends = [operands for code, operands in steps if code == ca.OP_OUTPUT]
    rate_of = {state: place for place, result, state in ends if result == 0}
    reached = {place for place, result, _ in ends if result == 1}
    waiting, needed = list(reached), set()
    while waiting:
        code, operands = steps[waiting.pop()]
        if code == ca.OP_INPUT:
            needed.add(operands[1])
            operands = [rate_of[operands[1]]]
        if code != ca.OP_CONST:
            waiting += [place for place in operands if place not in reached]
            reached.update(operands)
    return sorted(needed)
