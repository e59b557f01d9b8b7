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

from epicontrol.errors import InputError, suggestion
from epicontrol.scenario.catalogue import DATA
from epicontrol.tables.source import OPTIONS, DataFile

Document = dict[str, Any]
Opener = Callable[[str], DataFile]
"""Gives the file that a layer names."""

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_FILE_KEYS = re.compile(r"data\.[^.]+|controls\..+\.(guess|fixed|past)|fit\.(data|start)|rule\.observations")


@dataclass(frozen=True)
class Layer:
    """Keys and values, with the files that they name already read."""

    name: str
    document: Document
    opener: Opener


@dataclass
class Stack:
    """Layers merged so far, with the layer that each dotted key came from."""

    document: Document = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    mistakes: list[str] = field(default_factory=list)
    read_files: list[DataFile] = field(default_factory=list)
    """The tables of parameters whose values were merged."""

    def add(self, layer: Layer) -> None:
        self._merge(self.document, layer.document, layer, "")

    def _merge(self, target: Document, source: Mapping[str, Any], layer: Layer, prefix: str) -> None:
        for name, written in source.items():
            key = f"{prefix}{name}"
            self.origins[key] = layer.name
            try:
                value = _with_file(key, _plain(written), target.get(name), layer.opener)
                is_section = isinstance(value, Mapping) and not key.startswith(
                    ("parameters.", "uncertainty.")
                )
                if not is_section:
                    _check_size(written)
            except InputError as error:
                self.mistakes.append(f"{layer.name}: {key}: {error}")
                continue
            if value is None or (key.endswith(".fixed") and value == "free"):
                target.pop(name, None)
            elif is_section:
                below = target.get(name)
                target[name] = dict(below) if isinstance(below, Mapping) else {}
                self._merge(target[name], value, layer, f"{key}.")
            else:
                target[name] = value


def folder_opener(folder: Path) -> Opener:
    """Paths are relative to the folder; a bare name that is not there may be a bundled data file."""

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
    """A TOML value, written as loosely as on a command line: .5, True, [0-59, 60+] or a bare word."""
    text = text.strip()
    with suppress(tomllib.TOMLDecodeError):
        if len(document := tomllib.loads(f"value = {text}")) == 1:
            return document["value"]
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    if text in ("True", "False"):
        return text == "True"
    # A shell takes the quotes off the words in a list.
    if text.startswith("[") and text.endswith("]"):
        items = re.split(r",(?![^\[]*\])", text[1:-1])
        return [parse_value(item) for item in items if item.strip()]
    return text


def nested(overrides: Mapping[str, Any]) -> Document:
    """Dotted keys as nested tables."""
    document: Document = {}
    for key, value in overrides.items():
        *path, last = _parts(key)
        table = document
        for part in path:
            below = table.get(part, {})
            table[part] = dict(below) if isinstance(below, Mapping) else {"file": below}
            table = table[part]
        both_tables = isinstance(value, Mapping) and isinstance(table.get(last), Mapping)
        table[last] = {**table[last], **value} if both_tables else value
    return document


def _parts(key: str) -> list[str]:
    """As in TOML, a part that holds a dot is quoted. A solver's option is taken whole."""
    if key.startswith("solver.options."):
        return key.split(".", 2)
    return [part.strip('"') for part in re.split(r'\.(?=(?:[^"]*"[^"]*")*[^"]*$)', key)]


def _check_size(value: Any) -> None:
    """A whole number may have more digits than any float holds."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError("is too large a number.")
    if isinstance(value, list | tuple | Mapping):
        for each in value.values() if isinstance(value, Mapping) else value:
            _check_size(each)


def _plain(value: Any) -> Any:
    """Python callers may pass NumPy values, paths and data frames."""
    if hasattr(value, "to_csv"):
        return DataFile("table.csv", value.to_csv(index=False).encode())
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return fspath(value) if isinstance(value, PathLike) else value


def _with_file(key: str, value: Any, earlier_value: Any, opener: Opener) -> Any:
    """The value, or the file that it names: "path", or { file = "path", option = ... }."""
    if isinstance(value, str):
        if key == "uncertainty.draws" and not value.lower().endswith(_TABLE_SUFFIXES):
            value = f"{value}/draws.csv"  # A fit's folder.
        if key == "fit.start" and not value.lower().endswith(_TABLE_SUFFIXES):
            value = f"{value}/fit_paths.csv"
        names_table = key.startswith(("parameters.", "uncertainty.")) and value.lower().endswith(
            _TABLE_SUFFIXES
        )
        return opener(value) if names_table or (_FILE_KEYS.fullmatch(key) and value != "free") else value
    if not isinstance(value, Mapping):
        return value
    if "file" not in value and not (isinstance(earlier_value, DataFile) and _FILE_KEYS.fullmatch(key)):
        return value
    options = {name: option for name, option in value.items() if name != "file"}
    if unknown := [name for name in options if name not in OPTIONS]:
        raise InputError(f"{unknown[0]} is no option of a file. {suggestion(unknown[0], OPTIONS)}")
    named = _plain(value.get("file", earlier_value))
    if not isinstance(named, str | DataFile):
        raise InputError("file must be a path.")
    file = opener(named) if isinstance(named, str) else named
    return replace(file, options={**file.options, **options})
