"""Does a solve with default settings find the best of several optima?

Each seeded problem is an SEIRS epidemic with a lockdown, and some of waning, seasons, imports, a linear or
square cost, deaths from overload and a cap. A separate script, which shares no code with the engine, solves
it from 16 starts. Problems whose starts end over 0.1% apart are kept, in tests/several_optima.csv.

python scripts/dev/several_optima.py [--first 0] [--count 200] [--seed 0] [--store]
"""

import argparse
import itertools
import math
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.optimize import minimize

import epicontrol as ec

STORED = Path(__file__).parents[2] / "tests" / "several_optima.csv"
DAYS, INTERVAL, STRONGEST, LATENT_DAYS, ILL_DAYS = 364, 14, 0.8, 4.0, 6.0
CLOSE_ENOUGH = 1e-3


class Epidemic(NamedTuple):
    r0: float
    waning: float
    season: float
    phase: float
    imports: float
    linear: float
    """The share of the lockdown's cost that is linear; the rest is its square."""
    harm: float
    overload: float
    beds: float
    cap: float
    """The most who may be ill at once. At 1 there is no cap."""


def draw_epidemic(number: int, seed: int = 0) -> Epidemic:
    generator = np.random.default_rng([seed, number])
    between = generator.uniform

    def half_the_time(value: float) -> float:
        return value if generator.random() < 0.5 else 0.0

    return Epidemic(
        r0=between(1.6, 3.2),
        waning=half_the_time(1 / between(120, 500)),
        season=half_the_time(between(0.1, 0.35)),
        phase=between(0, 2 * math.pi),
        imports=half_the_time(10 ** between(-7, -5)),
        linear=half_the_time(1.0),
        harm=10 ** between(1.7, 2.6),
        overload=half_the_time(between(1, 5)),
        beds=between(0.01, 0.04),
        cap=half_the_time(between(0.015, 0.06)) or 1.0,
    )


def declare(e: Epidemic) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, DAYS))
    m.S, m.E, m.I, m.R = (pyo.Var(m.t) for _ in range(4))
    m.u = pyo.Var(m.t, bounds=(0, STRONGEST))
    for state, first in ((m.S, 0.998), (m.E, 0.001), (m.I, 0.001)):
        state[0].fix(first)

    def force(m: Any, t: float) -> Any:
        season = 1 + e.season * pyo.cos(2 * math.pi * t / DAYS + e.phase)
        return e.r0 / ILL_DAYS * season * (1 - m.u[t]) * m.I[t] + e.imports

    def harm(m: Any, t: float) -> Any:
        return m.I[t] / ILL_DAYS * (1 + e.overload * m.I[t] ** 2 / (m.I[t] ** 2 + e.beds**2))

    ec.flow("infection", m.S, m.E, force)
    ec.flow("onset", m.E, m.I, 1 / LATENT_DAYS)
    ec.flow("recovery", m.I, m.R, 1 / ILL_DAYS)
    ec.flow("waning", m.R, m.S, e.waning)
    ec.control(m.u, interval=INTERVAL)
    ec.people(m.S, m.R, infected=[m.E, m.I])
    if e.cap < 1:
        ec.cap(m.I, e.cap, name="cap")
    ec.cost(m, "illness", running=harm, weight=e.harm)
    ec.cost(m, "lockdown", running=lambda m, t: e.linear * m.u[t] + (1 - e.linear) * m.u[t] ** 2)
    return m


