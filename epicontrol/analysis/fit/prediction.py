"""Predict the observed series with the accurate simulator, at any of a fit's trial values."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from epicontrol.analysis.fit.unknowns import FitUnknown, PastLevelPeriod
from epicontrol.declare.system import Array, System
from epicontrol.errors import EpicontrolError
from epicontrol.problem.family import ModelFamily, ModelInstance
from epicontrol.problem.plan import Plan
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, apply_policy_rows, evaluate_control_bounds
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.tables.series.policy import PolicyRow

_PARTS_OF_PERIOD = 7
"""The simulator samples each of these parts six times, which sums a week's flow to about 1e-4."""


def with_end_time(scenario: LoadedScenario, system: System, time: float) -> LoadedScenario:
    """Return the scenario with its horizon set so that the model ends at `time`.

    Some models take `horizon` as their end time, and others as their duration. To end at 100 after a start at
    10, the first kind is given 100 and the second 90.
    """
    return load_scenario(
        scenario, {"horizon": time if scenario.horizon == system.until else time - system.start}
    )


def _list_sample_times(observed: ObservedSeries) -> Array:
    """The times at which the simulator must report, so that an observed series can be read off its run."""
    ends = np.unique(observed.period_ends)
    if not observed.observation.is_integral or len(ends) < 2:
        return ends
    return mesh.split_intervals(ends, np.diff(ends) / np.median(np.diff(ends)) * _PARTS_OF_PERIOD)


class SimulatedPrediction:
    """Predicts the observed series with the accurate simulator, when called with a fit's trial values.

    The values are one for each of `parameters`, and then a control level for each of the past periods
    `spells` whose level is to be estimated.
    """

    def __init__(
        self,
        scenario: LoadedScenario,
        parameters: Sequence[FitUnknown],
        spells: Sequence[PastLevelPeriod],
        observed: Sequence[ObservedSeries],
    ) -> None:
        self.scenario, self.parameters, self.spells, self.observed = scenario, parameters, spells, observed
        self._family = ModelFamily(scenario, dict.fromkeys(each.key for each in parameters))
        self._surrogate: ModelInstance | None = None
        # Models are cached by their parameters, since a trial that changes only a control's level needs no
        # new model.
        self._build_cached = lru_cache(maxsize=len(parameters) + 2)(self._build_model)

    @property
    def shared_plan(self) -> Plan | None:
        """The model with the fitted parameters as symbols, or None if it must be rebuilt for each value."""
        return self._family.shared_plan if self.parameters else self.get_model([]).plan

    def with_surrogate(self, plan: Plan) -> "SimulatedPrediction":
        """Return a copy that simulates the approximate model `plan`, and builds no model for trial values."""
        other = self._copy()
        other._surrogate = ModelInstance.from_plan(plan)
        return other

    def with_observed(self, observed: Sequence[ObservedSeries]) -> "SimulatedPrediction":
        """Return a copy that predicts these series instead."""
        other = self._copy()
        other.observed = observed
        return other

    def _copy(self) -> "SimulatedPrediction":
        """A copy with an empty cache of its own, as the cached models suit only this object's settings."""
        other = copy(self)
        other._build_cached = lru_cache(len(self.parameters) + 2)(other._build_model)
        return other

    def make_overrides(self, values: Sequence[float]) -> dict[str, Any]:
        """Make the scenario overrides that set the fitted parameters to these trial values."""
        entries: dict[str, list[float]] = {}
        for unknown, value in zip(self.parameters, values, strict=False):
            entries.setdefault(unknown.key, []).append(float(value))
        parameters = self.scenario.parameters
        return {
            f"parameters.{name}": each if isinstance(parameters[name], tuple) else each[0]
            for name, each in entries.items()
        }

    def _build_model(self, values: tuple[float, ...]) -> ModelInstance:
        """Make the model and simulator for these parameter values, reporting at the observed times."""
        parameters = {
            key.removeprefix("parameters."): each for key, each in self.make_overrides(values).items()
        }
        if self._surrogate is None:
            member = self._family(parameters)
        else:
            # The scenario is loaded only to refuse parameter values that are not allowed.
            load_scenario(self.scenario, self.make_overrides(values))
            member = self._surrogate.with_parameters(np.array(values))
        system = member.plan.system
        if not system.step:
            member.simulator.report_times = mesh.merge_times(system, *map(_list_sample_times, self.observed))
        return member

    def get_model(self, values: Sequence[float]) -> ModelInstance:
        """Get the model and simulator for these trial values, reusing a recent one if it can."""
        return self._build_cached(tuple(values[: len(self.parameters)]))

    def make_past_policy(self, values: Sequence[float]) -> Policy:
        """Make the policy of the past: each period's given or trial level, and the default elsewhere."""
        built, levels = self.get_model(values), iter(values[len(self.parameters) :])
        system = built.simulator.system
        rows = [
            PolicyRow(s.start, s.end, s.control, s.group, next(levels) if s.value is None else s.value, 0)
            for s in self.spells
        ]
        if not rows:
            return built.resting
        policy = apply_policy_rows(system, rows, "fit.periods", built.resting)
        if system.declaration is None:
            return policy
        # The levels are clipped because a control's bounds may have moved with the trial parameters.
        return replace(
            policy, values=np.clip(policy.values, *evaluate_control_bounds(system, policy.edges)[:2])
        )

    def __call__(self, values: Sequence[float]) -> list[Array]:
        """Simulate with these trial values, and give each observed series at its times and in its unit."""
        run = self.get_model(values).simulator(self.make_past_policy(values))
        series, stepped, curves = EpidemicSeries(run).series, bool(run.system.step), []
        for each in self.observed:
            observation, times = each.observation, each.undelayed_times
            curve = observation.find_series(run.system).sum_values(series)
            if observation.kind == "level" and not stepped:
                figures = curve[run.find_columns(times)]
            else:
                figures = observation.read_figures(run.times, curve, times, each.lengths, stepped)
            curves.append(each.scale_increments(each.baseline + figures, each.complete))
        return curves

    def with_simulation_ending_today(self, today: float, values: Sequence[float]) -> "SimulatedPrediction":
        """Return a copy that saves time by simulating only up to `today`.

        If the copy fails, or predicts different series for the trial `values`, this object is returned.
        """
        curves = self(values)
        with suppress(EpicontrolError):
            scenario = with_end_time(self.scenario, self.get_model(values).simulator.system, today)
            short = SimulatedPrediction(
                load_scenario(scenario, {"aftermath": 0}), self.parameters, self.spells, self.observed
            )
            pairs = zip(curves, short(values), strict=True)
            if all(np.allclose(a, b, rtol=1e-5, atol=1e-7 * np.abs(a).max()) for a, b in pairs):
                return short
        return self
