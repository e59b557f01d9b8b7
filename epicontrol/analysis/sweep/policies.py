"""The policies of a sweep's points: how they are kept, and how users reach them."""

import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epicontrol.present.thumbnail import thumbnail
from epicontrol.result.data import ResultData

FOLDER, INDEX = "policies", "policies.csv"


def file_of(row: int) -> str:
    return f"{FOLDER}/{row}.csv"


@dataclass(frozen=True)
class Kept:
    """What a point keeps of its result. Both are compressed JSON, as a folder may come from someone else."""

    packed_controls: bytes
    packed_thumbnail: bytes

    @classmethod
    def of(cls, result: ResultData) -> "Kept":
        parts = result.controls.to_dict("list"), thumbnail(result)
        return cls(*(zlib.compress(json.dumps(each).encode()) for each in parts))

    def controls(self) -> pd.DataFrame:
        return pd.DataFrame(json.loads(zlib.decompress(self.packed_controls)))

    def thumbnail(self) -> dict[str, Any]:
        return json.loads(zlib.decompress(self.packed_thumbnail))


class Policies(Mapping[int, pd.DataFrame]):
    """The policy of each verified point, as in `Result.controls`, by the index of its row."""

    def __init__(self, kept: Mapping[int, Kept]) -> None:
        self._kept = kept

    def __getitem__(self, row: int) -> pd.DataFrame:
        if row not in self._kept:
            raise KeyError(f"{row!r} is not the index of a row with a verified policy")
        return self._kept[row].controls()

    def __iter__(self) -> Iterator[int]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def __repr__(self) -> str:
        return f"<The policies of {len(self)} points, by row>"


def attach(table: pd.DataFrame, policies: Policies) -> None:
    """Set `table.policies`. A column or `attrs` would be written out with the table, and a subclass is not
    equal to the same table read from a file.
    """
    object.__setattr__(table, "policies", policies)
