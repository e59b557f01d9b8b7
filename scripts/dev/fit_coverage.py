"""Check the fit on synthetic data: recovery without noise, and the coverage of its 95% intervals with noise.

python scripts/dev/fit_coverage.py [--trials 100] [--paths]

The model is the SEIR starter of `epicontrol new`. Each seeded trial draws R0, the first cases and the level
of a lockdown, then 70 days of patients in hospital and of the running total of recoveries, with gaps.
With --paths, R0 instead takes a normal step each week, and is estimated as a path from 112 days of patients.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import epicontrol as ec

DAYS, LOCKDOWN_DAY, PEOPLE = 70, 30, 1_000_000
MISSING_DAYS, DISPERSION = 7, 20
RECOVERY, COVERAGE = 0.01, 0.85


def negative_binomial(random: np.random.Generator, means: pd.Series) -> pd.Series:
    return pd.Series(random.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means)), means.index)


def trial(scenario: Path, seed: int, noisy: bool) -> pd.DataFrame:
    """The table of estimates, with the truth beside it."""
    random = np.random.default_rng(seed)
    truth = {"r0": random.uniform(2, 3.5), "initial_infected": 10 ** random.uniform(-4, -3)}
    level = random.uniform(0.4, 0.8)
    policy = pd.DataFrame({"start": [LOCKDOWN_DAY], "end": DAYS, "value": level})
    overrides = {f"parameters.{name}": value for name, value in truth.items()}
    states = ec.simulate(scenario, {**overrides, "horizon": DAYS}, policy=policy).states
    means = PEOPLE * states.pivot(index="time", columns="state", values="value")
    data = means.loc[range(1, DAYS + 1), ["hospital_load", "recovered"]]
    if noisy:
        recoveries = data["recovered"].diff().fillna(data["recovered"])
        data["hospital_load"] = negative_binomial(random, data["hospital_load"])
        data["recovered"] = negative_binomial(random, recoveries).cumsum()
    table = {
        "data": data.drop(random.choice(data.index, MISSING_DAYS, replace=False)).reset_index(),
        "parameters": list(truth),
        "periods": [{"control": "lockdown", "start": LOCKDOWN_DAY}],
    }
    fitted = ec.fit(scenario, {"fit": table, "horizon": 2 * DAYS})
    return fitted.tables["fit"].assign(truth=[*truth.values(), level])


def path_trial(scenario: Path, seed: int) -> pd.DataFrame:
    """The estimated path, with the truth beside it. Its steps are of 3 to 12%, and the errors of 2 to 10%."""
    random, weeks = np.random.default_rng(seed), np.arange(0, 113, 7)
    steps = random.normal(0, random.uniform(0.03, 0.12), len(weeks))
    truth = random.uniform(1.1, 1.8) * np.exp(np.cumsum(steps))
    path = {"time": weeks.tolist(), "value": truth.tolist()}
    states = ec.simulate(scenario, {"parameters.r0": path, "horizon": 112}).states
    data = states.query("state == 'hospital_load' and time >= 5 and time % 1 == 0")
    counts = random.poisson(
        PEOPLE * data["value"] * random.lognormal(0, random.uniform(0.02, 0.1), len(data))
    )
    rows = pd.DataFrame({"time": data["time"], "hospital_load": counts})
    table = {"data": rows, "parameters": ["initial_infected"], "drift": ["r0"]}
    return ec.fit(scenario, {"fit": table}).tables["fit_paths"].query("time <= 112").assign(truth=truth)


def path_coverage(scenario: Path, trials: int) -> int:
    paths = pd.concat(path_trial(scenario, seed) for seed in range(trials))
    covered = paths["truth"].between(paths["lower"], paths["upper"])
    today = covered[paths["time"] == 112].mean()
    print(f"The 95% band covers the true R0 in {covered.mean():.1%} of weeks, and today's in {today:.0%}.")
    return int(covered.mean() < COVERAGE)


def main() -> int:
    parser = argparse.ArgumentParser(description="Check the fit's estimates and intervals on synthetic data.")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--paths", action="store_true")
    trials, paths = (getattr(parser.parse_args(), name) for name in ("trials", "paths"))
    with tempfile.TemporaryDirectory() as scratch:
        ec.new(Path(scratch, "city"))
        scenario = Path(scratch, "city", "scenario.toml")
        if paths:
            return path_coverage(scenario, trials)
        exact = pd.concat(trial(scenario, seed, noisy=False) for seed in range(5))
        error = (exact["estimate"] / exact["truth"] - 1).abs().max()
        print(f"Without noise, the largest relative error in 5 trials is {error:.1e}.", flush=True)
        noisy = pd.concat(trial(scenario, seed, noisy=True) for seed in range(trials))
    covered = noisy["truth"].between(noisy["lower"], noisy["upper"]).groupby(noisy["parameter"]).sum()
    for name, count in covered.items():
        print(f"{name}: the interval covers the truth in {count} of {trials} trials.")
    return int(error > RECOVERY or covered.min() < COVERAGE * trials)


if __name__ == "__main__":
    sys.exit(main())
