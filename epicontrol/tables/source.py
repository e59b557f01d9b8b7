"""A user's file, held in memory so that scenarios travel without a disk."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

from epicontrol.errors import InputError, MessageKind, mark_message, suggest_word
from epicontrol.tables.limits import check_size

OPTIONS = (
    "sheet",
    "encoding",
    "separator",
    "decimal",
    "column",
    "where",
    "year",
    "bands",
    "transpose",
    "dates",
    "interpolation",
    "totals",
    "population_unit",
    "series",
    "weeks",
    "dated",
    "withheld",
    "release",
    "releases",
    "as_of",
)


@dataclass(frozen=True)
class DataFile:
    """A file's name and bytes, with the options that say how to read it (`year`, `sheet`, ...).

    Readers append what they did to `notes` and what looks wrong to `warnings`; results show both.
    """

    name: str
    content: bytes = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list, compare=False, repr=False)
    warnings: list[str] = field(default_factory=list, compare=False, repr=False)

    def without_messages(self) -> "DataFile":
        """A copy of the file with no notes or warnings, so that each reading collects its own."""
        return replace(self, notes=[], warnings=[])

    def add_note(self, text: str, kind: MessageKind | None = None) -> None:
        """Record, once and under the file's name, something that a reader did with the file."""
        note = f"{self.name}: {text}"
        add_message_once(self.notes, mark_message(kind, note) if kind else note)

    def add_warning(self, text: str) -> None:
        """Record, once and under the file's name, something in the file that looks wrong."""
        add_message_once(self.warnings, f"{self.name}: {text}")

    @classmethod
    def open(cls, path: str | PathLike[str], **options: Any) -> "DataFile":
        """Read a file from disk into memory, refusing one that is unreadable or too large."""
        try:
            check_size(str(path), Path(path).stat().st_size, "bytes")
            chunks: list[bytes] = []
            with open(path, "rb") as stream:
                # A pipe does not report its size, so the limit is checked again as the bytes arrive.
                while chunk := stream.read(1 << 20):
                    chunks.append(chunk)
                    check_size(str(path), sum(map(len, chunks)), "bytes")
            return cls(str(path), b"".join(chunks), options)
        except ValueError:
            raise InputError(f"{str(path)!r}: is not a file's name.") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


Source = DataFile | str | PathLike[str]


def open_data_file(source: Source) -> DataFile:
    """The source as a `DataFile`, read from disk if it is a path. Unknown reading options are refused."""
    if not isinstance(source, DataFile | str | PathLike):
        raise InputError(f"a file is needed, given by its path, and not {type(source).__name__}.")
    file = source if isinstance(source, DataFile) else DataFile.open(source)
    if unknown := [name for name in file.options if name not in OPTIONS]:
        raise InputError(
            *(
                f"{file.name}: option {option} is unknown. {suggest_word(option, OPTIONS)}"
                for option in unknown
            )
        )
    return file


def spell_option(file: DataFile, name: str, value: object) -> str:
    """The TOML by which a scenario would give this file one more option, to quote in a message."""
    return _spell_as_toml({"file": PurePath(file.name).name, **file.options, name: value})


def _spell_as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (
            f"{key if str(key).isidentifier() else _spell_as_toml(key)} = {_spell_as_toml(item)}"
            for key, item in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)


def spell_where_option(file: DataFile, column: str, value: object) -> str:
    """The TOML by which a scenario would keep only the rows with this value, to quote in a message."""
    return spell_option(file, "where", {**file.options.get("where", {}), column: value})


def join_first_few(values: Iterable[object], limit: int = 6) -> str:
    """The first few distinct values as text for a message, as in "a, b and 3 more"."""
    shown = [str(value)[:60] or '""' for value in dict.fromkeys(values)]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def read_choice_option(file: DataFile, name: str, valid: Sequence[Any]) -> Any:
    """The value of a file's reading option, which must be among `valid`, or None if it is not given."""
    value = file.options.get(name)
    if value is not None and value not in valid:
        allowed = " or ".join(map(_spell_as_toml, valid))
        raise InputError(f"{file.name}: option {name} is {_spell_as_toml(value)}; it must be {allowed}.")
    return value


def add_message_once(messages: list[str], message: str) -> None:
    """Add a note or a warning to a list unless it is there already, as a file may be read many times."""
    if message not in messages:
        messages.append(message)


def raise_mistakes(mistakes: Sequence[str], limit: int = 10) -> None:
    """Raise one `InputError` that lists the mistakes, up to `limit` of them. Do nothing if there are none."""
    if len(mistakes) > limit:
        raise InputError(*mistakes[:limit], f"... and {len(mistakes) - limit} more.")
    if mistakes:
        raise InputError(*mistakes)
