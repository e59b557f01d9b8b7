"""A scenario or a model, read into the form that simulating and solving start from."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.build import build, build_scenario_model, explain_scenario_errors
from epicontrol.declare.compile import compile_model
from epicontrol.declare.marks import get_marks
from epicontrol.declare.system import System, stack_column
from epicontrol.errors import InputError
from epicontrol.evaluate.memory import collect_garbage_rarely
from epicontrol.problem.past import describe_past
from epicontrol.problem.plan import Plan
from epicontrol.problem.planning import make_plan
from epicontrol.scenario.scenario import LoadedScenario, load_scenario, make_empty_scenario
from epicontrol.scenario.settings import ControlSettings
from epicontrol.simulation import mesh
from epicontrol.tables.series.policy import read_time_table
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.source import DataFile

_FIXED_BY_BUILDING = (
    "parameters",
    "data",
    "country",
    "horizon",
    "aftermath",
    "model",
    "extends",
    "uncertainty",
)
_CONTROL_FILES = ("fixed", "guess", "past")
UNCALIBRATED_DEATHS = (
    "Deaths are not calibrated: the fit saw none, so they follow from the model's assumed fatality, and may "
    "be far out. To calibrate them, fit a series of deaths too, with a parameter that scales the fatality, "
    "as general/fit_deaths does."
)
_SAMPLES = np.linspace(0, 1, 1001)


@dataclass(frozen=True)
class Problem:
    """A scenario with its compiled model and its plan, ready to simulate or solve.

    `system` is the model as declared; `plan.system` adds the scenario's budgets to it.
    """

    scenario: LoadedScenario
    system: System
    plan: Plan
    modified: bool
    """Whether the model was made or edited in Python, so that its scenario alone does not reproduce it."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    began: float
    seconds: float
    """How long the model took to build."""

    @property
    def elapsed(self) -> float:
        """The seconds since the preparation of this problem began."""
        return time.perf_counter() - self.began

    def with_messages_from_files(self, *inputs: object) -> "Problem":
        """Copy the problem, adding the notes and warnings that arose in reading these input files.

        Any input that is not a `DataFile` is ignored.
        """
        files = [each for each in inputs if isinstance(each, DataFile)]
        notes = [*self.notes, *(note for file in files for note in file.notes)]
        warnings = [*self.warnings, *(warning for file in files for warning in file.warnings)]
        return replace(self, notes=tuple(dict.fromkeys(notes)), warnings=tuple(dict.fromkeys(warnings)))

    def with_cost_weights(self, weights: Mapping[str, float]) -> "Problem":
        """The problem with new weights for the named parts of its cost."""

        def apply_weights(system: System) -> System:
            costs = (replace(cost, weight=weights.get(cost.name, cost.weight)) for cost in system.costs)
            declaration = system.declaration and replace(system.declaration, weights=weights)
            return replace(system, costs=tuple(costs), declaration=declaration)

        plan = replace(self.plan, system=apply_weights(self.plan.system))
        return replace(self, system=apply_weights(self.system), plan=plan) if weights else self


@collect_garbage_rarely()
def prepare_problem(
    source: Any, overrides: Mapping[str, Any] | None = None, solving: bool = False
) -> Problem:
    """Build and compile the problem from a scenario, its name or path, or a Pyomo `ConcreteModel`.

    With `solving`, the size limit is that of the chosen method, and otherwise the larger one of shooting.
    """
    began, given_model = time.perf_counter(), hasattr(source, "component_objects")
    if given_model:
        model = source
        if get_marks(model).discretised is not None:
            raise InputError(
                "this model came from discretise(). Solve it with Pyomo's SolverFactory, and replay its "
                "answer with simulate(scenario, policy=model)."
            )
        for key in overrides or {}:
            if key.partition(".")[0] in _FIXED_BY_BUILDING:
                raise InputError(
                    f"{key} cannot be changed in a model that is already built. Pass it to build()."
                )
        scenario = load_scenario(get_marks(model).origin or make_empty_scenario(model.name), overrides)
    else:
        scenario = load_scenario(source, overrides)
        model = build_scenario_model(scenario, {})
    marks = get_marks(model)
    with explain_scenario_errors(scenario):
        system = _compile_for_scenario(model, scenario, solving, given_model)
        _require_matching_horizon(scenario, system)
        controls = {
            name: _with_file_messages_cleared(each) for name, each in scenario.settings.controls.items()
        }
        plan = make_plan(system, controls, scenario.start_date)
    modified = given_model and (
        marks.origin is None
        or _make_fingerprint(system) != _make_fingerprint(_compile_for_scenario(build(scenario), scenario))
    )
    notes, warnings = describe_past(plan)
    if scenario.settings.fit and scenario.settings.fit.deaths_fitted is False:
        warnings = [*warnings, UNCALIBRATED_DEATHS]
    schedules = [getattr(each, key) for each in controls.values() for key in _CONTROL_FILES]
    problem = Problem(
        scenario,
        system,
        plan,
        modified,
        (*marks.notes, *notes),
        (*marks.warnings, *warnings),
        began,
        time.perf_counter() - began,
    )
    return problem.with_messages_from_files(
        *scenario.read_files, *_reread_parameter_files(scenario, system), *schedules
    )


