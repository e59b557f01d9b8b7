"""Free dates and calendars of levels, against exhaustive searches with SciPy and NumPy."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import epicontrol as ec

CASES = Path(__file__).parent / "cases"
WEEKS, SPELL = 30, 2


def build_seir(r0, days_per_unit, unit):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 7 * WEEKS / days_per_unit))
    m.S, m.E, m.I, m.R = (pyo.Var(m.t) for _ in range(4))
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))
    for state, first in ((m.S, 0.998), (m.E, 0.001), (m.I, 0.001)):
        state[0].fix(first)
    ec.flow("infection", m.S, m.E, lambda m, t: days_per_unit * r0 / 5 * (1 - 0.6 * m.lockdown[t]) * m.I[t])
    ec.flow("onset", m.E, m.I, days_per_unit / 4)
    ec.flow("recovery", m.I, m.R, days_per_unit / 5)
    ec.people(m.S, m.R, infected=[m.E, m.I])
    ec.unit(unit, m.t)
    ec.cost(m, "prevalence", peak=m.I)
    return m


def find_lowest_peak(r0):
    """The least peak over every placing of three fortnights of lockdown."""
    placings = [
        each
        for each in combinations(range(WEEKS - 1), 3)
        # Fortnights may not overlap, and a stay out of lockdown must last a fortnight too.
        if not {-1, 1} & set(np.diff([-SPELL, *each, WEEKS]) - SPELL)
    ]
    weeks = np.arange(WEEKS)[:, None, None] - np.array(placings)
    beta = r0 / 5 * (1 - 0.6 * ((weeks >= 0) & (weeks < SPELL)).any(axis=2))
    x, peaks, h = np.array([[0.998], [0.001], [0.001]]).repeat(len(placings), axis=1), 0.0, 0.25

    def rates(x, beta):
        new = beta * x[0] * x[2]
        return np.array([-new, new - x[1] / 4, x[1] / 4 - x[2] / 5])

    for each in beta.repeat(int(7 / h), axis=0):
        a = rates(x, each)
        b = rates(x + h / 2 * a, each)
        c = rates(x + h / 2 * b, each)
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, each))
        peaks = np.maximum(peaks, x[2])
    return peaks.min()


@pytest.mark.parametrize(("r0", "days", "unit"), [(1.7, 1, "day"), (2.6, 1, "day"), (2.6, 365.25, "year")])
def test_six_weeks_of_lockdown_are_placed_as_well_as_by_trying_every_three_fortnights(r0, days, unit):
    lengths = {"interval": 7 / days, "min_duration": 14 / days, "budget": 42 / days}
    keys = {f"controls.lockdown.{name}": value for name, value in {"levels": [0, 1], **lengths}.items()}
    assert ec.solve(build_seir(r0, days, unit), keys).objective <= 1.001 * find_lowest_peak(r0)


def test_the_replay_sees_a_peak_that_falls_on_a_chosen_date():
    begin = 100.0833
    rows = [(0, 360, "u", "all", 1.0), (0, 360, "begin", "all", begin)]
    policy = pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])

    def rates(t, x):
        return [-3 / 14 * x[0] * x[1], (3 * x[0] - 1) * x[1] / 14]

    exact = solve_ivp(rates, (0, begin), [1 - 1e-6, 1e-6], rtol=1e-11, atol=1e-16).y[1, -1]
    assert ec.simulate(CASES / "one_intervention", policy=policy).objective == pytest.approx(exact, rel=1e-6)


def build_two_seasons(least=None):
    """A short campaign does most good on day 77.7, less on day 20, and none in between, where it starts."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 100))
    m.good, m.day = pyo.Var(m.t), pyo.Var(bounds=(5, 95), initialize=30)
    m.rate = DerivativeVar(m.good)
    m.good[0].fix(0)

    def bell(t, centre):
        return pyo.exp(-((t - centre) ** 2) / 2)

    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.rate[t] == bell(t, m.day) * (bell(t, 20) + 2 * bell(t, 77.7))
    )
    if least:
        m.enough = pyo.Constraint(expr=m.good[100] >= least)
    ec.cost(m, "harm", final=lambda m, t: 5 - m.good[t])
    return m


@pytest.mark.parametrize("least", [None, 3])
def test_a_date_is_found_far_from_its_guess_even_if_only_that_one_is_feasible(least):
    result = ec.solve(build_two_seasons(least))
    assert result.objective == pytest.approx(5 - 2 * np.sqrt(np.pi), rel=1e-5)
    assert result.controls["value"].item() == pytest.approx(77.7, abs=0.01)
