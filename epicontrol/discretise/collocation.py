"""The problem as a Pyomo model that `pyomo.dae` discretises, for any Pyomo solver.

The model holds the scaled formulation, not the user's own components, and its time counts mesh
intervals. So no rule is called again, no time is rounded, and the mesh may be uneven.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.dae import ContinuousSet, DerivativeVar

from epicontrol.declare.system import Array
from epicontrol.discretise import mesh
from epicontrol.discretise.formulation import Formulation
from epicontrol.discretise.plan import Plan
from epicontrol.discretise.solution import Run, Solution, Start, price_gradient
from epicontrol.discretise.tape import Tape
from epicontrol.evaluate.numeric import over_columns


@dataclass(frozen=True)
class _Sites:
    """Where the model is evaluated: a point of the time set, on an interval, and the rows imposed there."""

    points: NDArray[np.intp]
    intervals: NDArray[np.intp]
    rows: NDArray[np.bool_]


class Collocation:
    def __init__(self, formulation: Formulation, plan: Plan, start: Start, scheme: str, points: int) -> None:
        self.formulation, self.plan = formulation, plan
        self.model = model = pyo.ConcreteModel()
        self._lengths = np.diff(plan.edges)
        model.t = ContinuousSet(initialize=range(len(plan.edges)))
        model.y = pyo.Var(range(formulation.ny), model.t)
        model.dy = DerivativeVar(model.y, wrt=model.t)
        self._discretise(scheme, points)
        self._variables(start)
        model.rows = pyo.ConstraintList()
        model.lifted = pyo.VarList()
        self._imposed: list[tuple[int, int, Any]] = []
        running = self._equations()
        self._rate_limits()
        cost, rows = Tape(formulation.end, 2).expressions(
            [self._y[-1], self._s, self._w_end.tolist(), formulation.theta.tolist()],
            lambda _, term: self._lifted(term, max(abs(pyo.value(term)), 1.0)),
        )
        self._end_rows = [
            self._impose(row, kind.equality) for row, kind in zip(rows, formulation.end_rows, strict=True)
        ]
        model.objective = pyo.Objective(expr=pyo.quicksum(running) + cost[0])

    def _discretise(self, scheme: str, points: int) -> None:
        """Apply `pyomo.dae`, and work out each point's time and quadrature weight."""
        model, edges, count = self.model, self.plan.edges, len(self._lengths)
        stepped = bool(self.formulation.system.step)
        if stepped:
            pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=count, scheme="FORWARD")
            nodes, weights = np.array([0.0]), np.array([1.0])
        else:
            collocation = pyo.TransformationFactory("dae.collocation")
            collocation.apply_to(model, nfe=count, ncp=points, scheme=f"LAGRANGE-{scheme.upper()}")
            nodes = np.array(model.t.get_discretization_info()["tau_points"][1:], dtype=float)
            weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, points + 1))
        self._keys = list(model.t)
        stride = (len(self._keys) - 1) // count
        self._edge_points = np.arange(count + 1) * stride
        intervals = np.repeat(np.arange(count), len(nodes))
        own = intervals * stride + np.tile(np.arange(len(nodes)) + (not stepped), count)
        self._times = np.empty(len(self._keys))
        self._times[own] = edges[intervals] + np.tile(nodes, count) * self._lengths[intervals]
        self._times[self._edge_points] = edges
        self._weights = np.tile(weights, count)
        self._spans = np.ones(len(own)) if stepped else self._lengths[intervals]
        self._sites = self._place_rows(own, intervals, stepped, ends_on_edge=nodes[-1] == 1)

    def _place_rows(
        self, own: NDArray[np.intp], intervals: NDArray[np.intp], stepped: bool, ends_on_edge: bool
    ) -> _Sites:
        """The collocation points come first; then both ends of each interval, for the rows that need them."""
        count = len(self._lengths)
        every = np.arange(count)
        points = np.concatenate([own, self._edge_points[:-1], self._edge_points[1:]])
        rows = np.zeros((len(self.formulation.rows), len(points)), dtype=bool)
        for place, row in enumerate(self.formulation.rows):
            inner, first, last = np.split(rows[place], [len(own), len(own) + count])
            if row.at is not None:
                last[:] = np.isclose(self.plan.edges[1:], row.at)
            elif stepped:
                (inner if row.jumps else last)[:] = True
            elif row.equality:
                inner[:: len(own) // count] = True
            else:
                inner[:] = True
                first[:] = row.jumps and not row.on_slacks
                last[:] = not ends_on_edge and not row.on_slacks
        needed = (np.arange(len(points)) < len(own)) | rows.any(axis=0)
        return _Sites(points[needed], np.concatenate([intervals, every, every])[needed], rows[:, needed])

    def _variables(self, start: Start) -> None:
        formulation, plan, model, sites = self.formulation, self.plan, self.model, self._sites
        system, levers = formulation.system, formulation.levers
        times = self._times[sites.points]
        self._w = system.signal_values(
            times, times + 1e-6 * system.step if system.step else mesh.middles(plan.edges)[sites.intervals]
        )
        self._w_end = system.signal_values(plan.edges[-1:], plan.edges[-1:])[:, 0]
        y = start.states_at(formulation, self._times)
        u, lower, upper = (
            each[levers] / formulation.control_scale
            for each in (plan.values_of(start.policy), plan.lower, plan.upper)
        )
        k, s = formulation.start_values(
            y[:, sites.points], u[:, sites.intervals], self._w, start.policy.statics
        )
        self._guess = [y[:, sites.points], u[:, sites.intervals], k, s, self._w, formulation.theta]

        def new(name: str, values: Any, low: Any, high: Any) -> list[Any]:
            model.add_component(name, variable := pyo.Var(range(len(values))))
            for entry, value, *bounds in zip(
                variable.values(), values, *np.broadcast_arrays(low, high, values)[:2], strict=True
            ):
                _initialise(entry, value, *bounds)
            return list(variable.values())

        blocks = plan.blocks(levers)
        opens = (blocks >= 0) & plan.changes[levers]
        chosen = new("u", u[opens], lower[opens], upper[opens])
        self._u = [
            [chosen[block] if block >= 0 else float(value) for block, value in zip(own, pinned, strict=True)]
            for own, pinned in zip(blocks.T, lower.T, strict=True)
        ]
        self._s = new("s", s, formulation.static_lower, formulation.static_upper)
        slacks = new("k", k[:, : len(self._weights)].ravel(order="F"), 0.0, np.inf)
        self._k = [
            slacks[site * formulation.nk : (site + 1) * formulation.nk] for site in range(len(self._weights))
        ]
        self._y = [[model.y[row, key] for row in range(formulation.ny)] for key in self._keys]
        for entries, values in zip(self._y, y.T, strict=True):
            for entry, value, low in zip(entries, values, formulation.states.lower, strict=True):
                _initialise(entry, value, low, np.inf)

    def _equations(self) -> list[Any]:
        """Put the rates into the difference equations, and impose the rows. Returns the running cost."""
        formulation, model, sites = self.formulation, self.model, self._sites
        theta, first = formulation.theta.tolist(), self._w[:, 0] if formulation.system.step else None
        if first is None:
            first = formulation.system.signal_values(self.plan.edges[:1], mesh.middles(self.plan.edges)[:1])[
                :, 0
            ]
        (origin,) = Tape(formulation.initial, 1).expressions([self._s, first.tolist()], lambda _, sum_: sum_)
        for entry, value in zip(self._y[0], origin, strict=True):
            if isinstance(value, float):
                entry.fix(value, skip_validation=True)
            else:
                model.rows.add(entry == value)

        inputs = formulation.point.sx_in()
        tapes = [
            Tape(formulation.point, 4),
            Tape(ca.Function("rows", inputs, formulation.point.call(inputs)[2:]), 4),
        ]
        sizes = tapes[0].lifted_sizes(self._guess)

        def lift(step: int, expression: Any) -> Any:
            return self._lifted(expression, sizes[step])

        running, self._differences = [], []
        no_slacks = [0.0] * formulation.nk
        for site, (point, interval, signals) in enumerate(
            zip(sites.points, sites.intervals, self._w.T.tolist(), strict=True)
        ):
            y, u = self._y[point], self._u[interval]
            if site < len(self._weights):
                rates, (cost,), rows = tapes[0].expressions(
                    [y, u, self._k[site], self._s, signals, theta], lift
                )
                running.append(float(self._weights[site] * self._spans[site]) * cost)
                self._differences.append(
                    [self._difference(row, site, rate) for row, rate in enumerate(rates)]
                )
            else:
                (rows,) = tapes[1].expressions(
                    [y, u, no_slacks, self._s, signals, theta], lambda _, sum_: sum_
                )
            for place in np.flatnonzero(sites.rows[:, site]).tolist():
                self._imposed.append(
                    (place, site, self._impose(rows[place], formulation.rows[place].equality))
                )
        return running

    def _lifted(self, expression: Any, size: float) -> Any:
        variable = self.model.lifted.add()
        variable.set_value(pyo.value(expression) / size)
        self.model.rows.add(variable - expression / size == 0)
        return size * variable

    def _difference(self, row: int, site: int, rate: Any) -> Any:
        """Replace the derivative variable in Pyomo's own equation, which halves the problem."""
        point = self._sites.points[site]
        equation = self.model.dy_disc_eq[row, self._keys[point]]
        change = (
            rate - self._y[point][row] if self.formulation.system.step else float(self._spans[site]) * rate
        )
        equation.set_value(equation.expr.args[1] - change == 0)
        return equation

    def _impose(self, expression: Any, equality: bool) -> Any:
        if pyo.is_fixed(expression):
            return None
        return self.model.rows.add(expression == 0 if equality else expression <= 0)

    def _rate_limits(self) -> None:
        for place, row in enumerate(self.formulation.levers):
            lever = self.plan.levers[row]
            if lever.settings.max_change is not None:
                allowed = (
                    lever.settings.max_change
                    * lever.interval
                    / float(self.formulation.control_scale[place, 0])
                )
                for interval in np.flatnonzero(self.plan.limited_changes(row)):
                    self.model.rows.add(
                        (-allowed, self._u[interval][place] - self._u[interval - 1][place], allowed)
                    )

    def solution(self, multipliers: Any, run: Run) -> Solution:
        """`multipliers` maps constraints to the λ of objective + λ · body, if the solver gives them."""
        formulation, sites, count = self.formulation, self._sites, len(self._weights)

        def table(rows: list[list[Any]], width: int, read: Any = pyo.value) -> Array:
            return (
                np.array([[read(entry) for entry in row] for row in rows], dtype=float)
                .reshape(len(rows), width)
                .T
            )

        def multiplier(constraint: Any) -> float:
            return (
                np.nan
                if multipliers is None
                else multipliers.get(constraint, 0.0)
                if constraint is not None
                else 0.0
            )

        def padded(values: Array) -> Array:
            return np.pad(values, ((0, 0), (0, len(sites.points) - count)))

        y, u, k = (
            table(self._y, formulation.ny),
            table(self._u, formulation.nu),
            padded(table(self._k, formulation.nk)),
        )
        s = table([self._s], formulation.ns)[:, 0]
        differences = table(self._differences, formulation.ny, multiplier)
        by_row = np.zeros(sites.rows.shape)
        for place, site, constraint in self._imposed:
            by_row[place, site] = multiplier(constraint)
        arguments = [y[:, sites.points], u[:, sites.intervals], k, s, self._w, formulation.theta]
        weights = [padded(-differences * self._spans), padded((self._weights * self._spans)[None]), by_row]
        prices = price_gradient(formulation.point, arguments, weights)
        at_end = table([self._end_rows], len(self._end_rows), multiplier)
        prices += price_gradient(
            formulation.end, [y[:, -1], s, self._w_end, formulation.theta], [1.0, at_end]
        )
        rows = over_columns(formulation.point, *arguments)[2][len(formulation.rows) - formulation.nk :]
        points = sites.points[:count] + bool(formulation.system.step)
        return Solution.unscaled(
            formulation,
            self.plan,
            run,
            u=u,
            s=s,
            objective=pyo.value(self.model.objective),
            y=y[:, self._edge_points],
            costates=(self._times[points], y[:, points], -differences / self._weights),
            prices=prices,
            slack_gap=float(np.minimum(k, -rows).max(initial=0.0)),
        )


def _initialise(variable: Any, value: float, lower: float, upper: float) -> None:
    variable.set_value(float(value), skip_validation=True)
    if lower > -np.inf:
        variable.setlb(float(lower))
    if upper < np.inf:
        variable.setub(float(upper))
