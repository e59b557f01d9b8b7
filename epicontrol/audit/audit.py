"""Check that a simulated trajectory obeys the model that the user wrote."""

from collections.abc import Iterator
from functools import partial
from itertools import count, pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as nodes
from pyomo.dae import DerivativeVar

from epicontrol.audit.pyomo_internals import get_entries
from epicontrol.audit.rules import AuditedRule, AuditedRules
from epicontrol.audit.samples import TrajectorySamples, choose_sample_times
from epicontrol.audit.values import ExpressionEvaluator, Sample
from epicontrol.declare.indexing import is_added_by_discretising, make_integrand
from epicontrol.declare.known import KnownTimeFunction, is_constraint_deactivated_at, is_fixed_throughout
from epicontrol.declare.marks import evaluate_term, get_marks
from epicontrol.declare.system import Array
from epicontrol.errors import SolveError
from epicontrol.simulation.checks import Check
from epicontrol.simulation.replay import Trajectory

TOLERANCE = 1e-7
NAME = "difference between the simulation and the model's own Pyomo expressions"

Finding = tuple[str, float, float]
"""A component, its largest relative difference, and the time of that."""


def audit_trajectory(run: Trajectory, since: float | None = None) -> list[Check]:
    """Check a trajectory against the model's own Pyomo expressions, and raise `SolveError` if they disagree.

    Returns a list of the one passed check. The list is empty if the system has no Pyomo model to check
    against, as for a stacked ensemble. With `since`, only times from then on are compared, and initial
    values, final costs and constraints on particular times are left out.
    """
    if run.system.declaration is None:
        return []
    with np.errstate(all="ignore"):
        name, error, time = max(
            _TrajectoryAudit(run).find_differences(since), key=lambda each: each[1], default=("", 0.0, 0.0)
        )
    if error > TOLERANCE:
        raise SolveError(
            f"not verified: at time {time:g}, Pyomo's own value of {name} is not the one that was simulated "
            f"(relative difference {error:.2g}). A rule must depend on nothing but its index and the model."
        )
    return [Check("model", NAME, error, TOLERANCE)]


