"""Count a result with a past from today, for the people who read it.

The usual tables count from the model's start. Beside any that holds figures of the past, a result keeps a
twin, `NAME_from_today`, with the same columns. Reports, figures and the terminal show the twin.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from epicontrol.result.data import COLUMNS, AnyResult

FROM_TODAY = "_from_today"
_NOT_OF_THE_FUTURE = r"continuous_objective|mean_objective|.*_from_today"


def name_from_today(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Give tables that count from today the names of twins."""
    return {name + FROM_TODAY: table for name, table in tables.items()}


def count_from_today(result: AnyResult) -> AnyResult:
    """Return the result as it is shown, with each twin in place of its table.

    Its `run["counted_from"]` is then today. A result without twins is returned as it is.
    """
    if f"summary{FROM_TODAY}" not in result.tables:
        return result
    twins: dict[str, Any] = {
        name: result.tables.get(name + FROM_TODAY) for name in (*COLUMNS, *result.tables)
    }
    frames = {name: twins[name] for name in COLUMNS if twins[name] is not None}
    if "baseline_summary" not in frames:
        frames |= {name: getattr(result, name)[:0] for name in ("baseline_summary", "baseline_states")}
    # An analysis adds rows of its own to the summary, such as the chance of exceeding a cap.
    names = result.summary["quantity"]
    further = ~names.isin(frames["summary"]["quantity"]) & ~names.str.fullmatch(_NOT_OF_THE_FUTURE)
    frames["summary"] = pd.concat([frames["summary"], result.summary[further]], ignore_index=True)
    tables = {
        name: table if twins[name] is None else twins[name]
        for name, table in result.tables.items()
        if not name.endswith(FROM_TODAY)
    }
    run = {**result.run, "counted_from": result.run["layout"]["today"]}
    return replace(result, **frames, tables=tables, run=run)
