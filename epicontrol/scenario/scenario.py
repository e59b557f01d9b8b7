"""A validated scenario, and how one is loaded."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from epicontrol.errors import InputError, read_key_from_error, suggest_word
from epicontrol.scenario import parameters, uncertainty_settings
from epicontrol.scenario.catalogue import DATA, find_scenario_paths
from epicontrol.scenario.countries import add_country
from epicontrol.scenario.layers import (
    Document,
    LayerStack,
    Opener,
    ScenarioLayer,
    make_folder_opener,
    nest_dotted_keys,
    parse_toml,
)
from epicontrol.scenario.pathogens import add_pathogen
from epicontrol.scenario.settings import Settings, SolverSettings
from epicontrol.scenario.study import Study, open_study
from epicontrol.tables.parameters import Parameter, read_parameters
from epicontrol.tables.source import DataFile

OVERRIDES = "overrides"
"""The name of the layer that `--set` and a caller's overrides make."""


@dataclass(frozen=True, eq=False, repr=False)
class LoadedScenario:
    """A scenario as the engine uses it. Users hold a `Scenario`, so these fields are free to change."""

    name: str
    study: Study
    settings: Settings
    document: Document
    """The merged keys as they were written, with files opened but not yet read."""
    origins: Mapping[str, str] = field(default_factory=dict)
    """The name of the file or layer that gave each dotted key."""
    read_files: tuple[DataFile, ...] = ()
    """The files, such as parameter tables, that gave warnings as the scenario was loaded."""

    @property
    def horizon(self) -> float | None:
        return self.settings.horizon

    @property
    def start_date(self) -> date | None:
        return self.settings.start_date

    @property
    def parameters(self) -> parameters.Parameters:
        return parameters.Parameters(self.settings.parameters)

    @cached_property
    def uncertainty(self) -> uncertainty_settings.Uncertainty:
        """The uncertain parameters, from the `[uncertainty]` table. It has no names if there are none."""
        given, table = self.document.get("parameters", {}), self.settings.uncertainty
        return uncertainty_settings.resolve_uncertainty(self.study.parameters, given, table, self.start_date)[
            0
        ]

    @cached_property
    def public(self) -> "Scenario":
        """This scenario wrapped in a `Scenario`, the class of the public API."""
        return Scenario(self.name, self)

    def describe_parameter(self, name: str) -> Parameter:
        """The named `Parameter` from the model's parameter table, or a blank one if it is not listed."""
        return (self.study.parameters or {}).get(name, Parameter(name, None))

    def with_parameters(self, values: Mapping[str, Any]) -> "LoadedScenario":
        return load_scenario(self, {f"parameters.{name}": value for name, value in values.items()})

    def locate_key(self, key: str) -> str:
        """The text "file: key" that begins an error about this key, naming the file that set it."""
        return _locate_key(self.origins, key, self.name)

    def add_file_names(self, error: InputError, sections: Collection[str]) -> None:
        """Prefix each message in `error` with the file that set its key, if `sections` lists that key.

        An entry of `sections` is a top-level key, such as `horizon`, or a table's name and a dot, such as
        `solver.`, which covers every key of that table.
        """

        def prefix_file_name(mistake: str) -> str:
            key = read_key_from_error(mistake)
            section = "".join(key.partition(".")[:2])
            return self.locate_key(key) + mistake[len(key) :] if section in sections else mistake

        error.args = tuple(map(prefix_file_name, error.args))


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A model with all its inputs. It holds the contents of its files, and never changes."""

    name: str
    _loaded: LoadedScenario

    @property
    def horizon(self) -> float | None:
        return self._loaded.horizon

    @property
    def start_date(self) -> date | None:
        return self._loaded.start_date

    @property
    def parameters(self) -> parameters.Parameters:
        return self._loaded.parameters

    def __repr__(self) -> str:
        return f"<Scenario {self.name}>"


ScenarioLike = Scenario | LoadedScenario | str | os.PathLike[str]


def is_scenario(value: Any) -> bool:
    """Whether the value is a scenario, or could be the name or path of one."""
    return isinstance(value, Scenario | LoadedScenario | str | os.PathLike)


def load(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A bundled scenario by name, a TOML file or a `Scenario`, with dotted keys overridden.

    Paths among the overrides are relative to the working directory. None removes a key, and a parameter then
    has the model's default.
    """
    return load_scenario(scenario, overrides).public


