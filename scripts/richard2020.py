"""Richard et al. (2020): the optimal lockdown by age at three costs, and the policies compared with it."""

from pathlib import Path

import epicontrol as ec
from epicontrol.models.richard2020.comparisons import block_means, deaths_averted, equal_cost
from epicontrol.models.richard2020.figures import side_by_side

OUT = Path("results/richard2020")

ec.solve("richard2020/no_control").save(OUT / "no_control")  # with figures 2 and 3
optimum = ec.solve("richard2020/cost_medium")
optimum.save(OUT / "cost_medium")

figures = {
    "figure_4": {
        "B* = 100": ec.solve("richard2020/cost_low"),
        "B* = 1,000": optimum,
        "B* = 10,000": ec.solve("richard2020/cost_high"),
    },
    "figure_5": {"Optimum": optimum, "Under 25": equal_cost(optimum, "0-24"), "Uniform": equal_cost(optimum)},
    "figure_S1": {
        "Optimum": optimum,
        "Block means": block_means(optimum),
        "Best blocks": ec.solve("richard2020/blocks"),
    },
    "figure_S2": {
        "p = 0.2": ec.solve("richard2020/paucisymptomatic_low"),
        "p = 0.5": optimum,
        "p = 0.8": ec.solve("richard2020/paucisymptomatic_high"),
    },
}
for name, results in figures.items():
    side_by_side(results).savefig(OUT / f"{name}.png")
    for label, result in results.items():
        print(
            f"{name:10} {label:12} J = {result.objective:9,.0f}, deaths averted {deaths_averted(result):.2%}"
        )
