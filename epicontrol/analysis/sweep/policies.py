"""The policies of a sweep's points: how they are stored, and how users reach them."""

import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epicontrol.present.thumbnail import make_thumbnail
from epicontrol.result.data import ResultData

FOLDER, INDEX = "policies", "policies.csv"


def name_policy_file(row: int) -> str:
    """The path, within a sweep's folder, of the file that holds the policy of this row of the table."""
    return f"{FOLDER}/{row}.csv"


@dataclass(frozen=True)
class PackedPolicy:
    """What a sweep stores of one point's result: its policy, and the small curves that the report draws.

    Both are compressed JSON and not pickles, as a folder may come from someone else.
    """

    packed_controls: bytes
    packed_thumbnail: bytes

    @classmethod
    def from_result(cls, result: ResultData) -> "PackedPolicy":
        """Compress a result's policy, and the small curves that a sweep's report draws of it."""
        parts = result.controls.to_dict("list"), make_thumbnail(result)
        return cls(*(zlib.compress(json.dumps(each).encode()) for each in parts))

    def unpack_controls(self) -> pd.DataFrame:
        """Decompress the policy into a table like `Result.controls`."""
        return pd.DataFrame(json.loads(zlib.decompress(self.packed_controls)))

    def unpack_thumbnail(self) -> dict[str, Any]:
        """Decompress the curves and outcomes that a sweep's report shows for this point."""
        return json.loads(zlib.decompress(self.packed_thumbnail))


class SweepPolicies(Mapping[int, pd.DataFrame]):
    """The policy of each verified point, as in `Result.controls`, by the index of its row."""

    def __init__(self, kept: Mapping[int, PackedPolicy]) -> None:
        self._kept = kept

    def __getitem__(self, row: int) -> pd.DataFrame:
        if row not in self._kept:
            raise KeyError(f"{row!r} is not the index of a row with a verified policy")
        return self._kept[row].unpack_controls()

    def __iter__(self) -> Iterator[int]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def __repr__(self) -> str:
        return f"<The policies of {len(self)} points, by row>"


def attach_policies(table: pd.DataFrame, policies: SweepPolicies) -> None:
    """Make a sweep's policies available as the attribute `table.policies`.

    A column or `attrs` would be written out with the table, and a subclass is not equal to the same table
    read from a file.
    """
    object.__setattr__(table, "policies", policies)
