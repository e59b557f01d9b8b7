"""A user's file, held in memory so that scenarios travel without a disk."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from epicontrol.errors import InputError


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

    @classmethod
    def open(cls, path: str | PathLike[str], **options: Any) -> "DataFile":
        try:
            return cls(str(path), Path(path).read_bytes(), options)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
