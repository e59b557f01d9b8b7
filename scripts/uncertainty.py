"""The Charpentier lockdown when R0 is not known: the numbers and figures of docs/uncertainty.md.

python scripts/uncertainty.py [stress] [ensemble] [risk] [replan] [members]
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image

import epicontrol as ec

SCENARIO = "charpentier2020/lockdown"
R0 = [3.0, 3.3, 3.6]
OUT = Path("results/uncertainty")


def stress() -> ec.Result:
    result = ec.stress(SCENARIO, {"uncertainty.r0": R0})
    print(result.tables["stress"].to_string(), result.tables["stress_ranking"].to_string(), sep="\n")
    return result


def ensemble() -> ec.Result:
    hard = {"parameters.icu_limit": "hard"}
    result = ec.solve(SCENARIO, {**hard, "uncertainty.r0": R0})
    print(result.tables["members"].to_string(), result.tables["risk"].to_string(), sep="\n")
    print(f"expected objective {result.objective:.2f}, price of safety {result['price_of_safety']:.2f}")
    for r0 in R0:
        alone = ec.simulate(SCENARIO, {**hard, "parameters.r0": r0}, policy=result.controls)
        p = alone.scenario.parameters
        print(
            f"R0 {r0}, replayed alone: ICU peaks at {alone['peak_icu'] / p.population / p.icu_capacity:.4%}"
        )
    return result


def risk() -> ec.Result:
    """Each plan is also tried on 200 values of R0 of our own, each in a model that is built afresh."""
    hard = {"parameters.icu_limit": "hard"}
    for allowed in (None, 0.05):
        began = time.perf_counter()
        unsure = {"uncertainty.r0": {"uniform": [3.0, 3.6]}, "uncertainty.risk": allowed}
        result = ec.solve(SCENARIO, {**hard, **unsure, "uncertainty.samples": 200})
        print(f"risk {allowed}: {time.perf_counter() - began:.0f} s, objective {result.objective:.2f}")
        print(result.tables["risk"].to_string(), result.run.get("risk", ""), sep="\n")
    beds = result.scenario.parameters.population * result.scenario.parameters.icu_capacity
    use = np.array(
        [
            ec.simulate(SCENARIO, {**hard, "parameters.r0": r0}, policy=result.controls)["peak_icu"] / beds
            for r0 in np.random.default_rng(1).uniform(3.0, 3.6, 200).tolist()
        ]
    )
    print(f"our own samples: {(use > 1.001).sum()} of {len(use)} over the cap, at worst {use.max():.2%}")
    return result


def replan() -> ec.Result:
    result = ec.replan(SCENARIO, truth={"r0": 3.63})
    print(result.tables["replan"].to_string())
    return result


def members() -> None:
    """The time of the hard-cap plan for 3 and for 27 values of R0, with its checks and fresh samples."""

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), sum(os.times()[:4])])

    hard, spent = {"parameters.icu_limit": "hard"}, {}
    # A short solve first, so that neither plan pays for the imports.
    ec.solve(SCENARIO, {"horizon": 60, "uncertainty.r0": R0, "uncertainty.samples": 1})
    for count in (3, 27):
        began = clocks()
        result = ec.solve(SCENARIO, {**hard, "uncertainty.r0": np.linspace(3.0, 3.6, count).tolist()})
        wall, cpu = spent[count] = clocks() - began
        print(f"{count} members: mean objective {result.objective:.2f} in {wall:.1f} s ({cpu:.1f} CPU s)")
    wall, cpu = spent[27] / spent[3]
    print(f"27 members take {wall:.1f} times as long as 3 ({cpu:.1f} times the CPU time)")


PARTS = {
    "stress": (stress, "stress_fan"),
    "ensemble": (ensemble, "member_paths"),
    "risk": (risk, "member_paths"),
    "replan": (replan, "replan_paths"),
}

for name in sys.argv[1:] or [*PARTS, "members"]:
    if name == "members":
        members()
        continue
    began, (run, figure) = time.perf_counter(), PARTS[name]
    folder = run().save(OUT / name)
    print(f"{name}: {time.perf_counter() - began:.0f} s, with the report\n")
    # A small copy for the manual.
    with Image.open(folder / f"{figure}.png") as picture:
        picture.thumbnail((900, 1200))
        picture.convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(
            OUT / f"uncertainty_{name}.png", optimize=True
        )
