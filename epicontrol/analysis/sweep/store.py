"""A sweep's folder. Every solve is committed to a database at once, so that a killed sweep resumes."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np

from epicontrol.analysis.sweep.order import Task
from epicontrol.analysis.sweep.point import Outcome
from epicontrol.discretise.policy import Policy
from epicontrol.discretise.solution import Start
from epicontrol.errors import InputError
from epicontrol.result.destination import RECORD, check_writable, earlier_record, writing

DATABASE = "solves.sqlite"
_UNFINISHED = ".epicontrol-unfinished"
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS solves (task TEXT PRIMARY KEY, outcome TEXT, start BLOB);
CREATE TABLE IF NOT EXISTS written (checksum TEXT PRIMARY KEY);
COMMIT;
"""


class Store:
    """With no folder, it keeps nothing beyond the call."""

    def __init__(self, folder: Path | None, database: sqlite3.Connection) -> None:
        self._folder, self._database = folder, database

    def outcomes(self) -> dict[Task, Outcome]:
        return {
            tuple(json.loads(task)): Outcome(**{**json.loads(outcome), "start": _unpacked(start)})
            for task, outcome, start in self._database.execute("SELECT task, outcome, start FROM solves")
        }

    def add(self, task: Task, outcome: Outcome) -> None:
        row = (json.dumps(task), json.dumps(vars(replace(outcome, start=None))), _packed(outcome.start))
        with self._database:
            self._database.execute("INSERT INTO solves VALUES (?, ?, ?)", row)

    def publish(self, name: str, write: Callable[[Path], object]) -> None:
        """Replace one file in a single step."""
        if self._folder is None:
            return
        self.check_ours(name)
        unfinished = self._folder / _UNFINISHED
        unfinished.unlink(missing_ok=True)
        write(unfinished)
        with self._database:
            self._database.execute("INSERT OR IGNORE INTO written VALUES (?)", [_checksum(unfinished)])
        unfinished.replace(self._folder / name)

    def check_ours(self, name: str) -> None:
        if self._folder is None or not os.path.lexists(path := self._folder / name):
            return
        query = "SELECT 1 FROM written WHERE checksum = ?"
        if not (path.is_file() and self._database.execute(query, [_checksum(path)]).fetchone()):
            raise InputError(
                f"{path}: is not as epicontrol wrote it, and would be overwritten. Move it, and run again."
            )


@contextmanager
def opened(
    folder: Path | None, kind: str, fingerprint: str, inputs: Mapping[str, bytes], names: Sequence[str]
) -> Iterator[Store]:
    """Begin a folder, or resume the one with this fingerprint. `names` are the files to be published."""
    if folder is not None:
        _claim(folder, kind, fingerprint, inputs, names)
    path = ":memory:" if folder is None else folder / DATABASE
    try:
        with closing(sqlite3.connect(path, timeout=1)) as database:
            database.executescript(_SCHEMA)
            store = Store(folder, database)
            for name in names:
                store.check_ours(name)
            yield store
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise InputError(f"{folder}: another {kind} is writing to this folder.") from None
        raise InputError(f"{path}: cannot be used: {error}.") from None
    except OSError as error:
        if folder is None:
            raise
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}.") from None


def _claim(
    folder: Path, kind: str, fingerprint: str, inputs: Mapping[str, bytes], names: Sequence[str]
) -> None:
    record = earlier_record(folder)
    if record is None or record.get("kind") != kind:
        check_writable(folder, kind, [*inputs, *names, DATABASE])
        with writing(folder, kind) as staged:
            for name, content in inputs.items():
                (staged / name).parent.mkdir(parents=True, exist_ok=True)
                (staged / name).write_bytes(content)
            (staged / RECORD).write_text(json.dumps({"fingerprint": fingerprint}), encoding="utf-8")
    elif record.get("fingerprint") != fingerprint:
        raise InputError(
            f"{folder}: holds a different {kind}: the scenario, its files, the values or the version of "
            "epicontrol differ. Choose another folder, or delete this one."
        )
    elif (folder / DATABASE).is_symlink():
        raise InputError(f"{folder / DATABASE}: is a link, and was not written by epicontrol.")


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _packed(start: Start | None) -> bytes | None:
    """Plain arrays and no pickle, because a folder may come from someone else."""
    if start is None:
        return None
    stream, policy = BytesIO(), start.policy
    np.savez(stream, policy.edges, policy.values, policy.statics, start.times, start.x)
    return stream.getvalue()


def _unpacked(content: bytes | None) -> Start | None:
    if content is None:
        return None
    edges, values, statics, times, x = np.load(BytesIO(content)).values()
    return Start(Policy(edges, values, statics), times, x, near=True)
