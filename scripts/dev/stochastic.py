"""Check the stochastic replay against theory, and time it.

python scripts/dev/stochastic.py [minor] [exact] [limit] [time] [--replays 40000]

minor   The chance of a minor SIR outbreak against (1/R0)^n, in ten billion people.
exact   The final size of an SIR outbreak in 30 people against its exact distribution.
limit   The distance from the deterministic course as the population grows.
time    1,000 replays of general/lockdown.
"""

import argparse
import os
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import chisquare

import epicontrol as ec

SIR = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
import epicontrol as ec

PARAMETERS = {"r0": 2.0, "days": 4.0, "people": 1e10, "cases": 1.0}


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.S[0].fix(p.people - p.cases)
    m.I[0].fix(p.cases)
    ec.flow("infection", m.S, m.I, lambda m, t: p.r0 / p.days * m.I[t] / p.people)
    ec.flow("recovery", m.I, m.R, 1 / p.days)
    ec.people(m.S, m.R, infected=m.I)
    return m
"""
MOST_ERRORS, MOST_SECONDS = 3.5, 20


def replayed(scenario: Path, replays: int, seed: int, **parameters: float) -> ec.Result:
    idle = ec.simulate(scenario, {"parameters": parameters})
    return ec.stress(idle, {"uncertainty.samples": replays, "uncertainty.seed": seed}, stochastic=True)


def minor(scenario: Path, replays: int) -> bool:
    print("R0    n  step   (1/R0)^n  found   standard errors")
    errors = []
    for seed, (r0, cases) in enumerate([(1.5, 1), (1.5, 5), (2, 1), (2, 3), (3, 1), (3, 2), (6, 1)]):
        tested = replayed(scenario, replays, seed, r0=r0, cases=cases)
        found = tested.tables["stress_chances"].set_index("event").loc["early_extinction", "chance"]
        theory, step = r0**-cases, tested.run["stress"]["step"]
        errors.append((found - theory) / np.sqrt(theory * (1 - theory) / replays))
        print(f"{r0:<4}  {cases}  {step:<5.3g}  {theory:.4f}    {found:.4f}  {errors[-1]:+.1f}", flush=True)
    return bool(np.abs(errors).max() < MOST_ERRORS)


def final_sizes(r0: float, people: int) -> np.ndarray:
    """The chance of each number of new infections, by following the Markov chain event by event."""
    chances, states = np.zeros(people), {(people - 1, 1): 1.0}
    while states:
        following: dict[tuple[int, int], float] = defaultdict(float)
        for (susceptible, infected), chance in states.items():
            if not infected:
                chances[people - 1 - susceptible] += chance
                continue
            infection = r0 * susceptible / (r0 * susceptible + people)
            following[susceptible, infected - 1] += chance * (1 - infection)
            if susceptible:
                following[susceptible - 1, infected + 1] += chance * infection
        states = following
    return chances


def exact(scenario: Path, replays: int) -> bool:
    sizes = replayed(scenario, replays, 0, r0=2, people=30).tables["stress_samples"]["infections"]
    found, theory = np.bincount(sizes.astype(int), minlength=30), final_sizes(2, 30)
    gap, test = np.abs(np.cumsum(found / replays - theory)).max(), chisquare(found, replays * theory)
    print(f"Final size in 30 people: distributions differ by at most {gap:.4f}; p = {test.pvalue:.2g}")
    return bool(test.pvalue > 0.001)


def limit(scenario: Path, replays: int) -> bool:
    print("People  Furthest edge of the 90% band from the deterministic course, as a share of its peak")
    gaps = []
    for people in (1e3, 1e5, 1e7, 1e9, 1e11):
        fan = replayed(scenario, 200, 0, r0=3, people=people, cases=people / 100).tables["stress_fan"]
        gaps.append(fan[["p05", "p95"]].sub(fan["planned"], axis=0).abs().max().max() / fan["planned"].max())
        print(f"{people:.0e}   {gaps[-1]:.1e}")
    return bool((np.diff(gaps) < 0).all() and gaps[-1] < 1e-3)


def timed(scenario: Path, replays: int) -> bool:
    plan = ec.solve("general/lockdown")
    began, used = time.perf_counter(), sum(os.times()[:4])
    tested = ec.stress(plan, {"uncertainty.samples": 1000}, stochastic=True)
    seconds, used = time.perf_counter() - began, sum(os.times()[:4]) - used
    print(tested.tables["stress_chances"], tested.tables["stress_outcomes"], tested.run["stress"], sep="\n")
    print(f"1,000 replays of general/lockdown: {seconds:.1f} s, and {used:.1f} s of CPU time")
    return seconds < MOST_SECONDS


def main() -> None:
    checks = {"minor": minor, "exact": exact, "limit": limit, "time": timed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checks", nargs="*", default=list(checks))
    parser.add_argument("--replays", type=int, default=40_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sir.py").write_text(SIR)
        (scenario := Path(folder, "sir.toml")).write_text('model = "sir.py"\nhorizon = 100\n')
        failed = [name for name in arguments.checks if not checks[name](scenario, arguments.replays)]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
