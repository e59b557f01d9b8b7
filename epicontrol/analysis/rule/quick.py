"""Simulate many alert rules in many futures at once, with a fixed step, to guide the search for a rule."""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.analysis.rule.sampler import NoisyFutures
from epicontrol.declare.system import Array, stack_column
from epicontrol.evaluate.instructions import find_needed_states
from epicontrol.evaluate.numeric import RepeatedFunction, evaluate_columns
from epicontrol.futures.members import group_by_model, stack_parameter_values
from epicontrol.problem.alert import ReviewTimes, RuleSchedule, find_edge_indices, steer_by_rule
from epicontrol.problem.family import ModelInstance
from epicontrol.simulation import mesh
from epicontrol.simulation.alert import AlertRule
from epicontrol.simulation.observation import Observation
from epicontrol.simulation.stepping import END, START, FixedStep

_PYTHON_PER_STEP = 3000


class QuickRuleOutcomes(NamedTuple):
    """The cost, excess over limits and alert levels of simulated rules. The last axes are rule and future."""

    cost: Array
    """The objective, with the sign that makes less better."""
    excess: Array
    """The largest relative excess over any limit, which is -1 or more."""
    levels: Any


class QuickRuleSimulator:
    """Simulates many alert rules in many futures at once, quickly and roughly, with a fixed time step.

    `rule` gives the control, the signal and the timing that they share. Excesses are relative to `scales`.
    """

    def __init__(self, rule: AlertRule, calendar: ReviewTimes, scales: Array, step: float | None) -> None:
        self._rule, self._calendar, self._scales, self.step = rule, calendar, scales, step
        self._compiled: dict[Any, _CompiledRuleModel] = {}

    def with_finer_step(self, factor: int) -> "QuickRuleSimulator":
        """Return a simulator whose step is `factor` times shorter. A discrete-time model keeps its own."""
        if self.step is None:
            return self
        return QuickRuleSimulator(self._rule, self._calendar, self._scales, self.step / factor)

    def get_compiled_model(self, member: ModelInstance) -> "_CompiledRuleModel":
        """Get a model's compiled form, which is shared by all models that differ only in parameter values."""
        key = member.simulator.dynamics
        if key not in self._compiled:
            self._compiled[key] = _CompiledRuleModel(
                member, self._rule, self._calendar, self._scales, self.step
            )
        return self._compiled[key]

    def __call__(self, rules: AlertRule, futures: NoisyFutures) -> QuickRuleOutcomes:
        """Simulate every rule in every future. The last axis of the arrays in `rules` lists the rules."""
        shape = (rules.values.shape[-1], len(futures))
        found = QuickRuleOutcomes(
            np.zeros(shape), np.zeros(shape), np.zeros((len(self._calendar.reviews), *shape), int)
        )
        for chosen in group_by_model(futures.members):
            compiled = self.get_compiled_model(futures.members[chosen[0]])
            theta = stack_parameter_values([futures.members[at] for at in chosen])
            with np.errstate(all="ignore"):
                played = compiled.simulate_rules(
                    pick_rules(rules, np.arange(shape[0]).repeat(len(chosen))),
                    np.tile(theta, shape[0]),
                    np.tile(futures.errors[:, chosen], shape[0]),
                )
            for whole, part in zip(found, played, strict=True):
                whole[..., chosen] = part.reshape(*part.shape[:-1], shape[0], len(chosen))
        return found


def pick_rules(rules: AlertRule, index: Any) -> AlertRule:
    """Select rules from a batch by their index. With an index of None, turn one rule into a batch of one."""
    names = ("values", "thresholds", "first", "look_ahead")
    parts: dict[str, Any] = {name: np.asarray(getattr(rules, name))[..., index] for name in names}
    return replace(rules, **parts)


