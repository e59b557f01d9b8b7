"""The Charpentier lockdown as a plain pyomo.dae script: Radau collocation with one element a day."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from peers import charpentier_case as case
from peers.ipopt_pyomo import solve_model
from peers.policy import Policy

RADAU_WEIGHTS = (0.75, 0.25)


def day_of(time: float) -> int:
    """A collocation point at midnight belongs to the day that ends there."""
    return max(math.ceil(time) - 1, 0)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, case.DAYS))
    m.states = pyo.Set(initialize=case.STATES)
    lower = dict(zip(case.STATES, case.LOWER, strict=True))
    m.x = pyo.Var(m.t, m.states, bounds=lambda m, t, state: (lower[state], None))
    m.dx = DerivativeVar(m.x)
    m.overflow = pyo.Var(m.t, bounds=(0, None))
    m.lockdown = pyo.Var(range(case.DAYS), bounds=(0, 1))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=case.DAYS, ncp=case.RADAU_POINTS)

    m.dynamics, m.icu_excess = pyo.ConstraintList(), pyo.ConstraintList()
    costs: list[Any] = []
    for t, weight in zip(list(m.t)[1:], RADAU_WEIGHTS * case.DAYS, strict=True):
        changes, cost = case.rates(
            [m.x[t, state] for state in m.states], m.lockdown[day_of(t)], m.overflow[t]
        )
        for state, change in zip(m.states, changes, strict=True):
            m.dynamics.add(m.dx[t, state] == change)
        m.icu_excess.add(m.overflow[t] >= m.x[t, "icu"] - 1)
        costs.append(weight * cost)
    # pyomo.dae's Integral would use the trapezoid rule, which does not match the collocation.
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def start_from_simulation(m: pyo.ConcreteModel) -> None:
    """Give every variable its value under the guessed lockdown, and fix the states of time 0."""
    m.lockdown.set_values(dict(enumerate(case.GUESS)))
    for t, values in zip(m.t, case.simulate(case.GUESS, np.array(list(m.t))).tolist(), strict=True):
        m.overflow[t].value = max(values[-1] - 1, 0)
        changes, _ = case.rates(values, case.GUESS[day_of(t)], m.overflow[t].value)
        for state, value, change in zip(m.states, values, changes, strict=True):
            m.x[t, state].value, m.dx[t, state].value = max(value, 0), change
    m.x[0, :].fix()


def solve() -> Policy:
    m = build()
    start_from_simulation(m)
    iterations = solve_model(m, case.IPOPT_OPTIONS)
    daily = np.clip([control.value for control in m.lockdown.values()], 0, 1)
    return Policy("lockdown", np.arange(case.DAYS + 1.0), daily[None], ["all"], pyo.value(m.cost), iterations)
