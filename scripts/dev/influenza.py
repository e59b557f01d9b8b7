"""The figures of docs/forecasting.md: `python scripts/dev/influenza.py FOLDER [season | halves | fits]`.

FOLDER holds three tables that were made from the FluSight hub, as data/fit_SOURCES.md describes:
admissions_2023.csv (`as_of,location,date,weekly_admissions`), states.csv (`location,population`) and
hub_scores.csv (`location,origin,ahead,observed,baseline_wis,ensemble_wis`).
"""

import resource
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import epicontrol as ec

SETTINGS = pd.read_csv(Path(__file__).with_name("influenza_halves.csv"), index_col="key")
"""The settings that were chosen on each half of the states, in a column named after those states."""


def count_cpu_seconds() -> float:
    used = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(each.ru_utime + each.ru_stime for each in used)


def score_state(folder: Path, state: str, keys: dict[str, Any], by_fits: bool = False) -> pd.DataFrame:
    """Forecast from each of the hub's origins, and put our score and coverage beside the hub's scores."""
    hub = pd.read_csv(folder / "hub_scores.csv").query("location == @state")
    people = pd.read_csv(folder / "states.csv", index_col="location").loc[state, "population"]
    data = {"file": folder / "admissions_2023.csv", "where": {"location": state}}
    scenario = ec.load("general/admissions", {"fit.data": data, "parameters.population": people, **keys})
    began = count_cpu_seconds()
    tables = [] if by_fits else [ec.backtest(scenario, every=7).tables["backtest_quantiles"]]
    # A backtest stops four weeks before a state's last figure, which may be before the hub did.
    for origin in sorted(set(hub["origin"]).difference(*(each["reference_date"] for each in tables))):
        tables.append(ec.fit(scenario, {"fit.data.as_of": origin}).tables["fit_quantiles"])
    quantiles = pd.concat(tables).drop(columns="location").rename(columns={"reference_date": "origin"})
    seconds = (count_cpu_seconds() - began) / quantiles["origin"].nunique()
    rows = quantiles.assign(ahead=7 * quantiles["horizon"]).merge(hub)
    gaps, levels = rows["observed"] - rows["value"], rows["output_type_id"]
    rows["wis"] = 2 * gaps * (levels - (gaps < 0))
    rows["missed"] = ((levels == 0.05) & (gaps < 0)) | ((levels == 0.95) & (gaps > 0))
    ours = rows.groupby(["origin", "ahead"], as_index=False).agg({"wis": "mean", "missed": "any"})
    return hub.merge(ours, how="left", validate="1:1").assign(seconds=seconds)


def print_scores(scores: pd.DataFrame) -> None:
    def summarise(rows: pd.DataFrame) -> pd.Series:
        ratios = {
            name: rows["wis"].sum(skipna=False) / rows[f"{name}_wis"].sum()
            for name in ("ensemble", "baseline")
        }
        return pd.Series(ratios | {"coverage": 1 - rows["missed"].mean(), "CPU": rows["seconds"].mean()})

    for by in ("location", "ahead", "season"):
        print(scores.groupby(by).apply(summarise).round(3), flush=True)


def main(folder: Path, what: str = "season") -> None:
    states = list(pd.read_csv(folder / "states.csv")["location"])
    if what != "halves":
        print_scores(pd.concat([score_state(folder, state, {}, what == "fits") for state in states]))
        return
    parts = []
    for half, column in SETTINGS.items():
        keys = {key: value if key == "parameters.holidays" else float(value) for key, value in column.items()}
        parts.append(
            pd.concat([score_state(folder, each, keys) for each in states if each not in half.split()])
        )
        print(f"Chosen on {half}:")
        print_scores(parts[-1])
    print_scores(pd.concat(parts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
