"""Solve seeded random compartment models, and compare each answer with SciPy.

A model is drawn as a list of flows. It is written once for Pyomo, in one of the ways that users write rules,
and once more as a plain right-hand side that knows nothing of epicontrol. A result that is presented as
verified, and that SciPy does not bear out, is a silent disagreement.
"""

import argparse
import bisect
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import epicontrol as ec

DAYS_IN = {"day": 1.0, "week": 7.0, "year": 365.0, "hour": 1 / 24}
AGREEMENT = 1e-5


@dataclass(frozen=True)
class Forcing:
    """A factor on a rate. `written` goes into the rule; `plain` and `jumps`, in days, are for SciPy."""

    name: str
    written: Callable[[Any], Any]
    plain: Callable[[float], float]
    jumps: tuple[float, ...] = ()


@dataclass(frozen=True)
class Flow:
    """People leave `source` at `rate` a day: times the share in any `driver`, and `1 - u` if controlled."""

    source: int
    target: int
    rate: float
    forcing: Forcing
    driver: int | None = None
    controlled: bool = False


@dataclass(frozen=True)
class Case:
    days: int
    unit: str
    size: float
    first: list[float]
    flows: list[Flow]
    ill: int
    weight: float
    cap: float | None
    style: str
    method: str | None


STEADY = Forcing("steady", lambda d: 1.0, lambda d: 1.0)


