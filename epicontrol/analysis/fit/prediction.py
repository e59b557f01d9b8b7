"""What the accurate simulator gives for the observed series, at any trial values."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from epicontrol.analysis.fit.observed import Observed, people_unit
from epicontrol.analysis.fit.unknowns import Spell, Unknown
from epicontrol.declare.system import Array, System
from epicontrol.errors import EpicontrolError
from epicontrol.problem.family import Family, Member
from epicontrol.problem.plan import Plan
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.shares import PEOPLE_ROLES, scale_to_people
from epicontrol.simulation import mesh
from epicontrol.simulation.policy import Policy, bounds, from_rows
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.tables.series.policy import PolicyRow


def ending_at(scenario: LoadedScenario, system: System, time: float) -> LoadedScenario:
    """A model's horizon is either its last time or its span."""
    return load_scenario(
        scenario, {"horizon": time if scenario.horizon == system.until else time - system.start}
    )


class Prediction:
    """Trial values are those of `parameters`, then the level of each spell that has none."""

    def __init__(
        self,
        scenario: LoadedScenario,
        parameters: Sequence[Unknown],
        spells: Sequence[Spell],
        observed: Sequence[Observed],
    ) -> None:
        self.scenario, self.parameters, self.spells, self.observed = scenario, parameters, spells, observed
        self._family = Family(scenario, dict.fromkeys(each.key for each in parameters))
        self._surrogate: Member | None = None
        # A change of level alone needs no new model.
        self._build_cached = lru_cache(maxsize=len(parameters) + 2)(self._build)

    @property
    def shared_plan(self) -> Plan | None:
        """The one model that serves for all trial values. None if each needs a build of its own."""
        return self._family.shared_plan if self.parameters else self.model_for([]).plan

    def with_surrogate(self, plan: Plan) -> "Prediction":
        """The same prediction from a surrogate's model."""
        other = copy(self)
        other._surrogate = Member.of(plan)
        other._build_cached = lru_cache(len(self.parameters) + 2)(other._build)
        return other

    def overrides(self, values: Sequence[float]) -> dict[str, Any]:
        entries: dict[str, list[float]] = {}
        for unknown, value in zip(self.parameters, values, strict=False):
            entries.setdefault(unknown.key, []).append(float(value))
        parameters = self.scenario.parameters
        return {
            f"parameters.{name}": each if isinstance(parameters[name], tuple) else each[0]
            for name, each in entries.items()
        }

    def _build(self, values: tuple[float, ...]) -> Member:
        parameters = {key.removeprefix("parameters."): each for key, each in self.overrides(values).items()}
        if self._surrogate is None:
            member = self._family(parameters)
        else:
            load_scenario(self.scenario, self.overrides(values))  # It refuses values that are not allowed.
            member = self._surrogate.with_parameters(np.array(values))
        system = member.plan.system
        if not system.step:
            member.simulator.report_times = mesh.merged(system, *(each.moments for each in self.observed))
        return member

    def model_for(self, values: Sequence[float]) -> Member:
        return self._build_cached(tuple(values[: len(self.parameters)]))

    def policy(self, values: Sequence[float]) -> Policy:
        built, levels = self.model_for(values), iter(values[len(self.parameters) :])
        system = built.simulator.system
        rows = [
            PolicyRow(s.start, s.end, s.control, s.group, next(levels) if s.value is None else s.value, 0)
            for s in self.spells
        ]
        if not rows:
            return built.resting
        policy = from_rows(system, rows, "fit.periods", built.resting)
        if system.declaration is None:
            return policy
        # The model was built again, so a control's range may have moved with the parameters.
        return replace(policy, values=np.clip(policy.values, *bounds(system, policy.edges)[:2]))

    def __call__(self, values: Sequence[float]) -> list[Array]:
        """Each observed series as the model has it, at its times and in its unit."""
        course, curves = self.course(values), []
        run = course.run
        for each, factor in zip(self.observed, self.unit_factors(course), strict=True):
            curve, times = factor * course.series[list(each.rows)].sum(axis=0), each.moments
            curves.append(
                np.interp(times, run.times, curve) if run.system.step else curve[run.columns_at(times)]
            )
        return curves

    def course(self, values: Sequence[float]) -> EpidemicSeries:
        return EpidemicSeries(self.model_for(values).simulator(self.policy(values)))

    def unit_factors(self, course: EpidemicSeries) -> list[float]:
        """What turns each series from the model's unit into that of the data."""
        model_unit = people_unit(course.system)

        def find_factor(data_unit: str) -> float:
            if model_unit == "people" and data_unit == "share":
                return 1 / float(sum(row[0] for _, row in course.rows(*PEOPLE_ROLES)))
            return scale_to_people(model_unit, course.system.persons).factor if data_unit == "people" else 1.0

        return [find_factor(each.unit) for each in self.observed]

    def shortened(self, today: float, values: Sequence[float]) -> "Prediction":
        """The same prediction, simulated only until today, unless the horizon shapes the model."""
        curves = self(values)
        with suppress(EpicontrolError):
            scenario = ending_at(self.scenario, self.model_for(values).simulator.system, today)
            short = Prediction(
                load_scenario(scenario, {"aftermath": 0}), self.parameters, self.spells, self.observed
            )
            pairs = zip(curves, short(values), strict=True)
            if all(np.allclose(a, b, rtol=1e-5, atol=1e-7 * np.abs(a).max()) for a, b in pairs):
                return short
        return self