def _with_file_messages_cleared(control: ControlSettings) -> ControlSettings:
    """A control's settings with fresh copies of its files, which have no notes or warnings yet.

    A file's warnings depend on the horizon, so they must not stay on a file that scenarios share.
    """
    files = {
        key: file.without_messages()
        for key in _CONTROL_FILES
        if isinstance(file := getattr(control, key), DataFile)
    }
    return control.model_copy(update=files)


def _reread_parameter_files(scenario: LoadedScenario, system: System) -> list[DataFile]:
    """Read the files of time-varying parameters again, for the warnings that need the model's time span."""
    given = scenario.document.get("parameters", {}).values()
    files = [each.without_messages() for each in given if isinstance(each, DataFile)]
    last = system.horizon if system.free_horizon is None else np.inf
    for file in files:
        read_time_table(file, ModelTime(system.time_unit, scenario.start_date), (system.start, last))
    return files


def _require_matching_horizon(scenario: LoadedScenario, system: System) -> None:
    """Raise `InputError` unless the model's time ends at the scenario's horizon plus any aftermath."""
    horizon, aftermath = scenario.horizon, scenario.settings.aftermath
    if aftermath and system.free_horizon is not None:
        raise InputError("aftermath cannot be combined with a free final time.")
    if aftermath and horizon is None:
        raise InputError("aftermath needs the key horizon, and a build() that ends its time at p.horizon.")
    if horizon is not None and horizon + aftermath not in (system.horizon, system.horizon - system.start):
        wanted = f"{horizon:g} with an aftermath of {aftermath:g}" if aftermath else f"{horizon:g}"
        raise InputError(
            f"horizon is {wanted}, but the model's time ends at {system.horizon:g}. "
            "Use p.horizon in its build()."
        )
    if mesh.is_fractional_step_count(system, aftermath):
        raise InputError(f"aftermath must be a multiple of the model's time step, {system.step:g}.")


def _compile_for_scenario(
    model: Any, scenario: LoadedScenario, solving: bool = False, is_given_model: bool = False
) -> System:
    """Compile a Pyomo model with the scenario's settings. `is_given_model` means that the caller made it."""
    settings = scenario.settings
    method = settings.solver.chosen_method if solving else "shooting"
    bundled = not is_given_model and scenario.study.code is None
    return compile_model(model, settings.controls, settings.parameters, method, unedited=bundled)


def _make_fingerprint(system: System) -> tuple[Any, ...]:
    """A comparable summary of all that decides a solve's answer, to tell whether a model has been edited."""
    quantities = (*system.costs, *system.measures)
    expressions = [system.initial, system.dynamics, system.lower, system.upper, system.corners]
    expressions += [stack_column([limit.load, limit.bound]) for limit in system.limits]
    expressions += [quantity.value for quantity in quantities]
    function = ca.Function("all", [*system.symbols, system.k], expressions)
    times = system.start + (system.horizon - system.start) * _SAMPLES
    return (
        function.serialize(),
        (
            system.horizon,
            system.step,
            system.sign,
            system.corner_kinds,
            system.states,
            system.channels,
            system.statics,
            system.prices,
        ),
        [(each.at, each.equality) for each in system.limits],
        [(each.name, each.weight, each.peak) for each in quantities],
        system.evaluate_signals(times, times).tolist(),
    )
