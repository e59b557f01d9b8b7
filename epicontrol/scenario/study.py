"""A model's Python module: its `build` function, parameter table, data tables and defaults."""

import importlib
import re
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from epicontrol.errors import InputError, suggestion
from epicontrol.scenario.catalogue import DATA, MODELS, studies
from epicontrol.scenario.layers import Document, Layer, Opener, folder_opener
from epicontrol.tables.parameters import Parameter, read_parameters
from epicontrol.tables.source import DataFile


@dataclass(frozen=True)
class Study:
    """`name` is a bundled model, or the path of the user's file, whose text is then in `code`."""

    name: str
    code: DataFile | None = None
    parameters: Mapping[str, Parameter] | None = None
    tables: tuple[str, ...] = ()
    """The keys that `[data]` takes."""
    size_keys: tuple[str, ...] = ()
    defaults: Document = field(default_factory=dict)
    companions: Mapping[str, DataFile] = field(default_factory=dict)
    """The files that the user's module names, by the name that it uses."""

    def module(self) -> Any:
        """The module. A user's file is run afresh, so that no model object is shared between runs."""
        if self.code is None:
            study, _, variant = self.name.partition(".")
            return importlib.import_module(f"epicontrol.models.{study}.{variant or 'model'}")
        module = types.ModuleType("epicontrol_user_model")
        module.__file__ = self.code.name
        with self.running():
            # Dataclasses and pickling look a class's module up by name.
            sys.modules[module.__name__] = module
            exec(compile(self.code.content, self.code.name, "exec"), module.__dict__)
        return module

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let the user's file import its neighbours, and report its failures by line."""
        if self.code is None:
            yield
            return
        folder = str(Path(self.code.name).absolute().parent)
        sys.path.insert(0, folder)
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            frames = [
                frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == self.name
            ]
            line = frames[-1].lineno if frames else getattr(error, "lineno", None)
            place = f"{self.name}, line {line}" if line else self.name
            raise InputError(f"{place}: {type(error).__name__}: {error}") from error
        finally:
            sys.path.remove(folder)


def open_study(name: Any, layer: Layer) -> Study:
    if not isinstance(name, str):
        raise InputError(f"{layer.name}: model must be the name of a study or of a .py file.")
    if name.endswith(".py"):
        try:
            code = layer.opener(name)
        except InputError as error:
            raise InputError(f"{layer.name}: model: {error}") from None
        folder = Path(name).parent
        return _described(Study(code.name, code), lambda companion: layer.opener(str(folder / companion)))
    study, _, variant = name.partition(".")
    if not re.fullmatch(r"\w+(\.\w+)?", name) or not (MODELS / study / f"{variant or 'model'}.py").is_file():
        raise InputError(f"{layer.name}: model {name} is unknown. {suggestion(name, studies())}")
    return _described(Study(name), folder_opener(DATA))


def _described(study: Study, opener: Opener) -> Study:
    module = study.module()
    companions: dict[str, DataFile] = {}

    def companion(name: str) -> DataFile:
        return companions.setdefault(name, opener(name))

    declared = getattr(module, "PARAMETERS", None)
    parameters: dict[str, Parameter] | None = None
    if isinstance(declared, Mapping):
        parameters = {
            name: Parameter(name, tuple(value) if isinstance(value, list) else value)
            for name, value in declared.items()
        }
    elif declared is not None:
        files = [declared] if isinstance(declared, str) else declared
        parameters = {row.name: row for name in files for row in read_parameters(companion(name))}
    tables = getattr(module, "DATA", {})
    data = {key: companion(name) for key, name in tables.items() if name}
    return replace(
        study,
        parameters=parameters,
        tables=tuple(tables),
        size_keys=tuple(getattr(module, "SIZE_KEYS", ())),
        defaults={**getattr(module, "DEFAULTS", {}), "data": data},
        companions=companions if study.code else {},
    )
