"""Write a result to a folder of files, and read it back."""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, MessageKind
from epicontrol.result.data import COLUMNS, FORMAT_VERSION, KINDS, ResultData
from epicontrol.result.destination import (
    JOURNAL,
    RECORD,
    check_writable,
    is_inside_folder,
    write_folder_atomically,
)
from epicontrol.result.today import FROM_TODAY
from epicontrol.result.workbook import check_workbook_writable, is_workbook
from epicontrol.scenario.bundle import SCENARIO_FILE
from epicontrol.scenario.catalogue import find_scenario_paths
from epicontrol.tables.export import read_csv, write_csv

KIND = "result"
REPORT = "report.html"
DEFAULT_FIGURES = (
    "policy",
    "capacity",
    "aftermath",
    "compartments",
    "deaths",
    "costs",
    "series",
    "convergence",
    "diagram",
)
_TEXT = ("quantity", "unit", "control", "group", "state", "limit", "first_start", "name", "meaning", "source")
_ABOUT_THE_FOLDER = ("kind", "files", "tables")
_RELEASED_WORDS = {
    "is not known, as the model cannot be carried on": MessageKind.AFTERMATH_UNKNOWN,
    "The objective counts none of this.": MessageKind.AFTERMATH_UNCOUNTED,
    "Stress test:": MessageKind.STRESS,
}
_RECORD_TYPES = {
    "scenario": str,
    "status": str,
    "time_unit": str,
    "checks": list,
    "warnings": list,
    "notes": list,
    "layout": dict,
    "files": dict,
    "tables": dict,
}


def list_further_tables(result: ResultData) -> list[str]:
    """List the names of the result's extra tables that get a section of their own in the report."""
    return [name for name in result.tables if name not in DEFAULT_FIGURES and not name.endswith(FROM_TODAY)]


def check_destination(folder: Path, inputs: Iterable[str] = (SCENARIO_FILE,)) -> None:
    """Refuse, before a long solve, a folder that the result could not be written to."""
    if is_workbook(folder):
        check_workbook_writable(folder)
        return
    names = [
        *(f"{name}.csv" for name in (*COLUMNS, "aftermath")),
        *(f"{name}.png" for name in DEFAULT_FIGURES),
    ]
    check_writable(folder, KIND, [*names, REPORT, *inputs])


@contextmanager
def write_result_folder(
    result: ResultData, folder: Path, get_late_tables: Callable[[], Mapping[str, pd.DataFrame]] = dict
) -> Iterator[tuple[Path, ResultData]]:
    """Write a result's tables, inputs and `run.json` to a folder, whole or not at all.

    Yields the staging folder, to which figures and a report may be added, and the result with all its tables.
    `get_late_tables` is called after the other tables are written, so that it has time to finish.
    """
    for name in result.tables:
        if name in COLUMNS or not re.fullmatch(r"\w[\w-]*", name):
            raise InputError(f"a result cannot hold a further table named {name!r}.")
    with write_folder_atomically(folder, KIND) as staged:
        for name, frame in {**{name: getattr(result, name) for name in COLUMNS}, **result.tables}.items():
            write_csv(frame, staged / f"{name}.csv")
        for name, frame in get_late_tables().items():
            write_csv(frame, staged / f"{name}.csv")
            result = replace(result, tables={**result.tables, name: frame})
        for name, content in result._inputs.items():
            if not is_inside_folder(staged, name):
                raise InputError(f"{name}: an input file cannot be stored outside the result folder.")
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).write_bytes(content)
        yield staged, result
        types = {
            name: {str(column): str(kind) for column, kind in frame.dtypes.items()}
            for name, frame in result.tables.items()
        }
        (staged / RECORD).write_text(
            json.dumps(_make_json_safe({**result.run, "tables": types})), encoding="utf-8"
        )


