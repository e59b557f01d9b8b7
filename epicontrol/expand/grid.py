"""Apply `pyomo.dae` to the user's model, and carry to the new points what it would leave behind."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from epicontrol.declare.indexing import Key, TimedComponent, find_time_set, find_timed_components
from epicontrol.declare.known import KnownTimeFunction, is_constraint_deactivated_at, is_fixed_throughout
from epicontrol.declare.pyomo_internals import (
    get_bounds_rule,
    has_derivative,
    is_constant_rule,
    name_continuity_equations,
    name_discretisation_equations,
    set_points_as_element_edges,
    set_rule,
)
from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.simulation import mesh
from epicontrol.transcription.dae import DiscretisationScheme, compute_quadrature_weights

_SHORTEST_INTERVAL = 1e-3
"""Pyomo rounds times to six decimals."""


class DiscretisedTime:
    """Discretises the user's model in place with `pyomo.dae`, and holds its time points.

    `times` are the members of the discretised time set. `intervals` has the mesh interval of each, and
    `weights` its weight in an integral.
    """

    def __init__(self, model: Any, edges: Array, scheme: str, points: int) -> None:
        self.time = time = find_time_set(model)
        self.declared = list(time)
        self.timed = find_timed_components(model, time)
        near = np.abs(edges[:, None] - np.array(self.declared)).min(axis=1) < 1e-6
        self.edges = np.unique([*self.declared, *edges[~near]]).astype(float)
        if np.diff(self.edges).min() < _SHORTEST_INTERVAL and scheme != "forward":
            raise InputError(
                f"an interval of {np.diff(self.edges).min():.2g} is too short for pyomo.dae, which rounds "
                "times to six decimals. Use a smaller unit of time."
            )
        for timed in self.list_components(pyo.Param):
            self._extend_parameter(timed)
        for edge in edges[~near].tolist():
            time.add(edge)
        time.set_changed(True)
        set_points_as_element_edges(time)
        DiscretisationScheme(scheme, points, len(self.edges) - 1).apply_to(model)

        self.times = list(time)
        at, lengths = np.array(self.times, dtype=float), np.diff(self.edges)
        # Find the mesh interval of each time point. A point on an edge is a collocation point of the earlier
        # interval under Radau, hence the small shift. In other schemes it belongs to the later interval.
        self.intervals = mesh.find_intervals(self.edges, at - (1e-7 if scheme == "radau" else 0.0))
        taus = [0.0] if scheme == "forward" else time.get_discretization_info()["tau_points"][1:]
        nodes = np.array(taus, dtype=float)
        weights = np.outer(lengths, compute_quadrature_weights(nodes))
        if scheme == "legendre":
            weights = np.pad(weights, ((0, 0), (1, 0)))
        self.weights = np.pad(weights.ravel(), (1, 0) if scheme == "radau" else (0, 1))
        if scheme != "forward":
            for timed in self.list_components(DerivativeVar):
                self._write_as_integrals(timed, nodes, scheme)
        self.new = sorted(set(self.times) - set(self.declared))
        for timed in self.list_components(pyo.Var, DerivativeVar, pyo.Constraint):
            for key in timed.keys:
                if timed.kind is pyo.Constraint:
                    self._deactivate_at_new_times(timed, key)
                else:
                    self._copy_bounds_to_new_times(timed, key)

    def list_components(self, *kinds: Any) -> list[TimedComponent]:
        """The model's time-indexed components of these Pyomo types."""
        return [each for each in self.timed.values() if each.kind in kinds]

    def list_entries(self, component: Any, key: Key) -> list[Any]:
        """A component's entries at every time point, for this index without time."""
        timed = self.timed[id(component)]
        return [component[timed.make_index(key, time)] for time in self.times]

    def _extend_parameter(self, timed: TimedComponent) -> None:
        """Give a time-indexed Param a rule that has a value at the times that discretising will add."""
        known = {key: KnownTimeFunction(timed, key, self.declared) for key in timed.keys}

        def look_up_value(_: Any, *index: Any) -> float:
            key, time = timed.split_index(index if len(index) > 1 else index[0])
            return known[key](time)

        set_rule(timed.component, look_up_value)

    def _write_as_integrals(self, timed: TimedComponent, nodes: Array, scheme: str) -> None:
        """Restate a derivative's collocation equations as x(t) = x(start) + h Σ a ẋ, with the same solutions.

        Pyomo writes ẋ = Σ a x / h, whose largest coefficients lie on earlier values. MUMPS scales a matrix
        by its largest entries, so its factors drift apart with each interval. A constraint that joins early
        and late times, such as a budget, then makes the matrix look singular to Ipopt 3.13.
        """
        slope = timed.component
        state, block = slope.get_state_var(), slope.parent_block()
        if len(slope.get_continuousset_list()) > 1:
            # This is a second derivative. Pyomo relates it directly to the state, which would let the first
            # derivative jump between intervals. So integrate it to give the first derivative instead.
            state = next(
                each.component
                for each in self.list_components(DerivativeVar)
                if each.component.get_state_var() is state and each is not timed
            )
        equations = [block.component(name_discretisation_equations(slope))] * len(nodes)
        ends = nodes
        if scheme == "legendre":
            name = name_continuity_equations(state, self.time)
            if block.component(name) is None:
                block.add_component(name, pyo.Constraint(slope.index_set()))
            equations.append(block.component(name))
            ends = np.append(nodes, 1.0)
        rows = [(end * compute_quadrature_weights(nodes / end)).tolist() for end in ends]
        for key in timed.keys:
            for first in range(0, len(self.times) - 1, len(ends)):
                start, *later = self.times[first : first + len(ends) + 1]
                length, before = later[-1] - start, state[timed.make_index(key, start)]
                slopes = [slope[timed.make_index(key, time)] for time in later[: len(nodes)]]
                for time, equation, row in zip(later, equations, rows, strict=True):
                    index = timed.make_index(key, time)
                    rise = sum(length * weight * each for weight, each in zip(row, slopes, strict=True))
                    equation[index] = state[index] == before + rise

    def _deactivate_at_new_times(self, timed: TimedComponent, key: Key) -> None:
        """Deactivate a constraint at the new time points that lie between two at which it was deactivated."""
        stored = timed.get_stored_entries(key, self.declared)
        if not all(each.active for each in stored.values()):
            for time, entry in timed.get_stored_entries(key, self.new).items():
                if is_constraint_deactivated_at(stored, time):
                    entry.deactivate()

    def _copy_bounds_to_new_times(self, timed: TimedComponent, key: Key) -> None:
        """Fix or bound a variable at the new time points, if it was so at every declared time."""
        stored, new = timed.get_stored_entries(key, self.declared), timed.get_stored_entries(key, self.new)
        if is_fixed_throughout(timed, key, self.declared) and not has_derivative(timed.component):
            known = KnownTimeFunction(timed, key, self.declared)
            for time, entry in new.items():
                entry.fix(known(time), skip_validation=True)
        rule = get_bounds_rule(timed.component)
        for side, loosest in enumerate((min, max)):
            declared_bounds = [each.bounds[side] for each in stored.values()]
            if not declared_bounds or None in declared_bounds:
                continue
            if rule is not None and not is_constant_rule(rule):
                ruled = [
                    rule(timed.component.parent_block(), timed.make_index(key, time))[side] for time in stored
                ]
                if declared_bounds == [pyo.value(each, exception=False) for each in ruled]:
                    continue
            for entry in new.values():
                if entry.bounds[side] is None or loosest(
                    entry.bounds[side], loosest(declared_bounds)
                ) != loosest(declared_bounds):
                    (entry.setlb, entry.setub)[side](loosest(declared_bounds))
