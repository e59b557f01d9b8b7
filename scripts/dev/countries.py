"""Run `epicontrol run general/lockdown --set country=X` for each bundled country, one after another.

Each adds a row to a CSV file as it ends. Run the script again to go on from there, and to retry failures.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

import epicontrol as ec
from epicontrol.scenario.countries import read_countries

TARGET_SECONDS = 10
COLUMNS = (
    *("scenario", "country", "status", "seconds", "cpu_seconds", "population", "objective"),
    *("deaths_per_1000", "infected_share", "peak_over_beds", "fewest_infected", "warnings"),
)


def run(scenario: str, code: str, limit: float) -> dict[str, Any]:
    """The time is that of the whole command, with its figures and report."""
    row: dict[str, Any] = {"scenario": scenario, "country": code}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "result")
        command = [sys.executable, "-m", "epicontrol", "run", scenario, "--set", f"country={code}"]
        began, used = time.perf_counter(), sum(os.times()[2:4])
        try:
            done = subprocess.run([*command, "--out", out], capture_output=True, text=True, timeout=limit)
            failure = done.returncode and (done.stderr.strip().splitlines() or ["no message"])[-1]
        except subprocess.TimeoutExpired:
            failure = f"no answer in {limit:g} s"
        row["seconds"] = round(time.perf_counter() - began, 1)
        row["cpu_seconds"] = round(sum(os.times()[2:4]) - used, 1)
        return row | ({"status": f"failed: {failure}"} if failure else outcome(ec.read(out)))


def outcome(result: ec.Result) -> dict[str, Any]:
    curves = result.tables["aftermath"].pivot(index="time", columns="series", values="value")
    return {
        "status": result.run["status"],
        "population": round(result["population"]),
        "objective": round(result.objective),
        "deaths_per_1000": round(1000 * result["deaths"] / result["population"], 3),
        "infected_share": round(result["infections"] / result["population"], 3),
        # These two run on past the aftermath, so they show a plan that is undone there.
        "peak_over_beds": round((curves["in_hospital"] / curves["hospital_capacity"]).max(), 3),
        "fewest_infected": round(curves["infected"].min(), 1),
        "warnings": " ".join(result.warnings),
    }


def latest(path: Path, scenario: str) -> pd.DataFrame:
    rows = pd.read_csv(path, keep_default_na=False)
    return rows[rows["scenario"] == scenario].drop_duplicates("country", keep="last").set_index("country")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("codes", nargs="*", metavar="CODE", help="three-letter codes; by default all")
    parser.add_argument("--scenario", default="general/lockdown")
    parser.add_argument("--out", type=Path, default=Path("countries.csv"))
    parser.add_argument("--limit", type=float, default=180, help="seconds allowed for one country")
    options = parser.parse_args()
    codes = list(dict.fromkeys(options.codes or read_countries()))
    if unknown := [code for code in codes if code not in read_countries()]:
        parser.error(f"unknown codes: {', '.join(unknown)}")
    if not options.out.exists():
        options.out.write_text(",".join(COLUMNS) + "\n", encoding="utf-8")

    verified = latest(options.out, options.scenario).query("status == 'verified'").index
    for code in (each for each in codes if each not in verified):
        row = run(options.scenario, code, options.limit)
        with options.out.open("a", encoding="utf-8", newline="") as file:
            csv.DictWriter(file, COLUMNS, lineterminator="\n").writerow(row)
        print(code, row["status"], f"{row['seconds']} s", row.get("warnings", ""), flush=True)

    rows = latest(options.out, options.scenario).loc[codes]
    good, median = (rows["status"] == "verified").sum(), rows["seconds"].median()
    print(f"{good} of {len(rows)} verified, {(rows['warnings'] != '').sum()} with warnings.")
    print(f"Median {median:.1f} s (target {TARGET_SECONDS}), longest {rows['seconds'].max()} s.")
    return int(good < len(rows) or median >= TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
