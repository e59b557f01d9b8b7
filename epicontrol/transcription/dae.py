"""Discretise time with `pyomo.dae`, and read the equations that it writes.

The time set counts mesh intervals. So no time is rounded, and the mesh may be uneven.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins import colloc, finitedifference  # noqa: F401  (Importing registers the schemes.)
from pyomo.repn import generate_standard_repn
from scipy.sparse import coo_array

from epicontrol.declare.pyomo_internals import name_continuity_equations, name_discretisation_equations
from epicontrol.declare.system import Array

FORWARD = "forward"


@dataclass(frozen=True)
class DiscretisationScheme:
    """A `pyomo.dae` discretisation: its `name`, the `points` in each interval, and the number of `intervals`.

    `name` is "radau", "legendre" or "forward".
    """

    name: str
    points: int
    intervals: int

    def build_state_model(self, state_count: int) -> Any:
        """A discretised Pyomo model with states `y` and derivatives `dy`, but no dynamics yet."""
        model = pyo.ConcreteModel()
        model.t = ContinuousSet(initialize=range(self.intervals + 1))
        model.y = pyo.Var(range(state_count), model.t)
        model.dy = DerivativeVar(model.y, wrt=model.t)
        self.apply_to(model)
        return model

    def apply_to(self, model: Any) -> None:
        """Discretise a Pyomo model in place with this scheme."""
        if self.name == FORWARD:
            transformation, options = "dae.finite_difference", {"scheme": "FORWARD"}
        else:
            transformation, options = "dae.collocation", {"scheme": f"LAGRANGE-{self.name.upper()}"}
        points = {} if self.name == FORWARD else {"ncp": self.points}
        pyo.TransformationFactory(transformation).apply_to(model, nfe=self.intervals, **options, **points)


def compute_quadrature_weights(nodes: Array) -> Array:
    """The weights that integrate over an interval of length 1 from the values at these nodes.

    Pyomo's own `Integral` uses the trapezoid rule under every scheme, which is less accurate.
    """
    moments = 1 / np.arange(1, len(nodes) + 1)
    return np.linalg.solve(np.vander(nodes, increasing=True).T, moments).astype(float)


class DifferenceMatrices:
    """A scheme's linear equations for one state, as sparse matrices with a column for each time point.

    `derivative` gives the state's derivative at `points`, and `continuity` joins the intervals. Every state
    has the same equations.
    """

    def __init__(self, scheme: DiscretisationScheme) -> None:
        model = scheme.build_state_model(1)
        self._place = {id(entry): place for place, entry in enumerate(model.y[0, time] for time in model.t)}
        equations = model.component(name_discretisation_equations(model.dy))
        keys = sorted(equations)
        self.count = len(self._place)
        self.points = np.array([self._place[id(model.y[key])] for key in keys])
        """The indices of the time points at which the scheme gives the derivative."""
        self.derivative = self._extract_coefficients([equations[key].expr.args[1] for key in keys])
        joints = model.component(name_continuity_equations(model.y, model.t)) or {}
        self.continuity = self._extract_coefficients([joints[key].body for key in sorted(joints)])
        self.nodes: Array = np.zeros(1)
        """Where the points lie in an interval."""
        if scheme.name != FORWARD:
            self.nodes = np.array(model.t.get_discretization_info()["tau_points"][1:], dtype=float)
        self.weights = compute_quadrature_weights(self.nodes)

    def _extract_coefficients(self, expressions: list[Any]) -> Any:
        """The coefficients of linear Pyomo expressions (rows) on the state at each time point (columns)."""
        values, rows, columns = [], [], []
        for row, expression in enumerate(expressions):
            linear = generate_standard_repn(expression, quadratic=False)
            values += linear.linear_coefs
            rows += [row] * len(linear.linear_vars)
            columns += [self._place[id(entry)] for entry in linear.linear_vars]
        places = np.array([rows, columns], dtype=np.intp)
        return coo_array((np.array(values, dtype=float), tuple(places)), (len(expressions), self.count))
