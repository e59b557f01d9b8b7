"""Load a model's Python module, bundled or the user's own, with the files that it names or imports."""

import ast
import importlib
import os
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from epicontrol.errors import InputError, suggest_word
from epicontrol.imports import load_pyomo_plugins
from epicontrol.scenario.catalogue import DATA, MODELS, list_studies
from epicontrol.scenario.layers import Document, Opener, ScenarioLayer, make_folder_opener
from epicontrol.tables.parameters import Parameter, read_parameters
from epicontrol.tables.source import DataFile

_GUARD_ADVICE = '\nThe file is run to get its model. Put its own solve under: if __name__ == "__main__":'


@dataclass(frozen=True)
class Study:
    """A model's Python module, and what it declares: parameters, data tables and default scenario keys.

    `name` is that of a bundled model, or the path of the user's file, whose text is then in `code`.
    """

    name: str
    code: DataFile | None = None
    parameters: Mapping[str, Parameter] | None = None
    tables: tuple[str, ...] = ()
    """The keys that `[data]` takes."""
    size_keys: tuple[str, ...] = ()
    """The parameters to name in the error if the model is too large."""
    defaults: Document = field(default_factory=dict)
    companions: Mapping[str, DataFile] = field(default_factory=dict)
    """The files that the user's module names or imports, by the name that it uses."""
    cost_effectiveness: list[list[str]] | None = None
    """The rows of the summary that make up the cost, and those of the effect, unless a user names others."""
    doses: str | None = None
    """The control that gives a bundled model's doses, whose savings the report tells apart."""

    def load_module(self) -> Any:
        """Import the model's module. A user's file is run afresh, so that runs share no model object."""
        if self.code is None:
            study, _, variant = self.name.partition(".")
            return importlib.import_module(f"epicontrol.models.{study}.{variant or 'model'}")
        load_pyomo_plugins()
        module = types.ModuleType("epicontrol_user_model")
        with self.guard_user_code():
            # Register the module, because dataclasses and pickling look a class's module up by name.
            sys.modules[module.__name__] = module
            _execute_module(self.code, module)
        return module

    @contextmanager
    def guard_user_code(self) -> Iterator[None]:
        """Within the block, let the user's model import the files beside it, and report errors by line."""
        if self.code is None:
            yield
            return
        folder = str(Path(self.code.name).absolute().parent)
        sys.path.insert(0, folder)
        try:
            with _serve_imports(self.companions):
                yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            frames = self._find_model_frames(error)
            advice = _GUARD_ADVICE if frames and re.search(r"\.solve\(", frames[-1].line or "") else ""
            raise InputError(
                f"{self.locate_error(error)}: {type(error).__name__}: {error}{advice}"
            ) from error
        finally:
            sys.path.remove(folder)

    def _find_model_frames(self, error: BaseException) -> list[traceback.FrameSummary]:
        """The frames of the error's traceback that lie in the model's own file."""
        return [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == self.name]

    def locate_error(self, error: BaseException) -> str:
        """The model's file, and the line of it at which the error arose."""
        frames = self._find_model_frames(error)
        line = frames[-1].lineno if frames else getattr(error, "lineno", None)
        return f"{self.name}, line {line}" if line else self.name


def open_study(name: Any, layer: ScenarioLayer) -> Study:
    """Load the model that a scenario's key `model` names: a bundled study, or a user's .py file."""
    if not isinstance(name, str):
        raise InputError(f"{layer.name}: model must be the name of a study or of a .py file.")
    if name.endswith(".py"):
        try:
            code = layer.opener(name)
        except InputError as error:
            raise InputError(f"{layer.name}: model: {error}") from None
        folder = Path(name).parent

        def open_beside_model(companion: str) -> DataFile:
            return layer.opener(str(folder / companion))

        return _read_declarations(
            Study(code.name, code, companions=_find_imported_files(code, open_beside_model)),
            open_beside_model,
        )
    study, _, variant = name.partition(".")
    path = MODELS / study / f"{variant or 'model'}.py"
    if not re.fullmatch(r"\w+(\.\w+)?", name) or not os.path.isfile(path):
        raise InputError(f"{layer.name}: model {name} is unknown. {suggest_word(name, list_studies())}")
    return _read_declarations(Study(name), make_folder_opener(DATA))


