"""Read one layer of a scenario (a file, or overrides), and stack layers."""

import os
import re
import sys
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from epicontrol.errors import InputError, suggest_word
from epicontrol.scenario.catalogue import DATA
from epicontrol.scenario.settings import IDLE
from epicontrol.tables.source import OPTIONS, DataFile

Document = dict[str, Any]
Opener = Callable[[str], DataFile]
"""Opens a file from the path that a scenario gives for it."""

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_FILE_KEYS = re.compile(r"data\.[^.]+|controls\..+\.(guess|fixed|past)|fit\.(data|start)|rule\.observations")


@dataclass(frozen=True)
class ScenarioLayer:
    """One source of scenario keys, such as a file or the overrides. `opener` opens any file it names."""

    name: str
    document: Document
    opener: Opener


@dataclass
class LayerStack:
    """The scenario's keys as merged so far from its files and overrides, and where each key came from."""

    document: Document = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    mistakes: list[str] = field(default_factory=list)
    read_files: list[DataFile] = field(default_factory=list)
    """The tables of parameters whose values were merged."""

    def add(self, layer: ScenarioLayer) -> None:
        """Merge a layer's keys over the earlier ones. Bad values are recorded in `mistakes`, not raised."""
        self._merge_table(self.document, layer.document, layer, "")

    def supply(self, values: Mapping[str, Any], origin: str, model: str, defaults: Document) -> None:
        """Fill keys such as `parameters.r0` with what another key, such as `country`, implies.

        A value that the user set is kept. Only the `model`'s defaults are replaced, and what the same
        `origin` gave earlier, which goes back to its default if there is no new value for it.
        """
        earlier = [key for key, each in self.origins.items() if each == origin]
        for key in dict.fromkeys([*earlier, *values]):
            section, name = key.split(".")
            if not isinstance(given := self.document.get(section, {}), Mapping):
                continue
            if name in given and self.origins[key] not in (model, origin):
                continue
            value = values.get(key, defaults.get(section, {}).get(name))
            self.document[section] = {
                entry: setting for entry, setting in {**given, name: value}.items() if setting is not None
            }
            self.origins[key] = origin if key in values else model

    def _merge_table(
        self, target: Document, source: Mapping[str, Any], layer: ScenarioLayer, prefix: str
    ) -> None:
        """Merge one table of a layer into `target`, opening any files. A value of None removes its key."""
        for name, written in source.items():
            key = f"{prefix}{name}"
            self.origins[key] = layer.name
            try:
                value = _open_if_file(key, _convert_python_value(written), target.get(name), layer.opener)
                is_section = isinstance(value, Mapping) and not key.startswith(
                    ("parameters.", "uncertainty.")
                )
                if not is_section:
                    _refuse_huge_integers(written)
            except InputError as error:
                self.mistakes.append(f"{layer.name}: {key}: {error}")
                continue
            if value is None or (key.endswith(".fixed") and value == "free"):
                target.pop(name, None)
            elif is_section:
                below = target.get(name)
                target[name] = dict(below) if isinstance(below, Mapping) else {}
                self._merge_table(target[name], value, layer, f"{key}.")
            else:
                target[name] = value


def make_folder_opener(folder: Path) -> Opener:
    """Make a function that opens files relative to a folder.

    A bare name that is not in the folder may be that of a bundled data file.
    """

    def open_file(name: str) -> DataFile:
        path = folder / os.path.expanduser(name)
        if not os.path.exists(path) and Path(name).name == name and os.path.isfile(DATA / name):
            path = DATA / name
        return DataFile.open(path)

    return open_file


def parse_toml(file: DataFile) -> Document:
    content = file.content
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file.name}: line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file.name}: not valid TOML: {error}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{file.name}: not valid TOML: a number is too long or a list too deep.") from None


def parse_value(text: str) -> Any:
    """Parse a TOML value that is written as loosely as on a command line: .5, True, [0-59, 60+] or a word."""
    text = text.strip()
    with suppress(tomllib.TOMLDecodeError):
        if len(document := tomllib.loads(f"value = {text}")) == 1:
            return document["value"]
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    if text in ("True", "False"):
        return text == "True"
    # Parse a list item by item, because a shell takes the quotes off the words in it.
    if text.startswith("[") and text.endswith("]"):
        items = re.split(r",(?![^\[]*\])", text[1:-1])
        return [parse_value(item) for item in items if item.strip()]
    return text


def nest_dotted_keys(overrides: Mapping[str, Any]) -> Document:
    """Turn keys such as `solver.name` into nested tables, as a TOML file would give them."""
    document: Document = {}
    for key, value in overrides.items():
        *path, last = _split_dotted_key(key)
        table = document
        for part in path:
            below = table.get(part, {})
            table[part] = dict(below) if isinstance(below, Mapping) else {"file": below}
            table = table[part]
        both_tables = isinstance(value, Mapping) and isinstance(table.get(last), Mapping)
        table[last] = {**table[last], **value} if both_tables else value
    return document


def _split_dotted_key(key: str) -> list[str]:
    """Split a key at its dots, except those within quotes or within the name of a solver's option."""
    if key.startswith("solver.options."):
        return key.split(".", 2)
    return [part.strip('"') for part in re.split(r'\.(?=(?:[^"]*"[^"]*")*[^"]*$)', key)]


def _refuse_huge_integers(value: Any) -> None:
    """Raise `InputError` if the value is, or holds, a whole number too large for a float."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError("is too large a number.")
    if isinstance(value, list | tuple | Mapping):
        for each in value.values() if isinstance(value, Mapping) else value:
            _refuse_huge_integers(each)


def _convert_python_value(value: Any) -> Any:
    """Convert a Python caller's NumPy values, paths and data frames to lists, text and files."""
    if hasattr(value, "to_csv"):
        return DataFile("table.csv", value.to_csv(index=False).encode())
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_convert_python_value(each) for each in value]
    return fspath(value) if isinstance(value, PathLike) else value


def _open_if_file(key: str, value: Any, earlier_value: Any, opener: Opener) -> Any:
    """Open the file that a key's value names, or give the value unchanged if it names none.

    A file is written "path", or { file = "path", option = ... }. Options alone apply to the file that an
    earlier layer gave, which is `earlier_value`.
    """
    if isinstance(value, str):
        if key == "uncertainty.draws" and not value.lower().endswith(_TABLE_SUFFIXES):
            value = f"{value}/draws.csv"  # Not a table's name, so it is a fit's output folder.
        if key == "fit.start" and not value.lower().endswith(_TABLE_SUFFIXES):
            value = f"{value}/fit_paths.csv"
        names_table = key.startswith(("parameters.", "uncertainty.")) and value.lower().endswith(
            _TABLE_SUFFIXES
        )
        is_word = value == "free" or (value == IDLE and key.endswith(".fixed"))
        return opener(value) if names_table or (_FILE_KEYS.fullmatch(key) and not is_word) else value
    if not isinstance(value, Mapping):
        return value
    if "file" not in value and not (isinstance(earlier_value, DataFile) and _FILE_KEYS.fullmatch(key)):
        return value
    options = {name: option for name, option in value.items() if name != "file"}
    if unknown := [name for name in options if name not in OPTIONS]:
        raise InputError(f"{unknown[0]} is no option of a file. {suggest_word(unknown[0], OPTIONS)}")
    named = _convert_python_value(value.get("file", earlier_value))
    if not isinstance(named, str | DataFile):
        raise InputError("file must be a path.")
    file = opener(named) if isinstance(named, str) else named
    return replace(file, options={**file.options, **options})