@cache
def build_reference_functions() -> tuple[Any, Any, Any]:
    """The cost with the number ill on each day, the cost's gradient, and the Jacobian of the number ill."""
    u, p = ca.SX.sym("u", DAYS // INTERVAL), ca.SX.sym("p", len(Epidemic._fields))
    e = Epidemic(*ca.vertsplit(p))

    def rates(t: float, x: Any, cut: Any) -> Any:
        s, exposed, ill, _ = ca.vertsplit(x)
        beta = e.r0 / ILL_DAYS * (1 + e.season * ca.cos(2 * math.pi * t / DAYS + e.phase))
        new, onset, ended = s * (beta * (1 - cut) * ill + e.imports), exposed / LATENT_DAYS, ill / ILL_DAYS
        cost = e.harm * ended * (1 + e.overload / (1 + (e.beds / ill) ** 2))
        cost += e.linear * cut + (1 - e.linear) * cut**2
        return ca.vertcat(e.waning * (1 - s - exposed - ill) - new, new - onset, onset - ended, cost)

    x, ill = ca.SX([0.998, 0.001, 0.001, 0]), []
    for day in range(DAYS):
        cut = u[day // INTERVAL]
        a = rates(day, x, cut)
        b = rates(day + 0.5, x + a / 2, cut)
        c = rates(day + 0.5, x + b / 2, cut)
        x = x + (a + 2 * b + 2 * c + rates(day + 1, x + c, cut)) / 6
        ill.append(x[2])
    outputs = [x[3], ca.vertcat(*ill)], [ca.gradient(x[3], u)], [ca.densify(ca.jacobian(ca.vertcat(*ill), u))]
    values, gradient, jacobian = (ca.Function("f", [u, p], each) for each in outputs)
    return values, gradient, jacobian


def solve_from_many_starts(e: Epidemic) -> list[float]:
    """The cost that SLSQP reaches from each of 16 starts, among those from which it converges."""
    values, gradient, jacobian = build_reference_functions()
    count, generator = DAYS // INTERVAL, np.random.default_rng(0)
    starts = [np.full(count, level) for level in np.linspace(0, STRONGEST, 6)]
    for _ in range(10):
        first, last = np.sort(generator.choice(count + 1, 2, replace=False))
        starts.append(generator.uniform(0.3, STRONGEST) * np.isin(np.arange(count), range(first, last)))
    cap = {
        "type": "ineq",
        "fun": lambda u: np.log(e.cap / values(u, e)[1].full().ravel()),
        "jac": lambda u: -jacobian(u, e).full() / values(u, e)[1].full(),
    }
    costs = []
    for start in starts:
        found = minimize(
            lambda u: float(values(u, e)[0]) / 10,
            start,
            jac=lambda u: gradient(u, e).full().ravel() / 10,
            method="SLSQP",
            bounds=[(0, STRONGEST)] * count,
            constraints=[cap] if e.cap < 1 else [],
            options={"ftol": 1e-6, "maxiter": 200},
        )
        if found.success:
            costs.append(10 * found.fun)
    return costs


def list_problems(count: int, seed: int) -> pd.DataFrame:
    """The first problems of this seed whose starts lead to different costs, with the best and the worst."""
    rows: list[tuple[int, int, float, float]] = []
    for number in itertools.count():
        costs = solve_from_many_starts(draw_epidemic(number, seed))
        if max(costs) > (1 + CLOSE_ENOUGH) * min(costs):
            rows.append((seed, number, min(costs), max(costs)))
        if len(rows) == count:
            break
    return pd.DataFrame(rows, columns=["seed", "number", "best", "worst"])


def measure_gap(epidemic: Epidemic, best: float, overrides: dict[str, Any] | None = None) -> float:
    """How much more our answer costs than the best, as a share of it. It is infinite if we find none."""
    try:
        return ec.solve(declare(epidemic), overrides).objective / best - 1
    except ec.SolveError:
        return math.inf


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("first", 0), ("count", 200), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--store", action="store_true", help="first draw the problems anew, from the seed")
    options = parser.parse_args()
    if options.store:
        list_problems(options.count, options.seed).to_csv(STORED, index=False, float_format="%.7g")
    chosen, misses = pd.read_csv(STORED).iloc[options.first : options.first + options.count], 0
    for row in chosen.itertuples():
        began = time.perf_counter()
        gap = measure_gap(draw_epidemic(row.number, row.seed), row.best)
        misses += gap > CLOSE_ENOUGH
        print(f"{row.number:4} {gap:+.2%} {time.perf_counter() - began:.1f} s", flush=True)
    print(f"{len(chosen) - misses} of {len(chosen)} are within {CLOSE_ENOUGH:.1%} of the best.")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
