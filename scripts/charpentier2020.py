"""Charpentier et al. (2020): figures 2 to 17, then imperfect tests and the model by age."""

from functools import cache
from pathlib import Path

import epicontrol as ec
from epicontrol.models.charpentier2020.figures import by_age, compartments, phase, side_by_side

OUT = Path("results/charpentier2020")
FIGURES = {
    "figure_03": ["lockdown", "no_control"],
    "figure_05": ["lockdown", "more_icu"],
    "figure_06": ["lockdown", "initial_infected_low", "initial_infected_high"],
    "figure_07": ["lockdown", "r0_low", "r0_high"],
    "figure_08": ["lockdown", "death_weight_low", "death_weight_high"],
    "figure_09": ["lockdown", "vaccine_in_500_days", "vaccine_in_250_days", "vaccine_in_100_days"],
    "figure_10": ["lockdown", "virologic_1_percent", "virologic_5_percent", "virologic_10_percent"],
    "figure_11": ["virologic_1_percent", "virologic_10_percent", "virologic_rising"],
    "figure_12": ["no_control", "testing"],
    "figure_13": ["lockdown", "lockdown_and_testing"],
    "figure_14": ["virologic_1_percent", "antibody_1_per_mille", "antibody_1_percent"],
    "figure_15": ["no_control", "antibody_testing"],
    "figure_16": ["lockdown", "lockdown_and_antibody_testing"],
    "figure_17": ["lockdown", "all_levers"],
    "imperfect_tests": ["all_levers", "imperfect_tests"],
}


@cache
def solved(name: str) -> ec.Result:
    result = ec.solve(f"charpentier2020/{name}", {"solver.method": "shooting"})
    print(f"{name}: objective {result.objective:.3f}, {result['deaths']:,.0f} deaths")
    return result


OUT.mkdir(parents=True, exist_ok=True)
compartments(ec.simulate("charpentier2020/no_control", {"horizon": 200})).savefig(OUT / "figure_02.png")
phase(solved("lockdown")).savefig(OUT / "figure_04.png")
for figure, names in FIGURES.items():
    side_by_side({name: solved(name) for name in names}).savefig(OUT / f"{figure}.png")
by_age(solved("by_age")).savefig(OUT / "by_age.png")
