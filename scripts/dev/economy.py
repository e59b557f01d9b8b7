"""Measure the figures of docs/economy.md. It fails if any plan does not verify, or loses to doing nothing.

python scripts/dev/economy.py [countries] [pathogens] [ages] [switch]
"""

import sys
import time
from collections.abc import Callable
from itertools import product
from statistics import median

import epicontrol as ec
from epicontrol.scenario.countries import read_countries

SCENARIO = "general/economy"
RICH_TO_POOR = ("USA", "FRA", "BRA", "KEN", "NER")
PATHOGENS = (
    "SARS-CoV-1",
    "Influenza 2009",
    "Influenza 1957",
    "Influenza 1918",
    "SARS-CoV-2 pre-alpha",
    "SARS-CoV-2 delta",
    "SARS-CoV-2 omicron",
)
FINE_AGES = [*(f"{age}-{age + 4}" for age in range(0, 80, 5)), "80+"]
SUPPRESSED = 0.15
"""A plan suppresses the epidemic if less than this share of the people is infected."""


def verify(cases: list[tuple[str, str]]) -> None:
    """Solve each pair of a country and a pathogen, and replay its plan with behaviour off and more beds."""
    seconds, savings = [], []
    for country, pathogen in cases:
        keys: dict[str, object] = {"country": country, "parameters.pathogen": pathogen}
        began = time.perf_counter()
        plan = ec.solve(SCENARIO, keys)
        seconds.append(time.perf_counter() - began)
        savings.append(1 - plan.objective / plan.baseline_summary.set_index("quantity")["value"]["objective"])
        keys["parameters.caution_cut"] = 0
        few, many = (
            ec.simulate(SCENARIO, keys | {"parameters.free_bed_share": share}, policy=plan)["deaths"]
            for share in (0.1, 0.2)
        )
        if savings[-1] < -1e-9 or many > few * (1 + 1e-7):
            sys.exit(f"{country}, {pathogen}: saves {savings[-1]:.2%}; {few:.0f} deaths, or {many:.0f}.")
    print(
        f"{len(cases)} verified, in a median of {median(seconds):.1f} s and at most {max(seconds):.1f} s. "
        f"The plans cost {min(savings):.2%} to {max(savings):.0%} less than doing nothing."
    )


def compare_age_groups() -> None:
    """Print how far the optimum's objective moves with 17 age groups."""
    for country, pathogen in product(("FRA", "KEN"), ("COVID-19", *PATHOGENS)):
        keys = {"country": country, "parameters.pathogen": pathogen}
        usual = ec.solve(SCENARIO, keys)
        fine = ec.solve(SCENARIO, keys | {"parameters.age_groups": FINE_AGES}, start=usual)
        print(f"{country}, {pathogen}: {fine.objective / usual.objective - 1:+.1%}", flush=True)


def find_switch(country: str) -> None:
    """Find, by halving, the value of a year at which the best plan suppresses the epidemic.

    Near it there are two optima, so each value is also solved from the nearest plan on either side.
    """
    plans: dict[float, ec.Result] = {}

    def solve(incomes: float) -> ec.Result:
        keys = {"country": country, "parameters.incomes_per_year": incomes}
        starts = [None, *(plans[each] for each in ends if each in plans)]
        found = (ec.solve(SCENARIO, keys, start=start) for start in starts)
        return plans.get(incomes) or plans.setdefault(incomes, min(found, key=lambda each: each.objective))

    ends = [10.0, 200.0]
    while ends[1] > 1.02 * ends[0]:
        plan = solve(middle := (ends[0] * ends[1]) ** 0.5)
        ends[int(plan["infections"] < SUPPRESSED * plan["population"])] = middle
    for incomes in (1.0, *ends):
        plan = solve(incomes)
        print(
            f"{country} at {incomes:.3g} incomes (${plan['value_of_year']:,.0f}): "
            f"{plan['infections'] / plan['population']:.1%} infected, {plan['deaths']:,.0f} deaths, "
            f"{plan['days_of_restriction']:.0f} days of restriction",
            flush=True,
        )


if __name__ == "__main__":
    parts: dict[str, Callable[[], object]] = {
        "countries": lambda: verify([(code, "COVID-19") for code in read_countries()]),
        "pathogens": lambda: verify(list(product(RICH_TO_POOR, PATHOGENS))),
        "ages": compare_age_groups,
        "switch": lambda: list(map(find_switch, ("FRA", "KEN"))),
    }
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
