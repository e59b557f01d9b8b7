"""Store a sweep in its folder. Each solve is committed to a database at once, so a killed sweep resumes."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple, replace
from io import BytesIO
from pathlib import Path

import numpy as np

from epicontrol._version import VERSION
from epicontrol.analysis.sweep.grid import SweepGrid
from epicontrol.analysis.sweep.order import Task
from epicontrol.analysis.sweep.point import VERIFIED, PointResult, SweepPoint, read_imported_files
from epicontrol.analysis.sweep.policies import FOLDER, INDEX, PackedPolicy, name_policy_file
from epicontrol.errors import InputError
from epicontrol.result.destination import (
    RECORD,
    check_writable,
    is_inside_folder,
    read_earlier_record,
    write_folder_atomically,
)
from epicontrol.scenario.bundle import SCENARIO_FILE, pack_scenario
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.policy import Policy
from epicontrol.transcription.solution import StartingPoint

DATABASE = "solves.sqlite"
_UNFINISHED = ".epicontrol-unfinished"
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS solves (
    sweep TEXT, task TEXT, point TEXT, status TEXT, cost REAL, outcome TEXT, start BLOB,
    PRIMARY KEY (sweep, task)
);
CREATE INDEX IF NOT EXISTS by_point ON solves (point);
CREATE TABLE IF NOT EXISTS policies (
    sweep TEXT, task TEXT, controls BLOB, thumbnail BLOB, PRIMARY KEY (sweep, task)
);
CREATE TABLE IF NOT EXISTS written (name TEXT, checksum TEXT, PRIMARY KEY (name, checksum));
COMMIT;
"""
# The join is a left join because the folders of early versions hold solves with no policy.
_SOLVES = "outcome, start, controls, thumbnail FROM solves LEFT JOIN policies USING (sweep, task)"


class SweepStore:
    """The database of a sweep's solves, and the files in its folder. With no folder, solves stay in memory.

    Each solve is keyed by a hash of all the inputs that decide its answer.
    """

    def __init__(self, folder: Path | None, database: sqlite3.Connection, grid: SweepGrid) -> None:
        self._folder, self._database = folder, database
        self.imported_files = read_imported_files(grid.base)
        self._point_digests = [
            _hash_content(_list_point_inputs(point), self.imported_files) for point in grid.points
        ]
        self.digest = _hash_content(self._point_digests, [point.labels for point in grid.points])

    def read_outcomes(self) -> dict[Task, PointResult]:
        """Read this sweep's verified and infeasible solves from the database.

        Failed solves are left out so that they are tried again, as the machine may have been at fault.
        """
        query = f"SELECT task, {_SOLVES} WHERE sweep = ? AND status IN (?, 'infeasible')"
        rows = self._database.execute(query, [self.digest, VERIFIED])
        return {tuple(json.loads(task)): _unpack_outcome(*stored) for task, *stored in rows}

    def find_in_earlier_sweeps(self, point_number: int) -> PointResult | None:
        """Find the best verified solve of this same point by an earlier sweep in the folder, if any."""
        query = f"SELECT {_SOLVES} WHERE point = ? AND sweep != ? AND status = ? ORDER BY cost"
        stored = self._database.execute(
            query, [self._point_digests[point_number], self.digest, VERIFIED]
        ).fetchone()
        return None if stored is None else _unpack_outcome(*stored)

    def save_outcome(self, task: Task, outcome: PointResult) -> None:
        """Commit one solve to the database, with its warm start and its policy."""
        keys = (self.digest, json.dumps(task), self._point_digests[task[-1]], outcome.status, outcome.cost)
        plain = {name: value for name, value in vars(outcome).items() if name not in ("start", "kept")}
        row = (*keys, json.dumps(plain), _pack_warm_start(outcome.start))
        with self._database:
            self._database.execute("INSERT OR REPLACE INTO solves VALUES (?, ?, ?, ?, ?, ?, ?)", row)
            if outcome.kept:
                kept = (*keys[:2], *astuple(outcome.kept))
                self._database.execute("INSERT OR REPLACE INTO policies VALUES (?, ?, ?, ?)", kept)

    @property
    def has_folder(self) -> bool:
        return self._folder is not None

    def publish_file(self, name: str, write: Callable[[Path], object]) -> None:
        """Write one file of the sweep's folder atomically, and record its checksum to recognise it later."""
        if self._folder is None:
            return
        self.refuse_overwriting(name)
        unfinished = self._folder / _UNFINISHED
        unfinished.unlink(missing_ok=True)
        write(unfinished)
        with self._database:
            self._database.execute(
                "INSERT OR IGNORE INTO written VALUES (?, ?)", [name, _hash_file(unfinished)]
            )
        (self._folder / name).parent.mkdir(exist_ok=True)
        unfinished.replace(self._folder / name)

    def refuse_overwriting(self, name: str) -> None:
        """Raise `InputError` if writing this file would overwrite one that the user made or edited."""
        if self._folder is None:
            return
        path = self._folder / name
        if path.parent != self._folder and (path.parent.is_symlink() or path.parent.is_file()):
            path = path.parent
        elif not os.path.lexists(path) or self._is_unedited_output(self._folder, name):
            return
        raise InputError(
            f"{path}: is not as epicontrol wrote it, and would be overwritten. Move it, and run again."
        )

    def remove_earlier_outputs(self, folder: Path) -> None:
        """Remove the tables, policies and figures of an earlier sweep, unless they were edited."""
        for path in [*folder.iterdir(), *folder.glob(f"{FOLDER}/*")]:
            if self._is_unedited_output(folder, path.relative_to(folder).as_posix()):
                path.unlink()

    def _is_unedited_output(self, folder: Path, name: str) -> bool:
        """Whether this file is exactly as a sweep wrote it, going by the stored checksums."""
        known = self._database.execute("SELECT checksum FROM written WHERE name = ?", [name]).fetchall()
        path = folder / name
        return (
            bool(known) and is_inside_folder(folder, name) and path.is_file() and (_hash_file(path),) in known
        )


