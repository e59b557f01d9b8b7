"""Miclo (2020): the optimum beside the closed form and a flattened curve, then France and the extensions."""

from pathlib import Path

import pandas as pd

import epicontrol as ec
from epicontrol.models.miclo2020 import closed_form
from epicontrol.models.miclo2020.figures import side_by_side

OUT = Path("results/miclo2020")

results = {name: ec.solve(f"miclo2020/{name}") for name in ("example", "france", "convex_cost", "types")}
for name, result in results.items():
    result.save(OUT / name)  # with phase.png and closed_form.png

for name in ("example", "france"):
    p = results[name].scenario.parameters
    start, end = closed_form.switching_times(p)
    print(f"{name}: cost {results[name].objective:.6f}, closed form {closed_form.cost(p):.6f}")
    print(f"  suppression from {p.time_unit} {start:.2f} to {end:.2f}; {closed_form.flatten_the_curve(p)}")

example = results["example"]
flat = closed_form.flatten_the_curve(example.scenario.parameters)
policy = {
    "start": 0,
    "end": flat.until,
    "control": "transmission",
    "group": "all",
    "value": flat.transmission,
}
flattened = ec.simulate("miclo2020/example", policy=pd.DataFrame([policy]))

side_by_side({"Optimum": example, "Flatten the curve": flattened}).savefig(OUT / "flatten.png")
side_by_side({"Linear cost": example, "Convex cost": results["convex_cost"]}).savefig(OUT / "convex.png")
side_by_side({"Optimum": results["types"]}).savefig(OUT / "types.png")