def _read_module_constant(module: Any, name: str, study: Study) -> Any:
    """Read `PARAMETERS`, `DATA`, `DEFAULTS` or `SIZE_KEYS` from a model's module, or None if it is absent.

    A value of the wrong form is refused, because a plain Pyomo model may use the name for something else.
    """
    value = getattr(module, name, None)
    is_list_of_text = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    is_keyed = isinstance(value, Mapping) and all(isinstance(key, str) for key in value)
    fits, expected = {
        "PARAMETERS": (
            is_keyed or is_list_of_text or isinstance(value, str),
            "a CSV file's name, or a dict of defaults",
        ),
        "DATA": (
            isinstance(value, Mapping) and all(isinstance(each, str | None) for each in value.values()),
            "a dict from the keys of [data] to file names",
        ),
        "DEFAULTS": (is_keyed, "a dict of scenario keys"),
        "SIZE_KEYS": (is_list_of_text, "a list of parameter names"),
    }[name]
    if value is not None and not fits:
        raise InputError(f"{study.name}: {name} must be {expected}. If it means something else, rename it.")
    return value


def _read_declarations(study: Study, opener: Opener) -> Study:
    """Run the model's module, and add the parameters, tables and defaults that it declares to the study."""
    module = study.load_module()
    companions = dict(study.companions)

    def open_model_data_file(name: str) -> DataFile:
        try:
            return companions.setdefault(name, opener(name))
        except InputError as error:
            raise InputError(f"{study.name}: {error}") from None

    declared = _read_module_constant(module, "PARAMETERS", study)
    parameters: dict[str, Parameter] | None = None
    if isinstance(declared, Mapping):
        parameters = {
            name: Parameter(name, tuple(value) if isinstance(value, list) else value)
            for name, value in declared.items()
        }
    elif declared is not None:
        files = declared if isinstance(declared, list | tuple) else [declared]
        parameters = {row.name: row for name in files for row in read_parameters(open_model_data_file(name))}
    tables = _read_module_constant(module, "DATA", study) or {}
    data = {key: open_model_data_file(name) for key, name in tables.items() if name}
    return replace(
        study,
        parameters=parameters,
        tables=tuple(tables),
        size_keys=tuple(_read_module_constant(module, "SIZE_KEYS", study) or ()),
        defaults={**(_read_module_constant(module, "DEFAULTS", study) or {}), "data": data},
        companions=companions if study.code else {},
        cost_effectiveness=_read_cost_and_effect(module, study),
        doses=None if study.code else getattr(module, "DOSES", None),
    )


def _read_cost_and_effect(module: Any, study: Study) -> list[list[str]] | None:
    declared = getattr(module, "COST_EFFECTIVENESS", None)
    if declared is None:
        return None
    if isinstance(declared, list | tuple) and len(declared) == 2:
        sides = [list(each) if isinstance(each, list | tuple) else [each] for each in declared]
        if all(side and all(isinstance(row, str) for row in side) for side in sides):
            return sides
    raise InputError(
        f"{study.name}: COST_EFFECTIVENESS must be (cost, effect), each a row of the summary or a list of "
        "them. If it means something else, rename it."
    )


def _find_imported_files(code: DataFile, opener: Callable[[str], DataFile]) -> dict[str, DataFile]:
    """The Python files beside a model that it imports, directly or through each other, by file name."""
    neighbours: dict[str, DataFile] = {}
    waiting = [code]
    while waiting:
        for name in sorted(
            {f"{module}.py" for module in _list_imported_modules(waiting.pop())} - set(neighbours)
        ):
            with suppress(InputError):
                neighbours[name] = opener(name)
                waiting.append(neighbours[name])
    return neighbours


def _list_imported_modules(code: DataFile) -> Iterator[str]:
    # A syntax error is ignored here, because running the file reports it with its line.
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(code.content)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module


class _InMemoryImporter(MetaPathFinder, Loader):
    """Lets `import` find a user's modules among files that are held in memory."""

    def __init__(self, files: Mapping[str, DataFile]) -> None:
        self.files = {name.removesuffix(".py"): file for name, file in files.items() if name.endswith(".py")}

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self.files else None

    def exec_module(self, module: ModuleType) -> None:
        _execute_module(self.files[module.__name__], module)


def _execute_module(code: DataFile, module: ModuleType) -> None:
    """Run a file's code as the body of this module."""
    module.__file__ = code.name
    exec(compile(code.content, code.name, "exec"), module.__dict__)


@contextmanager
def _serve_imports(files: Mapping[str, DataFile]) -> Iterator[None]:
    """Within the block, let `import` load these files, and hide any loaded modules of the same names."""
    importer = _InMemoryImporter(files)
    hidden = {name: sys.modules.pop(name) for name in importer.files if name in sys.modules}
    sys.meta_path.insert(0, importer)
    try:
        yield
    finally:
        sys.meta_path.remove(importer)
        for name in importer.files:
            sys.modules.pop(name, None)
        sys.modules.update(hidden)
