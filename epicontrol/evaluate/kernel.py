"""A quicker interpreter for long scalar functions, used where there is a C compiler.

CasADi dispatches on every instruction. Sorted into runs of one operation, the same instructions give the
same numbers several times sooner. The interpreter knows no model, so it compiles in a moment, where
generated code for one step of a large model takes longer than the solve.
"""

import ctypes
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol.evaluate.instructions import instructions

_FORMULAS = {
    ca.OP_ADD: "x+y",
    ca.OP_SUB: "x-y",
    ca.OP_MUL: "x*y",
    ca.OP_DIV: "x/y",
    ca.OP_NEG: "-x",
    ca.OP_SQ: "x*x",
    ca.OP_TWICE: "2*x",
    ca.OP_INV: "1/x",
    ca.OP_LT: "x<y",
    ca.OP_LE: "x<=y",
    ca.OP_NOT: "!x",
    ca.OP_IF_ELSE_ZERO: "x?y:0",
    ca.OP_POW: "pow(x,y)",
    ca.OP_CONSTPOW: "pow(x,y)",
    ca.OP_FMAX: "fmax(x,y)",
    ca.OP_FMIN: "fmin(x,y)",
    **{
        getattr(ca, f"OP_{name.upper()}"): f"{name}(x)"
        for name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh", "tanh", "fabs")
    },
}
_LANES = 8
_MOVES = (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT)


class _Compilation(threading.Thread):
    library: Any = None

    def run(self) -> None:
        self.library = _compile()


@cache
def compilation() -> _Compilation:
    """It begins at the first call, on another core. Nothing need wait for it, as the numbers are the same."""
    thread = _Compilation()
    thread.start()
    return thread


def _compile() -> Any:
    """The compiled interpreter, or None if it cannot be had."""
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    operations = " ".join(f"EACH({code},{formula})" for code, formula in _FORMULAS.items())
    source = Path(__file__).with_name("kernel.c")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            built = Path(folder) / "kernel.so"
            flags = ["-O1", "-ftree-vectorize", "-ffp-contract=off", "-shared", "-fPIC"]
            flags += [f"-DLANES={_LANES}", f"-DOPERATIONS={operations}"]
            command = [compiler, *flags, str(source), "-o", str(built), "-lm"]
            silent = subprocess.DEVNULL
            subprocess.run(command, check=True, stdin=silent, stdout=silent, stderr=silent, timeout=20)
            return ctypes.CDLL(str(built))
    except (OSError, subprocess.SubprocessError):
        return None


def compiled(
    function: Any, inputs: Sequence[NDArray[Any]], outputs: Sequence[NDArray[Any]], carry: bool
) -> Callable[[], None] | None:
    """What evaluates `function` over the columns of these tables; None if the interpreter cannot."""
    sizes = [len(table) for table in (*inputs, *outputs)]
    library = compilation().library
    if library is None or sizes[len(inputs) :] != [function.nnz_out(i) for i in range(len(outputs))]:
        return None
    steps = instructions(function)
    if not {code for code, _ in steps} <= {*_FORMULAS, *_MOVES}:
        return None
    firsts = np.cumsum([0, *sizes]).tolist()
    given = firsts[len(inputs)]
    slots, depths = np.zeros(len(steps), dtype=np.intc), [0] * len(steps)
    results = np.zeros(firsts[-1] - given, dtype=np.intc)
    constants: list[float] = []
    operations = []
    for place, (code, operands) in enumerate(steps):
        if code == ca.OP_CONST:
            slots[place] = given + len(constants)
            constants.append(operands)
        elif code == ca.OP_INPUT:
            slots[place] = firsts[operands[0]] + operands[1]
        elif code == ca.OP_OUTPUT:
            results[firsts[len(inputs) + operands[1]] - given + operands[2]] = operands[0]
        else:
            depths[place] = 1 + max(depths[operands[0]], depths[operands[-1]])
            operations.append((depths[place], code, place, operands[0], operands[-1]))
    _, codes, places, left, right = np.array(sorted(operations), dtype=np.intc).reshape(-1, 5).T
    lanes = 1 if carry else _LANES
    work = np.concatenate([np.zeros(given), constants, np.zeros(len(places))]).repeat(lanes)
    slots[places] = given + len(constants) + np.arange(len(places))
    ends = np.flatnonzero(np.diff(codes, append=-1)) + 1
    tables = [np.array([table.ctypes.data for table in each], dtype=np.uintp) for each in (inputs, outputs)]
    program = (codes[ends - 1], ends, slots[left], slots[right], slots[results])
    return partial(
        library.in_turn if carry else library.side_by_side,
        *(outputs[0].shape[1], len(inputs), len(outputs)),
        _pointer(np.array(sizes, dtype=np.intc)),
        *map(_pointer, tables),
        len(ends),
        *(_pointer(np.ascontiguousarray(each, dtype=np.intc)) for each in program),
        *map(_pointer, (work, work[(given + len(constants)) * lanes :])),
    )


def _pointer(array: NDArray[Any]) -> Any:
    """It keeps the array alive."""
    return array.ctypes.data_as(ctypes.c_void_p)