def load_scenario(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> LoadedScenario:
    """Load and validate a scenario with any overrides, as `load` does, in the form that the engine uses."""
    top = (
        [ScenarioLayer(OVERRIDES, nest_dotted_keys(overrides), make_folder_opener(Path()))]
        if overrides
        else []
    )
    if isinstance(scenario, Scenario):
        scenario = scenario._loaded
    if isinstance(scenario, str | os.PathLike):
        name = os.fspath(scenario)
        return load_from_layers(name, [*_read_file_layers(name, Path(), []), *top])
    if not isinstance(scenario, LoadedScenario):
        raise InputError(f"expected a scenario's name or path, or a ConcreteModel, not {scenario!r}.")
    if not top:
        return scenario
    if "model" in top[0].document or "extends" in top[0].document:
        raise InputError(f"{OVERRIDES}: a loaded scenario cannot change its model.")
    stack = LayerStack(dict(scenario.document), dict(scenario.origins), read_files=[*scenario.read_files])
    return _merge_and_validate(scenario.name, scenario.study, stack, top)


def make_empty_scenario(name: str) -> LoadedScenario:
    """An empty scenario for a model that was made in Python, to carry its control and solver settings."""
    return _merge_and_validate(
        "model" if name == "unknown" else name, Study("", parameters={}), LayerStack(), []
    )


def load_from_layers(name: str, layers: list[ScenarioLayer]) -> LoadedScenario:
    """Load the model that the layers name, and merge them over its defaults into a validated scenario."""
    naming = [layer for layer in layers if "model" in layer.document]
    if not naming:
        for layer in layers:
            if unknown := [key for key in layer.document if key not in Settings.model_fields]:
                raise InputError(
                    f"{layer.name}: {unknown[0]} is unknown. {suggest_word(unknown[0], _list_valid_keys(()))}"
                )
        raise InputError(f'{name}: needs extends = "study/scenario", or model = "a study or your .py file".')
    study = open_study(naming[-1].document["model"], naming[-1])
    defaults = ScenarioLayer(study.name, study.defaults, make_folder_opener(DATA))
    return _merge_and_validate(name, study, LayerStack(), [defaults, *layers])


def _read_file_layers(name: str, folder: Path, extending_files: list[Path]) -> list[ScenarioLayer]:
    """Read a scenario file and the files that it extends, as layers with the most basic first.

    `extending_files` are those that led here, so that a circle of files can be refused.
    """
    bundled = find_scenario_paths()
    path = bundled.get(name, folder / name)
    if os.path.isdir(path):
        path = path / "scenario.toml"
    if not os.path.isfile(path):
        advice = "" if name.endswith(".toml") else f" {suggest_word(name, bundled)}"
        raise InputError(f"{name}: no such scenario file or bundled scenario.{advice}")
    shown = name if name in bundled else str(path)
    if path.resolve() in extending_files:
        raise InputError(f"{shown}: extends leads back to this file.")
    document = parse_toml(DataFile.open(path))
    parent = document.pop("extends", None)
    solver = _get_section(document, "solver")
    if isinstance(program := solver.get("executable"), str) and Path(program).name != program:
        solver["executable"] = str((path.parent / os.path.expanduser(program)).absolute())
    layer = ScenarioLayer(shown, {"description": "", **document}, make_folder_opener(path.parent))
    if parent is None:
        return [layer]
    try:
        return [*_read_file_layers(str(parent), path.parent, [*extending_files, path.resolve()]), layer]
    except InputError as error:
        raise InputError(f"{shown}: extends: {error}") from None


def _merge_and_validate(
    name: str, study: Study, stack: LayerStack, layers: list[ScenarioLayer]
) -> LoadedScenario:
    """Merge the layers onto the stack and make the scenario. All mistakes are raised together."""
    for layer in layers:
        _add_layer(stack, layer, study)
    document, mistakes = stack.document, stack.mistakes

    def add_mistake(key: str, problem: str) -> None:
        mistakes.append(f"{_locate_key(stack.origins, key, name)} {problem}")

    try:
        add_country(stack, study)
    except InputError as error:
        add_mistake("country", str(error))
        del document["country"]
    add_pathogen(stack, study)
    data = document.get("data", {})
    start_date = _read_start_date(document)
    values, problems = parameters.resolve_parameters(
        study.parameters, _get_section(document, "parameters"), start_date
    )
    for key, problem in problems.items():
        if key in Settings.model_fields and study.parameters and key not in study.parameters:
            problem = f"is unknown. Did you mean {key}, above the first [table]?"
        add_mistake(f"parameters.{key}", problem)
    uncertain, problems = uncertainty_settings.resolve_uncertainty(
        study.parameters,
        _get_section(document, "parameters"),
        _get_section(document, "uncertainty"),
        start_date,
    )
    for key, problem in problems.items():
        add_mistake(f"uncertainty.{key}", problem)
    for key, value in data.items() if isinstance(data, Mapping) else ():
        if key not in study.tables:
            add_mistake(f"data.{key}", f"is unknown. {suggest_word(key, [*study.tables, 'parameters'])}")
        elif not isinstance(value, DataFile):
            add_mistake(f"data.{key}", "must name a file.")
    try:
        settings = Settings.model_validate(document).with_min_duration_moved_to_rule()
    except ValidationError as error:
        for detail in error.errors():
            key = ".".join(map(str, detail["loc"]))
            misplaced = detail["type"] == "extra_forbidden" and key in (study.parameters or ())
            add_mistake(
                key,
                f"is unknown. Did you mean parameters.{key}?"
                if misplaced
                else _explain_validation_error(detail),
            )
    if mistakes:
        raise InputError(*mistakes)
    solver = settings.solver
    if uncertain.names and not (solver.name or solver.method or solver.executable):
        # With uncertain parameters, the problem has a copy of the states for each sampled future. Shooting
        # copes with that size far better than collocation, so it becomes the default.
        settings = settings.model_copy(update={"solver": solver.model_copy(update={"method": "shooting"})})
    files = [*study.companions.values(), *stack.read_files, settings.uncertainty.get("draws")]
    warned_of = {file.name: file for file in files if isinstance(file, DataFile) and file.warnings}
    settings = settings.model_copy(update={"parameters": values})
    return LoadedScenario(name, study, settings, document, stack.origins, tuple(warned_of.values()))


def _read_start_date(document: Document) -> date | None:
    """The scenario's `start_date`, or None if it is missing or invalid.

    It is read early because parameter files with dates need it. An invalid one is reported later, when all
    the settings are validated.
    """
    try:
        return Settings.model_validate({"start_date": document.get("start_date")}).start_date
    except ValidationError:
        return None


def _add_layer(stack: LayerStack, layer: ScenarioLayer, study: Study) -> None:
    """Merge one layer of scenario keys onto the stack, and apply the side effects of its keys.

    Giving a data table resets the parameters that can be computed from it, so that they are.
    `data.parameters` loads a file of parameter values. Setting `solver.method` removes an earlier
    `solver.name` if that solver does not support the method.
    """
    document = {key: value for key, value in layer.document.items() if key != "model"}
    data, solver = (_get_section(document, section) for section in ("data", "solver"))
    replaced = {
        name: parameters.FROM_DATA
        for name, row in (study.parameters or {}).items()
        if data.get(row.from_data)
    }
    if replaced:
        stack.add(ScenarioLayer(layer.name, {"parameters": replaced}, layer.opener))
    if "parameters" in data:
        document["data"] = {key: value for key, value in data.items() if key != "parameters"}
        _add_parameter_file(stack, layer.name, data["parameters"], layer.opener)
    stack.add(ScenarioLayer(layer.name, document, layer.opener))
    merged = _get_section(stack.document, "solver")
    name, method = merged.get("name"), solver.get("method")
    if not isinstance(name, str):
        return  # No solver is named, or its name is not a string, which validation reports later.
    implied = SolverSettings.model_construct(name=name, method=method).chosen_method
    if method in ("collocation", "shooting") and implied != method:
        if "name" in solver:
            stack.mistakes.append(f'{layer.name}: solver.name {name} needs solver.method = "{implied}".')
        del merged["name"]


def _add_parameter_file(stack: LayerStack, origin: str, file_setting: Any, opener: Opener) -> None:
    """Merge the values in the file that `data.parameters` names, as a layer of their own."""
    opened = LayerStack()
    opened.add(ScenarioLayer(origin, {"data": {"parameters": file_setting}}, opener))
    stack.mistakes += opened.mistakes
    file = opened.document["data"].get("parameters")
    if isinstance(file, DataFile):
        values = {row.name: row.value for row in read_parameters(file) if row.value is not None}
        stack.read_files.append(file)
        stack.add(
            ScenarioLayer(file.name, {"parameters": values}, make_folder_opener(Path(file.name).parent))
        )
    elif not opened.mistakes:
        stack.mistakes.append(f"{origin}: data.parameters must name a file.")


def _get_section(document: Mapping[str, Any], section: str) -> Document:
    """One table of a scenario, such as `[solver]`, or an empty one if it is missing or is no table."""
    table = document.get(section)
    return table if isinstance(table, dict) else {}


def _locate_key(origins: Mapping[str, str], key: str, scenario_name: str) -> str:
    """The text "file: key" that begins an error. An overridden key gets the scenario's name as its file."""
    origin = origins.get(key, OVERRIDES)
    return f"{scenario_name if origin == OVERRIDES else origin}: {key}"


def _explain_validation_error(error: Any) -> str:
    """Reword one of Pydantic's errors, to follow the name of the key in our own message."""
    if error["type"] == "extra_forbidden":
        if error["loc"][-1] in Settings.model_fields:
            return f"is unknown. Did you mean {error['loc'][-1]}, above the first [table]?"
        return f"is unknown. {suggest_word(error['loc'][-1], _list_valid_keys(error['loc'][:-1]))}"
    if error["type"] == "missing":
        return "is missing."
    if error["type"] in ("model_type", "dict_type"):
        return f"must be a table of keys, not {error['input']!r}."
    if error["type"] == "tuple_type":
        return f"must be a list in square brackets, not {error['input']!r}."
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    return f"{message}, not {error['input']!r}."


def _list_valid_keys(path: tuple[Any, ...]) -> list[str]:
    """The keys that the scenario's table at this path accepts."""
    section: type[BaseModel] = Settings
    for part in path:
        if part in section.model_fields:
            section = _find_settings_class(section.model_fields[part].annotation) or section
    return [*section.model_fields, *(("extends", "model") if section is Settings else ())]


def _find_settings_class(annotation: Any) -> type[BaseModel] | None:
    """The Pydantic class within a type annotation such as `FitSettings | None`, if there is one."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_find_settings_class, get_args(annotation))), None)
