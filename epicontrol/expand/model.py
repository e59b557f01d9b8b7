"""Give the discretised model its objective, caps and first values."""

from collections.abc import Callable, Iterable
from functools import partial
from math import exp
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import AbsExpression

from epicontrol.audit.samples import TrajectorySamples
from epicontrol.declare.indexing import make_integrand
from epicontrol.declare.marks import Kink, QuantityMark, evaluate_term, get_marks
from epicontrol.declare.pyomo_internals import call_rule
from epicontrol.declare.signals import VaryingParam
from epicontrol.errors import InputError
from epicontrol.expand.grid import DiscretisedTime
from epicontrol.expand.levers import add_control_constraints
from epicontrol.problem.plan import Plan
from epicontrol.scenario.settings import SolverSettings
from epicontrol.simulation.replay import Trajectory


def require_discretisable(plan: Plan, settings: SolverSettings) -> None:
    """Raise `InputError` if the problem cannot be written as a discretised Pyomo model."""
    system = plan.system
    if system.free_horizon is not None:
        raise InputError("horizon: discretise() cannot take a free final time, as pyomo.dae fixes the times.")
    for lever in plan.levers:
        if lever.settings.levels:
            raise InputError(f"controls.{lever.name}.levels cannot be written as a continuous Pyomo model.")
    if _choose_scheme(plan, settings) == "radau" and len(system.breakpoints):
        raise InputError(
            'solver.scheme must be "legendre" for discretise() here. The model jumps at time '
            f"{system.breakpoints[0]:g}, and a Radau point there would take the later value too soon."
        )


def _choose_scheme(plan: Plan, settings: SolverSettings) -> str:
    """The discretisation scheme: forward differences for fixed steps, else the user's choice or Legendre.

    Legendre points lie inside the intervals, so a rule is never called on a jump.
    """
    if plan.system.step:
        return "forward"
    return settings.scheme if "scheme" in settings.model_fields_set else "legendre"


def discretise_in_place(
    plan: Plan, start: Trajectory, settings: SolverSettings, positive_states: list[int]
) -> Any:
    """Discretise the user's Pyomo model in place on the plan's mesh, with its controls, caps and objective.

    `start` gives the variables their first guesses. The `positive_states` grow in proportion to themselves,
    so a bound keeps a solver from reversing their sign.
    """
    declaration = plan.system.declaration
    assert declaration is not None
    model, marks = declaration.model, get_marks(declaration.model)
    # The objectives are saved first, because discretising makes them afresh from their rules, which would
    # lose any edit.
    objectives = [
        (each.parent_component(), each.index(), each.expr, each.sense, each.active)
        for each in model.component_data_objects(pyo.Objective)
    ]
    grid = DiscretisedTime(model, plan.edges, _choose_scheme(plan, settings), settings.points)
    plan = plan.with_finer_mesh(grid.edges)
    block = pyo.Block()
    model.add_component(unique_component_name(model, "epicontrol"), block)

    for place, row in TrajectorySamples(start, np.array(grid.times, dtype=float)).iterate_variables():
        for entry, value in zip(grid.list_entries(*place), row.tolist(), strict=True):
            if not entry.fixed:
                entry.set_value(value, skip_validation=True)
    for entry in (each for row in positive_states for each in grid.list_entries(*declaration.states[row])):
        if entry.lb is None and not entry.fixed:
            entry.setlb(0)
    for static, value in zip(declaration.statics, start.policy.statics.tolist(), strict=True):
        static.set_value(value, skip_validation=True)
    marks.discretised = add_control_constraints(block, grid, plan, plan.project_policy(start.policy))

    terms = _TermWriter(model, grid, block)
    terms.resolve_tables_and_kinks(has_kinks=bool(plan.system.corner_kinds))
    _lift_limits_before(grid, plan.system.limits_start_time)
    for entry, _ in declaration.integrals:
        total = terms.integrate(
            terms.add_timed_expression(
                f"integrand_{entry.parent_component().local_name}", partial(make_integrand, entry)
            )
        )
        entry.set_value(total)
        entry.parent_component()[entry.index()].set_value(total)
    for mark, cap in zip(marks.caps, plan.system.caps, strict=True):
        if mark.hard:
            terms.add_cap(cap.name, mark.load, mark.limit, plan.system.limits_start_time)
    block.cost = pyo.Expression(
        [mark.name for mark in marks.costs],
        initialize={mark.name: terms.write_cost(mark) for mark in marks.costs},
    )
    smooth_kinks(block.cost.values())
    total = sum(block.cost.values())
    for component, index, expression, sense, active in objectives:
        component[index].set_value(expression + total if active else expression)
        component[index].sense = sense
        (component[index].activate if active else component[index].deactivate)()
    if not any(active for *_, active in objectives):
        model.add_component(unique_component_name(model, "objective"), pyo.Objective(expr=total))
    return model


