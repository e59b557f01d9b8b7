"""Solve test 6 from the default start across horizons, numbers of age groups and sizes of the seed."""

import argparse
import time
from itertools import product

import numpy as np

import epicontrol as ec

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", nargs="+", default=["collocation", "shooting"])
parser.add_argument("--horizon", nargs="+", type=int, default=[60, 140, 365])
parser.add_argument("--groups", nargs="+", type=int, default=[1, 2, 5])
parser.add_argument("--infected", nargs="+", type=float, default=[1e-7, 1e-5, 1e-3])
grid = parser.parse_args()

failures = 0
for method, horizon, groups, infected in product(grid.method, grid.horizon, grid.groups, grid.infected):
    overrides = {
        "solver.method": method,
        "horizon": horizon,
        "parameters.age_groups": [f"group {place}" for place in range(groups)],
        "parameters.population_share": 1 / groups,
        "parameters.initial_infected": infected / groups,
        "parameters.hospital_fatality": np.geomspace(0.014, 0.58, groups) if groups > 1 else 0.165,
        "parameters.lockdown_cost": 1 / groups,
    }
    began = time.perf_counter()
    try:
        outcome = f"J = {ec.solve('bonnans2020/test6', overrides).objective:.7f}"
    except ec.SolveError as error:
        outcome, failures = f"FAILS: {error}", failures + 1
    seconds = time.perf_counter() - began
    print(f"{method}, {horizon} days, {groups} groups, {infected:g}: {outcome}, {seconds:.0f} s", flush=True)
raise SystemExit(failures > 0)
