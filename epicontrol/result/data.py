"""The data of a result (its frames and its run record), and functions that add to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from epicontrol.errors import Message, MessageKind, mark_message
from epicontrol.scenario.bundle import unpack_scenario
from epicontrol.scenario.scenario import LoadedScenario, Scenario
from epicontrol.turns import with_package_lock

FORMAT_VERSION = 1
KINDS = "message_kinds"
"""The key in run.json of the mapping from a note's or warning's text to its `MessageKind`."""
_MESSAGES = ("notes", "warnings")

COLUMNS = {
    "summary": ("quantity", "value", "unit"),
    "controls": ("start", "end", "control", "group", "value"),
    "states": ("time", "state", "group", "value"),
    "baseline_summary": ("quantity", "value", "unit"),
    "baseline_states": ("time", "state", "group", "value"),
    "prices": ("limit", "group", "price", "unit"),
    "costates": ("time", "state", "group", "value"),
    "optima": ("rank", "objective", "starts", "first_start"),
    "history": ("iteration", "objective"),
    "assumptions": ("name", "value", "unit", "meaning", "source"),
}
"""The columns of each standard table of a result, by the table's name."""


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """A policy and its outcome. Every figure in it comes from the checking simulation.

    The baseline frames describe the same epidemic with no intervention. `run` is the content of
    `run.json`, and `tables` holds the further frames of an analysis, by name.
    """

    summary: pd.DataFrame
    controls: pd.DataFrame
    states: pd.DataFrame
    baseline_summary: pd.DataFrame
    baseline_states: pd.DataFrame
    prices: pd.DataFrame
    costates: pd.DataFrame
    optima: pd.DataFrame
    history: pd.DataFrame
    assumptions: pd.DataFrame
    run: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    _inputs: Mapping[str, bytes] = field(default_factory=dict)
    """The contents of `scenario.toml` and of the user's input files, by relative path."""
    _scenario: LoadedScenario | None = None
    _start: Any = None
    """The solver's own trajectory, for starting another solve."""
    _optimum: Any = None
    """The solver's full answer, with its multipliers. It is dropped when the result is pickled."""

    def __post_init__(self) -> None:
        """Turn notes and warnings into plain strings, and store their kinds in `run["message_kinds"]`."""
        messages = {key: self.run.get(key, []) for key in _MESSAGES}
        kinds = {
            str(each): each.kind.value
            for texts in messages.values()
            for each in texts
            if isinstance(each, Message)
        }
        if kinds:
            plain = {key: list(map(str, texts)) for key, texts in messages.items()}
            kinds = {**self.run.get(KINDS, {}), **kinds}
            object.__setattr__(self, "run", {**self.run, **plain, KINDS: kinds})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_optimum": None}

    @property
    def objective(self) -> float:
        return self["objective"]

    @property
    def warnings(self) -> list[str]:
        return list(self.run["warnings"])

    @property
    @with_package_lock
    def scenario(self) -> Scenario:
        """The scenario. For a result read from a folder, asking for it runs the user's model file."""
        return self._loaded_scenario.public

    @cached_property
    def _loaded_scenario(self) -> LoadedScenario:
        """The scenario. For a result read from a folder, asking for it runs the user's model file."""
        return self._scenario or unpack_scenario(self._inputs, self.run["scenario"])

    def __getitem__(self, quantity: str) -> float:
        """Look up a quantity, such as "deaths", in the summary table."""
        values = self.summary.loc[self.summary["quantity"] == quantity, "value"]
        if values.empty:
            raise KeyError(
                f"{quantity} is not in the summary, which has {', '.join(self.summary['quantity'])}"
            )
        return float(values.iloc[0])

    def __repr__(self) -> str:
        return f"<Result of {self.run['scenario']}: {self.run['status']}, objective {self.objective:.7g}>"


AnyResult = TypeVar("AnyResult", bound=ResultData)


class Findings(NamedTuple):
    """The tables, messages and entries of run.json that part of an analysis adds to a result."""

    tables: dict[str, pd.DataFrame]
    notes: list[str]
    warnings: list[str]
    record: dict[str, Any]


def extend_result(
    result: AnyResult,
    *,
    summary: Sequence[tuple[str, float, str]] = (),
    tables: Mapping[str, pd.DataFrame] | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    **record: Any,
) -> AnyResult:
    """Return a copy of the result with further summary rows, tables, messages and entries of run.json."""
    run = {**result.run, **record, "notes": [*result.run["notes"], *notes]}
    run["warnings"] = [*result.run["warnings"], *warnings]
    filled = {name: table for name, table in (tables or {}).items() if len(table)}
    rows = pd.DataFrame([*result.summary.values.tolist(), *summary], columns=result.summary.columns)
    return replace(result, summary=rows, run=run, tables={**result.tables, **filled})


def list_messages(result: ResultData, kind: MessageKind) -> list[Message]:
    """List the result's notes and warnings that are of this kind."""
    kinds = result.run.get(KINDS, {})
    return [
        mark_message(kind, text) for key in _MESSAGES for text in result.run[key] if kinds.get(text) == kind
    ]


def without_messages(result: AnyResult, kind: MessageKind) -> AnyResult:
    """Return a copy of the result without its notes and warnings of this kind."""
    dropped = list_messages(result, kind)
    kept = {key: [text for text in result.run[key] if text not in dropped] for key in _MESSAGES}
    return replace(result, run={**result.run, **kept})
