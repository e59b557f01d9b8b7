"""Solve a seeded sample of scenarios for each ODE study, with no solver option.

A case that has no policy counts as infeasible only if the strongest allowed policy also breaks its cap.
"""

import argparse
import time
from collections import Counter
from typing import Any

import numpy as np

import epicontrol as ec

STUDIES = ("charpentier2020", "miclo2020", "sir_practical")
STRONGEST = {
    "charpentier2020": {"controls.lockdown.fixed": 1},
    "miclo2020": {"controls.transmission.fixed": 0},
}


def sampled(study: str, number: int, seed: int = 0) -> tuple[str, dict[str, Any]]:
    generator = np.random.default_rng([seed, STUDIES.index(study), number])
    r0, horizon = generator.uniform(1.3, 5), int(generator.integers(100, 1001))
    infected, capacity = 10 ** generator.uniform(-7, -2), 0.5 * 10 ** generator.random()
    values: dict[str, Any]
    if study == "charpentier2020":
        name, limit = "lockdown", ("penalty", "hard")[number % 2]
        values = {"r0": r0, "initial_infected": infected, "icu_capacity": 2e-4 * capacity, "icu_limit": limit}
    elif study == "miclo2020":
        name = "example"
        values = {"free_transmission": 0.3 * r0, "initial_infected": infected, "infected_cap": 0.2 * capacity}
    else:
        name = ("linear", "quadratic")[number % 2]
        values = {"free_transmission": 0.1 * r0, "initial_infected": 6.7e7 * infected}
        values["control_weight"] = generator.uniform(0.05, 0.95)
    return f"{study}/{name}", {"horizon": horizon, "parameters": values}


def outcome(scenario: str, overrides: dict[str, Any]) -> str:
    """One of "verified", "infeasible" and "failed: ..."."""
    try:
        return str(ec.solve(scenario, overrides).run["status"])
    except ec.SolveError as error:
        strongest = ec.simulate(scenario, overrides | STRONGEST.get(scenario.partition("/")[0], {}))
        broken = not all(check["passed"] for check in strongest.run["checks"])
        return "infeasible" if broken and isinstance(error, ec.InfeasibleError) else f"failed: {error}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=["collocation", "shooting"])
    options = parser.parse_args()
    worst = 0
    for study in options.studies:
        counts: Counter[str] = Counter()
        for number in range(options.count):
            scenario, overrides = sampled(study, number, options.seed)
            began = time.perf_counter()
            said = outcome(
                scenario, overrides | ({"solver.method": options.method} if options.method else {})
            )
            counts[said.partition(":")[0]] += 1
            print(f"{number:3} {time.perf_counter() - began:5.1f} s  {said}  {overrides}", flush=True)
        print(f"{study}: {', '.join(f'{count} {kind}' for kind, count in counts.items())}")
        worst = max(worst, counts["failed"])
    return int(worst > options.count // 50)


if __name__ == "__main__":
    raise SystemExit(main())
