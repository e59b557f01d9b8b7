"""A scenario as a set of files that runs again anywhere: `scenario.toml` and the user's files."""

from collections.abc import Mapping
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import tomli_w
from pydantic import BaseModel

from epicontrol.errors import InputError
from epicontrol.scenario.catalogue import DATA
from epicontrol.scenario.countries import COUNTRY_ORIGIN
from epicontrol.scenario.layers import ScenarioLayer, make_folder_opener, parse_toml
from epicontrol.scenario.pathogens import PATHOGEN_ORIGIN
from epicontrol.scenario.scenario import LoadedScenario, load_from_layers
from epicontrol.tables.series.timetable import TimeTable
from epicontrol.tables.source import DataFile

SCENARIO_FILE = "scenario.toml"
_INPUTS = "inputs"


def pack_scenario(scenario: LoadedScenario) -> dict[str, bytes]:
    """The contents of the files that reproduce a scenario, by relative path.

    They are `scenario.toml`, with every key resolved, and the user's own files under inputs/.
    """
    study = scenario.study
    files: dict[str, bytes] = {}
    model = study.name
    if study.code is not None:
        # The bundle keeps a model's data files at their paths relative to the model. Put the model one folder
        # deeper for each "..", so that a path such as ../data.csv stays inside the bundle's inputs/.
        depth = max((PurePath(name).parts.count("..") for name in study.companions), default=0)
        folder = "/".join([_INPUTS, *["model"] * depth])
        model = f"{folder}/{Path(study.name).name}"
        files[model] = study.code.content
        for name, file in study.companions.items():
            if not PurePath(name).is_absolute():
                files[_normalise_path(f"{folder}/{name}")] = file.content

    def store_file(file: DataFile) -> str:
        """Add a data file to the bundle, and return the path by which scenario.toml refers to it.

        A name that a different file has taken gets a number, as in cases-2.csv. A file that comes with the
        package is not copied.
        """
        path = Path(file.name)
        if path.parent == DATA:
            return path.name
        name, copy = f"{_INPUTS}/{path.name}", 1
        while files.setdefault(name, file.content) != file.content:
            copy += 1
            name = f"{_INPUTS}/{path.stem}-{copy}{path.suffix}"
        return name

    def convert_to_toml(value: Any) -> Any:
        if isinstance(value, DataFile):
            return {"file": store_file(value), **value.options} if value.options else store_file(value)
        if isinstance(value, TimeTable):
            table = {"start" if value.steps else "time": list(value.times), "value": list(value.values)}
            return {**table, "time_unit": value.time_unit} if value.time_unit else table
        if isinstance(value, BaseModel | Mapping):
            return {key: convert_to_toml(item) for key, item in dict(value).items() if item is not None}
        return [convert_to_toml(item) for item in value] if isinstance(value, list | tuple) else value

    # Leave out the values that a country or a pathogen filled in. Written out, they would count as the
    # user's own, and would stay the same if the stored scenario were run with another.
    not_implied = {
        section: {
            name: value
            for name, value in getattr(scenario.settings, section).items()
            if scenario.origins.get(f"{section}.{name}") not in (COUNTRY_ORIGIN, PATHOGEN_ORIGIN)
        }
        for section in ("data", "parameters")
    }
    document = {"model": model, **convert_to_toml(scenario.settings.model_copy(update=not_implied))}
    document["solver"]["method"] = scenario.settings.solver.chosen_method
    for name, control in document["controls"].items():
        # If the model fixes a control by default and the scenario does not, write fixed = "free". With the
        # key left out, the default would apply again when the bundle is loaded.
        if "fixed" in study.defaults.get("controls", {}).get(name, {}):
            control.setdefault("fixed", "free")
    document = {key: value for key, value in document.items() if value not in ("", {})}
    return {SCENARIO_FILE: tomli_w.dumps(document).encode(), **files}


def unpack_scenario(files: Mapping[str, bytes], name: str) -> LoadedScenario:
    """Load a scenario from the files that `pack_scenario` made."""

    def open_stored_file(path: str) -> DataFile:
        inside = _normalise_path(path)
        return DataFile(inside, files[inside]) if inside in files else make_folder_opener(DATA)(path)

    if SCENARIO_FILE not in files:
        raise InputError(f"{name}: this result came from a model made in Python, and has no scenario.")
    return load_from_layers(
        name, [ScenarioLayer(name, parse_toml(open_stored_file(SCENARIO_FILE)), open_stored_file)]
    )


def _normalise_path(path: str) -> str:
    """The path with forward slashes, and with each ".." resolved."""
    parts: list[str] = []
    for part in PurePosixPath(path.replace("\\", "/")).parts:
        parts = parts[:-1] if part == ".." and parts else [*parts, part]
    return "/".join(parts)