def _table(rng: np.random.Generator, days: int) -> Forcing:
    length = int(rng.choice([1, 1, 7]))
    values = rng.choice([0.0, 1.0, 1.0, 0.7, 1.3], days // length + 2).tolist()
    if rng.random() < 0.4:
        values = [1.0] * len(values)
        values[rng.integers(len(values) - 2)] = 3.0
    starts = [float(length * place) for place in range(len(values))]
    ways: dict[str, Callable[[Any], Any]] = {
        "int": lambda d: values[int(d / length)],
        "floor division": lambda d: values[int(d // length)],
        "math.floor": lambda d: values[math.floor(d / length)],
        "bisect": lambda d: values[bisect.bisect_right(starts, d) - 1],
        "searchsorted": lambda d: np.array(values)[np.searchsorted(starts, d, side="right") - 1],
        "float": lambda d: values[int(float(d) / length)],
    }
    way = str(rng.choice(list(ways)))
    return Forcing(f"table by {way}", ways[way], lambda d: values[int(d / length)], tuple(starts))


def _weekend(rng: np.random.Generator, days: int) -> Forcing:
    level = float(rng.choice([0.0, 0.6]))
    jumps = tuple(float(day) for day in range(days) if day % 7 in (0, 5))
    return Forcing(
        "weekend", lambda d: level if d % 7 >= 5 else 1, lambda d: level if d % 7 >= 5 else 1.0, jumps
    )


def _season(rng: np.random.Generator, days: int) -> Forcing:
    library: Any = [math, np, pyo][rng.integers(3)]
    depth, speed = float(rng.choice([0.3, 1.0])), 2 * math.pi / float(rng.choice([28, 60, 365]))
    return Forcing(
        f"{library.__name__}.cos",
        lambda d: 1 + depth * library.cos(speed * d),
        lambda d: 1 + depth * math.cos(speed * d),
    )


def _curve(rng: np.random.Generator, days: int) -> Forcing:
    knots, values = np.linspace(0, days, 6), rng.uniform(0.6, 1.3, 6)
    if rng.random() < 0.5:
        spline = CubicSpline(knots, values)
        return Forcing("spline", lambda d: float(spline(d)), lambda d: float(spline(d)))
    return Forcing(
        "interp",
        lambda d: np.interp(d, knots, values),
        lambda d: float(np.interp(d, knots, values)),
        tuple(knots),
    )


def _pulse(rng: np.random.Generator, days: int) -> Forcing:
    """One day's worth of the rate, all within a short time."""
    middle, width = float(rng.uniform(0.1, 0.6) * days), float(10 ** rng.uniform(-0.7, 0.5))
    kind = str(rng.choice(["window", "window by float", "math.exp", "pyo.exp"]))
    if kind.startswith("window"):
        width /= 50 if kind == "window" and rng.random() < 0.5 else 1
        seen = float if kind == "window by float" else lambda d: d
        return Forcing(
            kind,
            lambda d: 1 / width if middle <= seen(d) < middle + width else 0,
            lambda d: (middle <= d < middle + width) / width,
            (middle, middle + width),
        )
    exp = math.exp if kind == "math.exp" else pyo.exp
    return Forcing(
        f"bell by {kind}",
        lambda d: exp(-(((d - middle) / width) ** 2)) / width,
        lambda d: math.exp(-(((d - middle) / width) ** 2)) / width,
        tuple(middle + width * np.arange(-6, 7)),
    )


def drawn(number: int, seed: int = 0) -> Case:
    rng = np.random.default_rng([seed, number])
    days, count = 7 * int(rng.integers(6, 19)), int(rng.integers(3, 7))

    def forcing(chance: float) -> Forcing:
        return (
            [_table, _weekend, _season, _curve][rng.integers(4)](rng, days)
            if rng.random() < chance
            else STEADY
        )

    ill, recovery = int(rng.integers(1, min(count - 1, 3))), float(rng.uniform(0.1, 0.3))
    flows = [Flow(0, 1, float(rng.uniform(1.5, 3.5)) * recovery, forcing(0.7), driver=ill, controlled=True)]
    flows += [
        Flow(each, each + 1, recovery if each == ill else float(rng.uniform(0.1, 0.6)), forcing(0.1))
        for each in range(1, count - 1)
    ]
    for _ in range(rng.integers(3)):
        source, target = rng.choice(count, 2, replace=False).tolist()
        flows.append(
            Flow(
                source,
                target if target > ill else 0 if source else count - 1,
                float(rng.uniform(0.002, 0.02)),
                forcing(0.3),
            )
        )
    imported = rng.random() < 0.4
    seeded = 0.0 if imported and rng.random() < 0.7 else float(10 ** rng.uniform(-5, -2))
    flows += [Flow(0, 1, float(10 ** rng.uniform(-4, -2.5)), _pulse(rng, days))] if imported else []
    return Case(
        days,
        str(rng.choice(list(DAYS_IN))),
        float(rng.choice([1.0, 1.0, 6.7e7])),
        [1 - seeded, seeded, *[0.0] * (count - 2)],
        flows,
        ill,
        float(10 ** rng.uniform(0, 1.5)),
        float(rng.uniform(0.04, 0.12)) if rng.random() < 0.3 else None,
        str(rng.choice(["expression", "inline", "variable", "residual", "parameter", "slice", "integral"])),
        [None, None, "shooting"][rng.integers(3)],
    )


def declared(case: Case) -> pyo.ConcreteModel:
    scale, flows, style = DAYS_IN[case.unit], case.flows, case.style
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, case.days / scale))
    m.c, m.f = pyo.RangeSet(0, len(case.first) - 1), pyo.RangeSet(0, len(flows) - 1)
    m.x, m.u = pyo.Var(m.c, m.t), pyo.Var(m.t, bounds=(0, 1))
    m.dx = DerivativeVar(m.x, wrt=m.t)
    for c in m.c:
        m.x[c, 0].fix(case.size * case.first[c])
    if style == "parameter":
        m.factor = pyo.Param(
            m.f, m.t, initialize=lambda m, f, t: pyo.value(flows[f].forcing.written(t * scale))
        )

    def moving(m: Any, f: int, t: Any) -> Any:
        flow = flows[f]
        factor = m.factor[f, t] if style == "parameter" else flow.forcing.written(t * scale)
        people = factor * m.x[flow.source, t] * flow.rate * scale
        if flow.driver is not None:
            people *= m.x[flow.driver, t] / (sum(m.x[:, t]) if style == "slice" else case.size)
        return people * (1 - m.u[t]) if flow.controlled else people

    if style == "variable":
        m.flow = pyo.Var(m.f, m.t)
        m.flowing = pyo.Constraint(m.f, m.t, rule=lambda m, f, t: m.flow[f, t] == moving(m, f, t))
    elif style != "inline":
        m.flow = pyo.Expression(m.f, m.t, rule=moving)

    @m.Constraint(m.c, m.t)
    def balance(m: Any, c: int, t: Any) -> Any:
        signs = {f: (flow.target == c) - (flow.source == c) for f, flow in enumerate(flows)}
        net = sum(
            sign * (moving(m, f, t) if style == "inline" else m.flow[f, t])
            for f, sign in signs.items()
            if sign
        )
        return net - m.dx[c, t] == 0 if style == "residual" else m.dx[c, t] == net

    def cost(m: Any, t: Any) -> Any:
        return scale * (m.u[t] ** 2 + case.weight * m.x[case.ill, t] / case.size)

    ec.control(m.u, interval=7 / scale)
    ec.unit(case.unit, m.t)
    if style == "integral":
        m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: cost(m, t))
        m.objective = pyo.Objective(expr=m.total)
    else:
        ec.cost(m, "all", running=cost)
    if case.cap is not None:
        ec.cap(lambda m, t: m.x[case.ill, t], case.cap * case.size, name="capacity")
    return m


