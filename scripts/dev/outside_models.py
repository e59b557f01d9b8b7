"""Run the models in tests/outside/cases with default settings, and compare each with its reference value.

It also holds the checks that are too slow for the tests: 96 regions, and a one-day event on every day.
"""

import argparse
import csv
import runpy
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epicontrol as ec

CASES = Path(__file__).parents[2] / "tests" / "outside" / "cases"
ROWS = {row["case"]: row for row in csv.DictReader((CASES / "expected.csv").read_text().splitlines())}
REFUSALS = {
    "treatment_share_zero": ("treated", "0/0", "time 0"),
    "python_min_of_state": ("eq_I", "min()", "Expr_if", "positive_part"),
    "numpy_exp_of_state": ("infections", "np.exp", "pyo.exp"),
    "delay_five_days": ("infections", "I at another time", "delay", "chain of compartments"),
}
Line = tuple[str, bool, str]


def malaria_by_scipy(controls: pd.DataFrame) -> float:
    """Our optimum for this case is below the reference, so it is replayed without the engine."""

    def rates(_: float, x: Any, nets: float, drugs: float) -> list[float]:
        ill, immune, latent, vectors, _ = x
        bites, cured = 110 * (1 - nets), (4 + drugs) * ill
        return [
            1.5 * bites * vectors * (1 - ill - immune) - cured,
            cured - immune,
            0.5 * bites * ill * (1 - latent - vectors) - 78 * latent,
            33 * latent - 45 * vectors,
            4 * nets**2 + 0.05 * drugs**2 + 20 * ill,
        ]

    x = [0.1, 0.2, 0.02, 0.01, 0.0]
    for span, row in controls.pivot(index=["start", "end"], columns="control", values="value").iterrows():
        x = solve_ivp(rates, span, x, "DOP853", args=(row.nets, row.drugs), rtol=1e-10, atol=1e-40).y[:, -1]
    return float(x[-1])


def outcome(case: str) -> tuple[bool, str]:
    row, folder = ROWS[case], CASES / case
    if row["command"] == "script":
        runpy.run_path(str(folder / "script.py"))
        return True, "passes"
    try:
        result = ec.simulate(folder) if row["command"] == "simulate" else ec.solve(folder)
    except ec.InputError as error:
        return case in REFUSALS and all(words in str(error) for words in REFUSALS[case]), "refused"
    if row["command"] == "refuse":
        return False, "not refused"
    gap = result.objective / float(row["objective"]) - 1
    right = abs(gap) <= float(row["tolerance"])
    if case == "malaria_years" and gap < 0:
        right = abs(result.objective / malaria_by_scipy(result.controls) - 1) < 1e-6
    return right, f"{result.objective:.7g} ({gap:+.1e}) by {result.run['method'] or 'simulation'}"


def cases() -> Iterator[Line]:
    for case in ROWS:
        yield case, *outcome(case)


def many_regions(count: int = 96) -> Iterator[Line]:
    """There is no reference, so the optimum must beat the same number of doses given by population."""
    scenario = ec.load(CASES / "regions_3", {"parameters.regions": count})
    result = ec.solve(scenario)
    yield f"regions_{count}", True, f"{result.objective:.7g} by {result.run['method']}"
    # Each week's rate spends the whole limit on whoever is still susceptible, the same in every group.
    policy = pd.DataFrame({"start": range(0, 182, 7), "end": range(7, 189, 7), "value": 0.004})
    for _ in range(6):
        even = ec.simulate(scenario, policy=policy)
        left = even.states.query("state == 'S'").groupby("time")["value"].sum()[policy["start"]]
        policy["value"] = np.minimum(0.004 / left.to_numpy(), 0.03)
    yield "doses by population", result.objective < even.objective, f"{even.objective:.7g}"


def event_on(day: int, method: str) -> tuple[bool, str]:
    """Solve the one-day event on this day, and replay the policy by SciPy."""
    model = runpy.run_path(str(CASES / "one_day_event" / "model.py"))
    beta = model["BETA"]
    beta[41], beta[day] = 0.3, 3.0
    built = model["build"](ec.Parameters({"horizon": 365}))
    result = ec.solve(built, {"controls.u.interval": 7, "solver.method": method})

    def rates(_: float, x: Any, rate: float) -> list[float]:
        return [-rate * x[0] * x[1], (rate * x[0] - 0.1) * x[1]]

    x, peak, levels = [0.999, 0.001], 0.0, result.controls["value"].to_numpy()
    for first, last in pairwise(sorted({*range(0, 365, 7), day, day + 1, 365})):
        rate, times = beta[first] * (1 - levels[first // 7]), np.linspace(first, last, 43)
        path = solve_ivp(rates, (first, last), x, "DOP853", times, args=(rate,), rtol=1e-10, atol=1e-30).y
        x, peak = path[:, -1], max(peak, path[1].max())
    right = peak <= 0.05 * 1.001 and abs(result["peak_I"] / peak - 1) < 1e-4
    return right, f"{result.objective:.7g}, peak {peak:.5f}"


def every_day() -> Iterator[Line]:
    for day in range(365):
        for method in ("collocation", "shooting"):
            yield f"day {day}, {method}", *event_on(day, method)


PARTS = {part.__name__: part for part in (cases, many_regions, every_day)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    wrong = 0
    ec.simulate(CASES / "sum_over_slice")  # The imports are no part of any case's time.
    for part in parser.parse_args().parts:
        began = time.perf_counter()
        for name, right, said in PARTS[part]():
            print(
                f"{name:28} {time.perf_counter() - began:6.1f} s  {said}{'' if right else '  WRONG'}",
                flush=True,
            )
            began, wrong = time.perf_counter(), wrong + (not right)
    print(f"{wrong} wrong")
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