@contextmanager
def open_store(
    out: str | os.PathLike[str] | None, kind: str, grid: SweepGrid, names: Sequence[str]
) -> Iterator[SweepStore]:
    """Open a sweep's store: in memory, in a new folder, or in the folder of an earlier run of this `kind`.

    `names` are the files that will be written, besides the policies. None may overwrite a file of the user's.
    """
    if out is None:
        with closing(sqlite3.connect(":memory:")) as database:
            database.executescript(_SCHEMA)
            yield SweepStore(None, database, grid)
        return
    folder, inputs = Path(out).expanduser(), pack_scenario(grid.base)
    names = [*names, INDEX, *map(name_policy_file, range(len(grid.points)))]
    if (read_earlier_record(folder) or {}).get("kind") != kind:
        check_writable(folder, kind, [*inputs, *names, DATABASE])
        _write_inputs(folder, kind, inputs, None)
    if (folder / DATABASE).is_symlink():
        raise InputError(f"{folder / DATABASE}: is a link, and was not written by epicontrol.")
    try:
        with closing(sqlite3.connect(folder / DATABASE, timeout=1)) as database:
            database.executescript(_SCHEMA)
            store = SweepStore(folder, database, grid)
            for name in names:
                store.refuse_overwriting(name)
            if (read_earlier_record(folder) or {}).get("sweep") != store.digest:
                check_writable(folder, kind, inputs)
                store.remove_earlier_outputs(folder)
                _write_inputs(folder, kind, inputs, store.digest)
            yield store
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise InputError(f"{folder}: another {kind} is writing to this folder.") from None
        raise InputError(f"{folder / DATABASE}: cannot be used: {error}.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}.") from None


def _write_inputs(folder: Path, kind: str, inputs: Mapping[str, bytes], digest: str | None) -> None:
    """Write the scenario's input files to the folder, with a record of which sweep the folder holds."""
    with write_folder_atomically(folder, kind) as staged:
        for name, content in inputs.items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).write_bytes(content)
        (staged / RECORD).write_text(json.dumps({"sweep": digest}), encoding="utf-8")


def _list_point_inputs(point: SweepPoint) -> object:
    """List the inputs that decide a point's answer, to be hashed. An invalid point has none.

    Any change to this value's `repr` stops existing folders from being resumed.
    """
    if not isinstance(point.scenario, LoadedScenario):
        return None
    # Include the names of the solver settings that the user gave. The packed scenario always names a method,
    # so it does not show whether the user chose it or left the sweep free to try shooting first.
    chosen = sorted(point.scenario.settings.solver.model_fields_set)
    # Released folders were hashed with `starts = 1` wherever the user left that key out.
    solver = point.scenario.settings.solver
    solver = solver.model_copy(update={"starts": solver.starts or 1})
    files = pack_scenario(
        replace(point.scenario, settings=point.scenario.settings.model_copy(update={"solver": solver}))
    )
    # The line `aftermath = 0.0` is left out of the hash, so that folders written before that key existed can
    # still be resumed.
    files[SCENARIO_FILE] = files[SCENARIO_FILE].replace(b"\naftermath = 0.0\n", b"\n", 1)
    return VERSION, sorted(files.items()), point.weights, chosen


def _hash_content(*content: object) -> str:
    """The SHA-256 hash of the arguments' `repr`, by which a point or a sweep is known in the database."""
    return hashlib.sha256(repr(content).encode()).hexdigest()


def _hash_file(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _pack_warm_start(start: StartingPoint | None) -> bytes | None:
    """Turn a warm start into bytes, with no pickle, since a folder may come from someone else."""
    if start is None:
        return None
    stream, policy = BytesIO(), start.policy
    np.savez(stream, policy.edges, policy.values, policy.statics, start.times, start.x)
    return stream.getvalue()


def _unpack_outcome(
    text: str, packed_start: bytes | None, controls: bytes | None, thumbnail: bytes
) -> PointResult:
    """Rebuild the outcome of one solve from its row in the sweep's database."""
    outcome = PointResult(
        **json.loads(text), kept=None if controls is None else PackedPolicy(controls, thumbnail)
    )
    if packed_start is None:
        return outcome
    edges, values, statics, times, x = np.load(BytesIO(packed_start)).values()
    return replace(outcome, start=StartingPoint(Policy(edges, values, statics), times, x, near=True))
