"""Output folders, written whole or not at all, and never over somebody's own files.

A folder's `run.json` lists each file that we wrote with its checksum. Only a file that still matches
that list is ever replaced or removed.

While files are being replaced there is no `run.json`, so nothing reads the folder as whole. A journal
lists the old and new files instead, so that the next run knows them as ours if this one is killed.
"""

import hashlib
import json
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from epicontrol._version import VERSION
from epicontrol.errors import InputError

RECORD = "run.json"
JOURNAL = ".epicontrol.unfinished.json"
_STAGING = ".epicontrol-"


def check_writable(folder: Path, kind: str = "analysis", names: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, or in which writing `names` would overwrite a user's file.

    `kind` says what the folder holds, such as "result" or "comparison". One kind never replaces another.
    """
    with _explain_write_errors(folder):
        home = _find_nearest_existing_path(folder)
        if not home.is_dir():
            raise InputError(f"{home}: is a file, so {folder} cannot be a folder. Choose another folder.")
        with _make_scratch_folder(home):
            _list_replaceable_files(folder, kind, names)


@contextmanager
def write_folder_atomically(folder: Path, kind: str = "analysis") -> Iterator[Path]:
    """Yield an empty staging folder, and move its files into `folder` if the block raises no error.

    They replace the files that epicontrol wrote there earlier, and never a user's own.
    """
    check_writable(folder, kind)
    with (
        _explain_write_errors(folder),
        # Turn SIGTERM into a normal exit, so that the staging folder is still cleaned up.
        _handle_signals([signal.SIGTERM], lambda number, _: sys.exit(128 + number)),
        _make_scratch_folder(_find_nearest_existing_path(folder)) as scratch,
    ):
        staged = scratch / "new"
        staged.mkdir()
        yield staged
        new = _record_checksums(staged, kind)
        with _defer_interrupts():
            if folder.exists():
                _swap_files(folder, kind, _list_replaceable_files(folder, kind, new), staged, new)
            else:
                folder.parent.mkdir(parents=True, exist_ok=True)
                staged.rename(folder)


def write_file_atomically(path: Path, content: bytes) -> None:
    """Write one file, and any folders that it needs, so that it is either whole or as it was."""
    with _explain_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _make_scratch_folder(path.parent) as scratch:
            (scratch / path.name).write_bytes(content)
            (scratch / path.name).replace(path)


def read_earlier_record(folder: Path) -> dict[str, Any] | None:
    """Read the `run.json` that epicontrol wrote here, or else the journal of an interrupted write."""
    return _read_file_listing(folder / RECORD) or _read_file_listing(folder / JOURNAL)


def _read_file_listing(path: Path) -> dict[str, Any] | None:
    """Read a JSON record that lists files written by epicontrol, or return None if the file is not one."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    ours = isinstance(record, dict) and "epicontrol_version" in record
    return record if ours and isinstance(record.get("files"), dict) else None


def is_inside_folder(folder: Path, name: str) -> bool:
    """Whether a relative file name stays within the folder, with no `..`, absolute path or symbolic link.

    The name is not trusted, as a result folder may have come from someone else.
    """
    parts = PurePosixPath(name).parts
    if not parts or Path(name).anchor or ".." in parts or "\\" in name or "\0" in name:
        return False
    return not any(folder.joinpath(*parts[: depth + 1]).is_symlink() for depth in range(len(parts)))


def _find_nearest_existing_path(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if os.path.lexists(path))


@contextmanager
def _make_scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a temporary folder inside `parent`, with ordinary permissions, and remove it afterwards.

    A folder from `tempfile` is for its owner alone, and on Windows files keep that when they are moved out.
    """
    scratch = parent / f"{_STAGING}{secrets.token_hex(6)}"
    try:
        scratch.mkdir()
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _compute_checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _record_checksums(staged: Path, kind: str) -> dict[str, str]:
    """Write the staged files' checksums into `run.json`, and return them, with that of `run.json` last."""
    path = staged / RECORD
    record = json.loads(path.read_bytes()) if path.exists() else {}
    files = sorted(file for file in staged.rglob("*") if file.is_file() and file != path)
    listed = {file.relative_to(staged).as_posix(): _compute_checksum(file) for file in files}
    record.setdefault("epicontrol_version", VERSION)
    text = json.dumps({**record, "kind": kind, "files": listed}, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")
    return {**listed, RECORD: _compute_checksum(path)}


def _list_replaceable_files(folder: Path, kind: str, names: Iterable[str]) -> dict[str, str]:
    """List the checksums of the files that epicontrol wrote here and nobody has changed, `run.json` first.

    Raises `InputError` if the folder holds another kind of output, or if writing `names` would overwrite any
    other file.
    """
    record = read_earlier_record(folder)
    if record is not None and record.get("kind") != kind:
        raise InputError(
            f"{folder}: holds an earlier {record.get('kind')}, which a new {kind} does not replace. "
            "Choose another folder."
        )
    listed = record["files"] if record else {}
    ours = {RECORD: _compute_checksum(folder / RECORD)} if _read_file_listing(folder / RECORD) else {}
    for name, known in listed.items():
        if is_inside_folder(folder, name) and (folder / name).is_file():
            checksum = _compute_checksum(folder / name)
            # run.json lists one checksum for a file, but the journal of an interrupted write lists both the
            # old and the new one.
            if checksum in (known if isinstance(known, list) else [known]):
                ours[name] = checksum
    for inner in {name.partition("/")[0] for name in names if "/" in name}:
        # A result's folder inside this one may have been written on its own, with its own record.
        is_unlisted = f"{inner}/{RECORD}" not in ours and is_inside_folder(folder, inner)
        if is_unlisted and (nested := _read_file_listing(folder / inner / RECORD)):
            found = _list_replaceable_files(folder / inner, nested.get("kind", ""), ())
            ours |= {f"{inner}/{name}": checksum for name, checksum in found.items()}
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


def _swap_files(
    folder: Path, kind: str, old_checksums: dict[str, str], staged: Path, new_checksums: dict[str, str]
) -> None:
    """Replace the old output files with the staged ones, one by one, and put all back if a move fails.

    The user's own files stay where they are. The old `run.json` leaves first and the new one comes last, as
    it marks a complete folder.
    """
    # Leave unchanged files in place, as one of them may be the input from which the next run starts.
    same = {
        name for name in new_checksums if name != RECORD and old_checksums.get(name) == new_checksums[name]
    }
    moves = [(folder / name, staged.parent / "old" / name) for name in old_checksums if name not in same]
    moves += [(staged / name, folder / name) for name in new_checksums if name not in same]
    was_cut_short = (folder / JOURNAL).exists()
    _write_journal(folder, kind, staged.parent, old_checksums, new_checksums)
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.rename(source)
        if not was_cut_short:
            (folder / JOURNAL).unlink()
        raise
    else:
        (folder / JOURNAL).unlink()
    finally:
        for name in (*old_checksums, *new_checksums):
            for parent in PurePosixPath(name).parents[:-1]:
                # Remove subfolders that are now empty. rmdir fails on the others, which must stay.
                with suppress(OSError):
                    (folder / parent).rmdir()


def _write_journal(
    folder: Path, kind: str, scratch: Path, old_checksums: dict[str, str], new_checksums: dict[str, str]
) -> None:
    """Atomically write a list of the old and new files, so that a later run can recover from a crash."""
    files = {
        name: [each[name] for each in (old_checksums, new_checksums) if name in each]
        for name in old_checksums | new_checksums
    }
    draft = scratch / JOURNAL
    draft.write_text(json.dumps({"epicontrol_version": VERSION, "kind": kind, "files": files}), "utf-8")
    draft.replace(folder / JOURNAL)


@contextmanager
def _handle_signals(signals: list[signal.Signals], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Handle these operating-system signals with `handler` during the block, if this is the main thread."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in signals if in_main_thread}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def _defer_interrupts() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block is over."""
    caught: list[int] = []
    with _handle_signals([signal.SIGINT, signal.SIGTERM], lambda number, _: caught.append(number)):
        yield
    if caught:
        signal.raise_signal(caught[0])


@contextmanager
def _explain_write_errors(folder: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` that says the folder cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}.") from None
