"""Hand a Pyomo model to the Ipopt inside CasADi, through an NL file.

It stands apart from `ipopt` so that the CasADi peers do not pay Pyomo's memory and import time.
"""

import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from peers.ipopt import minimise


def solve_model(model: pyo.ConcreteModel, options: dict[str, Any]) -> int:
    """Solve in place, from the variables' current values, and return the number of iterations."""
    nlp = ca.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nl"
        with path.open("w", newline="") as file:
            written = NLWriter().write(model, file, export_defined_variables=False, linear_presolve=True)
        nlp.import_nl(str(path))
    problem = {"x": ca.vertcat(*nlp.x), "f": nlp.f, "g": ca.vertcat(*nlp.g)}
    # The reader gives a graph of scalar operations, which evaluates far faster once expanded.
    expanded = ca.Function(
        "nlp", [problem["x"], ca.MX(0, 1)], [problem["f"], problem["g"]], ["x", "p"], ["f", "g"]
    ).expand()
    values, _, iterations = minimise(
        expanded, options, x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub
    )
    for variable, value in zip(written.variables, values, strict=True):
        variable.set_value(float(value), skip_validation=True)
    for variable, expression in written.eliminated_vars:
        variable.set_value(pyo.value(expression), skip_validation=True)
    return iterations
