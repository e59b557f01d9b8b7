"""Does Miclo's closed form b* stay optimal when deaths have a cost? Solve for rising weights, and compare."""

from pathlib import Path

import pandas as pd

import epicontrol as ec
from epicontrol.models.miclo2020 import closed_form
from epicontrol.models.miclo2020.figures import side_by_side

OUT = Path("results/miclo2020")
WEIGHTS = (0, 1, 10, 30, 50, 51.5, 52, 55, 60, 100)

rows, results = [], {}
for weight in WEIGHTS:
    scenario = ec.load(
        "miclo2020/death_cost", {"parameters.death_weight": weight, "solver.method": "shooting"}
    )
    p, result = scenario.parameters, ec.solve(scenario)
    start, end, value = (result.controls[column] for column in ("start", "end", "value"))
    threshold = p.recovery_rate / p.free_transmission
    spared = closed_form.never_infected(threshold, p.infected_cap, threshold)  # b* ends at (α/β, γ)
    results[weight] = result
    rows.append(
        {
            "death_weight": weight,
            "objective": result.objective,
            "objective_of_b*": closed_form.cost(p) + weight * (1 - float(spared)),
            "b*_then_lockdown": closed_form.cost_with_deaths(p),
            "distance_from_b*": (value - closed_form.policy(p, (start + end) / 2)).abs() @ (end - start),
            "ever_infected": result["unweighted_deaths"],
        }
    )

table = pd.DataFrame(rows)
print(table.to_string(index=False))
beaten = table["death_weight"][table["objective"] < table["objective_of_b*"] * (1 - 1e-4)]
print(f"The solver beats b* at these death weights, and at no other: {beaten.tolist()}.")
print(f"By the closed form, a lockdown after b* pays above {closed_form.death_weight_threshold(p):.3f}.")
OUT.mkdir(parents=True, exist_ok=True)
table.to_csv(OUT / "conjecture.csv", index=False)
side_by_side({f"δ = {weight}": results[weight] for weight in (0, 50, 60, 100)}).savefig(OUT / "deaths.png")
