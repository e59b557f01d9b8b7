"""The SIR practical: constant controls, the projected gradient from three starts, and the Pareto diagram."""

from pathlib import Path

import epicontrol as ec
from epicontrol.models.sir_practical.figures import criteria, side_by_side

OUT = Path("results/sir_practical")
WEIGHTS = (0.01, 0.1, 0.3, 0.5, 0.9)
STARTS = {"No lockdown": 0.32, "Half lockdown": 0.16, "Near-total lockdown": 0.001}
SHOOTING = {"solver.method": "shooting"}
OUT.mkdir(parents=True, exist_ok=True)

# Question 3
constant = {
    name: ec.simulate("sir_practical/linear", {"controls.transmission.fixed": value})
    for name, value in STARTS.items()
}
side_by_side(constant).savefig(OUT / "constant_controls.png")

for cost in ("linear", "quadratic"):
    scenario, kept = f"sir_practical/{cost}", {}
    for weight in WEIGHTS:  # Questions 5 and 6
        weighted = ec.load(scenario, {"parameters.control_weight": weight})
        runs = {
            name: ec.solve(weighted, {"solver.name": "projected_gradient", "controls.transmission.guess": u})
            for name, u in STARTS.items()
        }
        criteria(runs).savefig(OUT / f"{cost}_criterion_{weight}.png")
        kept[f"τ = {weight}"] = min(runs.values(), key=lambda run: run.objective)
        found = ", ".join(f"{run.objective:.5f}" for run in runs.values())
        print(f"{cost}, τ = {weight}: {found}; by shooting {ec.solve(weighted, SHOOTING).objective:.5f}")
    side_by_side(kept).savefig(OUT / f"{cost}_optima.png")

    # Question 7a
    weights = {"parameters.control_weight": [0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]}
    ec.pareto(scenario, SHOOTING, vary=weights, out=OUT / f"{cost}_pareto")
