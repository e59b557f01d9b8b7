"""Our values for published.csv. Each case is the scenario of that name, from the default start."""

from collections.abc import Iterator

import epicontrol as ec

CASES = (
    *("no_control", "lockdown", "lockdown_as_published", "hard_icu_limit", "more_icu"),
    *("initial_infected_low", "initial_infected_high", "r0_low", "r0_high"),
    *("death_weight_low", "death_weight_high"),
    *("vaccine_in_500_days", "vaccine_in_250_days", "vaccine_in_100_days"),
    *("virologic_1_percent", "virologic_5_percent", "virologic_10_percent", "virologic_rising"),
    *("antibody_1_per_mille", "antibody_1_percent", "antibody_testing"),
    *("testing", "lockdown_and_testing", "lockdown_and_antibody_testing", "all_levers"),
)


def cases() -> Iterator[tuple[str, dict[str, float]]]:
    for name in CASES:
        yield name, measured(ec.solve(f"charpentier2020/{name}", {"solver.method": "shooting"}))


def measured(result: ec.Result) -> dict[str, float]:
    """The objective, and the columns of Table 2."""
    population = result.scenario.parameters.population
    last = result.states.groupby("state")["value"].last()
    uncontrolled = result.baseline_summary.set_index("quantity")["value"]
    return {
        "objective": result.objective,
        "susceptible at the end, %": 100 * last["susceptible"],
        "recovered at the end, %": 100 * (last["recovered_undetected"] + last["recovered_detected"]),
        "deaths, ‰": 1000 * last["dead"],
        "peak infected, %": 100 * result["peak_infected_outside_hospital"] / population,
        "deaths without control / with": uncontrolled["deaths"] / result["deaths"],
    }