class _CompiledRuleModel:
    """A model compiled for simulating alert rules quickly.

    It keeps only the states on which the costs, the limits or the rule's signal depend.
    """

    def __init__(
        self, member: ModelInstance, rule: AlertRule, calendar: ReviewTimes, scales: Array, step: float | None
    ) -> None:
        self._system = system = member.plan.system
        self._schedule = schedule = RuleSchedule(member, rule.control, calendar.reviews)
        edges = mesh.merge_times(
            system, schedule.edges, calendar.observed, calendar.opened, member.simulator.landmarks
        )
        edges = (
            mesh.split_intervals(edges, np.diff(edges) / step)
            if step
            else mesh.make_regular_grid(system, system.step or 1)
        )
        self._edges, self._calendar, stepping = edges, calendar, FixedStep(system.approximation)
        self._clocks, inside = (
            stepping.tabulate_clocks(edges),
            edges if system.step else mesh.find_midpoints(edges),
        )
        self._last_signals = system.approximation.evaluate_signals(edges[-1:], inside[-1:])
        self._timed: dict[int, list[int]] = {}
        for row, limit in enumerate(system.limits):
            if limit.at is not None:
                (place,) = find_edge_indices(edges, [limit.at])
                self._timed.setdefault(place, []).append(row)
        self._compile_functions(stepping, rule.observation, scales)
        self._tables: tuple[int, RepeatedFunction, RepeatedFunction] | None = None

    def count_instructions(self, alone: bool = False) -> int:
        """Count the CasADi instructions in one simulation, as a measure of its computing time.

        If it runs `alone`, and not in a batch, an allowance for Python's overhead at each step is added.
        """
        return (len(self._edges) - 1) * (self._step.n_instructions() + (_PYTHON_PER_STEP if alone else 0))

    def _compile_functions(self, step: FixedStep, signal: Observation, scales: Array) -> None:
        """Build the CasADi functions that give the initial state, take one step, and read the outputs.

        The state also carries the worst excess and the peak costs so far. The outputs are the signal, the
        cost, that worst excess, and each limit's present excess.
        """
        system, schedule = self._system, self._schedule
        self._moving = (schedule.upper.max(axis=1) > schedule.lower.min(axis=1)).nonzero()[0].tolist()
        controls = ca.SX(ca.DM(schedule.lower[:, 0]))
        controls[self._moving] = u = system.u[self._moving]
        limits = zip(system.limits, scales.tolist(), strict=True)
        parts = [
            system.dynamics,
            system.initial,
            signal.express(system),
            stack_column(
                [sum(system.sign * each.weight * each.value for each in system.costs if not each.peak)]
            ),
            stack_column([each.value for each in system.costs if each.peak]),
            stack_column([(limit.load - limit.bound) / scale for limit, scale in limits]),
        ]
        rates, initial, seen, cost, peaks, excess = ca.substitute(
            system.with_exact_kinks(parts), [system.u, system.s], [controls, ca.SX(ca.DM(schedule.statics))]
        )
        kept = find_needed_states(system.x, rates, ca.vertcat(seen, cost, peaks, excess)) or [0]
        x, w, theta = system.x[kept], system.w, system.theta
        always = [row for row, limit in enumerate(system.limits) if limit.at is None]
        # A discrete-time model has no control at the horizon, so limits that depend on a control are not
        # checked there.
        at_end = [row for row in always if not (system.step and ca.depends_on(excess[row], u))]
        self._timed.setdefault(len(self._edges) - 1, []).extend(at_end)
        watched = ca.vertcat(ca.mmax(stack_column([-1, *(excess[row] for row in always)])), peaks)
        slope, watch = (ca.Function("f", [x, u, w, theta], [each]) for each in (rates[kept], watched))

        highest = ca.SX.sym("highest", watched.numel())
        following = step.express_next_state(x, lambda at, stage: slope(at, u, step.signals[stage], theta))
        higher = ca.fmax(highest, watch(x, u, step.signals[START], theta))
        if not system.step and ca.depends_on(watched, ca.vertcat(u, w)):
            higher = ca.fmax(higher, watch(following, u, step.signals[END], theta))
        state = ca.vertcat(x, highest)
        advanced = ca.cse(ca.densify(ca.vertcat(following, higher)))
        self._step = ca.Function("step", [state, u, step.clock, theta], [advanced])
        weights = ca.DM([system.sign * each.weight for each in system.costs if each.peak])
        cost += ca.dot(weights, ca.fmax(highest[1:], peaks)) if peaks.numel() else 0
        looked = ca.densify(ca.vertcat(seen, cost, highest[0], excess))
        self._look = ca.Function("look", [state, u, w, theta], [looked])
        first = ca.vertcat(initial[kept], -1, *(each.floor for each in system.costs if each.peak))
        self._initial = ca.Function("initial", [w, theta], [ca.densify(first)])

    def simulate_rules(self, rules: AlertRule, theta: Array, errors: Array) -> QuickRuleOutcomes:
        """Simulate rules side by side, each with its own column of parameters and of observation errors."""
        count, steps = errors.shape[1], len(self._edges) - 1
        if self._tables is None or self._tables[0] != count:
            self._tables = count, RepeatedFunction(self._step, count), RepeatedFunction(self._look, count)
        _, step, look = self._tables
        step.expect_calls(steps)
        state, controls, clock, numbers = step.inputs
        numbers[...], signals = theta, self._clocks[1 : 1 + self._system.w.numel()]
        (state[...],) = evaluate_columns(self._initial, signals[:, 0], numbers)
        levels: list[Any] = []
        steer = steer_by_rule(
            self._edges,
            bool(self._system.step),
            rules,
            self._calendar,
            self._schedule,
            errors,
            self._moving,
            levels.append,
        )
        excess = np.full(count, -1.0)

        def read_outputs() -> Array:
            return look(state, controls, signals[:, place], numbers)[0]

        for place in range(steps):
            steer(place, lambda: read_outputs()[:1], controls)
            if rows := self._timed.get(place):
                excess = np.maximum(excess, read_outputs()[3:][rows].max(axis=0))
            clock[...] = self._clocks[:, place, None]
            step.run()
            state[...] = step.outputs[0]
        (seen,) = look(state, controls, self._last_signals[:, 0], numbers)
        excess = np.vstack([excess, seen[2], seen[3:][self._timed[steps]]]).max(axis=0)
        sound = np.isfinite(state).all(axis=0)
        return QuickRuleOutcomes(
            np.where(sound, seen[1], np.nan), np.where(sound, excess, np.nan), np.array(levels)
        )