@np.errstate(invalid="ignore")  # Before the first case nothing moves, and SciPy's error estimate is 0/0.
def by_scipy(case: Case, starts: list[float], levels: list[float]) -> tuple[float, list[float], float]:
    """The cost, the last shares and the peak of illness, for controls that begin on these days."""

    def rates(day: float, x: Any, u: float, first: float, last: float) -> list[float]:
        change = [0.0] * len(case.first) + [u**2 + case.weight * x[case.ill]]
        for flow in case.flows:
            moved = flow.rate * flow.forcing.plain(min(max(day, first + 1e-9), last - 1e-9)) * x[flow.source]
            moved *= (1.0 if flow.driver is None else x[flow.driver]) * (1 - u * flow.controlled)
            change[flow.source] -= moved
            change[flow.target] += moved
        return change

    jumps = [each for flow in case.flows for each in flow.forcing.jumps if 0 < each < case.days]
    x, peak = np.array([*case.first, 0.0]), 0.0
    for first, last in pairwise(np.unique(np.round([*starts, *jumps, case.days], 10))):
        u = levels[bisect.bisect_right(starts, (first + last) / 2) - 1]
        times = np.linspace(first, last, 2 + int(8 * (last - first)))
        path = solve_ivp(
            rates, (first, last), x, "DOP853", times, args=(u, first, last), rtol=1e-10, atol=1e-20
        )
        x, peak = path.y[:, -1], max(peak, path.y[case.ill].max())
    return x[-1], x[:-1].tolist(), peak


def outcome(case: Case) -> str:
    """One of "agrees", "unsolved: ..." and "disagrees: ..."."""
    try:
        result = ec.solve(declared(case), {"solver.method": case.method, "solver.time_limit": 60})
    except ec.EpicontrolError as error:
        return f"unsolved: {error}"
    starts = (result.controls["start"] * DAYS_IN[case.unit]).tolist()
    cost, shares, peak = by_scipy(case, starts, result.controls["value"].tolist())
    last = result.states.query("state == 'x'").groupby("group", sort=False)["value"].last() / case.size
    if not math.isclose(result.objective, cost, rel_tol=AGREEMENT):
        return f"disagrees: the objective is {result.objective:.8g}, and by SciPy {cost:.8g}"
    if not np.allclose(last, shares, rtol=10 * AGREEMENT, atol=1e-10):
        return f"disagrees: the last states are {last.tolist()}, and by SciPy {shares}"
    if case.cap is not None and peak > case.cap * 1.001:
        return f"disagrees: by SciPy the peak is {peak / case.cap:.5f} times the cap"
    return "agrees"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    counts: Counter[str] = Counter()
    for number in range(options.first, options.first + options.count):
        case, began = drawn(number, options.seed), time.perf_counter()
        said = outcome(case)
        counts[said.partition(":")[0]] += 1
        forcings = ", ".join(flow.forcing.name for flow in case.flows if flow.forcing is not STEADY)
        print(
            f"{number:4} {time.perf_counter() - began:5.1f} s  {case.unit}, {case.style}, {forcings}: {said}",
            flush=True,
        )
    print(", ".join(f"{count} {kind}" for kind, count in counts.items()))
    return int(counts["disagrees"] > 0 or counts["unsolved"] > options.count // 100)


if __name__ == "__main__":
    raise SystemExit(main())
