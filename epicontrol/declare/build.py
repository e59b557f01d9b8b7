"""Run a scenario's model module to get its Pyomo declaration."""

import inspect
import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from io import StringIO
from math import log
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.log import LoggingIntercept

from epicontrol.declare.compile import compile_model
from epicontrol.declare.indexing import find_time_set
from epicontrol.declare.marks import Component, get_marks
from epicontrol.declare.refusals import explain_construction_failure
from epicontrol.declare.signals import make_varying_parameter
from epicontrol.errors import InputError
from epicontrol.imports import load_pyomo_plugins
from epicontrol.scenario.catalogue import DATA
from epicontrol.scenario.countries import describe_country_inputs
from epicontrol.scenario.parameters import Parameters
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.scenario.settings import is_number
from epicontrol.size import TooLargeError
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.tables.source import DataFile


def build(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Component:
    """The scenario's `ConcreteModel`, not yet discretised. Change it, then pass it to `solve`."""
    load_pyomo_plugins()
    return build_scenario_model(load_scenario(scenario, overrides), {})


def build_scenario_model(scenario: LoadedScenario, symbols: Mapping[str, Any]) -> Component:
    """Build the scenario's Pyomo model, with `symbols` in place of the parameters that they name."""
    study, settings = scenario.study, scenario.settings
    # Readers append notes and warnings to the `DataFile` that they read. Each build gets fresh copies, so
    # that it reports only its own messages.
    files = {
        key: DataFile(_shorten_bundled_path(file.name), file.content, file.options)
        for key, file in settings.data.items()
    }
    tables = {name: value for name, value in settings.parameters.items() if isinstance(value, TimeTable)}
    in_time = {name: make_varying_parameter(name, table) for name, table in tables.items()}
    given = {
        **settings.parameters,
        **in_time,
        **symbols,
        "data": Parameters({key: files.get(key) for key in study.tables}, "data table"),
    }
    if settings.horizon is not None:
        given["horizon"] = settings.horizon + settings.aftermath
    parameters = Parameters(given, start_date=settings.start_date)
    with explain_scenario_errors(scenario), LoggingIntercept(StringIO(), "pyomo", logging.ERROR):
        module = study.load_module()
        try:
            with study.guard_user_code(), warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always", UserWarning)
                model = _get_model_from_module(module, parameters, study.name)
        except Exception as error:
            cause = error.__cause__ or error
            mentioned = any(re.search(rf"\b{re.escape(name)}\b", str(cause)) for name in tables)
            if not mentioned and (explained := explain_construction_failure(cause)):
                raise InputError(f"{study.locate_error(cause)}: {explained}") from cause
            if tables and isinstance(cause, TypeError | PyomoException):
                keys = " and ".join(
                    f"parameters.{name}" for name in _find_parameters_needed_as_numbers(scenario, symbols)
                )
                raise InputError(f"{keys} cannot vary in time: the model needs it as one number.") from error
            raise
        _convert_table_times(scenario, model, in_time)
    for parameter in in_time.values():
        parameter.building = False
    marks = get_marks(model)
    marks.origin, marks.varying = scenario, list(in_time.values())
    notes, cautions = describe_country_inputs(study, settings, scenario.origins)
    marks.notes[:0], marks.warnings[:0] = notes, cautions
    marks.aftermath = settings.aftermath
    if study.parameters is None and not symbols:
        with explain_scenario_errors(scenario):
            _refuse_unread_parameters(scenario, model, parameters)
    marks.notes += dict.fromkeys(note for file in files.values() for note in file.notes)
    marks.warnings += dict.fromkeys(warning for file in files.values() for warning in file.warnings)
    marks.warnings += dict.fromkeys(str(each.message) for each in raised if each.category is UserWarning)
    return model


def _refuse_unread_parameters(scenario: LoadedScenario, model: Component, parameters: Parameters) -> None:
    """Refuse a parameter that the model never reads, which is likely to be misspelt.

    This stands in for the check of names, in a model that does not list its parameters.
    """
    settings = scenario.settings
    given = set(settings.parameters) - {"population"}
    if given & parameters._unread:
        # Building calls no rule of a cost or a cap, and calls the others only at the declared times.
        with suppress(InputError):
            compile_model(model, settings.controls, settings.parameters)
    if unread := sorted(given & parameters._unread):
        raise InputError(*(f"parameters.{name} is never used by {scenario.study.name}." for name in unread))


def _find_parameters_needed_as_numbers(scenario: LoadedScenario, symbols: Mapping[str, Any]) -> list[str]:
    """Find which of the parameters that were given as tables over time the model needs as one number.

    Each is tried alone, by building the model with the others held at their first values.
    """
    given = scenario.settings.parameters
    firsts = {name: table.values[0] for name, table in given.items() if isinstance(table, TimeTable)}
    varying = [name for name in firsts if name not in symbols]
    if len(varying) < 2:
        return varying or list(firsts)
    culprits = []
    for name in varying:
        try:
            build_scenario_model(
                scenario, {**symbols, **{other: firsts[other] for other in varying if other != name}}
            )
        except InputError:
            culprits.append(name)
    return culprits or varying


def _convert_table_times(
    scenario: LoadedScenario, model: Component, varying_parameters: Mapping[str, Any]
) -> None:
    """Convert the times of each time-varying parameter to the model's unit, known only once it is built."""
    for name, parameter in varying_parameters.items():
        if parameter.table.time_unit:
            unit = get_marks(model).units.get(find_time_set(model).name, "day")
            try:
                parameter.table = parameter.table.with_time_unit(unit)
            except InputError as error:
                given = scenario.document["parameters"].get(name)
                source = f"cannot be read: {given.name}: " if isinstance(given, DataFile) else ""
                raise InputError(f"parameters.{name} {source}{error}") from None


def _shorten_bundled_path(file_name: str) -> str:
    """A data file's name for messages: without its folder, if the file comes with epicontrol."""
    return Path(file_name).name if Path(file_name).parent == DATA else file_name


def _get_model_from_module(module: Any, parameters: Parameters, model_name: str) -> Component:
    """Call the module's `build` function, or take its one ConcreteModel if it has no such function."""
    function = getattr(module, "build", None)
    if callable(function) and function is not build:
        # A build function whose first argument has a default, as in build(days=100), is not asking for the
        # scenario's parameters.
        first = next(iter(inspect.signature(function).parameters.values()), None)
        takes_parameters = first is not None and (first.default is first.empty or first.default is None)
        model = function(parameters) if takes_parameters else function()
        if not isinstance(model, pyo.ConcreteModel):
            raise InputError(
                f"{model_name}: build() must return a ConcreteModel, not {type(model).__name__}."
            )
        return model
    models = {id(each): each for each in vars(module).values() if isinstance(each, pyo.ConcreteModel)}
    if len(models) != 1:
        raise InputError(f"{model_name}: needs a function build(parameters), or exactly one ConcreteModel.")
    return next(iter(models.values()))


@contextmanager
def explain_scenario_errors(scenario: LoadedScenario) -> Iterator[None]:
    """Add the scenario's file to input errors raised inside, and name the key behind too large a problem."""
    try:
        yield
    except TooLargeError as error:
        raise InputError(
            f"{scenario.locate_key(_find_key_to_blame_for_size(scenario))} makes the problem too "
            f"large: {error}"
        ) from None
    except (MemoryError, RuntimeError) as error:
        # CasADi reports a failed allocation as a RuntimeError that names the C++ exception.
        if isinstance(error, RuntimeError) and "bad_alloc" not in str(error):
            raise
        key = scenario.locate_key(_find_key_to_blame_for_size(scenario))
        raise InputError(f"{key} makes the problem too large: the memory ran out.") from None
    except InputError as error:
        scenario.add_file_names(
            error, ("horizon", "aftermath", "parameters.", "controls.", "solver.", "data.")
        )
        raise


def _find_key_to_blame_for_size(scenario: LoadedScenario) -> str:
    """Of the scenario keys that set the problem's size, find the one furthest from its usual value."""
    study, settings = scenario.study, scenario.settings

    def measure_size(value: Any) -> float:
        if isinstance(value, tuple):
            return len(value) or 1
        return abs(value) if is_number(value) and value else 1

    usual_horizon = study.defaults.get("horizon", 100)
    growth = {"horizon": log((settings.horizon or 1) / usual_horizon)}
    if settings.aftermath > (settings.horizon or 0):
        growth["aftermath"] = log(settings.aftermath / usual_horizon)
    for name in set(study.size_keys) & set(study.parameters or ()):
        default = (study.parameters or {})[name].value
        ratio = measure_size(settings.parameters[name]) / measure_size(default)
        growth[f"parameters.{name}"] = abs(log(ratio))
    steps = {f"controls.{name}.interval": control.interval for name, control in settings.controls.items()}
    for key, step in {**steps, "solver.step": settings.solver.step}.items():
        if step:
            growth[key] = -log(step)
    if study.defaults.get("solver", {}).get("method") == "shooting" != settings.solver.chosen_method:
        # The scenario overrides the model's default method, shooting. This small score blames that choice
        # only if no other key is noticeably above its usual value.
        growth["solver.method"] = 0.01
    if members := settings.uncertainty.get("members"):
        growth["uncertainty.members"] = log(members)
    return max(growth, key=growth.__getitem__)
