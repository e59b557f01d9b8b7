"""The figures of docs/fitting.md: `python scripts/dev/backtests.py france`, `regions` or `synthetic`."""

import sys
import time
from importlib.resources import files
from typing import Any

import pandas as pd
from synthetic_hospitals import hospitals

import epicontrol as ec

SCORES = ["series", "ahead", "error", "trend_error", "flat_error", "coverage", "wis", "trend_wis"]


def over_all_days(result: ec.Result) -> pd.DataFrame:
    """Each origin's absolute error over the days up to 14 or 28, as a share of their sum; then the mean."""
    days, found = result.tables["backtest_days"], {}
    for ahead in (14, 28):
        own = days[days["ahead"] <= ahead].set_index(["series", "origin"])
        gaps = own[["forecast", "trend", "flat"]].sub(own["observed"], axis=0).abs()
        totals = gaps.groupby(level=[0, 1]).sum().div(own["observed"].groupby(level=[0, 1]).sum(), axis=0)
        found[ahead] = totals.groupby("series").mean()
    return pd.concat(found, names=["up to"])


def france() -> None:
    for first in (28, 25):
        began, result = time.perf_counter(), ec.backtest("general/fit", first=first)
        print(f"{result.run['description']}, in {time.perf_counter() - began:.0f} s")
        print(result.tables["backtest_scores"][SCORES].round(3), over_all_days(result).round(3), sep="\n")


def several(cases: dict[str, dict[str, Any]], first: int = 28) -> None:
    scores, totals = {}, {}
    for name, overrides in cases.items():
        result = ec.backtest("general/fit", overrides, first=first)
        scores[name], totals[name] = result.tables["backtest_scores"][SCORES], over_all_days(result)
        on_the_day = scores[name].query("series == 'in_hospital'").iloc[1:, 2:4]
        up_to = totals[name].xs("in_hospital", level="series")[["forecast", "trend"]]
        print(name, *(each.round(3).to_numpy().tolist() for each in (on_the_day, up_to)), flush=True)
    table = pd.concat(scores, names=["case"]).reset_index("case")
    table["wins"] = table["error"] < table["trend_error"]
    means = dict.fromkeys(SCORES[2:6], "mean")
    print(table.groupby(["series", "ahead"]).agg(means | {"wins": "sum"}).round(3))
    summed = pd.concat(totals, names=["case"])
    print((summed["forecast"] < summed["trend"]).groupby(["series", "up to"]).sum())


def regions() -> None:
    table = pd.read_csv(files("epicontrol.data") / "spf_occupancy_regions_2020.csv")
    several(
        {
            f"region {code}": {"fit.data": rows.drop(columns="region")}
            for code, rows in table.groupby("region")
        },
        first=25,
    )


def synthetic() -> None:
    several({f"seed {seed}": {"fit.data": hospitals(seed, 150)} for seed in range(100, 112)})


if __name__ == "__main__":
    {"france": france, "regions": regions, "synthetic": synthetic}[sys.argv[1]]()
