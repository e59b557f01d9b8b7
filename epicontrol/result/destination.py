"""Output folders, written whole or not at all, and never over somebody's own files.

A folder's `run.json` lists each file that we wrote with its checksum. Only a file that still matches
that list is ever replaced or removed.
"""

import hashlib
import json
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from epicontrol._version import VERSION
from epicontrol.errors import InputError

RECORD = "run.json"
_STAGING = ".epicontrol-"


def check_writable(folder: Path, kind: str = "analysis", names: Iterable[str] = ()) -> None:
    """Refuse now what `writing` would refuse later. `names` are the files that will be written.

    `kind` says what the folder holds, such as "result" or "comparison". One kind never replaces another.
    """
    with _explained(folder):
        home = _nearest_existing(folder)
        if not home.is_dir():
            raise InputError(f"{home}: is a file, so {folder} cannot be a folder. Choose another folder.")
        with tempfile.TemporaryDirectory(prefix=_STAGING, dir=home):
            _replaceable(folder, kind, names)


@contextmanager
def writing(folder: Path, kind: str = "analysis") -> Iterator[Path]:
    """Give an empty folder to fill. If the block ends well, its files replace our earlier ones."""
    check_writable(folder, kind)
    with (
        _explained(folder),
        # Exiting unwinds the stack, and so removes the staging folder; plain termination would not.
        _handling([signal.SIGTERM], lambda number, _: sys.exit(128 + number)),
        tempfile.TemporaryDirectory(prefix=_STAGING, dir=_nearest_existing(folder)) as scratch,
    ):
        staged = Path(scratch, "new")
        staged.mkdir()
        yield staged
        names = _sign(staged, kind)
        with _uninterrupted():
            if folder.exists():
                _swap(folder, _replaceable(folder, kind, names), staged, names)
            else:
                folder.parent.mkdir(parents=True, exist_ok=True)
                staged.rename(folder)


def earlier_record(folder: Path) -> dict[str, Any] | None:
    """The folder's `run.json`, if we wrote it."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    ours = isinstance(record, dict) and "epicontrol_version" in record
    return record if ours and isinstance(record.get("files"), dict) else None


def is_inside(folder: Path, name: str) -> bool:
    """Whether a listed name stays within the folder: a folder may have come from someone else."""
    parts = PurePosixPath(name).parts
    if not parts or Path(name).anchor or ".." in parts or "\\" in name or "\0" in name:
        return False
    return not any(folder.joinpath(*parts[: depth + 1]).is_symlink() for depth in range(len(parts)))


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if os.path.lexists(path))


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _sign(staged: Path, kind: str) -> list[str]:
    """Add the list of files to the record. The record comes last, as the mark of a whole folder."""
    path = staged / RECORD
    record = json.loads(path.read_bytes()) if path.exists() else {}
    files = sorted(file for file in staged.rglob("*") if file.is_file() and file != path)
    listed = {file.relative_to(staged).as_posix(): _checksum(file) for file in files}
    record.setdefault("epicontrol_version", VERSION)
    text = json.dumps({**record, "kind": kind, "files": listed}, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")
    return [*listed, RECORD]


def _replaceable(folder: Path, kind: str, names: Iterable[str]) -> list[str]:
    """Our earlier files, as we left them. Raises if anything else is in the way of `names`."""
    record = earlier_record(folder)
    if record is not None and record.get("kind") != kind:
        raise InputError(
            f"{folder}: holds an earlier {record.get('kind')}, which a new {kind} does not replace. "
            "Choose another folder."
        )
    listed = record["files"] if record else {}
    ours = [RECORD] * (record is not None) + [
        name
        for name, checksum in listed.items()
        if is_inside(folder, name) and (folder / name).is_file() and _checksum(folder / name) == checksum
    ]
    in_the_way = {}
    for name in (*names, RECORD):
        if name not in ours and os.path.lexists(folder / name):
            in_the_way[name] = (
                "was changed after it was written by" if name in listed else "was not written by"
            )
        for parent in PurePosixPath(name).parents[:-1]:
            if (folder / parent).is_symlink() or (folder / parent).is_file():
                in_the_way[str(parent)] = "was not written by"
    if in_the_way:
        raise InputError(
            *(
                f"{folder / name}: {why} epicontrol, and would be overwritten. "
                "Move it, or choose another folder."
                for name, why in in_the_way.items()
            )
        )
    return ours


def _swap(folder: Path, old: list[str], staged: Path, new: list[str]) -> None:
    """File by file, so that the user's own files stay where they are. A failure puts everything back."""
    moves = [(folder / name, staged.parent / "old" / name) for name in old]
    moves += [(staged / name, folder / name) for name in new]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.rename(source)
        raise
    finally:
        for name in (*old, *new):
            for parent in PurePosixPath(name).parents[:-1]:
                with suppress(OSError):  # Only an empty folder can be removed.
                    (folder / parent).rmdir()


@contextmanager
def _handling(signals: list[signal.Signals], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {each: signal.signal(each, handler) for each in signals if in_main_thread}
    try:
        yield
    finally:
        for each, earlier in before.items():
            signal.signal(each, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block is over."""
    caught: list[int] = []
    with _handling([signal.SIGINT, signal.SIGTERM], lambda number, _: caught.append(number)):
        yield
    if caught:
        signal.raise_signal(caught[0])


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}.") from None
