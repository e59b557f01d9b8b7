"""Bonnans test 4 as a plain pyomo.dae script: forward differences of one day, every cohort an unknown."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from peers import bonnans_case as case
from peers.ipopt_pyomo import solve_model
from peers.policy import Policy


def build() -> pyo.ConcreteModel:
    """Equations (3.2) to (3.9). Cell j holds day j + 1 of infection."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, case.DAYS))
    m.a = pyo.RangeSet(0, case.INFECTED.shape[0] - 1)
    m.j = pyo.RangeSet(0, case.INFECTED.shape[1] - 1)
    m.u = pyo.Var(m.t, bounds=(0, case.MAX_LOCKDOWN))
    m.y, m.z, m.h = pyo.Var(m.t, m.a), pyo.Var(m.t, m.a, m.j), pyo.Var(m.t, m.a, m.j)
    m.dy, m.dz, m.dh = DerivativeVar(m.y), DerivativeVar(m.z), DerivativeVar(m.h)
    m.infectious, m.patients, m.saturation, m.peak = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t), pyo.Var()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=case.DAYS, scheme="FORWARD")
    m.days = pyo.Set(initialize=list(m.t)[:-1])

    def new_infections(t: float, a: int) -> Any:
        return case.TRANSMISSION[a] * (1 - m.u[t]) * m.infectious[t] * m.y[t, a]

    def dying(t: float, a: int, j: int) -> Any:
        return case.DEATH[a, j] * (1 + m.saturation[t]) * m.h[t, a, j] if case.DEATH[a, j] else 0

    @m.Constraint(m.t)
    def infectious_total(m: Any, t: float) -> Any:
        return m.infectious[t] == sum(m.z[t, a, j] for a in m.a for j in m.j if case.INFECTIOUS[j])

    @m.Constraint(m.t)
    def hospital_total(m: Any, t: float) -> Any:
        return m.patients[t] == sum(m.h[t, a, j] for a in m.a for j in m.j)

    @m.Constraint(m.t)
    def overload(m: Any, t: float) -> Any:
        return m.saturation[t] == case.saturation(m.patients[t])

    @m.Constraint(m.t)
    def below_peak(m: Any, t: float) -> Any:
        return m.patients[t] <= m.peak

    @m.Constraint(m.days, m.a)
    def susceptible(m: Any, t: float, a: int) -> Any:
        return m.dy[t, a] == -new_infections(t, a)

    @m.Constraint(m.days, m.a, m.j)
    def infected(m: Any, t: float, a: int, j: int) -> Any:
        inflow = (1 - case.ADMISSION[j - 1]) * m.z[t, a, j - 1] if j else new_infections(t, a)
        return m.dz[t, a, j] == inflow - m.z[t, a, j]

    @m.Constraint(m.days, m.a, m.j)
    def hospital(m: Any, t: float, a: int, j: int) -> Any:
        inflow = case.ADMISSION[j - 1] * m.z[t, a, j - 1] + m.h[t, a, j - 1] - dying(t, a, j - 1) if j else 0
        return m.dh[t, a, j] == inflow - m.h[t, a, j]

    deaths = sum(dying(t, a, j) for t in m.days for a in m.a for j in m.j)
    m.cost = pyo.Objective(
        expr=(case.PEAK_WEIGHT * m.peak + case.DEATH_WEIGHT * deaths) / case.PEOPLE
        + case.LOCKDOWN_WEIGHT * sum(m.u[t] for t in m.days)
    )
    return m


def start_from_simulation(m: pyo.ConcreteModel) -> None:
    """Give every variable its value under the guessed lockdown, and fix the states of day 0."""
    start, times = case.simulate(case.GUESS), list(m.t)
    for state, derivative, values in zip((m.y, m.z, m.h), (m.dy, m.dz, m.dh), start, strict=True):
        for (k, *cell), change in np.ndenumerate(np.diff(values, axis=0, append=values[-1:])):
            state[times[k], *cell].value = values[k, *cell]
            state[times[k], *cell].fixed = k == 0
            derivative[times[k], *cell].value = change
    load = start.hospital.sum(axis=(1, 2))
    m.u.set_values(dict(zip(m.days, case.GUESS, strict=True)))
    m.infectious.set_values(dict(zip(times, start.infected.sum(axis=1) @ case.INFECTIOUS, strict=True)))
    m.patients.set_values(dict(zip(times, load, strict=True)))
    m.saturation.set_values(dict(zip(times, case.saturation(load), strict=True)))
    m.peak.value = load.max()


def solve() -> Policy:
    m = build()
    start_from_simulation(m)
    iterations = solve_model(m, case.IPOPT_OPTIONS)
    daily = np.clip([m.u[t].value for t in m.days], 0, case.MAX_LOCKDOWN)
    return Policy("lockdown", np.arange(case.DAYS + 1.0), daily[None], ["all"], pyo.value(m.cost), iterations)
