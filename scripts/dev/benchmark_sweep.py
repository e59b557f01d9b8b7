"""Time a Charpentier sweep against separate runs of its points, and compare their objectives.

python scripts/dev/benchmark_sweep.py [--points 100] [--vary KEY FIRST LAST] [--workers N] [--method shooting]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

SCENARIO = "charpentier2020/lockdown"
SPEED_UP, EXCESS = 3, 1e-3


def timed(*arguments: str) -> float:
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "epicontrol", *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"epicontrol {' '.join(arguments)} failed:\n{done.stderr}")
    return time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description="Time a sweep against separate runs.")
    parser.add_argument("--points", type=int, default=100)
    parser.add_argument(
        "--vary", nargs=3, metavar=("KEY", "FIRST", "LAST"), default=["parameters.icu_capacity", 1e-4, 4e-4]
    )
    parser.add_argument("--workers", help="for the sweep; by default, one a core")
    parser.add_argument("--method", help="for both sides; by default, each takes its own default")
    given = parser.parse_args()
    key, first, last = given.vary
    values = [f"{value:.6g}" for value in np.linspace(float(first), float(last), given.points)]
    common = [SCENARIO, *(["--set", f"solver.method={given.method}"] if given.method else [])]
    workers = ["--workers", given.workers] if given.workers else []

    with tempfile.TemporaryDirectory() as scratch:
        swept, single = Path(scratch, "sweep"), Path(scratch, "run")
        together = timed(
            "sweep", *common, "--vary", f"{key}={','.join(values)}", "--out", str(swept), *workers
        )
        print(f"sweep of {len(values)} points: {together:.1f} s", flush=True)
        apart, excesses = 0.0, []
        for value, found in zip(values, pd.read_csv(swept / "sweep.csv")["objective"], strict=True):
            apart += timed("run", *common, "--set", f"{key}={value}", "--out", str(single))
            alone = pd.read_csv(single / "summary.csv", index_col="quantity").loc["objective", "value"]
            excesses.append(found / alone - 1)
            print(f"{key}={value}: {found:.7g} in the sweep, {alone:.7g} alone", flush=True)
    print(f"separate runs, one after another: {apart:.1f} s")
    print(f"speed-up: {apart / together:.1f} (target: at least {SPEED_UP})")
    print(
        f"objective over separate runs: {min(excesses):+.4%} to {max(excesses):+.4%} (at most {EXCESS:.1%})"
    )
    return int(apart < SPEED_UP * together or max(excesses) > EXCESS)


if __name__ == "__main__":
    sys.exit(main())
