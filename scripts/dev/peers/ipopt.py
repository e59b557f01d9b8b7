"""Run the Ipopt inside CasADi, with the options that all peers share."""

from typing import Any

import casadi as ca
import numpy as np

from peers.policy import Array

# The options for MUMPS are those that epicontrol found best for long banded problems.
MUMPS_OPTIONS = {"mumps_permuting_scaling": 0, "mumps_pivot_order": 0}
COMMON_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 1000, **MUMPS_OPTIONS}


def minimise(problem: Any, options: dict[str, Any], **start_and_bounds: Any) -> tuple[Array, float, int]:
    """Return the unknowns, the objective and the number of iterations, or raise if Ipopt fails."""
    solver = ca.nlpsol("solver", "ipopt", problem, {"print_time": False, "ipopt": COMMON_OPTIONS | options})
    solution = solver(**start_and_bounds)
    stats = solver.stats()
    if stats["return_status"] != "Solve_Succeeded":
        raise RuntimeError(f"Ipopt stopped with {stats['return_status']}")
    return np.array(solution["x"]).ravel(), float(solution["f"]), stats["iter_count"]
