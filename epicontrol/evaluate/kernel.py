"""A quicker interpreter for long scalar functions, built at installation where there is a C compiler.

CasADi dispatches on every instruction. Sorted into runs of one operation, the same instructions give the
same numbers several times sooner. The interpreter knows no model, so it is compiled once, where generated
code for one step of a large model takes longer to compile than to solve.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol.evaluate.instructions import MOVES, read_instruction_arrays


@cache
def _load_library() -> Any:
    """Load the C interpreter for CasADi functions; None if it was not built or does not load."""
    built = find_spec("epicontrol._kernel")
    try:
        return ctypes.CDLL(built.origin) if built and built.origin else None
    except OSError:
        return None


def _read_operation_numbers(library: Any) -> dict[int, int]:
    """The C interpreter's own number for each CasADi operation that it knows, by CasADi's code."""
    names = (ctypes.c_char_p.in_dll(library, "operation_names").value or b"").decode().split()
    return {getattr(ca, f"OP_{name}"): number for number, name in enumerate(names)}


def prepare_kernel_call(
    function: Any, inputs: Sequence[NDArray[Any]], outputs: Sequence[NDArray[Any]], carry: bool
) -> Callable[[int], None] | None:
    """Prepare a call of the C interpreter that fills `outputs` with `function` at each column of `inputs`.

    The call takes the number of columns to evaluate, from the first.

    Returns None if the interpreter is missing or cannot run this function. With `carry`, each column's first
    output is the next column's first input.
    """
    sizes = [len(table) for table in (*inputs, *outputs)]
    library = _load_library()
    if library is None or sizes[len(inputs) :] != [function.nnz_out(i) for i in range(len(outputs))]:
        return None
    (codes, left, right, _, moves), numbers = (
        read_instruction_arrays(function),
        _read_operation_numbers(library),
    )
    if not set(np.unique(codes).tolist()) <= {*numbers, *MOVES}:
        return None
    firsts = np.cumsum([0, *sizes]).tolist()
    input_size = firsts[len(inputs)]
    slots, results = np.zeros(len(codes), dtype=np.intc), np.zeros(firsts[-1] - input_size, dtype=np.intc)
    constants: list[float] = []
    for place, details in moves.items():
        if codes[place] == ca.OP_CONST:
            slots[place] = input_size + len(constants)
            constants.append(details)
        elif codes[place] == ca.OP_INPUT:
            slots[place] = firsts[details[0]] + details[1]
        else:
            results[firsts[len(inputs) + details[0]] - input_size + details[1]] = left[place]
    places, depths = np.flatnonzero(~np.isin(codes, MOVES)), [0] * len(codes)
    for place, one, other in zip(places.tolist(), left[places].tolist(), right[places].tolist(), strict=True):
        depths[place] = 1 + (depths[one] if depths[one] > depths[other] else depths[other])
    codes = np.array([numbers.get(code, -1) for code in range(codes.max(initial=0) + 1)])[codes]
    places = places[np.lexsort((codes[places], np.array(depths, dtype=np.intp)[places]))]
    codes, left, right = codes[places], left[places], right[places]
    lanes = 1 if carry else ctypes.c_int.in_dll(library, "lane_count").value
    work = np.concatenate([np.zeros(input_size), constants, np.zeros(len(places))]).repeat(lanes)
    slots[places] = input_size + len(constants) + np.arange(len(places))
    ends = np.flatnonzero(np.diff(codes, append=-1)) + 1
    tables = [np.array([table.ctypes.data for table in each], dtype=np.uintp) for each in (inputs, outputs)]
    program = (codes[ends - 1], ends, slots[left], slots[right], slots[results])
    evaluate = library.in_turn if carry else library.side_by_side
    arguments = (
        *(len(inputs), len(outputs)),
        _make_pointer(np.array(sizes, dtype=np.intc)),
        *map(_make_pointer, tables),
        len(ends),
        *(_make_pointer(np.ascontiguousarray(each, dtype=np.intc)) for each in program),
        *map(_make_pointer, (work, work[(input_size + len(constants)) * lanes :])),
    )
    return lambda count: evaluate(count, *arguments)


def _make_pointer(array: NDArray[Any]) -> Any:
    """A C pointer to an array's data, which keeps the array alive."""
    return array.ctypes.data_as(ctypes.c_void_p)
