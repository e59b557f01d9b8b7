"""One run of SciPy's L-BFGS-B."""

from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from epicontrol.declare.system import Array
from epicontrol.solvers.common import Request
from epicontrol.transcription.solution import SolverRun
from epicontrol.workers import one_thread

Objective = Callable[[Array], tuple[float, Array]]


def minimised(
    objective: Objective,
    first: Array,
    lower: Array,
    upper: Array,
    options: dict[str, Any],
    history: list[float],
    request: Request,
    units: Array | float = 1.0,
) -> Any:
    """SciPy's result. It works on the unknowns divided by `units`, and adds to `history`."""

    def watch(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        request.progress(f"L-BFGS-B, iteration {len(history)}")

    def finite(unknowns: Array) -> tuple[float, Array]:
        value, gradient = objective(unknowns * units)
        return (
            (value, gradient * units)
            if np.isfinite(value + gradient.sum())
            else (1e30, np.zeros_like(unknowns))
        )

    bounds, options = Bounds(lower / units, upper / units), {"gtol": 1e-9, "maxfun": 10**6, **options}
    with one_thread(), np.errstate(all="ignore"):
        found = minimize(
            finite, first / units, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options
        )
    # Rounding must not move an unknown off its bound.
    found.x = np.select([found.x <= bounds.lb, found.x >= bounds.ub], [lower, upper], found.x * units)
    found.jac = found.jac / units
    return found


def scipy_run(history: list[float], seconds: float) -> SolverRun:
    return SolverRun("lbfgsb", f"SciPy {metadata.version('scipy')}", len(history), seconds, history)
