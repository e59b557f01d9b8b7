"""Carry an epidemic on past the end of its model's time, with the controls idle."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from epicontrol.audit.audit import audit_trajectory
from epicontrol.declare.compile import compile_model
from epicontrol.declare.system import System
from epicontrol.errors import InputError, SolveError
from epicontrol.problem.problem import Problem
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import require_model_checks_pass
from epicontrol.simulation.policy import Policy, convert_to_real_time, find_time_stretch, make_idle_policy
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.simulation.series import EpidemicSeries
from epicontrol.tables.cells.time_units import estimate_days_in
from epicontrol.tables.series.timetable import TimeTable


def _choose_continuation_length(system: System) -> float:
    """How long to simulate past the model's end.

    It is one more horizon, and at least a year where the unit of time is known.
    """
    year = 365 / estimate_days_in(system.time_unit, np.inf)
    span = max(system.until - system.start, year)
    return float(np.ceil(span / system.step - 1e-9) * system.step if system.step else span)


class PostHorizonSimulator:
    """Simulates what follows the end of the model's time, with the controls idle.

    Call it with the epidemic so far, to get the next stretch. It raises `SolveError` if the model cannot be
    carried on.
    """

    def __init__(self, problem: Problem) -> None:
        self._system, self._scenario = problem.system, problem.scenario
        self._later: dict[tuple[float, float], Simulator] = {}

    def __call__(self, course: EpidemicSeries) -> EpidemicSeries:
        run = (
            self._continue_from_last_state(course.run)
            if self._system.open_ended
            else self._replay_with_longer_model(course.run)
        )
        require_model_checks_pass(run)
        later = EpidemicSeries(run).slice_between(self._system.horizon, run.system.horizon)
        later.times = convert_to_real_time(self._system, course.run.policy.statics, later.run.times)
        return later

    def _continue_from_last_state(self, run: Trajectory) -> Trajectory:
        """Simulate onwards from the run's last state, for a model whose equations hold after its horizon."""
        system, statics = self._system, run.policy.statics
        ends = (
            system.horizon,
            system.horizon
            + _choose_continuation_length(system) / min(find_time_stretch(system, statics), 1.0),
        )
        if ends not in self._later:
            signals = (TimeTable(ends, ends, steps=False), *system.signals[1:])
            times: Any = {"start": ends[0], "horizon": ends[1], "aftermath": 0.0, "free_horizon": None}
            self._later[ends] = Simulator(replace(system, signals=signals, limits=(), **times))
        simulator = self._later[ends]
        # Keep only the model's own states, as the run also has a state for each of the scenario's budgets.
        first = run.x[: len(system.states), -1]
        return simulator(replace(make_idle_policy(simulator.system), statics=statics), first)

    def _replay_with_longer_model(self, run: Trajectory) -> Trajectory:
        """Simulate the policy again from the start, in a model compiled for a later end time.

        This is for a model whose Pyomo rules may act differently after the horizon, such as one that uses `t`
        as a number. The run's later part is checked against the Pyomo model's own expressions.
        """
        simulator, horizon = self._longer_simulator, self._system.horizon
        if isinstance(simulator, str):
            raise SolveError(simulator)
        idle = make_idle_policy(simulator.system)
        edges = mesh.merge_times(simulator.system, run.policy.edges, idle.edges)
        before = mesh.find_midpoints(edges) < horizon
        values = np.where(before, run.policy.with_edges(edges).values, idle.with_edges(edges).values)
        try:
            longer = simulator(Policy(edges, values, run.policy.statics))
        except InputError as error:
            raise SolveError(str(error)) from None
        audit_trajectory(longer, since=horizon)
        return longer

    @cached_property
    def _longer_simulator(self) -> Simulator | str:
        """A simulator of the model compiled for a later end time, or an error message if that fails."""
        system, settings = self._system, self._scenario.settings
        if system.free_horizon is not None or system.declaration is None:
            return "its rules use time, and its final time is free."
        try:
            return Simulator(
                compile_model(
                    system.declaration.model,
                    settings.controls,
                    settings.parameters,
                    unedited=True,
                    further=_choose_continuation_length(system),
                )
            )
        except InputError as error:
            return str(error)