def _lift_limits_before(grid: DiscretisedTime, today: float) -> None:
    """Deactivate the model's time-indexed inequalities at the times before `today`.

    The past cannot be changed, so they apply only from `today` on, as caps do.
    """
    over = [time for time in grid.times if time < today]
    if not over:
        return
    for timed in grid.list_components(pyo.Constraint):
        for entry in (each for key in timed.keys for each in timed.get_stored_entries(key, over).values()):
            if not entry.equality:
                entry.deactivate()


class _TermWriter:
    """Writes costs, caps and integrals into a discretised Pyomo model."""

    def __init__(self, model: Any, grid: DiscretisedTime, block: Any) -> None:
        self._model, self._grid, self._block, self._marks = model, grid, block, get_marks(model)

    def resolve_tables_and_kinks(self, has_kinks: bool) -> None:
        """Rewrite the model's own expressions and constraints so that a solver can take them.

        Each parameter that is a table gets its value for the entry's time, and non-smooth terms are smoothed.
        """
        grid, varying = self._grid, self._marks.varying
        if not varying and not has_kinks:
            return
        for timed in grid.list_components(pyo.Expression, pyo.Constraint):
            for key in timed.keys:
                stored = timed.get_stored_entries(key, grid.times)
                if varying:
                    for time, entry in stored.items():
                        make = partial(call_rule, timed.component, timed.make_index(key, time))
                        if id(entry) in self._marks.edited:
                            make = partial(getattr, entry, "expr")
                        entry.set_value(make_with_table_values(varying, time, make))
                if has_kinks:
                    smooth_kinks(stored.values())
        if not varying:
            return
        for kind in (pyo.Expression, pyo.Constraint):
            for component in self._model.component_objects(kind):
                if not component.is_indexed():
                    for entry in component.values():
                        entry.set_value(
                            make_with_table_values(varying, grid.times[-1], partial(getattr, entry, "expr"))
                        )

    def _make_term_at(self, term: Any, time: float) -> Any:
        """A term's Pyomo expression at this time. A component is summed over its other indices."""
        if timed := self._grid.timed.get(id(term)):
            return sum(term[timed.make_index(key, time)] for key in timed.keys)
        return evaluate_term(self._model, term, time)

    def _add_component(self, name: str, component: Any) -> Any:
        """Add a component to epicontrol's block of the model, under a name that is free, and return it."""
        self._block.add_component(unique_component_name(self._block, name), component)
        return component

    def add_timed_expression(self, name: str, rule: Callable[[float], Any]) -> Any:
        """Add a rule of time to the model as a smoothed Expression at every time point, and return that."""
        made = pyo.Expression(
            self._grid.time,
            rule=lambda _, time: make_with_table_values(self._marks.varying, time, partial(rule, time)),
        )
        smooth_kinks(self._add_component(name, made).values())
        return made

    def integrate(self, rate: Any, discount: float = 0.0) -> Any:
        """The discounted integral of a time-indexed expression, by the scheme's own quadrature weights.

        Pyomo's `Integral` would use trapezoids.
        """
        times, weights = self._grid.times, self._grid.weights.tolist()
        return pyo.quicksum(
            weight * exp(-discount * (time - times[0])) * rate[time]
            for time, weight in zip(times, weights, strict=True)
            if weight
        )

    def add_cap(self, name: str, load: Any, limit: Any, since: float) -> None:
        """Add the constraint that a load stays within its limit at every time point from `since` on."""
        excess = self.add_timed_expression(
            f"excess_over_{name}",
            lambda time: self._make_term_at(load, time) - self._make_term_at(limit, time),
        )

        def require_no_excess(_: Any, time: float) -> Any:
            return pyo.Constraint.Skip if time < since or excess[time].is_fixed() else excess[time] <= 0

        self._add_component(name, pyo.Constraint(self._grid.time, rule=require_no_excess))

    def write_cost(self, mark: QuantityMark) -> Any:
        """The weighted Pyomo expression of one part of the cost. A peak gets a variable of its own."""
        last = self._grid.times[-1]
        if not mark.weight:
            return 0.0
        if mark.kind == "final":
            return mark.weight * make_with_table_values(
                self._marks.varying, last, partial(self._make_term_at, mark.term, last)
            )
        term = self.add_timed_expression(f"term_{mark.name}", partial(self._make_term_at, mark.term))
        if mark.kind == "running":
            return mark.weight * self.integrate(term, mark.discount)
        peak = self._add_component(
            f"peak_{mark.name}", pyo.Var(initialize=max(map(pyo.value, term.values())))
        )
        self._add_component(
            f"below_peak_{mark.name}",
            pyo.Constraint(self._grid.time, rule=lambda _, time: term[time] <= peak),
        )
        return mark.weight * peak