class _TrajectoryAudit:
    """Compares one simulated trajectory with what the user's own Pyomo expressions give along it."""

    def __init__(self, run: Trajectory) -> None:
        assert run.system.declaration is not None
        self.run, self.system, self.declaration = run, run.system, run.system.declaration
        self.model = self.declaration.model
        self.marks, self.rules, self.values = (
            get_marks(self.model),
            AuditedRules(self.model),
            ExpressionEvaluator(),
        )

    def find_differences(self, since: float | None) -> Iterator[Finding]:
        """Yield the largest relative difference for each part of the model, with its name and time."""
        with self.rules.add_placeholder_entries():
            yield from self._compare_over_time(-np.inf if since is None else since)
        if since is None:
            yield from self._compare_at_declared_times()

    def _compare_over_time(self, since: float) -> Iterator[Finding]:
        """Compare the constraints, running and peak costs, caps and integrals at times from `since` on."""
        rules, marks = self.rules, self.marks
        rules.add_expression_rules()
        constraints = []
        for timed in rules.list_components(pyo.Constraint):
            if not (timed.component.active and timed.component.parent_block().active):
                continue
            for key in timed.keys:
                stored = timed.get_stored_entries(key, rules.declared)
                if not stored or any(each.active for each in stored.values()):
                    constraints.append((timed.format_name(key), rules.add_component_rule(timed, key), stored))
        costs = [(mark, self._add_term_rule(mark.term)) for mark in marks.costs if mark.kind != "final"]
        caps = [(self._add_term_rule(mark.load), self._add_term_rule(mark.limit)) for mark in marks.caps]
        integrals = [
            (entry, row, rules.add_rule(partial(make_integrand, entry)))
            for entry, row in self.declaration.integrals
        ]

        given = [
            (timed, key)
            for timed in rules.list_components(pyo.Var)
            for key in timed.keys
            if timed.component[timed.make_index(key, rules.declared[-1])].fixed
            and is_fixed_throughout(timed, key, rules.declared)
        ]
        times = choose_sample_times(self.run, rules.detect_time_use() or bool(given))
        self.samples = samples = TrajectorySamples(self.run, times[times >= since])
        rules.call_rules_at_times(samples.real_times.tolist())
        known = self.values.known
        for timed, key in given:
            held = KnownTimeFunction(timed, key, rules.declared)
            known[id(rules.get_placeholder_entry(timed.component, key))] = np.array(
                [held(each) for each in samples.real_times]
            )
        known |= {id(rules.get_placeholder_entry(*place)): row for place, row in samples.iterate_variables()}
        known |= {id(each): each.table(samples.real_times) for each in marks.varying}
        self._record_simulated_values(
            TrajectorySamples(self.run, np.array([self.system.start], dtype=float)), rules.declared[:1]
        )
        for rule in rules.all:
            if rule.entry is not None and rule.uses_time:
                known[id(rule.entry)] = np.array(
                    [self.values(each, sample) for sample, each in enumerate(rule.by_sample)]
                )

        for name, rule, stored in constraints:
            for expression, sample in self._pair_with_samples(rule):
                applies = self._find_when_constraint_applies(
                    expression, stored, np.atleast_1d(samples.real_times[sample])
                )
                yield from self._compare_constraint(name, expression, samples, sample, applies)
        elapsed = samples.real_times - self.system.start
        for mark, rule in costs:
            part = self._find_cost_row(mark.name)
            simulated = samples.costs[part] if mark.kind == "peak" else samples.cost_rates[part]
            undiscounted = np.exp(mark.discount * elapsed)
            totals = samples.costs[part] * undiscounted
            yield from self._compare_rule(f"the cost {mark.name}", rule, simulated * undiscounted, totals)
        for place, (cap, (load, limit)) in enumerate(zip(self.system.caps, caps, strict=True)):
            yield from self._compare_rule(f"the load of {cap.key}", load, samples.cap_loads[place])
            yield from self._compare_rule(f"the limit {cap.key}", limit, samples.cap_limits[place])
        for entry, row, rule in integrals:
            yield from self._compare_rule(
                entry.name, rule, samples.rates[row] * samples.speed, samples.x[row]
            )

    def _find_when_constraint_applies(self, expression: Any, stored: dict[float, Any], times: Array) -> Any:
        """Whether a constraint applies at each of `times`; a plain True if nothing limits when it applies.

        It does not apply where the user deactivated it. If the scenario has a past and time left after it, an
        inequality applies only after today.
        """
        applies: Any = True
        if not all(each.active for each in stored.values()):
            applies = np.array([not is_constraint_deactivated_at(stored, each) for each in times])
        if self.system.has_past_and_future and not _split_constraint(expression)[0]:
            applies = applies & (times > self.system.today)
        return applies

    def _add_term_rule(self, term: Any) -> AuditedRule:
        """Register a cost's or a cap's term as a rule to evaluate. A component is summed over its groups."""
        if id(term) in self.rules.timed:
            timed = self.rules.timed[id(term)]
            return self.rules.add_rule(
                lambda time: sum(term[timed.make_index(key, time)] for key in timed.keys)
            )
        return self.rules.add_rule(partial(evaluate_term, self.model, term))

    def _find_cost_row(self, cost_name: str) -> int:
        return [cost.name for cost in self.system.costs].index(cost_name)

    def _record_simulated_values(self, samples: TrajectorySamples, times: list[float]) -> None:
        """Record the simulated values of the one-off decisions, and of each variable at these times."""
        self.values.known |= zip(map(id, self.declaration.statics), self.run.policy.statics, strict=True)
        for (component, key), row in samples.iterate_variables():
            timed = self.rules.timed[id(component)]
            for time, value in zip(times, row, strict=True):
                self.values.known[id(component[timed.make_index(key, time)])] = value

    def _pair_with_samples(self, rule: AuditedRule) -> list[tuple[Any, Sample]]:
        """List (expression, sample) pairs that say at which sample times to evaluate a rule's expressions.

        A rule that uses time has one pair for each sample. Any other has one pair, with a slice of all
        samples.
        """
        return list(zip(rule.by_sample, count())) if rule.uses_time else [(rule.fixed, slice(None))]

    def _compare_rule(
        self, name: str, rule: AuditedRule, simulated: Array, total: Array | None = None
    ) -> Iterator[Finding]:
        """Yield relative differences between a rule's values and the `simulated` ones at the sample times.

        If `simulated` is a state's rate of change, `total` has that state's values. A model with fixed steps
        gets the rate by subtracting states, so a larger state is allowed a larger rounding error.
        """
        for expression, sample in self._pair_with_samples(rule):
            rounding = 0.0 if total is None else self._estimate_rate_rounding(total[sample])
            yield self._measure_difference(
                name, [expression], simulated[sample], self.samples.real_times[sample], sample, rounding
            )

    def _measure_difference(
        self, name: str, sides: list[Any], simulated: Any, times: Any, sample: Sample, rounding: Any = 0.0
    ) -> Finding:
        """The largest relative difference between a Pyomo expression and its simulated value, and its time.

        The expression is the first of `sides`, less the second if there is one.
        """
        values = [self.values(side, sample) for side in sides]
        difference = values[0] - values[1] if len(values) > 1 else values[0]
        gaps = abs(difference - simulated)
        errors = gaps / (abs(values[0]) + abs(values[-1]) + abs(simulated) + rounding + 1e-280)
        if not errors.max() <= TOLERANCE / 1000:
            sizes = (
                abs(simulated)
                + rounding
                + self._estimate_rate_rounding(self._measure_state_size(sides, sample))
            )
            errors = np.fmin(
                errors, gaps / (sizes + sum(self.values.measure_magnitude(side, sample) for side in sides))
            )
            errors = np.where(difference == simulated, 0.0, np.nan_to_num(errors, nan=np.inf))
        return name, float(errors.max()), float(np.ravel(times)[errors.argmax()])

    def _compare_constraint(
        self, name: str, expression: Any, samples: TrajectorySamples, sample: Sample, applies: Any = True
    ) -> Iterator[Finding]:
        """Yield how far one Pyomo constraint, evaluated along the trajectory, differs from the simulation.

        The simulation may break a constraint that it holds as a `Limit`, so Pyomo's left side minus right
        side need only equal the simulated load minus bound. Any other constraint must be satisfied.
        """
        equality, pairs = _split_constraint(expression)
        if not pairs or not np.any(applies):
            return
        times, gaps = samples.real_times[sample], samples.get_limit_gaps(name, sample)
        if equality and not len(gaps) and applies is True:
            yield self._measure_difference(name, pairs[0], 0.0, times, sample)
            return
        differences = [self.values(left, sample) - self.values(right, sample) for left, right in pairs]
        excess = np.array(np.broadcast_arrays(*differences, times))[:-1]
        for place, sides in enumerate(pairs):
            if len(gaps):
                nearest = np.abs(np.nan_to_num(gaps - excess[place], nan=0.0)).argmin(axis=0)
                simulated = np.take_along_axis(gaps, nearest[None], axis=0)[0]
            else:
                simulated = 0.0 if equality else np.minimum(excess[place], 0)
            simulated = np.where(applies, simulated, excess[place])
            yield self._measure_difference(name, sides, simulated, times, sample)

    def _estimate_rate_rounding(self, state: Any) -> Any:
        """The allowance for rounding in a state's rate, which is 0 unless the model has fixed steps.

        A stepped model's rate is a difference of states, and is only as exact as they are.
        """
        return 1e-3 * np.abs(state) / self.system.step if self.system.step else 0.0

    def _measure_state_size(self, sides: list[Any], sample: Sample) -> Any:
        """The absolute value of the state whose rate an equation gives, summed if there are several."""
        rates = [side for side in sides if _is_derivative(side)]
        if not rates and self.system.step and len(sides) > 1:
            rates = [
                each for side in sides for each in nodes.identify_variables(side) if _is_derivative(each)
            ]
        states = [
            get_entries(each.parent_component().get_state_var()).get(each.index(), 0.0) for each in rates
        ]
        return sum(np.abs(self.values(each, sample)) for each in states)

    def _compare_at_declared_times(self) -> Iterator[Finding]:
        """Yield the differences between Pyomo and the simulation in what is not evaluated at every time.

        That is the fixed initial values, constraints with no time index (such as I[30] <= 0.1), final costs,
        the Pyomo Objective and the weights of the costs.
        """
        rules, marks, horizon = self.rules, self.marks, self.system.horizon
        self.values = ExpressionEvaluator()
        samples = TrajectorySamples(self.run, np.array(rules.declared, dtype=float))
        self._record_simulated_values(samples, rules.declared)
        self.values.known |= {id(entry): samples.x[row, -1] for entry, row in self.declaration.integrals}

        for (component, key), first in zip(self.declaration.states, samples.x[:, 0], strict=False):
            entry = component[rules.timed[id(component)].make_index(key, rules.declared[0])]
            if entry.fixed and entry.value != first:
                yield self._measure_difference(entry.name, [entry.value], first, self.system.start, 0)
        states = {id(component) for component, _ in self.declaration.states}
        for constraint in self.model.component_objects(pyo.Constraint, active=True):
            if id(constraint) in rules.timed or is_added_by_discretising(constraint, rules.time):
                continue
            for entry in (each for each in constraint.values() if each.active):
                used = [each.parent_component() for each in nodes.identify_variables(entry.expr)]
                at = samples.find_sample_of_limit(entry.name)
                # A constraint such as u[0] == 0, on a control or a derivative, is ignored by the simulation,
                # because a value at one instant has no effect. So only limits, and constraints whose
                # time-indexed variables are all states, are checked.
                if at is not None or all(id(each) in states or id(each) not in rules.timed for each in used):
                    self._set_varying_parameters(samples.times[at or 0])
                    yield from self._compare_constraint(entry.name, entry.expr, samples, at or 0)

        self._set_varying_parameters(horizon)
        finals = [
            (mark.name, self._make_final_expression(mark.term))
            for mark in marks.costs
            if mark.kind == "final"
        ]
        finals += [
            (each.name, each.expr) for each in self.model.component_data_objects(pyo.Objective, active=True)
        ]
        for name, expression in finals:
            yield self._measure_difference(
                f"the cost {name}", [expression], self.run.costs[self._find_cost_row(name)], horizon, 0
            )
        for mark in marks.costs:
            weight = self.declaration.weights.get(mark.name, mark.weight)
            simulated = self.system.costs[self._find_cost_row(mark.name)].weight
            yield self._measure_difference(f"the weight of {mark.name}", [weight], simulated, horizon, 0)

    def _set_varying_parameters(self, time: float) -> None:
        """Give each parameter that is a table over time its value at this time."""
        self.values.known |= {id(each): each.table(time)[()] for each in self.marks.varying}

    def _make_final_expression(self, term: Any) -> Any:
        """A cost term's Pyomo expression at the last declared time. A component is summed over its groups."""
        last = self.rules.declared[-1]
        if timed := self.rules.timed.get(id(term)):
            return sum(term[timed.make_index(key, last)] for key in timed.keys)
        return evaluate_term(self.model, term, last)


def _is_derivative(node: Any) -> bool:
    return hasattr(node, "parent_component") and isinstance(node.parent_component(), DerivativeVar)


def _split_constraint(expression: Any) -> tuple[bool, list[list[Any]]]:
    """Whether a constraint is an equation, and its pairs of sides. In an inequality the lesser is first."""
    if expression is pyo.Constraint.Skip or expression is pyo.Constraint.Feasible:
        return False, []
    sides = list(expression if isinstance(expression, tuple) else expression.args)
    if isinstance(expression, nodes.EqualityExpression) or (
        isinstance(expression, tuple) and len(sides) == 2
    ):
        return True, [sides]
    if len(sides) == 3 and sides[0] is sides[2]:
        return True, [sides[1:]]
    return False, [[left, right] for left, right in pairwise(sides) if left is not None and right is not None]