def _make_json_safe(value: Any) -> Any:
    """Convert nested data for JSON: NumPy values become plain ones, and infinity and NaN become None."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _make_json_safe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_make_json_safe(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_result_folder(folder: Path) -> ResultData:
    """Read a result from its folder, and raise `InputError` if a file is missing or damaged."""
    record = _read_run_record(folder)
    inputs = [name for name in record["files"] if name == SCENARIO_FILE or name.startswith("inputs/")]
    mistakes = [
        f"{folder / name}: is missing or lies outside the folder, so the result is not whole."
        for name in (*(f"{table}.csv" for table in (*COLUMNS, *record["tables"])), *inputs)
        if not is_inside_folder(folder, name) or not (folder / name).is_file()
    ]
    if mistakes:
        raise InputError(*mistakes)
    frames = {name: _read_standard_table(folder / f"{name}.csv", name) for name in COLUMNS}
    layout = record["layout"]
    for name, column, wanted in (
        ("summary", "quantity", ["objective"]),
        ("controls", "control", layout["controls"]),
        ("states", "state", layout["series"]),
        ("baseline_states", "state", layout["series"] if len(frames["baseline_summary"]) else []),
    ):
        present = set(frames[name][column].unique())
        if absent := [each for each in wanted if each not in present]:
            raise InputError(f"{folder / name}.csv: is damaged: it has no rows for {', '.join(absent)}.")
    try:
        contents = {name: (folder / name).read_bytes() for name in inputs}
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}.") from None
    return ResultData(
        **frames,
        run={key: value for key, value in record.items() if key not in _ABOUT_THE_FOLDER},
        tables={
            name: _read_further_table(folder / f"{name}.csv", types)
            for name, types in record["tables"].items()
        },
        _inputs=contents,
    )


def _read_run_record(folder: Path) -> dict[str, Any]:
    """Read and validate a result folder's `run.json`."""
    path = folder / RECORD
    if not path.is_file():
        if (folder / JOURNAL).is_file():
            raise InputError(
                f"{folder}: is not whole, as the run that wrote it has not finished. Run it again."
            )
        why = f"it has no {RECORD}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder}: is not a result folder: {why}.")
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path}: is damaged: it is not valid JSON ({error}).") from None
    record = record if isinstance(record, dict) else {}
    version = record.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this epicontrol reads up to {FORMAT_VERSION}. "
            "Upgrade epicontrol."
        )
    if record.get("kind", KIND) != KIND:
        raise InputError(f"{folder}: holds a {record['kind']}, not the result of one run.")
    wanted = {"format_version": int, **_RECORD_TYPES}
    wrong = [key for key, kind in wanted.items() if not isinstance(record.get(key), kind)]
    if not wrong and not {"series", "controls", "caps", "costs"} <= set(record["layout"]):
        wrong = ["layout"]
    if not isinstance(record.get(KINDS, {}), dict):
        wrong.append(KINDS)
    if wrong:
        raise InputError(f"{path}: is damaged or is not epicontrol's: no valid {', '.join(wrong)}.")
    return {KINDS: _recover_message_kinds(record), **record}


def _recover_message_kinds(record: Mapping[str, Any]) -> dict[str, str]:
    """Infer each message's kind from its wording, for older result folders that did not store the kinds."""
    texts = [text for text in (*record["notes"], *record["warnings"]) if isinstance(text, str)]
    return {text: kind.value for text in texts for words, kind in _RELEASED_WORDS.items() if words in text}


def _read_standard_table(path: Path, name: str) -> pd.DataFrame:
    """Read one of the CSV tables that every result has, and check its columns."""
    columns = COLUMNS[name]
    text = columns if name == "assumptions" else [column for column in columns if column in _TEXT]
    frame = read_csv(path, text)
    if tuple(frame.columns) != columns:
        raise InputError(f"{path}: is damaged: its columns should be {','.join(columns)}.")
    for column in columns:
        if column not in text and not pd.api.types.is_numeric_dtype(frame[column]):
            raise InputError(f"{path}: is damaged: column {column} holds something that is not a number.")
    return frame if len(frame) else pd.DataFrame([], columns=list(columns))


def _read_further_table(path: Path, types: dict[str, str]) -> pd.DataFrame:
    """Read an analysis's extra CSV table, with the column types that `run.json` lists for it."""
    try:
        frame = read_csv(path, [name for name, kind in types.items() if kind in ("str", "string", "object")])
        return frame.astype(types)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{path}: is damaged: its columns are not those that {RECORD} lists.") from None


def is_result_folder(path: str | os.PathLike[str]) -> bool:
    """Whether the path is a result's folder, and not the name of a bundled scenario."""
    return path not in find_scenario_paths() and any(
        Path(path, name).exists() for name in (RECORD, "summary.csv")
    )