_RELATIVE_WIDTH = 1e-4


def make_with_table_values(varying: list[Any], time: float, make: Callable[[], Any]) -> Any:
    """Call `make` for an expression, and replace each time-varying parameter in it by its value at `time`."""
    if not varying:
        return make()
    for parameter in varying:
        parameter.now = lambda: time
    try:
        return _rewrite_expression(
            make(), lambda node: float(node.table(time)) if isinstance(node, VaryingParam) else node
        )
    finally:
        for parameter in varying:
            parameter.now = None


def smooth_kinks(entries: Iterable[Any]) -> None:
    """Smooth each max(x, 0) and |x| in one component's entries, in place.

    One with no width of its own is smoothed over a small share of the largest argument among them.
    """
    entries, largest = list(entries), 0.0

    def record_largest_argument(node: Any) -> Any:
        nonlocal largest
        if (argument := _find_kink_argument(node)) is not None:
            width = getattr(node, "width", None)
            largest = max(largest, width or abs(pyo.value(argument, exception=False) or 0.0), 1e-12)
        return node

    def smooth_node_if_kink(node: Any) -> Any:
        if (argument := _find_kink_argument(node)) is None:
            return node
        size = pyo.sqrt(argument**2 + (getattr(node, "width", None) or _RELATIVE_WIDTH * largest) ** 2)
        return (argument + size) / 2 if isinstance(node, Kink) else size

    for entry in entries:
        _rewrite_expression(entry.expr, record_largest_argument)
    if largest:
        for entry in entries:
            entry.set_value(_rewrite_expression(entry.expr, smooth_node_if_kink))


def _find_kink_argument(node: Any) -> Any:
    """The x of a node that is max(x, 0) or |x|, if x may hold a variable; else None."""
    if not isinstance(node, Kink | AbsExpression):
        return None
    argument = node.argument if isinstance(node, Kink) else node.args[0]
    is_variable = hasattr(argument, "is_potentially_variable") and argument.is_potentially_variable()
    return argument if is_variable else None


def _rewrite_expression(node: Any, change: Callable[[Any], Any]) -> Any:
    """The expression with `change` applied from the leaves up. Named expressions are not entered."""
    if (
        not hasattr(node, "is_expression_type")
        or not node.is_expression_type()
        or node.is_named_expression_type()
    ):
        return change(node)
    if isinstance(node, Kink):
        return change(Kink.from_argument(_rewrite_expression(node.argument, change), node.width))
    arguments = [_rewrite_expression(each, change) for each in node.args]
    if any(new is not old for new, old in zip(arguments, node.args, strict=True)):
        node = node.create_node_with_local_data(tuple(arguments))
    return change(node)
