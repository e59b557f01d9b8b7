"""Our values for published.csv."""

from collections.abc import Iterator

import epicontrol as ec

WEIGHTS = (0.01, 0.1, 0.3, 0.5, 0.9)
STARTS = {"no lockdown": 0.32, "half lockdown": 0.16, "near-total lockdown": 0.001}


def cases() -> Iterator[tuple[str, dict[str, float]]]:
    yield "no lockdown", {"peak infected": ec.simulate("sir_practical/linear")["peak_infected"]}
    for cost in ("linear", "quadratic"):
        for weight in WEIGHTS:
            value = ec.solve(f"sir_practical/{cost}", {"parameters.control_weight": weight}).objective
            yield f"{cost}, τ = {weight}", {"objective": value, "objective against the infimum": value}
    yield "as written", {"objective": ec.solve("sir_practical/as_written").objective}
    for name, guess in STARTS.items():
        settings = {"solver.name": "projected_gradient", "controls.transmission.guess": guess}
        yield f"gradient from {name}", {"objective": ec.solve("sir_practical/linear", settings).objective}
